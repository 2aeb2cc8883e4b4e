"""The monitor's step: the filter, the gate, the generator, both tests and the latch.

The monitor, the simulation and the informed attacker run it step by step. A log is run through it
one stage at a time, with the same gate and decision between the stages. The templates for C and
MATLAB are its only other copies. docs/detection.md gives the equations.
"""

import itertools
import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._numerics.recursion import Recursion, run_switched
from .._numerics.values import Array
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.loop import Loop
from .decision import Decision, Latch
from .gate import Gate
from .matched import MatchedFilter
from .room import Room
from .rule import Rule
from .warm_up import catch_up_gain, first_sample


class Rows(NamedTuple):
    """Where each signal lies in the stacked vector of a run.

    All are deviations from the operating point. The order lets each stage of the step read one
    stretch of the vector, so that it is a single matrix product.
    """

    added: slice  # to the input: an external controller's command, or a setpoint's feedforward
    estimate: slice  # the prediction x̂⁻
    zeta: slice  # the generator's state
    y: slice
    noise: slice  # the unit noise of a dither or a watermark
    xi: slice  # the generator's signal
    u: slice
    r: slice  # the whitened residual r̄
    passed: slice  # what the gate passes of r̄; the same rows as r̄ if it passes everything
    psi: slice  # the matched filter's state


@dataclass(frozen=True, eq=False)
class MonitorStep:
    """The constants of the step. :class:`Runs` holds the state, and takes the step.

    Attributes
    ----------
    loop, detector
        The loop, and the generator or None. An external controller is not part of the step.
    rule
        The rule, of which the step itself uses the gate and the warm-up.
    test
        The matched filter, or None if h is not wanted.
    decision
        The rule's thresholds, or None if nothing is to be declared.
    room
        What keeps the input within its range and its rate, or None.
    switch_off
        Whether a detection stops the generator.
    noise_gain
        The matrix from a watermark's noise to ζ. By default the noise is the loop's dither.
    """

    loop: Loop
    detector: Detector | None
    rule: Rule = field(default_factory=Rule)
    test: MatchedFilter | None = None
    decision: Decision | None = None
    room: Room | None = None
    switch_off: bool = False
    noise_gain: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {x.name: getattr(self, x.name) for x in fields(self)}  # without the cached matrices

    @cached_property
    def gate(self) -> Gate:
        """The rule's gate."""
        return Gate.of(self.rule, self.loop.plant)

    @cached_property
    def linear(self) -> "MonitorStep":
        """The same step without its gate, its range and its decision."""
        return replace(self, rule=Rule(warm_up=self.rule.warm_up), decision=None, room=None)

    @cached_property
    def _controller(self) -> Controller:
        return Controller.of_monitor(self.loop, self.detector)

    @cached_property
    def from_noise(self) -> Array:
        """The matrix from the secret noise to the generator's next state."""
        if self.noise_gain is not None:
            return self.noise_gain
        return self._controller.from_dither[len(self.loop.plant.kalman.A) :]

    @cached_property
    def from_reference(self) -> Array:
        """The feedforward from the LQG's setpoint to the input."""
        return self._controller.from_reference()[0]

    @cached_property
    def rows(self) -> Rows:
        """The layout of a run's signals."""
        plant, (order, noises) = self.loop.plant, self.from_noise.shape
        n, m, p = len(plant.kalman.A), plant.m, plant.p
        passed = p if self.gate.cutoff or self.rule.warm_up else 0
        sizes = [m, n, order, p, noises, m, m, p, passed, len(self.test.A) if self.test else 0]
        edges = [0, *itertools.accumulate(sizes)]
        rows = Rows(*itertools.starmap(slice, itertools.pairwise(edges)))
        return rows if passed else rows._replace(passed=rows.r)

    @cached_property
    def observing(self) -> Array:
        """The matrix from (added, x̂⁻, ζ, y) to (ξ, u, r̄)."""
        plant, controller = self.loop.plant, self._controller
        whitened = plant.kalman.whitener @ controller.innovation
        outputs = np.vstack([controller.injection, controller.command, whitened])
        return np.hstack([np.eye(len(outputs), plant.m, -plant.m), outputs])

    @cached_property
    def advancing(self) -> Array:
        """The matrix from the rows ``estimate`` to ``passed``, to the next x̂⁻ and ζ."""
        rows, kalman = self.rows, self.loop.plant.kalman
        matrix = np.zeros((rows.zeta.stop, rows.passed.stop))
        matrix[rows.estimate, rows.estimate] = kalman.dynamics
        matrix[rows.estimate, rows.y] = kalman.gain
        matrix[rows.estimate, rows.u] = kalman.B
        if self.detector is not None:
            matrix[rows.zeta, rows.zeta] = self.detector.A
            matrix[rows.zeta, rows.passed] = self.loop.drive(self.detector)
            matrix[rows.zeta, rows.noise] = self.from_noise
        return matrix[rows.estimate.start :, rows.estimate.start :].copy()

    @cached_property
    def matching(self) -> Array | None:
        """The matrix from (passed, ψ) to the next ψ."""
        return None if self.test is None else np.hstack([self.test.B, self.test.A])

    @cached_property
    def catch_up(self) -> Array:
        """What the warm-up adds to the next estimate, per whitened residual."""
        return catch_up_gain(self.loop.plant, self.rule.warm_up or 0)

    @cached_property
    def first(self) -> Array:
        """What the made-up sample at the end of the warm-up adds to ζ."""
        if self.detector is None:
            return np.zeros(0)
        return self.loop.drive(self.detector) @ first_sample(self.loop, self.detector)


