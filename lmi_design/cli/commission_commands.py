"""``lmi-design identify`` and ``commission``, which start from a log alone."""

import re
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..commissioning.commission import commissioned
from ..design.deadline import Deadline
from ..design.findings import verdict_text
from ..errors import ArgumentError, FileError
from ..export.writing import check_destination, check_name, export_c, random_number_notes
from ..files.plant_json import encode_plant
from ..files.plants import save_plant
from ..files.rule_json import encode_calibration
from ..identification.assembly import identified
from ..identification.identify import checked_estimate
from ..identification.result import Identification
from ..identification.signals import Signals
from ..logs.log import Log, checked_log_alone
from ..model.limits import Limits
from ..reporting.page import write_page
from .console import progress, show
from .flag_values import given_settings
from .log_commands import check_picture, draw
from .log_source import read_log, reading_flags
from .plant_source import check_plant_output, named_controller, optional_plant


def _timed_log(args: Namespace) -> Log:
    """Read the command's log, which must have a known period."""
    log = read_log(args, args.dt)
    if log.dt is None:
        raise ArgumentError(
            "The period of the log is not known. Name its column of times with --time, or give "
            "--dt in seconds."
        )
    return checked_log_alone(log.u, log.y, log.dt, log.input_names, log.output_names)


def _figures(identification: Identification) -> dict[str, Any]:
    """Return what ``--json`` prints of an identification."""
    arrays = ("gains", "gain_errors", "time_constants", "dead_times", "fit", "quanta")
    plain = ("order", "integrators", "horizon", "trusted", "steps")
    figures = {name: getattr(identification, name).tolist() for name in arrays}
    return (
        figures
        | {name: getattr(identification, name) for name in plain}
        | {"plant": encode_plant(identification.plant)}
    )


def run_identify(args: Namespace) -> None:
    """Identify a plant, and save it or draw it."""
    check_plant_output(args.output, args.log)
    check_picture(args.plot, args.log)
    with progress("identifying"):
        signals = Signals.of(_timed_log(args))
        identification = identified(signals, checked_estimate(signals, args.order, lambda: None))
        if args.output is not None:
            save_plant(identification.plant, args.output)
        if args.plot is not None:
            draw(identification, args.plot)
    saved = "" if args.output is None else f"\nSaved to {args.output}"
    show(args, f"{identification}{saved}", _figures(identification) | {"output": args.output})


def _range(args: Namespace, inputs: int) -> tuple[list[float], list[float]]:
    """Return the lower and the upper limits of the inputs, from ``--range``."""
    values = [x for group in args.range for x in group]
    if len(values) not in (2, 2 * inputs):
        raise ArgumentError(
            f"--range has {len(values)} values. Give one pair such as 0,100, or a pair for each of "
            f"the {inputs} input(s)."
        )
    return values[::2], values[1::2]


def _destination(args: Namespace) -> tuple[Path, str]:
    """Return the output folder and the code's name. Refuse to overwrite the user's own files."""
    folder, name = Path(args.output), args.name
    if name is None:
        name = re.sub(r"[^A-Za-z0-9]+", "_", folder.resolve().name).strip("_")
        try:
            check_name(name)
        except ArgumentError:
            name = "monitor"
    check_destination(folder, name)
    for file in ("design.json", "report.html"):
        # An existing design may hold calibrations that were added after its commissioning.
        if not args.overwrite and (folder / file).exists():
            raise FileError(f"{folder / file} exists. Choose another folder, or add --overwrite.")
    return folder, name


def run_commission(args: Namespace) -> None:
    """Commission a monitor, and write its design, its report and its code."""
    folder, name = _destination(args)
    limits = given_settings(args, Limits)
    with progress("reading") as bar:
        log = _timed_log(args)
        design, identification = commissioned(
            log,
            Deadline.checked(args.probability, log.dt, **args.deadline),
            *_range(args, log.u.shape[1]),
            bar,
            plant=optional_plant(args, log.dt),
            controller=named_controller(args.controller),
            skip=args.skip,
            missing=args.missing,
            **limits,
        )
        bar.set_description_str("exporting", refresh=False)
        paths = export_c(design, folder, name=name, precision=args.precision, missing=args.missing)
        design.save(folder / "design.json")
        findings = write_page(
            design,
            folder / "report.html",
            title=f"Replay detector: {Path(args.log).name}",
            progress=lambda stage: bar.set_description_str(f"report: {stage}", refresh=False),
            model=identification,
        )
    files = [str(x) for x in (folder / "design.json", folder / "report.html", *paths)]
    assert design.calibration is not None
    data = {
        "files": files,
        "identification": None if identification is None else _figures(identification),
        "calibration": encode_calibration(design.calibration),
        "verdict": [x._asdict() for x in findings],
    }
    parts = [
        identification,
        design,
        f"Wrote {', '.join(files)}",
        *random_number_notes(design, name, secret_start=False),
        verdict_text(findings, without="Trial"),  # the next step is the trial
        _next_step(args, folder, name),
    ]
    show(args, "\n\n".join(str(x) for x in parts if x), data)


def _next_step(args: Namespace, folder: Path, name: str) -> str:
    """Return the advice to run a trial, with the two command lines that follow it."""
    file = str(folder / "design.json")
    trial = f"trial{Path(args.log).suffix}"
    calibrate = ["lmi-design", "calibrate", file, trial, *reading_flags(args)]
    missing = ["--missing", "ignore"] if args.missing == "ignore" else []
    export = ["lmi-design", "export", file, "--name", name, "--precision", args.precision, *missing]
    calibrate += [*missing, "-o", file]
    export += ["-o", str(folder)]
    return (
        "Next step: the trial. Run the monitor for a few thousand steps while you watch the plant, "
        "and log the input that it returns. Then calibrate on that log, and export again:\n"
        f"  {shlex.join(calibrate)}\n  {shlex.join(export)}"
    )
