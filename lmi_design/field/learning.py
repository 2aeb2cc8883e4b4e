"""What the log of a trial teaches a commissioning: the dead band, and the gain at the mode.

A valve that sticks lets the mode grow until the valve moves, so the mode settles into a cycle. A
model that is too far off lets it grow until the gate stalls it. See docs/logs.md.
"""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._display import duration, rows_text, spans
from .._numerics.values import Array
from ..design.calibration import Trial
from ..design.reach import cutoff_stall
from ..design.result import Design
from ..detection.gate import Gate
from ..detection.rule import Rule
from ..errors import ArgumentError, InfeasibleError, warn
from .deadband import fitted_deadband
from .filtered import Filtered
from .gains import NO_ANSWER, Moves
from .outliers import quiet_level
from .price import activities, signal
from .survey import NormalLog, Survey
from .tracing import Trace, obstruction
from .trial import Oscillation, gates_of, measured, remedy, trial_steps

# A gate that clips limits the mode above this share of the h at which it would stall a replay.
_STALLED = 0.25
_MOST_PHASE = math.pi / 4  # a response that is further off cannot be mended by a gain
_FAR = 2  # the most by which the stable range corrects a measured gain
_SETTLING = 3  # doubling times in which the mode builds up, or dies down
_CLIP_SPAN, _CLIPPED_SHARE = 120, 0.12  # an oscillation has that share of so many rows on each side


class Lesson(NamedTuple):
    """What a trial of a ``design`` showed.

    ``log`` keeps the rows of normal operation, and ``rows`` marks those with the generator on.
    ``gains`` are the shares of the model's gain that the plant had. ``trial`` is None if the
    mode ran away, so that the next design needs a trial of its own.
    """

    design: Design
    log: NormalLog
    rows: Array
    gate: Gate
    gains: list[float]
    deadband: Array
    trial: Trial | None

    @classmethod
    def of(cls, design: Design, log: NormalLog) -> "Lesson":
        """Examine the log. Refuse one without the signal, or without an answer to it."""
        survey, gates = Survey(design, log), gates_of(design)
        filtered, fired = survey.filtered, np.flatnonzero(survey.detections()[0])
        cut = fired[0] + 1 if len(fired) else len(log.kept)
        trace = Trace.of(design, filtered, reversed(gates), cut)
        running = filtered if trace.rows[cut:].any() else filtered.first(cut)
        obstacle = obstruction(design, running)
        if not trace.running:
            raise _without_signal(design, trace, obstacle)
        if obstacle:
            raise InfeasibleError(
                f"The trial failed, since the signal is not reaching the plant: {obstacle}. Mend "
                "that, and try again. Leave out any time on hold with the log's `mode=` column."
            )
        on, runaway = (
            trace.rows & filtered.counted,
            _runaway(design, filtered, trace.gate) & trace.rows,
        )
        if len(fired) and (not on[cut:].any() or (runaway.any() and trace.gate != gates[-1])):
            raise _fired(design, survey, trace, cut)
        if runaway.any():
            rms = filtered.injection(design, trace.gate)[runaway].std(axis=0)
            deadband = fitted_deadband(design, filtered, runaway, rms)
            gains = _runaway_gains(design, filtered, runaway, trace.gate)
            gains = [] if deadband.any() else gains
            spread = 2 * math.ceil(_SETTLING * design.doubling_time) + 1
            kept = log.kept & ~scipy.ndimage.maximum_filter1d(runaway, spread)
            return cls(design, log._replace(kept=kept), on, trace.gate, gains, deadband, None)
        bursts = quiet_level(filtered.judged, filtered.counted, design.plant.p, 1)[1]
        if (trial := measured(design, filtered, on & ~bursts, trace, learning=True)) is None:
            raise ArgumentError(
                f"The signal is in {on.sum():,} steps of the trial, which are too few to show how "
                f"the plant answers it. {_trial_advice(design)}."
            )
        gains = []
        if not any(trial.deadband):  # which makes a small signal show a low gain
            size, error = abs(trial.response), trial.standard_error
            gains = Moves.of(design.plant, filtered, filtered.counted).extremes("trial").tolist()
            gains.append(float(np.clip(1, size - error, size + error)))
        return cls(design, log, on, trace.gate, gains, np.array(trial.deadband), trial)

    def recorded_in(self, design: Design) -> Design:
        """Return the design that was made from this lesson, with the trial and the price in it."""
        assert design.calibration is not None
        if self.trial is None:
            cause = "the actuator's dead band was too wide for the signal's bound"
            if self.gains:
                gain = max(self.gains, key=lambda x: abs(math.log(x)))
                cause = f"the plant had {gain:.2g} times the model's gain, and the loop oscillated"
            warn(
                f"In the trial {cause}. This design allows for that, but needs a trial of its "
                "own: run it, and give that log to `calibrate()`."
            )
            return design
        price = design.calibration.price
        if price and design.plant.deadband.any():
            # The first log gave the price for an ideal valve, so the trial's own cycle is measured.
            filtered = Survey(self.design, self.log).filtered
            ran, new = (signal(x, filtered, self.gate) for x in (self.design, design))
            expected = activities(design, design.conditions, filtered, self.rows, new - ran)[0]
            price = price._replace(expected=expected)
        trial = self.trial
        if not trial.passed:  # it stayed bounded, and this design allows for what amplified it
            trial = replace(trial, amplification=1.0)
        record = replace(
            design.calibration, trial=trial, price=price and price._replace(tried=True)
        )
        return replace(design, calibration=record)


