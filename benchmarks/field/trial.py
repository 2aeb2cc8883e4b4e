"""Take one rig from its rough model or its log to a calibrated design, and measure that."""

import cmath
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import lmi_design as ld
from lmi_design._numerics.values import Array
from lmi_design.detection.decision import excursions

from .attacks import Stage, informed_delays, moving_delays, offset_delays
from .operation import Guard, Log, replay_delay, run
from .rigs import RIGS, Rig
from .rough import ROUGH_RIGS
from .watermark import WatermarkGuard

DEADLINE = 250  # steps
PATIENCE = 3 * DEADLINE  # steps after which a replay counts as undetected
LOGGED, TRIAL = 10_000, 3000  # steps without the generator, and of each trial with it
SETTLE = 600  # steps in which a rig comes to its operating point
DITHER = 0.1  # for a quantised sensor
MOST_TRIALS = 4
APART = 100  # steps between the starts of two replays
LAG = 1000  # a replay plays what was measured this many steps earlier
KINDS = ("steady", "ordinary", "pinned")

Route = Callable[[Rig, int], "Commissioning"]


@dataclass(frozen=True)
class Effort:
    """How much is measured on each rig."""

    ordinary: int = 170_000
    quiet: int = 20_000
    replays: int = 50  # replays of each kind
    radii: tuple[float, ...] = (0, 0.9, 0.97, 0.99)  # the watermarks' radii


class Race(NamedTuple):
    """A guard's false detections in ordinary operation, and its delays by the kind of replay."""

    false_detections: int
    delays: dict[str, Array]


class Chosen(NamedTuple):
    """The delays of the replays that an attacker would choose. ``offsets`` has a row per offset."""

    offsets: dict[str, Array]
    moving: Array
    tactic: str
    informed: Array


class Outcome(NamedTuple):
    """What one rig showed. The quiet errors are RMS values of the measured outputs.

    ``travel`` is the mean move of each input in a step of ordinary operation.
    """

    design: ld.Design
    trials: int
    probed: bool
    generator: Race
    watermarks: dict[float, Race]
    promised: Array
    measured: Array
    measured_without: Array
    travel: Array
    chosen: Chosen
    first_log: Log


def started(name: str, *seed: int) -> Rig:
    """Return a rig that its own controller has brought to the operating point."""
    rig = (RIGS | ROUGH_RIGS)[name](np.random.default_rng(seed))
    run(rig, None, SETTLE, hold=rig.rough.y0)
    return rig


