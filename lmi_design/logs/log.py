"""The inputs and outputs that were read from a log's file."""

from typing import Any

from .._numerics.values import Array


class Log(tuple[Array, Array]):
    """A log is the pair of arrays (u, y), with its period and names where they are known.

    Attributes
    ----------
    dt
        The sample period in seconds, or None if it is not known.
    input_names
        The names of the columns of u, or None if the file has none.
    output_names
        The names of the columns of y, or None if the file has none.
    notes
        What was skipped or changed while the file was read.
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
