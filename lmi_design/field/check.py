"""Run the monitor's test over a recording."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._display import data_frame, notebook_html
from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..design.findings import Finding
from ..design.result import Design
from ..detection.decision import Decision, window_counts
from ..detection.gate import Gate
from ..detection.rule import Rule, RuleFields, chosen_rule
from ..detection.warm_up import settling_steps
from ..errors import ArgumentError
from ..model import checks
from ..model.plant import Plant, as_plant
from .filtered import Filtered, Recording
from .log import Skip, checked_log, frame_names, is_renamed, kept_rows, plant_of
from .matched_log import MatchedLog
from .outliers import quanta, quiet_level
from .same_loop import require_same_loop
from .trial import look_for_trial
from .verdict import LogFigures, log_findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_LAGS = 20  # the longest lag of the residual's autocorrelation


@dataclass(frozen=True, eq=False, repr=False)
class LogCheck(LogFigures):
    """A log's statistics, alarms and detections, as :func:`check_log` returns them.

    Print it to see the figures and the verdict.

    Attributes
    ----------
    statistic
        The chi-square statistic at each step.
    alarms
        Whether each step raised an alarm.
    missing
        Whether each step's measurement was missing.
    detections
        The steps at which the count of alarms in the window rose to β, or the matched test fired.
    causes
        For each detection, the cause that the :class:`Monitor` would give.
    bursts
        Whether the residual is far above its usual level at each step, as it is after a load step
        or a spike.
    alarm_rate
        The share of steps with an alarm.
    worst_window
        The largest number of alarms in any window.
    residual_mean
        The mean of each output's residual, in its standard deviations under the model. The bursts
        are left out.
    autocorrelation
        The autocorrelation of the residual, with a row for each lag from 0 to 20 and a column for
        each output. The bursts are left out.
    generator_running
        Whether the logged inputs contain the generator's signal. None if the log cannot tell.
    trial
        If the generator was running, a ``Trial`` with the measured ``injection_rms`` and the
        ``model_error`` at the frequency of the growing mode. None if the log is no trial.
    start
        The Kalman filter's first estimate.
    start_estimated
        Whether ``start`` was estimated from the log.
    plant
        The model that the log was checked against.
    rule
        The :class:`Rule` that was applied.
    threshold
        The chi-square statistic above which a step raises an alarm.
    held_inputs
        The number of steps at which a missing input kept its last value.
    matched
        The matched test's statistic and diagnostics. None if the log was checked without a design.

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
        """The matched statistic h at each step, whichever test decides. None without a design."""
        return self.matched.statistic if self.matched else None

    @property
    def matched_threshold(self) -> float | None:
        """The level of h above which the matched test fires. None without a design."""
        return self.matched.threshold if self.matched else None

    @property
    def needs_drift(self) -> bool:
        """Whether the matched test sees a slow bias that the plant's drift does not explain."""
        return bool(self.matched and self.matched.biased)

    @cached_property
    def believable(self) -> bool:
        """Whether the log is consistent with the rule. A design also needs a passed trial."""
        return not self.findings[0].flag and not self.needs_trial

    @cached_property
    def findings(self) -> list[Finding]:
        """The lines of the ``verdict``, each with its name and any flag."""
        return log_findings(self)

    @cached_property
    def verdict(self) -> str:
        """The judgement of ``believable`` in words, with its reasons and remedies."""
        return "\n".join(x.text for x in self.findings)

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
        from ..plots.log_plots import plot_log

        return plot_log(self, ax=ax)

    def to_pandas(self) -> "DataFrame":
        """Return the results of each step as a pandas table.

        Returns
        -------
        pandas.DataFrame
            A row for each ``step``, counted from 0 whatever index the log had. It has the
            chi-square ``statistic``, and whether the step raised an ``alarm``, was ``missing``, lay
            in a ``burst`` or was a ``detection``. A detection has its ``cause``. With a design
            there is also the ``matched_statistic``.
        """
        steps = np.arange(len(self.alarms))
        causes = np.full(len(steps), None)
        causes[self.detections] = self.causes
        columns = {
            "step": steps,
            "statistic": self.statistic,
            "alarm": self.alarms,
            "missing": self.missing,
            "burst": self.bursts,
            "detection": np.isin(steps, self.detections),
            "cause": causes,
        }
        if self.matched:
            columns["matched_statistic"] = self.matched.statistic
        return data_frame(columns, ["step"])

    def _title(self) -> str:
        return f"A log of {len(self.alarms):,} steps"

    def _repr_html_(self) -> str:
        return notebook_html(self._title(), self.rows(), notes=[self.verdict])

    def __repr__(self) -> str:
        rows = [f"  {name:<18}{text}" for name, text in self.rows()]
        return "\n".join([self._title(), *rows, self.verdict])


