"""What each attacker does to the measurements of a batch of runs, step by step."""

from collections.abc import Callable

import numpy as np

from .._numerics.values import Array
from .forger import Forger
from .wiring import Wiring

CEILING = 1e60
"""A diverging run is scaled back to this size. It keeps its direction, and so its alarms."""


class Playback:
    """Record y for the ``record`` steps before step 0, and then play it back in a loop."""

    def __init__(
        self, loop: Wiring, replayed: list[int], record: int, steps: int, runs: int
    ) -> None:
        self.y, self.record = loop.y, record
        self.sensors = replayed if len(replayed) < loop.truth.p else slice(None)
        self.tape = np.empty((min(record, steps), loop.truth.p, runs))

    def tamper(self, t: int, now: Array) -> None:
        """Take or replace the measurement among the signals of step t."""
        y = now[self.y]
        if t >= 0:
            y[self.sensors] = self.tape[t % self.record, self.sensors]
        elif 0 <= t + self.record < len(self.tape):
            self.tape[t + self.record] = y


class Forgery:
    """Step the attacker's ``copy`` of the signals: on the true y until step 0, then on its own.

    The attacker knows the sensors' rounding and the actuators' limits, so it applies the loop's
    own ``quantise`` and ``control``.
    """

    def __init__(
        self,
        loop: Wiring,
        replayed: list[int],
        forger: Forger,
        copy: Array,
        rng: np.random.Generator,
        quantise: Callable[[Array], None],
        control: Callable[[Array], None],
    ) -> None:
        self.loop, self.replayed, self.forger, self.copy = loop, replayed, forger, copy
        self.rng, self.quantise, self.control = rng, quantise, control

    def tamper(self, t: int, now: Array) -> None:
        """Watch or replace the measurement among the signals of step t."""
        loop, copy = self.loop, self.copy
        c, y = copy[loop.c], copy[loop.y]
        y[:], copy[loop.given] = now[loop.y], now[loop.given]
        if t >= 0:
            self._forge(t)
            now[loop.y][self.replayed] = y[self.replayed]
        self.control(copy)
        c[:] = loop.advance[loop.own(loop.c)] @ copy
        if t < 0:
            c += self.forger.gain @ copy[loop.r]
        np.clip(c, -CEILING, CEILING, out=c)

    def _forge(self, t: int) -> None:
        forger, draw = self.forger, self.rng.standard_normal
        c, y = self.copy[self.loop.c], self.copy[self.loop.y]
        if t == 0 and not forger.noise_free:
            c += forger.spread @ draw((forger.spread.shape[1], c.shape[1]))
        y[:] = forger.predict @ c
        if not forger.noise_free:
            y += forger.colour @ draw(y.shape)
            draw(out=self.copy[self.loop.nu])
        self.quantise(y)