def _runaway(design: Design, filtered: Filtered, gate: Gate) -> Array:
    """Mark the rows in which only the gate limits an oscillation, at the mode or elsewhere."""
    h, level = filtered.matched(design, gate), (design.rule or Rule()).threshold or 0
    rises = scipy.ndimage.label(h > level)[0]
    # A step is clipped on one side only, and an oscillation on both.
    largest = np.abs(filtered.whitened).sum(axis=0).argmax()
    sides = np.sign(filtered.whitened[:, largest]) * (filtered.judged > (gate.cutoff or math.inf))
    shares = [scipy.ndimage.uniform_filter1d(1.0 * (sides == x), _CLIP_SPAN) for x in (-1, 1)]
    stalled = h > max(_STALLED * cutoff_stall(design, gate).matched, level)
    stalled &= sum(shares) > _CLIPPED_SHARE
    clipped = scipy.ndimage.maximum_filter1d(np.minimum(*shares) > _CLIPPED_SHARE, _CLIP_SPAN)
    return np.asarray(np.isin(rises, rises[stalled]) | clipped)


def _runaway_gains(design: Design, filtered: Filtered, rows: Array, gate: Gate) -> list[float]:
    """Return the gain in each stretch of a runaway. Refuse one that no gain explains."""
    gains = []
    for first, last in spans(rows):
        stretch = (np.arange(len(rows)) >= first) & (np.arange(len(rows)) <= last)
        found = Oscillation.of(design, filtered, stretch, gate)
        text = f"The trial failed. In {rows_text(stretch)}, {found}"
        if abs(found.response) < NO_ANSWER:
            raise InfeasibleError(
                f"{text}. So the valve is stuck, or the signal does not reach it, or the sensor "
                "was replayed. Stroke the valve by hand, and mend that. If it needs a larger move "
                "to break free, commission with that as `deadband=`. That raises the trial's bound."
            )
        if abs(phase := cmath.phase(found.response)) > _MOST_PHASE:
            degrees = abs(math.degrees(phase))
            raise InfeasibleError(f"{text}, and {degrees:.0f} degrees off. {remedy(design, 1)}.")
        # The gain has left the stable range, even if its average over these rows has not.
        (lower, upper), gain = design.gain_range, abs(found.response)
        gains.append(min(gain, lower or gain) if gain < 1 else max(gain, min(upper, _FAR * gain)))
    return gains


def _trial_advice(design: Design) -> str:
    return (
        f"Run `Monitor(trial=True)` for {duration(trial_steps(design), design.plant.dt)}, log the "
        "input that it returns, and give that log as `trial=`"
    )


def _without_signal(design: Design, trace: Trace, obstacle: str) -> ArgumentError:
    seen = "was made without" if trace.running is False else "shows no sure sign of"
    blocked = f" If it was on, it is not reaching the plant: {obstacle}." * bool(obstacle)
    return ArgumentError(
        f"The log of the trial {seen} this design's signal.{blocked} "
        "It must come from the design that the "
        "same call gives without the trial, so keep the first log and every other argument as they "
        "were. A later trial, of the design that a trial has taught, goes to `calibrate()`. "
        "The log must hold the input that the monitor returned, not the controller's command. "
        f"{_trial_advice(design)}."
    )


def _fired(design: Design, survey: Survey, trace: Trace, cut: int) -> InfeasibleError:
    """Return the error for a trial under an ordinary monitor, which a detection has ended."""
    recent = np.arange(len(trace.rows)) >= cut - _SETTLING * design.doubling_time
    found = Oscillation.of(
        design, survey.filtered, recent & (np.arange(len(recent)) < cut), trace.gate
    )
    return InfeasibleError(
        f"The monitor fired at row {cut - 1:,} of the trial. Before that, {found}. A valve that "
        "sticks or has play gives too little answer, and so does a gain that has fallen. Only a "
        f"trial that does not latch can measure the dead band. {_trial_advice(design)}."
    )
