"""Find the models in a file, and A, B, C and D among the names that people give them."""

from typing import NamedTuple

from ...errors import ArgumentError, FileError, LMIDesignError
from ...model import checks
from ..formats.variables import Variable, Variables
from ..model_objects import OTHER_MODELS, READABLE
from .scope import Choices, Scope, described, has_shape, listing, lookup

# --------------------------------------------------------------------------------------------------
# Find A, B, C and D among the names that people give them.

# Sets of names for A, B, C and D that imply a discrete model, in order of preference for each role.
_DISCRETE_NAMES = (
    (("Ad",), ("Bd",), ("Cd", "C"), ("Dd", "D")),
    (("A_d",), ("B_d",), ("C_d", "C"), ("D_d", "D")),
    (("Phi",), ("Gamma", "Gam"), ("H", "Cd", "C"), ("Dd", "D")),
)


class Matrices(NamedTuple):
    """The names of A, B and C, the names that D may have, and whether they imply discrete time."""

    names: tuple[str, ...]
    feedthrough: tuple[str, ...]
    discrete: bool

    @property
    def choices(self) -> dict[str, str | None]:
        """The value of the argument ``variables`` that selects these matrices."""
        return dict(zip("ABC", self.names, strict=True))

    def __str__(self) -> str:
        return ", ".join(self.names)


def _shapes_fit(level: Variables, names: tuple[str, ...]) -> bool:
    """Whether the variables with these names have the kinds and shapes of A, B and C."""
    A, B, C = (level[name] for name in names)
    n = (A.shape or (1,))[0]
    return (
        not any(x.kind or x.empty for x in (A, B, C))
        and has_shape(A, (n, n))
        and (n == 1 or n in (B.shape or ())[:1])
        and (n == 1 or n in (C.shape or ())[-1:])
    )


def candidates(level: Variables) -> list[Matrices]:
    """Return each set of variables at one level that could be A, B and C.

    A set named A, B and C whose shapes do not fit is returned only if there is no other set.
    """
    level = {name.strip(): x for name, x in level.items()}
    found = []
    for (a,), b_names, c_names, d_names in _DISCRETE_NAMES:
        b = next((x for x in b_names if x in level), None)
        outputs = [
            c for c in c_names if b and a in level and c in level and _shapes_fit(level, (a, b, c))
        ]
        # Beside Ad the preferred name wins. Beside Phi both H and C are usual, so keep two.
        most = 2 if a == "Phi" else 1
        found += [Matrices((a, b or "", c), d_names, True) for c in outputs[:most]]
    for spell in (str.upper, str.lower):
        spelt = [(x for x in (spell(key), spell(key).swapcase()) if x in level) for key in "ABC"]
        names = tuple(next(x, "") for x in spelt)
        if all(names) and _shapes_fit(level, names):
            return [
                Matrices(names, ("D",) if "".join(names).isupper() else ("D", "d"), False),
                *found,
            ]
    names = tuple(key if key in level else key.lower() for key in "ABC")
    if not found and all(name in level for name in names):
        return [Matrices(names, ("D",), False)]
    return found


def well_shaped(level: Variables, matrices: Matrices) -> bool:
    """Whether the set could be a model, and is more than three unrelated scalars."""
    level = {name.strip(): x for name, x in level.items()}
    return _shapes_fit(level, matrices.names) and not has_shape(level[matrices.names[0]], (1, 1))


def choose(scope: Scope, continuous: bool | None) -> Matrices:
    """Return the only set of matrices that fits the caller's choices, or raise if several do."""
    asked = {role: scope.choices[role] for role in "ABC" if role in scope.choices}
    found = candidates(scope.own)
    if "A" in asked:
        matching = [x for x in found if x.names[0] == asked["A"]]
        found = matching or [_complete_set(scope, asked)]
    elif asked and not found:
        found = [Matrices(("A", "B", "C"), ("D",), False)]
    elif continuous and any(not x.discrete for x in found):
        found = [x for x in found if not x.discrete]
    found = [x._replace(names=tuple(map(str, (x.choices | asked).values()))) for x in found]
    found = _distinct(scope, found)
    if len(found) > 1:
        readings = [(f"For {x}", _arguments_for(scope, x, continuous)) for x in found]
        fact = f"it holds several sets of matrices: {'; '.join(map(str, found))}"
        raise scope.two_readings(fact, *readings)
    return found[0]


