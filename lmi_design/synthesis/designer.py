"""``synthesize``, and the designer behind it."""

import cmath
import copy
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from .._numerics.linalg import guarded
from .._numerics.process_state import blas_threads_for
from ..analysis.bound import Channel, cap_multipliers, lower_bound
from ..analysis.joint.tree import Proof, checked_effort, prove
from ..analysis.margins import disk_margins
from ..design.findings import warned
from ..design.reach import fits_rate, require_usable, too_fast
from ..design.result import Design, with_proof
from ..detection.rule import Rule
from ..errors import ArgumentError, InfeasibleError, NumericalError
from ..model import checks
from ..model.checks import ControllerChoice, System
from ..model.detector import Detector, check_fit
from ..model.limits import LimitFields, Limits
from ..model.loop import Loop
from ..model.plant import Plant, as_plant
from ..model.scalars import Channels, PerActuator, Subsets
from .acceptance import failure, finish, without_generator
from .baselines.nlp import Restarts, solve_nlp
from .closed_form import solve_analytic
from .min_gain import GainSearch, require_stable_alone
from .path_check import require_path
from .problem import Generator, Task, whitened
from .robust.task import robust_task
from .search import NO_GENERATOR, Search

# --------------------------------------------------------------------------------------------------
# The keywords that every synthesis function takes.

Method = Literal["lmi", "analytic", "determinant", "nlp"]
Solver = str


class Options(LimitFields, total=False):
    """The limits of :func:`synthesize`, with its options for the method and the loop."""

    method: Method
    controller: ControllerChoice | None
    dither: float
    start: Detector | None
    solver: Solver | None
    solver_options: Mapping[str, Any] | None
    restarts: int | None
    seed: int
    effort: float
    progress: bool


# --------------------------------------------------------------------------------------------------
# Run a method for any δ on one factorisation of the plant.

METHODS = get_args(Method)
MOST_CHANNELS = 400  # actuators times sensors; above this, one cone program takes seconds
_ROUND_OFF = 1e-9  # a plain loop that grows within this share of δ may need no generator
_MOST_HALVINGS = 8  # of the mode's frequency, to fit a rate limit


