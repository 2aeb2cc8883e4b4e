"""The commands that start from a plant or a design."""

import sys
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ..design.findings import design_findings, verdict_text
from ..design.result import Design
from ..design.summary import how_often, rule_text, timing_rows, uncovered_sensors
from ..design.verification import Verification
from ..errors import ArgumentError, LMIDesignError, warn
from ..export.writing import export_c, random_number_notes
from ..files.access import as_path, reading
from ..files.designs import encode_deadline, encode_generator, load_design, read_design
from ..files.formats.octave_text import is_octave_text
from ..files.logs.loading import file_contents
from ..files.logs.options import Options
from ..files.roles.matrices import NoModelError
from ..model import checks
from ..model.limits import Limits
from ..reporting.opening import detection_rows, input_sizes
from ..reporting.page import write_page
from ..simulation.deadline_search import synthesize_for_detection
from ..simulation.run import simulate
from ..synthesis.delta_search import synthesize_for_loss
from ..synthesis.designer import synthesize
from .console import progress, show
from .flag_values import given_settings, joined, with_flags
from .log_commands import (
    run_calibrate,
    run_check,
    run_commission,
    run_fit,
    run_identify,
    run_restore,
)
from .sources import (
    check_output,
    deadline_keywords,
    file_reading,
    given_safe_range,
    log_line,
    named_actuator,
    named_attack,
    named_controller,
    named_log,
    named_plant,
    named_rule,
    named_true_plant,
    reading_flags,
    reading_options,
    with_report_log,
)

# --------------------------------------------------------------------------------------------------
# ``lmi-design inspect``, for the file of a plant or of a log.

_HEAD_BYTES = 4096  # the bytes that are read to recognise a file's format


def run_inspect(args: Namespace) -> None:
    """Describe a file. A format that can hold a plant is read as a log only if it has no model."""
    has_plant_flags = (
        args.use
        or args.set
        or any(x is not None for x in (args.system, args.delay, args.continuous))
    )
    if has_plant_flags and reading_flags(args):
        raise ArgumentError("Some flags read a plant, and others a log. Give those of one kind.")
    if not has_plant_flags and (reading_flags(args) or not _may_hold_a_plant(as_path(args.plant))):
        _inspect_log(args)
        return
    try:
        _inspect_plant(args)
    except NoModelError as error:
        if has_plant_flags or args.plant.lower().endswith(".json"):
            raise
        try:
            _inspect_log(args)
        except LMIDesignError:
            raise error from None
        if not args.json:
            show(args, f"It was read as a log, since it holds no plant. {error}", {})


def _may_hold_a_plant(path: Path) -> bool:
    """Whether the file's format is one that ``load_plant`` reads or has advice for."""
    if path.suffix.lower() in (".mat", ".npz", ".json") or not path.is_file():
        return True
    with reading(path, "text"), path.open("rb") as file:
        start = file.read(_HEAD_BYTES)
    # The signatures are those of gzip, of Octave's binary files and of HDF5.
    return is_octave_text(start) or start.startswith((b"\x1f\x8b", b"Octave-1-", b"\x89HDF"))


def _inspect_plant(args: Namespace) -> None:
    with progress("reading"):
        found = file_reading(args)
        if found.unsettled is None:
            found = replace(found, rows=found.rows | dict(timing_rows(found.plant())))
    show(args, str(found), {"read": found.rows})


def _inspect_log(args: Namespace) -> None:
    options = reading_options(args)
    if "time" in options:
        options["time"] = options["time"].split(",")
    with progress("reading"):
        tables = file_contents(as_path(args.plant), Options.of(dt=args.dt, **options))
        lines, data = [str(x) for x in tables], {"tables": [x._asdict() for x in tables]}
        if args.inputs or args.outputs:
            lines.append(log_line(args.plant, named_log(args, args.plant, args.dt)))
    show(args, "\n".join(lines), data)


# --------------------------------------------------------------------------------------------------
# What each ``lmi-design`` command does: call the library, and print text or JSON.


def run(args: Namespace) -> None:
    """Run the parsed command."""
    handlers = {
        "synthesize": _synthesize,
        "inspect": run_inspect,
        "identify": run_identify,
        "commission": run_commission,
        "fit": run_fit,
        "check": run_check,
        "calibrate": run_calibrate,
        "restore": run_restore,
        "verify": _verify,
        "simulate": _simulate,
        "report": _report,
        "export": _export,
    }
    handlers[args.command](args)


def _figures(design: Design) -> dict[str, Any]:
    """Return what ``--json`` prints of a design. Without a controller model, its costs are None."""
    names = "method delta loss nominal_cost cost growth_rate lower_bound gap optimal doubling_time"
    unknown = () if design.loop.closed else ("nominal_cost", "cost")
    return {name: None if name in unknown else getattr(design, name) for name in names.split()} | {
        "controller": "external" if design.external else "lqg",
        "dither": design.dither,
        "rule": None if design.rule is None else asdict(design.rule),
        "deadline": encode_deadline(design.deadline),
        "dearest_subset": design.dearest_subset,
        "uncovered_sensors": uncovered_sensors(design),
        "findings": [x._asdict() for x in design_findings(design)],
        "order": design.detector.order,
        "injection_rms": design.injection_rms.tolist(),
        **encode_generator(design),
    }


