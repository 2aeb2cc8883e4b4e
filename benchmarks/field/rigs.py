"""Nonlinear plants, each with its controller and with the rough model that an engineer has.

The rough models have gains that are off by 10% to 25%, and leave out a lag or a coupling.
"""

import contextlib
import io
import math
import random
from collections import deque

import control
import numpy as np

from lmi_design import Plant
from lmi_design._numerics.values import Array

from .controllers import LQR, PI, Controller, PerChannel


class Rig:
    """A running plant. Setpoints and loads are drawn within ± their spans.

    ``noise`` is the standard deviation of each sensor, and ``ripple`` that of a white disturbance
    at each input. ``beyond`` is a setpoint that the plant cannot reach, and so holds the command
    at a limit. A plant that cannot rest at a limit has ``pinning_error`` instead: a steady error in
    y that holds the command there. ``u_rate`` is a rate limit that the engineer knows of.
    """

    rough: Plant
    controller: Controller
    noise: PerChannel
    ripple: float
    setpoint_span: PerChannel
    load_span: float
    beyond: PerChannel | None = None
    pinning_error: PerChannel = 0
    quantised = False
    u_rate: float | None = None

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def output(self) -> Array:
        """Return the true outputs."""
        raise NotImplementedError

    def actuated(self, command: Array) -> Array:
        """Move the actuators for one period, and return their positions."""
        return command

    def advance(self, u: Array) -> None:
        """Run for one period. ``u`` includes the load."""
        raise NotImplementedError

    def measure(self) -> Array:
        """Read the sensors."""
        return self.output() + self.rng.standard_normal(self.rough.p) * self.noise


def lag_model(gain: float, lags: list[float], **options: float) -> Plant:
    """Return a gain behind some lags, which are in seconds."""
    model = gain * math.prod(control.tf(1, [x, 1]) for x in lags)
    return Plant.from_system(model, G="B", Wy=1, **options)  # type: ignore[arg-type]


class TCLab(Rig):
    """One heater of the tclab package's model, whose sensor reads in steps of 0.32 K."""

    noise, ripple, setpoint_span, load_span, beyond, quantised = 0.1, 2.0, 8, 10, 100, True

    def __init__(self, rng: np.random.Generator) -> None:
        import tclab

        super().__init__(rng)
        random.seed(int(rng.integers(2**62)))  # the package draws its noise from this module
        with contextlib.redirect_stdout(io.StringIO()):
            self.lab = tclab.TCLabModel(synced=False)
        self.lab.tlast = self.time = 0.0
        self.rough = lag_model(0.7, [160], dt=3, delay=12, u0=45, y0=48, u_min=0, u_max=100)
        self.controller = PI(self.rough, 4, 50)

    def output(self) -> Array:
        return np.array([self.lab._T1])

    def measure(self) -> Array:
        return np.array([self.lab.T1])

    def advance(self, u: Array) -> None:
        self.lab.Q1(float(u[0]))
        self.time += 3
        self.lab.update(self.time)


class CartPole(Rig):
    """Gymnasium's cart-pole with a continuous force. The position and the angle are measured."""

    noise, ripple, setpoint_span, load_span = (1e-3, 5e-4), 0.05, (0.5, 0), 0.5
    pinning_error = (0, 0.5)

    def __init__(self, rng: np.random.Generator) -> None:
        from gymnasium.envs.classic_control import CartPoleEnv

        super().__init__(rng)
        self.env = CartPoleEnv()
        self.env.reset(seed=int(rng.integers(2**31)))
        self.env.x_threshold = self.env.theta_threshold_radians = math.inf  # no episodes
        # The mass and the pole's length are guessed, and the force's gain comes out 10% low.
        A = np.array([[0, 1, 0, 0], [0, 0, -0.7, 0], [0, 0, 0, 1], [0, 0, 9.8 / 0.62, 0]])
        self.rough = Plant.from_continuous(
            A,
            [0, 1 / 1.15, 0, -1 / 1.15 / 0.7],
            np.eye(4)[[0, 2]],
            dt=0.02,
            G="B",
            Q=1,
            R=[1e-5, 1e-5],
            Wy=[10, 30],
            U=0.3,
            u_min=-10,
            u_max=10,
        )
        self.controller = LQR(self.rough)

    def output(self) -> Array:
        return np.asarray(self.env.state)[[0, 2]]

    def advance(self, u: Array) -> None:
        self.env.force_mag = float(u[0])
        self.env.step(1)


