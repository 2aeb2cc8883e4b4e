"""The trial: what a log shows if the generator was on."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.signal
import scipy.special
from numpy.typing import ArrayLike

from .._numerics.values import Array
from ..design.calibration import MAX_AMPLIFICATION, VAGUE, Trial
from ..design.result import Design
from ..detection.gate import Gate, trial_rule, with_slack
from ..detection.matched import require_matched
from ..detection.rule import Rule
from ..errors import ArgumentError
from ..model.limits import frequency_unit
from .deadband import trial_deadband, white_noise
from .filtered import Filtered, Residuals
from .tracing import MOST_ROWS, Trace, obstruction

# --------------------------------------------------------------------------------------------------
# Measure the injection and the model's error at the mode, from a log with the generator on.
#
# Let the plant's response at the mode's frequency be 1 − ℰ times the model's. Then the residual r̄
# contains −ℰ r̄_u, where r̄_u is the model's response to the input. Both r̄ and r̄_u are regressed
# on the mode's own state, with the coefficients θ_r and θ_u, and on smooth filters of the residual,
# which absorb the colour of the noise. ℒ_r and ℒ_u are the gains of those smooth parts at the mode.
# docs/logs.md derives ℰ and the feedback ℰ𝒮 from these four numbers.

_LAGS = 12  # of the residual: enough for the noise's colour, and well short of the mode's memory
_SLOW_POLES = (0.8, 0.93, 0.98, 0.995, 0.999)  # of filters for the colour that a wrong drift gives
_MIN_POLE_DISTANCE = 2  # in bandwidths of the mode; a slow pole that is closer would hide the mode
FEWEST_ROWS = 200  # quiet rows that are needed to estimate the model's error
_OSCILLATING = 100.0  # the amplification that is reported for a loop that oscillates
_PASSING_SHARE = 0.03  # of the rows, at each end of the range that a trial covered
_MOVED = 1e-4  # a pole that lies further inside by this share is not just inexact
_MISSING_RESPONSE = 0.6  # a plant with less of its response at the mode may have a sticky valve
_HARMLESS = 2  # a predicted amplification up to this needs no confirmation
# Doubling times, which are four times what a detection takes. A sticky valve may need that long to
# come to rest and show its cycle.
_LONG_ENOUGH = 30
_TRIAL_DEADLINES, _TRIAL_STEPS = 12, 3000  # the length that is advised: the larger of these
_ANSWERED = 2  # standard errors by which the plant's response must differ from none


def trial_steps(design: Design) -> int:
    """Return the number of steps for which a trial should run."""
    deadlines = _TRIAL_DEADLINES * design.deadline.steps if design.deadline else 0
    doublings = 2 * _LONG_ENOUGH * design.doubling_time if design.loss else 0
    return max(_TRIAL_STEPS, deadlines, math.ceil(doublings))


def gates_of(design: Design, *others: Gate) -> list[Gate]:
    """Return the gates under which a design may have run: its own, any others, and a trial's."""
    gates = [Gate.of(design.rule, design.plant), *others]
    if design.loss:
        rule = trial_rule(design.loop, design.detector, design.rule or Rule())
        gates.append(Gate.of(rule, design.plant))
    return gates


def look_for_trial(
    design: Design,
    filtered: Filtered,
    quiet: Array,
    detections: Array,
    gate: Gate,
    running: bool | None,
) -> tuple[bool | None, Trial | None]:
    """Return whether the generator was running, and the trial if any.

    ``running`` is what the caller stated, or None. ``gate`` is tried beside the design's own. A
    monitor switches the generator off at its first detection, so the later rows count only if they
    show that it stayed on.
    """
    if running is False:
        return False, None
    cut = detections[0] + 1 if len(detections) else len(quiet)
    trace, before = (
        Trace.of(design, filtered, gates_of(design, gate), cut),
        np.arange(len(quiet)) < cut,
    )
    if running and trace.running is False:
        raise ArgumentError(
            "`generator_running=True` says that the generator was on, but the inputs are "
            "explained better without its signal. Log the input that the monitor returned, not "
            "the controller's command, and check that this is the design that ran."
        )
    found = before if running and not trace.running else trace.rows
    for rows in (found & before, found):
        if (trial := measured(design, filtered, quiet & rows, trace)) is not None:
            return True, replace(trial, obstacle=obstruction(design, filtered.first(cut)))
    return running or trace.running, None


