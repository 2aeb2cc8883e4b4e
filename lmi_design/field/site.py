"""The plant that a commissioning works with, and the frequencies at which it can be trusted."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from .._numerics.response import Response
from .._numerics.values import Array
from ..analysis.chi_square import threshold
from ..analysis.margins import input_sensitivity
from ..detection.gate import Gate
from ..detection.rule import Rule
from ..detection.warm_up import settling_steps
from ..errors import ArgumentError, ExcitationError, warn
from ..files.logs.loading import Log
from ..model.checks import channel_name, checked_range
from ..model.discretise import agreed_period
from ..model.limits import Limits
from ..model.loop import Loop
from ..model.plant import Plant
from .filtered import Filtered, Recording
from .identification.changes import Changes, Signals
from .identification.estimate import Estimate
from .identification.excitation import Probe, too_little, uncertainty_text
from .identification.identified import TRUSTED, Identification
from .identification.identify import checked_estimate, identified
from .log import matched_to
from .noise_fit import noise_fit
from .rule_choice import LEAST_THRESHOLD, OVER_PEAK

# The relative error that a user's model may have at the mode. The trial gives the final answer.
_MAX_MODEL_ERROR = 0.25
_NEARLY_BEST = 1.3  # if the error is larger everywhere, allow this factor above its minimum
_RANGE_SLACK = 0.02  # an input within this share of the range beyond a limit may only be rounded
_MAX_OUTSIDE_SHARE = 0.01  # a warning is given if more of the rows lie further out
_MAX_ROWS = 200_000  # only the beginning of a longer log is examined
_MAX_WARM_UP = 125  # rows at its start in which the Kalman filter may settle


class Site(NamedTuple):
    """A log, the plant that goes with it, and the model's error at each frequency.

    ``relative_error`` has a row for each of the ``angles``, and a column for each input. The
    growing mode may lie where it is at most ``limit`` for all the inputs.
    """

    signals: Signals
    changes: Changes
    plant: Plant
    identification: Identification | None
    angles: Array
    relative_error: Array
    limit: float

    @classmethod
    def of(
        cls,
        signals: Signals,
        u_min: Any,
        u_max: Any,
        plant: Any,
        progress: Callable[[], object],
    ) -> "Site":
        """Identify the plant, or fit the noise of the user's own and compare it with the log."""
        middle = np.nanmedian(signals.u, axis=0)
        ranges = _range_of_log(signals, middle, u_min, u_max)
        widths = ranges["u_max"] - ranges["u_min"]
        spans = np.where(
            np.isfinite(widths), widths, np.ptp(np.nanquantile(signals.u, [0, 1], axis=0), axis=0)
        )
        fields: dict[str, Any] = dict(ranges)
        if not isinstance(plant, Plant):  # in percent of the range, so that the units do not matter
            fields["U"] = (100 / spans) ** 2
        if plant is None:
            found = checked_estimate(signals, None, progress, widths)
            model = identified(signals, found)
            plant = replace(model.plant, **fields)
            return cls(
                signals,
                found.regression.log,
                plant,
                model,
                found.angles,
                found.relative_error,
                TRUSTED,
            )
        if not isinstance(plant, Plant):
            plant = Plant.from_system(
                plant, dt=signals.dt, G="B", Wy=1 / np.nanvar(signals.y, axis=0)
            )
        plant = noise_fit(
            _matched_to_log(plant, signals, fields),
            signals.u,
            signals.y,
            "auto",
            lambda _: progress(),
        ).plant
        try:
            found = checked_estimate(signals, None, progress, widths)
        except ExcitationError:
            warn(
                "The log has too little excitation to check the given plant. Only the trial will "
                "show whether it is right, so watch that closely."
            )
            angles = np.geomspace(1e-4, np.pi, 150)
            log = Changes.of(signals.u, signals.y)
            return cls(
                signals,
                log,
                plant,
                None,
                angles,
                np.zeros((len(angles), plant.m)),
                _MAX_MODEL_ERROR,
            )
        relative_error = np.hypot(_difference(plant, found), found.relative_error)
        limit = max(_MAX_MODEL_ERROR, _NEARLY_BEST * float(relative_error.max(axis=1).min()))
        return cls(signals, found.regression.log, plant, None, found.angles, relative_error, limit)

    @property
    def trusted(self) -> Array:
        """A mask of the angles at which the growing mode may lie."""
        within = self.relative_error.max(axis=1) <= self.limit
        return np.asarray(scipy.ndimage.binary_opening(within, np.ones(2)))  # one alone is chance

    def filtered(self) -> Filtered:
        """Return the residual over the beginning of the log."""
        plant, signals = self.plant, self.signals
        log = Recording.of(plant, signals.u, signals.y).part(0, _MAX_ROWS)
        return Filtered.of(plant, log, min(settling_steps(plant), _MAX_WARM_UP))

    def errors_around(self, rate: float) -> Array:
        """Return each angle's largest error within the bandwidth of a mode with ln δ = ``rate``."""
        near = np.abs(self.angles[:, None] - self.angles) <= rate / 2
        return np.array([self.relative_error[x].max(axis=0) for x in near])

    def too_uncertain(self, usable: Array, rate: float, cause: str = "") -> ExcitationError:
        """Return the error for a model that is trusted around none of the ``usable`` angles."""
        errors = self.errors_around(rate)[usable]
        best = errors[errors.max(axis=1).argmin()]
        inputs = np.flatnonzero(best >= min(self.limit, best.max())).tolist()
        where = " at the frequencies that the deadline needs" if best.max() < 1 else ""
        cause = cause or uncertainty_text(max(best.max(), self.limit)) + where
        widths, slowest = self.plant.u_max - self.plant.u_min, self.angles[usable][0]
        return too_little(self.changes, inputs, cause, self.signals, widths, slowest)

    def probe_advice(self, usable: Array) -> str:
        """Say which probe would have the model trusted at the ``usable`` angles."""
        if not usable.any():
            return ""
        return Probe.of(
            self.changes,
            range(self.plant.m),
            self.signals,
            self.plant.u_max - self.plant.u_min,
            self.angles[usable][0],
        ).text

    def warn_if_inaccurate(self, angle: float) -> None:
        """Say if a user's model differs much from the log at the mode."""
        relative_error = self.relative_error[np.abs(self.angles - angle).argmin()].max()
        if relative_error > _MAX_MODEL_ERROR:
            warn(
                f"The log does not confirm the given plant: at the mode it may be off by "
                f"{relative_error:.0%}, so the trial may fail. Leave out `plant=` to use "
                "the log's model."
            )


