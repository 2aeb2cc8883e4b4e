"""method="determinant": the paper's Theorem 2, |det Δ| ≥ δ to the power of the size of Δ."""

from dataclasses import replace

import numpy as np

from ...errors import ArgumentError, NumericalError
from ..realisations import padded
from ..scan import real_starts
from ..search import Search
from .real_root import RealRoot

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
