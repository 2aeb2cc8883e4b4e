"""method="nlp": the paper's program over the full matrices, with scipy. It is the baseline.

For a fair comparison it is given the true loss, whitened and balanced data, analytic gradients and
feasible random starts. It uses neither the closed form nor the lower bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ..._numerics.linalg import power_series, spectral_radius
from ..._numerics.process_state import quiet
from ..._numerics.values import Array
from ...errors import ArgumentError
from ...model import checks
from ..problem import CAP_ACCEPT, CAP_AIM, Candidate, Generator, Task, rotation
from ..robust.task import Grid, Mode, RobustTask
from ..search import Search

SOLVERS = ("SLSQP", "trust-constr")
MAX_VARIABLES = 3500  # entries of Ã, M̄ and K̄; the solvers hold dense matrices of that size
_MAX_ITERATIONS = 400  # for each restart
_BAND_AIM = 1e-5  # of δ − 1; rescaling the last point's gain turns its mode a little
_STABLE = 1 - 1e-7  # with a pole beyond this, the loss counts as infinite
_UNSTABLE_OBJECTIVE = 100  # stands for that infinite log loss
_INSIDE_RADIUS = 1 - 1e-6  # the constraint aims inside the pole radius, to allow for its error
_DIVERGED = 1e12  # a point with a larger entry is discarded
_FEASIBLE_FIRST = 1e9  # a penalty so large that a point within the limits always ranks first
_LOG_GAINS = (1e-6, 1e-3, 0.1, *range(1, 80, 2))  # tried in turn, to bracket the gain that gives δ
_START_RADII = (0.5, 0.97)  # of the pole radius: the range of a random start's largest pole
_START_PAIR = 0.999  # with a band, a start's pair has this share of the optimal pole's modulus

# With a margin
_MARGIN_ORDERS = (4, 8)  # the range of the default order
_GRID_PARTS = 12  # each part of the grid limits its own peak, so that several peaks can bind
_MARGIN_AIM = 1.001  # times the margin, to cover peaks between the grid's angles
_EXCHANGES = 4  # further rounds, with the angles at which level sets find the margin broken
_MOST_SHORTFALL = 0.2  # a margin that is missed by more gets no further round


@dataclass(frozen=True)
class Restarts:
    """How the baseline runs. Restart k of a seed is the same whatever the number of restarts."""

    solver: str = "SLSQP"
    restarts: int = 8
    seed: int = 0

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise ArgumentError(f"There is no solver {self.solver!r}. Use {' or '.join(SOLVERS)}.")
        restarts = checks.integer("restarts", self.restarts, 1, checks.MAX_POINTS)
        object.__setattr__(self, "restarts", restarts)
        object.__setattr__(self, "seed", checks.integer("seed", self.seed, 0))


def solve_nlp(search: Search, options: Restarts) -> None:
    """Run every restart, and offer each one's result."""
    task = search.task
    (p, m), order = task.response.shape, task.channel.limits.order
    q = order or (2 if task.radius_binds else max(2, task.channel.plant.n))
    if task.margin and not order:
        q = min(max(q, _MARGIN_ORDERS[0]), _MARGIN_ORDERS[1])
    if q * (q + p + m) > MAX_VARIABLES:
        raise ArgumentError(
            f"`method='nlp'` at order {q} has {q * (q + p + m)} variables, above its limit of "
            f"{MAX_VARIABLES}. Pass `order=2`, or use `method='lmi'`."
        )
    for restart in range(options.restarts):
        start = _random_start(task, q, np.random.default_rng([options.seed, restart]))
        status, trial = "no feasible start", None
        if start is not None:
            status, trial = Program(task, start).solve(options.solver)
        for _ in range(_EXCHANGES):  # the level sets have added the angles that the grid missed
            if trial is None or not trial.shortfall or trial.shortfall > _MOST_SHORTFALL:
                break
            status, trial = Program(task, trial.generator).solve(options.solver)
        better = trial is not None and trial.within_limits and trial.loss < search.least_loss
        search.record(f"{options.solver} restart", status, trial, better)
    search.stop_reason = f"best of {options.restarts} restarts"


