"""Measure, from a log with the generator on, its signal and the model's error at the mode.

Let the plant's response at the mode be 1 − ε times the model's. Then the residual holds −ε times
the model's response to the input. Both are regressed on the mode's own state, beside smooth filters
of the residual, which take up whatever colour the noise has. docs/logs.md derives the figures.
"""

import cmath
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.signal
import scipy.special
from numpy.typing import ArrayLike

from .._numerics.recursion import Recursion
from .._numerics.values import Array
from ..analysis.matched import require_matched
from ..analysis.room import estimate_response
from ..design.calibration import VAGUE, Trial
from ..design.result import Design
from ..errors import ArgumentError
from ..model.band import frequency_unit
from .filtered import Filtered, matched_states
from .generator_trace import generator_was_running, injection
from .recording import Residuals

_LONGEST = 50_000  # rows that are used
_LAGS = 12  # of the residual: enough for the noise's colour, and well short of the mode's memory
_SLOW_POLES = (0.8, 0.93, 0.98, 0.995, 0.999)  # of filters for the colour that a wrong drift gives
_APART = 2  # such a pole must be so many of the mode's widths from it, or it would hide the mode
FEWEST_ROWS = 200  # quiet rows, from which on an error can be estimated at all
_HIGHEST = 100.0  # stands for the amplification of a loop that oscillates


def look_for_trial(
    design: Design,
    seen: Filtered,
    quiet: Array,
    detections: Array,
    cutoffs: Iterable[float | None],
    running: bool | None,
) -> tuple[bool | None, Trial | None]:
    """Return whether the generator was running, under one of the cutoffs, and what that shows.

    ``running`` is the caller's word on it, if there is one. A monitor switches the generator off at
    its first detection, so the later rows count only if they show that it stayed on.
    """
    cutoffs = list(dict.fromkeys(cutoffs))

    def found_in(part: Filtered, word: bool | None) -> tuple[bool | None, Trial | None]:
        answers = {x: generator_was_running(design, part, x) for x in cutoffs if word is not False}
        cutoff = next((x for x in answers if answers[x]), cutoffs[0])
        shown = answers.get(cutoff, False)
        if word and shown is False:
            raise ArgumentError(
                "generator_running (--trial) says that the generator was on, but the inputs are "
                "explained better without its signal. Log the input that the monitor returned, not "
                "the controller's command, and check that this is the design that ran."
            )
        on, rows = word or shown, quiet[: min(len(part.statistic), _LONGEST)]
        if not on or not design.loss or rows.sum() < FEWEST_ROWS + _LAGS * design.plant.p:
            return on, None
        trial = _measured(design, part.first(len(rows)), rows, cutoff)
        # On the caller's word alone, a vague result is also what a log without ξ would give.
        settled = shown or not trial.passed or trial.standard_error < VAGUE
        return on, trial if settled and math.isfinite(trial.standard_error) else None

    if not len(detections):
        return found_in(seen, running)
    running, trial = found_in(seen.first(detections[0] + 1), running)
    if trial is not None or running is False:
        return running, trial
    later = found_in(seen, None)
    return later if later[0] or running is None else (running, None)


def _measured(design: Design, seen: Filtered, quiet: Array, cutoff: float | None) -> Trial:
    scaled, test = seen.scaled(cutoff), require_matched(design._matched)
    unseen = design.dither / (1 + design.dither) * design.injection_rms**2
    rms = np.sqrt(np.mean(injection(design, scaled)[quiet] ** 2, axis=0) + unseen)
    with np.errstate(all="ignore"):  # a constant input gives an infinite standard error
        found = _at_the_mode(design, seen, scaled, quiet)
    # A loop that takes long to build up its oscillation shows it in the first figure only, and one
    # that the cutoff already holds in the second.
    predicted = 1 / max(1 - 2 * (found.feedback - found.feedback_error), 1 / _HIGHEST)
    h = np.sum(matched_states(test, scaled)[quiet] ** 2, axis=1)
    usual = scipy.special.chdtri(len(test.A), 0.5) * max(1.0, found.white_noise)
    amplification = max(predicted, float(np.median(h) / usual))
    return Trial(int(quiet.sum()), tuple(rms.tolist()), found.response, found.error, amplification)


