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

    def command(self, y: Array, setpoint: Array) -> Array:
        low, high, error = self.plant.u_min, self.plant.u_max, setpoint - y
        wanted = self.integral + self.gain * error
        self.integral = np.minimum(np.maximum(self.integral + self.reset * error, low), high)
        return np.minimum(np.maximum(wanted, low), high)

    def model(self) -> Any:
        identity = np.eye(self.plant.m)
        return control.ss(
            identity, identity, np.diag(self.reset), np.diag(self.gain), self.plant.dt
        )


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
