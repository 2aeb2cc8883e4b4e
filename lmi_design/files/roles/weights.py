"""Find the noise covariances and the cost weights, whose names people swap."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg

from ..._numerics.silence import quiet
from ..._numerics.values import Array
from ...errors import PlantError
from ...model import checks
from ...model.linear import LinearModel
from .scope import Scope, described

MEANINGS = {
    "Q": "process noise",
    "R": "sensor noise",
    "W": "state weight",
    "U": "input weight",
    "Wy": "output weight",
}
# Names for the two noise covariances. Only the first pair has no other usual meaning.
_NOISE_PAIRS = (("Qn", "Rn"), ("W", "V"), ("Qw", "Rv"), ("Vd", "Vn"), ("Qkf", "Rkf"))
_LARGEST_LQR = 200  # states, for telling a regulator gain


def _shapes(size: int) -> list[tuple[int, int]]:
    return [(1, 1), (1, size), (size, 1), (size, size)]


def _as_weight(scope: Scope, name: str, size: int) -> Array | None:
    """Return a free variable as a covariance or weight, if it could be one."""
    values = scope.numbers(name, *_shapes(size)) if any(scope.free(name)) else None
    with suppress(PlantError):
        if values is not None:
            return checks.weight(name, _flat(values, size), size, definite=False)
    return None


def _flat(array: Array, size: int) -> Array:
    return array.squeeze() if array.size in (1, size) else array


def read_weights(
    scope: Scope, model: LinearModel, noises: int, given: dict[str, Any]
) -> dict[str, Any]:
    """Return the file's weights for the roles that ``given`` leaves open."""
    n, p = len(model.A), len(model.C)
    sizes = {"Q": noises, "R": p, "W": n, "U": model.m, "Wy": p}
    undecided = [role for role in sizes if role not in given and role not in scope.choices]
    _refuse_the_other_meaning(scope, model, sizes, undecided)
    found, documented = {}, any(scope.free("W", "U")) or bool(scope.choices.keys() & {"W", "U"})
    for role in (x for x in sizes if x not in given):
        name = _default_name(scope, model, role, sizes[role]) if role in undecided else None
        value = scope.take(role, name) if name else scope.chosen(role)
        if value is not None:
            found[role] = _flat(checks.real_array(role, value), sizes[role])
            _check(scope, role, found[role], sizes[role])
    plain = [x for x in "QR" if x in undecided and x in found and x in scope.taken]
    if scope.workspace and plain and not documented:
        as_cost = {"W" if x == "Q" else "U": x for x in plain}
        scope.warnings.append(
            f"read {' and '.join(plain)} as noise covariance, not as LQR weight. For the weights, "
            f"pass {scope.how(as_cost)}. "
            f"For the noise, {scope.how({x: x for x in plain})} ends this warning. "
            f"If it is neither, pass {scope.how(dict.fromkeys(plain))}."
        )
    for q, r in _noise_pairs(scope, sizes):
        if {"Q", "R"} <= set(undecided) - found.keys():
            scope.warnings.append(
                f"ignored {q!r} and {r!r}. If they are the noise covariances, pass "
                f"{scope.how({'Q': q, 'R': r})}."
            )
    return found


def _check(scope: Scope, role: str, value: Array, size: int) -> None:
    try:
        checks.weight(role, value, size, definite=role in "RU")
    except PlantError as error:
        raise PlantError(
            f"{error} If it is not the {MEANINGS[role]}, pass {scope.how({role: None})}."
        ) from None


def _default_name(scope: Scope, model: LinearModel, role: str, size: int) -> str | None:
    """Return the variable that has a role by its name, passing over one that cannot be meant."""
    name = next(
        iter([*scope.free(*{"Q": ["Qn"], "R": ["Rn"]}.get(role, [])), *scope.spellings(role)]), None
    )
    if name is None:
        return None
    variable, pick = scope[name], scope.how({role: name})
    values = scope.numbers(name, *_shapes(size))
    if name.islower() and scope.upper_case:
        # Beside upper-case matrices, u and w are signals or frequencies far more often than not.
        reason = None if values is None else f". If it is the {MEANINGS[role]}, pass {pick}."
    elif not scope.workspace:
        return name
    elif values is None:
        reason = (
            f", which is {described(variable)} and not the real {size} by {size} {MEANINGS[role]}."
        )
    elif values.shape == (size, size) and not np.allclose(
        values, values.T, 1e-3, 1e-6 * np.abs(values).max()
    ):
        reason = f", which is not symmetric and so not the {MEANINGS[role]}."
    elif model.realised and role in "QW" and size == len(model.A) and values.size > 1:
        reason = ", since a transfer function has no states for it to refer to."
    else:
        return name
    if reason:
        scope.warnings.append(f"ignored {name!r}{reason}")
    return None


