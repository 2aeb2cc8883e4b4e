"""Run a design in a real loop, one sample at a time."""

import copy
import math
from dataclasses import fields
from functools import cached_property
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ._numerics.values import Array
from ._pickles import design_of, upgraded_monitor
from .design.reach import require_usable
from .design.result import Design, require_design
from .design.vigil import vigil_of
from .detection.decision import Cause, Decision
from .detection.gate import trial_rule
from .detection.matched import secret_start_factor
from .detection.rule import Rule, RuleFields, chosen_rule
from .detection.saved import fingerprint, saved_text, saved_values
from .detection.status import Status, Supervisor, Vigil
from .detection.step import MonitorStep, Runs
from .detection.warm_up import settling_steps
from .errors import ArgumentError
from .model import checks
from .model.controller import warn_if_unreachable

_FLOAT = np.dtype(float)
_ABSURD = 1e100  # a sample or residual this large is no measurement, and would soon overflow
_ABSURD_STATISTIC = _ABSURD**2
_DRAWS = 256  # steps of dither that are drawn at once, which saves a call at each step
_SAVED = {
    "monitor": "_commanded _starting _status missed unprotected unprotected_total",
    "runs": "added state xi psi wanted h waiting previous stopped held",
    "latch": "time all_detected detected_at counts alarms grown times lost",
    "status": " ".join(x.name for x in fields(Supervisor)[1:]),
}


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
    clipped. The input keeps to the plant's ``u_rate`` too. Call :meth:`hold` while the loop is
    not in automatic, and watch :attr:`status`. docs/deployment.md is the operating guide.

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
    trial
        Run a trial, in which **nothing is detected**. The generator stays on, and the cutoff is
        raised so that ξ can grow until a sticky valve moves, within ``design.trial_bound``.
    rule, **overrides
        The :class:`Rule`, by default the design's own, and any of its fields as keywords.

    Attributes
    ----------
    rule
        The rule in use.
    missed
        The number of samples that were missing, and so skipped.
    unprotected
        The number of steps in a row, up to the last, whose status was not "protected".
    unprotected_total
        The number of all such steps. Alarm on its rise too, since short spells add up.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> monitor = ld.Monitor(design)
    >>> any(monitor.step(1.0).detected for _ in range(500))  # a frozen sensor
    True
    """

    rule: Rule
    missed: int
    unprotected: int
    unprotected_total: int

    def __init__(
        self,
        design: Design,
        *,
        switch_off: bool = True,
        missing: Literal["alarm", "ignore"] = "alarm",
        state: ArrayLike | None = None,
        seed: int | None = None,
        secret_start: bool = False,
        trial: bool = False,
        rule: Rule | None = None,
        **overrides: Unpack[RuleFields],
    ) -> None:
        rule = chosen_rule(require_design(design), rule, overrides)
        step = monitor_step(design, rule, switch_off, missing, trial)
        self.rule = step.rule
        self._use(Runs(step))
        self._rng = np.random.default_rng(seed if seed is None else checks.integer("seed", seed, 0))
        self._draws: list[Array] = []  # of the dither, not used yet
        self._secret: Array | None = None  # the factor of the random start
        if secret_start:
            self._secret = secret_start_factor(design.loop, design.detector, step.test)
        self._commanded: Array | None = None  # the input that the last step returned
        self._starting = bool(self.rule.warm_up)  # whether the next sample sets the estimate
        self._watch_setpoints, self.missed = True, 0
        self._supervise(vigil_of(design, self.rule))
        self.reset(state)

    def _use(self, runs: Runs) -> None:
        """Keep the run, and shortcuts to what each step needs of it."""
        self._runs, self._plant, self._decision = runs, runs.step.loop.plant, runs.latch.decision
        self._m, self._p, self._external = self._plant.m, self._plant.p, runs.step.loop.external
        self._u0, self._y0 = (x if x.any() else None for x in (self._plant.u0, self._plant.y0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_runs" in state else upgraded_monitor(state))
        self._use(self._runs)
        if "_supervisor" not in state:  # it is from a release without a status
            self._supervise(vigil_of(design_of(self._runs.step), self.rule))

    def _supervise(self, vigil: Vigil) -> None:
        self._supervisor = Supervisor(vigil, vigil.usual)
        self._status: Status = "warming up"  # of the last step, without a hold or the latch
        self.unprotected = self.unprotected_total = 0

    def __copy__(self) -> "Monitor":
        """Return a monitor that goes on independently from the same state."""
        return copy.deepcopy(self, {id(self._plant): self._plant})

    def __repr__(self) -> str:
        task = f"detecting by {self.rule}" if self._decision.declares else "in a trial"
        return f"<Monitor of {self._plant!r}, {task}>"

    @property
    def threshold(self) -> float:
        """The level η_g of the chi-square statistic above which a step raises an alarm."""
        return self._decision.alarm_level

    @threshold.setter
    def threshold(self, level: float) -> None:
        self._decision.alarm_level = float(level)

    @property
    def matched_threshold(self) -> float | None:
        """The level η_h at which the matched test declares a replay; None without that test."""
        return self._decision.matched_level

    @matched_threshold.setter
    def matched_threshold(self, level: float | None) -> None:
        self._decision.matched_level = None if level is None else float(level)

    @property
    def matched_statistic(self) -> float | None:
        """The matched statistic h after the last step; None for the chi-square test alone."""
        return None if self._runs.step.test is None else float(self._runs.h)

    @property
    def cause(self) -> Cause | None:
        """Which test declared the detection, or None before one.

        It is "growth" for the matched test. For the count of alarms it is "lasting mismatch", or
        "lost samples" if at least half of the alarms were missing samples.
        """
        return self._runs.latch.cause(0)

    @property
    def detected(self) -> bool:
        """Whether a replay has been declared since the last reset."""
        return self._runs.latch.all_detected

    @property
    def generator_on(self) -> bool:
        """Whether the generator is adding its signal to the input."""
        return not (self._runs.stopped or self._runs.held)

    @property
    def held(self) -> bool:
        """Whether the monitor is on hold. A detection hides that in the ``status``."""
        return self._runs.held

    @property
    def status(self) -> Status:
        """Whether the monitor protects the plant, as of the last call. The first that holds is:

        - ``"detected"``: a replay has been declared since the last reset.
        - ``"held"``: the monitor is on hold.
        - ``"no data"``: this sample was missing, or so many were that a replay would be late.
        - ``"not reaching the plant"``: ``applied`` shows that the actuator blocks the signal, or a
          real mode has met a limit of the input.
        - ``"warming up"``: the signal or the tests have not begun. A trial stays in this status.
        - ``"protected"``: none of these, so the design's deadline holds.
        """
        return "detected" if self.detected else "held" if self._runs.held else self._status

    @property
    def injection(self) -> Array:
        """The signal that the last step added to the command.

        It is ξ, plus any inward move of the command that kept ξ within the input's range. A command
        beyond the range counts as lying on its limit. It includes any lag from the rate limit.
        """
        runs, plant = self._runs, self._plant
        if self._commanded is None or runs.held:
            return np.zeros(self._m)
        if runs.step.room is None:
            return runs.xi.copy()
        return self._commanded - np.clip(runs.wanted - runs.xi + plant.u0, plant.u_min, plant.u_max)

    @property
    def state(self) -> Array:
        """A copy of the predicted state x̂⁻, followed by the generator's state ζ."""
        return self._runs.state.copy()

    def reset(self, state: ArrayLike | None = None) -> None:
        """Clear the detection and the window of alarms, and restart the generator and the tests.

        A rule's warm-up begins again, which lets the estimate recover from a replay. A hold stays.

        Parameters
        ----------
        state
            A new state, as for :class:`Monitor`. By default the estimate is kept, so that the input
            does not jump.
        """
        runs = self._runs
        values = runs.estimate.copy()
        if state is not None:
            values = checked_state(runs.step, state, self._secret is not None)
            self._commanded, self._starting = None, False
        runs.clear_latch()
        runs.estimate[...] = 0
        self._restart(max(runs.waiting, self.rule.warm_up or 0))
        runs.state[: len(values)] = values
        if runs.held:
            self.hold()

    def _restart(self, warm_up: int) -> None:
        """Start the generator, the matched test and the status afresh."""
        runs, vigil = self._runs, self._supervisor.vigil
        runs.zeta[...], runs.psi[...] = 0, 0
        if self._secret is not None:
            start = self._secret @ self._rng.standard_normal(len(self._secret))
            runs.zeta[...], runs.psi[...] = np.split(start, [len(runs.zeta)])
            runs.zeta *= not runs.stopped
        runs.h, runs.waiting = runs.psi @ runs.psi, warm_up
        self._supervisor, self._status = Supervisor(vigil, vigil.usual), "warming up"

    def hold(self) -> None:
        """Stop the signal and the tests, as for manual operation, a shutdown or maintenance.

        Each step then returns its ``command`` exactly, even beyond the range. An LQG design takes a
        ``command`` too while it is held, and without one its regulator runs alone. A detection
        stays latched. **Never drive this from a signal that an attacker can forge.**
        """
        runs = self._runs
        runs.zeta[...], runs.psi[...], runs.noise[...], runs.h, runs.held = 0, 0, 0, 0.0, True

    def resume(self) -> None:
        """End any hold, and start afresh from wherever the plant is.

        Call it also after a time without steps. The next sample sets the estimate, and a warm-up
        follows, in which an external controller's command passes unchanged. Under the LQG, give
        that step the ``applied`` input if it has changed. A detection stays latched.
        """
        runs = self._runs
        if not self.detected:
            runs.clear_latch()
        runs.held, runs.previous, self._starting = False, None, True
        if self._external:  # the last command may be hours old
            self._commanded = None
        self._restart(resume_steps(runs.step))

    def save_state(self) -> str:
        """Return the monitor's state, with its latch and its hold, for :meth:`restore_state`.

        Returns
        -------
        str
            JSON text. It holds the generator's state, so keep it from an attacker.
        """
        values = {
            owner: {name: getattr(holder, name) for name in _SAVED[owner].split()}
            for owner, holder in self._holders().items()
        }
        return saved_text(self._fingerprint, values)

    def restore_state(self, text: str | bytes) -> None:
        """Go on from a saved state. If steps were missed meanwhile, then call :meth:`resume`.

        Parameters
        ----------
        text
            What :meth:`save_state` returned, in a monitor with the same design, rule and options.
            Anything else raises ArgumentError, and changes nothing.
        """
        values = saved_values(self._fingerprint, text)
        self._runs.__setstate__(values["runs"])
        for owner, holder in self._holders().items():
            if owner != "runs":
                vars(holder).update(values[owner])

    @property
    def _fingerprint(self) -> int:
        return fingerprint(self._runs.step, self._secret is not None)

    def _holders(self) -> dict[str, object]:
        runs = self._runs
        return {"monitor": self, "runs": runs, "latch": runs.latch, "status": self._supervisor}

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
            returned, as it does under saturation. Only this lets the ``status`` show a blocked
            actuator. If it is not finite it is ignored. At the first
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
        runs = self._runs
        sample = _reading("y", y, self._p)
        actual = None if applied is None else _reading("applied", applied, self._m)
        if runs.held and command is not None and reference is None:
            self._commanded = _finite("command", command, self._m).copy()
            if sample is not None and not self._external:  # for a regulator that takes over again
                runs.y[...] = sample - self._plant.y0
                self._start_at_rest(self._commanded)
            return self._idle(self._commanded)
        if self._external or command is not None or reference is not None:
            runs.added[...] = self._added_input(command, reference)
        error = None if actual is None or self._commanded is None else actual - self._commanded
        if error is not None:
            runs.estimate += self._plant.kalman.B.dot(error)
            error = None if self._starting else error
        if actual is not None and runs.previous is None:  # a rate limit starts from there
            runs.previous = actual - self._plant.u0, np.zeros(self._m)
        if sample is not None:
            runs.y[...] = sample if self._y0 is None else sample - self._y0
            if self._starting:
                self._start_at_rest(self._commanded if actual is None else actual)
            runs.observe()
        if sample is None or not runs.g < _ABSURD_STATISTIC:
            self.missed += 1
            runs.observe(lost=True)
        runs.decide()
        if not runs.held:
            self._judge(error)
            if runs.noisy and not runs.stopped:
                runs.noise[...] = self._draw()
        runs.advance()
        u = runs.u if self._u0 is None else runs.u + self._u0
        if runs.step.room is not None:  # the sum may round to just outside the range
            u = np.minimum(np.maximum(u, self._plant.u_min), self._plant.u_max)
        self._commanded = u
        if runs.held:
            return self._idle(u)
        # This skips the named tuple's own constructor, which would take a twentieth of the step.
        return tuple.__new__(Sample, (u.copy(), runs.g, runs.latch.alarms, runs.latch.all_detected))

    def _idle(self, u: Array) -> Sample:
        """Return the result of a step on hold."""
        self.unprotected += 1
        self.unprotected_total += 1
        return Sample(u.copy(), 0.0, False, self.detected)

    def _judge(self, error: Array | None) -> None:
        """Find this step's status, from the actuator's ``error`` at the last step."""
        runs, vigil, room = self._runs, self._supervisor.vigil, self._runs.step.room
        loss = float(runs.lost)
        if vigil.watches_gate and not (runs.lost or runs.warming):
            loss = 1 - runs.step.gate.factor(runs.g)
        signal, moving = runs.xi, any(runs.zeta.tolist())
        if not vigil.needs_signal:
            signal = 0 * runs.xi if self._commanded is None else self._commanded - self._plant.u0
            moving = runs.g > 0
        on = self._decision.declares and not runs.waiting and moving
        cut = vigil.stops_at_limit and room is not None and room.cuts(runs.wanted, runs.zeta)
        self._status = self._supervisor.status(signal, error, loss, runs.lost, on, cut)
        if self._status == "protected" and not runs.latch.all_detected:
            self.unprotected = 0
        else:
            self.unprotected += 1
            self.unprotected_total += 1

    def _draw(self) -> Array:
        """Return one step's noise for the dither."""
        if not self._draws:
            self._draws = list(self._rng.standard_normal((_DRAWS, self._p)))
        return self._draws.pop()

    def _start_at_rest(self, held: Array | None) -> None:
        """Set the estimate to the steady state for this sample and the absolute input ``held``."""
        plant, runs = self._plant, self._runs
        if held is None:
            held = plant.u0 + (runs.added if self._external else plant.targets.input @ runs.y)
        u = np.clip(held, plant.u_min, plant.u_max) - plant.u0
        from_u, from_y = plant.kalman.at_rest
        runs.estimate[...], self._starting = from_u @ u + from_y @ runs.y, False

    def _added_input(self, command: object, reference: object) -> Array:
        """Return what a command or a setpoint adds to u."""
        if not self._external:
            if command is not None:
                raise ArgumentError(
                    "This design computes its own input, so it takes no command. To keep your "
                    'controller, synthesize with `controller="external"`.'
                )
            setpoint = _finite("reference", reference, self._p) - self._plant.y0
            added = self._runs.step.from_reference.dot(setpoint)
            if self._watch_setpoints and not self._holds_every_setpoint:  # warn once
                self._watch_setpoints = not warn_if_unreachable(self._plant, setpoint[None])
            return added
        if command is None or reference is not None:
            raise ArgumentError(
                "This design keeps an external controller. Pass its output as command=, and give "
                "any reference to that controller, not to the monitor."
            )
        u = _finite("command", command, self._m)
        return u if self._u0 is None else u - self._u0

    @cached_property
    def _holds_every_setpoint(self) -> bool:
        return np.array_equal(self._plant.targets.reached, np.eye(self._p))


