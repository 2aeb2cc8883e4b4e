"""Find the noises and the cost weights, and E, G, N and a delay. Their names have many uses."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg

from ..._numerics.process_state import quiet
from ..._numerics.values import Array
from ...errors import PlantError
from ...model import checks
from ...model.linear import LinearModel
from ..plant_json import RANGE, SAFE_RANGE, SITE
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


# --------------------------------------------------------------------------------------------------
# Find E, G, N and a delay. They change the plant, but their names have many other uses.

_MEANINGS = {
    "E": "a descriptor matrix, on the left of the state equation",
    "G": "the matrix through which the noise enters",
    "N": "a cross term, which is not supported",
    "delay": "a dead time in seconds",
}
_SITE_MEANINGS = {
    **dict.fromkeys(("u0", "y0"), "part of the operating point"),
    **dict.fromkeys(("drift", "sensor_drift"), "a drift's covariance"),
    **dict.fromkeys(RANGE, "an absolute limit of the inputs"),
    **dict.fromkeys(SAFE_RANGE, "a safe limit of the outputs"),
    "u_rate": "the actuators' fastest change per second",
    "deadband": "how far the actuators may lag their commands",
}


def read_extras(
    scope: Scope, model: LinearModel, given: dict[str, Any], loose: bool
) -> dict[str, Any]:
    """Return the values of E, G, N and the delay that are clearly meant.

    Raises PlantError for a variable that may or may not be meant. ``loose`` says that the model
    came from plain matrices. A model object has its own E and delays, so beside one only G and N
    are looked for.
    """
    found, ambiguous, names = {}, [], {role: role for role in _MEANINGS}
    if not scope.upper_case:  # as in a, b, c, d, e
        names["E"] = next(iter(scope.spellings("E")), "E")
    for role in _MEANINGS:
        if role in given:
            continue
        applies = loose or (role in "GN" and not model.realised)
        if role in scope.choices:
            found[role] = scope.chosen(role)
        elif not any(scope.free(names[role])) or not applies:
            continue
        elif not scope.workspace and (
            role == "delay" or (role == "G" and scope["G"].kind == "text")
        ):
            found[role] = scope.take(role, role)
        elif _could_be(scope, role, names[role], model):
            ambiguous.append(role)
    if isinstance(G := found.get("G"), np.ndarray) and G.dtype.kind == "U" and G.size == 1:
        found["G"] = G.item()
    # G and N go with a noise or a cost. In a workspace with neither, they only get a warning.
    has_weights = any(scope.free("Q", "Qn", "W")) or bool(scope.choices.keys() & {"Q", "W"})
    blocking = [
        role for role in ambiguous if has_weights or role not in "GN" or not scope.workspace
    ]
    if blocking:
        usable = {role: None if role == "N" else names[role] for role in blocking}
        unused = dict.fromkeys(blocking)
        readings = [("To ignore " + " and ".join(blocking), scope.how(unused))]
        if usable != unused:
            used = " and ".join(filter(None, usable.values()))
            readings.insert(0, (f"To use {used}", scope.how(usable)))
        facts = "; ".join(f"{names[role]} may be {_MEANINGS[role]}" for role in blocking)
        raise scope.two_readings(facts, *readings)
    for role in ambiguous:
        advice = "" if role == "N" else f" To use it, pass {scope.how({role: role})}."
        scope.warnings.append(f"ignored {role!r}, which may be {_MEANINGS[role]}.{advice}")
    return {role: value for role, value in found.items() if value is not None}


def _could_be(scope: Scope, role: str, name: str, model: LinearModel) -> bool:
    """Whether the variable has a shape that fits the role, and a value that would matter."""
    n, m, p = len(model.A), model.m, len(model.C)
    width = (*(scope["G"].shape or ()), 1, 1)[1] if any(scope.free("G")) else n
    shapes = {
        "E": [(n, n)],
        "G": [(n, width)],
        "N": [shape for shape in ((n, m), (n, p), (width, p)) if shape != (1, 1)],
        "delay": [(1, 1), (1, m), (m, 1)],
    }
    values = scope.numbers(name, *shapes[role])
    if values is None or not values.any():
        return False
    return role not in "EG" or not np.array_equal(np.atleast_2d(values), np.eye(n))


def read_site(scope: Scope, model: LinearModel, given: dict[str, Any]) -> dict[str, Any]:
    """Return the operating point, the drifts and the input range.

    In a workspace they get a warning and are not read, unless the caller chose them. There u0 and
    y0 often mean initial values, and a limit may apply to a deviation.
    """
    found = {}
    for role in SITE:
        if role in given or not (role in scope.choices or any(scope.free(role))):
            continue
        size = len(model.C) if role in ("y0", "sensor_drift") else model.m
        if role in scope.choices or not scope.workspace:
            value = scope.chosen(role) if role in scope.choices else scope.take(role, role)
            if role in RANGE:  # a limit may be infinite or None, and the plant checks it
                found[role] = value
            elif value is not None:
                array = checks.real_array(role, value)
                found[role] = array.squeeze() if array.size in (1, size) else array
            continue
        values = scope.numbers(role, (1, 1), (1, size), (size, 1), (size, size))
        if values is not None and (values.any() or role in RANGE):
            scope.warnings.append(
                f"ignored {role!r}. If it is {_SITE_MEANINGS[role]}, pass "
                f"{scope.how({role: role})}."
            )
    return found
