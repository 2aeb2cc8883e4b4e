"""From a model as it was given to a discrete plant: sampling, dead time, noise and weights."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.linalg

from .._numerics.linalg import balanced, guarded, state_scales, symmetric
from .._numerics.process_state import quiet
from .._numerics.values import Array
from ..errors import PlantError
from . import checks
from .checks import checked_names, range_fields
from .linear import LinearModel

# --------------------------------------------------------------------------------------------------
# Sample a continuous model and its noise.

PERIOD_TOLERANCE = 1e-6  # two periods that differ by this share are the same, apart from rounding


@guarded("sampling the plant")
def zero_order_hold(A: Array, B: Array, C: Array, dt: float) -> tuple[Array, Array]:
    """Return A and B sampled with a zero-order hold. C only serves to balance the states."""
    import control

    A, B, C, scales = balanced(A, B, C)
    input_scales = np.abs(B).max(axis=0) * dt
    input_scales[input_scales == 0] = 1.0
    with quiet():
        system = control.ss(A, B / input_scales, C, 0, dt=0, remove_useless_states=False)
        sampled = control.c2d(system, dt, "zoh")
    if not np.abs(sampled.A).max() < 1e100:
        raise PlantError(f"An unstable mode overflows within dt = {dt:g}. Use a shorter period.")
    return sampled.A / scales * scales[:, None], sampled.B * scales[:, None] * input_scales


@guarded("sampling the process noise")
def sampled_noise(A: Array, intensity: Array, dt: float) -> Array:
    """Return the covariance per step of a continuous white noise with the given intensity.

    It is the integral of exp(At) Q exp(Aᵀt) over one period. Van Loan's block exponential contains
    exp(−A dt), which overflows for a stiff plant. So the integral is taken over a short interval,
    which is then doubled until it is one period.
    """
    n, scales = len(A), state_scales(A)
    A, intensity = A * scales / scales[:, None], intensity / np.outer(scales, scales)
    size = np.abs(intensity).max() or 1.0
    doublings = math.ceil(math.log2(max(1.0, float(np.linalg.norm(A, 1)) * dt)))
    block = np.block([[-A, intensity / size], [np.zeros((n, n)), A.T]])
    exponential = scipy.linalg.expm(block * dt / 2**doublings)
    transition = exponential[n:, n:].T
    Q = transition @ exponential[:n, n:]
    for _ in range(doublings):
        Q, transition = Q + transition @ Q @ transition.T, transition @ transition
    return symmetric(Q) * size * np.outer(scales, scales)


def agreed_period(own: float | None, given: float | None) -> float | None:
    """Return a discrete model's ``own`` period, or else the ``given`` one. They must not differ."""
    given = checks.period(given)
    if (
        own is not None
        and given is not None
        and not math.isclose(own, given, rel_tol=PERIOD_TOLERANCE)
    ):
        raise PlantError(
            f"The model is already discrete with period {own:g}, but dt = {given:g} was given. "
            "Leave out dt, or start from the continuous model."
        )
    return given if own is None else own


# --------------------------------------------------------------------------------------------------
# Turn feedthrough and dead time into states, so that y(t) depends only on earlier inputs.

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


# --------------------------------------------------------------------------------------------------
# Turn a model, with its noise and weights, into the matrices of a discrete plant.