def _scaled_to_delta(task: Task, generator: Generator) -> Generator | None:
    """Scale the gain until the growth rate is δ."""
    A, M, K = generator

    def excess(log_gain: float) -> float:
        return task.growth(Generator(A, M, K * np.exp(log_gain))) - task.delta

    sign = 1 if excess(0) < 0 else -1
    last = 0.0
    for size in _LOG_GAINS:
        if sign * excess(sign * size) >= 0:
            log_gain = scipy.optimize.brentq(excess, last, sign * size, xtol=1e-12)
            return Generator(A, M, K * np.exp(log_gain))
        last = sign * size
    return None


def _random_start(task: Task, q: int, rng: np.random.Generator) -> Generator | None:
    """Draw stable matrices, and scale the gain to δ with whichever sign is cheaper."""
    p, m = task.response.shape
    A, M, K = (rng.standard_normal(shape) for shape in ((q, q), (q, p), (m, q)))
    A *= task.radius * rng.uniform(*_START_RADII) / spectral_radius(A)
    if not task.arc.whole and q > 1:  # a slow pair in the band, which the gain moves out to δ
        A[:2], A[:, :2] = 0, 0
        radius = _START_PAIR * min(task.radius, 1 / task.delta)
        A[:2, :2] = rotation(radius * np.exp(1j * rng.uniform(*task.arc)))
    signs = (_scaled_to_delta(task, Generator(A, M / np.sqrt(p), x * K)) for x in (1, -1))
    return min((x for x in signs if x), key=lambda x: float(np.linalg.norm(x.K)), default=None)


class _Values(NamedTuple):
    objective: float
    gradient: Array
    constraints: Array
    jacobian: Array


