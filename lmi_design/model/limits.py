"""The limits that a user may put on a generator. The command line loads this without numpy."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Protocol, TypedDict

from ..errors import ArgumentError, checks_argument, warn
from . import scalars
from .scalars import (
    MAX_STATES,
    Channels,
    PerActuator,
    Setting,
    Subsets,
    indices,
    integer,
    number,
    per_actuator,
    settings,
    shown,
)

# --------------------------------------------------------------------------------------------------
# Check the band of frequencies in which the growing mode must lie.

# An upper end up to this factor above the Nyquist frequency is taken for a rounded value of it.
_NYQUIST_ROUNDING = 1.001


def frequency_unit(dt: float | None) -> str:
    """Return the unit of frequency for a plant whose sample period is ``dt``."""
    return "rad per step" if dt is None else "rad/s"


@checks_argument
def checked_band(name: str, value: Any, dt: float | None) -> tuple[float, float] | None:
    """Return the band as (low, high), or None if it allows every frequency.

    ``high`` is ``inf`` for a band with no upper limit.
    """
    unit, nyquist = frequency_unit(dt), math.pi / (dt or 1)
    ends = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ArgumentError(
            f"{name} must be two frequencies (low, high) in {unit}, not {shown(value)}."
        )
    low, high = ends
    why = f"It is a frequency in {unit}."
    low = number(f"The low end of {name}", low, 0, closed=True, why=why)
    if high is None or (isinstance(high, float) and high == math.inf):
        high = math.inf
    else:
        high = number(f"The high end of {name}", high, 0, closed=True, why=why)
    if not low < high:
        raise ArgumentError(
            f"{name} runs from {low:g} to {high:g}. Give low first, and make it less than high."
        )
    if low >= nyquist:
        raise ArgumentError(
            f"{name} starts at {low:g} {unit}, but no mode is faster than the Nyquist frequency of "
            f"{nyquist:.6g}. Lower it, or sample faster."
        )
    if _NYQUIST_ROUNDING * nyquist < high < math.inf:
        warn(
            f"{name} ends at {high:g} {unit}, above the Nyquist frequency of {nyquist:.6g}, so it "
            "has no upper limit. Check its unit, or end it at inf."
        )
        high = math.inf
    return None if low == 0 and high >= nyquist else (low, high)


# --------------------------------------------------------------------------------------------------
# The subsets of sensors that an attacker may replay.

MAX_SENSORS_FOR_ANY = 8
MAX_SUBSETS = 2**MAX_SENSORS_FOR_ANY - 1

Subset = tuple[int, ...]


def listed_subsets(name: str, value: Any, p: int) -> list[Subset]:
    """Return the distinct subsets that "all", "each", "any" or a list of subsets stands for."""
    if isinstance(value, str):
        if value not in ("all", "each", "any"):
            raise ArgumentError(
                f'{name} is {scalars.shown(value)}. Give "all", "each", "any", or a list of '
                "subsets such as [[0], [1, 2]]."
            )
        if value == "any" and p > MAX_SENSORS_FOR_ANY:
            raise ArgumentError(
                f'{name}="any" is limited to {MAX_SENSORS_FOR_ANY} sensors, and the plant has {p}. '
                'Give "each", or list the subsets that an attacker can reach.'
            )
        sizes = {"all": [p], "each": [1, p], "any": range(1, p + 1)}[value]
        return list(dict.fromkeys(x for k in sizes for x in itertools.combinations(range(p), k)))
    items = scalars.listed(name, value, scalars.MAX_STATES)
    if not items or not all(map(scalars.is_collection, items)):
        raise ArgumentError(
            f"{name} must list subsets of sensors, and is {scalars.shown(value)}. Write [[0], [1]] "
            "for two single sensors, or [[0, 1]] for both together."
        )
    return list(dict.fromkeys(scalars.indices(f"a subset in {name}", x, p) for x in items))


def partial_replays(against: Any, p: int) -> tuple[Subset, ...]:
    """Return the subsets of ``against`` that leave some sensor live, the smallest first."""
    found = [x for x in listed_subsets("against", against, p) if len(x) < p]
    if len(found) > MAX_SUBSETS:
        raise ArgumentError(
            f"against has {len(found)} subsets, above the limit of {MAX_SUBSETS}. List fewer."
        )
    return tuple(sorted(found, key=lambda x: (len(x), x)))


def subset_name(subset: Subset, p: int, names: Sequence[str] | None) -> str:
    """Return "sensor 1", "sensors 0 and 2" or "all sensors", using ``names`` if there are any."""
    if len(subset) == p:
        return "all sensors"
    *first, last = (names[i] if names else str(i) for i in subset)
    listed = f"{', '.join(first)} and {last}" if first else last
    if names:
        return listed
    return f"sensors {listed}" if first else f"sensor {listed}"


# --------------------------------------------------------------------------------------------------
# Engineering limits on the generator.

_MAX_SUBSETS_SHOWN = 6  # a longer list is printed as a count, to keep the line short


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
    "STATES",
    "the number of states of the generator",
)
_RADIUS = Setting(
    lambda name, x, plant: number(name, x, 0, 1, closed=True),
    "number",
    "RADIUS",
    "the largest modulus allowed for the generator's poles",
)
_CAPS = Setting(
    lambda name, x, plant: per_actuator(name, x, plant.m),
    "numbers",
    "RMS",
    "the largest RMS allowed for the injected signal: one value, or one per actuator (inf for no "
    "limit)",
)
_ACTUATORS = Setting(
    lambda name, x, plant: indices(name, x, plant.m),
    "numbers",
    "INDEX",
    "the plant inputs that the generator may drive, counted from 0",
)
_SENSORS = Setting(
    lambda name, x, plant: indices(name, x, plant.p),
    "numbers",
    "INDEX",
    "the plant outputs that the generator may read, counted from 0",
)
_AGAINST = Setting(
    lambda name, x, plant: partial_replays(x, plant.p) or None,
    "subsets",
    "SUBSET",
    "the sensors whose replay must be exposed: all (together, the default), each (alone), any "
    "(every subset), or a list of subsets such as 0 1,2",
    since=2,
)
_MARGIN = Setting(
    lambda name, x, plant: number(name, x, 0, closed=True) or None,
    "number",
    "MARGIN",
    "the least disk margin allowed at each actuator and each sensor, one loop at a time",
    since=2,
)
_BAND = Setting(
    lambda name, x, plant: checked_band(name, x, plant.dt),
    "numbers",
    "FREQUENCY",
    "the lowest and the highest frequency allowed for the mode that grows under replay, in rad/s "
    "(rad per step if the sample period is unknown)",
    since=3,
)
_GAIN = Setting(
    lambda name, x, plant: number(name, x, 0, 1, why="It is a share of the model's gain."),
    "number",
    "SHARE",
    "the share of the model's gain down to which the loop must stay stable (default: 0.3 for a "
    "commissioning, and otherwise not set)",
    since=4,
)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """A design keeps the engineering limits under which it was made in this object.

    :func:`synthesize`, :func:`synthesize_for_loss`, :func:`synthesize_for_detection` and
    :func:`tradeoff` take the limits as keywords, in any combination. None means no limit.

    Attributes
    ----------
    order
        The number of states of the generator. Without ``against`` or ``min_disk_margin``, the
        default is 1 or 2, whichever attains the optimum. Spare states are idle, and have nonzero
        poles.
    max_pole_radius
        The largest modulus allowed for the generator's poles, ρ_max. Below 1/δ, each added state
        lowers the loss, and two states are used unless ``order`` is given.
    max_injection_rms
        The cap on the RMS of ξ at each actuator, with ``inf`` for none. As a keyword, it may also
        be one value for all actuators.
    actuators
        The inputs that the generator may drive, counted from 0.
    sensors
        The outputs that the generator may read, counted from 0.
    against
        The subsets of sensors whose replay must grow at δ. The replay of all sensors together must
        always grow, and is not listed. As a keyword, it is "all" for all sensors together (the
        default), "each" for each sensor alone, "any" for every subset, or a list of subsets.
    min_disk_margin
        The least disk margin allowed at every actuator and every sensor, one loop at a time.
        Without ``order``, the synthesis takes the least order up to 8 whose loss is within 2.5% of
        the best found.
    band
        (low, high), the frequencies allowed for the growing mode. They are in rad/s, or in rad per
        step if the sample period is unknown. ``high`` is ``inf`` for no upper limit. With
        ``against``, the band holds for each subset. See docs/theory.md.
    min_gain
        The normal loop stays stable while the plant's gain falls to this share of the model's, at
        all inputs together. An external controller without a model is left out of that check.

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
    min_gain: float | None = field(default=None, metadata=_GAIN.metadata)

    @classmethod
    def checked(cls, plant: Sized, **given: object) -> "Limits":
        """Build limits from a caller's keywords, checked against the plant."""
        known = settings(cls)
        if unknown := given.keys() - known.keys():
            name = next(iter(unknown))
            raise ArgumentError(f"There is no option {name!r}. The limits are {', '.join(known)}.")
        return cls(**{k: known[k].check(k, x, plant) for k, x in given.items() if x is not None})

    @property
    def file_format(self) -> int:
        """The oldest version of the design file format that can hold these limits."""
        return scalars.file_format(self)

    def saved(self) -> dict[str, Any]:
        """Return the limits as JSON values. An unused limit is left out, unless format 1 has it."""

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
        """Whether ``against`` or ``min_disk_margin`` is set."""
        return self.against is not None or self.min_disk_margin is not None

    @property
    def radius(self) -> float:
        """The largest pole modulus allowed, which is 1 if ``max_pole_radius`` is not set."""
        return 1.0 if self.max_pole_radius is None else self.max_pole_radius

    def caps(self, m: int) -> tuple[float, ...]:
        """Return the RMS cap of each of the ``m`` actuators, with ``inf`` where there is none."""
        return self.max_injection_rms or (math.inf,) * m

    def usable_actuators(self, m: int) -> list[int]:
        """Return the indices, among ``m`` actuators, of those allowed and not capped at zero."""
        return [i for i in self.actuators or range(m) if self.caps(m)[i] > 0]

    def usable_sensors(self, p: int) -> list[int]:
        """Return the indices, among ``p`` sensors, of those that the generator may read."""
        return list(self.sensors or range(p))

    def __str__(self) -> str:
        def text(value: object) -> str:
            if not isinstance(value, tuple):
                return f"{value:g}"
            if len(value) > _MAX_SUBSETS_SHOWN and isinstance(value[0], tuple):
                return f"{len(value)} subsets"
            return f"[{', '.join(map(text, value))}]"

        given = asdict(self).items()
        return ", ".join(f"{name}={text(x)}" for name, x in given if x is not None) or "none"


class LimitFields(TypedDict, total=False):
    """The limits of :func:`synthesize`."""

    order: int | None
    max_pole_radius: float | None
    max_injection_rms: PerActuator | None
    actuators: Channels | None
    sensors: Channels | None
    against: Subsets
    min_disk_margin: float | None
    band: tuple[float, float] | None
    min_gain: float | None
