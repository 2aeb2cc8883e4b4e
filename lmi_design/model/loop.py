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

# A sensor drift that the inputs cancel to within this share of its size counts as cancelled.
_CANCELLED_TOLERANCE = 1e-8


class Path(NamedTuple):
    """The path from ξ to the residual under replay.

    The mismatch σ of the controller's state obeys σ⁺ = Γσ + Bξ, and adds −Cσ to the residual.
    """

    Gamma: Array
    B: Array
    C: Array


@dataclass(frozen=True, eq=False)
class Loop(Value):
    """A loop is a plant with its controller, to which a generator is added.

    Attributes
    ----------
    plant
        The plant, with its Kalman filter.
    external
        True for the user's own controller, and False for the plant's LQG.
    model
        The model of the external controller, or None.
    dither
        The covariance of the secret noise that drives the generator, as a multiple of the
        covariance with which the residual drives it.
    """

    plant: Plant
    external: bool = False
    model: ControllerModel | None = None
    dither: float = 0.0

    @classmethod
    def checked(cls, plant: Plant, controller: Any = None, dither: Any = 0.0) -> "Loop":
        """Build the loop from a caller's keywords."""
        share = checks.number(
            "dither", dither, 0, 1e6, closed=True, why="A dither of 0.05 adds 5% to the loss."
        )
        if controller is None or (
            isinstance(controller, str) and controller in ("lqg", "external")
        ):
            return cls(plant, controller == "external", None, share)
        return cls(plant, True, controller_model(plant, controller), share)

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords with which ``synthesize`` designs for this loop."""
        return {
            "controller": self.model or ("external" if self.external else None),
            "dither": self.dither,
        }

    @property
    def closed(self) -> bool:
        """Whether the controller is known, as the LQG or as a model of the external one."""
        return not self.external or self.model is not None

    def require_closed(self, feature: str) -> None:
        """Raise ArgumentError if the controller is unknown. ``feature`` names what needs it."""
        if not self.closed:
            raise ArgumentError(
                f"{feature} needs a model of the controller, and this design has none. Synthesize "
                'with controller=sys, a python-control model of it, in place of "external". '
                "commission takes that argument too."
            )

    @property
    def K(self) -> Array:
        """The regulator's gain on the estimate, which is zero under an external controller."""
        return np.zeros(self.plant.kalman.B.shape[::-1]) if self.external else self.plant.lqg.K

    @property
    def S(self) -> Array:
        """The weight on ξ in the loss."""
        return self.plant.U if self.external else self.plant.lqg.S

    def drive(self, detector: Detector) -> Array:
        """Return M̃ E H^½, the matrix through which the whitened residual drives the generator."""
        return detector.M @ self.plant.R @ self.plant.kalman.whitener.T

    @cached_property
    def path(self) -> Path:
        """The part of the controller that lies between ξ and the residual."""
        plant = self.plant
        if self.external:
            kalman = plant.kalman
            return Path(kalman.dynamics, kalman.B, kalman.C)
        if not plant.walks.size:
            return Path(plant.lqg.Gamma, plant.B, plant.C)
        # Take the state as the deviation from the steady state that cancels the drift. A walk that
        # is cancelled never shows in r, so its pole at 1 is left out: that pole is the controller's
        # integral action, and not growth. docs/theory.md gives the equations.
        n, lqg, to_outputs = plant.n, plant.lqg, plant.walks.to_outputs
        uncancelled = (
            to_outputs - plant.targets.reached @ to_outputs if to_outputs.any() else to_outputs
        )
        noise_std = np.sqrt(np.diag(plant.R))[:, None]
        sizes = np.maximum(np.linalg.norm(to_outputs / noise_std, axis=0), 1e-290)
        rows = independent_rows(uncancelled / noise_std / sizes, _CANCELLED_TOLERANCE)
        projection = np.block(
            [[np.eye(n), -plant.rest[0]], [np.zeros((len(rows), n)), uncancelled[rows]]]
        )
        C = np.hstack([plant.C, (uncancelled / sizes) @ np.linalg.pinv(uncancelled[rows] / sizes)])
        A = scipy.linalg.block_diag(plant.A + plant.B @ lqg.K[:, :n], np.eye(len(rows)))
        return Path(A - A @ projection @ lqg.L @ C, projection @ plant.kalman.B, C)


def as_loop(loop: Loop | Plant) -> Loop:
    """Return ``loop`` itself, or the LQG loop of a plant."""
    return loop if isinstance(loop, Loop) else Loop(loop)
