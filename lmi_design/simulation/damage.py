"""What an attack does to the plant before it is detected. The runs are repeated to find out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.values import Array
from ..model.plant import Plant
from .engine import CEILING, Block, Engine


class Peaks(NamedTuple):
    """The largest magnitudes in each run, up to the step of its detection.

    Attributes
    ----------
    input
        The peak of each absolute input, as runs × inputs.
    state
        The peak of each of the plant's states, as runs × states.
    """

    input: Array
    state: Array


class Movement(NamedTuple):
    """The largest distances from the values at the start of the attack, up to the detection.

    Attributes
    ----------
    inputs
        How far each input moved, as runs × inputs.
    outputs
        How far each true output moved, as runs × outputs.
    """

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
    """Return the movement for runs of a stand-in (see :func:`.delay.stand_in`).

    The stand-in's outputs are not the plant's, so its change of input drives ``plant`` from rest.
    """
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
    """Return the largest magnitude of each signal that ``read`` picks, up to each run's time."""
    peaks = [np.zeros((len(times), size)) for size in sizes]
    for block in engine.blocks():
        undetected = (
            np.arange(block.steps.start, block.steps.stop)[:, None, None] <= times[block.runs]
        )
        if undetected.any():
            for peak, values in zip(peaks, read(block), strict=True):
                block_peak = (np.abs(values) * undetected).max(axis=0).T
                peak[block.runs] = np.maximum(peak[block.runs], block_peak)
    return peaks
