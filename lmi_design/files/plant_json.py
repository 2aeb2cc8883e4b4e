"""A discrete plant as plain JSON values, for plant files and inside designs."""

from dataclasses import asdict, replace
from typing import Any, get_args

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError
from ..model import checks
from ..model.discretise import Feedthrough, Timing
from ..model.plant import Plant

SAFE_RANGE = ("y_min", "y_max")
RANGE = ("u_min", "u_max", *SAFE_RANGE, "u_rate")  # the limits, which are infinite if unused
NAMES = ("input_names", "output_names")
# The fields that describe the installation: the operating point, the drifts and the limits.
SITE = ("u0", "y0", "drift", "sensor_drift", *RANGE, "deadband")


def site_in_use(plant: Plant) -> dict[str, Array]:
    """Return the fields in ``SITE`` that are in use: a finite limit, or another nonzero value."""
    fields = {name: getattr(plant, name) for name in SITE}
    return {k: x for k, x in fields.items() if (np.isfinite(x) if k in RANGE else x).any()}


def encode_plant(plant: Plant) -> dict[str, Any]:
    """Return the matrices and the period, and the other fields where they are in use."""
    found: dict[str, Any] = {name: getattr(plant, name).tolist() for name in "ABCQRWU"}
    for name, values in site_in_use(plant).items():
        found[name] = np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
    found["dt"] = plant.dt
    found |= {key: list(names) for key in NAMES if (names := getattr(plant, key))}
    return found | ({} if plant.timing is None else {"timing": asdict(plant.timing)})


def decode_plant(content: dict[str, Any]) -> Plant:
    """Return the plant that :func:`encode_plant` describes."""
    site: dict[str, Any] = {name: content.get(name) for name in (*SITE, *NAMES)}
    plant = Plant(**{name: content[name] for name in "ABCQRWU"}, dt=content["dt"], **site)
    return with_timing(plant, content.get("timing"))


def with_timing(plant: Plant, content: dict[str, Any] | None) -> Plant:
    """Return the plant with the stored record ``content`` of its added states, if there is one."""
    return plant if content is None else replace(plant, timing=_timing(plant, **content))


def _timing(
    plant: Plant, model_states: Any, feedthrough: Any, input_delay: Any, output_delay: Any
) -> Timing:
    delays = [checks.real_array("A delay", x, ArgumentError) for x in (input_delay, output_delay)]
    shapes_fit = [x.shape for x in delays] == [(plant.m,), (plant.p,)]
    if not shapes_fit or feedthrough not in get_args(Feedthrough):
        raise ArgumentError("its timing does not fit its plant")
    states = checks.integer("model_states", model_states, 1, plant.n)
    return Timing(states, feedthrough, *(tuple(x.tolist()) for x in delays))
