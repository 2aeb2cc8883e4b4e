"""Array types, and the base of the immutable objects that hold arrays."""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Value:
    """Base for frozen dataclasses: read-only arrays, and equality by content.

    Subclasses use ``@dataclass(frozen=True, eq=False)`` and own the arrays they are given.
    """

    def __post_init__(self) -> None:
        for item in vars(self).values():
            if isinstance(item, np.ndarray):
                item.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        assign(self, state)

    def _content(self) -> tuple[Any, ...]:
        items = (getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]
        return tuple(
            (item.shape, (item + 0.0).tobytes()) if isinstance(item, np.ndarray) else item
            for item in items
        )

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())


def assign(value: Value, items: dict[str, Any]) -> None:
    """Set the fields of a value that is being built or unpickled."""
    vars(value).update(items)
    Value.__post_init__(value)
