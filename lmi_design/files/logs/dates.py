"""Turn dates and clock times into seconds.

dateutil reads each distinct date and hour, with its AM or PM and its offset. That is slow, but a
log has few of them. The minutes and seconds are added from their digits, for all rows at once.
"""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import dateutil.parser
import numpy as np

from ..._numerics.values import Array
from .table import Cells, kind_of, tidy

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day first", "month first", "year first"
IN_MINUTES, IN_SECONDS = "hours and minutes", "minutes and seconds"
_LONGEST = 64  # characters
_EPOCH = datetime.datetime(1970, 1, 1)
_NO_DATE = datetime.datetime(2000, 1, 1)  # a leap year, for dates without one
# These match a cell whose digits are all written as 0.
_CLOCKS = (
    re.compile(r"(?<![0:])(?P<h>0+):(?P<m>00?)(?::(?P<s>00?))?(?:[.,:](?P<f>0+))?"),
    re.compile(r"(?<=0[ _T])(?P<h>00?)[-.](?P<m>00)[-.](?P<s>00)(?:[.,](?P<f>0+))?$"),
    re.compile(r"^0{8}[T_ -]?(?P<h>00)(?P<m>00)(?P<s>00)(?:\.(?P<f>0+))?"),
)
_HOUR_ALONE = re.compile(r"\d+:00(?!.* \d{4}$).*")
_DAYS = re.compile(r"-?(?:(0+)(?: days?,? |\.))?")  # before an elapsed time
_SHORT_DATE = re.compile(r"(?<![\d./-])(\d\d?)([-./])(\d\d?)(?:\2(\d{4}|\d\d))?(?![\d:])")

Fault = Callable[[int, str], Exception]


class Stamps(NamedTuple):
    """A column of times in seconds.

    ``readings`` has the seconds under each interpretation that all the cells allow, such as day
    first or month first, with the likeliest first. ``dated`` times count from 1970, and the others
    from midnight. ``zoned`` times had an offset from UTC.
    """

    readings: dict[str, Array]
    dated: bool
    zoned: bool


def _distinct(characters: Array) -> tuple[Array, Array]:
    """Return the first row of each distinct text, and for each row the number of its text."""
    texts = np.ascontiguousarray(characters).view(f"S{characters.shape[1]}").ravel()
    new = np.append(True, texts[1:] != texts[:-1])
    runs = np.flatnonzero(new)
    _, firsts, numbers = np.unique(texts[runs], return_index=True, return_inverse=True)
    return runs[firsts], np.repeat(numbers, np.diff(runs, append=len(texts)))


def _characters(cells: Cells, fault: Fault) -> Array:
    """Return the tidy cells as a matrix of bytes."""
    if not isinstance(cells, list):
        raw = cells.view(np.uint8).reshape(len(cells), -1)
        if (raw[:, 0] > ord(" ")).all() and (raw[:, -1] > ord(" ")).all():
            return raw
        return np.strings.strip(cells).view(np.uint8).reshape(len(cells), -1)
    joined = "\0".join(cells)
    if not joined.isascii() or " \0" in joined or "\0 " in joined or joined != joined.strip():
        cells = [tidy(x).encode("ascii", "replace").decode() for x in cells]
    if (longest := max(map(len, cells))) > _LONGEST:
        raise fault([len(x) for x in cells].index(longest), "is no date or time")
    width = max(longest, 1)
    return np.array(cells, f"S{width}").view(np.uint8).reshape(len(cells), width)


def _text(characters: Array) -> str:
    return characters.tobytes().rstrip(b"\0").decode()


def read_stamps(cells: Cells, fault: Fault) -> Stamps:
    """Read a column of texts, or an array of bytes. ``fault`` makes the error for a row."""
    characters = _characters(cells, fault)
    digits = characters - np.uint8(ord("0"))
    digits *= digits < 10
    shapes = characters - digits  # each cell with all its digits written as 0
    firsts, shape_numbers = _distinct(shapes)
    for row in np.sort(firsts).tolist():
        if kind_of(_text(characters[row])) != "stamp":
            raise fault(row, "is no date or time")
    order = np.argsort(shape_numbers, kind="stable")
    seconds, hour_numbers = np.zeros(len(cells)), np.zeros(len(cells), int)
    hours: list[tuple[int, str]] = []  # a row, and the text that dateutil is to read
    two_fields = []
    for rows in np.split(order, np.cumsum(np.bincount(shape_numbers))[:-1]):
        own = characters if len(rows) == len(cells) else characters[rows]
        part = _Part(own, _text(shapes[rows[0]]))
        if part.out_of_range.any():
            raise fault(rows[part.out_of_range][0], "has more than 59 minutes or seconds")
        seconds[rows], hour_numbers[rows] = part.seconds, len(hours) + part.hour_numbers
        hours += [(rows[i], text) for i, text in part.hours]
        two_fields.append(part.two_fields)
    starts = _hour_starts(sorted(set(hours)), fault)
    places = {x: i for i, x in enumerate(sorted(set(hours)))}
    chosen = np.array([places[x] for x in hours])[hour_numbers]
    readings = {name: x[chosen] + seconds for name, x in starts.readings.items()}
    if all(two_fields):
        (clock,) = readings.values()
        readings = {IN_MINUTES: clock} if clock.max() < 86400 else {}
        readings[IN_SECONDS] = clock / 60
    return starts._replace(readings=readings)


