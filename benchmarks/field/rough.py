"""Plants whose actuators, gains, noise or loads are far from ideal.

None of them uses the package's own model of an actuator. Their linear models only give the period,
the range and the operating point.
"""

import math
from collections import deque

import numpy as np

from lmi_design._numerics.values import Array

from .controllers import PI, PID
from .rigs import Rig, lag_model


class Process(Rig):
    """A valve from 0 to 100 with its faults, then a dead time and some lags, which are in steps.

    The valve sticks until it is ``breakaway`` behind its command. While it moves it stays ``play``
    behind, and it keeps moving until the command turns or rests. A load of the amplitude ``cycle``
    comes and goes with the ``cycle_period``.
    """

    dt, gain, dead_time = 1.0, 1.0, 1
    lags: tuple[float, ...] = (10,)
    tuning: tuple[float, float]  # the PI's gain, and its reset time in steps
    breakaway = play = valve_step = cycle = 0.0
    cycle_period = 1.0
    ripple, setpoint_span, load_span = 0.1, 8, 3

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.rough = lag_model(1, [1], dt=self.dt, u0=50, y0=50, u_min=0, u_max=100)
        self.controller = PI(self.rough, *self.tuning)
        self.stem, self.direction, self.time = 50.0, 0.0, 0
        self.pipe = deque([50.0] * self.dead_time)
        self.states = [0.0] * len(self.lags)
        self.level = 50.0

    def actuated(self, command: Array) -> Array:
        behind = command.item() - self.stem
        moving = behind * self.direction > self.play > 0
        if moving or abs(behind) > max(self.breakaway, self.play):
            self.direction = math.copysign(1, behind)
            fastest = math.inf if self.u_rate is None else self.u_rate * self.dt
            self.stem += self.direction * min(abs(behind) - self.play, fastest)
        else:
            self.direction = 0
        if self.valve_step:
            return np.array([round(self.stem / self.valve_step) * self.valve_step])
        return np.array([self.stem])

    def flow(self, position: float) -> float:
        """Return the valve's effect, as a deviation from that at 50."""
        return self.gain * (position - 50)

    def settle(self, inflow: float) -> None:
        """Move the output, given what leaves the lags."""
        self.level = 50 + inflow

    def output(self) -> Array:
        return np.array([self.level])

    def advance(self, u: Array) -> None:
        self.time += 1
        self.pipe.append(u.item())
        value = self.flow(self.pipe.popleft())
        value += self.cycle * math.sin(2 * math.pi * self.time / self.cycle_period)
        for i, lag in enumerate(self.lags):
            self.states[i] -= math.expm1(-1 / lag) * (value - self.states[i])
            value = self.states[i]
        self.settle(value)


class StickyFlow(Process):
    """A flow loop whose valve sticks until it is 1.2% behind, and then jumps."""

    dt, gain, lags, tuning, noise = 1.0, 1.4, (4, 1.5), (0.3, 5), 0.3
    breakaway, play = 1.2, 0.4


class Level(Process):
    """A tank that integrates, behind a valve with 0.6% of backlash each way."""

    dt, gain, lags, tuning, noise = 5.0, 0.03, (2,), (2.5, 60), 0.05
    play, setpoint_span = 0.6, 4

    def settle(self, inflow: float) -> None:
        self.level += inflow


class Damper(Process):
    """An air heater whose damper has only 100 positions."""

    dt, gain, dead_time, lags, tuning, noise = 2.0, 0.7, 2, (18, 3), (1.8, 20), 0.05
    valve_step, setpoint_span = 1.0, 5


class MotorValve(Process):
    """A pressure loop whose motor valve needs 200 s for its whole stroke."""

    dt, gain, lags, tuning, noise = 1.0, 0.9, (25, 2), (1.0, 25), 0.08
    u_rate, setpoint_span = 0.5, 6


class EqualPercentage(Process):
    """A flow loop whose gain is four times as high at the highest setpoint as at the lowest."""

    dt, lags, tuning, noise = 0.5, (5, 2), (0.25, 6), 0.2
    setpoint_span, load_span = 18, 2

    def flow(self, position: float) -> float:
        return 30 * math.expm1((position - 50) / 30)


class Turbulent(Process):
    """A flow loop whose sensor's noise grows as the square of the flow, sixteenfold in all."""

    dt, gain, dead_time, lags, tuning, noise = 0.5, 1.1, 2, (4, 2), (0.3, 6), 0.25
    setpoint_span = 30

    def measure(self) -> Array:
        return self.output() + self.rng.standard_normal(1) * self.noise * (self.level / 50) ** 2


class Cycling(Process):
    """A heater whose load swings, as under a neighbouring loop that hunts."""

    dt, gain, dead_time, lags, tuning, noise = 2.0, 1.5, 3, (22, 4), (1.0, 24), 0.06
    cycle, cycle_period = 2.0, 85


class Cone(Process):
    """A conical tank that integrates, with a sticky valve and a cycling outflow."""

    dt, gain, lags, tuning, noise = 5.0, 0.04, (2,), (2.0, 60), 0.06
    breakaway, play, cycle, cycle_period, setpoint_span = 0.8, 0.3, 0.02, 140, 14

    def settle(self, inflow: float) -> None:
        self.level += inflow * (50 / self.level) ** 2


class WornValve(EqualPercentage):
    """An equal-percentage valve with backlash and a rate limit, and a sensor like the turbulent."""

    dt, lags, tuning, noise = 1.0, (8, 2), (0.3, 9), 0.15
    play, u_rate, setpoint_span = 0.4, 1.5, 14
    measure = Turbulent.measure


class Arm(Rig):
    """A joint's angle in degrees. Dry friction holds it against 3% of the motor's torque."""

    noise, ripple, setpoint_span, load_span = 0.02, 0.3, 4, 4
    FRICTION = 3.0

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.angle = self.speed = 0.0
        self.rough = lag_model(1, [1], dt=0.01, u_min=-100, u_max=100)
        self.controller = PID(self.rough, 6, 50, 6)

    def output(self) -> Array:
        return np.array([self.angle])

    def advance(self, u: Array) -> None:
        h, per_torque = 0.002, 25
        for _ in range(5):
            free = self.speed + h * (per_torque * u.item() - 8 * self.speed)
            self.speed = math.copysign(max(abs(free) - h * per_torque * self.FRICTION, 0), free)
            self.angle += h * self.speed


ROUGH_RIGS: dict[str, type[Rig]] = {
    "sticky flow": StickyFlow,
    "level": Level,
    "arm": Arm,
    "damper": Damper,
    "motor valve": MotorValve,
    "equal percentage": EqualPercentage,
    "turbulent": Turbulent,
    "cycling load": Cycling,
    "cone": Cone,
    "worn valve": WornValve,
}
