"""The variables that are visible from a model, and the record of the role given to each."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from ..._numerics.values import Array
from ...errors import ArgumentError, FileError, LMIDesignError, PlantError
from ...model import checks
from ..formats.variables import Variable, Variables
from ..plant_json import SITE

ROLES = (*"ABCDEGNQRWU", "Wy", "delay", "dt", "continuous", *SITE)
Choices = Mapping[str, str | None]


def checked_choices(variables: Any) -> dict[str, str | None]:
    """Check a caller's map from roles to names."""
    if not isinstance(variables, Mapping | None):
        raise ArgumentError('variables must map roles to names, as in {"W": "Q", "U": "R"}.')
    choices = {"dt" if role == "Ts" else role: name for role, name in (variables or {}).items()}
    for role, name in choices.items():
        if role not in ROLES:
            raise ArgumentError(
                f"There is no role {checks.shown(role)}. The roles are {', '.join(ROLES)}."
            )
        if not isinstance(name, str | None) or (name is None and role in ["A", "B", "C"]):
            raise ArgumentError(
                f"The role {role} is given {checks.shown(name)}. Give the name of a variable."
            )
    return choices


def lookup(variables: Variables, path: str) -> Variable | None:
    """Find a name, or a path such as "data.sys"."""
    if path in variables:
        return variables[path]
    for name, variable in variables.items():
        if path.startswith(f"{name}."):
            return lookup(variable.members(), path[len(name) + 1 :])
    return None


class Scope:
    """The variables at the model's own level and at the levels that enclose it.

    ``levels`` runs from the top of the file inwards. An inner name hides an outer one.

    Attributes
    ----------
    root, own, visible
        The variables at the top of the file, at the model's level, and at all levels together.
    choices
        The caller's map from roles to names.
    workspace
        Whether the file may hold unrelated variables.
    taken
        The names that have a role.
    upper_case
        Whether the model's matrices have upper-case names.
    rows
        For each role, a text that says where its value came from.
    warnings
        The messages about variables that were ignored or may be misread.
    """

    def __init__(self, levels: list[Variables], choices: Choices, workspace: bool) -> None:
        self.root, self.own = levels[0], levels[-1]
        self.choices, self.workspace = choices, workspace
        self.visible: Variables = {}
        for level in levels:
            hidden = {name.strip().lower() for name in level} if not workspace else set()
            self.visible = {k: x for k, x in self.visible.items() if k.lower() not in hidden}
            self.visible |= {name.strip(): x for name, x in level.items()}
        self.taken = {name for name in choices.values() if name}
        self.upper_case = True
        self.rows: dict[str, str] = {}
        self.warnings: list[str] = []

    def __getitem__(self, name: str) -> Variable:
        found = lookup(self.visible, name) or lookup(self.root, name)
        if found is None:
            raise FileError(
                f"there is no variable {name!r:.40}; it holds {listing(self.visible)}. "
                "Name one of those."
            )
        return found

    def free(self, *names: str) -> Iterator[str]:
        """Yield each of the names whose variable exists, is not empty and has no role yet."""
        for name in names:
            if name in self.visible and name not in self.taken and not self.visible[name].empty:
                yield name

    def spellings(self, role: str) -> list[str]:
        """Return the free names that equal ``role`` apart from case, with an exact match first."""
        others = [x for x in self.visible if x.lower() == role.lower() and x != role]
        return list(self.free(role, *others))

    def take(self, role: str, name: str) -> Any:
        """Give a variable a role, and load it."""
        variable = self[name]
        value = variable.read(role if name == role else f"{name!r:.40} (as {role})")
        self.taken.add(name)
        size = " by ".join(map(str, variable.shape or ())) if variable.kind == "" else ""
        self.rows[role] = f"variable {name}" + (f", {size}" if size else "")
        return None if variable.empty and role not in ["A", "B", "C"] else value

    def chosen(self, role: str) -> Any:
        """Load the variable that the caller gave a role, if any."""
        name = self.choices.get(role)
        return None if name is None else self.take(role, name)

    def numbers(self, name: str, *shapes: tuple[int, int]) -> Array | None:
        """Return a variable's values if they are real and have one of the shapes, or else None."""
        variable = self[name]
        if variable.kind or not has_shape(variable, *shapes):
            return None
        try:
            return checks.real_array(name, variable.read(name))
        except LMIDesignError:
            return None

    def how(self, choices: Choices, **keywords: object) -> str:
        """Return the arguments that add these choices to the caller's, as text for a message."""
        arguments = [f"{key}={value!r}" for key, value in keywords.items()]
        if merged := {**self.choices, **choices}:
            arguments.append(f"variables={json.dumps(merged).replace('null', 'None')}")
        return f"`{', '.join(arguments)}`"

    def two_readings(self, fact: str, *readings: tuple[str, str]) -> PlantError:
        """Return the error for a file that can be read in several ways.

        Each reading pairs a description with the arguments that select it.
        """
        options = " ".join(f"{what}, pass {arguments}." for what, arguments in readings)
        return PlantError(f"{fact}. {options}")


def has_shape(variable: Variable, *shapes: tuple[int, int]) -> bool:
    """Whether a variable has one of the shapes. A vector or a scalar may have fewer dimensions."""
    own = variable.shape or ()
    squeezed = tuple(x for x in own if x != 1)
    return own in shapes or (
        len(own) < 2 and any(squeezed == tuple(x for x in shape if x != 1) for shape in shapes)
    )


def described(variable: Variable) -> str:
    """Say what a variable is, for a message."""
    if variable.kind:
        return f"a {variable.kind!r:.30}"
    return f"of shape {variable.shape}"


def listing(variables: Variables) -> str:
    """Return the first names, for a message."""
    names = [repr(name)[:30] for name in list(variables)[:20]]
    if len(variables) > len(names):
        names.append("...")
    return ", ".join(names) or "nothing"
