"""What a simulation returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np
import scipy.special

from .._display import figure
from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..design.summary import rule_text
from ..detection.decision import Cause, Decision
from ..detection.gate import Gate
from ..detection.matched import MatchedFilter, require_matched
from ..detection.rule import OtherRuleFields, Rule, chosen_rule
from ..errors import ArgumentError, warn
from ..model import checks
from ..model.limits import subset_name
from .engine import CEILING, Engine
from .outcomes import (
    DetectionSummary,
    Movement,
    Peaks,
    cusum,
    first_true,
    mean_and_error,
    movement_before,
    peaks_before,
    variance_increments,
)

_AT_ONCE = 2**21  # a test is applied to this many samples at a time, which bounds the memory
_CUSUM_VARIANCE_RATIO = 2.0  # the rise in the residual's covariance that ``cusum_times`` looks for


class Trajectories(NamedTuple):
    """The signals of a simulation, each with the shape (runs, steps, size).

    Attributes
    ----------
    x
        The plant's state.
    u
        The absolute input that was applied.
    y
        The absolute measurement that the controller received.
    controller_state
        The estimate x̂⁻, the generator's state ζ, and then the state of an external
        controller's model.
    """

    x: Array
    u: Array
    y: Array
    controller_state: Array


@dataclass(frozen=True, eq=False, repr=False)
class SimulationResult:
    """The statistics, alarms and costs of the runs of :func:`simulate`.

    Attributes
    ----------
    statistic
        The chi-square statistic g, as runs × steps.
    alarms
        Whether each step raised an alarm, as runs × steps.
    threshold
        The level η_g of the statistic above which a step raises an alarm.
    log_likelihood_ratio
        For a watermark, each step's log-likelihood ratio of a replay against normal operation, as
        runs × steps. Otherwise None.
    run_costs
        Each run's mean cost per step.
    diverged
        Whether each run grew past 1e60, and was held there to avoid overflow. The alarms of such a
        run are right; its cost, statistic and peaks are lower bounds.
    trajectories
        The signals ``x``, ``u``, ``y`` and ``controller_state`` as :class:`Trajectories`, if
        ``keep_trajectories`` was set. Otherwise None.
    rule
        The :class:`Rule` of the simulation. The methods use it unless they are given another rule,
        or some of its fields, to try on the same runs.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> result = ld.simulate(design, attack=ld.ReplayAttack(), steps=400, runs=50)
    >>> result.alarms.shape
    (50, 400)
    """

    statistic: Array
    alarms: Array
    threshold: float
    log_likelihood_ratio: Array | None
    run_costs: Array
    diverged: Array
    trajectories: Trajectories | None
    _engine: Engine
    rule: Rule = field(default_factory=Rule)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "rule" not in state:  # an earlier release kept only the threshold
            alpha = scipy.special.chdtrc(self.engine.loop.model.p, self.threshold)
            vars(self)["rule"] = Rule(alpha=alpha)

    @property
    def engine(self) -> Engine:
        """The seeded experiment behind these runs, which plots and reports repeat."""
        return self._engine

    @property
    def dt(self) -> float | None:
        """The sample period in seconds, or None if it is unknown."""
        return self.engine.loop.model.dt

    @property
    def cost(self) -> float:
        """The mean cost per step, over all runs."""
        return mean_and_error(self.run_costs)[0]

    @property
    def cost_standard_error(self) -> float:
        """The standard error of ``cost``, from the spread between runs."""
        return mean_and_error(self.run_costs)[1]

    def detection_times(
        self,
        beta: int | None = None,
        window: int | None = None,
        *,
        rule: Rule | None = None,
        **overrides: Unpack[OtherRuleFields],
    ) -> Array:
        """Return the step at which the rule first declares a replay in each run, or ``inf``.

        The window is empty at step 0. Given ``beta`` and no rule or test, only the alarms count.

        Parameters
        ----------
        beta, window, rule, **overrides
            The :class:`Rule`, by default the simulation's, and any of its fields.

        Returns
        -------
        ndarray
            One step per run.
        """
        if beta is not None and rule is None and overrides.get("test") is None:
            overrides["test"] = "chi-square"
        return self._times(self._rule(beta, window, rule, overrides))

    @property
    def causes(self) -> list[Cause | None]:
        """The test that fired first in each run, named as in :class:`Monitor`, or else None."""
        decision, lost = self._decision(self.rule), self.engine.lost
        lost = np.zeros(self.engine.steps, bool) if lost is None else lost
        found: list[Cause | None] = [None] * len(self.alarms)
        for run, time in enumerate(self._times(self.rule)):
            if time < np.inf:
                h = self.matched_statistic[run] if self.rule.matched else None
                (found[run],) = decision.causes(np.array([int(time)]), self.statistic[run], lost, h)
        return found

    @cached_property
    def matched_statistic(self) -> Array:
        """The matched test's statistic h, as runs × steps.

        The first use repeats the simulation from its seed.
        """
        h = np.empty(self.alarms.shape[::-1])
        with guarded("running the matched test"):
            for block in self.engine.blocks(self.matched_filter):
                h[block.steps, block.runs] = block.matched
        return h.T

    @property
    def matched_filter(self) -> MatchedFilter:
        """The filter of the matched test. Without a growing mode there is none, which raises."""
        design = self.engine.loop.design
        return require_matched(design.matched_filter if design else None)

    def matched_times(self, mean_steps: float | None = None) -> Array:
        """Return each run's first step at which the matched test fires, or ``inf``.

        Parameters
        ----------
        mean_steps
            The mean number of steps between false detections, which sets the threshold. By default
            it is that of the simulation's rule.

        Returns
        -------
        ndarray
            One step per run.
        """
        return self._times(chosen_rule(self, None, {"test": "matched", "mean_steps": mean_steps}))

    def _rule(
        self, beta: int | None, window: int | None, rule: Rule | None, overrides: OtherRuleFields
    ) -> Rule:
        """Return the rule that a method's arguments ask for. Warn of any that have no effect."""
        found = chosen_rule(self, rule, {**overrides, "beta": beta, "window": window})
        test_chosen = rule is not None or overrides.get("test") is not None
        if not found.counts_alarms and not test_chosen and (beta, window) != (None, None):
            warn(
                "This simulation decides by the matched test, which beta and window do not change. "
                "To count alarms, add `test='chi-square'`."
            )
        return found

    def _firings(self, rule: Rule) -> Callable[[slice], Array]:
        """Return a function that marks where the rule begins to fire in some of the runs."""
        decision, lost = self._decision(rule), self.engine.lost
        h = self.matched_statistic if rule.matched else None
        return lambda rows: decision.firings(
            self.statistic[rows], lost, None if h is None else h[rows]
        )

    def _decision(self, rule: Rule) -> Decision:
        loop = self.engine.loop
        if loop.design is not None and Gate.of(rule, loop.model) != loop.step.gate:
            raise ArgumentError(
                f"These runs were made with cutoff={loop.step.gate.cutoff} and gate="
                f"{self.rule.gate!r}, which change the loop itself. Simulate again with the "
                "other rule."
            )
        return Decision.of(rule, loop.model, self.matched_filter if rule.matched else None)

    def _times(self, rule: Rule) -> Array:
        return self._first(self._firings(rule))

    def false_detections(
        self,
        beta: int | None = None,
        window: int | None = None,
        *,
        rule: Rule | None = None,
        **overrides: Unpack[OtherRuleFields],
    ) -> Array:
        """Count how often the rule fires in each run of a simulation without attack.

        Parameters
        ----------
        beta, window, rule, **overrides
            The :class:`Rule`, by default the simulation's, and any of its fields.

        Returns
        -------
        ndarray
            For each run, how often the count of alarms rises to ``beta``, plus how often the
            matched statistic crosses its threshold after a return to its mean.
        """
        rule = self._rule(beta, window, rule, overrides)
        if self.engine.replayed:
            raise ArgumentError(
                "These runs are attacked, so no detection is false. Leave out attack=."
            )
        firings = self._firings(rule)
        return self._by_run(lambda rows: firings(rows).sum(axis=1))

    def cusum_times(self, threshold: float) -> Array:
        """Return each run's first step at which a CUSUM exceeds ``threshold``, or ``inf``.

        For a watermark the CUSUM sums ``log_likelihood_ratio``; otherwise it looks for a doubled
        residual covariance. Either way, false detections are at least exp(threshold) steps apart on
        average.

        Parameters
        ----------
        threshold
            The level of the log-likelihood ratio that declares a replay.

        Returns
        -------
        ndarray
            One step per run.
        """
        level, outputs = checks.number("threshold", threshold, 0), self.engine.loop.model.p

        def increments(rows: slice) -> Array:
            if self.log_likelihood_ratio is None:
                return variance_increments(self.statistic[rows], outputs, _CUSUM_VARIANCE_RATIO)
            return self.log_likelihood_ratio[rows]

        return self._first(lambda rows: cusum(increments(rows)) > level)

    def _first(self, flags: Callable[[slice], Array]) -> Array:
        return self._by_run(lambda rows: first_true(flags(rows)))

    def _by_run(self, values: Callable[[slice], Array]) -> Array:
        """Call ``values`` on a few runs at a time, and join its results."""
        runs, steps = self.alarms.shape
        size = max(1, _AT_ONCE // steps)
        return np.concatenate([values(slice(i, i + size)) for i in range(0, runs, size)])

    def summary(
        self,
        beta: int | None = None,
        window: int | None = None,
        *,
        rule: Rule | None = None,
        **overrides: Unpack[OtherRuleFields],
    ) -> DetectionSummary:
        """Return the detected share and the detection time, with confidence intervals.

        Parameters
        ----------
        beta, window, rule, **overrides
            The :class:`Rule`, by default the simulation's, and any of its fields.

        Returns
        -------
        DetectionSummary
            The detected ``share``, and the ``mean``, ``median``, ``percentile_95`` and ``worst``
            time, with 95% confidence intervals for the first two. In the mean, an undetected run
            counts as the full length.
        """
        times = self._times(self._rule(beta, window, rule, overrides))
        return DetectionSummary.of(times, self.engine.steps, self.dt)

    def peaks(
        self,
        beta: int | None = None,
        window: int | None = None,
        *,
        rule: Rule | None = None,
        **overrides: Unpack[OtherRuleFields],
    ) -> Peaks:
        """Return each run's peak input and state before its detection.

        An undetected run counts in full. The simulation is repeated from its seed, so that no
        trajectory has to be stored.

        Parameters
        ----------
        beta, window, rule, **overrides
            The :class:`Rule`, by default the simulation's, and any of its fields.

        Returns
        -------
        Peaks
            ``input`` and ``state``, each with one row per run.
        """
        return peaks_before(self.engine, self._times(self._rule(beta, window, rule, overrides)))

    def movement(self) -> Movement:
        """Return how far the inputs and the true outputs move before the rule detects.

        Returns
        -------
        Movement
            ``inputs`` and ``outputs``, each with one row per run: the largest distance from their
            values when the attack began, in the plant's own units.
        """
        return movement_before(self.engine, self._times(self.rule))

    def __repr__(self) -> str:
        engine, design = self.engine, self.engine.loop.design
        attack = f"a replay of {engine.record} recorded steps" if engine.record else "no attack"
        if engine.record == 1:
            attack = "a frozen value"
        if engine.offset is not None:
            attack += f", off by {', '.join(f'{x:g}' for x in engine.offset[:, 0])}"
        if engine.forger:
            attack = f"{'a noise-free' if engine.forger.noise_free else 'an'} informed forgery"
        if 0 < len(engine.replayed) < engine.loop.truth.p:
            plant = engine.loop.model
            attack += f" of {subset_name(tuple(engine.replayed), plant.p, plant.output_names)}"
        lines = [
            f"{engine.runs} runs of {engine.steps} steps, with {attack}",
            f"  rule              {rule_text(self.rule, design.rule if design else None)}",
            f"  alarms            {self.alarms.mean():.2%} of steps",
        ]
        if not engine.replayed:  # under attack the cost mostly shows how long the run was
            error = f", standard error {self.cost_standard_error:.2g}" if engine.runs > 1 else ""
            lines.append(f"  cost              {figure(self.cost)}{error}")
            counts = self.false_detections()
            lines.append(f"  false detections  {counts.sum()}, in {np.count_nonzero(counts)} runs")
        if engine.start is None:
            lines.append("The loop is unstable on the true plant, so the runs start at rest.")
        if self.diverged.any():
            lines.append(f"{self.diverged.sum()} runs diverged and were held at {CEILING:g}.")
        return "\n".join(lines)
