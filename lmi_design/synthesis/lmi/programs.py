"""The convex programs of docs/lmis.md, in its symbols and its scaled variables.

The generator is Ã = Y X⁻¹, K̄ = N X⁻¹ and M̄ = −√ε M₁, with Y = Ã₀ X + ε Y₁. The centre Ã₀ is the
expected Ã, and ε = 1 − ρ(Ã₀)². This scaling keeps every unknown near 1 for any δ. The callers
measure N in units of the present gain. No size here depends on the number of plant states.

Each ``*_problem`` function builds one program with named parameters. The ``*_data`` functions
return the values of the parameters that several programs share.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..._numerics.values import Array
from ..problem import CAP_AIM, Candidate, rotation, stacked
from . import solver
from .solver import compiled


def _psd(upper: list[list[Any]]) -> cp.Constraint:
    """Constrain a symmetric block matrix, given by its upper triangle, to be semidefinite."""
    size = len(upper)
    rows = [
        [upper[i][j - i] if j >= i else upper[j][i - j].T for j in range(size)] for i in range(size)
    ]
    return cp.bmat(rows) >> 0


def _square(x: Any, size: int) -> Any:
    return cp.reshape(x, (size, size), order="C")


def _gramian_lmi(X: Any, Y1: Any, M1: Any, centre_change: Any = 0) -> cp.Constraint:
    """Return the Gramian LMI, which is X ⪰ Ã X Ãᵀ + M̄ M̄ᵀ in the scaled variables.

    Its first block is (X − Ã₀ X Ã₀ᵀ)/ε − Ã₀ Y₁ᵀ − Y₁ Ã₀ᵀ. In the step SDP, ``centre_change`` is
    the first-order change of that block as Ã₀ turns with the angle.
    """
    q, p = M1.shape
    A0 = cp.Parameter((q, q), name="A0")
    contraction = cp.Parameter((q * q, q * q), name="contraction")
    corner = _square(contraction @ cp.vec(X, order="C"), q) - A0 @ Y1.T - Y1 @ A0.T + centre_change
    root_epsilon = cp.Parameter(name="root_epsilon")
    return _psd([[corner, root_epsilon * Y1, M1], [X, np.zeros((q, p))], [np.eye(p)]])


def gramian_data(centre: Array, epsilon: float) -> dict[str, Any]:
    """Return the Gramian LMI's parameters. ``contraction`` maps X to (X − Ã₀ X Ã₀ᵀ)/ε."""
    contraction = (np.eye(centre.size) - np.kron(centre, centre)) / epsilon
    return {
        "A0": centre,
        "contraction": contraction,
        "root_epsilon": np.sqrt(epsilon),
    }


def _loss_lmis(X: Any, N: Any, caps: int) -> tuple[Any, list[cp.Constraint]]:
    """Return the objective ∑ Zⱼ + penalty (τ − 1), with the loss LMIs and the cap LMIs.

    The loss LMIs are Zⱼ ≥ Nⱼ X⁻¹ Nⱼᵀ, for each row Nⱼ of N. The cap LMIs are τ ≥ 𝒞ⱼN X⁻¹ (𝒞ⱼN)ᵀ,
    for each row 𝒞ⱼ of ``cap_rows``.
    """
    m = N.shape[0]
    Z = cp.Variable((m, 1), name="Z")
    objective = cp.sum(Z)
    constraints = [_psd([[Z[j : j + 1], N[j : j + 1]], [X]]) for j in range(m)]
    if caps:
        tau = cp.Variable((1, 1), name="tau")
        capped = cp.Parameter((caps, m), name="cap_rows") @ N
        constraints += [_psd([[tau, capped[j : j + 1]], [X]]) for j in range(caps)]
        constraints.append(tau >= cp.Parameter(name="cap_level"))
        objective += cp.Parameter(name="penalty") * (cp.sum(tau) - 1)
    return objective, constraints


def loss_data(cap_rows: Array, unit: float, usage: float, penalty: float) -> dict[str, Any]:
    """Return the parameters of the loss and cap LMIs, for N in multiples of ``unit``.

    ``usage`` is the present largest (RMS / cap)². While a cap is broken, τ is measured in multiples
    of ``usage``, so that τ is 1 at the present iterate. The caps hold at τ = ``cap_level``.
    """
    level = max(usage, CAP_AIM)
    rows = cap_rows * unit / np.sqrt(level)
    return {"cap_rows": rows, "cap_level": CAP_AIM / level, "penalty": penalty}


