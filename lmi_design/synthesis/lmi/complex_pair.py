"""The iterations for a complex eigenvalue: linearised SDPs within a trust region."""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..._numerics.linalg import power_series
from ..._numerics.values import Array
from ..closed_form import MILD_PENALTY
from ..problem import Candidate, Generator, Start, Task, lossless_chain, rotation, stacked
from ..search import Search
from . import programs, solver

# --------------------------------------------------------------------------------------------------
# The trust region for the steps that a linearised SDP proposes.

# The box's half-widths are shares of each parameter's scale.
_FIRST_SHARE = 0.3  # at the start, and whenever the penalty changes
_LEAST_SHARE = 1e-7  # the least that accepted steps leave to one parameter
_CLOSED_SHARE = 1e-6  # the iteration ends when no parameter has more
_FAILED_SHARE = 1e-3  # the same while the solver gives no step

# Factors on the shares.
_AFTER_FAILURE = 0.3  # the solver gave no step
_AFTER_REFUSAL = 0.35  # the step did not lower the merit
_AFTER_REVERSAL = 0.5  # this parameter's step changed its sign
_AFTER_SUCCESS = 1.8  # a good step reached this parameter's side of the box

_GOOD_STEP = 0.4  # a step is good if it achieves this share of the predicted decrease
_AT_SIDE = 0.9  # a step of this share of the half-width has reached the side
_MERGED = 1e-2  # of the angle's scale: a pair this near the real axis is a real eigenvalue

State = TypeVar("State")


class TrustRegion(ABC, Generic[State]):
    """Propose a step in the parameters x, solve exactly there, and accept only a decrease.

    Each parameter has its own side of the box, which grows while its steps keep their sign and
    shrinks when they change sign. x[0] is the angle of the eigenvalue.
    """

    kind: str
    task: Task
    state: State

    def __init__(self, x: Array) -> None:
        self.x = x
        self.current: Candidate | None = None
        self.penalty = 0.0
        self.shares = self.last_step = np.zeros(len(x))

    @abstractmethod
    def solve_at(self, x: Array, penalty: float) -> tuple[str, Candidate | None, Any]:
        """Return a status, the best generator at x, and the state that ``propose`` needs."""

    @abstractmethod
    def propose(self, low: Array, high: Array, penalty: float) -> solver.Solution:
        """Solve the linearised SDP for a step between ``low`` and ``high``."""

    @abstractmethod
    def scales(self) -> Array:
        """Return the size of a large step in each parameter."""

    def box(self, half_widths: Array) -> tuple[Array, Array]:
        """Return the lowest and highest step allowed. The angle stays within the band."""
        low, high, arc = -half_widths, half_widths.copy(), self.task.arc
        if not arc.whole:  # without a band the angle may even cross the real axis
            low[0] = min(0.0, max(low[0], arc.low - self.x[0]))
            high[0] = max(0.0, min(high[0], arc.high - self.x[0]))
        return low, high

    def advance(self, search: Search, penalty: float) -> str | None:
        """Take one step. Return a reason to stop, if there is one."""
        if self.current is None:
            return None if self._try(search, self.x, penalty) else "the start gave no generator"
        if penalty != self.penalty:
            self.penalty, self.shares = penalty, np.full(len(self.x), _FIRST_SHARE)
        half_widths = self.shares * self.scales()
        solution = self.propose(*self.box(half_widths), penalty)
        search.record(f"{self.kind}, step", solution.status, None, False)
        if not solution.values:
            self.shares = self.shares * _AFTER_FAILURE
            return (
                None if self.shares.max() > _FAILED_SHARE else "the solver failed to propose a step"
            )
        predicted = programs.objective_at(self.current, penalty) - solution.objective
        if predicted < search.tolerance:
            return "no step promises a decrease"
        step = np.clip(solution.values["step"], *self.box(half_widths))
        before = self.current.merit(penalty)
        if self._try(search, self.x + step, penalty):
            good = before - self.current.merit(penalty) > _GOOD_STEP * predicted
            growth = np.where((np.abs(step) > _AT_SIDE * half_widths) & good, _AFTER_SUCCESS, 1.0)
            factors = np.where(step * self.last_step < 0, _AFTER_REVERSAL, growth)
            self.shares, self.last_step = np.clip(self.shares * factors, _LEAST_SHARE, 1), step
        else:
            self.shares = self.shares * _AFTER_REFUSAL
        if abs(np.sin(self.x[0])) < _MERGED * self.scales()[0]:
            return "the pair merged into a real eigenvalue"
        return None if self.shares.max() > _CLOSED_SHARE else "the trust region closed"

    def _try(self, search: Search, x: Array, penalty: float) -> bool:
        """Solve exactly at x, and move there if that lowers the merit. Return whether it does."""
        status, trial, state = self.solve_at(x, penalty)
        accepted = trial is not None and (
            self.current is None or trial.merit(penalty) < self.current.merit(penalty)
        )
        search.record(self.kind, status, trial, accepted)
        if accepted:
            self.x, self.current, self.state = x, trial, state
        return accepted


