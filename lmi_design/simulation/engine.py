"""Step many runs at once, in chunks of runs and blocks of steps that bound the memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import spectral_radius
from .._numerics.values import Array
from ..analysis.cutoff import scales
from ..analysis.matched import MatchedFilter
from ..errors import ArgumentError
from .attack import Attack, InformedAttack, ReplayAttack
from .forger import Forger
from .steady_state import steady_state
from .tampering import CEILING, Forgery, Playback
from .wiring import Watcher, Wiring

_SETTLING_STEPS = (
    500  # steps in which a nonlinear loop settles, from the linear loop's steady state
)
# The most runs in a chunk, and the most numbers that a chunk holds. Both bound the memory.
_CHUNK_RUNS = 1024
_CHUNK_NUMBERS = 2**23
_BLOCK_STEPS = 16  # the most steps in a block
_BLOCK_DECADES = 20  # the most growth in a block, so that a run at the ceiling cannot overflow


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
    """One seeded simulation, which yields its signals in blocks. Iterating again repeats it.

    ``saturation`` and ``quantum`` apply to absolute values. ``given`` holds the reference, the load
    and the sensor offset, with a row per step. Its first row also applies before step 0.

    ``limit`` is the saturation, and ``push`` the attack's disturbance (Ba, f). ``start`` and
    ``mean`` are the factor and the mean of :class:`SteadyState`, or None for an unstable loop.
    """

    given: Array | None = None
    quantum: Array | None = None
    forger: Forger | None = None
    ends: tuple[Array, Array] | None = None  # the limits of the actuators' range, in deviations
    lost: Array | None = None
    spikes: Array | None = None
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
    ) -> None:
        self.loop, self.steps, self.runs, self.seed = loop, steps, runs, seed
        self.limit = None if saturation is None else saturation[:, None]
        self.record = attack.record if isinstance(attack, ReplayAttack) else 0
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
        matrices = (loop.truth.A, loop.linear([])[0], loop.linear(self.replayed)[0])
        growth = max(2.0, *map(spectral_radius, matrices))
        self.block = max(1, min(_BLOCK_STEPS, int(_BLOCK_DECADES / math.log10(growth))))

    def __iter__(self) -> Iterator[Block]:
        return self.blocks(None)

    def blocks(self, test: MatchedFilter | None) -> Iterator[Block]:
        """Run the experiment. A matched filter watches the same runs without changing them."""
        per_run = (
            min(self.record, self.steps) * self.loop.truth.p + (_BLOCK_STEPS + 1) * self.loop.size
        )
        chunks = math.ceil(self.runs / max(1, min(_CHUNK_RUNS, _CHUNK_NUMBERS // per_run)))
        if self.watched is None and (test or self.forger):
            raise ArgumentError(
                "An earlier release made this result, and its runs cannot be repeated for this "
                "figure. Simulate again."
            )
        for i in range(chunks):
            runs = slice(self.runs * i // chunks, self.runs * (i + 1) // chunks)
            yield from _Batch(self, runs, i, test).blocks()

    def _watchers(self) -> list[Watcher]:
        """Return the filters whose first state is drawn jointly with the loop's.

        They are the attacker's estimation error and the matched filter. The matched filter is there
        even if h is never asked for, so that asking for it changes no random draw.
        """
        loop, watchers = self.loop, [self.forger.error] if self.forger else []
        if loop.design and (test := loop.design._matched):
            watchers.append(
                Watcher(test.A, test.B @ np.eye(loop.size)[loop.r], np.eye(len(test.A)))
            )
        return watchers

    def measure(self, t: int, now: Array, rng: np.random.Generator) -> None:
        """Draw the noises of step t, and fill in its given signals and y."""
        loop = self.loop
        rng.standard_normal(out=now[loop.noise])
        if loop.cutoff:
            now[loop.nu] *= _scales(now[loop.nu], loop.cutoff)
        if self.given is not None:
            now[loop.given] = self.given[max(t, 0), :, None]
        np.dot(loop.measure, now[: loop.c.start], out=now[loop.y])
        self.quantise(now[loop.y])

    def quantise(self, y: Array) -> None:
        """Round the measurements in place."""
        if self.quantum is not None:
            y0, exact = self.loop.model.y0[:, None], self.quantum == 0
            divisor = np.where(exact, 1, self.quantum)
            rounded = np.round((y + y0) / divisor) * self.quantum - y0
            y[:] = np.where(exact, y, rounded)

    def stages(self, t: int) -> tuple[Array, Array]:
        """Return the loop's ``decide`` and ``advance`` for step t."""
        if self.lost is not None and t >= 0 and self.lost[t]:
            return self.loop.coasting
        return self.loop.decide, self.loop.advance

    def control(self, t: int, now: Array) -> None:
        """Fill in the applied input and the residuals, from the states and y."""
        loop, u = self.loop, now[self.loop.u]
        decided = now[loop.u.start : loop.e.stop]
        np.dot(self.stages(t)[0], now[loop.c.start : loop.y.stop], out=decided)
        if loop.cutoff:
            np.multiply(now[loop.r], _scales(now[loop.r], loop.cutoff), out=now[loop.scaled])
        if self.given is not None:
            u += loop.feedforward[:, loop.given] @ now[loop.given]
        if loop.room is not None:
            u[:] = loop.room.applied(u, now[loop.zeta])
        if self.ends is not None:
            np.minimum(np.maximum(u, self.ends[0]), self.ends[1], out=u)
        if self.limit is not None:
            u0 = loop.model.u0[:, None]
            np.clip(u, -self.limit - u0, self.limit - u0, out=u)

    @property
    def linear(self) -> bool:
        """Whether the normal loop is linear, so that its steady state is known."""
        return all(x is None for x in (self.limit, self.ends, self.quantum, self.loop.cutoff))


