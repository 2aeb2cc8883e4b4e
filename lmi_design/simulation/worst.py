"""Search for the attacker who stays undetected longest, within what the rule's window allows.

The attacker is informed and sends no noise, so it raises no alarms by chance and can cause β − 1
in each window on purpose. It causes them by losing samples, at which the mode decays, or by spikes
just above the cutoff. Above the cutoff a larger residual gives a smaller scaled one, so the mode is
then fed back with the opposite sign.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Unpack

import numpy as np

from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..design.result import Design, require_design
from ..detection.gate import Gate
from ..detection.matched import require_matched
from ..detection.rule import Rule, RuleFields, chosen_rule
from ..model import checks
from ..model.scalars import Channels
from .attack import InformedAttack
from .delay import affordable, delays, horizon, simulable
from .outcomes import DetectionSummary

_SLOWER = 2  # these attackers delay the detection, so runs are this many times the usual length
_TRIAL_RUNS = 40  # runs that rank each attacker; the worst is then judged on other runs
# The lengths of whitened spikes, in units of √cutoff. They exceed 1 by enough to stay above the
# cutoff when the growing mode is added to them.
_SPIKE_SIZES = (1.15, 1.4)
# The shares of the β − 1 allowed alarms that an attacker causes. The growing mode adds some more.
_ALARM_SHARES = (0.9, 1.0)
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

    The worst attacker is the one with the longest mean detection time. Each stays just short of the
    ``beta`` alarms in a window that would be a detection. The simulation includes the input's range
    and the rule's cutoff, with which :func:`miss_probability` proves nothing.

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
    Gate.of(rule, design.plant.p).require_growth(design.plant.p)
    require_matched(design.matched_filter)
    plain = InformedAttack(noise_free=True, sensors=sensors)
    if len(plain.replayed(design.plant)) < design.plant.p:
        design.loop.require_closed("An attack on only some sensors")
    design, steps = simulable(design), horizon(design, rule, _SLOWER)
    usual = delays(design, rule, plain, steps, affordable(_TRIAL_RUNS, steps), seed + 1)
    worst = WorstAttack(plain, "sends its own prediction", usual)
    for tactic, attack in _attacks(design, rule, plain, steps, int(usual.mean / 2)):
        summary = delays(design, rule, attack, steps, affordable(_TRIAL_RUNS, steps), seed + 1)
        if summary.mean > worst.summary.mean:
            worst = WorstAttack(attack, tactic, summary)
        if not summary.detected:
            break
    return worst._replace(summary=delays(design, rule, worst.attack, steps, runs, seed))


def _attacks(
    design: Design, rule: Rule, plain: InformedAttack, steps: int, wait: int
) -> Iterator[tuple[str, InformedAttack]]:
    """Yield each tactic in words, with its attack. Bursts start after ``wait`` steps of growth."""
    t, level = np.arange(steps), threshold(rule.alpha, design.plant.p)

    def spiking(pattern: Array, size: float) -> InformedAttack:
        spikes = _spikes(design, plain.replayed(design.plant), pattern, size)
        return InformedAttack(noise_free=True, sensors=plain.sensors, spikes=spikes)

    if rule.cutoff is not None and not rule.counts_alarms:
        yield "sends only spikes", spiking(t >= 0, max(_SPIKE_SIZES) * math.sqrt(rule.cutoff))
    elif rule.cutoff is not None and rule.cutoff < _LOW_CUTOFF_SHARE * level:
        yield (
            "keeps between the cutoff and an alarm",
            spiking(t >= 0, (rule.cutoff * level) ** 0.25),
        )
    for count in sorted({int(share * (rule.beta - 1)) for share in _ALARM_SHARES} - {0}):
        patterns = {
            "evenly spread": np.diff(np.arange(steps + 1) * count // rule.window) > 0,
            "in one burst": (t >= wait) & ((t - wait) % rule.window < count),
        }
        for how, pattern in patterns.items():
            when = f"{count} samples in every {rule.window}, {how}"
            yield (
                f"loses {when}",
                InformedAttack(noise_free=True, sensors=plain.sensors, lost=pattern),
            )
            if rule.cutoff is not None:
                for size in _SPIKE_SIZES:
                    yield f"puts spikes on {when}", spiking(pattern, size * math.sqrt(rule.cutoff))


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
