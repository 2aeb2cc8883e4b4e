"""The keywords that every synthesis function takes."""

from typing import Literal, TypedDict

from ..model.detector import Detector
from ..model.inputs import Channels, ControllerChoice, PerActuator, Subsets

Method = Literal["lmi", "analytic", "determinant", "nlp"]
Solver = Literal["SLSQP", "trust-constr"]


class LimitFields(TypedDict, total=False):
    """The limits of :func:`synthesize`."""

    order: int | None
    max_pole_radius: float | None
    max_injection_rms: PerActuator | None
    actuators: Channels | None
    sensors: Channels | None
    against: Subsets
    min_disk_margin: float | None
    band: tuple[float, float] | None


class Options(LimitFields, total=False):
    """The limits of :func:`synthesize`, with its options for the method and the loop."""

    method: Method
    controller: ControllerChoice | None
    dither: float
    start: Detector | None
    solver: Solver | None
    restarts: int | None
    seed: int
