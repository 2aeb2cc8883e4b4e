"""What a command's flags name: the plant, the controller, the log, the rule and the output."""

import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import examples
from ..design.result import Design
from ..design.summary import fires_by_chance
from ..detection.rule import Rule, chosen_rule
from ..errors import ArgumentError, FileError, LMIDesignError, warn
from ..field.log import Subject, checked_log, is_renamed, kept_rows, matched_to, plant_of
from ..field.same_loop import require_same_loop
from ..files.access import FileName
from ..files.designs import is_design_file
from ..files.logs.loading import Log, load_log
from ..files.logs.selection import NoColumnError
from ..files.plant_json import SAFE_RANGE
from ..files.plants import Reading, load_plant, plant_file, read_plant
from ..files.saving import destination
from ..model.plant import Plant
from ..simulation.actuator import Actuator
from ..simulation.attack import InformedAttack, ReplayAttack
from .arguments import DEFAULT_PROBABILITY
from .console import printable, show
from .flag_values import ACTUATOR_FLAGS, flag, given_settings, joined
from .shared_arguments import INPUT_FILES, PLANT_ROLES

# --------------------------------------------------------------------------------------------------
# The files that a command names: the plant or example, the controller, and the output.

_CONTROLLER_FORM = 'its state-space matrices as JSON, with the keys "A", "B", "C", "D" and "dt"'
_READING_ARGUMENTS = {"system", "variables", "dt", "continuous", *PLANT_ROLES}


