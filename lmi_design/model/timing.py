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

_WHOLE_STEP_TOLERANCE = 1e-9  # a delay this close to a whole number of steps is off by round-off
_MAX_DELAY_STEPS = 1e15  # a longer delay is clipped so that it cannot overflow, and refused later


@dataclass(frozen=True)
class Timing:
    """This record says why a plant has more states than the model from which it was made.

    The added states come after the model's own.

    Attributes
    ----------
    model_states
        The number of the model's own states.
    feedthrough
        How a nonzero D is timed. "sampled before": y is read just before the input changes.
        "one step later": the input computed from y(t) acts from step t + 1. "behind a delay": the
        model's own dead time already keeps y(t) from depending on u(t). "none": D is zero.
    input_delay
        The longest dead time at each input, in steps.
    output_delay
        The dead time at each output, in steps.
    """

    model_states: int
    feedthrough: Feedthrough
    input_delay: tuple[float, ...]
    output_delay: tuple[float, ...]


def strictly_causal(
    model: LinearModel, dt: float | None
) -> tuple[Array, Array, Array, Timing | None]:
    """Return the discrete A, B and C, and the record of any added states.

    The model's E must be the identity.
    """
    if not (model.has_delay or model.D.any()):
        A, B = (
            zero_order_hold(model.A, model.B, model.C, dt or 1)
            if model.continuous
            else (model.A, model.B)
        )
        return A, B, model.C, None
    input_lag, output_lag = (
        _in_steps(x, dt, model.continuous) for x in (model.input_delay, model.output_delay)
    )
    feedthrough: Feedthrough = "none"
    if model.D.any():
        undelayed = model.D[output_lag == 0][:, input_lag == 0].any()
        discrete: Feedthrough = "one step later" if undelayed else "behind a delay"
        feedthrough = "sampled before" if model.continuous else discrete
    longest = tuple(float(input_lag[model.sources == j].max()) for j in range(model.m))
    timing = Timing(len(model.A), feedthrough, longest, tuple(output_lag.tolist()))
    if feedthrough == "one step later":
        input_lag = input_lag + 1
    return *_DelayChains(model, dt, input_lag, output_lag).system(), timing


def _rounded_if_whole(steps: Array) -> Array:
    """Round each value that is a whole number apart from round-off, such as 0.3 / 0.1."""
    return np.where(np.abs(steps - steps.round()) < _WHOLE_STEP_TOLERANCE, steps.round(), steps)


def _in_steps(delay: Array, dt: float | None, continuous: bool) -> Array:
    """Convert delays to steps. A discrete model's delays must be whole numbers of steps."""
    steps = _rounded_if_whole(np.minimum(delay, _MAX_DELAY_STEPS * (dt or 1)) / (dt or 1))
    if not continuous and (steps % 1).any():
        raise PlantError(
            f"A delay of {steps[steps % 1 > 0][0]:.6g} periods is not a whole number, and a "
            "discrete model does not describe what happens between samples. Round the delay, or "
            "start from the continuous model."
        )
    return steps


class _DelayChains:
    """A model that is augmented with shift registers for its dead time.

    The state is x, then the past inputs, then the outputs that are still in their delay. Each
    signal is the matrix that gives it from (state, u). Times are in sample periods.
    """

    def __init__(
        self, model: LinearModel, dt: float | None, input_lag: Array, output_lag: Array
    ) -> None:
        self.model = model
        self.dt = dt or 1.0
        self.input_lag = input_lag
        self.output_lag = output_lag
        needed = np.ceil(input_lag)
        if model.continuous:
            needed = np.where(model.D.any(axis=0), np.floor(input_lag) + 1, needed)
        depths = [needed[model.sources == j].max() for j in range(model.m)]
        sizes = [int(size) for size in (len(model.A), *depths, *np.ceil(output_lag))]
        if sum(sizes) > checks.MAX_STATES:
            raise PlantError(
                f"With one state for each period of dead time the plant has {sum(sizes):,}, above "
                f"the size limit of {checks.MAX_STATES} states. Use a longer period."
            )
        self.x, *chains, self.u = np.split(np.eye(sum(sizes) + model.m), np.cumsum(sizes))
        self.past = [np.vstack(pair) for pair in zip(self.u, chains, strict=False)]
        self.pending = chains[model.m :]

    def _path_inputs(self, steps_ago: Array) -> Array:
        """Return each path's input as it was ``steps_ago`` steps earlier.

        If that input is older than the register holds, its coefficient is zero, and the oldest
        stored input stands in for it.
        """
        chains = (self.past[j] for j in self.model.sources)
        return np.array(
            [x[min(int(k), len(x) - 1)] for x, k in zip(chains, steps_ago, strict=True)]
        )

    def _state_after(self, time: float) -> Array:
        """Return x at ``time`` periods after the present sample, for a time from 0 to 1."""
        model, input_lag = self.model, self.input_lag
        if time == 0:
            return self.x
        if not model.continuous:
            return model.A @ self.x + model.B @ self._path_inputs(input_lag)
        A, B_whole = zero_order_hold(model.A, model.B, model.C, time * self.dt)
        # A path whose delay has a fractional part sees the older input for that fraction of the
        # period, and the newer input for the remainder.
        B_newer = B_whole * (input_lag % 1 == 0)
        for fraction in np.unique(input_lag % 1):
            if 0 < fraction < time:
                B_remaining = zero_order_hold(
                    model.A, model.B, model.C, (time - fraction) * self.dt
                )[1]
                B_newer = B_newer + B_remaining * (input_lag % 1 == fraction)
        B_older = B_whole - B_newer
        return (
            A @ self.x
            + B_newer @ self._path_inputs(np.floor(input_lag))
            + B_older @ self._path_inputs(np.ceil(input_lag))
        )

    def _output_after(self, time: float) -> Array:
        """Return the undelayed y at ``time`` periods after the present sample."""
        steps_ago = (
            np.floor(_rounded_if_whole(self.input_lag - time)) + 1
            if self.model.continuous
            else self.input_lag
        )
        return self.model.C @ self._state_after(time) + self.model.D @ self._path_inputs(steps_ago)

    def system(self) -> tuple[Array, Array, Array]:
        """Return A, B and C."""
        next_state = [self._state_after(1), *(chain[:-1] for chain in self.past)]
        y = self._output_after(0)
        for i, chain in enumerate(self.pending):
            if len(chain):
                next_state += [self._output_after(len(chain) - self.output_lag[i])[[i]], chain[:-1]]
                y[i] = chain[-1]
        step = np.vstack(next_state)
        return step[:, : len(step)], step[:, len(step) :], y[:, : len(step)]
