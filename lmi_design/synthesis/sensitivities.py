"""The sensitivity at each actuator and sensor, which is affine in the generator."""

from typing import NamedTuple

import numpy as np

from .._numerics.response import Response
from .._numerics.values import Array
from ..analysis.channel import Channel
from ..model.controller import Controller
from .problem import Generator

_SPREAD = np.sinh(np.linspace(-4.2, 4.2, 25))  # offsets from a pole's angle, in pole widths
_LARGEST_GAP = 0.2  # of the distance to a generator's pole: a wider gap in the grid is filled


class Grid(NamedTuple):
    """The terms of 𝒮ⱼ − ½ = ``plain`` + ``to_loop`` F̄ ``from_loop``, on a grid of angles.

    The first axis of each term is the actuator or sensor j, and the second is the angle.
    """

    angles: Array
    plain: Array
    to_loop: Array
    from_loop: Array

    def parts(self, generator: Generator) -> tuple[Array, Array, Array]:
        """Return 𝒮ⱼ − ½, and for its slopes to_loop K̄ (zI − Ã)⁻¹ and Φ(z) from_loop."""
        A, M, K = generator
        resolvent = np.linalg.inv(np.exp(1j * self.angles)[:, None, None] * np.eye(len(A)) - A)
        out = self.to_loop @ K
        states = (resolvent @ (self.from_loop @ M.T).transpose(1, 2, 0)).transpose(2, 0, 1)
        onward = (out.swapaxes(0, 1) @ resolvent).swapaxes(0, 1)
        return self.plain + np.sum(out * states, axis=2), onward, states

    def lacking(self, A: Array, share: float) -> Array:
        """Return the angles near the poles of A at which the grid is too coarse.

        At those, the nearest grid angle is further away than ``share`` times the distance to the
        pole. A pole's width is its distance from the unit circle.
        """
        poles = np.linalg.eigvals(A)
        poles = poles[poles.imag >= 0, None]
        widths = 1 - np.abs(poles)
        wanted = np.clip(np.abs(np.angle(poles)) + widths * _SPREAD, 0, np.pi).ravel()
        after = np.clip(np.searchsorted(self.angles, wanted), 1, len(self.angles) - 1)
        gaps = np.minimum(self.angles[after] - wanted, wanted - self.angles[after - 1])
        return wanted[gaps > share * (widths * np.hypot(1, _SPREAD)).ravel()]


class Sensitivities:
    """The responses of the loop without a generator, from which the sensitivities follow.

    The grid ``base`` resolves that loop's poles. It also keeps each angle at which a generator has
    broken the margin.
    """

    def __init__(self, channel: Channel) -> None:
        plant, controller = channel.plant, Controller.of(channel.loop, None)
        A, from_sensor, seen = controller.around(plant)
        to_generator = channel.from_sensors @ plant.kalman.E @ controller.innovation
        # Inputs: an error at each actuator, an error at each sensor, and the generator's output.
        inputs = [np.eye(len(A), plant.n) @ plant.B, from_sensor]
        inputs.append(np.vstack([plant.B, controller.from_input]) @ channel.to_actuators)
        # Outputs: the command, the measurement, and the generator's input.
        outputs = [controller.command @ seen, seen[controller.size :], to_generator @ seen]
        self.response = Response.of(A, np.hstack(inputs), np.vstack(outputs))
        self.count = count = plant.m + plant.p
        self.direct = np.zeros(self.response.shape)
        self.direct[count:, plant.m : count] = to_generator[:, controller.size :]
        self.direct[: plant.m, count:] = channel.to_actuators
        self.base = self._at(self.response.angles(1.0, density=3))

    def _at(self, angles: Array) -> Grid:
        values, k = self.response(np.exp(1j * angles)) + self.direct, self.count
        plain = np.einsum("tjj->jt", values[:, :k, :k]) + 0.5
        return Grid(
            angles, plain, values[:, :k, k:].swapaxes(0, 1), values[:, k:, :k].transpose(2, 0, 1)
        )

    def refined(self, angles: Array) -> Grid:
        """Return the base grid with more angles."""
        if not len(angles):
            return self.base
        merged, order = np.unique(np.append(self.base.angles, angles), return_index=True)
        pairs = zip(self.base[1:], self._at(angles)[1:], strict=True)
        return Grid(merged, *(np.concatenate(pair, axis=1)[:, order] for pair in pairs))

    def grid_for(self, A: Array) -> Grid:
        """Return a grid that resolves a generator's poles too."""
        return self.refined(self.base.lacking(A, _LARGEST_GAP))
