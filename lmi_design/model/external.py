"""The user's own controller, which takes the place of the regulator."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.linalg import guarded, spectral_radius
from .._numerics.values import Array, Value
from ..errors import ArgumentError, PlantError
from . import checks
from .plant import Plant
from .sampling import PERIOD_TOLERANCE
from .systems import linear_model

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
