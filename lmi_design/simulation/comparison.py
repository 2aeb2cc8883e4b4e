"""Comparisons of schemes, and the tests that each may use."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.ndimage

from .._display import data_frame, notebook_html
from .._numerics.values import Array
from ..design.result import Design, require_design
from ..errors import ArgumentError
from ..model import checks
from ..model.plant import Plant
from ..synthesis.baselines.watermarks import coloured_watermark, white_watermark
from .attack import InformedAttack, ReplayAttack, check_attack
from .outcomes import DetectionSummary, cusum, first_true, variance_increments
from .run import simulate
from .simulation_result import SimulationResult
from .wiring import Scheme

if TYPE_CHECKING:
    from pandas import DataFrame

# --------------------------------------------------------------------------------------------------
# Every test that a scheme can use, as a score that detects when it passes a level.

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


# --------------------------------------------------------------------------------------------------
# Compare schemes at equal loss and equal false-detection rate, each with its best test.

# The coloured watermarks: those of RADII are always compared, and so is the best of TUNED_RADII.
RADII = (0.9, 0.99)
TUNED_RADII = (0.5, 0.8, 0.9, 0.97, 0.99, 0.997, 0.999)
_FEWEST_RUNS = 20  # from which a threshold is set
_TUNING_DIVISOR = 8  # choosing a radius needs only a rough threshold, from runs / 8 quiet runs


@dataclass(frozen=True)
class Entry:
    """The result of one scheme under one test, within a :class:`Comparison`.

    Attributes
    ----------
    scheme
        What is injected: "generator", "plain LQG", "white watermark", or "coloured watermark" with
        its radius.
    test
        The name of the test, such as "10 of 100 alarms" or "matched test".
    threshold
        The test's threshold, as set by simulation.
    false_share
        The share of fresh attack-free runs with a detection within ``mean_steps``. It checks the
        threshold, which aims at 1 − 1/e = 63%.
    detection
        The :class:`DetectionSummary` of the attacked runs.
    trial_mean
        The mean detection time in steps, on a separate set of attacked runs. Each scheme's best
        test is chosen by it, so that the choice does not bias ``detection``.
    """

    scheme: str
    test: str
    threshold: float
    false_share: float
    detection: DetectionSummary
    trial_mean: float = 0.0


@dataclass(frozen=True)
class Comparison:
    """The outcome of :func:`compare`: every scheme with every test that applies to it.

    Attributes
    ----------
    entries
        An :class:`Entry` for each scheme and test.
    informed
        The same comparison under an :class:`InformedAttack`, if this one is under a replay.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.quadruple_tank(), 1.1)
    >>> found = ld.compare(design, mean_steps=200, steps=100, runs=20, attack=ld.InformedAttack())
    >>> found.best["generator"].detection.share
    1.0
    """

    entries: tuple[Entry, ...]
    informed: "Comparison | None" = None

    @property
    def best(self) -> dict[str, Entry]:
        """Each scheme's best entry by name, the fastest first. Separate runs choose its test."""
        found: dict[str, Entry] = {}
        for entry in sorted(self.entries, key=lambda x: (x.trial_mean, x.detection.mean)):
            found.setdefault(entry.scheme, entry)
        return dict(sorted(found.items(), key=lambda item: item[1].detection.mean))

    @property
    def watermark_wins(self) -> tuple[Entry, ...]:
        """The best entries of the watermarks that detect sooner on average than the generator."""
        generator_mean = self.best["generator"].detection.mean
        return tuple(
            x
            for x in self.best.values()
            if "watermark" in x.scheme and x.detection.mean < generator_mean
        )

    def to_pandas(self) -> "DataFrame":
        """Return the entries as a table. This needs pandas.

        For the informed attack, call ``informed.to_pandas()``.

        Returns
        -------
        pandas.DataFrame
            A row for each ``scheme`` and ``test``. The columns are whether it is the scheme's
            ``best`` test, its ``threshold`` and ``false_share``, the detected ``share`` of the
            runs, and the ``mean``, ``median``, ``percentile_95`` and ``worst`` time in steps. In
            the mean, an undetected run counts as the full length.
        """
        entries, best = self.entries, self.best
        columns: dict[str, object] = {
            "scheme": [x.scheme for x in entries],
            "test": [x.test for x in entries],
            "best": [best[x.scheme] is x for x in entries],
            "threshold": [x.threshold for x in entries],
            "false_share": [x.false_share for x in entries],
        }
        for name in ("share", "mean", "median", "percentile_95", "worst"):
            columns[name] = [getattr(x.detection, name) for x in entries]
        return data_frame(columns, ["scheme", "test"])

    def _notes(self) -> list[str]:
        names = ", ".join(x.scheme for x in self.watermark_wins)
        return [f"Faster than the generator: {names}."] if names else []

    def _html(self, title: str) -> str:
        header = ("scheme", "best test", "detected", "mean steps", "95% interval")
        rows = [_html_row(x) for x in self.best.values()]
        return notebook_html(title, rows, header=header, notes=self._notes())

    def _repr_html_(self) -> str:
        html = self._html("Time to detect, at equal loss and false-detection rate")
        return html + self.informed._html("Under an informed attack") if self.informed else html

    def __str__(self) -> str:
        lines = [f"{x.scheme}, by {x.test}: {x.detection}" for x in self.best.values()]
        lines += self._notes()
        if self.informed:
            lines.append(f"\nUnder an informed attack:\n{self.informed}")
        return "\n".join(lines)


