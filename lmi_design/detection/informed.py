"""The matched test's guarantee against an informed attacker, who may also drop samples."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._numerics.linalg import power_series, psd_factor, symmetric
from .._numerics.riccati import FILTER, solve_riccati
from .._numerics.values import Array
from ..analysis.chi_square import weighted_head
from ..analysis.performance import NoisyLoop, shown_states
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.limits import Subset
from ..model.loop import Loop
from .matched import MatchedFilter, growing_part
from .rule import Rule

# --------------------------------------------------------------------------------------------------
# The worst samples to drop, for a forger who may lose a few in each window without detection.
#
# While a sample is missing the monitor runs on its prediction, and the growing mode decays, or is
# even turned into a direction that does not grow.
#
# Patterns of drops are built backwards from the step that is judged, so one pass serves every step.
# There are too many to try, so a search keeps those with the least variance of the matched filter's
# state ψ. It keeps a few for each number of drops and each time since the last drop, because the
# effect of the drops depends on how far apart they lie.

# Gaps between these lengths are treated alike, since a drop's transient is fading by then.
_GAPS = np.array([*range(1, 15), 17, 23, 32, 45, 64])
_PATTERNS = 1000  # kept at each step, if that is more than one for each number of drops and gap
_LATE_STEP = 1000  # from here one of each is kept, since a long curve is slow
_MOST_DROPS = 500  # above this the search takes too long, and any number of drops is allowed
_SLACK = 0.9  # times the variances; a far wider search found up to 10% less on 1 plant of 14
_OVERFLOW = 1e200  # a pattern with a larger covariance is discarded before it overflows


class Unknown(NamedTuple):
    """The part of the state that a forger cannot know: state⁺ = A state + G noise.

    The noise is unit white, and ``start`` is the covariance at step 0. ``A`` and ``G`` each hold
    two matrices, for a received sample and for a dropped one. The last ``size`` entries of the
    state are the matched filter's ψ.
    """

    A: Array
    G: Array
    start: Array
    size: int


class _Patterns(NamedTuple):
    """For each pattern: the map from its first state to the judged ψ, and the noise's covariance.

    ``drops`` counts within the present window. ``gaps`` counts the steps since the last drop.
    """

    readout: Array
    noise: Array
    drops: Array
    gaps: Array

    def longer(self, unknown: Unknown) -> "_Patterns":
        """Put a received sample before each pattern, and then a dropped one."""
        rows, shape = self.readout.reshape(-1, len(unknown.start)), self.noise.shape
        driven = (rows @ unknown.G).reshape(2, *shape[:2], unknown.G.shape[-1])
        dropped = np.repeat([False, True], len(self.drops))
        return _Patterns(
            (rows @ unknown.A).reshape(len(dropped), shape[1], -1),
            (self.noise + driven @ driven.swapaxes(-1, -2)).reshape(-1, *shape[1:]),
            np.tile(self.drops, 2) + dropped,
            np.where(dropped, 0, np.tile(self.gaps, 2) + 1),
        )

    def only(self, chosen: Array) -> "_Patterns":
        """Return some of the patterns."""
        return _Patterns(*(x[chosen] for x in self))


def least_variances(unknown: Unknown, level: float, drops: int, window: int) -> Iterator[Array]:
    """Yield the eigenvalues of ψ's covariance under the worst drops, for steps 0, 1, and so on.

    Each block of ``window`` steps may hold ``drops`` of them. That includes every pattern which
    keeps to this number in a sliding window.
    """
    modes, size, factor = unknown.size, len(unknown.start), psd_factor(unknown.start)
    readout, noise = np.eye(size)[None, -modes:], np.zeros((1, modes, modes))
    patterns = _Patterns(readout, noise, np.zeros(1, int), _GAPS[-1:])
    unlimited = drops > _MOST_DROPS
    for step in itertools.count():
        if unlimited or step % window == 0:
            patterns = patterns._replace(drops=0 * patterns.drops)
        patterns = patterns.longer(unknown)
        spread = patterns.readout @ factor
        covariance = patterns.noise + spread @ spread.swapaxes(1, 2)
        allowed = (patterns.drops <= drops) & (np.abs(covariance).max(axis=(1, 2)) < _OVERFLOW)
        if not allowed.any():
            return
        patterns, variances = patterns.only(allowed), np.linalg.eigvalsh(covariance[allowed])
        # A squared normal stays below the level with a chance near (1 + 2 variance / level)^-½,
        # for a small variance and for a large one.
        detectability = np.log1p(2 * np.maximum(variances, 0) / level).sum(axis=1)
        yield variances[np.argmin(detectability)] * (_SLACK if drops else 1)
        gaps = np.searchsorted(_GAPS, patterns.gaps, side="right")
        groups = patterns.drops * (len(_GAPS) + 1) + gaps
        order = np.lexsort((detectability, groups))
        ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        per_group = _PATTERNS // np.count_nonzero(ranks == 0) if step < _LATE_STEP else 1
        patterns = patterns.only(order[ranks < max(per_group, 1)])


# --------------------------------------------------------------------------------------------------
# What an attacker can know from every past measurement, and the guarantee that follows.

_PINV_CUTOFF = 1e-15  # of the Gramian's largest eigenvalue: smaller ones are round-off

# Leaving out a weight only raises the bound on a miss.
_SMALL_WEIGHT = 1e-3  # of the level: a smaller weight would slow the series
_WEIGHT_ROUND_OFF = 1e-12  # of the largest weight: a smaller one is round-off


class Posterior(NamedTuple):
    """The attacker's steady Kalman predictor of the controller's state, from all past y.

    The model is state⁺ = A state + N dither + known terms, and C state is seen in unit white noise.
    ``covariance`` is Π_y, the covariance of the predictor's error. Without dither, that error lies
    in the growing modes alone. ``into`` and ``back`` map the state to and from the part that shows
    in C state.
    """

    covariance: Array
    gain: Array
    into: Array
    back: Array

    @classmethod
    def of(cls, A: Array, C: Array, N: Array) -> "Posterior":
        """Solve the predictor's Riccati equation."""
        into, back = shown_states(A, C)
        A, C, N = into @ A @ back, C @ back, into @ N
        if N.any():
            Pi_y = solve_riccati(A.T, C.T, N @ N.T, np.eye(len(C)), FILTER)
        else:
            V, unstable = growing_part(A, C)
            mirrored, Pi_y = np.linalg.inv(unstable).T, np.zeros_like(A)
            if len(unstable):
                seen = mirrored @ (C @ V).T
                Pi_y = V @ np.linalg.pinv(power_series(mirrored, seen @ seen.T), _PINV_CUTOFF) @ V.T
        gain = np.linalg.solve(C @ Pi_y @ C.T + np.eye(len(C)), C @ Pi_y @ A.T).T
        return cls(symmetric(back @ Pi_y @ back.T), back @ gain, into, back)


