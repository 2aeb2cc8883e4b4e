"""The outer loop of every iteration: penalties, stopping, and the best design so far."""

import math
from functools import cached_property
from typing import Protocol

from ..analysis.bound import least_cap_factor
from ..design.claims import History, Step
from .problem import Candidate, Task

PENALTIES = (8.0, 200.0, 1e4)  # on broken limits, tried in turn while a limit stays broken
MAX_ITERATIONS = 250  # for one start at one penalty
_TOLERANCE, _TOLERANCE_UNDER_LIMITS = 1e-9, 1e-6  # the least fall in the merit from one step
_ROUND_OFF = 1e-7  # figures that differ by less than this share count as equal

# An iteration has stalled if its last steps together lower the merit by less than one of these.
_STALL_STEPS = 10
_STALL_TOLERANCES = 30  # times the tolerance
_STALL_SHARE_BEHIND = 0.05  # of its distance from the best merit so far
_STALL_SHARE_OF_PENALTY = 0.01  # of its penalty for broken limits

NO_GENERATOR = "the SDP gave no generator"  # the status of a closed form that stands in for it


class Branch(Protocol):
    """A local iteration from one start."""

    current: Candidate | None

    def advance(self, search: "Search", penalty: float) -> str | None:
        """Solve the next subproblem and record it. Return a reason to stop, if there is one."""


class Search:
    """The history of a search, its cheapest generator within the limits, and its nearest miss."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.steps: list[Step] = []
        self.other_subproblems = 0
        self.best: Candidate | None = None
        self.nearest: Candidate | None = None
        self.stop_reason = "no subproblem gave a generator"
        self.tolerance = _TOLERANCE_UNDER_LIMITS if task.limited else _TOLERANCE

    @cached_property
    def cap_factor(self) -> float:
        """A lower bound on max(RMS / cap)."""
        channel, delta = self.task.costliest_channel, self.task.delta
        return least_cap_factor(channel, delta) if channel.natural_growth < delta else 0.0

    @property
    def caps_impossible(self) -> bool:
        """Whether the caps are proved impossible."""
        return self.cap_factor > 1 + _ROUND_OFF

    @property
    def least_loss(self) -> float:
        """The least loss so far within the limits, or ``inf``."""
        return math.inf if self.best is None else self.best.loss

    @property
    def reached_bound(self) -> bool:
        """Whether the bound shows that nothing is left to gain."""
        return self.least_loss <= self.task.bound.value * (1 + _ROUND_OFF)

    @property
    def history(self) -> History:
        """The record so far."""
        return History(tuple(self.steps), self.stop_reason, self.other_subproblems)

    def offer(self, candidate: Candidate | None) -> None:
        """Keep a candidate if it is the best. A higher order must save more than round-off."""
        if candidate is None:
            return
        if candidate.within_limits:
            larger = self.best is not None and len(candidate.generator.A) > len(
                self.best.generator.A
            )
            if candidate.loss < self.least_loss * (1 - _ROUND_OFF if larger else 1):
                self.best = candidate
        elif not candidate.overshoot and not (self.nearest and self.nearest.miss < candidate.miss):
            self.nearest = candidate

    def record(self, kind: str, status: str, trial: Candidate | None, accepted: bool) -> None:
        """Add a subproblem to the history, and offer its generator."""
        self.offer(trial)
        trial_loss, loss = (None if x is None else x.loss for x in (trial, self.best))
        self.steps.append(Step(kind, status, trial_loss, accepted, loss))

    def run(self, branch: Branch, least_penalty: float = 0.0) -> None:
        """Iterate a branch, raising the penalty for as long as it ends outside the limits."""
        before = self.best
        # If the caps cannot be met, one penalty is enough to estimate by how much they are missed.
        penalties = PENALTIES[1:2] if self.caps_impossible else PENALTIES
        for penalty in (x for x in penalties if x >= least_penalty):
            reason = self._descend(branch, penalty)
            end = branch.current
            if end is None or end.within_limits or end.merit(penalty) > self._to_beat(penalty):
                break
        if self.best is not before:
            self.stop_reason = reason

    def _to_beat(self, penalty: float) -> float:
        """The merit of the best design, or of the nearest miss when none can exist."""
        rival = self.nearest if self.caps_impossible else self.best
        return math.inf if rival is None else rival.merit(penalty)

    def _descend(self, branch: Branch, penalty: float) -> str:
        """Advance a branch at one penalty until it stops, and return the reason."""
        merits = []
        for _ in range(MAX_ITERATIONS):
            reason = branch.advance(self, penalty)
            if self.reached_bound:
                return "the loss reached the lower bound"
            if reason is not None or branch.current is None:
                return reason or "no subproblem gave a generator"
            merits.append(branch.current.merit(penalty))
            if len(merits) > _STALL_STEPS:
                decrease = merits[-1 - _STALL_STEPS] - merits[-1]
                behind = merits[-1] - self._to_beat(penalty)
                # Far outside the limits, a step matters only if it brings them much closer.
                outside = merits[-1] - branch.current.merit(0)
                least = max(
                    _STALL_TOLERANCES * self.tolerance,
                    _STALL_SHARE_BEHIND * behind,
                    _STALL_SHARE_OF_PENALTY * outside,
                )
                if decrease < least:
                    return "progress stalled"
        return "the iteration limit was reached"
