"""How far the signals may move from the operating point before round-off biases the tests.

Rounding a constant is an error in proportion to the signal, and in a steady signal it is a bias.
The matched test sums the residual over about 1/(δ − 1) steps, so even a very small bias shows.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.stats

from .._numerics.values import Array
from .program import Program

# The relative error of a product in single precision: half a last digit from each factor.
_ERROR = 2 * 2.0**-24
# Only this many poles are tried, as each costs a matrix inverse. They are the slowest, whose peaks
# are the sharpest.
_MOST_POLES = 40
_LEAST_BIAS = 1e-6  # the lower end of the search for the allowed bias


class ValidRange(NamedTuple):
    """The largest deviation of each output and each input from the operating point."""

    outputs: Array
    inputs: Array

    def __str__(self) -> str:
        outputs, inputs = (", ".join(map(_rounded_down, x)) for x in self)
        return (
            f"In single precision the false-detection rate holds while y stays within {outputs} "
            f"of its operating point, and u within {inputs} of its own."
        )


def _rounded_down(value: float) -> str:
    """Format a positive number, rounded down to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / unit) * unit:.3g}"


def _allowed_bias(level: float, size: int, rise: float) -> float:
    """Return the length of the mean that makes a chi-square's tail ``rise`` times as likely."""
    wanted = min(rise * scipy.stats.chi2.sf(level, size), 1 - 1e-9)

    def excess(bias: float) -> float:
        return float(scipy.stats.ncx2.sf(level, size, bias**2) / wanted - 1)

    if excess(_LEAST_BIAS) >= 0:
        return _LEAST_BIAS
    return float(scipy.optimize.brentq(excess, _LEAST_BIAS, math.sqrt(level) + 10))


def valid_range(program: Program, rises: Array, most: float) -> ValidRange:
    """Return the range, up to ``most``, in which no test's false rate exceeds its allowed rise.

    ``rises`` holds the allowed factor for the chi-square test, and then for any matched test.
    Every rounding error is taken with its worst sign, and each signal gets an equal share of the
    allowed bias. Gains peak near poles, so signals and errors are tried at the frequencies of the
    filters' poles, and at both ends of the spectrum.
    """
    table, plant = program.matrices, program.design.plant
    A, B, C, L, white = (table[x] for x in ("a", "b", "c", "l", "white"))
    identity, poles = np.eye(len(A)), np.linalg.eigvals(A - A @ L @ C)
    poles = poles[np.argsort(-np.abs(poles))[:_MOST_POLES]]
    angles = np.union1d([0, np.pi], np.abs(np.angle(poles)))
    allowed = [_allowed_bias(program.decision.alarm_level, plant.p, rises[0])]
    if program.rule.matched:
        poles = np.linalg.eigvals(table["match_a"])
        allowed.append(_allowed_bias((program.decision.matched_level or 0.0), len(poles), rises[1]))
        angles = np.union1d(angles, np.abs(np.angle(poles)))

    points = np.exp(1j * angles)
    predictors = {z: np.linalg.inv(z * identity - A + A @ L @ C) for z in points}

    def gains(z: complex) -> Array:
        """Return the gain from an error in y or a state to each test, over its allowed bias."""
        to_output = C @ predictors[z]
        paths = [white @ np.hstack([np.eye(plant.p) - to_output @ A @ L, to_output])]
        if program.rule.matched:
            shifted = z * np.eye(len(table["match_a"])) - table["match_a"]
            paths.append(np.linalg.solve(shifted, table["match_b"] @ paths[0]))
        return np.array([np.linalg.norm(x, axis=0) for x in paths]) / np.array(allowed)[:, None]

    # Each column below is per unit of one signal: the outputs, and then the inputs.
    estimate = np.max([np.abs(predictors[z] @ np.hstack([A @ L, B])) for z in points], axis=0)
    to_y, to_u = np.split(np.eye(plant.p + plant.m), [plant.p])
    in_y, in_state = to_y + np.abs(C) @ estimate, np.abs(A - identity) @ estimate + np.abs(B) @ to_u
    worst_gains = np.max([gains(z) for z in points], axis=0)
    bias_share = (worst_gains @ np.vstack([in_y, in_state])).max(axis=0) * _ERROR
    limits = 1 / np.maximum(len(bias_share) * bias_share, 1 / most)
    return ValidRange(limits[: plant.p], limits[plant.p :])