def monitor_step(
    design: Design, rule: Rule, switch_off: bool, missing: str, trial: bool = False
) -> MonitorStep:
    """Check a monitor's options, and return the constants of its step."""
    require_usable(design, rule)
    if checks.answer("trial", trial):
        rule = trial_rule(design.loop, design.detector, rule)
    test = design.matched_filter if rule.matched else None
    decision = Decision.of(rule, design.plant, test, checks.missing_alarms(missing))
    decision.declares = not trial
    return MonitorStep(
        design.loop, design.detector, rule, test, decision, design.room, bool(switch_off)
    )


def resume_steps(step: MonitorStep) -> int:
    """Return the warm-up after a resume, which a rule without one needs too."""
    return step.rule.warm_up or settling_steps(step.loop.plant)


def checked_state(step: MonitorStep, state: ArrayLike, secret_start: bool) -> Array:
    """Check a caller's first state: that of the plant, the estimate, or that and ζ."""
    plant, whole = step.loop.plant, len(step.advancing)
    size = len(plant.kalman.A)
    values = checks.real_array("state", state, ArgumentError, limited=False).ravel()
    if len(values) not in (plant.n, size, whole):
        raise ArgumentError(
            f"state has {len(values)} entries. Give the {size} of the estimate, or {whole} with "
            "the generator's."
        )
    if secret_start and len(values) == whole:
        raise ArgumentError(
            "state sets the generator, which secret_start keeps secret. Give only the "
            f"{size} entries of the estimate."
        )
    return values


def _finite(name: str, value: object, size: int) -> Array:
    """Return a vector of ``size`` numbers. A missing or non-finite value is an error."""
    vector = _reading(name, value, size)
    if vector is None:
        raise ArgumentError(
            f"{name} must be finite, not {checks.shown(value)}. Pass its last good value."
        )
    return vector


def _reading(name: str, value: Any, size: int) -> Array | None:
    """Return a vector of ``size`` numbers, or None if it is missing or not finite."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (size,):
        return value if math.hypot(*value.tolist()) < _ABSURD else None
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
