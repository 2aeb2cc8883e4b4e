"""The steady state of a system in which some states are random walks."""

from typing import NamedTuple

import numpy as np

from .values import Array


class AboutRest(NamedTuple):
    """The other states of a system with random walks, measured from their steady state.

    A walk has no steady state, and neither has a state that follows it. If the walks stood still,
    the other states would settle at ``rest`` @ walks. Their deviation from that obeys
    deviation⁺ = A deviation + G noise, which the walks do not enter. ``others`` picks those states
    from the whole state.
    """

    A: Array
    G: Array
    rest: Array
    others: Array

    @classmethod
    def of(cls, A: Array, G: Array, walks: slice) -> "AboutRest":
        """Take the states ``walks`` out of state⁺ = A state + G noise."""
        kept = np.delete(np.arange(len(A)), walks)
        inner, rest = A[np.ix_(kept, kept)], A[kept, walks]
        if rest.size:
            rest = np.linalg.solve(np.eye(len(kept)) - inner, rest)
        return cls(inner, G[kept] - rest @ G[walks], rest, np.eye(len(A))[kept])
