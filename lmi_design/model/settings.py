"""The description of a setting, from which it is checked, saved and given a flag."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, Literal, NamedTuple


class Setting(NamedTuple):
    """The description of one field of :class:`Limits` or :class:`Rule`.

    Attributes
    ----------
    check
        Takes the field's name, a caller's value, and the object that the value must suit, such as
        the plant. Returns the value to keep.
    words
        How the command line parses the flag's arguments: the name of a type, or a tuple of choices.
    metavar, help
        The flag's placeholder and its help text.
    since
        The first version of the design file format that holds the field.
    """

    check: Callable[[str, Any, Any], Any]
    words: Literal["integer", "number", "numbers", "subsets"] | tuple[str, ...]
    metavar: str | None
    help: str
    since: int = 1

    @property
    def metadata(self) -> dict[str, "Setting"]:
        """The ``metadata`` that attaches this description to a dataclass field."""
        return {"setting": self}


def settings(holder: Any) -> dict[str, Setting]:
    """Return the description of each field of a dataclass, by name."""
    return {x.name: x.metadata["setting"] for x in fields(holder)}