def _range_of_log(signals: Signals, middle: Array, u_min: Any, u_max: Any) -> dict[str, Array]:
    """Return the checked ``u_min`` and ``u_max``, after comparing them with the logged inputs."""
    names = signals.input_names
    limits = checked_range("u", u_min, u_max, len(middle), names)
    for i, column in enumerate(signals.u.T):
        low, high, name = limits["u_min"][i], limits["u_max"][i], channel_name(names, "input", i)
        slack = _RANGE_SLACK * np.nan_to_num(high - low, posinf=0)
        outside = np.mean((column < low - slack) | (column > high + slack))
        text = f"{name} lies outside its range of {low:g} to {high:g} in {outside:.0%} of the log"
        if not low <= middle[i] <= high:
            raise ArgumentError(f"{text}. Give `u_min=, u_max=` in the log's units.")
        if outside > _MAX_OUTSIDE_SHARE:
            warn(f"{text}, and the monitor will clip it. Check `u_min=, u_max=`.")
    return limits


def checked_safe_range(signals: Signals, y_min: Any, y_max: Any) -> dict[str, Any]:
    """Return those of ``y_min`` and ``y_max`` that were given, if they hold the log."""
    middle, names = np.nanmedian(signals.y, axis=0), signals.output_names
    limits = checked_range("y", y_min, y_max, len(middle), names)
    for i in np.flatnonzero((middle < limits["y_min"]) | (middle > limits["y_max"])).tolist():
        raise ArgumentError(
            f"{channel_name(names, 'output', i)} lies outside its safe range in most of the log, "
            f"around {middle[i]:.4g}. Give `y_min=, y_max=` in the log's units."
        )
    return {k: limits[k] for k, x in (("y_min", y_min), ("y_max", y_max)) if x is not None}


def _matched_to_log(plant: Plant, signals: Signals, fields: dict[str, Any]) -> Plant:
    """Give the user's model the log's period and names, and an operating point if it has none."""
    matched_to(plant, Log(*signals[:5]))
    if not (plant.u0.any() or plant.y0.any()):
        fields = fields | {
            "u0": np.nanmedian(signals.u, axis=0),
            "y0": np.nanmedian(signals.y, axis=0),
        }
    return replace(
        plant,
        u_rate=signals.u_rate,
        dt=agreed_period(plant.dt, signals.dt),
        input_names=signals.input_names or plant.input_names,
        output_names=signals.output_names or plant.output_names,
        **fields,
    )