def _scales(samples: Array, cutoff: float) -> Array:
    """Return the cutoff's factor on each column."""
    return scales(np.einsum("ij,ij->j", samples, samples), cutoff)


class _Batch:
    """Some of an experiment's runs, stepped together. ``signals`` has a row per step of a block."""

    def __init__(self, engine: Engine, runs: slice, index: int, test: MatchedFilter | None) -> None:
        self.engine, self.runs, self.test = engine, runs, test
        loop, count = engine.loop, runs.stop - runs.start
        self.rng = np.random.default_rng([engine.seed, index])
        attacker_rng = np.random.default_rng([engine.seed, index, 1])
        self.signals = np.zeros((engine.block + 1, loop.size, count))
        self.diverged, self.h = np.zeros(count, bool), np.empty((engine.block, count))
        watched = self._start()
        self.psi = watched[-len(test.A) if test else 0 :]
        self.attacker: Playback | Forgery | None = None
        if engine.forger:
            copy = self.signals[0].copy()
            copy[loop.c] -= watched[: len(engine.forger.gain)]
            self.attacker = Forgery(engine, engine.forger, copy, attacker_rng)
        elif engine.record:
            self.attacker = Playback(engine, count)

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
        first, before = -engine.record - (0 if engine.linear else _SETTLING_STEPS), None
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
                h = self.h[:done] if self.test else None
                yield Block(self.runs, slice(first, last), signals[:done], self.diverged, h, before)
            signals[0, state], first = signals[done, state], last

    def _step(self, t: int, row: int) -> None:
        engine, loop, test = self.engine, self.engine.loop, self.test
        now, next_signals = self.signals[row], self.signals[row + 1]
        engine.measure(t, now, self.rng)
        if self.attacker is not None:
            self.attacker.tamper(t, now)
        engine.control(t, now)
        np.dot(engine.stages(t)[1], now, out=next_signals[loop.state])
        if t >= 0 and engine.push is not None:
            next_signals[loop.x] += (engine.push[0] @ engine.push[1][t])[:, None]
        if test is not None:
            self.psi = test.A.dot(self.psi) + test.B.dot(
                now[loop.scaled if loop.cutoff else loop.r]
            )
            np.einsum("ij,ij->j", self.psi, self.psi, out=self.h[row])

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
