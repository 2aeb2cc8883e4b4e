"""Say why a log gives no model, and what to record instead."""

import math

import numpy as np
import scipy.stats

from .._numerics.values import Array
from ..errors import ArgumentError, ExcitationError
from ..model.names import channel_name
from .changes import Changes
from .signals import Signals

_HOLD, _STEPS = 8, 10_000  # of a probe; its power lies below about 0.3 rad per step
_REACH = 2  # a probe that is held for n steps has half its power left at about this angle over n
_OVER_ACTIVITY = 3  # times the input's own movement, which is the disturbances' size at the input
_OF_SPAN, _OF_STEPS = 0.1, 0.5  # of the span that the input covered, under feedback and without
_OF_RANGE = (0.01, 0.2)  # the least and the most, where the range is known
_LAGS, _ROWS = 8, 10_000  # from which each channel is predicted, in the test of direction
_WELL_MOVED, _WELL_MOVED_RATIO = 0.3, 5  # own motion that needs no probe, and over the least one
_LINKED = 0.3  # the rank correlation within a row from which on its direction is looked at
_CLEARLY = 0.15  # nats for each channel; chance gives a few hundredths
_CLEARLY_IF_COARSE = 0.6  # a u that is logged in coarse steps gives up to 0.3 by itself
_MANY_GAPS = 0.02  # of the rows; each gap also costs the rows that remember it

INVERSE = "the best fit behaves like the controller's inverse, and not like a plant"
_OTHER_CAUSES = (
    "If the log has setpoint changes already, check that each row holds y and then the u that "
    "answered it, and that u has no feedforward from a load. A plant that truly has no steady gain "
    "needs a step test with the loop open."
)


def swapped(same_row: bool) -> ArgumentError:
    """Return the error for a log in which y drives u."""
    other = ""
    if same_row:
        other = (
            " If they are right, y already answers the u of its own row. Each row must hold a "
            "measurement and the input that was applied after it, so move y down by one row."
        )
    return ArgumentError(
        "u and y seem to be swapped: in this log y moves first, and u follows. Give the actuators "
        f"as u and the sensors as y.{other}"
    )


def answers_within_a_row(log: Changes) -> bool:
    """Whether y moves with the u of its own row because u follows y, and not the other way round.

    A controller's surprise is the sensor's surprise plus an independent setpoint step or probe.
    Independent parts are further from Gaussian than any mixture of them. So the true cause, and
    what is left of the effect beside it, are the pair that is further from Gaussian.
    """
    (values, past), p = _recent(log), log.outputs
    if len(values) < 5 * past.shape[1]:
        return False
    surprises = _left_over(values, past)
    sizes = surprises.std(axis=0)
    if sizes.min() < 1e-6:  # one channel is exactly predictable, so it answers nothing in its row
        return False
    y, u = np.hsplit(surprises / sizes, [p])
    ranks = scipy.stats.rankdata(surprises, axis=0)
    if np.abs(np.corrcoef(ranks.T)[:p, p:]).max() < _LINKED:
        return False
    usual, reverse = (
        _non_gaussian(a) + _non_gaussian(_left_over(b, a)) for a, b in ((y, u), (u, y))
    )
    coarse = np.mean(values[:, p:] == 0, axis=0).max() > 0.5
    return reverse > usual + (_CLEARLY_IF_COARSE if coarse else _CLEARLY) * values.shape[1]


def own_surprises(log: Changes) -> Array | None:
    """Return the part of each input's surprise that is no linear answer to the measurements.

    It is a share of the whole surprise's size. A log that is too short gives None.
    """
    (values, past), p = _recent(log), log.outputs
    if len(values) < 5 * past.shape[1]:
        return None
    surprises = _left_over(values, past)
    sizes = surprises[:, p:].std(axis=0)
    return _left_over(surprises[:, p:], surprises[:, :p]) / sizes if sizes.min() > 1e-9 else None


