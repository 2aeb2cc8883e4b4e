"""Scale and pad the data of the cone program for subsets and margins, and solve it."""

from typing import NamedTuple

import numpy as np

from ..._numerics.values import Array
from . import programs, solver

# Sizes are padded to multiples of these, since compiling a program costs as much as ten solves.
_UNKNOWNS_MULTIPLE, _ANGLES_MULTIPLE = 8, 16


class Affine(NamedTuple):
    """The affine function ``values + slopes @ x``."""

    values: Array
    slopes: Array

    def in_terms_of(self, centre: Array, shape: Array) -> "Affine":
        """Substitute ``centre + shape @ x`` for x."""
        return Affine(self.values + self.slopes @ centre, self.slopes @ shape)


class Solved(NamedTuple):
    """The solution x, or None, and the ``excess``: the share by which it exceeds the cones.

    The other fields are Lagrange multipliers: ``on_growth`` for the growth conditions,
    ``on_margin`` for the margin's complex values, and ``on_radius`` for the radius that all cones
    share.
    """

    status: str
    x: Array | None = None
    excess: float = 0.0
    on_growth: Array = np.zeros(0)
    on_margin: Array = np.zeros(0)
    on_radius: float = 0.0


def shortest(
    growth: Affine,
    margin: Affine | None = None,
    caps: Affine | None = None,
    *,
    unit: float,
    allowed: float = 0.0,
    price: float | None = None,
) -> Solved:
    """Minimise |x|²/2 with ``growth`` ≥ 0, |``margin``| ≤ 1, and no column of ``caps`` above 1.

    The margin and the caps may exceed 1 by ``allowed``. Given a ``price``, they may exceed it by
    more, at that price per unit. ``unit`` is the expected length of x, and only scales the data.
    """
    rows, size = growth.slopes.shape
    width = size + -size % _UNKNOWNS_MULTIPLE

    def padded(part: Affine, height: int) -> Array:
        """Return [slopes, values] for x in multiples of ``unit``, padded with zeros."""
        matrix = np.zeros((height, width + 1), part.values.dtype)
        matrix[: part.values.size, :size] = unit * part.slopes.reshape(-1, size)
        matrix[: part.values.size, width] = part.values.ravel()
        return matrix

    conditions = padded(growth, rows)
    lengths = np.linalg.norm(conditions, axis=1) + 1e-300
    data = {"growth": conditions / lengths[:, None]}
    used = angles = order = capped = 0
    if margin is not None:
        used = len(margin.values)
        angles = used + -used % _ANGLES_MULTIPLE
        cones = padded(margin, angles)
        data["margin"] = np.vstack([cones.real, cones.imag])
    if caps is not None:
        order, capped = caps.values.shape
        data["caps"] = padded(caps, order * capped)
    solution = solver.solve(
        programs.cone_step_problem(width, rows, angles, capped, order),
        limit=1 + allowed,
        elastic=float(price is not None),
        price=1.0 if price is None else price / unit**2,
        **data,
    )
    if not solution.values:
        return Solved(solution.status)
    on_growth, *on_cones = solution.multipliers
    real, imaginary = np.reshape(on_cones[0][1], (2, angles)) if angles else np.zeros((2, 0))
    return Solved(
        solution.status,
        unit * solution.values["x"][:size],
        allowed if price is None else max(0.0, float(solution.values["excess"])),
        unit**2 * on_growth / lengths,
        unit**2 * (real - 1j * imaginary)[:used],
        unit**2 * sum(float(np.sum(radius)) for radius, _ in on_cones),
    )
