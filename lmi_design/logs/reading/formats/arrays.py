"""Logs in .mat and .npz files: vectors, matrices, and MATLAB's containers of signals."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ....errors import FileError, LMIDesignError
from ....files.formats.containers import file_variables
from ....files.formats.variables import Variable, Variables
from ....files.roles.scope import listing
from ....model import checks
from ..table import Column, Table, Tables
from .matlab_signals import experiments, is_signal, matrix_columns, signal_columns

_DEEPEST = 3  # levels of nested structs that are searched
_MOST_VARIABLES = 5000  # no further struct is opened once this many variables are listed
_SHORTEST = 3  # steps; anything shorter is taken for a parameter


def array_tables(path: Path) -> Tables:
    """Return a table for each iddata, one of all timed signals, and one for each array length."""
    top = file_variables(path)[0]
    tables: Tables = {}
    signals: Variables = {}
    by_length: dict[int, Variables] = defaultdict(dict)
    for name, variable in _flattened(top):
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


def _flattened(top: Variables) -> Iterator[tuple[str, Variable]]:
    """Yield each variable under its path, such as "run.u"."""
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
        except LMIDesignError:  # a struct that cannot be read may be unrelated to the log
            continue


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
