"""Save and load designs. docs/files.md describes the format."""

import json
import math
from dataclasses import asdict, replace
from typing import Any, get_args

import numpy as np
import scipy.io

from .._numerics.linalg import guarded
from ..analysis.bound import lower_bound
from ..analysis.channel import Channel
from ..design.certificate import Certificate
from ..design.history import History, Step
from ..design.result import Design
from ..design.verification import FIGURE_TOLERANCE
from ..errors import ArgumentError, FileError, PlantError, VerificationError, warn
from ..model import checks
from ..model.controller import Controller
from ..model.detector import Detector, check_fit
from ..model.limits import Limits
from ..model.plant import Plant
from ..model.timing import Feedthrough, Timing
from .access import FileName, as_path, reading, write_atomically
from .formats.json_text import read_json

FORMAT = "lmi_design.design"
VERSION = 2
_OTHER_FORMATS = (
    "bin c cc cpp csv gz h h5 hdf5 hpp htm html ini joblib m md mdl mlx npy npz parquet pdf "
    "pickle pkl png py slx st svg toml tsv xls xlsx xml yaml yml zip"
)
_FIGURES = ("delta", "loss", "growth_rate", "lower_bound")


def save_design(design: Design, path: FileName) -> None:
    """Write a verified design as JSON, or as a MATLAB export if the name ends in ``.mat``."""
    design.verify()  # never write a file that load_design would refuse
    suffix = as_path(path).suffix.lower()
    if suffix == ".mat":
        write_atomically(path, lambda file: scipy.io.savemat(file, _for_matlab(design)))
        return
    if suffix[1:] in _OTHER_FORMATS.split():
        warn(
            f"{path} will hold JSON, whatever {suffix} suggests. Name it .json, or .mat for the "
            "MATLAB export."
        )
    lines = (f' "{key}": {json.dumps(x, allow_nan=False)}' for key, x in encode(design).items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    write_atomically(path, lambda file: file.write(text.encode()))


def load_design(path: FileName) -> Design:
    """Read a design that ``Design.save`` wrote, and verify it again.

    Parameters
    ----------
    path
        The JSON file.

    Returns
    -------
    Design
        Equal to the one that was saved.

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
        design = _decode(content)
    except (KeyError, TypeError, AttributeError, ValueError, OverflowError) as error:
        fault = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        known = isinstance(error, KeyError | PlantError | ArgumentError)
        raise FileError(
            f"{file} is damaged: {fault.rstrip('.') if known else 'a field has the wrong type'}. "
            "Restore it, or synthesize the design again."
        ) from error
    return _without_round_off(design)


@guarded("checking the lower bound")
def _without_round_off(design: Design) -> Design:
    """Lower a bound that is too high by no more than release 0.1.0's round-off under a tiny cap."""
    multipliers = design.certificate.multipliers
    if (
        not multipliers
        or min(multipliers) < 0
        or not design.limits.usable_actuators(design.plant.m)
    ):
        return design
    channel = Channel.of(design.plant, design.limits)
    if len(multipliers) != len(channel.cap_rows):
        return design
    condition = np.sum(channel.cap_rows**2, axis=1) @ multipliers
    if not 1e8 < condition < 1e12 * len(multipliers):  # that release's search stayed below this
        return design
    bound = lower_bound(channel, min(design.delta, design.growth_rate), multipliers).value
    round_off = 1e-15 * condition * (bound + sum(multipliers))
    if FIGURE_TOLERANCE * bound < design.lower_bound - bound <= round_off:
        return replace(design, lower_bound=bound)
    return design


def encode_generator(design: Design) -> dict[str, Any]:
    """Return a design's limits and detector as plain JSON values."""
    limits = asdict(design.limits)
    if design.limits.max_injection_rms is not None:
        caps = design.limits.max_injection_rms
        limits["max_injection_rms"] = [None if math.isinf(cap) else cap for cap in caps]
    detector = {name: getattr(design.detector, name).tolist() for name in "AMK"}
    return {"limits": limits, "detector": detector}


def encode(design: Design) -> dict[str, Any]:
    """Return a design as plain JSON values."""
    plant, certificate = design.plant, design.certificate
    z, x = certificate.eigenvalue, certificate.eigenvector
    newer = {} if plant.timing is None else {"timing": asdict(plant.timing)}
    return {
        "format": FORMAT,
        "version": 2 if newer else 1,  # the oldest that holds it, so that old releases read it
        "method": design.method,
        **{name: getattr(design, name) for name in _FIGURES},
        **encode_generator(design),
        "plant": {name: getattr(plant, name).tolist() for name in "ABCQRWU"}
        | {"dt": plant.dt}
        | newer,
        "certificate": {
            "lyapunov": certificate.lyapunov.tolist(),
            "eigenvalue": [z.real, z.imag],
            "eigenvector": [x.real.tolist(), x.imag.tolist()],
            "multipliers": certificate.multipliers,
        },
        "history": asdict(design.history),
    }


def _decode(content: dict[str, Any]) -> Design:
    def array(name: str) -> Any:
        return checks.real_array(name, content["certificate"][name], ArgumentError, limited=False)

    def amount(name: str, value: Any) -> float:
        return checks.number(name, value, 0, closed=True)

    def step(item: dict[str, Any]) -> Step:
        trial, loss = (item[k] and amount(k, item[k]) for k in ("trial_loss", "loss"))
        return Step(str(item["kind"]), str(item["status"]), trial, bool(item["accepted"]), loss)

    matrices = {name: content["plant"][name] for name in "ABCQRWU"}
    plant, history = Plant(**matrices, dt=content["plant"]["dt"]), content["history"]
    if content["plant"].get("timing") is not None:
        plant = replace(plant, timing=_timing(plant, **content["plant"]["timing"]))
    real, imaginary = array("eigenvector")
    delta, loss, growth_rate, bound = (amount(name, content[name]) for name in _FIGURES)
    return Design(
        plant,
        check_fit(plant, Detector(*(content["detector"][name] for name in "AMK"))),
        delta,
        loss,
        growth_rate,
        bound,
        Certificate(
            array("lyapunov"),
            complex(*array("eigenvalue")),
            real + 1j * imaginary,
            tuple(map(float, array("multipliers"))),
        ),
        History(tuple(map(step, history["steps"])), str(history["stop_reason"])),
        str(content["method"]),
        Limits.checked(plant, **content["limits"]),
    )


def _timing(
    plant: Plant, model_states: Any, feedthrough: Any, input_delay: Any, output_delay: Any
) -> Timing:
    delays = [checks.real_array("A delay", x, ArgumentError) for x in (input_delay, output_delay)]
    if [x.shape for x in delays] != [(plant.m,), (plant.p,)] or feedthrough not in get_args(
        Feedthrough
    ):
        raise ArgumentError("its timing does not fit its plant")
    states = checks.integer("model_states", model_states, 1, plant.n)
    return Timing(states, feedthrough, *(tuple(x.tolist()) for x in delays))


def _for_matlab(design: Design) -> dict[str, Any]:
    plant, parts = design.plant, Controller.of(design.plant, design.detector).state_space()
    return {
        **{name: getattr(plant, name) for name in "ABCQRWU"},
        "D": np.zeros((plant.p, plant.m)),
        "Ts": plant.dt or -1.0,
        **{name: getattr(plant.lqg, name) for name in "KLH"},
        **{f"{name}_tilde": getattr(design.detector, name) for name in "AMK"},
        **dict(zip(("Ac", "Bc", "Cc", "Dc"), parts, strict=True)),
        **{name: getattr(design, name) for name in (*_FIGURES, "nominal_cost")},
    }
