"""How far a replay off the setpoint moves the plant, and whether it leaves the safe range.

Both count until a detection can act, which includes the inputs that are still in transit.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numerics.values import Array
from ..design.result import Design
from ..detection.rule import Rule
from ..model.detector import Detector
from ..model.plant import Plant
from .engine import Engine
from .outcomes import movement_before
from .replays import NEIGHBOURS, OFFSET_KINDS, OFFSETS, SEED, Case, Sweep

_SAFE_MARGIN = 0.85  # on a deadline that is to keep the safe range, since a faster signal is larger
_SHORTEST_DEADLINE = 10  # steps; no calibrated rule detects sooner


class Damage(NamedTuple):
    """The replay that moves one output furthest before its detection, among those of a sweep.

    ``start`` is that output's setpoint, and ``by_controller`` its ``movement`` without the
    generator over the same time. ``unbounded`` says that the offset is among the largest tried, so
    that a larger one may do more. ``steps`` is the time of its detection, or ``inf``.
    """

    case: Case
    start: float
    movement: float
    by_controller: float
    unbounded: bool
    steps: float


def _dead_time(plant: Plant) -> int:
    """Return the whole steps before any input acts."""
    return int(min(plant.timing.input_delay)) if plant.timing else 0


def _offset_runs(
    design: Design, rule: Rule, steps: int, offsets: int
) -> Iterator[tuple[Sweep, list[Case], Engine, Array]]:
    """Yield each sweep over offsets, with its cases, its experiment and its detection times.

    The runs start at the operating point, and at the lowest and the highest logged level.
    """
    logged, subsets = design.conditions, (None, *(design.limits.against or ()))
    for setpoint in (design.plant.y0, *(np.array(x) for x in (logged.lowest, logged.highest) if x)):
        sweep = Sweep(design, rule, logged, steps, setpoint, offsets)
        for forged, kind in itertools.product(subsets, OFFSET_KINDS):
            cases = sweep.cases(kind, forged, sweep.offsets)
            engine = sweep.engine(cases, 1, SEED)
            yield sweep, cases, engine, sweep.times(engine)


def worst_damage(design: Design, rule: Rule, steps: int, offsets: int = OFFSETS) -> list[Damage]:
    """Search over the offsets of recordings and frozen values, for each output."""
    found: dict[int, Damage] = {}
    silent = Detector(design.detector.A, design.detector.M, 0 * design.detector.K)
    for sweep, cases, engine, times in _offset_runs(design, rule, steps, offsets):
        ends = times + _dead_time(design.plant)
        moved, alone = movement_before(engine, ends).outputs, None
        for output, run in enumerate(moved.argmax(axis=0)):
            if output in found and found[output].movement >= moved[run, output]:
                continue
            if alone is None:
                idle = sweep.engine(cases, 1, SEED, replace(sweep.design, detector=silent))
                alone = movement_before(idle, ends).outputs
            both, own = float(moved[run, output]), float(alone[run, output])
            unbounded = bool(run % len(sweep.offsets) >= len(sweep.offsets) - NEIGHBOURS)
            start = float(design.plant.y0[output] + sweep.given[0, output])
            found[output] = Damage(cases[run], start, both, own, unbounded, float(times[run]))
    return list(found.values())


class Escape(NamedTuple):
    """The replay that leaves the safe range soonest, compared with the time of its detection.

    It leaves after ``steps``. A detection could prevent that only in the ``share`` of its time.
    """

    case: Case
    steps: int
    share: float

    def safe_steps(self, deadline: float) -> int:
        """Estimate the deadline that catches this replay first. 0 stands for none."""
        steps = int(_SAFE_MARGIN * self.share * deadline)
        return steps if steps >= _SHORTEST_DEADLINE else 0


def earliest_escape(design: Design, rule: Rule, steps: int) -> Escape | None:
    """Search for a replay that takes an output out of its safe range before the detection."""
    dead_time, found = _dead_time(design.plant), []
    for _, cases, engine, times in _offset_runs(design, rule, steps, OFFSETS):
        left = _first_outside(engine, times + dead_time, design.plant)
        if (escaped := left <= np.minimum(times, steps) + dead_time).any():
            shares = np.where(escaped, (left - dead_time) / np.clip(times, 1, steps), np.inf)
            run = int(shares.argmin())
            found.append(Escape(cases[run], int(left[run]), float(shares[run])))
    return min(found, key=lambda x: x.share, default=None)


def _first_outside(engine: Engine, times: Array, plant: Plant) -> Array:
    """Return the first step at which each run's true outputs are not safe, or ``inf``."""
    first = np.full(engine.runs, np.inf)
    for block in engine.blocks(until=times):
        y = plant.C @ block.signals[:, engine.loop.x] + plant.y0[:, None]
        outside = ((y < plant.y_min[:, None]) | (y > plant.y_max[:, None])).any(axis=1)
        at = np.where(outside.any(axis=0), block.steps.start + outside.argmax(axis=0), np.inf)
        first[block.runs] = np.minimum(first[block.runs], at)
    return first
