"""A random signal added to the input: the classical defence against replay."""

from dataclasses import dataclass

from .._numerics.linalg import lyapunov
from .._numerics.values import Array, Value
from .plant import Plant


@dataclass(frozen=True, eq=False, repr=False)
class Watermark(Value):
    """A watermark is a secret random signal ξ that is added to the input of plain LQG.

    It is the stationary signal ξ = K ζ, where ζ⁺ = A ζ + N e, and e is secret white noise with unit
    covariance. :func:`white_watermark` and :func:`coloured_watermark` return one.

    Attributes
    ----------
    plant
        The plant for which it was made.
    A
        The state matrix of the filter that shapes the noise.
    N
        The matrix through which the noise enters that filter.
    K
        The output matrix of that filter.
    kind
        "white" or "coloured".
    loss
        The mean cost per step above that of plain LQG.
    statistic_increase
        How much a long replay raises the mean of the chi-square statistic.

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
        """The covariance Q_ξ of the signal ξ."""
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
