"""Logs that are saved as arrays or as MATLAB's objects."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np

from ..._numerics.values import Array
from ...errors import FileError
from ...model import checks
from ..formats.containers import file_variables
from ..formats.variables import Variable, Variables, check_unpacked, plain_members, texts
from ..roles.scope import listing
from .options import seconds_in
from .table import Column, Table, Tables, number_column

# --------------------------------------------------------------------------------------------------
# MATLAB's iddata and timeseries, and Simulink's structure with time.

_MOST_CHANNELS = 10_000  # of one matrix


def _numbers(source: str, name: str, variable: Variable) -> Array:
    check_unpacked(source, f"{name!r:.40}", 8 * math.prod(variable.shape or ()))
    values = np.asarray(np.zeros(0) if variable.empty else variable.load())
    if values.dtype.kind in "mM":  # numpy's dates and durations, which know their unit
        return values
    if variable.kind or values.dtype.kind not in "biuf":
        raise FileError(
            f"{name!r:.40} in {source} does not hold real numbers. Save it as a real array."
        )
    return values.astype(float, copy=False)


def matrix_columns(
    source: str, name: str, variable: Variable, steps: int, labels: Sequence[str] = ()
) -> list[Column]:
    """Return a column for each signal. Time runs along the first dimension, or else the last."""
    shape = variable.shape or ()
    count = math.prod(shape) // max(steps, 1)
    if steps not in shape[:1] + shape[-1:] or count > _MOST_CHANNELS:
        raise FileError(
            f"{name!r:.40} in {source} has the shape {shape}, which is not that of a few signals "
            f"of {steps} steps. Save it with a row for each step."
        )

    @cache
    def matrix() -> Array:
        values = _numbers(source, name, variable)
        return values.reshape(steps, -1) if shape[0] == steps else values.reshape(-1, steps).T

    own = [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]
    given = labels if len(labels) == count else [""] * count
    return [
        Column(
            (given[i] or x, x),
            partial(lambda i: matrix()[:, i], i),
            group=name,
            size=math.prod(shape),
        )
        for i, x in enumerate(own)
    ]


def _field(source: str, name: str, fields: Variables, *keys: str) -> Variable:
    for key in keys:
        if key in fields:
            return fields[key]
    raise FileError(
        f"{name!r:.40} in {source} is laid out in a way that cannot be read: it has no "
        f"{keys[0]!r}. Save its times and values as plain vectors."
    )


def _optional(fields: Variables, *keys: str) -> Variable:
    return next((fields[x] for x in keys if x in fields), Variable(shape=(0,)))


def _time_unit(source: str, name: str, variable: Variable) -> float:
    text = "".join(texts(variable)) or "seconds"
    if (unit := seconds_in(text)) is None:
        raise FileError(
            f"{name!r:.40} in {source} counts time in {text!r:.20}. Save it in seconds."
        )
    return unit


def is_signal(variable: Variable) -> bool:
    """Return whether a variable is a timeseries, or Simulink's structure with time."""
    if variable.kind == "struct":
        return {"time", "signals"} <= variable.members().keys()
    return variable.kind == "timeseries"


def signal_columns(source: str, name: str, variable: Variable) -> list[Column]:
    """Return the channels of a timeseries or of Simulink's structure, each with its times."""
    fields = plain_members(variable)
    timing = plain_members(_optional(fields, "timeinfo"))
    times = _numbers(source, name, _optional(fields, "time")).ravel()
    if not len(times):
        times = _numbers(source, name, _optional(timing, "time")).ravel()
    parts = {name: fields}
    if "signals" in fields:
        entries = _entries(fields["signals"])
        names = [name] if len(entries) == 1 else [f"{name}.{i + 1}" for i in range(len(entries))]
        parts = dict(zip(names, map(plain_members, entries), strict=True))
    elif not len(times):
        times = _even_times(source, name, timing)
    clock = number_column(f"the time of {name}", times)
    clock = clock._replace(unit=_time_unit(source, name, _optional(timing, "units")))
    columns = []
    for own, part in parts.items():
        values = _field(source, name, part, "data", "values")
        steps = len(times) or max(values.shape or (0,))
        label = texts(_optional(part, "label"))
        found = matrix_columns(source, own, values, steps, label)
        columns += [x._replace(clock=(clock,) if len(times) else ()) for x in found]
    return columns


def _even_times(source: str, name: str, timing: Variables) -> Array:
    keys = ("start", "increment", "length")
    numbers = np.hstack(
        [_numbers(source, name, _field(source, name, timing, x)).ravel() for x in keys]
    )
    if len(numbers) != len(keys) or not np.isfinite(numbers).all():
        raise FileError(f"{name!r:.40} in {source} has no times. Save them as a vector.")
    check_unpacked(source, f"{name!r:.40}", 8 * numbers[2])
    return np.asarray(numbers[0] + numbers[1] * np.arange(numbers[2]))


def _entries(variable: Variable) -> list[Variable]:
    return list(variable.members().values()) if variable.kind == "cell" else [variable]