def given_measurements(loop: Loop, detector: Detector | None) -> tuple[Array, Array, Array]:
    """Return A, C and N of :class:`Posterior` for the filter and the generator.

    An external controller's output follows from y, so it is among the known terms.
    """
    step = Controller.of_monitor(loop, detector)
    C = -loop.plant.kalman.whitener @ step.innovation[:, : step.size]
    return step.update[:, : step.size], C, step.from_dither


def _with_filter(
    A: Array, C: Array, G: Array, D: Array, test: MatchedFilter
) -> tuple[Array, Array]:
    """Append the matched filter to state⁺ = A state + G noise, r̄ = C state + D noise."""
    whole = scipy.linalg.block_diag(A, test.A)
    whole[len(A) :, : len(A)] = test.B @ C
    return whole, np.vstack([G, test.B @ D])


def _unknown(
    system: tuple[Array, Array, Array, Array],
    from_residual: Array,
    test: MatchedFilter,
    start: Array,
) -> Unknown:
    """Pair the ``system`` (A, C, G, D) with its form at a dropped sample, where r̄ counts as 0."""
    A, C, G, D = system
    received = _with_filter(A, C, G, D, test)
    dropped = _with_filter(A - from_residual @ C, 0 * C, G - from_residual @ D, 0 * D, test)
    transitions, noises = zip(received, dropped, strict=True)
    return Unknown(np.array(transitions), np.array(noises), start, len(test.A))


