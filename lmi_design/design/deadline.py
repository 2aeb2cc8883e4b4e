"""A deadline, and the simulated runs that it takes to confirm one."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from .._numerics.values import Array
from ..errors import ArgumentError
from ..model import checks

_RISK = 1e-4  # the chance that a design passes the simulation although it misses the goal
_FEWEST_RUNS = 500  # that judge a design, however long its deadline
_EXPECTED_MISSES = 50  # there are enough runs for this many misses at the wanted probability
_MOST_SAMPLES = 3e8  # runs × steps of one simulation, which bounds its time
_HIGHEST_PROBABILITY = 0.999  # that a simulation can confirm
_LONGEST_DEADLINE = 10**6  # steps


class Deadline(NamedTuple):
    """The share of attacks that must be detected within so many steps."""

    steps: int
    probability: float

    @classmethod
    def checked(
        cls, probability: Any, dt: float | None, steps: Any = None, seconds: Any = None
    ) -> "Deadline":
        """Check a caller's deadline, which is given in steps or in seconds."""
        if (steps is None) == (seconds is None):
            raise ArgumentError("Give the deadline once: either steps= or seconds=.")
        if seconds is not None:
            if dt is None:
                raise ArgumentError(
                    "seconds= needs a plant with a sample period. Give steps= instead."
                )
            seconds = checks.number("seconds", seconds, dt, dt * _LONGEST_DEADLINE, closed=True)
            steps = math.floor(seconds / dt + 1e-9)
        steps = checks.integer("steps", steps, 1, _LONGEST_DEADLINE)
        return cls(steps, checks.number("probability", probability, 0, 1))

    def runs(self, usual: int) -> int:
        """Return the runs to simulate: ``usual``, more for a high goal, fewer for a long one."""
        if self.probability > _HIGHEST_PROBABILITY:
            raise ArgumentError(
                "A simulation cannot confirm a probability above 0.999. Ask for that, and read the "
                "matched test's guarantee from miss_probability."
            )
        most = _MOST_SAMPLES / self.steps
        least = max(_EXPECTED_MISSES / (1 - self.probability), _FEWEST_RUNS)
        if most < least:
            raise ArgumentError(
                f"A deadline above {_MOST_SAMPLES // least:,.0f} steps takes too long to "
                "confirm at this probability. Shorten it, or sample more slowly."
            )
        # The usual number is cut to a tenth of the limit, unless the probability needs more.
        return int(max(least, min(usual, most / 10)))

    def assured_delay(self, times: Array) -> float:
        """Return the steps within which the share is detected, with 99.99% confidence."""
        runs = len(times)
        needed = np.searchsorted(assured_share(np.arange(1, runs + 1), runs), self.probability)
        return float(np.sort(times)[min(int(needed), runs - 1)])


def assured_share(hits: int | Array, runs: int) -> Array:
    """Return the lower 99.99% confidence limit on the detected share, from ``hits`` in ``runs``."""
    return np.asarray(scipy.special.betaincinv(hits, runs - hits + 1, _RISK))
