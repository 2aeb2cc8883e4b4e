"""Fit the noise covariances and the drift to a log, by maximum likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.typing import ArrayLike
from tqdm import tqdm

from .._numerics.linalg import guarded
from .._numerics.threads import blas_threads_for
from .._numerics.values import Array
from ..errors import ArgumentError, LMIDesignError, NumericalError
from ..model import checks
from ..model.drift import Walks
from ..model.inputs import System
from ..model.kalman import Kalman
from ..model.plant import Plant, as_plant
from .likelihood import counted_steps, fitted_residual, misfit
from .recording import Recording, Residuals

_MOST_STATES = 200
# The logarithms of (Q, R, drift) over their natural sizes, at the start of each search.
_STARTS = ((-1.0, -1.0, -5.0), (-6.0, 0.0, -3.0), (0.0, -5.0, -9.0))


@guarded("fitting the noise")
def fit_noise(
    plant: Plant | System,
    u: ArrayLike,
    y: ArrayLike,
    *,
    drift: Literal["auto", "actuators", "sensors", "none"] = "auto",
    progress: Callable[[int], object] | bool = True,
) -> Plant:
    """Return the plant with Q, R and the drift that make a log most likely.

    A, B, C, the weights and the operating point are left alone. The diagonals are fitted. Where
    the plant's own Q or R is not diagonal, as with ``G="B"``, a multiple of it is fitted as well.
    A short log cannot rule out drift, so there the fit errs towards more of it.

    Parameters
    ----------
    plant
        The model, with its operating point if the log is in absolute units.
    u, y
        A log without attacks or faults, as for :func:`check_log`.
    drift
        Which channels get a random walk. "auto" takes those that the plant has. If it has none, it
        takes as many as the sensors can tell apart, at the actuators first.
    progress
        Called with 1 after each trial. True shows a bar on a terminal once the fit has taken a
        second, and False shows nothing.

    Returns
    -------
    Plant
        Check it on another log, with :func:`check_log`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> real = ld.Plant(0.9, 1, 1, Q=0.04, R=0.25)
    >>> log = ld.simulate(real, steps=20_000, runs=1, keep_trajectories=True).trajectories
    >>> fitted = ld.fit_noise(ld.Plant(0.9, 1, 1), log.u[0], log.y[0])
    >>> round(fitted.Q.item(), 2), round(fitted.R.item(), 1) in (0.2, 0.3)
    (0.04, True)
    """
    plant = as_plant(plant)
    if plant.n > _MOST_STATES:
        raise ArgumentError(
            f"The plant has {plant.n} states, above the limit of {_MOST_STATES} for a fit. Reduce "
            "the model first."
        )
    with (
        tqdm(
            desc="fitting",
            unit=" trials",
            disable=None if progress is True else True,
            leave=False,
            delay=1,
        ) as bar,
        blas_threads_for(plant.n),
    ):
        fit = _Fit(plant, Recording.of(plant, u, y), _walks(plant, drift))
        return fit.best(progress if callable(progress) else bar.update)


def _walks(plant: Plant, where: object) -> Walks:
    """Return walks of unit variance on the chosen channels."""
    if where not in ("auto", "actuators", "sensors", "none"):
        raise ArgumentError(
            f'drift is {checks.shown(where)}. Give "auto", "actuators", "sensors" or "none".'
        )

    def on(channels: Array) -> Walks:
        return Walks.of(*map(np.diag, np.split(channels.astype(float), [plant.m])))

    chosen = np.append(np.diag(plant.drift), np.diag(plant.sensor_drift)) > 0
    if where == "auto" and chosen.any() and on(chosen).detectable(plant.A, plant.B, plant.C):
        return on(chosen)
    chosen[:] = False
    allowed = [where in ("auto", "actuators")] * plant.m + [where in ("auto", "sensors")] * plant.p
    for channel in np.flatnonzero(allowed):
        chosen[channel] = True
        chosen[channel] = on(chosen).detectable(plant.A, plant.B, plant.C)
    if where in ("actuators", "sensors") and not chosen.any():
        raise ArgumentError(
            f'No drift at the {where} of this plant is detectable. Use drift="auto".'
        )
    return on(chosen)


class _Fit:
    """The covariance of (w, walks, v) is a sum of fixed terms, each times exp(x) for its own x."""

    def __init__(self, plant: Plant, log: Recording, walks: Walks) -> None:
        self.plant, self.log, self.walks = plant, log, walks
        self.system, self.weights = (
            walks.appended(plant.A, plant.B, plant.C),
            counted_steps(log.missing),
        )
        n, k, p = plant.n, walks.size, plant.p
        own = plant.timing.model_states if plant.timing else n
        self.places = np.r_[:own, n : n + k + p]  # added states stay free of noise
        shaped = [
            (i, X) for i, X in enumerate((plant.Q, plant.R)) if np.any(np.diag(np.diag(X)) != X)
        ]
        self.groups = np.array([0] * own + [2] * k + [1] * p + [i for i, _ in shaped])
        if self.weights.sum() < 10 * (len(self.groups) + n + k) / p:
            raise ArgumentError(
                f"The log has {self.weights.sum():.0f} usable samples, too few for "
                f"{len(self.groups)} noise levels and a start. Give at least "
                f"{math.ceil(10 * (len(self.groups) + n + k) / p)}."
            )
        self.shapes = [np.pad(X, (n + k, 0) if i else (0, k + p)) for i, X in shaped]
        outputs = log.signals[~log.missing, plant.m :]
        variances = np.diff(outputs, axis=0).var(axis=0)
        for output in np.flatnonzero(variances <= 1e-26 * np.abs(outputs).max(axis=0) ** 2):
            raise ArgumentError(
                f"Output {output} shows no noise in the log, so none can be fitted. If its sensor "
                "is quantised, set R to a twelfth of the squared step, and use dither=."
            )
        self.sizes, least = self._natural_sizes(variances), 1e-16 * variances
        for _ in range(2):  # start from the scale of the residuals themselves
            kalman = self.kalman(np.array(_STARTS[0])[self.groups])
            whitened = fitted_residual(Residuals(kalman), log, self.weights)[self.weights > 0]
            variances = np.mean((whitened @ kalman.whitener @ kalman.H) ** 2, axis=0)
            self.sizes = self._natural_sizes(np.maximum(variances, least))

    def _natural_sizes(self, variances: Array) -> Array:
        """Return the size at which each term alone would give residuals of about that variance."""
        A, _, C = self.system
        seen, largest = C / np.sqrt(variances)[:, None], np.zeros(len(A))
        shrink = max(1.0, float(np.abs(np.linalg.eigvals(A)).max()))
        for _ in range(len(A) + 5):
            largest, seen = np.maximum(largest, np.sum(seen**2, axis=0)), seen @ A / shrink
        each = np.append(1 / np.where(largest > 0, largest, largest.max()), variances)
        return np.append(each[self.places], [1 / np.max(np.diag(X) / each) for X in self.shapes])

    def covariance(self, x: Array) -> Array:
        """Return the covariance of (w, walks, v)."""
        levels, diagonal = self.sizes * np.exp(x), np.zeros(self.places[-1] + 1)
        diagonal[self.places] = levels[: len(self.places)]
        return np.diag(diagonal) + sum(
            a * X for a, X in zip(levels[len(self.places) :], self.shapes, strict=True)
        )

    def kalman(self, x: Array) -> Kalman:
        """Return the filter at x."""
        X, p = self.covariance(x), self.plant.p
        return Kalman.of(*self.system, X[:-p, :-p], X[-p:, -p:])

    def objective(self, x: Array) -> tuple[float, Array]:
        """Return the misfit and its gradient in x."""
        value, *gradients = misfit(self.kalman(x), self.log, self.weights)
        whole = scipy.linalg.block_diag(*gradients)
        slopes = np.append(np.diag(whole)[self.places], [np.sum(whole * X) for X in self.shapes])
        return value - self.caution @ x, slopes * self.sizes * np.exp(x) - self.caution

    @cached_property
    def caution(self) -> Array:
        """The reward on each logarithm, which makes a short log err towards more drift.

        A log of a few time constants hides the error in the steady-state gains, above all when
        the model was fitted to it. The reward vanishes as the log grows.
        """
        rates = np.abs(np.log(np.abs(np.linalg.eigvals(self.plant.A)) + 1e-9))
        long_enough, count = (
            3 * max(100, 1 / rates[rates > 1e-6].min(initial=1)),
            self.weights.sum(),
        )
        return (self.groups == 2) * 8 * min(1, long_enough / count) / count

    def _lowest(self) -> Array:
        """A walk is kept fast enough to be learnt within the length of the log."""
        lowest, n = np.where(self.groups == 1, -14.0, -22.0), self.plant.n
        if self.walks.size:
            x = np.array(_STARTS[0])[self.groups]
            kalman = self.kalman(x)
            F = kalman.A - kalman.A @ kalman.L @ kalman.C
            bias = (
                kalman.C[:, :n] @ np.linalg.lstsq(np.eye(n) - F[:n, :n], F[:n, n:], rcond=None)[0]
            )
            gains = np.sum((kalman.whitener @ (bias + kalman.C[:, n:])) ** 2, axis=0)
            least = 1 / (self.weights.sum() ** 2 * gains * self.sizes[self.groups == 2])
            lowest[self.groups == 2] = np.clip(np.log(least), -40, -5)
        return lowest

    def best(self, progress: Callable[[int], object]) -> Plant:
        """Search from each start, and return the most likely plant."""
        lowest, found = self._lowest(), [(math.inf, np.zeros(0))]

        def trial(x: Array) -> tuple[float, Array]:
            try:
                value, gradient = self.objective(x)
            except (LMIDesignError, np.linalg.LinAlgError):  # no filter here, so turn back
                value, gradient = math.inf, x
            progress(1)
            if not np.isfinite(value + gradient.sum()):
                return min(found[0][0], 1e6) + 100, np.zeros_like(x)
            found[0] = min(found[0], (value, x.copy()), key=lambda pair: pair[0])
            return value, gradient

        for start in _STARTS:
            scipy.optimize.minimize(
                trial,
                np.maximum(np.array(start)[self.groups], lowest),
                jac=True,
                method="L-BFGS-B",
                bounds=[(low, 12) for low in lowest],
                options={
                    "maxfun": 300,
                    "ftol": 1e-10,
                    "gtol": 1e-3 / self.weights.sum(),
                    "maxcor": 30,
                },
            )
        if math.isinf(found[0][0]):
            raise NumericalError(
                "No noise levels give a Kalman filter for this log. Check that the columns and the "
                "period are those of the model."
            )
        X, n, p, walks = self.covariance(found[0][1]), self.plant.n, self.plant.p, self.walks
        drift, sensor_drift = (F @ X[n:-p, n:-p] @ F.T for F in (walks.to_inputs, walks.to_outputs))
        return replace(
            self.plant, Q=X[:n, :n], R=X[-p:, -p:], drift=drift, sensor_drift=sensor_drift
        )
