"""Design files, as JSON and for MATLAB."""

import os
from dataclasses import asdict, replace
from typing import Any, get_args

import numpy as np
import scipy.io

from ..design.calibration import Activity, Calibration, Conditions, Evidence, Price, Trial
from ..design.claims import Certificate, History, Step, SubsetCertificate
from ..design.deadline import AttackName, Deadline
from ..design.result import Design, design_for
from ..detection.gate import alarm_level
from ..detection.rule import Rule, alarm_rate, chosen_rule
from ..errors import ArgumentError, FileError, InfeasibleError, PlantError, VerificationError, warn
from ..model import checks
from ..model.controller import Controller
from ..model.detector import Detector, check_fit
from ..model.limits import Limits, Subset
from ..model.loop import ControllerModel, Loop, pid_controller
from ..model.plant import Plant
from ..model.scalars import file_format, settings
from .access import FileName, as_path, decode, read_json, reading
from .plant_json import SAFE_RANGE, decode_plant, encode_plant, site_in_use
from .saving import write_atomically, write_json

# --------------------------------------------------------------------------------------------------
# A design's rule, its calibration and its deadline as plain JSON values.

_RULE_FORMAT = 3  # the first version that holds a rule
_DEADLINE_FORMAT = 4  # the first with a deadline, a loop's conditions, and more of its limits
_DELAYS = ("delay", "late_delay", "plain_delay")


def encode_rule(rule: Rule) -> dict[str, Any]:
    """Return the fields that are set, in the oldest format that holds them."""
    known, version = settings(rule), max(_RULE_FORMAT, file_format(rule))
    return {k: x for k, x in asdict(rule).items() if x is not None and known[k].since <= version}


def decode_rule(stored: dict[str, Any]) -> Rule:
    """Return the rule that :func:`encode_rule` describes."""
    if unknown := stored.keys() - settings(Rule).keys():
        name = next(iter(unknown))
        raise ArgumentError(f"its rule has the unknown field {checks.shown(name)}")
    for name, setting in settings(Rule).items():
        # A missing field is an error, since the default may be wrong. A later one may be absent.
        required = setting.since == _RULE_FORMAT and getattr(Rule, name) is not None
        if required and stored.get(name) is None:
            raise ArgumentError(f"its rule has no {name!r}")
    return Rule(**stored)


def encode_trial(trial: Trial | None) -> dict[str, Any] | None:
    """Return a trial's fields, with the response as its real and imaginary parts."""
    if trial is None:
        return None
    # A field of format 4 is left out where it has its default.
    found = {k: x for k, x in asdict(trial).items() if x != getattr(Trial, k, None)}
    return found | {"response": [trial.response.real, trial.response.imag]}


def encode_calibration(calibration: Calibration) -> dict[str, Any]:
    """Return the rule that was set, the evidence, the delays and the trial."""
    found = {"rule": encode_rule(calibration.rule), **asdict(calibration.evidence)}
    found |= {name: getattr(calibration, name) for name in _DELAYS}
    if not calibration.evidence.clipped:
        del found["clipped"]
    if calibration.conditions != Conditions():
        found["conditions"] = asdict(calibration.conditions)
    if (price := calibration.price) is not None:
        found["price"] = {"today": price.today._asdict(), "expected": price.expected._asdict()}
        found["price"]["tried"] = price.tried
    if calibration.quiet_gains:
        found["quiet_gains"] = calibration.quiet_gains
    return found | {"trial": encode_trial(calibration.trial)}


