"""Run a design in a real loop, one sample at a time."""

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from .._numerics.values import Array
from ..analysis.decision import Decision, Window
from ..analysis.matched import MatchedFilter, secret_start_factor
from ..analysis.rule import Rule, RuleFields, chosen_rule
from ..design.result import Design, require_design
from ..errors import ArgumentError
from ..model import checks
from ..model.controller import Controller, warn_if_unreachable
from ..model.plant import Plant
from .readings import ABSURD, finite, reading


class Sample(NamedTuple):
    """What one step returns: the input to apply, the statistic, and the two flags."""

    u: Array
    statistic: float
    alarm: bool
    detected: bool


class Monitor:
    """The Kalman filter, regulator, generator and detection rule of a design.

    It reads and returns absolute values where the plant has an operating point. A detection
    latches until :meth:`reset`.

    Parameters
    ----------
    design
        The design to run.
    switch_off
        Whether detection switches the generator off. The controller is open-loop unstable, so
        with the generator on a replay keeps driving the real plant harder.
    missing
        A sample that is None, NaN or infinite is skipped: the estimate coasts on the model and
        the statistic is 0. With "alarm" it counts as an alarm, so that an outage cannot hide an
        attack; with "ignore" it does not.
    state
        The initial (x̂(0|−1), ζ), or x̂(0|−1) alone, in deviations from the operating point. With
        drift, the walks follow the states in x̂. Zero by default.
    seed
        Fixes the dither and the secret start, for tests. By default it comes from the operating
        system's entropy, which is what keeps them secret.
    secret_start
        Start the generator from a random state, now and at each reset, as
        :func:`miss_probability` assumes.
    rule, **overrides
        The :class:`Rule`, by default the design's own, and any of its fields as keywords.

    Attributes
    ----------
    rule
        The rule in use.
    matched_statistic
        The matched test's h after the last step; None for the chi-square test alone.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> monitor = ld.Monitor(design)
    >>> any(monitor.step(1.0).detected for _ in range(500))  # a frozen sensor
    True
    """

    # Without an operating point, a setpoint, an external controller or dither:
    _u0: Array | None = None
    _y0: Array | None = None
    _reference: Array | None = None
    _setpoints: "_Setpoints | None" = None
    _external = False
    _dither: "_Dither | None" = None
    # With the chi-square test alone, from rest:
    _matched: "_Matched | None" = None
    _secret: tuple[Array, np.random.Generator] | None = None
    matched_statistic: float | None = None
    rule: Rule

    def __init__(
        self,
        design: Design,
        *,
        switch_off: bool = True,
        missing: Literal["alarm", "ignore"] = "alarm",
        state: ArrayLike | None = None,
        seed: int | None = None,
        secret_start: bool = False,
        rule: Rule | None = None,
        **overrides: Unpack[RuleFields],
    ) -> None:
        plant = require_design(design).plant
        self.rule = chosen_rule(design, rule, overrides)
        matched = design._matched if self.rule.matched else None
        self._decision = Decision.of(self.rule, plant.p, matched, checks.missing_alarms(missing))
        self.missed = 0
        """How many samples were skipped."""
        self._plant, self._switch_off = plant, switch_off
        step = Controller.of_monitor(design.loop, design.detector)
        self._n, self._m, self._p, self._size = len(plant.kalman.A), plant.m, plant.p, step.size
        # One product maps (state, y) to (whitened innovation, u, next state).
        whitened = plant.kalman.whitener @ step.innovation
        self._armed = np.vstack([whitened, step.command, step.update])
        self._plain = self._armed.copy()
        self._plain[:, self._n : step.size] = 0
        self._plain[-design.detector.order :] = 0
        self._u0, self._y0 = (x if x.any() else None for x in (plant.u0, plant.y0))
        self._external = design.external
        self._from_command = np.vstack([np.eye(plant.m), plant.kalman.B])
        rng = np.random.default_rng(seed if seed is None else checks.integer("seed", seed, 0))
        if design.dither:
            self._dither = _Dither(step.from_dither[self._n :], rng)
        if matched is not None:
            self._matched = _Matched(matched)
        if secret_start:
            self._secret = secret_start_factor(design.loop, design.detector, matched), rng
        self._seen = np.zeros(step.size + plant.p)
        self._commanded: Array | None = None
        self.reset(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_decision" not in state:  # an earlier release kept the decision's parts in the monitor
            self._decision = Decision(
                state["_beta"],
                state["_window"],
                state.get("_counts_alarms", True),
                state["_missing_alarms"],
                state["threshold"],
                state.get("matched_threshold"),
            )
            self._window = Window(state["_beta"])
            self._window.time, self._window.alarm_times = state["_time"], state["_alarm_times"]
            self.rule = self._rule_from_levels()

    def _rule_from_levels(self) -> Rule:
        decision = self._decision
        alpha = scipy.special.chdtrc(self._p, decision.alarm_level)
        rule = Rule(alpha=alpha, beta=decision.beta, window=decision.window)
        if self._matched is None:
            return rule
        A, B = np.hsplit(self._matched.matrix, [len(self._matched.matrix)])
        steps = MatchedFilter(A, B).mean_steps_at(decision.matched_level or 0.0)
        return replace(rule, test="both" if decision.counts_alarms else "matched", mean_steps=steps)

    def __repr__(self) -> str:
        return f"<Monitor of {self._plant!r}, detecting by {self.rule}>"

    @property
    def threshold(self) -> float:
        """The level of the chi-square statistic that raises an alarm."""
        return self._decision.alarm_level

    @threshold.setter
    def threshold(self, level: float) -> None:
        self._decision.alarm_level = level

    @property
    def matched_threshold(self) -> float | None:
        """The level of h that declares a replay; None for the chi-square test alone."""
        return self._decision.matched_level

    @matched_threshold.setter
    def matched_threshold(self, level: float) -> None:
        self._decision.matched_level = level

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
        """Re-arm: clear the detection and the window, and restart the generator and the tests.

        Parameters
        ----------
        state
            Replaces the estimate, which is otherwise kept so that the input does not jump.
        """
        values = self._seen[: self._n].copy()
        if state is not None:
            values = checks.real_array("state", state, ArgumentError, limited=False).ravel()
            if len(values) not in (self._plant.n, self._n, self._size):
                raise ArgumentError(
                    f"state has {len(values)} entries. Give the {self._n} of the estimate, or "
                    f"{self._size} with the generator's."
                )
            if self._secret is not None and len(values) == self._size:
                raise ArgumentError(
                    "state sets the generator, which secret_start keeps secret. Give only the "
                    f"{self._n} entries of the estimate."
                )
            self._commanded = None
        self._seen[:] = 0
        start = np.zeros(self._size - self._n + (len(self._matched.matrix) if self._matched else 0))
        if self._secret is not None:
            start = self._secret[0] @ self._secret[1].standard_normal(len(start))
        self._seen[self._n : self._size], s = np.split(start, [self._size - self._n])
        if self._matched is not None:
            self._matched.seen[: len(s)], self.matched_statistic = s, float(s @ s)
        self._seen[: len(values)] = values
        self._matrix, self._detected = self._armed, False
        self._window = Window(self._decision.beta)

    def step(
        self,
        y: ArrayLike | None,
        applied: ArrayLike | None = None,
        *,
        command: ArrayLike | None = None,
        reference: ArrayLike | None = None,
    ) -> Sample:
        """Take a measurement and return the input to apply now, with the test's verdict.

        An argument of the wrong size raises ArgumentError and changes nothing.

        Parameters
        ----------
        y
            The measurement. None, NaN and anything above 1e100 count as missing.
        applied
            The input that really acted after the previous step, if it differed from the one
            returned, as it does under saturation. If it is not finite it is ignored.
        command
            For a design with an external controller, its output now. The result is this plus ξ.
            The controller must not read that result or the applied input, or δ may not hold.
        reference
            For an LQG design, the setpoint of the outputs. It holds until another is given.

        Returns
        -------
        Sample
            ``(u, statistic, alarm, detected)``. The middle two are the chi-square test's.
        """
        seen, p, size = self._seen, self._p, self._size
        sample = reading("y", y, p)
        actual = None if applied is None else reading("applied", applied, self._m)
        added = self._reference
        if self._external or command is not None or reference is not None:
            added = self._added_input(command, reference)
        if actual is not None and self._commanded is not None:
            seen[: self._n] += self._plant.kalman.B.dot(actual - self._commanded)

        length = math.inf
        if sample is not None:
            seen[size:] = sample if self._y0 is None else sample - self._y0
            out = self._matrix.dot(seen)
            length = math.hypot(*out[:p].tolist())
        lost = not length < ABSURD
        if lost:
            self.missed += 1
            seen[size:] = self._plant.kalman.C @ seen[: self._n]
            out, length = self._matrix.dot(seen), 0.0

        statistic, h = length * length, 0.0
        if self._matched is not None:
            self.matched_statistic = h = self._matched.step(out[:p])
        alarm, fired = self._decision.step(self._window, statistic, lost, h)
        if fired and not self._detected:
            self._detected = True
            if self._switch_off:
                self._matrix = self._plain
                out = self._plain.dot(seen)
        if added is not None:
            out[p : p + len(added)] += added
        seen[:size] = out[-size:]
        if self._dither is not None and not (self._detected and self._switch_off):
            seen[self._n : size] += self._dither.draw()
        self._commanded = out[p:-size] if self._u0 is None else out[p:-size] + self._u0
        return Sample(self._commanded.copy(), statistic, alarm, self._detected)

    def _added_input(self, command: object, reference: object) -> Array:
        """Return what a command or a setpoint adds to u, and through it to the next estimate."""
        if not self._external:
            if command is not None:
                raise ArgumentError(
                    "This design computes its own input, so it takes no command. To keep your "
                    'controller, synthesize with controller="external".'
                )
            wanted = finite("reference", reference, self._p)
            self._setpoints = self._setpoints or _Setpoints(self._plant)
            self._reference = self._setpoints.added(wanted)
            return self._reference
        if command is None or reference is not None:
            raise ArgumentError(
                "This design keeps an external controller. Pass its output as command=, and give "
                "any reference to that controller, not to the monitor."
            )
        u = finite("command", command, self._m)
        return self._from_command.dot(u if self._u0 is None else u - self._u0)


class _Setpoints:
    """The feedforward of the LQG loop."""

    def __init__(self, plant: Plant) -> None:
        gain = Controller.of(plant, None).from_reference()[0]
        self.plant, self.gain = plant, np.vstack([gain, plant.kalman.B @ gain])
        self.watch = not np.array_equal(plant.targets.reached, np.eye(plant.p))

    def added(self, reference: Array) -> Array:
        deviation = reference - self.plant.y0
        if self.watch:  # warn once
            self.watch = not warn_if_unreachable(self.plant, deviation[None])
        return self.gain.dot(deviation)


class _Matched:
    """The matched filter, with its state and the residual in one vector."""

    def __init__(self, test: MatchedFilter) -> None:
        self.matrix = np.hstack([test.A, test.B])
        self.seen = np.zeros(self.matrix.shape[1])

    def step(self, residual: Array) -> float:
        size = len(self.matrix)
        self.seen[size:] = residual
        self.seen[:size] = s = self.matrix.dot(self.seen)
        return float(s.dot(s))


class _Dither:
    """The secret noise on ζ, drawn many steps at a time."""

    def __init__(self, gain: Array, rng: np.random.Generator) -> None:
        self.gain, self.rng = gain, rng
        self.waiting: list[Array] = []

    def draw(self) -> Array:
        if not self.waiting:
            self.waiting = list(self.rng.standard_normal((256, self.gain.shape[1])) @ self.gain.T)
        return self.waiting.pop()
