"""Every test that a scheme can use, as a score that detects when it passes a level."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from .._numerics.values import Array
from ..design.result import Design
from ..model.plant import Plant
from .detection import cusum, variance_increments
from .result import SimulationResult
from .run import simulate
from .wiring import Scheme

WINDOW_RULES = ((1, 1), (3, 10), (10, 100))  # each is (β, window)
VARIANCE_RATIOS = (1.2, 2.0, 8.0)  # the rises in the residual's covariance that CUSUMs are tuned to
_BATCH_SAMPLES = 5_000_000  # runs × steps that are simulated at a time, which bounds the memory
FALSE_SHARE = 1 - 1 / math.e  # of runs with a false detection within the mean time between them

# The names of tests. SPIKE catches the jump at the start of a replay, KNOWING uses the known
# watermark, and EITHER names a scheme's own test combined with SPIKE.
SPIKE = f"chi-square CUSUM {VARIANCE_RATIOS[-1]:g}"
MATCHED, KNOWING = "matched test", "watermark CUSUM"
EITHER = {MATCHED: "matched test or chi-square CUSUM", KNOWING: "watermark or chi-square CUSUM"}


def statistic_scores(result: SimulationResult, outputs: int) -> Iterator[tuple[str, Array]]:
    """Yield the name and the score of each test that uses only the chi-square statistic.

    A window holds β alarms exactly when its β-th largest statistic is above the threshold, so that
    statistic is the score of a window rule.
    """
    for beta, window in WINDOW_RULES:
        rows = np.pad(result.statistic, ((0, 0), (window - 1, 0)))
        ranked = rows
        if window > 1:
            flat = scipy.ndimage.rank_filter(rows.ravel(), -beta, window, origin=(window - 1) // 2)
            ranked = flat.reshape(rows.shape)
        yield f"{beta} of {window} alarms", ranked[:, window - 1 :]
    for ratio in VARIANCE_RATIOS:
        increments = variance_increments(result.statistic, outputs, ratio)
        yield f"chi-square CUSUM {ratio:g}", cusum(increments)


def own_scores(result: SimulationResult, outputs: int) -> Iterator[tuple[str, Array]]:
    """Yield the test that knows the injected signal, and one for the spike at a splice."""
    if result.log_likelihood_ratio is None:
        yield MATCHED, result.matched_statistic / 2  # in units of log likelihood, like the others
    else:
        yield KNOWING, cusum(result.log_likelihood_ratio)
    yield SPIKE, cusum(variance_increments(result.statistic, outputs, VARIANCE_RATIOS[-1]))


def has_own_test(scheme: Scheme) -> bool:
    """Whether a scheme has a test beyond those on the chi-square statistic."""
    return (
        scheme.matched_filter is not None
        if isinstance(scheme, Design)
        else not isinstance(scheme, Plant)
    )


def quiet_peaks(scheme: Scheme, steps: int, runs: int, seed: int) -> dict[str, Array]:
    """Return each test's highest score in each of ``runs`` runs without attack."""
    scores = statistic_scores if isinstance(scheme, Plant) else own_scores
    outputs = scheme.p if isinstance(scheme, Plant) else scheme.plant.p
    peaks: dict[str, list[float]] = {}
    batch = max(1, min(runs, _BATCH_SAMPLES // steps))
    for first in range(0, runs, batch):
        result = simulate(
            scheme, steps=steps, runs=min(batch, runs - first), seed=derived(seed, 0, first)
        )
        for test, score in scores(result, outputs):
            peaks.setdefault(test, []).extend(score.max(axis=1))
    return {test: np.array(values) for test, values in peaks.items()}


def level(peaks: Array) -> float:
    """Set a threshold on the first half of the quiet runs; the second half checks it."""
    return float(np.quantile(peaks[: len(peaks) // 2], 1 - FALSE_SHARE))


def derived(*keys: int) -> int:
    """Return a seed that is independent of those for other keys."""
    return int(np.random.default_rng(keys).integers(2**62))
