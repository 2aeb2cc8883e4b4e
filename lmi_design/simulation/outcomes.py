"""The figures that are taken from simulated runs: when each is detected, and the damage by then."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.special

from .._display import duration
from .._numerics.values import Array
from ..model.plant import Plant
from .engine import CEILING, Block, Engine

# --------------------------------------------------------------------------------------------------
# From scores to detection times, and from detection times to summaries with intervals.

_Z = 1.959963984540054  # the normal quantile of a two-sided 95% interval
_LARGEST_INCREMENT = 1e6  # of a CUSUM, so that one huge term cannot swamp the running sum's digits


def first_true(flags: Array) -> Array:
    """Return each row's first True column, or ``inf``."""
    return np.where(flags.any(axis=1), flags.argmax(axis=1), np.inf)


def cusum(increments: Array) -> Array:
    """Return Page's CUSUM along each row: each value is max(0, the last one + the increment)."""
    total = np.cumsum(np.clip(increments, -_LARGEST_INCREMENT, _LARGEST_INCREMENT), axis=1)
    return total - np.minimum(np.minimum.accumulate(total, axis=1), 0)


def variance_increments(statistic: Array, outputs: int, ratio: float) -> Array:
    """Return the log-likelihood ratio of a residual covariance ``ratio`` times the normal one."""
    return ((1 - 1 / ratio) * statistic - outputs * math.log(ratio)) / 2


def mean_and_error(values: Array) -> tuple[float, float]:
    """Return the mean and its standard error, which is ``inf`` for a single value."""
    size = float(np.abs(values).max()) or 1.0  # dividing by it keeps the squares finite
    error = (values / size).std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.inf
    return float(values.mean()), float(error) * size


@dataclass(frozen=True)
class DetectionSummary:
    """The share of runs that were detected, and their detection times in steps.

    Attributes
    ----------
    runs
        The number of runs.
    detected
        The number of runs with a detection.
    steps
        The length of each run.
    share
        The share of runs with a detection.
    share_interval
        The 95% Clopper–Pearson confidence interval of ``share``.
    mean
        The mean time, with an undetected run counted as ``steps``. If there are such runs,
        this is a lower bound on the true mean.
    mean_interval
        The 95% confidence interval of ``mean``.
    median
        The time by which half of the runs were detected; ``inf`` if fewer were.
    dt
        The sample period in seconds, or None if it is unknown.
    percentile_95
        The time by which 95% of the runs were detected; ``inf`` if fewer were.
    worst
        The time of the slowest run; ``inf`` if any run was undetected.
    """

    runs: int
    detected: int
    steps: int
    share: float
    share_interval: tuple[float, float]
    mean: float
    mean_interval: tuple[float, float]
    median: float
    dt: float | None
    percentile_95: float = field(default=math.nan, compare=False)
    worst: float = field(default=math.nan, compare=False)

    @classmethod
    def of(cls, times: Array, steps: int, dt: float | None) -> "DetectionSummary":
        """Summarise times that are ``inf`` where a run of ``steps`` went undetected."""
        runs, hits = len(times), int(np.isfinite(times).sum())
        low = scipy.special.betaincinv(hits, runs - hits + 1, 0.025) if hits else 0.0
        high = scipy.special.betaincinv(hits + 1, runs - hits, 0.975) if hits < runs else 1.0
        mean, error = mean_and_error(np.minimum(times, steps))
        interval = max(0.0, mean - _Z * error), min(float(steps), mean + _Z * error)
        rank_95 = (19 * runs + 19) // 20  # 95% of the runs, rounded up
        median, late, worst = np.sort(times)[[(runs - 1) // 2, rank_95 - 1, -1]].tolist()
        shares = float(low), float(high)
        return cls(runs, hits, steps, hits / runs, shares, mean, interval, median, dt, late, worst)

    def _time(self, steps: float) -> str:
        return (
            duration(steps, self.dt)
            if steps < math.inf
            else f"over {duration(self.steps, self.dt)}"
        )

    @property
    def percentiles(self) -> str:
        """The median and the 95th percentile, in words."""
        return f"median {self._time(self.median)}, 95th percentile {self._time(self.percentile_95)}"

    def __str__(self) -> str:
        low, high = self.share_interval
        text = f"detected in {self.detected} of {self.runs} runs"
        text += f" (95% confidence: {low:.1%} to {high:.1%})"
        if not self.detected:
            return f"{text} within {duration(self.steps, self.dt)}"
        low, high = self.mean_interval
        mean = f"{duration(self.mean, self.dt)}, with 95% confidence {low:.4g} to {high:.4g} steps"
        if self.detected < self.runs:
            mean = f"at least {mean}, counting each undetected run as {self.steps}"
        if not math.isnan(self.worst):  # a summary of release 0.1.0 has no percentiles
            text += f"; {self.percentiles}, slowest run {self._time(self.worst)}"
        return f"{text}; mean time {mean}"


# --------------------------------------------------------------------------------------------------
# What an attack does to the plant before it is detected. The runs are repeated to find out.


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
    for block in engine.blocks(until=times):
        undetected = (
            np.arange(block.steps.start, block.steps.stop)[:, None, None] <= times[block.runs]
        )
        if undetected.any():
            for peak, values in zip(peaks, read(block), strict=True):
                block_peak = (np.abs(values) * undetected).max(axis=0).T
                peak[block.runs] = np.maximum(peak[block.runs], block_peak)
    return peaks