def own_motion(log: Changes) -> Array:
    """Return the RMS of that part: 0 under pure feedback, and 1 in an open loop."""
    own = own_surprises(log)
    return np.ones(log.inputs) if own is None else np.asarray(own.std(axis=0))


def _recent(log: Changes) -> tuple[Array, Array]:
    return log.earlier(min(_LAGS, len(log.values) // (10 * len(log.scales))), _ROWS)


def _left_over(targets: Array, columns: Array) -> Array:
    return targets - columns @ np.linalg.lstsq(columns, targets, rcond=1e-10)[0]


def _non_gaussian(columns: Array) -> float:
    """Return the summed negentropy. A slight blur keeps it finite for repeated values."""
    columns = columns / (columns.std(axis=0) + 1e-290)
    core = np.maximum(scipy.stats.iqr(columns, axis=0), 0.1)
    blurred = columns + 0.05 * core * np.random.default_rng(0).standard_normal(columns.shape)
    entropies = scipy.stats.differential_entropy(blurred, axis=0)
    return float(np.sum(math.log(2 * math.pi * math.e) / 2 - entropies))


def uncertainty_text(best: float) -> str:
    """Say what is wrong with a model whose least relative error is ``best``."""
    if best < 1:
        return f"the model is uncertain by at least {best:.0%}"
    return "the response cannot be told from noise, or from the controller's answer to it"


def too_little(
    log: Changes,
    inputs: list[int],
    cause: str,
    signals: Signals,
    widths: Array | None = None,
    slowest: float = 0,
) -> ExcitationError:
    """Return the error, with a probe that helps.

    ``widths`` are those of the inputs' ranges. The probe must reach above the angle ``slowest``.
    """
    motion, dt, names = own_motion(log), signals.dt, signals.input_names
    # An input under pure feedback also hides the effect of the others, however well they move.
    enough = max(_WELL_MOVED, _WELL_MOVED_RATIO * motion[inputs].min())
    inputs = [i for i in inputs if motion[i] < enough]
    hold = int(np.clip(_REACH / max(slowest, 1e-9), 1, _HOLD))
    u = log.values[:, log.outputs :].cumsum(axis=0) * log.scales[log.outputs :]
    span = np.ptp(np.quantile(u, [0.01, 0.99], axis=0), axis=0)
    activity = np.quantile(np.abs(u[_HOLD:] - u[:-_HOLD]), 0.68, axis=0) / math.sqrt(2)
    sizes = np.maximum(_OVER_ACTIVITY * activity, _OF_SPAN * span)
    if log.step_test:
        sizes = _OF_STEPS * np.ptp(u, axis=0)
    if widths is not None:
        sizes = np.where(np.isfinite(widths), np.clip(sizes, *np.outer(_OF_RANGE, widths)), sizes)
    probe = {i: float(f"{sizes[i]:.2g}") for i in inputs}
    listed = " and ".join(channel_name(names, "input", i) for i in inputs)
    steps = " and ".join(f"+-{x:g} to {channel_name(names, 'input', i)}" for i, x in probe.items())
    how = "Keep the loop closed, and add" if not log.step_test else "Add"
    others = " Move the other inputs as in this log." if len(probe) < log.inputs else ""
    interval = "step" if hold == 1 else f"{hold} steps"
    last = "If an input has no effect on these outputs, leave it out."
    if cause == INVERSE:
        last = _OTHER_CAUSES
    elif log.filled.mean() > _MANY_GAPS:
        last += f" The gaps and spikes in {log.filled.mean():.0%} of the rows hinder the fit too."
    return ExcitationError(
        f"The log has too little excitation of {listed}: {cause}. {how} a probe of {steps}, whose "
        f"sign is drawn at random every {interval} ({hold * dt:g} s)"
        f"{', for each input on its own' if len(probe) > 1 else ''}. Record {_STEPS:,} steps "
        f"({_STEPS * dt:g} s), with the probe included in u.{others} {last}",
        probe,
        hold,
        _STEPS,
    )