def probed(rig: Rig, advice: ld.ExcitationError) -> Log:
    """Record a log with the probe that the ExcitationError asks for."""
    sizes = [advice.probe.get(i, 0) for i in range(rig.rough.m)]
    signs = rig.rng.choice([-1, 1], (advice.steps // advice.hold + 1, len(sizes)))
    return run(rig, None, advice.steps, probe=np.repeat(signs * sizes, advice.hold, axis=0))


class Commissioning(NamedTuple):
    """A design that has passed its trial, the logs, and whether a probe was needed."""

    design: ld.Design
    logs: list[Log]
    probed: bool


def from_rough_model(rig: Rig, seed: int) -> Commissioning:
    """Fit, synthesize and calibrate. After a failed trial, halve the mode's frequency."""
    logs, band = [run(rig, None, LOGGED)], None
    with warnings.catch_warnings(action="ignore"):  # it warns of the rows that it sets aside
        plant = ld.fit_noise(rig.rough, logs[0].u, logs[0].y, progress=False)
    options: dict[str, Any] = {
        "controller": rig.controller.model(),
        "dither": DITHER if rig.quantised else 0.0,
    }
    for _ in range(MOST_TRIALS):
        design = ld.synthesize(plant, math.exp(4.5 / DEADLINE), band=band, **options)
        design = ld.calibrate(design, logs[0].u, logs[0].y)
        logs.append(run(rig, ld.Monitor(design, seed=seed), TRIAL))
        try:
            design = ld.calibrate(design, logs[-1].u, logs[-1].y, learn_detections=True)
            return Commissioning(design, logs, False)
        except ld.InfeasibleError:
            band = (0, abs(cmath.phase(design.certificate.eigenvalue)) / 2 / (rig.rough.dt or 1))
    raise SystemExit(f"No trial passed in {MOST_TRIALS} tries.")


def from_log(rig: Rig, seed: int) -> Commissioning:
    """Follow the guide: log, commission, trial, commission.

    Only the period, the range and any rate limit are known. If an error asks for a probe, the log
    is recorded again with it.
    """
    known = {name: getattr(rig.rough, name) for name in ("dt", "u_min", "u_max")}
    known |= {"u_rate": rig.u_rate, "steps": DEADLINE}
    log, probe = run(rig, None, LOGGED), False
    with warnings.catch_warnings(action="ignore"):  # it warns that single sensors are not covered
        try:
            design = ld.commission(log.u, log.y, **known)
        except ld.ExcitationError as advice:
            log, probe = probed(rig, advice), True
            design = ld.commission(log.u, log.y, **known)
        logs = [log, run(rig, ld.Monitor(design, seed=seed, trial=True), TRIAL)]
        design = ld.commission(log.u, log.y, trial=(logs[1].u, logs[1].y), **known)
        if design.calibration and design.calibration.trial is None:  # as its warning asks
            logs.append(run(rig, ld.Monitor(design, seed=seed, trial=True), TRIAL))
            design = ld.calibrate(design, logs[2].u, logs[2].y)
    return Commissioning(design, logs, probe)


def replay_delays(rig: Rig, guard: Guard, kind: str, count: int) -> Array:
    """Replay a steady or an ordinary stretch, or one in which the command rests on a limit.

    A plant that cannot rest there gets a steady recording, with an error that pins the command.
    """
    plant, first = rig.rough, SETTLE + LAG
    hold = None if kind == "ordinary" else plant.y0
    offset = np.zeros(plant.p)
    if kind == "pinned" and rig.beyond is not None:
        hold = np.zeros(plant.p) + rig.beyond
    elif kind == "pinned":
        offset += rig.pinning_error
    moments = range(first, first + APART * count, APART)
    log = run(rig, guard, moments.stop, hold=hold, moments=moments)
    return np.array([replay_delay(log, x, x.step - LAG, PATIENCE, offset) for x in log.moments])


def chosen_replays(rig: Rig, design: ld.Design, seed: int, count: int) -> Chosen:
    """Attack a rig at a steady setpoint: off that setpoint, while it moves, and with spikes."""
    moments = range(SETTLE + LAG, SETTLE + LAG + APART * count, APART)
    log = run(rig, ld.Monitor(design, seed=seed), moments.stop, hold=rig.rough.y0, moments=moments)
    stage = Stage(log, LAG, PATIENCE, np.zeros(rig.rough.p) + rig.setpoint_span)
    offsets = {"recording": offset_delays(stage, False), "frozen": offset_delays(stage, True)}
    moving = moving_delays(stage, DEADLINE, rig.rng)
    return Chosen(offsets, moving, *informed_delays(stage, design, rig.rng))


def measured(name: str, seed: int, effort: Effort, route: Route = from_rough_model) -> Outcome:
    """Commission a rig, and measure it on other random numbers."""
    design, logs, probe = route(started(name, seed, 0), seed)
    rig = started(name, seed, 1)
    level, ordinary = rig.rough.y0, run(rig, ld.Monitor(design, seed=seed), effort.ordinary)
    error, error_without = (
        run(started(name, seed, 2), x, SETTLE + effort.quiet, hold=level).y[SETTLE:].std(axis=0)
        for x in (ld.Monitor(design, seed=seed), None)
    )

    def delays(radius: float | None) -> dict[str, Array]:
        return {
            kind: replay_delays(started(name, seed, 3 + i), guard(radius), kind, effort.replays)
            for i, kind in enumerate(KINDS)
            if kind != "pinned" or name in RIGS
        }

    def guard(radius: float | None) -> Guard:
        if radius is None:
            return ld.Monitor(design, seed=seed)
        return WatermarkGuard(design, radius, [logs[0], logs[-1]], seed)

    watermarks = {}
    for radius in effort.radii if name in RIGS else ():
        marked = WatermarkGuard(design, radius, [logs[0], logs[-1]], seed)
        fired = excursions(marked.scores(ordinary)[None], marked.level, 1).sum()
        watermarks[radius] = Race(int(fired), delays(radius))
    promised = ld.quiet_operation(design).error
    assert promised is not None
    race = Race(len(ordinary.detections), delays(None))
    travel = np.abs(np.diff(ordinary.u, axis=0)).mean(axis=0)
    chosen = chosen_replays(started(name, seed, 6), design, seed, effort.replays)
    figures = promised, error, error_without, travel
    return Outcome(design, len(logs) - 1, probe, race, watermarks, *figures, chosen, logs[0])