def objective_at(candidate: Candidate, penalty: float) -> float:
    """Return the objective of a step that stays at ``candidate``."""
    return 1 + penalty * candidate.overshoot


def _pole_limit(X: Any, Y1: Any, slack: Any = 0) -> list[cp.Constraint]:
    """Return −ρ_max X ≤ Y ≤ ρ_max X in terms of Y₁. At order 1 this is |Ã| ≤ ρ_max."""
    above, below = cp.Parameter(name="room_above"), cp.Parameter(name="room_below")
    return [above * X + slack >= Y1, below * X + slack >= -Y1]


def pole_data(centre: float, epsilon: float, radius: float) -> dict[str, float]:
    """Return the parameters of the first-order pole limit."""
    return {"room_above": (radius - centre) / epsilon, "room_below": (radius + centre) / epsilon}


@compiled
def real_root_problem(p: int, m: int, caps: int, limit_pole: bool) -> cp.Problem:
    """Build the real-root SDP: one convex–concave step on δX − Y ≤ ℓᵀf, with f = Ḡ(δ)N.

    The condition is divided by δ − Ã₀, so its left side is X − ``Y1_weight`` Y₁. The variable
    ``ell`` is ℓ/√ε, and ``G`` is Ḡ(δ) scaled to match. ``tangent_point`` is ℓ₀ + f₀.
    """
    X, Y1 = cp.Variable((1, 1), name="X"), cp.Variable((1, 1), name="Y1")
    N, ell = cp.Variable((m, 1), name="N"), cp.Variable((p, 1), name="ell")
    f = cp.Variable((p, 1), name="f")
    tangent_point = cp.Parameter((p, 1), name="tangent_point")
    tangent = tangent_point.T @ (ell + f) / 2 - cp.Parameter(name="tangent_point_squared") / 4
    objective, constraints = _loss_lmis(X, N, caps)
    constraints += [
        _gramian_lmi(X, Y1, ell.T),
        f == cp.Parameter((p, m), name="G") @ N,
        X - cp.Parameter(name="Y1_weight") * Y1 + cp.sum_squares(ell - f) / 4 <= tangent,
    ]
    if limit_pole:
        constraints += _pole_limit(X, Y1)
    return cp.Problem(cp.Minimize(objective), constraints)


@compiled
def eigenvalue_problem(q: int, p: int, m: int, caps: int, moving: bool) -> cp.Problem:
    """Build the complex-pair SDP at order q = 1 or 2, or the step SDP if ``moving``.

    The eigenvalue condition ℓ_ζᵀ(zX − Y) = ℓᵀḠ(z)N is written as ``mismatch`` = 0, with its real
    part in the first row and its imaginary part in the second. For a given z and ℓ it is exact.

    In the step SDP, ``step`` holds dω and then the change of M₁, within a box. ``slopes`` gives the
    first-order change of the mismatch.
    """
    X, Y1 = cp.Variable((q, q), symmetric=True, name="X"), cp.Variable((q, q), name="Y1")
    N, M1 = cp.Variable((m, q), name="N"), cp.Parameter((q, p), name="M1")
    on_X, on_Y1 = cp.Parameter((2, q), name="on_X"), cp.Parameter((2, q), name="on_Y1")
    mismatch = on_X @ X - on_Y1 @ Y1 - cp.Parameter((2, m), name="on_N") @ N
    objective, constraints = _loss_lmis(X, N, caps)
    centre_change: Any = 0
    moved_M1: Any = M1
    if moving:
        step, box = _box(1 + q * p)
        constraints += box
        moved_M1 = M1 + cp.reshape(step[1:], (q, p), order="C")
        centre_change = step[0] * cp.Parameter((q, q), name="centre_slope")
        slopes = cp.Parameter((2 * q, 1 + q * p), name="slopes")
        mismatch += cp.reshape(slopes @ step, (2, q), order="C")
    constraints += [_gramian_lmi(X, Y1, moved_M1, centre_change), mismatch == 0]
    if q == 1:  # the start may need a pole beyond the radius, so the limit has a priced slack
        slack = cp.Variable(nonneg=True, name="slack")
        constraints += _pole_limit(X, Y1, slack)
        objective += cp.Parameter(name="slack_price") * slack
    return cp.Problem(cp.Minimize(objective), constraints)