def decode_calibration(stored: dict[str, Any], plant: Plant) -> Calibration:
    """Return the calibration that :func:`encode_calibration` describes."""

    def count(value: Any) -> int:
        return checks.integer("a count in its calibration", value, 0)

    evidence = Evidence(
        tuple((count(a), count(b)) for a, b in stored["logs"]),
        alarm_rate(stored["alpha"]),
        tuple((_non_negative(a), _non_negative(b)) for a, b in stored["peaks"]),
        tuple((count(a), count(b)) for a, b in stored["counts"]),
        tuple(tuple(map(count, x)) for x in stored.get("clipped", ())),
    )
    rule, trial = decode_rule(stored["rule"]), stored["trial"]
    known = rule.cutoff in dict(evidence.peaks) and rule.window in dict(evidence.counts)
    shape = [len(evidence.counts)] * len(evidence.peaks) if rule.clips else []
    if not known or rule.threshold is None or list(map(len, evidence.clipped)) != shape:
        raise ArgumentError("its calibration does not fit the rule that it set")
    if trial is not None:
        real, imaginary = checks.real_array("response", trial["response"], ArgumentError).tolist()
        trial = Trial(
            count(trial["steps"]),
            tuple(map(_non_negative, trial["injection_rms"])),
            complex(real, imaginary),
            _non_negative(trial["standard_error"]),
            _non_negative(trial["amplification"]),
            _numbers(trial.get("inputs", ()), plant.m, 2),
            _numbers(trial.get("outputs", ()), plant.p, 2),
            _numbers(trial.get("deadband", ()), plant.m),
            _non_negative(trial.get("allowed", Trial.allowed)),
            str(trial.get("obstacle", "")),
        )
    delay, late, plain = (_non_negative(stored[name]) for name in _DELAYS)
    conditions = stored.get("conditions")
    conditions = Conditions() if conditions is None else _decode_conditions(conditions, plant)
    price, gains = stored.get("price"), _numbers(stored.get("quiet_gains", ()), 2)
    if price is not None:
        sizes = dict(zip(Activity._fields, (plant.m, plant.m, plant.p), strict=True))
        today, expected = (
            Activity(*(_numbers(price[x][name], size) for name, size in sizes.items()))
            for x in ("today", "expected")
        )
        price = Price(today, expected, bool(price["tried"]))
    return Calibration(rule, evidence, delay, late, plain, trial, conditions, price, gains)


def _numbers(values: Any, *shape: int) -> tuple[Any, ...]:
    """Return checked numbers as a tuple, or as a tuple of rows. There may be none."""
    if values in ((), []):
        return ()
    rows = checks.real_array("its calibration", values, ArgumentError).reshape(shape).tolist()
    return tuple(map(tuple, rows) if len(shape) > 1 else rows)


def _decode_conditions(stored: dict[str, Any], plant: Plant) -> Conditions:
    gains = tuple(_numbers(x, plant.m, plant.p) for x in stored["gains"])
    pole = checks.number("its filter_pole", stored["filter_pole"], 0, 1, closed=True)
    if gains:
        pid_controller(plant, gains, pole)
    return Conditions(
        checks.number("its variance_ratio", stored["variance_ratio"], 0),
        checks.number("its lost_share", stored["lost_share"], 0, 1, closed=True),
        bool(stored["lost_alarms"]),
        _numbers(stored["lowest"], plant.p),
        _numbers(stored["highest"], plant.p),
        gains,
        pole,
    )


def encode_deadline(deadline: Deadline | None) -> dict[str, Any] | None:
    """Return a deadline and its latest check. A delay that is infinite becomes None."""
    if deadline is None:
        return None
    delay = deadline.delay if deadline.delay < np.inf else None
    return asdict(deadline) | {"rule": deadline.rule and encode_rule(deadline.rule), "delay": delay}


def _decode_deadline(stored: dict[str, Any], plant: Plant) -> Deadline:
    if stored["attack"] not in get_args(AttackName):
        raise ArgumentError("its deadline names an unknown attack")
    rule, delay, safe = stored["rule"], stored["delay"], stored["safe_steps"]
    return replace(
        Deadline.checked(stored["probability"], plant.dt, stored["steps"]),
        attack=stored["attack"],
        rule=None if rule is None else decode_rule(rule),
        delay=np.inf if delay is None else checks.number("its delay", delay, 0, closed=True),
        slowest=str(stored["slowest"]),
        safe_steps=None if safe is None else checks.integer("its safe_steps", safe, 0),
    )


