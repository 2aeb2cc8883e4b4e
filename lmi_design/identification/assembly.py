"""From an estimate to a plant with its noise, and to the figures that describe it."""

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

_NOISE_ROWS = 20_000  # to which the noise is fitted
_EXACT = 1e4 * FLOOR  # a model with a smaller error has met data without noise
_INSTANT = 0.02  # a pole of a smaller modulus is over within one period
_SIGMAS = 3  # within which a slow pole is taken for an integrator
_RAMP_HORIZON, _MOST_GROWTH = 20, 0.25  # steps for an integrator; time constants if unstable


@guarded("building the identified plant")
def identified(signals: Signals, found: Estimate) -> Identification:
    """Realise an estimate, fit its noise, and judge it."""
    log, fit, dt = found.regression.log, found.fit, signals.dt
    model = Realisation.of(fit.structure, fit.coefficients, log.scales)
    T = model.coordinates(log.scales[: log.outputs])
    clean = signals._replace(
        u=np.where(log.absurd, np.nan, signals.u), y=np.where(log.wild[:, None], np.nan, signals.y)
    )
    with blas_threads_for(len(T)):
        plant = _with_noise(model.transformed(T), clean, found.error_size <= _EXACT)
        poles, integrators = _poles(found, model)
        horizon = int(model.delays.max() + _horizon(poles, integrators, len(clean.y)))
        trained = Realisation.of(fit.structure, found.on_training_rows(), log.scales)
        other = _plant(trained.transformed(T), clean)
        other = replace(plant, A=other.A, B=other.B, C=other.C)
        try:
            recording = Recording.of(plant, clean.u, clean.y)
            score = prediction_fit(other, recording, found.regression.held, horizon)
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
        trusted=trusted_ranges(found.angles / dt, found.doubt.max(axis=1) <= TRUSTED),
        steps=len(clean.y),
        spikes=log.wild,
        gaps=np.asarray(np.isnan(signals.y).any(axis=1)),
        quanta=log.quanta * log.scales[: log.outputs],
        plant=plant,
        _uncertainty=found.uncertainty,
        _scales=log.scales,
    )


def _plant(model: Realisation, signals: Signals) -> Plant:
    """Weigh each channel by its spread in the log, so that the cost does not depend on units."""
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
    """Fit the noise. Dead time does not change it, so the inputs are delayed in place of states."""
    plant, short = _plant(model, signals), _plant(model._replace(delays=0 * model.delays), signals)
    if exact:  # take levels that are negligible, and still give a filter
        walks, u, y = unit_walks(short, "auto"), signals.u, signals.y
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
    late = np.take_along_axis(signals.u, np.maximum(rows[:, None] - model.delays, 0), axis=0)
    short = noise_fit(short, late, signals.y[rows], "auto", lambda trials: None, quick=True).plant
    Q = np.pad(short.Q, (0, plant.n - short.n))
    return replace(plant, Q=Q, R=short.R, drift=short.drift, sensor_drift=short.sensor_drift)


def _poles(found: Estimate, model: Realisation) -> tuple[Array, int]:
    """Return the poles' logarithms from the slowest on, and how many of them may be integrators.

    There is one if det(I − A) cannot be told from zero.
    """
    poles = np.linalg.eigvals(model.A).astype(complex)
    poles = np.log(poles[np.abs(poles) > _INSTANT])
    poles = poles[np.lexsort((-poles.imag, np.abs(poles)))]

    def at_one(coefficients: Array) -> float:
        A = Realisation.of(found.fit.structure, coefficients, found.regression.log.scales).A
        return float(np.linalg.det(np.eye(len(A)) - A))

    own, spread = found.fit.coefficients, found.uncertainty.model.coefficient_spread
    error = math.hypot(*(at_one(own + x) - at_one(own) for x in spread))
    if not len(poles) or abs(at_one(own)) > _SIGMAS * error:
        return poles, 0
    return poles, int(np.sum(np.abs(poles) <= 2 * np.abs(poles[0])))


def _horizon(poles: Array, integrators: int, steps: int) -> float:
    """Return the steps over which the plant's dynamics show, before its noise has grown large."""
    rates = poles[integrators:].real
    slowest = max(1 / np.abs(rates).min(initial=1), _RAMP_HORIZON if integrators else 1)
    return max(1, min(slowest, steps / 20, _MOST_GROWTH / rates.max(initial=1e-9)))
