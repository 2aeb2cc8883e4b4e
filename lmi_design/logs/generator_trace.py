"""Tell from a log whether the generator was adding its signal to the input."""

import numpy as np

from .._numerics.recursion import Recursion, run_switched
from .._numerics.values import Array
from ..design.result import Design
from ..model.controller import Controller
from .filtered import Filtered
from .outliers import quanta

_LONGEST = 3000  # rows that are looked at
_ORDERS = (0, 1, 2, 4, 6)  # of the controllers that are tried
_NEAR_BEST = 2  # an order explains the input if its error is within this factor of the least
_CLEAR = 1.15  # the least factor between the errors with and without ξ that decides
_PARTS, _STEADY = 10, 1.5  # over so many parts, the mean must be so many times their spread
_OTHER_SHARES = (0.6, 1.6)  # of ξ; if it is really there, these explain the input less well
_NOTHING_LEFT = 1.05  # if it is not there, no higher order does better by more than this factor
_REWEIGHTINGS = 12  # enough to fit a controller exactly through its setpoint steps


def injection(design: Design, scaled: Array) -> Array:
    """Return ξ at each step, as the generator would have made it from rest, without its dither."""
    detector, drive = design.detector, design.loop.drive(design.detector)
    system = Recursion(detector.A, drive, detector.K, np.zeros((design.plant.m, design.plant.p)))
    return system.run(np.zeros(detector.order), scaled)[0]


def generator_was_running(design: Design, seen: Filtered, cutoff: float | None) -> bool | None:
    """Return whether u holds ξ, or None where the log cannot tell.

    ξ follows from the log. Whichever of u and u − ξ a controller of low order explains better is
    that controller's own output. An order that is too low explains neither, and ξ may then help by
    chance, as a stand-in for the missing states. So such orders have no say.
    """
    seen = seen.first(_LONGEST)
    log, signal = seen.log, injection(design, seen.scaled(cutoff))
    u, y = np.hsplit(log.signals, [design.plant.m])
    if not signal.any():
        return None
    channel = int(np.argmax(signal.std(axis=0) / (u.std(axis=0) + signal.std(axis=0) + 1e-290)))
    guesses = [u] if design.external else [u, u - _regulator(design, seen)]
    floor = 1e-9 * (u[:, channel].std() + signal[:, channel].std())
    floor += (
        quanta(u + design.plant.u0)[channel] / 2
    )  # or a rounded input would be explained exactly
    usable = {x: np.convolve(~seen.counted, np.ones(x + 2), "valid") == 0 for x in _ORDERS}
    width = log.signals.shape[1]
    orders = [x for x in _ORDERS if usable[x].sum() > max(50, 10 * (x + 1) * width)]

    def errors(order: int, share: float) -> Array:
        fits = (_errors(x - share * signal, y, channel, order, usable[order]) for x in guesses)
        return min(fits, key=np.median) + floor

    found = {order: (errors(order, 0), errors(order, 1)) for order in orders}
    least = min((np.median(x) for pair in found.values() for x in pair), default=0)
    for order, (plain, armed) in found.items():
        # Neighbouring errors are alike, so judge their mean by that of some parts.
        parts = [part.mean() for part in np.array_split(np.log(plain / armed), _PARTS)]
        clear = abs(np.mean(parts)) > max(np.log(_CLEAR), _STEADY * np.std(parts))
        if not clear or min(np.median(plain), np.median(armed)) > _NEAR_BEST * least:
            continue
        if np.mean(parts) < 0 and np.median(plain) <= _NOTHING_LEFT * least:
            return False
        if np.mean(parts) > 0 and all(
            np.median(errors(order, x)) > np.median(armed) for x in _OTHER_SHARES
        ):
            return True
    return None


def _regulator(design: Design, seen: Filtered) -> Array:
    """Return Kx̂ at each step, as the monitor would have computed it."""
    plant = design.plant
    step = Controller.of_monitor(design.loop, None)
    coasting = np.eye(step.size + plant.p)
    coasting[step.size :] -= step.innovation  # y is replaced by its prediction
    systems = []
    for read in (np.eye(step.size + plant.p), coasting):
        (A, B), (C, D) = (np.hsplit(x @ read, [step.size]) for x in (step.advance, step.command))
        systems.append(
            Recursion(A, np.hstack([step.from_input, B]), C, np.pad(D, ((0, 0), (plant.m, 0))))
        )
    return run_switched(systems, seen.log.missing, seen.start, seen.log.signals)


def _errors(u: Array, y: Array, channel: int, order: int, usable: Array) -> Array:
    """Return the sizes of the errors in explaining one input by its own past and by y.

    In differences, a setpoint leaves an error only where it changes. Those rows and the ones in
    saturation are outliers, so the fit gives less weight to long rows and to large errors.
    """
    u, y, steps = np.diff(u, axis=0), np.diff(y, axis=0), len(usable)
    past = [x[order - lag :][:steps] for lag in range(order + 1) for x in ([u, y] if lag else [y])]
    table = np.column_stack([*past, u[order:, channel]])[usable]
    scales = np.abs(table).mean(axis=0) + 1e-290
    lengths = np.linalg.norm(table / scales, axis=1)
    lengths = np.maximum(lengths, np.median(lengths)) + 1e-290
    rows, weights = table / scales / lengths[:, None], np.ones(len(table))
    for _ in range(_REWEIGHTINGS):
        weighted = rows * weights[:, None]
        fit = np.linalg.lstsq(weighted[:, :-1], weighted[:, -1], rcond=1e-12)[0]
        errors = np.abs(rows[:, -1] - rows[:, :-1] @ fit)
        usual = np.quantile(errors, 0.7) + 1e-290
        weights = usual / np.maximum(errors, usual)
    return errors * lengths * scales[-1]