def _non_negative(value: Any) -> float:
    return checks.number("a figure in its calibration", value, 0, closed=True)


# --------------------------------------------------------------------------------------------------
# A design as MATLAB variables.


def matlab_variables(design: Design, rule: Rule | None = None) -> dict[str, Any]:
    """Return the variables of the ``.mat`` export, which docs/deployment.md lists.

    They are the plant, the gains, the generator, the design's figures and the monitor. The whole
    controller is included if it is known.
    """
    plant, loop = design.plant, design.loop
    found = {
        **{name: getattr(plant, name) for name in "ABCQRWU"},
        **site_in_use(plant),
        "D": np.zeros((plant.p, plant.m)),
        "Ts": plant.dt or -1.0,
        "K": loop.K,
        **{name: getattr(plant.kalman, name) for name in "LH"},
        **{f"{name}_tilde": getattr(design.detector, name) for name in "AMK"},
        **{name: getattr(design, name) for name in ("delta", "loss", "growth_rate", "lower_bound")},
        **({"dither": design.dither} if design.dither else {}),
    }
    if loop.closed:
        parts = Controller.of(loop, design.detector).state_space()
        found |= dict(zip(("Ac", "Bc", "Cc", "Dc"), parts, strict=True))
        found["nominal_cost"] = design.nominal_cost
    return found | _monitor_variables(design, chosen_rule(design, rule, {}))


def _monitor_variables(design: Design, rule: Rule) -> dict[str, Any]:
    """Return the monitor as a state-space model, and the parameters of its tests.

    The model is stable, and maps (y, applied u) to (command, whitened residual).
    """
    plant, controller = design.plant, Controller.of_monitor(design.loop, design.detector)
    A, B = np.hsplit(np.hstack([controller.advance, controller.from_input]), [controller.size])
    outputs = np.vstack([controller.command, plant.kalman.whitener @ controller.innovation])
    C, D = np.hsplit(np.pad(outputs, ((0, 0), (0, plant.m))), [controller.size])
    found: dict[str, Any] = {"A_monitor": A, "B_monitor": B, "C_monitor": C, "D_monitor": D}
    for name in ("alpha", "beta", "window", "cutoff", "warm_up"):
        if getattr(rule, name) is not None:
            found[name] = float(getattr(rule, name))
    found["test"] = rule.test
    found["threshold"] = alarm_level(rule, plant)
    if rule.clips:
        found |= {"gate": rule.gate, "cutoff": found["threshold"]}
    if (test := design.matched_filter) is not None:
        found |= {"A_matched": test.A, "B_matched": test.B}
        found["matched_threshold"] = test.level_of(rule)
        if rule.threshold is None:
            found["mean_steps"] = rule.mean_steps
    return found


# --------------------------------------------------------------------------------------------------
# Save and load designs. docs/files.md describes the format.

FORMAT = "lmi_design.design"
VERSION = max(x.since for holder in (Limits, Rule) for x in settings(holder).values())
# Suffixes that suggest a format other than JSON, and so get a warning.
_OTHER_FORMATS = (
    "bin c cc cpp csv gz h h5 hdf5 hpp htm html ini joblib m md mdl mlx npy npz parquet pdf "
    "pickle pkl png py slx st svg toml tsv xls xlsx xml yaml yml zip"
)
_FIGURES = ("delta", "loss", "growth_rate", "lower_bound")
_START_BYTES = 4096  # a saved design names its format first, so this much usually identifies it


def save_design(design: Design, path: FileName) -> None:
    """Write a verified design as JSON, or as a MATLAB export if the name ends in ``.mat``."""
    design.verify()  # never write a file that load_design would refuse
    suffix = as_path(path).suffix.lower()
    if suffix == ".mat":
        write_atomically(path, lambda file: scipy.io.savemat(file, matlab_variables(design)))
        return
    if suffix[1:] in _OTHER_FORMATS.split():
        warn(
            f"{path} will hold JSON, whatever {suffix} suggests. Name it .json, or .mat for the "
            "MATLAB export. For C code, use export_c."
        )
    write_json(path, encode(design))


