"""A random signal added to the input: the classical defence against replay."""

from dataclasses import dataclass

from .._numerics.linalg import lyapunov
from .._numerics.values import Array, Value
from .plant import Plant


@dataclass(frozen=True, eq=False, repr=False)
class Watermark(Value):
    """The stationary signal ζ⁺ = A ζ + N ν, ξ = K ζ, where ν is secret unit white noise.

    Attributes
    ----------
    kind
        "white" or "coloured".
    loss
        The mean cost per step above that of plain LQG.
    statistic_increase
        How much a long replay raises the mean of the chi-square statistic.
    plant, A, N, K
        The plant that it is for, and the matrices above.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.white_watermark(ld.examples.dc_motor(), 700).kind
    'white'
    """

    plant: Plant
    A: Array
    N: Array
    K: Array
    kind: str
    loss: float
    statistic_increase: float

    @property
    def covariance(self) -> Array:
        """Λ, the covariance of ξ."""
        return self.K @ lyapunov(self.A, self.N @ self.N.T) @ self.K.T

    @property
    def cost(self) -> float:
        """The mean cost per step with the watermark."""
        return self.plant.lqg.cost + self.loss

    def __repr__(self) -> str:
        return (
            f"Watermark({self.kind}, loss={self.loss:.6g}, "
            f"statistic_increase={self.statistic_increase:.4g})"
        )