def measured(
    design: Design, filtered: Filtered, quiet: Array, trace: Trace, learning: bool = False
) -> Trial | None:
    """Return the trial that the ``quiet`` rows amount to, or None if they prove nothing.

    They prove either that the loop oscillates, or that the plant answered the signal for long
    enough. The dead band is measured for ``learning``, or if the loop oscillates.
    """
    filtered, quiet = filtered.first(MOST_ROWS), quiet[:MOST_ROWS]
    plant, gate = design.plant, trace.gate
    if not design.loss or quiet.sum() < FEWEST_ROWS + _LAGS * plant.p:
        return None
    dither_variance = design.dither / (1 + design.dither) * design.injection_rms**2
    rms = np.sqrt(np.mean(filtered.injection(design, gate)[quiet] ** 2, axis=0) + dither_variance)
    with np.errstate(all="ignore"):  # a constant input gives an infinite standard error
        found = _at_the_mode(design, filtered, filtered.passed(gate), quiet)
    if not math.isfinite(found.error):
        return None
    h = filtered.matched(design, gate)[quiet]
    amplification = _amplification(design, found, h, white_noise(filtered.whitened, quiet))
    inputs, outputs = np.hsplit(filtered.log.signals[quiet], [plant.m])
    levels = _covered(inputs + plant.u0), _covered(outputs + plant.y0)
    trial = Trial(
        int(quiet.sum()), tuple(rms.tolist()), found.response, found.error, amplification, *levels
    )
    # Either way, a trial fails at four thirds of the gain at which the loop oscillates.
    share = design.needed_share
    trial = replace(trial, allowed=MAX_AMPLIFICATION * share / (1 - share))
    if learning or not trial.passed:
        deadband = trial_deadband(design, filtered, quiet, h, rms)
        trial = replace(trial, deadband=tuple(deadband.tolist()))
    if plant.deadband.any() or (any(trial.deadband) and abs(found.response) > 1):
        # The regression takes a steady cycle for noise with a colour, so a plain ratio is used.
        trial = replace(trial, response=Oscillation.of(design, filtered, quiet, gate).response)
    answered = found.error < min(VAGUE, abs(trial.response) / _ANSWERED)
    # A signal that is surely there, and that the plant did not answer, would have grown.
    answered |= bool(trace.running)
    conclusive = answered and trial.steps > _LONG_ENOUGH * design.doubling_time
    return trial if conclusive or not trial.passed else None


def _amplification(design: Design, found: "_Estimate", h: Array, noise: float) -> float:
    """Return the factor by which the variance of the mode has risen, beyond any dead band.

    The median of h measures it where the cutoff limits an oscillation. The feedback predicts it
    where one is still building up, or where the plant is quieter than its model. That prediction
    counts only as far as the end of the log bears it out.
    """
    test = require_matched(design.matched_filter)
    usual = scipy.special.chdtri(len(test.A), 0.5)
    whole, last = (
        with_slack(float(np.median(x)), -test.slack) / usual for x in (h, h[-FEWEST_ROWS:])
    )
    predicted = 1 / max(1 - (found.feedback - found.feedback_error), 1 / _OSCILLATING)
    shown = max(whole, last) / min(noise, design.conditions.variance_ratio)
    return float(max(whole / max(1, noise), min(predicted, max(shown, _HARMLESS))))


def _covered(signals: Array) -> tuple[tuple[float, float], ...]:
    """Return each column's range, without the levels that it only passed through."""
    ends = np.quantile(signals, [_PASSING_SHARE, 1 - _PASSING_SHARE], axis=0)
    return tuple(map(tuple, ends.T.tolist()))


class _Estimate(NamedTuple):
    """The response 1 − ℰ and the feedback, each with its standard error.

    The feedback is Re ℰ𝒮, as a share of the value at which the loop oscillates.
    """

    response: complex
    error: float
    feedback: float
    feedback_error: float


def _at_the_mode(design: Design, filtered: Filtered, passed: Array, quiet: Array) -> _Estimate:
    z, direction = design.certificate.eigenvalue, design.mode_direction
    r_u = Residuals(design.plant.kalman).of_inputs(filtered.inputs)

    pole = _generators_pole(design)
    columns, gains = _regressors(z, pole, passed, direction)
    columns = columns[quiet]
    targets = np.column_stack([filtered.whitened @ direction.conj(), r_u @ direction.conj()])[quiet]
    inverse = np.linalg.pinv(columns.conj().T @ columns, hermitian=True)
    fit = inverse @ (columns.conj().T @ targets)
    noise = float(np.mean(np.abs(targets[:, 0] - columns @ fit[:, 0]) ** 2))
    theta_r_error = math.sqrt(noise * inverse[0, 0].real)

    (theta_r, theta_u), (smooth_r, smooth_u) = fit[0], gains @ fit[1:]
    response_divisor = theta_u * (1 - smooth_r) + theta_r * smooth_u
    feedback_divisor = (1 - abs(pole)) * z / abs(z) * (1 - smooth_r)
    response = complex(1 + theta_r / response_divisor)
    return _Estimate(
        response.conjugate() if z.imag < 0 else response,  # for the positive frequency
        float(theta_r_error / abs(response_divisor)),
        float((theta_r / feedback_divisor).real),
        float(theta_r_error / abs(feedback_divisor)) / (math.sqrt(2) if z.imag else 1),
    )


