"""``fit_noise``: the noise and the drift of a plant, from a log."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
from numpy.typing import ArrayLike
from tqdm import tqdm

from .._display import rows_text
from .._numerics.linalg import guarded
from .._numerics.process_state import blas_threads_for
from .._numerics.values import Array
from ..detection.decision import window_counts
from ..errors import ArgumentError, call_back, warn
from ..model import checks
from ..model.checks import System
from ..model.kalman import Walks
from ..model.plant import Plant, as_plant
from .filtered import Recording, Residuals
from .log import checked_log
from .noise_search import DRIFT, NoiseSearch, step_statistic
from .outliers import outlier_level, quiet_level, wild_inputs, wild_samples

# --------------------------------------------------------------------------------------------------
# Fit the noise to a log's quiet rows, and the drift to its steps.
#
# 1. Samples that jump away and come back, and that the model did not predict, count as missing.
# 2. The rest is fitted as a whole. If no step or burst stands out, that is the result.
# 3. Otherwise those rows are cut out, and the noise is fitted again, until no more stand out.
# 4. With that noise, the drift is fitted to the whole log. It is then lowered as far as the filter
#    still follows the steps quickly, since more drift takes a larger signal at a higher frequency.

_ROUNDS = 4  # each round finds smaller steps than the last, since the fitted drift has fallen
_BEFORE, _AFTER = 8, 24  # rows that are cut out before and after each row that stands out
_MIN_STRETCH = 64  # rows; a shorter quiet stretch is mostly explained by its fitted start
_MIN_KEPT_SHARE = 0.3  # if fewer of the rows are quiet, the steps are how this loop normally runs
_MAX_STRETCHES = 100  # in the quiet fit; each costs time, and more would hardly change it
_RESTART_FLOOR = -6.0  # a search restarts no lower: far below, a logarithm's gradient vanishes
_MAX_RESCALING = 5  # where the step statistic is mostly low, its threshold falls by up to this
_DRIFT_SHARES = (1 / 10, 1 / 3)  # the shares of the most likely drift that are tried first
_LONG_LOG = 3000  # rows; a shorter log holds too few steps to justify lowering the drift
# The filter follows the steps quickly if no span of rows has more than so many large samples.
# A sample is large if the model gives it less than this probability.
_SPAN, _MAX_LARGE_SAMPLES, _LARGE_PROBABILITY = 500, 25, 1e-4


class QuietFit(NamedTuple):
    """The fitted plant, and masks of the rows that were set aside.

    ``wild`` marks spikes and sentinels, and ``unquiet`` marks steps and other transients.
    """

    plant: Plant
    wild: Array
    unquiet: Array

    @property
    def set_aside(self) -> str | None:
        """A sentence that names the rows that were set aside, or None if there are none."""
        kinds = (("spikes or sentinels", self.wild), ("steps or other transients", self.unquiet))
        parts = [f"{rows_text(rows)} as {kind}" for kind, rows in kinds if rows.any()]
        if not parts:
            return None
        return f"The noise was fitted to quiet operation. It set aside {'; and '.join(parts)}."


def fit_quiet(
    plant: Plant, log: Recording, walks: Walks, progress: Callable[[int], object], quick: bool
) -> QuietFit:
    """Run the four stages that the module's docstring lists."""
    log, wild = _without_wild(plant, log, walks)
    whole = NoiseSearch(plant, log, walks, quick)
    x = whole.best(progress)
    kept, quiet, fitted_rows = np.ones(len(wild), bool), whole, np.ones(len(wild), bool)
    for _ in range(_ROUNDS):
        still_kept = kept.copy()
        still_kept[np.flatnonzero(fitted_rows)[_standing_out(quiet, x)]] = False
        if (still_kept == kept).all():
            break
        still_kept = scipy.ndimage.binary_opening(still_kept, np.ones(_MIN_STRETCH))
        if whole.weights[still_kept].sum() < max(
            whole.needed, _MIN_KEPT_SHARE * whole.weights.sum()
        ):
            break
        kept, fitted_rows = (
            still_kept,
            still_kept & (scipy.ndimage.label(still_kept)[0] <= _MAX_STRETCHES),
        )
        quiet = whole.only(fitted_rows)
        x = quiet.best(progress, np.maximum(x, _RESTART_FLOOR))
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
        unpredicted = (g > usual * outlier_level(plant.p, len(g))) | (search.weights == 0)
        unpredicted[0] = True  # the fitted start explains the first sample, whatever it is
        wild &= np.isin(runs, runs[unpredicted])
    impossible = wild_inputs(u)
    if not wild.any() and not impossible.any():
        return log, wild
    u[impossible], y[wild] = np.nan, np.nan
    return Recording.of(plant, u, y), wild | impossible.any(axis=1)


