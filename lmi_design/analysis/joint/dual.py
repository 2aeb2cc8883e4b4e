"""The joint program's dual, and the lower bound that it gives over a whole node.

A *feature* is the real impulse response Re(X z⁻ᵏ), for a complex matrix X of the size of F̄. Every
array has one row per node, so that thousands of nodes are bounded at once.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics.values import Array
from .cells import ANGLE, AXES, FIRST_ENTRY, UNSET, Space, Terms, extent

_RIDGE = 1e-10  # on the unit diagonal of the Gram matrix, which is singular if two features agree
_PIVOTS = 3  # rounds in which multipliers of the wrong sign are set to zero
_SCALES = np.array([1, 0.8, 0.5, 0])  # factors on the multipliers that are tried
_ROUND_OFF = 1e-14  # the error of a Gram entry, as a share of its features' sizes over δ − 1
_MEAN_AND_CHANGE = np.array([[0.5, 0.5], [-0.5, 0.5]])  # from the two ends of a cell's angle
_SIDES = np.array([-1, 1])


class Bounded(NamedTuple):
    """What is known of each node.

    No generator in it costs less than ``bound``. The other fields only guide the search:
    ``estimate`` is the program's value near the node's centre, and ``slack`` is how much each axis
    of each cell takes from the bound. The minimiser is −∑ Re(X z⁻ᵏ), over the ``features`` X.
    """

    bound: Array
    estimate: Array
    slack: Array
    features: Array


def bounded(space: Space, nodes: Array) -> Bounded:
    """Bound the loss over each node."""
    count, places = nodes.shape
    found = Bounded(
        np.zeros(count),
        np.zeros(count),
        np.zeros((count, places, AXES)),
        np.zeros((count, places, math.prod(space.shape)), complex),
    )
    terms, fine = space.terms(nodes), space.fine(nodes)
    # Nodes are taken together if they have as many fine cells of rank one, and of a higher rank.
    kinds = np.where(fine, space.ranks[nodes["subset"]] > 1, 2)
    orders = np.argsort(kinds, axis=1, kind="stable")
    groups = (kinds == 0).sum(axis=1) * (places + 1) + (kinds == 1).sum(axis=1)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        scalars, vectors = divmod(int(group), places + 1)
        blocks = []
        for first, last in ((0, scalars), (scalars, scalars + vectors)):
            if first < last:
                at = rows[:, None], orders[rows, first:last]
                blocks.append(_Block(space, nodes[at], Terms(*(x[at] for x in terms))))
        dual, sizes = np.zeros((len(rows), len(_SCALES))), np.zeros((len(rows), places))
        if blocks:
            at = rows[:, None], orders[rows, : scalars + vectors]
            dual, found.estimate[rows], found.slack[at], found.features[at], largest = _dual(blocks)
            sizes[np.arange(len(rows))[:, None], at[1]] = largest
        added = _added_by_wide_cells(space, nodes[rows], terms.gain[rows], sizes)
        found.bound[rows] = np.fmax.reduce(dual + added, axis=1, initial=0)
    return found


class _Block:
    """Fine cells of one rank r, as arrays over the nodes and the cells.

    A cell has r complex multipliers y, and its X is (yᵀ``left``) ⊗ (``right``ᵀ(1, da)), where da is
    the change of the direction within the cell. ``right`` is given at both ends of the angle.
    """

    def __init__(self, space: Space, cells: Array, terms: Terms) -> None:
        self.delta, self.terms = space.delta, terms
        self.rank = rank = int(space.ranks[cells["subset"][0, 0]])
        centre, half = extent(cells["parts"][..., : 2 * rank - 1])
        self.half_angle = math.pi * half[..., 0]
        angles = centre[..., :1] + _SIDES * half[..., :1]
        self.z = space.delta * np.exp(1j * math.pi * angles)
        self.halves = 2 * half[..., 1:].reshape(*cells.shape, rank - 1, 2)
        self.radii = np.linalg.norm(self.halves, axis=-1)
        entries = (2 * centre[..., 1::2] - 1) + 1j * (2 * centre[..., 2::2] - 1)
        self.longest = np.sqrt(1 + np.sum((np.abs(entries) + self.radii) ** 2, axis=-1))
        # At a real z with a real direction, the imaginary parts of the condition say nothing.
        self.real = (angles % 1 == 0).any(axis=-1)
        self.real &= (np.abs(entries.imag) <= self.halves[..., 1]).all(axis=-1)
        columns = terms.ends.swapaxes(-1, -2)
        if rank == 1:
            self.left = np.ones((*cells.shape, 1, 1))
            self.right = columns.reshape(*cells.shape, 2, 1, -1)
            return
        chart, others = cells["chart"][..., None], np.arange(rank - 1)
        units = np.eye(rank)[np.concatenate([chart, others + (others >= chart)], axis=-1)] + 0j
        self.left, directions = units.copy(), units.copy()
        self.left[..., 1:, :] -= entries[..., None] * units[..., :1, :]
        directions[..., 0, :] += np.sum(entries[..., None] * units[..., 1:, :], axis=-2)
        self.right = directions[..., None, :, :] @ columns

    def features(self, left: Array, right: Array) -> Array:
        """Return each X = left ⊗ right, over the nodes, the ends, and the cells with their rows."""
        X = left[:, :, None, :, :, None] * right[..., None, :]
        return X.swapaxes(1, 2).reshape(len(X), 2, X.shape[1] * X.shape[3], -1)

    def spread(self) -> Array:
        """Return the mean squared change of the right factor that the ends do not show."""
        squares = np.mean(np.sum(np.abs(self.right) ** 2, axis=-1), axis=2)
        bulge = (self.half_angle / (self.delta - 1)) ** 2
        return bulge * squares[..., 0] + np.sum(self.radii**2 * squares[..., 1:], axis=-1)

    def sizes(self, left: Array) -> tuple[Array, Array]:
        """Bound |X| within each cell, and the distance of its feature from the chord."""
        lengths, length = np.linalg.norm(self.right, axis=-1), np.linalg.norm(left, axis=-1)
        at_ends = lengths[..., 0] + np.sum(self.radii[:, :, None] * lengths[..., 1:], axis=-1)
        sag, x = self.half_angle**2 / 2, self.delta**-2
        slope, curvature = self.longest * self.terms.slope, self.longest * self.terms.curvature
        largest = at_ends.max(axis=-1) + sag * curvature
        # The sums of δ⁻²ᵏ, k²δ⁻²ᵏ and k⁴δ⁻²ᵏ
        sums = np.array([1, 1 + x, 1 + 11 * x + 11 * x**2 + x**3]) * x / (1 - x) ** np.r_[1, 3, 5]
        bend = np.stack([curvature, 2 * slope, largest], axis=-1) @ np.sqrt(sums)
        return length * largest, length * sag * bend


def _gram(X: Array, z: Array) -> Array:
    """Return the inner products of the features of X and of iX.

    X and z are over the nodes, the ends and the rows. On each side of the result, the axes are: X
    or iX; the mean of the two ends, or half their difference; the row.
    """
    count, _, rows, _ = X.shape
    X, z = X.reshape(count, 2 * rows, -1), z.reshape(count, 2 * rows, 1)
    X_t, z_t = X.swapaxes(1, 2), z.swapaxes(1, 2)
    plain, conjugate = X @ X_t / (z * z_t - 1), X @ X_t.conj() / (z * z_t.conj() - 1)
    both, apart = conjugate + plain, conjugate - plain
    gram = np.empty((count, 4 * rows, 4 * rows))
    top, bottom = gram[:, : 2 * rows], gram[:, 2 * rows :]
    top[..., : 2 * rows], top[..., 2 * rows :] = both.real, apart.imag
    bottom[..., : 2 * rows], bottom[..., 2 * rows :] = -both.imag, apart.real
    change = np.kron(np.kron(np.eye(2), _MEAN_AND_CHANGE), np.eye(rows))
    return (change / 2 @ gram @ change.T).reshape(count, 2, 2, rows, 2, 2, rows)


def _multipliers(blocks: list[_Block], z: Array, cell_of: Array, leading: Array) -> Array:
    """Return the y that maximise the dual function, averaged over each node."""
    X = np.concatenate([x.features(x.left, x.right[..., :1, :]) for x in blocks], axis=2)
    gram, count, rows = _gram(X, z), len(X), len(cell_of)
    same_cell = (cell_of[:, None] == cell_of)[:, None]
    matrix = gram[:, :, 0, :, :, 0] + same_cell * gram[:, :, 1, :, :, 1]
    first = 0
    for block in blocks:
        own = block.left @ block.left.conj().swapaxes(-1, -2)
        own = own * (block.spread() / (2 * (block.delta**2 - 1)))[..., None, None]
        for each in own.swapaxes(0, 1):
            at = slice(first, first := first + block.rank)
            matrix[:, 0, at, 0, at] += each.real
            matrix[:, 1, at, 1, at] += each.real
            matrix[:, 0, at, 1, at] += each.imag
            matrix[:, 1, at, 0, at] -= each.imag
    matrix = matrix.reshape(count, 2 * rows, 2 * rows)
    scale = 1 / np.sqrt(np.einsum("nii->ni", matrix).clip(1e-200))
    matrix = matrix * scale[:, :, None] * scale[:, None]
    signed = np.append(leading, np.zeros(rows, bool))
    free = np.ones((count, 2 * rows), bool)
    free[:, rows:] = ~np.hstack([x.real for x in blocks])[:, cell_of]
    y, target, todo = np.zeros((count, 2 * rows)), signed * scale, np.arange(count)
    for _ in range(_PIVOTS):
        kept = free[todo]
        system = matrix[todo] * kept[:, :, None] * kept[:, None] + _RIDGE * np.eye(2 * rows)
        y[todo] = np.linalg.solve(system, (target[todo] * kept)[..., None])[..., 0]
        rising = target[todo] > (matrix[todo] @ y[todo, :, None])[..., 0]
        free[todo] ^= (wrong := signed & np.where(kept, y[todo] < 0, rising))
        todo = todo[wrong.any(axis=1)]
    return (y * scale)[:, :rows] + 1j * (y * scale)[:, rows:]


def _dual(blocks: list[_Block]) -> tuple[Array, ...]:
    """Bound the dual function over the fine cells, for each of the ``_SCALES``.

    Also return the estimate, and for each cell its slack, its X, and a bound on |X|.
    """
    delta, count = blocks[0].delta, len(blocks[0].z)
    ranks = np.concatenate([np.full(x.z.shape[1], x.rank) for x in blocks])
    cell_of, starts = np.repeat(np.arange(len(ranks)), ranks), np.cumsum(ranks) - ranks
    leading, rows = np.isin(np.arange(len(cell_of)), starts), len(cell_of)
    z = np.hstack([x.z for x in blocks])[:, cell_of].swapaxes(1, 2)
    y = _multipliers(blocks, z, cell_of, leading)

    # Over the node, the condition's right side and the sum of the features are each a centre plus
    # multiples, between −1 and 1, of these terms: by X or iX, by mean or change, and by row.
    halves = np.zeros((count, 2, rows))
    halves[:, :, ~leading] = np.hstack([x.halves.reshape(count, -1, 2) for x in blocks]).swapaxes(
        1, 2
    )
    sides = np.stack([y.real, -y.imag], axis=1) * halves
    # A right side that is nowhere negative only grows with the eigenvalue's size.
    y.real[:, starts] = np.maximum(
        y.real[:, starts], np.add.reduceat(np.abs(sides).sum(axis=1), starts, axis=1)
    )
    halves[:, 0, starts] = 1
    parts, first = [], 0
    for block in blocks:
        own = y[:, first : (first := first + block.z.shape[1] * block.rank)]
        left = own.reshape(count, -1, 1, block.rank) @ block.left
        parts.append((block.features(left, block.right), *block.sizes(left[:, :, 0])))
    X = np.concatenate([x[0] for x in parts], axis=2)
    largest, errors = (np.hstack([x[i] for x in parts]) for i in (1, 2))
    weights = np.repeat(halves[:, :, None], 2, axis=2).reshape(count, -1)
    gram = _gram(X, z).reshape(count, 4 * rows, -1) * weights[:, :, None] * weights[:, None]
    moving = ~np.isin(np.arange(4 * rows), starts)
    sides = np.stack([sides, 0 * sides], axis=2).reshape(count, -1)
    side, along = y.real[:, starts].sum(axis=1), gram[:, starts].sum(axis=1)
    square, along = along[:, starts].sum(axis=1), along * moving
    second = np.abs(gram) @ moving * moving
    square_max = square + second.sum(axis=1)
    square_max += _ROUND_OFF * largest.sum(axis=1) ** 2 / (delta - 1) ** 2
    length, error = np.sqrt(np.abs(square_max) + 2 * np.abs(along).sum(axis=1)), errors.sum(axis=1)
    square_max += error * (2 * length + error)
    scales = _SCALES * np.minimum(1, side / (np.abs(square) + 1e-300))[:, None]
    first_order = np.abs(sides[:, None] - scales[..., None] * along[:, None]).sum(axis=2)
    dual = 2 * scales * (side[:, None] - first_order) - scales**2 * square_max[:, None]

    taken = (2 * np.abs(sides - along) + second).reshape(count, 2, 2, rows)
    slack = np.zeros((count, len(ranks), AXES))
    slack[..., ANGLE] = np.add.reduceat(taken[:, :, 1].sum(axis=1), starts, axis=1)
    slack[..., ANGLE] += 2 * errors * length[:, None]
    entry = FIRST_ENTRY + 2 * (np.arange(rows) - starts[cell_of] - 1)
    for part in range(2):
        slack[:, cell_of[~leading], entry[~leading] + part] = taken[:, part].sum(axis=1)[
            :, ~leading
        ]
    estimate = side**2 / (np.abs(square) + 1e-300)
    return dual, estimate, slack, X[:, :, starts].mean(axis=1), largest


def _added_by_wide_cells(space: Space, nodes: Array, gains: Array, sizes: Array) -> Array:
    """Bound ‖F̄ − Φ‖₂², where Φ is the sum of the fine cells' features, at each scale.

    F̄(z) has a gain of at least 1/‖Ḡₛ‖ somewhere in each cell. Φ provides little of that, if the
    angles of its own cells are far away. ``sizes`` bounds |X| for those.
    """
    used = int((nodes["subset"] != UNSET).sum(axis=1).max(initial=0))
    nodes, gains, sizes, square = nodes[:, :used], gains[:, :used], sizes[:, :used], space.delta**2

    def kernel(turn: Array) -> Array:
        """Return the largest 1/|δ²e^{iθ} − 1| for |θ| ≥ π ``turn``."""
        return 1 / np.sqrt((square - 1) ** 2 + 4 * square * np.sin(math.pi / 2 * turn.clip(0)) ** 2)

    centre, half = extent(nodes["parts"][..., 0])
    halves = half[:, :, None] + half[:, None]
    direct = np.abs(centre[:, :, None] - centre[:, None]) - halves
    mirrored = 1 - np.abs(centre[:, :, None] + centre[:, None] - 1) - halves
    provided = (kernel(direct) + kernel(mirrored)) @ sizes[..., None] / 2
    nu = (1 / (square - 1) + kernel(1 - np.abs(2 * centre - 1) - 2 * half)) / 2
    needed = np.where(nodes["subset"] == UNSET, 0, 1 / gains.clip(1e-100))
    missing = (needed[..., None] - provided * _SCALES).clip(0)
    return np.max(missing**2 / nu[..., None], axis=1, initial=0)
