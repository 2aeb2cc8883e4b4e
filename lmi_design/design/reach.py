"""How far a replay can drive the tests, before the input's range or the cutoff ends the growth."""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy.stats

from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..analysis.cutoff import mode_samples, require_growth, stall_amplitude
from ..analysis.matched import require_matched
from ..analysis.room import estimate_response
from ..analysis.rule import Rule
from ..errors import InfeasibleError, warn
from .claims import Claims

_LUCK = 2  # standard deviations by which the count of alarms may have to exceed its mean
_WIDER = 2.0 ** np.arange(1, 41)  # the factors on the range that a refusal may suggest


class Stall(NamedTuple):
    """Where a mode stops growing: the matched statistic, and the amplitude of the residual."""

    matched: float
    amplitude: float


def _turns(design: Claims) -> bool:
    return abs(design.certificate.eigenvalue.imag) > 0


def _responses(design: Claims, z: complex) -> tuple[Array, Array]:
    """Return the whitened residual per applied input, and the matched filter's state per that."""
    kalman, test = design.plant.kalman, require_matched(design._matched)
    residual = kalman.whitener @ kalman.C @ estimate_response(design.plant, z)
    return residual, np.linalg.solve(z * np.eye(len(test.A)) - test.A, test.B)


def _peak(phasor: Array) -> float:
    """Return the largest length that the real signal of a complex amplitude takes."""
    return float(np.linalg.norm(np.column_stack([phasor.real, phasor.imag]), 2))


def range_stall(design: Claims) -> Stall | None:
    """Return the most that inputs which swing over their whole range can do. None if unlimited."""
    plant, room, z = design.plant, design._room, design.certificate.eigenvalue
    if room is None or design._matched is None:
        return None
    used = np.flatnonzero(room.rms)
    # The fundamental of a square wave is 4/π times its height.
    swings = (plant.u_max - plant.u_min)[used] / 2 * (4 / math.pi if _turns(design) else 1)
    if not len(used) or np.isinf(swings).any():
        return None
    stalls = []
    for point in (z / abs(z), z):  # a filter with drift sees a growing input, but no constant one
        residual, matched = _responses(design, point)
        h, amplitude = (
            swings @ [_peak(x[:, i]) for i in used] for x in (matched @ residual, residual)
        )
        stalls.append(Stall(float(h) ** 2, float(amplitude)))
    return max(stalls)


def cutoff_stall(design: Claims, cutoff: float) -> Stall:
    """Return where the cutoff passes only half of the mode, so that it no longer grows."""
    point = cmath.exp(1j * cmath.phase(design.certificate.eigenvalue))
    amplitude = stall_amplitude(cutoff, design.plant.p, _turns(design))
    matched = _responses(design, point)[1]
    direction = np.linalg.svd(matched)[2][0].conj()
    return Stall((_peak(matched @ direction) * amplitude / 2) ** 2, amplitude)


def _detects(design: Claims, rule: Rule, stall: Stall) -> bool:
    if rule.matched:
        test = require_matched(design._matched)
        # The exact threshold takes a while to find, and is below this one.
        ceiling = rule.threshold or threshold(1 / rule.mean_steps, len(test.A))
        if stall.matched >= ceiling or stall.matched >= test.level_of(rule):
            return True
    p, means = design.plant.p, min(stall.amplitude, 1e3) * mode_samples(_turns(design))
    count = rule.window * scipy.stats.ncx2.sf(threshold(rule.alpha, p), p, means**2).mean()
    return bool(rule.counts_alarms and count + _LUCK * math.sqrt(count) >= rule.beta)


@guarded("finding how far a replay can grow")
def require_usable(design: Claims, rule: Rule) -> None:
    """Refuse a rule under which the design cannot detect, and warn if the cutoff stops it short."""
    require_growth(rule.cutoff, design.plant.p)
    if rule.matched:
        require_matched(design._matched)
    stall = range_stall(design)
    if stall is not None and not _detects(design, rule, stall):
        wider = (Stall(stall.matched * x**2, stall.amplitude * x) for x in _WIDER)
        factor = _WIDER[min(sum(not _detects(design, rule, x) for x in wider), len(_WIDER) - 1)]
        rms = ", ".join(f"{x:.3g}" for x in design.injection_rms)
        raise InfeasibleError(
            f"The input's range is too narrow for this design: its signal has an RMS of {rms} in "
            f"normal operation, and cannot grow to the threshold of the rule ({rule}) within "
            f"u_min and u_max. That takes a range about {factor:.3g} times as wide. Lower delta, "
            "allow more time, or correct the limits."
        )
    if rule.cutoff is not None and design._matched is not None and design.loss:
        stall = cutoff_stall(design, rule.cutoff)
        if not _detects(design, rule, stall):
            warn(
                f"With cutoff = {rule.cutoff:.4g}, a replay stops growing at a matched statistic "
                f"of about {stall.matched:.3g}, which this rule may never detect. Raise the "
                "cutoff, or lower threshold or beta."
            )
