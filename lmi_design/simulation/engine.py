"""Run a simulated loop, with its attacker."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import psd_factor, spectral_radius, variance_floor
from .._numerics.values import Array
from ..detection.decision import Decision
from ..detection.informed import Posterior, given_measurements
from ..detection.matched import MatchedFilter
from ..detection.step import MonitorStep, Runs
from ..errors import ArgumentError
from .actuator import Mechanism
from .attack import Attack, InformedAttack, ReplayAttack, per_output
from .wiring import Watcher, Wiring, steady_state

# --------------------------------------------------------------------------------------------------
# The informed attacker's own copy of the loop.


class Forger(NamedTuple):
    """The attacker's Kalman filter of the controller's state, from the measurements alone.

    The plant's state needs no filter of its own, because y is Cx̂ plus white noise. ``gain`` acts on
    the whitened residual of the attacker's copy of the loop, and ``spread`` is a factor of the
    posterior covariance Π_y. ``error`` is the filter's error, as the real loop's signals drive it.
    ``predict`` maps the controller's state to Cx̂, and ``colour`` maps unit noise to a residual.
    """

    gain: Array
    spread: Array
    error: Watcher
    predict: Array
    colour: Array
    noise_free: bool

    @classmethod
    def of(cls, loop: Wiring, noise_free: bool) -> "Forger":
        """Build the attacker of a wired loop."""
        kalman, size = loop.model.kalman, loop.c.stop - loop.c.start
        A, C, _ = given_measurements(loop.step.loop, loop.step.detector)
        secret = np.pad(loop.step.from_noise, ((len(kalman.A), 0), (0, 0)))
        posterior, gain, into, back = Posterior.of(A, C, secret)
        drive = np.zeros((len(A), loop.size))
        drive[:, loop.nu], drive[:, loop.r] = secret, -gain
        padded = np.eye(size, len(A))  # an external controller's state is known
        error = Watcher(into @ (A - gain @ C) @ back, into @ drive, padded @ back, loop.c)
        usual_variances = np.pad(np.diag(kalman.Sigma), (0, len(A) - len(kalman.A)))
        gain, spread = (
            padded @ gain,
            padded @ psd_factor(posterior, variance_floor(posterior, A, usual_variances)),
        )
        predict = kalman.C @ np.eye(len(kalman.A), size)
        return cls(gain, spread, error, predict, kalman.colour, noise_free)


# --------------------------------------------------------------------------------------------------
# Step many runs at once, in chunks of runs and blocks of steps that bound the memory.

_SETTLING_STEPS = 500  # in which a nonlinear loop settles, from the linear loop's steady state
# The most runs in a chunk, and the most numbers that a chunk holds. Both bound the memory.
_CHUNK_RUNS = 1024
_CHUNK_NUMBERS = 2**23
_BLOCK_STEPS = 16  # the most steps in a block
_BLOCK_DECADES = 20  # the most growth in a block, so that a run at the ceiling cannot overflow
CEILING = 1e60  # a diverging run is scaled back to this size; it keeps its direction and its alarms


class Block(NamedTuple):
    """The signals of some runs over some steps, with shape (steps, signals, runs).

    The array is reused for the next block. ``diverged`` marks the runs held at the ceiling.
    ``matched`` is the matched test's statistic, if it was asked for. ``before`` holds the signals
    of step −1, or of step 0 if the runs begin there.
    """

    runs: slice
    steps: slice
    signals: Array
    diverged: Array
    matched: Array | None
    before: Array


class Engine:
    """One seeded simulation, which yields its signals in blocks. It can be repeated.

    ``saturation`` and ``quantum`` apply to absolute values. ``given`` holds the reference, the load
    and the sensor offset, with a row per step. Its first row also applies before step 0.

    ``limit`` is the saturation, and ``push`` the attack's disturbance (Ba, f). ``start`` and
    ``mean`` are the factor and the mean of :class:`SteadyState`, or None for an unstable loop.

    A replay's ``offset`` and ``setpoint_step`` have a row per output, and ``setpoint_time`` has one
    row. Each has one column, or a column per run. A nonlinear loop first has ``settling`` steps.
    """

    given: Array | None = None
    quantum: Array | None = None
    forger: Forger | None = None
    mechanism: Mechanism | None = None
    ends: tuple[Array, Array] | None = None  # the limits of the actuators' range, in deviations
    lost: Array | None = None
    spikes: Array | None = None
    offset: Array | None = None
    setpoint_step: Array | None = None
    setpoint_time: Array = np.zeros((1, 1))
    settling: int = _SETTLING_STEPS
    watched: int | None = None  # the number of the watchers' outputs; None in an older pickle

    def __init__(
        self,
        loop: Wiring,
        attack: Attack | None,
        saturation: Array | None,
        steps: int,
        runs: int,
        seed: int,
        given: Array | None = None,
        quantum: Array | None = None,
        mechanism: Mechanism | None = None,
    ) -> None:
        self.loop, self.steps, self.runs, self.seed = loop, steps, runs, seed
        self.mechanism = mechanism
        self.limit = None if saturation is None else saturation[:, None]
        self.record = attack.record if isinstance(attack, ReplayAttack) else 0
        if isinstance(attack, ReplayAttack):
            self.offset = per_output("offset", attack.offset, loop.model.p)
            self.setpoint_step = per_output("setpoint_step", attack.setpoint_step, loop.model.p)
            self.setpoint_time = np.full((1, 1), attack.setpoint_time)
        if isinstance(attack, InformedAttack):
            self.forger = Forger.of(loop, attack.noise_free)
        self.replayed = attack.replayed(loop.truth) if attack else []
        self.push = attack.disturbance(loop.truth, steps) if attack else None
        if attack is not None:
            self.lost, self.spikes = attack.interference(loop.model, steps)
        if loop.model.has_range or loop.truth.has_range:
            low = np.maximum(loop.model.u_min, loop.truth.u_min) - loop.model.u0
            high = np.minimum(loop.model.u_max, loop.truth.u_max) - loop.model.u0
            self.ends = low[:, None], high[:, None]
        self.given, self.quantum = given, None if quantum is None else quantum[:, None]
        watchers = self._watchers()
        self.watched = sum(len(x.C) for x in watchers)
        steady = steady_state(loop, watchers)
        self.start = None if steady is None else steady.factor
        self.mean = None if steady is None else steady.mean
        matrices = (loop.truth.A, loop.linear([]).A, loop.linear(self.replayed).A)
        growth = max(2.0, *map(spectral_radius, matrices))
        self.block = max(1, min(_BLOCK_STEPS, int(_BLOCK_DECADES / math.log10(growth))))

    def blocks(
        self, test: MatchedFilter | None = None, until: Array | None = None
    ) -> Iterator[Block]:
        """Run the experiment. A matched filter watches the same runs without changing them.

        ``until`` holds the last step that is wanted of each run.
        """
        for batch in self._batches(test, None):
            for block in batch.blocks():
                yield block
                if until is not None and block.steps.stop > until[block.runs].max():
                    break
            del batch  # so that its recording is freed before the next is made

    def detection_times(self, test: MatchedFilter | None, decision: Decision) -> Array:
        """Return the step at which each run is detected, or ``inf``. Stop as soon as all are."""
        times = []
        for batch in self._batches(test, decision):
            for _ in batch.blocks():
                if batch.monitor.latch.all_detected:
                    break
            times.append(batch.monitor.latch.detected_at)
            del batch
        return np.concatenate(times)

    def _batches(self, test: MatchedFilter | None, decision: Decision | None) -> Iterator["_Batch"]:
        loop, step = self.loop, replace(self.loop.step, test=test, decision=decision)
        signals = loop.size + (loop.truth.p if step.gate.cutoff else 0)  # with the passed residual
        per_run = min(self.record, self.steps) * loop.truth.p + (_BLOCK_STEPS + 1) * signals
        chunks = math.ceil(self.runs / max(1, min(_CHUNK_RUNS, _CHUNK_NUMBERS // per_run)))
        if self.watched is None and (test or self.forger):
            raise ArgumentError(
                "An earlier release made this result, and its runs cannot be repeated for this "
                "figure. Simulate again."
            )
        for i in range(chunks):
            runs = slice(self.runs * i // chunks, self.runs * (i + 1) // chunks)
            yield _Batch(self, runs, i, step)

    def _watchers(self) -> list[Watcher]:
        """Return the filters whose first state is drawn jointly with the loop's.

        They are the attacker's estimation error and the matched filter. The matched filter is there
        even if h is never asked for, so that asking for it changes no random draw.
        """
        loop, watchers = self.loop, [self.forger.error] if self.forger else []
        if loop.design and (test := loop.design.matched_filter):
            watchers.append(
                Watcher(test.A, test.B @ np.eye(loop.size)[loop.r], np.eye(len(test.A)))
            )
        return watchers

    def measure(self, t: int, now: Array, rng: np.random.Generator) -> None:
        """Draw the noises of step t, and fill in its given signals and y."""
        loop = self.loop
        rng.standard_normal(out=now[loop.noise])
        if self.given is not None:
            now[loop.given] = self.given[max(t, 0), :, None]
        loop.measure(now)
        if self.quantum is not None:
            self.quantise(now[loop.y])

    def quantise(self, y: Array) -> None:
        """Round the measurements in place."""
        if self.quantum is not None:
            y0, exact = self.loop.model.y0[:, None], self.quantum == 0
            divisor = np.where(exact, 1, self.quantum)
            rounded = np.round((y + y0) / divisor) * self.quantum - y0
            y[:] = np.where(exact, y, rounded)

    def control(self, t: int, now: Array, following: Array, monitor: Runs) -> None:
        """Run the monitor, the controller and the actuators at step t."""
        lost = self.lost is not None and t >= 0 and bool(self.lost[t])
        limited = self.ends is not None or self.limit is not None
        self.loop.control(now, following, monitor, lost, self._actuate if limited else None)

    def _actuate(self, u: Array) -> None:
        """Keep the input within the true range and the saturation, in place."""
        if self.ends is not None:
            np.minimum(np.maximum(u, self.ends[0]), self.ends[1], out=u)
        if self.limit is not None:
            u0 = self.loop.model.u0[:, None]
            np.clip(u, -self.limit - u0, self.limit - u0, out=u)

    @property
    def linear(self) -> bool:
        """Whether the normal loop is linear, so that its steady state is known."""
        step = self.loop.step
        parts = self.limit, self.ends, self.quantum, self.mechanism, step.room, step.gate.cutoff
        return all(x is None for x in parts)


class _Batch:
    """Some of an experiment's runs, stepped together. ``signals`` has a row per step of a block."""

    def __init__(self, engine: Engine, runs: slice, index: int, step: MonitorStep) -> None:
        loop, count = engine.loop, runs.stop - runs.start
        self.engine, self.runs, self.monitor = engine, runs, Runs(step, count)
        self.monitor.deciding = False  # nothing is declared before step 0
        self.plain = engine.linear and all(
            x is None for x in (engine.lost, step.test, step.decision)
        )
        self.rng = np.random.default_rng([engine.seed, index])
        attacker_rng = np.random.default_rng([engine.seed, index, 1])
        self.signals = np.zeros((engine.block + 1, loop.size, count))
        self.diverged, self.h = np.zeros(count, bool), np.empty((engine.block, count))
        watched = self._start()
        if step.test is not None:
            self.monitor.psi[:] = watched[-len(step.test.A) :]
        self.position: Array | None = None  # of actuators that are not ideal
        self.attacker: Playback | Forgery | None = None
        if engine.forger:
            copy = self.signals[0].copy()
            copy[loop.c] -= watched[: len(engine.forger.gain)]
            self.attacker = Forgery(engine, engine.forger, copy, attacker_rng)
        elif engine.record:
            self.attacker = Playback(engine, runs)

    def _start(self) -> Array:
        """Draw the loop's first state, and return the watchers' first outputs."""
        engine, state = self.engine, self.signals[0, self.engine.loop.state]
        size, count = state.shape
        values = np.zeros((size + (engine.watched or 0), count))
        # A quantised loop may never leave rest, and a random start would hide that.
        if engine.start is not None and engine.quantum is None:
            values += engine.start @ self.rng.standard_normal((engine.start.shape[1], count))
        if engine.given is not None and engine.mean is not None:
            values += (engine.mean @ engine.given[0])[:, None]
        state[:] = values[:size]
        return values[size:]

    def blocks(self) -> Iterator[Block]:
        """Run through the settling and the recording, and yield the blocks from step 0 on."""
        engine, signals, state = self.engine, self.signals, self.engine.loop.state
        first, before = -engine.record - (0 if engine.linear else engine.settling), None
        while first < engine.steps:
            last = min(first + engine.block, 0 if first < 0 else engine.steps)
            done = last - first
            for row in range(done):
                self._step(first + row, row)
            self._hold_at_ceiling(signals[done])
            if last == 0:
                before = signals[done - 1].copy()
            if first >= 0:
                before = signals[0].copy() if before is None else before
                h = self.h[:done] if self.monitor.step.test else None
                yield Block(self.runs, slice(first, last), signals[:done], self.diverged, h, before)
            signals[0, state], first = signals[done, state], last

    def _step(self, t: int, row: int) -> None:
        engine, loop, monitor = self.engine, self.engine.loop, self.monitor
        now, following = self.signals[row], self.signals[row + 1]
        if t == 0:
            monitor.clear_latch()
        engine.measure(t, now, self.rng)
        if self.attacker is not None:
            self.attacker.tamper(t, now)
        if self.plain:
            loop.control_and_move(now, following)
        else:
            engine.control(t, now, following, monitor)
            loop.move(now, following)
        if (mechanism := engine.mechanism) is not None:
            u = now[loop.u]
            self.position = mechanism.moved(u if self.position is None else self.position, u)
            following[loop.x] += loop.truth.B @ (mechanism.effect(self.position) - u)
        if t >= 0 and engine.push is not None:
            following[loop.x] += (engine.push[0] @ engine.push[1][t])[:, None]
        if monitor.step.test is not None:
            self.h[row] = monitor.h

    def _hold_at_ceiling(self, now: Array) -> None:
        """Scale back the plant's state and the controller's, each in the runs where it diverges."""
        loop = self.engine.loop
        if np.abs(now[loop.state]).max() < CEILING:
            return
        for part in (now[loop.x], now[loop.c.start : loop.state.stop]):
            size = np.maximum(np.abs(part).max(axis=0) / CEILING, 1)
            # States that take no part in the divergence are left as they are.
            np.divide(part, size, out=part, where=np.abs(part) > math.sqrt(CEILING))
            self.diverged |= size > 1


