"""The names of a plant's inputs and outputs."""

from collections.abc import Sequence
from typing import Any

from ..errors import PlantError
from . import scalars

Names = Sequence[str] | str
_MAX_NAME_LENGTH = 200  # in characters


class _Kept(tuple[str, ...]):
    """Names that have been checked for a plant.

    The type lets ``dataclasses.replace`` change the number of channels: names of this type are then
    dropped, whereas a caller's own list of the wrong length is an error.
    """

    __slots__ = ()


def checked_names(argument: str, value: Any, count: int) -> tuple[str, ...] | None:
    """Return one distinct name per channel, or None."""
    if value is None or (isinstance(value, _Kept) and len(value) != count):
        return None
    names = (
        [value] if isinstance(value, str) else scalars.listed(argument, value, scalars.MAX_STATES)
    )
    if not all(isinstance(x, str) and x.strip() and len(x) <= _MAX_NAME_LENGTH for x in names):
        raise PlantError(
            f"{argument} is {scalars.shown(value)}. Give strings of 1 to {_MAX_NAME_LENGTH} "
            "characters."
        )
    found = _Kept(" ".join(x.split()) for x in names)
    if len(found) != count or len(set(found)) != count:
        raise PlantError(
            f"{argument} is {scalars.shown(value)}. Give {count} name(s), one for each channel and "
            "all different."
        )
    return found


def channel_name(names: Sequence[str] | None, kind: str, index: int) -> str:
    """Return a channel's name, or a label such as "sensor 0" if there are no names."""
    return names[index] if names else f"{kind} {index}"


def system_names(sys: Any) -> dict[str, Any]:
    """Return a python-control system's signal labels, unless they are its default ones."""
    found = {}
    for kind, letter in (("input", "u"), ("output", "y")):
        labels = list(getattr(sys, f"{kind}_labels", ()))
        if labels != [f"{letter}[{i}]" for i in range(len(labels))]:
            found[f"{kind}_names"] = labels
    return found
