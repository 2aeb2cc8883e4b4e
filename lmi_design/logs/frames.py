"""Accept pandas frames and series in place of arrays, without importing pandas."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from ..design.result import Design
from ..errors import ArgumentError, PlantError, warn
from ..model.names import checked_names
from ..model.plant import Plant
from .reading.grid import PERIOD_TOLERANCE, find_grids

Subject = TypeVar("Subject", bound=Design | Plant)
NameList = tuple[str, ...] | None


def is_frame(value: Any) -> bool:
    """Return whether the value is a pandas frame or series."""
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def frame_names(value: Any) -> NameList:
    """Return the columns' names, if they are distinct texts."""
    if is_frame(value):
        names = list(value.columns) if value.ndim == 2 else [value.name]
        with suppress(PlantError):
            return checked_names("names", names, len(names))
    return None


def frame_values(name: str, value: Any, order: Sequence[str] | None) -> Any:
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
    return frame.to_numpy(float, na_value=np.nan)


def check_indexes(u: Any, y: Any, dt: float | None) -> None:
    """Refuse u and y with different times, and warn of lost rows or a wrong period."""
    time_indexes = [x.index for x in (u, y) if is_frame(x) and x.index.dtype.kind in "mM"]
    if len(time_indexes) == 2 and not time_indexes[0].equals(time_indexes[1]):
        raise ArgumentError(
            "u and y have different times in their indexes. Join them in one frame, or pass "
            ".to_numpy() of each if their rows do belong together."
        )
    integer_indexes = [x.index for x in (u, y) if is_frame(x) and x.index.dtype.kind in "iu"]
    if not time_indexes and integer_indexes and len(set(np.diff(integer_indexes[0]))) > 1:
        warn(
            "The index of u or y skips some numbers, but each row is taken as one step. If rows "
            "were dropped, put them back as NaN with reindex()."
        )
    if not time_indexes or len(time_indexes[0]) < 2:
        return
    seconds = (time_indexes[0] - time_indexes[0][0]).total_seconds().to_numpy()
    if not (np.diff(seconds) >= 0).all():
        raise ArgumentError(
            "The times in the index of u or y do not rise. Call sort_index() first."
        )
    grid = min(find_grids(seconds), key=lambda x: abs(x.period - (dt or 0)), default=None)
    if grid is None or len(grid.gaps):
        warn(
            "The index of u or y shows lost or uneven rows, which are taken as one step each. Give "
            "every step a row, with NaN for a gap, as resample(period).last() does."
        )
    elif dt and abs(grid.period / dt - 1) > PERIOD_TOLERANCE:
        warn(
            f"The index of u or y has a row every {grid.period:.4g} s, but the period is {dt:g} s."
        )


def with_names(subject: Subject, inputs: NameList, outputs: NameList) -> Subject:
    """Give a plant or a design the log's channel names, if it has none and the counts agree."""
    plant = subject.plant if isinstance(subject, Design) else cast(Plant, subject)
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


def require_order(plant: Plant, inputs: NameList, outputs: NameList) -> None:
    """Refuse columns that have the plant's names in another order."""
    for own, logged in ((plant.input_names, inputs), (plant.output_names, outputs)):
        if own and logged and own != logged and sorted(own) == sorted(logged):
            raise ArgumentError(
                f"The log has {', '.join(logged)}, and the plant {', '.join(own)}. Give the "
                "columns in the plant's order."
            )


def with_frame_names(subject: Subject, u: Any, y: Any) -> Subject:
    """Apply ``with_names`` to the column names of u and y, if they are pandas objects."""
    return with_names(subject, frame_names(u), frame_names(y))
