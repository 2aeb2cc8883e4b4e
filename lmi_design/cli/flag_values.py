"""Turn the words of a parsed flag into the value that the library takes."""

import re
import shlex
from argparse import Namespace
from typing import Any

from ..errors import MARK, ArgumentError, LMIDesignError, marked_arguments
from ..model.limits import Limits
from ..model.scalars import settings
from .shared_arguments import PLANT_ROLES

# The arguments whose flags take no value: the flag for True, and the one for False.
_SWITCHES = {
    "continuous": ("--continuous", "--discrete"),
    "day_first": ("--day-first", "--month-first"),
    "generator_running": ("--trial", ""),
    "learn_detections": ("--learn-detections", ""),
}
_COMMANDS = {"fit_noise()": "lmi-design fit", "calibrate()": "lmi-design calibrate"}
_COMMANDS |= {"Monitor(trial=True)": "the trial code (lmi-design export --trial)"}
ACTUATOR_FLAGS = {"stiction": "stiction", "backlash": "backlash"}
ACTUATOR_FLAGS |= {name: f"actuator_{name}" for name in ("rate", "step", "gain")}


def joined(value: Any) -> Any:
    """Flatten the lists that "0,1 2" is parsed into, and unwrap a single number.

    Any value but a list is returned as it is.
    """
    if not isinstance(value, list):
        return value
    items = [item for group in value for item in group]
    return items[0] if len(items) == 1 else items


def given_settings(args: Namespace, holder: type) -> dict[str, Any]:
    """Return the fields of Limits or Rule whose flags were given."""
    return {
        name: _subsets(name, words) if setting.words == "subsets" else joined(words)
        for name, setting in settings(holder).items()
        if (words := getattr(args, name)) is not None
    }


def _subsets(name: str, words: list[str]) -> str | list[list[int]]:
    """Return "all", "each" or "any", or turn words such as "0" and "1,2" into lists of sensors."""
    if words in (["all"], ["each"], ["any"]):
        return words[0]
    if not all(re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9})*", word) for word in words):
        raise ArgumentError(f"--{name} takes all, each or any, or subsets such as: --{name} 0 1,2")
    return [[int(x) for x in word.split(",")] for word in words]


def with_flags(text: str, args: Namespace) -> str:
    """Put flags and commands in place of the Python arguments and functions that a text marks."""

    def translated(mark: re.Match[str]) -> str:
        if mark[1] == "restore_deadline()":
            return _restoring_command(args)
        arguments = marked_arguments(mark[1]).items()
        flags = dict.fromkeys(flag(name, value, args) for name, value in arguments)
        if any(_belongs_to_another_command(name, args) for name, _ in arguments):
            flags["(when you make the design)"] = None
        return " ".join(flags) or _COMMANDS.get(mark[1], mark[0])

    return MARK.sub(translated, text)


def _restoring_command(args: Namespace) -> str:
    """Return the command that restores the deadline of the design that this one saved or read."""
    saved = args.command in ("calibrate", "synthesize") and args.output
    file = saved or (args.file if "file" in args and args.command != "calibrate" else "FILE")
    return shlex.join(["lmi-design", "restore", file, "-o", file])


def _belongs_to_another_command(name: str, args: Namespace) -> bool:
    """Whether an argument shapes a design, and this command only reads one."""
    shapes_a_design = name in (*PLANT_ROLES, *settings(Limits), "controller", "dither", "method")
    reads_a_design = "file" in args or getattr(args, "reads_a_design", False)
    return shapes_a_design and reads_a_design and name not in args


def error_text(error: LMIDesignError, args: Namespace) -> str:
    """Return an error's message, which begins with the flag if that flag's value was refused."""
    text, name = str(error), error.subject or ""
    if isinstance(error, ArgumentError) and name in args and text.startswith(name):
        text = flag(name, ..., args) + text.removeprefix(name)
    return with_flags(text, args)


def flag(name: str, value: Any, args: Namespace) -> str:
    """Return the words that give an argument a value. Without a value, return the flag alone."""
    if name in _SWITCHES:
        on, off = _SWITCHES[name]
        return f"{on} or {off}" if value is ... else on if value else off
    if name == "variables" and isinstance(value, dict):
        return " ".join(f"--use {role}={shlex.quote(x) if x else ''}" for role, x in value.items())
    if name in ("u", "y"):
        return f"-{name}"
    if name in ("u_min", "u_max") and "range" in args:
        return "--range"
    if name == "steps" and args.command != "simulate":
        name = "deadline"
    name = "trial_log" if name == "trial" else ACTUATOR_FLAGS.get(name, name)
    items = [] if value is ... else value if isinstance(value, tuple) else [value]
    if (
        name in PLANT_ROLES
        and name not in ("delay", "y_min", "y_max")
        and (name, value) != ("drift", "auto")
        and not (name in ("deadband", "u_rate") and (name in args or "set" not in args))
    ):
        return f"--set {name}={','.join(map(str, items)) or 'VALUE'}"
    return shlex.join([f"--{name.replace('_', '-')}", *map(str, items)])
