"""The files that a command names: the plant or example, the controller, and the output."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .. import examples
from ..errors import ArgumentError, FileError, LMIDesignError
from ..files.plants import load_plant, plant_file
from ..files.reading import Reading, read_plant
from ..model.plant import Plant
from .argument_types import PLANT_ROLES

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


def check_output(output: str | None, *sources: str | None) -> None:
    """Refuse, before any work, an output whose folder is missing or that is an input file."""
    if output is None:
        return
    path = Path(output)
    if not path.parent.is_dir():
        raise FileError(f"The folder of {output} does not exist. Create it, or choose another.")
    if path.exists() and any(x and Path(x).exists() and path.samefile(x) for x in sources):
        raise FileError(f"{output} is the input file. Choose another name for the output.")


def check_plant_output(output: str | None, *sources: str | None) -> None:
    """Check the name of a plant's output file, and then run :func:`check_output` on it."""
    if output:
        output = str(plant_file(output))
    check_output(output, *sources)
