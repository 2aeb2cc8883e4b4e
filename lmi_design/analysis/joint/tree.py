"""Branch and bound over the joint program, and the check of a tree that was saved."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..._numerics.process_state import quiet
from ..._numerics.values import Array
from ...model.scalars import number
from ..bound import Channel, conjugate_floor
from .cells import ANGLE, AXES, CHART, MOST_RANK, UNSET, Space, extent
from .dual import bounded

NODES = 40_000  # at an effort of 1, which takes about a second on a small plant
_MOST_EFFORT = 100  # such a tree takes up to a gigabyte
_ROUND_OFF = 1e-5  # of the bound: left over for a processor that finds slightly other multipliers
_CHANNELS_PER_COST = 50  # this many actuators times sensors double the cost of a node
_TOLERANCE = 3e-5  # of the bound; it leaves room for a design to count as optimal
_COARSE_TOLERANCE, _FINE_SHARE = 3e-3, 0.2  # the tolerance once that share of the nodes is spent

# Each round cuts the nodes with the lowest bounds. Large rounds are quicker per node, but the last
# few low nodes need many cuts in a row. So a round takes a share of the nodes that are left.
_ROUND_SHARE, _SMALLEST_ROUND, _LARGEST_ROUND = 0.02, 60, 1500

_LOOSE = 0.15  # of a node's estimate: with more slack, its cells are cut before a subset is added
_ROOM = 5  # times its slack: the most that a settled node's bound is expected to rise
_AHEAD = 1.3  # times the lowest bound: a leaf with a higher one can wait for a later round
_FAR_AHEAD = 1.05  # times a round's highest bound: a higher estimate needs no further subset
_VECTOR_WEIGHT = 0.5  # on the rise from a subset with a direction, which takes many more nodes
_MOST_CANDIDATES = 12  # subsets that may be added, the costliest first
_MINIMISERS = 3  # distinct ones that are offered as starts
_EXAMINED = 200  # nodes with the lowest bounds, among which those are sought
_DISTINCT = 3  # times δ − 1: minimisers whose angles are nearer than this count as one

_RECORD = np.dtype(
    [
        ("bound", float),
        ("estimate", float),
        ("slack", float),
        ("place", "i1"),
        ("axis", "i1"),
        ("first", "i4"),
    ]
)


class Minimiser(NamedTuple):
    """F̄ with the impulse response −∑ Re(X z⁻ᵏ), over its ``points`` z and their ``features`` X."""

    points: Array
    features: Array


class Proof(NamedTuple):
    """A lower bound, the tree that proves it, and the joint program's best points."""

    bound: float = 0.0
    tree: str = ""
    minimisers: tuple[Minimiser, ...] = ()


def prove(
    channels: Sequence[Channel], delta: float, effort: float, progress: bool = False
) -> Proof:
    """Bound the loss of every generator that makes all ``channels`` grow at δ.

    The proof is empty if fewer than two need a generator, since each one's own bound then says as
    much. ``progress`` shows a bar on standard error.
    """
    if not effort or len(channels) < 2:
        return Proof()
    with quiet():
        search = _Search(Space(channels, delta), effort)
        if len(search.candidates) < 2:
            return Proof()
        with tqdm(desc="proving", total=search.budget, unit=" nodes", disable=not progress) as bar:
            while search.size < search.budget and search.advance():
                bar.set_postfix_str(f"bound {search.bound:.5g}", refresh=False)
                bar.update(min(search.size, search.budget) - bar.n)
        tree = " ".join(map(str, search.codes()))
        return Proof(search.bound * (1 - _ROUND_OFF), tree, search.minimisers())


def checked_effort(effort: float) -> float:
    """Return the effort for a proof, after checking it."""
    why = f"An effort of 1 allows about {NODES:,} nodes, and 0 leaves the joint bound out."
    return number("effort", effort, 0, _MOST_EFFORT, closed=True, why=why)


def proved_by(tree: str, channels: Sequence[Channel], delta: float) -> float:
    """Return the bound that a saved tree proves. It is 0 unless the leaves cover every generator.

    The tree lists its nodes level by level: 0 for a leaf, and else 1 + subset · ``AXES`` + axis.
    """
    space, words = Space(channels, delta), tree.split()
    allowed = set(map(str, range(1 + len(channels) * AXES)))
    if not allowed.issuperset(words):
        return 0.0
    codes, nodes, leaves = np.array(words, int), space.root(), []
    while len(nodes):
        own, codes = codes[: len(nodes)], codes[len(nodes) :]
        if len(own) < len(nodes):
            return 0.0
        leaves.append(nodes[own == 0])
        cuts = nodes[own > 0], *divmod(own[own > 0] - 1, AXES)
        if not space.can_cut(*cuts).all():
            return 0.0
        nodes, _ = space.cut(*cuts)
    nodes = np.concatenate(leaves)
    batches = np.array_split(nodes, math.ceil(len(nodes) * _cost(space) / _LARGEST_ROUND))
    with quiet():
        return float(min(bounded(space, x).bound.min(initial=math.inf) for x in batches))


