"""Every check that a log passes on its way in. pandas objects need no import of pandas."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from .._numerics.values import Array
from ..design.result import Design
from ..errors import ArgumentError, FileError, PlantError, warn
from ..files.logs.clock import read_clock
from ..files.logs.grid import PERIOD_TOLERANCE, find_grids
from ..files.logs.loading import Log
from ..files.logs.options import Options, labelled_unit, names_time
from ..files.logs.table import Column, Table, kind_of, tidy
from ..model import checks
from ..model.checks import checked_names
from ..model.plant import Plant

Subject = TypeVar("Subject", bound=Design | Plant)
NameList = tuple[str, ...] | None
Skip = Iterable[tuple[int, int]] | Array
MAX_LOG_NUMBERS = 2 * 10**8
_MOST_RESTARTS = 0.1  # of the rows; a counting index that falls more often is reversed or shuffled


def checked_log(subject: Subject, u: Any, y: Any) -> tuple[Subject, Log]:
    """Check a caller's signals against a plant or a design. Return that with the columns' names."""
    subject = with_names(subject, frame_names(u), frame_names(y))
    plant = plant_of(subject)
    u, y = _signal_pair(u, y, plant.dt, plant)
    return subject, Log(u, y, plant.dt, plant.input_names, plant.output_names)


def checked_log_alone(u: Any, y: Any, dt: Any, input_names: Any, output_names: Any) -> Log:
    """Check a caller's signals, their period and their names, where there is no plant yet."""
    dt = checks.number("dt", dt, 0, why="It is the time between two rows, in seconds.")
    input_names = frame_names(u) if input_names is None else input_names
    output_names = frame_names(y) if output_names is None else output_names
    u, y = _signal_pair(u, y, dt)
    inputs = checked_names("input_names", input_names, u.shape[1])
    return Log(u, y, dt, inputs, checked_names("output_names", output_names, y.shape[1]))


def kept_rows(skip: Any, steps: int) -> Array:
    """Mark the rows that ``skip`` does not name, as pairs or with a flag for each row."""
    if getattr(getattr(skip, "dtype", None), "kind", "") == "b":
        if np.shape(skip) != (steps,):
            raise ArgumentError(
                f"skip has shape {np.shape(skip)}. Give a flag for each row ({steps})."
            )
        kept = ~np.asarray(skip)
    else:
        kept = np.ones(steps, bool)
        for item in checks.listed("skip", skip, checks.MAX_POINTS):
            ends = checks.listed("skip", item, checks.MAX_POINTS)
            if len(ends) != 2 or isinstance(item, range):
                raise ArgumentError(
                    f"skip holds {checks.shown(item)}. Give a list of pairs, each a first and a "
                    "last row, such as [(500, 620)]."
                )
            first = checks.integer("The first row to skip", ends[0], 0, steps - 1)
            kept[first : checks.integer("The last row to skip", ends[1], first) + 1] = False
    return kept


def without_rows(log: Log, kept: Array) -> Log:
    """Return the log with gaps for the measurements of the rows that are not kept."""
    y = np.where(kept[:, None], log.y, np.nan)
    return Log(log.u, y, log.dt, log.input_names, log.output_names)


def is_renamed(plant: Plant, inputs: NameList, outputs: NameList) -> bool:
    """Whether a log's columns have other names than the plant's channels."""
    pairs = (plant.input_names, inputs), (plant.output_names, outputs)
    return any(
        own and logged and set(map(tidy, own)) != set(map(tidy, logged)) for own, logged in pairs
    )


def matched_to(subject: Subject, log: Log) -> Subject:
    """Refuse a log with other columns than the plant's. Unnamed channels take the log's names."""
    plant, m, p = plant_of(subject), log.u.shape[1], log.y.shape[1]
    if (m, p) != (plant.m, plant.p):
        raise ArgumentError(
            f"The plant has {plant.m} input(s) and {plant.p} output(s), but `u=` has {m} "
            f"column(s) and `y=` has {p}. Give one for each."
        )
    pairs = (plant.input_names, log.input_names), (plant.output_names, log.output_names)
    for own, logged in pairs:
        if own and logged and own != logged and sorted(own) == sorted(logged):
            raise ArgumentError(
                f"The log has {', '.join(logged)}, and the plant {', '.join(own)}. Give the "
                "columns in the plant's order."
            )
    return with_names(subject, log.input_names, log.output_names)


