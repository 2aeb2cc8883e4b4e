"""A design as MATLAB variables."""

from typing import Any

import numpy as np

from ..design.result import Design
from ..model.controller import Controller
from .plant_json import SITE


def matlab_variables(design: Design) -> dict[str, Any]:
    """Return the plant, gains, generator and figures, and the whole controller if it is known."""
    plant, loop = design.plant, design.loop
    found = {
        **{name: getattr(plant, name) for name in "ABCQRWU"},
        **{name: getattr(plant, name) for name in SITE if getattr(plant, name).any()},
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
    return found
