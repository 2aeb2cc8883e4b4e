"""The running controller as matrices, built from the filter, regulator and generator equations."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError, warn
from .detector import Detector
from .loop import Loop, as_loop
from .plant import Plant


@dataclass(frozen=True, eq=False)
class Controller:
    """One step of the controller, in deviations from the operating point.

    Its state c is the estimate x̂(t|t−1) with its walks, then ζ, then the state of the model of an
    external controller. Without such a model, the command is ξ alone.

    ``innovation``, ``injection``, ``command`` and ``advance`` act on the stacked vector (c, y).
    The next state is advance @ (c, y) + ``from_input`` @ u + ``from_dither`` @ ν, with u the input
    that was applied and ν unit white noise.
    """

    loop: Loop
    innovation: Array
    injection: Array
    command: Array
    advance: Array
    from_input: Array
    from_dither: Array

    @classmethod
    def of(cls, loop: Loop | Plant, detector: Detector | None) -> "Controller":
        """Build the controller with a generator, or without one for None."""
        loop = as_loop(loop)
        kalman, model, (m, p) = loop.plant.kalman, loop.model, (loop.plant.m, loop.plant.p)
        sizes = [len(kalman.A), detector.order if detector else 0, len(model.A) if model else 0]
        predicted, zeta, own, y = np.split(np.eye(sum(sizes) + p), np.cumsum(sizes))
        innovation = y - kalman.C @ predicted
        estimate = predicted + kalman.L @ innovation
        command, injection = loop.K @ estimate, np.zeros((m, sum(sizes) + p))
        from_dither = np.zeros((sum(sizes), p if detector and loop.dither else 0))
        if model is not None:
            command, own = model.C @ own - model.D @ y, model.A @ own - model.B @ y
        if detector is not None:
            injection = detector.K @ zeta
            if loop.dither:
                from_dither = zeta.T[:-p] @ loop.drive(detector) * np.sqrt(loop.dither)
            zeta = detector.A @ zeta + detector.M @ kalman.E @ innovation  # E r = y − C x̂
        return cls(
            loop,
            innovation,
            injection,
            command + injection,
            np.vstack([kalman.A @ estimate, zeta, own]),
            predicted.T[:-p] @ kalman.B,
            from_dither,
        )

    @classmethod
    def of_monitor(cls, loop: Loop, detector: Detector | None) -> "Controller":
        """Build what the monitor runs. An external controller stays outside, even with a model."""
        return cls.of(replace(loop, model=None), detector)

    def from_reference(self) -> tuple[Array, Array]:
        """Return what a setpoint adds to the command, and to the next state."""
        plant, model = self.loop.plant, self.loop.model
        to_state = np.zeros((self.size, plant.p))
        if model is not None:
            to_state[self.size - len(model.A) :] = model.B
            return model.D, to_state
        if not np.abs(np.trace(plant.targets.reached)) > 0.5:
            raise ArgumentError(
                "No steady input moves this plant's outputs, so it cannot follow a reference. "
                "Leave it out, or measure an output that has a steady-state gain."
            )
        return plant.targets.input - self.loop.K[:, : plant.n] @ plant.targets.state, to_state

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.advance)

    @property
    def update(self) -> Array:
        """The next state from (c, y), when the command is applied as it is."""
        return self.advance + self.from_input @ self.command

    def state_space(self) -> list[Array]:
        """Return A, B, C and D from y to u."""
        return [*np.hsplit(self.update, [self.size]), *np.hsplit(self.command, [self.size])]

    def around(self, plant: Plant) -> tuple[Array, Array, Array]:
        """Close the loop over s = (x, c).

        Returns the state matrix, the matrix through which a sensor error enters, and the map
        from s to (c, y) without that error.
        """
        n, size = plant.n, self.size
        seen = np.zeros((size + plant.p, n + size))
        seen[:size, n:], seen[size:, :n] = np.eye(size), plant.C
        feedback = np.vstack([plant.B @ self.command, self.update])
        A = feedback @ seen
        A[:n, :n] += plant.A
        return A, feedback[:, size:], seen


def warn_if_unreachable(plant: Plant, setpoints: Array) -> bool:
    """Warn if the plant cannot hold some row of ``setpoints``, and say whether it did."""
    noise = np.sqrt(np.diag(plant.R))
    missed = np.abs(setpoints - setpoints @ plant.targets.reached.T) / noise
    size = np.abs(setpoints / noise).max(axis=1, keepdims=True)
    if not (missed > 0.1 + 1e-3 * size).any():
        return False
    warn(
        "The inputs cannot hold all outputs at that reference, so the loop goes to the nearest "
        "steady state. Give a reference that the plant can rest at."
    )
    return True
