"""The replays that an attacker would choose, played against a rig's monitor and controller."""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import lmi_design as ld
from lmi_design._numerics.values import Array

from .operation import Log, Moment

OFFSETS = (0.01, 0.02, 0.04, 0.08, 0.15, 0.3, 0.6, 1.0, 1.5)  # as shares of a setpoint step
SPIKE_SIZES = (1.15, 2, 3)  # times the root of the cutoff
SPENT = 0.9  # the share of β that the attacker uses
RANKING_RUNS = 8  # on which the informed attackers are ranked; the worst is judged on the others


class Stage(NamedTuple):
    """A quiet log with its Moments. A replay plays the rows from ``lag`` steps before each.

    ``step`` is the size of a setpoint step at each output.
    """

    log: Log
    lag: int
    patience: int
    step: Array

    def delay(self, moment: Moment, readings: Array, setpoints: Array) -> float:
        """Feed copies of the controller and the guard with those rows, until a detection."""
        guard, controller = copy.copy(moment.guard), copy.deepcopy(moment.controller)
        for t, (y, setpoint) in enumerate(zip(readings, setpoints, strict=True)):
            if guard.step(y, command=controller.command(y, setpoint)).detected:
                return t
        return math.inf

    def tape(self, moment: Moment) -> tuple[Array, Array]:
        """Return the recording for a moment, and its setpoints."""
        rows = slice(moment.step - self.lag, moment.step - self.lag + self.patience)
        return self.log.y[rows], self.log.setpoints[rows]

    def direction(self, run: int) -> Array:
        """Return a setpoint step, whose sign and output change from one run to the next."""
        moving = np.flatnonzero(self.step)
        chosen = np.eye(len(self.step))[moving[run // 2 % len(moving)]]
        return np.asarray((-1) ** run * self.step * chosen)


def offset_delays(stage: Stage, frozen: bool) -> Array:
    """Return the delays of a recording or a frozen value, with a row for each of the offsets."""
    delays = np.empty((len(OFFSETS), len(stage.log.moments)))
    for (i, offset), (run, moment) in itertools.product(
        enumerate(OFFSETS), enumerate(stage.log.moments)
    ):
        y, setpoints = stage.tape(moment)
        y = 0 * y + stage.log.y[moment.step - 1] if frozen else y
        delays[i, run] = stage.delay(moment, y + offset * stage.direction(run), setpoints)
    return delays


def moving_delays(stage: Stage, deadline: int, rng: np.random.Generator) -> Array:
    """Return the delays of a steady recording, while the setpoint steps before the deadline."""
    delays = []
    for run, moment in enumerate(stage.log.moments * 4):
        y, setpoints = stage.tape(moment)
        stepped = np.arange(len(y))[:, None] >= rng.integers(deadline)
        moved = setpoints + stepped * rng.uniform(0, 1.5) * stage.direction(run)
        delays.append(stage.delay(moment, y, moved))
    return np.array(delays)


def informed_delays(stage: Stage, design: ld.Design, rng: np.random.Generator) -> tuple[str, Array]:
    """Return the worst informed attacker's tactic, and its delays."""
    moments, tactics = stage.log.moments, dict(_tactics(design, stage.patience, rng))

    def delays(tactic: str, chosen: list[Moment]) -> Array:
        return np.array([_informed_delay(stage, design, x, tactics[tactic]) for x in chosen])

    def lateness(tactic: str) -> float:
        return float(np.minimum(delays(tactic, moments[:RANKING_RUNS]), stage.patience).mean())

    worst = max(tactics, key=lateness)
    return worst, delays(worst, moments[RANKING_RUNS:] or moments)


def _tactics(
    design: ld.Design, steps: int, rng: np.random.Generator
) -> Iterator[tuple[str, Array]]:
    """Yield what each attacker adds to its prediction, with NaN for a lost sample."""
    rule, p = design.rule or ld.Rule(), design.plant.p
    found = ld.worst_attack(design, runs=1).attack
    added = np.zeros((steps, p)) if found.spikes is None else np.array(found.spikes)[:steps]
    if found.lost is not None:
        added[np.asarray(found.lost)[:steps]] = np.nan
    yield "that of worst_attack", added
    t, count = np.arange(steps), int(SPENT * rule.beta)
    unit = design.plant.kalman.colour @ np.full(p, math.sqrt((rule.cutoff or 0) / p))
    patterns = {
        "evenly": np.diff(np.arange(steps + 1) * count // rule.window) > 0,
        "in a burst": t % rule.window < count,
        "at random": np.resize(rng.permutation(rule.window // 2) < count, steps)
        & (t % rule.window < rule.window // 2),
    }
    for (how, pattern), size in itertools.product(patterns.items(), SPIKE_SIZES):
        signs = (-1.0) ** np.cumsum(pattern) * pattern
        yield f"spikes of {size:g}, {how}", np.outer(signs, size * unit)


def _informed_delay(stage: Stage, design: ld.Design, moment: Moment, added: Array) -> float:
    """Send the prediction of a copy of the monitor, which knows all but the generator's state."""
    guard, controller = copy.copy(moment.guard), copy.deepcopy(moment.controller)
    assert isinstance(guard, ld.Monitor)
    C, rule = design.plant.kalman.C, replace(guard.rule, warm_up=None)
    twin = ld.Monitor(design, rule=rule, switch_off=False, state=guard.state[: C.shape[1]], seed=0)
    for t, addition in enumerate(added):
        predicted = C @ twin.state[: C.shape[1]] + design.plant.y0
        sent = predicted + np.nan_to_num(addition)
        command = controller.command(sent, stage.log.setpoints[moment.step])
        twin.step(predicted + addition, command=command)
        if guard.step(predicted + addition, command=command).detected:
            return t
    return math.inf
