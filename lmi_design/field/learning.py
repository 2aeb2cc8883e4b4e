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

from .._display import duration, rows_text
from .._numerics.values import Array
from ..design.calibration import Trial
from ..design.reach import cutoff_stall
from ..design.result import Design
from ..detection.gate import Gate
from ..detection.rule import Rule
from ..errors import ArgumentError, InfeasibleError, warn
from .gains import Moves
from .outliers import quiet_level
from .price import activities, signal
from .survey import NormalLog, Survey
from .tracing import Trace
from .trial import Oscillation, gates_of, measured, remedy, trial_failure

# The gate limits the mode above this share of the h at which it would stall a replay. That is where
# it begins to clip.
_STALLED = 0.25
_NO_ANSWER = 0.1  # a smaller response to the largest signal counts as none
_MOST_PHASE = math.pi / 4  # a response that is further off cannot be mended by a gain
_TRIAL_DEADLINES, _TRIAL_STEPS = 12, 3000  # the length that is advised: the larger of these
_AFTER_STALL = 3  # doubling times in which a stalled mode has died down


class Lesson(NamedTuple):
    """What a trial of a ``design`` showed.

    ``log`` keeps the rows of normal operation, and ``rows`` marks those with the generator on.
    ``gain`` is the lowest share of the model's gain that the plant had. ``trial`` is None if the
    mode ran away, so that the next design needs a trial of its own.
    """

    design: Design
    log: NormalLog
    rows: Array
    gate: Gate
    gain: float
    trial: Trial | None

    @classmethod
    def of(cls, design: Design, log: NormalLog) -> "Lesson":
        """Examine the log. Refuse one without the signal, or without an answer to it."""
        survey, gates = Survey(design, log), gates_of(design)
        filtered, fired = survey.filtered, np.flatnonzero(survey.detections()[0])
        cut = fired[0] + 1 if len(fired) else len(log.kept)
        trace = Trace.of(design, filtered, reversed(gates), cut)
        if not trace.running:
            raise _without_signal(design, trace)
        h, on = filtered.matched(design, trace.gate), trace.rows & filtered.counted
        level = (design.rule or Rule()).threshold or 0
        stalled = on & (h > max(_STALLED * cutoff_stall(design, trace.gate).matched, level))
        if len(fired) and (not on[cut:].any() or (stalled.any() and trace.gate != gates[-1])):
            raise _fired(design, survey, trace, cut)
        moves = Moves.of(design.plant, filtered, filtered.counted & ~stalled)
        gain = float(moves.gains.min(initial=1))
        if stalled.any():
            found = Oscillation.of(design, filtered, stalled, trace.gate)
            _require_answer(design, found, stalled)
            spread = 2 * math.ceil(_AFTER_STALL * design.doubling_time) + 1
            kept = log.kept & ~scipy.ndimage.maximum_filter1d(stalled | (h > level), spread)
            gain = min(gain, found.response.real)
            return cls(design, log._replace(kept=kept), on, trace.gate, gain, None)
        bursts = quiet_level(filtered.judged, filtered.counted, design.plant.p, 1)[1]
        if (trial := measured(design, filtered, on & ~bursts, trace.gate)) is None:
            raise ArgumentError(
                f"The signal is in {on.sum():,} steps of the trial, but they do not yet show that "
                f"the plant answers it. {_trial_advice(design)}."
            )
        if not any(trial.deadband):
            gain = min(gain, abs(trial.response) + trial.standard_error)
        return cls(design, log, on, trace.gate, gain, trial)

    def recorded_in(self, design: Design) -> Design:
        """Return the design that was made from this lesson, with the trial and the price in it."""
        assert design.calibration is not None
        if self.trial is None:
            warn(
                f"In the trial the plant had only {self.gain:.2g} times the model's gain, and the "
                "loop oscillated. This design allows for that, but needs a trial of its own: run "
                "it, and give that log to `calibrate()`."
            )
            return design
        filtered, price = Survey(self.design, self.log).filtered, design.calibration.price
        trial = self.trial
        if design.plant.deadband.any():
            # The first log's price is that of an ideal valve, so the trial's cycle is measured.
            ran, new = (signal(x, filtered, self.gate) for x in (self.design, design))
            expected = activities(design, design.conditions, filtered, self.rows, new - ran)[0]
            price = price and price._replace(expected=expected)
        if any(trial.deadband):  # which explains all of the amplification, by its definition
            trial = replace(trial, amplification=1.0)
        elif not trial.passed:  # the median of h would have shown a cycle, so this is a prediction
            raise InfeasibleError(f"The trial failed: {trial_failure(design, trial)}.")
        record = replace(
            design.calibration, trial=trial, price=price and price._replace(tried=True)
        )
        return replace(design, calibration=record)


def trial_steps(design: Design) -> int:
    """Return the number of steps for which a trial should run."""
    return max(_TRIAL_STEPS, _TRIAL_DEADLINES * design.deadline.steps if design.deadline else 0)


def _trial_advice(design: Design) -> str:
    return (
        f"Run `Monitor(trial=True)` for {duration(trial_steps(design), design.plant.dt)}, log the "
        "input that it returns, and give that log as `trial=`"
    )


def _without_signal(design: Design, trace: Trace) -> ArgumentError:
    seen = "was made without" if trace.running is False else "shows no sure sign of"
    return ArgumentError(
        f"The log of the trial {seen} this design's signal. It must come from the design that the "
        "same call gives without the trial, so keep the first log and every other argument as they "
        "were. It must hold the input that the monitor returned, not the controller's command. "
        f"{_trial_advice(design)}."
    )


def _fired(design: Design, survey: Survey, trace: Trace, cut: int) -> InfeasibleError:
    """Return the error for a trial under an ordinary monitor, which a detection has ended."""
    recent = np.arange(len(trace.rows)) >= cut - _AFTER_STALL * design.doubling_time
    found = Oscillation.of(
        design, survey.filtered, recent & (np.arange(len(recent)) < cut), trace.gate
    )
    return InfeasibleError(
        f"The monitor fired at row {cut - 1:,} of the trial. Before that, {found}. A valve that "
        "sticks or has play gives too little answer, and so does a gain that has fallen. Only a "
        f"trial that does not latch can measure the dead band. {_trial_advice(design)}."
    )


def _require_answer(design: Design, found: Oscillation, rows: Array) -> None:
    """Refuse a mode that ran to the trial's bound, unless a lower gain explains that."""
    text = f"The trial failed. In {rows_text(rows)}, {found}"
    if abs(found.response) < _NO_ANSWER:
        raise InfeasibleError(
            f"{text}. So the valve is stuck, or the signal does not reach it, or the sensor was "
            "replayed. Stroke the valve by hand, and mend that. If it needs a larger move to break "
            "free, commission with that as `deadband=`, which raises the trial's bound."
        )
    if abs(cmath.phase(found.response)) > _MOST_PHASE or found.response.real > 1:
        degrees = abs(math.degrees(cmath.phase(found.response)))
        raise InfeasibleError(f"{text}, and {degrees:.0f} degrees off. {remedy(design, 1)}.")
