"""Cells of a subset's angle and direction, and what its path can do within one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics.response import Response, largest_gain, reduced
from ..._numerics.values import Array
from ..bound import Channel

MOST_RANK = 4  # a direction with more entries has too many cells, and is never cut
_PLACES = 6  # subsets in one node; an affordable tree seldom reaches more than four
ANGLE, CHART, FIRST_ENTRY = 0, 1, 2  # the axes along which a cell is cut
AXES = FIRST_ENTRY + 2 * (MOST_RANK - 1)
UNSET = -1  # the subset of a place that is not in use, or the chart of an uncut direction
# A cell is narrow if its half width is at most this times δ − 1. Over a wider one, z⁻ᵏ turns too
# far for a chord to stand in for it.
_NARROW = 0.6

# The direction a is scaled so that its largest entry, at the index ``chart``, is 1. The ``parts``
# locate the angle, and then the real and imaginary parts of the other entries. Part 1 is the whole
# range, and the halves of part k are 2k and 2k + 1.
CELL = np.dtype([("subset", np.int16), ("chart", np.int16), ("parts", np.int32, AXES - 1)])
_FINEST_PART = 2**30  # its halves would overflow


def extent(parts: Array) -> tuple[Array, Array]:
    """Return the centre and the half width of each part, as shares of the whole range."""
    mantissa, exponent = np.frexp(parts)
    half = 0.5**exponent
    return 2 * mantissa - 1 + half, half


class Terms(NamedTuple):
    """Ḡₛ at both ends of each cell's angle, and bounds that hold between them.

    ``gain`` bounds the largest singular value. ``slope`` and ``curvature`` bound the Frobenius
    norms of the first two derivatives in ω.
    """

    ends: Array
    gain: Array
    slope: Array
    curvature: Array


class Path:
    """One subset's Ḡₛ on the circle |z| = δ, with no more inputs than outputs."""

    def __init__(self, response: Response, delta: float) -> None:
        self.response, self.delta = response, delta
        self.angles = response.angles(delta)
        self.values = response(delta * np.exp(1j * self.angles))
        half = np.diff(self.angles) / 2
        centres = delta * np.exp(1j * (self.angles[:-1] + half))
        first, second = response.derivative_bounds(centres, delta * half)
        slope, curvature = delta * first, delta * first + delta**2 * second
        gains = largest_gain(self.values)
        gain = np.maximum(gains[:-1], gains[1:]) + half**2 / 2 * curvature
        self._bounds = np.pad(np.column_stack([gain, slope, curvature]), ((0, 1), (0, 0)))

    def terms(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return Ḡₛ at both angles, and the three bounds between them."""
        spans, back = np.unique(low + 1j * high, return_inverse=True)
        ends = np.column_stack([spans.real, spans.imag])
        values = self.response(self.delta * np.exp(1j * ends.ravel()))
        first = np.searchsorted(self.angles, spans.real, "right") - 1
        last = np.searchsorted(self.angles, spans.imag, "left")
        bounds = np.maximum.reduceat(self._bounds, np.column_stack([first, last]).ravel())[::2]
        return values.reshape(-1, 2, *self.response.shape)[back], bounds[back]

    def sampled(self, angles: Array) -> Array:
        """Return Ḡₛ roughly, by interpolation."""
        place = np.interp(angles, self.angles, np.arange(len(self.angles)))
        first = np.minimum(place.astype(int), len(self.angles) - 2)
        share = (place - first)[..., None, None]
        return (1 - share) * self.values[first] + share * self.values[first + 1]


class Space:
    """The unknowns of every subset that needs a generator to grow at δ.

    A *node* is a row of cells, of which each is for another subset. It stands for all generators
    whose modes cross the circle within those cells. If there are more actuators than sensors, every
    path is ``transposed``, and F̄ with them.
    """

    def __init__(self, channels: Sequence[Channel], delta: float) -> None:
        self.delta, self._channels, self._paths = delta, channels, dict[int, Path]()
        p, m = channels[0].response.shape
        self.transposed, self.shape = m > p, (max(p, m), min(p, m))
        self.ranks = np.array([1 if len(x.replayed or ()) == 1 else min(p, m) for x in channels])
        # A band plays no part: the bound holds for a mode at any angle.
        radii = np.array([np.abs(x.response.poles).max() for x in channels])
        self.needed = radii < delta

    def path(self, subset: int) -> Path:
        """Return a subset's path. It is prepared on first use."""
        if subset not in self._paths:
            response = reduced(self._channels[subset].response, self.delta)
            self._paths[subset] = Path(
                response.transposed() if self.transposed else response, self.delta
            )
        return self._paths[subset]

    def root(self) -> Array:
        """Return the one node that holds every generator."""
        node = np.zeros((1, min(len(self.ranks), _PLACES)), CELL)
        node["subset"], node["chart"], node["parts"] = UNSET, UNSET, 1
        return node

    def narrow(self, cells: Array) -> Array:
        """Return whether each cell's angle is narrow."""
        return math.pi * extent(cells["parts"][..., 0])[1] <= _NARROW * (self.delta - 1)

    def fine(self, cells: Array) -> Array:
        """Return whether each cell is small enough to have multipliers of its own."""
        return (cells["chart"] != UNSET) & self.narrow(cells)

    def terms(self, cells: Array) -> Terms:
        """Return the terms of each cell."""
        ends = np.zeros((*cells.shape, 2, *self.shape), complex)
        bounds, subsets = np.zeros((*cells.shape, 3)), cells["subset"]
        centre, half = extent(cells["parts"][..., 0])
        low, high = math.pi * (centre - half), math.pi * (centre + half)
        for subset in np.unique(subsets[subsets != UNSET]):
            own = subsets == subset
            ends[own], bounds[own] = self.path(subset).terms(low[own], high[own])
        return Terms(ends, *np.moveaxis(bounds, -1, 0))

    def can_cut(self, nodes: Array, subsets: Array, axes: Array) -> Array:
        """Return whether each cut is one whose pieces would cover its node."""
        rows = np.arange(len(nodes))
        cells = nodes[rows, _places(nodes, subsets)]
        has_place = (cells["subset"] == subsets) | (cells["subset"] == UNSET)
        charted = (cells["chart"] == UNSET) & (self.ranks[subsets] <= MOST_RANK)
        halved = cells["parts"][rows, np.maximum(axes - 1, 0)] < _FINEST_PART
        return self.needed[subsets] & has_place & np.where(axes == CHART, charted, halved)

    def pieces(self, subsets: Array, axes: Array) -> tuple[Array, Array]:
        """Return for each piece the index of its cut, and its own index within that cut.

        A cut along the chart gives one piece for each entry of a, and any other cut gives two.
        """
        counts = np.where(axes == CHART, self.ranks[subsets], 2)
        cuts = np.repeat(np.arange(len(counts)), counts)
        return cuts, np.arange(len(cuts)) - (np.cumsum(counts) - counts)[cuts]

    def cut(self, nodes: Array, subsets: Array, axes: Array) -> tuple[Array, Array]:
        """Cut one subset's cell in each node. Return the pieces, and the index of each one's node.

        The pieces of a node cover it.
        """
        places = _places(nodes, subsets)
        parents, piece = self.pieces(subsets, axes)
        pieces, subsets, axes = nodes[parents], subsets[parents], axes[parents]
        rows, places = np.arange(len(pieces)), places[parents]
        pieces["subset"][rows, places] = subsets
        charts = np.where(self.ranks[subsets] == 1, 0, pieces["chart"][rows, places])
        pieces["chart"][rows, places] = np.where(axes == CHART, piece, charts)
        halved = axes != CHART
        at = rows[halved], places[halved], np.maximum(axes[halved] - 1, 0)
        pieces["parts"][at] = 2 * pieces["parts"][at] + piece[halved]
        return pieces, parents


def _places(nodes: Array, subsets: Array) -> Array:
    """Return the place of a subset's cell in each node, or else the first free place."""
    return np.argmax((nodes["subset"] == subsets[:, None]) | (nodes["subset"] == UNSET), axis=1)
