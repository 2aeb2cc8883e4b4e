"""What a plant's inputs and outputs are called."""

from collections.abc import Sequence
from typing import Any

from ..errors import PlantError
from . import scalars

Names = Sequence[str] | str
_LONGEST = 200  # characters


class _Kept(tuple[str, ...]):
    """Names that a plant already had. They are dropped if ``replace`` changes its size."""

    __slots__ = ()


def checked_names(argument: str, value: Any, count: int) -> tuple[str, ...] | None:
    """Return one distinct name per channel, or None."""
    if value is None or (isinstance(value, _Kept) and len(value) != count):
        return None
    names = (
        [value] if isinstance(value, str) else scalars.listed(argument, value, scalars.MAX_STATES)
    )
    if not all(isinstance(x, str) and x.strip() and len(x) <= _LONGEST for x in names):
        raise PlantError(
            f"{argument} is {scalars.shown(value)}. Give texts of 1 to {_LONGEST} characters."
        )
    found = _Kept(" ".join(x.split()) for x in names)
    if len(found) != count or len(set(found)) != count:
        raise PlantError(
            f"{argument} is {scalars.shown(value)}. Give {count} name(s), one for each channel and "
            "all different."
        )
    return found


def channel_name(names: Sequence[str] | None, kind: str, index: int) -> str:
    """Return a channel's name, or without names, one such as "sensor 0"."""
    return names[index] if names else f"{kind} {index}"


def system_names(sys: Any) -> dict[str, Any]:
    """Return a python-control system's signal labels, but not those that it makes up itself."""
    found = {}
    for kind, letter in (("input", "u"), ("output", "y")):
        labels = list(getattr(sys, f"{kind}_labels", ()))
        if labels != [f"{letter}[{i}]" for i in range(len(labels))]:
            found[f"{kind}_names"] = labels
    return found
