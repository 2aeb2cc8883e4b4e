"""Tell from a log whether the generator was adding its signal to the input."""

import numpy as np

from .._numerics.values import Array
from ..analysis.cutoff import Gate
from ..design.result import Design
from .filtered import Filtered
from .outliers import quanta

_MAX_ROWS = 3000  # only the beginning of the log is examined
_ORDERS = (0, 1, 2, 4, 6)  # orders of the controllers that are fitted
_MIN_ROWS, _ROWS_PER_COEFFICIENT = 50, 10  # an order is skipped if it has fewer usable rows
_NEAR_BEST = 2  # an order explains the input if its error is within this factor of the least
_DECISIVE_RATIO = 1.15  # the errors with and without ξ must differ by at least this factor
_PARTS = 10  # the log of that ratio is averaged over this many parts of the recording
_MIN_SIGNIFICANCE = 1.5  # the mean over the parts must exceed this many times their spread
_WRONG_GAINS = (0.6, 1.6)  # if u contains ξ, subtracting these multiples of ξ fits less well
_MAX_EXCESS = 1.05  # if u lacks ξ, no other fit is better by more than this factor
_REWEIGHTINGS = 12  # enough to fit a controller exactly through its setpoint steps
_FULL_WEIGHT_SHARE = 0.7  # of the rows; those with larger errors get less weight


def generator_was_running(design: Design, filtered: Filtered, gate: Gate) -> bool | None:
    """Return whether u contains ξ, or None where the log cannot tell.

    ξ is recomputed from the log. Whichever of u and u − ξ a controller of low order explains better
    is that controller's own output. An order that is too low explains neither, and ξ may then help
    by chance, as a substitute for the missing states. So such orders are ignored.
    """
    filtered = filtered.first(_MAX_ROWS)
    log, xi = filtered.log, filtered.injection(design, gate)
    u, y = np.hsplit(log.signals, [design.plant.m])
    if not xi.any():
        return None
    channel = int(np.argmax(xi.std(axis=0) / (u.std(axis=0) + xi.std(axis=0) + 1e-290)))
    commands = [u] if design.external else [u, u - filtered.regulator(design)]
    floor = 1e-9 * (u[:, channel].std() + xi[:, channel].std())
    floor += quanta(u + design.plant.u0)[channel] / 2  # or a rounded input would be fitted exactly
    usable = {x: np.convolve(~filtered.counted, np.ones(x + 2), "valid") == 0 for x in _ORDERS}
    width = log.signals.shape[1]
    orders = [
        x
        for x in _ORDERS
        if usable[x].sum() > max(_MIN_ROWS, _ROWS_PER_COEFFICIENT * (x + 1) * width)
    ]

    def errors(order: int, gain: float) -> Array:
        fits = (_errors(x - gain * xi, y, channel, order, usable[order]) for x in commands)
        return min(fits, key=np.median) + floor

    found = {order: (errors(order, 0), errors(order, 1)) for order in orders}
    least = min((np.median(x) for pair in found.values() for x in pair), default=0)
    for order, (errors_of_u, errors_less_xi) in found.items():
        # Neighbouring errors are correlated, so the spread is taken between the means of parts.
        parts = [
            part.mean() for part in np.array_split(np.log(errors_of_u / errors_less_xi), _PARTS)
        ]
        decisive = abs(np.mean(parts)) > max(
            np.log(_DECISIVE_RATIO), _MIN_SIGNIFICANCE * np.std(parts)
        )
        if (
            not decisive
            or min(np.median(errors_of_u), np.median(errors_less_xi)) > _NEAR_BEST * least
        ):
            continue
        if np.mean(parts) < 0 and np.median(errors_of_u) <= _MAX_EXCESS * least:
            return False
        if np.mean(parts) > 0 and all(
            np.median(errors(order, x)) > np.median(errors_less_xi) for x in _WRONG_GAINS
        ):
            return True
    return None


def _errors(u: Array, y: Array, channel: int, order: int, usable: Array) -> Array:
    """Return the sizes of the errors in explaining one input by its own past and by y.

    In differences, a setpoint leaves an error only where it changes. Those rows and the ones in
    saturation are outliers, so rows with a large norm or a large error get less weight.
    """
    u, y, steps = np.diff(u, axis=0), np.diff(y, axis=0), len(usable)
    past = [x[order - lag :][:steps] for lag in range(order + 1) for x in ([u, y] if lag else [y])]
    table = np.column_stack([*past, u[order:, channel]])[usable]
    scales = np.abs(table).mean(axis=0) + 1e-290
    norms = np.linalg.norm(table / scales, axis=1)
    norms = np.maximum(norms, np.median(norms)) + 1e-290
    rows, weights = table / scales / norms[:, None], np.ones(len(table))
    for _ in range(_REWEIGHTINGS):
        weighted = rows * weights[:, None]
        fit = np.linalg.lstsq(weighted[:, :-1], weighted[:, -1], rcond=1e-12)[0]
        errors = np.abs(rows[:, -1] - rows[:, :-1] @ fit)
        usual = np.quantile(errors, _FULL_WEIGHT_SHARE) + 1e-290
        weights = usual / np.maximum(errors, usual)
    return errors * norms * scales[-1]
