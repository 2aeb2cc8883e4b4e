"""The commands of ``lmi-design`` and their arguments.

Nothing heavy is imported until the arguments have been parsed. The manual's command reference is
generated from :func:`build_parser`, which is why no help text holds an asterisk or a backtick.
"""

import argparse
import re
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from .. import __version__
from ..detection.rule import Rule
from . import shared_arguments as shared
from .console import printable
from .shared_arguments import budget, deadline, numbers

DEFAULT_PROBABILITY = 0.95  # of a detection by the deadline, as in ``commission``


class _Parser(argparse.ArgumentParser):
    """A parser that reads negative numbers as values, and reports bad usage in one line."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # argparse would take -1,2 and -1e-3 for flags. No flag here starts like a number.
        self._negative_number_matcher = re.compile(r"-(\.?[0-9]|inf|nan)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lmi-design: error: {printable(message)}. See '{self.prog} --help'.\n")


def _commission_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_log(parser)
    shared.add_log_period(parser)
    add = parser.add_argument
    add(
        "--range",
        type=numbers,
        nargs="+",
        required=True,
        metavar="LOW,HIGH",
        help="the range of the inputs in the log's units, such as 0,100: one pair for all "
        "inputs, or a pair for each",
    )
    add(
        "--deadline",
        type=deadline,
        required=True,
        metavar="T",
        help="the time within which a replay must be detected: steps, such as 250, or a time "
        "in ms, s, min or h, such as 10min",
    )
    add(
        "--probability",
        type=float,
        default=DEFAULT_PROBABILITY,
        metavar="P",
        help="the share of replays that must be detected by the deadline (default: "
        f"{DEFAULT_PROBABILITY})",
    )
    add(
        "-o",
        "--output",
        metavar="FOLDER",
        required=True,
        help="the folder in which to write design.json, report.html and the code",
    )
    add(
        "--overwrite",
        action="store_true",
        help="replace a design or a report that the folder already holds (default: stop)",
    )
    add(
        "--name",
        help="the prefix of the code's files and C names (default: the folder's name, or monitor "
        "if C cannot use that)",
    )
    add(
        "--trial-log",
        metavar="FILE",
        help="the log of a trial of the design that this command gives without the flag. It is "
        "read like the first log, and gives the dead band and the gain (default: no trial yet)",
    )
    text = "how far the actuator may lag its command"
    shared.add_per_actuator(parser, "--deadband", text, "0, or what the trial shows")
    shared.add_rate_limit(parser)
    shared.add_safe_range(parser)
    shared.add_precision(parser)
    add(
        "--plant",
        metavar="FILE",
        help="a file with your own model of the plant, of which only the noise and the drift are "
        "fitted (default: identify a model from the log)",
    )
    add(
        "--controller",
        metavar="FILE",
        help="a file with a discrete model of your controller, which adds the costs and the "
        "margins. The limits --against and --min-disk-margin need it (default: no model)",
    )
    shared.add_skip(parser)
    shared.add_missing(parser)
    shared.add_plant_reading(parser.add_argument_group("reading the file of --plant"))
    shared.add_limits(parser)


def _identify_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_log(parser)
    shared.add_log_period(parser)
    shared.add_rate_limit(parser)
    add = parser.add_argument
    add(
        "--order",
        type=int,
        metavar="N",
        help="the model's number of states, without those of the dead time (default: the least "
        "that the log supports)",
    )
    add("-o", "--output", metavar="FILE", help="save the plant as JSON (default: not saved)")
    add(
        "--plot",
        metavar="FILE",
        help="draw the frequency response to a .png, .svg or .pdf file (default: no plot)",
    )


def _synthesize_arguments(parser: argparse.ArgumentParser) -> None:
    goal = parser.add_mutually_exclusive_group(required=True)
    goal.add_argument(
        "--delta",
        type=float,
        metavar="D",
        help="find the cheapest design whose residual grows by this factor, above 1, at each step "
        "of a replay",
    )
    goal.add_argument(
        "--loss",
        type=budget,
        help="find the fastest growth within this extra cost per step: a number, such as 50, or a "
        "share of the LQG cost, such as 10%%",
    )
    goal.add_argument(
        "--deadline",
        type=deadline,
        metavar="T",
        help="find the cheapest design that detects an attack within this time: steps, such as "
        "50, or seconds, such as 0.5s",
    )
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="save the design as JSON, or export it for MATLAB if the name ends in .mat (default: "
        "not saved)",
    )
    add(
        "--method",
        choices=["lmi", "analytic", "determinant", "nlp"],
        default="lmi",
        help="how to find the generator: lmi solves a sequence of semidefinite programs, analytic "
        "uses the closed form, determinant imposes the paper's Theorem 2 as written, and nlp runs "
        "a general nonlinear optimiser (default: lmi)",
    )
    add(
        "--solver",
        metavar="NAME",
        help="an installed cvxpy solver such as SCS, or for nlp a method of scipy (default: "
        "CLARABEL, or SLSQP)",
    )
    add(
        "--effort",
        type=float,
        default=1,
        help="with --against, how large the proof of the lower bound may grow, from 0 to 100 "
        "(default: 1, about a second)",
    )
    add(
        "--controller",
        metavar="FILE",
        help="keep your own controller: give the word external, or a file with a discrete model "
        "of the controller (default: the toolbox's LQG)",
    )
    add(
        "--dither",
        type=float,
        default=0.0,
        metavar="S",
        help="the share of secret noise in the generator, such as 0.05. It multiplies the loss by "
        "1 + S, and keeps a loop with a quantised sensor moving (default: 0)",
    )
    shared.add_safe_range(parser)
    shared.add_plant(parser)
    with_deadline = parser.add_argument_group(
        "with a deadline",
        "These flags need --deadline. They give the attack to detect, and the rule that must "
        "detect it in time. The design keeps that rule.",
    )
    with_deadline.add_argument(
        "--probability",
        type=float,
        metavar="P",
        help="the share of attacks that must be detected by the deadline (default: "
        f"{DEFAULT_PROBABILITY})",
    )
    shared.add_settings(with_deadline, Rule)
    shared.add_attack(with_deadline)
    shared.add_limits(parser)


def _inspect_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_plant(parser, "the file to describe, which holds a plant or a log")
    shared.add_log_columns(parser)


def _simulate_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_design_file(parser)
    shared.add_rule(parser)
    shared.add_runs_and_seed(parser, runs=1000)
    add = parser.add_argument
    add("--steps", type=int, default=1000, help="the number of steps in a run (default: 1000)")
    add(
        "--record",
        type=int,
        help="the number of steps that the attacker records before the replay (default: 1500)",
    )
    add(
        "--sensors",
        type=numbers,
        nargs="+",
        metavar="I",
        help="the outputs that the attacker replaces, counted from 0 (default: all)",
    )
    shared.add_attack(parser)
    add(
        "--frozen",
        action="store_true",
        help="hold the last reading, in place of a recording (default: off)",
    )
    for flag, meaning in (
        ("--offset", "how far the replay lies from where the plant is"),
        ("--setpoint-step", "a change of the setpoint as the replay begins"),
    ):
        text = f"{meaning}: one value, or one per output (default: 0)"
        add(flag, type=numbers, nargs="+", metavar="Y", help=text)
    add(
        "--lost-share",
        type=float,
        metavar="P",
        help="the share of samples that are lost during the attack (default: 0)",
    )
    add(
        "--no-attack",
        action="store_true",
        help="simulate normal operation, and report the cost and the false detections (default: "
        "simulate an attack)",
    )
    text = "the largest magnitude of the input"
    shared.add_per_actuator(parser, "--saturation", text, "only the plant's own range")
    faults = parser.add_argument_group("faults of the actuator, of which the monitor is not told")
    for flag, text, default in (
        ("--stiction", "how far behind its command it breaks free", "0"),
        ("--backlash", "how far behind its command it stays while it moves", "0"),
        ("--actuator-rate", "its fastest change per second", "no limit"),
        ("--actuator-step", "the step between its positions", "0"),
        ("--actuator-gain", "the factor on its effect", "1"),
    ):
        shared.add_per_actuator(faults, flag, text, default)
    add(
        "--reference",
        type=numbers,
        nargs="+",
        metavar="Y",
        help="a constant setpoint: one value, or one per output (default: the operating point)",
    )
    add(
        "--load",
        type=numbers,
        nargs="+",
        metavar="U",
        help="a constant disturbance that adds to the inputs: one value, or one per input "
        "(default: 0)",
    )
    add(
        "--quantisation",
        type=numbers,
        nargs="+",
        metavar="STEP",
        help="the step to which each measurement is rounded: one value, or one per sensor "
        "(default: no rounding)",
    )
    add(
        "--true-plant",
        metavar="FILE",
        help="a file with the plant to simulate, if it differs from the design's model (default: "
        "the model)",
    )


def _fit_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_plant(parser)
    shared.add_log(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help="save the fitted plant as JSON (default: not saved)")
    add(
        "--drift",
        choices=["auto", "actuators", "sensors", "none"],
        default="auto",
        help="the channels at which to fit a drift. With auto, they are those at which the plant "
        "has one, or else as many as the sensors can tell apart (default: auto)",
    )


def _check_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_plant(parser, f"a saved design, or else {shared.PLANT_HELP}")
    shared.add_log(parser)
    shared.add_rule(parser)
    shared.add_missing(parser)
    parser.add_argument(
        "--plot",
        metavar="FILE",
        help="draw the statistic over the log to a .png, .svg or .pdf file (default: no plot)",
    )
    shared.add_trial(parser)


def _calibrate_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_design_file(parser)
    shared.add_log(parser)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="save the calibrated design, to a new file or over the given one (default: not saved)",
    )
    shared.add_skip(parser)
    shared.add_missing(parser)
    add(
        "--learn-detections",
        action="store_true",
        help="also calibrate on the rows at which a log with the generator on looks like a "
        "replay. Use it only if you are sure that those detections were false (default: off)",
    )
    shared.add_trial(parser)


def _restore_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_design_file(parser)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="FILE",
        required=True,
        help="save the result, to a new file or over the given one",
    )
    add(
        "--deadline",
        type=deadline,
        metavar="T",
        help="another deadline, in steps or in seconds such as 600s (default: the design's own)",
    )


def _report_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_design_file(parser)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="FILE",
        default="report.html",
        help="the HTML file to write (default: report.html)",
    )
    shared.add_rule(parser)
    shared.add_safe_range(parser)
    shared.add_runs_and_seed(parser, runs=500)
    add(
        "--log",
        metavar="FILE",
        help="a log to check in the report, whose columns -u and -y name (default: no log)",
    )
    shared.add_log_columns(parser)


def _export_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_design_file(parser)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="FOLDER",
        default=".",
        help="the folder in which to write the code (default: the current folder)",
    )
    add(
        "--name",
        help="the prefix of the files and C names (default: the name of the design's file, "
        "without its extension)",
    )
    shared.add_precision(parser)
    shared.add_rule(parser)
    shared.add_missing(parser)
    add(
        "--keep-on",
        action="store_true",
        help="leave the generator on after a detection (default: a detection switches it off)",
    )
    add(
        "--trial",
        action="store_true",
        help="write the code for a trial, which detects nothing and keeps the signal bounded "
        "(default: the code for operation)",
    )
    add(
        "--secret-start",
        action="store_true",
        help="start the generator from random numbers that the calling program supplies (default: "
        "start it from zero)",
    )


class _Command(NamedTuple):
    """A command: its line in the list of commands, the text of its own help, and its arguments."""

    summary: str
    description: str
    add_arguments: Callable[[argparse.ArgumentParser], None]


_COMMANDS = {
    "commission": _Command(
        "go from a log to a monitor, its report and its code",
        "Design and calibrate a monitor for your own controller, from a log of ordinary "
        "operation. The command writes the design, its report and its code, and says how to run "
        "the trial that comes next.",
        _commission_arguments,
    ),
    "identify": _Command(
        "find a plant's model from a log",
        "Find the smallest linear model that a log supports. The command prints its gains, time "
        "constants and dead times, and the frequencies at which it can be trusted.",
        _identify_arguments,
    ),
    "synthesize": _Command(
        "design a detector for a plant, at the least cost found",
        "Design the generator that makes a replay grow in the residual of a plant's Kalman "
        "filter. Give exactly one goal: a growth rate, a budget for the loss, or a deadline.",
        _synthesize_arguments,
    ),
    "inspect": _Command(
        "say what would be read from the file of a plant or a log",
        "Say what the other commands would read from a file: the variable behind each of a "
        "plant's matrices, or the columns, period and gaps of a log. Give the flags for reading a "
        "plant or those for reading a log, but not both.",
        _inspect_arguments,
    ),
    "verify": _Command(
        "check a saved design from its matrices",
        "Recompute every claim and limit of a saved design from its matrices, and list each "
        "check. The exit status is 1 if any check fails.",
        shared.add_design_file,
    ),
    "simulate": _Command(
        "run replay attacks against a saved design",
        "Simulate many runs of a saved design's loop under attack, and print how many are "
        "detected, how soon, and how far the plant moves first. It can also simulate normal "
        "operation.",
        _simulate_arguments,
    ),
    "fit": _Command(
        "fit a plant's noise and drift to a log",
        "Fit a plant's noise covariances Q and R and its drift to a log of normal operation. The "
        "plant's dynamics and cost weights stay as they are.",
        _fit_arguments,
    ),
    "check": _Command(
        "run the test of a saved design, or of a plant, over a log",
        "Run the test of a saved design, or of a plant alone, over a log, and judge whether the "
        "model fits it. The exit status is 0 whatever the verdict.",
        _check_arguments,
    ),
    "calibrate": _Command(
        "set a design's rule from a log of normal operation",
        "Set a saved design's rule so that it raises no detection on a log of normal operation. A "
        "log that was made with the generator on also counts as the design's trial.",
        _calibrate_arguments,
    ),
    "restore": _Command(
        "meet a saved design's deadline again",
        "Find a faster generator for a saved design whose rule misses its deadline, as it may "
        "after a calibration. The new generator needs a new trial, and its code a new export.",
        _restore_arguments,
    ),
    "report": _Command(
        "write a self-contained HTML page about a saved design",
        "Write one self-contained HTML page about a saved design. It opens with a verdict on the "
        "detection time, the cost, the plant's movement and the margins.",
        _report_arguments,
    ),
    "export": _Command(
        "write a saved design's monitor as C and MATLAB code",
        "Write a saved design's monitor as C99 with an example program, and as a MATLAB function "
        "with a .mat file of its matrices.",
        _export_arguments,
    ),
}


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    parser = _Parser(
        prog="lmi-design",
        description="Design, check and export detectors of replay attacks on control loops. Each "
        "command has its own --help, and python -m lmi_design is the same program.",
        epilog="Errors, warnings and progress go to standard error. Progress shows only on a "
        "terminal, once the work has taken a second. The exit status is 0 for success, 1 for a "
        "failure and 2 for bad usage.",
    )
    parser.add_argument(
        "--version",
        action="version",
        version=f"lmi-design {__version__}",
        help="print the version and exit",
    )
    json_help = "print the result as one JSON object, with null for infinity (default: text)"
    parser.add_argument("--json", action="store_true", help=json_help)
    subparsers = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", help="the command to run"
    )
    for name, command in _COMMANDS.items():
        sub = subparsers.add_parser(name, help=command.summary, description=command.description)
        # Without SUPPRESS, this default would undo a --json that stands before the command.
        sub.add_argument("--json", action="store_true", default=argparse.SUPPRESS, help=json_help)
        command.add_arguments(sub)
    return parser