def load_design(path: FileName) -> Design:
    """Read a design that ``Design.save`` wrote, and verify it again.

    Parameters
    ----------
    path
        The JSON file. docs/files.md describes its format.

    Returns
    -------
    Design
        A design that is equal to the one that was saved.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> design.save("motor.json")
    >>> ld.load_design("motor.json") == design
    True
    """
    design = read_design(path)
    try:
        design.verify()
    except VerificationError as error:
        raise VerificationError(f"{path}: {error}") from error
    return design


def is_design_file(path: FileName) -> bool:
    """Whether a file holds a design, and not a plant."""
    file = as_path(path)
    if not os.path.isfile(file):  # unlike pathlib, this takes a name that is too long
        return False
    with reading(file, "design"), file.open("rb") as stream:
        start = decode(stream.read(_START_BYTES)).lstrip()
    return start.startswith("{") and (FORMAT in start or read_json(file).get("format") == FORMAT)


def read_design(path: FileName) -> Design:
    """Read a design without verifying it."""
    file = as_path(path)
    with reading(file, "design"), file.open("rb") as stream:
        binary = stream.read(6).startswith((b"PK", b"MATLAB"))
    if binary:
        raise FileError(f"{file} is not a saved design. Give the JSON file that holds one.")
    content = read_json(file)
    if content.get("format") != FORMAT:
        raise FileError(f"{file} is not a saved design. If it is a plant, synthesize one from it.")
    if content.get("version") not in range(1, VERSION + 1):
        raise FileError(
            f"{file} has format version {content.get('version')!r:.20}, and this release reads "
            f"up to version {VERSION}. Upgrade lmi_design."
        )
    try:
        return _decode(content)
    except (
        KeyError,
        TypeError,
        AttributeError,
        ValueError,
        OverflowError,
        InfeasibleError,
    ) as error:
        fault = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        known = isinstance(error, KeyError | PlantError | ArgumentError | InfeasibleError)
        raise FileError(
            f"{file} is damaged: {fault.rstrip('.') if known else 'a field has the wrong type'}. "
            "Restore it, or synthesize the design again."
        ) from error


def encode_generator(design: Design) -> dict[str, Any]:
    """Return a design's limits and detector as plain JSON values."""
    detector = {name: getattr(design.detector, name).tolist() for name in "AMK"}
    return {"limits": design.limits.saved(), "detector": detector}


def _encode_mode(mode: Certificate | SubsetCertificate) -> dict[str, Any]:
    z, x = mode.eigenvalue, mode.eigenvector
    return {"eigenvalue": [z.real, z.imag], "eigenvector": [x.real.tolist(), x.imag.tolist()]}


def _encode_subsets(certificate: Certificate) -> dict[str, Any]:
    subsets = [{"sensors": x.sensors, **_encode_mode(x)} for x in certificate.subsets]
    found = {"subsets": subsets, "bound_subset": certificate.bound_subset} if subsets else {}
    return found | ({"tree": certificate.tree} if certificate.tree else {})


def _encode_loop(design: Design) -> dict[str, Any]:
    found: dict[str, Any] = {"dither": design.dither} if design.dither else {}
    if design.controller_model is not None:
        found["controller"] = {x: getattr(design.controller_model, x).tolist() for x in "ABCD"}
    elif design.external:
        found["controller"] = "external"
    return found


def _encode_rule_and_calibration(design: Design) -> dict[str, Any]:
    found: dict[str, Any] = {"rule": encode_rule(design.rule)} if design.rule else {}
    if design.calibration:
        found["calibration"] = encode_calibration(design.calibration)
    if design.deadline:
        found["deadline"] = encode_deadline(design.deadline)
    return found


