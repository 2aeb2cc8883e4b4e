"""What a log's file held."""

from typing import Any

from .._numerics.values import Array


class Log(tuple[Array, Array]):
    """The pair (u, y), with the period in seconds and the columns' names where they are known.

    ``notes`` say what was passed over or changed in reading it.
    """

    dt: float | None
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None
    notes: tuple[str, ...]

    def __new__(
        cls,
        u: Array,
        y: Array,
        dt: float | None = None,
        input_names: tuple[str, ...] | None = None,
        output_names: tuple[str, ...] | None = None,
        notes: tuple[str, ...] = (),
    ) -> "Log":
        log = super().__new__(cls, (u, y))
        log.dt, log.input_names, log.output_names = dt, input_names, output_names
        log.notes = notes
        return log

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)

    @property
    def u(self) -> Array:
        """The inputs, with a row for each step."""
        return self[0]

    @property
    def y(self) -> Array:
        """The outputs, with a row for each step."""
        return self[1]
