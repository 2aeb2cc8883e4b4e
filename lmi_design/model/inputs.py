"""The types that public functions accept."""

from collections.abc import Callable, Iterable
from typing import Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike

from .._numerics.values import Array


class Sparse(Protocol):
    """A scipy.sparse matrix."""

    def toarray(self) -> Array:
        """Return the dense matrix."""


class System(Protocol):
    """A linear system of python-control or scipy.signal."""

    @property
    def dt(self) -> float | bool | None:
        """The sample period, or the library's marker for a continuous or unknown time base."""


Matrix: TypeAlias = ArrayLike | Sparse
Channels: TypeAlias = int | Iterable[int]
PerActuator: TypeAlias = float | Iterable[float | None]
ControllerChoice: TypeAlias = Literal["lqg", "external"] | System
Signal: TypeAlias = ArrayLike | Callable[[int], ArrayLike]
Subsets: TypeAlias = Literal["all", "each", "any"] | Iterable[Iterable[int]]