def _standing_out(search: NoiseSearch, x: Array) -> Array:
    """Mark the rows in and around the bursts of the residual and the jumps of the drift."""
    whitened, kalman, walks = search.whitened(x), search.kalman(x), search.walks.size
    rounding = float(np.mean(search.rounding / np.diag(kalman.H)))
    g = np.sum(whitened**2, axis=1)
    marked = quiet_level(g, search.weights > 0, search.plant.p, rounding)[1]
    if walks:
        evidence = step_statistic(Residuals(kalman), search.log.missing, whitened, walks)
        usual = np.median(evidence) / scipy.special.chdtri(walks, 0.5)
        marked |= evidence > np.clip(usual, 1 / _MAX_RESCALING, 1) * outlier_level(walks, len(g))
    size = _BEFORE + 1 + _AFTER
    return scipy.ndimage.maximum_filter1d(marked, size, origin=(_AFTER - _BEFORE) // 2)


def _with_drift_for_steps(
    whole: NoiseSearch, quiet: Array, progress: Callable[[int], object]
) -> Array:
    """Return x with the noise of ``quiet``, and the least drift that follows the log's steps."""
    drifts = whole.groups == DRIFT
    likeliest = whole.best(
        progress, np.where(drifts, np.maximum(quiet, _RESTART_FLOOR), quiet), DRIFT
    )
    large = scipy.special.chdtri(whole.plant.p, _LARGE_PROBABILITY)
    if whole.weights.sum() >= _LONG_LOG:
        for share in _DRIFT_SHARES:
            x = np.maximum(likeliest + np.log(share) * drifts, quiet)
            g = np.sum(whole.whitened(x) ** 2, axis=1)
            if window_counts((g > large)[None], _SPAN).max() <= _MAX_LARGE_SAMPLES:
                return x
    return np.maximum(likeliest, quiet)


# --------------------------------------------------------------------------------------------------
# Fit the noise covariances and the drift to a log, by maximum likelihood.

MOST_STATES = 200
# A channel gets no drift yet if that is this many times harder to observe than on the best
# channel, as it is near an integrator.
_DISTINCTNESS_RATIO = 10


def fit_noise(
    plant: Plant | System,
    u: ArrayLike,
    y: ArrayLike,
    *,
    drift: Literal["auto", "actuators", "sensors", "none"] = "auto",
    progress: Callable[[int], object] | bool = True,
) -> Plant:
    """Return the plant with Q, R and the drift that make a log most likely.

    Q and R are those of quiet operation, and the drift is enough to follow the log's steps. A
    warning names the rows that were set aside as spikes, steps or sentinels (values such as -9999
    that stand for a failed reading).

    A, B, C, the weights and the operating point are left alone. The diagonals are fitted. Where
    the plant's own Q or R is not diagonal, as with ``G="B"``, a multiple of it is fitted as well.
    A short log cannot rule out drift, so there the fit errs towards more of it.

    Parameters
    ----------
    plant
        The model, with its operating point if the log is in absolute units.
    u, y
        A log of normal operation, as for :func:`check_log`.
    drift
        Which channels get a random walk: ``"actuators"``, ``"sensors"``, ``"none"`` or ``"auto"``.
        ``"auto"`` takes the channels on which the plant has drift. If it has none, it takes as many
        as the sensors can tell apart, at the actuators first.
    progress
        A function that is called with 1 after each evaluation of the likelihood. True shows a bar
        on a terminal once the fit has taken a second, and False shows nothing.

    Returns
    -------
    Plant
        The plant with the fitted noise and drift. Check it on another log, with :func:`check_log`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> real = ld.Plant(0.9, 1, 1, Q=0.04, R=0.25)
    >>> log = ld.simulate(real, steps=20_000, runs=1, keep_trajectories=True).trajectories
    >>> fitted = ld.fit_noise(ld.Plant(0.9, 1, 1), log.u[0], log.y[0])
    >>> round(fitted.Q.item(), 2), round(fitted.R.item(), 1) in (0.2, 0.3)
    (0.04, True)
    """
    hidden = None if progress is True else True
    with tqdm(desc="fitting", unit=" evaluations", disable=hidden, leave=False, delay=1) as bar:
        plant, log = checked_log(as_plant(plant), u, y)
        told = partial(call_back, progress) if callable(progress) else bar.update
        fit = noise_fit(plant, log.u, log.y, drift, told)
    if fit.set_aside:
        warn(fit.set_aside)
    return fit.plant


@guarded("fitting the noise")
def noise_fit(
    plant: Plant,
    u: Array,
    y: Array,
    drift: object,
    progress: Callable[[int], object],
    quick: bool = False,
) -> QuietFit:
    """Return the plant of :func:`fit_noise`, with the rows that were set aside.

    A ``quick`` fit approximates the likelihood, which changes the levels by a few percent.
    """
    if plant.n > MOST_STATES:
        raise ArgumentError(
            f"The plant has {plant.n} states, above the limit of {MOST_STATES} for a fit. Reduce "
            "the model first."
        )
    with blas_threads_for(plant.n):
        return fit_quiet(
            plant, Recording.of(plant, u, y), unit_walks(plant, drift), progress, quick
        )


def unit_walks(plant: Plant, where: object) -> Walks:
    """Return walks of unit variance on the chosen channels."""
    if where not in ("auto", "actuators", "sensors", "none"):
        raise ArgumentError(
            f'drift is {checks.shown(where)}. Give "auto", "actuators", "sensors" or "none".'
        )

    def walks_on(channels: Array) -> Walks:
        return Walks.of(*map(np.diag, np.split(channels.astype(float), [plant.m])))

    chosen = np.append(np.diag(plant.drift), np.diag(plant.sensor_drift)) > 0
    if where == "auto" and chosen.any() and walks_on(chosen).detectable(plant.A, plant.B, plant.C):
        return walks_on(chosen)
    chosen[:] = False
    allowed = [where in ("auto", "actuators")] * plant.m + [where in ("auto", "sensors")] * plant.p
    channels = np.arange(len(chosen))
    for group in (channels < plant.m, channels >= plant.m):
        while len(free := np.flatnonzero(group & allowed & ~chosen)):
            tried = [walks_on(chosen | (channels == x)) for x in free]
            margins = np.array([x.distinctness(plant.A, plant.B, plant.C) for x in tried])
            first = int(np.argmax(margins >= margins.max() / _DISTINCTNESS_RATIO))
            if not tried[first].detectable(plant.A, plant.B, plant.C):
                break
            chosen[free[first]] = True
    if where in ("actuators", "sensors") and not chosen.any():
        raise ArgumentError(
            f'No drift at the {where} of this plant is detectable. Use `drift="auto"`.'
        )
    return walks_on(chosen)
