"""Find the models in a file, at any depth, and pick the one that is meant."""

from typing import NamedTuple

from ...errors import ArgumentError, FileError, LMIDesignError
from ...model import checks
from ..formats.variables import Variable, Variables
from ..model_objects import OTHER_MODELS, READABLE
from .matrices import candidates, well_shaped
from .scope import Choices, described, listing, lookup

# Limits on the search for a model, so that a large workspace still loads quickly.
_MAX_DEPTH = 4  # of nested structs and cells
_MAX_LEVELS = 2000  # structs and cells that are opened
_MAX_CELL_LENGTH = 64  # a longer cell is not searched

_MAX_MODELS_NAMED = 20  # a message names at most this many models, to stay readable
_SELECT_TOP_LEVEL = '`variables={"A": "A"}`'  # selects the matrices outside any struct


class NoModelError(FileError):
    """The file holds no model at all."""


class Found(NamedTuple):
    """A model in a file, with the levels that lead to it.

    ``model`` is the model object, or None if the last of the ``levels`` holds plain matrices.
    """

    name: str
    levels: list[Variables]
    model: Variable | None = None

    def __str__(self) -> str:
        return f"{self.name!r:.60} ({self.model.kind if self.model else 'struct'})"

    @property
    def argument(self) -> str:
        """The argument that selects this model, for a message."""
        return f"`system={self.name!r}`"


def find_system(top: Variables, system: object, choices: Choices) -> tuple[Found, list[Found]]:
    """Return the model to read, and the others that the file holds."""
    if not isinstance(system, str | None):
        raise ArgumentError(f"system must be a variable's name, not {checks.shown(system)}.")
    if system is not None and lookup(top, system) is not None:
        return _named(top, system, choices), []
    found, problems = _search(top, choices)
    if system is not None:
        matching = [x for x in found if x.name.rpartition(".")[2] == system]
        if len(matching) != 1:
            held = ", ".join(map(str, found[:_MAX_MODELS_NAMED])) or listing(top)
            raise FileError(f"it has no single model named {system!r:.40}. Choose from {held}.")
        return matching[0], []
    if not found:
        raise problems[0] if problems else _no_model_error(top)
    structs = [x for x in found if x.model is None]
    shallowest = [x for x in structs if len(x.levels) == len(structs[0].levels)]
    objects = [x for x in found if x.model and x.model.kind in READABLE]
    if objects and not choices.keys() & {"A", "B", "C"}:
        # Beside a model object, matrices A, B and C whose shapes do not fit are unrelated to it.
        # Three scalars may be a model, so they remain an option but do not displace an object.
        fitting = [
            x
            for x in shallowest
            if any(well_shaped(x.levels[-1], y) for y in candidates(x.levels[-1]))
        ]
        scalars = [x for x in shallowest if x not in fitting and _all_scalars(x.levels[-1])]
        displaced = [x for x in objects if any(_within(x, level) for level in fitting)]
        shallowest = [*fitting, *scalars, *(x for x in objects if x not in displaced)]
    contenders = shallowest or found
    if len(contenders) > 1:
        options = ", or ".join(
            x.argument if x.name else _SELECT_TOP_LEVEL for x in contenders[:_MAX_MODELS_NAMED]
        )
        names = ", ".join(str(x) if x.name else "A, B, C" for x in contenders[:_MAX_MODELS_NAMED])
        raise FileError(f"it holds several plants: {names}. Pass {options}.")
    return contenders[0], [x for x in found if x is not contenders[0]]


def _within(inner: Found, outer: Found) -> bool:
    return not outer.name or inner.name.startswith(f"{outer.name}.")


def _all_scalars(level: Variables) -> bool:
    return all(key in level and level[key].shape == (1, 1) and not level[key].kind for key in "ABC")


def _holds_matrices(level: Variables, choices: Choices) -> bool:
    named = [name for role in "ABC" if (name := choices.get(role))]
    return lookup(level, named[0]) is not None if named else bool(candidates(level))


def _search(top: Variables, choices: Choices) -> tuple[list[Found], list[FileError]]:
    """Search the structs and small cells breadth first. Return the models, and any read errors."""
    found, problems, waiting = [], [], [Found("", [top])]
    for place in waiting:
        if _holds_matrices(place.levels[-1], choices):
            found.append(place)
        for key, variable in place.levels[-1].items():
            name = f"{place.name}.{key}" if place.name else key
            small = variable.kind == "cell" and max(variable.shape or (0,)) <= _MAX_CELL_LENGTH
            if variable.kind in READABLE + OTHER_MODELS:
                if "A" not in choices:
                    found.append(Found(name, place.levels, variable))
            elif (small or variable.kind == "struct") and len(place.levels) <= _MAX_DEPTH:
                try:
                    if len(waiting) < _MAX_LEVELS:
                        waiting.append(Found(name, [*place.levels, variable.members()]))
                except LMIDesignError as error:  # it may be some other, unrelated struct
                    problems.append(FileError(str(error)))
    if not found and not problems and choices.keys() & {"A", "B", "C"}:
        found = waiting[:1]  # so that the missing name is reported
    return found, problems


def _named(top: Variables, system: str, choices: Choices) -> Found:
    """Return the model at the path ``system``, or the one model inside the struct at that path."""
    levels, parts = [top], [system] if system in top else system.split(".")
    for end in range(1, len(parts)):
        if (outer := lookup(top, ".".join(parts[:end]))) is not None:
            levels.append(outer.members())
    variable = lookup(top, system)
    assert variable is not None
    if variable.kind in READABLE + OTHER_MODELS:
        return Found(system, levels, variable)
    if variable.kind not in ("struct", "cell"):
        raise FileError(
            f"{system!r:.40} is {described(variable)}, not a model or a struct. To name a matrix, "
            'use `variables={"A": "NAME"}`.'
        )
    inner = find_system(variable.members(), None, choices)[0]
    return Found(f"{system}.{inner.name}".rstrip("."), levels + inner.levels, inner.model)


def _no_model_error(top: Variables) -> FileError:
    missing = ", ".join(key for key in "ABC" if key not in top and key.lower() not in top)
    return NoModelError(
        f"it has no {missing}; it holds {listing(top)}. Save A, B and C in it, or name them, as in "
        '`variables={"A": "A1", "B": "B1", "C": "C1"}`.'
    )
