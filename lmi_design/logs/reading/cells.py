"""Tell what kind of thing one cell of text holds."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

Kind = Literal["number", "quantity", "switch", "stamp", "gap", "text"]
VALUES: tuple[Kind, ...] = ("number", "quantity", "switch", "stamp")

_LONGEST = 64  # characters; a longer cell is text
_NUMBER = r"[-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d+)?"
QUANTITY = re.compile(
    rf"({_NUMBER}) ?((?![eE]$)(?:[^\W\d]|[%°‰])[^\s\d]*(?:\d[^\s\d]*)?(?: ?[CF])?)"
)
SWITCHES = {
    **dict.fromkeys(("on", "true", "yes", "open", "ein", "wahr"), 1.0),
    **dict.fromkeys(("off", "false", "no", "closed", "aus", "falsch"), 0.0),
}
_GAP = re.compile(
    r"|[-+]?(nan|inf|∞)|n/?a|nat|<na>|null|none|-+|\?+|\*+|#+|#[a-z/0]+[!?]?|ovf|err|missing|unknown"
    # The states that historians and OPC servers write in place of a value:
    r"|\D*\b(bad|uncertain|invalid|error|fault|fail|time ?out|timed out|off-?line|shutdown|stale"
    r"|overflow|overload|(over|under) ?range|out of (range|serv)|no (data|value|sample|result)"
    r"|no signal|not connect|disconnected|pt created|scan off|intf shut|configure|undefined"
    r"|unavailable)\D*",
    re.IGNORECASE,
)
_DATE = r"\d{1,4}(?P<mark>[-./])(\d{1,2}|[A-Za-z]{3,9})(?P=mark)\d{1,4}"
_CLOCK = r"\d+:\d\d?(:\d\d?)?([.,:]\d+)?"
_ZONE = r"( ?[AaPp]\.?[Mm]\.?)?( ?[A-Z]{1,5})?( ?[-+]\d\d?(:?\d\d)?)?( \d{4})?"
_STAMP = re.compile(
    rf"(?:[\w#,./ -]*[ T_#/-])?{_CLOCK}{_ZONE}|{_DATE}([ _T]\d\d?[-.]\d\d[-.]\d\d([.,]\d+)?)?"
    r"|(\d\d?[ .]+[A-Za-z]{3,9}|[A-Za-z]{3,9}[ .]+\d\d?)[., ]+(19|20)\d\d"
    r"|(19|20)\d\d[01]\d[0-3]\d[T_ -]?[0-2]\d[0-5]\d[0-5]\d(\.\d+)?Z?",
    re.ASCII,
)
_GROUPED = re.compile(r"\d{1,3}(\.\d{3})+")  # such as 1.234.567, which is no date
# Typographic minus signs and apostrophes become ASCII, and invisible characters are removed.
_PLAIN = {0x2212: "-", 0x2019: "'", 0x200B: None, 0x200E: None, 0x200F: None, 0xFEFF: None}


def tidy(cell: str) -> str:
    """Return a cell without padding, and with ASCII digits, spaces and signs."""
    if not cell.isascii():
        if re.search("[\udc80-\udcff]", cell):
            cell = cell.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN)
    return cell.strip()


def is_number(cell: str) -> bool:
    """Return whether a cell from ``tidy`` is a number, with either decimal mark."""
    return bool(re.fullmatch(_NUMBER, cell, re.ASCII))


@lru_cache(4096)
def kind_of(cell: str) -> Kind:
    """Classify a cell from ``tidy``.

    A "quantity" is a number with a unit, a "switch" is a word for on or off, and a "stamp" is a
    date or a clock time.
    """
    if len(cell) > _LONGEST:
        return "text"
    if _STAMP.fullmatch(cell) and not _GROUPED.fullmatch(cell):
        return "stamp"
    if is_number(cell):
        return "number"
    if _GAP.fullmatch(cell):
        return "gap"
    if cell.lower() in SWITCHES:
        return "switch"
    return "quantity" if QUANTITY.fullmatch(cell) else "text"
