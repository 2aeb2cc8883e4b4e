"""Lines of ``name:value``, as a microcontroller prints them."""

import re
from collections import Counter

from ....errors import FileError
from ..cells import VALUES, Kind, kind_of, tidy
from ..layout import SAMPLE
from ..table import Column, Table
from .delimited import RECEIVED

_LONGEST_LINE = 5000  # characters of a line that are read
_MOST_NAMES, _MOST_CELLS = 1000, 5 * 10**7  # size limits of the table
_NAME = re.compile(
    r"(?:^|[,;\t|] *+)([^\W\d][^,;\t|:=]{0,60}) *[:=] *| ([^\W\d][^\s,;|:=]{0,60}) *[:=] *"
)


def _pairs(line: str) -> list[tuple[str, str]]:
    parts = _NAME.split(tidy(line)[:_LONGEST_LINE])
    names = (a or b for a, b in zip(parts[1::3], parts[2::3], strict=True))
    return [(name.strip(), x.strip(" ,;|\t")) for name, x in zip(names, parts[3::3], strict=True)]


def holds_pairs(text: str) -> bool:
    """Return whether most of the later lines in a sample of the text are ``name:value``."""
    lines = [x for x in text[:100_000].split("\n")[:SAMPLE] if x.strip()]
    later = [RECEIVED.sub("", x) for x in lines[len(lines) // 2 :]]
    numeric = sum(
        bool(_NAME.match(x)) and any(kind_of(value) in VALUES for _, value in _pairs(x))
        for x in later
    )
    return 2 * numeric > len(later)


def pairs_table(source: str, text: str) -> Table:
    """Give each name a column. If most lines have one pair, a row ends where a name comes again."""
    records = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        if stamp := RECEIVED.match(line):
            records.append((number, stamp[1], _pairs(line[stamp.end() :])))
        else:
            records.append((number, "", _pairs(line)))
    one_by_one = 2 * sum(len(pairs) == 1 for *_, pairs in records) > len(records)
    counts = Counter(name for *_, pairs in records for name, _ in pairs)
    if len(counts) > _MOST_NAMES or len(counts) * len(records) > _MOST_CELLS:
        raise FileError(f"{source} has {len(counts):,} names, above the size limit. Split it.")
    least = min(2, max(counts.values()))  # a name that comes once is a banner, or was cut
    cells: dict[str, list[str]] = {name: [] for name, count in counts.items() if count >= least}
    lines: list[int] = []
    stamps, unread = [], []
    for number, received, pairs in records:
        if not (known := [x for x in pairs if x[0] in cells]):
            unread.append(number)
            continue
        if len(dict(known)) < len(known):
            raise FileError(f"{source}, line {number}: a name comes twice. Correct the line.")
        if not (one_by_one and lines) or any(cells[name][-1] for name, _ in known):
            lines.append(number)
            stamps.append(received)
            for column in cells.values():
                column.append("")
        for name, value in known:
            cells[name][-1] = value or "-"
    if any(stamps):
        cells = {"received" if "time" in cells else "time": stamps} | cells
    table = Table(source, [Column((name,), x.copy, _kind(x), lines) for name, x in cells.items()])
    if unread:
        note = table.warn if unread[-1] > lines[0] else table.notes.append
        note(f"passed over {len(unread)} line(s) without values, from line {unread[0]} on")
    return table


def _kind(cells: list[str]) -> Kind:
    kinds = Counter(kind_of(x) for x in cells[:SAMPLE])
    return next((x for x, _ in kinds.most_common() if x != "gap"), "text")
