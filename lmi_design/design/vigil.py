"""The constants by which a design's monitor judges its status."""

import math

import numpy as np

from .._numerics.linalg import guarded
from ..detection.gate import Gate
from ..detection.rule import Rule
from ..detection.status import Vigil
from .claims import Claims
from .deadline import USUAL_GROWTH

_SHORT, _LONG = 1 / 12, 1 / 2  # the memories of the two averages, in deadlines
_FEWEST_STEPS = 24  # a shorter deadline counts as this long, so that each average has some memory
_BLOCKING = 0.2  # of the error that would stop the growth altogether
_ALLOWANCE = 0.03  # of the growth may be lost unnoticed, beyond what the logs lost
_GRACE, _MOST_DEBT = 0.1, 0.5  # in deadlines
_SCATTER = 2  # standard deviations of the logs' count of lost samples, which add to the grace


@guarded("preparing the monitor's status")
def vigil_of(design: Claims, rule: Rule) -> Vigil:
    """Return the constants for a design under a rule."""
    plant, z, grows = design.plant, design.certificate.eigenvalue, design.growth_rate > 1
    steps = USUAL_GROWTH / math.log(design.growth_rate) if grows else 0
    steps = max(design.deadline.steps if design.deadline else steps, _FEWEST_STEPS)
    needs_signal = bool(grows and design.loss)
    fast = -math.expm1(-1 / (_SHORT * steps))
    tracking = min(max(abs(np.angle(z)), fast), 1.0)
    mixing = np.zeros(plant.m, complex)
    if grows:
        direction = (
            design.mode_direction if needs_signal else np.linalg.svd(design.mode_path)[0][:, 0]
        )
        mixing = direction.conj() @ design.mode_path
    passed = np.abs(mixing) @ design.injection_rms * abs((z - 1) / (z - 1 + tracking)) / (2 * fast)
    usual = design.conditions.variance_ratio * passed**2
    cost, gate = 1 / (1 - design.needed_share), Gate.of(rule, plant)
    watches_gate = rule.gated and not (rule.clips and rule.counts_alarms)
    lost_share = design.conditions.lost_share
    usual_loss = lost_share + watches_gate * (1 - gate.gain(plant.p))
    scatter = _SCATTER * cost * math.sqrt(lost_share * steps)
    return Vigil(
        mixing,
        (1 - fast) * np.exp(1j * np.angle(z)).item(),
        float(tracking),
        fast,
        -math.expm1(-1 / (_LONG * steps)),
        float(usual),
        (_BLOCKING / cost) ** 2,
        cost,
        _ALLOWANCE + cost * usual_loss,
        _GRACE * steps + scatter,
        _MOST_DEBT * steps + scatter,
        watches_gate,
        needs_signal,
        plant.has_range and not (needs_signal and z.imag),
        grows,
    )
