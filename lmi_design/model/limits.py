"""Engineering limits on the generator."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from ..errors import ArgumentError
from . import checks
from .plant import Plant
from .subsets import Subset, partial_replays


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

    Examples
    --------
    >>> import lmi_design as ld
    >>> print(ld.synthesize(ld.examples.quadruple_tank(), 1.05, sensors=[0]).limits)
    sensors=[0]
    """

    order: int | None = None
    max_pole_radius: float | None = None
    max_injection_rms: tuple[float, ...] | None = None
    actuators: tuple[int, ...] | None = None
    sensors: tuple[int, ...] | None = None
    against: tuple[Subset, ...] | None = None
    min_disk_margin: float | None = None

    @classmethod
    def checked(cls, plant: Plant, **given: object) -> "Limits":
        """Build limits from a caller's keywords, checked against the plant."""
        rules: dict[str, Callable[[str, Any], Any]] = {
            "order": lambda name, x: checks.integer(name, x, 1, checks.MAX_STATES),
            "max_pole_radius": lambda name, x: checks.number(name, x, 0, 1, closed=True),
            "max_injection_rms": lambda name, x: checks.per_actuator(name, x, plant.m),
            "actuators": lambda name, x: checks.indices(name, x, plant.m),
            "sensors": lambda name, x: checks.indices(name, x, plant.p),
            "against": lambda name, x: partial_replays(x, plant.p) or None,
            "min_disk_margin": lambda name, x: checks.number(name, x, 0, closed=True) or None,
        }
        for name in given.keys() - rules.keys():
            raise ArgumentError(f"There is no option {name!r}. The limits are {', '.join(rules)}.")
        return cls(**{name: rules[name](name, x) for name, x in given.items() if x is not None})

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

        given = ((field.name, getattr(self, field.name)) for field in fields(self))
        return ", ".join(f"{name}={text(x)}" for name, x in given if x is not None) or "none"
