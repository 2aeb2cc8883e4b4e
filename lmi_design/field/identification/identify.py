"""``identify``: check an estimate, and make a plant of it."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.signal
from numpy.typing import ArrayLike

from ..._numerics.linalg import guarded, spectral_radius
from ..._numerics.process_state import blas_threads_for
from ..._numerics.values import Array
from ...errors import LMIDesignError
from ...model import checks
from ...model.checks import Names
from ...model.plant import Plant
from ...model.scalars import PerActuator
from ..filtered import Recording, Residuals
from ..log import Skip, checked_log_alone, kept_rows, without_rows
from ..noise_fit import noise_fit, unit_walks
from ..noise_search import counted_steps, fitted_residual
from . import excitation
from .changes import Changes, Signals
from .estimate import Estimate, estimate
from .excitation import external_innovations, external_share
from .fit import MOST_DEGREE
from .identified import TRUSTED, Identification, trusted_ranges
from .regression import FLOOR
from .structure import Realisation

# --------------------------------------------------------------------------------------------------
# Notice a model that is the controller's inverse, although its standard error is small.
#
# The standard error assumes that the log holds the y that the controller read. If y was rounded,
# averaged or shifted afterwards, the difference looks like a probe. So does feedforward from a load
# that is not logged. The fit then tends towards minus the controller's inverse. Three signs show
# it:
#
# 1. The model has no steady gain, although u has most of its power at low frequencies.
# 2. u departs from the controller's law only by a faint, steady scatter.
# 3. The model forms positive feedback with the controller.

# The model has no steady gain if its gain rises by this factor from the lowest frequency.
# Inverses showed 8 and more, and plants about 1.
_GAIN_RISE = 5
_GAIN_QUANTILE = 0.7  # of the gains over frequency, so that a narrow resonance does not count
_BLOCKS = (10, 100)  # rows over which u is averaged, to compare its power at two time scales
_WANDER = 3  # u wanders if its power at the longer scale is this many times that at the shorter
_MOSTLY_FEEDBACK = 0.8  # with a lower external share, the log shows the controller well
# The feedback is positive if the mean logarithm of the return difference is below this.
# Inverses showed −0.16 and less, and plants above 0.
_POSITIVE_FEEDBACK = -0.1
_NO_EXTERNAL_SHARE = 1e-3  # a lower external share counts as none
_FAINT = 0.15  # a lower external share is too little to rely on
_MOST_KURTOSIS = 4  # of a steady scatter; Gaussian noise has 3, and jumps have more
_LAGS, _ROWS = 20, 30_000  # the most lags and rows of the regression for the controller


def inverted_inputs(found: Estimate) -> list[int]:
    """Return the inputs for which the model behaves as the controller's inverse would."""
    log = found.regression.log
    if log.step_test or len(log.values) < 3 * _BLOCKS[1]:
        return []
    angles = np.geomspace(max(30 / len(log.values), 1e-3), np.pi, 60)
    response = found.uncertainty.model.response(np.append(found.angles[0], angles))
    gains = np.linalg.norm(response, axis=1)
    # The inverse of integral action has no steady gain. No such controller could run that plant.
    no_steady_gain = np.quantile(gains[1:], _GAIN_QUANTILE, axis=0) > _GAIN_RISE * gains[0]
    suspect = no_steady_gain & _wanders(log)
    # Setpoint steps and probes come as jumps. A faint, steady scatter is an error of the logging.
    if (external := external_innovations(log)) is not None:
        variances = external.var(axis=0)
        steady = np.mean(external**4, axis=0) < _MOST_KURTOSIS * variances**2
        suspect |= steady & (variances > _NO_EXTERNAL_SHARE**2) & (variances < _FAINT**2)
    # With its own inverse, a controller forms positive feedback.
    closed = external_share(log) < _MOSTLY_FEEDBACK
    A = Realisation.of(found.fit.structure, found.fit.coefficients, log.scales).A
    if closed.any() and len(A) and spectral_radius(A) < 1:
        return_difference = np.linalg.det(
            np.eye(log.outputs) + response[1:] @ _controller(log, angles)
        )
        if np.log(np.abs(return_difference) + 1e-290).mean() < _POSITIVE_FEEDBACK:
            suspect |= closed
    return np.flatnonzero(suspect).tolist()