def _squared_length(vector: Array) -> float:
    length = vector.item() if len(vector) == 1 else math.hypot(*vector.tolist())
    return length * length


def _squared_lengths(columns: Array) -> Array:
    return np.square(columns[0]) if len(columns) == 1 else np.einsum("ij,ij->j", columns, columns)


class Runs:
    """The monitor's state in a batch of runs, which take their steps together.

    Each signal of :class:`Rows` is an attribute with a column per run. ``state`` is x̂⁻ and ζ
    together, and ``outputs`` is u and r̄. Without a ``count`` there is one run, whose signals are
    vectors and whose figures are plain numbers. That is several times faster, and only then is
    ``xi`` filled in. The runs of a batch lose the same samples, and share their warm-up.

    For a step, fill in ``y``, ``added`` and ``noise``. Then call :meth:`observe` and
    :meth:`decide`, change ``u`` if the actuator applies something else, and call :meth:`advance`.

    ``g`` and ``h`` are the two statistics. ``waiting`` counts the samples that are left of the
    warm-up, and ``warming`` says whether this step's sample belongs to it. With a range, ``wanted``
    is the input before it was kept within that. With a rate limit, ``previous`` holds the last
    step's input and the signal in it, or None before the first. While the runs are ``held``,
    nothing reaches the generator or the tests.
    """

    def __init__(self, step: MonitorStep, count: int | None = None) -> None:
        self.step, self.count, rows = step, count, step.rows
        signals = np.zeros(rows.psi.stop if count is None else (rows.psi.stop, count))
        self.added, self.estimate, self.zeta, self.y = (signals[x] for x in rows[:4])
        self.noise, self.xi, self.u, self.r, self.passed, self.psi = (signals[x] for x in rows[4:])
        self.state = signals[rows.estimate.start : rows.zeta.stop]
        self.outputs = signals[rows.u.start : rows.r.stop]
        skipped = 0 if count is None else len(self.xi)  # only a single run is ever asked for ξ
        self._observing, self._observed = step.observing[skipped:], signals[: rows.y.stop]
        self._found = signals[rows.xi.start + skipped : rows.r.stop]
        self._advanced = signals[rows.estimate.start : rows.passed.stop]
        self._matched = signals[rows.passed.start :]
        self._squared: Any = _squared_length if count is None else _squared_lengths
        self._gated, self.noisy = step.gate.cutoff is not None, len(self.noise) > 0
        self.g: Any = 0.0
        self.h: Any = 0.0
        self.waiting, self.warming, self.lost, self.wanted = 0, False, False, self.u.copy()
        self.held = False
        self.previous: tuple[Array, Array] | None = None
        self.clear_latch()

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy and pickle the values by name, since a view would lose its base."""
        names = ("added", "state", "xi", "psi", "wanted", "h", "waiting", "latch", "stopped")
        values = {x: vars(self)[x] for x in (*names, "previous", "held") if x in vars(self)}
        return Runs, (self.step, self.count), values

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if name in ("added", "state", "xi", "psi"):
                getattr(self, name)[...] = value
            else:
                setattr(self, name, value)

    def clear_latch(self) -> None:
        """Forget the detections and the alarms, and let the generator run again."""
        if (decision := self.step.decision) is not None:
            self.latch = Latch(decision, self.count or 1)
        self.deciding = decision is not None
        self.stopped = False  # whether the generator is off in some run

    def observe(self, lost: bool = False) -> None:
        """The filter: find the residual, its statistic g, and the input.

        A ``lost`` sample is replaced by its prediction, so the estimate follows the model alone.
        """
        if lost:
            self.y[...] = self.step.loop.plant.kalman.C.dot(self.estimate)
        self._observing.dot(self._observed, self._found)
        if lost:
            self.r[...] = 0
        self.lost = lost
        if self.deciding or self._gated:
            self.g = self._squared(self.r)

    def decide(self) -> None:
        """The gate, both tests and the latch. Then the input is kept within its limits."""
        step = self.step
        self.warming = self.waiting > 0 and not (self.lost or self.held)
        if self.warming or self.held:
            self.passed[...] = 0
        elif self._gated:
            np.multiply(self.r, step.gate.factor(self.g), self.passed)
        elif step.rule.warm_up:
            self.passed[...] = self.r
        if step.matching is not None:
            self.psi[...] = step.matching.dot(self._matched)
            self.h = self._squared(self.psi)
        if self.deciding and not self.held:
            fired = self.latch.step(0.0 if self.warming else self.g, self.lost, self.h)
            if fired and step.switch_off:
                self.stopped = True
                self._stop_generators()
                self.observe(self.lost)  # again, for this step's input without ξ
        if step.room is not None:
            self.wanted = self.u.copy()
            self.u[...] = step.room.applied(self.u, self.zeta)
            if step.room.largest_move is not None:
                self._keep_to_rate(step.room)

    def _keep_to_rate(self, room: Room) -> None:
        signal = room.gain.dot(self.zeta)
        if self.previous is not None:
            last, last_signal = self.previous
            self.u[...] = room.paced(self.u, last, signal - last_signal)
        self.previous = self.u.copy(), signal

    def advance(self, out: Array | None = None) -> None:
        """The filter and the generator move to their next state.

        A caller without a warm-up or a switch-off may have that state written to ``out`` instead.
        """
        step = self.step
        if self._gated and self.noisy:  # so that ξ keeps its bound
            self.noise *= step.gate.factor(self._squared(self.noise))
        if out is not None:
            step.advancing.dot(self._advanced, out)
            return
        self.state[...] = step.advancing.dot(self._advanced)
        if self.warming:
            self.waiting -= 1
            self.estimate += step.catch_up.dot(self.r)
            if not self.waiting:
                self.zeta.T[...] += step.first  # to each run's column
        if self.stopped:
            self._stop_generators()

    def _stop_generators(self) -> None:
        self.zeta *= self.latch.detected_at == np.inf


class OverLog:
    """The step over a whole log. Arrays have a row per step.

    A log's input is already known, so each stage can run over all rows before the next begins.
    Apart from the gate the step is linear. One step on a batch of unit vectors therefore gives each
    stage's matrices, and a :class:`Recursion` then takes many steps in each product.
    """

    def __init__(self, step: MonitorStep) -> None:
        self._step = step.linear

    def filtered(
        self, signals: Array, lost: Array, warming: Array, start: Array, output: str = "r"
    ) -> Array:
        """Return r̄ from the rows (u, y), or with ``output="u"`` the regulator's command."""
        systems = [self._filter(output), self._filter(output, lost=True)]
        if warming.any():
            systems.append(self._filter(output, warming=True))
        choices = np.where(warming, 2, lost)  # the index of each row's system
        return run_switched(systems, choices, start, signals)

    def _filter(self, output: str, lost: bool = False, warming: bool = False) -> Recursion:
        n, m = self._step.loop.plant.kalman.B.shape
        runs = Runs(self._step, n + m + self._step.loop.plant.p)
        runs.estimate[...], u, runs.y[...] = np.split(np.eye(runs.count or 0), [n, n + m])
        runs.waiting = 2 * warming  # a sample within the warm-up, and not its last
        runs.observe(lost)
        runs.decide()
        C, D = np.hsplit(getattr(runs, output).copy(), [n])
        runs.u[...] = u
        runs.advance()
        A, B = np.hsplit(runs.estimate, [n])
        return Recursion(A, B, C, D)

    def injection(self, passed: Array) -> Array:
        """Return ξ as the generator makes it from rest, without its dither."""
        runs, order = self._from_passed("zeta")
        return self._from_rest(runs.zeta, runs.u, order, passed)

    def matched_states(self, passed: Array) -> Array:
        """Return the matched filter's state ψ after each step, from rest."""
        runs, size = self._from_passed("psi")
        return self._from_rest(runs.psi, runs.psi, size, passed)

    def _from_passed(self, state: str) -> tuple[Runs, int]:
        """Take one step from unit vectors of a state and of the passed residual."""
        rows = getattr(self._step.rows, state)
        size, plant = rows.stop - rows.start, self._step.loop.plant
        runs = Runs(self._step, size + plant.p)
        getattr(runs, state)[...], residual = np.split(np.eye(size + plant.p), [size])
        runs.observe()
        runs.r[...] = residual
        runs.decide()
        runs.advance()
        return runs, size

    @staticmethod
    def _from_rest(following: Array, output: Array, size: int, passed: Array) -> Array:
        system = Recursion(*np.hsplit(following, [size]), *np.hsplit(output, [size]))
        return system.run(np.zeros(size), passed)[0]
