"""The simulated loop: its wiring, and the steady state from which it starts."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import (
    AboutRest,
    inverse_root,
    lyapunov,
    psd_factor,
    spectral_radius,
    symmetric,
    variance_floor,
)
from .._numerics.riccati import FILTER, solve_riccati
from .._numerics.values import Array
from .._pickles import upgraded_wiring
from ..design.result import Design
from ..detection.room import Room
from ..detection.rule import Rule
from ..detection.step import MonitorStep, Runs
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.plant import Plant
from ..model.watermark import Watermark

# --------------------------------------------------------------------------------------------------
# The likelihood ratio of a replay, for a defender who knows the watermark.


class WatermarkFilter(NamedTuple):
    """The filter whose output e is white under replay, as the residual r̄ is without one.

    With ``noise`` for the unit noise that drives the watermark, the filter is::

        next state = A state + from_noise noise + from_residual r̄
        e = whitener (r̄ + C state)

    Under replay, r̄ plus the response r̄_ξ to the live watermark equals the recorded residual plus
    the response to the recorded watermark. A Kalman filter predicts that sum, and e is its whitened
    prediction error. The state is that of the live response minus that of the Kalman filter. The
    log-likelihood ratio of a step is (‖r̄‖² − ‖e‖²) / 2 + ``offset``, where ``offset`` is
    −½ log det H_e.
    """

    A: Array
    from_noise: Array
    from_residual: Array
    C: Array
    whitener: Array
    offset: float


def watermark_filter(watermark: Watermark, loop: Loop) -> WatermarkFilter:
    """Build the filter of a watermark in a loop of its plant."""
    plant, (Gamma, B, C), q = watermark.plant, loop.path, len(watermark.A)
    A = np.block([[Gamma, B @ watermark.K], [np.zeros((q, len(Gamma))), watermark.A]])
    N = np.pad(watermark.N, ((len(Gamma), 0), (0, 0)))
    C = np.pad(plant.kalman.whitener @ C, ((0, 0), (0, q)))
    covariance = solve_riccati(A.T, C.T, N @ N.T, np.eye(plant.p), FILTER)
    whitener = inverse_root(symmetric(C @ covariance @ C.T) + np.eye(plant.p))
    gain = A @ covariance @ C.T @ whitener.T @ whitener
    offset = float(np.log(np.diag(whitener)).sum())
    return WatermarkFilter(A - gain @ C, N, -gain, C, whitener, offset)


# --------------------------------------------------------------------------------------------------
# Plant, controller and signal source, wired over one stacked vector of signals.

Scheme = Design | Watermark | Plant


class Watcher(NamedTuple):
    """A stable filter (A, B, C) that is driven by all the loop's signals, and does not act on it.

    If the output has the same units as some of the loop's states, ``like`` is their slice.
    """

    A: Array
    B: Array
    C: Array
    like: slice | None = None


class Wiring:
    """All that surrounds the monitor's step in a simulation: the plant, and the user's controller.

    All signals are deviations from the model's operating point, stacked in one vector with a column
    per run. These attributes are its slices, in order:

    - ``noise``: the unit noises w and v, the secret noise ``nu`` of a dither or a watermark, and
      the steps of the drift's random walks.
    - ``given``: the reference, the load and the sensor offset.
    - ``state``: the plant's ``x``, the ``walks``, the controller's state ``c``, and the state of a
      watermark's test. ``c`` begins with the ``monitored`` states x̂⁻ and ζ, and ends with those of
      an external controller.
    - ``y``, ``u`` and the whitened residual ``r``.
    - ``e``: the prediction error of a watermark's test.

    A step is :meth:`measure`, :meth:`control` and :meth:`move`. An attack and quantisation act on y
    between the first two.

    ``truth`` is the plant that runs, and ``model`` the one that the controller was designed for.
    ``offset`` is the constant in a watermark's log-likelihood ratio. With drift or given signals,
    the cost of a step is the squared length of ``costed`` times the signals.
    """

    def __init__(
        self, scheme: Scheme, truth: Plant, rule: Rule, tracking: bool = False, driven: bool = False
    ) -> None:
        self._arguments = scheme, truth, rule, tracking, driven
        self.design = scheme if isinstance(scheme, Design) else None
        self.step = step = _step_of(scheme, rule)
        step.loop.require_closed("A simulation")
        model = step.loop.plant
        self.model, self.truth = model, truth
        test = watermark_filter(scheme, step.loop) if isinstance(scheme, Watermark) else None
        self.offset = test.offset if test else None
        external, walks = step.loop.model, truth.walks

        n, m, p, (order, noises) = truth.n, truth.m, truth.p, step.from_noise.shape
        sizes = [n, p, noises, walks.size, 2 * p + m if driven else 0]
        sizes += [n, walks.size, len(model.kalman.A) + order, len(external.A) if external else 0]
        sizes += [len(test.A) if test else 0, p, m, p, p if test else 0]
        edges = [0, *itertools.accumulate(sizes)]
        parts = [slice(*ends) for ends in itertools.pairwise(edges)]
        self.nu, self.given, self.x, self.walks, self.monitored = parts[2], *parts[4:8]
        self.y, self.u, self.r, self.e = parts[10:]
        self.size, self.noise, self.state = edges[-1], slice(edges[4]), slice(edges[5], edges[10])
        self.c, self._plant_rows = slice(edges[7], edges[9]), slice(edges[5], edges[7])
        self._other_rows, self._outputs = slice(edges[8], edges[10]), slice(edges[11], edges[13])

        # Each of these matrices picks one signal out of the stacked vector.
        w, v, nu, walk_step, given, x, walk, _, own, test_state, y, u, r, _ = (
            np.eye(size, self.size, at) for size, at in zip(sizes, edges, strict=False)
        )
        reference, load, offset = np.split(
            given if driven else np.zeros((2 * p + m, self.size)), [p, p + m]
        )
        load, offset = load + walks.to_inputs @ walk, offset + walks.to_outputs @ walk
        self._measuring = (truth.C @ x + offset + psd_factor(truth.R) @ v)[:, : self.c.start]
        moved = truth.A @ x + truth.B @ (u + load) + psd_factor(truth.Q) @ w
        walked = walk + psd_factor(walks.covariance) @ walk_step if walks.size else walk
        self._moving = np.vstack([moved, walked])

        # An external controller goes on reading a sample that the monitor loses.
        self._commanding = step.from_reference @ reference if tracking and not external else None
        self._others, self._predicting = own, None
        if external is not None:
            self._commanding = external.C @ own + external.D @ (reference - y)
            self._others = external.A @ own + external.B @ (reference - y)
        if test is not None:
            self._predicting = test.whitener @ (r + test.C @ test_state)
            self._others = test.A @ test_state + test.from_noise @ nu + test.from_residual @ r

        # The cost is measured from the steady state that holds the setpoint against the
        # disturbances.
        self.costed = None
        if walks.size or driven:
            target, on_x, on_u = reference - offset, x, u + load
            if target.any():
                on_x, on_u = x - truth.targets.state @ target, on_u - truth.targets.input @ target
            self.costed = np.vstack([psd_factor(truth.W).T @ on_x, psd_factor(truth.U).T @ on_u])

    def __reduce__(self) -> tuple[Any, ...]:
        return Wiring, self._arguments

    def __setstate__(self, state: dict[str, Any]) -> None:  # only earlier releases pickled a state
        vars(self).update(vars(Wiring(*upgraded_wiring(state))))

    def measure(self, now: Array) -> None:
        """Fill in y among the signals ``now``, from the plant's state and the noise."""
        self._measuring.dot(now[: self.c.start], now[self.y])

    def control(
        self,
        now: Array,
        following: Array,
        monitor: Runs,
        lost: bool = False,
        actuator: Callable[[Array], None] | None = None,
    ) -> None:
        """Fill in u and the residuals, and the controller's state among the ``following`` signals.

        The ``actuator`` changes the input in place, and the monitor knows the result.
        """
        monitor.state[...], monitor.y[...] = now[self.monitored], now[self.y]
        if self._commanding is not None:
            self._commanding.dot(now, monitor.added)
        if monitor.noisy:
            monitor.noise[...] = now[self.nu]
        monitor.observe(lost)
        monitor.decide()
        if actuator is not None:
            actuator(monitor.u)
        now[self._outputs] = monitor.outputs
        monitor.advance(following[self.monitored])
        if self._predicting is not None:
            now[self.e] = self._predicting.dot(now)
        if len(self._others):
            self._others.dot(now, following[self._other_rows])

    def move(self, now: Array, following: Array) -> None:
        """Fill in the plant's next state."""
        self._moving.dot(now, following[self._plant_rows])

    @cached_property
    def _fused(self) -> tuple[Array, Array]:
        now = np.eye(self.size, self.y.stop)
        following = np.zeros_like(now)
        self.control(now, following, Runs(self.step.linear, self.y.stop))
        self.move(now, following)
        return now[self.u.start :], following[self.state]

    def control_and_move(self, now: Array, following: Array) -> None:
        """Do both in two products, for a linear loop. A step on unit vectors gives the matrices."""
        (outputs, states), known = self._fused, now[: self.y.stop]
        outputs.dot(known, now[self.u.start :])
        states.dot(known, following[self.state])

    def own(self, part: slice) -> slice:
        """Turn a slice of the stacked signals into the same slice of the states alone."""
        return slice(part.start - self.state.start, part.stop - self.state.start)

    def linear(self, replayed: list[int]) -> "LinearLoop":
        """Return the matrices of the loop without its gate and its limits.

        They are found by one step on a batch of unit vectors. The ``replayed`` sensors are cut off.
        """
        now = np.eye(self.size, self.state.stop)
        following = np.zeros_like(now)
        self.measure(now)
        now[self.y][replayed] = 0
        self.control(now, following, Runs(self.step.linear, self.state.stop))
        self.move(now, following)
        G, A = np.hsplit(following[self.state], [self.state.start])
        return LinearLoop(A, G, now)


