"""The trial: what a log shows if the generator was on."""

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
from ..design.calibration import VAGUE, Trial
from ..design.result import Design
from ..detection.gate import Gate
from ..detection.matched import require_matched
from ..errors import ArgumentError
from ..model.limits import frequency_unit
from .filtered import Filtered, Residuals
from .outliers import quanta

# --------------------------------------------------------------------------------------------------
# Tell from a log whether the generator was adding its signal to the input.

_TRACED_ROWS = 3000  # only the beginning of the log is examined
_ORDERS = (0, 1, 2, 4, 6)  # orders of the controllers that are fitted
_MIN_ROWS, _ROWS_PER_COEFFICIENT = 50, 10  # an order is skipped if it has fewer usable rows
_NEAR_BEST = 2  # an order explains the input if its error is within this factor of the least
_DECISIVE_RATIO = 1.15  # the errors with and without ξ must differ by at least this factor
_PARTS = 10  # the log of that ratio is averaged over this many parts of the recording
_MIN_SIGNIFICANCE = 1.5  # the mean over the parts must exceed this many times their spread
_WRONG_GAINS = (0.6, 1.6)  # if u contains ξ, subtracting these multiples of ξ fits less well
_MAX_EXCESS = 1.05  # if u lacks ξ, no other fit is better by more than this factor
_REWEIGHTINGS = 12  # enough to fit a controller exactly through its setpoint steps
_FULL_WEIGHT_SHARE = 0.7  # of the rows; those with larger errors get less weight


def generator_was_running(design: Design, filtered: Filtered, gate: Gate) -> bool | None:
    """Return whether u contains ξ, or None where the log cannot tell.

    ξ is recomputed from the log. Whichever of u and u − ξ a controller of low order explains better
    is that controller's own output. An order that is too low explains neither, and ξ may then help
    by chance, as a substitute for the missing states. So such orders are ignored.
    """
    filtered = filtered.first(_TRACED_ROWS)
    log, xi = filtered.log, filtered.injection(design, gate)
    u, y = np.hsplit(log.signals, [design.plant.m])
    if not xi.any():
        return None
    channel = int(np.argmax(xi.std(axis=0) / (u.std(axis=0) + xi.std(axis=0) + 1e-290)))
    commands = [u] if design.external else [u, u - filtered.regulator(design)]
    floor = 1e-9 * (u[:, channel].std() + xi[:, channel].std())
    floor += quanta(u + design.plant.u0)[channel] / 2  # or a rounded input would be fitted exactly
    usable = {x: np.convolve(~filtered.counted, np.ones(x + 2), "valid") == 0 for x in _ORDERS}
    width = log.signals.shape[1]
    orders = [
        x
        for x in _ORDERS
        if usable[x].sum() > max(_MIN_ROWS, _ROWS_PER_COEFFICIENT * (x + 1) * width)
    ]

    def errors(order: int, gain: float) -> Array:
        fits = (_errors(x - gain * xi, y, channel, order, usable[order]) for x in commands)
        return min(fits, key=np.median) + floor

    found = {order: (errors(order, 0), errors(order, 1)) for order in orders}
    least = min((np.median(x) for pair in found.values() for x in pair), default=0)
    for order, (errors_of_u, errors_less_xi) in found.items():
        # Neighbouring errors are correlated, so the spread is taken between the means of parts.
        parts = [
            part.mean() for part in np.array_split(np.log(errors_of_u / errors_less_xi), _PARTS)
        ]
        decisive = abs(np.mean(parts)) > max(
            np.log(_DECISIVE_RATIO), _MIN_SIGNIFICANCE * np.std(parts)
        )
        if (
            not decisive
            or min(np.median(errors_of_u), np.median(errors_less_xi)) > _NEAR_BEST * least
        ):
            continue
        if np.mean(parts) < 0 and np.median(errors_of_u) <= _MAX_EXCESS * least:
            return False
        if np.mean(parts) > 0 and all(
            np.median(errors(order, x)) > np.median(errors_less_xi) for x in _WRONG_GAINS
        ):
            return True
    return None


