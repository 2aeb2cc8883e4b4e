"""Check a caller's numbers and short lists.

The command line imports this module, so it must not import numpy.
"""

import itertools
import math
import numbers
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import fields
from typing import Any, Literal, NamedTuple, TypeAlias

from ..errors import ArgumentError, LMIDesignError, checks_argument

MAX_STATES = 2000
"""A plant may have at most this many states, inputs or outputs, and a generator this many states.

A larger size is refused before anything is allocated for it.
"""

MAX_WINDOW = 10**9  # the longest window of a rule, in steps
_MAX_SHOWN_LENGTH = 60  # the most characters of a caller's value that a message repeats

Channels: TypeAlias = int | Iterable[int]
PerActuator: TypeAlias = float | Iterable[float | None]
Subsets: TypeAlias = Literal["all", "each", "any"] | Iterable[Iterable[int]]


def is_collection(value: Any) -> bool:
    """Whether a value has items to iterate over. Text does not count."""
    try:
        iter(value)
    except TypeError:
        return False
    return not isinstance(value, str)


def shown(value: object) -> str:
    """Return a caller's value, short enough for a message."""
    try:
        text = repr(value)
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "a number of thousands of digits"
    return text if len(text) <= _MAX_SHOWN_LENGTH else f"{text[: _MAX_SHOWN_LENGTH - 3]}..."


def listed(name: str, value: Any, most: int) -> list[Any]:
    """Return the items of an iterable, or a single value as a list of one.

    More than ``most`` items are refused, so an endless iterator does no harm.
    """
    if not is_collection(value):
        return [value]
    items = list(itertools.islice(value, most + 1))
    if len(items) > most:
        raise ArgumentError(f"{name} has more than the limit of {most:,} values. Give fewer.")
    return items


@checks_argument
def number(
    name: str,
    value: Any,
    low: float,
    high: float = math.inf,
    *,
    closed: bool = False,
    why: str = "",
    error: type[LMIDesignError] = ArgumentError,
) -> float:
    """Return a finite real number between ``low`` and ``high``, ends included if ``closed``.

    ``why`` is a sentence that is added to the error message.
    """
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = math.inf
        with suppress(OverflowError):
            x = float(value)
        if math.isfinite(x) and (low <= x <= high if closed else low < x < high):
            return x
    if high == math.inf:
        wanted = f"of at least {low:g}" if closed else f"greater than {low:g}"
    else:
        wanted = f"from {low:g} to {high:g}" if closed else f"strictly between {low:g} and {high:g}"
    text = f"{name} must be a finite number {wanted}, not {shown(value)}. {why}"
    raise error(text.strip())


@checks_argument
def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return a whole number from ``low`` to ``high``."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if whole and not isinstance(value, bool) and low <= value <= high:
        return int(value)
    wanted = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
    raise ArgumentError(f"{name} must be a whole number {wanted}, not {shown(value)}.")


@checks_argument
def indices(name: str, value: Any, count: int) -> tuple[int, ...]:
    """Return the sorted channel numbers in ``value``, each counted from 0."""
    items = listed(name, value, MAX_STATES)
    if not items:
        raise ArgumentError(f"{name} is empty. List at least one channel, or leave it out.")
    chosen = [integer(f"Each index in {name} (counted from 0)", i, 0, count - 1) for i in items]
    if len(set(chosen)) < len(chosen):
        raise ArgumentError(f"{name} lists a channel twice: {chosen}. List each once.")
    return tuple(sorted(chosen))


@checks_argument
def per_actuator(name: str, value: Any, count: int) -> tuple[float, ...]:
    """Expand one non-negative limit, or one per actuator. ``inf`` and None mean no limit."""
    items = listed(name, value, MAX_STATES) if is_collection(value) else [value] * count
    if len(items) != count:
        raise ArgumentError(
            f"{name} has {len(items)} values. Give one number, or one per actuator ({count})."
        )
    return tuple(
        math.inf
        if x is None or (isinstance(x, numbers.Real) and x == math.inf)
        else number(name, x, 0, closed=True)
        for x in items
    )


# --------------------------------------------------------------------------------------------------
# The description of a setting, from which it is checked, saved and given a flag.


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


def file_format(holder: Any) -> int:
    """Return the oldest version of the design file format that holds what the fields are set to."""
    known, defaults = settings(holder), type(holder)
    changed = [name for name in known if getattr(holder, name) != getattr(defaults, name)]
    return max((known[name].since for name in changed), default=1)