class LinearLoop(NamedTuple):
    """The next states are A times the states, plus G times the noises and the given signals.

    ``signals`` maps the noises, the given signals and the states to all signals.
    """

    A: Array
    G: Array
    signals: Array


def _step_of(scheme: Scheme, rule: Rule) -> MonitorStep:
    """Return the step that runs a scheme. A watermark is a generator that only noise drives."""
    if isinstance(scheme, Design):
        return MonitorStep(scheme.loop, scheme.detector, rule, room=scheme.room)
    if isinstance(scheme, Plant):
        room = None
        if scheme.has_rate_limit:
            room = Room.for_signal(scheme, np.zeros((scheme.m, 0)), np.zeros((0, 0)))
        return MonitorStep(Loop(scheme), None, room=room)
    plant, room = scheme.plant, None
    if plant.has_input_limits:
        room = Room.for_signal(plant, scheme.K, lyapunov(scheme.A, scheme.N @ scheme.N.T))
    detector = Detector(scheme.A, np.zeros((len(scheme.A), plant.p)), scheme.K)
    return MonitorStep(Loop(plant), detector, room=room, noise_gain=scheme.N)


# --------------------------------------------------------------------------------------------------
# The joint steady state of a loop and of the filters that watch it, from which runs start.


class SteadyState(NamedTuple):
    """The distribution from which runs start, with the drift's random walks at zero.

    ``factor`` times its transpose is the covariance, and ``mean`` maps the given signals to the
    mean. The rows of both are the loop's states, and then the watchers' outputs.
    """

    factor: Array
    mean: Array


