"""Measure the actuators' dead band from a trial, in two ways. See docs/actuators.md.

The signal keeps a valve moving to and fro, so a model of stiction and backlash can be fitted. Any
other fault, such as dry friction, shows as a lasting cycle of the mode.
"""

import math

import numpy as np
import scipy.special

from .._numerics.values import Array
from ..design.result import Design
from ..detection.matched import require_matched
from ..simulation.actuator import Mechanism
from .filtered import Filtered, Residuals

# A cycle shows in this quantile of √h, by what that exceeds so many times its value in noise.
_CYCLE_QUANTILE, _OVER_NOISE = 0.75, 1.5
_MARGIN = 1.3  # since neither way finds the worst error that the actuator can make
_MOST_ROWS = 6000  # only the beginning of a longer trial is fitted
_SIZES = np.geomspace(0.1, 5, 18)  # the stictions that are tried, in RMS values of the signal
_BACKLASHES = (0, 1 / 3, 2 / 3, 1)  # and for each, the backlashes as shares of it
_LAGS = 6  # of the input's effect and of the output, which absorb an error of the linear model
_BETTER = 0.98  # a fault must lower the squared error to this share; ideal valves showed 0.999
_CHANCE = 40  # and by this many times the error of one row, which chance does not do


def trial_deadband(design: Design, filtered: Filtered, quiet: Array, h: Array, rms: Array) -> Array:
    """Return each actuator's dead band, or 0.

    ``h`` is the matched statistic in the ``quiet`` rows, and ``rms`` is that of ξ there.
    """
    noise = max(1, white_noise(filtered.whitened, quiet))
    fitted = fitted_deadband(design, filtered, quiet, rms)
    return np.maximum(fitted, _MARGIN * _from_cycle(design, h, noise, rms))


def white_noise(whitened: Array, quiet: Array) -> float:
    """Return the variance of the residual that its own past cannot predict.

    It is 1 if the model's noise is right, and an oscillation does not raise it.
    """
    return _unexplained(whitened, _lagged(whitened, range(1, 2 * _LAGS + 1)), quiet)


def _lagged(signals: Array, lags: range) -> Array:
    return np.hstack([np.roll(signals, lag, axis=0) for lag in lags])


def _unexplained(targets: Array, columns: Array, rows: Array) -> float:
    targets, columns = targets[rows], columns[rows]
    return float(np.mean((targets - columns @ np.linalg.lstsq(columns, targets)[0]) ** 2))


def _from_cycle(design: Design, h: Array, noise: float, rms: Array) -> Array:
    """Return the input error that explains the mode's cycle, shared out as the signal is."""
    test = require_matched(design.matched_filter)
    usual = noise * scipy.special.chdtri(len(test.A), 1 - _CYCLE_QUANTILE)
    excess = math.sqrt(np.quantile(h, _CYCLE_QUANTILE)) - _OVER_NOISE * math.sqrt(usual)
    return max(excess, 0) / design.plant.kalman.largest_effect(rms, (test.A, test.B)) * rms


def fitted_deadband(design: Design, filtered: Filtered, quiet: Array, rms: Array) -> Array:
    """Return the dead band with which the model predicts best, for one input after another."""
    quiet = quiet & (np.cumsum(quiet) <= _MOST_ROWS)
    stop = np.flatnonzero(quiet)[-1] + 1
    filtered, residuals = filtered.first(stop), Residuals(design.plant.kalman)
    rows = np.convolve(~quiet[:stop], np.ones(2 * _LAGS))[:stop] == 0
    u, found = filtered.inputs.copy(), np.zeros(len(rms))
    measured = filtered.whitened + residuals.of_inputs(u)
    past = _lagged(measured, range(1, _LAGS + 1))

    def error(inputs: Array) -> float:
        effects = _lagged(residuals.of_inputs(inputs), range(-1, _LAGS + 1))
        return _unexplained(measured, np.hstack([effects, past]), rows)

    for i in np.flatnonzero(rms) if rows.sum() > _CHANCE else ():
        stictions = np.repeat(rms[i] * _SIZES, len(_BACKLASHES))
        positions = _positions(u[:, i], stictions, stictions * np.tile(_BACKLASHES, len(_SIZES)))
        errors = [error(np.where(np.arange(len(rms)) == i, x[:, None], u)) for x in positions]
        if min(errors) < min(_BETTER, 1 - _CHANCE / rows.sum()) * error(u):
            found[i], u[:, i] = stictions[np.argmin(errors)], positions[np.argmin(errors)]
    return _MARGIN * found


def _positions(command: Array, stictions: Array, backlashes: Array) -> Array:
    """Return a row of positions for each pair of a stiction and a backlash."""
    none = np.zeros(1)
    valves = Mechanism(stictions, backlashes, none + np.inf, none, none + 1, none)
    positions = [np.full(len(stictions), command[0])]
    for value in command[1:]:
        positions.append(valves.moved(positions[-1], value))
    return np.array(positions).T
