"""``lmi-design inspect``, for the file of a plant or of a log."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from ..design.summary import timing_rows
from ..errors import ArgumentError, LMIDesignError
from ..files.access import as_path, reading
from ..files.formats.octave_text import is_octave_text
from ..files.roles.systems import NoModelError
from ..logs.reading.inspection import file_contents
from ..logs.reading.options import Options
from .console import progress, show
from .log_source import log_line, named_log, reading_flags, reading_options
from .plant_source import file_reading

_HEAD_BYTES = 4096  # the bytes that are read to recognise a file's format


def run_inspect(args: Namespace) -> None:
    """Describe a file. A format that can hold a plant is read as a log only if it has no model."""
    has_plant_flags = (
        args.use
        or args.set
        or any(x is not None for x in (args.system, args.delay, args.continuous))
    )
    if has_plant_flags and reading_flags(args):
        raise ArgumentError("Some flags read a plant, and others a log. Give those of one kind.")
    if not has_plant_flags and (reading_flags(args) or not _may_hold_a_plant(as_path(args.plant))):
        _inspect_log(args)
        return
    try:
        _inspect_plant(args)
    except NoModelError as error:
        if has_plant_flags or args.plant.lower().endswith(".json"):
            raise
        try:
            _inspect_log(args)
        except LMIDesignError:
            raise error from None
        if not args.json:
            show(args, f"It was read as a log, since it holds no plant. {error}", {})


def _may_hold_a_plant(path: Path) -> bool:
    """Whether the file's format is one that ``load_plant`` reads or has advice for."""
    if path.suffix.lower() in (".mat", ".npz", ".json") or not path.is_file():
        return True
    with reading(path, "text"), path.open("rb") as file:
        start = file.read(_HEAD_BYTES)
    # The signatures are those of gzip, of Octave's binary files and of HDF5.
    return is_octave_text(start) or start.startswith((b"\x1f\x8b", b"Octave-1-", b"\x89HDF"))


def _inspect_plant(args: Namespace) -> None:
    with progress("reading"):
        found = file_reading(args)
        if found.unsettled is None:
            found = replace(found, rows=found.rows | dict(timing_rows(found.plant())))
    show(args, str(found), {"read": found.rows})


def _inspect_log(args: Namespace) -> None:
    options = reading_options(args)
    if "time" in options:
        options["time"] = options["time"].split(",")
    with progress("reading"):
        tables = file_contents(as_path(args.plant), Options.of(dt=args.dt, **options))
        lines, data = [str(x) for x in tables], {"tables": [x._asdict() for x in tables]}
        if args.inputs or args.outputs:
            lines.append(log_line(args.plant, named_log(args, args.plant, args.dt)))
    show(args, "\n".join(lines), data)
