"""The plant, with its noise and its cost."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from .._numerics.values import Array, Value
from ..errors import PlantError
from . import checks, systems
from .inputs import Matrix, System
from .lqg import LQG, Matrices, solve_lqg

Noise = Literal["per_step", "intensity"]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Plant(Value):
    """A discrete plant x⁺ = Ax + Bu + w, y = Cx + v, with the cost E[xᵀWx + uᵀUu] per step.

    Parameters
    ----------
    A, B, C
        Arrays, lists or sparse matrices. A 1-D ``B`` is one input and a 1-D ``C`` one output.
    Q, R
        Covariances per step of w (semidefinite) and v (definite).
    W, U
        Weights on the state (semidefinite) and the input (definite). Like ``Q`` and ``R``, each
        is a scalar, a diagonal or a matrix, and the identity by default.
    dt
        The sample period in seconds, if known. It only labels times.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.Plant([[0.9, 0.1], [0, 0.8]], [0, 0.1], [1, 0], R=0.01, dt=0.1)
    Plant(n=2, m=1, p=1, dt=0.1)
    """

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    W: Array
    U: Array
    dt: float | None

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix,
        *,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        W: Matrix | None = None,
        U: Matrix | None = None,
        dt: float | None = None,
    ) -> None:
        A, B, C = checks.state_space("ABC", A, B, C)
        self._assign(
            A=A,
            B=B,
            C=C,
            Q=checks.weight("Q", Q, len(A), definite=False),
            R=checks.weight("R", R, len(C), definite=True),
            W=checks.weight("W", W, len(A), definite=False),
            U=checks.weight("U", U, B.shape[1], definite=True),
            dt=checks.period(dt),
        )

    @classmethod
    def from_continuous(
        cls,
        A: Matrix,
        B: Matrix,
        C: Matrix,
        *,
        dt: float | None = None,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        W: Matrix | None = None,
        U: Matrix | None = None,
        noise: Noise = "per_step",
    ) -> "Plant":
        """Sample ẋ = Ax + Bu with a zero-order hold at the period ``dt``, which is required.

        ``Q`` and ``R`` are covariances per step. With ``noise="intensity"`` they are the
        intensities of continuous white noises instead. ``W`` and ``U`` are always per step.

        Parameters
        ----------
        A, B, C, Q, R, W, U
            As for :class:`Plant`.
        dt
            The sample period in seconds.
        noise
            "per_step" or "intensity".

        Returns
        -------
        Plant
            The sampled plant.

        Examples
        --------
        >>> import lmi_design as ld
        >>> ld.Plant.from_continuous(0, 1, 1, dt=0.5).B.tolist()
        [[0.5]]
        """
        step = checks.period(dt)
        if step is None:
            raise PlantError("A continuous system needs a sample period. Pass dt, in seconds.")
        if noise not in ("per_step", "intensity"):
            raise PlantError(f"noise must be 'per_step' or 'intensity', not {noise!r}.")
        A, B, C = checks.state_space("ABC", A, B, C)
        sampled = systems.zero_order_hold(A, B, C, step)
        if noise == "intensity":
            Q = systems.sampled_noise(A, checks.weight("Q", Q, len(A), definite=False), step)
            R = checks.weight("R", R, len(C), definite=True) / step
        return cls(*sampled, C, Q=Q, R=R, W=W, U=U, dt=step)

    @classmethod
    def from_system(
        cls,
        sys: System,
        *,
        dt: float | None = None,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        W: Matrix | None = None,
        U: Matrix | None = None,
        noise: Noise = "per_step",
    ) -> "Plant":
        """Take a python-control or scipy.signal system, and sample it at ``dt`` if continuous.

        A transfer function is realised in state space first. ``Q`` and ``W`` then refer to that
        realisation, so pass a state-space model when the states have a meaning.

        Parameters
        ----------
        sys
            The model.
        dt, Q, R, W, U, noise
            As for :meth:`from_continuous`.

        Returns
        -------
        Plant
            The sampled plant.

        Examples
        --------
        >>> import lmi_design as ld
        >>> import control
        >>> ld.Plant.from_system(control.ss(-1, 1, 1, 0), dt=0.5)
        Plant(n=1, m=1, p=1, dt=0.5)
        """
        A, B, C, continuous, own_period = systems.unpack(sys)
        if continuous:
            return cls.from_continuous(A, B, C, dt=dt, Q=Q, R=R, W=W, U=U, noise=noise)
        if noise != "per_step":
            raise PlantError("A discrete system takes Q and R per step. Leave out noise=.")
        return cls(A, B, C, Q=Q, R=R, W=W, U=U, dt=systems.agreed_period(own_period, dt))

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def m(self) -> int:
        """The number of inputs."""
        return self.B.shape[1]

    @property
    def p(self) -> int:
        """The number of outputs."""
        return self.C.shape[0]

    @cached_property
    def lqg(self) -> LQG:
        """The LQG controller, solved on first use and then kept."""
        return solve_lqg(Matrices(self.A, self.B, self.C, self.Q, self.R, self.W, self.U))

    def __repr__(self) -> str:
        return f"Plant(n={self.n}, m={self.m}, p={self.p}, dt={self.dt})"


def as_plant(plant: Plant | System) -> Plant:
    """Accept a Plant, or a discrete system with identity weights."""
    return plant if isinstance(plant, Plant) else Plant.from_system(plant)