def _synthesize(args: Namespace) -> None:
    check_output(args, args.output, holds_design=True)
    options = given_settings(args, Limits)
    options |= {"method": args.method, "solver": args.solver, "effort": args.effort}
    options["progress"] = args.effort > 1 and sys.stderr.isatty()
    deadline = deadline_keywords(args)
    if args.delta is not None:
        checks.growth_target(args.delta)
    with progress("reading"):
        plant, reading = named_plant(args)
        plant = replace(plant, **given_safe_range(args)) if given_safe_range(args) else plant
        options |= {"controller": named_controller(args.controller), "dither": args.dither}
    if reading is not None and not args.json:  # before the work, which may fail or take long
        show(args, str(reading), {})
    with progress("synthesizing"):
        if deadline is not None:
            design = synthesize_for_detection(plant, **deadline, **options)
        elif args.loss is None:
            design = synthesize(plant, args.delta, **options)
        else:
            loss, relative = args.loss
            design = synthesize_for_loss(plant, loss, relative=relative, **options)
        if args.output is not None:
            design.save(args.output)
    for finding in design_findings(design):
        if finding.name == "Speed":
            warn(finding.text)
    saved = "" if args.output is None else f"\nSaved to {args.output}"
    show(
        args,
        f"{design}{saved}",
        _figures(design)
        | {"output": args.output, "read": None if reading is None else reading.rows},
    )


def _verify(args: Namespace) -> None:
    with progress("verifying"):
        design = read_design(args.file)
        verification = design.verify(raise_on_failure=False)
    data = {"verified": verification.ok, "checks": [asdict(x) for x in verification.checks]}
    if verification:
        show(
            args,
            f"{Verification(verification.checks)}\n{design}\nVerified.",
            data | _figures(design),
        )
    else:
        show(args, str(verification), data)
    verification.require()


def _simulate(args: Namespace) -> None:
    attack = named_attack(args)
    with progress("simulating", max(1, args.runs * args.steps)) as bar:
        design = load_design(args.file)
        result = simulate(
            design,
            attack=attack,
            steps=args.steps,
            runs=args.runs,
            seed=args.seed,
            rule=named_rule(args, design),
            saturation=joined(args.saturation),
            reference=joined(args.reference),
            load=joined(args.load),
            quantisation=joined(args.quantisation),
            true_plant=named_true_plant(args.true_plant),
            actuator=named_actuator(args),
            progress=bar.update,
        )
        moved = result.movement()
        peaks = result.peaks() if args.json else None
    rows = detection_rows(result, moved)
    data = asdict(result.summary()) | {
        "rule": asdict(result.rule),
        "alarm_share": float(result.alarms.mean()),
        "cost": result.cost,
        "cost_standard_error": result.cost_standard_error,
        "false_detections": int(result.false_detections().sum()) if args.no_attack else None,
        "diverged_runs": int(result.diverged.sum()),
        "peak_input": None if peaks is None else peaks.input.max(axis=0).tolist(),
        "peak_state": None if peaks is None else peaks.state.max(axis=0).tolist(),
        "input_movement": moved.inputs.max(axis=0).tolist(),
        "output_movement": moved.outputs.max(axis=0).tolist(),
    }
    show(args, "\n".join([str(result), *(f"  {name:<18}{text}" for name, text in rows)]), data)


def _report(args: Namespace) -> None:
    check_output(args, args.output)
    with progress("loading") as bar:
        design, log = with_report_log(args, read_design(args.file))
        if given_safe_range(args):  # the deadline that was found for another range no longer counts
            deadline = design.deadline and replace(design.deadline, safe_steps=None)
            plant = replace(design.plant, **given_safe_range(args))
            design = replace(design, plant=plant, deadline=deadline)
        rule = named_rule(args, design)
        findings = write_page(
            design,
            args.output,
            title=f"Replay detector: {Path(args.file).name}",
            progress=lambda stage: bar.set_description_str(stage, refresh=False),
            runs=args.runs,
            seed=args.seed,
            rule=rule,
            log=log,
            worded=lambda text: with_flags(text, args),
        )
    text = f"Wrote {args.output}\n  {'rule':<18}{rule_text(rule, design.rule)}"
    data = {"output": args.output, "rule": asdict(rule), "verdict": [x._asdict() for x in findings]}
    show(args, f"{text}\n{verdict_text(findings)}", data)


def _export(args: Namespace) -> None:
    name = Path(args.file).stem if args.name is None else args.name
    with progress("exporting"):
        design = read_design(args.file)
        rule = named_rule(args, design)
        paths = export_c(
            design,
            args.output,
            name=name,
            switch_off=not args.keep_on,
            precision=args.precision,
            missing=args.missing,
            secret_start=args.secret_start,
            trial=args.trial,
            rule=rule,
        )
    lines = [f"Wrote {path}" for path in paths]
    lines.append(f"  {'rule':<18}{rule_text(rule, design.rule)}")
    lines.append(f"  {'detects falsely':<18}{how_often(rule, design, design.plant.dt)}")
    data = {"files": list(map(str, paths)), "rule": asdict(rule)}
    lines += [x.text for x in design_findings(design, rule)]
    lines += random_number_notes(design, name, args.secret_start)
    if args.trial:
        bound = input_sizes(design.plant, design.trial_bound)
        lines.append(
            f"This code is for a trial: it detects nothing. Its signal stays within {bound}."
        )
    show(args, "\n".join(lines), data)