class Playback:
    """Record y for the ``record`` steps before step 0, and then play it back in a loop."""

    def __init__(self, engine: Engine, runs: slice) -> None:
        p = engine.loop.truth.p

        def own(columns: Array) -> Array:
            return np.broadcast_to(columns, (len(columns), engine.runs))[:, runs]

        self.offset = None if engine.offset is None else own(engine.offset)
        self.setpoint_step = None if engine.setpoint_step is None else own(engine.setpoint_step)
        self.setpoint_time = own(engine.setpoint_time)
        self.reference = slice(engine.loop.given.start, engine.loop.given.start + p)
        self.y, self.record, self.spikes = engine.loop.y, engine.record, engine.spikes
        self.sensors = engine.replayed if len(engine.replayed) < p else slice(None)
        self.tape = np.empty((min(engine.record, engine.steps), p, runs.stop - runs.start))

    def tamper(self, t: int, now: Array) -> None:
        """Record the measurement among the signals ``now``, or from step 0 replace it."""
        y = now[self.y]
        if t >= 0:
            y[self.sensors] = self.tape[t % self.record, self.sensors]
            if self.spikes is not None:
                y[self.sensors] += self.spikes[t, self.sensors, None]
            if self.offset is not None:
                y[self.sensors] += self.offset[self.sensors]
            if self.setpoint_step is not None:
                now[self.reference] += self.setpoint_step * (t >= self.setpoint_time)
        elif 0 <= t + self.record < len(self.tape):
            self.tape[t + self.record] = y


