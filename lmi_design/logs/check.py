"""Run the monitor's test over a recording."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Unpack

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..analysis.decision import Decision, window_counts
from ..analysis.rule import Rule, RuleFields, chosen_rule
from ..design.result import Design
from ..errors import ArgumentError, NumericalError
from ..model import checks
from ..model.plant import Plant, as_plant
from .generator_trace import generator_was_running
from .matched import MatchedLog
from .recording import Recording, Residuals
from .verdict import LogFigures, doubts, verdict_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LAGS = 20


@dataclass(frozen=True, eq=False, repr=False)
class LogCheck(LogFigures):
    """The outcome of :func:`check_log`. ``print`` it for the figures and the verdict.

    Attributes
    ----------
    statistic, alarms, missing
        For each step: the chi-square statistic, whether it raised an alarm, and whether the sample
        was missing.
    detections
        The steps at which the count of alarms in the window rose to β, or the matched test fired.
    alarm_rate, worst_window
        The share of steps with an alarm, and the most alarms in any window.
    residual_mean
        The mean of each output's residual, in its standard deviations under the model.
    autocorrelation
        That of each output's residual, with a row for each lag from 0 to 20.
    generator_running
        Whether the inputs hold the generator's signal. None if the log cannot tell.
    start, start_estimated
        The filter's first estimate, and whether it was fitted to the log.
    plant, rule, alpha, beta, window, threshold, dt, held_inputs
        The model, the rule, the period, and how many missing inputs kept their last value.
    matched
        What the matched test saw, if the log was checked against a design.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.quadruple_tank(), 1.05)
    >>> log = ld.simulate(design, steps=5000, runs=1, keep_trajectories=True).trajectories
    >>> ld.check_log(design, log.u[0], log.y[0]).generator_running
    True
    """

    @property
    def matched_statistic(self) -> Array | None:
        """The matched test's h at each step, whichever test is used. None without a design."""
        return self.matched.statistic if self.matched else None

    @property
    def matched_threshold(self) -> float | None:
        """The level of h that declares a replay."""
        return self.matched.threshold if self.matched else None

    @property
    def needs_drift(self) -> bool:
        """Whether the matched test sees a slow bias that the plant's drift does not explain."""
        return bool(self.matched and self.matched.disturbed and self.matched.period == np.inf)

    @cached_property
    def believable(self) -> bool:
        """Whether the log bears out the advertised false-detection rate."""
        return not doubts(self)

    @cached_property
    def verdict(self) -> str:
        """That judgement in words, with its reasons and remedies."""
        return verdict_text(self)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the statistic, the alarms and the detections.

        Parameters
        ----------
        ax
            Where to draw; a new figure by default.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        from ..plots import plot_log

        return plot_log(self, ax=ax)

    def __repr__(self) -> str:
        rows = [f"  {name:<18}{text}" for name, text in self.rows()]
        return "\n".join([f"A log of {len(self.alarms):,} steps", *rows, self.verdict])


@guarded("checking the log")
def check_log(
    design: Design | Plant,
    u: ArrayLike,
    y: ArrayLike,
    *,
    missing: Literal["alarm", "ignore"] = "alarm",
    state: ArrayLike | None = None,
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> LogCheck:
    """Run the monitor's test over a recording, and judge the model by it.

    Only the Kalman filter runs, so the log may come from any controller, or from none.

    Parameters
    ----------
    design
        A design, or just its plant.
    u, y
        Absolute values with one row per step: ``y[t]`` was measured, and then ``u[t]`` applied.
        NaN marks a gap. A missing input keeps its last value.
    missing
        As for :class:`Monitor`.
    state
        The filter's first estimate. By default it is the operating point, as for the monitor,
        unless the first samples rule that out; then it is fitted to them.
    rule, **overrides
        The :class:`Rule`, by default the design's own, and any of its fields as keywords.
        The matched test needs a design.

    Returns
    -------
    LogCheck
        The statistic, alarms and detections, the residual's figures, and a verdict.

    Examples
    --------
    >>> import lmi_design as ld
    >>> tank = ld.examples.quadruple_tank()
    >>> log = ld.simulate(tank, steps=5000, runs=1, keep_trajectories=True).trajectories
    >>> ld.check_log(tank, log.u[0], log.y[0]).believable
    True
    >>> ld.check_log(tank, log.u[0], 2 * log.y[0]).believable
    False
    """
    plant = design.plant if isinstance(design, Design) else as_plant(design)
    rule = chosen_rule(design, rule, overrides)
    own = design._matched if isinstance(design, Design) else None
    decision = Decision.of(rule, plant.p, own, checks.missing_alarms(missing))
    log, residuals = Recording.of(plant, u, y), Residuals(plant.kalman)
    start, estimated = _start(plant, residuals, log, state)
    whitened = residuals.whitened(log, start)
    statistic = np.einsum("ti,ti->t", whitened, whitened)
    if not statistic.max() < np.inf:
        raise NumericalError(
            "The estimate overflows, since an unstable plant coasts through a long gap. Split the "
            "log there."
        )
    alarms = decision.alarms(statistic, log.missing)
    matched = None if own is None else MatchedLog.of(own, whitened, rule.mean_steps)
    h = matched.statistic[None] if matched else None
    detections = np.flatnonzero(decision.firings(statistic[None], log.missing[None], h))
    running: bool | None = False
    if isinstance(design, Design):  # a detection switches the generator off
        before = detections[0] if len(detections) and detections[0] >= 200 else len(alarms)
        running = generator_was_running(design, log.part(0, before), start)
    mean, autocorrelation = _residual_figures(plant, whitened, log.missing)
    return LogCheck(
        statistic=statistic,
        alarms=alarms,
        missing=log.missing,
        detections=detections,
        alarm_rate=float(alarms.mean()),
        worst_window=int(window_counts(alarms[None], rule.window).max()),
        residual_mean=mean,
        autocorrelation=autocorrelation,
        generator_running=running,
        start=start,
        start_estimated=estimated,
        plant=plant,
        rule=rule,
        matched=matched,
        threshold=decision.alarm_level,
        held_inputs=log.held,
        _design_rule=getattr(design, "rule", None),
    )


def _start(plant: Plant, residuals: Residuals, log: Recording, state: object) -> tuple[Array, bool]:
    size = len(plant.kalman.A)
    if state is not None:
        values = checks.real_array("state", state, ArgumentError, limited=False).ravel()
        if len(values) not in (plant.n, size):
            raise ArgumentError(
                f"state has {len(values)} entries. Give the {size} of the estimate."
            )
        return np.pad(values, (0, size - len(values))), False
    opening = int(log.missing.argmin()) + max(20, residuals.settling(3))
    start, gained = residuals.best_start(log.part(0, opening))
    return (start, True) if gained > scipy.special.chdtri(size, 1e-6) else (np.zeros(size), False)


def _residual_figures(plant: Plant, whitened: Array, missing: Array) -> tuple[Array, Array]:
    """Return each output's mean, and its autocorrelation about that mean."""
    kalman = plant.kalman
    rows = (kalman.H @ kalman.whitener.T / np.sqrt(np.diag(kalman.H))[:, None]) @ whitened.T
    mean = rows.sum(axis=1) / np.count_nonzero(~missing)
    rows -= mean[:, None]
    rows[:, missing] = 0
    steps = rows.shape[1]
    sums = np.array(
        [[x[lag:].dot(x[: max(0, steps - lag)]) for x in rows] for lag in range(_LAGS + 1)]
    )
    return mean, sums / np.maximum(sums[0], 1e-290)
