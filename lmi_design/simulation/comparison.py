"""Compare schemes at equal loss and equal false-detection rate, each with its best test."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from .._numerics.values import Array
from ..design.result import Design, require_design
from ..errors import ArgumentError
from ..model import checks
from ..model.plant import Plant
from ..model.watermark import Watermark
from ..synthesis.baselines.watermarks import coloured_watermark, white_watermark
from .attack import ReplayAttack
from .detection import DetectionSummary, cusum, first_true, variance_increments
from .result import SimulationResult
from .run import simulate
from .wiring import Scheme

WINDOW_RULES = ((1, 1), (3, 10), (10, 100))
VARIANCE_RATIOS = (1.2, 2.0, 8.0)
RADII = (0.9, 0.99)
FALSE_SHARE = 1 - 1 / math.e  # of runs with a false detection within the mean time between them

_SPIKE = f"chi-square CUSUM {VARIANCE_RATIOS[-1]:g}"
_KNOWING, _EITHER = "watermark CUSUM", "watermark or chi-square CUSUM"


@dataclass(frozen=True)
class Entry:
    """One scheme with one test.

    ``false_share`` is the share of fresh attack-free runs with a detection within ``mean_steps``.
    It checks the calibration, which aims at 1 − 1/e = 63%.
    """

    scheme: str
    test: str
    threshold: float
    false_share: float
    detection: DetectionSummary


@dataclass(frozen=True)
class Comparison:
    """Every scheme with every test that applies to it."""

    entries: tuple[Entry, ...]

    @property
    def best(self) -> dict[str, Entry]:
        """Each scheme's entry with the least mean detection time, fastest scheme first."""
        found: dict[str, Entry] = {}
        for entry in sorted(self.entries, key=lambda entry: entry.detection.mean):
            found.setdefault(entry.scheme, entry)
        return found

    def __str__(self) -> str:
        return "\n".join(f"{x.scheme}, by {x.test}: {x.detection}" for x in self.best.values())


def compare(
    design: Design,
    *,
    mean_steps: int = 10_000,
    steps: int = 1000,
    runs: int = 1000,
    seed: int = 0,
    attack: ReplayAttack | None = None,
) -> Comparison:
    """Race a design against watermarks of the same loss, and against plain LQG.

    Every test's threshold is set by simulation, so that it falsely detects about once in
    ``mean_steps``. Each scheme then faces ``runs`` replays of ``steps`` steps.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    mean_steps
        The mean time between false detections, from 100 to 1e7 steps.
    steps, runs, seed
        The length and number of the replays, and their random seed.
    attack
        The replay; ``ReplayAttack()`` by default.

    Returns
    -------
    Comparison
        Every scheme with every test in ``entries``, and each scheme's ``best``.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.quadruple_tank(), 1.1)
    >>> next(iter(ld.compare(design, mean_steps=1000, steps=100, runs=50).best))
    'generator'
    """
    plant, loss = require_design(design).plant, design.loss
    if design.external:
        raise ArgumentError(
            "The watermarks are built for the toolbox's LQG, so compare cannot race a design with "
            "an external controller. Synthesize one without controller=, and compare that."
        )
    mean_steps = checks.integer("mean_steps", mean_steps, 100, checks.MAX_STEPS)
    runs, seed = checks.integer("runs", runs, 20), checks.integer("seed", seed, 0)
    checks.experiment(runs, steps)
    checks.experiment(runs, mean_steps, "mean_steps")
    schemes: dict[str, Scheme] = {"generator": design, "plain LQG": plant}
    schemes["white watermark"] = white_watermark(plant, loss)
    for radius in RADII:
        schemes[f"coloured watermark {radius}"] = coloured_watermark(plant, loss, radius=radius)

    # Without attack the statistic has one law whatever is injected, so its tests share thresholds.
    shared = _quiet_peaks(plant, mean_steps, runs, seed)
    entries = []
    for name, scheme in schemes.items():
        result = simulate(
            scheme, attack=attack or ReplayAttack(), steps=steps, runs=runs, seed=seed
        )
        scores, peaks = dict(_statistic_scores(result, plant.p)), shared
        if isinstance(scheme, Watermark):
            scores.update(_watermark_scores(result, plant.p))
            own = _quiet_peaks(scheme, mean_steps, runs, seed)
            # The splice of a recording shows in the statistic at once. A watermark's defender
            # can watch for that too, with the false detections split evenly between both tests.
            shift = _level(own[_SPIKE]) - _level(own[_KNOWING])
            for table in (scores, own):
                table[_EITHER] = np.maximum(table[_KNOWING], table[_SPIKE] - shift)
            peaks = own | shared
        for test, score in scores.items():
            level = _level(peaks[test])
            false_share = float(np.mean(peaks[test][runs:] > level))
            detection = DetectionSummary.of(first_true(score > level), steps, plant.dt)
            entries.append(Entry(name, test, level, false_share, detection))
    return Comparison(tuple(entries))


def _statistic_scores(result: SimulationResult, outputs: int) -> Iterator[tuple[str, Array]]:
    """A window holds β alarms exactly when its β-th largest statistic is above the threshold."""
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


def _watermark_scores(result: SimulationResult, outputs: int) -> Iterator[tuple[str, Array]]:
    assert result.log_likelihood_ratio is not None
    yield _KNOWING, cusum(result.log_likelihood_ratio)
    yield _SPIKE, cusum(variance_increments(result.statistic, outputs, VARIANCE_RATIOS[-1]))


def _quiet_peaks(scheme: Plant | Watermark, steps: int, runs: int, seed: int) -> dict[str, Array]:
    """Return each test's highest score in each of 2 · ``runs`` runs without attack."""
    scores = _statistic_scores if isinstance(scheme, Plant) else _watermark_scores
    outputs = scheme.p if isinstance(scheme, Plant) else scheme.plant.p
    peaks: dict[str, list[float]] = {}
    batch = max(1, min(runs, 5_000_000 // steps))
    for first in range(0, 2 * runs, batch):
        own_seed = int(np.random.default_rng([seed, first]).integers(2**62))
        result = simulate(scheme, steps=steps, runs=min(batch, 2 * runs - first), seed=own_seed)
        for test, score in scores(result, outputs):
            peaks.setdefault(test, []).extend(score.max(axis=1))
    return {test: np.array(values) for test, values in peaks.items()}


def _level(peaks: Array) -> float:
    """Set a threshold on the first half of the quiet runs; the second half checks it."""
    return float(np.quantile(peaks[: len(peaks) // 2], 1 - FALSE_SHARE))
