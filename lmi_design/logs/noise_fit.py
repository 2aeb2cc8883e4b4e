"""Fit the noise covariances and the drift to a log, by maximum likelihood."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from .._numerics.linalg import guarded
from .._numerics.threads import blas_threads_for
from .._numerics.values import Array
from ..errors import ArgumentError, warn
from ..model import checks
from ..model.drift import Walks
from ..model.inputs import System
from ..model.plant import Plant, as_plant
from .log import checked_log
from .quiet_fit import QuietFit, fit_quiet
from .recording import Recording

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
        fit = noise_fit(plant, log.u, log.y, drift, progress if callable(progress) else bar.update)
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
