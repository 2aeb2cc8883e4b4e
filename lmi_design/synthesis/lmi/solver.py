"""The one place that calls a conic solver."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ..._numerics.linalg import quiet
from ..._numerics.values import Array

_TOLERANCE = 1e-10


class Solution(NamedTuple):
    """What the solver returned. ``values`` is empty if it gave no finite point."""

    status: str
    objective: float
    values: dict[str, Array]


def solve(problem: cp.Problem, **parameters: Any) -> Solution:
    """Set the named parameters and call Clarabel. Only an interrupt gets out as an exception."""
    slots = problem.param_dict
    for name, value in parameters.items():
        if name in slots:
            if not np.isfinite(value).all():
                return Solution("data not finite", np.inf, {})
            slots[name].value = value
    try:
        with quiet():
            problem.solve(
                solver=cp.CLARABEL,
                warm_start=False,
                max_threads=1,
                tol_gap_abs=_TOLERANCE,
                tol_gap_rel=_TOLERANCE,
                tol_feas=_TOLERANCE,
                accept_unknown=True,
            )
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        return Solution(f"solver failed ({type(error).__name__})", np.inf, {})
    values = {name: variable.value for name, variable in problem.var_dict.items()}
    if any(value is None or not np.isfinite(value).all() for value in values.values()):
        return Solution(problem.status, np.inf, {})
    return Solution(problem.status, float(problem.value), values)


def compiled(build: Callable[..., cp.Problem]) -> Callable[..., cp.Problem]:
    """Reuse a parametrised problem for each shape, since compiling costs more than solving.

    A problem holds its parameters' values, so each thread gets its own.
    """
    cached = functools.lru_cache(maxsize=128)(lambda _thread, *shape: build(*shape))
    return lambda *shape: cached(threading.get_ident(), *shape)
