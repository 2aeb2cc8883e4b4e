"""Engineering limits on the generator."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol

from ..errors import ArgumentError
from .band import checked_band
from .scalars import MAX_STATES, indices, integer, number, per_actuator
from .settings import Setting, settings
from .subsets import Subset, partial_replays


class Sized(Protocol):
    """What the limits need to know of a plant."""

    @property
    def m(self) -> int:
        """The number of inputs."""

    @property
    def p(self) -> int:
        """The number of outputs."""

    @property
    def dt(self) -> float | None:
        """The sample period."""


_ORDER = Setting(
    lambda name, x, plant: integer(name, x, 1, MAX_STATES),
    "integer",
    "Q",
    "the generator's number of states",
)
_RADIUS = Setting(
    lambda name, x, plant: number(name, x, 0, 1, closed=True),
    "number",
    "R",
    "the largest modulus of its poles",
)
_CAPS = Setting(
    lambda name, x, plant: per_actuator(name, x, plant.m),
    "numbers",
    "RMS",
    "one cap, or one per actuator (inf for none)",
)
_ACTUATORS = Setting(
    lambda name, x, plant: indices(name, x, plant.m),
    "numbers",
    "I",
    "the inputs it may drive, counted from 0",
)
_SENSORS = Setting(
    lambda name, x, plant: indices(name, x, plant.p),
    "numbers",
    "I",
    "the outputs it may read, counted from 0",
)
_AGAINST = Setting(
    lambda name, x, plant: partial_replays(x, plant.p) or None,
    "subsets",
    "S",
    "all, each, any, or subsets such as 0 1,2",
    since=2,
)
_MARGIN = Setting(
    lambda name, x, plant: number(name, x, 0, closed=True) or None,
    "number",
    "A",
    "at every actuator and sensor",
    since=2,
)
_BAND = Setting(
    lambda name, x, plant: checked_band(name, x, plant.dt),
    "numbers",
    "W",
    "the lowest and highest frequency of the growing mode, in rad/s",
    since=3,
)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits that a design was made under. None means no limit.

    Attributes
    ----------
    order
        The number of states of the generator.
    max_pole_radius
        The largest modulus of its poles.
    max_injection_rms
        The largest RMS of ξ on each actuator.
    actuators, sensors
        The inputs that it may drive and the outputs that it may read, counted from 0.
    against
        The subsets of sensors whose replay must grow at δ, besides all of them together.
    min_disk_margin
        The least disk margin at every actuator and every sensor, one loop at a time.
    band
        The frequencies of the growing mode, in rad/s, or per step if the period is unknown.

    Examples
    --------
    >>> import lmi_design as ld
    >>> print(ld.synthesize(ld.examples.quadruple_tank(), 1.05, sensors=[0]).limits)
    sensors=[0]
    """

    order: int | None = field(default=None, metadata=_ORDER.metadata)
    max_pole_radius: float | None = field(default=None, metadata=_RADIUS.metadata)
    max_injection_rms: tuple[float, ...] | None = field(default=None, metadata=_CAPS.metadata)
    actuators: tuple[int, ...] | None = field(default=None, metadata=_ACTUATORS.metadata)
    sensors: tuple[int, ...] | None = field(default=None, metadata=_SENSORS.metadata)
    against: tuple[Subset, ...] | None = field(default=None, metadata=_AGAINST.metadata)
    min_disk_margin: float | None = field(default=None, metadata=_MARGIN.metadata)
    band: tuple[float, float] | None = field(default=None, metadata=_BAND.metadata)

    @classmethod
    def checked(cls, plant: Sized, **given: object) -> "Limits":
        """Build limits from a caller's keywords, checked against the plant."""
        known = settings(cls)
        for name in given.keys() - known.keys():
            raise ArgumentError(f"There is no option {name!r}. The limits are {', '.join(known)}.")
        return cls(**{k: known[k].check(k, x, plant) for k, x in given.items() if x is not None})

    @property
    def file_format(self) -> int:
        """The oldest design format that holds these limits."""
        used = [x.since for name, x in settings(self).items() if getattr(self, name) is not None]
        return max(used, default=1)

    def saved(self) -> dict[str, Any]:
        """Return them as JSON values. Those that came after format 1 are left out if unused."""

        def plain(value: object) -> object:
            if isinstance(value, tuple):
                return [plain(x) for x in value]
            return None if value == math.inf else value

        known = settings(self)
        return {
            k: plain(x) for k, x in asdict(self).items() if x is not None or known[k].since == 1
        }

    @property
    def robust(self) -> bool:
        """Whether they ask for more than the exposure of a full replay."""
        return self.against is not None or self.min_disk_margin is not None

    @property
    def radius(self) -> float:
        """The pole radius, which is 1 when only stability is asked."""
        return 1.0 if self.max_pole_radius is None else self.max_pole_radius

    def caps(self, m: int) -> tuple[float, ...]:
        """The RMS cap of each of the ``m`` actuators, ``inf`` where there is none."""
        return self.max_injection_rms or (math.inf,) * m

    def usable_actuators(self, m: int) -> list[int]:
        """The actuators that are allowed and not capped at zero."""
        return [i for i in self.actuators or range(m) if self.caps(m)[i] > 0]

    def usable_sensors(self, p: int) -> list[int]:
        """The sensors that are allowed."""
        return list(self.sensors or range(p))

    def __str__(self) -> str:
        def text(value: object) -> str:
            if not isinstance(value, tuple):
                return f"{value:g}"
            if len(value) > 6 and isinstance(value[0], tuple):
                return f"{len(value)} subsets"
            return f"[{', '.join(map(text, value))}]"

        given = asdict(self).items()
        return ", ".join(f"{name}={text(x)}" for name, x in given if x is not None) or "none"