@guarded("checking the log")
def check_log(
    design: Design | Plant,
    u: ArrayLike,
    y: ArrayLike,
    *,
    missing: Literal["alarm", "ignore"] = "alarm",
    state: ArrayLike | None = None,
    generator_running: bool | None = None,
    skip: Skip = (),
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> LogCheck:
    """Run the monitor's test over a recording, and judge the model by it.

    Only the Kalman filter runs, so the log may come from any controller, or from none. Only a log
    that was made with the generator on can approve a design.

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
        The Kalman filter's first estimate. By default it is chosen as the monitor would choose it.
        Under a rule without a warm-up that is the operating point. If the first samples rule out
        the operating point, the estimate is fitted to them.
    generator_running
        Whether the generator was on while the log was made. By default this is inferred from the
        log.
    skip
        The rows in which the monitor would be on hold, as for :func:`calibrate`.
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
    subject, signals = checked_log(design if isinstance(design, Design) else as_plant(design), u, y)
    checked_design = subject if isinstance(subject, Design) else None
    plant = plant_of(subject)
    rule = chosen_rule(design, rule, overrides)
    test = checked_design.matched_filter if checked_design else None
    decision = Decision.of(rule, plant, test, checks.missing_alarms(missing))
    log, kept = Recording.of(plant, *signals), kept_rows(skip, len(signals.y))
    if checked_design:
        renamed = is_renamed(plant, frame_names(u), frame_names(y))
        require_same_loop(checked_design, signals, kept, renamed, strict=False)
    if kept.all():
        filtered = Filtered.of(plant, log, rule.warm_up, state)
    elif state is not None or not (kept & ~log.missing).any():
        raise ArgumentError("`skip=` must leave some measurements, and takes no state.")
    else:
        filtered = Filtered.in_stretches(plant, log, kept, rule.warm_up or settling_steps(plant))
        log = log._replace(missing=log.missing & kept)
    g = filtered.judged
    variance_ratio, bursts = quiet_level(g, filtered.counted, plant.p, 1)
    alarms = decision.marks(g, log.missing)[0]
    matched = (
        MatchedLog.of(checked_design, filtered, rule, bursts) if checked_design and test else None
    )
    h = matched.statistic if matched else None
    detections = np.flatnonzero(
        decision.firings(g[None], log.missing, None if h is None else h[None])
    )
    running, trial = checks.answer("generator_running", generator_running), None
    quiet = filtered.counted & ~bursts
    if checked_design is not None:
        gate = Gate.of(rule, plant)
        running, trial = look_for_trial(checked_design, filtered, quiet, detections, gate, running)
    mean, autocorrelation = _residual_figures(
        plant, filtered.whitened, quiet if quiet.any() else ~log.missing
    )
    return LogCheck(
        statistic=filtered.statistic,
        alarms=alarms,
        missing=log.missing,
        detections=detections,
        alarm_rate=float(alarms.mean()),
        worst_window=int(window_counts(alarms[None], rule.window).max()),
        residual_mean=mean,
        autocorrelation=autocorrelation,
        generator_running=running if checked_design else bool(running),
        start=filtered.start,
        start_estimated=filtered.estimated,
        plant=plant,
        rule=rule,
        matched=matched,
        threshold=decision.alarm_level,
        held_inputs=log.held,
        causes=tuple(decision.causes(detections, g, log.missing, h)),
        bursts=bursts,
        trial=trial,
        _design=checked_design,
        _level=variance_ratio,
        _quantised=bool(quanta(log.signals[~filtered.log.missing, plant.m :]).any()),
    )


def _residual_figures(plant: Plant, whitened: Array, quiet: Array) -> tuple[Array, Array]:
    """Return each output's mean, and its autocorrelation about that mean, over the quiet rows."""
    kalman = plant.kalman
    rows = (kalman.colour / np.sqrt(np.diag(kalman.H))[:, None]) @ whitened.T
    mean = rows.mean(axis=1, where=quiet)
    rows -= mean[:, None]
    rows[:, ~quiet] = 0
    steps = rows.shape[1]
    sums = np.array(
        [[x[lag:].dot(x[: max(0, steps - lag)]) for x in rows] for lag in range(_LAGS + 1)]
    )
    return mean, sums / np.maximum(sums[0], 1e-290)