def steady_state(loop: Wiring, watchers: list[Watcher]) -> SteadyState | None:
    """Return the steady state of the unsaturated loop, or None if it is unstable."""
    (A, G, signals), walks = loop.linear([]), loop.own(loop.walks)
    if not spectral_radius(np.delete(np.delete(A, walks, 0), walks, 1)) < 1:
        return None
    size = len(A)
    settling = size - (walks.stop - walks.start)  # the number of the loop's other states
    if watchers:
        drive = np.vstack([x.B for x in watchers]) @ signals
        A = scipy.linalg.block_diag(A, *(x.A for x in watchers))
        A[size:, :size] = drive[:, loop.state]
        G = np.vstack([G, drive[:, : loop.state.start]])
    A, G, _, others = AboutRest.of(A, G, walks)
    mean, G = np.linalg.solve(np.eye(len(A)) - A, G[:, loop.given]), G[:, loop.noise]
    # Work with x − x̂, which can be many orders of magnitude smaller than x.
    shear, n = np.zeros_like(A), loop.truth.n
    if n == loop.model.n:
        shear[:n, n : 2 * n] = np.eye(n)
    forward, back = np.eye(len(A)) - shear, np.eye(len(A)) + shear
    A, G = forward @ A @ back, forward @ G
    # Draw the watchers' outputs, not their states, whose coordinates are arbitrary.
    to_outputs = scipy.linalg.block_diag(np.eye(settling), *(x.C for x in watchers))
    X, inner = to_outputs @ lyapunov(A, G @ G.T) @ to_outputs.T, slice(settling)
    with_walks = others[inner, :size].T  # puts the walks back, at zero
    floor = _loop_floor(X[inner, inner], A[inner, inner], n if n == loop.model.n else 0)
    floors = [
        np.zeros(len(x.C)) if x.like is None else (with_walks @ floor)[loop.own(x.like)]
        for x in watchers
    ]
    factor = psd_factor(X, np.concatenate([floor, *floors]))
    factor[inner] = back[inner, inner] @ factor[inner]
    placed = scipy.linalg.block_diag(with_walks, np.eye(len(to_outputs) - settling))
    return SteadyState(placed @ factor, placed @ to_outputs @ mean)


def _loop_floor(X: Array, A: Array, n: int) -> Array:
    """Return the variances below which the states (x − x̂, x̂, ...) may hold only round-off.

    For the states of a delay, x − x̂ is exactly zero. So each entry of x − x̂ and of x̂ is compared
    with the variance of the same entry of x.
    """
    variances = np.diag(X).copy()
    variances[: 2 * n] = np.tile(variances[:n] + variances[n : 2 * n], 2)
    return variance_floor(X, A, variances)
