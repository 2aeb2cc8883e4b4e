"""Plots of simulated runs."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Unpack

import numpy as np

from ..detection.gate import alarm_level
from ..detection.rule import OtherRuleFields, Rule, RuleFields, chosen_rule
from ..errors import ArgumentError
from ..model import checks
from ..simulation.simulation_result import SimulationResult
from .canvas import axes, literal, unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Results = SimulationResult | Mapping[str, SimulationResult]


def _labelled(
    results: Results, default_label: str
) -> tuple[Mapping[str, SimulationResult], float | None]:
    """Return the results by label, and their period if they share one."""
    named = results if isinstance(results, Mapping) else {default_label: results}
    if not named or not all(isinstance(x, SimulationResult) for x in named.values()):
        raise ArgumentError(
            "There is no simulation to plot. Pass a result of simulate, or a dict of them by label."
        )
    periods = {result.dt for result in named.values()}
    return named, periods.pop() if len(periods) == 1 else None


def _soon_after(detection: float, steps: int) -> int:
    """Return the step at which a plot stops: a little after the detection, or at the run's end."""
    return int(min(1.15 * detection + 6, steps))


def plot_detection_time(
    results: Results,
    betas: Iterable[int] | None = None,
    window: int | None = None,
    *,
    ax: "Axes | None" = None,
    rule: Rule | None = None,
    **overrides: Unpack[OtherRuleFields],
) -> "Axes":
    """Plot the mean detection time against β, the number of alarms that is a detection.

    The curve is dotted where undetected runs make it a lower bound.

    Parameters
    ----------
    results
        A result of :func:`simulate`, or a dict of them by label.
    betas, window
        The numbers of alarms to try, and the steps over which they are counted.
    rule, **overrides
        The :class:`Rule`, by default the simulation's, and any of its fields as keywords.
        If the rule has the matched test, a horizontal line shows each design's time by that test.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> result = ld.simulate(design, attack=ld.ReplayAttack(), steps=400, runs=50)
    >>> ax = ld.plots.plot_detection_time(result)
    """
    (named, dt), ax = _labelled(results, "mean time"), axes(ax)
    if window is None:  # the curves share an axis, so they share the first one's window
        window = chosen_rule(next(iter(named.values())), rule, overrides).window
    window = checks.integer("window", window, 1, checks.MAX_WINDOW)
    default_betas = np.union1d(
        np.arange(1, min(window, 12) + 1), np.linspace(1, window, 23).round()
    )
    counts = (
        default_betas
        if betas is None
        else np.array(checks.listed("betas", betas, checks.MAX_POINTS))
    )
    censored = False
    for label, result in named.items():
        used = chosen_rule(result, rule, {**overrides, "beta": 1, "window": window})
        summaries = [result.summary(beta, rule=used, test="chi-square") for beta in counts]
        mean = np.array([x.mean for x in summaries]) * (dt or 1)
        all_detected = np.array([x.share == 1 for x in summaries])
        (line,) = ax.plot(counts[all_detected], mean[all_detected], "o-", markersize=3, label=label)
        (dotted,) = ax.plot(counts, mean, ":", color=line.get_color())
        # The legend shows the style that most of the curve has.
        if 2 * all_detected.sum() < len(all_detected):
            line.set_label(f"_{label}")
            dotted.set_label(label)
        low, high = np.array([x.mean_interval for x in summaries]).T * (dt or 1)
        ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        censored |= not all_detected.all()
        if used.matched and result.engine.loop.design:
            matched = result.summary(rule=used, test="matched")
            name = f"{label}, matched test{' (lower bound)' if matched.share < 1 else ''}"
            ax.axhline(matched.mean * (dt or 1), color=line.get_color(), linestyle="--", label=name)
    if censored:
        ax.plot([], [], ":", color="grey", label="dotted: some runs undetected, so a lower bound")
    ax.set(xlabel=f"alarms β needed in {window} steps", ylabel=f"mean detection time {unit_of(dt)}")
    ax.legend()
    return ax


