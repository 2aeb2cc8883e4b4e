"""Gain, phase and disk margins of the normal loop, one channel at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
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
_REAL = 1e-9  # a smaller share of an eigenvalue's size, or of the largest one, is round-off
_SET_ASIDE = -1e30j  # stands for such an eigenvalue; it sorts first, and gives the factor 1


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


def _broken_loop(loop: Loop, detector: Detector | None, at: str) -> Response:
    """Return 𝒮 − I at the actuators or the sensors.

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
    return response


def _loop_responses(loop: Loop, detector: Detector | None, at: str) -> list[Response]:
    """Return 𝒮ⱼ − 1 for each actuator or sensor j."""
    response = _broken_loop(loop, detector, at)
    return [response.entry(i, i) for i in range(response.shape[0])]


def gain_range(loop: Loop, detector: Detector | None) -> tuple[float, float]:
    """Return the factors on the gain of all inputs between which the normal loop is stable.

    A controller that has no model is left out, as if it did not react at the mode's frequency.
    """
    if loop.closed:
        return _gain_margins(_broken_loop(loop, detector, "actuators"))
    return (0.0, math.inf) if detector is None else _gain_margins(_generator_path(loop, detector))


def input_sensitivity(loop: Loop, gain: float) -> Callable[[complex], Array]:
    """Return 𝒮 at the actuators, without a generator, where the plant has that share of its gain.

    Without a model of the controller it is the identity.
    """
    identity = np.eye(loop.plant.m)
    if not loop.closed:
        return lambda z: identity
    broken = _broken_loop(loop, None, "actuators")
    return lambda z: np.linalg.solve(identity + (1 - gain) * broken.at(z), identity + broken.at(z))


def share_for_growth(loop: Loop, detector: Detector) -> float:
    """Return the share of the residual that must reach the generator for a replay to grow.

    It is about ½ for the cheapest generator, and 1 − ``min_gain`` under that limit. A lower share
    is given as ½.
    """
    path = _generator_path(loop, detector)
    lower = _gain_margins(path)[0] if np.abs(path.poles).max() < 1 else 0.0
    return max(0.5, 1 - lower) if lower else 0.5


def _generator_path(loop: Loop, detector: Detector) -> Response:
    """Return the response from the input, through the residual, to the generator's signal."""
    Gamma, B, C = loop.path
    A = scipy.linalg.block_diag(Gamma, detector.A)
    A[len(Gamma) :, : len(Gamma)] = detector.M @ loop.plant.kalman.E @ C
    inputs, outputs = ((0, detector.order), (0, 0)), ((0, 0), (len(Gamma), 0))
    return Response.of(A, np.pad(B, inputs), np.pad(detector.K, outputs))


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
    """Return the margins of one channel, whose ``response`` is 𝒮ⱼ − 1."""
    phases = _factors(_zeros_of(lambda value: value.real + 0.5, response, angles))
    return LoopMargins(
        *_gain_margins(response, angles),
        float(np.degrees(np.abs(np.angle(phases))).min(initial=math.inf)),
        _disk_margin(response, angles).level,
    )


def _gain_margins(response: Response, angles: Array | None = None) -> tuple[float, float]:
    """Return the nearest real factors below and above 1 that put a pole on the unit circle."""
    angles = response.angles(1.0, density=_CROSSING_DENSITY) if angles is None else angles
    ends = np.linalg.eigvals(response(np.array([1, -1], complex)).real).ravel()
    real = ends[np.abs(ends.imag) <= _REAL * np.abs(ends)]
    gains = _factors(np.append(real, _zeros_of(np.imag, response, angles))).real
    lower = gains[(gains > _ZERO_GAIN) & (gains < 1)].max(initial=0.0)
    return float(lower), float(gains[gains > 1].min(initial=math.inf))


def _factors(eigenvalues: Array) -> Array:
    """Return the factors in the loop that put a pole where 𝒮 − I has these eigenvalues."""
    return 1 + 1 / eigenvalues[np.abs(eigenvalues) > _NO_RESPONSE]


def _zeros_of(condition: Callable[[Array], Array], response: Response, angles: Array) -> Array:
    """Return the eigenvalues of the response on the unit circle at which ``condition`` is zero.

    Sorted by that condition, each eigenvalue's value of it is continuous in the angle.
    """

    def eigenvalues(G: Array) -> Array:
        values = np.linalg.eigvals(G)
        # An eigenvalue that is only round-off would change its sign at random.
        values[np.abs(values) < _REAL * np.abs(values).max(axis=-1, keepdims=True)] = _SET_ASIDE
        return np.take_along_axis(values, np.argsort(condition(values)), axis=-1)

    def at(omega: float, index: int) -> Array:
        return np.asarray(eigenvalues(response.at(np.exp(1j * omega)))[index])

    found, samples = [], eigenvalues(response(np.exp(1j * angles)))
    for i, index in np.argwhere(np.diff(condition(samples) > 0, axis=0)):
        ends = [at(omega, index) for omega in angles[i : i + 2]]
        if condition(ends[0]) * condition(ends[1]) < 0:
            root = scipy.optimize.brentq(
                lambda x, j: condition(at(x, j)), *angles[i : i + 2], args=(index,)
            )
            found.append(at(root, index))
        else:  # the crossing is within round-off of a sample
            found.append(min(ends, key=lambda value: abs(condition(value).item())))
    return np.array(found, complex)
