"""A deadline, and the simulated runs that it takes to confirm one."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.special

from .._display import duration
from .._numerics.values import Array
from ..detection.rule import Rule
from ..errors import ArgumentError
from ..model import checks

_RISK = 1e-4  # the chance that a design passes the simulation although it misses the goal
_FEWEST_RUNS = 500  # that judge a design, however long its deadline
_EXPECTED_MISSES = 50  # there are enough runs for this many misses at the wanted probability
_MOST_SAMPLES = 3e8  # runs × steps of one simulation, which bounds its time
_HIGHEST_PROBABILITY = 0.999  # that a simulation can confirm
USUAL_GROWTH = 4.5  # ln δ times the deadline: this catches about 95% in time
_LONGEST_DEADLINE = 10**6  # steps


AttackName = Literal["replay", "informed", "noise-free", "custom"]


@dataclass(frozen=True)
class Deadline:
    """A deadline is the share of replays that must be detected within so many steps.

    A design keeps it, with the result of its latest check. See docs/detection.md.

    Attributes
    ----------
    steps
        The deadline in steps.
    probability
        The share of replays that must be detected by then. At the worst offset and while the
        setpoint steps, its square must be: 90% for 95%.
    dt
        The sample period in seconds, or None if it is unknown.
    attack
        The attack that is checked while the design has no calibration: ``"replay"``,
        ``"informed"`` or ``"noise-free"``. A ``"custom"`` attack is not kept, and so cannot be
        checked again. With a calibration, the replays of a real loop are checked.
    rule
        The :class:`Rule` under which it was last checked.
    delay
        The steps within which the slowest simulated replay reached its share, or ``inf``.
    slowest
        That replay, in words.
    safe_steps
        A deadline with which :func:`commission` kept the outputs in their safe range, where this
        one does not. It is 0 if none was found, and None if none was sought.
    """

    steps: int
    probability: float
    dt: float | None = None
    attack: AttackName = "informed"
    rule: Rule | None = None
    delay: float = math.inf
    slowest: str = ""
    safe_steps: int | None = None

    @property
    def seconds(self) -> float | None:
        """The deadline in seconds, or None if the sample period is unknown."""
        return None if self.dt is None else self.steps * self.dt

    @property
    def met(self) -> bool:
        """Whether the latest check found the deadline met."""
        return self.delay <= self.steps

    @property
    def hardest(self) -> "Deadline":
        """The goal at the worst offset or a moving setpoint, where twice as many may be late."""
        return replace(self, probability=self.probability**2)

    def __str__(self) -> str:
        return f"{100 * self.probability:g}% of replays within {duration(self.steps, self.dt)}"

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
        return cls(steps, checks.number("probability", probability, 0, 1), dt)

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

    def simulated_delay(self, times: Array) -> float:
        """Return the steps within which the share of these runs was detected."""
        return float(np.quantile(times, self.probability, method="inverted_cdf"))

    def assured_delay(self, times: Array) -> float:
        """Return the steps within which the share is detected, with 99.99% confidence."""
        runs = len(times)
        needed = np.searchsorted(assured_share(np.arange(1, runs + 1), runs), self.probability)
        return float(np.sort(times)[min(int(needed), runs - 1)])


def assured_share(hits: int | Array, runs: int) -> Array:
    """Return the lower 99.99% confidence limit on the detected share, from ``hits`` in ``runs``."""
    return np.asarray(scipy.special.betaincinv(hits, runs - hits + 1, _RISK))
