"""The log that a command names."""

import shlex
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ..design.result import Design
from ..errors import ArgumentError
from ..logs.log import Log, Subject, matched_to, plant_of
from ..logs.reading.loading import load_log
from ..logs.reading.lookup import NoColumnError
from .console import printable, show
from .flag_values import flag

READING_FLAGS = ("time", "decimal", "time_unit", "day_first", "header", "sheet")


def reading_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords of load_log that were given as flags."""
    options = {name: getattr(args, name) for name in READING_FLAGS}
    return {name: x for name, x in options.items() if x is not None}


def reading_flags(args: Namespace) -> list[str]:
    """Return the flags with which another log of the same kind is read."""
    words = ["-u", *args.inputs] if args.inputs else []
    words += ["-y", *args.outputs] if args.outputs else []
    for name, value in reading_options(args).items():
        words += shlex.split(flag(name, value, args))
    return words


def _split(names: list[str] | None) -> list[str] | None:
    """Split each name at its commas."""
    if names is None:
        return None
    return [x for item in names for x in item.split(",")]


def named_log(args: Namespace, path: str, dt: float | None) -> Log:
    """Read a log. "1,2" means two columns, unless a column has that name."""
    options = reading_options(args)
    time = options.pop("time", None)
    given = [args.inputs, args.outputs, [time] if time else time]
    # Names are first tried whole. A flag's names are split only once one of them is not found.
    unsplit = [i for i, x in enumerate(given) if x != _split(x)]
    while True:
        u, y, time = given
        try:
            return load_log(path, u=u, y=y, time=time, dt=dt, **options)
        except NoColumnError as error:
            not_found = [i for i in unsplit if any(x in error.wanted for x in given[i])]
            if not not_found:
                raise
            unsplit.remove(not_found[0])
            given[not_found[0]] = _split(given[not_found[0]])


def log_line(path: str, log: Log) -> str:
    """Say in one line what was read."""
    parts = [f"{len(log.y):,} steps" + (f" of {log.dt:g} s" if log.dt else "")]
    for letter, names, values in (("u", log.input_names, log.u), ("y", log.output_names, log.y)):
        parts.append(f"{letter} = {', '.join(names) if names else f'{values.shape[1]} column(s)'}")
    gaps = int(np.isnan(log.y).any(axis=1).sum())
    parts.append(f"{gaps:,} gap(s)" if gaps else "no gaps")
    return f"Read {Path(path).name}: {'; '.join([*parts, *log.notes])}."


def read_log(args: Namespace, dt: float | None) -> Log:
    """Read the command's log, and print what was read before the work begins."""
    log = named_log(args, args.log, dt)
    with tqdm.external_write_mode(sys.stderr):
        if args.json:
            print(printable(log_line(args.log, log)), file=sys.stderr)
        else:
            show(args, log_line(args.log, log), {})
    return log


def with_log(args: Namespace, subject: Subject) -> tuple[Subject, Log]:
    """Return the plant or design, and its log. Unnamed signals take the names of the columns."""
    log = read_log(args, plant_of(subject).dt)
    return matched_to(subject, log), log


def with_report_log(args: Namespace, design: Design) -> tuple[Design, Log | None]:
    """Return the design and its log as :func:`with_log` does, or None if there is no ``--log``."""
    if args.log is not None:
        return with_log(args, design)
    if reading_flags(args):
        raise ArgumentError("A log in the report needs all of --log, -u and -y. Give the rest.")
    return design, None
