"""Estimate a model, from an ordinary log or from a step test."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from ..._numerics.linalg import spectral_radius
from ..._numerics.recursion import Recursion
from ..._numerics.values import Array
from ..noise_fit import MOST_STATES
from .changes import Changes
from .excitation import external_share
from .fit import Fit, Fitter, Search
from .regression import FLOOR, Regression
from .structure import Realisation, Structure
from .uncertainty import Uncertainty, of_fits, unstructured

# --------------------------------------------------------------------------------------------------
# Fit a step test by output error: the model alone must reproduce the output.
#
# A few slow steps are also well explained as smooth disturbances, so a free noise model may leave
# the plant little to do. Here the fit makes the error of the simulated output least. Without
# feedback, that does not bias the model.

LONGEST = 10_000  # rows that are used
_MOST_GROWTH = 20  # an unstable model is not simulated over more of its time constants
_TIME_SHARES = (0.003, 0.02, 0.1, 0.3)  # starting time constants, as shares of the log's length


class StepFitter(Fitter):
    """Fit one output by its simulation error, on the log's rows and not on a triangular factor.

    In its fits, ``noise`` is the polynomial 𝒜(z)(1 − z⁻¹), which is the inverse of 𝒟, and ``span``
    holds the changes of the simulation error.
    """

    def __init__(self, regression: Regression, output: int) -> None:
        log, self.kept = regression.log, ~regression.log.filled[:LONGEST]
        self.changes = log.values[:LONGEST, [output, *range(log.outputs, len(log.scales))]]
        self.basis, self.count, self.outputs = regression.basis, int(self.kept.sum()), 1
        self.inputs = log.inputs

    def _lagged(self, signals: Array, channels: Array, lags: Array) -> Array:
        """Return a row for each pair of a channel and a lag."""
        rows = np.zeros((len(lags), len(signals)))
        for row, channel, lag in zip(rows, channels, lags, strict=True):
            row[lag:] = signals[: len(signals) - lag, channel]
        return rows

    def _error(self, structure: Structure, coefficients: Array) -> tuple[Array, Array | None]:
        """Return 𝒜, and the changes of the simulation error (None for an unstable model)."""
        _, channels, lags = structure.terms
        denominator = np.eye(1, structure.order + 1)[0]
        denominator[lags[channels == 0]] = coefficients[channels == 0]
        if np.abs(np.roots(denominator)).max(initial=0) > 1 + 1 / self.count:
            return denominator, None
        equation = self.changes[:, 0] + coefficients @ self._lagged(self.changes, channels, lags)
        return denominator, scipy.signal.lfilter([1], denominator, equation)

    def at(self, structure: Structure, coefficients: Array) -> Fit:
        denominator, error_changes = self._error(structure, coefficients)
        if error_changes is None:
            return Fit(
                structure, coefficients, denominator, np.eye(1), math.inf, np.zeros(0), np.zeros(0)
            )
        errors = error_changes.cumsum()[self.kept, None]
        variance = np.mean(errors**2) + FLOOR**2
        noise, whitener = np.convolve(denominator, [1, -1]), np.eye(1) / math.sqrt(variance)
        misfit = self.count * math.log(variance)
        return Fit(structure, coefficients, noise, whitener, misfit, errors, error_changes)

    def jacobian(self, fit: Fit) -> Array:
        modelled = self.changes.copy()
        modelled[:, 0] -= fit.span  # which here holds the changes of the error
        filtered = scipy.signal.lfilter([fit.whitener.item()], fit.noise, modelled, axis=0)
        return self._lagged(filtered, *fit.structure.terms[1:])[:, self.kept].T

    def _effects(self, terms: Array, weights: Array) -> Array:
        filtered = scipy.signal.lfilter([1], weights, self.changes, axis=0)
        return self._lagged(filtered, *terms[1:])[:, self.kept, None]

    def weights(self, fit: Fit) -> Array:
        return fit.noise

    def guesses(self, structure: Structure) -> Iterator[Array]:
        for share in _TIME_SHARES:
            times = share * self.count / 3.0 ** np.arange(structure.order)
            yield np.poly([1, *np.exp(-1 / times)])


def simulation_error(log: Changes, fit: Fit) -> float:
    """Return the largest share of an output's spread that the inputs alone do not reproduce."""
    model = Realisation.of(fit.structure, fit.coefficients, np.ones(len(log.scales)))
    y, u = np.hsplit(log.values[:LONGEST].cumsum(axis=0), [log.outputs])
    if not len(model.A) or spectral_radius(model.A) > 1 + _MOST_GROWTH / len(y):
        return math.inf
    delayed_u = np.column_stack(
        [np.pad(x, (d, 0))[: len(x)] for x, d in zip(u.T, model.delays, strict=True)]
    )
    system = Recursion(model.A, model.B, model.C, np.zeros((log.outputs, log.inputs)))
    errors = y - system.run(np.zeros(len(model.A)), delayed_u)[0]
    return float(np.max(errors.std(axis=0) / y.std(axis=0)))


