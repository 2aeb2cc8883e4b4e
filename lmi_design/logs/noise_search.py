"""Search for the noise covariances and the drift that make some rows of a log most likely."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.optimize

from .._numerics.values import Array
from ..errors import ArgumentError, LMIDesignError, NumericalError
from ..model.drift import Walks
from ..model.kalman import Kalman
from ..model.names import channel_name
from ..model.plant import Plant
from .likelihood import counted_steps, fitted_residual, misfit
from .outliers import quanta, require_unbroken_rows
from .recording import Recording, Residuals
from .spectrum import Spectrum

PROCESS, SENSOR, DRIFT = range(3)  # the groups of the covariance's terms
# The logarithms of (Q, R, drift) over their natural sizes, at the start of each search.
_STARTS = ((-1.0, -1.0, -5.0), (-6.0, 0.0, -3.0), (0.0, -5.0, -9.0))
_SLOPE, _QUICK_SLOPE = 1e-3, 0.1  # of the log-likelihood in each logarithm, at which a search ends


class NoiseSearch:
    """The covariance of (w, walks, v) is a sum of fixed terms, each times exp(x) for its own x."""

    def __init__(self, plant: Plant, log: Recording, walks: Walks, quick: bool = False) -> None:
        self.quick = quick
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
        self.groups = np.array(
            [PROCESS] * own + [DRIFT] * k + [SENSOR] * p + [i for i, _ in shaped]
        )
        self.starts = [np.array(x)[self.groups] for x in _STARTS]
        self.needed = math.ceil(10 * (len(self.groups) + n + k) / p)
        if self.weights.sum() < self.needed:
            require_unbroken_rows(log.missing, self.needed, 2)
            raise ArgumentError(
                f"The log has {self.weights.sum():.0f} usable samples, too few for "
                f"{len(self.groups)} noise levels and a start. Give at least {self.needed}."
            )
        self.shapes = [np.pad(X, (n + k, 0) if i else (0, k + p)) for i, X in shaped]
        outputs = log.signals[~log.missing, plant.m :]
        variances = np.diff(outputs, axis=0).var(axis=0)
        for output in np.flatnonzero(variances <= 1e-26 * np.abs(outputs).max(axis=0) ** 2):
            name = channel_name(plant.output_names, "Output", int(output))
            raise ArgumentError(
                f"{name} shows no noise in the log, so none can be fitted. If its sensor is "
                "quantised, set R to a twelfth of the squared step, and use dither=."
            )
        rates = np.abs(np.log(np.abs(np.linalg.eigvals(plant.A)) + 1e-9))
        self.long_enough = 3 * max(100, 1 / rates[rates > 1e-6].min(initial=1))
        self.rounding = quanta(outputs) ** 2 / 12
        self.sizes, least = self._natural_sizes(variances), 1e-16 * variances
        for _ in range(2):  # start from the scale of the residuals themselves
            kalman = self.kalman(self.starts[0])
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

    def objective(self, x: Array, spectrum: Spectrum | None = None) -> tuple[float, Array]:
        """Return the misfit and its gradient in x: exactly, or from a residual's spectrum."""
        if spectrum is None:
            value, *gradients = misfit(self.kalman(x), self.log, self.weights)
            whole = scipy.linalg.block_diag(*gradients)
        else:
            value, whole = spectrum.misfit(self.covariance(x))
        slopes = np.append(np.diag(whole)[self.places], [np.sum(whole * X) for X in self.shapes])
        return value - self.caution @ x, slopes * self.sizes * np.exp(x) - self.caution

    @property
    def caution(self) -> Array:
        """The reward on each logarithm, which makes a short log err towards more drift.

        A log of a few time constants hides the error in the steady-state gains, above all when
        the model was fitted to it. The reward vanishes as the log grows.
        """
        count = self.weights.sum()
        return (self.groups == DRIFT) * 8 * min(1, self.long_enough / count) / count

    def _lowest(self) -> Array:
        """Keep each walk fast enough to be learnt within the log, and R above the rounding's."""
        lowest, n = np.where(self.groups == SENSOR, -14.0, -22.0), self.plant.n
        sensors = slice(len(self.places) - self.plant.p, len(self.places))
        lowest[sensors] = np.log(np.maximum(self.rounding / self.sizes[sensors], math.exp(-14)))
        if self.walks.size:
            x = self.starts[0]
            kalman = self.kalman(x)
            F = kalman.A - kalman.A @ kalman.L @ kalman.C
            bias = (
                kalman.C[:, :n] @ np.linalg.lstsq(np.eye(n) - F[:n, :n], F[:n, n:], rcond=None)[0]
            )
            gains = np.sum((kalman.whitener @ (bias + kalman.C[:, n:])) ** 2, axis=0)
            least = 1 / (self.weights.sum() ** 2 * gains * self.sizes[self.groups == DRIFT])
            lowest[self.groups == DRIFT] = np.clip(np.log(least), -40, -5)
        return lowest

    def only(self, kept: Array) -> "NoiseSearch":
        """Return the search over some of the rows, with the same meaning of x."""
        other = copy.copy(self)
        other.log, other.weights = self.log.only(kept), self.weights[kept]
        return other

    def best(
        self,
        progress: Callable[[int], object],
        start: Array | None = None,
        group: int | None = None,
    ) -> Array:
        """Return the most likely x, from that start or else from each of the usual ones.

        With a ``group``, the other terms stay as they are in the start.
        """
        lowest, found = self._lowest(), [(math.inf, np.zeros(0))]
        spectrum, pilot = None, self.starts[0] if start is None else start
        if self.quick:
            spectrum = Spectrum(self.kalman(pilot), self.whitened(pilot)[self.weights > 0])
        highest = np.maximum(lowest, 12)
        if start is not None and group is not None:
            lowest, highest = (np.where(self.groups == group, x, start) for x in (lowest, highest))

        def trial(x: Array) -> tuple[float, Array]:
            try:
                value, gradient = self.objective(x, spectrum)
            except (LMIDesignError, np.linalg.LinAlgError):  # no filter here, so turn back
                value, gradient = math.inf, x
            progress(1)
            if not np.isfinite(value + gradient.sum()):
                return min(found[0][0], 1e6) + 100, np.zeros_like(x)
            found[0] = min(found[0], (value, x.copy()), key=lambda pair: pair[0])
            return value, gradient

        for first in self.starts if start is None else [start]:
            scipy.optimize.minimize(
                trial,
                np.maximum(first, lowest),
                jac=True,
                method="L-BFGS-B",
                bounds=list(zip(lowest, highest, strict=True)),
                options={
                    "maxfun": 300,
                    "ftol": 1e-10,
                    "gtol": (_QUICK_SLOPE if self.quick else _SLOPE) / self.weights.sum(),
                    "maxcor": 30,
                },
            )
        if math.isinf(found[0][0]):
            raise NumericalError(
                "No noise levels give a Kalman filter for this log. Check that the columns and the "
                "period are those of the model."
            )
        return found[0][1]

    def whitened(self, x: Array) -> Array:
        """Return r̄ under the filter at x, with zeros at the steps that do not count."""
        whitened = fitted_residual(Residuals(self.kalman(x)), self.log, self.weights)
        return whitened * self.weights[:, None]

    def plant_at(self, x: Array) -> Plant:
        """Return the plant with the covariances at x."""
        X, n, p, walks = self.covariance(x), self.plant.n, self.plant.p, self.walks
        drift, sensor_drift = (F @ X[n:-p, n:-p] @ F.T for F in (walks.to_inputs, walks.to_outputs))
        return replace(
            self.plant, Q=X[:n, :n], R=X[-p:, -p:], drift=drift, sensor_drift=sensor_drift
        )
