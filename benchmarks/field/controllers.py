"""Ordinary controllers with actuator limits. Each is told only its own clipped command."""

from typing import Any, Protocol

import control
import numpy as np

from lmi_design import Plant
from lmi_design._numerics.values import Array

PerChannel = float | tuple[float, ...] | Array


class Controller(Protocol):
    """What runs in the loop."""

    def command(self, y: Array, setpoint: Array) -> Array:
        """Take a measurement, and return the absolute command."""

    def model(self) -> Any:
        """Return the controller's linear model, from the error to the command."""


class PI:
    """One PI for each pair of sensor and actuator. The integral stays within the range.

    ``steps`` is the integral time in steps.
    """

    def __init__(self, plant: Plant, gain: PerChannel, steps: PerChannel) -> None:
        self.plant, self.integral = plant, plant.u0.copy()
        self.gain = np.zeros(plant.m) + gain
        self.reset = self.gain / np.asarray(steps)

    def clipped(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.plant.u_min), self.plant.u_max)

    def wanted(self, error: Array) -> Array:
        """Return the command before it is clipped, and advance the integral."""
        wanted = self.integral + self.gain * error
        self.integral = self.clipped(self.integral + self.reset * error)
        return wanted

    def command(self, y: Array, setpoint: Array) -> Array:
        return self.clipped(self.wanted(setpoint - y))

    def model(self) -> Any:
        identity = np.eye(self.plant.m)
        return control.ss(
            identity, identity, np.diag(self.reset), np.diag(self.gain), self.plant.dt
        )


class PID(PI):
    """A PI with a filtered derivative of the error. ``lead`` is the derivative time in steps."""

    POLE = 0.6

    def __init__(self, plant: Plant, gain: float, steps: float, lead: float) -> None:
        super().__init__(plant, gain, steps)
        self.lead, self.error, self.slope = lead, np.zeros(1), np.zeros(1)

    def command(self, y: Array, setpoint: Array) -> Array:
        error = setpoint - y
        self.slope = self.POLE * self.slope + (1 - self.POLE) * (error - self.error)
        self.error = error
        return self.clipped(self.wanted(error) + self.gain * self.lead * self.slope)

    def model(self) -> Any:
        size = self.gain.item() * self.lead * (1 - self.POLE)
        return super().model() + control.tf([size, -size], [1, -self.POLE], self.plant.dt)


class LQR:
    """State feedback from an observer, both designed on the rough model."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self.estimate = plant, np.zeros(plant.n)

    def command(self, y: Array, setpoint: Array) -> Array:
        plant, lqg = self.plant, self.plant.lqg
        filtered = self.estimate + lqg.L @ (y - plant.C @ self.estimate)
        wanted = lqg.K @ (filtered - plant.targets.state @ setpoint)
        u = np.minimum(np.maximum(wanted, plant.u_min), plant.u_max)
        self.estimate = plant.A @ filtered + plant.B @ u
        return u

    def model(self) -> Any:
        plant, lqg = self.plant, self.plant.lqg
        closed, correction = plant.A + plant.B @ lqg.K, np.eye(plant.n) - lqg.L @ plant.C
        return control.ss(
            closed @ correction, -closed @ lqg.L, lqg.K @ correction, -lqg.K @ lqg.L, plant.dt
        )