def _difference(plant: Plant, found: Estimate) -> Array:
    """Return the relative difference of a plant's response from the log's."""
    scales, p = found.regression.log.scales, plant.p
    stacked = found.uncertainty.model.stacked(found.angles)
    response = Response.of(plant.A, plant.B, plant.C)(np.exp(1j * found.angles))
    stacked[:, :p] = response * scales[p:] / scales[:p, None]
    return np.sqrt(found.uncertainty.model.distance(stacked, found.angles))


# --------------------------------------------------------------------------------------------------
# Choose the frequency of the growing mode: where the model is trusted, and the log is quiet.

# The lowest frequency, in multiples of ln δ. The mode then turns more than once before a detection,
# which it must do under an input limit.
_SLOWEST = 2
_FASTEST = 2.8  # rad per step; nearer to π the mode's two poles merge
_MOST_EXTRA_COST = 3  # an angle whose product is more times the best one's is left out
_RATE_MARGIN = 4  # a rate limit should let h reach this many times the threshold
_MOST_SHARE = 0.97  # keeps the cost of a min_gain finite where the estimate says that none is found


def usable_angles(site: Site, rate: float, limits: Limits) -> Array:
    """Mark the angles that suit a growth with ln δ = ``rate``, and lie in the user's band."""
    low, high = np.multiply(limits.band or (0, math.inf), site.signals.dt)
    return (site.angles >= max(low, _SLOWEST * rate)) & (site.angles <= min(high, _FASTEST))


def trusted_angles(site: Site, rate: float, limits: Limits) -> Array:
    """Return the usable angles around which the model is trusted over the mode's bandwidth."""
    trusted = site.trusted & (site.errors_around(rate).max(axis=1) <= site.limit)
    return site.angles[usable_angles(site, rate, limits) & trusted]


def ranked_angles(site: Site, angles: Array, rate: float, limits: Limits, loop: Loop) -> Array:
    """Sort the angles by the product of the loss and the threshold that the log needs.

    The loss is inversely proportional to the square of the largest gain from the weighted inputs to
    the whitened residual. The threshold follows from the peak of a matched filter at that angle. An
    angle at which the signal does not fit the rate limit comes last.
    """
    plant, kalman = site.plant, site.plant.kalman
    passed = site.filtered().passed(Gate(threshold(Rule.alpha, plant.p)))
    inputs = list(limits.usable_actuators(plant.m))
    weights = np.diag(plant.U) ** -0.5 * np.isin(range(plant.m), inputs)
    sensitivity = input_sensitivity(loop, limits.min_gain or 1)

    def rank(angle: float) -> tuple[float, float]:
        z, point = np.exp(rate + 1j * angle), np.exp(1j * angle)
        path, steady = (kalman.whitener @ kalman.C @ kalman.response(x) for x in (z, point))
        directions, gains, rows = np.linalg.svd(path * weights)
        state = scipy.signal.lfilter([1], [1, -1 / z.conjugate()], passed @ directions[:, 0].conj())
        peak = 2 * (1 - abs(z) ** -2) * np.abs(state).max() ** 2  # h has two degrees of freedom
        level, signal = max(LEAST_THRESHOLD, OVER_PEAK * peak), weights * rows[0].conj()
        # docs/lmis.md derives the share of the residual that min_gain needs, and its cost.
        feedback = abs(directions[:, 0].conj() @ steady @ sensitivity(point) @ signal)
        feedback = max(feedback, float(np.linalg.norm(steady @ signal))) / (gains[0] + 1e-290)
        share = np.clip((1 - (limits.min_gain or 1)) * feedback, 0.5, _MOST_SHARE)
        fastest = np.min(plant.largest_move / (np.abs(signal * (z - 1)) + 1e-290))
        shortfall = math.sqrt(_RATE_MARGIN * level * rate) / (fastest * gains[0] + 1e-290)
        return max(shortfall, 1), level / (share * (1 - share) * gains[0] ** 2 + 1e-290)

    ranks = sorted((*rank(x), x) for x in angles)
    return np.array([x for _, cost, x in ranks if cost <= _MOST_EXTRA_COST * ranks[0][1]])