def _arguments_for(scope: Scope, matrices: Matrices, continuous: bool | None) -> str:
    if matrices.discrete:
        return scope.how(matrices.choices)
    return scope.how(matrices.choices, continuous=continuous is not False)


def _distinct(scope: Scope, found: list[Matrices]) -> list[Matrices]:
    """Drop a set that equals another, as after ``Ad = A``."""

    def same(first: str, second: str) -> bool:
        shape = (*(scope[first].shape or ()), 1, 1)[:2]
        a, b = (scope.numbers(name, (shape[0], shape[1])) for name in (first, second))
        return a is not None and b is not None and a.ravel().tolist() == b.ravel().tolist()

    return [
        x
        for i, x in enumerate(found)
        if not any(all(map(same, x.names, other.names)) for other in found[i + 1 :])
    ]


def _complete_set(scope: Scope, asked: Choices) -> Matrices:
    """Find the B, C and D that go with the A that the caller chose, such as B2 and C2 for A2."""
    a = str(asked["A"])
    parent, dot, leaf = a.rpartition(".")
    level = scope[parent].members() if parent and a not in scope.visible else scope.visible
    scope[a]  # raises FileError if there is no such variable
    names = [a]
    for role in "BCD":
        matching_name = role + leaf[1:] if leaf.startswith("A") else role
        options = [parent + dot + x for x in dict.fromkeys([matching_name, role]) if x in level]
        # If the file has both A and B, that B belongs to that A, and may be in another time base.
        belongs_to_other = role == "B" and options == ["B"] and "A" in level and a != "A"
        if role in asked or role == "D":
            names.append(str(asked.get(role, options[0] if options else "")))
        elif len(options) == 1 and not belongs_to_other:
            names.append(options[0])
        elif options:
            readings = [(f"For {x}", scope.how({role: x})) for x in options]
            raise scope.two_readings(f"it is not clear which {role} goes with {a}", *readings)
        else:
            raise FileError(
                f"it has no {role} to go with {a}; it holds {listing(scope.visible)}. "
                f"Name it, as in {scope.how({role: 'NAME'})}."
            )
    return Matrices(tuple(names[:3]), (names[3],), any(a == x[0][0] for x in _DISCRETE_NAMES))


def feedthrough(scope: Scope, matrices: Matrices, p: int, m: int) -> object:
    """Load D. In a workspace, a variable named D that has the wrong shape or kind is ignored."""
    if "D" in scope.choices:
        return scope.chosen("D")
    same_level = {name.strip() for name in scope.own}
    for name in matrices.feedthrough:
        if "." in name:
            return scope.take("D", name)
        if name in same_level and any(scope.free(name)):
            variable, shape = scope[name], (*(scope[name].shape or ()), 1, 1)[:2]
            if not scope.workspace or (has_shape(variable, (p, m)) and not variable.kind):
                return scope.take("D", name)
            values = scope.numbers(name, (shape[0], shape[1]))
            if values is None or values.any():
                scope.warnings.append(
                    f"ignored {name!r}, which is {described(variable)} and so not the {p} by {m} "
                    "feedthrough."
                )
            return None
    for name in scope.free("D", "d", *(["J"] if matrices.names[0] == "Phi" else [])):
        values = scope.numbers(name, (p, m))
        if values is not None and values.any():
            scope.warnings.append(
                f"ignored {name!r}. If it is the feedthrough, pass {scope.how({'D': name})}."
            )
    return None


# --------------------------------------------------------------------------------------------------
# Find the models in a file, at any depth, and pick the one that is meant.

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