def _wanders(log: Changes) -> Array:
    """Mark the inputs whose power is mostly at low frequencies, as under integral action."""
    u = log.values[:, log.outputs :].cumsum(axis=0)
    short, long = (
        n * u[: len(u) // n * n].reshape(-1, n, log.inputs).mean(axis=1).var(axis=0)
        for n in _BLOCKS
    )
    return np.asarray(long > _WANDER * short)


def _controller(log: Changes, angles: Array) -> Array:
    """Return the response from y to −u at each angle, by regressing u on its past and on y."""
    p, channels = log.outputs, len(log.scales)
    lags = max(1, min(_LAGS, len(log.values) // (20 * channels)))
    now, past = log.earlier(lags, _ROWS)
    fit = np.linalg.lstsq(np.hstack([now[:, :p], past]), now[:, p:], rcond=1e-9)[0]
    delays = np.exp(-1j * np.outer(angles, np.arange(1, lags + 1)))
    filters = np.einsum("al,lci->aic", delays, fit[p:].reshape(lags, channels, log.inputs))
    return -np.linalg.pinv(np.eye(log.inputs) - filters[:, :, p:]) @ (filters[:, :, :p] + fit[:p].T)


# --------------------------------------------------------------------------------------------------
# How well a plant predicts the rows that its dynamics were not fitted to.


def prediction_fit(plant: Plant, log: Recording, held: Array, horizon: int) -> Array:
    """Return 1 − |error| / |y − mean| for each output, predicting ``horizon`` steps ahead."""
    kalman, weights = plant.kalman, counted_steps(log.missing)
    residuals = Residuals(kalman)
    r = fitted_residual(residuals, log, weights) @ kalman.colour.T
    taps, propagated = [np.eye(plant.p)], residuals.gain  # from each later residual to the error
    for _ in range(horizon - 1):
        taps.append(kalman.C @ propagated)
        propagated = kalman.A @ propagated
    errors = scipy.signal.oaconvolve(r[:, None, :], np.array(taps), axes=0)[: len(r)].sum(axis=2)
    y, rows = log.signals[:, plant.m :], held & (weights > 0)
    rows = rows if rows.any() else weights > 0
    spread = y[rows] - y[~log.missing].mean(axis=0)
    return 1 - np.linalg.norm(errors[rows], axis=0) / np.linalg.norm(spread, axis=0)


# --------------------------------------------------------------------------------------------------
# Turn an estimate into a plant with its noise, and compute the figures that describe it.

_NOISE_ROWS = 20_000  # the noise is fitted to at most this many rows
_EXACT = 1e4 * FLOOR  # a smaller relative error means that the data have no noise
_INSTANT = 0.02  # a pole of a smaller modulus decays within one period, and is not reported
_SIGMAS = 3  # a slow pole within this many standard errors of z = 1 is taken for an integrator
_RAMP_HORIZON = 20  # steps; the least horizon of prediction for a plant that integrates
_MAX_UNSTABLE_HORIZON = 0.25  # in time constants of the fastest unstable pole
_HORIZONS_PER_LOG = 20  # the log must be at least this many horizons long


@guarded("building the identified plant")
def identified(signals: Signals, found: Estimate) -> Identification:
    """Build the state-space plant of an estimate, fit its noise, and validate it."""
    log, fit, dt = found.regression.log, found.fit, signals.dt
    model = Realisation.of(fit.structure, fit.coefficients, log.scales)
    T = model.coordinates(log.scales[: log.outputs])
    clean = signals._replace(
        u=np.where(log.impossible, np.nan, signals.u),
        y=np.where(log.wild[:, None], np.nan, signals.y),
    )
    with blas_threads_for(len(T)):
        plant = _with_noise(model.transformed(T), clean, found.error_size <= _EXACT)
        poles, integrators = _poles(found, model)
        horizon = int(model.delays.max() + _horizon(poles, integrators, len(clean.y)))
        trained = Realisation.of(fit.structure, found.on_training_rows(), log.scales)
        trained_plant = _plant(trained.transformed(T), clean)
        trained_plant = replace(plant, A=trained_plant.A, B=trained_plant.B, C=trained_plant.C)
        try:
            recording = Recording.of(plant, clean.u, clean.y)
            score = prediction_fit(trained_plant, recording, found.regression.held, horizon)
        except LMIDesignError:  # the rows that are left give no usable model
            score = np.zeros(plant.p)
    gains, errors = (x[0].real for x in found.uncertainty.response(np.zeros(1), log.scales))
    return Identification(
        order=fit.structure.order,
        gains=gains,
        gain_errors=errors,
        poles=poles / dt,
        integrators=integrators,
        dead_times=model.delays * dt,
        fit=score,
        horizon=horizon * dt,
        trusted=trusted_ranges(found.angles / dt, found.relative_error.max(axis=1) <= TRUSTED),
        steps=len(clean.y),
        spikes=log.wild,
        gaps=np.asarray(np.isnan(signals.y).any(axis=1)),
        quanta=log.quanta * log.scales[: log.outputs],
        plant=plant,
        _uncertainty=found.uncertainty,
        _scales=log.scales,
    )


def _plant(model: Realisation, signals: Signals) -> Plant:
    """Return the plant. Each channel is weighted by its spread, so the cost is free of units."""
    u, y = signals.u, signals.y
    return Plant(
        model.A,
        model.B,
        model.C,
        dt=signals.dt,
        delay=model.delays * signals.dt,
        G="B",
        Q=np.nanvar(u, axis=0),
        U=1 / np.nanvar(u, axis=0),
        Wy=1 / np.nanvar(y, axis=0),
        u0=np.nanmedian(u, axis=0),
        y0=np.nanmedian(y, axis=0),
        u_rate=signals.u_rate,
        input_names=signals.input_names,
        output_names=signals.output_names,
    )


def _with_noise(model: Realisation, signals: Signals, exact: bool) -> Plant:
    """Return the plant with its noise fitted.

    Dead time does not change the noise. So the fit uses a plant without the states of the dead
    time, and delays the logged inputs instead.
    """
    plant, undelayed = (
        _plant(model, signals),
        _plant(model._replace(delays=0 * model.delays), signals),
    )
    if exact:  # take levels that are negligible, and still give a filter
        walks, u, y = unit_walks(undelayed, "auto"), signals.u, signals.y
        drifts = (
            _EXACT**2 * (F @ F.T) * np.nanvar(x, axis=0)
            for F, x in ((walks.to_inputs, u), (walks.to_outputs, y))
        )
        R = _EXACT**2 * np.nanvar(y, axis=0)
        return replace(
            plant, Q=_EXACT**2 * plant.Q, R=R, drift=next(drifts), sensor_drift=next(drifts)
        )
    first = int(np.isnan(signals.y).any(axis=1).argmin())
    rows = np.arange(first, min(first + _NOISE_ROWS, len(signals.y)))
    delayed_u = np.take_along_axis(signals.u, np.maximum(rows[:, None] - model.delays, 0), axis=0)
    undelayed = noise_fit(
        undelayed, delayed_u, signals.y[rows], "auto", lambda trials: None, quick=True
    ).plant
    Q = np.pad(undelayed.Q, (0, plant.n - undelayed.n))
    return replace(
        plant, Q=Q, R=undelayed.R, drift=undelayed.drift, sensor_drift=undelayed.sensor_drift
    )


def _poles(found: Estimate, model: Realisation) -> tuple[Array, int]:
    """Return the poles' logarithms from the slowest on, and how many of them may be integrators.

    The plant is taken to integrate if det(I − A) cannot be told from zero.
    """
    poles = np.linalg.eigvals(model.A).astype(complex)
    poles = np.log(poles[np.abs(poles) > _INSTANT])
    poles = poles[np.lexsort((-poles.imag, np.abs(poles)))]

    def determinant(coefficients: Array) -> float:
        A = Realisation.of(found.fit.structure, coefficients, found.regression.log.scales).A
        return float(np.linalg.det(np.eye(len(A)) - A))

    fitted, spread = found.fit.coefficients, found.uncertainty.model.coefficient_spread
    error = math.hypot(*(determinant(fitted + x) - determinant(fitted) for x in spread))
    if not len(poles) or abs(determinant(fitted)) > _SIGMAS * error:
        return poles, 0
    return poles, int(np.sum(np.abs(poles) <= 2 * np.abs(poles[0])))


def _horizon(poles: Array, integrators: int, steps: int) -> float:
    """Return the steps over which the plant's dynamics show, before its noise has grown large."""
    rates = poles[integrators:].real
    slowest = max(1 / np.abs(rates).min(initial=1), _RAMP_HORIZON if integrators else 1)
    return max(
        1, min(slowest, steps / _HORIZONS_PER_LOG, _MAX_UNSTABLE_HORIZON / rates.max(initial=1e-9))
    )


# --------------------------------------------------------------------------------------------------
# Identify a plant from a log, or say why the log gives no model.

_EXACT_LAW = 0.05  # a controller's rounding leaves at most this share of its changes unexplained
_SAME_ROW = 0.97  # an input with a lower external share responds to the y of its own row
_ONE_WAY = 0.2  # u and y are swapped if u explains less than this share of what y explains


def identify(
    u: ArrayLike,
    y: ArrayLike,
    *,
    dt: float,
    order: int | None = None,
    u_rate: PerActuator | None = None,
    skip: Skip = (),
    input_names: Names | None = None,
    output_names: Names | None = None,
) -> Identification:
    """Find the smallest linear model that a log supports, and how far it can be trusted.

    The loop may be open or closed. A closed loop needs setpoint changes or a probe. The plant may
    have dead time of up to 160 steps, and may be unstable or integrate. Spikes and gaps are left
    out of the fit. See docs/logs.md for the method.

    Parameters
    ----------
    u, y
        Absolute values with one row per step: ``y[t]`` was measured, and then ``u[t]`` applied.
        NaN marks a gap.
    dt
        The period in seconds.
    order
        The number of states, without those of the dead time. By default the data choose it.
    u_rate
        Each actuator's fastest change per second. The logged inputs are limited to it before the
        fit, and the plant keeps it.
    skip
        The rows to leave out, as for :func:`calibrate`.
    input_names, output_names
        The names of the columns. By default they are those of pandas frames, if any.

    Returns
    -------
    Identification
        The ``plant``, which is ready for :func:`synthesize`, and its gains, time constants, dead
        times and errors. Print it, and compare those figures with what you know of the plant.

    Raises
    ------
    ExcitationError
        The log does not show some input's effect. The message says what to record.
    ArgumentError
        u and y are swapped, a column is constant, the sensor is slower than the log, or the log is
        too short or has too many gaps.

    Examples
    --------
    >>> import lmi_design as ld
    >>> found = ld.identify(*ld.examples.heater_log(3000), dt=1)
    >>> bool(found.relative_error(0.1) < 0.05)
    True
    """
    log = checked_log_alone(u, y, dt, input_names, output_names)
    signals = Signals.of(without_rows(log, kept_rows(skip, len(log.y))), u_rate)
    return identified(signals, checked_estimate(signals, order, lambda: None))


@guarded("identifying the plant")
def checked_estimate(
    signals: Signals, order: int | None, progress: Callable[[], object], widths: Array | None = None
) -> Estimate:
    """Return the estimate, or raise an error that says why there is none.

    ``progress`` is called after each fit. ``widths`` are the widths of the inputs' ranges, which
    limit the probe that an error suggests.
    """
    if order is not None:
        most = min(MOST_DEGREE, len(signals.y) // 10 - 1) * signals.y.shape[1]
        order = checks.integer("order", order, 1, most)
    log = Changes.of(signals.u, signals.y)
    with blas_threads_for(len(log.scales)):
        swapped = excitation.swapped_within_a_row(log)
        if excitation.averaged_rows(log, swapped):
            raise excitation.averaged(signals.dt)
        if swapped:
            raise excitation.swapped(same_row=True)
        found = estimate(log, order, progress)
        inverted, unknown = inverted_inputs(found), found.unknown_inputs
        if not unknown:  # at a cycle's frequency, the fit is the inverse however sure it seems
            inverted += excitation.cycling_inputs(log)
        if not (inverted or unknown):
            return found
        if _runs_backwards(signals, found, progress):
            raise excitation.swapped(same_row=False)
    cause = excitation.INVERSE
    if not inverted:
        cause = excitation.uncertainty_text(found.relative_error.min(axis=0)[unknown].min())
    raise excitation.too_little(log, sorted({*inverted, *unknown}), cause, signals, widths)


def _runs_backwards(signals: Signals, forward: Estimate, progress: Callable[[], object]) -> bool:
    """Whether a log that gives no model from u to y has a plant from y to u.

    A controller is also a system from y to u. Unlike a plant, it responds within the same row, or
    it follows an exact law while y keeps changing.
    """
    log = forward.regression.log
    if excitation.external_share(log).min() < _SAME_ROW:
        return False
    single_loop = len(log.scales) == 2
    reverse = estimate(Changes.of(signals.y, signals.u), None, progress, thorough=single_loop)
    if reverse.unknown_inputs:
        return False
    if reverse.regression.log.step_test:
        return True
    return reverse.error_size >= _EXACT_LAW and forward.explained < _ONE_WAY * reverse.explained
