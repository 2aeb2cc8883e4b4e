"""The residual that the monitor would have computed from a log, and what its tests receive."""

from typing import NamedTuple

import numpy as np
import scipy.special

from .._numerics.recursion import stretches
from .._numerics.values import Array
from ..analysis.cutoff import Gate
from ..analysis.matched import require_matched
from ..analysis.rule import Rule
from ..analysis.step import MonitorStep, OverLog
from ..design.result import Design
from ..errors import ArgumentError, NumericalError
from ..model import checks
from ..model.loop import Loop
from ..model.plant import Plant
from .recording import Recording, Residuals

# The filter starts at the operating point, unless that has a lower probability given the log.
_START_SIGNIFICANCE = 1e-6
# Otherwise its start is fitted to the first rows, while they still depend on it.
_MIN_START_ROWS = 20
_START_TIME_CONSTANTS = 3  # of the filter


class Filtered(NamedTuple):
    """The whitened residual and its statistic, which are zero at a missing sample.

    ``waiting`` marks the samples of the warm-up. ``start`` is the first estimate, and ``estimated``
    says whether it came from the log.
    """

    log: Recording
    whitened: Array
    statistic: Array
    waiting: Array
    start: Array
    estimated: bool

    @classmethod
    def of(
        cls, plant: Plant, log: Recording, warm_up: int | None, state: object = None
    ) -> "Filtered":
        """Run the monitor's filter, from a caller's ``state`` if there is one."""
        first = 0
        waiting = ~log.missing & (np.cumsum(~log.missing) <= (warm_up or 0))
        if state is not None:
            start, estimated = _given_start(plant, state), False
        elif warm_up:
            first, (from_u, from_y) = int(log.missing.argmin()), plant.kalman.at_rest
            held, sample = log.signals[max(first - 1, 0), : plant.m], log.signals[first, plant.m :]
            start, estimated = from_u @ held + from_y @ sample, True
        else:
            start, estimated = _fitted_start(Residuals(plant.kalman), log)
        whitened = np.zeros((len(waiting), plant.p))
        step, rest = (
            MonitorStep(Loop(plant, external=True), None, Rule(warm_up=warm_up)),
            log.part(first),
        )
        whitened[first:] = OverLog(step).filtered(
            rest.signals, rest.missing, waiting[first:], start
        )
        statistic = np.einsum("ti,ti->t", whitened, whitened)
        if not statistic.max() < np.inf:
            raise NumericalError(
                "The estimate overflows, since an unstable plant is predicted through a long gap "
                "without measurements. Split the log there."
            )
        return cls(log, whitened, statistic, waiting, start, estimated)

    @classmethod
    def in_stretches(cls, plant: Plant, log: Recording, kept: Array, warm_up: int) -> "Filtered":
        """Restart the filter in each stretch of kept rows. Other rows are marked ``waiting``."""
        whitened, waiting = np.zeros((len(kept), plant.p)), np.ones(len(kept), bool)
        starts = []
        for rows, used in stretches(kept):
            if used and not log.missing[rows].all():
                part = cls.of(plant, log.part(rows.start, rows.stop), warm_up)
                whitened[rows], waiting[rows] = part.whitened, part.waiting
                starts.append(part.start)
        start = starts[0] if starts else np.zeros(len(plant.kalman.A))
        return cls(log, whitened, np.einsum("ti,ti->t", whitened, whitened), waiting, start, True)

    @property
    def judged(self) -> Array:
        """The statistic as the tests see it, which is zero in the warm-up."""
        return self.statistic * ~self.waiting

    @property
    def counted(self) -> Array:
        """A mask of the rows whose samples reach the tests."""
        return ~self.waiting & ~self.log.missing

    def passed(self, gate: Gate) -> Array:
        """Return the residual as it enters the generator and the matched filter."""
        return self.whitened * (gate.factor(self.statistic) * ~self.waiting)[:, None]

    def injection(self, design: Design, gate: Gate) -> Array:
        """Return ξ at each step, as the generator would have made it from rest, without dither."""
        return OverLog(MonitorStep(design.loop, design.detector)).injection(self.passed(gate))

    def matched_states(self, design: Design, gate: Gate) -> Array:
        """Return the matched filter's state ψ after each step, from rest."""
        step = MonitorStep(design.loop, None, test=require_matched(design.matched_filter))
        return OverLog(step).matched_states(self.passed(gate))

    def matched(self, design: Design, gate: Gate) -> Array:
        """Return the matched statistic h at each step."""
        psi = self.matched_states(design, gate)
        return np.einsum("ti,ti->t", psi, psi)

    def regulator(self, design: Design) -> Array:
        """Return Kx̂ at each step, as the monitor would have computed it after its warm-up."""
        log, step = self.log, OverLog(MonitorStep(design.loop, None))
        return step.filtered(log.signals, log.missing, np.zeros_like(log.missing), self.start, "u")

    def first(self, steps: int) -> "Filtered":
        """Return the beginning of the log."""
        rows = {name: getattr(self, name)[:steps] for name in ("whitened", "statistic", "waiting")}
        return self._replace(log=self.log.part(0, steps), **rows)


def _given_start(plant: Plant, state: object) -> Array:
    size = len(plant.kalman.A)
    values = checks.real_array("state", state, ArgumentError, limited=False).ravel()
    if len(values) not in (plant.n, size):
        raise ArgumentError(f"state has {len(values)} entries. Give the {size} of the estimate.")
    return np.pad(values, (0, size - len(values)))


def _fitted_start(residuals: Residuals, log: Recording) -> tuple[Array, bool]:
    """Return the filter's first estimate, and whether it had to be fitted to the log."""
    size = len(residuals.F)
    rows = int(log.missing.argmin()) + max(
        _MIN_START_ROWS, residuals.settling(_START_TIME_CONSTANTS)
    )
    start, improvement = residuals.best_start(log.part(0, rows))
    if improvement > scipy.special.chdtri(size, _START_SIGNIFICANCE):
        return start, True
    return np.zeros(size), False