# --------------------------------------------------------------------------------------------------
# Run the search on a log, and return the model with its uncertainty.

# The longest lag of the first search and of the second: in steps, and as a share of the log.
_REACHES, _REACH_SHARES = (40, 170), (1 / 8, 1 / 4)
_GOOD_SIMULATION = 0.25  # a step test's model with a smaller simulation error is not refitted
_REFIT_GAIN = 0.5  # a refit must cut the simulation error to this share
_ROWS = 30_000  # rows in which a longer dead time is looked for
_SMOOTHING_SPANS = (1, 10)  # steps; a slow plant spreads its response over many lags
_SIGNIFICANT = 6  # standard deviations that the largest of a few hundred correlations must pass
_PURE_FEEDBACK = 0.02  # with less external excitation, no dead time will reveal an input's effect
_ANGLES = 120  # frequencies at which the model's error is computed
_LOWEST_ANGLE = 1e-4  # rad per step, for however long a log
_MAX_USEFUL_ERROR = 0.25  # an input with a larger relative error at every frequency is unknown
_CAUTIOUS_RATIO = 3  # the error with all lags free may be this many times a limit on the error


class Estimate(NamedTuple):
    """A fit, with its ``relative_error`` at each of the ``angles`` and for each input.

    That is the relative standard error, or a third of the error with all lags free if that is
    larger.
    """

    regression: Regression
    fitter: Fitter
    fit: Fit
    uncertainty: Uncertainty
    angles: Array
    relative_error: Array

    @property
    def unknown_inputs(self) -> list[int]:
        """The inputs whose effect the log does not show at any frequency."""
        return np.flatnonzero(~(self.relative_error.min(axis=0) < _MAX_USEFUL_ERROR)).tolist()

    @property
    def error_size(self) -> float:
        """The largest RMS of a one-step error, as a share of its output's changes."""
        return float(np.linalg.norm(np.linalg.inv(self.fit.whitener), axis=0).max())

    @property
    def explained(self) -> float:
        """How much lower the misfit is than that of a model without inputs."""
        fitter = self.fitter
        nothing = fitter.at(Structure.empty(fitter.outputs, fitter.inputs), np.zeros(0))
        return nothing.misfit - self.fit.misfit

    def on_training_rows(self) -> Array:
        """Return the coefficients refitted without the rows that are held back for validation."""
        regression, fit = self.regression, self.fit
        count = int((regression.usable & ~regression.held).sum())
        fitter = Fitter(regression.basis, regression.training, count, self.fitter.outputs)
        return fitter.refined(fitter.at(fit.structure, fit.coefficients)).coefficients