def _generators_pole(design: Design) -> complex:
    """Return the pole from which the mode grows: its mirror image, unless a limit moved it in."""
    z, poles = design.certificate.eigenvalue, np.linalg.eigvals(design.detector.A)
    if len(poles) > 2 or np.abs(poles).max() > (1 - _MOVED) / abs(z):
        return 1 / z.conjugate()
    return complex(poles[np.abs(poles - z).argmin()])


def _regressors(z: complex, pole: complex, passed: Array, direction: Array) -> tuple[Array, Array]:
    """Return the regressors (the mode's state, then the filters), and the filters' gains at z."""
    point = z / abs(z)
    columns = [scipy.signal.lfilter([0, 1], [1, -pole], passed @ direction.conj())]
    gains: list[ArrayLike] = []
    if z.imag:
        columns.append(columns[0].conj())
        gains.append([direction @ direction / (point - pole.conjugate())])
    for lag in range(1, _LAGS + 1):
        columns.append(np.roll(passed, lag, axis=0))
        gains.append(direction * point**-lag)
    for slow in _SLOW_POLES:
        if abs(slow - pole) > _MIN_POLE_DISTANCE * (1 - abs(pole)):
            columns.append(scipy.signal.lfilter([0, 1], [1, -slow], passed, axis=0))
            gains.append(direction / (point - slow))
    return np.column_stack(columns), np.concatenate(gains)


class Oscillation(NamedTuple):
    """The largest ξ on each input while the mode was large, and the plant's response to it.

    ``response`` is as for a :class:`Trial`. The signal is far above the noise here, so a plain
    ratio measures it.
    """

    amplitude: Array
    response: complex

    @classmethod
    def of(cls, design: Design, filtered: Filtered, rows: Array, gate: Gate) -> "Oscillation":
        """Measure the marked rows."""
        z, direction = design.certificate.eigenvalue, design.mode_direction
        residual, modelled = (
            scipy.signal.lfilter([1], [1, -1 / z.conjugate()], x @ direction.conj())[rows]
            for x in (filtered.whitened, Residuals(design.plant.kalman).of_inputs(filtered.inputs))
        )
        response = complex(1 + np.vdot(modelled, residual) / (np.vdot(modelled, modelled) + 1e-290))
        amplitude = np.abs(filtered.injection(design, gate)[rows]).max(axis=0)
        return cls(amplitude, response.conjugate() if z.imag < 0 else response)

    def __str__(self) -> str:
        sizes = ", ".join(f"+-{x:.2g}" for x in self.amplitude)
        return (
            f"the signal grew to {sizes}, and the plant answered with {abs(self.response):.0%} of "
            "what the model predicts"
        )


def trial_failure(design: Design, trial: Trial) -> str:
    """Say why a trial failed, and what cures it."""
    if trial.obstacle:
        return f"the signal is not reaching the plant: {trial.obstacle}. Mend that, and try again"
    advice = remedy(design, trial.response, trial.deadband)
    return f"the loop oscillates with the generator on, or nearly so: {trial}. {advice}"


def remedy(design: Design, response: complex = 0, deadband: Iterable[float] = ()) -> str:
    """Say what cures a plant that has this ``response`` at the mode, in place of 1."""
    angle, dt = abs(cmath.phase(design.certificate.eigenvalue)), design.plant.dt
    model = "orrect the model's gain"
    if angle:
        model = (
            "orrect the model at the mode, or move the mode to where the model is right: design "
            f"again with `band=(0, {angle / 2 / (dt or 1):.3g})` in {frequency_unit(dt)}, and run "
            "another trial"
        )
    if abs(response) > _MISSING_RESPONSE:
        return f"C{model}"
    sizes = tuple(float(f"{x:.2g}") for x in deadband)
    value = "" if not any(sizes) else sizes if len(sizes) > 1 else sizes[0]
    return (
        "A valve that sticks or has play does that, and so does a gain that has fallen. A "
        "commissioning learns both, if it is given the log of `Monitor(trial=True)` as `trial=`. "
        f"By hand, design again with `deadband={value}` or a lower `min_gain=`. Otherwise c{model}"
    )
