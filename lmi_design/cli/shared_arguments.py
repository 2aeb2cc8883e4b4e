"""The types of the arguments, and the groups of them that commands share."""

import argparse
import re
from typing import Any

from ..detection.rule import Rule
from ..model.limits import Limits
from ..model.scalars import settings

# --------------------------------------------------------------------------------------------------
# Parsers of single command-line words, for the ``type=`` of an argument.

PLANT_ROLES: tuple[str, ...] = ("Q", "R", "W", "U", "G", "Wy", "delay", "noise")
PLANT_ROLES += ("u0", "y0", "drift", "sensor_drift", "u_min", "u_max", "y_min", "y_max")
PLANT_ROLES += ("deadband", "u_rate")
INPUT_FILES = ("file", "plant", "true_plant", "controller", "log", "trial_log")  # arguments
_SECONDS = {"ms": 1e-3, "s": 1, "min": 60, "h": 3600}


def numbers(text: str) -> list[float]:
    """Parse numbers that are separated by commas. Whole numbers stay integers."""
    try:
        return [
            int(item) if re.fullmatch(r"-?[0-9]{1,15}", item) else float(item)
            for item in text.split(",")
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or numbers separated by commas"
        ) from None


def budget(text: str) -> tuple[float, bool]:
    """Parse "50" or "10%" into a loss, and whether it is a share of the LQG cost."""
    try:
        return (float(text[:-1]) / 100, True) if text.endswith("%") else (float(text), False)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or a percentage") from None


def deadline(text: str) -> dict[str, float]:
    """Parse "50", "0.5s" or "2h" into the keyword ``steps`` or ``seconds``."""
    if re.fullmatch(r"[0-9]{1,15}", text):
        return {"steps": int(text)}
    found = re.fullmatch(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e-?[0-9]+)?) ?([a-z]+)", text)
    if not found or found[2] not in _SECONDS:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not steps, such as 50, or a time in {', '.join(_SECONDS)}, such as 0.5s"
        )
    return {"seconds": float(found[1]) * _SECONDS[found[2]]}


def role_and_text(text: str) -> tuple[str, str]:
    """Split "ROLE=VALUE" at the equals sign."""
    role, equals, value = text.partition("=")
    if not equals or "=" in value:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ROLE=VALUE, one at a time")
    return role.strip(), value.strip()


def role_and_value(text: str) -> tuple[str, object]:
    """Parse a ``--set`` into a plant's keyword, and a word, a number, a vector or a matrix."""
    role, value = role_and_text(text)
    if role not in PLANT_ROLES:
        raise argparse.ArgumentTypeError(f"{role!r} is none of {', '.join(PLANT_ROLES)}")
    if role == "noise" or value == "B":
        return role, value
    rows = [numbers(row) for row in value.split(";")]
    if len(rows) > 1:
        return role, rows
    return role, rows[0] if len(rows[0]) > 1 else rows[0][0]


