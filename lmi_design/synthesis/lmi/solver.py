"""The one place that calls a conic solver."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from ..._numerics.process_state import quiet
from ..._numerics.values import Array

# The tolerances are tighter than the 1e-9 at which a search without limits stops.
_SETTINGS = {"max_threads": 1, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
if hasattr(CLARABEL, "ACCEPT_UNKNOWN"):  # older releases of cvxpy reject the option
    _SETTINGS["accept_unknown"] = True

# cvxpy numbers its objects from one counter, and some releases keep process-wide flags.
_cvxpy_lock = threading.RLock()


class Solution(NamedTuple):
    """What the solver returned. ``values`` is empty if it gave no finite point.

    ``multipliers`` has an entry for each of the problem's constraints.
    """

    status: str
    objective: float
    values: dict[str, Array]
    multipliers: tuple[Any, ...] = ()


def solve(problem: cp.Problem, **parameters: Any) -> Solution:
    """Set the named parameters and call Clarabel. A failure of the solver becomes a status.

    A parameter that the problem does not have, such as a cap's where there is none, is ignored.
    """
    known = problem.param_dict
    for name, value in parameters.items():
        if name in known:
            if not np.isfinite(value).all():
                return Solution("data not finite", np.inf, {})
            known[name].value = value
    try:
        with _cvxpy_lock, quiet():
            problem.solve(solver=cp.CLARABEL, warm_start=False, **_SETTINGS)
    except BaseException as error:
        # Clarabel's Rust panics do not derive from Exception, and their class cannot be imported.
        if not isinstance(error, cp.SolverError) and "Panic" not in type(error).__name__:
            raise
        return Solution(f"solver failed ({type(error).__name__})", np.inf, {})
    values = {name: variable.value for name, variable in problem.var_dict.items()}
    if any(value is None or not np.isfinite(value).all() for value in values.values()):
        return Solution(problem.status, np.inf, {})
    multipliers = tuple(x.dual_value for x in problem.constraints)
    return Solution(problem.status, float(problem.value), values, multipliers)


def compiled(build: Callable[..., cp.Problem]) -> Callable[..., cp.Problem]:
    """Reuse a parametrised problem for each shape, since compiling costs more than solving.

    A problem holds its parameters' values, so each thread gets its own.
    """
    cached = functools.lru_cache(maxsize=128)(lambda _thread, *shape: build(*shape))

    def problem(*shape: int) -> cp.Problem:
        with _cvxpy_lock:
            return cached(threading.get_ident(), *shape)

    return problem