class Designer:
    """A plant, a method and limits, checked once.

    ``min_gain`` must hold in each of the ``gain_loops``, to which a caller may add.
    """

    def __init__(
        self,
        plant: Plant | System,
        *,
        method: str = "lmi",
        controller: ControllerChoice | None = None,
        dither: float = 0.0,
        start: Detector | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        restarts: int | None = None,
        seed: int = 0,
        effort: float = 1,
        progress: bool = False,
        **limits: Any,
    ) -> None:
        if method not in METHODS:
            raise ArgumentError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
        self.plant: Plant = as_plant(plant)
        self.loop = Loop.checked(self.plant, controller, dither)
        self.method, self.limits = method, Limits.checked(self.plant, **limits)
        self.gain_loops = [self.loop]
        if self.limits.robust:
            self.loop.require_closed("A design with against or min_disk_margin")
        if self.limits.band and method == "determinant":
            raise ArgumentError(
                "`method='determinant'` cannot honour band, since det(Delta) does not say where a "
                "mode lies. Use `method='lmi'`."
            )
        if start is not None and method != "lmi":
            raise ArgumentError("Only `method='lmi'` takes a start. Leave it out.")
        self.start = None if start is None else check_fit(self.plant, start)
        if restarts is not None and method != "nlp":
            raise ArgumentError("Only `method='nlp'` takes restarts. Leave them out.")
        self.restarts = Restarts(
            (solver if method == "nlp" else None) or "SLSQP",
            Restarts.restarts if restarts is None else restarts,
            seed,
        )
        self._with_solver = _conic_solver(method, solver, solver_options)
        self._own_solver = method != "nlp" and bool(solver or solver_options)
        self.effort, self.progress = checked_effort(effort), progress
        self._proofs: dict[tuple[float, float], Proof] = {}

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
    def design(self, delta: float, near: Design | None = None, *, final: bool = True) -> Design:
        """Return the verified design for a growth rate.

        With subsets or a margin, the search goes on from a design ``near`` this rate, if it can. A
        design that is not ``final`` gets only as much of the joint bound as its search needs.
        """
        either_test = Rule(test="both")  # the rule is not known yet
        effort = self.effort if final else 0 if near else min(self.effort, 1)
        with blas_threads_for(self.plant.n), self._with_solver():
            design = self._design(checks.growth_target(delta), near, effort)
            if not fits_rate(design, either_test):
                design = self._slower(design, either_test, effort)
        if self.plant.has_range:
            require_usable(design, either_test)
        return self.proved(design, effort)

    @guarded("proving the bound")
    def proved(self, design: Design, effort: float | None = None) -> Design:
        """Return a design of this designer, with the joint bound for its subsets."""
        if design.optimal or not design.loss:
            return design
        with blas_threads_for(self.plant.n):
            return with_proof(
                design, self._proof(design.delta, self.effort if effort is None else effort)
            )

    def _proof(self, delta: float, effort: float) -> Proof:
        if (delta, effort) not in self._proofs:
            shown = self.progress and effort == self.effort
            self._proofs[delta, effort] = prove([self.channel, *self.subsets], delta, effort, shown)
        return self._proofs[delta, effort]

    def _slower(self, design: Design, rule: Rule, effort: float) -> Design:
        """Halve the mode's highest frequency until the signal fits the rate limit."""
        low, slower = (self.limits.band or (0.0,))[0], design
        for _ in range(_MOST_HALVINGS):
            high = abs(cmath.phase(slower.certificate.eigenvalue)) / 2 / (self.plant.dt or 1)
            if high <= low:
                break
            try:
                slower = self._narrowed(band=(low, high))._design(design.delta, None, effort)
            except (InfeasibleError, NumericalError):
                break
            if fits_rate(slower, rule):
                return slower
        raise too_fast(design, rule)

    def _narrowed(self, **limits: Any) -> "Designer":
        """Return the designer with tighter limits on the poles or the mode."""
        other = copy.copy(self)
        other.limits = replace(self.limits, **limits)
        other.channel = replace(self.channel, limits=other.limits)
        other.subsets = tuple(replace(x, limits=other.limits) for x in self.subsets)
        return other

    @cached_property
    def subsets(self) -> tuple[Channel, ...]:
        """The factorised path of each partial replay."""
        return tuple(Channel.of(self.loop, self.limits, x) for x in self.limits.against or ())

    @cached_property
    def free_growth(self) -> float:
        """The δ that is reached within the limits without a generator, or else 1."""
        growth = min(x.natural_growth for x in (self.channel, *self.subsets))
        margin = self.limits.min_disk_margin
        if growth > 1 and margin and min(disk_margins(self.loop, None).values()).level < margin:
            return 1.0
        return max(1.0, growth)

    def _design(self, delta: float, near: Design | None, effort: float) -> Design:
        usable, min_gain = self.limits.usable_actuators(self.plant.m), self.limits.min_gain
        if min_gain is not None:
            require_stable_alone(self.loop, min_gain)
        if not usable or self.channel.natural_growth >= delta * (1 - _ROUND_OFF):
            design = without_generator(self.loop, delta, self.limits, self.method)
            if design is not None:
                return design
        search = self._search(delta, near, effort)
        multipliers = _tighten_bound(search)
        if min_gain is not None and search.best is not None:

            def within(**limits: Any) -> Search:
                return self._narrowed(**limits)._search(delta, near, effort)

            search = GainSearch(within, self.gain_loops, min_gain).best(search)
        if search.best is None:
            raise failure(search, self.method, self._own_solver)
        return finish(search, self.method, multipliers)

    def _search(self, delta: float, near: Design | None, effort: float) -> Search:
        if self.limits.robust:
            return self._robust_search(delta, near, effort)
        require_path(self.channel, delta)
        return self._plain_search(delta)

    def _plain_search(self, delta: float) -> Search:
        """Search for the replay of all sensors, without a margin."""
        channel, solve = self.channel, self._solver()
        search = Search(Task(channel, delta, lower_bound(channel, delta)))
        if len(channel.cap_rows) and self.method != "nlp":
            _solve_without_caps(search, solve)
        if search.best is None:
            solve(search)
        # On an edge of the band, a faster growth may be cheaper.
        faster = search.task.bound.faster
        if faster and self.method != "nlp" and not search.reached_bound:
            other = Search(Task(channel, faster, lower_bound(channel, faster)))
            solve(other)
            if other.least_loss < search.least_loss:
                other.task = search.task
                return other
        return search

    def _robust_search(self, delta: float, near: Design | None, effort: float) -> Search:
        """Search with subsets or a margin.

        If the optimum for the full replay meets them anyway, it is kept. Otherwise it is a start.
        """
        task = robust_task(self.channel, self.subsets, delta)
        search = Search(task)
        if self.method == "nlp":
            solve_nlp(search, self.restarts)
            return search
        starts = [] if self.start is None else [whitened(self.channel, self.start)]
        if self.channel.natural_growth >= delta:  # the full replay grows with a zero generator
            p, m = self.channel.response.shape
            starts.append(Generator(np.zeros((1, 1)), np.eye(1, p), np.zeros((m, 1))))
        elif (
            not self.subsets
            or self.method != "lmi"
            or search.task.costliest_channel is self.channel
        ):
            plain = self._plain_search(delta)
            candidate = plain.best or plain.nearest
            if candidate is not None:
                starts.append(candidate.generator)
            search.other_subproblems = len(plain.steps)
            from_sdp = not any(x.status == NO_GENERATOR for x in plain.steps)
            if from_sdp and plain.best is not None:
                search.offer(search.task.judge(plain.best.generator))
            if search.best is not None:
                search.steps, search.stop_reason = plain.steps, plain.stop_reason
                search.other_subproblems = 0
                return search
        if self.method != "lmi":
            raise ArgumentError(
                f"method={self.method!r} cannot honour against or min_disk_margin, and its design "
                "does not meet them. Use `method='lmi'`."
            )
        channels = math.prod(self.channel.response.shape)
        if channels > MOST_CHANNELS:
            raise ArgumentError(
                f"With against or min_disk_margin, actuators times sensors is limited to "
                f"{MOST_CHANNELS}, and here it is {channels}. Choose fewer with `actuators=` or "
                "`sensors=`."
            )
        from .robust.driver import continue_from, solve_robust

        if near is not None and near.loss:
            continue_from(search, whitened(self.channel, near.detector))
        if search.best is None:
            search.task = replace(task, proof=self._proof(delta, effort))
            solve_robust(search, starts, self.restarts.seed)
        return search

    def _solver(self) -> Callable[[Search], None]:
        # cvxpy takes a second to import, and the closed form does without it.
        if self.method == "lmi":
            from .lmi.starts import solve_lmi

            return lambda search: solve_lmi(search, self.start, self.restarts.seed)
        if self.method == "determinant":
            from .lmi.real_root import solve_determinant

            return solve_determinant
        if self.method == "nlp":
            return lambda search: solve_nlp(search, self.restarts)
        return solve_analytic


