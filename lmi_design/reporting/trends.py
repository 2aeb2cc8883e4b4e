"""The report's two trends: ordinary operation with the signal added, and a replay."""

import math
import textwrap
from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.values import Array
from ..design.deadline import USUAL_GROWTH
from ..design.result import Design
from ..detection.gate import Gate
from ..detection.rule import Rule
from ..detection.warm_up import settling_steps
from ..field.filtered import Filtered, Recording
from ..field.log import kept_rows
from ..field.price import MOST_ROWS, signal, with_signal
from ..field.tracing import Trace
from ..field.trial import gates_of
from ..files.logs.loading import Log
from ..model.checks import channel_name
from ..model.detector import Detector
from ..model.plant import Plant
from ..plots.canvas import literal
from ..simulation.attack import ReplayAttack
from ..simulation.delay import with_controller
from ..simulation.replays import RUN_LENGTH, quiet_plant
from ..simulation.run import simulate
from .markup import picture

_SHOWN_DEADLINES = 1.5  # the length of the ordinary trend
_FEWEST_STEPS, _MOST_STEPS = 100, 2500  # that count as one deadline in a trend
_RUNS = 9  # simulated replays, of which the one with the median delay is drawn
_TIME_UNITS = (("h", 3600), ("min", 60), ("s", 1))
_LEAST_SPAN = 5  # a trend's time is in the largest unit of which it spans this many


