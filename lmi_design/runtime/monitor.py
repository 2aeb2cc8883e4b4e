"""Run a design in a real loop, one sample at a time."""

import math
from collections import deque
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..design.result import Design, require_design
from ..errors import ArgumentError
from ..model import checks
from ..model.controller import Controller

_ABSURD = 1e100  # a sample or residual this large is no measurement, and would soon overflow


class Sample(NamedTuple):
    """What one step returns: the input to apply, the statistic, and the two flags."""

    u: Array
    statistic: float
    alarm: bool
    detected: bool


class Monitor:
    """The Kalman filter, regulator, generator and detection rule of a design.

    Parameters
    ----------
    design
        The design to run.
    alpha
        The false-alarm probability per step.
    window, beta
        A replay is declared when ``beta`` of the last ``window`` steps raised an alarm.
        That latches until :meth:`reset`.
    switch_off
        Whether detection switches the generator off. The controller is open-loop unstable, so
        with the generator on a replay keeps driving the real plant harder.
    missing
        A sample that is None, NaN or infinite is skipped: the estimate coasts on the model and
        the statistic is 0. With "alarm" it counts as an alarm, so that an outage cannot hide an
        attack; with "ignore" it does not.
    state
        The initial (x̂(0|−1), ζ), or x̂(0|−1) alone. Zero by default.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> monitor = ld.Monitor(design)
    >>> any(monitor.step(1.0).detected for _ in range(500))  # a frozen sensor
    True
    """

    def __init__(
        self,
        design: Design,
        *,
        alpha: float = 0.01,
        window: int = 100,
        beta: int = 10,
        switch_off: bool = True,
        missing: Literal["alarm", "ignore"] = "alarm",
        state: ArrayLike | None = None,
    ) -> None:
        plant = require_design(design).plant
        if missing not in ("alarm", "ignore"):
            raise ArgumentError(f"missing must be 'alarm' or 'ignore', not {missing!r}.")
        self._beta, self._window = checks.rule(beta, window)
        self.threshold = threshold(alpha, plant.p)
        self.missed = 0
        """How many samples were skipped."""
        self._plant, self._switch_off, self._missing_alarms = plant, switch_off, missing == "alarm"
        step = Controller.of(plant, design.detector)
        self._n, self._m, self._p, self._size = plant.n, plant.m, plant.p, step.size
        # One product maps (state, y) to (whitened innovation, u, next state).
        self._armed = np.vstack([plant.lqg.whitener @ step.innovation, step.command, step.update])
        self._plain = self._armed.copy()
        self._plain[:, plant.n : step.size] = 0
        self._plain[-design.detector.order :] = 0
        self._seen = np.zeros(step.size + plant.p)
        self._commanded: Array | None = None
        self.reset(state)

    @property
    def detected(self) -> bool:
        """Whether a replay has been declared since the last reset."""
        return self._detected

    @property
    def generator_on(self) -> bool:
        """Whether the generator is adding its signal to the input."""
        return not (self._detected and self._switch_off)

    @property
    def state(self) -> Array:
        """A copy of (x̂(t|t−1), ζ)."""
        return self._seen[: self._size].copy()

    def reset(self, state: ArrayLike | None = None) -> None:
        """Re-arm: clear the detection and the window, and restart the generator from rest.

        Parameters
        ----------
        state
            Replaces the estimate, which is otherwise kept so that the input does not jump.
        """
        values = self._seen[: self._n].copy()
        if state is not None:
            values = checks.real_array("state", state, ArgumentError, limited=False).ravel()
            if len(values) not in (self._n, self._size):
                raise ArgumentError(
                    f"state has {len(values)} entries. Give the {self._n} of the estimate, or "
                    f"{self._size} with the generator's."
                )
            self._commanded = None
        self._seen[:] = 0
        self._seen[: len(values)] = values
        self._matrix, self._detected = self._armed, False
        self._time = 0
        self._alarm_times: deque[int] = deque(maxlen=self._beta)

    def step(self, y: ArrayLike | None, applied: ArrayLike | None = None) -> Sample:
        """Take a measurement and return the input to apply now, with the test's verdict.

        An argument of the wrong size raises ArgumentError and changes nothing.

        Parameters
        ----------
        y
            The measurement. None, NaN and anything above 1e100 count as missing.
        applied
            The input that really acted after the previous step, if it differed from the one
            returned, as it does under saturation. If it is not finite it is ignored.

        Returns
        -------
        Sample
            ``(u, statistic, alarm, detected)``.
        """
        seen, p, size = self._seen, self._p, self._size
        sample = _reading("y", y, p)
        if applied is not None:
            actual = _reading("applied", applied, self._m)
            if actual is not None and self._commanded is not None:
                seen[: self._n] += self._plant.B @ (actual - self._commanded)

        length = math.inf
        if sample is not None:
            seen[size:] = sample
            out = self._matrix.dot(seen)
            length = math.hypot(*out[:p].tolist())
        if length < _ABSURD:
            statistic = length * length
            alarm = statistic > self.threshold
        else:
            self.missed += 1
            seen[size:] = self._plant.C @ seen[: self._n]
            out, statistic, alarm = self._matrix.dot(seen), 0.0, self._missing_alarms

        self._time += 1
        if alarm and not self._detected:
            times = self._alarm_times
            times.append(self._time)
            self._detected = len(times) == self._beta and self._time - times[0] < self._window
            if self._detected and self._switch_off:
                self._matrix = self._plain
                out = self._plain.dot(seen)
        seen[:size] = out[-size:]
        self._commanded = out[p:-size]
        return Sample(self._commanded.copy(), statistic, alarm, self._detected)


def _reading(name: str, value: Any, size: int) -> Array | None:
    """Return a vector of ``size`` numbers, or None if it is missing or not finite."""
    if value is None or np.ma.is_masked(value):
        return None
    try:
        vector = np.asarray(value)
        if vector.dtype.kind in "cUS":
            raise TypeError
        vector = vector.astype(float, copy=False).reshape(size)
    except OverflowError:  # an integer beyond any float is above the limit too
        return _reading(name, np.full(np.shape(value), np.inf), size)
    except (TypeError, ValueError):
        raise ArgumentError(
            f"{name} must be {size} real number(s), not {checks.shown(value)}."
        ) from None
    return vector if math.hypot(*vector.tolist()) < _ABSURD else None
