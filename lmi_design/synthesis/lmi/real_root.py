"""The convex–concave iteration for a real root. Every iterate is feasible."""

import numpy as np

from ..._numerics import canonical
from ..._numerics.values import Array
from ...analysis.interpolation import blaschke_floor
from ..problem import Candidate, Task
from ..realisations import real_generator
from ..search import Search
from . import programs, solver

_LARGEST_RANK = 8


class RealRoot:
    """Drive a + uᵀG K̄ out to ``target``, from the input direction ``v``.

    With G = Ḡ(target) that is an eigenvalue of Δ. With G = Ḡ(0) it is det Δ / det Γ.
    """

    def __init__(self, task: Task, G: Array, target: float, v: Array, order: int) -> None:
        self.task, self.G, self.target = task, G, target
        self.current: Candidate | None = None
        self.reach = abs(target)
        self.binds = task.radius * self.reach < 1
        self.order = order if self.binds else 1
        # At the target, a chain of poles at the radius acts like one pole further out.
        b = blaschke_floor(self.reach, task.radius, self.order)
        self.centre = (1 - b * self.reach) / (self.reach - b)

        # Only the range of G matters, and without caps only its leading part.
        left, _, right = canonical.svd(G)
        if len(task.cap_rows):
            self.left, self.right = left, np.eye(G.shape[1])
        else:
            self.left, self.right = left[:, :_LARGEST_RANK], right[:_LARGEST_RANK].T
        self.core = np.sign(target) * self.left.T @ G @ self.right
        v = self.right.T @ v
        self._move_to(self.core @ v, v)

    def _move_to(self, u: Array, v: Array) -> None:
        self.u, self.v = u / np.linalg.norm(u), v / np.linalg.norm(v)

    def advance(self, search: Search, penalty: float) -> str | None:
        """Linearise the convex half of uᵀGN at the present directions, and solve."""
        task, centre = self.task, self.centre
        epsilon, gain = 1 - centre**2, self.u @ self.core @ self.v
        unit = (self.reach - centre) / (np.sqrt(epsilon) * gain)
        rows = task.cap_rows @ self.right
        usage = float(np.max((unit * rows @ self.v) ** 2, initial=0.0))
        s = self.u + self.core @ self.v / gain
        solution = solver.solve(
            programs.real_root_problem(*self.core.shape, len(rows), self.binds),
            G=self.core / gain,
            s=s[:, None],
            s_squared=s @ s,
            kappa=epsilon / (self.reach - centre),
            **programs.gramian_data(np.array([[centre]]), epsilon),
            **programs.loss_data(rows, unit, usage, penalty),
            **programs.pole_data(centre, epsilon, centre),
        )
        trial, values = None, solution.values
        if values:
            u, v = values["u"].ravel(), values["N"].ravel()
            pole = centre + epsilon * (values["D"] / values["X"]).item()
            pole = task.radius if self.binds else min(pole, task.radius)
            # Scaling the gain to put the root exactly on target removes the solver's error.
            pole *= np.sign(self.target)
            trial = task.judge(
                real_generator(self.G, self.target, self.left @ u, self.right @ v, pole, self.order)
            )
        before = np.inf if self.current is None else self.current.merit(penalty)
        decrease = -np.inf if trial is None else before - trial.merit(penalty)
        search.record("real root", solution.status, trial, bool(decrease > 0))
        if trial is None:
            return "the solver failed, so the last verified iterate was kept"
        if decrease > 0:
            self.current = trial
            self._move_to(u, v)
        return None if decrease > search.tolerance else "the loss stopped falling"
