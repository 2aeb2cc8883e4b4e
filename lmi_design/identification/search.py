"""Find the smallest structure that the data support.

A fit's *score* is its misfit plus a penalty on each coefficient, as in the Bayesian information
criterion.

1. Add a state to the equation that gains most from it, and adjust the dead times.
2. Go on until a few more states have not lowered the score.
3. From the best fit so far, drop and add single terms while that lowers the score.

With several outputs, the result is compared with that of a separate search for each output.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._numerics.values import Array
from .fit import Fit, Fitter
from .structure import Structure

MOST_DEGREE = 12  # of one equation; a polynomial of a higher one loses its roots to round-off
_PATIENCE = 2  # orders beyond the best that are tried
# The penalty is at least this share of all that the inputs explain. On a long log, a smaller gain
# is significant but of no use.
_MIN_IMPROVEMENT = 1e-3
_STATE_PENALTY = 0.5  # just enough to shorten a dead time that the data do not settle
_REFINED_STARTS = 2  # only the best starts get Gauss–Newton steps


class Search:
    """A search over model structures. ``progress`` is called after each fit."""

    def __init__(self, fitter: Fitter, progress: Callable[[], object]) -> None:
        self.fitter, self.progress = fitter, progress
        self.empty_fit = fitter.at(Structure.empty(fitter.outputs, fitter.inputs), np.zeros(0))
        self.coefficient_penalty = math.log(fitter.count)  # as in the Bayesian criterion
        self._noise_guesses: list[Array] = []

    def penalty(self, structure: Structure) -> float:
        """Return the penalty on the coefficients, and on the states that unequal dead times add."""
        added = structure.chains[1].sum() - structure.order
        return float(self.coefficient_penalty * structure.terms.shape[1] + _STATE_PENALTY * added)

    def score(self, fit: Fit) -> float:
        """Return the misfit plus the penalty."""
        return fit.misfit + self.penalty(fit.structure)

    def best(self, order: int | None) -> Fit:
        """Return the best fit found, of that order if one is given."""
        if self.fitter.outputs == 1:
            return self._grown(order)
        separate = self._separate()
        self._noise_guesses.append(self.fitter.weights(separate))
        found = [self._grown(order)]
        if order in (None, separate.structure.order):
            found.append(
                self._local_search(separate, lambda x: self._term_changes(x, order is not None))
            )
        return min(found, key=self.score)

    def richer(self, fit: Fit) -> Fit:
        """Return a fit with more freedom than that one, from which its bias can be judged."""
        return self._local_search(
            self.fit_from_guesses(fit.structure.richer(), fit), self._delay_shifts
        )

    def without_zeros(self, degree: int) -> Fit:
        """Return the best fit of one output that has only poles and dead times."""
        structure = self.empty_fit.structure.with_degrees((degree,))
        for entry in structure.input_entries:
            structure = structure.with_lags(entry, range(1, 2))
        return self._local_search(
            self.fit_from_guesses(structure, self.empty_fit), self._delay_shifts
        )

    def _separate(self) -> Fit:
        """Return the model in which each output has states of its own, from a search for each."""
        p = self.fitter.outputs
        fits = [Search(self.fitter.of_output(i), self.progress).best(None) for i in range(p)]
        structure = Structure.side_by_side([x.structure for x in fits])
        coefficients = np.concatenate([x.coefficients for x in fits])
        return self.fitter.refined(self.fitter.at(structure, coefficients))

    def _grown(self, order: int | None) -> Fit:
        """Add one state at a time, and return the best fit after its terms are adjusted."""
        best = latest = self.empty_fit
        while latest.structure.order < (order or best.structure.order + _PATIENCE):
            most = min(MOST_DEGREE, self.fitter.basis.reach - 1)
            grown = [x for x in latest.structure.grown() if max(x.degrees) <= most]
            if not grown:
                break
            latest = min((self.fit_from_guesses(x, latest) for x in grown), key=self.score)
            latest = self._local_search(latest, self._delay_shifts)
            if latest.misfit == math.inf:
                break
            self.coefficient_penalty = max(
                self.coefficient_penalty, _MIN_IMPROVEMENT * (self.empty_fit.misfit - latest.misfit)
            )
            if order or best is self.empty_fit or self.score(latest) < self.score(best):
                best = latest
        return self._local_search(best, lambda x: self._term_changes(x, exact=order is not None))

    def fit_from_guesses(self, structure: Structure, parent: Fit, delays: bool = True) -> Fit:
        """Fit from several guesses at the noise model, each with the dead times that suit it."""
        fitter, starts = self.fitter, []
        structure = structure.within(fitter.basis.reach)
        for weights in (fitter.weights(parent), *self._noise_guesses, *fitter.guesses(structure)):
            moved = structure
            if delays:
                for entry in structure.input_entries:
                    moved = fitter.best_delay(moved, entry, weights)
            starts.append(fitter.start(moved, weights))
        starts.append(fitter.start(structure, fitter.weights(parent)))
        starts.sort(key=self.score)
        found = fitter.refined(starts[0])
        for start in starts[1:_REFINED_STARTS]:
            found = min(found, fitter.refined(start, found.misfit), key=self.score)
        self.progress()
        return found

    def _is_allowed(self, structure: Structure) -> bool:
        _, channels, lags = structure.terms
        causal = lags[channels >= len(structure.degrees)].min(initial=1) >= 1
        return bool(causal and lags.max(initial=0) <= self.fitter.basis.reach)

    def _local_search(self, fit: Fit, moves: Callable[[Structure], Iterator[Structure]]) -> Fit:
        """Take any move that lowers the score, until none does."""
        tried = {fit.structure}
        while True:
            for structure in moves(fit.structure):
                if structure in tried or not self._is_allowed(structure):
                    continue
                tried.add(structure)
                goal = self.score(fit) - self.penalty(structure)
                start = self.fitter.start(structure, self.fitter.weights(fit))
                found = self.fitter.refined(start, goal)
                self.progress()
                if found.misfit < goal - 1e-6 * self.coefficient_penalty:
                    fit = found
                    break
            else:
                return fit

    def _delay_shifts(self, structure: Structure) -> Iterator[Structure]:
        """Yield the structures with one dead time, or all those of an input, moved by one step."""
        entries = structure.input_entries
        groups = [[x] for x in entries]
        groups += [[x for x in entries if x[1] == j] for j in sorted({j for _, j in entries})]
        for group in reversed(groups):
            for shift in (-1, 1):
                moved = structure
                for entry in group:
                    lags = structure[entry]
                    moved = moved.with_lags(entry, range(lags.start + shift, lags.stop + shift))
                yield moved

    def _term_changes(self, structure: Structure, exact: bool) -> Iterator[Structure]:
        """Yield the structures with fewer terms or one more. An ``exact`` order adds no state."""
        p = len(structure.degrees)
        for entry in np.ndindex(p, p):
            if entry[0] != entry[1]:
                yield structure.with_lags(entry, range(1, 1))
        for entry in structure.input_entries:
            if lags := structure[entry]:
                changes = [range(1, 1)] if p > 1 else []
                if len(lags) > 1:
                    changes += [lags[1:], lags[:-1]]
                if len(lags) < structure.degrees[entry[0]] + (0 if exact else 1):
                    changes += [range(lags.start - 1, lags.stop), range(lags.start, lags.stop + 1)]
                yield from (structure.with_lags(entry, x) for x in changes)
