"""What a simulation returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._numerics.values import Array
from ..analysis.false_detection import rises, window_counts
from ..design.summary import figure
from ..errors import ArgumentError
from ..model import checks
from ..model.subsets import subset_name
from .detection import (
    DetectionSummary,
    cusum,
    first_true,
    mean_and_error,
    variance_increments,
)
from .engine import CEILING, Engine


class Trajectories(NamedTuple):
    """Signals with shape (runs, steps, size).

    ``y`` is what the controller received, and ``u`` what was applied, both absolute.
    ``controller_state`` is (x̂(t|t−1), ζ), and then the state of an external controller's model.
    """

    x: Array
    u: Array
    y: Array
    controller_state: Array


class Peaks(NamedTuple):
    """Each run's largest |u| per actuator and |x| per state, up to the step of its detection."""

    input: Array
    state: Array


@dataclass(frozen=True, eq=False, repr=False)
class SimulationResult:
    """The outcome of :func:`simulate`.

    Attributes
    ----------
    statistic, alarms, threshold
        The chi-square statistic and whether it exceeded the threshold, as runs × steps.
    log_likelihood_ratio
        For a watermark, the evidence of each step for a replay, as runs × steps. Otherwise None.
    run_costs
        Each run's mean cost per step.
    diverged
        The runs that grew past 1e60 and were held there. Their alarms are right; their costs,
        statistics and peaks are lower bounds.
    trajectories
        The signals, if ``keep_trajectories`` was set.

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

    @property
    def dt(self) -> float | None:
        """The sample period, if known."""
        return self._engine.loop.model.dt

    @property
    def cost(self) -> float:
        """The mean cost per step."""
        return mean_and_error(self.run_costs)[0]

    @property
    def cost_standard_error(self) -> float:
        """The standard error of ``cost``, from the spread between runs."""
        return mean_and_error(self.run_costs)[1]

    def detection_times(self, beta: int, window: int = 100) -> Array:
        """Return each run's first step at which the window holds ``beta`` alarms, or ``inf``.

        The window is empty at step 0.

        Parameters
        ----------
        beta, window
            The rule: a replay is declared at ``beta`` alarms within ``window`` steps.

        Returns
        -------
        ndarray
            One step per run.
        """
        beta, window = checks.rule(beta, window)
        return self._first(lambda rows: window_counts(self.alarms[rows], window) >= beta)

    def false_detections(self, beta: int = 10, window: int = 100) -> Array:
        """Count how often the rule fires in each run of a simulation without attack.

        Parameters
        ----------
        beta, window
            The rule: a replay is declared at ``beta`` alarms within ``window`` steps.

        Returns
        -------
        ndarray
            For each run, the number of times that the count rises to ``beta``.
        """
        beta, window = checks.rule(beta, window)
        if self._engine.record:
            raise ArgumentError(
                "These runs are attacked, so no detection is false. Leave out attack=."
            )
        return self._by_run(
            lambda rows: rises(window_counts(self.alarms[rows], window), beta).sum(axis=1)
        )

    def cusum_times(self, threshold: float) -> Array:
        """Return each run's first step at which a CUSUM exceeds ``threshold``, or ``inf``.

        For a watermark the test knows the watermark; otherwise it looks for a doubled residual
        covariance. Either way, false detections are at least exp(threshold) steps apart on average.

        Parameters
        ----------
        threshold
            The level of the log-likelihood ratio that declares a replay.

        Returns
        -------
        ndarray
            One step per run.
        """
        level, outputs = checks.number("threshold", threshold, 0), self._engine.loop.model.p

        def increments(rows: slice) -> Array:
            if self.log_likelihood_ratio is None:
                return variance_increments(self.statistic[rows], outputs, 2.0)
            return self.log_likelihood_ratio[rows]

        return self._first(lambda rows: cusum(increments(rows)) > level)

    def _first(self, flags: Callable[[slice], Array]) -> Array:
        return self._by_run(lambda rows: first_true(flags(rows)))

    def _by_run(self, values: Callable[[slice], Array]) -> Array:
        runs, steps = self.alarms.shape
        size = max(1, 2**21 // steps)
        return np.concatenate([values(slice(i, i + size)) for i in range(0, runs, size)])

    def summary(self, beta: int, window: int = 100) -> DetectionSummary:
        """Return the detected share and the detection time, with confidence intervals.

        Parameters
        ----------
        beta, window
            The rule: a replay is declared at ``beta`` alarms within ``window`` steps.

        Returns
        -------
        DetectionSummary
            ``print`` it for one line.
        """
        return DetectionSummary.of(self.detection_times(beta, window), self._engine.steps, self.dt)

    def peaks(self, beta: int, window: int = 100) -> Peaks:
        """Return the peak input and state before detection; over the whole run if undetected.

        The simulation is repeated from its seed, so that no trajectory has to be stored.

        Parameters
        ----------
        beta, window
            The rule: a replay is declared at ``beta`` alarms within ``window`` steps.

        Returns
        -------
        Peaks
            ``input`` and ``state``, each with one row per run.
        """
        times, loop = self.detection_times(beta, window), self._engine.loop
        peaks = Peaks(np.zeros((len(times), loop.truth.m)), np.zeros((len(times), loop.truth.n)))
        for runs, steps, signals, _ in self._engine:
            early = np.arange(steps.start, steps.stop)[:, None, None] <= times[runs]
            if early.any():
                inputs = signals[:, loop.u] + loop.model.u0[:, None]
                for peak, values in zip(peaks, (inputs, signals[:, loop.x]), strict=True):
                    seen = (np.abs(values) * early).max(axis=0).T
                    peak[runs] = np.maximum(peak[runs], seen)
        return peaks

    def __repr__(self) -> str:
        engine = self._engine
        attack = f"a replay of {engine.record} recorded steps" if engine.record else "no attack"
        if engine.record and len(engine.replayed) < engine.loop.truth.p:
            attack += f" of {subset_name(tuple(engine.replayed), engine.loop.truth.p)}"
        lines = [
            f"{engine.runs} runs of {engine.steps} steps, with {attack}",
            f"  alarms            {self.alarms.mean():.2%} of steps",
            f"  cost              {figure(self.cost)}, "
            f"standard error {self.cost_standard_error:.2g}",
        ]
        if not engine.record:
            counts = self.false_detections()
            lines.append(
                f"  false detections  {counts.sum()}, in {np.count_nonzero(counts)} runs, "
                "at 10 alarms in 100 steps"
            )
        if engine.start is None:
            lines.append("The loop is unstable on the true plant, so the runs start at rest.")
        if self.diverged.any():
            lines.append(f"{self.diverged.sum()} runs diverged and were held at {CEILING:g}.")
        return "\n".join(lines)
