"""The plot of a checked log."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..errors import ArgumentError
from ..logs.check import LogCheck
from .canvas import axes, unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
