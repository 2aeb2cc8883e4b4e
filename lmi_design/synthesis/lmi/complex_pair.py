"""The iteration for a complex eigenvalue, with the generator's poles left to the SDP."""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.values import Array
from ..problem import Candidate, Generator, Start, Task
from ..realisations import rotation, stacked
from . import programs, solver
from .trust_region import TrustRegion

_POLE_MARGIN = 2e-6  # the SDP aims this far inside the pole radius, to allow for its own error
_OBJECTIVE_TOLERANCE = 1e-8  # a loss within this share of the SDP's objective agrees with it
_DIRECTION_STEP = 0.5  # the largest step in M₁, as a share of its norm
_FROZEN_STEP = 1e-6  # the same with one output, where ℓ only sets the scale of the state


class _Solved(NamedTuple):
    """The unknowns of the complex-pair SDP at its solution."""

    X: Array
    Y1: Array
    N: Array


class ComplexPair(TrustRegion[_Solved]):
    """Alternate the complex-pair SDP with the step SDP, which moves z and ℓ.

    The parameters x are the angle ω and the entries of M₁. The rows of √ε M₁ are Re ℓ and, at order
    2, Im ℓ.
    """

    kind = "complex pair"

    def __init__(self, task: Task, start: Start, order: int) -> None:
        self.task, self.q, self.a = task, order, start.a / np.linalg.norm(start.a)
        self.ell_zeta = np.array([1, 1j])[:order]  # the left eigenvector's generator part
        self.epsilon = 1 - task.delta**-2 if order == 2 else 1.0
        # Choose the phase of ℓ that makes its real part longest.
        ell = start.ell * np.exp(-0.5j * np.angle(start.ell @ start.ell))
        M1 = stacked(ell)[:order]
        super().__init__(np.append(start.angle, M1 / np.linalg.norm(M1)))

    def _unpack(self, x: Array) -> tuple[complex, Array, Array]:
        """Return z, the centre Ã₀ and M₁."""
        z = self.task.point(x[0])
        centre = rotation(z) / self.task.delta**2 if self.q == 2 else np.zeros((1, 1))
        return z, centre, x[1:].reshape(self.q, -1)

    def _data(self, x: Array, G: Array, penalty: float) -> tuple[dict[str, Any], float]:
        """Return the parameters of the exact problem at x, and the unit of N."""
        task, epsilon, current = self.task, self.epsilon, self.current
        z, centre, M1 = self._unpack(x)
        ell_G = np.sqrt(epsilon) * self.ell_zeta @ M1 @ G  # ℓᵀḠ(z)
        on_X = z * self.ell_zeta - self.ell_zeta @ centre
        size = np.linalg.norm(on_X)
        if current is None:  # the start's input direction tells the size of N
            unit = float(size / abs(ell_G @ self.a))
            usage = float(np.max(np.abs(unit * task.cap_rows @ self.a) ** 2, initial=0))
        else:
            unit, usage = float(np.sqrt(current.loss)), current.usage
        data = {
            "M1": M1,
            "on_X": stacked(on_X) / size,
            "on_Y1": stacked(epsilon * self.ell_zeta) / size,
            "on_N": stacked(ell_G) * unit / size,
            "slack_price": penalty / (1 if current is None else self.state.X[0, 0]),
            **programs.gramian_data(centre, epsilon),
            **programs.loss_data(task.cap_rows, unit, usage, penalty),
            **programs.pole_data(0.0, 1.0, task.radius - _POLE_MARGIN),
        }
        return data, unit

    def _problem(self, moving: bool) -> Any:
        task = self.task
        return programs.eigenvalue_problem(self.q, *task.response.shape, len(task.cap_rows), moving)

    def solve_at(self, x: Array, penalty: float) -> tuple[str, Candidate | None, _Solved | None]:
        """Solve the complex-pair SDP at x, and recover the generator."""
        z, centre, M1 = self._unpack(x)
        G = self.task.response.at(z)
        data, unit = self._data(x, G, penalty)
        solution = solver.solve(self._problem(moving=False), **data)
        if not solution.values or not np.linalg.det(solution.values["X"]) > 0:
            return solution.status, None, None
        X, Y1, N = solution.values["X"], solution.values["Y1"], solution.values["N"] * unit
        K, M = np.linalg.solve(X, N.T).T, -np.sqrt(self.epsilon) * M1
        # Take Ã from the eigenvalue equation, which then holds whatever the solver's accuracy.
        shift = stacked(-self.ell_zeta @ M @ G @ K)
        if self.q == 2:
            A = rotation(z) - shift
        else:  # the imaginary part of the equation fixes the gain, and the real part fixes Ã
            factor = z.imag / shift[1, 0]
            A, K = z.real - factor * shift[:1], factor * K
        trial = self.task.judge(Generator(A, M, K))
        if self.q == 2 and (
            trial is None or trial.loss > unit**2 * solution.objective * (1 + _OBJECTIVE_TOLERANCE)
        ):
            # That Ã has the solver's error times |z|. Try Ã = Y X⁻¹, with a corrected gain.
            A = centre + self.epsilon * np.linalg.solve(X, Y1.T).T
            trials = trial, self.task.judge(_with_exact_gain(Generator(A, M, K), G, z))
            trial = min(filter(None, trials), key=lambda x: x.merit(penalty), default=None)
        return solution.status, trial, _Solved(X, Y1, N)

    def propose(self, low: Array, high: Array, penalty: float) -> solver.Solution:
        """Solve the step SDP, whose eigenvalue condition is linearised in dω and dℓ."""
        (X, Y1, N), ell_zeta, root_epsilon = self.state, self.ell_zeta, np.sqrt(self.epsilon)
        z, centre, M1 = self._unpack(self.x)
        G, dG_dz = self.task.response.with_slope(z)
        # The centre turns with the angle, so that a step need not undo the rotation of Ã.
        centre_by_angle = rotation(1j) @ centre if self.q == 2 else centre
        half_slope = -centre_by_angle @ (X @ centre.T / self.epsilon + Y1.T)
        by_angle = (1j * z * ell_zeta - ell_zeta @ centre_by_angle) @ X
        by_angle = by_angle - root_epsilon * 1j * z * ell_zeta @ M1 @ dG_dz @ N
        by_M1 = -root_epsilon * np.kron(ell_zeta[:, None], G @ N)
        slopes = stacked(np.vstack([by_angle, by_M1]).T)
        size = np.linalg.norm(z * ell_zeta - ell_zeta @ centre)
        return solver.solve(
            self._problem(moving=True),
            slopes=slopes.reshape(2 * self.q, -1) / size,
            centre_slope=half_slope + half_slope.T,
            low=low,
            high=high,
            **self._data(self.x, G, penalty)[0],
        )

    def scales(self) -> Array:
        task = self.task
        angle = task.angle_scale(self.x[0])
        share = _DIRECTION_STEP if task.response.shape[0] > 1 else _FROZEN_STEP
        direction = np.linalg.norm(self.x[1:]) * share
        return np.append(angle, np.full(len(self.x) - 1, direction))


def _with_exact_gain(generator: Generator, G: Array, z: complex) -> Generator:
    """Replace the gain of a second-order generator by one that puts an eigenvalue exactly at z."""
    A, M, K = generator
    states = np.linalg.solve(z * np.eye(2) - A, M @ G)
    values, vectors = np.linalg.eig(states @ K)
    a = K @ vectors[:, np.argmin(np.abs(values + 1))]
    if not abs(np.linalg.det(stacked(states @ a))) > 0:
        return Generator(A, M, K * np.nan)
    return Generator(A, M, -np.linalg.solve(stacked(states @ a), stacked(a)).T)
