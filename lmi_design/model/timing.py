"""Turn feedthrough and dead time into states, so that y(t) depends only on earlier inputs."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._numerics.values import Array
from ..errors import PlantError
from . import checks
from .linear import LinearModel
from .sampling import zero_order_hold

Feedthrough = Literal["none", "sampled before", "one step later", "behind a delay"]


@dataclass(frozen=True)
class Timing:
    """Why a plant has more states than its model. They follow the model's own.

    Attributes
    ----------
    model_states
        The number of the model's own states.
    feedthrough
        How a nonzero D is timed. "sampled before": y is read just before the input changes.
        "one step later": the input computed from y(t) acts from step t + 1. "behind a delay": the
        model's own dead time already keeps y(t) from depending on u(t).
    input_delay, output_delay
        The longest dead time at each input and output, in steps.
    """

    model_states: int
    feedthrough: Feedthrough
    input_delay: tuple[float, ...]
    output_delay: tuple[float, ...]


def strictly_causal(
    model: LinearModel, dt: float | None
) -> tuple[Array, Array, Array, Timing | None]:
    """Return the discrete A, B and C of a model whose E is the identity."""
    if not (model.has_delay or model.D.any()):
        A, B = (
            zero_order_hold(model.A, model.B, model.C, dt or 1)
            if model.continuous
            else (model.A, model.B)
        )
        return A, B, model.C, None
    lag, late = (
        _in_steps(x, dt, model.continuous) for x in (model.input_delay, model.output_delay)
    )
    feedthrough: Feedthrough = "none"
    if model.D.any():
        at_once = model.D[late == 0][:, lag == 0].any()
        discrete: Feedthrough = "one step later" if at_once else "behind a delay"
        feedthrough = "sampled before" if model.continuous else discrete
    longest = tuple(float(lag[model.sources == j].max()) for j in range(model.m))
    timing = Timing(len(model.A), feedthrough, longest, tuple(late.tolist()))
    return *_Registers(model, dt, lag + (feedthrough == "one step later"), late).system(), timing


def _snapped(steps: Array) -> Array:
    """Round what is whole but for round-off, such as 0.3 / 0.1."""
    return np.where(np.abs(steps - steps.round()) < 1e-9, steps.round(), steps)


def _in_steps(delay: Array, dt: float | None, continuous: bool) -> Array:
    steps = _snapped(np.minimum(delay, 1e15 * (dt or 1)) / (dt or 1))
    if not continuous and (steps % 1).any():
        raise PlantError(
            f"A delay of {steps[steps % 1 > 0][0]:.6g} periods is no whole number of them, and a "
            "discrete model says nothing of what happens between samples. Round the delay, or "
            "start from the continuous model."
        )
    return steps


class _Registers:
    """Signals as rows over (x, past inputs, outputs on their way, u). Times are in periods."""

    def __init__(self, model: LinearModel, dt: float | None, lag: Array, late: Array) -> None:
        self.model, self.dt, self.lag, self.late = model, dt or 1.0, lag, late
        needed = np.ceil(lag)
        if model.continuous:
            needed = np.where(model.D.any(axis=0), np.floor(lag) + 1, needed)
        depths = [needed[model.sources == j].max() for j in range(model.m)]
        sizes = [int(size) for size in (len(model.A), *depths, *np.ceil(late))]
        if sum(sizes) > checks.MAX_STATES:
            raise PlantError(
                f"With one state for each period of dead time the plant has {sum(sizes):,}, above "
                f"the size limit of {checks.MAX_STATES} states. Use a longer period."
            )
        self.x, *chains, self.u = np.split(np.eye(sum(sizes) + model.m), np.cumsum(sizes))
        self.past = [np.vstack(pair) for pair in zip(self.u, chains, strict=False)]
        self.pending = chains[model.m :]

    def _paths(self, ago: Array) -> Array:
        """Each path's input of that many steps ago. One that is not kept has no effect."""
        chains = (self.past[j] for j in self.model.sources)
        return np.array([x[min(int(k), len(x) - 1)] for x, k in zip(chains, ago, strict=True)])

    def _state_after(self, time: float) -> Array:
        model, lag = self.model, self.lag
        if time == 0:
            return self.x
        if not model.continuous:
            return model.A @ self.x + model.B @ self._paths(lag)
        A, whole = zero_order_hold(model.A, model.B, model.C, time * self.dt)
        # Each path keeps its older value for the fraction of its delay, and then has the newer.
        newer = whole * (lag % 1 == 0)
        for part in np.unique(lag % 1):
            if 0 < part < time:
                rest = zero_order_hold(model.A, model.B, model.C, (time - part) * self.dt)[1]
                newer = newer + rest * (lag % 1 == part)
        older = whole - newer
        return A @ self.x + newer @ self._paths(np.floor(lag)) + older @ self._paths(np.ceil(lag))

    def _output_after(self, time: float) -> Array:
        ago = np.floor(_snapped(self.lag - time)) + 1 if self.model.continuous else self.lag
        return self.model.C @ self._state_after(time) + self.model.D @ self._paths(ago)

    def system(self) -> tuple[Array, Array, Array]:
        """Return A, B and C."""
        following = [self._state_after(1), *(chain[:-1] for chain in self.past)]
        y = self._output_after(0)
        for i, chain in enumerate(self.pending):
            if len(chain):
                following += [self._output_after(len(chain) - self.late[i])[[i]], chain[:-1]]
                y[i] = chain[-1]
        step = np.vstack(following)
        return step[:, : len(step)], step[:, len(step) :], y[:, : len(step)]
