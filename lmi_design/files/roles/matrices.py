"""Find A, B, C and D among the names that people give them."""

from typing import NamedTuple

from ...errors import FileError
from ..formats.variables import Variables
from .scope import Choices, Scope, described, has_shape, listing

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
