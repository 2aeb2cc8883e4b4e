"""Turn dates and clock times into seconds.

dateutil reads each distinct date and hour, with its AM or PM and its offset. That is slow, but a
log has few of them. The minutes and seconds are added from their digits, for all rows at once.
"""

import datetime
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import dateutil.parser
import numpy as np

from ..._numerics.values import Array
from .table import LONGEST, Cells, kind_of, tidy

DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day first", "month first", "year first"
IN_MINUTES, IN_SECONDS = "hours and minutes", "minutes and seconds"
_EPOCH = datetime.datetime(1970, 1, 1)
# For dates without a year: a common year, a leap year, and a year before a leap year. They lie
# before 1970, so that a negative time shows that the weekday is not known.
_YEARS = {"": 1901, ", in a leap year": 1904, ", before a leap year": 1903}
_NO_DATE = datetime.datetime(1901, 1, 1)
# The hours from UTC. A name that several zones share is given the one that also has summer time.
_ZONES: dict[str, float] = {"UTC": 0, "UT": 0, "GMT": 0, "Z": 0, "WET": 0, "BST": 1, "IST": 1}
_ZONES |= {"WEST": 1, "CET": 1, "MET": 1, "MEZ": 1, "CEST": 2, "MEST": 2, "MESZ": 2, "EET": 2}
_ZONES |= {"EEST": 3, "ACST": 9.5, "AEST": 10, "ACDT": 10.5, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"NDT": -2.5, "ADT": -3, "NST": -3.5, "AST": -4, "EDT": -4, "EST": -5, "CDT": -5}
_ZONES |= {"CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9}
_ZONE = re.compile(
    r":00(?P<half> ?[AaPp]\.?[Mm]\b\.?)? ?(?P<name>[A-Z]{1,5})? ?"
    r"((?P<sign>[-+])(?P<h>\d\d?):?(?P<m>\d\d)?\b)?( \(.*\)|\[.*\])?"
)
_PACKED_DATE = re.compile(r"^(\d\d)(\d\d)(\d\d)(?= |$)")  # as in 240203
_BARE_HOUR = re.compile(r"(?<=[-./])(\d+)[ T](\d\d?)(?= ?([AaPp][Mm])?$)")  # as in 06/01/14 00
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
    if (longest := max(map(len, cells))) > LONGEST:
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
        clock = next(iter(readings.values()))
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
            self.hours = [(i, _BARE_HOUR.sub(r"\1 \2:00", _text(characters[i]))) for i in firsts]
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


class _Hour(NamedTuple):
    """A date and an hour as ``text``, with its first ``row``, and the zone that followed it."""

    row: int
    text: str
    zone: str
    offset: float | None  # in seconds, if it was written as a number

    @classmethod
    def of(cls, row: int, text: str) -> "_Hour":
        """Split off the zone, since dateutil takes GMT+0100 for an hour behind UTC."""
        text = _PACKED_DATE.sub(r"\1/\2/\3", text)
        if (found := _ZONE.search(text)) is None:
            return cls(row, text, "", None)
        offset = None
        if found["sign"]:
            offset = int(f"{found['sign']}1") * (3600 * int(found["h"]) + 60 * int(found["m"] or 0))
        text = f"{text[: found.start()]}:00{found['half'] or ''} {text[found.end() :]}".strip()
        return cls(row, text, found["name"] or "", offset)


def _parsed(text: str, order: str, year: int) -> datetime.datetime | None:
    """Parse a date in that order of fields, or return None. It may lack its ``year``."""
    if not text:
        return _NO_DATE
    short = _SHORT_DATE.search(text)
    try:
        found = dateutil.parser.parse(
            text,
            default=_NO_DATE.replace(year=year),
            dayfirst=bool(short) and order == DAY_FIRST,
            yearfirst=bool(short) and order == YEAR_FIRST,
            ignoretz=True,
        )
    except (ValueError, OverflowError, ArithmeticError, TypeError):
        return None
    if short:  # dateutil silently falls back on another order
        fields = {DAY_FIRST: found.day, MONTH_FIRST: found.month, YEAR_FIRST: found.year % 100}
        second = found.day if order == MONTH_FIRST else found.month
        long_year = order == YEAR_FIRST and len(short[4] or "") != 2
        if (int(short[1]), int(short[3])) != (fields[order], second) or long_year:
            return None
    return found


def _moments(hours: list[_Hour], order: str, year: int) -> list[datetime.datetime]:
    """Parse the hours up to the first that fails. Dates without a year run on past December."""
    found: list[datetime.datetime] = []
    for hour in hours:
        moment = _parsed(hour.text, order, year)
        if moment and found and {moment.month, found[-1].month} == {1, 12}:
            moment = _parsed(hour.text, order, year := year + (1 if moment.month == 1 else -1))
        if moment is None:
            break
        found.append(moment)
    return found


def _offsets(hours: list[_Hour], fault: Fault) -> Array | None:
    """Return the seconds from UTC at each hour, or None if the times are local."""
    names = {x.zone for x in hours}
    if len(names) == 1 and _ZONES.get(hours[0].zone, 1) and all(x.offset is None for x in hours):
        return None
    if unknown := [x for x in hours if x.offset is None and x.zone not in _ZONES]:
        row = next((x.row for x in hours if x[2:] != hours[0][2:]), unknown[0].row)
        raise fault(
            row, "differs from the times above it in having a date or an offset that is known"
        )
    return np.array([3600 * _ZONES[x.zone] if x.offset is None else x.offset for x in hours])


def _hour_starts(texts: list[tuple[int, str]], fault: Fault) -> Stamps:
    """Return the seconds at the start of each hour, under each order of day, month and year."""
    hours = [_Hour.of(*x) for x in texts]
    dated = [bool(x.text) and not _HOUR_ALONE.fullmatch(x.text) for x in hours]
    if (not dated[0]) in dated:
        row = hours[dated.index(not dated[0])].row
        raise fault(row, "differs from the times above it in having a date")
    short = next(filter(None, (_SHORT_DATE.search(x.text) for x in hours)), None)
    orders = [MONTH_FIRST, DAY_FIRST, YEAR_FIRST] if short else [MONTH_FIRST]
    if short and short[2] == ".":  # no country writes the month first with dots
        orders = [DAY_FIRST, YEAR_FIRST]
    offsets, readings, failures = _offsets(hours, fault), {}, [0]
    for order, (remark, year) in itertools.product(orders, _YEARS.items()):
        has_year = _parsed(hours[0].text, order, 2000) == _parsed(hours[0].text, order, 2004)
        if remark and (has_year or not dated[0]):
            continue
        if len(moments := _moments(hours, order, year)) < len(hours):
            failures.append(hours[len(moments)].row)
            continue
        seconds = np.array(
            [(x - (_EPOCH if dated[0] else _NO_DATE)).total_seconds() for x in moments]
        )
        readings[order + remark] = seconds if offsets is None else seconds - offsets
    if not readings:
        raise fault(
            max(failures), "is no date, or its day and month are not in the order used above"
        )
    return Stamps(readings, dated[0], offsets is not None)
