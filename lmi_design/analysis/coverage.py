"""Which replays of some sensors a generator exposes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._numerics.linalg import spectral_radius
from ..errors import ArgumentError
from ..model import checks
from ..model.detector import Detector
from ..model.limits import Subset, subset_name
from ..model.loop import Loop
from .chi_square import weighted_tail
from .performance import MARGINAL, Attacked, replay_matrix

_GROWTH_TOLERANCE = 1e-6  # of δ − 1: the round-off that verification allows a growth rate


@dataclass(frozen=True)
class Exposure:
    """An exposure says whether the replay of one subset of the sensors grows.

    Attributes
    ----------
    sensors
        The replayed outputs, counted from 0.
    growth_rate
        The largest modulus of a mode that shows in the residual.
    covered
        Whether that growth rate reaches the design's δ.
    alarm_probability
        Where nothing grows, the chance of an alarm at each step once the residual has settled.
        None where the residual grows, or does not settle.

    Examples
    --------
    >>> import lmi_design as ld
    >>> second = ld.coverage(ld.synthesize(ld.examples.quadruple_tank(), 1.05))[1]
    >>> second.sensors, second.covered, round(second.alarm_probability, 3)
    ((1,), False, 0.012)
    """

    sensors: Subset
    growth_rate: float
    covered: bool
    alarm_probability: float | None

    @property
    def outcome(self) -> str:
        """The growth rate or the alarm probability, in words."""
        if self.covered or self.growth_rate > 1 + MARGINAL:
            return f"grows at {'' if self.covered else 'only '}{self.growth_rate:.8g} per step"
        if self.alarm_probability is None:
            return "does not grow"
        return f"does not grow, and raises an alarm on {self.alarm_probability:.1%} of steps"


@dataclass(frozen=True)
class Coverage:
    """A coverage holds one :class:`Exposure` for each subset that :func:`coverage` tried.

    Index it by a sensor or a subset, or iterate over it.

    Attributes
    ----------
    entries
        The exposures: of each single sensor, of each subset that was asked for, and of all sensors.
    names
        The sensors' names, if they have any.

    Examples
    --------
    >>> import lmi_design as ld
    >>> found = ld.coverage(ld.synthesize(ld.examples.quadruple_tank(), 1.05))
    >>> round(found[0, 1].growth_rate, 4)
    1.05
    """

    entries: tuple[Exposure, ...]
    names: tuple[str, ...] | None = None

    @property
    def uncovered(self) -> tuple[Subset, ...]:
        """The subsets whose replay does not grow at δ."""
        return tuple(x.sensors for x in self.entries if not x.covered)

    def __getitem__(self, sensors: int | Iterable[int]) -> Exposure:
        wanted = checks.indices("sensors", sensors, len(self.entries[-1].sensors))
        for entry in self.entries:
            if entry.sensors == wanted:
                return entry
        raise ArgumentError(f"{list(wanted)} was not tried. Pass it to coverage in subsets.")

    def __iter__(self) -> Iterator[Exposure]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def rows(self) -> list[tuple[str, str]]:
        """Return each subset's name and its outcome, as text."""
        p = len(self.entries[-1].sensors)
        return [
            (
                subset_name(x.sensors, p, self.names),
                f"{'covered' if x.covered else 'NOT covered'}: {x.outcome}",
            )
            for x in self.entries
        ]

    def __str__(self) -> str:
        width = 2 + max(len(name) for name, _ in self.rows())
        return "\n".join(f"{name:<{width}}{text}" for name, text in self.rows())


def exposure(
    loop: Loop, detector: Detector, replayed: Subset, delta: float, level: float | None = None
) -> Exposure:
    """Return one subset's exposure. Its alarm probability needs the threshold ``level``."""
    growth, chance = spectral_radius(replay_matrix(loop, detector, replayed)), None
    if level is not None and growth < 1 - MARGINAL and loop.closed:
        covariance = Attacked.of(loop, detector, replayed).steady_covariance()
        if covariance is not None:
            chance = float(weighted_tail(np.linalg.eigvalsh(covariance)[None], level)[0])
    covered = growth > 1 and growth - 1 >= (delta - 1) * (1 - _GROWTH_TOLERANCE)
    return Exposure(replayed, growth, covered, chance)