def _conic_solver(
    method: str, name: str | None, options: Mapping[str, Any] | None
) -> Callable[[], AbstractContextManager[None]]:
    """Return a function that opens a context in which the programs go to the chosen solver."""
    if options is None and (name is None or method == "nlp"):
        return nullcontext
    if method not in ("lmi", "determinant"):
        keyword = "solver" if options is None else "solver_options"
        raise ArgumentError(f"`method={method!r}` calls no conic solver. Leave {keyword} out.")
    from .lmi.solver import Choice

    return Choice.checked(name, options).in_use


def _solve_without_caps(search: Search, solve: Callable[[Search], None]) -> None:
    """Adopt the optimum without caps if it keeps them anyway."""
    task = search.task
    free = Search(replace(task, channel=replace(task.channel, cap_rows=task.cap_rows[:0])))
    solve(free)
    if free.best is not None:
        search.offer(task.judge(free.best.generator))
    if search.best is not None:
        search.steps, search.stop_reason = free.steps, free.stop_reason


def _tighten_bound(search: Search) -> tuple[float, ...]:
    """Let the caps raise the bound, and return the multipliers that do it."""
    task = search.task
    channel = task.costliest_channel
    if (
        search.best is None
        or not len(task.cap_rows)
        or not task.bound.value
        or search.reached_bound
    ):
        return ()
    multipliers = cap_multipliers(channel, task.delta)
    bound = lower_bound(channel, task.delta, multipliers)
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
    against: Subsets = "all",
    min_disk_margin: float | None = None,
    band: tuple[float, float] | None = None,
    min_gain: float | None = None,
    start: Detector | None = None,
    solver: Solver | None = None,
    solver_options: Mapping[str, Any] | None = None,
    restarts: int | None = None,
    seed: int = 0,
    effort: float = 1,
    progress: bool = False,
) -> Design:
    """Return the cheapest stable generator found that makes a replay grow at ``delta``.

    The limits, from ``order`` to ``min_gain``, may be given in any combination. The design keeps
    them as its :class:`Limits`. Its ``optimal`` says whether the lower bound proves that no
    generator is cheaper. If the signal is too fast for the plant's ``u_rate``, the band is lowered
    until it fits.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    delta
        The factor δ by which the residual must grow at each step of a replay. It must be above 1.
    method
        How the generator is found; see docs/lmis.md.

        - ``"lmi"`` solves a sequence of SDPs, and optimises under all limits.
        - ``"analytic"`` is the closed form, with no solver. At order 1 or under a binding pole
          radius, it considers only real eigenvalues. It raises :class:`ArgumentError` if a cap, a
          subset or the margin binds.
        - ``"determinant"`` imposes the paper's Theorem 2 as written, at a far higher loss. It
          raises :class:`ArgumentError` with a band, or if a subset or the margin binds.
        - ``"nlp"`` is the baseline, which runs scipy on the full matrices. It optimises under all
          limits.
    controller
        By default the toolbox's LQG. ``"external"`` keeps your own controller, and the loss is
        then the injected power. δ holds if that controller never reads the applied input, which
        contains ξ. Give a discrete python-control model of it, in negative feedback on the error,
        to get costs, margins and simulation as well.
    dither
        The share of secret noise in the generator, such as 0.05. It multiplies the loss by
        1 + ``dither``, and keeps the loop moving where a quantised sensor shows no noise.
    order
        The generator's number of states. Without subsets or a margin, the default is 1 or 2,
        whichever attains the optimum. For ``"nlp"`` it is usually the plant's order. Spare states
        are idle, with nonzero poles.
    max_pole_radius
        The largest modulus of the generator's poles. Below 1/δ, each added state lowers the loss.
        Without ``order``, two states are then used.
    max_injection_rms
        A cap on the RMS of ξ: one value, or one per actuator with ``inf`` for none.
    actuators, sensors
        The inputs and outputs that the generator may use, counted from 0.
    against
        The replays that must grow at ``delta``: of ``"all"`` sensors together, of ``"each"`` sensor
        alone, of ``"any"`` subset (up to 8 sensors), or of a list of subsets. The replay of all
        sensors always counts.
    min_disk_margin
        The least disk margin at every actuator and every sensor, one loop at a time. Without
        ``order``, the order is the least, up to 8, whose loss is within 2.5% of the best found.
    band
        ``(low, high)``: the frequencies at which the mode must grow, in rad/s, or in rad per step
        if the period is unknown. ``inf`` leaves the band open above. With ``against``, it holds for
        each subset.
    min_gain
        The normal loop stays stable while the plant's gain falls to this share of the model's, at
        all inputs together. Without it, that share is about 0.5. At 0.3 the loss is about 19%
        higher. An external controller without a model is left out of the check.
    start
        For ``"lmi"``, a generator from which a local search starts, in place of the frequency scan.
    solver
        For ``"lmi"`` and ``"determinant"``, the name of an installed cvxpy solver for SDPs, such as
        ``"SCS"``. The default is ``"CLARABEL"``. Every answer is verified outside the solver. For
        ``"nlp"``, the scipy method: ``"SLSQP"`` (the default) or ``"trust-constr"``.
    solver_options
        Keywords for cvxpy's ``Problem.solve``. ``{"verbose": True}`` shows the solver's own log.
    restarts
        For ``"nlp"``, the number of random starts. The default is 8.
    seed
        The seed of the random starts, for ``"nlp"`` and for ``"lmi"``.
    effort
        With ``against``, how large the proof of the lower bound may grow, from 0 to 100. An effort
        of 1 takes about a second on a small plant. When it is spent, the design gets the best bound
        that is proved so far. At 0, that is the largest of the subsets' own bounds.
    progress
        Whether to show a bar for that proof, on standard error.

    Returns
    -------
    Design
        The design, verified from its own matrices. ``print`` it for a summary.

    Raises
    ------
    PlantError, ArgumentError
        The input is malformed or outside the method. Both are ValueErrors.
    InfeasibleError
        The limits cannot be met, or ξ cannot grow to a detection within the input's range or its
        rate limit. The message says whether that is proved.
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
        solver_options=solver_options,
        restarts=restarts,
        seed=seed,
        effort=effort,
        progress=progress,
        order=order,
        max_pole_radius=max_pole_radius,
        max_injection_rms=max_injection_rms,
        actuators=actuators,
        sensors=sensors,
        against=against,
        min_disk_margin=min_disk_margin,
        band=band,
        min_gain=min_gain,
    )
    return warned(designer.design(delta))
