"""The loop that a generator is added to: the plant, its filter, and whatever controls it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import independent_rows
from .._numerics.values import Array, Value
from ..errors import ArgumentError
from . import checks
from .detector import Detector
from .external import ControllerModel, controller_model
from .plant import Plant


class Path(NamedTuple):
    """Under replay, ξ moves the estimate by σ⁺ = Γσ + Bξ, and the residual by −Cσ."""

    Gamma: Array
    B: Array
    C: Array


@dataclass(frozen=True, eq=False)
class Loop(Value):
    """A plant under LQG, or under an ``external`` controller, of which there may be a ``model``.

    ``dither`` is the share of secret noise in what drives the generator.
    """

    plant: Plant
    external: bool = False
    model: ControllerModel | None = None
    dither: float = 0.0

    @classmethod
    def checked(cls, plant: Plant, controller: Any = None, dither: Any = 0.0) -> "Loop":
        """Build the loop from a caller's keywords."""
        share = checks.number(
            "dither", dither, 0, 1e6, closed=True, why="0.05 adds 5% to the loss."
        )
        if controller is None or (
            isinstance(controller, str) and controller in ("lqg", "external")
        ):
            return cls(plant, controller == "external", None, share)
        return cls(plant, True, controller_model(plant, controller), share)

    @property
    def keywords(self) -> dict[str, Any]:
        """What makes ``synthesize`` design for this loop."""
        return {
            "controller": self.model or ("external" if self.external else None),
            "dither": self.dither,
        }

    @property
    def closed(self) -> bool:
        """Whether the whole loop is known."""
        return not self.external or self.model is not None

    def require_closed(self, feature: str) -> None:
        """Refuse what depends on a controller that the toolbox has not seen."""
        if not self.closed:
            raise ArgumentError(
                f"{feature} needs a model of the controller, and this design has none. Synthesize "
                'with controller=sys, a python-control model of it, in place of "external". '
                "commission takes that argument too."
            )

    @property
    def K(self) -> Array:
        """The gain on the estimate."""
        return np.zeros(self.plant.kalman.B.shape[::-1]) if self.external else self.plant.lqg.K

    @property
    def S(self) -> Array:
        """The weight on ξ in the loss."""
        return self.plant.U if self.external else self.plant.lqg.S

    def drive(self, detector: Detector) -> Array:
        """Return M̃ E H^½, through which the whitened innovation drives the generator."""
        return detector.M @ self.plant.R @ self.plant.kalman.whitener.T

    @cached_property
    def path(self) -> Path:
        """The part of the controller that lies between ξ and the residual."""
        plant = self.plant
        if self.external:
            kalman = plant.kalman
            return Path(kalman.A - kalman.A @ kalman.L @ kalman.C, kalman.B, kalman.C)
        if not plant.walks.size:
            return Path(plant.lqg.Gamma, plant.B, plant.C)
        # Count the states from the rest that cancels the walks. What is cancelled no longer shows
        # in r, so its poles at 1 are left out: they are the integral action, and no growth.
        n, lqg, outputs = plant.n, plant.lqg, plant.walks.to_outputs
        left = outputs - plant.targets.reached @ outputs if outputs.any() else outputs
        noise = np.sqrt(np.diag(plant.R))[:, None]
        sizes = np.maximum(np.linalg.norm(outputs / noise, axis=0), 1e-290)
        rows = independent_rows(left / noise / sizes, 1e-8)
        kept = np.block([[np.eye(n), -plant.rest[0]], [np.zeros((len(rows), n)), left[rows]]])
        C = np.hstack([plant.C, (left / sizes) @ np.linalg.pinv(left[rows] / sizes)])
        A = scipy.linalg.block_diag(plant.A + plant.B @ lqg.K[:, :n], np.eye(len(rows)))
        return Path(A - A @ kept @ lqg.L @ C, kept @ plant.kalman.B, C)


def as_loop(loop: Loop | Plant) -> Loop:
    """Take a plant to mean its LQG loop."""
    return loop if isinstance(loop, Loop) else Loop(loop)
