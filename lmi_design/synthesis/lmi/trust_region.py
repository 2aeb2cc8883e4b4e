"""The trust region for the steps that a linearised SDP proposes."""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import numpy as np

from ..._numerics.values import Array
from ..problem import Candidate, Task
from ..search import Search
from . import programs, solver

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