def _errors(u: Array, y: Array, channel: int, order: int, usable: Array) -> Array:
    """Return the sizes of the errors in explaining one input by its own past and by y.

    In differences, a setpoint leaves an error only where it changes. Those rows and the ones in
    saturation are outliers, so rows with a large norm or a large error get less weight.
    """
    u, y, steps = np.diff(u, axis=0), np.diff(y, axis=0), len(usable)
    past = [x[order - lag :][:steps] for lag in range(order + 1) for x in ([u, y] if lag else [y])]
    table = np.column_stack([*past, u[order:, channel]])[usable]
    scales = np.abs(table).mean(axis=0) + 1e-290
    norms = np.linalg.norm(table / scales, axis=1)
    norms = np.maximum(norms, np.median(norms)) + 1e-290
    rows, weights = table / scales / norms[:, None], np.ones(len(table))
    for _ in range(_REWEIGHTINGS):
        weighted = rows * weights[:, None]
        fit = np.linalg.lstsq(weighted[:, :-1], weighted[:, -1], rcond=1e-12)[0]
        errors = np.abs(rows[:, -1] - rows[:, :-1] @ fit)
        usual = np.quantile(errors, _FULL_WEIGHT_SHARE) + 1e-290
        weights = usual / np.maximum(errors, usual)
    return errors * norms * scales[-1]


# --------------------------------------------------------------------------------------------------
# Measure the injection and the model's error at the mode, from a log with the generator on.
#
# Let the plant's response at the mode's frequency be 1 − ℰ times the model's. Then the residual r̄
# contains −ℰ r̄_u, where r̄_u is the model's response to the input. Both r̄ and r̄_u are regressed
# on the mode's own state, with the coefficients θ_r and θ_u, and on smooth filters of the residual,
# which absorb the colour of the noise. ℒ_r and ℒ_u are the gains of those smooth parts at the mode.
# docs/logs.md derives ℰ and the feedback ℰ𝒮 from these four numbers.

_MAX_ROWS = 50_000  # only the beginning of a longer log is used
_LAGS = 12  # of the residual: enough for the noise's colour, and well short of the mode's memory
_SLOW_POLES = (0.8, 0.93, 0.98, 0.995, 0.999)  # of filters for the colour that a wrong drift gives
_MIN_POLE_DISTANCE = 2  # in bandwidths of the mode; a slow pole that is closer would hide the mode
FEWEST_ROWS = 200  # quiet rows that are needed to estimate the model's error
_MAX_AMPLIFICATION = 100.0  # reported for a loop that oscillates


def look_for_trial(
    design: Design,
    filtered: Filtered,
    quiet: Array,
    detections: Array,
    gates: Iterable[Gate],
    running: bool | None,
) -> tuple[bool | None, Trial | None]:
    """Return whether the generator was running under one of the gates, and the trial if any.

    ``running`` is what the caller stated, or None. A monitor switches the generator off at its
    first detection, so the later rows count only if they show that it stayed on.
    """
    gates = list(dict.fromkeys(gates))

    def found_in(part: Filtered, stated: bool | None) -> tuple[bool | None, Trial | None]:
        answers = {x: generator_was_running(design, part, x) for x in gates if stated is not False}
        gate = next((x for x in answers if answers[x]), gates[0])
        inferred = answers.get(gate, False)
        if stated and inferred is False:
            raise ArgumentError(
                "`generator_running=True` says that the generator was on, but the inputs are "
                "explained better without its signal. Log the input that the monitor returned, not "
                "the controller's command, and check that this is the design that ran."
            )
        on, rows = stated or inferred, quiet[: min(len(part.statistic), _MAX_ROWS)]
        if not on or not design.loss or rows.sum() < FEWEST_ROWS + _LAGS * design.plant.p:
            return on, None
        trial = _measured(design, part.first(len(rows)), rows, gate)
        # A log without ξ also gives a large standard error. Then the caller's statement alone
        # does not make a trial.
        conclusive = inferred or not trial.passed or trial.standard_error < VAGUE
        return on, trial if conclusive and math.isfinite(trial.standard_error) else None

    if not len(detections):
        return found_in(filtered, running)
    running, trial = found_in(filtered.first(detections[0] + 1), running)
    if trial is not None or running is False:
        return running, trial
    later = found_in(filtered, None)
    return later if later[0] or running is None else (running, None)