class Program:
    """Minimise log loss over x = (Ã, M̄, K̄ / unit), with constraints that must be ≥ 0."""

    def __init__(self, task: Task, start: Generator) -> None:
        self.task, self.q = task, len(start.A)
        self.unit = float(np.sqrt(np.mean(start.K**2)))
        self.x0 = self._pack(start.A, start.M, start.K / self.unit)
        self.radius = task.radius * _INSIDE_RADIUS
        self._last: tuple[bytes, _Values] | None = None
        self._best_seen = np.inf, self.x0
        self.grid = (
            task.sensitivities.grid_for(start.A)
            if isinstance(task, RobustTask) and task.margin
            else None
        )

    @staticmethod
    def _pack(*matrices: Array) -> Array:
        return np.concatenate([matrix.ravel() for matrix in matrices])

    def unpack(self, x: Array) -> Generator:
        """Return the generator that x stands for."""
        q, (p, m) = self.q, self.task.response.shape
        A, M, K = x[: q * q], x[q * q : q * (q + p)], x[q * (q + p) :]
        return Generator(A.reshape(q, q), M.reshape(q, p), self.unit * K.reshape(m, q))

    def values(self, x: Array) -> _Values:
        """Return the objective, the constraints and their derivatives, computed once per x."""
        if self._last is None or self._last[0] != x.tobytes():
            values = self._evaluate(self.unpack(x))
            self._last = x.tobytes(), values
            if values.constraints.min() > CAP_AIM - CAP_ACCEPT:
                self._best_seen = min(
                    self._best_seen, (values.objective, x.copy()), key=lambda seen: seen[0]
                )
        return self._last[1]

    def _evaluate(self, generator: Generator) -> _Values:
        task, (A, M, K) = self.task, generator
        rows, span = [], task.delta - 1
        for path in task.paths:
            mode = Mode.of(path, generator, task)
            by_A = np.outer(mode.ell_zeta, mode.sigma_zeta)
            by_M = np.outer(mode.ell_zeta, mode.residual)
            by_K = self.unit * np.outer(mode.ell_B, mode.sigma_zeta)
            slope = self._pack(by_A, by_M, by_K) / span
            growth, angle = abs(mode.value), abs(np.angle(mode.value))
            rows.append(((growth - task.delta) / span, slope.real))
            for edge, inwards in task.arc.edges:
                room = inwards * (angle - edge) / span - _BAND_AIM
                rows.append((room, inwards * slope.imag / growth))
        if self.grid is not None and task.margin:
            rows += self._margin_rows(generator, self.grid, task.margin * _MARGIN_AIM)
        # With a radius, each pole gets its own constraint, since several end up on it.
        poles, slopes = _moduli(A, self.q if task.radius < 1 else 1)
        zero_slopes = np.zeros(M.size + K.size)
        rows += [
            (self.radius - x, self._pack(-slope_in_A, zero_slopes))
            for x, slope_in_A in zip(poles, slopes, strict=True)
        ]
        if poles[0] < _STABLE:
            X = power_series(A, M @ M.T)
            objective, gradient = self._log_energy(generator, X, np.eye(len(K)))
            for row in task.cap_rows:
                usage, by_usage = self._log_energy(generator, X, row[None])
                rows.append((np.log(CAP_AIM) - usage, -by_usage))
        else:  # the loss is infinite here, so send the line search back
            objective, gradient = _UNSTABLE_OBJECTIVE + poles[0], self._pack(slopes[0], zero_slopes)
            rows += [(-objective, -gradient)] * len(task.cap_rows)
        constraints, jacobian = zip(*rows, strict=True)
        return _Values(objective, gradient, np.array(constraints), np.array(jacobian))

    def _margin_rows(
        self, generator: Generator, grid: Grid, margin: float
    ) -> list[tuple[float, Array]]:
        """Limit the peak of |𝒮ⱼ − ½| in each part of the grid, with one constraint for each."""
        values, onward, states = grid.parts(generator)
        sizes, rows = np.abs(values), []
        for part in np.array_split(np.arange(len(grid.angles)), _GRID_PARTS):
            for j, t in enumerate(part[sizes[:, part].argmax(axis=1)]):
                phase = -margin * np.exp(-1j * np.angle(values[j, t]))
                left, right = phase * onward[j, t], states[j, t]
                by_K = np.outer(phase * self.unit * grid.to_loop[j, t], right)
                slopes = np.outer(left, right), np.outer(left, grid.from_loop[j, t]), by_K
                rows.append((1 - margin * sizes[j, t], self._pack(*slopes).real))
        return rows

    def _log_energy(self, generator: Generator, X: Array, rows: Array) -> tuple[float, Array]:
        """Return log tr(rows K X Kᵀ rowsᵀ), and its gradient through the adjoint equation."""
        A, M, K = generator
        out = rows @ K
        energy = float(np.sum((out @ X) * out)) + 1e-300
        adjoint = power_series(A.T, out.T @ out)
        gradient = self._pack(adjoint @ A @ X, adjoint @ M, self.unit * rows.T @ out @ X)
        return np.log(energy), 2 * gradient / energy

    def solve(self, solver: str) -> tuple[str, Candidate | None]:
        """Run scipy, then repair and measure both its last point and its best feasible one."""
        constraint = scipy.optimize.NonlinearConstraint(
            lambda x: self.values(x).constraints, 0, np.inf, jac=lambda x: self.values(x).jacobian
        )
        options = {"ftol": 1e-8} if solver == "SLSQP" else {"gtol": 1e-6, "xtol": 1e-9}
        points = []
        with quiet():
            try:
                found = scipy.optimize.minimize(
                    lambda x: self.values(x).objective,
                    self.x0,
                    jac=lambda x: self.values(x).gradient,
                    method=solver,
                    constraints=constraint,
                    options={"maxiter": _MAX_ITERATIONS, **options},
                )
                status, points = str(found.message), [found.x]
            except ValueError:
                status = "diverged"
            repaired = [self._repaired(x) for x in (*points, self._best_seen[1])]
        return status, min(
            filter(None, repaired), key=lambda x: x.merit(_FEASIBLE_FIRST), default=None
        )

    def _repaired(self, x: Array) -> Candidate | None:
        """Pull a point's poles within the radius, scale its gain to δ, and measure it."""
        if not np.abs(x).max() < _DIVERGED:
            return None
        A, M, K = self.unpack(x)
        radius = spectral_radius(A)
        if radius > self.radius:
            A = A * self.radius / radius
        generator = _scaled_to_delta(self.task, Generator(A, M, K))
        if generator is None or not (self.task.arc.whole or self.task.exposes(generator)):
            return None
        return self.task.judge(generator)


def _moduli(matrix: Array, count: int) -> tuple[Array, list[Array]]:
    """Return the largest moduli of eigenvalues, and the gradient of each."""
    values, left, right = scipy.linalg.eig(matrix, left=True)
    top = np.argsort(-np.abs(values))[:count]
    slopes = []
    for i in top:
        y, x = left[:, i].conj(), right[:, i]
        slopes.append(np.outer(y * np.exp(-1j * np.angle(values[i])) / (y @ x + 1e-14), x).real)
    return np.abs(values[top]), slopes