def plot_inputs(
    results: Results,
    run: int = 0,
    *,
    whole: bool = False,
    ax: "Axes | None" = None,
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> "Axes":
    """Plot the applied inputs of one run.

    The simulation needs ``keep_trajectories=True``.

    Parameters
    ----------
    results
        A result of :func:`simulate`, or a dict of them by label.
    run
        Which run, counted from 0.
    rule, **overrides
        The :class:`Rule`, by default the simulation's, and any of its fields as keywords.
        Under attack the plot marks the detection, and stops soon after it.
    whole
        Draw the whole run, even after the detection.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> ax = ld.plots.plot_inputs(ld.simulate(design, runs=1, keep_trajectories=True))
    """
    (named, dt), ax = _labelled(results, "input"), axes(ax)
    for label, result in named.items():
        if result.trajectories is None:
            raise ArgumentError("The inputs were not kept. Simulate with keep_trajectories=True.")
        run = checks.integer("run", run, 0, len(result.alarms) - 1)
        u, used = result.trajectories.u[run], chosen_rule(result, rule, overrides)
        detected = result.detection_times(rule=used)[run] if result.engine.replayed else math.inf
        u = u if whole else u[: _soon_after(detected, len(u))]
        for i, signal in enumerate(u.T):
            name = label if u.shape[1] == 1 else f"{label}, u[{i}]"
            if names := result.engine.loop.model.input_names:
                name = literal(names[i] if label == "input" else f"{label}, {names[i]}")
            (line,) = ax.plot(np.arange(len(u)) * (dt or 1), signal, linewidth=1, label=name)
        if detected < math.inf:
            colour, name = (
                (line.get_color(), f"{label}: detected") if len(named) > 1 else ("C3", "detected")
            )
            ax.axvline(detected * (dt or 1), color=colour, linestyle=":", label=name)
    ax.set(xlabel=f"time {unit_of(dt)}", ylabel="input u")
    ax.legend()
    return ax


def plot_statistic(
    result: SimulationResult,
    *,
    whole: bool = False,
    ax: "Axes | None" = None,
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> "Axes":
    """Plot the statistic over time: its spread over the runs, one run, and the threshold.

    The statistic is the matched test's h if the rule has that test, and otherwise the chi-square g.

    Parameters
    ----------
    result
        A result of :func:`simulate`.
    rule, **overrides
        The :class:`Rule`, by default the simulation's, and any of its fields as keywords.
        Under attack the plot marks the detection, and stops soon after it.
    whole
        Draw the whole run, even after the detection.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> result = ld.simulate(design, attack=ld.ReplayAttack(), steps=400, runs=50)
    >>> ax = ld.plots.plot_statistic(result)
    """
    (_, dt), ax = _labelled(result, ""), axes(ax)
    rule = chosen_rule(result, rule, overrides)
    values, level = result.statistic, alarm_level(rule, result.engine.loop.model)
    if rule.matched:
        values, level = result.matched_statistic, result.matched_filter.threshold(rule)
    times = (
        np.sort(result.detection_times(rule=rule))
        if result.engine.replayed
        else np.array([math.inf])
    )
    if not whole:  # stop soon after three quarters of the runs are detected
        values = values[:, : _soon_after(times[3 * (len(times) - 1) // 4], values.shape[1])]
    time = np.arange(values.shape[1]) * (dt or 1)
    low, median, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
    ax.fill_between(time, low, high, alpha=0.25, linewidth=0, label="10% to 90% of runs")
    ax.plot(time, values[0], color="grey", linewidth=0.6, label="one run")
    ax.plot(time, median, color="C0", label="median")
    ax.axhline(
        level, color="C3", linestyle="--", label="threshold" if rule.matched else "alarm threshold"
    )
    if (median_time := times[(len(times) - 1) // 2]) < math.inf:
        ax.axvline(median_time * (dt or 1), color="C3", linestyle=":", label="median detection")
    name = "matched" if rule.matched else "chi-square"
    ax.set(xlabel=f"time {unit_of(dt)}", ylabel=f"{name} statistic", yscale="log")
    ax.set_ylim(bottom=level / 1e3)
    ax.legend(loc="lower right", ncols=2, fontsize="small")
    return ax