def _noise_pairs(scope: Scope, sizes: dict[str, int]) -> list[tuple[str, str]]:
    return [
        (q, r)
        for q, r in _NOISE_PAIRS
        if _as_weight(scope, q, sizes["Q"]) is not None
        and _as_weight(scope, r, sizes["R"]) is not None
        and not (q == "W" and any(scope.free("U")))
    ]


def _refuse_the_other_meaning(
    scope: Scope, model: LinearModel, sizes: dict[str, int], undecided: list[str]
) -> None:
    """Stop where the file shows that its Q and R are a cost, or its W a noise."""
    at_stake = [x for x in "QR" if x in undecided and any(scope.free(x))]
    cost = {"W": "Q", "U": "R"}
    cost = {role: x for role, x in cost.items() if _as_weight(scope, x, sizes[role]) is not None}
    documented: dict[str, str | None] = {x: x for x in at_stake}
    pairs = _noise_pairs(scope, sizes)
    lone = [(x, f"{x}n") for x in at_stake if any(scope.free(f"{x}n"))]
    swap: dict[str, str | None] = dict(cost)
    if at_stake and cost and pairs:
        fact = f"beside Q and R it holds {' and '.join(pairs[0])}, which usually name the noise"
        swap |= dict(zip("QR", pairs[0], strict=True))
    elif lone:
        fact = f"it holds both {' and '.join(lone[0])}"
        swap |= dict(lone)
    elif ("W", "V") in pairs and "W" in undecided and not at_stake:
        raise scope.two_readings(
            "it holds W and V, which usually name the noise, but here W is the state weight",
            ("If they are the noise", scope.how({"Q": "W", "R": "V"})),
            ("If W is the weight", scope.how({"W": "W"})),
        )
    elif not at_stake or "U" not in cost or any(scope.free("W", "U")):
        return
    elif scope.workspace and _as_weight(scope, "R", sizes["R"]) is None:
        fact = "R has one row per input, and not one per output"
        documented["R"] = None
    elif "W" in cost and (gain := _regulator_gain(scope, model)):
        fact = f"{gain!r:.40} is the LQR gain that Q and R give as weights"
    else:
        return
    raise scope.two_readings(
        f"Q and R mean the noise covariances here, but {fact}",
        ("If Q and R are the cost", scope.how(swap)),
        (
            "If they are the noise",
            scope.how(documented | ({"W": "W"} if ("W", "V") in pairs else {})),
        ),
    )


def _regulator_gain(scope: Scope, model: LinearModel) -> str | None:
    """Return the name of a variable that lqr or dlqr would have made from Q and R."""
    n, m = model.B.shape
    Q, R = _as_weight(scope, "Q", n), _as_weight(scope, "R", m)
    fitting = ((name, scope.numbers(name, (m, n))) for name in scope.free(*scope.visible))
    gains = {name: x for name, x in fitting if x is not None and name not in ("Q", "R")}
    if not gains or n > _LARGEST_LQR or Q is None or R is None:
        return None
    for K in _lqr_gains(model, Q, R, scope):
        for name, x in gains.items():
            error = min(np.abs(np.ravel(x) - sign * K.ravel()).max() for sign in (1, -1))
            if error < 1e-3 * np.abs(K).max():
                return name
    return None


def _lqr_gains(model: LinearModel, Q: Array, R: Array, scope: Scope) -> list[Array]:
    """Return the gains of the model, and of a second A and B beside it, in both time bases."""
    n, m = model.B.shape
    systems, gains = [(model.A, model.B)], []
    for a, b in (("A", "B"), ("Ad", "Bd")):
        if len(list(scope.free(a, b))) == 2:
            A, B = scope.numbers(a, (n, n)), scope.numbers(b, (n, m))
            systems += [] if A is None or B is None else [(A.reshape(n, n), B.reshape(n, m))]
    for A, B in systems:
        with quiet(), suppress(ValueError):
            P = scipy.linalg.solve_discrete_are(A, B, Q, R)
            gains.append(np.linalg.solve(B.T @ P @ B + R, B.T @ P @ A))
        with quiet(), suppress(ValueError):
            gains.append(np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R)))
    return gains