def experiments(source: str, name: str, variable: Variable) -> Tables:
    """Return a table for each experiment of an iddata."""
    fields = plain_members(variable)
    count = len(_entries(_field(source, name, fields, "outputdata", "y")))
    names = [name] if count == 1 else [f"{name}.{i + 1}" for i in range(count)]
    return {x: partial(_experiment, source, x, fields, i) for i, x in enumerate(names)}


def _experiment(source: str, name: str, fields: Variables, index: int) -> Table:
    def own(*keys: str) -> Variable:
        entries = _entries(_optional(fields, *keys))
        return entries[min(index, len(entries) - 1)] if entries else Variable(shape=(0,))

    if "".join(texts(_optional(fields, "domain"))).lower().startswith("freq"):
        raise FileError(f"{name!r:.40} in {source} holds frequency data. Save a record in time.")
    unit, y = _time_unit(source, name, _optional(fields, "timeunit")), own("outputdata", "y")
    steps, u = (y.shape or (0,))[0], own("inputdata", "u")
    outputs = matrix_columns(
        source, "y", y, steps, texts(_optional(fields, "outputname", "outname"))
    )
    inputs = []
    if not u.empty:
        inputs = matrix_columns(
            source, "u", u, steps, texts(_optional(fields, "inputname", "inname"))
        )
    columns, m = inputs + outputs, len(inputs)
    table = Table(
        f"{source}, {name!r:.40}", columns, inputs=range(m), outputs=range(m, len(columns))
    )
    period = _numbers(source, name, own("ts", "tsam")).ravel()
    times = _numbers(source, name, own("samplinginstants")).ravel()
    if len(period) == 1 and 0 < period[0] < math.inf:
        table.dt = float(period[0] * unit)
    elif len(times) == steps:
        clock = number_column(f"the time of {name}", times)._replace(unit=unit)
        table.columns = [x._replace(clock=(clock,)) for x in columns]
    return table


# --------------------------------------------------------------------------------------------------
# Logs in .mat and .npz files: vectors, matrices, and MATLAB's containers of signals.

_DEEPEST = 3  # levels of nested structs that are searched
_MOST_VARIABLES = 5000  # no further struct is opened once this many variables are listed
_SHORTEST = 3  # steps; anything shorter is taken for a parameter


def array_tables(path: Path) -> Tables:
    """Return a table for each iddata, one of all timed signals, and one for each array length."""
    top = file_variables(path)[0]
    tables: Tables = {}
    signals: Variables = {}
    by_length: dict[int, Variables] = defaultdict(dict)
    for name, variable in _flattened(top, tables):
        sizes = [x for x in variable.shape or () if x != 1]
        if variable.kind == "iddata":
            tables |= experiments(str(path), name, variable)
        elif is_signal(variable):
            signals[name] = variable
        elif not variable.kind and 0 < len(sizes) <= 2 and max(sizes) >= _SHORTEST and all(sizes):
            by_length[max(sizes)][name] = variable
    # In a MATLAB workspace, a variable named dt may have nothing to do with the log.
    period = top.get("dt") if path.suffix.lower() == ".npz" else None
    if signals:
        tables[next(iter(signals))] = partial(_signal_table, str(path), signals)
    for arrays in by_length.values():
        tables[next(iter(arrays))] = partial(_array_table, str(path), arrays, period)
    if not tables:
        raise FileError(
            f"{path} holds no vectors, iddata or timeseries; it holds {listing(top)}. Save the "
            "signals in it."
        )
    return tables


def _flattened(top: Variables, tables: Tables) -> Iterator[tuple[str, Variable]]:
    """Yield each variable under its path, such as "run.u".

    A struct that cannot be read may be unrelated to the log. It joins ``tables`` as an error.
    """
    waiting = [(name, x, 0) for name, x in top.items()]
    for name, variable, depth in waiting:
        holder = variable.kind == "struct" or variable.kind.startswith("Simulink.")
        try:
            if holder and not is_signal(variable):
                if depth < _DEEPEST and len(waiting) < _MOST_VARIABLES:
                    members = variable.members().items()
                    waiting += [(f"{name}.{key}", x, depth + 1) for key, x in members]
            else:
                yield name, variable
        except FileError as error:
            tables[name] = partial(_unreadable, error)


def _unreadable(error: FileError) -> Table:
    raise error


def _signal_table(source: str, signals: Variables) -> Table:
    return Table(
        source, [x for name, y in signals.items() for x in signal_columns(source, name, y)]
    )


def _array_table(source: str, arrays: Variables, period: Variable | None) -> Table:
    columns: list[Column] = []
    table = Table(source, columns)
    if period is not None and not period.kind and math.prod(period.shape or ()) == 1:
        table.dt = checks.period(np.ravel(period.load())[0].item() or None)
    for name, variable in arrays.items():
        shape = variable.shape or ()
        if math.prod(shape) > max(shape) == shape[-1] > shape[0]:
            table.notes.append(f"took each row of {name!r:.40} for a signal")
        columns += matrix_columns(source, name, variable, max(shape))
    return table
