"""An identified model, with the figures by which an engineer can check it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._display import data_frame, notebook_html
from .._numerics.values import Array
from ..errors import ArgumentError
from ..logs.outliers import spans
from ..model import checks
from ..model.plant import Plant
from .text import Figures, channel_names, rows, summary, title
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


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
        from ..plots.responses import plot_response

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
