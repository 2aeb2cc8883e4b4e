"""What each ``lmi-design`` command does: call the library, and print text or JSON."""

import json
import math
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from tqdm import tqdm

from . import checks, examples
from .cli import printable
from .design import Design
from .errors import ArgumentError, FileError
from .files.designs import encode_generator, load_design, read_design
from .files.plants import load_plant
from .limits import Limits
from .plant import Plant
from .report import write_report
from .simulation.attack import ReplayAttack
from .simulation.describe import detection_rows
from .simulation.run import simulate
from .synthesis.designer import synthesize
from .synthesis.questions import synthesize_for_loss


def run(args: Namespace) -> None:
    """Run the parsed command."""
    handlers = {
        "synthesize": _synthesize,
        "verify": _verify,
        "simulate": _simulate,
        "report": _report,
    }
    handlers[args.command](args)


def _show(args: Namespace, text: str, data: dict[str, Any]) -> None:
    if args.json:
        print(json.dumps(_finite(data), indent=1), flush=True)
    else:
        text = "\n".join(map(printable, text.split("\n")))
        encoding = sys.stdout.encoding or "ascii"
        print(text.encode(encoding, "replace").decode(encoding), flush=True)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so it becomes null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def _progress(stage: str, total: int | None = None) -> Iterator[Any]:
    """Show a bar or a running clock on a terminal, once the work has taken a second."""
    shape = "{desc}: {elapsed}" if total is None else "{l_bar}{bar}| {elapsed}<{remaining}"
    options = {"disable": None, "leave": False, "delay": 1, "miniters": 0}
    with tqdm(desc=stage, total=total, bar_format=shape, **options) as bar:
        finished = threading.Event()

        def tick() -> None:
            while not finished.wait(0.5):
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            finished.set()
            clock.join()


def _check_output(output: str | None, source: str) -> None:
    """Find out before the work, not after it, that the result has nowhere to go."""
    if output is None:
        return
    path = Path(output)
    if not path.parent.is_dir():
        raise FileError(f"The folder of {output} does not exist. Create it, or choose another.")
    if path.exists() and Path(source).exists() and path.samefile(source):
        raise FileError(f"{output} is the input file. Choose another name for the output.")


def _plant(args: Namespace) -> Plant:
    name = args.plant.replace("-", "_")
    if name in examples.NAMED and not Path(args.plant).is_file():
        return examples.NAMED[name](**({} if args.dt is None else {"dt": args.dt}))
    if not Path(args.plant).suffix:
        raise ArgumentError(
            f"{args.plant!r} is neither a .mat, .npz or .json file nor an example. "
            f"The examples are {', '.join(examples.NAMED)}."
        )
    return load_plant(args.plant, dt=args.dt, continuous=args.continuous)


def _listed(value: Any) -> Any:
    """Join "0,1 2" into one list, and unwrap a single number."""
    if not isinstance(value, list):
        return value
    items = [item for group in value for item in group]
    return items[0] if len(items) == 1 else items


def _figures(design: Design) -> dict[str, Any]:
    names = "method delta loss nominal_cost cost growth_rate lower_bound gap optimal doubling_time"
    return {name: getattr(design, name) for name in names.split()} | {
        "order": design.detector.order,
        "injection_rms": design.injection_rms.tolist(),
        **encode_generator(design),
    }


def _synthesize(args: Namespace) -> None:
    _check_output(args.output, args.plant)
    options = {field.name: _listed(getattr(args, field.name)) for field in fields(Limits)}
    with _progress("synthesizing"):
        if args.loss is None:
            checks.growth_target(args.delta)
            design = synthesize(_plant(args), args.delta, method=args.method, **options)
        else:
            loss, relative = args.loss
            design = synthesize_for_loss(
                _plant(args), loss, relative=relative, method=args.method, **options
            )
        if args.output is not None:
            design.save(args.output)
    saved = "" if args.output is None else f"\nSaved to {args.output}"
    _show(args, f"{design}{saved}", _figures(design) | {"output": args.output})


def _verify(args: Namespace) -> None:
    with _progress("verifying"):
        design = read_design(args.file)
        verification = design.verify(raise_on_failure=False)
    data = {"verified": verification.ok, "checks": [asdict(x) for x in verification.checks]}
    if verification:
        _show(args, f"{verification}\n{design}\nVerified.", data | _figures(design))
    else:
        _show(args, str(verification), data)
    verification.require()


def _simulate(args: Namespace) -> None:
    beta, window = checks.rule(args.beta, args.window)
    with _progress("simulating", max(1, args.runs * args.steps)) as bar:
        result = simulate(
            load_design(args.file),
            attack=None if args.no_attack else ReplayAttack(args.record),
            steps=args.steps,
            runs=args.runs,
            seed=args.seed,
            alpha=args.alpha,
            saturation=_listed(args.saturation),
            progress=bar.update,
        )
        peaks = result.peaks(beta, window)
    rows = detection_rows(result, peaks, args.alpha, beta, window)
    data = asdict(result.summary(beta, window)) | {
        "alarm_share": float(result.alarms.mean()),
        "cost": result.cost,
        "cost_standard_error": result.cost_standard_error,
        "diverged_runs": int(result.diverged.sum()),
        "peak_input": peaks.input.max(axis=0).tolist(),
        "peak_state": peaks.state.max(axis=0).tolist(),
    }
    _show(args, "\n".join([str(result), *(f"  {name:<18}{text}" for name, text in rows)]), data)


def _report(args: Namespace) -> None:
    _check_output(args.output, args.file)
    with _progress("loading") as bar:
        write_report(
            read_design(args.file),
            args.output,
            title=f"Replay detector: {Path(args.file).name}",
            progress=lambda stage: bar.set_description_str(stage, refresh=False),
            **{name: getattr(args, name) for name in ("alpha", "window", "beta", "runs", "seed")},
        )
    _show(args, f"Wrote {args.output}", {"output": args.output})
