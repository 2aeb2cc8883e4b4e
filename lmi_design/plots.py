"""Plots. Each draws on ``ax``, or on a new figure, and returns the axes.

matplotlib is imported on first use. Times are in seconds where the period is known.
"""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from .analysis.performance import replay_matrix
from .design.predictions import alarm_probability
from .design.result import Design, require_design
from .errors import ArgumentError
from .model import checks
from .runtime.log_check import LogCheck
from .simulation.result import SimulationResult
from .synthesis.tradeoff import Tradeoff

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Results = SimulationResult | Mapping[str, SimulationResult]


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.grid(alpha=0.25)
    return ax


def _labelled(results: Results, lone: str) -> tuple[Mapping[str, SimulationResult], float | None]:
    """Return the results by label, and their period if they share one."""
    named = results if isinstance(results, Mapping) else {lone: results}
    if not named or not all(isinstance(x, SimulationResult) for x in named.values()):
        raise ArgumentError("Pass a result of simulate, or a dict of them by label.")
    periods = {result.dt for result in named.values()}
    return named, periods.pop() if len(periods) == 1 else None


def _unit(dt: float | None) -> str:
    return "(steps)" if dt is None else "(s)"


def _loss_label(external: bool) -> str:
    return "injected power" if external else "loss per step"


