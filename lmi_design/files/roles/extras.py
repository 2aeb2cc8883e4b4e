"""Find E, G, N and a delay. They change the plant, but their names have many other uses."""

from typing import Any

import numpy as np

from ...model import checks
from ...model.linear import LinearModel
from ..plant_json import RANGE, SITE
from .scope import Scope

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