class Reactor(Rig):
    """A stirred tank with an exothermic reaction. The coolant's temperature sets its own."""

    noise, ripple, setpoint_span, load_span, beyond = 0.05, 0.2, 3, 1.5, 280

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.concentration, self.temperature = 0.93, 317.0
        self.rough = lag_model(1.05, [30], dt=3, u0=295, y0=317.7, u_min=280, u_max=302)
        self.controller = PI(self.rough, 1.5, 10)

    def output(self) -> Array:
        return np.array([self.temperature])

    def advance(self, u: Array) -> None:
        c, T, minutes = self.concentration, self.temperature, 0.01
        for _ in range(5):
            rate = 7.2e10 * math.exp(-8750 / T) * c
            heating = 350 - T + 209.2 * rate + 2.092 * (float(u[0]) - T)
            c, T = c + minutes * (1 - c - rate), T + minutes * heating
        self.concentration, self.temperature = c, T


class Motor(Rig):
    """A fan motor's speed, with dry friction, quadratic drag and a winding's lag."""

    noise, ripple, setpoint_span, load_span, beyond = 0.3, 0.1, 40, 1, 400

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.speed, self.current = 150.0, 1.5
        self.rough = lag_model(17, [0.17], dt=0.01, u0=10.5, y0=150, u_min=0, u_max=24)
        self.controller = PI(self.rough, 0.1, 15)

    def output(self) -> Array:
        return np.array([self.speed])

    def advance(self, u: Array) -> None:
        w, i, h = self.speed, self.current, 0.002
        for _ in range(5):
            torque = 0.05 * i - 0.02 * math.tanh(w) - 2.4e-6 * w * abs(w)
            w, i = w + h * torque / 3.5e-4, i + h * (float(u[0]) - 2 * i - 0.05 * w) / 0.012
        self.speed, self.current = w, i


class FourTanks(Rig):
    """Johansson's four tanks, in the minimum-phase setting. The two lower levels are measured."""

    noise, ripple, setpoint_span, load_span, beyond = 0.01, 0.05, 0.8, 0.2, 30
    AREAS, OUTLETS = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    PUMPS = np.array([[0.7, 0], [0, 0.6], [0, 0.4], [0.3, 0]]) * [3.33, 3.35]

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.levels = np.array([12.26, 12.78, 1.63, 1.41])
        rates = -1 / np.array([70, 80, 25, 28])
        A = np.diag(rates) - np.diag(rates[2:], 2)
        B = 0.85 * self.PUMPS / 30
        self.rough = Plant.from_continuous(
            A, B, np.eye(2, 4) / 2, dt=2, G="B", Wy=1, u0=3, y0=[6.13, 6.39], u_min=0, u_max=6
        )
        self.controller = PI(self.rough, (3, 2.7), (15, 20))

    def output(self) -> Array:
        return self.levels[:2] / 2

    def advance(self, u: Array) -> None:
        flows = self.OUTLETS * np.sqrt(2 * 981 * np.maximum(self.levels, 0))
        inflows = self.PUMPS @ u
        inflows[:2] += flows[2:]
        self.levels = self.levels + 2 * (inflows - flows) / self.AREAS


class Exchanger(Rig):
    """A steam heater behind an equal-percentage valve, with two lags and dead time."""

    noise, ripple, setpoint_span, load_span, beyond = 0.08, 0.5, 6, 4, 200

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.shell = self.outlet = 60.0
        self.pipe = deque([50.0] * 4)
        self.rough = lag_model(0.55, [28], dt=1, delay=7, u0=50, y0=60, u_min=20, u_max=75)
        self.controller = PI(self.rough, 1.6, 28)

    def output(self) -> Array:
        return np.array([self.outlet])

    def advance(self, u: Array) -> None:
        self.pipe.append(float(u[0]))
        heated = 20 + 40 * 5 ** ((self.pipe.popleft() - 50) / 100)
        self.outlet += (self.shell - self.outlet) / 4
        self.shell += (heated - self.shell) / 25


RIGS: dict[str, type[Rig]] = {
    "TCLab": TCLab,
    "cart-pole": CartPole,
    "reactor": Reactor,
    "motor": Motor,
    "four tanks": FourTanks,
    "exchanger": Exchanger,
}
