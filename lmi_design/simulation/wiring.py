"""Plant, controller and signal source, wired over one stacked vector of signals."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics.linalg import lyapunov, psd_factor
from .._numerics.values import Array
from .._pickles import upgraded_wiring
from ..analysis.room import Room
from ..analysis.rule import Rule
from ..analysis.step import MonitorStep, Runs
from ..design.result import Design
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.plant import Plant
from ..model.watermark import Watermark
from .likelihood import watermark_filter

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
        return MonitorStep(Loop(scheme), None)
    plant, room = scheme.plant, None
    if plant.has_range:
        room = Room.for_signal(plant, scheme.K, lyapunov(scheme.A, scheme.N @ scheme.N.T))
    detector = Detector(scheme.A, np.zeros((len(scheme.A), plant.p)), scheme.K)
    return MonitorStep(Loop(plant), detector, room=room, noise_gain=scheme.N)