@guarded("sampling the plant")
def discretise(
    model: LinearModel,
    *,
    dt: Any = None,
    Q: Any = None,
    R: Any = None,
    W: Any = None,
    U: Any = None,
    G: Any = None,
    Wy: Any = None,
    N: Any = None,
    delay: Any = None,
    noise: str = "per_step",
    **site: Any,
) -> dict[str, Any]:
    """Return the fields of a Plant.

    The arguments are those of the constructors of Plant. ``site`` goes to :func:`site_fields`.
    """
    dt = _period(model, dt, noise)
    if N is not None and checks.real_array("N", N).any():
        raise PlantError(
            "N is a cross term, between state and input in the cost or between the two noises, "
            "and cross terms are not supported. Leave it out."
        )
    n, p, G = len(model.A), len(model.C), model.noise_input(G)
    Q = checks.weight("Q", Q, n if G is None else G.shape[1], definite=False)
    R = checks.weight("R", R, p, definite=True)
    W = checks.weight("W", 0 if W is None and Wy is not None else W, n, definite=False)
    U = checks.weight("U", U, model.m, definite=True)

    G = None if G is None else model.solved(G)
    model = replace(model, A=model.solved(model.A), B=model.solved(model.B), E=None).delayed(delay)
    A, B, C, timing = strictly_causal(model, dt)
    if model.continuous and dt is not None:
        if noise == "intensity":
            Q, R, G = sampled_noise(model.A, _congruence(G, Q), dt), R / dt, None
        elif G is not None:  # the noise is held over each period, as an input is
            G = zero_order_hold(model.A, G, model.C, dt)[1]
    Q = _congruence(G, Q)
    if len(A) > n:  # states added for feedthrough or dead time get no noise and no weight
        Q, W = (np.pad(X, (0, len(A) - n)) for X in (Q, W))
    if Wy is not None:
        W = W + _congruence(C.T, checks.weight("Wy", Wy, p, definite=False))
    fields = {"A": A, "B": B, "C": C, "Q": Q, "R": R, "W": W, "U": U, "dt": dt, "timing": timing}
    return fields | site_fields(model.m, p, **site)


def site_fields(
    m: int,
    p: int,
    u0: Any = None,
    y0: Any = None,
    drift: Any = None,
    sensor_drift: Any = None,
    u_min: Any = None,
    u_max: Any = None,
    y_min: Any = None,
    y_max: Any = None,
    deadband: Any = None,
    u_rate: Any = None,
    input_names: Any = None,
    output_names: Any = None,
) -> dict[str, Any]:
    """Return the fields for the operating point, the drifts, the limits and the names.

    For a drift, zeros of any shape mean that there is none.
    """
    fields: dict[str, Any] = {
        "input_names": checked_names("input_names", input_names, m),
        "output_names": checked_names("output_names", output_names, p),
    }
    for name, value, size in (("u0", u0, m), ("y0", y0, p)):
        point = checks.real_array(name, 0 if value is None else value).ravel()
        if point.any() and len(point) not in (1, size):
            raise PlantError(
                f"{name} has {len(point)} values. Give one, or one per channel ({size})."
            )
        fields[name] = np.zeros(size) + (point if point.any() else 0)
    for name, value, size in (("drift", drift, m), ("sensor_drift", sensor_drift, p)):
        given = value is not None and checks.real_array(name, value).any()
        fields[name] = (
            checks.weight(name, value, size, definite=False) if given else np.zeros((size, size))
        )
    fields |= checks.actuator_fields(m, deadband, u_rate)
    fields |= range_fields("u", fields["u0"], u_min, u_max, fields["input_names"])
    return fields | range_fields("y", fields["y0"], y_min, y_max, fields["output_names"])


def _congruence(G: Array | None, Q: Array) -> Array:
    """Return G Q Gᵀ, or Q itself if G is None."""
    return Q if G is None else symmetric(G @ Q @ G.T)


def _period(model: LinearModel, dt: Any, noise: str) -> float | None:
    """Return the plant's sample period, and check that ``noise`` suits the time base."""
    if noise not in ("per_step", "intensity"):
        raise PlantError(f"noise must be 'per_step' or 'intensity', not {checks.shown(noise)}.")
    if not model.continuous:
        if noise != "per_step":
            raise PlantError("A discrete system takes Q and R per step. Leave out `noise=`.")
        return agreed_period(model.period, dt)
    if checks.period(dt) is None:
        raise PlantError("A continuous system needs a sample period. Pass `dt=`, in seconds.")
    return checks.period(dt)