def encode(design: Design) -> dict[str, Any]:
    """Return a design as plain JSON values."""
    plant, certificate = design.plant, design.certificate
    loop = _encode_loop(design)
    optional_plant_keys = encode_plant(plant).keys() - {*"ABCQRWU", "dt"}
    has_names = bool(plant.input_names or plant.output_names)
    # Use the oldest format that can hold the design, so that earlier releases can read it.
    version = 2 if loop or optional_plant_keys else 1
    if design.rule or design.calibration or plant.has_range or has_names:
        version = _RULE_FORMAT
    added_later = optional_plant_keys & {*SAFE_RANGE, "deadband", "u_rate"}
    if design.deadline or design.conditions != Conditions() or added_later:
        version = _DEADLINE_FORMAT
    holders = design.limits, design.rule, design.calibration and design.calibration.rule
    version = max(version, *(file_format(x) for x in holders if x))
    return {
        "format": FORMAT,
        "version": version,
        "method": design.method,
        **{name: getattr(design, name) for name in _FIGURES},
        **encode_generator(design),
        "plant": encode_plant(plant),
        **loop,
        **_encode_rule_and_calibration(design),
        "certificate": {
            "lyapunov": certificate.lyapunov.tolist(),
            **_encode_mode(certificate),
            "multipliers": certificate.multipliers,
            **_encode_subsets(certificate),
        },
        "history": {k: x for k, x in asdict(design.history).items() if x != 0},
    }


def _decode(content: dict[str, Any]) -> Design:
    certificate = content["certificate"]

    def array(name: str, item: dict[str, Any] = certificate) -> Any:
        return checks.real_array(name, item[name], ArgumentError, limited=False)

    def mode(item: dict[str, Any]) -> tuple[complex, Any]:
        real, imaginary = array("eigenvector", item)
        return complex(*array("eigenvalue", item)), real + 1j * imaginary

    def subset(value: Any) -> Subset:
        return checks.indices("a subset", value, plant.p)

    def non_negative(name: str, value: Any) -> float:
        return checks.number(name, value, 0, closed=True)

    def step(item: dict[str, Any]) -> Step:
        # A loss of None or 0 is kept as it is.
        trial, loss = (
            non_negative(k, item[k]) if item[k] else item[k] for k in ("trial_loss", "loss")
        )
        return Step(str(item["kind"]), str(item["status"]), trial, bool(item["accepted"]), loss)

    plant, history = decode_plant(content["plant"]), content["history"]
    controller = content.get("controller")
    if isinstance(controller, dict):
        controller = ControllerModel(*(controller[name] for name in "ABCD"))
    loop = Loop.checked(plant, controller, content.get("dither", 0.0))
    delta, loss, growth_rate, bound = (non_negative(name, content[name]) for name in _FIGURES)
    design = design_for(
        loop,
        check_fit(plant, Detector(*(content["detector"][name] for name in "AMK"))),
        delta,
        loss,
        growth_rate,
        bound,
        Certificate(
            array("lyapunov"),
            *mode(certificate),
            tuple(map(float, array("multipliers"))),
            tuple(
                SubsetCertificate(subset(x["sensors"]), *mode(x))
                for x in certificate.get("subsets", ())
            ),
            None
            if certificate.get("bound_subset") is None
            else subset(certificate["bound_subset"]),
            str(certificate.get("tree", "")),
        ),
        History(
            tuple(map(step, history["steps"])),
            str(history["stop_reason"]),
            checks.integer("other_subproblems", history.get("other_subproblems", 0), 0),
        ),
        str(content["method"]),
        Limits.checked(plant, **content["limits"]),
    )
    if content.get("calibration") is not None:
        design = replace(design, calibration=decode_calibration(content["calibration"], plant))
    if content.get("deadline") is not None:
        design = replace(design, deadline=_decode_deadline(content["deadline"], plant))
    if content.get("rule") is None:
        return design
    return design.with_rule(decode_rule(content["rule"]))
