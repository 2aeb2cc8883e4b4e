"""The convex–concave iteration for a real eigenvalue. Every iterate grows at δ."""

from dataclasses import replace

import numpy as np

from ..._numerics import canonical
from ..._numerics.values import Array
from ...analysis.bound import blaschke_floor
from ...errors import ArgumentError, NumericalError
from ..closed_form import real_starts
from ..problem import Candidate, Task, padded, real_generator
from ..search import Search
from . import programs, solver

_LARGEST_RANK = 8  # singular directions of Ḡ kept without caps; this limits the SDP's size


class RealRoot:
    """Move Ã + ℓᵀGK̄ out to ``target``, starting from the input direction ``a``.

    With G = Ḡ(target), the target becomes an eigenvalue of Δ. With G = Ḡ(0), it becomes
    det Δ / det Γ. A negative target is solved as its mirror image, with −G and −Ã.
    """

    def __init__(self, task: Task, G: Array, target: float, a: Array, order: int) -> None:
        self.task, self.G, self.target = task, G, target
        self.current: Candidate | None = None
        self.modulus = abs(target)
        self.radius_binds = task.radius * self.modulus < 1
        self.order = order if self.radius_binds else 1
        # At the target, a chain of poles at ρ_max acts like one pole ρ′ further out. That pole is
        # the centre Ã₀. Where the radius does not bind, the formula gives 1 / |target|.
        allpass_gain = blaschke_floor(self.modulus, task.radius, self.order)
        self.centre = (1 - allpass_gain * self.modulus) / (self.modulus - allpass_gain)

        # Only the range of G matters, and without caps only its leading singular directions.
        left, _, right = canonical.svd(G)
        if len(task.cap_rows):
            self.left, self.right = left, np.eye(G.shape[1])
        else:
            self.left, self.right = left[:, :_LARGEST_RANK], right[:_LARGEST_RANK].T
        self.reduced_G = np.sign(target) * self.left.T @ G @ self.right
        a = self.right.T @ a
        self._move_to(self.reduced_G @ a, a)

    def _move_to(self, ell: Array, a: Array) -> None:
        """Keep the directions of ℓ and of N, as the unit vectors ``ell`` and ``a``."""
        self.ell, self.a = ell / np.linalg.norm(ell), a / np.linalg.norm(a)

    def advance(self, search: Search, penalty: float) -> str | None:
        """Solve the real-root SDP, with its tangent at the present directions."""
        task, centre = self.task, self.centre
        epsilon, gain = 1 - centre**2, self.ell @ self.reduced_G @ self.a
        # The size of N at which these directions reach the target, with X = 1 and Ã = Ã₀.
        unit = (self.modulus - centre) / (np.sqrt(epsilon) * gain)
        cap_rows = task.cap_rows @ self.right
        usage = float(np.max((unit * cap_rows @ self.a) ** 2, initial=0.0))
        tangent_point = self.ell + self.reduced_G @ self.a / gain  # ℓ₀ + f₀
        solution = solver.solve(
            programs.real_root_problem(*self.reduced_G.shape, len(cap_rows), self.radius_binds),
            G=self.reduced_G / gain,
            tangent_point=tangent_point[:, None],
            tangent_point_squared=tangent_point @ tangent_point,
            Y1_weight=epsilon / (self.modulus - centre),
            **programs.gramian_data(np.array([[centre]]), epsilon),
            **programs.loss_data(cap_rows, unit, usage, penalty),
            **programs.pole_data(centre, epsilon, radius=centre),
        )
        trial, values = None, solution.values
        if values:
            ell, a = values["ell"].ravel(), values["N"].ravel()
            pole = centre + epsilon * (values["Y1"] / values["X"]).item()
            pole = task.radius if self.radius_binds else min(pole, task.radius)
            pole *= np.sign(self.target)
            # This scales the gain to put the root exactly on target, without the solver's error.
            generator = real_generator(
                self.G, self.target, self.left @ ell, self.right @ a, pole, self.order
            )
            trial = task.judge(generator)
        before = np.inf if self.current is None else self.current.merit(penalty)
        decrease = -np.inf if trial is None else before - trial.merit(penalty)
        search.record("real root", solution.status, trial, bool(decrease > 0))
        if trial is None:
            return "the solver failed, so the last verified iterate was kept"
        if decrease > 0:
            self.current = trial
            self._move_to(ell, a)
        return None if decrease > search.tolerance else "the loss stopped falling"


# --------------------------------------------------------------------------------------------------
# method="determinant": the paper's Theorem 2, |det Δ| ≥ δ to the power of the size of Δ.

_SINGULAR = 1e-13  # Γ counts as singular below this ratio of its extreme singular values
_LARGEST_TARGET = 1e40  # a larger factor on X also means that Γ is numerically singular
_IDLE_POLE = 0.999  # idle poles multiply det Δ, so they sit as far out as is reasonable


def solve_determinant(search: Search) -> None:
    """Run the real-root iteration on det Δ = det Γ · (Ã + ℓᵀḠ(0)K̄), which holds at order 1."""
    task = search.task
    Gamma, order = task.response.A, task.channel.limits.order or 1
    sizes = np.linalg.svd(Gamma, compute_uv=False)
    if not sizes[-1] > _SINGULAR * sizes[0]:
        raise NumericalError(
            f"Gamma is numerically singular (its singular values run from {sizes[0]:.1e} to "
            f"{sizes[-1]:.1e}), so det(Delta) says nothing and Theorem 2 does not apply. "
            "Use `method='lmi'`, which does not need Gamma to have full rank."
        )
    idle_pole = _IDLE_POLE * task.radius
    if order > 1 and idle_pole == 0:
        raise ArgumentError(
            "`method='determinant'` needs a generator of full rank, so it cannot honour "
            "max_pole_radius=0 above order 1. Use `method='lmi'`."
        )
    log_target = (len(Gamma) + order) * np.log(task.delta) - np.log(sizes).sum()
    log_target -= (order - 1) * np.log(idle_pole or 1.0)
    G = task.real_gain(0.0)
    if log_target > np.log(_LARGEST_TARGET) or not np.linalg.norm(G) > 0:
        raise NumericalError(
            f"Gamma is numerically singular for Theorem 2: the generator would have to raise "
            f"det(Delta) by a factor of 1e{log_target / np.log(10):.0f}, through a gain of "
            f"{np.linalg.norm(G):.1e} at z = 0. Use `method='lmi'`."
        )
    for a in real_starts(G, task.cap_rows):
        search.run(RealRoot(task, G, float(np.exp(log_target)), a, 1))
    if search.best is not None:
        search.best = replace(
            search.best, generator=padded(search.best.generator, order, idle_pole)
        )