# --------------------------------------------------------------------------------------------------
# The iteration for a complex eigenvalue, with the generator's poles left to the SDP.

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


# --------------------------------------------------------------------------------------------------
# The iteration for a complex eigenvalue when the pole radius binds.
#
# The usual LMI for a pole radius would share X with the Gramian LMI. That would exclude the
# optimum, which has repeated poles. So the poles are parameters, kept inside the radius by a box.

_RADIUS_SHARE = 1 - 1e-6  # round-off splits a double pole by about 1e-8
_DIFFERENCE = 1e-6  # the finite-difference step for 𝒢, as a share of each parameter's scale
_REGULARISATION = 1e-13  # of tr X, added to its diagonal, since M̄ may leave a state unexcited
_SINGULAR_GRAM = 1e-10  # 𝒢 counts as singular below this ratio of det 𝒢 to (tr 𝒢)²
_A_STEP, _M_STEP = 0.5, 0.3  # the largest steps in a and M̄, as shares of their norms
_SCALAR_STEP = 1e-4  # the same for a scalar a or a one-column M̄, whose change the gain can undo


class _Basis(NamedTuple):
    """Ã and M̄, with ``dual`` = Φ_bᵀX⁻¹ and ``gram`` = 𝒢. The cheapest K̄ is −V 𝒢⁻¹ ``dual``."""

    A: Array
    M: Array
    dual: Array
    gram: Array


