"""The arguments of ``lmi-design``. Nothing heavy is imported until they have been parsed."""

import argparse
import re
from typing import Any, NoReturn

from .. import __version__
from ..analysis.rule import Rule
from ..model.limits import Limits
from ..model.settings import settings
from .console import printable

_SETTINGS: tuple[str, ...] = ("Q", "R", "W", "U", "G", "Wy", "delay", "noise")
_SETTINGS += ("u0", "y0", "drift", "sensor_drift", "u_min", "u_max")
_PLANT_HELP = "a .mat, .npz or .json file, or dc_motor, quadruple_tank or lightly_damped"
_LOG_HELP = "a log as text, or in an .xlsx, .mat or .npz file"


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # argparse would take -1,2 and -1e-3 for flags. No flag here starts like a number.
        self._negative_number_matcher = re.compile(r"-(\.?[0-9]|inf|nan)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lmi-design: error: {printable(message)}. See '{self.prog} --help'.\n")


def _numbers(text: str) -> list[float]:
    try:
        return [
            int(item) if re.fullmatch(r"-?[0-9]{1,15}", item) else float(item)
            for item in text.split(",")
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or numbers with commas"
        ) from None


def _budget(text: str) -> tuple[float, bool]:
    try:
        return (float(text[:-1]) / 100, True) if text.endswith("%") else (float(text), False)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or a percentage") from None


def _deadline(text: str) -> dict[str, float]:
    if not re.fullmatch(r"[0-9]{1,15}|([0-9]+\.?[0-9]*|\.[0-9]+)(e-?[0-9]+)?s", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not steps, such as 50, or seconds, such as 0.5s"
        )
    return {"seconds": float(text[:-1])} if text.endswith("s") else {"steps": int(text)}


def _pair(text: str) -> tuple[str, str]:
    role, equals, value = text.partition("=")
    if not equals or "=" in value:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ROLE=VALUE, one at a time")
    return role.strip(), value.strip()


def _setting(text: str) -> tuple[str, object]:
    role, value = _pair(text)
    if role not in _SETTINGS:
        raise argparse.ArgumentTypeError(f"{role!r} is none of {', '.join(_SETTINGS)}")
    if role == "noise" or value == "B":
        return role, value
    rows = [_numbers(row) for row in value.split(";")]
    return role, rows if len(rows) > 1 else rows[0] if len(rows[0]) > 1 else rows[0][0]


def _plant_arguments(parser: argparse.ArgumentParser, text: str = _PLANT_HELP) -> None:
    parser.add_argument("plant", help=text)
    group = parser.add_argument_group("reading the plant")
    add = group.add_argument
    add("--dt", type=float, help="the sample period in seconds")
    base = group.add_mutually_exclusive_group().add_argument
    base("--continuous", action="store_const", const=True, help="the model is in continuous time")
    base("--discrete", dest="continuous", action="store_const", const=False, help="it is not")
    add("--system", metavar="NAME", help="the object or struct to read, if there are several")
    several: dict[str, Any] = {"action": "append", "default": []}
    add("--use", type=_pair, metavar="ROLE=NAME", help="such as W=Q; Q= ignores a role", **several)
    add(
        "--set",
        type=_setting,
        metavar="ROLE=X",
        help="such as R=0.01, G=B, u0=3,3, u_max=10 or drift=1e-4",
        **several,
    )
    add("--delay", type=_numbers, metavar="T", help="dead time at the inputs, in seconds")


def _synthesize_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    goal = parser.add_mutually_exclusive_group(required=True).add_argument
    goal("--delta", type=float, metavar="D", help="growth of the residual per step, above 1")
    goal("--loss", type=_budget, help="a budget instead: 50, or 10%% of the LQG cost")
    goal("--deadline", type=_deadline, metavar="T", help="or detect in time: 50 steps, or 0.5s")
    add("-o", "--output", metavar="FILE", help="save the design as JSON, or export it to a .mat")
    add("--method", choices=["lmi", "analytic", "determinant", "nlp"], default="lmi")
    add("--controller", metavar="FILE", help="external, to keep your own; or a file with its model")
    add("--dither", type=float, default=0.0, metavar="S", help="the share of secret noise (0)")
    _plant_arguments(parser)
    timely = parser.add_argument_group("with --deadline")
    timely.add_argument(
        "--probability", type=float, metavar="P", help="of a detection in time (0.95)"
    )
    _setting_arguments(timely, Rule)
    _attack_argument(timely)
    _setting_arguments(parser.add_argument_group("limits"), Limits)