class Forgery:
    """Run the attacker's ``copy`` of the loop: on the true y until step 0, then on the forged y.

    The attacker knows the sensors' rounding, the actuators' limits and the cutoff, so it steps its
    copy as the engine steps the loop.
    """

    def __init__(
        self, engine: Engine, forger: Forger, copy: Array, rng: np.random.Generator
    ) -> None:
        self.engine, self.forger, self.copy, self.rng = engine, forger, copy, rng
        self.monitor, self.following = Runs(engine.loop.step, copy.shape[1]), copy.copy()

    def tamper(self, t: int, now: Array) -> None:
        """Observe the measurement among the signals ``now``, or from step 0 replace it."""
        engine, loop, copy = self.engine, self.engine.loop, self.copy
        controller, y = copy[loop.c], copy[loop.y]
        y[:], copy[loop.given] = now[loop.y], now[loop.given]
        if t >= 0:
            self._forge(t)
            now[loop.y][engine.replayed] = y[engine.replayed]
        engine.control(t, copy, self.following, self.monitor)
        controller[:] = self.following[loop.c]
        if t < 0:
            controller += self.forger.gain @ copy[loop.r]
        np.clip(controller, -CEILING, CEILING, out=controller)

    def _forge(self, t: int) -> None:
        """Write the forged measurement of step t into the copy."""
        engine, forger, draw = self.engine, self.forger, self.rng.standard_normal
        controller, y = self.copy[engine.loop.c], self.copy[engine.loop.y]
        if t == 0 and not forger.noise_free:
            controller += forger.spread @ draw((forger.spread.shape[1], controller.shape[1]))
        y[:] = forger.predict @ controller
        if not forger.noise_free:
            y += forger.colour @ draw(y.shape)
            draw(out=self.copy[engine.loop.nu])
        if engine.spikes is not None:
            y[engine.replayed] += engine.spikes[t, engine.replayed, None]
        engine.quantise(y)
