"""Plots of a checked log, and of the model that was identified from one."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import ArgumentError
from ..field.check import LogCheck
from ..field.identification.identified import Identification
from ..model.checks import channel_name
from .canvas import axes, literal, unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# --------------------------------------------------------------------------------------------------
# The plot of a checked log.

# A longer log is drawn as the largest value in each of this many stretches, which keeps every peak.
_MOST_POINTS = 4000


def plot_log(check: LogCheck, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the statistic over a log, with its alarms and detections.

    Parameters
    ----------
    check
        The result of :func:`check_log`.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import lmi_design as ld
    >>> tank = ld.examples.quadruple_tank()
    >>> log = ld.simulate(tank, steps=500, runs=1, keep_trajectories=True).trajectories
    >>> ax = ld.plots.plot_log(ld.check_log(tank, log.u[0], log.y[0]))
    """
    if not isinstance(check, LogCheck):
        raise ArgumentError("check is not a checked log. Pass the result of check_log.")
    ax, unit, stride = axes(ax), check.dt or 1, math.ceil(len(check.alarms) / _MOST_POINTS)
    steps = np.arange(0, len(check.alarms), stride)
    values, gaps = (np.maximum.reduceat(x, steps) for x in (check.statistic, check.missing))
    label = "statistic" if stride == 1 else f"largest statistic in {stride} steps"
    ax.plot(
        steps * unit, np.where(values > 0, values, np.nan), color="grey", linewidth=0.6, label=label
    )
    above = values > check.threshold
    ax.plot(steps[above] * unit, values[above], ".", color="C1", markersize=4, label="alarm")
    ax.axhline(check.threshold, color="C1", linestyle="--", linewidth=1, label="threshold")
    top = max(values.max(), 2 * check.threshold)
    if check.rule.matched and check.matched:
        h, limit = np.maximum.reduceat(check.matched.statistic, steps), check.matched.threshold
        ax.plot(steps * unit, h, color="C0", linewidth=1, label="matched statistic")
        ax.axhline(limit, color="C0", linestyle="--", linewidth=1, label="matched threshold")
        top = max(top, h.max(), 2 * limit)
    for marked, height, style, name in (
        (steps[gaps], 0.03, "C0|", "gap"),
        (check.detections[:1000], 0.97, "C3v", "detection"),
    ):
        if len(marked):
            level = np.full(len(marked), height)
            ax.plot(marked * unit, level, style, transform=ax.get_xaxis_transform(), label=name)
    ax.set(
        xlabel=f"time {unit_of(check.dt)}",
        ylabel="statistic" if check.rule.matched else "chi-square statistic",
        yscale="log",
    )
    ax.set_ylim(check.threshold / 300, 3 * top)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, columnspacing=1)
    return ax


# --------------------------------------------------------------------------------------------------
# The plot of an identified model.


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
