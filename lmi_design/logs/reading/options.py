"""The caller's choices on how to read a log."""

from typing import Any, NamedTuple

from ...errors import ArgumentError
from ...model import checks
from .units import UNITS, seconds_in


class Options(NamedTuple):
    """The reading options of ``load_log``, with ``time_unit`` converted to seconds."""

    time: list[Any]
    dt: float | None
    decimal: str | None
    time_unit: float | None
    day_first: bool | None
    header: int | None
    sheet: str | int | None

    @classmethod
    def of(
        cls,
        time: Any = None,
        dt: Any = None,
        decimal: Any = None,
        time_unit: Any = None,
        day_first: Any = None,
        header: Any = None,
        sheet: Any = None,
    ) -> "Options":
        """Check the arguments."""
        if not isinstance(decimal, str | None) or decimal not in (None, ".", ","):
            raise ArgumentError(f'decimal must be "." or ",", not {checks.shown(decimal)}.')
        unit = seconds_in(time_unit) if isinstance(time_unit, str) else None
        if unit is None and time_unit is not None:
            raise ArgumentError(
                f"time_unit is {checks.shown(time_unit)}. Give one of {', '.join(UNITS)}."
            )
        if not isinstance(sheet, str | None):
            sheet = checks.integer("sheet", sheet, 0)
        return cls(
            [] if time is None else checks.listed("time", time, 3),
            checks.period(dt),
            decimal,
            unit,
            None if day_first is None else checks.answer("day_first", day_first),
            # There is no line 0, so that can only mean the first.
            None if header is None else max(1, checks.integer("header", header, 0, 10**6)),
            sheet,
        )
