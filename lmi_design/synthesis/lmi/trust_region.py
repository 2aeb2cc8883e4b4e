"""Move limits for the steps that a linearised SDP proposes."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np

from ..._numerics.values import Array
from ..problem import Candidate, Task
from ..search import Search
from . import programs, solver

State = TypeVar("State")


class TrustRegion(ABC, Generic[State]):
    """Propose a step in the parameters x, solve exactly there, and accept only a decrease.

    Each parameter has its own limit, which grows while its steps keep their sign and shrinks
    when they zigzag. x[0] is the angle of the eigenvalue.
    """

    kind: str
    task: Task
    state: State

    def __init__(self, x: Array) -> None:
        self.x = x
        self.current: Candidate | None = None
        self.penalty = 0.0
        self.shares = self.last = np.zeros(len(x))

    @abstractmethod
    def settle(self, x: Array, penalty: float) -> tuple[str, Candidate | None, Any]:
        """Return a status, the best generator at x, and what the next proposal needs of it."""

    @abstractmethod
    def propose(self, low: Array, high: Array, penalty: float) -> solver.Solution:
        """Solve the linearised SDP for a step between ``low`` and ``high``."""

    @abstractmethod
    def scales(self) -> Array:
        """Return the size of a large step in each parameter."""

    def box(self, reach: Array) -> tuple[Array, Array]:
        """Return the lowest and highest step allowed. The angle stays within the band."""
        low, high, arc = -reach, reach.copy(), self.task.arc
        if not arc.whole:  # only then can the mirror image, past the real axis, lie outside it
            low[0] = min(0.0, max(low[0], arc.low - self.x[0]))
            high[0] = max(0.0, min(high[0], arc.high - self.x[0]))
        return low, high

    def advance(self, search: Search, penalty: float) -> str | None:
        """Take one step."""
        if self.current is None:
            return None if self._try(search, self.x, penalty) else "the start gave no generator"
        if penalty != self.penalty:
            self.penalty, self.shares = penalty, np.full(len(self.x), 0.3)
        reach = self.shares * self.scales()
        solution = self.propose(*self.box(reach), penalty)
        search.record(f"{self.kind}, step", solution.status, None, False)
        if not solution.values:
            self.shares = self.shares * 0.3
            return None if self.shares.max() > 1e-3 else "the solver failed to propose a step"
        promise = programs.objective_at(self.current, penalty) - solution.objective
        if promise < search.tolerance:
            return "no step promises a decrease"
        step = np.clip(solution.values["step"], *self.box(reach))
        before = self.current.merit(penalty)
        if self._try(search, self.x + step, penalty):
            good = before - self.current.merit(penalty) > 0.4 * promise
            onward = np.where((np.abs(step) > 0.9 * reach) & good, 1.8, 1.0)
            factors = np.where(step * self.last < 0, 0.5, onward)
            self.shares, self.last = np.clip(self.shares * factors, 1e-7, 1), step
        else:
            self.shares = self.shares * 0.35
        if abs(np.sin(self.x[0])) < 1e-2 * self.scales()[0]:
            return "the pair merged into a real eigenvalue"
        return None if self.shares.max() > 1e-6 else "the trust region closed"

    def _try(self, search: Search, x: Array, penalty: float) -> bool:
        status, trial, state = self.settle(x, penalty)
        accepted = trial is not None and (
            self.current is None or trial.merit(penalty) < self.current.merit(penalty)
        )
        search.record(self.kind, status, trial, accepted)
        if accepted:
            self.x, self.current, self.state = x, trial, state
        return accepted