def _html_row(entry: Entry) -> tuple[str, ...]:
    found, (low, high) = entry.detection, entry.detection.mean_interval
    mean = f"{found.mean:.4g}" if found.detected == found.runs else f"at least {found.mean:.4g}"
    detected = f"{found.detected} of {found.runs}"
    return entry.scheme, entry.test, detected, mean, f"{low:.4g} to {high:.4g}"


def compare(
    design: Design,
    *,
    mean_steps: int = 10_000,
    steps: int = 1000,
    runs: int = 1000,
    seed: int = 0,
    attack: ReplayAttack | InformedAttack | None = None,
) -> Comparison:
    """Compare a design's detection time with those of watermarks of the same loss, and plain LQG.

    Every test's threshold is set by simulation, so that all have the same rate of false detections:
    about one in ``mean_steps``. Each scheme then faces ``runs`` attacks of ``steps`` steps. Its
    best test, and the coloured watermark's best radius, are chosen on a separate set of runs.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    mean_steps
        The mean time between false detections, from 100 to 1e7 steps.
    steps, runs, seed
        The length and number of the replays, and their random seed.
    attack
        ``ReplayAttack()`` by default. After a replay, the comparison is repeated under an
        :class:`InformedAttack`.

    Returns
    -------
    Comparison
        Every scheme with every test in ``entries``, each scheme's ``best``, the
        ``watermark_wins``, and the ``informed`` comparison.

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
            "The watermarks are built for the toolbox's LQG, so compare cannot take a design with "
            "an external controller. Synthesize one without `controller=`, and compare that."
        )
    mean_steps = checks.integer("mean_steps", mean_steps, 100, checks.MAX_STEPS)
    runs, seed = checks.integer("runs", runs, _FEWEST_RUNS), checks.integer("seed", seed, 0)
    checks.experiment(runs, steps)
    checks.experiment(runs, mean_steps, "mean_steps")
    check_attack(attack)
    # Without attack, the chi-square statistic has the same distribution whatever is injected. So
    # the tests on that statistic have the same thresholds for every scheme.
    experiment = _Experiment(
        plant, mean_steps, steps, runs, seed, quiet_peaks(plant, mean_steps, 2 * runs, seed)
    )
    schemes: dict[str, Scheme] = {"generator": design, "plain LQG": plant}
    schemes["white watermark"] = white_watermark(plant, loss)
    coloured = {x: coloured_watermark(plant, loss, radius=x) for x in TUNED_RADII}
    schemes |= {f"coloured watermark {x}": coloured[x] for x in RADII}

    def run(tried: ReplayAttack | InformedAttack) -> Comparison:
        radius = min(coloured, key=lambda x: experiment.rough_time(coloured[x], tried))
        compared = schemes | {f"coloured watermark {radius}": coloured[radius]}
        return Comparison(
            tuple(x for name in compared for x in experiment.entries(name, compared[name], tried))
        )

    first = attack or ReplayAttack()
    if isinstance(first, InformedAttack):
        return run(first)
    return replace(
        run(first), informed=run(InformedAttack(Ba=first.Ba, f=first.f, sensors=first.sensors))
    )


@dataclass(frozen=True)
class _Experiment:
    """The conditions that are equal for all schemes, and the peak scores of runs without attack.

    ``shared`` holds the peaks of the tests on the chi-square statistic, and ``quiet`` caches those
    of each scheme's own tests.
    """

    plant: Plant
    mean_steps: int
    steps: int
    runs: int
    seed: int
    shared: dict[str, Array]
    quiet: dict[tuple[int, int], dict[str, Array]] = field(default_factory=dict)

    def _peaks(self, scheme: Scheme, runs: int) -> dict[str, Array]:
        if (id(scheme), runs) not in self.quiet:
            self.quiet[id(scheme), runs] = quiet_peaks(scheme, self.mean_steps, runs, self.seed)
        return self.quiet[id(scheme), runs]

    def rough_time(self, scheme: Scheme, attack: ReplayAttack | InformedAttack) -> float:
        """Return a watermark's mean detection time by its own test, with a rough threshold."""
        quiet_runs = max(_FEWEST_RUNS, self.runs // _TUNING_DIVISOR)
        limit = np.quantile(self._peaks(scheme, quiet_runs)[KNOWING], 1 - FALSE_SHARE)
        result = simulate(
            scheme, attack=attack, steps=self.steps, runs=self.runs, seed=derived(self.seed, 2)
        )
        times = first_true(dict(own_scores(result, self.plant.p))[KNOWING] > limit)
        return float(np.minimum(times, self.steps).mean())

    def entries(
        self, name: str, scheme: Scheme, attack: ReplayAttack | InformedAttack
    ) -> Iterator[Entry]:
        """Yield an entry for each test. One set of attacked runs ranks it; another scores it."""
        own_peaks = dict(self._peaks(scheme, 2 * self.runs)) if has_own_test(scheme) else {}
        tables = []
        for seed in (derived(self.seed, 1), self.seed):
            result = simulate(scheme, attack=attack, steps=self.steps, runs=self.runs, seed=seed)
            tables.append(dict(statistic_scores(result, self.plant.p)))
            if own_peaks:
                tables[-1].update(own_scores(result, self.plant.p))
        for test in own_peaks.keys() & EITHER.keys():
            # The splice of a recording shows in the statistic at once. A defender can watch for
            # that too, with the false detections split evenly between both tests.
            shift = level(own_peaks[SPIKE]) - level(own_peaks[test])
            for table in (*tables, own_peaks):
                table[EITHER[test]] = np.maximum(table[test], table[SPIKE] - shift)
        for test in tables[0]:
            peaks = (own_peaks | self.shared)[test]
            limit = level(peaks)
            trial, scored = (
                DetectionSummary.of(first_true(x[test] > limit), self.steps, self.plant.dt)
                for x in tables
            )
            false_share = float(np.mean(peaks[self.runs :] > limit))
            threshold = 2 * limit if test == MATCHED else limit  # the matched score is h / 2
            yield Entry(name, test, threshold, false_share, scored, trial.mean)
