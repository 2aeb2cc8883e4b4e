"""What an attack does to the plant before it is detected. The runs are repeated to find out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.values import Array
from ..model.plant import Plant
from .engine import Block, Engine
from .tampering import CEILING


class Peaks(NamedTuple):
    """Each run's largest |u| per actuator and |x| per state, up to the step of its detection."""

    input: Array
    state: Array


class Movement(NamedTuple):
    """How far each input and each true output moved in each run, up to its detection."""

    inputs: Array
    outputs: Array


def peaks_before(engine: Engine, times: Array) -> Peaks:
    """Return the peaks up to each run's step in ``times``."""
    loop = engine.loop

    def read(block: Block) -> list[Array]:
        return [block.signals[:, loop.u] + loop.model.u0[:, None], block.signals[:, loop.x]]

    return Peaks(*_largest(engine, times, read, [loop.truth.m, loop.truth.n]))


def movement_before(engine: Engine, times: Array) -> Movement:
    """Return the movement up to each run's step in ``times``."""
    loop = engine.loop

    def read(block: Block) -> list[Array]:
        moved = block.signals - block.before
        return [moved[:, loop.u], loop.truth.C @ moved[:, loop.x]]

    return Movement(*_largest(engine, times, read, [loop.truth.m, loop.truth.p]))


def movement_by_input(engine: Engine, times: Array, plant: Plant) -> Movement:
    """Return the same for runs of a stand-in, whose change of input is given to the real plant."""
    states = np.zeros((plant.n, engine.runs))

    def read(block: Block) -> list[Array]:
        inputs, x = (block.signals - block.before)[:, engine.loop.u], states[:, block.runs]
        outputs = np.empty((len(inputs), plant.p, x.shape[1]))
        for step, u in enumerate(inputs):
            outputs[step] = plant.C @ x
            x[:] = np.clip(plant.A @ x + plant.B @ u, -CEILING, CEILING)
        return [inputs, outputs]

    return Movement(*_largest(engine, times, read, [plant.m, plant.p]))


def _largest(
    engine: Engine, times: Array, read: Callable[[Block], list[Array]], sizes: list[int]
) -> list[Array]:
    peaks = [np.zeros((len(times), size)) for size in sizes]
    for block in engine:
        early = np.arange(block.steps.start, block.steps.stop)[:, None, None] <= times[block.runs]
        if early.any():
            for peak, values in zip(peaks, read(block), strict=True):
                seen = (np.abs(values) * early).max(axis=0).T
                peak[block.runs] = np.maximum(peak[block.runs], seen)
    return peaks
