"""The commands that start from a log."""

import re
import shlex
from argparse import Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from .._display import duration, spans
from .._numerics.process_state import quiet
from ..design.deadline import Deadline
from ..design.findings import design_findings, verdict_text
from ..design.result import Design
from ..errors import ArgumentError, FileError
from ..export.writing import check_destination, check_name, export_c, random_number_notes
from ..field.calibrate import calibrate
from ..field.check import LogCheck, check_log
from ..field.commission import commissioned
from ..field.identification.changes import Signals
from ..field.identification.identified import Identification
from ..field.identification.identify import checked_estimate, identified
from ..field.log import checked_log, checked_log_alone
from ..field.noise_fit import noise_fit
from ..field.restore import restore_deadline
from ..field.trial import trial_steps
from ..files.designs import (
    encode_calibration,
    encode_deadline,
    encode_trial,
    is_design_file,
    load_design,
)
from ..files.logs.loading import Log
from ..files.logs.selection import NoColumnError
from ..files.plant_json import encode_plant
from ..files.plants import save_plant
from ..files.saving import all_or_none, destination, write_atomically
from ..model.limits import Limits
from ..model.plant import Plant
from ..plots.canvas import warn_of_missing_letters
from ..reporting.opening import input_sizes
from ..reporting.page import write_page
from .console import progress, show
from .flag_values import given_settings, joined, with_flags
from .sources import (
    check_output,
    check_plant_output,
    given_safe_range,
    named_controller,
    named_plant,
    named_rule,
    optional_plant,
    read_log,
    reading_flags,
    require_no_input,
    skipped,
    with_log,
)

# --------------------------------------------------------------------------------------------------
# ``lmi-design fit``, ``check``, ``calibrate`` and ``restore``.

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
    check_plant_output(args)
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
    check_picture(args)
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
            subject, reading, args.reads_a_design = load_design(args.plant), None, True
        else:
            subject, reading = named_plant(args)
        subject, log = with_log(args, subject)
        rule = named_rule(args, subject)
        check = check_log(
            subject,
            *log,
            missing=args.missing,
            generator_running=args.trial,
            skip=log.skip,
            rule=rule,
        )
        if args.plot is not None:
            draw(check, args.plot)
    text = str(check) if reading is None else f"{reading}\n{check}"
    show(args, text, _figures(check) | {"read": None if reading is None else reading.rows})


def run_calibrate(args: Namespace) -> None:
    """Calibrate a saved design on a log."""
    check_output(args, args.output, holds_design=True)
    with progress("calibrating"):
        design, log = with_log(args, load_design(args.file))
        design = calibrate(
            design,
            *log,
            skip=skipped(args, log),
            missing=args.missing,
            generator_running=args.trial,
            learn_detections=args.learn_detections,
        )
        if args.output is not None:
            design.save(args.output)
    _show_saved(args, design)


def run_restore(args: Namespace) -> None:
    """Meet a saved design's deadline again."""
    check_output(args, args.output, holds_design=True)
    with progress("restoring"):
        design = restore_deadline(load_design(args.file), **args.deadline or {})
        design.save(args.output)
    _show_saved(args, design, "Export its code again.")


def _show_saved(args: Namespace, design: Design, advice: str = "") -> None:
    saved = "Not saved: add -o FILE." if args.output is None else f"Saved to {args.output}"
    data = {
        "rule": design.rule and asdict(design.rule),
        "output": args.output,
        "calibration": design.calibration and encode_calibration(design.calibration),
        "deadline": encode_deadline(design.deadline),
        "findings": [x._asdict() for x in design_findings(design)],
    }
    show(args, f"{design}\n{saved}\n{advice}".strip(), data)


def check_picture(args: Namespace) -> None:
    """Refuse a name under which no plot can be saved."""
    check_output(args, args.plot)
    if args.plot is not None and Path(args.plot).suffix.lower() not in _PICTURES:
        raise ArgumentError(
            f"--plot writes {', '.join(_PICTURES)}. Give it a file name with one of those endings."
        )


def draw(result: LogCheck | Identification, path: str) -> None:
    """Save a result's plot."""
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    figure = Figure(figsize=(8, 4), layout="constrained")
    result.plot(ax=figure.subplots())
    warn_of_missing_letters(x.get_text() for x in figure.findobj(Text))
    with quiet():
        write_atomically(path, partial(figure.savefig, format=Path(path).suffix[1:], dpi=120))


# --------------------------------------------------------------------------------------------------
# ``lmi-design identify`` and ``commission``, which start from a log alone.


