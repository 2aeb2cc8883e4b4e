"""How to read a log: the units of its times, and the caller's options."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from ...errors import ArgumentError
from ...model import checks
from .table import tidy

# --------------------------------------------------------------------------------------------------
# Recognise units of time, and the usual names of a column of times.

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ns": r"ns|nsecs?|nanos|nanosec(ond)?s?",
    "us": r"[uμ]s|[uμ]secs?|micros|microsec(ond)?s?",
    "ms": r"ms|msecs?|millis|millitm|millisec(ond)?s?",
    "s": r"s|secs?|seconds?|sek|sekunden",
    "min": r"mins?|minute[sn]?",
    "h": r"h|hrs?|hours?|std|stunden",
    "d": r"d|days?|tage",
}
_TIME = r"(date)?time(stamp)?|date|stamp|zeit(stempel)?|datum|temps|tiempo|tempo|tijd|tout|uptime"
_SCALED = re.compile(
    r"(?:^|[(\[/])x? ?"
    r"(?:10\^(?P<power>-?[0-9])|(?P<factor>[0-9]{1,9}(?:\.[0-9]{1,9})?(?:e-?[0-9])?))"
    r" ?(?P<unit>[^\W\d]+)[)\]]?$"
)
_FILLER = r"elapsed|rel(ative)?|abs(olute)?|unix|epoch|utc|local|in|since|start"


def seconds_in(unit: str) -> float | None:
    """Return the seconds in a unit, or None if it is no unit of time."""
    word = tidy(unit).casefold()
    return next((UNITS[k] for k, x in _SPELLINGS.items() if re.fullmatch(x, word)), None)


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label))


def labelled_unit(labels: Iterable[str]) -> float | None:
    """Return the unit in a row of units, or in a name such as "t_ms" or "time (100 ms)"."""
    for label in map(tidy, labels):
        if (scaled := _SCALED.search(label)) and (unit := seconds_in(scaled["unit"])):
            factor = float(scaled["factor"] or f"1e{scaled['power']}")
            return factor * unit if factor else None
        units = [seconds_in(x) for x in _words(label)]
        if len(found := {x for x in units if x is not None}) == 1:
            return found.pop()
    return None


def names_time(name: str) -> bool:
    """Return whether a name means "time", with at most a unit. A capital T is a temperature."""
    words = [x for x in _words(name) if not re.fullmatch(_FILLER, x.lower())]
    if name.lower() in ("x_value", "x-axis") or name.lower().startswith(("elapsed", "epoch")):
        return True
    is_time_word = [x == "t" or bool(re.fullmatch(_TIME, x.lower())) for x in words]
    plain = all(known or seconds_in(x) for known, x in zip(is_time_word, words, strict=True))
    return plain and (any(is_time_word) or any(len(x) > 2 and x.lower() != "min" for x in words))


# --------------------------------------------------------------------------------------------------
# The caller's choices on how to read a log.


class Options(NamedTuple):
    """The reading options of ``load_log``, with ``time_unit`` converted to seconds."""

    time: list[Any]
    dt: float | None
    decimal: str | None
    time_unit: float | None
    day_first: bool | None
    header: int | None
    sheet: str | int | None
    mode: Any = None
    automatic: tuple[Any, ...] = ()
    good: tuple[Any, ...] = ()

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
        mode: Any = None,
        automatic: Any = None,
        good: Any = None,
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
        if automatic is not None and mode is None:
            raise ArgumentError("`automatic=` lists values of a column. Name that as `mode=`.")
        return cls(
            [] if time is None else checks.listed("time", time, 3),
            checks.period(dt),
            decimal,
            unit,
            None if day_first is None else checks.answer("day_first", day_first),
            # There is no line 0, so that can only mean the first.
            None if header is None else max(1, checks.integer("header", header, 0, 10**6)),
            sheet,
            mode,
            () if automatic is None else tuple(checks.listed("automatic", automatic, 100)),
            () if good is None else tuple(checks.listed("good", good, 100)),
        )