class _Part:
    """The rows of one shape, such as "00.00.0000 00:00:00", whose fields lie at the same places.

    ``seconds`` is the part of each time that is read directly from the digits. ``hours`` lists the
    distinct texts that are left for dateutil, each with its first row, and ``hour_numbers`` gives
    each row's index in that list. ``two_fields`` is set for a bare "08:15", which may be hours and
    minutes, or minutes and seconds.
    """

    def __init__(self, characters: Array, shape: str) -> None:
        self.characters = characters
        self.clock = clock = next(filter(None, (x.search(shape) for x in _CLOCKS)), None)
        self.seconds, self.two_fields = np.zeros(len(characters)), False
        self.out_of_range = np.zeros(len(characters), bool)
        if clock is None:
            firsts, self.hour_numbers = _distinct(characters)
            self.hours = [(i, _text(characters[i])) for i in firsts]
            return
        minutes, seconds = self._digits(clock.span("m")), self._digits(clock.span("s"))
        fraction = self._digits(clock.span("f")) / 10.0 ** len(clock["f"] or "")
        self.out_of_range = (minutes > 59) | (seconds > 60)
        self.seconds = 60 * minutes + seconds + fraction
        start, stop = clock.span("h")
        if clock.end() == len(shape) and (days := _DAYS.fullmatch(shape[:start])):
            self.seconds += 3600 * self._digits((start, stop)) + 86400 * self._digits(days.span(1))
            if clock["f"] and not clock["s"]:  # as in 59:58.5
                self.seconds = (self.seconds - fraction) / 60 + fraction
            self.seconds *= -1 if shape[0] == "-" else 1
            self.two_fields = not (clock["s"] or clock["f"] or days[1])
            self.hour_numbers, self.hours = np.zeros(len(characters), int), [(0, "")]
            return
        rest = np.hstack([characters[:, :stop], characters[:, clock.end() :]])
        firsts, self.hour_numbers = _distinct(rest)
        self.hours = []
        for i in firsts:
            text = _text(characters[i])
            date = re.sub(r"^[A-Z]+#|(?<=\d)[T_/-]$", "", text[:start])
            self.hours.append((i, f"{date} {text[start:stop]}:00{text[clock.end() :]}".strip()))

    def _digits(self, span: tuple[int, int]) -> Array:
        total = np.zeros(len(self.characters))
        for place in range(*span):
            total *= 10
            total += self.characters[:, place] - ord("0")
        return total


def _parsed(text: str, order: str) -> datetime.datetime | None:
    """Parse a date in that order of fields, or return None. A zone's name counts as local time."""
    if not text:
        return _NO_DATE
    short = _SHORT_DATE.search(text)
    try:
        found = dateutil.parser.parse(
            text,
            default=_NO_DATE,
            dayfirst=bool(short) and order == DAY_FIRST,
            yearfirst=bool(short) and order == YEAR_FIRST,
            tzinfos=lambda name, offset: offset,
        )
        found.utcoffset()
    except (ValueError, OverflowError, ArithmeticError, TypeError):
        return None
    if short:  # dateutil silently falls back on another order
        fields = {DAY_FIRST: found.day, MONTH_FIRST: found.month, YEAR_FIRST: found.year % 100}
        second = found.day if order == MONTH_FIRST else found.month
        long_year = order == YEAR_FIRST and len(short[4] or "") != 2
        if (int(short[1]), int(short[3])) != (fields[order], second) or long_year:
            return None
    return found


def _hour_starts(hours: list[tuple[int, str]], fault: Fault) -> Stamps:
    """Return the seconds at the start of each hour, under each order of day, month and year."""
    short = next(filter(None, (_SHORT_DATE.search(text) for _, text in hours)), None)
    orders = [MONTH_FIRST, DAY_FIRST, YEAR_FIRST] if short else [MONTH_FIRST]
    if short and short[2] == ".":  # no country writes the month first with dots
        orders = [DAY_FIRST, YEAR_FIRST]
    parsed, failures = {}, []
    for order in orders:
        moments = []
        for row, text in hours:
            if (moment := _parsed(text, order)) is None:
                failures.append(row)
                break
            moments.append(moment)
        else:
            parsed[order] = moments
    if not parsed:
        raise fault(
            max(failures), "is no date, or its day and month are not in the order used above"
        )
    forms = [
        (bool(text) and not _HOUR_ALONE.fullmatch(text), x.tzinfo is not None)
        for (_, text), x in zip(hours, next(iter(parsed.values())), strict=True)
    ]
    for (row, _), form in zip(hours, forms, strict=True):
        if form != forms[0]:
            raise fault(row, "differs from the times above it in having a date or an offset")
    dated, zoned = forms[0]
    origin = _EPOCH if dated else _NO_DATE
    readings = {order: np.array([_elapsed(x, origin) for x in xs]) for order, xs in parsed.items()}
    return Stamps(readings, dated, zoned)


def _elapsed(moment: datetime.datetime, origin: datetime.datetime) -> float:
    offset = moment.utcoffset() or datetime.timedelta()
    return (moment.replace(tzinfo=None) - origin - offset).total_seconds()
