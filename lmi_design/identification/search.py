"""Find the smallest structure that the data support.

1. Add a state to the equation that gains most from it, and move the dead times to suit.
2. Go on until a few more states have not paid for their coefficients.
3. From the best so far, drop and add single terms while that pays.

With several outputs, that competes with one such search for each output alone.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._numerics.values import Array
from .fit import Fit, Fitter
from .structure import Structure

MOST_DEGREE = 12  # of one equation; a polynomial of a higher one loses its roots to round-off
_PATIENCE = 2  # orders beyond the best that are tried
_WORTH = 1e-3  # of all that the inputs explain; on a long log a smaller gain is of no use
_STATE_PRICE = 0.5  # just enough to shorten a dead time that the data do not settle
_STARTS = 2  # that are refined, of those that are tried


class Search:
    """``step`` is called after each fit, to show progress."""

    def __init__(self, fitter: Fitter, step: Callable[[], object]) -> None:
        self.fitter, self.step = fitter, step
        self.nothing = fitter.at(Structure.empty(fitter.outputs, fitter.inputs), np.zeros(0))
        self.price = math.log(fitter.count)  # of a coefficient, as in the Bayesian criterion
        self._guesses: list[Array] = []  # at the noise model

    def cost(self, structure: Structure) -> float:
        """Return the price of the coefficients, and of the states that unequal dead times add."""
        added = structure.chains[1].sum() - structure.order
        return float(self.price * structure.terms.shape[1] + _STATE_PRICE * added)

    def score(self, fit: Fit) -> float:
        """Return the misfit with that cost."""
        return fit.misfit + self.cost(fit.structure)

    def best(self, order: int | None) -> Fit:
        """Return the best fit found, of that order if one is given."""
        if self.fitter.outputs == 1:
            return self._grown(order)
        separate = self._separate()
        self._guesses.append(self.fitter.weights(separate))
        found = [self._grown(order)]
        if order in (None, separate.structure.order):
            found.append(self._climbed(separate, lambda x: self._trimmed(x, order is not None)))
        return min(found, key=self.score)

    def richer(self, fit: Fit) -> Fit:
        """Return a fit with more freedom than that one, from which its bias can be judged."""
        return self._climbed(self.afresh(fit.structure.richer(), fit), self._shifts)

    def without_zeros(self, degree: int) -> Fit:
        """Return the best fit of one output that has only poles and dead times."""
        structure = self.nothing.structure.with_degrees((degree,))
        for entry in structure.input_entries:
            structure = structure.with_lags(entry, range(1, 2))
        return self._climbed(self.afresh(structure, self.nothing), self._shifts)

    def _separate(self) -> Fit:
        """Return the model in which each output has states of its own, from a search for each."""
        p = self.fitter.outputs
        fits = [Search(self.fitter.of_output(i), self.step).best(None) for i in range(p)]
        structure = Structure.side_by_side([x.structure for x in fits])
        coefficients = np.concatenate([x.coefficients for x in fits])
        return self.fitter.refined(self.fitter.at(structure, coefficients))

    def _grown(self, order: int | None) -> Fit:
        best = latest = self.nothing
        while latest.structure.order < (order or best.structure.order + _PATIENCE):
            most = min(MOST_DEGREE, self.fitter.basis.reach - 1)
            grown = [x for x in latest.structure.grown() if max(x.degrees) <= most]
            if not grown:
                break
            latest = min((self.afresh(x, latest) for x in grown), key=self.score)
            latest = self._climbed(latest, self._shifts)
            if latest.misfit == math.inf:
                break
            self.price = max(self.price, _WORTH * (self.nothing.misfit - latest.misfit))
            if order or best is self.nothing or self.score(latest) < self.score(best):
                best = latest
        return self._climbed(best, lambda x: self._trimmed(x, exact=order is not None))

    def afresh(self, structure: Structure, parent: Fit, delays: bool = True) -> Fit:
        """Fit from several guesses at the noise model, each with the dead times that suit it."""
        fitter, starts = self.fitter, []
        structure = structure.within(fitter.basis.reach)
        for weights in (fitter.weights(parent), *self._guesses, *fitter.guesses(structure)):
            moved = structure
            for entry in structure.input_entries if delays else ():
                moved = fitter.best_delay(moved, entry, weights)
            starts.append(fitter.start(moved, weights))
        starts.append(fitter.start(structure, fitter.weights(parent)))
        starts.sort(key=self.score)
        found = fitter.refined(starts[0])
        for start in starts[1:_STARTS]:
            found = min(found, fitter.refined(start, found.misfit), key=self.score)
        self.step()
        return found

    def _fits(self, structure: Structure) -> bool:
        _, channels, lags = structure.terms
        causal = lags[channels >= len(structure.degrees)].min(initial=1) >= 1
        return bool(causal and lags.max(initial=0) <= self.fitter.basis.reach)

    def _climbed(self, fit: Fit, moves: Callable[[Structure], Iterator[Structure]]) -> Fit:
        """Take any move that lowers the score, until none does."""
        tried = {fit.structure}
        while True:
            for structure in moves(fit.structure):
                if structure in tried or not self._fits(structure):
                    continue
                tried.add(structure)
                goal = self.score(fit) - self.cost(structure)
                start = self.fitter.start(structure, self.fitter.weights(fit))
                found = self.fitter.refined(start, goal)
                self.step()
                if found.misfit < goal - 1e-6 * self.price:
                    fit = found
                    break
            else:
                return fit

    def _shifts(self, structure: Structure) -> Iterator[Structure]:
        """Yield those with one dead time a step shorter or longer, or with all of an input's."""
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

    def _trimmed(self, structure: Structure, exact: bool) -> Iterator[Structure]:
        """Yield those with a term less or more. An ``exact`` order allows no further state."""
        p = len(structure.degrees)
        for entry in np.ndindex(p, p):
            if entry[0] != entry[1]:
                yield structure.with_lags(entry, range(1, 1))
        for entry in structure.input_entries:
            if lags := structure[entry]:
                changes = [range(1, 1)] if p > 1 else []
                changes += [lags[1:], lags[:-1]] if len(lags) > 1 else []
                if len(lags) < structure.degrees[entry[0]] + (not exact):
                    changes += [range(lags.start - 1, lags.stop), range(lags.start, lags.stop + 1)]
                yield from (structure.with_lags(entry, x) for x in changes)