def unknown_parts(
    loop: Loop, detector: Detector, test: MatchedFilter, subsets: Iterable[Subset | None]
) -> Iterator[Unknown]:
    """Yield what a forger of each subset cannot know of the loop and of the matched filter.

    With all sensors forged, the state is the monitor's (x̂, ζ) and then the matched filter's ψ. With
    some sensors live, it is the whole loop's (x, x̂, ζ, controller, walks) and then ψ.
    """
    A, C, N = given_measurements(loop, detector)
    plant, monitor_size, modes = loop.plant, len(A), len(test.A)
    all_forged = A, -C, N, np.zeros((plant.p, N.shape[1]))
    whole, noise = _with_filter(*all_forged, test)
    # The filter's state is no part of y, but the predictor estimates it too.
    start = Posterior.of(whole, np.pad(C, ((0, 0), (0, modes))), noise).covariance
    controller, whitener = Controller.of_monitor(loop, detector), plant.kalman.whitener
    to_input, to_monitor = (
        x[:, monitor_size:] @ plant.kalman.H @ whitener.T
        for x in (controller.command, controller.update)
    )
    for forged in subsets:
        if forged is None or len(forged) == plant.p:
            yield _unknown(all_forged, to_monitor, test, start)
            continue
        loop.require_closed("An attack on only some sensors")
        normal = NoisyLoop.of(loop, detector)
        size, forged_y = len(normal.A), np.isin(np.arange(plant.p), forged)[:, None] * normal.to_y
        A_cut, G_cut = np.hsplit(np.hstack([normal.A, normal.G]) - normal.from_y @ forged_y, [size])
        C, D = np.hsplit(whitener @ (normal.to_r - forged_y), [size])
        from_residual = np.zeros((size, plant.p))
        from_residual[: plant.n + monitor_size] = np.vstack([plant.B @ to_input, to_monitor])
        # The plant's state and walks are the estimate plus an error that nobody knows.
        basis = np.eye(size + modes)
        from_error = basis[:, np.r_[: plant.n, size - plant.walks.size : size]]
        from_monitor = basis[:, np.r_[plant.n : plant.n + monitor_size, size : size + modes]]
        from_monitor[:, : from_error.shape[1]] += from_error
        joint = from_monitor @ start @ from_monitor.T
        joint += from_error @ plant.kalman.Sigma @ from_error.T
        yield _unknown((A_cut, C, G_cut, D), from_residual, test, joint)


def miss_curve(unknown: Unknown, rule: Rule, level: float, steps: int, enough: float) -> Array:
    """Bound the chance that h has stayed at or below ``level`` through each step.

    The attacker can only shift a centred Gaussian, and by Anderson's inequality no shift helps.
    The attacker also drops one sample fewer than the rule would detect. Once the chance is below
    about ``enough``, the curve is continued at its last value.
    """
    rows = []
    for variances in itertools.islice(
        least_variances(unknown, level, rule.beta - 1, rule.window), steps
    ):
        rows.append(variances)
        if level < enough**2 * variances[-1]:
            break
    weights = np.array(rows)
    least = np.maximum(_SMALL_WEIGHT * level, _WEIGHT_ROUND_OFF * weights[:, -1:])
    counts = np.sum(weights > least, axis=1)
    curve = np.ones(steps)
    for count in set(counts.tolist()) - {0}:
        at = np.flatnonzero(counts == count)
        curve[at] = weighted_head(weights[at, -count:], level)
    return np.minimum.accumulate(curve)