def _measured(design: Design, filtered: Filtered, quiet: Array, gate: Gate) -> Trial:
    passed, test = filtered.passed(gate), require_matched(design.matched_filter)
    dither_variance = design.dither / (1 + design.dither) * design.injection_rms**2
    rms = np.sqrt(np.mean(filtered.injection(design, gate)[quiet] ** 2, axis=0) + dither_variance)
    with np.errstate(all="ignore"):  # a constant input gives an infinite standard error
        found = _at_the_mode(design, filtered, passed, quiet)
    # The amplification is estimated twice. The feedback predicts it in a loop whose oscillation is
    # still building up. The median of h measures it where the cutoff limits the oscillation.
    predicted = 1 / max(1 - 2 * (found.feedback - found.feedback_error), 1 / _MAX_AMPLIFICATION)
    h = filtered.matched(design, gate)[quiet]
    usual = scipy.special.chdtri(len(test.A), 0.5) * max(1.0, found.white_noise)
    amplification = max(predicted, float(np.median(h) / usual))
    return Trial(int(quiet.sum()), tuple(rms.tolist()), found.response, found.error, amplification)


class _Estimate(NamedTuple):
    """The response 1 − ℰ and the feedback Re ℰ𝒮, each with its standard error.

    ``white_noise`` is the variance of the prediction error e. It is 1 if the model's noise is
    right, and an oscillation does not raise it.
    """

    response: complex
    error: float
    feedback: float
    feedback_error: float
    white_noise: float


def _at_the_mode(design: Design, filtered: Filtered, passed: Array, quiet: Array) -> _Estimate:
    plant, z = design.plant, design.certificate.eigenvalue
    residuals = Residuals(plant.kalman)
    zeta = design.certificate.eigenvector[-design.detector.order :]
    direction = residuals.seen @ plant.kalman.response(z) @ design.detector.K @ zeta
    direction = direction / np.linalg.norm(direction)  # of the mode, in the residual
    model = Recursion(residuals.F, plant.kalman.B, residuals.seen, np.zeros((plant.p, plant.m)))
    u = filtered.log.signals[:, : plant.m]
    r_u = model.run(np.zeros(len(residuals.F)), u - u[0])[0]

    columns, gains = _regressors(z, passed, direction)
    columns = columns[quiet]
    targets = np.column_stack([filtered.whitened @ direction.conj(), r_u @ direction.conj()])[quiet]
    inverse = np.linalg.pinv(columns.conj().T @ columns, hermitian=True)
    fit = inverse @ (columns.conj().T @ targets)
    noise = float(np.mean(np.abs(targets[:, 0] - columns @ fit[:, 0]) ** 2))
    theta_r_error = math.sqrt(noise * inverse[0, 0].real)

    (theta_r, theta_u), (smooth_r, smooth_u) = fit[0], gains @ fit[1:]
    response_divisor = theta_u * (1 - smooth_r) + theta_r * smooth_u
    feedback_divisor = (z - 1 / z.conjugate()) * (1 - smooth_r)
    response = complex(1 + theta_r / response_divisor)
    return _Estimate(
        response.conjugate() if z.imag < 0 else response,  # for the positive frequency
        float(theta_r_error / abs(response_divisor)),
        float((theta_r / feedback_divisor).real),
        float(theta_r_error / abs(feedback_divisor)) / (math.sqrt(2) if z.imag else 1),
        _white_noise(filtered.whitened, quiet),
    )


def _white_noise(whitened: Array, quiet: Array) -> float:
    """Return the variance of the residual that its own past cannot predict."""
    past = np.hstack([np.roll(whitened, lag, axis=0) for lag in range(1, _LAGS + 1)])[quiet]
    errors = whitened[quiet] - past @ np.linalg.lstsq(past, whitened[quiet], rcond=None)[0]
    return float(np.mean(errors**2))


def _regressors(z: complex, passed: Array, direction: Array) -> tuple[Array, Array]:
    """Return the regressors (the mode's state, then the filters), and the filters' gains at z."""
    pole, point = 1 / z.conjugate(), z / abs(z)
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
        f"with `band=(0, {angle / 2 / (dt or 1):.3g})` in {frequency_unit(dt)}, and run another "
        "trial"
    )