def _setting_arguments(parser: "argparse._ActionsContainer", holder: type) -> None:
    """Add a flag for each field of Limits or Rule. One that is left out is None."""
    readers: dict[object, dict[str, Any]] = {
        "integer": {"type": int},
        "number": {"type": float},
        "numbers": {"type": _numbers, "nargs": "+"},
        "subsets": {"nargs": "+"},
    }
    for name, setting in settings(holder).items():
        default, text = getattr(holder, name), setting.help
        if default is not None:
            text += f" ({default if isinstance(default, str) else format(default, 'g')})"
        how = readers.get(setting.words, {"choices": setting.words})
        parser.add_argument(
            f"--{name.replace('_', '-')}", metavar=setting.metavar, help=text, **how
        )


def _log_arguments(parser: argparse.ArgumentParser) -> None:
    _plant_arguments(parser)
    parser.add_argument("log", help=_LOG_HELP)
    _column_arguments(parser)


def _column_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the log")
    add = group.add_argument
    for flags, what in ((("-u", "--inputs"), "inputs"), (("-y", "--outputs"), "outputs")):
        add(*flags, nargs="+", metavar="COLUMN", help=f"the {what}, by name or by number from 0")
    add("--time", metavar="COLUMN", help="the times, or Date,Time: gives the period and lost rows")
    add("--time-unit", metavar="UNIT", help="ns, us, ms, s, min, h or d (the header's, or s)")
    order = group.add_mutually_exclusive_group().add_argument
    order("--day-first", action="store_const", const=True, help="2/3/2024 is in March")
    order("--month-first", dest="day_first", action="store_const", const=False, help="in February")
    add("--decimal", choices=[".", ","], metavar="MARK", help="if 1,234 could be read both ways")
    add("--header", type=int, metavar="LINE", help="the line of the names, counted from 1")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the iddata of a .mat file")


def _rows(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"([0-9]{1,15})(?:-([0-9]{1,15}))?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a row, or rows such as 500-620")
    return int(found[1]), int(found[2] or found[1])


def _trial_argument(parser: argparse.ArgumentParser) -> None:
    text = "the generator was on in this log (by default the log must show it)"
    parser.add_argument("--trial", action="store_const", const=True, help=text)


def _learning_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--skip", type=_rows, nargs="+", default=[], metavar="ROWS", help="such as 500-620, from 0")
    add("--missing", choices=["alarm", "ignore"], default="alarm", help="at a gap")


def _calibrate_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", help=_LOG_HELP)
    add("-o", "--output", metavar="FILE", help="save the design; it may replace the one given")
    _column_arguments(parser)
    _learning_arguments(parser)
    add("--learn-detections", action="store_true", help="the log's detections are surely false")
    _trial_argument(parser)


def _bare_log_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", help=_LOG_HELP)
    _column_arguments(parser)
    parser.add_argument("--dt", type=float, help="the period in seconds, if the times show none")


def _identify_arguments(parser: argparse.ArgumentParser) -> None:
    _bare_log_arguments(parser)
    add = parser.add_argument
    add(
        "--order",
        type=int,
        metavar="N",
        help="the number of states (the least that the log supports)",
    )
    add("-o", "--output", metavar="FILE", help="save the plant as JSON")
    add("--plot", metavar="FILE", help="draw the response to a .png, .svg or .pdf")


def _commission_arguments(parser: argparse.ArgumentParser) -> None:
    _bare_log_arguments(parser)
    add = parser.add_argument
    add(
        "--range",
        type=_numbers,
        nargs="+",
        required=True,
        metavar="LOW,HIGH",
        help="of the inputs: one pair, or one for each",
    )
    add("--deadline", type=_deadline, required=True, metavar="T", help="such as 250 steps, or 600s")
    add(
        "--probability", type=float, default=0.95, metavar="P", help="of a detection by then (0.95)"
    )
    add("-o", "--output", metavar="FOLDER", required=True, help="for the design, report and code")
    add("--overwrite", action="store_true", help="replace a design that is there")
    add("--name", help="the prefix of the code's files and C names (that of the folder)")
    add("--precision", choices=["double", "single"], default="double", help="of the C code")
    add("--plant", metavar="FILE", help="your own model, in place of an identified one")
    add("--controller", metavar="FILE", help="a model of your controller, for costs and margins")
    _learning_arguments(parser)
    _setting_arguments(parser.add_argument_group("limits"), Limits)


