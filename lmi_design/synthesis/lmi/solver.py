"""The one place that calls a conic solver."""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from ..._numerics.process_state import quiet
from ..._numerics.values import Array
from ...errors import ArgumentError

# Clarabel's tolerances are tighter than the 1e-9 at which a search without limits stops. SCS takes
# first-order steps, so it gets the tightest that it reaches in a few thousand of them.
_DEFAULTS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"max_threads": 1, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10},
    cp.SCS: {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 10_000},
}
if hasattr(CLARABEL, "ACCEPT_UNKNOWN"):  # older releases of cvxpy reject the option
    _DEFAULTS[cp.CLARABEL]["accept_unknown"] = True

# cvxpy numbers its objects from one counter, and some releases keep process-wide flags.
_cvxpy_lock = threading.RLock()


class Choice(NamedTuple):
    """A cvxpy solver, and the caller's keywords for ``Problem.solve``."""

    name: str
    options: Mapping[str, Any]

    @classmethod
    def checked(cls, name: str | None, options: Mapping[str, Any] | None) -> "Choice":
        """Return the choice, once it has been tried on a small SDP."""
        if not isinstance(options or {}, Mapping):
            raise ArgumentError("Give solver_options as a dict, such as {'verbose': True}.")
        choice = cls(cp.CLARABEL if name is None else str(name).upper(), dict(options or {}))
        if cls(choice.name, {})._fault():
            usable = [x for x in cp.installed_solvers() if not cls(x, {})._fault()]
            raise ArgumentError(
                f"{name!r} is not an installed cvxpy solver that takes SDPs. Install it, or choose "
                f"from {', '.join(usable)}. For scipy's methods, give `method='nlp'`."
            )
        if fault := choice._fault():
            raise ArgumentError(
                f"{choice.name} refuses solver_options ({fault}). Correct them; cvxpy's manual "
                "lists each solver's options."
            )
        return choice

    def _fault(self) -> str:
        """Return the error that a small SDP raises, or an empty text."""
        with _cvxpy_lock:
            X = cp.Variable((3, 3), symmetric=True)
            problem = cp.Problem(cp.Minimize(cp.trace(X)), [X >> np.eye(3)])
        try:
            self._replace(options={**self.options, "verbose": False}).run(problem)
        except Exception as error:  # each solver raises its own kinds
            return " ".join(str(error).split()).rstrip(".") or type(error).__name__
        return ""

    def run(self, problem: cp.Problem) -> None:
        """Solve a problem."""
        options = {"warm_start": False, **_DEFAULTS.get(self.name, {}), **self.options}
        with _cvxpy_lock, quiet():
            problem.solve(solver=self.name, **options)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Send this thread's programs to this solver."""
        token = _chosen.set(self)
        try:
            yield
        finally:
            _chosen.reset(token)


_CLARABEL = Choice(cp.CLARABEL, {})
_chosen = ContextVar("solver", default=_CLARABEL)


class Solution(NamedTuple):
    """What the solver returned. ``values`` is empty if it gave no finite point.

    ``multipliers`` has an entry for each of the problem's constraints.
    """

    status: str
    objective: float
    values: dict[str, Array]
    multipliers: tuple[Any, ...] = ()


def solve(problem: cp.Problem, **parameters: Any) -> Solution:
    """Set the named parameters and call the solver. Its failure becomes a status.

    A parameter that the problem does not have, such as a cap's where there is none, is ignored.
    """
    known = problem.param_dict
    for name, value in parameters.items():
        if name in known:
            if not np.isfinite(value).all():
                return Solution("data not finite", np.inf, {})
            known[name].value = value
    try:
        _chosen.get().run(problem)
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
