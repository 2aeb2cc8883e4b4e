"""Gain, phase and disk margins of the normal loop, one channel at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from .._numerics.level_set import Minimum, global_minimum, offset_crossings
from .._numerics.response import Response, reduced
from .._numerics.values import Array
from ..errors import ArgumentError
from ..model.checks import channel_name
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.plant import Plant

_CROSSING_DENSITY = 12  # angles per distance to a pole, since crossings are found from samples
_LEVEL_SET_DENSITY = 2  # level sets find what the samples miss, so fewer are enough
_ABOVE_HALF = 0.5 + 1e-9  # the pencil needs a gain above ½, which is the value at infinity
_NO_RESPONSE = 1e-12  # where the response is smaller, no finite gain puts a pole on the circle
_ZERO_GAIN = 1e-9  # a lower gain margin below this is reported as 0


@dataclass(frozen=True)
class LoopMargins:
    """These are the stability margins of one channel, while all other loops stay closed.

    Attributes
    ----------
    gain_lower
        The loop stays stable while its gain is multiplied by more than this. 0 means no limit.
    gain_upper
        The loop stays stable while its gain is multiplied by less than this. ``inf`` means no
        limit.
    phase
        The phase margin in degrees; ``inf`` if no phase shift alone destabilises the loop.
    disk
        The symmetric disk margin μ, for gain and phase changes at once.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> motor = ld.margins(design).with_generator[0]
    >>> round(motor.gain_lower, 2), round(motor.gain_upper, 1)
    (0.47, 13.3)
    """

    gain_lower: float
    gain_upper: float
    phase: float
    disk: float


@dataclass(frozen=True)
class Margins:
    """These are the margins at each actuator or sensor, with the generator and without it.

    Attributes
    ----------
    at
        Where the loop is broken: at the ``"actuators"`` or at the ``"sensors"``.
    with_generator
        One :class:`LoopMargins` for each channel, with the generator running.
    without_generator
        One :class:`LoopMargins` for each channel, without the generator.
    names
        The channels' names, if they have any.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> found = ld.margins(design)
    >>> found.with_generator[0].disk < found.without_generator[0].disk
    True
    """

    at: str
    with_generator: tuple[LoopMargins, ...]
    without_generator: tuple[LoopMargins, ...]
    names: tuple[str, ...] | None = None

    def rows(self) -> list[tuple[str, ...]]:
        """Return a header, and one row of text per channel and loop."""
        rows: list[tuple[str, ...]] = []
        rows.append(("channel", "generator", "lower gain", "upper gain", "phase (deg)", "disk"))
        for i, pair in enumerate(zip(self.with_generator, self.without_generator, strict=True)):
            for state, x in zip(("on", "off"), pair, strict=True):
                low, high, phase, disk = (f"{value:.4g}" for value in vars(x).values())
                rows.append(
                    (channel_name(self.names, self.at[:-1], i), state, low, high, phase, disk)
                )
        return rows

    def __str__(self) -> str:
        width = max(13, *(len(row[0]) + 2 for row in self.rows()))
        lines = (
            f"{name:<{width}}" + "".join(f"{x:<13}" for x in rest) for name, *rest in self.rows()
        )
        return "\n".join(line.rstrip() for line in lines)


def names_at(plant: Plant, at: str) -> tuple[str, ...] | None:
    """Return the names of the "actuators" or the "sensors"."""
    return plant.input_names if at == "actuators" else plant.output_names


def _loop_responses(loop: Loop, detector: Detector | None, at: str) -> list[Response]:
    """Return 𝒮ⱼ − 1 for each actuator or sensor j.

    That is the response from an error added there to the signal just before it.
    """
    loop.require_closed("A stability margin")
    plant, controller = loop.plant, Controller.of(loop, detector)
    A, B, seen = controller.around(plant)
    C = seen[controller.size :]
    if at == "actuators":
        B, C = np.eye(len(A), plant.n) @ plant.B, controller.command @ seen
    response = Response.of(A, B, C)
    if np.abs(response.poles).max() >= 1:
        raise ArgumentError(
            "The normal loop is unstable, so it has no margins. Run design.verify() for the cause."
        )
    return [response.entry(i, i) for i in range(len(C))]


def channel_margins(loop: Loop, detector: Detector | None, at: str) -> tuple[LoopMargins, ...]:
    """Return the margins of each actuator or sensor, with a generator or with none."""
    responses = _loop_responses(loop, detector, at)
    angles = responses[0].angles(1.0, density=_CROSSING_DENSITY)
    return tuple(_one_channel(response, angles) for response in responses)


def disk_margins(loop: Loop, detector: Detector | None) -> dict[str, Minimum]:
    """Return a tight lower bound on each actuator's and sensor's disk margin, with its angle."""
    found: dict[str, Minimum] = {}
    for at in ("actuators", "sensors"):
        responses = _loop_responses(loop, detector, at)
        angles = responses[0].angles(1.0, density=_LEVEL_SET_DENSITY)
        for i, response in enumerate(responses):
            name = channel_name(names_at(loop.plant, at), at[:-1], i)
            found[f"the sensor {name}" if name in found else name] = _disk_margin(response, angles)
    return found


def _disk_margin(response: Response, angles: Array) -> Minimum:
    """Minimise 1 / |𝒮ⱼ − ½| by level sets, since a grid can miss a narrow peak."""
    if not (response.B.any() and response.C.any()):
        return Minimum(2.0, 0.0)
    small = reduced(response, 1.0)
    return global_minimum(
        lambda omega: 1 / np.abs(response(np.exp(1j * omega))[:, 0, 0] + 0.5),
        lambda level: offset_crossings(small, 0.5, max(1 / level, _ABOVE_HALF)),
        angles,
    )


def _one_channel(response: Response, angles: Array) -> LoopMargins:
    """Return the margins of one channel, whose ``response`` is 𝒮ⱼ − 1.

    A factor in the channel puts a pole at z if it equals 1 + 1/response(z). On the unit circle, the
    real factors give the gain margins, and those of modulus 1 give the phase margin.
    """

    def at(omega: float) -> complex:
        return complex(response.at(np.exp(1j * omega))[0, 0])

    samples = response(np.exp(1j * angles))[:, 0, 0]

    def factors(condition: Callable[..., Array], found: list[complex]) -> Array:
        """Return the factors at the responses ``found``, and wherever ``condition`` is zero."""
        for i in np.flatnonzero(np.diff(condition(samples) > 0)):
            ends = [at(omega) for omega in angles[i : i + 2]]
            if condition(ends[0]) * condition(ends[1]) < 0:
                root = scipy.optimize.brentq(lambda x: condition(at(x)), *angles[i : i + 2])
                found.append(at(root))
            else:  # the crossing is within round-off of a sample
                found.append(min(ends, key=lambda value: abs(condition(value))))
        return np.array([1 + 1 / value for value in found if abs(value) > _NO_RESPONSE])

    gains = factors(lambda value: value.imag, [samples[0], samples[-1]]).real
    phases = factors(lambda value: value.real + 0.5, [])
    return LoopMargins(
        float(gains[(gains > _ZERO_GAIN) & (gains < 1)].max(initial=0.0)),
        float(gains[gains > 1].min(initial=math.inf)),
        float(np.degrees(np.abs(np.angle(phases))).min(initial=math.inf)),
        _disk_margin(response, angles).level,
    )
