"""``lmi-design fit``, ``check`` and ``calibrate``."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..design.result import Design
from ..errors import ArgumentError
from ..files.access import write_atomically
from ..files.designs import is_design_file, load_design
from ..files.plant_json import encode_plant
from ..files.plants import save_plant
from ..files.rule_json import encode_calibration, encode_trial
from ..identification.result import Identification
from ..logs.calibration import calibrate
from ..logs.check import LogCheck, check_log
from ..logs.log import checked_log
from ..logs.noise_fit import noise_fit
from ..logs.outliers import spans
from ..model.plant import Plant
from .console import progress, show
from .log_source import with_log
from .plant_source import check_output, check_plant_output, named_plant
from .rule_source import named_rule

_PICTURES = (".png", ".svg", ".pdf")


def _figures(check: LogCheck) -> dict[str, Any]:
    """Return what ``--json`` prints of a checked log."""
    plain = (
        "alarm_rate worst_window generator_running believable verdict matched_threshold needs_drift"
    )
    arrays = "detections residual_mean autocorrelation"
    found = {name: getattr(check, name) for name in plain.split()}
    found |= {name: getattr(check, name).tolist() for name in arrays.split()}
    found["matched_peak"] = None if check.matched is None else float(check.matched.statistic.max())
    found |= {"rule": asdict(check.rule), "causes": check.causes, "bursts": spans(check.bursts)}
    found |= {"needs_trial": check.needs_trial, "trial": encode_trial(check.trial)}
    found["findings"] = [x._asdict() for x in check.findings]
    return found | {"steps": len(check.alarms), "missing": int(check.missing.sum())}


def run_fit(args: Namespace) -> None:
    """Fit the noise, and check the result on the same log."""
    check_plant_output(args.output, args.plant, args.log)
    with progress("fitting"):
        plant, reading = named_plant(args)
        plant, log = with_log(args, plant)
        plant, (u, y) = checked_log(plant, *log)
        fit = noise_fit(plant, u, y, args.drift, lambda trials: None)
        fitted = fit.plant
        check = check_log(fitted, u, y, missing="ignore")
        if args.output is not None:
            save_plant(fitted, args.output)
    lines = [] if reading is None else [str(reading)]
    lines.append(f"Variances per step, fitted to {len(u):,} rows")
    for name in ("Q", "R", "drift", "sensor_drift"):
        lines.append(
            f"  {name:<16}" + ", ".join(f"{x:.4g}" for x in getattr(fitted, name).diagonal())
        )
    if fit.set_aside is not None:
        lines.append(fit.set_aside)
    lines.append(
        f"{check.alarm_rate:.2%} of these steps raise an alarm. Check the fit on another log."
    )
    if args.output is not None:
        lines.append(f"Saved to {args.output}")
    data = {"plant": encode_plant(fitted), "check": _figures(check), "output": args.output}
    data["set_aside"] = {"spikes": spans(fit.wild), "steps": spans(fit.unquiet)}
    show(args, "\n".join(lines), data | {"read": None if reading is None else reading.rows})


def run_check(args: Namespace) -> None:
    """Run the test over a log. The exit status is 0 whatever the verdict."""
    check_picture(args.plot, args.plant, args.log)
    with progress("checking"):
        subject: Design | Plant
        if is_design_file(args.plant):
            if (
                args.use
                or args.set
                or any(x is not None for x in (args.system, args.dt, args.delay, args.continuous))
            ):
                raise ArgumentError(
                    "A design holds its own plant. Leave out the flags that read one: --dt, "
                    "--delay, --continuous, --discrete, --system, --use and --set."
                )
            subject, reading = load_design(args.plant), None
        else:
            subject, reading = named_plant(args)
        subject, (u, y) = with_log(args, subject)
        rule = named_rule(args, subject)
        check = check_log(
            subject, u, y, missing=args.missing, generator_running=args.trial, rule=rule
        )
        if args.plot is not None:
            draw(check, args.plot)
    text = str(check) if reading is None else f"{reading}\n{check}"
    show(args, text, _figures(check) | {"read": None if reading is None else reading.rows})


def run_calibrate(args: Namespace) -> None:
    """Calibrate a saved design on a log."""
    check_output(args.output, args.log)
    with progress("calibrating"):
        design, (u, y) = with_log(args, load_design(args.file))
        design = calibrate(
            design,
            u,
            y,
            skip=args.skip,
            missing=args.missing,
            generator_running=args.trial,
            learn_detections=args.learn_detections,
        )
        if args.output is not None:
            design.save(args.output)
    assert design.calibration is not None
    saved = "Not saved: add -o FILE." if args.output is None else f"Saved to {args.output}"
    data = {"rule": asdict(design.calibration.rule), "output": args.output}
    show(args, f"{design}\n{saved}", data | {"calibration": encode_calibration(design.calibration)})


def check_picture(path: str | None, *sources: str) -> None:
    """Refuse a name under which no plot can be saved."""
    check_output(path, *sources)
    if path is not None and Path(path).suffix.lower() not in _PICTURES:
        raise ArgumentError(
            f"--plot writes {', '.join(_PICTURES)}. Give it a file name with one of those endings."
        )


def draw(result: LogCheck | Identification, path: str) -> None:
    """Save a result's plot."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    result.plot(ax=figure.subplots())
    write_atomically(path, lambda file: figure.savefig(file, format=Path(path).suffix[1:], dpi=120))
