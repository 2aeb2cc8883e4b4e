"""The iteration for a complex eigenvalue, with the generator's poles left to the SDP."""

from typing import Any, NamedTuple

import numpy as np

from ..._numerics.values import Array
from ..problem import Candidate, Generator, Start, Task
from ..realisations import rotation, stacked
from . import programs, solver
from .trust_region import TrustRegion

_POLE_MARGIN = 2e-6


class _Solved(NamedTuple):
    X: Array
    D: Array
    N: Array


class ComplexPair(TrustRegion[_Solved]):
    """The parameters are the angle and U, whose rows are Re u and, at order 2, Im u."""

    kind = "complex pair"

    def __init__(self, task: Task, start: Start, order: int) -> None:
        self.task, self.q, self.v = task, order, start.v / np.linalg.norm(start.v)
        self.eta = np.array([1, 1j])[:order]  # the generator's part of the left eigenvector
        self.epsilon = 1 - task.delta**-2 if order == 2 else 1.0
        u = start.u * np.exp(-0.5j * np.angle(start.u @ start.u))  # Re u as long as it can be
        U = stacked(u)[:order]
        super().__init__(np.append(start.angle, U / np.linalg.norm(U)))

    def _unpack(self, x: Array) -> tuple[complex, Array, Array]:
        z = self.task.point(x[0])
        centre = rotation(z) / self.task.delta**2 if self.q == 2 else np.zeros((1, 1))
        return z, centre, x[1:].reshape(self.q, -1)

    def _data(self, x: Array, G: Array, penalty: float) -> tuple[dict[str, Any], float]:
        """Return the parameters of the exact problem at x, and the unit of N."""
        task, epsilon, current = self.task, self.epsilon, self.current
        z, centre, U = self._unpack(x)
        w = np.sqrt(epsilon) * self.eta @ U @ G
        on_X = z * self.eta - self.eta @ centre
        size = np.linalg.norm(on_X)
        if current is None:  # the start's input direction tells the size of N
            unit = float(size / abs(w @ self.v))
            usage = float(np.max(np.abs(unit * task.cap_rows @ self.v) ** 2, initial=0))
        else:
            unit, usage = float(np.sqrt(current.loss)), current.usage
        data = {
            "U": U,
            "on_X": stacked(on_X) / size,
            "on_D": stacked(epsilon * self.eta) / size,
            "on_N": stacked(w) * unit / size,
            "slack_price": penalty / (1 if current is None else self.state.X[0, 0]),
            **programs.gramian_data(centre, epsilon),
            **programs.loss_data(task.cap_rows, unit, usage, penalty),
            **programs.pole_data(0.0, 1.0, task.radius - _POLE_MARGIN),
        }
        return data, unit

    def _problem(self, moving: bool) -> Any:
        task = self.task
        return programs.eigenvalue_problem(self.q, *task.response.shape, len(task.cap_rows), moving)

    def settle(self, x: Array, penalty: float) -> tuple[str, Candidate | None, _Solved | None]:
        z, centre, U = self._unpack(x)
        G = self.task.response.at(z)
        data, unit = self._data(x, G, penalty)
        solution = solver.solve(self._problem(moving=False), **data)
        if not solution.values or not np.linalg.det(solution.values["X"]) > 0:
            return solution.status, None, None
        X, D, N = solution.values["X"], solution.values["D"], solution.values["N"] * unit
        K, M = np.linalg.solve(X, N.T).T, -np.sqrt(self.epsilon) * U
        # Take Ã from the eigenvalue equation, which then holds whatever the solver's accuracy.
        shift = stacked(-self.eta @ M @ G @ K)
        if self.q == 2:
            A = rotation(z) - shift
        else:
            factor = z.imag / shift[1, 0]
            A, K = z.real - factor * shift[:1], factor * K
        trial = self.task.judge(Generator(A, M, K))
        if self.q == 2 and (
            trial is None or trial.loss > unit**2 * solution.objective * (1 + 1e-8)
        ):
            # That multiplies the solver's error by |z|. Keep its Ã instead, and correct the gain.
            A = centre + self.epsilon * np.linalg.solve(X, D.T).T
            trials = trial, self.task.judge(_regained(Generator(A, M, K), G, z))
            trial = min(filter(None, trials), key=lambda x: x.merit(penalty), default=None)
        return solution.status, trial, _Solved(X, D, N)

    def propose(self, low: Array, high: Array, penalty: float) -> solver.Solution:
        (X, D, N), eta, root = self.state, self.eta, np.sqrt(self.epsilon)
        z, centre, U = self._unpack(self.x)
        G, slope = self.task.response.with_slope(z)
        # The centre turns with the angle, so that a step need not undo the rotation of Ã.
        turn = rotation(1j) @ centre if self.q == 2 else centre
        drift = -turn @ (X @ centre.T / self.epsilon + D.T)
        by_angle = (1j * z * eta - eta @ turn) @ X - root * 1j * z * eta @ U @ slope @ N
        slopes = stacked(np.vstack([by_angle, -root * np.kron(eta[:, None], G @ N)]).T)
        return solver.solve(
            self._problem(moving=True),
            slopes=slopes.reshape(2 * self.q, -1) / np.linalg.norm(z * eta - eta @ centre),
            drift=drift + drift.T,
            low=low,
            high=high,
            **self._data(self.x, G, penalty)[0],
        )

    def scales(self) -> Array:
        task = self.task
        angle = task.angle_scale(self.x[0])
        # With one output, u is a scalar and only sets the scale of the state.
        direction = np.linalg.norm(self.x[1:]) * (0.5 if task.response.shape[0] > 1 else 1e-6)
        return np.append(angle, np.full(len(self.x) - 1, direction))


def _regained(generator: Generator, G: Array, z: complex) -> Generator:
    """Replace the gain of a second-order generator by one that puts an eigenvalue exactly at z."""
    A, M, K = generator
    states = np.linalg.solve(z * np.eye(2) - A, M @ G)
    values, vectors = np.linalg.eig(states @ K)
    v = K @ vectors[:, np.argmin(np.abs(values + 1))]
    if not abs(np.linalg.det(stacked(states @ v))) > 0:
        return Generator(A, M, K * np.nan)
    return Generator(A, M, -np.linalg.solve(stacked(states @ v), stacked(v)).T)
