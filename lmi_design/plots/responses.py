"""The plot of an identified model."""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import ArgumentError
from ..identification.result import Identification
from ..model.names import channel_name
from .canvas import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_response(found: Identification, *, ax: "Axes | None" = None) -> "Axes":
    """Plot an identified model's gain against frequency, with a band of two standard errors.

    The frequencies at which the model is trusted are shaded.

    Parameters
    ----------
    found
        The result of :func:`identify`.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ax = ld.plots.plot_response(ld.identify(*ld.examples.heater_log(3000), dt=1))
    """
    if not isinstance(found, Identification):
        raise ArgumentError("found is not an identified model. Pass the result of identify.")
    ax, plant = axes(ax), found.plant
    frequencies = np.geomspace(max(2 / found.steps, 1e-4), np.pi, 300) / (plant.dt or 1)
    response, errors = found.response(frequencies)
    gains = np.abs(response)
    # Paths whose gain is zero to round-off do not set the scale.
    shown = gains[:, gains.min(axis=0) > 1e-12 * gains.max()]
    lowest, highest = shown.min() / 3, shown.max() * 3
    for i, j in np.ndindex(plant.p, plant.m):
        gain, error = gains[:, i, j], 2 * errors[:, i, j]
        if gain.max() >= lowest:
            source = channel_name(plant.input_names, "input", j)
            label = literal(f"{source} to {channel_name(plant.output_names, 'output', i)}")
            colour = ax.loglog(frequencies, gain, label=label)[0].get_color()
            lower = np.maximum(gain - error, lowest)
            ax.fill_between(frequencies, lower, gain + error, color=colour, alpha=0.25, linewidth=0)
    for number, (low, high) in enumerate(found.trusted):
        ax.axvspan(low, high, color="grey", alpha=0.15, label=None if number else "trusted")
    ax.set(xlabel="frequency (rad/s)", ylabel="gain, within two standard errors")
    ax.set(xlim=frequencies[[0, -1]], ylim=(lowest, highest))
    ax.legend()
    return ax
