"""The result of an identification."""

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..._display import data_frame, notebook_html, rows_text, spans
from ..._numerics.values import Array
from ...errors import ArgumentError
from ...model import checks
from ...model.checks import channel_name
from ...model.plant import Plant
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

# --------------------------------------------------------------------------------------------------
# An identified model's figures, and the same in words.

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


# --------------------------------------------------------------------------------------------------
# An identified model, with the figures by which an engineer can check it.


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Figures):
    """A model and its uncertainty, as :func:`identify` returns them.

    Print it to see the figures.

    Attributes
    ----------
    plant
        The model, with its noise, its drift and its operating point.
    order
        The model's number of states, without those of the dead time.
    gains
        The steady gain from each input to each output, with a row per output. It means nothing
        where the plant integrates.
    gain_errors
        The standard error of each of those gains.
    poles
        The poles in continuous time, from the slowest on.
    integrators
        How many of the first poles cannot be told from zero.
    dead_times
        The dead time of each input, in seconds.
    fit
        For each output, ``1 - norm(error) / norm(y - mean)`` in predicting ``horizon`` seconds
        ahead. It is measured on a fifth of the log, which was held back from a fit of the
        coefficients.
    horizon
        The time ahead, in seconds, for which ``fit`` is measured.
    trusted
        The ranges (low, high) of frequency in rad/s in which the relative error is at most 6%,
        and at most 18% when every lag of the model is left free.
    steps
        The number of rows in the log.
    spikes
        Whether each row held a spike.
    gaps
        Whether each row lacked a measurement.
    quanta
        Each sensor's quantisation step, or 0 if none was found.

    Examples
    --------
    >>> import lmi_design as ld
    >>> found = ld.identify(*ld.examples.heater_log(3000), dt=1)
    >>> found.order, found.dead_times.tolist(), round(found.gains.item(), 1)
    (1, [4.0], 0.6)
    """

    plant: Plant
    _uncertainty: Uncertainty
    _scales: Array

    def _angles(self, frequencies: ArrayLike) -> Array:
        values = checks.real_array("frequencies", frequencies, ArgumentError)
        dt = self.plant.dt or 1
        if values.size and not 0 <= values.min() <= values.max() <= (1 + 1e-9) * np.pi / dt:
            raise ArgumentError(
                f"frequencies run from {values.min():g} to {values.max():g}. Give them in rad/s, "
                f"from 0 to the Nyquist frequency of {np.pi / dt:.6g}."
            )
        return values.ravel() * dt

    def relative_error(self, frequencies: ArrayLike) -> Array:
        """Return the standard error of the frequency response, as a share of that response.

        It includes an estimate of the bias from the model's low order. It holds for a linear plant,
        or over the range of the log for one that is nearly so.

        Parameters
        ----------
        frequencies
            In rad/s.

        Returns
        -------
        ndarray
            One value for each frequency. With several inputs it is the largest of their errors.
            Several outputs are weighted by their noise.
        """
        errors = self._uncertainty.error(self._angles(frequencies)).max(axis=1)
        return errors.reshape(np.shape(frequencies))

    def response(self, frequencies: ArrayLike) -> tuple[Array, Array]:
        """Return the frequency response, and the standard error of each of its entries.

        Parameters
        ----------
        frequencies
            In rad/s.

        Returns
        -------
        tuple of ndarray
            The complex response, and its standard error. Each has a matrix for each frequency, with
            a row per output and a column per input.
        """
        return self._uncertainty.response(self._angles(frequencies), self._scales)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the gain against frequency, with its error band and the trusted frequencies.

        Parameters
        ----------
        ax
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        from ...plots.log_plots import plot_response

        return plot_response(self, ax=ax)

    def to_pandas(self) -> "DataFrame":
        """Return the figures of each path from an input to an output as a pandas table.

        Returns
        -------
        pandas.DataFrame
            A row for each ``output`` and ``input``, with the steady ``gain``, its standard error
            ``gain_error``, the input's ``dead_time`` in seconds, and the output's ``fit``. Where
            the plant integrates, the gain and its error mean nothing.

        Raises
        ------
        MissingPackageError
            pandas is not installed.
        """
        inputs, outputs = channel_names(self.plant)
        columns = {
            "output": np.repeat(outputs, len(inputs)),
            "input": inputs * len(outputs),
            "gain": self.gains.ravel(),
            "gain_error": self.gain_errors.ravel(),
            "dead_time": np.tile(self.dead_times, len(outputs)),
            "fit": np.repeat(self.fit, len(inputs)),
        }
        return data_frame(columns, ["output", "input"])

    def _repr_html_(self) -> str:
        return notebook_html(title(self, self.plant), rows(self, self.plant))

    def __repr__(self) -> str:
        return summary(self, self.plant)


def trusted_ranges(frequencies: Array, trusted: Array) -> tuple[tuple[float, float], ...]:
    """Return the first and the last frequency of each trusted stretch."""
    return tuple((float(frequencies[a]), float(frequencies[b])) for a, b in spans(trusted) if b > a)
