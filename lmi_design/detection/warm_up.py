"""How a monitor finds the plant's state before its tests begin."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from .._numerics.linalg import guarded, spectral_radius
from .._numerics.values import Array
from ..errors import LMIDesignError
from ..model.detector import Detector
from ..model.kalman import Kalman
from ..model.loop import Loop
from ..model.plant import Plant

_TIME_CONSTANTS = 5  # in a warm-up: a start that is 300 standard deviations off then ends within 2
_SHORTEST = 10  # samples; a faster filter than this would amplify the noise, and the input with it
_FIRST_SAMPLE = 0.9  # standard deviations, which is the size of an ordinary sample
_FASTEST_POLE = 0.1  # a faster filter is taken to have this pole, so that its logarithm is finite
_TIE = 0.99  # the first sensor within this share of the largest gain is used, despite round-off


def settling_steps(plant: Plant) -> int:
    """Return the warm-up that the plant's own filter needs."""
    radius = max(spectral_radius(plant.kalman.dynamics), _FASTEST_POLE)
    return max(_SHORTEST, math.ceil(_TIME_CONSTANTS / -math.log(radius)))


def warm_up_filter(plant: Plant, steps: int) -> Kalman:
    """Return the plant's filter, with a gain that settles within a warm-up of that length.

    A filter that is too slow is replaced by one which forgets old samples. If a slow mode does not
    show in the outputs, there is no such filter, and the plant's own is kept.
    """
    kalman = plant.kalman
    if max(steps, _SHORTEST) >= settling_steps(plant):
        return kalman
    radius = math.exp(-_TIME_CONSTANTS / max(steps, _SHORTEST))
    noise = scipy.linalg.block_diag(plant.Q, plant.walks.covariance)
    try:
        with guarded("speeding up the filter"):
            return replace(
                kalman, L=Kalman.of(kalman.A / radius, kalman.B, kalman.C, noise, plant.R).L
            )
    except LMIDesignError:
        return kalman


def catch_up_gain(plant: Plant, steps: int) -> Array:
    """Return what the warm-up adds to the next estimate, per whitened residual."""
    kalman = plant.kalman
    return (warm_up_filter(plant, steps).gain - kalman.gain) @ kalman.colour


def first_sample(loop: Loop, detector: Detector) -> Array:
    """Return the whitened sample with which a warm-up ends, and which only the generator gets.

    A sensor that is frozen from the start leaves no residual, so without this sample nothing would
    grow. The sample is within every cutoff that allows growth.
    """
    sizes = np.linalg.norm(loop.drive(detector), axis=0)
    return _FIRST_SAMPLE * np.eye(len(sizes))[np.argmax(sizes > _TIE * sizes.max())]
