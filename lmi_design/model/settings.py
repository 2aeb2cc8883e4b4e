"""The description of a setting, from which it is checked, saved and given a flag."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, Literal, NamedTuple


class Setting(NamedTuple):
    """One field of :class:`Limits` or :class:`Rule`.

    ``check`` takes the field's name, a caller's value and the object that the value must suit, and
    returns the value to keep. ``words`` says how the flag is read, and ``metavar`` and ``help``
    describe it. ``since`` is the first design format that holds the field.
    """

    check: Callable[[str, Any, Any], Any]
    words: Literal["integer", "number", "numbers", "subsets"] | tuple[str, ...]
    metavar: str | None
    help: str
    since: int = 1

    @property
    def metadata(self) -> dict[str, "Setting"]:
        """What a dataclass field takes as its ``metadata``."""
        return {"setting": self}


def settings(holder: Any) -> dict[str, Setting]:
    """Return the description of each field of a dataclass, by name."""
    return {x.name: x.metadata["setting"] for x in fields(holder)}