def estimate(
    log: Changes, order: int | None, progress: Callable[[], object], thorough: bool = True
) -> Estimate:
    """Search with a short dead time first, and with a long one only if the short one fails.

    A ``thorough`` search also tries a long dead time wherever an input seems to have no effect.
    """
    short, long = (
        int(min(x, y * len(log.values))) for x, y in zip(_REACHES, _REACH_SHARES, strict=True)
    )
    found = _estimate_from(Regression(log, short), order, progress)
    poor = _late_effect(found, long)
    if found.unknown_inputs and thorough and external_share(log).min() > _PURE_FEEDBACK:
        poor = True
    if not poor and found.fit.structure.longest_lag < short - 1:
        return found
    other = _estimate_from(Regression(log, long), order, progress)
    structure = other.fit.structure
    states = sum(x.sum() for x in structure.chains)
    if structure.longest_lag <= short or states > MOST_STATES or other.unknown_inputs:
        return found
    return other if poor or len(other.fit.coefficients) <= len(found.fit.coefficients) else found


def _estimate_from(
    regression: Regression, order: int | None, progress: Callable[[], object]
) -> Estimate:
    log, basis = regression.log, regression.basis
    fitter = Fitter(basis, regression.factor, regression.count, log.outputs)
    search = Search(fitter, progress)
    fit = search.best(order)
    if log.at_rest:
        fit = _refit_step_test(regression, search, fit, order)
    richer = search.richer(fit)
    model, other = of_fits(fitter, [fit, richer], regression)
    uncertainty = Uncertainty(
        model, other, None if log.step_test else unstructured(fitter, fit, model)
    )
    angles = np.geomspace(max(2 * np.pi / len(log.values), _LOWEST_ANGLE), np.pi, _ANGLES)
    relative_error = np.maximum(
        uncertainty.error(angles), uncertainty.cautious_error(angles) / _CAUTIOUS_RATIO
    )
    return Estimate(regression, fitter, fit, uncertainty, angles, relative_error)


def _refit_step_test(regression: Regression, search: Search, fit: Fit, order: int | None) -> Fit:
    """Return a step test's fit, or a refit if the first one does not reproduce the test.

    A lag and a dead time for each output are fitted to the simulated response. That is also a good
    start for a fit of the next order.
    """
    log = regression.log
    error = simulation_error(log, fit)
    if error < _GOOD_SIMULATION or (order and order % log.outputs):
        return fit
    parts = [
        Search(StepFitter(regression, i), search.progress).without_zeros(
            (order or 0) // log.outputs or 1
        )
        for i in range(log.outputs)
    ]
    structure = Structure.side_by_side([x.structure for x in parts])
    candidates = [search.fitter.at(structure, np.concatenate([x.coefficients for x in parts]))]
    if order is None:
        candidates.append(search.fit_from_guesses(structure.richer(), candidates[0], delays=False))
    candidates = [x for x in candidates if simulation_error(log, x) < _REFIT_GAIN * error]
    return min(candidates, key=search.score, default=fit)


def _late_effect(found: Estimate, reach: int) -> bool:
    """Whether the errors still depend on inputs from further back than the model can reach."""
    regression, log = found.regression, found.regression.log
    errors = np.zeros((min(len(log.values), _ROWS), log.outputs))
    for times, signals in regression.rows():
        early = times < len(errors)
        errors[times[early]] = signals[early] @ found.uncertainty.model.coefficients
        if not early.all():
            break
    changes = log.values[: len(errors), log.outputs :]
    for span in _SMOOTHING_SPANS:
        inputs = scipy.ndimage.uniform_filter1d(changes, span, axis=0, origin=(span - 1) // 2)
        inputs /= np.linalg.norm(inputs, axis=0) + 1e-290
        sums = scipy.signal.fftconvolve(errors[:, :, None], inputs[::-1, None], axes=0)
        late = sums[len(errors) - 1 :][regression.basis.reach : reach]
        if np.abs(late).max(initial=0) > _SIGNIFICANT:
            return True
    return False
