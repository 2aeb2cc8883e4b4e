"""How large the test statistics can become under replay, before the growth stalls.

The input's range and the rule's cutoff each end the growth. See docs/detection.md.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy.stats

from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..detection.gate import Gate, alarm_level, mode_samples
from ..detection.matched import require_matched
from ..detection.rule import Rule
from ..errors import InfeasibleError, warn
from .claims import Claims

# The alarms can still detect if β is within this many standard deviations above their mean count.
_COUNT_DEVIATIONS = 2
# The factors on the range that an error message may suggest.
_RANGE_FACTORS = 2.0 ** np.arange(1, 41)
# A range holds the signal if it spans ± this many times its RMS. Then 5% of samples are clipped.
_FITTING_RMS = 2
_MAX_AMPLITUDE = 1e3  # in standard deviations; at this size practically every sample is an alarm


class Stall(NamedTuple):
    """The matched statistic and the whitened residual's amplitude where a mode stops growing."""

    matched: float
    amplitude: float


def _oscillates(design: Claims) -> bool:
    """Whether the growing mode is a complex pair."""
    return abs(design.certificate.eigenvalue.imag) > 0


def _responses(design: Claims, z: complex) -> tuple[Array, Array]:
    """Return two frequency responses at z, while y does not respond to the input.

    The first is from the applied input to the whitened residual r̄, and the second is from r̄ to
    the matched filter's state ψ.
    """
    kalman, test = design.plant.kalman, require_matched(design.matched_filter)
    residual = kalman.whitener @ kalman.C @ design.plant.kalman.response(z)
    return residual, np.linalg.solve(z * np.eye(len(test.A)) - test.A, test.B)


def _peak(phasor: Array) -> float:
    """Return the peak norm of the real sinusoid that has the complex amplitudes ``phasor``."""
    return float(np.linalg.norm(np.column_stack([phasor.real, phasor.imag]), 2))


def range_stall(design: Claims) -> Stall | None:
    """Return the stall when the inputs swing over their whole range, or None if unlimited."""
    plant, room, z = design.plant, design.room, design.certificate.eigenvalue
    if room is None or design.matched_filter is None:
        return None
    used = np.flatnonzero(room.rms)
    # The fundamental of a square wave is 4/π times its height.
    swings = (plant.u_max - plant.u_min)[used] / 2 * (4 / math.pi if _oscillates(design) else 1)
    if not len(used) or np.isinf(swings).any():
        return None
    stalls = []
    # Try a sustained and a growing input, since a filter with drift cancels a constant one.
    for point in (z / abs(z), z):
        residual, matched = _responses(design, point)
        h, amplitude = (
            swings @ [_peak(x[:, i]) for i in used] for x in (matched @ residual, residual)
        )
        stalls.append(Stall(float(h) ** 2, float(amplitude)))
    return max(stalls)


def cutoff_stall(design: Claims, gate: Gate) -> Stall:
    """Return the stall at which the cutoff passes too little of the mode for it to grow."""
    point = cmath.exp(1j * cmath.phase(design.certificate.eigenvalue))
    amplitude = gate.stall_amplitude(design.plant.p, _oscillates(design), design.share_for_growth)
    matched = _responses(design, point)[1]
    direction = np.linalg.svd(matched)[2][0].conj()
    return Stall((_peak(matched @ direction) * amplitude * design.share_for_growth) ** 2, amplitude)


def _can_detect(design: Claims, rule: Rule, stall: Stall) -> bool:
    """Whether one of the rule's tests can fire when the mode has stalled."""
    if rule.matched:
        test = require_matched(design.matched_filter)
        # The exact threshold is slow to compute, so first try this upper bound on it.
        ceiling = rule.threshold or threshold(1 / rule.mean_steps, len(test.A))
        if stall.matched >= ceiling or stall.matched >= test.level_of(rule):
            return True
    p = design.plant.p
    means = min(stall.amplitude, _MAX_AMPLITUDE) * mode_samples(_oscillates(design))
    count = rule.window * scipy.stats.ncx2.sf(alarm_level(rule, p), p, means**2).mean()
    return bool(rule.counts_alarms and count + _COUNT_DEVIATIONS * math.sqrt(count) >= rule.beta)


def range_shortfall(design: Claims) -> float:
    """Return the factor by which the narrowest input's range must widen to hold the signal."""
    widths = design.plant.u_max - design.plant.u_min
    return float(np.max(2 * _FITTING_RMS * design.injection_rms / widths))


@guarded("finding how far a replay can grow")
def require_usable(design: Claims, rule: Rule) -> None:
    """Refuse a rule under which the design cannot detect a replay.

    If only the cutoff may stall the growth before a detection, warn.
    """
    gate = Gate.of(rule, design.plant.p)
    gate.require_growth(design.plant.p)
    if rule.matched:
        require_matched(design.matched_filter)
    stall = range_stall(design)
    if stall is not None and not _can_detect(design, rule, stall):
        shortfall = range_shortfall(design)
        enough = (
            x
            for x in _RANGE_FACTORS
            if x >= shortfall
            and _can_detect(design, rule, Stall(stall.matched * x**2, stall.amplitude * x))
        )
        factor = next(enough, _RANGE_FACTORS[-1])
        rms = ", ".join(f"{x:.3g}" for x in design.injection_rms)
        raise InfeasibleError(
            f"The input's range is too narrow for this design: its signal has an RMS of {rms} in "
            f"normal operation, and cannot grow to the threshold of the rule ({rule}) within "
            f"u_min and u_max. It needs a range about {factor:.3g} times as wide. Lower delta, "
            "allow more time, or correct the limits."
        )
    if rule.gated and design.matched_filter is not None and design.loss:
        stall = cutoff_stall(design, gate)
        if not _can_detect(design, rule, stall):
            warn(
                f"With cutoff = {gate.cutoff:.4g}, a replay stops growing at a matched statistic "
                f"of about {stall.matched:.3g}, which this rule may never detect. Raise the "
                "cutoff, or lower threshold or beta."
            )
