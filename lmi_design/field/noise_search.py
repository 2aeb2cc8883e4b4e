"""A log's likelihood, and the search for the noise that maximises it."""

import copy
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.optimize

from .._numerics.linalg import inverse_root, power_series, symmetric
from .._numerics.recursion import Recursion, run_switched, stretches
from .._numerics.values import Array
from ..errors import ArgumentError, LMIDesignError, NumericalError
from ..model.checks import channel_name
from ..model.kalman import Kalman, Walks
from ..model.plant import Plant
from .filtered import Recording, Residuals
from .outliers import quanta, require_unbroken_rows

# --------------------------------------------------------------------------------------------------
# The likelihood of a log under given noise covariances, and its gradient.

_MAX_ROWS_AFTER_GAP = 20  # as many rows as a gap had are ignored after it, up to this number
_START_TIME_CONSTANTS = 15  # of the filter; later rows do not depend on its first estimate


def counted_steps(missing: Array) -> Array:
    """Weigh each step by 1, or by 0 in a gap and just after it, where the error is not steady."""
    weights = (~missing).astype(float)
    for part, gap in stretches(missing):
        if gap and part.start:
            weights[part.stop : part.stop + min(part.stop - part.start, _MAX_ROWS_AFTER_GAP)] = 0
    return weights


def fitted_residual(residuals: Residuals, log: Recording, weights: Array) -> Array:
    """Return r̄, with the filter's estimate fitted at the log's beginning and at each join."""
    pieces, settling = [], residuals.settling(_START_TIME_CONSTANTS)
    for first, stop in itertools.pairwise([0, *log.joins, len(weights)]):
        piece = log.part(first, stop)
        opening = int(piece.missing.argmin()) + settling
        start = residuals.best_start(piece.part(0, opening), weights[first:stop][:opening])[0]
        pieces.append(residuals.whitened(piece, start))
    return np.concatenate(pieces)


def adjoint(residuals: Residuals, missing: Array, counted: Array) -> Array:
    """Return the gradient of ½ ∑ ‖r̄‖² with respect to the estimate that follows each step.

    The gradient is zero just before a fitted start, so the recursion may run across the joins.
    """
    n, p = len(residuals.F), len(residuals.seen)
    received, coasting = (
        Recursion(x.T, -residuals.seen.T, np.eye(n), np.zeros((n, p)))
        for x in (residuals.F, residuals.kalman.A)
    )
    return run_switched((received, coasting), missing[::-1], np.zeros(n), counted[::-1])[::-1]


def misfit(kalman: Kalman, log: Recording, weights: Array) -> tuple[float, Array, Array]:
    """Return the negative log-likelihood per step, and its gradients ∇_Q and ∇_R.

    The adjoint of the filter gives the gradient ∇_AL with respect to its gain AL. The adjoint of
    the Riccati equation carries that on to the covariances. docs/logs.md derives both.
    """
    residuals, whitener, count = Residuals(kalman), kalman.whitener, weights.sum()
    A_minus_ALC, AL, C = residuals.F, residuals.gain, kalman.C
    whitened = fitted_residual(residuals, log, weights)
    counted = whitened * weights[:, None]
    covariance = counted.T @ counted / count
    value = np.trace(covariance) / 2 - np.log(np.diag(whitener)).sum()

    # ∇_AL sums the adjoint times rᵀH⁻¹, and rᵀH⁻¹ is r̄ᵀ times the whitener.
    grad_AL = adjoint(residuals, log.missing, counted).T @ whitened @ whitener / count
    grad_H = whitener.T @ (np.eye(len(C)) - covariance) @ whitener / 2
    grad_Q = power_series(A_minus_ALC.T, symmetric(A_minus_ALC.T @ grad_AL @ C) + C.T @ grad_H @ C)
    return float(value), grad_Q, AL.T @ grad_Q @ AL + grad_H - symmetric(AL.T @ grad_AL)


def step_statistic(residuals: Residuals, missing: Array, whitened: Array, walks: int) -> Array:
    """Return, for each step, a test statistic for a jump of the drift just after it.

    The drift is the filter's last ``walks`` states. Without a jump the statistic is chi-square,
    with one degree of freedom for each of them.
    """
    gradients = adjoint(residuals, missing, whitened)[:, -walks:]
    covariance = power_series(residuals.F.T, residuals.seen.T @ residuals.seen)[-walks:, -walks:]
    return np.sum((gradients @ inverse_root(covariance).T) ** 2, axis=1)


# --------------------------------------------------------------------------------------------------
# Whittle's approximation of a log's likelihood, which needs no Riccati equation to evaluate.
#
# One filter is run over the log. Its residual is linear in the noises, so the residual's spectrum
# is linear in their covariance. The negative log-likelihood is half the sum, over the frequencies,
# of log det(spectrum) + tr(spectrum⁻¹ periodogram).

_BANDS = 120  # of equal width on a logarithmic scale; the spectrum is nearly flat within each