def plant_of(subject: Design | Plant) -> Plant:
    """Return a design's plant, or a plant itself."""
    return subject.plant if isinstance(subject, Design) else subject


def _signal_pair(
    u: Any, y: Any, dt: float | None, plant: Plant | None = None
) -> tuple[Array, Array]:
    """Return u and y with a row per step and NaN for gaps. They must fit the plant, if any."""
    u = _aligned(u, y, dt)
    if plant is None:
        u, y = _signal("u", u, None, "input", None), _signal("y", y, None, "output", None)
    else:
        u = _signal("u", u, plant.m, "input", plant.input_names)
        y = _signal("y", y, plant.p, "output", plant.output_names)
    if len(u) != len(y):
        raise ArgumentError(
            f"u has {len(u)} rows and y has {len(y)}. Give both one row per step: the "
            "measurement, and the input that was applied after it."
        )
    u, y = (np.where(np.abs(x) < 1e100, x, np.nan) for x in (u, y))
    if np.isnan(y).any(axis=1).all() or np.isnan(u).all(axis=0).any():
        raise ArgumentError(
            "The log has no whole sample, since some column is empty. Check the columns."
        )
    return u, y


def _signal(name: str, value: Any, width: int | None, channel: str, order: NameList) -> Array:
    shape = getattr(value, "shape", None) or checks.leading_shape(value)
    if math.prod(shape) > MAX_LOG_NUMBERS:
        raise ArgumentError(
            f"{name} is above the limit of {MAX_LOG_NUMBERS:.0e} numbers. Split the log."
        )
    try:
        value = _frame_values(name, value, order) if _is_frame(value) else value
        given = np.ma.asarray(value) if np.ma.isMaskedArray(value) else np.asarray(value)
        if given.dtype.kind not in "biufO":
            raise TypeError
        if given.dtype.kind == "O":  # pandas' NA is no float
            given = np.where(np.ma.filled(given, "<NA>").astype(str) == "<NA>", np.nan, given)
        array = np.ma.filled(given.astype(float, copy=False), np.nan)
    except ArgumentError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise ArgumentError(
            f"{name} must be an array of real numbers, with NaN for a gap."
        ) from None
    rows = array[:, None] if array.ndim == 1 and width in (1, None) else array
    if rows.ndim != 2 or width not in (rows.shape[1], None) or not rows.size:
        hint = " Transpose it." if rows.ndim == 2 and len(rows) == width else ""
        raise ArgumentError(
            f"{name} has shape {array.shape}. Give one row per step and one column per {channel}"
            f"{f' ({width})' if width else ''}.{hint}"
        )
    return np.asarray(rows)


def with_names(subject: Subject, inputs: NameList, outputs: NameList) -> Subject:
    """Give a plant or a design the log's channel names, if it has none and the counts agree."""
    plant = plant_of(subject)
    for logged, other, kind in (
        (inputs, plant.output_names, "u"),
        (outputs, plant.input_names, "y"),
    ):
        own = (plant.input_names if kind == "u" else plant.output_names) or ()
        if swapped := set(logged or ()) & set(other or ()) - set(own):
            name = next(iter(swapped))
            raise ArgumentError(
                f"{name!r:.40} is given as {kind}, but it is one of the plant's "
                f"{'outputs' if kind == 'u' else 'inputs'}. Check whether u and y are swapped."
            )
    names: dict[str, Any] = {}
    for key, new, count in (("input_names", inputs, plant.m), ("output_names", outputs, plant.p)):
        if new and len(new) == count and not getattr(plant, key):
            names[key] = new
    if not names:
        return subject
    named = replace(plant, **names)
    return cast(Subject, replace(subject, plant=named) if isinstance(subject, Design) else named)


