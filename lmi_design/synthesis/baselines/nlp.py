"""method="nlp": the paper's program over the full matrices, with scipy. It is the baseline.

It gets the true loss, whitened and balanced data, analytic gradients and feasible random starts.
It knows nothing of the closed form or of the bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from ..._numerics.linalg import power_series, spectral_radius
from ..._numerics.silence import quiet
from ..._numerics.values import Array
from ...errors import ArgumentError
from ...model import checks
from ..problem import CAP_ACCEPT, CAP_AIM, Candidate, Generator, Task
from ..realisations import rotation
from ..robust_task import Mode, RobustTask
from ..search import Search
from ..sensitivities import Grid

SOLVERS = ("SLSQP", "trust-constr")
MAX_VARIABLES = 3500
_MAX_ITERATIONS = 400
_BANDS, _MARGIN_AIM, _EXCHANGES = 12, 1.001, 4
_BAND_AIM = 1e-5  # of δ − 1; rescaling the last point's gain turns its mode a little
_STABLE = 1 - 1e-7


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
        q = min(max(q, 4), 8)
    if q * (q + p + m) > MAX_VARIABLES:
        raise ArgumentError(
            f"method='nlp' at order {q} has {q * (q + p + m)} variables, above its limit of "
            f"{MAX_VARIABLES}. Pass order=2, or use method='lmi'."
        )
    for restart in range(options.restarts):
        start = _random_start(task, q, np.random.default_rng([options.seed, restart]))
        status, trial = "no feasible start", None
        if start is not None:
            status, trial = Program(task, start).solve(options.solver)
        for _ in range(_EXCHANGES):  # the level sets have added the angles that the grid missed
            if trial is None or not trial.shortfall or trial.shortfall > 0.2:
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
    for size in (1e-6, 1e-3, 0.1, *range(1, 80, 2)):
        if sign * excess(sign * size) >= 0:
            log_gain = scipy.optimize.brentq(excess, last, sign * size, xtol=1e-12)
            return Generator(A, M, K * np.exp(log_gain))
        last = sign * size
    return None


def _random_start(task: Task, q: int, rng: np.random.Generator) -> Generator | None:
    """Draw stable matrices, and scale the gain to δ with whichever sign is cheaper."""
    p, m = task.response.shape
    A, M, K = (rng.standard_normal(shape) for shape in ((q, q), (q, p), (m, q)))
    A *= task.radius * rng.uniform(0.5, 0.97) / spectral_radius(A)
    if not task.arc.whole and q > 1:  # a slow pair within the band, from which the mode can leave
        A[:2], A[:, :2] = 0, 0
        radius = 0.999 * min(task.radius, 1 / task.delta)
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
        self.radius = task.radius * (1 - 1e-6)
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
            by = np.outer(mode.to_A, mode.state), np.outer(mode.to_A, mode.read)
            slope = self._pack(*by, self.unit * np.outer(mode.to_K, mode.state)) / span
            growth, angle = abs(mode.value), abs(np.angle(mode.value))
            rows.append(((growth - task.delta) / span, slope.real))
            for edge, inwards in task.arc.edges:
                room = inwards * (angle - edge) / span - _BAND_AIM
                rows.append((room, inwards * slope.imag / growth))
        if self.grid is not None and task.margin:
            rows += self._margin_rows(generator, self.grid, task.margin * _MARGIN_AIM)
        # With a radius, each pole gets its own constraint, since several end up on it.
        poles, slopes = _moduli(A, self.q if task.radius < 1 else 1)
        rest = np.zeros(M.size + K.size)
        rows += [
            (self.radius - x, self._pack(-by, rest)) for x, by in zip(poles, slopes, strict=True)
        ]
        if poles[0] < _STABLE:
            X = power_series(A, M @ M.T)
            objective, gradient = self._log_energy(generator, X, np.eye(len(K)))
            for row in task.cap_rows:
                usage, by_usage = self._log_energy(generator, X, row[None])
                rows.append((np.log(CAP_AIM) - usage, -by_usage))
        else:  # the loss is infinite here, so send the line search back
            objective, gradient = 100 + poles[0], self._pack(slopes[0], rest)
            rows += [(-objective, -gradient)] * len(task.cap_rows)
        constraints, jacobian = zip(*rows, strict=True)
        return _Values(objective, gradient, np.array(constraints), np.array(jacobian))

    def _margin_rows(
        self, generator: Generator, grid: Grid, margin: float
    ) -> list[tuple[float, Array]]:
        """Hold the peak of |Sⱼⱼ − ½| in each band of the grid, each as its own constraint."""
        values, onward, states = grid.parts(generator)
        sizes, rows = np.abs(values), []
        for band in np.array_split(np.arange(len(grid.angles)), _BANDS):
            for j, t in enumerate(band[sizes[:, band].argmax(axis=1)]):
                turn = -margin * np.exp(-1j * np.angle(values[j, t]))
                left, right = turn * onward[j, t], states[j, t]
                by_K = np.outer(turn * self.unit * grid.to_loop[j, t], right)
                slopes = np.outer(left, right), np.outer(left, grid.from_loop[j, t]), by_K
                rows.append((1 - margin * sizes[j, t], self._pack(*slopes).real))
        return rows

    def _log_energy(self, generator: Generator, X: Array, rows: Array) -> tuple[float, Array]:
        """Return log tr(rows K X Kᵀ rowsᵀ), and its gradient through the adjoint equation."""
        A, M, K = generator
        out = rows @ K
        energy = float(np.sum((out @ X) * out)) + 1e-300
        Y = power_series(A.T, out.T @ out)
        gradient = self._pack(Y @ A @ X, Y @ M, self.unit * rows.T @ out @ X)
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
        return status, min(filter(None, repaired), key=lambda x: x.merit(1e9), default=None)

    def _repaired(self, x: Array) -> Candidate | None:
        if not np.abs(x).max() < 1e12:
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
