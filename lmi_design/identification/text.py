"""An identified model's figures, and the same in words."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from .._numerics.values import Array
from ..logs.outliers import rows_text
from ..model.names import channel_name
from ..model.plant import Plant

# The model's relative error up to which a frequency is safe for the growing mode. At 10%, loops
# gave false detections.
TRUSTED = 0.06
_SIGMAS = 3  # an integrating plant's gain is printed only if it is this many standard errors


@dataclass(frozen=True, eq=False, repr=False)
class Figures:
    """The fields of an :class:`Identification`, without the plant."""

    order: int
    gains: Array
    gain_errors: Array
    poles: Array
    integrators: int
    dead_times: Array
    fit: Array
    horizon: float
    trusted: tuple[tuple[float, float], ...]
    steps: int
    spikes: Array
    gaps: Array
    quanta: Array

    @property
    def time_constants(self) -> Array:
        """The time constants of the stable poles in seconds, slowest first, and one for a pair."""
        poles = self.poles[self.integrators :]
        return -1 / poles[(poles.real < 0) & (poles.imag >= 0)].real


def _pole_text(pole: complex) -> str:
    text = f"{-1 / pole.real:.3g} s" if pole.real < 0 else "unstable"
    if pole.real > 0:
        text += f", doubling in {math.log(2) / pole.real:.3g} s"
    if abs(pole.imag) > abs(pole.real):
        return f"{text}, ringing with a period of {2 * math.pi / pole.imag:.3g} s"
    return f"{text} (a well-damped pair)" if pole.imag else text


def _gain_text(gain: float, error: float, integrates: bool) -> str:
    if not gain:
        return "none found"
    if integrates and abs(gain) < _SIGMAS * error:
        return "not determined by the log"
    return f"{gain:.3g} +- {error:.2g}"


def channel_names(plant: Plant) -> tuple[list[str], list[str]]:
    """Return the names of the inputs, and those of the outputs."""
    inputs = [channel_name(plant.input_names, "input", j) for j in range(plant.m)]
    outputs = [channel_name(plant.output_names, "output", i) for i in range(plant.p)]
    return inputs, outputs


def title(found: Figures, plant: Plant) -> str:
    """Return the line above the figures."""
    return f"A model from {found.steps:,} steps of {plant.dt:g} s"


def rows(found: Figures, plant: Plant) -> list[tuple[str, str]]:
    """Return the figures as labelled lines."""
    inputs, outputs = channel_names(plant)

    def each(names: list[str], texts: list[str]) -> str:
        if len(names) == 1:
            return texts[0]
        return ", ".join(f"{text} for {name}" for text, name in zip(texts, names, strict=True))

    lines = [("order", str(found.order))]
    for i, j in itertools.product(range(plant.p), range(plant.m)):
        text = _gain_text(found.gains[i, j], found.gain_errors[i, j], found.integrators > 0)
        label = "steady gain" if i == j == 0 else ""
        lines.append((label, f"{inputs[j]} to {outputs[i]}: {text}"))
    poles = ["an integrator, or too slow to tell"] * found.integrators
    poles += [_pole_text(x) for x in found.poles[found.integrators :] if x.imag >= 0]
    lines.append(("time constants", "; ".join(poles) or "all shorter than the period"))
    lines.append(("dead time", each(inputs, [f"{x:g} s" for x in found.dead_times])))
    fits = each(outputs, [f"{x:.0%}" if x > 0 else "none" for x in found.fit])
    lines.append(
        ("fit", f"{fits}, predicting {found.horizon:g} s ahead on rows that were held back")
    )
    ranges = " and ".join(f"{low:.2g} to {high:.2g}" for low, high in found.trusted)
    trust = f"{ranges} rad/s, where" if ranges else "at no frequency is it sure that"
    lines.append(("trusted", f"{trust} the standard error is at most {TRUSTED:.0%}"))
    errors = np.sqrt(np.diag(plant.kalman.H))
    point = zip([*inputs, *outputs], [*plant.u0, *plant.y0], strict=True)
    lines.append(("operating point", ", ".join(f"{name} = {x:.4g}" for name, x in point)))
    lines.append(("one-step error", each(outputs, [f"{x:.2g} RMS" for x in errors])))
    if found.quanta.any():
        lines.append(("quantised", each(outputs, [f"in steps of {x:.3g}" for x in found.quanta])))
    marked = (("spikes", found.spikes), ("gaps", found.gaps))
    return lines + [(name, rows_text(x)) for name, x in marked if x.any()]


def summary(found: Figures, plant: Plant) -> str:
    """Return what ``print`` shows."""
    lines = [f"  {name:<17}{text}" for name, text in rows(found, plant)]
    return "\n".join([title(found, plant), *lines])