def ordinary_trend(design: Design, rule: Rule, log: Log | None, seed: int) -> str:
    """Return a stretch of the log with and without the signal. Without a log, one is simulated."""
    plant, steps, source = design.plant, int(_SHOWN_DEADLINES * _deadline(design)), "The log"
    if log is None:
        idle = Detector(0.0, np.zeros((1, plant.p)), np.zeros((plant.m, 1)))
        plain = replace(design, detector=idle, dither=0.0)
        run = _simulated(plain, Rule(), seed, steps=2 * steps, runs=1).trajectories
        log, source = Log(run.u[0], run.y[0]), "Simulated quiet operation"
    kept = kept_rows(log.skip, len(log.y))[:MOST_ROWS]
    recording = Recording.of(plant, *log).part(0, MOST_ROWS)
    warm_up = rule.warm_up or min(settling_steps(plant), len(kept) // 4)
    filtered = Filtered.in_stretches(plant, recording, kept, warm_up)
    trace = Trace.of(design, filtered, gates_of(design))
    xi = signal(design, filtered, trace.gate if trace.running else Gate.of(rule, plant))
    added = (-xi, 0 * xi) if trace.running else (0 * xi, xi)
    without, with_it = (with_signal(design, design.conditions, filtered, x) for x in added)
    columns, rows = _channels(design), _usual_stretch(without, filtered.counted, steps)
    # A sticky valve would not have moved as it did, so the log without the signal is unknown.
    lines = [(with_it, "with the signal", "C0")]
    if not (trace.running and plant.deadband.any()):
        lines.append((without, "without it", "k"))

    def draw(axes: Any) -> None:
        times = _time_axis(axes, plant, np.arange(rows.start, rows.stop), columns, "time")
        for values, label, colour in lines:
            absolute = values[rows] + np.append(plant.u0, plant.y0)
            for ax, column in zip(axes, columns, strict=True):
                ax.plot(times, absolute[:, column], color=colour, linewidth=0.7, label=label)
        _legend(axes)

    how = (
        "which was made with the signal" if trace.running else "with the signal added by the model"
    )
    return picture(f"{source}, {how}.", draw, rows=2)


def replay_trend(design: Design, rule: Rule, seed: int) -> str:
    """Return a typical simulated replay, until it is caught."""
    plant, steps = design.plant, RUN_LENGTH * _deadline(design)
    result = _simulated(design, rule, seed, steps=steps, runs=_RUNS, attack=ReplayAttack(steps))
    times, runs = result.detection_times(), result.trajectories
    run = int(np.argsort(times, kind="stable")[_RUNS // 2])
    end, columns = int(min(times[run] + 1, steps)), _channels(design)
    output = columns[0] - plant.m
    true = runs.x[run, :end, : plant.n] @ plant.C[output] + plant.y0[output]

    def draw(axes: Any) -> None:
        shown = max(end, design.deadline.steps + 1 if design.deadline else 0)
        time = _time_axis(axes, plant, np.arange(shown), columns, "time since the replay began")
        axes[0].plot(time[:end], runs.y[run, :end, output], "k", linewidth=0.7, label="shown")
        axes[0].plot(time[:end], true, "C0", linewidth=1, label="true")
        axes[1].plot(time[:end], runs.u[run, :end, columns[1]], "C0", linewidth=1)
        for ax in axes:
            if times[run] < math.inf:
                ax.axvline(time[end - 1], color="C3", label="caught")
            if design.deadline:
                ax.axvline(time[design.deadline.steps], color="C3", linestyle=":", label="deadline")
        _legend(axes)

    outcome = "until it is caught" if times[run] < math.inf else "which is not caught"
    return picture(f"A typical simulated replay at the setpoint, {outcome}.", draw, rows=2)


def _deadline(design: Design) -> int:
    steps = USUAL_GROWTH / math.log(2) * design.doubling_time
    steps = design.deadline.steps if design.deadline else min(steps, _MOST_STEPS)
    return math.ceil(max(steps, _FEWEST_STEPS))


def _simulated(design: Design, rule: Rule, seed: int, **options: Any) -> Any:
    truth = quiet_plant(design, design.conditions.variance_ratio)
    subject = with_controller(design, design.conditions)
    return simulate(
        subject, true_plant=truth, rule=rule, seed=seed, keep_trajectories=True, **options
    )


def _channels(design: Design) -> tuple[int, int]:
    """Return the columns in (u, y) of the output and the input in which the signal shows most."""
    plant = design.plant
    effects = np.abs(plant.kalman.colour @ design.mode_direction) / np.sqrt(np.diag(plant.kalman.H))
    shares = design.injection_rms * np.sqrt(np.diag(plant.U))
    return plant.m + int(effects.argmax()), int(shares.argmax())


def _usual_stretch(signals: Array, usable: Array, steps: int) -> slice:
    """Return the stretch whose signals move a little less than usual, among the fullest."""
    stretches = [slice(x, x + steps) for x in range(0, len(signals) - steps + 1, steps // 2)]
    if not stretches:
        return slice(0, len(signals))
    counts = np.array([usable[x].sum() for x in stretches])
    full = [x for x, count in zip(stretches, counts, strict=True) if count >= np.median(counts)]
    spreads = signals.std(axis=0) + 1e-290
    return sorted(full, key=lambda x: (np.ptp(signals[x], axis=0) / spreads).max())[len(full) // 4]


def _time_axis(
    axes: Any, plant: Plant, steps: Array, columns: tuple[int, int], label: str
) -> Array:
    """Label both axes, and return the times of the steps."""
    unit, times = "steps", steps * 1.0
    if plant.dt:
        span = len(steps) * plant.dt
        unit, seconds = next(
            (x for x in _TIME_UNITS if span >= _LEAST_SPAN * x[1]), _TIME_UNITS[-1]
        )
        times = steps * plant.dt / seconds
    output = channel_name(plant.output_names, "output", columns[0] - plant.m)
    names = output, channel_name(plant.input_names, "input", columns[1])
    for ax, name in zip(axes, names, strict=True):
        ax.set_ylabel(literal(textwrap.fill(name[:40], 14)), fontsize=9)
        ax.ticklabel_format(useOffset=False)
        ax.grid(alpha=0.25)
    axes[1].set_xlabel(f"{label} ({unit})")
    return times


def _legend(axes: Any) -> None:
    axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 0.95), ncols=4, frameon=False)
