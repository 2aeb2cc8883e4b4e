"""Search for the attacker who stays undetected longest, within what the rule's window allows.

The attacker is informed and sends no noise, so all the alarms that the window allows are its own.
It spends them on lost samples, at which the mode decays, or on spikes just above the cutoff. There
a larger residual gives a smaller scaled one, so the mode is even fed back the wrong way.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Unpack

import numpy as np

from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..analysis.cutoff import require_growth
from ..analysis.matched import require_matched
from ..analysis.rule import Rule, RuleFields, chosen_rule
from ..design.result import Design, require_design
from ..model import checks
from ..model.inputs import Channels
from .attack import InformedAttack
from .delay import affordable, delays, horizon, simulable
from .detection import DetectionSummary

_SLOWER = 2  # times the length of a run without interference
_TRIAL_RUNS = 40  # for each attacker; the worst is then judged on other runs
_SPIKE_SIZES = (1.15, 1.4)  # times the cutoff's root: above it, though the mode adds to them
_SPENT = (0.9, 1.0)  # of the allowed alarms; the growing mode adds some of its own
_FREE_BELOW = 0.7  # with a cutoff below this share of the alarm level, spikes need raise no alarm


class WorstAttack(NamedTuple):
    """The slowest attack to be detected among those tried. It is a simulation, not a bound.

    Attributes
    ----------
    attack
        It can be passed to :func:`simulate`, for at most ``summary.steps`` steps.
    tactic
        What the attacker does, in words.
    summary
        The detected share and the detection times.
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

    Each stays just short of the ``beta`` alarms that the window allows. The simulation keeps to the
    input's range and the rule's cutoff, where :func:`miss_probability` proves nothing.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`calibrate` or :func:`load_design`.
    sensors
        The forged outputs; all by default. Only a subset needs a model of the controller.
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
    require_growth(rule.cutoff, design.plant.p)
    require_matched(design._matched)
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
    """Yield each tactic. A burst comes after ``wait`` steps, when there is growth to undo."""
    t, level = np.arange(steps), threshold(rule.alpha, design.plant.p)

    def spiking(pattern: Array, size: float) -> InformedAttack:
        spikes = _spikes(design, plain.replayed(design.plant), pattern, size)
        return InformedAttack(noise_free=True, sensors=plain.sensors, spikes=spikes)

    if rule.cutoff is not None and not rule.counts_alarms:
        yield "sends only spikes", spiking(t >= 0, max(_SPIKE_SIZES) * math.sqrt(rule.cutoff))
    elif rule.cutoff is not None and rule.cutoff < _FREE_BELOW * level:
        yield (
            "keeps between the cutoff and an alarm",
            spiking(t >= 0, (rule.cutoff * level) ** 0.25),
        )
    for count in sorted({int(share * (rule.beta - 1)) for share in _SPENT} - {0}):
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
            for size in _SPIKE_SIZES if rule.cutoff is not None else ():
                yield f"puts spikes on {when}", spiking(pattern, size * math.sqrt(rule.cutoff or 0))


def _spikes(design: Design, forged: list[int], pattern: Array, size: float) -> Array:
    """Aim them where the matched filter looks, with the signs that keep it from adding them up."""
    kalman, test = design.plant.kalman, require_matched(design._matched)
    basis = np.linalg.qr(kalman.whitener[:, forged])[0]
    whitened = size * basis @ np.linalg.svd(test.B @ basis)[2][0]
    spike, push = kalman.H @ kalman.whitener.T @ whitened, test.B @ whitened
    if spike[np.argmax(np.abs(spike))] < 0:  # the same on every processor
        spike, push = -spike, -push
    signs, s = np.zeros(len(pattern)), np.zeros(len(test.A))
    for step, spiked in enumerate(pattern.tolist()):
        s = test.A.dot(s)
        if spiked:
            signs[step] = -1 if s.dot(push) > 0 else 1
            s += signs[step] * push
    return np.outer(signs, spike)