class PlacedPoles(TrustRegion[_Basis]):
    """Alternate the closed form for K̄ with the pole-step SDP, which moves the parameters.

    The parameters x are the angle ω, Re a, Im a, one coefficient in [−1, 1] per pole, and M̄.
    """

    kind = "placed poles"

    def __init__(self, task: Task, start: Start) -> None:
        self.task, self.q, self.m = task, task.order, task.response.shape[1]
        self.radius = task.radius * _RADIUS_SHARE
        self.poles = slice(1 + 2 * self.m, 1 + 2 * self.m + self.q)
        super().__init__(min(self._guesses(start), key=self._guess_merit))

    def _guesses(self, start: Start) -> list[Array]:
        """Put the poles on the radius at the eigenvalue's angle, and try a few matrices M̄."""
        a, cosine = start.a / np.linalg.norm(start.a), np.cos(start.angle)
        b = self.task.response.at(self.task.point(start.angle)) @ a
        b = b * np.exp(-0.5j * np.angle(b @ b)) / np.linalg.norm(b)
        guesses = []
        pairs = np.tile([-cosine, 1], self.q // 2)
        # An odd order has one real pole, which is tried on both sides.
        for real_pole in ([1], [-1]) if self.q % 2 else ([],):
            coefficients = np.append(pairs, real_pole)
            A, feed = self._chain(coefficients)
            quadrature = A @ feed - self.radius * cosine * feed
            quadrature /= np.linalg.norm(quadrature)
            for mix in (0, 1, -1):
                M = np.outer(feed, b.real) + mix * np.outer(quadrature, b.imag)
                guesses.append(
                    np.concatenate([[start.angle], a.real, a.imag, coefficients, M.ravel()])
                )
        return guesses

    def _guess_merit(self, x: Array) -> float:
        candidate = self.solve_at(x, 0.0)[1]
        return np.inf if candidate is None else candidate.merit(MILD_PENALTY)

    def _chain(self, theta: Array) -> tuple[Array, Array]:
        """Return the all-pass chain whose poles have the coefficients θ.

        Each pair of poles is the roots of z² + ρ_max ϑ₁(1 + ϑ₂) z + ρ_max² ϑ₂. The box
        |ϑ₁|, |ϑ₂| ≤ 1 gives exactly the pairs within the radius.
        """
        rho_max = self.radius
        sections: list[tuple[float, ...]] = [
            (rho_max * theta[i] * (1 + theta[i + 1]), rho_max * rho_max * theta[i + 1])
            for i in range(0, self.q - 1, 2)
        ]
        if self.q % 2:
            sections.append((rho_max * theta[-1],))
        return lossless_chain(sections)

    def _direction(self, x: Array) -> Array:
        """Return the complex direction a."""
        return x[1 : 1 + self.m] + 1j * x[1 + self.m : 1 + 2 * self.m]

    def _basis(self, x: Array, G: Array) -> _Basis:
        A, M = self._chain(x[self.poles])[0], x[self.poles.stop :].reshape(self.q, -1)
        shifted = self.task.point(x[0]) * np.eye(self.q) - A
        Phi_b = stacked(np.linalg.solve(shifted, M @ G @ self._direction(x))).T
        X = power_series(A, M @ M.T)
        dual = np.linalg.solve(X + _REGULARISATION * np.trace(X) * np.eye(self.q), Phi_b).T
        return _Basis(A, M, dual, dual @ Phi_b)

    def solve_at(self, x: Array, penalty: float) -> tuple[str, Candidate | None, _Basis]:
        """Return the cheapest generator at x, which has K̄ = −V 𝒢⁻¹ Φ_bᵀ X⁻¹."""
        basis = self._basis(x, self.task.response.at(self.task.point(x[0])))
        if not np.linalg.det(basis.gram) > _SINGULAR_GRAM * np.trace(basis.gram) ** 2:
            return "singular", None, basis
        K = -stacked(self._direction(x)).T @ np.linalg.solve(basis.gram, basis.dual)
        return "closed form", self.task.judge(Generator(basis.A, basis.M, K)), basis

    def propose(self, low: Array, high: Array, penalty: float) -> solver.Solution:
        """Solve the pole-step SDP, with the slopes of 𝒢 from finite differences."""
        task, x, current = self.task, self.x, self.current
        assert current is not None
        z = task.point(x[0])
        G, dG_dz = task.response.with_slope(z)
        whitener = np.linalg.inv(np.linalg.cholesky(self.state.gram)).T
        slopes = np.empty((4, len(x)))
        # Each difference is taken towards 0, so that a pole's coefficient stays within its box.
        for i, size in enumerate(-_DIFFERENCE * self.scales() * np.where(x < 0, -1, 1)):
            moved = x.copy()
            moved[i] += size
            gram = self._basis(moved, G + (1j * z * size * dG_dz if i == 0 else 0)).gram
            change = whitener.T @ (gram - self.state.gram) @ whitener / size
            slopes[:, i] = (change + change.T).ravel() / 2
        unit = np.sqrt(current.loss)
        return solver.solve(
            programs.pole_step_problem(len(x), self.m, len(task.cap_rows)),
            gram_slopes=slopes,
            V0=stacked(self._direction(x)).T @ whitener / unit,
            whitener=whitener / unit,
            low=low,
            high=high,
            **programs.loss_data(task.cap_rows, unit, current.usage, penalty),
        )

    def scales(self) -> Array:
        task, x = self.task, self.x
        p = task.response.shape[0]
        a_scale = np.linalg.norm(self._direction(x)) * (_A_STEP if self.m > 1 else _SCALAR_STEP)
        M_scale = np.linalg.norm(x[self.poles.stop :]) * (_M_STEP if p > 1 else _SCALAR_STEP)
        angle = task.angle_scale(x[0])
        sizes = [angle, a_scale, min(1.0, 2 * (task.delta - self.radius)), M_scale]
        return np.repeat(np.array(sizes), [1, 2 * self.m, self.q, self.q * p])

    def box(self, half_widths: Array) -> tuple[Array, Array]:
        """Return the box of the step, cut so that each pole's coefficient stays in [−1, 1]."""
        (low, high), coefficients = super().box(half_widths), self.x[self.poles]
        low[self.poles] = np.maximum(low[self.poles], -1 - coefficients)
        high[self.poles] = np.minimum(high[self.poles], 1 - coefficients)
        return low, high
