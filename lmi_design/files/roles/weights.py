"""Find the noise covariances and the cost weights. The names Q, R and W are used for both."""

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
_MAX_LQR_STATES = 200  # above this, solving Riccati equations to recognise a gain takes too long
_GAIN_TOLERANCE = 1e-3  # a matrix this close to the LQR gain is that gain, perhaps rounded
# A matrix this close to symmetric may be a weight with rounded entries, and is not ignored.
_SYMMETRY_RTOL = 1e-3  # relative to each entry
_SYMMETRY_ATOL = 1e-6  # relative to the largest entry


def _shapes(size: int) -> list[tuple[int, int]]:
    """Return the shapes that a weight may have: a scalar, a diagonal or a matrix."""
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
    """Return the file's covariances and weights for the roles that are not in ``given``.

    ``noises`` is the number of process noises, which is the size of Q.
    """
    n, p = len(model.A), len(model.C)
    sizes = {"Q": noises, "R": p, "W": n, "U": model.m, "Wy": p}
    undecided = [role for role in sizes if role not in given and role not in scope.choices]
    _refuse_ambiguous_names(scope, model, sizes, undecided)
    has_cost_weights = any(scope.free("W", "U")) or bool(scope.choices.keys() & {"W", "U"})
    found = {}
    for role in (x for x in sizes if x not in given):
        name = _default_name(scope, model, role, sizes[role]) if role in undecided else None
        value = scope.take(role, name) if name else scope.chosen(role)
        if value is not None:
            found[role] = _flat(checks.real_array(role, value), sizes[role])
            _check(scope, role, found[role], sizes[role])
    read_as_noise = [x for x in "QR" if x in undecided and x in found and x in scope.taken]
    if scope.workspace and read_as_noise and not has_cost_weights:
        as_cost = {"W" if x == "Q" else "U": x for x in read_as_noise}
        scope.warnings.append(
            f"read {' and '.join(read_as_noise)} as noise covariance, not as LQR weight. "
            f"For the weights, pass {scope.how(as_cost)}. "
            f"For the noise, {scope.how({x: x for x in read_as_noise})} ends this warning. "
            f"If it is neither, pass {scope.how(dict.fromkeys(read_as_noise))}."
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
    """Return the variable that has a role's usual name, unless it cannot have that role."""
    name = next(
        iter([*scope.free(*{"Q": ["Qn"], "R": ["Rn"]}.get(role, [])), *scope.spellings(role)]), None
    )
    if name is None:
        return None
    variable, pick = scope[name], scope.how({role: name})
    values = scope.numbers(name, *_shapes(size))
    if name.islower() and scope.upper_case:
        # Beside upper-case matrices, u and w are usually signals or frequencies.
        reason = None if values is None else f". If it is the {MEANINGS[role]}, pass {pick}."
    elif not scope.workspace:
        return name
    elif values is None:
        reason = (
            f", which is {described(variable)} and not the real {size} by {size} {MEANINGS[role]}."
        )
    elif values.shape == (size, size) and not np.allclose(
        values, values.T, _SYMMETRY_RTOL, _SYMMETRY_ATOL * np.abs(values).max()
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
    """Return the pairs of usual names for the noises whose variables could be the covariances."""
    return [
        (q, r)
        for q, r in _NOISE_PAIRS
        if _as_weight(scope, q, sizes["Q"]) is not None
        and _as_weight(scope, r, sizes["R"]) is not None
        and not (q == "W" and any(scope.free("U")))
    ]


def _refuse_ambiguous_names(
    scope: Scope, model: LinearModel, sizes: dict[str, int], undecided: list[str]
) -> None:
    """Raise PlantError if the file suggests that Q and R are cost weights, or that W is a noise."""
    in_question = [x for x in "QR" if x in undecided and any(scope.free(x))]
    cost = {"W": "Q", "U": "R"}
    cost = {role: x for role, x in cost.items() if _as_weight(scope, x, sizes[role]) is not None}
    as_noise: dict[str, str | None] = {x: x for x in in_question}
    pairs = _noise_pairs(scope, sizes)
    duplicated = [(x, f"{x}n") for x in in_question if any(scope.free(f"{x}n"))]
    as_cost: dict[str, str | None] = dict(cost)
    if in_question and cost and pairs:
        fact = f"beside Q and R it holds {' and '.join(pairs[0])}, which usually name the noise"
        as_cost |= dict(zip("QR", pairs[0], strict=True))
    elif duplicated:
        fact = f"it holds both {' and '.join(duplicated[0])}"
        as_cost |= dict(duplicated)
    elif ("W", "V") in pairs and "W" in undecided and not in_question:
        raise scope.two_readings(
            "it holds W and V, which usually name the noise, but here W is the state weight",
            ("If they are the noise", scope.how({"Q": "W", "R": "V"})),
            ("If W is the weight", scope.how({"W": "W"})),
        )
    elif not in_question or "U" not in cost or any(scope.free("W", "U")):
        return
    elif scope.workspace and _as_weight(scope, "R", sizes["R"]) is None:
        fact = "R has one row per input, and not one per output"
        as_noise["R"] = None
    elif "W" in cost and (gain := _regulator_gain(scope, model)):
        fact = f"{gain!r:.40} is the LQR gain that Q and R give as weights"
    else:
        return
    raise scope.two_readings(
        f"Q and R mean the noise covariances here, but {fact}",
        ("If Q and R are the cost", scope.how(as_cost)),
        (
            "If they are the noise",
            scope.how(as_noise | ({"W": "W"} if ("W", "V") in pairs else {})),
        ),
    )


def _regulator_gain(scope: Scope, model: LinearModel) -> str | None:
    """Return the name of a variable that lqr or dlqr would have made from Q and R."""
    n, m = model.B.shape
    Q, R = _as_weight(scope, "Q", n), _as_weight(scope, "R", m)
    fitting = ((name, scope.numbers(name, (m, n))) for name in scope.free(*scope.visible))
    gains = {name: x for name, x in fitting if x is not None and name not in ("Q", "R")}
    if not gains or n > _MAX_LQR_STATES or Q is None or R is None:
        return None
    for K in _lqr_gains(model, Q, R, scope):
        for name, x in gains.items():
            error = min(np.abs(np.ravel(x) - sign * K.ravel()).max() for sign in (1, -1))
            if error < _GAIN_TOLERANCE * np.abs(K).max():
                return name
    return None


def _lqr_gains(model: LinearModel, Q: Array, R: Array, scope: Scope) -> list[Array]:
    """Return the gains of the model, and of a second A and B beside it, in both time bases."""
    n, m = model.B.shape
    systems, gains = [(model.A, model.B)], []
    for a, b in (("A", "B"), ("Ad", "Bd")):
        if len(list(scope.free(a, b))) == 2:
            A, B = scope.numbers(a, (n, n)), scope.numbers(b, (n, m))
            if A is not None and B is not None:
                systems.append((A.reshape(n, n), B.reshape(n, m)))
    for A, B in systems:
        with quiet(), suppress(ValueError):
            P = scipy.linalg.solve_discrete_are(A, B, Q, R)
            gains.append(np.linalg.solve(B.T @ P @ B + R, B.T @ P @ A))
        with quiet(), suppress(ValueError):
            gains.append(np.linalg.solve(R, B.T @ scipy.linalg.solve_continuous_are(A, B, Q, R)))
    return gains
