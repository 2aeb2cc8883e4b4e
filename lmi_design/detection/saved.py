"""A monitor's state as text, which only a monitor of the same design takes back."""

import json
import zlib
from dataclasses import astuple
from typing import Any

import numpy as np

from ..errors import ArgumentError
from .step import MonitorStep

_FORMAT, _VERSION = "lmi_design.monitor_state", 1


def fingerprint(step: MonitorStep, secret_start: bool) -> int:
    """Return a checksum of the plant, the generator, the rule and the monitor's options.

    It leaves out what is computed from them, whose last digits depend on the processor.
    """
    assert step.detector is not None
    assert step.decision is not None
    plant, detector, decision = step.loop.plant, step.detector, step.decision
    matrices = [plant.A, plant.B, plant.C, plant.Q, plant.R, plant.drift, plant.sensor_drift]
    matrices += [plant.u0, plant.y0, plant.u_min, plant.u_max, plant.u_rate, plant.deadband]
    matrices += [detector.A, detector.M, detector.K]
    rule = [f"{x:.6g}" if isinstance(x, float) else x for x in astuple(step.rule)]
    options = [step.loop.external, step.switch_off, decision.lost_alarms, decision.declares]
    data = b"".join(np.ascontiguousarray(x, "<f8").tobytes() for x in matrices)
    return zlib.crc32(data + json.dumps([rule, options, secret_start, step.loop.dither]).encode())


def saved_text(design: int, values: dict[str, Any]) -> str:
    """Return JSON that holds the values, with the ``design``'s fingerprint and a checksum."""
    state = json.dumps(values, default=_encoded)
    head = {"format": _FORMAT, "version": _VERSION, "design": design}
    return json.dumps(head | {"checksum": zlib.crc32(state.encode()), "state": state})


def saved_values(design: int, text: object) -> dict[str, Any]:
    """Return the values in a saved state. Refuse one that is damaged, or from another design."""
    try:
        found = json.loads(text)  # type: ignore[arg-type]
        known = (found["format"], found["version"]) == (_FORMAT, _VERSION)
        whole = known and found["checksum"] == zlib.crc32(found["state"].encode())
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        whole = False
    advice = "Start a new monitor, and treat a detection that it may have held as still open."
    if not whole:
        raise ArgumentError(f"That is no state from save_state, or it is damaged. {advice}")
    if found["design"] != design:
        raise ArgumentError(f"That state is from another design, rule or set of options. {advice}")
    return dict(json.loads(found["state"], object_hook=_decoded))


def _encoded(value: Any) -> Any:
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist(), "kind": value.dtype.kind}
    return value.item()  # a number of numpy's own


def _decoded(found: dict[str, Any]) -> Any:
    if "array" in found:
        return np.array(found["array"], {"b": bool, "i": int, "f": float}[found["kind"]])
    return complex(**found) if "imag" in found else found
