"""Run a rig in ordinary or in quiet operation, and replay what it measured."""

import copy
import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from lmi_design._numerics.values import Array

from .controllers import Controller, PerChannel
from .rigs import Rig

STEP_EVERY, SPIKE_EVERY = 550, 1750  # the mean samples between two steps, and two spikes
SPIKE_SIZES = (20, 100)  # standard deviations of the sensor


class Guard(Protocol):
    """A monitor, or the watermark that it is compared with."""

    def step(self, y: Any, *, command: Any) -> Any: ...
    def reset(self) -> None: ...


class Moment(NamedTuple):
    """Copies of the guard and the controller before a step, from which a replay can begin."""

    step: int
    guard: Guard
    controller: Controller


class Log(NamedTuple):
    """A run's signals with a row per step, the steps of its detections, and its saved Moments."""

    u: Array
    y: Array
    setpoints: Array
    outputs: Array
    detections: list[int]
    moments: list[Moment]


def run(
    rig: Rig,
    guard: Guard | None,
    steps: int,
    *,
    hold: PerChannel | None = None,
    moments: range = range(0),
    probe: Array | None = None,
) -> Log:
    """Run with steps and spikes at random times, or quietly at the setpoint ``hold``.

    A ``probe`` has a row for each step, which is added to the command.
    """
    plant, rng = rig.rough, rig.rng
    y, setpoints, outputs = np.empty((3, steps, plant.p))
    log = Log(np.empty((steps, plant.m)), y, setpoints, outputs, [], [])
    setpoint, load = plant.y0 if hold is None else np.zeros(plant.p) + hold, np.zeros(plant.m)
    # The numbers are drawn in quiet operation too, where no event happens.
    draws = rng.random((steps, 3)) * [STEP_EVERY, STEP_EVERY, SPIKE_EVERY]
    events = draws < (1 if hold is None else 0)
    ripple = rng.normal(0, rig.ripple, (steps, plant.m))
    for t, (new_setpoint, new_load, spike) in enumerate(events.tolist()):
        if guard is not None and t in moments:
            log.moments.append(Moment(t, *copy.deepcopy((guard, rig.controller))))
        if new_setpoint:
            setpoint = plant.y0 + rng.uniform(-1, 1, plant.p) * rig.setpoint_span
        if new_load:
            load = rng.uniform(-1, 1, plant.m) * rig.load_span
        y = rig.measure()
        if spike:
            size = rng.choice([-1, 1]) * rng.uniform(*SPIKE_SIZES)
            y += size * np.eye(plant.p)[rng.integers(plant.p)] * rig.noise
        u = rig.controller.command(y, setpoint)
        if probe is not None:
            u = np.clip(u + probe[t], plant.u_min, plant.u_max)
        if guard is not None:
            sample = guard.step(y, command=u)
            u = sample.u
            if sample.detected:
                log.detections.append(t)
                guard.reset()
        log.u[t], log.y[t], log.setpoints[t], log.outputs[t] = u, y, setpoint, rig.output()
        rig.advance(rig.actuated(u) + load + ripple[t])
    return log


def replay_delay(log: Log, moment: Moment, first: int, steps: int, offset: PerChannel = 0) -> float:
    """Play the log's measurements and setpoints from row ``first``, with an ``offset`` on y.

    The plant is not run, since neither the controller nor the guard sees it any longer.
    """
    for t in range(steps):
        y = log.y[first + t] + offset
        command = moment.controller.command(y, log.setpoints[first + t])
        if moment.guard.step(y, command=command).detected:
            return t
    return math.inf
