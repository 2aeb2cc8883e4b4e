"""Say why a log gives no model, and what to record instead.

A channel's *innovation* is the part of its change that the past of all channels does not predict.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.stats

from ..._display import duration
from ..._numerics.values import Array
from ...errors import ArgumentError, ExcitationError
from ...model.checks import channel_name
from ..outliers import ONE_SIGMA, robust_errors
from .causes import cycle_period
from .changes import Changes, Signals

_HOLD = 8  # steps for which a probe keeps its sign; its power lies below about 0.3 rad per step
_STEPS = 10_000  # the length of the log that is asked for
_HALF_POWER = 2  # a probe held for n steps has half its power left at about this / n rad per step
# A probe is this many times the input's usual movement, which is the disturbances' size there.
_OVER_ACTIVITY = 3
_SPAN_SHARE = 0.1  # under feedback, a probe is at least this share of the span that u covered
# It is also this many times the span of u in so many rows, in the calmest share of the log.
_OVER_HUNTING, _HUNTING_ROWS, _CALM_SHARE = 2, 200, 0.25
_STEP_TEST_SHARE = 0.5  # after a step test, it is this share
_RANGE_SHARES = (0.01, 0.2)  # the least and the largest probe, as shares of a known range
_LAGS, _ROWS = 8, 10_000  # lags and rows of the regression that gives the innovations
_MIN_ROWS_PER_COEFFICIENT = 5  # with fewer, that regression is not attempted
# An input needs no probe if its external share is above the first number, and is also the second
# number times that of the least excited input.
_WELL_EXCITED, _WELL_EXCITED_RATIO = 0.3, 5
_MIN_CORRELATION = 0.3  # of the ranks of u and y in one row; below it, causality is not tested
_NEGENTROPY_MARGIN = 0.15  # nats for each channel that decide it; chance gives a few hundredths
_COARSE_NEGENTROPY_MARGIN = 0.6  # a u that is logged in coarse steps gives up to 0.3 by itself
_BLUR = 0.05  # of the interquartile range: noise that keeps the entropy of repeated values finite
_LAW_HOLDS = 0.7  # a controller's law leaves at most this share of the input's innovation
_EXACT = 1e-6  # a smaller innovation, as a share of the changes, is round-off
_JUMP, _FEWEST_JUMPS = 4, 5  # in standard deviations, and how many of them are needed
_SURE = 7  # standard errors by which y must follow those jumps
_OWN_MOVES = 0.5  # with a higher external share, an input has moved by itself
_AT_LIMIT, _WOUND_UP = 0.01, 0.25  # an input within this share of its span, in so many of the rows
_MANY_GAPS = 0.02  # of the rows; each gap also removes the later rows whose lags include it

INVERSE = "the best fit behaves like the controller's inverse, and not like a plant"
_NO_RESPONSE = "the response cannot be told from noise, or from the controller's reaction to it"
_OTHER_CAUSES = (
    "If the log has setpoint changes already, check that each row holds y and then the u that "
    "was computed from it, and that u has no feedforward from a load. A plant that truly has no "
    "steady gain needs a step test with the loop open."
)


def swapped(same_row: bool) -> ArgumentError:
    """Return the error for a log in which y drives u."""
    other = ""
    if same_row:
        other = (
            " If they are right, y already responds to the u of its own row. Each row must hold a "
            "measurement and the input that was applied after it, so move y down by one row. "
            "If the rows are means over time, no shift helps: log at the controller's period."
        )
    return ArgumentError(
        "u and y seem to be swapped: in this log y moves first, and u follows. Give the actuators "
        f"as u and the sensors as y.{other}"
    )


def swapped_within_a_row(log: Changes) -> bool:
    """Return whether, within one row, the column given as y responds to the one given as u.

    In a correct log it is the other way round: the controller computes u from the y of the same
    row. The controller's innovation is then the sensor's innovation plus an independent setpoint
    step or probe. Independent parts are further from Gaussian than any mixture of them. So both
    directions are tried, and the true one is that in which the cause, and the effect's residual
    after a regression on the cause, are further from Gaussian.
    """
    (values, past), p = _with_lags(log), log.outputs
    if len(values) < _MIN_ROWS_PER_COEFFICIENT * past.shape[1]:
        return False
    innovations = _regression_residual(values, past)
    sizes = innovations.std(axis=0)
    if sizes.min() < _EXACT:  # a channel that is exactly predictable responds to nothing in its row
        return False
    y, u = np.hsplit(innovations / sizes, [p])
    ranks = scipy.stats.rankdata(innovations, axis=0)
    if np.abs(np.corrcoef(ranks.T)[:p, p:]).max() < _MIN_CORRELATION:
        return False
    usual, reverse = (
        _negentropy(a) + _negentropy(_regression_residual(b, a)) for a, b in ((y, u), (u, y))
    )
    coarse = np.mean(values[:, p:] == 0, axis=0).max() > 0.5
    return (
        reverse
        > usual + (_COARSE_NEGENTROPY_MARGIN if coarse else _NEGENTROPY_MARGIN) * values.shape[1]
    )


def averaged_rows(log: Changes, suspect: bool) -> bool:
    """Return whether u and y of a single loop respond to each other within one row.

    That is so if each row is a mean over several of the controller's steps. The controller's law
    then still explains u from the y of the same row. But where u jumps by itself, at a step of the
    setpoint, y has begun to follow. For a log that is ``suspect`` already, the jumps are enough.
    """
    values, past = _with_lags(log)
    if len(log.scales) > 2 or len(values) < _MIN_ROWS_PER_COEFFICIENT * past.shape[1]:
        return False
    y, u = (robust_errors(x, past) for x in values.T)
    external = robust_errors(values[:, 1], np.hstack([values[:, :1], past]))
    y_size, u_size, external_size = (np.quantile(np.abs(x), ONE_SIGMA) for x in (y, u, external))
    if not external_size < _LAW_HOLDS * u_size or min(y_size, u_size) < _EXACT:
        return False
    jumps = np.minimum(np.abs(external), np.abs(u)) > _JUMP * u_size
    jumps &= np.convolve(jumps, [0] + [1] * _LAGS)[: len(jumps)] == 0  # only the first of each
    # Under negative feedback, the plant's gain has the opposite sign of the controller's.
    direction = -np.sign(np.median(y * (u - external))) * np.sign(external[jumps])
    followed = np.clip(direction * y[jumps] / y_size, -_JUMP, _JUMP)
    return len(followed) >= _FEWEST_JUMPS and (
        suspect or followed.sum() > _SURE * math.sqrt(len(followed))
    )


def averaged(dt: float) -> ArgumentError:
    """Return the error for rows that are means over time."""
    return ArgumentError(
        "In this log u and y respond to each other within one row, as they do if each row is a "
        f"mean over its {dt:g} s, or if the controller runs faster than the log. A model of such "
        "rows has the wrong lag, however they are shifted. Log single readings at the controller's "
        "period, and run the monitor at that period."
    )


def cycling_inputs(log: Changes) -> list[int]:
    """Return the inputs that only follow a cycle of the loop."""
    if not cycle_period(log.values.cumsum(axis=0)):
        return []
    return np.flatnonzero(external_share(log) < _WELL_EXCITED).tolist()


def external_innovations(log: Changes) -> Array | None:
    """Return the part of each input's innovation that is not a linear response to y.

    It is divided by the RMS of the whole innovation. A log that is too short, or an input that is
    exactly predictable, gives None.
    """
    (values, past), p = _with_lags(log), log.outputs
    if len(values) < _MIN_ROWS_PER_COEFFICIENT * past.shape[1]:
        return None
    innovations = _regression_residual(values, past)
    sizes = innovations[:, p:].std(axis=0)
    return (
        _regression_residual(innovations[:, p:], innovations[:, :p]) / sizes
        if sizes.min() > 1e-9
        else None
    )


def external_share(log: Changes) -> Array:
    """Return the RMS of each ``external_innovations``: 0 under pure feedback, 1 in open loop."""
    external = external_innovations(log)
    return np.ones(log.inputs) if external is None else np.asarray(external.std(axis=0))


def _with_lags(log: Changes) -> tuple[Array, Array]:
    return log.earlier(min(_LAGS, len(log.values) // (10 * len(log.scales))), _ROWS)


def _regression_residual(targets: Array, columns: Array) -> Array:
    return targets - columns @ np.linalg.lstsq(columns, targets, rcond=1e-10)[0]


def _negentropy(columns: Array) -> float:
    """Return the summed negentropy. A slight blur keeps it finite for repeated values."""
    columns = columns / (columns.std(axis=0) + 1e-290)
    core = np.maximum(scipy.stats.iqr(columns, axis=0), 0.1)
    blurred = columns + _BLUR * core * np.random.default_rng(0).standard_normal(columns.shape)
    entropies = scipy.stats.differential_entropy(blurred, axis=0)
    return float(np.sum(math.log(2 * math.pi * math.e) / 2 - entropies))


def uncertainty_text(best: float) -> str:
    """Say what is wrong with a model whose least relative error is ``best``."""
    if best < 1:
        return f"the model is uncertain by at least {best:.0%}"
    return _NO_RESPONSE


class Probe(NamedTuple):
    """A probe's ``sizes`` by input, the steps for which it holds its sign, and its wording."""

    sizes: dict[int, float]
    hold: int
    text: str

    @classmethod
    def of(
        cls,
        log: Changes,
        inputs: Iterable[int],
        signals: Signals,
        widths: Array | None,
        slowest: float,
    ) -> "Probe":
        """Choose a probe for some inputs, within the ``widths`` of their ranges.

        It must have power above the frequency ``slowest``, in rad per step.
        """
        dt, names = signals.dt, signals.input_names
        hold = int(np.clip(_HALF_POWER / max(slowest, 1e-9), 1, _HOLD))
        u = log.values[:, log.outputs :].cumsum(axis=0) * log.scales[log.outputs :]
        span = np.ptp(np.quantile(u, [0.01, 0.99], axis=0), axis=0)
        activity = np.quantile(np.abs(u[_HOLD:] - u[:-_HOLD]), ONE_SIGMA, axis=0) / math.sqrt(2)
        sizes = np.maximum(_OVER_ACTIVITY * activity, _SPAN_SHARE * span)
        if log.step_test:
            sizes = _STEP_TEST_SHARE * np.ptp(u, axis=0)
        else:  # a valve that sticks makes the input hunt across its dead band
            smooth = scipy.ndimage.uniform_filter1d(u, _HOLD, axis=0)
            parts = np.array_split(smooth, max(1, len(u) // _HUNTING_ROWS))
            hunting = np.quantile([np.ptp(x, axis=0) for x in parts], _CALM_SHARE, axis=0)
            sizes = np.maximum(sizes, _OVER_HUNTING * hunting)
        if widths is not None:
            sizes = np.where(
                np.isfinite(widths), np.clip(sizes, *np.outer(_RANGE_SHARES, widths)), sizes
            )
        probe = {i: float(f"{sizes[i]:.2g}") for i in inputs}
        steps = " and ".join(
            f"+-{x:g} to {channel_name(names, 'input', i)}" for i, x in probe.items()
        )
        how = "Keep the loop closed, and add" if not log.step_test else "Add"
        others = " Move the other inputs as in this log." if len(probe) < log.inputs else ""
        interval = "step" if hold == 1 else f"{hold} steps"
        text = (
            f"{how} a probe of {steps}, whose sign is drawn at random every {interval} "
            f"({hold * dt:g} s){', for each input on its own' if len(probe) > 1 else ''}. Record "
            f"{_STEPS:,} steps ({_STEPS * dt:g} s), with the probe included in u.{others}"
        )
        return cls(probe, hold, text)


def too_little(
    log: Changes,
    inputs: list[int],
    cause: str,
    signals: Signals,
    widths: Array | None = None,
    slowest: float = 0,
) -> ExcitationError:
    """Return the error for a log with too little excitation of some inputs, with a probe to add."""
    shares = external_share(log)
    # An input under pure feedback also hides the effect of the others, however well they move.
    enough = max(_WELL_EXCITED, _WELL_EXCITED_RATIO * shares[inputs].min())
    inputs = [i for i in inputs if shares[i] < enough]
    probe = Probe.of(log, inputs, signals, widths, slowest)
    listed = " and ".join(channel_name(signals.input_names, "input", i) for i in inputs)
    last = "If an input has no effect on these outputs, leave it out."
    if cause == INVERSE:
        last = _OTHER_CAUSES
    elif log.filled.mean() > _MANY_GAPS:
        last += f" The gaps and spikes in {log.filled.mean():.0%} of the rows hinder the fit too."
    text = f"The log has too little excitation of {listed}: {cause}."
    if period := cycle_period(log.values.cumsum(axis=0)):
        text += (
            f" The loop is in a limit cycle, or follows a cycling load, with a period of about "
            f"{duration(period, signals.dt)}. That shows the controller, and not the plant. "
            "A valve that sticks is the usual cause, so mend it if you can."
        )
    elif shares[inputs].min() > _OWN_MOVES and _winds_up(signals.u[:, inputs]):
        text += (
            " The input winds up to its limits, but the output does not follow, as if the valve "
            "were stuck or bypassed. Stroke it by hand and mend it first, or no probe will help."
        )
    elif cause == _NO_RESPONSE and shares[inputs].min() > _OWN_MOVES:
        text += " The input does move, so check that the valve is not stuck."
    return ExcitationError(
        f"{text} {probe.text} {last}",
        probe.sizes,
        probe.hold,
        _STEPS,
    )


def _winds_up(u: Array) -> bool:
    """Whether some input that is not set by hand rests on its extremes for much of the log."""
    margin = _AT_LIMIT * (np.nanmax(u, axis=0) - np.nanmin(u, axis=0))
    at_limit = (u <= np.nanmin(u, axis=0) + margin) | (u >= np.nanmax(u, axis=0) - margin)
    moving = np.mean(np.diff(u, axis=0) != 0, axis=0) > _WOUND_UP
    return bool((moving & (at_limit.mean(axis=0) > _WOUND_UP)).any())
