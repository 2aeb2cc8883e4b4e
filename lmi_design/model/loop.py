"""The loop, under the toolbox's regulator or under the user's own controller."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import guarded, independent_rows, spectral_radius
from .._numerics.values import Array, Value
from ..errors import ArgumentError, PlantError
from . import checks
from .detector import Detector
from .discretise import PERIOD_TOLERANCE
from .plant import Plant
from .realisation import linear_model

# --------------------------------------------------------------------------------------------------
# The user's own controller, which takes the place of the regulator.

_STABILITY_MARGIN = 1e-12  # a pole nearer than this to the unit circle is on it, up to round-off


@dataclass(frozen=True, eq=False)
class ControllerModel(Value):
    """This is the state-space model of the user's own discrete controller.

    Its input is the error, which is the setpoint minus y, and its output is the command. It may
    have no states.

    Attributes
    ----------
    A, B, C, D
        The state, input, output and feedthrough matrices.
    """

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def checked(cls, plant: Plant, A: Any, B: Any, C: Any, D: Any) -> "ControllerModel":
        """Return the model if it fits the plant and stabilises it."""
        D = np.atleast_2d(checks.real_array("The controller's D", D, ArgumentError))
        if D.shape != (plant.m, plant.p):
            raise ArgumentError(
                f"The controller has {D.shape[1]} input(s) and {len(D)} output(s). It needs one "
                f"input per sensor ({plant.p}), the error, and one output per actuator ({plant.m})."
            )
        if np.size(A):
            A, B, C = checks.state_space("ABC", A, B, C, ArgumentError)
        else:
            A, B, C = np.zeros((0, 0)), np.zeros((0, plant.p)), np.zeros((plant.m, 0))
        if (len(C), B.shape[1]) != D.shape:
            raise ArgumentError("The controller's B and C do not fit its D. Correct the model.")
        model = cls(A, B, C, D)
        radius = model._closed_loop_radius(plant, 1)
        if not radius < 1 - _STABILITY_MARGIN:
            hint = (
                "With the opposite sign the loop is stable, so pass its negative"
                if model._closed_loop_radius(plant, -1) < 1
                else "Check its sign and its gains, and the plant's dead time"
            )
            raise ArgumentError(
                f"The controller does not stabilise the plant: the loop has a pole of modulus "
                f"{radius:.6g}. It is taken in negative feedback, u = controller (reference - y). "
                f"{hint}."
            )
        return model

    @guarded("closing the loop")
    def _closed_loop_radius(self, plant: Plant, sign: int) -> float:
        """Return the loop's spectral radius, with the command multiplied by ``sign``."""
        B = sign * plant.B
        return spectral_radius(
            np.block([[plant.A - B @ self.D @ plant.C, B @ self.C], [-self.B @ plant.C, self.A]])
        )


def controller_model(plant: Plant, sys: Any) -> ControllerModel:
    """Convert a python-control or scipy.signal model of a discrete controller, and check it."""
    import control

    if isinstance(sys, ControllerModel):
        return ControllerModel.checked(plant, sys.A, sys.B, sys.C, sys.D)
    if not hasattr(sys, "dt") or isinstance(sys, Plant):
        raise ArgumentError(
            f'controller is {checks.shown(sys)}. Give "lqg", "external", or a python-control model.'
        )
    if isinstance(sys, control.TransferFunction):
        static = all(len(x) == 1 for rows in (sys.num, sys.den) for row in rows for x in row)
    else:
        static = isinstance(sys, control.StateSpace) and not sys.nstates
    if static:  # a gain has no time base
        return ControllerModel.checked(plant, (), (), (), np.real(sys(1, squeeze=False)))
    try:
        model = linear_model(sys)
    except PlantError as error:
        raise ArgumentError(f"The controller cannot be used. {error}") from error
    if model.continuous:
        raise ArgumentError(
            "The controller is continuous, and how it is sampled changes the loop. Pass it as it "
            'runs, such as control.c2d(controller, plant.dt, "tustin").'
        )
    if (
        model.period
        and plant.dt
        and not math.isclose(model.period, plant.dt, rel_tol=PERIOD_TOLERANCE)
    ):
        raise ArgumentError(
            f"The controller has period {model.period:g} and the plant {plant.dt:g}. Sample both "
            "at the period of the loop."
        )
    return ControllerModel.checked(plant, model.A, model.B, model.C, model.D)


def pid_controller(plant: Plant, gains: Sequence[Any], filter_pole: float) -> ControllerModel:
    """Return the PID with these three matrices of gains per step, if it stabilises the plant.

    The derivative is the change of the error after a low-pass filter with that pole.
    """
    proportional, integral, derivative = (np.array(x, float) for x in gains)
    parts = [(np.zeros((0, 0)), np.zeros((0, plant.p)), np.zeros((plant.m, 0)))]
    if integral.any():  # on the side with fewer channels, so that none of its states is idle
        states = np.eye(min(plant.m, plant.p))
        parts.append(
            (states, integral, states) if plant.m <= plant.p else (states, states, integral)
        )
    share, errors = 1 - filter_pole, np.eye(plant.p)
    if derivative.any():
        parts.append((filter_pole * errors, share * errors, -share * derivative))
    A, B, C = zip(*parts, strict=True)
    direct = proportional + share * derivative
    return ControllerModel.checked(
        plant, scipy.linalg.block_diag(*A), np.vstack(B), np.hstack(C), direct
    )


# --------------------------------------------------------------------------------------------------
# The loop that a generator is added to: the plant, its filter, and whatever controls it.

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
                f"{feature} needs a model of the controller, and this design has none. Give a "
                "discrete model of it as `controller=`."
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
