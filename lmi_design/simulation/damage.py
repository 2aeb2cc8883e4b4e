"""What an attack does to the plant before it is detected. The runs are repeated to find out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.values import Array
from .engine import Block, Engine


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
