"""Run the search on a log, and return the model with its uncertainty."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from .._numerics.values import Array
from ..logs.noise_fit import MOST_STATES
from .changes import Changes
from .excitation import own_motion
from .fit import Fit, Fitter
from .regression import Regression
from .search import Search
from .step_test import StepFitter, simulation_error
from .structure import Structure
from .uncertainty import Uncertainty, of_fits, unstructured

_REACHES, _REACH_SHARES = (40, 170), (1 / 8, 1 / 4)  # the longest lag: in steps, and of the log
_GOOD_ENOUGH = 0.25  # a step test's model that misses the output by less needs no second opinion
_MUCH_BETTER = 0.5  # and the second opinion must cut that miss to this share
_ROWS = 30_000  # in which a longer dead time is looked for
_SIGNIFICANT = 6  # standard deviations of a correlation, among a few hundred
_PURE_FEEDBACK = 0.02  # with less own motion of an input, no dead time will reveal its effect
_ANGLES = 120
_HOPELESS = 0.25  # a model with no smaller relative error at any frequency tells nothing
_CAUTION = 3  # the cautious error may be this many times a limit on the error


class Estimate(NamedTuple):
    """A fit, with the ``angles`` at which it is judged, and its ``doubt`` there for each input.

    The doubt is the relative standard error, or a third of the cautious one if that is larger.
    """

    regression: Regression
    fitter: Fitter
    fit: Fit
    uncertainty: Uncertainty
    angles: Array
    doubt: Array

    @property
    def unknown_inputs(self) -> list[int]:
        """The inputs whose effect the log does not show at any frequency."""
        return np.flatnonzero(~(self.doubt.min(axis=0) < _HOPELESS)).tolist()

    @property
    def error_size(self) -> float:
        """The largest RMS of a one-step error, as a share of its output's changes."""
        return float(np.linalg.norm(np.linalg.inv(self.fit.whitener), axis=0).max())

    @property
    def explained(self) -> float:
        """By how much the inputs lower the misfit."""
        fitter = self.fitter
        nothing = fitter.at(Structure.empty(fitter.outputs, fitter.inputs), np.zeros(0))
        return nothing.misfit - self.fit.misfit

    def on_training_rows(self) -> Array:
        """Return the coefficients that the rows give which are not held back."""
        regression, fit = self.regression, self.fit
        count = int((regression.usable & ~regression.held).sum())
        fitter = Fitter(regression.basis, regression.training, count, self.fitter.outputs)
        return fitter.refined(fitter.at(fit.structure, fit.coefficients)).coefficients


def estimate(
    log: Changes, order: int | None, step: Callable[[], object], thorough: bool = True
) -> Estimate:
    """Allow for a short dead time first, and for a long one only if that leaves something over.

    A ``thorough`` search also looks for a long one wherever an input seems to have no effect.
    """
    short, long = (
        int(min(x, y * len(log.values))) for x, y in zip(_REACHES, _REACH_SHARES, strict=True)
    )
    found = _within(Regression(log, short), order, step)
    poor = _late_effect(found, long)
    if found.unknown_inputs and thorough and own_motion(log).min() > _PURE_FEEDBACK:
        poor = True
    if not poor and found.fit.structure.longest_lag < short - 1:
        return found
    other = _within(Regression(log, long), order, step)
    structure = other.fit.structure
    states = sum(x.sum() for x in structure.chains)
    if structure.longest_lag <= short or states > MOST_STATES or other.unknown_inputs:
        return found
    return other if poor or len(other.fit.coefficients) <= len(found.fit.coefficients) else found


def _within(regression: Regression, order: int | None, step: Callable[[], object]) -> Estimate:
    log, basis = regression.log, regression.basis
    fitter = Fitter(basis, regression.factor, regression.count, log.outputs)
    search = Search(fitter, step)
    fit = search.best(order)
    if log.at_rest:
        fit = _second_opinion(regression, search, fit, order)
    richer = search.richer(fit)
    model, other = of_fits(fitter, [fit, richer], regression)
    uncertainty = Uncertainty(
        model, other, None if log.step_test else unstructured(fitter, fit, model)
    )
    angles = np.geomspace(max(2 * np.pi / len(log.values), 1e-4), np.pi, _ANGLES)
    doubt = np.maximum(uncertainty.error(angles), uncertainty.cautious_error(angles) / _CAUTION)
    return Estimate(regression, fitter, fit, uncertainty, angles, doubt)


def _second_opinion(regression: Regression, search: Search, fit: Fit, order: int | None) -> Fit:
    """Return a step test's fit, or if that does not reproduce the test, one that does.

    A lag and a dead time for each output are fitted to the simulated response. That is also a good
    start for a fit of the next order.
    """
    log = regression.log
    missed = simulation_error(log, fit)
    if missed < _GOOD_ENOUGH or (order and order % log.outputs):
        return fit
    parts = [
        Search(StepFitter(regression, i), search.step).without_zeros(
            (order or 0) // log.outputs or 1
        )
        for i in range(log.outputs)
    ]
    structure = Structure.side_by_side([x.structure for x in parts])
    others = [search.fitter.at(structure, np.concatenate([x.coefficients for x in parts]))]
    if order is None:
        others.append(search.afresh(structure.richer(), others[0], delays=False))
    others = [x for x in others if simulation_error(log, x) < _MUCH_BETTER * missed]
    return min(others, key=search.score, default=fit)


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
    for span in (1, 10):  # a slow plant spreads its answer over many lags
        inputs = scipy.ndimage.uniform_filter1d(changes, span, axis=0, origin=(span - 1) // 2)
        inputs /= np.linalg.norm(inputs, axis=0) + 1e-290
        sums = scipy.signal.fftconvolve(errors[:, :, None], inputs[::-1, None], axes=0)
        late = sums[len(errors) - 1 :][regression.basis.reach : reach]
        if np.abs(late).max(initial=0) > _SIGNIFICANT:
            return True
    return False
