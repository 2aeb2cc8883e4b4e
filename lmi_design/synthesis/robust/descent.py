"""Lower the loss at a fixed order, by a sequence of cone programs.

Each program has the loss, the cones and the linearised growth conditions, and a BFGS estimate of
the curvature that linearising leaves out. Every accepted iterate exposes every subset. It may
exceed the margin or a cap at a price, and the last one is brought back within them.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._numerics import canonical
from ..._numerics.linalg import power_series
from ..._numerics.values import Array
from ...design.claims import Step
from ..lmi.programs import Solved, shortest
from . import tuning
from .iterate import Iterate
from .tuning import CONE_AIM, EXCESS_PRICE

_IDLE = 1e-3  # of the loss: the least weight of a state in the metric, so that idle ones can move
_DAMPING = 0.2  # Powell's: the least share of its curvature that a direction keeps in an update
_COARSE = 0.45  # of the distance to a pole; a larger gap in the grid could hide a peak
_GAINS = (1, 1.1, 1.5, 3, 10, 100, 1e4)  # factors on a start's gain, until it exposes every subset
_CORRECTED_GAIN = 2  # only below this factor is a start also corrected
_IGNORED_EXCESS = 10  # times 1 + the excess: an allowance so large that no cone binds
_MODE_SWITCH = 1e6  # a squared gradient change this far above the expected means another mode

Correction = tuple[str, Iterate | None]  # the solver's status, and the corrected iterate


class Proposal(NamedTuple):
    """A solved program, its step θ or None, and the flat indices of its margin cones."""

    solved: Solved
    step: Array | None
    places: Array


def rank(iterate: Iterate) -> tuple[bool, float]:
    """Return a sort key: feasible iterates by their loss, and then the others by their merit."""
    return not iterate.feasible, iterate.merit(0 if iterate.feasible else EXCESS_PRICE)


class Descent:
    """The search from one start. With fixed poles, θ_A = 0 and the cones are exact.

    A step is θ = ``metric`` @ s, where |s| is about the H₂ norm of dF̄. ``curvature`` is ℋ in the
    coordinates s, and ``price`` is the weight of the excess in the merit.
    """

    def __init__(self, start: Iterate, *, free_poles: bool = True) -> None:
        self.iterate, self.free_poles, self.price = start, free_poles, 0.0
        self._reset()

    def _reset(self) -> None:
        """Forget the curvature, and measure a step by the H₂ norm of its change in F̄."""
        A, M, K = self.iterate.generator
        self.metric = np.eye(K.size + M.size, K.size)
        if self.free_poles:
            sizes, vectors = canonical.eigh(power_series(A.T, K.T @ K))
            root = vectors / np.sqrt(np.abs(sizes) + _IDLE * self.iterate.scale)
            self.metric = scipy.linalg.block_diag(np.eye(K.size), np.kron(root, np.eye(M.shape[1])))
        self.inverse, self.updates = np.linalg.pinv(self.metric), 0
        self.curvature = np.eye(self.metric.shape[1])

    def _solve(self, at: Iterate, centre: Array, shape: Array, allowed: float | None) -> Proposal:
        """Minimise |x| over the steps θ = centre + shape @ x.

        The excess may be at most ``allowed``. If that is None, any excess is allowed at a price.
        """
        task, scale = at.task, max(at.scale, at.task.bound.value)
        solved = shortest(
            at.growth.in_terms_of(centre, shape),
            at.margin(at.tight_places).in_terms_of(centre, shape) if task.margin else None,
            at.caps.in_terms_of(centre, shape) if len(task.cap_rows) else None,
            unit=math.sqrt(scale),
            allowed=allowed or 0.0,
            price=EXCESS_PRICE * scale / 2 if allowed is None else None,
        )
        step = None if solved.x is None else centre + shape @ solved.x
        return Proposal(solved, step, at.tight_places)

    def propose(self) -> Proposal:
        """Solve the cone step from the present iterate.

        Its objective tr(K̄ᵀθ_K) + θᵀℋθ/2 equals |x|²/2 plus a constant, if θ = centre + shape @ x,
        where the centre is the unconstrained minimum and shapeᵀ ℋ shape = I.
        """
        shape = self.metric @ np.linalg.inv(np.linalg.cholesky(self.curvature)).T
        centre = -shape @ (self.iterate.gradient @ shape)
        return self._solve(self.iterate, centre, shape, None)

    def _correction(self, trial: Iterate, allowed: float) -> Correction:
        """Take the shortest step from a trial back to the constraints."""
        solved, step, _ = self._solve(trial, np.zeros(len(self.metric)), self.metric, allowed)
        if step is None or solved.x is None:
            return solved.status, None
        length = float(np.linalg.norm(solved.x)) / math.sqrt(trial.scale)
        if length > 1 and trial.task.arc.whole:  # too long to trust; a larger gain can serve
            return solved.status, None
        return solved.status, trial.moved(step / 2 / length if length > 1 else step)

    def _record(self, kind: str, status: str, trial: Iterate | None, accepted: bool) -> None:
        """Log a program, and move to its ``trial`` if that is accepted."""
        latest = trial if trial and accepted else self.iterate
        step = Step(
            kind,
            status,
            trial.loss if trial else None,
            accepted,
            latest.loss if latest.feasible else None,
        )
        latest.trail, self.iterate = self.iterate.trail.then(step), latest

    def restore(self, allowed: float) -> None:
        """Correct the iterate until it is exposed, with no more than the ``allowed`` excess."""
        for _ in range(tuning.CORRECTIONS * (1 + len(self.iterate.task.arc.edges))):
            if self.iterate.exposed and self.iterate.excess < allowed + CONE_AIM / 2:
                return
            status, trial = self._correction(self.iterate, allowed)
            if trial is not None:
                trial = trial.rescaled(tuning.MOST_RESCALING if allowed else CONE_AIM / 3)
            self._record("correction", status, trial, trial is not None)
            if trial is None:
                return

    def expose(self) -> bool:
        """Bring a start to where every subset grows, by corrections or else by a larger gain."""
        start = self.iterate
        for factor in _GAINS:
            self.iterate = start.moved(start.gradient * (factor - 1))
            if factor < _CORRECTED_GAIN:
                self.restore(_IGNORED_EXCESS * (1 + self.iterate.excess))
            if self.iterate.exposed:
                self._reset()
                return True
        return False

    def advance(self) -> float:
        """Take one step, and return the fall in the merit."""
        at, proposal = self.iterate, self.propose()
        solved, step, _ = proposal
        if step is None:
            self._record("cone step", solved.status, None, False)
            return 0.0
        needed = tuning.PRICE_FACTOR * 2 * solved.on_radius / at.scale
        self.price = max(self.price / 2, min(needed, EXCESS_PRICE))
        trial, length, corrections = self._line_search(step, solved.excess)
        decrease = max(0.0, at.merit(self.price) - trial.merit(self.price))
        if decrease:
            self._learn(trial, solved, step * length, proposal.places)
        self._record("cone step", solved.status, trial, decrease > 0)
        for status, corrected in corrections:
            self._record("correction", status, corrected, decrease > 0 and corrected is trial)
        return decrease

    def _line_search(self, step: Array, excess: float) -> tuple[Iterate, float, list[Correction]]:
        """Shorten a step until the merit falls. ``excess`` is what the program predicts after it.

        Return the last trial, its share of the step, and the corrections that were solved.
        """
        at, price, corrections = self.iterate, self.price, list[Correction]()
        predicted = -2 * at.gradient @ step / at.scale + price * (at.excess - excess)
        trial, length = at, 0.0
        if not predicted > tuning.LEAST_PREDICTED:
            return trial, length, corrections
        for length in tuning.STEP_LENGTHS:
            moved = at.moved(length * step)
            trial = moved.rescaled()
            poor = (
                trial.merit(price) > at.merit(price) - tuning.ENOUGH_DECREASE * length * predicted
            )
            if not trial.exposed or (poor and length > tuning.CORRECTED_LENGTH):
                tried = self._corrections(moved, length * excess + (1 - length) * at.excess)
                trial = min([trial, *(x for _, x in tried if x)], key=lambda x: x.merit(price))
                corrections += tried
            if trial.merit(price) < at.merit(price):
                break
        return trial, length, corrections

    def _corrections(self, trial: Iterate, allowed: float) -> list[Correction]:
        """Correct a trial once, and again for as long as some subset does not grow."""
        found: list[Correction] = []
        for _ in range(tuning.CORRECTIONS):
            status, corrected = self._correction(trial, allowed)
            rescaled = None if corrected is None else corrected.rescaled()
            found.append((status, rescaled))
            if corrected is None or (rescaled and rescaled.exposed):
                break
            trial = corrected
        return found

    def _learn(self, trial: Iterate, solved: Solved, step: Array, places: Array) -> None:
        """Update ℋ, the curvature of the Lagrangian, by damped BFGS."""

        def gradient(at: Iterate) -> Array:
            found = at.gradient - solved.on_growth @ at.growth.slopes
            if at.task.margin:
                found -= (solved.on_margin @ at.margin(places).slopes).real
            return found

        s, y = self.inverse @ step, (gradient(trial) - gradient(self.iterate)) @ self.metric
        expected_y, self.updates = self.curvature @ s, self.updates + 1
        expected = s @ expected_y
        if not expected > 0 or y @ y > _MODE_SWITCH * expected_y @ expected_y:
            return
        if s @ y < _DAMPING * expected:
            share = (1 - _DAMPING) * expected / (expected - s @ y)
            y = share * y + (1 - share) * expected_y
        self.curvature += np.outer(y, y) / (s @ y) - np.outer(expected_y, expected_y) / expected

    def descend(self, steps: int) -> Iterate:
        """Take up to ``steps`` steps, and return the best iterate on the way.

        Stop when the last three steps together lower the merit by less than the tolerance, and the
        last lowers it by no more than the one before. Also stop when a step fails although ℋ has
        just been reset.
        """
        decreases, best = [math.inf] * 2, self.iterate
        for _ in range(steps):
            decreases.append(self.advance())
            at = self.iterate
            if at.task.margin and len(at.grid.lacking(at.generator.A, _COARSE)):
                self.iterate, decreases = (
                    Iterate.of(at.task, at.generator, at.trail),
                    [math.inf] * 2,
                )
                self._reset()
                continue
            best = min(at, best, key=rank)
            # Where the limits are out of reach, the merit is mostly the excess times its price.
            least = tuning.TOLERANCE * (EXCESS_PRICE if self.price == EXCESS_PRICE else 1)
            converged = sum(decreases[-3:]) < least and decreases[-1] <= decreases[-2]
            stuck = not decreases[-1] and not self.updates
            if converged or stuck:
                break
            if not decreases[-1] or self.updates >= tuning.CURVATURE_STEPS:
                self._reset()
        return best

    def run(self, steps: int) -> Iterate:
        """Descend, and then bring the last iterate within the limits if they are in reach."""
        best = min(self.descend(steps), self.iterate, key=rank)
        if self.price < EXCESS_PRICE:
            self.restore(0.0)
        return min(self.iterate, best, key=rank)
