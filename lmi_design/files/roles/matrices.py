"""Find A, B, C and D among the names that people give them."""

from typing import NamedTuple

from ...errors import FileError
from ..formats.variables import Variables
from .scope import Choices, Scope, described, has_shape, listing

# Names that say "discrete". Each role's own names come first, and then the plain one.
_SAMPLED = (
    (("Ad",), ("Bd",), ("Cd", "C"), ("Dd", "D")),
    (("A_d",), ("B_d",), ("C_d", "C"), ("D_d", "D")),
    (("Phi",), ("Gamma", "Gam"), ("H", "Cd", "C"), ("Dd", "D")),
)


class Matrices(NamedTuple):
    """The names of A, B and C, those that D may have, and whether they say "discrete"."""

    names: tuple[str, ...]
    feedthrough: tuple[str, ...]
    discrete: bool

    @property
    def choices(self) -> dict[str, str | None]:
        """The ``variables`` that pick them."""
        return dict(zip("ABC", self.names, strict=True))

    def __str__(self) -> str:
        return ", ".join(self.names)


def _fit(level: Variables, names: tuple[str, ...]) -> bool:
    """Whether the headers allow these to be A, B and C."""
    A, B, C = (level[name] for name in names)
    n = (A.shape or (1,))[0]
    return (
        not any(x.kind or x.empty for x in (A, B, C))
        and has_shape(A, (n, n))
        and (n == 1 or n in (B.shape or ())[:1])
        and (n == 1 or n in (C.shape or ())[-1:])
    )


def candidates(level: Variables) -> list[Matrices]:
    """Return each set of matrices at one level. A misshapen A, B, C counts only on its own."""
    level = {name.strip(): x for name, x in level.items()}
    found = []
    for (a,), b_names, c_names, d_names in _SAMPLED:
        b = next((x for x in b_names if x in level), None)
        outputs = [c for c in c_names if b and a in level and c in level and _fit(level, (a, b, c))]
        # Cd belongs to Ad, but beside Phi both H and C are usual.
        found += [Matrices((a, b or "", c), d_names, True) for c in outputs[: 1 + (a == "Phi")]]
    for spell in (str.upper, str.lower):
        spelt = [(x for x in (spell(key), spell(key).swapcase()) if x in level) for key in "ABC"]
        names = tuple(next(x, "") for x in spelt)
        if all(names) and _fit(level, names):
            return [
                Matrices(names, ("D",) if "".join(names).isupper() else ("D", "d"), False),
                *found,
            ]
    names = tuple(key if key in level else key.lower() for key in "ABC")
    return found or [Matrices(names, ("D",), False)] * all(name in level for name in names)


def well_shaped(level: Variables, matrices: Matrices) -> bool:
    """Whether the set could be a model, and is more than three unrelated scalars."""
    level = {name.strip(): x for name, x in level.items()}
    return _fit(level, matrices.names) and not has_shape(level[matrices.names[0]], (1, 1))


def choose(scope: Scope, continuous: bool | None) -> Matrices:
    """Return the one set that the file and the caller leave."""
    asked = {role: scope.choices[role] for role in "ABC" if role in scope.choices}
    found = candidates(scope.own)
    if "A" in asked:
        matching = [x for x in found if x.names[0] == asked["A"]]
        found = matching or [_siblings(scope, asked)]
    elif asked and not found:
        found = [Matrices(("A", "B", "C"), ("D",), False)]
    elif continuous and any(not x.discrete for x in found):
        found = [x for x in found if not x.discrete]
    found = [x._replace(names=tuple(map(str, (x.choices | asked).values()))) for x in found]
    found = _distinct(scope, found)
    if len(found) > 1:
        readings = [(f"For {x}", _picks(scope, x, continuous)) for x in found]
        fact = f"it holds several sets of matrices: {'; '.join(map(str, found))}"
        raise scope.two_readings(fact, *readings)
    return found[0]


def _picks(scope: Scope, matrices: Matrices, continuous: bool | None) -> str:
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


def _siblings(scope: Scope, asked: Choices) -> Matrices:
    """Complete a caller's A, such as A2, with the B and C that can only belong to it."""
    a = str(asked["A"])
    stem, dot, leaf = a.rpartition(".")
    level = scope[stem].members() if stem and a not in scope.visible else scope.visible
    scope[a]  # it must exist
    names = [a]
    for role in "BCD":
        twin = role + leaf[1:] if leaf.startswith("A") else role
        options = [stem + dot + x for x in dict.fromkeys([twin, role]) if x in level]
        # A plain B beside a plain A is that A's, and may be in the other time base.
        foreign = role == "B" and options == ["B"] and "A" in level and a != "A"
        if role in asked or role == "D":
            names.append(str(asked.get(role, options[0] if options else "")))
        elif len(options) == 1 and not foreign:
            names.append(options[0])
        elif options:
            readings = [(f"For {x}", scope.how({role: x})) for x in options]
            raise scope.two_readings(f"it is not clear which {role} goes with {a}", *readings)
        else:
            raise FileError(
                f"it has no {role} to go with {a}; it holds {listing(scope.visible)}. "
                f"Name it, as in {scope.how({role: 'NAME'})}."
            )
    return Matrices(tuple(names[:3]), (names[3],), any(a == x[0][0] for x in _SAMPLED))


def feedthrough(scope: Scope, matrices: Matrices, p: int, m: int) -> object:
    """Load D. A variable of that name that cannot be it is passed over."""
    if "D" in scope.choices:
        return scope.chosen("D")
    beside = {name.strip() for name in scope.own}
    for name in matrices.feedthrough:
        if "." in name:
            return scope.take("D", name)
        if name in beside and any(scope.free(name)):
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