def row_range(text: str) -> tuple[int, int]:
    """Parse "500-620" or "500" into a first and a last row."""
    if not (found := re.fullmatch(r"([0-9]{1,15})(?:-([0-9]{1,15}))?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a row, or rows such as 500-620")
    return int(found[1]), int(found[2] or found[1])


# --------------------------------------------------------------------------------------------------
# The arguments that several commands share.
#
# The manual reads every help text as reStructuredText, so none holds an asterisk or a backtick.

PLANT_HELP = (
    "the plant: a .mat, .npz or .json file, or one of the examples dc_motor, quadruple_tank and "
    "lightly_damped"
)


def add_design_file(parser: argparse.ArgumentParser) -> None:
    """Add the positional argument that names a saved design."""
    parser.add_argument(
        "file", help="the design: a JSON file that synthesize, commission or calibrate saved"
    )


def add_plant(parser: argparse.ArgumentParser, text: str = PLANT_HELP) -> None:
    """Add the positional argument that names a plant, and the flags that say how to read it."""
    parser.add_argument("plant", help=text)
    group = parser.add_argument_group("reading the plant")
    group.add_argument(
        "--dt",
        type=float,
        help="the sample period in seconds. A continuous model is sampled at it, and a discrete "
        "one must agree with it (default: the period in the file)",
    )
    add_plant_reading(group)


def add_plant_reading(group: "argparse._ArgumentGroup") -> None:
    """Add the flags that say how to read a plant's file, other than its period."""
    add = group.add_argument
    time_base = group.add_mutually_exclusive_group()
    time_base.add_argument(
        "--continuous",
        action="store_const",
        const=True,
        help="read the model as continuous in time (default: what the file says)",
    )
    time_base.add_argument(
        "--discrete",
        dest="continuous",
        action="store_const",
        const=False,
        help="read the model as discrete in time (default: what the file says)",
    )
    add(
        "--system",
        metavar="NAME",
        help="the object or struct to read, such as sys or data.plant; needed only if the file "
        "holds several",
    )
    add(
        "--use",
        type=role_and_text,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="take a role from the named variable of the file: W=Q reads Q as the state weight, "
        "and Q= ignores the role Q. Repeat the flag for each role (default: the usual names)",
    )
    add(
        "--set",
        type=role_and_value,
        action="append",
        default=[],
        metavar="ROLE=X",
        help="give a role this value in place of the file's, such as R=0.01, G=B or u0=3,3. "
        "Commas separate entries, and semicolons rows. Repeat the flag for each role. The roles "
        f"are {', '.join(PLANT_ROLES)}",
    )
    add(
        "--delay",
        type=numbers,
        metavar="T",
        help="the dead time at the inputs in seconds: one value, or one per input separated by "
        "commas (default: the dead time in the file, if any)",
    )


def add_log(parser: argparse.ArgumentParser) -> None:
    """Add the positional argument that names a log, and the flags that say how to read it."""
    parser.add_argument("log", help="the log: a text file such as CSV, or .xlsx, .mat or .npz")
    add_log_columns(parser)


def add_log_columns(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a log."""
    group = parser.add_argument_group("reading the log")
    add = group.add_argument
    for flags, signals in ((("-u", "--inputs"), "inputs"), (("-y", "--outputs"), "outputs")):
        add(
            *flags,
            nargs="+",
            metavar="COLUMN",
            help=f"the columns of the plant's {signals}, by name or by number from 0; a MATLAB "
            "iddata needs none",
        )
    add(
        "--time",
        metavar="COLUMN",
        help="the column of the times, or several such as Date,Time. The times give the sample "
        "period, and lost rows become gaps (default: the times are only checked)",
    )
    add(
        "--time-unit",
        metavar="UNIT",
        help="the unit of times that are plain numbers: ns, us, ms, s, min, h or d (default: the "
        "unit in the header, or else s)",
    )
    date_order = group.add_mutually_exclusive_group()
    date_order.add_argument(
        "--day-first",
        action="store_const",
        const=True,
        help="read the date 2/3/2024 as 2 March (default: the order that the dates show)",
    )
    date_order.add_argument(
        "--month-first",
        dest="day_first",
        action="store_const",
        const=False,
        help="read the date 2/3/2024 as February 3 (default: the order that the dates show)",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, a point or a comma; needed only if a number such as 1,234 could "
        "be read both ways (default: found from the file)",
    )
    add(
        "--header",
        type=int,
        metavar="LINE",
        help="the line that holds the column names, counted from 1 (default: found from the file)",
    )
    add(
        "--sheet",
        metavar="NAME",
        help="the sheet of a workbook, or the iddata of a .mat file; needed only if several have "
        "the columns",
    )
    add(
        "--mode",
        metavar="COLUMN",
        help="the column of the controller's mode. Rows that are not in automatic are left out "
        "(default: all rows count)",
    )
    add(
        "--automatic",
        nargs="+",
        metavar="VALUE",
        help="the values of that column that mean automatic (default: words such as AUTO and CAS)",
    )
    add(
        "--good",
        nargs="+",
        metavar="VALUE",
        help="the values of a column of qualities that mean good; any other makes a gap (default: "
        "words such as Good, and the codes of OPC)",
    )


def add_log_period(parser: argparse.ArgumentParser) -> None:
    """Add ``--dt`` to a command that has no plant to take the period from."""
    parser.add_argument(
        "--dt",
        type=float,
        help="the log's sample period in seconds. An irregular log is resampled to it (default: "
        "the period of the log's times)",
    )


def add_safe_range(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the safe range of the outputs."""
    for flag, end in (("--y-min", "lowest"), ("--y-max", "highest")):
        parser.add_argument(
            flag,
            type=numbers,
            nargs="+",
            metavar="Y",
            help=f"the {end} safe value: one for all outputs, or one for each. The verdict says "
            "whether a replay can pass it before it is caught (default: the plant's own, if any)",
        )


def add_per_actuator(
    parser: "argparse._ActionsContainer", flag: str, text: str, default: str
) -> None:
    """Add a flag that takes a number for each actuator."""
    text = f"{text}: one value, or one per actuator (default: {default})"
    parser.add_argument(flag, type=numbers, nargs="+", metavar="U", help=text)


def add_rate_limit(parser: argparse.ArgumentParser) -> None:
    """Add ``--u-rate``."""
    add_per_actuator(parser, "--u-rate", "the actuator's fastest change per second", "no limit")


def add_skip(parser: argparse.ArgumentParser) -> None:
    """Add ``--skip``."""
    parser.add_argument(
        "--skip",
        type=row_range,
        nargs="+",
        default=[],
        metavar="ROWS",
        help="rows of the log to leave out, counted from 0, such as 500-620 (default: none)",
    )


def add_missing(parser: argparse.ArgumentParser) -> None:
    """Add ``--missing``."""
    parser.add_argument(
        "--missing",
        choices=["alarm", "ignore"],
        default="alarm",
        help="whether the monitor counts a missing sample as an alarm, so that an outage cannot "
        "hide an attack, or ignores it (default: alarm)",
    )


def add_trial(parser: argparse.ArgumentParser) -> None:
    """Add ``--trial``."""
    parser.add_argument(
        "--trial",
        action="store_const",
        const=True,
        help="state that the generator was on while the log was made (default: the log itself "
        "must show it)",
    )


def add_precision(parser: argparse.ArgumentParser) -> None:
    """Add ``--precision``."""
    parser.add_argument(
        "--precision",
        choices=["double", "single"],
        default="double",
        help="the floating-point precision of the C code (default: double)",
    )


def add_attack(parser: "argparse._ActionsContainer") -> None:
    """Add ``--attack``. It is None if left out, so that a command can refuse it."""
    parser.add_argument(
        "--attack",
        choices=["replay", "informed", "noise-free"],
        help="the attack: replay plays back a recording, informed forges the measurements from a "
        "model of the loop, and noise-free does so without adding noise (default: replay)",
    )


def add_runs_and_seed(parser: argparse.ArgumentParser, runs: int) -> None:
    """Add ``--runs`` with the given default, and ``--seed``."""
    add = parser.add_argument
    add("--runs", type=int, default=runs, help=f"the number of simulated runs (default: {runs})")
    add("--seed", type=int, default=0, help="the random seed of the simulation (default: 0)")


def add_rule(parser: argparse.ArgumentParser) -> None:
    """Add a group with a flag for each field of the rule."""
    text = (
        "The rule says when a replay is declared. Each flag overrides that field of the design's "
        "own rule. The defaults apply only if the design has no rule."
    )
    add_settings(parser.add_argument_group("the rule", text), Rule)


def add_limits(parser: argparse.ArgumentParser) -> None:
    """Add a group with a flag for each limit of a synthesis."""
    text = (
        "Limits on the generator, in any combination, such as --max-injection-rms 0.5,inf or "
        "--against each or --band 10 40 or --min-disk-margin 0.8. A limit that is left out does "
        "not apply."
    )
    add_settings(parser.add_argument_group("limits", text), Limits)


def add_settings(parser: "argparse._ActionsContainer", holder: type) -> None:
    """Add a flag for each field of Limits or Rule. A flag that is left out has the value None."""
    readers: dict[object, dict[str, Any]] = {
        "integer": {"type": int},
        "number": {"type": float},
        "numbers": {"type": numbers, "nargs": "+"},
        "subsets": {"nargs": "+"},
    }
    for name, setting in settings(holder).items():
        default, text = getattr(holder, name), setting.help
        if default is not None:
            text += f" (default: {default if isinstance(default, str) else format(default, 'g')})"
        elif "default" not in text:
            text += " (default: not set)"
        reader = readers.get(setting.words, {"choices": setting.words})
        parser.add_argument(
            f"--{name.replace('_', '-')}", metavar=setting.metavar, help=text, **reader
        )