def plot_detection_time(
    results: Results,
    betas: Iterable[int] | None = None,
    window: int = 100,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Mean detection time against β. It is dotted where undetected runs make it a lower bound.

    Parameters
    ----------
    results
        A result of :func:`simulate`, or a dict of them by label.
    betas, window
        The numbers of alarms to try, and the steps over which they are counted.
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
    (named, dt), ax = _labelled(results, "mean time"), _axes(ax)
    window = checks.integer("window", window, 1, checks.MAX_WINDOW)
    usual = np.union1d(np.arange(1, min(window, 12) + 1), np.linspace(1, window, 23).round())
    counts = usual if betas is None else np.array(checks.listed("betas", betas, checks.MAX_POINTS))
    censored = False
    for label, result in named.items():
        summaries = [result.summary(beta, window) for beta in counts]
        mean = np.array([x.mean for x in summaries]) * (dt or 1)
        whole = np.array([x.share == 1 for x in summaries])
        (line,) = ax.plot(counts[whole], mean[whole], "o-", markersize=3, label=label)
        ax.plot(counts, mean, ":", color=line.get_color())
        low, high = np.array([x.mean_interval for x in summaries]).T * (dt or 1)
        ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        censored |= not whole.all()
    if censored:
        ax.plot([], [], ":", color="grey", label="lower bound: some runs undetected")
    ax.set(xlabel=f"alarms β needed in {window} steps", ylabel=f"mean detection time {_unit(dt)}")
    ax.legend()
    return ax


def plot_inputs(results: Results, run: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """The applied inputs of one run. The results need ``keep_trajectories=True``.

    Parameters
    ----------
    results
        A result of :func:`simulate`, or a dict of them by label.
    run
        Which run, counted from 0.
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
    (named, dt), ax = _labelled(results, "input"), _axes(ax)
    for label, result in named.items():
        if result.trajectories is None:
            raise ArgumentError("The inputs were not kept. Simulate with keep_trajectories=True.")
        u = result.trajectories.u[checks.integer("run", run, 0, len(result.alarms) - 1)]
        for i, signal in enumerate(u.T):
            name = label if u.shape[1] == 1 else f"{label}, u[{i}]"
            ax.plot(np.arange(len(u)) * (dt or 1), signal, linewidth=1, label=name)
    ax.set(xlabel=f"time {_unit(dt)}", ylabel="input u")
    ax.legend()
    return ax


def plot_tradeoff(curve: Tradeoff, *, ax: "Axes | None" = None) -> "Axes":
    """The loss against δ, with the lower bound and the LQG cost.

    Parameters
    ----------
    curve
        The result of :func:`tradeoff`.
    ax
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import lmi_design as ld
    >>> curve = ld.tradeoff(ld.examples.dc_motor(), [1.01, 1.03])
    >>> ax = ld.plots.plot_tradeoff(curve)
    """
    if not isinstance(curve, Tradeoff):
        raise ArgumentError("Pass the result of tradeoff(plant, deltas).")
    ax, order = _axes(ax), np.argsort(curve.deltas)
    deltas, loss = curve.deltas[order], curve.loss[order]
    ax.plot(deltas, loss, "o-", markersize=4, label="loss")
    ax.plot(deltas, curve.lower_bound[order], "--", label="lower bound")
    if not curve.external:
        ax.axhline(curve.plant.lqg.cost, color="grey", linestyle=":", label="LQG cost J*")
    missing = deltas[np.isinf(loss)]
    if len(missing):
        top = np.full(len(missing), 0.97)
        ax.plot(missing, top, "x", transform=ax.get_xaxis_transform(), label="no design")
    ax.set(xlabel="growth rate δ per step", ylabel=_loss_label(curve.external))
    ax.set_yscale("log" if loss.min() > 0 else "linear")
    ax.legend()
    return ax


def plot_statistic(result: SimulationResult, *, ax: "Axes | None" = None) -> "Axes":
    """The chi-square statistic over time: its spread over the runs, one run, and the threshold.

    Parameters
    ----------
    result
        A result of :func:`simulate`.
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
    (_, dt), ax = _labelled(result, ""), _axes(ax)
    time = np.arange(result.statistic.shape[1]) * (dt or 1)
    low, median, high = np.quantile(result.statistic, [0.1, 0.5, 0.9], axis=0)
    ax.fill_between(time, low, high, alpha=0.25, linewidth=0, label="10% to 90% of runs")
    ax.plot(time, result.statistic[0], color="grey", linewidth=0.6, label="one run")
    ax.plot(time, median, color="C0", label="median")
    ax.axhline(result.threshold, color="C3", linestyle="--", label="alarm threshold")
    ax.set(xlabel=f"time {_unit(dt)}", ylabel="chi-square statistic", yscale="log")
    ax.set_ylim(bottom=result.threshold / 1e3)
    ax.legend(loc="upper left")
    return ax


def plot_alarm_probability(
    design: Design,
    steps: int,
    alpha: float = 0.01,
    *,
    record: int | None = None,
    result: SimulationResult | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The predicted alarm probability through a replay, over a simulation's if one is given.

    Parameters
    ----------
    design, steps, alpha, record
        As for :func:`alarm_probability`.
    result
        A simulation of the same replay.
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
    >>> ax = ld.plots.plot_alarm_probability(design, 200)
    """
    predicted = alarm_probability(design, steps, alpha, record=record)
    ax, dt = _axes(ax), design.plant.dt
    if result is not None:
        share = result.alarms[:, :steps].mean(axis=0)
        ax.plot(np.arange(len(share)) * (dt or 1), share, ".", color="C1", ms=3, label="simulated")
    ax.plot(np.arange(steps) * (dt or 1), predicted, color="C0", label="predicted")
    ax.set(xlabel=f"time since the replay began {_unit(dt)}", ylabel="alarm probability")
    ax.set_ylim(0, 1.02)
    ax.legend(loc="lower right")
    return ax


def plot_eigenvalues(design: Design, *, ax: "Axes | None" = None) -> "Axes":
    """The eigenvalues of Γ and Δ, with the unit circle and the circle of radius δ.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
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
    >>> ax = ld.plots.plot_eigenvalues(design)
    """
    design, ax = require_design(design), _axes(ax)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    plain = np.linalg.eigvals(design.loop.path.Gamma)
    whole = np.linalg.eigvals(replay_matrix(design.loop, design.detector))
    plain_name = "the filter alone" if design.external else "plain LQG"
    ax.plot(circle.real, circle.imag, color="grey", linewidth=0.8, label="|z| = 1")
    target = design.delta * circle
    ax.plot(target.real, target.imag, "--", color="C3", linewidth=0.8, label="|z| = δ")
    ax.plot(plain.real, plain.imag, "o", color="C0", fillstyle="none", label=f"Γ: {plain_name}")
    ax.plot(whole.real, whole.imag, "x", color="C3", label="Δ: with generator")
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_convergence(design: Design, *, ax: "Axes | None" = None) -> "Axes":
    """The loss of each subproblem, the best so far, and the lower bound.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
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
    >>> ax = ld.plots.plot_convergence(design)
    """
    design, ax = require_design(design), _axes(ax)
    steps = list(enumerate(design.history, 1))
    tried = np.array([(i, x.trial_loss) for i, x in steps if x.trial_loss]).reshape(-1, 2)
    best = np.array([(i, x.loss) for i, x in steps if x.loss] or [(0, design.loss)])
    if len(tried):
        ax.plot(*tried.T, ".", color="grey", label="subproblem")
    ax.plot(*best.T, "o-", drawstyle="steps-post", markersize=3, label="best so far")
    ax.axhline(design.lower_bound, color="C1", linestyle="--", label="lower bound")
    ax.set(xlabel="subproblem", ylabel=_loss_label(design.external), xlim=(-0.5, len(steps) + 1.5))
    ax.locator_params(axis="x", integer=True)
    highest = max(best[:, 1].max(), tried[:, 1].max(initial=0))
    if highest > 5 * design.lower_bound > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.15 * highest or 1)
    ax.legend()
    return ax


def plot_log(check: LogCheck, *, ax: "Axes | None" = None) -> "Axes":
    """The statistic over a log, with its alarms and detections.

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
        raise ArgumentError("Pass the result of check_log.")
    ax, unit, stride = _axes(ax), check.dt or 1, math.ceil(len(check.alarms) / 4000)
    steps = np.arange(0, len(check.alarms), stride)
    values, gaps = (np.maximum.reduceat(x, steps) for x in (check.statistic, check.missing))
    label = "statistic" if stride == 1 else f"largest statistic in {stride} steps"
    ax.plot(
        steps * unit, np.where(values > 0, values, np.nan), color="grey", linewidth=0.6, label=label
    )
    above = values > check.threshold
    ax.plot(steps[above] * unit, values[above], ".", color="C1", markersize=4, label="alarm")
    ax.axhline(check.threshold, color="C1", linestyle="--", linewidth=1, label="threshold")
    for marked, height, style, name in (
        (steps[gaps], 0.03, "C0|", "gap"),
        (check.detections[:1000], 0.97, "C3v", "detection"),
    ):
        if len(marked):
            level = np.full(len(marked), height)
            ax.plot(marked * unit, level, style, transform=ax.get_xaxis_transform(), label=name)
    ax.set(xlabel=f"time {_unit(check.dt)}", ylabel="chi-square statistic", yscale="log")
    ax.set_ylim(check.threshold / 300, 3 * max(values.max(), 2 * check.threshold))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, columnspacing=1)
    return ax
