"""The structure of a model 𝒜(z) y = ℬ(z) u: which lags of each channel it has."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics.linalg import spectral_radius
from ..._numerics.values import Array

Entry = tuple[int, int]  # an equation, and a channel: the outputs come first, and then the inputs


@dataclass(frozen=True)
class Structure:
    """The lags in each output's equation.

    Equation i has the degree ``degrees[i]``, and ``lags[i][j]`` are the lags of channel j in it.
    The degrees add up to the order. In the echelon form that ``with_degrees`` gives, every plant
    with those degrees has exactly one set of coefficients.
    """

    degrees: tuple[int, ...]
    lags: tuple[tuple[range, ...], ...]

    @classmethod
    def empty(cls, outputs: int, inputs: int) -> "Structure":
        """Return the model in which no input has any effect."""
        return cls((0,) * outputs, ((range(1, 1),) * (outputs + inputs),) * outputs)

    @classmethod
    def side_by_side(cls, parts: list["Structure"]) -> "Structure":
        """Join structures of one output each."""
        rows = [
            (*(x[0, 0] if i == j else range(1, 1) for j in range(len(parts))), *x.lags[0][1:])
            for i, x in enumerate(parts)
        ]
        return cls(tuple(x.order for x in parts), tuple(rows))

    @property
    def order(self) -> int:
        """The number of states, without those of the dead time."""
        return sum(self.degrees)

    @cached_property
    def terms(self) -> Array:
        """The equation, the channel and the lag of each coefficient, as three rows."""
        found = [
            (i, j, lag) for i, row in enumerate(self.lags) for j, x in enumerate(row) for lag in x
        ]
        return np.array(found, int).reshape(-1, 3).T

    @property
    def longest_lag(self) -> int:
        """The furthest that any term looks back."""
        return int(self.terms[2].max(initial=0))

    @property
    def input_entries(self) -> list[Entry]:
        """The pairs (equation, channel) of the inputs, in the equations that have any dynamics."""
        channels = range(len(self.degrees), len(self.lags[0]))
        return [(i, j) for i, degree in enumerate(self.degrees) if degree for j in channels]

    @cached_property
    def chains(self) -> tuple[Array, Array]:
        """The dead time of each channel, and the states that each equation then needs."""
        equations, channels, lags = self.terms
        delays = np.zeros(len(self.lags[0]), int)
        for j in range(len(self.degrees), len(delays)):
            delays[j] = lags[channels == j].min() - 1 if j in channels else 0
        lags = lags - delays[channels]
        return delays, np.array(
            [lags[equations == i].max(initial=0) for i in range(len(self.lags))]
        )

    def __getitem__(self, entry: Entry) -> range:
        return self.lags[entry[0]][entry[1]]

    def with_lags(self, entry: Entry, lags: range) -> "Structure":
        """Return the structure with other lags for one entry."""
        rows = [list(row) for row in self.lags]
        rows[entry[0]][entry[1]] = lags
        return replace(self, lags=tuple(map(tuple, rows)))

    def with_degrees(self, degrees: tuple[int, ...]) -> "Structure":
        """Return the echelon form of those degrees, with the same dead times."""
        rows = []
        for own, old in zip(degrees, self.lags, strict=True):
            outputs = [range(own + 1 - min(own + 1, other), own + 1) for other in degrees]
            rows.append((*outputs, *(range(x.start, x.start + own) for x in old[len(degrees) :])))
        return Structure(degrees, tuple(rows))

    def grown(self) -> Iterator["Structure"]:
        """Yield the structures of the next order: each degree raised, and the most even degrees."""
        p, order = len(self.degrees), self.order + 1
        raised = [tuple(x + (k == i) for k, x in enumerate(self.degrees)) for i in range(p)]
        even = tuple((order + p - 1 - k) // p for k in range(p))
        return map(self.with_degrees, dict.fromkeys([*raised, even]))

    def within(self, reach: int) -> "Structure":
        """Return the structure with each dead time shortened until no lag exceeds ``reach``."""
        found = self
        for entry in self.input_entries:
            excess = max(0, self[entry].stop - 1 - reach)
            found = found.with_lags(
                entry, range(max(1, self[entry].start - excess), self[entry].stop - excess)
            )
        return found

    def richer(self) -> "Structure":
        """Return the structure with a further state for each output, and shorter dead times."""
        found = self.with_degrees(tuple(x + 1 for x in self.degrees))
        for entry in found.input_entries:
            lags = found[entry]
            stop = max(lags.stop, self[entry].stop + 1)
            found = found.with_lags(entry, range(max(1, lags.start - 1), stop))
        return found


# --------------------------------------------------------------------------------------------------
# Turn the coefficients of 𝒜(z) y = ℬ(z) u into a state-space model in the log's units.

_HORIZON = 200  # steps of the observability matrix that sets the coordinates
_FADING = 1.02  # a discount per step, so that the matrix stays bounded for any plant


class Realisation(NamedTuple):
    """The model x(t + 1) = Ax(t) + Bu(t − ``delays``) and y(t) = Cx(t)."""

    A: Array
    B: Array
    C: Array
    delays: Array

    @classmethod
    def of(cls, structure: Structure, coefficients: Array, scales: Array) -> "Realisation":
        """Return the observer form: a chain of states for each equation."""
        (equations, channels, lags), p = structure.terms, len(structure.degrees)
        delays, lengths = structure.chains
        lags = lags - delays[channels]
        firsts, n = np.cumsum(lengths) - lengths, int(lengths.sum())
        same_step, drive = np.eye(p), np.zeros((n, len(scales)))
        for i, j, lag, value in zip(equations, channels, lags, coefficients, strict=True):
            if lag:
                drive[firsts[i] + lag - 1, j] = -value
            else:
                same_step[i, j] = value
        first_states = np.eye(n + 1, n)[np.where(lengths > 0, firsts, n)]
        shift = np.eye(n, k=1)
        shift[:, firsts[lengths > 0]] = 0
        C = np.linalg.solve(same_step, first_states)
        return cls(
            shift + drive[:, :p] @ C, drive[:, p:] / scales[p:], scales[:p, None] * C, delays[p:]
        )

    def coordinates(self, scales: Array) -> Array:
        """Return the change of coordinates after which the observability matrix is orthonormal.

        The observer form of a slow plant has nearly equal states, which single precision confuses.
        """
        A, rows = self.A / (_FADING * max(1, spectral_radius(self.A))), [self.C / scales[:, None]]
        for _ in range(_HORIZON + len(A)):
            rows.append(rows[-1] @ A)
        transform = np.linalg.qr(np.vstack(rows), "r")
        return transform * np.sign(np.diag(transform))[:, None]

    def transformed(self, transform: Array) -> "Realisation":
        """Return the model whose state is ``transform`` times this model's state."""
        inverse = np.linalg.inv(transform)
        return self._replace(
            A=transform @ self.A @ inverse, B=transform @ self.B, C=self.C @ inverse
        )
