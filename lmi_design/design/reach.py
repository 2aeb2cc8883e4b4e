"""How large the test statistics can become under replay, before the growth stalls.

The input's range, its rate limit and the rule's cutoff each end the growth. See docs/detection.md.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy.stats

from .._numerics.linalg import guarded, lyapunov
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..detection.gate import Gate, alarm_level, mode_samples, with_slack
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
    heights = (design.plant.u_max - design.plant.u_min) / 2
    return _stall_at(design, heights * _fundamental(design))


def _fundamental(design: Claims) -> float:
    """Return the amplitude at the mode of a signal that rests on its limits: a square wave's."""
    return 4 / math.pi if _oscillates(design) else 1


def _stall_at(design: Claims, swings: Array) -> Stall | None:
    """Return the stall when the inputs have these amplitudes, or None if one has no limit."""
    room, z = design.room, design.certificate.eigenvalue
    if room is None or design.matched_filter is None:
        return None
    used = np.flatnonzero(room.rms)
    if not len(used) or np.isinf(swings[used]).any():
        return None
    stalls = []
    # Try a sustained and a growing input, since a filter with drift cancels a constant one.
    for point in (z / abs(z), z):
        residual, matched = _responses(design, point)
        h, amplitude = (
            swings[used] @ [_peak(x[:, i]) for i in used] for x in (matched @ residual, residual)
        )
        stalls.append(Stall(float(h) ** 2, float(amplitude)))
    return max(stalls)


@guarded("comparing the signal with the rate limit")
def fits_rate(design: Claims, rule: Rule) -> bool:
    """Whether ξ keeps to the rate limit, in normal operation and until the rule can fire."""
    plant, (A, K) = design.plant, (design.detector.A, design.detector.K)
    if not plant.has_rate_limit or not design.loss:
        return True
    drive = design.loop.drive(design.detector) * math.sqrt(1 + design.dither)
    change = K @ (A - np.eye(len(A)))
    variances = np.diag(
        change @ lyapunov(A, drive @ drive.T) @ change.T + K @ drive @ (K @ drive).T
    )
    swings = plant.largest_move / abs(design.certificate.eigenvalue - 1)
    stall = _stall_at(design, swings * _fundamental(design))
    quiet_fits = (_FITTING_RMS**2 * variances <= plant.largest_move**2).all()
    return bool(quiet_fits and (stall is None or _can_detect(design, rule, stall)))


def too_fast(design: Claims, rule: Rule) -> InfeasibleError:
    """Return the error for a signal that does not fit the rate limit."""
    rates = ", ".join(f"{x:g}" for x in design.plant.u_rate)
    return InfeasibleError(
        f"None found: at delta = {design.delta:.6g}, the signal cannot grow to the threshold of "
        f"the rule ({rule}) within the actuator's rate limit of {rates}. Lower delta, allow more "
        "time, or correct `u_rate=`."
    )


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
        gaussian = threshold(1 / rule.mean_steps, len(test.A))
        ceiling = rule.threshold or with_slack(gaussian, test.slack)
        if stall.matched >= ceiling or stall.matched >= test.level_of(rule):
            return True
    p = design.plant.p
    means = min(stall.amplitude, _MAX_AMPLITUDE) * mode_samples(_oscillates(design))
    count = rule.window * scipy.stats.ncx2.sf(alarm_level(rule, design.plant), p, means**2).mean()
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
    gate = Gate.of(rule, design.plant)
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
    if not fits_rate(design, rule):
        raise too_fast(design, rule)
    if rule.gated and design.matched_filter is not None and design.loss:
        stall = cutoff_stall(design, gate)
        if not _can_detect(design, rule, stall):
            warn(
                f"With cutoff = {gate.cutoff:.4g}, a replay stops growing at a matched statistic "
                f"of about {stall.matched:.3g}, which this rule may never detect. Raise the "
                "cutoff, or lower threshold or beta."
            )