class Spectrum:
    """The periodogram of a filter's ``whitened`` residual, and its response to (w, drift, v)."""

    def __init__(self, kalman: Kalman, whitened: Array) -> None:
        transform = np.fft.rfft(whitened, axis=0)[1:]
        edges = np.unique(np.geomspace(1, len(transform) + 1, _BANDS).round().astype(int)) - 1
        counts, products = np.diff(edges), transform[:, :, None] * transform[:, None].conj()
        self.shares = counts / counts.sum()
        self.periodogram = np.add.reduceat(products, edges[:-1]) / (
            len(whitened) * counts[:, None, None]
        )
        z = np.exp(1j * np.pi * (edges[:-1] + 1 + edges[1:]) / len(whitened))[:, None, None]
        residuals = Residuals(kalman)
        shifted = z * np.eye(len(residuals.F)) - residuals.F.T
        from_states = np.linalg.solve(shifted, residuals.seen.T[None]).swapaxes(1, 2)
        self.response = np.concatenate(
            [from_states, kalman.whitener - from_states @ residuals.gain], axis=2
        )

    def misfit(self, covariance: Array) -> tuple[float, Array]:
        """Return the negative log-likelihood per step, up to a constant, and its gradient."""
        response, adjoint = self.response, self.response.conj().swapaxes(1, 2)
        spectrum = response @ covariance @ adjoint
        inverse = np.linalg.inv(spectrum)
        ratio = inverse @ self.periodogram
        value = self.shares @ (
            np.linalg.slogdet(spectrum)[1] + np.trace(ratio, axis1=1, axis2=2).real
        )
        gradient = np.tensordot(self.shares, adjoint @ (inverse - ratio @ inverse) @ response, 1)
        return float(value) / 2, gradient.real / 2


# --------------------------------------------------------------------------------------------------
# Search for the noise covariances and the drift that make some rows of a log most likely.

PROCESS, SENSOR, DRIFT = range(3)  # the groups of the covariance's terms
# The starts of the search, as logarithms of (Q, R, drift) divided by their natural sizes.
_STARTS = ((-1.0, -1.0, -5.0), (-6.0, 0.0, -3.0), (0.0, -5.0, -9.0))
# Bounds on those logarithms. A walk's lower bound is computed, and clipped to the given range.
_LOWEST_PROCESS, _LOWEST_SENSOR, _LOWEST_DRIFT, _HIGHEST = -22.0, -14.0, (-40, -5), 12
# The search ends when the log-likelihood's gradient is below this: exact fit, and quick fit.
_GRADIENT_TOLERANCE, _QUICK_GRADIENT_TOLERANCE = 1e-3, 0.1
# L-BFGS-B's limit on evaluations, its tolerance on the value, and the steps that it remembers.
_SOLVER_OPTIONS = {"maxfun": 300, "ftol": 1e-10, "maxcor": 30}
_SAMPLES_PER_UNKNOWN = 10  # a log with fewer is refused
_DRIFT_REWARD = 8  # a short log's log-likelihood gains this times the logarithm of each drift
_SHORT_LOG = 3  # a log is short up to this many of the plant's slowest time constants
_MIN_TIME_CONSTANT = 100  # steps; a faster plant counts as this slow


