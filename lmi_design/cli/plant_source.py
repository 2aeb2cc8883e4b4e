"""The files that a command names: the plant or example, the controller, and the output."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import examples
from ..errors import ArgumentError, FileError
from ..files.reading import Reading, read_plant
from ..model.plant import Plant


def _once(flag: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        raise ArgumentError(f"{flag} gives a role twice. Give each once.")
    return found


def _settings(args: Namespace) -> dict[str, Any]:
    delay = [] if args.delay is None else [("delay", args.delay)]
    return _once("--set", args.set + delay)


def file_reading(args: Namespace) -> Reading:
    """Read the named file."""
    if not Path(args.plant).suffix and not Path(args.plant).is_file():
        raise ArgumentError(
            f"{args.plant!r} is no file. Name a .mat, .npz or .json file. To synthesize, there are "
            f"also the examples {', '.join(examples.NAMED)}."
        )
    names = _once("--use", args.use)
    return read_plant(
        args.plant,
        system=args.system,
        variables={role: None if x in ("", "None", "none") else x for role, x in names.items()},
        dt=args.dt,
        continuous=args.continuous,
        **_settings(args),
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
    x, settings = (
        examples.NAMED[name](**({} if args.dt is None else {"dt": args.dt})),
        _settings(args),
    )
    if "noise" in settings:
        raise ArgumentError(f"{name} is sampled already. Leave out --set noise.")
    return Plant(x.A, x.B, x.C, dt=x.dt, **settings), None


def named_controller(name: str | None) -> Any:
    """Return what ``controller=`` takes: a word, or the discrete model in a file."""
    if name in (None, "lqg", "external"):
        return name
    import control

    reading = read_plant(str(name))
    model = reading.model
    if reading.unsettled or model.continuous or model.has_delay:
        raise ArgumentError(
            f"{name} must hold the controller as it runs: a discrete model with its period, and "
            "with any delay as states."
        )
    return control.ss(
        model.solved(model.A), model.solved(model.B), model.C, model.D, model.period or True
    )


def check_output(output: str | None, *sources: str | None) -> None:
    """Find out before the work, not after it, that the result has nowhere to go."""
    if output is None:
        return
    path = Path(output)
    if not path.parent.is_dir():
        raise FileError(f"The folder of {output} does not exist. Create it, or choose another.")
    if path.exists() and any(x and Path(x).exists() and path.samefile(x) for x in sources):
        raise FileError(f"{output} is the input file. Choose another name for the output.")