def _is_frame(value: Any) -> bool:
    """Return whether the value is a pandas frame or series."""
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def frame_names(value: Any) -> NameList:
    """Return the columns' names, if they are distinct texts."""
    if _is_frame(value):
        names = list(value.columns) if value.ndim == 2 else [value.name]
        with suppress(PlantError):
            return checked_names("names", names, len(names))
    return None


def _frame_values(name: str, value: Any, order: Sequence[str] | None) -> Any:
    """Return the numbers, with the columns in the plant's ``order`` if it has the same names."""
    frame = value if value.ndim == 2 else value.to_frame()
    for column, dtype in frame.dtypes.items():
        if dtype.kind in "mMc":
            raise ArgumentError(
                f"The column {column!r:.40} of {name} does not hold real numbers. Leave it out."
            )
    own = frame_names(frame)
    if order and own and sorted(own) == sorted(order):
        frame = frame.iloc[:, [own.index(x) for x in order]]
    if (frame.dtypes == "O").any():
        return frame.astype(object).to_numpy()
    return frame.to_numpy(float, na_value=np.nan)


def _aligned(u: Any, y: Any, dt: float | None) -> Any:
    """Return u in the order of y's index. Refuse or warn of an index that shows no even steps."""
    indexes = [x.index for x in (y, u) if _is_frame(x)]
    if any(x.dtype.kind not in "iu" for x in indexes):
        # Beside an index of times, pandas' own count from 0 says nothing.
        indexes = [x for x in indexes if x.dtype.kind not in "iu" or (x != np.arange(len(x))).any()]
    if len(indexes) == 2 and not u.index.equals(y.index):
        same = len(u) == len(y) and u.index.is_unique and y.index.is_unique
        if not (same and u.index.isin(y.index).all()):
            raise ArgumentError(
                "u and y have different times or labels in their indexes. Join them in one frame, "
                "or pass .to_numpy() of each if their rows do belong together."
            )
        u = u.reindex(y.index)
    if indexes and len(indexes[0]) > 1 and (found := _index_times(indexes[0])) is not None:
        _check_steps(*found, dt, counts=indexes[0].dtype.kind in "iu")
    return u


def _index_times(index: Any) -> tuple[Array, float | None] | None:
    """Return an index as numbers, and the seconds in their unit if that is known."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if index.dtype.kind in "mM":
        return (index - index[0]).total_seconds().to_numpy(), 1.0
    name = str(index.name or "")
    if index.dtype.kind in "iuf":
        unit = labelled_unit([name]) if names_time(name) else None
        return index.to_numpy(float, na_value=np.nan), unit
    if kind_of(str(index[0])) == "stamp":  # such as dates that read_csv left as text
        column = Column((name,), lambda: list(map(str, index)), "stamp")
        with suppress(FileError):
            return read_clock(Table("", []), [column], Options.of()).seconds, 1.0
    return None


def _check_steps(times: Array, unit: float | None, dt: float | None, *, counts: bool) -> None:
    """Check an index's times. One that ``counts`` may begin again, as after a concat."""
    falls = np.mean(~(np.diff(times) >= 0))
    if falls > (_MOST_RESTARTS if counts else 0):
        raise ArgumentError(
            "The times in the index of u or y do not rise. Call sort_index() first, or pass "
            ".to_numpy() of each if their rows are in the order of time."
        )
    period = (dt or 0) / (unit or 1)
    grids = [] if falls else find_grids(times)
    grid = min(grids, key=lambda x: abs(x.period - period), default=None)
    if counts and not unit and len(set(np.diff(times))) > 1:
        warn(
            "The index of u or y skips some numbers, but each row is taken as one step. If rows "
            "were dropped, put them back as NaN with reindex()."
        )
    elif grid is None or len(grid.gaps):
        warn(
            "The index of u or y shows lost or uneven rows, which are taken as one step each. Give "
            "every step a row, with NaN for a gap, as resample(period).last() or reindex() does."
        )
    elif dt and (unit or not counts) and abs(grid.period / period - 1) > PERIOD_TOLERANCE:
        every = f"{grid.period * unit:.4g} s" if unit else f"{grid.period:.4g} (in its own unit)"
        warn(f"The index of u or y has a row every {every}, but the period is {dt:g} s.")