class NoiseSearch:
    """A maximum-likelihood search over the noise levels.

    The covariance of the noises (w, drift, v) is a sum of fixed terms. Term j is multiplied by
    ``sizes[j] * exp(x[j])``, and x is the unknown. There is a term for each diagonal entry in
    ``places``, and one of the ``shapes`` for a Q or an R that is not diagonal. ``groups`` says
    whether each term is process noise, sensor noise or drift.
    """

    def __init__(self, plant: Plant, log: Recording, walks: Walks, quick: bool = False) -> None:
        self.quick = quick
        self.plant, self.log, self.walks = plant, log, walks
        self.system = walks.appended(plant.A, plant.B, plant.C)
        self.weights = counted_steps(log.missing)
        n, k, p = plant.n, walks.size, plant.p
        model_states = plant.timing.model_states if plant.timing else n
        self.places = np.r_[:model_states, n : n + k + p]  # states of dead time get no noise
        non_diagonal = [
            (i, X) for i, X in enumerate((plant.Q, plant.R)) if np.any(np.diag(np.diag(X)) != X)
        ]
        self.groups = np.array(
            [PROCESS] * model_states + [DRIFT] * k + [SENSOR] * p + [i for i, _ in non_diagonal]
        )
        self.starts = [np.array(x)[self.groups] for x in _STARTS]
        self.needed = math.ceil(_SAMPLES_PER_UNKNOWN * (len(self.groups) + n + k) / p)
        if self.weights.sum() < self.needed:
            require_unbroken_rows(log.missing, self.needed, 2)
            raise ArgumentError(
                f"The log has {self.weights.sum():.0f} usable samples, too few for "
                f"{len(self.groups)} noise levels and a start. Give at least {self.needed}."
            )
        self.shapes = [np.pad(X, (n + k, 0) if i else (0, k + p)) for i, X in non_diagonal]
        outputs = log.signals[~log.missing, plant.m :]
        variances = np.diff(outputs, axis=0).var(axis=0)
        for output in np.flatnonzero(variances <= 1e-26 * np.abs(outputs).max(axis=0) ** 2):
            name = channel_name(plant.output_names, "Output", int(output))
            raise ArgumentError(
                f"{name} shows no noise in the log, so none can be fitted. If its sensor is "
                "quantised, set R to a twelfth of the squared step, and use `dither=`."
            )
        rates = np.abs(np.log(np.abs(np.linalg.eigvals(plant.A)) + 1e-9))
        self.long_enough = _SHORT_LOG * max(
            _MIN_TIME_CONSTANT, 1 / rates[rates > 1e-6].min(initial=1)
        )
        self.rounding = quanta(outputs) ** 2 / 12
        self.sizes, least = self._natural_sizes(variances), 1e-16 * variances
        for _ in range(2):  # start from the scale of the residuals themselves
            kalman = self.kalman(self.starts[0])
            whitened = fitted_residual(Residuals(kalman), log, self.weights)[self.weights > 0]
            variances = np.mean((whitened @ kalman.colour.T) ** 2, axis=0)
            self.sizes = self._natural_sizes(np.maximum(variances, least))

    def _natural_sizes(self, variances: Array) -> Array:
        """Return the size at which each term alone would give residuals of about that variance."""
        A, _, C = self.system
        output_map, largest = C / np.sqrt(variances)[:, None], np.zeros(len(A))
        shrink = max(1.0, float(np.abs(np.linalg.eigvals(A)).max()))
        for _ in range(len(A) + 5):
            largest, output_map = (
                np.maximum(largest, np.sum(output_map**2, axis=0)),
                output_map @ A / shrink,
            )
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
        """Return the negative log-likelihood per step, less the drift's reward, and its gradient.

        With a ``spectrum`` the likelihood is Whittle's approximation. Otherwise it is exact.
        """
        if spectrum is None:
            value, *gradients = misfit(self.kalman(x), self.log, self.weights)
            gradient = scipy.linalg.block_diag(*gradients)
        else:
            value, gradient = spectrum.misfit(self.covariance(x))
        term_gradients = np.append(
            np.diag(gradient)[self.places], [np.sum(gradient * X) for X in self.shapes]
        )
        return value - self.drift_reward @ x, term_gradients * self.sizes * np.exp(
            x
        ) - self.drift_reward

    @property
    def drift_reward(self) -> Array:
        """The reward on each entry of x, which makes a short log err towards more drift.

        A log of a few time constants hides the error in the steady-state gains, above all when
        the model was fitted to it. The reward vanishes as the log grows.
        """
        count = self.weights.sum()
        return (self.groups == DRIFT) * _DRIFT_REWARD * min(1, self.long_enough / count) / count

    def _lowest(self) -> Array:
        """Return the lower bounds on x.

        Each walk stays fast enough for the filter to estimate it within the log, and R stays above
        the variance of the sensor's rounding.
        """
        lowest, n = np.where(self.groups == SENSOR, _LOWEST_SENSOR, _LOWEST_PROCESS), self.plant.n
        sensors = slice(len(self.places) - self.plant.p, len(self.places))
        lowest[sensors] = np.log(
            np.maximum(self.rounding / self.sizes[sensors], math.exp(_LOWEST_SENSOR))
        )
        if self.walks.size:
            x = self.starts[0]
            kalman = self.kalman(x)
            from_states, from_walks = np.hsplit(kalman.dynamics[:n], [n])
            steady = np.linalg.lstsq(np.eye(n) - from_states, from_walks, rcond=None)[0]
            bias = kalman.C[:, :n] @ steady
            gains = np.sum((kalman.whitener @ (bias + kalman.C[:, n:])) ** 2, axis=0)
            least = 1 / (self.weights.sum() ** 2 * gains * self.sizes[self.groups == DRIFT])
            lowest[self.groups == DRIFT] = np.clip(np.log(least), *_LOWEST_DRIFT)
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
        spectrum, reference = None, self.starts[0] if start is None else start
        if self.quick:
            spectrum = Spectrum(self.kalman(reference), self.whitened(reference)[self.weights > 0])
        highest = np.maximum(lowest, _HIGHEST)
        if start is not None and group is not None:
            lowest, highest = (np.where(self.groups == group, x, start) for x in (lowest, highest))

        def evaluate(x: Array) -> tuple[float, Array]:
            try:
                value, gradient = self.objective(x, spectrum)
            except (LMIDesignError, np.linalg.LinAlgError):  # no Kalman filter exists at this x
                value, gradient = math.inf, x
            progress(1)
            if not np.isfinite(value + gradient.sum()):
                # A finite value above the best one makes the line search shorten its step.
                return min(found[0][0], 1e6) + 100, np.zeros_like(x)
            found[0] = min(found[0], (value, x.copy()), key=lambda pair: pair[0])
            return value, gradient

        tolerance = _QUICK_GRADIENT_TOLERANCE if self.quick else _GRADIENT_TOLERANCE
        for first in self.starts if start is None else [start]:
            scipy.optimize.minimize(
                evaluate,
                np.maximum(first, lowest),
                jac=True,
                method="L-BFGS-B",
                bounds=list(zip(lowest, highest, strict=True)),
                options=_SOLVER_OPTIONS | {"gtol": tolerance / self.weights.sum()},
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