def _timed_log(args: Namespace) -> Log:
    """Read the command's log, which must have a known period."""
    log = read_log(args, args.dt)
    if log.dt is None:
        raise ArgumentError(
            "The period of the log is not known. Name its column of times with --time, or give "
            "--dt in seconds."
        )
    checked = checked_log_alone(log.u, log.y, log.dt, log.input_names, log.output_names)
    checked.skip = log.skip
    return checked


def _model_figures(identification: Identification) -> dict[str, Any]:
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
    check_plant_output(args)
    check_picture(args)
    with progress("identifying"), all_or_none():
        signals = Signals.of(_timed_log(args), joined(args.u_rate))
        identification = identified(signals, checked_estimate(signals, args.order, lambda: None))
        if args.output is not None:
            save_plant(identification.plant, args.output)
        if args.plot is not None:
            draw(identification, args.plot)
    saved = "" if args.output is None else f"\nSaved to {args.output}"
    show(args, f"{identification}{saved}", _model_figures(identification) | {"output": args.output})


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
        name = re.sub(r"[^A-Za-z0-9]+", "_", destination(folder).name).strip("_")
        try:
            check_name(name)
        except ArgumentError:
            name = "monitor"
    own = [folder / "design.json", folder / "report.html"]
    for path in (*own, *check_destination(folder, name)):
        require_no_input(args, path)
    for path in own:
        # An existing design may hold calibrations that were added after its commissioning.
        if not args.overwrite and path.exists():
            raise FileError(f"{path} exists. Choose another folder, or add --overwrite.")
    return folder, name


def _trial_log(args: Namespace, dt: float | None) -> Log:
    """Read the trial like the first log. It need not have that log's column of modes."""
    try:
        return read_log(args, dt, args.trial_log)
    except NoColumnError as error:
        if args.mode not in error.wanted:
            raise
    return read_log(Namespace(**vars(args) | {"mode": None, "automatic": None}), dt, args.trial_log)


def run_commission(args: Namespace) -> None:
    """Commission a monitor, and write its design, its report and its code."""
    folder, name = _destination(args)
    limits = given_settings(args, Limits) | given_safe_range(args)
    with progress("reading") as bar, all_or_none():
        log = _timed_log(args)
        trial = None if args.trial_log is None else _trial_log(args, log.dt)
        design, identification = commissioned(
            log,
            Deadline.checked(args.probability, log.dt, **args.deadline),
            *_range(args, log.u.shape[1]),
            bar,
            plant=optional_plant(args, log.dt),
            controller=named_controller(args.controller),
            skip=skipped(args, log),
            missing=args.missing,
            deadband=joined(args.deadband),
            u_rate=joined(args.u_rate),
            trial=trial,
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
            trend=trial or log,
            worded=lambda text: with_flags(text, args),
        )
    files = [str(x) for x in (folder / "design.json", folder / "report.html", *paths)]
    assert design.calibration is not None
    data = {
        "files": files,
        "identification": None if identification is None else _model_figures(identification),
        "calibration": encode_calibration(design.calibration),
        "deadline": encode_deadline(design.deadline),
        "verdict": [x._asdict() for x in findings],
    }
    tried = design.calibration.trial is not None
    parts = [
        identification,
        design,
        f"Wrote {', '.join(files)}",
        *random_number_notes(design, name, secret_start=False),
        verdict_text(findings, without="" if tried else "Trial"),  # the next step is the trial
        "" if tried else _next_step(args, design, folder, name),
    ]
    show(args, "\n\n".join(str(x) for x in parts if x), data)


def _next_step(args: Namespace, design: Design, folder: Path, name: str) -> str:
    """Return the advice to run a trial, with the command lines before it and after it."""
    file, trial = str(folder / "design.json"), f"trial{Path(args.log).suffix}"
    missing = ["--missing", "ignore"] if args.missing == "ignore" else []
    export = ["lmi-design", "export", file, "--name", name, "--precision", args.precision, *missing]
    after = [[*args.words, "--trial-log", trial, *["--overwrite"] * (not args.overwrite)]]
    if args.trial_log:  # this design rests on a trial already, so only its rule can follow another
        after = [["calibrate", file, trial, *reading_flags(args), *missing, "-o", file]]
        after.append([*export[1:], "-o", str(folder)])
    return "\n".join(
        [
            "Next step: the trial. Its code detects nothing, and keeps the signal within "
            f"{input_sizes(design.plant, design.trial_bound)}:",
            f"  {shlex.join([*export, '--trial', '-o', str(folder / 'trial')])}",
            f"Run that for {duration(trial_steps(design), design.plant.dt)} while you watch the "
            f"plant, over its usual levels. Log the input that it returns, as {trial}. Then run:",
            *(f"  {shlex.join(['lmi-design', *words])}" for words in after),
        ]
    )
