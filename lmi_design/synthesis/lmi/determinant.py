"""method="determinant": the paper's Theorem 2, |det Δ| ≥ δ to the power of the size of Δ."""

from dataclasses import replace

import numpy as np

from ...errors import ArgumentError, NumericalError
from ..realisations import padded
from ..scan import real_starts
from ..search import Search
from .real_root import RealRoot

_SINGULAR = 1e-13
_IDLE_POLE = 0.999  # idle poles multiply det Δ, so they sit as far out as is reasonable


def solve_determinant(search: Search) -> None:
    """Use det Δ = det Γ · (a + uᵀḠ(0)K̄), which holds for a first-order generator."""
    task = search.task
    Gamma, order = task.response.A, task.channel.limits.order or 1
    sizes = np.linalg.svd(Gamma, compute_uv=False)
    if not sizes[-1] > _SINGULAR * sizes[0]:
        raise NumericalError(
            f"Gamma is numerically singular (its singular values run from {sizes[0]:.1e} to "
            f"{sizes[-1]:.1e}), so det(Delta) says nothing and Theorem 2 does not apply. "
            "Use method='lmi', which does not need Gamma to have full rank."
        )
    idle = _IDLE_POLE * task.radius
    if order > 1 and idle == 0:
        raise ArgumentError(
            "method='determinant' needs a generator of full rank, so it cannot honour "
            "max_pole_radius=0 above order 1. Use method='lmi'."
        )
    log_target = (len(Gamma) + order) * np.log(task.delta) - np.log(sizes).sum()
    log_target -= (order - 1) * np.log(idle or 1.0)
    G = task.real_gain(0.0)
    if log_target > np.log(1e40) or not np.linalg.norm(G) > 0:
        raise NumericalError(
            f"Gamma is numerically singular for Theorem 2: the generator would have to raise "
            f"det(Delta) by a factor of 1e{log_target / np.log(10):.0f}, through a gain of "
            f"{np.linalg.norm(G):.1e} at z = 0. Use method='lmi'."
        )
    for v in real_starts(G, task.cap_rows):
        search.run(RealRoot(task, G, float(np.exp(log_target)), v, 1))
    if search.best is not None:
        search.best = replace(search.best, generator=padded(search.best.generator, order, idle))