def plain_eigenvalue_problem(z: complex, ell: Array, G: Array) -> tuple[Any, list[cp.Constraint]]:
    """Return the objective and the constraints of the complex-pair SDP, with a plain Y.

    It has order 1 if z is real. ``G`` is Ḡ(z), times the unit of N.
    """
    q, (p, m) = 2 if z.imag else 1, G.shape
    X, Y = cp.Variable((q, q), symmetric=True, name="X"), cp.Variable((q, q), name="Y")
    N, M = cp.Variable((m, q), name="N"), cp.Constant(-stacked(ell)[:q], name="M")
    objective, loss_lmis = _loss_lmis(X, N, caps=0)
    gramian_lmi = _psd([[X, Y, M], [X, np.zeros((q, p))], [np.eye(p)]])
    eigenvalue = rotation(z)[:q, :q] @ X - Y == stacked(ell @ G)[:q] @ N
    return cp.Minimize(objective), [gramian_lmi, *loss_lmis, eigenvalue]


@compiled
def pole_step_problem(size: int, m: int, caps: int) -> cp.Problem:
    """Build the pole-step SDP: the loss and cap LMIs, with V = [Re a, Im a] for N and 𝒢 for X.

    ``step`` is θ. Its entries after the angle are the changes of Re a and Im a. Both V and 𝒢 are
    transformed by ``whitener``, which makes 𝒢₀ the identity.
    """
    theta, constraints = _box(size)
    gram = np.eye(2) + _square(cp.Parameter((4, size), name="gram_slopes") @ theta, 2)
    V = cp.Variable((m, 2), name="V")
    dV = cp.reshape(theta[1 : 1 + 2 * m], (2, m), order="C").T
    constraints.append(
        cp.Parameter((m, 2), name="V0") + dV @ cp.Parameter((2, 2), name="whitener") == V
    )
    objective, bounds = _loss_lmis(gram, V, caps)
    return cp.Problem(cp.Minimize(objective), constraints + bounds)


@compiled
def watermark_problem(m: int) -> cp.Problem:
    """Build the SDP for the white watermark's whitened covariance, at a loss of at most 1.

    It maximises tr(``gain`` · covariance), where ``gain`` is proportional to B̄ᵀ𝒪B̄. That is the
    rise of the test statistic under replay.
    """
    covariance = cp.Variable((m, m), symmetric=True, name="covariance")
    rise = cp.sum(cp.multiply(cp.Parameter((m, m), name="gain"), covariance))
    return cp.Problem(cp.Maximize(rise), [covariance >> 0, cp.trace(covariance) <= 1])


@compiled
def cone_step_problem(size: int, rows: int, angles: int, caps: int, order: int) -> cp.Problem:
    """Build the cone step: minimise |x|²/2 + price · excess, subject to growth, margin and caps.

    x is the step θ in coordinates that turn the quadratic objective into |x|²/2; see
    ``Descent.propose``. Without cones, the same program serves as the anchor program, with x = Θ.

    Each parameter matrix acts on (x, 1). ``growth`` gives the linear conditions, which must not be
    negative. ``margin`` gives the real parts of μ(𝒮ⱼ − ½) above the imaginary parts, and ``caps``
    gives 𝒞ⱼ(K̄ + θ_K). The cones have the radius ``limit``, plus the excess if ``elastic`` is 1.
    """
    x, excess = cp.Variable(size, name="x"), cp.Variable(nonneg=True, name="excess")

    def affine(name: str, count: int) -> Any:
        matrix = cp.Parameter((count, size + 1), name=name)
        return matrix[:, :size] @ x + matrix[:, size]

    constraints = [affine("growth", rows) >= 0]
    radius = cp.Parameter(name="limit") + cp.Parameter(name="elastic") * excess
    for name, length, count in (("margin", 2, angles), ("caps", order, caps)):
        if count:
            vectors = cp.reshape(affine(name, length * count), (length, count), order="C")
            constraints.append(cp.SOC(radius * np.ones(count), vectors))
    objective = cp.sum_squares(x) / 2 + cp.Parameter(name="price") * excess
    return cp.Problem(cp.Minimize(objective), constraints)


def _box(size: int) -> tuple[cp.Variable, list[cp.Constraint]]:
    """Return a step, and the constraints that keep it between ``low`` and ``high``."""
    step = cp.Variable(size, name="step")
    low, high = cp.Parameter(size, name="low"), cp.Parameter(size, name="high")
    return step, [step >= low, step <= high]


# --------------------------------------------------------------------------------------------------
# Scale and pad the data of the cone program for subsets and margins, and solve it.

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
        cone_step_problem(width, rows, angles, capped, order),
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