def _by_role(flag: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return the (role, value) pairs of a repeated flag as a dict. No role may come twice."""
    found = dict(pairs)
    if len(found) < len(pairs):
        raise ArgumentError(f"{flag} gives a role twice. Give each once.")
    return found


def _plant_keywords(args: Namespace) -> dict[str, Any]:
    """Return the plant's keywords that ``--set`` and ``--delay`` give."""
    delay = [] if args.delay is None else [("delay", args.delay)]
    return _by_role("--set", args.set + delay)


def file_reading(args: Namespace) -> Reading:
    """Read the plant's file, as the flags say."""
    if not Path(args.plant).suffix and not Path(args.plant).is_file():
        raise ArgumentError(
            f"{args.plant!r} is no file. Name a .mat, .npz or .json file. To synthesize, there are "
            f"also the examples {', '.join(examples.NAMED)}."
        )
    names = _by_role("--use", args.use)
    return read_plant(
        args.plant,
        system=args.system,
        variables={role: None if x in ("", "None", "none") else x for role, x in names.items()},
        dt=args.dt,
        continuous=args.continuous,
        **_plant_keywords(args),
    )


def named_plant(args: Namespace) -> tuple[Plant, Reading | None]:
    """Return the plant, and for a file, how it was read."""
    name = args.plant.replace("-", "_")
    if name not in examples.NAMED or Path(args.plant).is_file():
        reading = file_reading(args)
        return reading.plant(), reading
    if args.system or args.use:
        raise ArgumentError(f"{name} is an example, not a file. Leave out --system and --use.")
    if args.continuous:
        raise ArgumentError(
            f"{name} is sampled already. Leave out --continuous; --dt sets its period."
        )
    example = examples.NAMED[name](**({} if args.dt is None else {"dt": args.dt}))
    keywords = _plant_keywords(args)
    if "noise" in keywords:
        raise ArgumentError(f"{name} is sampled already. Leave out --set noise.")
    return Plant(example.A, example.B, example.C, dt=example.dt, **keywords), None


def given_safe_range(args: Namespace) -> dict[str, Any]:
    """Return those of ``y_min`` and ``y_max`` whose flags were given."""
    return {k: joined(x) for k in SAFE_RANGE if (x := getattr(args, k)) is not None}


def optional_plant(args: Namespace, dt: float | None) -> Plant | None:
    """Return the plant of ``--plant`` at the log's period, or None without that flag."""
    if args.plant is not None:
        return file_reading(Namespace(**vars(args) | {"dt": dt})).plant()
    if args.system or args.use or args.set or args.delay or args.continuous is not None:
        raise ArgumentError(
            "--system, --use, --set, --delay, --continuous and --discrete say how to read the file "
            "of --plant. Give that file, or leave them out."
        )
    return None


@contextmanager
def _read_without_flags(flag: str, form: str) -> Iterator[None]:
    """Add a remedy to an error that advises the flags for reading a plant, which do not apply."""
    try:
        yield
    except LMIDesignError as error:
        if not _READING_ARGUMENTS.intersection(error.arguments):
            raise
        raise FileError(f"{error} Those flags do not apply to {flag}, so save {form}.") from None


def named_true_plant(name: str | None) -> Plant | None:
    """Return the plant of ``--true-plant``, or None without that flag."""
    with _read_without_flags("--true-plant", "the plant with load_plant and save_plant first"):
        return None if name is None else load_plant(name)


def named_controller(name: str | None) -> Any:
    """Return what ``controller=`` takes: a word, or the discrete model in a file."""
    if name in (None, "lqg", "external"):
        return name
    import control

    with _read_without_flags("--controller", _CONTROLLER_FORM):
        reading = read_plant(str(name))
    model = reading.model
    if reading.unsettled or model.continuous or model.has_delay:
        raise ArgumentError(
            f"{name} must hold the controller as it runs: a discrete model with its period, and "
            f"with any delay as states. Save {_CONTROLLER_FORM}."
        )
    return control.ss(
        model.solved(model.A), model.solved(model.B), model.C, model.D, model.period or True
    )


def check_output(args: Namespace, output: FileName | None, *, holds_design: bool = False) -> None:
    """Refuse, before any work, an output that has no folder or whose writing would lose a file.

    An output that ``holds_design`` may replace a design, even the one that the command reads.
    """
    if output is None:
        return
    if not os.path.isdir(destination(output).parent):
        raise FileError(f"The folder of {output} does not exist. Create it, or choose another.")
    require_no_input(args, output, holds_design=holds_design)
    if not holds_design:
        with suppress(FileError):  # what cannot be read is no design
            if is_design_file(output):
                raise ArgumentError(
                    f"{output} holds a design, which would be lost. Choose another."
                )


def require_no_input(args: Namespace, output: FileName, *, holds_design: bool = False) -> None:
    """Refuse an output that is one of the command's own inputs, under any name."""
    for name in INPUT_FILES:
        source = getattr(args, name, None)
        if (
            source
            and not (holds_design and name == "file")
            and _same_file(source, destination(output))
        ):
            raise FileError(f"{output} is the input file. Choose another name for the output.")


def _same_file(first: str, second: Path) -> bool:
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


def check_plant_output(args: Namespace) -> None:
    """Check the name of a plant's output file, and then run :func:`check_output` on it."""
    check_output(args, args.output and plant_file(args.output))


# --------------------------------------------------------------------------------------------------
# The log that a command names.

READING_FLAGS = (
    "time",
    "decimal",
    "time_unit",
    "day_first",
    "header",
    "sheet",
    "mode",
    "automatic",
    "good",
)


def reading_options(args: Namespace) -> dict[str, Any]:
    """Return the keywords of load_log that were given as flags."""
    options = {name: getattr(args, name) for name in READING_FLAGS}
    return {name: x for name, x in options.items() if x is not None}


def reading_flags(args: Namespace) -> list[str]:
    """Return the flags with which another log of the same kind is read."""
    words = ["-u", *args.inputs] if args.inputs else []
    words += ["-y", *args.outputs] if args.outputs else []
    for name, value in reading_options(args).items():
        words += shlex.split(flag(name, tuple(value) if isinstance(value, list) else value, args))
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
    gaps = int(np.isnan(log.y[kept_rows(log.skip, len(log.y))]).any(axis=1).sum())
    parts.append(f"{gaps:,} gap(s)" if gaps else "no gaps")
    return f"Read {Path(path).name}: {'; '.join([*parts, *log.notes])}."


def read_log(args: Namespace, dt: float | None, path: str | None = None) -> Log:
    """Read the command's log or another, and print what was read before the work begins."""
    path = path or args.log
    log = named_log(args, path, dt)
    with tqdm.external_write_mode(sys.stderr):
        if args.json:
            print(printable(log_line(path, log)), file=sys.stderr)
        else:
            show(args, log_line(path, log), {})
    return log


def with_log(args: Namespace, subject: Subject) -> tuple[Subject, Log]:
    """Return the plant or design, and its log. Unnamed signals take the names of the columns."""
    log = read_log(args, plant_of(subject).dt)
    if isinstance(subject, Design) and is_renamed(subject.plant, log.input_names, log.output_names):
        checked = checked_log(matched_to(subject, log), *log)[1]
        require_same_loop(
            subject, checked, kept_rows(skipped(args, log), len(log.y)), renamed=True, strict=False
        )
    return matched_to(subject, log), log


def skipped(args: Namespace, log: Log) -> list[tuple[int, int]]:
    """Return the rows that ``--skip`` and ``--mode`` leave out."""
    return [*getattr(args, "skip", ()), *log.skip]


def with_report_log(args: Namespace, design: Design) -> tuple[Design, Log | None]:
    """Return the design and its log as :func:`with_log` does, or None if there is no ``--log``."""
    if args.log is not None:
        return with_log(args, design)
    if reading_flags(args):
        raise ArgumentError("A log in the report needs all of --log, -u and -y. Give the rest.")
    return design, None


# --------------------------------------------------------------------------------------------------
# The detection rule and the attack that the flags describe.


def named_rule(args: Namespace, design: object = None) -> Rule:
    """Return the design's rule as the flags change it, and warn if it often fires by chance."""
    rule = chosen_rule(design, None, given_settings(args, Rule))
    if warning := fires_by_chance(rule, design if isinstance(design, Design) else None):
        warn(warning)
    return rule


def named_actuator(args: Namespace) -> Actuator | None:
    """Return the actuator that the flags of ``simulate`` describe, or None for an ideal one."""
    faults = {name: joined(getattr(args, flag)) for name, flag in ACTUATOR_FLAGS.items()}
    given = {name: value for name, value in faults.items() if value is not None}
    return Actuator(**given) if given else None


def named_attack(args: Namespace) -> ReplayAttack | InformedAttack | None:
    """Return the attack that the flags of ``simulate`` describe, or None for ``--no-attack``."""

    def given(*names: str) -> dict[str, Any]:
        return {
            k: joined(x) for k in names if (x := getattr(args, k)) is not None and x is not False
        }

    def flags(fields: dict[str, Any]) -> str:
        return " and ".join(flag(name, ..., args) for name in fields)

    shared, replay = (
        given("sensors", "lost_share"),
        given("record", "frozen", "offset", "setpoint_step"),
    )
    if args.no_attack:
        if unused := shared | replay | given("attack"):
            raise ArgumentError(
                f"Only an attack takes {flags(unused)}. Leave that out, or leave out --no-attack."
            )
        return None
    if args.attack in (None, "replay"):
        return ReplayAttack(**shared, **replay)
    if replay:
        raise ArgumentError(f"An informed attacker plays no recording. Leave out {flags(replay)}.")
    return InformedAttack(noise_free=args.attack == "noise-free", **shared)


def deadline_keywords(args: Namespace) -> dict[str, Any] | None:
    """Return the arguments of ``synthesize_for_detection``, or None without ``--deadline``."""
    rule, attack = named_rule(args), None
    if args.attack not in (None, "replay"):
        attack = InformedAttack(noise_free=args.attack == "noise-free")
    if args.deadline is None:
        if given_settings(args, Rule) or args.probability is not None or args.attack is not None:
            raise ArgumentError(
                "The rule, --probability and --attack shape a design only with --deadline. Add "
                "that, or leave them out."
            )
        return None
    probability = DEFAULT_PROBABILITY if args.probability is None else args.probability
    return {**args.deadline, "rule": rule, "probability": probability, "attack": attack}
