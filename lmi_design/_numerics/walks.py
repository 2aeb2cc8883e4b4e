"""The steady state of a system in which some states are random walks."""

from typing import NamedTuple

import numpy as np

from .values import Array


class AboutRest(NamedTuple):
    """The system e⁺ = Ae + Gn of e = others − ``rest`` walks, which the walks do not enter.

    A walk has no steady state, and neither has a state that follows it. ``rest`` gives the values
    at which the other states would settle if the walks stood still. ``others`` picks those states
    from the whole.
    """

    A: Array
    G: Array
    rest: Array
    others: Array

    @classmethod
    def of(cls, A: Array, G: Array, walks: slice) -> "AboutRest":
        """Take the ``walks`` out of s⁺ = As + Gn."""
        kept = np.delete(np.arange(len(A)), walks)
        inner, rest = A[np.ix_(kept, kept)], A[kept, walks]
        if rest.size:
            rest = np.linalg.solve(np.eye(len(kept)) - inner, rest)
        return cls(inner, G[kept] - rest @ G[walks], rest, np.eye(len(A))[kept])
