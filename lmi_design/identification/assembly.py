"""Turn an estimate into a plant with its noise, and compute the figures that describe it."""

import math
from dataclasses import replace

import numpy as np

from .._numerics.linalg import guarded
from .._numerics.threads import blas_threads_for
from .._numerics.values import Array
from ..errors import LMIDesignError
from ..logs.noise_fit import noise_fit, unit_walks
from ..logs.recording import Recording
from ..model.plant import Plant
from .estimate import Estimate
from .realisation import Realisation
from .regression import FLOOR
from .result import Identification, trusted_ranges
from .signals import Signals
from .text import TRUSTED
from .validation import prediction_fit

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
