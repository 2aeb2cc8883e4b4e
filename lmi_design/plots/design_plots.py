"""Plots of a design, and of its cost."""

from typing import TYPE_CHECKING

import numpy as np

from ..analysis.performance import replay_matrix
from ..design.predictions import alarm_probability
from ..design.result import Design, require_design
from ..detection.rule import Rule, chosen_rule
from ..errors import ArgumentError
from ..simulation.simulation_result import SimulationResult
from ..synthesis.tradeoff import Tradeoff
from .canvas import axes, unit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ZOOM_BELOW = 0.02  # with δ − 1 below this, the circles of radius 1 and δ cannot be told apart


def _loss_label(external: bool) -> str:
    return "injected power" if external else "loss per step"


def plot_tradeoff(curve: Tradeoff, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the loss against δ, with the lower bound and the LQG cost.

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
        raise ArgumentError("curve is not a Tradeoff. Pass the result of tradeoff(plant, deltas).")
    ax, order = axes(ax), np.argsort(curve.deltas)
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


def plot_alarm_probability(
    design: Design,
    steps: int,
    alpha: float | None = None,
    *,
    record: int | None = None,
    result: SimulationResult | None = None,
    ax: "Axes | None" = None,
    rule: Rule | None = None,
) -> "Axes":
    """Plot the predicted alarm probability during a replay, and a simulated one if given.

    Parameters
    ----------
    design, steps, alpha, record, rule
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
    predicted = None
    # With a cutoff there is no formula, so only the simulation is drawn.
    if result is None or not chosen_rule(design, rule, {}).gated:
        predicted = alarm_probability(design, steps, alpha, record=record, rule=rule)
    ax, dt = axes(ax), design.plant.dt
    if result is not None:
        share = result.alarms[:, :steps].mean(axis=0)
        ax.plot(np.arange(len(share)) * (dt or 1), share, ".", color="C1", ms=3, label="simulated")
    if predicted is not None:
        name = "predicted, without the range" if design.plant.has_input_limits else "predicted"
        ax.plot(np.arange(steps) * (dt or 1), predicted, color="C0", label=name)
    ax.set(xlabel=f"time since the replay began {unit_of(dt)}", ylabel="alarm probability")
    ax.set_ylim(0, 1.02)
    ax.legend(loc="lower right")
    return ax


def plot_eigenvalues(design: Design, *, zoom: bool = True, ax: "Axes | None" = None) -> "Axes":
    """Plot the controller's eigenvalues under replay, with the circles of radius 1 and δ.

    The eigenvalues are those of Γ, without the generator, and of Δ, with it.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    zoom
        Where δ is too near 1 to tell the circles apart, show only the area of the growing mode.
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
    design, ax = require_design(design), axes(ax)
    plain = np.linalg.eigvals(design.loop.path.Gamma)
    with_generator = np.linalg.eigvals(replay_matrix(design.loop, design.detector))
    angles, mode = np.linspace(0, 2 * np.pi, 361), design.certificate.eigenvalue
    if zoom and 0 < (span := abs(mode) - 1) < _ZOOM_BELOW:
        half_width = float(np.clip(1.2 * np.abs(plain - mode).min(), 4 * span, min(25 * span, 0.2)))
        angles = np.angle(mode) + 2 * half_width * np.linspace(-1, 1, 101)
        ax.set(
            xlim=(mode.real - 1.3 * half_width, mode.real + 0.7 * half_width),
            ylim=(mode.imag - half_width, mode.imag + half_width),
        )
        ax.set_title("Zoomed on the growing mode", fontsize="medium")
        ax.locator_params(nbins=4)
    circle = np.exp(1j * angles)
    plain_name = "the filter alone" if design.external else "plain LQG"
    ax.plot(circle.real, circle.imag, color="grey", linewidth=0.8, label="|z| = 1")
    target = design.delta * circle
    ax.plot(target.real, target.imag, "--", color="C3", linewidth=0.8, label="|z| = δ")
    ax.plot(plain.real, plain.imag, "o", color="C0", fillstyle="none", label=f"Γ: {plain_name}")
    ax.plot(with_generator.real, with_generator.imag, "x", color="C3", label="Δ: with generator")
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_convergence(design: Design, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the loss of each subproblem of the synthesis, the best so far, and the lower bound.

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
    design, ax = require_design(design), axes(ax)
    steps = list(enumerate(design.history, 1))
    tried = np.array([(i, x.trial_loss) for i, x in steps if x.trial_loss]).reshape(-1, 2)
    best = np.array([(i, x.loss) for i, x in steps if x.loss] or [(0, design.loss)])
    if len(tried):
        ax.plot(*tried.T, ".", color="grey", label="trial, perhaps outside the limits")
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
