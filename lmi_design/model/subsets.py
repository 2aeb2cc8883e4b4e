"""The subsets of sensors that an attacker may replay."""

import itertools
from collections.abc import Sequence
from typing import Any

from ..errors import ArgumentError
from . import scalars

MAX_SENSORS_FOR_ANY = 8
MAX_SUBSETS = 2**MAX_SENSORS_FOR_ANY - 1

Subset = tuple[int, ...]


def listed_subsets(name: str, value: Any, p: int) -> list[Subset]:
    """Return the distinct subsets that "all", "each", "any" or a list of subsets stands for."""
    if isinstance(value, str):
        if value not in ("all", "each", "any"):
            raise ArgumentError(
                f'{name} is {scalars.shown(value)}. Give "all", "each", "any", or a list of '
                "subsets such as [[0], [1, 2]]."
            )
        if value == "any" and p > MAX_SENSORS_FOR_ANY:
            raise ArgumentError(
                f'{name}="any" is limited to {MAX_SENSORS_FOR_ANY} sensors, and the plant has {p}. '
                'Give "each", or list the subsets that an attacker can reach.'
            )
        sizes = {"all": [p], "each": [1, p], "any": range(1, p + 1)}[value]
        return list(dict.fromkeys(x for k in sizes for x in itertools.combinations(range(p), k)))
    items = scalars.listed(name, value, scalars.MAX_STATES)
    if not items or not all(map(scalars.is_collection, items)):
        raise ArgumentError(
            f"{name} must list subsets of sensors, and is {scalars.shown(value)}. Write [[0], [1]] "
            "for two single sensors, or [[0, 1]] for both together."
        )
    return list(dict.fromkeys(scalars.indices(f"a subset in {name}", x, p) for x in items))


def partial_replays(against: Any, p: int) -> tuple[Subset, ...]:
    """Return the subsets of ``against`` that leave some sensor live, the smallest first."""
    found = [x for x in listed_subsets("against", against, p) if len(x) < p]
    if len(found) > MAX_SUBSETS:
        raise ArgumentError(
            f"against has {len(found)} subsets, above the limit of {MAX_SUBSETS}. List fewer."
        )
    return tuple(sorted(found, key=lambda x: (len(x), x)))


def subset_name(subset: Subset, p: int, names: Sequence[str] | None) -> str:
    """Return "sensor 1", "sensors 0 and 2" or "all sensors", using ``names`` if there are any."""
    if len(subset) == p:
        return "all sensors"
    *first, last = (names[i] if names else str(i) for i in subset)
    listed = f"{', '.join(first)} and {last}" if first else last
    if names:
        return listed
    return f"sensors {listed}" if first else f"sensor {listed}"
