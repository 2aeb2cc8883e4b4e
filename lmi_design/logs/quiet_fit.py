"""Fit the noise to a log's quiet rows, and the drift to its steps.

1. Samples that jump away and come back, and that the model did not predict, count as missing.
2. The rest is fitted as a whole. If no step or burst stands out, that is the result.
3. Otherwise those rows are cut out, and the noise is fitted again, until no more stand out.
4. With that noise, the drift is fitted to the whole log. It is then lowered as far as the filter
   still follows the steps quickly, since more drift takes a larger signal at a higher frequency.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from .._numerics.values import Array
from ..analysis.decision import window_counts
from ..model.drift import Walks
from ..model.plant import Plant
from .likelihood import step_statistic
from .noise_search import DRIFT, NoiseSearch
from .outliers import outlier_level, quiet_level, rows_text, wild_inputs, wild_samples
from .recording import Recording, Residuals

_ROUNDS = 4  # each finds smaller steps than the last, since the drift has fallen
_BEFORE, _AFTER = 8, 24  # rows that are cut out around each one that stands out
_SHORTEST = 64  # rows in a quiet stretch; a shorter one is mostly explained by its fitted start
_LEAST_KEPT = 0.3  # of the rows; with fewer, the steps are how this loop normally runs
_MOST_STRETCHES = 100  # in the quiet fit; each costs time, and more would hardly change it
_RESTART = -6.0  # a term whose logarithm is far below this has too flat a slope to come back
_MOST_EXCESS = 5  # the evidence for a step is raised at most this much, where it is mostly low
_LESS_DRIFT = (1 / 10, 1 / 3)  # the shares of the most likely drift that are tried first
_LONG_LOG = 3000  # rows; a shorter log holds too few steps to lower the drift on its word
_SPAN, _MOST_LARGE, _LARGE = 500, 25, 1e-4  # the filter is quick if no span has more large samples


class QuietFit(NamedTuple):
    """The fitted plant, the rows with wild samples, and those of steps and other transients."""

    plant: Plant
    wild: Array
    unquiet: Array

    @property
    def set_aside(self) -> str | None:
        """Those rows in words, if there are any."""
        kinds = (("spikes or sentinels", self.wild), ("steps or other transients", self.unquiet))
        parts = [f"{rows_text(rows)} as {kind}" for kind, rows in kinds if rows.any()]
        if not parts:
            return None
        return f"The noise was fitted to quiet operation. It set aside {'; and '.join(parts)}."


def fit_quiet(
    plant: Plant, log: Recording, walks: Walks, progress: Callable[[int], object], quick: bool
) -> QuietFit:
    """Run the four steps."""
    log, wild = _without_wild(plant, log, walks)
    whole = NoiseSearch(plant, log, walks, quick)
    x = whole.best(progress)
    kept, quiet, looked_at = np.ones(len(wild), bool), whole, np.ones(len(wild), bool)
    for _ in range(_ROUNDS):
        fewer = kept.copy()
        fewer[np.flatnonzero(looked_at)[_standing_out(quiet, x)]] = False
        if (fewer == kept).all():
            break
        fewer = scipy.ndimage.binary_opening(fewer, np.ones(_SHORTEST))
        if whole.weights[fewer].sum() < max(whole.needed, _LEAST_KEPT * whole.weights.sum()):
            break
        kept, looked_at = fewer, fewer & (scipy.ndimage.label(fewer)[0] <= _MOST_STRETCHES)
        quiet = whole.only(looked_at)
        x = quiet.best(progress, np.maximum(x, _RESTART))
    if walks.size and not kept.all():
        x = _with_drift_for_steps(whole, x, progress)
    return QuietFit(whole.plant_at(x), wild, ~kept)


def _without_wild(plant: Plant, log: Recording, walks: Walks) -> tuple[Recording, Array]:
    """Return the log with its wild samples missing, and their rows."""
    u, y = np.hsplit(log.signals + np.append(plant.u0, plant.y0), [plant.m])
    y[log.missing], wild = np.nan, np.zeros(len(y), bool)
    wild[~log.missing] = wild_samples(y[~log.missing])
    if wild.any():  # a pulse at the input also makes the output jump and come back
        search = NoiseSearch(plant, log, walks)
        g = np.sum(search.whitened(search.starts[0]) ** 2, axis=1)
        usual = np.quantile(g[~log.missing], 0.75) / scipy.special.chdtri(plant.p, 0.25)
        runs = scipy.ndimage.label(wild)[0]
        surprising = (g > usual * outlier_level(plant.p, len(g))) | (search.weights == 0)
        surprising[0] = True  # the fitted start explains the first sample, whatever it is
        wild &= np.isin(runs, runs[surprising])
    absurd = wild_inputs(u)
    if not wild.any() and not absurd.any():
        return log, wild
    u[absurd], y[wild] = np.nan, np.nan
    return Recording.of(plant, u, y), wild | absurd.any(axis=1)


def _standing_out(search: NoiseSearch, x: Array) -> Array:
    """Mark the rows in and around the bursts of the residual and the jumps of the walks."""
    whitened, kalman, walks = search.whitened(x), search.kalman(x), search.walks.size
    rounding = float(np.mean(search.rounding / np.diag(kalman.H)))
    g = np.sum(whitened**2, axis=1)
    marked = quiet_level(g, search.weights > 0, search.plant.p, rounding)[1]
    if walks:
        evidence = step_statistic(Residuals(kalman), search.log.missing, whitened, walks)
        usual = np.median(evidence) / scipy.special.chdtri(walks, 0.5)
        marked |= evidence > np.clip(usual, 1 / _MOST_EXCESS, 1) * outlier_level(walks, len(g))
    size = _BEFORE + 1 + _AFTER
    return scipy.ndimage.maximum_filter1d(marked, size, origin=(_AFTER - _BEFORE) // 2)


def _with_drift_for_steps(
    whole: NoiseSearch, quiet: Array, progress: Callable[[int], object]
) -> Array:
    drifts = whole.groups == DRIFT
    likeliest = whole.best(progress, np.where(drifts, np.maximum(quiet, _RESTART), quiet), DRIFT)
    large = scipy.special.chdtri(whole.plant.p, _LARGE)
    for share in _LESS_DRIFT if whole.weights.sum() >= _LONG_LOG else ():
        x = np.maximum(likeliest + np.log(share) * drifts, quiet)
        g = np.sum(whole.whitened(x) ** 2, axis=1)
        if window_counts((g > large)[None], _SPAN).max() <= _MOST_LARGE:
            return x
    return np.maximum(likeliest, quiet)
