"""Step many runs at once, in chunks of runs and blocks of steps that bound the memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import spectral_radius
from .._numerics.values import Array
from .attack import ReplayAttack
from .wiring import Wiring

CEILING = 1e60
"""A diverging run is scaled back to this size. It keeps its direction, and so its alarms."""

_WARM_UP = 500  # steps for a saturated or quantised loop to leave the linear steady state
_CHUNK_RUNS = 1024
_CHUNK_NUMBERS = 2**23


class Block(NamedTuple):
    """The signals of some runs over some steps, with shape (steps, signals, runs).

    The array is reused for the next block. ``diverged`` marks the runs held at the ceiling.
    """

    runs: slice
    steps: slice
    signals: Array
    diverged: Array


class Engine:
    """One experiment. Iterating it again repeats it exactly.

    ``saturation`` and ``quantum`` apply to absolute values. ``given`` has a row per step of the
    loop's given signals, and its first row holds before that too.
    """

    given: Array | None = None
    quantum: Array | None = None

    def __init__(
        self,
        loop: Wiring,
        attack: ReplayAttack | None,
        saturation: Array | None,
        steps: int,
        runs: int,
        seed: int,
        given: Array | None = None,
        quantum: Array | None = None,
    ) -> None:
        self.loop, self.steps, self.runs, self.seed = loop, steps, runs, seed
        self.limit = None if saturation is None else saturation[:, None]
        self.record = attack.record if attack else 0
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
        per_run = min(self.record, self.steps) * self.loop.truth.p + 17 * self.loop.size
        chunks = math.ceil(self.runs / max(1, min(_CHUNK_RUNS, _CHUNK_NUMBERS // per_run)))
        for i in range(chunks):
            runs = slice(self.runs * i // chunks, self.runs * (i + 1) // chunks)
            yield from self._chunk(runs, np.random.default_rng([self.seed, i]))

    def _chunk(self, runs: slice, rng: np.random.Generator) -> Iterator[Block]:
        loop, count = self.loop, runs.stop - runs.start
        signals = np.zeros((self.block + 1, loop.size, count))
        tape = np.empty((min(self.record, self.steps), loop.truth.p, count))
        diverged = np.zeros(count, bool)
        # A quantised loop may never leave rest, and a random start would hide that.
        if self.start is not None and self.quantum is None:
            signals[0, loop.state] = self.start @ rng.standard_normal((self.start.shape[1], count))
        if self.given is not None and self.mean is not None:
            signals[0, loop.state] += (self.mean @ self.given[0])[:, None]
        first = -self.record - (0 if self.limit is None and self.quantum is None else _WARM_UP)
        while first < self.steps:
            last = min(first + self.block, 0 if first < 0 else self.steps)
            for i, t in enumerate(range(first, last)):
                self._step(t, signals[i], signals[i + 1], tape, rng)
            following = signals[last - first]
            if not np.abs(following[loop.state]).max() < CEILING:
                for part in (following[loop.x], following[loop.c.start : loop.state.stop]):
                    size = np.maximum(np.abs(part).max(axis=0) / CEILING, 1)
                    # States that take no part in the divergence are left as they are.
                    np.divide(part, size, out=part, where=np.abs(part) > math.sqrt(CEILING))
                    diverged |= size > 1
            if first >= 0:
                yield Block(runs, slice(first, last), signals[: last - first], diverged)
            signals[0, loop.state], first = following[loop.state], last

    def _step(self, t: int, now: Array, then: Array, tape: Array, rng: np.random.Generator) -> None:
        loop = self.loop
        y, u = now[loop.y], now[loop.u]
        rng.standard_normal(out=now[loop.noise])
        if self.given is not None:
            now[loop.given] = self.given[max(t, 0), :, None]
        np.dot(loop.measure, now[: loop.c.start], out=y)
        if self.quantum is not None:
            y0, exact = loop.model.y0[:, None], self.quantum == 0
            y[:] = np.where(
                exact, y, np.round((y + y0) / (self.quantum + exact)) * self.quantum - y0
            )
        if t >= 0 and self.record:
            sensors = self.replayed if len(self.replayed) < len(y) else slice(None)
            y[sensors] = tape[t % self.record, sensors]
        elif 0 <= t + self.record < len(tape):
            tape[t + self.record] = y
        np.dot(loop.decide, now[loop.c.start : loop.y.stop], out=now[loop.u.start :])
        if self.given is not None:
            u += loop.feedforward[:, loop.given] @ now[loop.given]
        if self.limit is not None:
            u0 = loop.model.u0[:, None]
            np.clip(u, -self.limit - u0, self.limit - u0, out=u)
        np.dot(loop.advance, now, out=then[loop.state])
        if t >= 0 and self.push is not None:
            then[loop.x] += (self.push[0] @ self.push[1][t])[:, None]
