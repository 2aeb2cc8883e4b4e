"""Simulate only the detection times, which is quick and needs no model of the controller."""

import math
from dataclasses import replace

import numpy as np
import scipy.special

from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..design.calibration import Conditions
from ..design.result import Design
from ..detection.decision import Decision
from ..detection.gate import Gate
from ..detection.matched import require_matched
from ..detection.rule import Rule
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.limits import Limits
from ..model.loop import ControllerModel
from ..model.plant import Plant
from .attack import Attack
from .engine import Engine
from .outcomes import DetectionSummary
from .wiring import Wiring

_DOUBLINGS = 20  # the length of a run in doubling times: about four times what a detection takes
_LONGEST = 100_000  # the most steps in a run
# Long runs are made fewer, down to _FEWEST_RUNS, which bounds the time and the memory.
_MOST_SAMPLES, _FEWEST_RUNS = 2e7, 20


def stand_in(design: Design, pinned: bool = False) -> Design:
    """Return a design whose residual acts as this one's does while all sensors are forged.

    The command then does not depend on ξ, so the residual depends only on the filter's own
    dynamics. A stable plant with those dynamics, under a constant command, stands in for the loop.
    The command is in the middle of the range, or ``pinned`` at a limit. Under the toolbox's LQG,
    the stand-in is right only when the command is pinned.
    """
    plant, kalman, detector = design.plant, design.plant.kalman, design.detector
    low, high = (np.where(np.isfinite(x), x, np.nan) for x in (plant.u_min, plant.u_max))
    command = np.fmax(low, high) if pinned else (low + high) / 2
    equivalent = Plant(
        kalman.dynamics,
        kalman.B,
        kalman.C,
        Q=0,
        R=kalman.H,
        dt=plant.dt,
        u0=np.where(np.isnan(command), plant.u0, command),
        u_min=plant.u_min,
        u_max=plant.u_max,
        deadband=plant.deadband,
        u_rate=plant.u_rate,
    )
    gain = detector.K if design.room is None else design.room.gain
    shapes = ((0, 0), (0, plant.p), (plant.m, 0), (plant.m, plant.p))
    found = replace(
        design,
        plant=equivalent,
        detector=Detector(detector.A, detector.M @ kalman.E, gain),
        external=True,
        controller_model=ControllerModel(*map(np.zeros, shapes)),
        limits=Limits(),
    )
    # The stand-in keeps the design's own test, so that is put in its cache.
    vars(found)["matched_filter"] = design.matched_filter
    return found


def simulable(design: Design) -> Design:
    """Return the design, or without a model of its controller, its stand-in."""
    return design if design.loop.closed else stand_in(design)


def with_controller(design: Design, conditions: Conditions) -> Design:
    """Return the design with a controller: its own, the PID of its log, or else the model's LQG."""
    if design.loop.closed:
        return design
    if conditions.gains:
        return replace(design, controller_model=conditions.closing(design.loop).model)
    A, B, C, D = Controller.of(design.plant, None).state_space()  # from y, which is minus the error
    return replace(design, controller_model=ControllerModel(A, -B, C, -D))


def quietness(design: Design, level: float) -> float:
    """Return how many times lower the mode's variance is at that share of the model's noise."""
    return (1 + design.dither) / (level + design.dither)


def for_quiet_plant(design: Design, rule: Rule, level: float) -> tuple[Design, Rule]:
    """Return a design and a rule whose delays are those of a plant that is quieter than its model.

    ``level`` is the share of the modelled variance that the plant has. Less noise acts as if the
    rule's levels and the input's limits were that much larger.
    """
    plant, test = design.plant, require_matched(design.matched_filter)
    factor = quietness(design, level)
    low, high = (plant.u0 + math.sqrt(factor) * (x - plant.u0) for x in (plant.u_min, plant.u_max))
    alpha = scipy.special.chdtrc(plant.p, factor * threshold(rule.alpha, plant.p))
    cutoff = Gate.of(rule, plant).cutoff
    limits = {x: math.sqrt(factor) * getattr(plant, x) for x in ("deadband", "u_rate")}
    wider = replace(design, plant=replace(plant, u_min=low, u_max=high, **limits))
    vars(wider)["matched_filter"] = test
    return wider, replace(
        rule,
        alpha=max(float(alpha), 1e-200),
        mean_steps=Rule.mean_steps,
        threshold=factor * test.level_of(rule),
        cutoff=None if cutoff is None else factor * cutoff,
    )


def horizon(design: Design, rule: Rule, slower: float = 1) -> int:
    """Return a run length that is ample for a detection, multiplied by ``slower``."""
    return math.ceil(min(slower * (_DOUBLINGS * design.doubling_time + rule.window), _LONGEST))


def affordable(runs: int, steps: int) -> int:
    """Return ``runs``, or a smaller number if runs of this many ``steps`` would take too long."""
    return min(runs, max(_FEWEST_RUNS, int(_MOST_SAMPLES / steps)))


def delays(
    design: Design, rule: Rule, attack: Attack, steps: int, runs: int, seed: int
) -> DetectionSummary:
    """Summarise the result of :func:`delay_times`."""
    return DetectionSummary.of(
        delay_times(design, rule, attack, steps, runs, seed), steps, design.plant.dt
    )


def delay_times(
    design: Design, rule: Rule, attack: Attack, steps: int, runs: int, seed: int
) -> Array:
    """Return the detection times of :func:`simulate`, but stop once every run is detected."""
    test = design.matched_filter if rule.matched else None
    engine = Engine(Wiring(design, design.plant, rule), attack, None, steps, runs, seed)
    decision = Decision.of(rule, design.plant, test, design.conditions.lost_alarms)
    return engine.detection_times(test, decision)
