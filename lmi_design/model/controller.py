"""The running controller as matrices, built from the filter, regulator and generator equations."""

from dataclasses import dataclass

import numpy as np

from .._numerics.values import Array
from .detector import Detector
from .plant import Plant


@dataclass(frozen=True, eq=False)
class Controller:
    """One step of the controller, whose state is c = (x̂(t|t−1), ζ).

    ``innovation``, ``injection``, ``command`` and ``drift`` act on the stacked vector (c, y).
    The next state is drift @ (c, y) + ``from_input`` @ u, with u the input that was applied.
    """

    innovation: Array
    injection: Array
    command: Array
    drift: Array
    from_input: Array

    @classmethod
    def of(cls, plant: Plant, detector: Detector | None) -> "Controller":
        """Build the controller with a generator, or plain LQG for None."""
        n, m, p, lqg = plant.n, plant.m, plant.p, plant.lqg
        q = 0 if detector is None else detector.order
        predicted, zeta, y = np.split(np.eye(n + q + p), [n, n + q])
        innovation = y - plant.C @ predicted
        estimate = predicted + lqg.L @ innovation
        injection, next_zeta = np.zeros((m, n + q + p)), zeta
        if detector is not None:
            injection = detector.K @ zeta
            next_zeta = detector.A @ zeta + detector.M @ lqg.E @ innovation  # E r = y − C x̂
        return cls(
            innovation,
            injection,
            lqg.K @ estimate + injection,
            np.vstack([plant.A @ estimate, next_zeta]),
            np.vstack([plant.B, np.zeros((q, m))]),
        )

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.drift)

    @property
    def update(self) -> Array:
        """The next state from (c, y), when the command is applied as it is."""
        return self.drift + self.from_input @ self.command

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
