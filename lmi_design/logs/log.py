"""What a log's file held."""

from typing import Any

from .._numerics.values import Array


class Log(tuple[Array, Array]):
    """The pair (u, y), with the period in seconds and the columns' names where they are known."""

    dt: float | None
    input_names: tuple[str, ...] | None
    output_names: tuple[str, ...] | None

    def __new__(
        cls,
        u: Array,
        y: Array,
        dt: float | None = None,
        input_names: tuple[str, ...] | None = None,
        output_names: tuple[str, ...] | None = None,
    ) -> "Log":
        log = super().__new__(cls, (u, y))
        log.dt, log.input_names, log.output_names = dt, input_names, output_names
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
