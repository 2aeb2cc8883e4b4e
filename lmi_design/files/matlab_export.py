"""A design as MATLAB variables."""

from typing import Any

import numpy as np

from ..analysis.chi_square import threshold
from ..analysis.rule import Rule, chosen_rule
from ..design.result import Design
from ..model.controller import Controller
from .plant_json import site_in_use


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
    found["threshold"] = threshold(rule.alpha, plant.p)
    if (test := design.matched_filter) is not None:
        found |= {"A_matched": test.A, "B_matched": test.B}
        found["matched_threshold"] = test.level_of(rule)
        if rule.threshold is None:
            found["mean_steps"] = rule.mean_steps
    return found
