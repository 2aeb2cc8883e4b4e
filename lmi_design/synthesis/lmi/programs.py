"""The semidefinite programs, in the scaled variables of docs/lmis.md.

The generator is Ã = Y X⁻¹, K̄ = N X⁻¹ and M̄ = −√ε U, with Y = A_c X + ε D. The centre A_c is
where Ã is expected and ε = 1 − ρ(A_c)², which keeps every variable of order one for any δ.
No size here depends on the number of plant states.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from ..._numerics.values import Array
from ..problem import CAP_AIM, Candidate
from .solver import compiled


def _psd(upper: list[list[Any]]) -> cp.Constraint:
    """Constrain the symmetric block matrix with this upper triangle to be semidefinite."""
    size = len(upper)
    rows = [
        [upper[i][j - i] if j >= i else upper[j][i - j].T for j in range(size)] for i in range(size)
    ]
    return cp.bmat(rows) >> 0


def _square(x: Any, size: int) -> Any:
    return cp.reshape(x, (size, size), order="C")


def _gramian_lmi(X: Any, D: Any, U: Any, drift: Any = 0) -> cp.Constraint:
    """X ⪰ Ã X Ãᵀ + M̄ M̄ᵀ: a Lyapunov certificate for Ã, and a bound on the Gramian."""
    q, p = U.shape
    centre = cp.Parameter((q, q), name="centre")
    contraction = cp.Parameter((q * q, q * q), name="contraction")
    corner = _square(contraction @ cp.vec(X, order="C"), q) - centre @ D.T - D @ centre.T + drift
    root = cp.Parameter(name="root_epsilon")
    return _psd([[corner, root * D, U], [X, np.zeros((q, p))], [np.eye(p)]])


def gramian_data(centre: Array, epsilon: float) -> dict[str, Any]:
    """Return the parameters of the Gramian LMI."""
    contraction = (np.eye(centre.size) - np.kron(centre, centre)) / epsilon
    return {
        "centre": centre,
        "contraction": contraction,
        "root_epsilon": np.sqrt(epsilon),
    }


def _loss_lmis(X: Any, N: Any, caps: int) -> tuple[Any, list[cp.Constraint]]:
    """Bound each row of N X⁻¹ Nᵀ: their sum is the loss, and the capped ones are at most t."""
    m = N.shape[0]
    Z = cp.Variable((m, 1), name="Z")
    objective = cp.sum(Z)
    constraints = [_psd([[Z[i : i + 1], N[i : i + 1]], [X]]) for i in range(m)]
    if caps:
        t = cp.Variable((1, 1), name="t")
        capped = cp.Parameter((caps, m), name="cap_rows") @ N
        constraints += [_psd([[t, capped[i : i + 1]], [X]]) for i in range(caps)]
        constraints.append(t >= cp.Parameter(name="cap_level"))
        objective += cp.Parameter(name="penalty") * (cp.sum(t) - 1)
    return objective, constraints


def loss_data(cap_rows: Array, unit: float, usage: float, penalty: float) -> dict[str, Any]:
    """Return the parameters of the loss LMIs, for N in multiples of ``unit``.

    t counts in multiples of the present ``usage`` of the caps, or of the caps if they hold.
    """
    level = max(usage, CAP_AIM)
    rows = cap_rows * unit / np.sqrt(level)
    return {"cap_rows": rows, "cap_level": CAP_AIM / level, "penalty": penalty}


def objective_at(candidate: Candidate, penalty: float) -> float:
    """Return the objective of a step that stays at ``candidate``."""
    return 1 + penalty * candidate.overshoot


def _pole_limit(X: Any, D: Any, slack: Any = 0) -> list[cp.Constraint]:
    """|Y| ≤ r X, which is exact for one state."""
    above, below = cp.Parameter(name="room_above"), cp.Parameter(name="room_below")
    return [above * X + slack >= D, below * X + slack >= -D]


def pole_data(centre: float, epsilon: float, radius: float) -> dict[str, float]:
    """Return the parameters of the first-order pole limit."""
    return {"room_above": (radius - centre) / epsilon, "room_below": (radius + centre) / epsilon}


@compiled
def real_root_problem(p: int, m: int, caps: int, limit_pole: bool) -> cp.Problem:
    """One convex–concave step towards a real root: X − κD ≤ uᵀ G N, with s the last u + GN."""
    X, D = cp.Variable((1, 1), name="X"), cp.Variable((1, 1), name="D")
    N, u = cp.Variable((m, 1), name="N"), cp.Variable((p, 1), name="u")
    g = cp.Variable((p, 1), name="g")
    s = cp.Parameter((p, 1), name="s")
    tangent = s.T @ (u + g) / 2 - cp.Parameter(name="s_squared") / 4
    objective, constraints = _loss_lmis(X, N, caps)
    constraints += [
        _gramian_lmi(X, D, u.T),
        g == cp.Parameter((p, m), name="G") @ N,
        X - cp.Parameter(name="kappa") * D + cp.sum_squares(u - g) / 4 <= tangent,
        *(_pole_limit(X, D) if limit_pole else []),
    ]
    return cp.Problem(cp.Minimize(objective), constraints)


@compiled
def eigenvalue_problem(q: int, p: int, m: int, caps: int, moving: bool) -> cp.Problem:
    """The cheapest generator of order q = 1 or 2 with an eigenvalue of Δ at a complex z.

    If ``moving``, the angle and the left vector may take a ``step`` within a box, and their
    products with X and N are linearised. Otherwise the problem is exact.
    """
    X, D = cp.Variable((q, q), symmetric=True, name="X"), cp.Variable((q, q), name="D")
    N, U = cp.Variable((m, q), name="N"), cp.Parameter((q, p), name="U")
    on_X, on_D = cp.Parameter((2, q), name="on_X"), cp.Parameter((2, q), name="on_D")
    mismatch = on_X @ X - on_D @ D - cp.Parameter((2, m), name="on_N") @ N
    objective, constraints = _loss_lmis(X, N, caps)
    drift: Any = 0
    left: Any = U
    if moving:
        step, box = _box(1 + q * p)
        constraints += box
        left = U + cp.reshape(step[1:], (q, p), order="C")
        drift = step[0] * cp.Parameter((q, q), name="drift")
        slopes = cp.Parameter((2 * q, 1 + q * p), name="slopes")
        mismatch += cp.reshape(slopes @ step, (2, q), order="C")
    constraints += [_gramian_lmi(X, D, left, drift), mismatch == 0]
    if q == 1:
        slack = cp.Variable(nonneg=True, name="slack")
        constraints += _pole_limit(X, D, slack)
        objective += cp.Parameter(name="slack_price") * slack
    return cp.Problem(cp.Minimize(objective), constraints)


@compiled
def pole_step_problem(size: int, m: int, caps: int) -> cp.Problem:
    """One step of a generator whose poles are parameters: N = [Re v, Im v], X its Gram matrix."""
    step, constraints = _box(size)
    X = np.eye(2) + _square(cp.Parameter((4, size), name="gram_slopes") @ step, 2)
    N = cp.Variable((m, 2), name="N")
    change = cp.reshape(step[1 : 1 + 2 * m], (2, m), order="C").T
    constraints.append(
        cp.Parameter((m, 2), name="V") + change @ cp.Parameter((2, 2), name="root") == N
    )
    objective, bounds = _loss_lmis(X, N, caps)
    return cp.Problem(cp.Minimize(objective), constraints + bounds)


@compiled
def watermark_problem(m: int) -> cp.Problem:
    """The whitened covariance of unit loss that raises the statistic most under replay."""
    covariance = cp.Variable((m, m), symmetric=True, name="covariance")
    rise = cp.sum(cp.multiply(cp.Parameter((m, m), name="gain"), covariance))
    return cp.Problem(cp.Maximize(rise), [covariance >> 0, cp.trace(covariance) <= 1])


@compiled
def cone_step_problem(size: int, rows: int, angles: int, caps: int, order: int) -> cp.Problem:
    """The shortest x that meets linear growth conditions, and the cones of the margin and caps.

    Each parameter matrix acts on (x, 1). ``margin`` holds the real parts of α(Sⱼⱼ − ½) above the
    imaginary ones. The cones have the radius ``limit``, and if ``elastic`` is 1 they may exceed it
    at a ``price``.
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
    step = cp.Variable(size, name="step")
    low, high = cp.Parameter(size, name="low"), cp.Parameter(size, name="high")
    return step, [step >= low, step <= high]
