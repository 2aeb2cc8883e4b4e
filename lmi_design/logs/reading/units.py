"""Recognise units of time, and the usual names of a column of times."""

import re
from collections.abc import Iterable

from .cells import tidy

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
    for label in labels:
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
