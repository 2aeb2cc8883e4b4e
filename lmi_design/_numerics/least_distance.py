"""The shortest vector in a polyhedron."""

import numpy as np
import scipy.optimize

from .values import Array


def least_distance(rows: Array, levels: Array) -> tuple[Array, Array] | None:
    """Minimise |x| subject to rows @ x ≥ levels, through its dual, which is a NNLS problem.

    Returns x and the multipliers, for which x = multipliers @ rows; or None if there is no such x.
    """
    sizes = np.maximum(np.linalg.norm(rows, axis=1), 1e-150)
    unit = (levels / sizes).max(initial=0.0)
    if unit <= 0:
        return np.zeros(rows.shape[1]), np.zeros(len(rows))
    stacked = np.vstack([rows.T, np.maximum(levels / unit, -1e6 * sizes)]) / sizes
    if not np.isfinite(stacked).all():
        return None
    try:
        weights = scipy.optimize.nnls(
            stacked, np.eye(1, len(stacked), len(stacked) - 1)[0], maxiter=20 * len(rows)
        )[0]
    except RuntimeError as error:
        if "iterations" not in str(error):
            raise
        return None
    slack = 1 - stacked[-1] @ weights
    if not slack > 1e-11:
        return None
    multipliers = weights * unit / (slack * sizes)
    return multipliers @ rows, multipliers
