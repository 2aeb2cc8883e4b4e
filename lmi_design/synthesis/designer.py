"""Run a method for any δ on one factorisation of the plant."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

from .._numerics.linalg import guarded
from .._numerics.threads import blas_threads_for
from ..analysis.bound import cap_multipliers, lower_bound
from ..analysis.channel import Channel
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError
from ..model import checks
from ..model.detector import Detector, check_fit
from ..model.inputs import Channels, ControllerChoice, PerActuator, System
from ..model.limits import Limits
from ..model.loop import Loop
from ..model.plant import Plant, as_plant
from .acceptance import finish, without_generator
from .baselines.nlp import Restarts, solve_nlp
from .closed_form import solve_analytic
from .options import Method, Solver
from .path_check import require_path
from .problem import Task
from .search import Search

METHODS = get_args(Method)


class Designer:
    """A plant, a method and limits, checked once."""

    def __init__(
        self,
        plant: Plant | System,
        *,
        method: str = "lmi",
        controller: ControllerChoice | None = None,
        dither: float = 0.0,
        start: Detector | None = None,
        solver: str | None = None,
        restarts: int | None = None,
        seed: int = 0,
        **limits: Any,
    ) -> None:
        if method not in METHODS:
            raise ArgumentError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
        self.plant: Plant = as_plant(plant)
        self.loop = Loop.checked(self.plant, controller, dither)
        self.method, self.limits = method, Limits.checked(self.plant, **limits)
        if start is not None and method != "lmi":
            raise ArgumentError("Only method='lmi' takes a start. Leave it out.")
        self.start = None if start is None else check_fit(self.plant, start)
        if (solver, restarts) != (None, None) and method != "nlp":
            raise ArgumentError("Only method='nlp' takes solver and restarts. Leave them out.")
        self.restarts = Restarts(solver or "SLSQP", 8 if restarts is None else restarts, seed)

    @cached_property
    def channel(self) -> Channel:
        """The factorised path, shared by every δ."""
        if not self.limits.usable_actuators(self.plant.m):
            raise InfeasibleError(
                "Proved impossible: max_injection_rms is 0 on every allowed actuator. Raise it; "
                "a design without caps reports the RMS that it needs.",
                proved=True,
            )
        with guarded("factorising the plant"), blas_threads_for(self.plant.n):
            return Channel.of(self.loop, self.limits)

    @guarded("designing the detector")
    def design(self, delta: float) -> Design:
        """Return the verified design for a growth rate."""
        with blas_threads_for(self.plant.n):
            return self._design(checks.growth_target(delta))

    def _design(self, delta: float) -> Design:
        usable = self.limits.usable_actuators(self.plant.m)
        if not usable or self.channel.natural_growth >= delta * (1 - 1e-9):
            design = without_generator(self.loop, delta, self.limits, self.method)
            if design is not None:
                return design
        channel = self.channel
        require_path(channel, delta)
        search, solve = Search(Task(channel, delta, lower_bound(channel, delta))), self._solver()
        if len(channel.cap_rows) and self.method != "nlp":
            _solve_without_caps(search, solve)
        if search.best is not None:
            return finish(search, self.method, ())
        solve(search)
        return finish(search, self.method, _tighten_bound(search))

    def _solver(self) -> Callable[[Search], None]:
        # cvxpy takes a second to import, and the closed form does without it.
        if self.method == "lmi":
            from .lmi.starts import solve_lmi

            return lambda search: solve_lmi(search, self.start)
        if self.method == "determinant":
            from .lmi.determinant import solve_determinant

            return solve_determinant
        if self.method == "nlp":
            return lambda search: solve_nlp(search, self.restarts)
        return solve_analytic


def _solve_without_caps(search: Search, solve: Callable[[Search], None]) -> None:
    """Adopt the optimum without caps if it keeps them anyway."""
    task = search.task
    free = Search(replace(task, channel=replace(task.channel, cap_rows=task.cap_rows[:0])))
    solve(free)
    search.offer(free.best and task.judge(free.best.generator))
    if search.best is not None:
        search.steps, search.stop_reason = free.steps, free.stop_reason


def _tighten_bound(search: Search) -> tuple[float, ...]:
    """Let the caps raise the bound, and return the multipliers that do it."""
    task = search.task
    if search.best is None or not len(task.cap_rows):
        return ()
    multipliers = cap_multipliers(task.channel, task.delta)
    bound = lower_bound(task.channel, task.delta, multipliers)
    if bound.value <= task.bound.value:
        return ()
    search.task = replace(task, bound=bound)
    return multipliers


def synthesize(
    plant: Plant | System,
    delta: float,
    *,
    method: Method = "lmi",
    controller: ControllerChoice | None = None,
    dither: float = 0.0,
    order: int | None = None,
    max_pole_radius: float | None = None,
    max_injection_rms: PerActuator | None = None,
    actuators: Channels | None = None,
    sensors: Channels | None = None,
    start: Detector | None = None,
    solver: Solver | None = None,
    restarts: int | None = None,
    seed: int = 0,
) -> Design:
    """Find the cheapest stable generator that makes the residual grow at ``delta`` under replay.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    delta
        The growth per step, above 1.
    method
        "lmi" solves a sequence of SDPs. "analytic" is the closed form. "determinant" imposes the
        paper's Theorem 2 as written. "nlp" is the scipy baseline over the full matrices.
    controller
        By default the toolbox's LQG. "external" keeps the user's own, whatever it is, and the loss
        is then the injected power. A discrete python-control model of it, in negative feedback on
        the error, adds costs, margins and simulation.
    dither
        The share of secret noise in the generator, such as 0.05. It multiplies the loss by
        1 + ``dither``, and keeps the loop moving where a quantised sensor shows no noise.
    order
        The generator's number of states. By default it is 1 or 2, whichever attains the optimum
        (for "nlp", the plant's order).
    max_pole_radius
        The largest modulus of the generator's poles. Below 1/delta, a higher order pays.
    max_injection_rms
        A cap on the RMS of ξ: one value, or one per actuator with ``inf`` for none.
    actuators, sensors
        The inputs and outputs that the generator may use, counted from 0.
    start
        For "lmi", a detector to iterate from in place of the frequency scan. The search is then
        local in the angle of the eigenvalue.
    solver, restarts, seed
        For "nlp": the scipy method (SLSQP by default), and its random starts (8 by default).

    Returns
    -------
    Design
        Verified from its own matrices. ``print`` it for a summary.

    Raises
    ------
    PlantError, ArgumentError
        The input is malformed or outside the method. Both are ValueErrors.
    InfeasibleError
        The limits cannot be met. The message says whether that is proved.
    NumericalError
        Double precision cannot confirm a design.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> round(design.loss, 2), design.detector.order, design.optimal
    (709.33, 1, True)
    """
    checks.growth_target(delta)
    designer = Designer(
        plant,
        method=method,
        controller=controller,
        dither=dither,
        start=start,
        solver=solver,
        restarts=restarts,
        seed=seed,
        order=order,
        max_pole_radius=max_pole_radius,
        max_injection_rms=max_injection_rms,
        actuators=actuators,
        sensors=sensors,
    )
    return designer.design(delta)