def _attack_argument(parser: "argparse._ActionsContainer") -> None:
    choices = ["replay", "informed", "noise-free"]
    parser.add_argument("--attack", choices=choices, help="(replay)")


def _rule_arguments(parser: argparse.ArgumentParser) -> None:
    text = "Each flag overrides the design's own rule, or without one, the default in brackets."
    _setting_arguments(parser.add_argument_group("the rule", text), Rule)


def _experiment_arguments(parser: argparse.ArgumentParser, runs: int) -> None:
    _rule_arguments(parser)
    add = parser.add_argument
    add("--runs", type=int, default=runs, help=f"simulated runs ({runs})")
    add("--seed", type=int, default=0, help="the random seed (0)")


def _export_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FOLDER", default=".", help="where to write (here)")
    add("--name", help="the prefix of the files and C names (that of the design's file)")
    add("--precision", choices=["double", "single"], default="double", help="of the C code")
    _rule_arguments(parser)
    add("--missing", choices=["alarm", "ignore"], default="alarm", help="at a missing sample")
    add("--keep-on", action="store_true", help="leave the generator on after a detection")
    add("--secret-start", action="store_true", help="start it from the caller's random numbers")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    parser = _Parser(prog="lmi-design", description="Design replay detectors for LQG loops.")
    parser.add_argument("--version", action="version", version=f"lmi-design {__version__}")
    json_help = "print one JSON object instead of text"
    parser.add_argument("--json", action="store_true", help=json_help)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        sub.add_argument("--json", action="store_true", default=argparse.SUPPRESS, help=json_help)
        if name in ("verify", "simulate", "calibrate", "report", "export"):
            sub.add_argument("file", help="a design that synthesize saved")
        return sub

    _commission_arguments(
        command("commission", "go from a log to a monitor, its report and its code")
    )
    _identify_arguments(command("identify", "find a plant's model from a log"))
    _synthesize_arguments(
        command("synthesize", "design a detector for a plant, at the least cost found")
    )
    inspect = command("inspect", "say what would be read from the file of a plant or a log")
    _plant_arguments(inspect, "a plant's file, or a log")
    _column_arguments(inspect)
    command("verify", "check a saved design from its matrices")
    simulate = command("simulate", "run replay attacks against a saved design")
    _experiment_arguments(simulate, runs=1000)
    add = simulate.add_argument
    add("--steps", type=int, default=1000, help="steps per run (1000)")
    add("--record", type=int, help="steps that the attacker records (1500)")
    add("--sensors", type=_numbers, nargs="+", metavar="I", help="the replayed outputs (all)")
    _attack_argument(simulate)
    add("--no-attack", action="store_true", help="simulate normal operation")
    add("--saturation", type=_numbers, nargs="+", metavar="U", help="the largest input size")
    add("--reference", type=_numbers, nargs="+", metavar="Y", help="a constant setpoint")
    add(
        "--load", type=_numbers, nargs="+", metavar="U", help="a constant disturbance at the inputs"
    )
    add("--quantisation", type=_numbers, nargs="+", metavar="STEP", help="of the sensors")
    add("--true-plant", metavar="FILE", help="the plant that really runs")
    fit = command("fit", "fit a plant's noise and drift to a log")
    _log_arguments(fit)
    fit.add_argument("-o", "--output", metavar="FILE", help="save the fitted plant as JSON")
    fit.add_argument("--drift", choices=["auto", "actuators", "sensors", "none"], default="auto")
    check = command("check", "run the test of a saved design, or of a plant, over a log")
    _log_arguments(check)
    _rule_arguments(check)
    check.add_argument("--missing", choices=["alarm", "ignore"], default="alarm", help="at a gap")
    check.add_argument("--plot", metavar="FILE", help="draw the statistic to a .png, .svg or .pdf")
    _trial_argument(check)
    _calibrate_arguments(command("calibrate", "set a design's rule from a log of normal operation"))
    report = command("report", "write a self-contained HTML page about a saved design")
    report.add_argument(
        "-o", "--output", metavar="FILE", default="report.html", help="(report.html)"
    )
    _experiment_arguments(report, runs=500)
    report.add_argument("--log", metavar="FILE", help="a log to check, with -u and -y")
    _column_arguments(report)
    _export_arguments(command("export", "write a saved design's monitor as C and MATLAB code"))
    return parser
