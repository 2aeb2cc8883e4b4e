"""Step many runs at once, in chunks of runs and blocks of steps that bound the memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import spectral_radius
from .._numerics.values import Array
from ..analysis.matched import MatchedFilter
from .attack import Attack, InformedAttack, ReplayAttack
from .forger import Forger
from .wiring import Watcher, Wiring

CEILING = 1e60
"""A diverging run is scaled back to this size. It keeps its direction, and so its alarms."""

_WARM_UP = 500  # steps for a saturated or quantised loop to leave the linear steady state
_CHUNK_RUNS = 1024
_CHUNK_NUMBERS = 2**23


class Block(NamedTuple):
    """The signals of some runs over some steps, with shape (steps, signals, runs).

    The array is reused for the next block. ``diverged`` marks the runs held at the ceiling.
    ``matched`` is the matched test's statistic, if it was asked for.
    """

    runs: slice
    steps: slice
    signals: Array
    diverged: Array
    matched: Array | None = None


class Engine:
    """One experiment. Iterating it again repeats it exactly.

    ``saturation`` and ``quantum`` apply to absolute values. ``given`` has a row per step of the
    loop's given signals, and its first row holds before that too.
    """

    given: Array | None = None
    quantum: Array | None = None
    forger: Forger | None = None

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
        self.given, self.quantum = given, None if quantum is None else quantum[:, None]
        steady = loop.steady_state()
        self.start = None if steady is None else steady[0]
        self.mean = None if steady is None else steady[1]
        matrices = (loop.truth.A, loop.linear([])[0], loop.linear(self.replayed)[0])
        growth = max(2.0, *map(spectral_radius, matrices))
        self.block = max(1, min(16, int(20 / math.log10(growth))))

    def __iter__(self) -> Iterator[Block]:
        return self.blocks(None)

    def blocks(self, test: MatchedFilter | None) -> Iterator[Block]:
        """Run the experiment. A matched filter watches the same runs without changing them."""
        per_run = min(self.record, self.steps) * self.loop.truth.p + 17 * self.loop.size
        chunks = math.ceil(self.runs / max(1, min(_CHUNK_RUNS, _CHUNK_NUMBERS // per_run)))
        starts = self._watched(test)
        for i in range(chunks):
            runs = slice(self.runs * i // chunks, self.runs * (i + 1) // chunks)
            yield from self._chunk(runs, i, test, starts)

    def _watched(self, test: MatchedFilter | None) -> Array:
        """Return the attacker's error and the matched filter's state at the start of a run.

        The matrix acts on the draws of the loop, then on a 1, then on fresh draws.
        """
        loop, watchers = self.loop, [self.forger.error] if self.forger else []
        if self.forger and loop.design:  # both are drawn together, whether or not h is wanted
            test = loop.design._matched
        if test is not None:
            rows = np.eye(loop.size)[loop.r]
            watchers.append(Watcher(test.A, test.B @ rows, np.eye(len(test.A))))
        if not watchers or self.start is None:
            return np.zeros((sum(len(x.C) for x in watchers), 1))
        shared, fresh, mean = loop.watched(watchers)
        mean = np.zeros(len(mean)) if self.given is None else mean @ self.given[0]
        parts = [mean] if self.quantum is not None else [shared, mean, fresh]
        return scipy.linalg.block_diag(*(x.C for x in watchers)) @ np.column_stack(parts)

    def _chunk(
        self, runs: slice, index: int, test: MatchedFilter | None, starts: Array
    ) -> Iterator[Block]:
        loop, count = self.loop, runs.stop - runs.start
        rng, spare = (
            np.random.default_rng([self.seed, index]),
            np.random.default_rng([self.seed, index, 1]),
        )
        signals, draws = np.zeros((self.block + 1, loop.size, count)), np.zeros((0, count))
        tape = np.empty((min(self.record, self.steps), loop.truth.p, count))
        diverged, h = np.zeros(count, bool), np.empty((self.block, count))
        # A quantised loop may never leave rest, and a random start would hide that.
        if self.start is not None and self.quantum is None:
            draws = rng.standard_normal((self.start.shape[1], count))
            signals[0, loop.state] = self.start @ draws
        if self.given is not None and self.mean is not None:
            signals[0, loop.state] += (self.mean @ self.given[0])[:, None]
        watched = np.zeros((0, count))
        if len(starts):
            fresh = spare.standard_normal((starts.shape[1] - len(draws) - 1, count))
            watched = starts @ np.vstack([draws, np.ones(count), fresh])
        s, copy = watched[-len(test.A) if test else 0 :], signals[0].copy() if self.forger else tape
        if self.forger:
            copy[loop.c] -= watched[: len(self.forger.gain)]
        first = -self.record - (0 if self.limit is None and self.quantum is None else _WARM_UP)
        while first < self.steps:
            last = min(first + self.block, 0 if first < 0 else self.steps)
            for i, t in enumerate(range(first, last)):
                self._measure(t, signals[i], rng)
                if self.forger:
                    self._forge(self.forger, t, signals[i], copy, spare)
                elif self.record:
                    self._replay(t, signals[i, loop.y], tape)
                self._control(signals[i])
                np.dot(loop.advance, signals[i], out=signals[i + 1, loop.state])
                if t >= 0 and self.push is not None:
                    signals[i + 1, loop.x] += (self.push[0] @ self.push[1][t])[:, None]
                if test is not None:
                    s = test.A.dot(s) + test.B.dot(signals[i, loop.r])
                    np.einsum("ij,ij->j", s, s, out=h[i])
            following = signals[last - first]
            if not np.abs(following[loop.state]).max() < CEILING:
                for part in (following[loop.x], following[loop.c.start : loop.state.stop]):
                    size = np.maximum(np.abs(part).max(axis=0) / CEILING, 1)
                    # States that take no part in the divergence are left as they are.
                    np.divide(part, size, out=part, where=np.abs(part) > math.sqrt(CEILING))
                    diverged |= size > 1
            if first >= 0:
                done = last - first
                yield Block(
                    runs, slice(first, last), signals[:done], diverged, h[:done] if test else None
                )
            signals[0, loop.state], first = following[loop.state], last

    def _measure(self, t: int, now: Array, rng: np.random.Generator) -> None:
        loop = self.loop
        rng.standard_normal(out=now[loop.noise])
        if self.given is not None:
            now[loop.given] = self.given[max(t, 0), :, None]
        np.dot(loop.measure, now[: loop.c.start], out=now[loop.y])
        self._quantise(now[loop.y])

    def _quantise(self, y: Array) -> None:
        if self.quantum is not None:
            y0, exact = self.loop.model.y0[:, None], self.quantum == 0
            rounded = np.round((y + y0) / (self.quantum + exact)) * self.quantum - y0
            y[:] = np.where(exact, y, rounded)

    def _replay(self, t: int, y: Array, tape: Array) -> None:
        if t >= 0:
            sensors = self.replayed if len(self.replayed) < len(y) else slice(None)
            y[sensors] = tape[t % self.record, sensors]
        elif 0 <= t + self.record < len(tape):
            tape[t + self.record] = y

    def _forge(
        self, forger: Forger, t: int, now: Array, copy: Array, rng: np.random.Generator
    ) -> None:
        """Step the attacker's copy of the controller: on y until step 0, and then on its own."""
        loop, count = self.loop, copy.shape[1]
        c, y = copy[loop.c], copy[loop.y]
        y[:], copy[loop.given] = now[loop.y], now[loop.given]
        if t >= 0:
            if t == 0 and not forger.noise_free:
                c += forger.spread @ rng.standard_normal((forger.spread.shape[1], count))
            y[:] = forger.predict @ c
            if not forger.noise_free:
                y += forger.colour @ rng.standard_normal(y.shape)
                rng.standard_normal(out=copy[loop.nu])
            self._quantise(y)
            now[loop.y][self.replayed] = y[self.replayed]
        self._control(copy)
        c[:] = loop.advance[loop.own(loop.c)] @ copy
        if t < 0:
            c += forger.gain @ copy[loop.r]
        np.clip(c, -CEILING, CEILING, out=c)

    def _control(self, now: Array) -> None:
        loop, u = self.loop, now[self.loop.u]
        np.dot(loop.decide, now[loop.c.start : loop.y.stop], out=now[loop.u.start :])
        if self.given is not None:
            u += loop.feedforward[:, loop.given] @ now[loop.given]
        if self.limit is not None:
            u0 = loop.model.u0[:, None]
            np.clip(u, -self.limit - u0, self.limit - u0, out=u)
