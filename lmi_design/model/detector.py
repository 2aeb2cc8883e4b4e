"""The signal generator that exposes a replay."""

from dataclasses import dataclass
from typing import Any

from .._numerics.values import Array, Value, assign
from ..errors import ArgumentError
from . import checks
from .checks import Matrix
from .plant import Plant


@dataclass(frozen=True, eq=False, init=False)
class Detector(Value):
    """A generator is the filter that turns the residual into the signal ξ on the input.

    Its equations are ζ⁺ = Ã ζ + M̃ (y − C x̂) and ξ = K̃ ζ. The signal ξ is added to the
    controller's command. See docs/theory.md.

    Parameters
    ----------
    A, M, K
        The matrices Ã, M̃ and K̃. A 1-D ``M`` means one sensor, and a 1-D ``K`` one actuator. The
        object keeps read-only copies.

    Attributes
    ----------
    A
        The state matrix Ã.
    M
        The input matrix M̃, with one column per sensor.
    K
        The output matrix K̃, with one row per actuator.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.Detector(0.97, 1.0, -0.64).order
    1
    """

    A: Array
    M: Array
    K: Array

    def __init__(self, A: Matrix, M: Matrix, K: Matrix) -> None:
        A, M, K = checks.state_space("AMK", A, M, K, ArgumentError)
        assign(self, {"A": A, "M": M, "K": K})

    @property
    def order(self) -> int:
        """The number of the generator's states, q."""
        return len(self.A)


def check_fit(plant: Plant, detector: Any) -> Detector:
    """Return ``detector`` if it has the plant's inputs and outputs."""
    if not isinstance(detector, Detector):
        raise ArgumentError(
            f"Expected a Detector, but got {type(detector).__name__}. "
            "Pass Detector(A, M, K), or design.detector."
        )
    if detector.M.shape[1] != plant.p or detector.K.shape[0] != plant.m:
        raise ArgumentError(
            f"The detector does not fit the plant: M has shape {detector.M.shape} and K "
            f"{detector.K.shape}, but they must have shapes {(detector.order, plant.p)} "
            f"and {(plant.m, detector.order)}."
        )
    return detector
