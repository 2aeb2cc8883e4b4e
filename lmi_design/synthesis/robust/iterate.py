"""An iterate of the search: its normal form, its history and its constraints."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ..._numerics import canonical
from ..._numerics.linalg import power_series, psd_factor, spectral_radius
from ..._numerics.values import Array
from ...design.claims import Step
from ..lmi.programs import Affine
from ..problem import Generator, lossless_chain
from .task import Grid, Mode, RobustTask
from .tuning import CONE_AIM, GROWTH_AIM, MOST_ANGLES, MOST_RESCALING, NEAR_LIMIT, SLOWEST_POLE

# --------------------------------------------------------------------------------------------------
# Generators with ÃÃᵀ + M̄M̄ᵀ = I, whose loss is the sum of the squares of K̄.

_IDLE = 1e-4  # of the largest Hankel singular value; such a state moves the loss by 1e-8
_INSIDE_RADIUS = 1 - 1e-7  # keeps a moved pole within the radius despite round-off
_REGULARISATION = 1e-14  # of tr X, added to its diagonal so that a Cholesky factor exists


def truncated(generator: Generator, order: int) -> Generator:
    """Return the balanced truncation with at most ``order`` states, and none that are idle."""
    A, M, K = generator
    # Factors of the two Gramians.
    reachable = psd_factor(power_series(A, M @ M.T))
    observable = psd_factor(power_series(A.T, K.T @ K))
    left, sizes, right = canonical.svd(observable.T @ reachable)
    kept = max(1, min(order, int(np.sum(sizes > _IDLE * sizes[0]))))
    into, back = (observable @ left[:, :kept] / sizes[:kept]).T, reachable @ right[:kept].T
    return Generator(into @ A @ back, into @ M, K @ back)


def normal(generator: Generator, radius: float) -> Generator:
    """Bring a generator into that form, with any pole beyond ``radius`` pulled back onto it."""
    A, M, K = generator
    if spectral_radius(A) > radius:
        # In triangular form the poles stay exactly where they are put, even repeated ones.
        A, Z = canonical.schur(A)
        M, K, start = Z.T @ M, K @ Z, 0
        while start < len(A):
            is_pair = start + 1 < len(A) and A[start + 1, start] != 0
            block = slice(start, start + (2 if is_pair else 1))
            modulus = spectral_radius(A[block, block]) or 1
            A[block, block] *= min(1, radius * _INSIDE_RADIUS / modulus)
            start = block.stop
    X = power_series(A, M @ M.T)
    # An upper triangular T with TTᵀ = X keeps a triangular Ã triangular.
    T = np.linalg.cholesky(X[::-1, ::-1] + _REGULARISATION * np.trace(X) * np.eye(len(A)))[
        ::-1, ::-1
    ]
    solved = scipy.linalg.solve_triangular(T, np.hstack([A @ T, M]), check_finite=False)
    return Generator(solved[:, : len(A)], solved[:, len(A) :], K @ T)


def orthonormal(rows: Array) -> Array:
    """Return the nearest matrix with orthonormal rows."""
    left, _, right = np.linalg.svd(rows, full_matrices=False)
    return left @ right


def complement_of(generator: Generator) -> Array:
    """Return the rows that complete [Ã M̄] to an orthogonal matrix, and so to an all-pass."""
    return canonical.svd(np.hstack(generator[:2]), full_matrices=True)[2][len(generator.A) :]


def section(pole: complex) -> tuple[float, ...]:
    """Return the all-pass section with a real pole, or with a pole and its conjugate."""
    return (-2 * pole.real, abs(pole) ** 2) if pole.imag else (pole.real,)


def extended(generator: Generator, complement: Array, pole: complex, direction: Array) -> Generator:
    """Add idle states with that pole, fed by one direction of the ``complement``."""
    (A, M, K), (new_A, new_B) = generator, lossless_chain([section(pole)])
    feed = np.outer(new_B, direction @ complement)
    grown = np.block([[new_A, feed[:, : len(A)]], [np.zeros((len(A), len(new_A))), A]])
    return Generator(grown, np.vstack([feed[:, len(A) :], M]), np.pad(K, ((0, 0), (len(new_A), 0))))


# --------------------------------------------------------------------------------------------------
# The subproblems that led to an iterate, and the count of all that the search has solved.

_ROUND_OFF = 1e-9  # a loss within this share of the final one counts as equal to it


@dataclass(frozen=True)
class Trail:
    """``steps`` lead from a start to one iterate. All trails of a search share ``solved``."""

    steps: tuple[Step, ...] = ()
    solved: list[Step] = field(default_factory=list)

    def then(self, step: Step) -> "Trail":
        """Return the trail with one more subproblem."""
        self.solved.append(step)
        return Trail((*self.steps, step), self.solved)

    @property
    def has_solution(self) -> bool:
        """Whether some program on the trail gave a generator."""
        return any(x.trial_loss is not None for x in self.steps)

    def ending_at(self, loss: float | None) -> list[Step]:
        """Return the steps, each with the least feasible loss so far.

        A loss below the final one came from a higher order or too coarse a grid, and is left out.
        """
        found, least = [], None
        for step in self.steps:
            if loss is not None and step.loss is not None and step.loss > loss * (1 - _ROUND_OFF):
                least = max(loss, min(step.loss, least or step.loss))
            found.append(replace(step, loss=least))
        return [*found[:-1], replace(found[-1], loss=loss)]


# --------------------------------------------------------------------------------------------------
# A generator in the form ÃÃᵀ + M̄M̄ᵀ = I, with its constraints and their slopes.
#
# A step θ consists of θ_K and θ_A, with dK̄ = θ_K and [dÃ dM̄] = θ_A [Ã M̄]⊥. Its size does not
# depend on the number of the plant's states.

_AIM_MISSED = 0.9  # of GROWTH_AIM: a mode that misses its aim by less is still beyond δ
_NEWTON_STEPS = 3  # the most that one rescaling of the gain takes


@dataclass(eq=False)
class Iterate:
    """A generator, with its loss, its modes and its excess over the limits.

    ``complement`` is [Ã M̄]⊥, the rows that complete [Ã M̄] to an orthogonal matrix.
    ``sensitivity`` is μ(𝒮ⱼ − ½) on the ``grid`` of angles. ``excess`` is the share by which that or
    a cap is above its limit.
    """

    task: RobustTask
    generator: Generator
    complement: Array
    grid: Grid
    trail: Trail

    def __post_init__(self) -> None:
        task, generator = self.task, self.generator
        self.loss, self.order = float(np.sum(generator.K**2)), len(generator.A)
        self.modes = [Mode.of(path, generator, task) for path in task.paths]
        self.cap_rows = task.cap_rows * (1 + CONE_AIM)
        self.margin_scale = (task.margin or 0) * (1 + CONE_AIM)
        self.sensitivity = np.zeros((0, 1), complex)
        if task.margin:
            values, self._onward, self.states = self.grid.parts(generator)
            self.sensitivity = values * self.margin_scale
        usage = np.linalg.norm(self.cap_rows @ generator.K, axis=1)
        self.excess = float(max(np.abs(self.sensitivity).max(initial=1), usage.max(initial=1))) - 1

    @classmethod
    def of(cls, task: RobustTask, generator: Generator, trail: Trail) -> "Iterate":
        """Return the iterate of any stable generator, on a grid that resolves its poles."""
        generator = normal(generator, search_radius(task))
        grid = task.sensitivities.grid_for(generator.A) if task.margin else Grid(*np.zeros((4, 0)))
        return cls(task, generator, complement_of(generator), grid, trail)

    @property
    def exposed(self) -> bool:
        """Whether every subset grows at δ, within the band."""
        return bool(self.growth.values.min() > -_AIM_MISSED * GROWTH_AIM)

    @property
    def feasible(self) -> bool:
        """Whether it is exposed, and also keeps the caps and the margin on the grid."""
        return self.exposed and self.excess < CONE_AIM / 2

    @property
    def scale(self) -> float:
        """The loss, kept positive where a generator is needed for the margin alone."""
        return self.loss + self.task.loss_unit + 1e-300

    def merit(self, price: float) -> float:
        """Return the logarithm of the loss, plus the excess at a price."""
        return math.log(self.scale) + price * self.excess if self.exposed else math.inf

    @property
    def gradient(self) -> Array:
        """The gradient of loss / 2 with respect to the step."""
        return np.append(self.generator.K, np.zeros(self.generator.M.size))

    def moved(self, step: Array) -> "Iterate":
        """Return the iterate after a step. It is stable whatever the step."""
        (A, M, K), complement = self.generator, self.complement
        K, theta_A = K + step[: K.size].reshape(K.shape), step[K.size :].reshape(M.shape)
        if theta_A.any():
            rows = orthonormal(np.hstack([A, M]) + theta_A @ complement)
            A, M = np.hsplit(rows, [len(A)])
            if spectral_radius(A) > (radius := search_radius(self.task)):
                A, M, K = normal(Generator(A, M, K), radius)
                complement = complement_of(Generator(A, M, K))
            else:
                complement = orthonormal(complement - complement @ rows.T @ rows)
        return replace(self, generator=Generator(A, M, K), complement=complement)

    def rescaled(self, most: float = MOST_RESCALING) -> "Iterate":
        """Raise the gain by Newton's method until every subset grows, if a small rise will do."""
        found = self
        for _ in range(_NEWTON_STEPS):
            values, slopes = found.growth
            shortfalls, rates = -values[values < 0], slopes[values < 0] @ found.gradient
            if found.exposed or not (shortfalls < most * rates).all():
                break
            found = found.moved((shortfalls / rates).max() * found.gradient)
        return found

    def _slopes(self, ell_B: Array, ell_zeta: Array, sigma_zeta: Array, residual: Array) -> Array:
        """Return the slopes in θ of ell_B dK̄ sigma_zeta + ell_zeta (dÃ sigma_zeta + dM̄ residual).

        Each argument has one row per constraint. The names are those of a :class:`Mode`, and the
        change of a sensitivity has the same form.
        """
        through = np.concatenate([sigma_zeta, residual], axis=-1) @ self.complement.T
        pairs = (ell_B, sigma_zeta), (ell_zeta, through)  # for θ_K, and for θ_A
        parts = (left[:, :, None] * right[:, None, :] for left, right in pairs)
        return np.hstack([x.reshape(len(x), x.shape[1] * x.shape[2]) for x in parts])

    @cached_property
    def growth(self) -> Affine:
        """The growth conditions, which must not be negative, in units of δ − 1.

        They are |zₛ| − δ for each subset, and then each mode's distance from each edge of the band.
        """
        task, span = self.task, self.task.delta - 1
        z, *vectors = map(np.array, zip(*self.modes, strict=True))
        slopes = self._slopes(*vectors)
        values, rows = [np.abs(z) - task.delta], [slopes.real]
        for edge, inwards in task.arc.edges:
            values.append(inwards * (np.angle(z) - edge) * task.delta)
            rows.append(inwards * slopes.imag * task.delta / np.abs(z)[:, None])
        return Affine(np.concatenate(values) / span - GROWTH_AIM, np.vstack(rows) / span)

    def margin(self, places: Array) -> Affine:
        """Return ``sensitivity`` at some flat indices, with its complex slopes."""
        grid, at = self.grid, np.unravel_index(places, self.sensitivity.shape)
        vectors = grid.to_loop[at], self._onward[at], self.states[at], grid.from_loop[at]
        return Affine(self.sensitivity[at], self.margin_scale * self._slopes(*vectors))

    @cached_property
    def caps(self) -> Affine:
        """𝒞ⱼ(K̄ + θ_K), as one column for each cap. Its length is the RMS over the cap."""
        _, M, K = self.generator
        slopes = np.einsum("ci,jk->jcik", self.cap_rows, np.eye(self.order))
        slopes = np.pad(slopes.reshape(self.order, -1, K.size), ((0, 0), (0, 0), (0, M.size)))
        return Affine((self.cap_rows @ K).T, slopes)

    @cached_property
    def tight_places(self) -> Array:
        """The flat indices that get a cone: the peaks near the limit, and points spread between."""
        sizes = np.abs(self.sensitivity)
        padded = np.pad(sizes, ((0, 0), (1, 1)))
        peak = (sizes >= padded[:, :-2]) & (sizes >= padded[:, 2:])
        near = sizes > NEAR_LIMIT * min(1, sizes.max(initial=0))
        peaks, others = np.flatnonzero(near & peak), np.flatnonzero(near & ~peak)
        peaks = peaks[np.argsort(-sizes.flat[peaks])][:MOST_ANGLES]
        room = min(MOST_ANGLES - len(peaks), len(others))
        return np.append(peaks, others[np.linspace(0, len(others) - 1, room).astype(int)])


def search_radius(task: RobustTask) -> float:
    """Return the largest pole modulus that the search uses."""
    return min(task.radius, 1 - SLOWEST_POLE * (1 - 1 / task.delta))
