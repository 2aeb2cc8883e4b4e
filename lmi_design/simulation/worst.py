"""Search for the attacker who stays undetected longest, within what the rule's window allows.

The attacker is informed and sends no noise, so it raises no alarms by chance and can cause β − 1
in each window on purpose. It loses samples, or sends spikes above the cutoff. Either way the mode
gets no feedback at that step, and under the gate that scales it gets some of the wrong sign.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np

from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..design.result import Design, require_design
from ..detection.gate import Gate, alarm_level
from ..detection.matched import require_matched
from ..detection.rule import Rule, RuleFields, chosen_rule
from ..model import checks
from ..model.scalars import Channels
from .attack import InformedAttack
from .delay import (
    affordable,
    delays,
    for_quiet_plant,
    horizon,
    quietness,
    with_controller,
)
from .outcomes import DetectionSummary

_SLOWER = 2  # these attackers delay the detection, so runs are this many times the usual length
_TRIAL_RUNS = 40  # runs that rank each attacker; the worst is then judged on other runs
# The lengths of whitened spikes, in units of √cutoff. They exceed 1 by enough to stay above the
# cutoff when the growing mode is added to them. The search starts with the first.
_SPIKE_SIZES = (1.4, 1.15, 2, 3)
# The shares of the β − 1 allowed alarms that an attacker causes. The growing mode adds some more.
_ALARM_SHARES = (0.9, 1.0)
_TIMINGS = ("evenly spread", "in one early burst", "in one late burst", "in step with the mode")
# With a cutoff below this share of the alarm threshold, a spike fits between the two.
_LOW_CUTOFF_SHARE = 0.7


class WorstAttack(NamedTuple):
    """The attack that took longest to detect, among those that :func:`worst_attack` tried.

    It is the result of a search by simulation, not a bound.

    Attributes
    ----------
    attack
        The :class:`InformedAttack`. It can be passed to :func:`simulate`, for at most
        ``summary.steps`` steps.
    tactic
        What the attacker does, in words.
    summary
        The :class:`DetectionSummary`: the detected share and the detection times.
    """

    attack: InformedAttack
    tactic: str
    summary: DetectionSummary

    def __str__(self) -> str:
        return f"The worst attacker found {self.tactic}, and is {self.summary}."


@guarded("searching for the worst attacker")
def worst_attack(
    design: Design,
    *,
    sensors: Channels | None = None,
    runs: int = 200,
    seed: int = 0,
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> WorstAttack:
    """Simulate informed attackers who add spikes or lose samples, and return the worst.

    The search is over the size, the timing and the number of those, and the worst attacker is the
    one with the longest mean detection time. Each stays short of the ``beta`` alarms in a window
    that would be a detection. The simulation includes the input's range and the rule's cutoff, with
    which :func:`miss_probability` proves nothing. For a calibrated design it has the noise level of
    the log, so the same attack may be caught sooner in :func:`simulate`.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`calibrate` or :func:`load_design`.
    sensors
        The forged outputs; all by default. A model of the controller is needed only for a subset.
    runs, seed
        The number of runs that judge the worst attacker, and their random seed.
    rule, **overrides
        The :class:`Rule`, by default the design's own, and any of its fields as keywords.

    Returns
    -------
    WorstAttack
        The ``attack``, its ``tactic`` in words, and the ``summary`` of its detection times.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.quadruple_tank(), 1.1)
    >>> worst = ld.worst_attack(design, test="both", cutoff=40, threshold=30, runs=50)
    >>> worst.summary.share
    1.0
    """
    rule = chosen_rule(require_design(design), rule, overrides)
    runs, seed = checks.integer("runs", runs, 1), checks.integer("seed", seed, 0)
    Gate.of(rule, design.plant).require_growth(design.plant.p)
    require_matched(design.matched_filter)
    plain = InformedAttack(noise_free=True, sensors=sensors)
    if len(plain.replayed(design.plant)) < design.plant.p:
        design.loop.require_closed("An attack on only some sensors")
    # A real loop that is quieter than its model acts like the model under higher levels.
    level, steps = design.conditions.variance_ratio, horizon(design, rule, _SLOWER)
    quiet, scaled = (design, rule) if level == 1 else for_quiet_plant(design, rule, level)
    search = _Search(with_controller(quiet, design.conditions), scaled, plain, steps, seed + 1)
    tactic, attack = search.worst()
    summary = delays(search.design, scaled, attack, steps, runs, seed)
    if attack.spikes is not None:
        spikes = np.asarray(attack.spikes) / math.sqrt(quietness(design, level))
        attack = replace(attack, spikes=spikes)
    return WorstAttack(attack, tactic, summary)


class _Tactic(NamedTuple):
    """A ``share`` of the allowed alarms, spent on spikes of a ``size``, or at 0 on lost samples."""

    timing: str
    size: float
    share: float


class _Search:
    """The attackers tried so far. The search changes one part of the best tactic at a time."""

    def __init__(
        self, design: Design, rule: Rule, plain: InformedAttack, steps: int, seed: int
    ) -> None:
        self.design, self.rule, self.plain, self.steps, self.seed = design, rule, plain, steps, seed
        self.cutoff = Gate.of(rule, design.plant).cutoff
        self.tried: dict[str, tuple[float, InformedAttack]] = {}
        self.usual = self._mean_time("sends its own prediction", plain)

    def _mean_time(self, words: str, attack: InformedAttack) -> float:
        hidden = any(time == self.steps for time, _ in self.tried.values())  # nothing can be worse
        if words not in self.tried and not hidden:
            runs = affordable(_TRIAL_RUNS, self.steps)
            summary = delays(self.design, self.rule, attack, self.steps, runs, self.seed)
            self.tried[words] = summary.mean, attack
        return self.tried.get(words, (0.0,))[0]

    def worst(self) -> tuple[str, InformedAttack]:
        """Return the attack with the longest mean time to detection, and its tactic in words."""
        rule, cutoff, always = self.rule, self.cutoff, np.ones(self.steps, bool)
        level = alarm_level(rule, self.design.plant)
        if not self.design.conditions.lost_alarms:
            silence = replace(self.plain, lost=always)
            self._mean_time("drops every sample, which this monitor ignores", silence)
        elif cutoff is not None and not rule.counts_alarms:
            self._mean_time(
                "sends only spikes", self._spiking(always, _SPIKE_SIZES[0] * cutoff**0.5)
            )
        elif cutoff is not None and cutoff < _LOW_CUTOFF_SHARE * level:
            between = self._spiking(always, (cutoff * level) ** 0.25)
            self._mean_time("keeps between the cutoff and an alarm", between)
        for sizes in [(0.0,), _SPIKE_SIZES] if cutoff else [(0.0,)]:
            # Lost samples raise no further alarms, so that attacker can use them all.
            best = _Tactic(_TIMINGS[0], sizes[0], _ALARM_SHARES[0] if sizes[0] else 1.0)
            best = max((best._replace(timing=x) for x in _TIMINGS), key=self._tactic_time)
            best = max((best._replace(size=x) for x in sizes), key=self._tactic_time)
            for share in _ALARM_SHARES:
                self._tactic_time(best._replace(share=share))
        words = max(self.tried, key=lambda x: self.tried[x][0])
        return words, self.tried[words][1]

    def _tactic_time(self, tactic: _Tactic) -> float:
        count = int(tactic.share * (self.rule.beta - 1))
        pattern = self._pattern(tactic.timing, count)
        when = f"{count} samples in every {self.rule.window}, {tactic.timing}"
        if not count:
            return self.usual
        if not tactic.size:
            return self._mean_time(f"loses {when}", replace(self.plain, lost=pattern))
        words = f"puts spikes of {tactic.size:g} times the cutoff's length on {when}"
        return self._mean_time(
            words, self._spiking(pattern, tactic.size * (self.cutoff or 0) ** 0.5)
        )

    def _pattern(self, timing: str, count: int) -> Array:
        """Mark at most ``count`` steps in every window."""
        t, window = np.arange(self.steps), self.rule.window
        if timing == "evenly spread":
            return np.diff(np.arange(self.steps + 1) * count // window) > 0
        if (
            timing == "in step with the mode"
        ):  # on a third of the steps, at the same phase each time
            angle = np.angle(self.design.certificate.eigenvalue)
            chosen = np.cos(2 * angle * t[:window]) > 0.5
            return np.resize(chosen & (np.cumsum(chosen) <= count), self.steps)
        wait = 0 if timing == "in one early burst" else int(self.usual / 2)
        return (t >= wait) & ((t - wait) % window < count)

    def _spiking(self, pattern: Array, size: float) -> InformedAttack:
        forged = self.plain.replayed(self.design.plant)
        return replace(self.plain, spikes=_spikes(self.design, forged, pattern, size))


def _spikes(design: Design, forged: list[int], pattern: Array, size: float) -> Array:
    """Return spikes of whitened length ``size`` at the steps in ``pattern``, with a row per step.

    They have the direction to which the matched filter is most sensitive. Each has the sign that
    moves the filter's state ψ towards zero, so that the spikes themselves do not fire the test.
    """
    kalman, test = design.plant.kalman, require_matched(design.matched_filter)
    basis = np.linalg.qr(kalman.whitener[:, forged])[0]
    whitened = size * basis @ np.linalg.svd(test.B @ basis)[2][0]
    spike, psi_change = kalman.colour @ whitened, test.B @ whitened
    if spike[np.argmax(np.abs(spike))] < 0:  # the SVD's sign differs between processors
        spike, psi_change = -spike, -psi_change
    signs, psi = np.zeros(len(pattern)), np.zeros(len(test.A))
    for step, spiked in enumerate(pattern.tolist()):
        psi = test.A.dot(psi)
        if spiked:
            signs[step] = -1 if psi.dot(psi_change) > 0 else 1
            psi += signs[step] * psi_change
    return np.outer(signs, spike)
