"""Play a log again through the model of its loop, with another signal or at another gain.

The loop is linear, so the result is the log itself, plus the loop's response to the change. That
gives a generator's price in a plant's terms, and the gains at which its rule stays quiet.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from .._numerics.recursion import Recursion
from .._numerics.values import Array
from ..design.calibration import Activity, Conditions
from ..design.result import Design
from ..detection.gate import Gate
from ..detection.step import MonitorStep, OverLog
from ..model.controller import Controller
from ..model.plant import Plant
from ..simulation.delay import with_controller
from .filtered import Filtered, held_inputs, paced_inputs

MOST_ROWS = 20_000  # only the beginning of a longer log is measured
_REVERSAL = 0.005  # of the range; a positioner's counter ignores smaller turns too
_WINDOW, _PARTS = 200, 4  # rows in which the scatter is measured, and the parts that must agree
_STRIDE = 10  # rows between two windows
# A window is steady if its parts agree nearly as well as in this share of all windows.
_STEADY_SHARE, _NEARLY = 0.25, 1.15
_SEED = 141_421  # of the dither, so that a calibration is repeatable


def signal(design: Design, filtered: Filtered, gate: Gate) -> Array:
    """Return the ξ that a design makes from a log's residual, with some dither of its own."""
    passed = filtered.passed(gate)
    dither = np.sqrt(design.dither) * np.random.default_rng(_SEED).standard_normal(passed.shape)
    return OverLog(MonitorStep(design.loop, design.detector)).injection(passed + dither)


def with_signal(design: Design, conditions: Conditions, filtered: Filtered, added: Array) -> Array:
    """Return the rows (u, y) of a log in deviations, with a signal ``added`` to its input."""
    plant, loop = design.plant, _loop_response(with_controller(design, conditions))
    u, y = np.hsplit(filtered.log.signals, [plant.m])
    y = held_inputs(np.where(filtered.log.missing[:, None], np.nan, y))
    du, dy = np.hsplit(loop.run(np.zeros(len(loop.A)), added)[0], [plant.m])
    u = np.clip(u + du, plant.u_min - plant.u0, plant.u_max - plant.u0)
    return np.hstack([paced_inputs(u, plant.largest_move), y + dy])


def activities(
    design: Design, conditions: Conditions, filtered: Filtered, rows: Array, *added: Array
) -> list[Activity]:
    """Return the activity in some rows of a log, with each signal ``added`` to its input."""
    plant, filtered, rows = design.plant, filtered.first(MOST_ROWS), rows[:MOST_ROWS]

    def signals(extra: Array) -> list[Array]:
        return np.hsplit(
            with_signal(design, conditions, filtered, extra[:MOST_ROWS])[rows], [plant.m]
        )

    steady, found = _steady_windows(signals(0 * added[0])[1]), []
    for u, y in map(signals, added):
        figures = (
            np.abs(np.diff(u, axis=0)).mean(axis=0),
            _reversals(plant, u) / len(u),
            np.median(_windows(y)[steady].std(axis=2), axis=0),
        )
        found.append(Activity(*(tuple(x.tolist()) for x in figures)))
    return found


def residual_at_gain(design: Design, filtered: Filtered, added: Array, gain: float) -> Filtered:
    """Return the log's residual with the signal ``added``, if the plant had that share of its gain.

    The design must have a controller. Its generator reacts to the change, without a gate.
    """
    plant, controller = design.plant, Controller.of(design.loop, design.detector)
    A, _, seen = controller.around(replace(plant, B=gain * plant.B))
    B = scipy.linalg.block_diag(plant.B, controller.from_input)
    C = plant.kalman.whitener @ controller.innovation @ seen
    errors = gain * added + (gain - 1) * (filtered.inputs - filtered.inputs[0])
    loop = Recursion(A, B, C, np.zeros((plant.p, 2 * plant.m)))
    change = loop.run(np.zeros(len(A)), np.hstack([errors, added]))[0]
    whitened = filtered.whitened + change * filtered.counted[:, None]
    return filtered._replace(whitened=whitened, statistic=np.sum(whitened**2, axis=1))


def _loop_response(design: Design) -> Recursion:
    """Return the closed loop without a generator, from a signal that is added to u, to (u, y)."""
    plant, controller = design.plant, Controller.of(design.loop, None)
    A, _, seen = controller.around(plant)
    B, C = (
        np.vstack([plant.B, controller.from_input]),
        np.vstack([controller.command @ seen, seen[controller.size :]]),
    )
    return Recursion(A, B, C, np.eye(plant.m + plant.p, plant.m))


def _windows(y: Array) -> Array:
    """Return overlapping windows, indexed by window, output and row."""
    length = min(_WINDOW, len(y) // _PARTS * _PARTS)
    return sliding_window_view(y, length, axis=0)[::_STRIDE]


def _steady_windows(y: Array) -> Array:
    """Mark the windows without a step or a spike. Their parts scatter as much as the whole."""
    windows = _windows(y)
    parts = windows.reshape(*windows.shape[:2], _PARTS, -1).std(axis=3)
    excess = (windows.std(axis=2) / (parts.min(axis=2) + 1e-290)).max(axis=1)
    return np.asarray(excess <= _NEARLY * np.quantile(excess, _STEADY_SHARE))


def _reversals(plant: Plant, u: Array) -> Array:
    """Count how often each input turns back by more than a small share of its range."""
    widths = plant.u_max - plant.u_min
    least_turns = _REVERSAL * np.where(np.isfinite(widths), widths, np.ptp(u, axis=0))
    counts = np.zeros(plant.m)
    for i, (column, least) in enumerate(zip(u.T.tolist(), least_turns.tolist(), strict=True)):
        extreme, direction = column[0], 1
        for value in column:
            if (value - extreme) * direction > 0:
                extreme = value
            elif abs(value - extreme) > least:
                extreme, direction = value, -direction
                counts[i] += 1
    return counts
