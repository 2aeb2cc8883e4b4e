"""Find the models in a file, at any depth, and pick the one that is meant."""

from typing import NamedTuple

from ...errors import ArgumentError, FileError, LMIDesignError
from ...model import checks
from ..formats.variables import Variable, Variables
from ..model_objects import OTHER_MODELS, READABLE
from .matrices import candidates, well_shaped
from .scope import Choices, described, listing, lookup

_DEEPEST = 4
_MOST_GROUPS = 2000
_LARGEST_CELL = 64


class NoModelError(FileError):
    """The file holds no model at all."""


class Found(NamedTuple):
    """An object, or else a level that holds matrices, with the levels that lead to it."""

    name: str
    levels: list[Variables]
    model: Variable | None = None

    def __str__(self) -> str:
        return f"{self.name!r:.60} ({self.model.kind if self.model else 'struct'})"

    @property
    def argument(self) -> str:
        """What picks it."""
        return f"system={self.name!r} (--system {self.name})"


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
            held = ", ".join(map(str, found[:20])) or listing(top)
            raise FileError(f"it has no one model named {system!r:.40}. Choose from {held}.")
        return matching[0], []
    if not found:
        raise problems[0] if problems else _nothing(top)
    structs = [x for x in found if x.model is None]
    nearest = [x for x in structs if len(x.levels) == len(structs[0].levels)]
    objects = [x for x in found if x.model and x.model.kind in READABLE]
    if objects and not choices.keys() & {"A", "B", "C"}:
        # Three scalars or three matrices that do not fit are some other A, B and C.
        real = [
            x
            for x in nearest
            if any(well_shaped(x.levels[-1], y) for y in candidates(x.levels[-1]))
        ]
        scalars = [x for x in nearest if x not in real and _all_scalars(x.levels[-1])]
        inside = [x for x in objects if any(_within(x, level) for level in real)]
        nearest = [*real, *scalars, *(x for x in objects if x not in inside)]
    rivals = nearest or found
    if len(rivals) > 1:
        options = ", or ".join(x.argument if x.name else _LOOSE for x in rivals[:20])
        names = ", ".join(str(x) if x.name else "A, B, C" for x in rivals[:20])
        raise FileError(f"it holds several plants: {names}. Pass {options}.")
    return rivals[0], [x for x in found if x is not rivals[0]]


_LOOSE = 'variables={"A": "A"} (--use A=A)'


def _within(inner: Found, outer: Found) -> bool:
    return not outer.name or inner.name.startswith(f"{outer.name}.")


def _all_scalars(level: Variables) -> bool:
    return all(key in level and level[key].shape == (1, 1) and not level[key].kind for key in "ABC")


def _holds_matrices(level: Variables, choices: Choices) -> bool:
    named = [name for role in "ABC" if (name := choices.get(role))]
    return lookup(level, named[0]) is not None if named else bool(candidates(level))


def _search(top: Variables, choices: Choices) -> tuple[list[Found], list[FileError]]:
    """Go through the structs and small cells, level by level."""
    found, problems, waiting = [], [], [Found("", [top])]
    for place in waiting:
        if _holds_matrices(place.levels[-1], choices):
            found.append(place)
        for key, variable in place.levels[-1].items():
            name = f"{place.name}.{key}" if place.name else key
            small = variable.kind == "cell" and max(variable.shape or (0,)) <= _LARGEST_CELL
            if variable.kind in READABLE + OTHER_MODELS:
                found += [] if "A" in choices else [Found(name, place.levels, variable)]
            elif (small or variable.kind == "struct") and len(place.levels) <= _DEEPEST:
                try:
                    if len(waiting) < _MOST_GROUPS:
                        waiting.append(Found(name, [*place.levels, variable.members()]))
                except LMIDesignError as error:  # it may be some other, unrelated struct
                    problems.append(FileError(str(error)))
    if not found and not problems and choices.keys() & {"A", "B", "C"}:
        found = waiting[:1]  # so that the missing name is reported
    return found, problems


def _named(top: Variables, system: str, choices: Choices) -> Found:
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
            'use variables={"A": "NAME"} (--use A=NAME).'
        )
    inner = find_system(variable.members(), None, choices)[0]
    return Found(f"{system}.{inner.name}".rstrip("."), levels + inner.levels, inner.model)


def _nothing(top: Variables) -> FileError:
    missing = ", ".join(key for key in "ABC" if key not in top and key.lower() not in top)
    return NoModelError(
        f"it has no {missing}; it holds {listing(top)}. Save A, B and C in it, or name them, as in "
        'variables={"A": "A1", "B": "B1", "C": "C1"} (--use A=A1 --use B=B1 --use C=C1).'
    )
