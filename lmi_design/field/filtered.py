"""The monitor's filter and tests, run over a log."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from .._numerics.linalg import spectral_radius
from .._numerics.recursion import Recursion, run_switched, stretches
from .._numerics.values import Array
from ..design.result import Design
from ..detection.gate import Gate
from ..detection.matched import require_matched
from ..detection.rule import Rule
from ..detection.step import MonitorStep, OverLog
from ..errors import ArgumentError, NumericalError
from ..model import checks
from ..model.kalman import Kalman
from ..model.loop import Loop
from ..model.plant import Plant

# --------------------------------------------------------------------------------------------------
# A log of inputs and outputs, and the Kalman filter's residual over it.

_MAX_START_NUMBERS = 4e6  # limits the size of the regression for the filter's first estimate


class Recording(NamedTuple):
    """Deviations from the operating point, with a row (u, y) per step.

    A ``missing`` row has zeros for y. ``held`` counts the inputs that were filled in. At each of
    the ``joins``, rows have been cut out, so the filter's estimate is to be fitted anew.
    """

    signals: Array
    missing: Array
    held: int
    joins: tuple[int, ...] = ()

    @classmethod
    def of(cls, plant: Plant, u: Array, y: Array) -> "Recording":
        """Take the absolute signals of a checked log, and keep its inputs to the rate limit.

        A missing input keeps its last value.
        """
        missing, unknown = np.asarray(np.isnan(y).any(axis=1)), np.isnan(u)
        u = paced_inputs(held_inputs(u), plant.largest_move)
        signals = np.hstack([u - plant.u0, y - plant.y0])
        signals[missing, plant.m :] = 0
        return cls(signals, missing, int(unknown.any(axis=1).sum()))

    def part(self, first: int, stop: int | None = None) -> "Recording":
        """Return some consecutive rows."""
        return Recording(self.signals[first:stop], self.missing[first:stop], self.held)

    def only(self, kept: Array) -> "Recording":
        """Return the marked rows, with a join wherever others were cut out."""
        joins = np.flatnonzero(np.diff(np.flatnonzero(kept)) > 1) + 1
        return Recording(self.signals[kept], self.missing[kept], self.held, tuple(joins.tolist()))


def held_inputs(u: Array) -> Array:
    """Give a missing input its last value, or at the start its first."""
    unknown = np.isnan(u)
    if not unknown.any():
        return u
    last = np.maximum.accumulate(np.where(unknown, -1, np.arange(len(u))[:, None]))
    return np.take_along_axis(u, np.where(last < 0, unknown.argmin(axis=0), last), axis=0)


def paced_inputs(u: Array, largest_move: Array) -> Array:
    """Return where actuators were that follow ``u`` by at most so much in a step. Gaps stay."""
    if np.isinf(largest_move).all():
        return u
    paced = held_inputs(u).copy()
    for column, most in zip(paced.T, largest_move.tolist(), strict=True):
        caught_up = 0
        for row in (np.flatnonzero(np.abs(np.diff(column)) > most) + 1).tolist():
            while (
                caught_up <= row < len(column) and abs(lag := column[row] - column[row - 1]) > most
            ):
                column[row] = column[row - 1] + math.copysign(most, lag)
                row += 1
            caught_up = max(caught_up, row)
    return np.where(np.isnan(u), np.nan, paced)


class Residuals:
    """The monitor's Kalman filter, run over a log. It only predicts through missing samples.

    ``gain`` is AL, ``F`` is A − ALC, and ``seen`` is C multiplied by the whitener. ``systems`` map
    (u, y) to r̄: the first at a measured step, and the second at a missing one.
    """

    def __init__(self, kalman: Kalman) -> None:
        self.kalman, self.gain, self.F = kalman, kalman.gain, kalman.dynamics
        self.seen = kalman.whitener @ kalman.C
        p, m = len(kalman.C), kalman.B.shape[1]
        direct = np.hstack([np.zeros((p, m)), kalman.whitener])
        self.systems = (
            Recursion(self.F, np.hstack([kalman.B, self.gain]), -self.seen, direct),
            Recursion(kalman.A, np.pad(kalman.B, ((0, 0), (0, p))), 0 * self.seen, 0 * direct),
        )

    def whitened(self, log: Recording, start: Array) -> Array:
        """Return r̄ from the estimate ``start``, with zeros at missing samples."""
        return run_switched(self.systems, log.missing, start, log.signals)

    def of_inputs(self, u: Array) -> Array:
        """Return r̄_u: the part of r̄ that the model explains by ``u``, which starts at rest."""
        direct = np.zeros((len(self.seen), u.shape[1]))
        model = Recursion(self.F, self.kalman.B, self.seen, direct)
        return model.run(np.zeros(len(self.F)), u - u[0])[0]

    def settling(self, time_constants: float) -> int:
        """Return the steps in so many of the filter's time constants, within a limit on size."""
        slowest = max(spectral_radius(self.F), 0.1)
        steps = len(self.F) + time_constants / -math.log(slowest)
        return int(min(steps, max(4 * len(self.F), _MAX_START_NUMBERS / self.seen.size)))

    def best_start(self, log: Recording, weights: Array | None = None) -> tuple[Array, float]:
        """Return the first estimate that minimises ∑ ‖r̄‖², and the gain over starting at zero."""
        n, steps = len(self.F), len(log.signals)
        powers, doubled = self.seen[None], self.F
        while len(powers) < steps:
            powers, doubled = np.concatenate([powers, powers @ doubled]), doubled @ doubled
        effect, transition = np.zeros((steps, *self.seen.shape)), np.eye(n)
        for part, missing in stretches(log.missing):
            length = part.stop - part.start
            effect[part] = 0 if missing else powers[:length] @ transition
            if part.stop < steps:
                transition = (
                    np.linalg.matrix_power(self.kalman.A if missing else self.F, length)
                    @ transition
                )
        residual = self.whitened(log, np.zeros(n))
        if weights is not None:
            effect, residual = effect * weights[:, None, None], residual * weights[:, None]
        columns = effect.reshape(-1, n)
        sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-290)
        start = np.linalg.lstsq(columns / sizes, residual.ravel(), rcond=1e-9)[0] / sizes
        return start, float(np.sum((columns @ start) ** 2))


# --------------------------------------------------------------------------------------------------
# The residual that the monitor would have computed from a log, and what its tests receive.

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
    def inputs(self) -> Array:
        """The applied inputs, as deviations."""
        return self.log.signals[:, : -self.whitened.shape[1]]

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
