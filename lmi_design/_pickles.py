"""Bring a monitor or a simulation that an earlier release pickled up to date.

Those releases stored the step as fused matrices. The generator is read back from them, and the step
is then built as it is today.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from ._numerics.values import Array
from .design.result import Design, evaluate
from .detection.decision import Decision
from .detection.matched import MatchedFilter
from .detection.rule import Rule
from .detection.step import MonitorStep, Runs
from .model.detector import Detector
from .model.loop import Loop
from .model.plant import Plant
from .model.watermark import Watermark


class Record:
    """Stands in for a class that no longer exists, and only holds the pickled attributes."""


def upgraded_monitor(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a :class:`Monitor` from those of releases up to 0.3.0."""
    plant, armed, n, size = (state[x] for x in ("_plant", "_armed", "_n", "_size"))
    # The rows of ``armed`` are r̄, u and the next state. Its columns are the state and y.
    command, following = np.split(armed[plant.p : plant.p + plant.m + size], [plant.m])
    detector = _detector(plant, following[n:, n:size], following[n:, size:], command[:, n:size])
    matched, dither, gate = (state.get(x) for x in ("_matched", "_dither", "_gate"))
    test = None
    if matched is not None:
        test = MatchedFilter(matched.matrix[:, : -plant.p], matched.matrix[:, -plant.p :])
    decision = state.get("_decision") or _decision(state)
    rule = state.get("rule") or _rule(decision, test, plant.p)
    loop = Loop(plant, state.get("_external", False))
    noise_gain = None if dither is None else dither.gain
    room, switch_off = state.get("_room"), bool(state["_switch_off"])
    runs = Runs(MonitorStep(loop, detector, rule, test, decision, room, switch_off, noise_gain))
    runs.state[:], runs.waiting = state["_seen"][:size], 0 if gate is None else gate.waiting
    if matched is not None:
        runs.psi[:], runs.h = matched.seen[: -plant.p], state["matched_statistic"]
    if state.get("_reference") is not None:
        runs.added[:] = state["_reference"][: plant.m]
    if state.get("_latest") is not None:
        runs.wanted, runs.xi[:] = state["_latest"]
    _restore_latch(runs, state)
    secret, rng = state.get("_secret") or (None, getattr(dither, "rng", None))
    return {
        "rule": rule,
        "missed": state["missed"],
        "_runs": runs,
        "_rng": rng,
        "_secret": secret,
        "_draws": [np.linalg.pinv(dither.gain) @ x for x in dither.waiting] if dither else [],
        "_commanded": state["_commanded"],
        "_starting": state.get("_starting", False),
        "_watch_setpoints": getattr(state.get("_setpoints"), "watch", True),
    }


def design_of(step: MonitorStep) -> Design:
    """Return a design with the plant and the generator of a monitor that has no status yet."""
    assert step.detector is not None
    controller: Any = "external" if step.loop.external else None
    return evaluate(step.loop.plant, step.detector, controller=controller)


def _detector(plant: Plant, A: Array, from_y: Array, K: Array) -> Detector:
    return Detector(A, from_y @ np.linalg.inv(plant.kalman.E), K)


def _decision(state: dict[str, Any]) -> Decision:
    """Return the decision of a monitor from before 0.3.0, which kept its fields itself."""
    counting = state["_beta"], state["_window"], state.get("_counts_alarms", True)
    levels = state["threshold"], state.get("matched_threshold")
    return Decision(*counting, state["_missing_alarms"], *levels)


def _rule(decision: Decision, test: MatchedFilter | None, outputs: int) -> Rule:
    alpha = scipy.special.chdtrc(outputs, decision.alarm_level)
    rule = Rule(alpha=alpha, beta=decision.beta, window=decision.window)
    if test is None:
        return rule
    # Clip to the range that a Rule accepts for mean_steps.
    steps = min(max(test.mean_steps_at(decision.matched_level or 0.0), 10), 1e12)
    return replace(rule, test="both" if decision.counts_alarms else "matched", mean_steps=steps)


def _restore_latch(runs: Runs, state: dict[str, Any]) -> None:
    latch = runs.latch
    if "_decision" in state:
        latch.time, times, lost = (
            vars(state["_window"])[x] for x in ("time", "alarm_times", "lost")
        )
    else:
        latch.time, times = state["_time"], state["_alarm_times"]
        lost = [not latch.decision.counts_alarms] * len(times)
    for time, was_lost in zip(times, lost, strict=True):
        latch.count(np.zeros(1, int), time - 1, was_lost)  # those releases counted from 1
    if state["_detected"]:
        latch.all_detected, latch.detected_at[0] = True, latch.time - 1
        latch.grown[0], runs.stopped = state.get("cause") == "growth", runs.step.switch_off
        if state.get("cause"):  # the window went on rolling after the detection
            latch.lost[...] = state["cause"] == "lost samples"


def upgraded_wiring(state: dict[str, Any]) -> tuple[Any, ...]:
    """Return the arguments of a :class:`Wiring` from its attributes in releases up to 0.3.0."""
    model, c, y, first = state["model"], state["c"], state["y"], state["state"].start
    scheme, n = state.get("design") or model, len(model.kalman.A)
    if scheme is model and c.stop - c.start > n:
        zeta = slice(c.start + n, c.stop)
        following = state["advance"][zeta.start - first : zeta.stop - first]
        A, K = following[:, zeta], state["decide"][: model.m, n : c.stop - c.start]
        if state["offset"] is None:
            scheme = evaluate(model, _detector(model, A, following[:, y], K))
        else:
            noise = state.get("nu") or slice(state["truth"].n + model.p, state["noise"].stop)
            scheme = Watermark(model, A, following[:, noise], K, "unknown", math.nan, math.nan)
    given = state.get("given", slice(0, 0))
    driven, external = given.stop > given.start, getattr(scheme, "external", False)
    tracking = driven and (external or state["feedforward"].any())
    return scheme, state["truth"], Rule(cutoff=state.get("cutoff")), tracking, driven
