"""Run a design in a real loop, one sample at a time."""

import math
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.values import Array
from ..analysis.decision import Cause, Decision, Window
from ..analysis.matched import secret_start_factor
from ..analysis.room import Room
from ..analysis.rule import Rule, RuleFields, chosen_rule
from ..design.reach import require_usable
from ..design.result import Design, require_design
from ..errors import ArgumentError
from ..model import checks
from ..model.controller import Controller
from .parts import Dither, Gate, Matched, Setpoints
from .readings import ABSURD, finite, reading
from .released import upgraded

_Dither, _Matched, _Setpoints = Dither, Matched, Setpoints  # their names in released pickles


class Sample(NamedTuple):
    """The result of one step of a :class:`Monitor`.

    Attributes
    ----------
    u
        The absolute input to apply now.
    statistic
        The chi-square statistic g of this step. It is 0 for a missing sample.
    alarm
        Whether this step raised an alarm.
    detected
        Whether a replay has been declared since the last reset.
    """

    u: Array
    statistic: float
    alarm: bool
    detected: bool


class Monitor:
    """Run a design's Kalman filter, regulator, generator and rule, one sample at a time.

    The monitor reads and returns absolute values where the plant has an operating point. A
    detection latches until :meth:`reset`. Where the plant has a range, the input stays within it,
    and a command near a limit is moved inwards far enough that the generator's signal ξ is not
    clipped. docs/deployment.md describes starting, missing samples and the causes of a detection.

    Parameters
    ----------
    design
        The design to run.
    switch_off
        Whether detection switches the generator off. The controller is open-loop unstable, so
        with the generator on a replay keeps driving the real plant harder.
    missing
        A sample that is None, NaN or infinite is skipped: the estimate follows the model alone,
        and the statistic is 0. With "alarm" the sample counts as an alarm, so that an outage
        cannot hide an attack; with "ignore" it does not.
    state
        The first state estimate x̂(0|−1), alone or followed by the generator's state ζ, in
        deviations from the operating point. With drift, x̂ holds the plant's states and then the
        drifts. By default the state is zero, or under a rule with a ``warm_up``, the steady state
        that the first sample implies.
    seed
        Fixes the dither and the secret start, for tests. By default the seed comes from the
        operating system's entropy, which is what keeps them secret.
    secret_start
        Start the generator from a random state, at first and after each reset, as
        :func:`miss_probability` assumes.
    rule, **overrides
        The :class:`Rule`, by default the design's own, and any of its fields as keywords.

    Attributes
    ----------
    rule
        The rule in use.
    matched_statistic
        The matched statistic h after the last step; None for the chi-square test alone.
    cause
        Which test declared the detection, or None before one. It is "growth" for the matched test.
        For the count of alarms it is "lasting mismatch", or "lost samples" if at least half of the
        alarms were missing samples.
    missed
        The number of samples that were missing, and so skipped.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> monitor = ld.Monitor(design)
    >>> any(monitor.step(1.0).detected for _ in range(500))  # a frozen sensor
    True
    """

    # The defaults for a design without an operating point, a range, a setpoint, an external
    # controller or dither:
    _u0: Array | None = None
    _y0: Array | None = None
    _room: Room | None = None
    _reference: Array | None = None
    _setpoints: Setpoints | None = None
    _external = False
    _dither: Dither | None = None
    # The defaults for the chi-square test alone, with no cutoff, warm-up or secret start:
    _matched: Matched | None = None
    _gate: Gate | None = None
    _starting = False
    _secret: tuple[Array, np.random.Generator] | None = None
    _latest: tuple[Array, Array] | None = None  # the last step's input, and ξ alone
    matched_statistic: float | None = None
    cause: Cause | None = None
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
        require_usable(design, self.rule)
        matched = design._matched if self.rule.matched else None
        self._decision = Decision.of(self.rule, plant.p, matched, checks.missing_alarms(missing))
        self.missed = 0
        self._plant, self._switch_off = plant, switch_off
        step = Controller.of_monitor(design.loop, design.detector)
        self._n, self._m, self._p, self._size = len(plant.kalman.A), plant.m, plant.p, step.size
        # A step is one matrix product, from ``_seen`` = (state, y) to (whitened residual, u, next
        # state, ξ). The matrix is ``_armed`` while the generator is on, and ``_plain`` otherwise.
        whitened = plant.kalman.whitener @ step.innovation
        self._armed = np.vstack([whitened, step.command, step.update, step.injection])
        self._plain = self._armed.copy()
        self._plain[:, self._n : step.size] = 0
        self._plain[plant.p + plant.m + self._n :] = 0
        self._u0, self._y0 = (x if x.any() else None for x in (plant.u0, plant.y0))
        self._external, self._room = design.external, design._room
        self._from_command = np.vstack([np.eye(plant.m), plant.kalman.B])
        rng = np.random.default_rng(seed if seed is None else checks.integer("seed", seed, 0))
        if design.dither:
            self._dither = Dither(step.from_dither[self._n :], rng, self.rule.cutoff)
        if matched is not None:
            self._matched = Matched(matched)
        if self.rule.cutoff or self.rule.warm_up:
            self._gate, self._starting = Gate(design, self.rule), bool(self.rule.warm_up)
        if secret_start:
            self._secret = secret_start_factor(design.loop, design.detector, matched), rng
        self._seen = np.zeros(step.size + plant.p)
        self._commanded: Array | None = None
        self.reset(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded(state))

    def __repr__(self) -> str:
        return f"<Monitor of {self._plant!r}, detecting by {self.rule}>"

    @property
    def threshold(self) -> float:
        """The level η_g of the chi-square statistic above which a step raises an alarm."""
        return self._decision.alarm_level

    @threshold.setter
    def threshold(self, level: float) -> None:
        self._decision.alarm_level = level

    @property
    def matched_threshold(self) -> float | None:
        """The level η_h at which the matched test declares a replay; None without that test."""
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
    def injection(self) -> Array:
        """The signal that the last step added to the command.

        It is ξ, plus any inward move of the command that kept ξ within the input's range. A command
        beyond the range counts as lying on its limit.
        """
        if self._latest is None:
            return np.zeros(self._m)
        wanted, xi = self._latest
        if self._room is None or self._commanded is None:
            return xi.copy()
        plant = self._plant
        return self._commanded - np.clip(wanted - xi + plant.u0, plant.u_min, plant.u_max)

    @property
    def state(self) -> Array:
        """A copy of the predicted state x̂⁻, followed by the generator's state ζ."""
        return self._seen[: self._size].copy()

    def reset(self, state: ArrayLike | None = None) -> None:
        """Clear the detection and the window of alarms, and restart the generator and the tests.

        A rule's warm-up begins again, which lets the estimate recover from a replay.

        Parameters
        ----------
        state
            A new state, as for :class:`Monitor`. By default the estimate is kept, so that the input
            does not jump.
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
            self._commanded, self._latest, self._starting = None, None, False
        self._seen[:] = 0
        start = np.zeros(self._size - self._n + (len(self._matched.matrix) if self._matched else 0))
        if self._secret is not None:
            start = self._secret[0] @ self._secret[1].standard_normal(len(start))
        self._seen[self._n : self._size], psi = np.split(start, [self._size - self._n])
        if self._matched is not None:
            self._matched.seen[: len(psi)], self.matched_statistic = psi, float(psi @ psi)
        self._seen[: len(values)] = values
        self._matrix, self._detected, self.cause = self._armed, False, None
        if self._gate is not None:
            self._gate.waiting = self._gate.warm_up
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
            returned, as it does under saturation. If it is not finite it is ignored. At the first
            step, a rule with a ``warm_up`` takes it as the input that holds the plant.
        command
            For a design with an external controller, that controller's output at this step. The
            returned input is the command plus ξ, within the plant's range. The controller must not
            read the returned or the applied input, or a replay may not grow at δ.
        reference
            For an LQG design, the setpoint of the outputs. It holds until another is given.

        Returns
        -------
        Sample
            ``(u, statistic, alarm, detected)``. The statistic and the alarm are those of the
            chi-square test.
        """
        seen, p, m, n, size = self._seen, self._p, self._m, self._n, self._size
        sample = reading("y", y, p)
        actual = None if applied is None else reading("applied", applied, m)
        added = self._reference
        if self._external or command is not None or reference is not None:
            added = self._added_input(command, reference)
        if actual is not None and self._commanded is not None:
            seen[:n] += self._plant.kalman.B.dot(actual - self._commanded)

        length = math.inf  # of the whitened residual
        if sample is not None:
            seen[size:] = sample if self._y0 is None else sample - self._y0
            if self._starting:
                self._start_at_rest(self._commanded if actual is None else actual, added)
            out = self._matrix.dot(seen)
            length = math.hypot(*out[:p].tolist())
        lost = not length < ABSURD
        if lost:  # take the prediction for the sample, so that the residual is zero
            self.missed += 1
            seen[size:] = self._plant.kalman.C @ seen[:n]
            out, length = self._matrix.dot(seen), 0.0

        statistic, h, scale, residual = length * length, 0.0, 1.0, out[:p]
        if self._gate is not None and (scale := self._gate.scale(statistic, lost)) < 1:
            if self.generator_on:
                zeta = self._gate.next_generator(seen[n:size], residual, scale)
                out[p + m + n : p + m + size] = zeta
            if scale == 0:  # in the warm-up, the filter has a higher gain
                out[p + m : p + m + n] += self._gate.catch_up.dot(residual)
            residual = scale * residual
        if self._matched is not None:
            self.matched_statistic = h = self._matched.step(residual)
        judged = statistic if scale else 0.0  # the warm-up raises no alarms
        alarm, fired = self._decision.step(self._window, judged, lost, h)
        if fired and not self._detected:
            self._detected, self.cause = True, self._decision.cause(h, self._window.lost)
            if self._switch_off:
                self._matrix, seen[n:size] = self._plain, 0
                out = self._plain.dot(seen)
        if added is not None:
            out[p : p + len(added)] += added
        return Sample(self._apply(out[p:]).copy(), statistic, alarm, self._detected)

    def _start_at_rest(self, held: Array | None, added: Array | None) -> None:
        """Set the estimate to the steady state for this sample and the absolute input ``held``."""
        plant, y = self._plant, self._seen[self._size :]
        if held is None and self._external and added is not None:
            held = plant.u0 + added[: self._m]
        elif held is None:
            held = plant.u0 + plant.targets.input @ y
        u = np.clip(held, plant.u_min, plant.u_max) - plant.u0
        from_u, from_y = plant.kalman.at_rest
        self._seen[: self._n], self._starting = from_u @ u + from_y @ y, False

    def _apply(self, out: Array) -> Array:
        """Take (u, next state, ξ), keep u within its range, advance, and return the absolute u."""
        seen, m, n, size, plant = self._seen, self._m, self._n, self._size, self._plant
        u, next_state = out[:m], out[m : m + size]
        self._latest = u, out[m + size :]
        if self._room is not None:
            wanted, u = u, self._room.applied(u[:, None], seen[n:size, None])[:, 0]
            next_state[:n] += plant.kalman.B.dot(u - wanted)
        seen[:size] = next_state
        if self._dither is not None and self.generator_on:
            seen[n:size] += self._dither.draw()
        if self._u0 is not None:
            u = u + self._u0
            if self._room is not None:  # the sum may round to just outside the range
                u = np.minimum(np.maximum(u, plant.u_min), plant.u_max)
        self._commanded = u
        return u

    def _added_input(self, command: object, reference: object) -> Array:
        """Return what a command or a setpoint adds to u, and through it to the next estimate."""
        if not self._external:
            if command is not None:
                raise ArgumentError(
                    "This design computes its own input, so it takes no command. To keep your "
                    'controller, synthesize with controller="external".'
                )
            wanted = finite("reference", reference, self._p)
            self._setpoints = self._setpoints or Setpoints(self._plant)
            self._reference = self._setpoints.added(wanted)
            return self._reference
        if command is None or reference is not None:
            raise ArgumentError(
                "This design keeps an external controller. Pass its output as command=, and give "
                "any reference to that controller, not to the monitor."
            )
        u = finite("command", command, self._m)
        return self._from_command.dot(u if self._u0 is None else u - self._u0)
