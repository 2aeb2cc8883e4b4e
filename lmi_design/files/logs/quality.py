"""Read a column of qualities. Vendors give the same code different meanings."""

import re
from collections.abc import Collection

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from .mode import distinct_cells, plain_cell
from .table import Column, Table, kind_of

_BAD = re.compile(r".*\b(doubtful|questionable|suspect|schlecht|nok|not ?(good|ok))\b.*")
_GOOD = re.compile(r"(good|ok|valid|normal|gut|none|no ?error|-).*")
_CODE = re.compile(r"-?[1-9]\d*|0|0x[\da-f]+|-?[1-4]([,.' ]\d{3}){3}")
_OPC_GOOD = range(192, 256)  # classic OPC's good codes, in the low byte
_OPC_SIGNS = (192, 216)  # good, and good but overridden: either shows that these codes are used
_UA_SEVERITY = 2**30  # from here on, a status code of OPC UA is uncertain or bad
_AVEVA_GOOD = (0, 133)  # good, and good as the first value of a query
_MOST_CODES = 12  # a column with more values, of which none prevails, is a measurement


def bad_rows(table: Table, column: Column, good: Collection[object]) -> Array | None:
    """Mark the values of a signal that its qualities call bad, or return None if none is read.

    The caller's ``good`` values settle a column whose codes are not known. They override known ones
    only if they include one that is good there anyway.
    """
    marks, doubts, wanted = [], [], {plain_cell(x) for x in good}
    for quality in column.qualities:
        values, rows = distinct_cells(quality)
        seen = set(values) - {""}
        if len(seen) > _MOST_CODES and 2 * np.bincount(rows).max() < len(rows):
            continue
        bad = _bad_values(table, quality, seen)
        if bad is None:
            doubts.append((quality.name, values, rows))
        else:
            marks.append(
                np.isin(values, list(seen - wanted if wanted & (seen - bad) else bad))[rows]
            )
    # A "Status" may be a pump's, so its codes count only where there is no other quality.
    certain = [x for x in doubts if "status" not in x[0].lower()]
    for name, values, rows in [] if marks and not (wanted and certain) else certain or doubts:
        listed = [x for x in dict.fromkeys(values) if x]
        text = (
            f"{name!r:.40} holds {', '.join(listed[:_MOST_CODES])}, whose meanings differ between "
        )
        text += "vendors. List those that mean good as `good=`"
        if wanted and (certain or wanted & set(listed)):
            marks.append(~np.isin(values, [*wanted, ""])[rows])
        elif len(listed) > 1 and certain:
            raise FileError(f"{table.source}: {text}, or all of them to keep every value.")
        elif len(listed) > 1:
            table.warn(f"{text}, if it marks bad values. All values were kept")
    if not marks:
        return None
    return np.asarray(np.any(marks, axis=0))[slice(None) if column.rows is None else column.rows]


def _bad_values(table: Table, quality: Column, seen: set[str]) -> set[str] | None:
    """Return those of a column's values that mean bad, or None if that cannot be told."""
    name = re.sub(r"[\W_]", "", quality.name.lower())
    codes = {x: int(re.sub("[,.' ]", "", x), 0) % 2**32 for x in seen if _CODE.fullmatch(x)}
    words = seen - codes.keys()
    if any(kind_of(x) == "number" for x in words):  # a measurement, such as the quality of steam
        return set()
    if "questionable" in name and seen <= {"true", "false", "1", "0"}:
        return {"true", "1"}
    bad = {x for x in words if not _GOOD.fullmatch(x) and _says_bad(x)}
    if re.search("valid|good|qual", name) and (
        "true" in seen or ("1" in seen and "qual" not in name)
    ):
        return bad | {"false", "0"}
    if codes:
        bad_codes = _bad_codes(table, name, set(codes.values()))
        return None if bad_codes is None else bad | {k for k in codes if codes[k] in bad_codes}
    # Under "Status", words such as Running and Stopped say nothing against a value.
    return bad if "status" in name or all(x in bad or _GOOD.fullmatch(x) for x in words) else None


def _says_bad(word: str) -> bool:
    spaced = re.sub(r"[\d_]|(?<=^bad)|(?<=^uncertain)", " ", word)
    return kind_of(spaced) == "gap" or bool(_BAD.fullmatch(spaced))


def _bad_codes(table: Table, name: str, codes: set[int]) -> set[int] | None:
    """Return the bad codes, under the one convention that they and the column's name show."""
    if any(x % 256 in _OPC_SIGNS for x in codes):
        return {x for x in codes if x % 256 not in _OPC_GOOD or x >= _UA_SEVERITY}
    is_ua = "statuscode" in name or max(codes) >= _UA_SEVERITY
    if is_ua and not any(0 < x < 256 for x in codes):  # no code of OPC UA is that small
        return {x for x in codes if x >= _UA_SEVERITY}
    if name == "quality" and any(x.name.lower() == "qualitydetail" for x in table.columns):
        return codes.difference(_AVEVA_GOOD)
    return None
