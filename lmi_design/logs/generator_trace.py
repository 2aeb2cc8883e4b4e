"""Tell from a log whether the generator was adding its signal to the input."""

import numpy as np

from .._numerics.recursion import Recursion, run_switched
from .._numerics.values import Array
from ..design.result import Design
from ..model.controller import Controller
from .recording import Recording

_LONGEST = 10_000
_ORDERS = (0, 1, 2, 4, 6)


def generator_was_running(design: Design, log: Recording, start: Array) -> bool | None:
    """Return whether u holds ξ, or None where the log cannot tell.

    ξ follows from the log. Whichever of u and u − ξ a controller of low order explains better is
    that controller's own output. Under LQG, the part Kx̂ is known and is taken out first.
    """
    log, m = log.part(0, _LONGEST), design.plant.m
    signal, known = np.hsplit(_replayed_controller(design, log, start), 2)
    u, y = np.hsplit(log.signals, [m])
    if not signal.any():
        return None
    channel = int(np.argmax(signal.std(axis=0) / (u.std(axis=0) + signal.std(axis=0) + 1e-290)))
    guesses = [u] if design.external else [u, u - known]
    verdicts = []
    for order in _ORDERS:
        if len(u) > 10 * (1 + (order + 1) * log.signals.shape[1]):
            floor = 1e-9 * (u[:, channel].std() + signal[:, channel].std())
            plain, armed = (
                min((_errors(x - xi, y, channel, order) + floor for x in guesses), key=np.median)
                for xi in (0, signal)
            )
            whole = np.convolve(log.missing, np.ones(order + 1), "valid") == 0
            ratios = np.log(plain / armed)[whole]
            # Neighbouring errors are alike, so judge their mean by that of ten parts.
            parts = (
                [part.mean() for part in np.array_split(ratios, 10)] if len(ratios) > 50 else [0]
            )
            if abs(np.mean(parts)) > 1.5 * np.std(parts):
                verdicts.append(float(np.mean(parts)))
    return max(verdicts, key=abs) > 0 if verdicts else None


def _replayed_controller(design: Design, log: Recording, start: Array) -> Array:
    """Return ξ and Kx̂ at each step, as the monitor would have computed them."""
    plant = design.plant
    step = Controller.of_monitor(design.loop, design.detector)
    outputs = np.vstack([step.injection, step.command - step.injection])
    coasting = np.eye(step.size + plant.p)
    coasting[step.size :] -= step.innovation  # y is replaced by its prediction
    systems = []
    for seen in (np.eye(step.size + plant.p), coasting):
        (A, B), (C, D) = (np.hsplit(x @ seen, [step.size]) for x in (step.advance, outputs))
        systems.append(
            Recursion(A, np.hstack([step.from_input, B]), C, np.pad(D, ((0, 0), (plant.m, 0))))
        )
    state = np.pad(start, (0, step.size - len(start)))
    return run_switched((systems[0], systems[1]), log.missing, state, log.signals)


def _errors(u: Array, y: Array, channel: int, order: int) -> Array:
    """Return the sizes of the errors in explaining one input by its own past and by y."""
    steps = len(u) - order
    past = [x[order - lag :][:steps] for lag in range(order + 1) for x in ([u, y] if lag else [y])]
    columns, target = np.hstack([*past, np.ones((steps, 1))]), u[order:, channel]
    columns, kept = columns / (np.linalg.norm(columns, axis=0) + 1e-290), np.ones(steps, bool)
    for _ in range(3):  # setpoint steps and saturation are outliers
        fit = np.linalg.lstsq(columns[kept], target[kept], rcond=1e-12)[0]
        errors = np.abs(target - columns @ fit)
        kept = errors <= 3 * np.median(errors)
    return errors
