"""What each attacker does to the measurements of a batch of runs, step by step."""

from typing import Protocol

import numpy as np

from .._numerics.values import Array
from .forger import Forger
from .wiring import Wiring

CEILING = 1e60
"""A diverging run is scaled back to this size. It keeps its direction, and so its alarms."""


class Experiment(Protocol):
    """What an attacker uses of the :class:`Engine`."""

    loop: Wiring
    replayed: list[int]
    record: int
    steps: int
    spikes: Array | None

    def quantise(self, y: Array) -> None: ...
    def stages(self, t: int) -> tuple[Array, Array]: ...
    def control(self, t: int, now: Array) -> None: ...


class Playback:
    """Record y for the ``record`` steps before step 0, and then play it back in a loop."""

    def __init__(self, engine: Experiment, runs: int) -> None:
        p = engine.loop.truth.p
        self.y, self.record, self.spikes = engine.loop.y, engine.record, engine.spikes
        self.sensors = engine.replayed if len(engine.replayed) < p else slice(None)
        self.tape = np.empty((min(engine.record, engine.steps), p, runs))

    def tamper(self, t: int, now: Array) -> None:
        """Record the measurement among the signals ``now``, or from step 0 replace it."""
        y = now[self.y]
        if t >= 0:
            y[self.sensors] = self.tape[t % self.record, self.sensors]
            if self.spikes is not None:
                y[self.sensors] += self.spikes[t, self.sensors, None]
        elif 0 <= t + self.record < len(self.tape):
            self.tape[t + self.record] = y


class Forgery:
    """Run the attacker's ``copy`` of the loop: on the true y until step 0, then on the forged y.

    The attacker knows the sensors' rounding, the actuators' limits and the cutoff, so it steps its
    copy as the engine steps the loop.
    """

    def __init__(
        self, engine: Experiment, forger: Forger, copy: Array, rng: np.random.Generator
    ) -> None:
        self.engine, self.forger, self.copy, self.rng = engine, forger, copy, rng

    def tamper(self, t: int, now: Array) -> None:
        """Observe the measurement among the signals ``now``, or from step 0 replace it."""
        engine, loop, copy = self.engine, self.engine.loop, self.copy
        controller, y = copy[loop.c], copy[loop.y]
        y[:], copy[loop.given] = now[loop.y], now[loop.given]
        if t >= 0:
            self._forge(t)
            now[loop.y][engine.replayed] = y[engine.replayed]
        engine.control(t, copy)
        controller[:] = engine.stages(t)[1][loop.own(loop.c)] @ copy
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