class _Estimate(NamedTuple):
    """1 − ε and Re εS, each with its standard error, and the variance of e.

    That variance is 1 if the model's noise is right. An oscillation does not raise it.
    """

    response: complex
    error: float
    feedback: float
    feedback_error: float
    white_noise: float


def _at_the_mode(design: Design, seen: Filtered, scaled: Array, quiet: Array) -> _Estimate:
    plant, z = design.plant, design.certificate.eigenvalue
    residuals = Residuals(plant.kalman)
    zeta = design.certificate.eigenvector[-design.detector.order :]
    shape = residuals.seen @ estimate_response(plant, z) @ design.detector.K @ zeta
    shape = shape / np.linalg.norm(shape)  # of the mode in the residual
    model = Recursion(residuals.F, plant.kalman.B, residuals.seen, np.zeros((plant.p, plant.m)))
    u = seen.log.signals[:, : plant.m]
    a = model.run(np.zeros(len(residuals.F)), u - u[0])[0]

    columns, gains = _regressors(z, scaled, shape)
    columns = columns[quiet]
    targets = np.column_stack([seen.whitened @ shape.conj(), a @ shape.conj()])[quiet]
    inverse = np.linalg.pinv(columns.conj().T @ columns, hermitian=True)
    fit = inverse @ (columns.conj().T @ targets)
    noise = float(np.mean(np.abs(targets[:, 0] - columns @ fit[:, 0]) ** 2))
    c_r_error = math.sqrt(noise * inverse[0, 0].real)

    (c_r, c_a), (L_r, L_a) = fit[0], gains @ fit[1:]
    for_response = c_a * (1 - L_r) + c_r * L_a
    for_feedback = (z - 1 / z.conjugate()) * (1 - L_r)
    response = complex(1 + c_r / for_response)
    return _Estimate(
        response.conjugate() if z.imag < 0 else response,  # for the positive frequency
        float(c_r_error / abs(for_response)),
        float((c_r / for_feedback).real),
        float(c_r_error / abs(for_feedback)) / (math.sqrt(2) if z.imag else 1),
        _white_noise(seen.whitened, quiet),
    )


def _white_noise(whitened: Array, quiet: Array) -> float:
    """Return the variance of the residual that its own past cannot predict."""
    past = np.hstack([np.roll(whitened, lag, axis=0) for lag in range(1, _LAGS + 1)])[quiet]
    errors = whitened[quiet] - past @ np.linalg.lstsq(past, whitened[quiet], rcond=None)[0]
    return float(np.mean(errors**2))


def _regressors(z: complex, scaled: Array, shape: Array) -> tuple[Array, Array]:
    """Return the mode's state and then the smooth filters, with their gains at the mode."""
    pole, point = 1 / z.conjugate(), z / abs(z)
    columns = [scipy.signal.lfilter([0, 1], [1, -pole], scaled @ shape.conj())]
    gains: list[ArrayLike] = []
    if z.imag:
        columns.append(columns[0].conj())
        gains.append([shape @ shape / (point - pole.conjugate())])
    for lag in range(1, _LAGS + 1):
        columns.append(np.roll(scaled, lag, axis=0))
        gains.append(shape * point**-lag)
    for slow in _SLOW_POLES:
        if abs(slow - pole) > _APART * (1 - abs(pole)):
            columns.append(scipy.signal.lfilter([0, 1], [1, -slow], scaled, axis=0))
            gains.append(shape / (point - slow))
    return np.column_stack(columns), np.concatenate(gains)


def trial_failure(design: Design, trial: Trial) -> str:
    """Say why a trial failed, and what cures it."""
    return f"the loop oscillates with the generator on, or nearly so: {trial}. {remedy(design)}"


def remedy(design: Design) -> str:
    """Say what cures a model that is wrong at the mode."""
    angle, dt = abs(cmath.phase(design.certificate.eigenvalue)), design.plant.dt
    if not angle:
        return "Correct the model's gain"
    return (
        "Correct the model at the mode, or move the mode to where the model is right: synthesize "
        f"with band=(0, {angle / 2 / (dt or 1):.3g}) in {frequency_unit(dt)}, and run another trial"
    )
