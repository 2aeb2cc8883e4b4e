"""A lag with dead time under a PI, with steps in its setpoint and its load."""

import numpy as np
import scipy.signal

from lmi_design._numerics.values import Array

POLE, GAIN, DELAY = np.exp(-1 / 20), 2, 3
ANGLES = np.array([0.05, 0.15, 0.3])  # at which a model is judged, in rad per step
_MEAN_HOLD = 550  # the mean steps between two changes of the setpoint, or of the load


def response(angles: Array) -> Array:
    """Return the plant's true frequency response."""
    z = np.exp(1j * angles)
    return GAIN * (1 - POLE) / (z - POLE) / z**DELAY


def logged(steps: int, seed: int, setpoints: float = 5) -> tuple[Array, Array]:
    """Return u and y, for setpoints that lie within ± ``setpoints``."""
    rng = np.random.default_rng(seed)

    def stepping(size: float) -> Array:
        stretch = np.cumsum(rng.random(steps) < 1 / _MEAN_HOLD)
        return rng.uniform(-size, size, stretch[-1] + 1)[stretch]

    setpoint, load = stepping(setpoints), stepping(1)
    w, v = rng.standard_normal((2, steps)) * np.sqrt([[1e-3], [0.01]])
    lag, step_gain = [1, -POLE], GAIN * (1 - POLE)
    disturbed = scipy.signal.lfilter([0, 1], lag, step_gain * load + w) + v
    plant, pi_numerator, integrator = [0] * (DELAY + 1) + [step_gain], [1.5, -1.425], [1, -1]
    closed: Array = np.polynomial.polynomial.polyadd(
        np.convolve(lag, integrator), np.convolve(plant, pi_numerator)
    )
    u = scipy.signal.lfilter(np.convolve(pi_numerator, lag), closed, setpoint - disturbed)
    return u, scipy.signal.lfilter(plant, lag, u) + disturbed
