"""Run the search on a log, and return the model with its uncertainty."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from .._numerics.values import Array
from ..logs.noise_fit import MOST_STATES
from .changes import Changes
from .excitation import external_share
from .fit import Fit, Fitter
from .regression import Regression
from .search import Search
from .step_test import StepFitter, simulation_error
from .structure import Structure
from .uncertainty import Uncertainty, of_fits, unstructured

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
