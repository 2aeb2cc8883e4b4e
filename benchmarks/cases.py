"""The seeded plants and limits of the random benchmarks."""

import itertools
from typing import Any, Literal

import numpy as np

from lmi_design import Plant, examples, margins, synthesize
from lmi_design._numerics.linalg import spectral_radius

from .common import fresh

DELTA = 1.05
SIDES: tuple[Literal["actuators", "sensors"], ...] = ("actuators", "sensors")
SIZES = (2, 3, 4, 6, 8, 10, 5, 15, 20, 30, 50)


def family_of(index: int) -> str:
    """Return the family of a case."""
    return examples.FAMILIES[index % len(examples.FAMILIES)]


def plant_of(index: int, n: int | None = None, *, several_sensors: bool = False) -> Plant:
    """Return the plant of a case. Draws that need no generator are passed over."""
    rng, family = np.random.default_rng([index, 0]), family_of(index)
    m, p = (None, None) if family == "mimo" else rng.choice([1, 1, 2, 3], 2)
    if several_sensors and p == 1:
        p = 2
    seeds = itertools.count(1000 * index)
    while True:
        size = n or SIZES[index % len(SIZES)]
        plant = examples.random_plant(size, m, p, seed=next(seeds), family=family)
        if spectral_radius(plant.lqg.Gamma) < DELTA:
            return plant


def limits_of(index: int, plant: Plant) -> dict[str, Any]:
    """Return limits that bind. Some of the caps cannot be met.

    With one actuator a cap either does not bind or cannot be met, so such plants get a pole radius.
    """
    rng = np.random.default_rng([index, 1])
    kind = rng.choice(["caps", "caps", "poles", "all"]) if plant.m > 1 else "poles"
    limits: dict[str, Any] = {}
    if kind != "caps":
        limits.update(max_pole_radius=round(rng.uniform(0.2, 0.9), 2), order=rng.integers(1, 5))
    if plant.p > 1 and rng.random() < 0.4:
        limits["sensors"] = rng.permutation(plant.p)[1:].tolist()
    if plant.m > 2 and rng.random() < 0.4:
        limits["actuators"] = rng.permutation(plant.m)[1:].tolist()
    if kind != "poles":
        rms = synthesize(plant, DELTA, method="analytic", **limits).injection_rms
        caps = rms.max() * rng.uniform(0.7, 2.5, plant.m)
        caps[np.argmax(rms)] = rms.max() * rng.uniform(0.4, 0.9)
        limits["max_injection_rms"] = [float(f"{cap:.4g}") for cap in caps]
    return limits


def margin_of(index: int, plant: Plant) -> dict[str, Any]:
    """Return an order, and a disk margin part of the way from the cheapest design's to 1.2."""
    rng = np.random.default_rng([index, 2])
    design = synthesize(plant, DELTA, method="analytic")
    disk_on = min(x.disk for at in SIDES for x in margins(design, at=at).with_generator)
    disk_off = min(x.disk for at in SIDES for x in margins(design, at=at).without_generator)
    wanted = disk_on + rng.uniform(0.2, 0.7) * max(min(disk_off, 1.2) - disk_on, 0.1 * disk_on)
    return {"min_disk_margin": float(f"{wanted:.3g}"), "order": int(rng.integers(2, 7))}


def fresh_case(index: int, scenario: str, n: int | None = None) -> tuple[Plant, dict[str, Any]]:
    """Return a case's plant, with nothing solved yet, and its limits."""
    if scenario in ("subsets", "margin"):
        n = n or min(SIZES[index % len(SIZES)], 15)
    plant, limits = plant_of(index, n, several_sensors=scenario == "subsets"), {}
    if scenario == "limited":
        limits = limits_of(index, plant)
    elif scenario == "subsets":
        limits = {"against": "any"}
    elif scenario == "margin":
        limits = margin_of(index, plant)
    return fresh(plant), limits