def _cost(space: Space) -> float:
    """Return the time and memory that a node takes, as a multiple of those on a small plant."""
    return 1 + math.prod(space.shape) / _CHANNELS_PER_COST


class _Search:
    """A growing tree. Each node has a record: its bound, its loosest axis, and its first piece."""

    def __init__(self, space: Space, effort: float) -> None:
        self.space, self.budget = space, int(effort * NODES / _cost(space))
        usable = np.flatnonzero(space.needed & (space.ranks <= MOST_RANK)).tolist()
        floors = {s: self._floors(s) for s in usable}
        self.candidates = sorted(floors, key=lambda s: -floors[s].min())[:_MOST_CANDIDATES]
        self.best_angles = {s: space.path(s).angles[floors[s].argmin()] for s in self.candidates}
        root, room = space.root(), self.budget + MOST_RANK * _LARGEST_ROUND
        self.nodes, self.records = np.zeros((room, root.size), root.dtype), np.zeros(room, _RECORD)
        self.ceiling = math.inf  # the bound is not expected to rise above this
        self.cuts = np.zeros(room, np.int32)
        self.nodes[0], self.size, self.leaves = root, 1, np.zeros(1, int)

    def _floors(self, subset: int) -> Array:
        path = self.space.path(subset)
        return conjugate_floor(path.values, path.delta * np.exp(1j * path.angles))

    @property
    def bound(self) -> float:
        """The bound that is proved so far."""
        return float(self.records["bound"][self.leaves].min())

    def _lowest(self, count: int) -> Array:
        """Return the places in ``leaves`` of those with the lowest bounds, the lowest first."""
        bounds = self.records["bound"][self.leaves]
        lowest = np.argpartition(bounds, min(count, len(bounds)) - 1)[:count]
        return lowest[np.argsort(bounds[lowest])]

    def advance(self) -> bool:
        """Cut the lowest leaves. Return False if that can no longer raise the bound."""
        largest = _LARGEST_ROUND / _cost(self.space)
        count = np.clip(_ROUND_SHARE * (self.budget - self.size), _SMALLEST_ROUND, largest)
        places = self._lowest(int(count))
        bounds = self.records["bound"][self.leaves[places]]
        places = places[bounds <= max(bounds[0], self.ceiling)]
        nodes, records = self.nodes[self.leaves[places]], self.records[self.leaves[places]]
        subsets, axes, settled = self._choose_cuts(nodes, records)
        slack = records["slack"]
        self.ceiling = (records["bound"] + _ROOM * slack)[settled].min(
            initial=_AHEAD * bounds[0] or math.inf
        )
        tolerance = _TOLERANCE if self.size < _FINE_SHARE * self.budget else _COARSE_TOLERANCE
        possible = self.space.can_cut(nodes, subsets, axes)
        if self.ceiling <= (1 + tolerance) * bounds[0] or not possible[0]:
            return False
        self._cut(places[possible], subsets[possible], axes[possible])
        return True

    def _cut(self, places: Array, subsets: Array, axes: Array) -> None:
        """Replace the leaves at those places by their pieces."""
        chosen, records = self.leaves[places], self.records
        pieces, parents = self.space.cut(self.nodes[chosen], subsets, axes)
        found, new = bounded(self.space, pieces), self.size + np.arange(len(pieces))
        self.nodes[new], self.cuts[chosen] = pieces, 1 + subsets * AXES + axes
        records["first"][chosen] = self.size + np.searchsorted(parents, np.arange(len(chosen)))
        records["bound"][new] = np.maximum(found.bound, records["bound"][chosen[parents]])
        records["estimate"][new] = found.estimate
        records["slack"][new] = np.maximum(
            found.estimate - found.bound, found.slack.max(axis=(1, 2))
        )
        loosest = found.slack.reshape(len(new), -1).argmax(axis=1)
        records["place"][new], records["axis"][new] = divmod(loosest, AXES)
        self.leaves, self.size = np.append(np.delete(self.leaves, places), new), new[-1] + 1

    def _choose_cuts(self, nodes: Array, records: Array) -> tuple[Array, Array, Array]:
        """Return the subset and the axis to cut in each node, and whether its cells are settled.

        That is so if no subset that it lacks would raise its estimate by more than its slack.
        """
        space, rows = self.space, np.arange(len(nodes))
        subsets = nodes["subset"][rows, records["place"]].astype(int)
        axes, estimates = records["axis"].astype(int), records["estimate"]
        slack = records["slack"]
        tight = (slack <= _LOOSE * estimates) & (estimates <= _FAR_AHEAD * records["bound"].max())
        # A subset that has been added is cut until it is fine.
        wide = (nodes["subset"] != UNSET) & ~space.fine(nodes)
        unfinished, cells = tight & wide.any(axis=1), nodes[rows, wide.argmax(axis=1)]
        subsets[unfinished] = cells["subset"][unfinished]
        axes[unfinished] = np.where(space.narrow(cells), CHART, ANGLE)[unfinished]
        settled = tight & ~unfinished
        asked = np.flatnonzero(settled & (nodes["subset"][:, -1] == UNSET))
        rises = self._rises(nodes[asked], bounded(space, nodes[asked]).features)
        rises *= np.where(space.ranks[self.candidates] > 1, _VECTOR_WEIGHT, 1)
        adds = rises.max(axis=1) > slack[asked]
        added, best = asked[adds], np.take(self.candidates, rises.argmax(axis=1)[adds])
        subsets[added], axes[added], settled[added] = best, ANGLE, False
        return subsets, axes, settled

    def _rises(self, nodes: Array, features: Array) -> Array:
        """Estimate what each candidate subset would add to the loss of each node's minimiser F̄.

        That is the least loss, to first order, that takes det(I + F̄Ḡₛ) to the negative real axis.
        It is tried at ±δ, at the subset's own best angle, and at the angles of the node.
        """
        space, delta = self.space, self.space.delta
        own = math.pi * extent(nodes["parts"][..., 0])[0]
        rises = np.zeros((len(nodes), len(self.candidates)))
        for column, subset in enumerate(self.candidates):
            rows = np.flatnonzero((nodes["subset"] != subset).all(axis=1))
            others = np.tile([0, math.pi, self.best_angles[subset]], (len(rows), 1))
            angles, X = np.hstack([own[rows, :-1], others]), features[rows]
            z, points = delta * np.exp(1j * angles), delta * np.exp(1j * own[rows, None])
            F = sum(
                1 / (z[..., None] * w - 1) @ Y for w, Y in ((points, X), (points.conj(), X.conj()))
            )
            G = space.path(subset).sampled(angles)
            loop = (
                np.eye(space.shape[1]) - np.reshape(F, (*angles.shape, *space.shape[::-1])) @ G / 2
            )
            determinant = np.linalg.det(loop)
            slope = np.sum(np.abs(G @ np.linalg.inv(loop)) ** 2, axis=(-1, -2))
            nu = (1 / (delta**2 - 1) + 1 / np.abs(z**2 - 1)) / 2
            share = np.where(determinant.real < 0, np.sin(np.angle(determinant)) ** 2, 1)
            rises[rows, column] = (share / (slope * nu + 1e-300)).min(axis=1)
        return rises

    def codes(self) -> Iterator[int]:
        """Yield the tree level by level, without the cuts that the final bound does not need."""
        level, bound = np.zeros(1, int), self.bound
        while len(level):
            codes = np.where(self.records["bound"][level] < bound, self.cuts[level], 0)
            yield from codes.tolist()
            subsets, axes = divmod(codes[codes > 0] - 1, AXES)
            parents, pieces = self.space.pieces(subsets, axes)
            level = self.records["first"][level[codes > 0]][parents] + pieces

    def minimisers(self) -> tuple[Minimiser, ...]:
        """Return the program's minimisers in the leaves where all subsets together cost least."""
        space, leaves = self.space, self.leaves[self._lowest(_EXAMINED)]
        nodes = self.nodes[leaves]
        found, fine = bounded(space, nodes), space.fine(nodes)
        losses = np.maximum(found.estimate, self.records["bound"][leaves])
        losses += self._rises(nodes, found.features).sum(axis=1)
        complete = (fine == (nodes["subset"] != UNSET)).all(axis=1) & (found.estimate > 0)
        centre, half = extent(nodes["parts"][..., 0])
        angles = math.pi * np.where(np.minimum(centre, 1 - centre) <= half, centre.round(), centre)
        chosen: list[int] = []
        for i in sorted(np.flatnonzero(complete).tolist(), key=lambda i: losses[i]):
            gaps = (np.abs(angles[i, fine[i], None] - angles[j, fine[j]]) for j in chosen)
            if all(x.min(axis=1).max() > _DISTINCT * (space.delta - 1) for x in gaps):
                chosen.append(i)
            if len(chosen) == _MINIMISERS:
                break
        X = found.features.reshape(*nodes.shape, *space.shape[::-1])
        X, points = X.swapaxes(2, 3) if space.transposed else X, space.delta * np.exp(1j * angles)
        return tuple(Minimiser(points[i, fine[i]], X[i, fine[i]]) for i in chosen)
