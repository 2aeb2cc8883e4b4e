"""The informed attacker's own copy of the loop."""

from typing import NamedTuple

import numpy as np

from .._numerics.linalg import psd_factor, variance_floor
from .._numerics.values import Array
from ..analysis.informed import Posterior, given_measurements
from .wiring import Watcher, Wiring


class Forger(NamedTuple):
    """The attacker's Kalman filter of the controller's state, from the measurements alone.

    The plant's state needs no filter of its own, because y is Cx̂ plus white noise. ``gain`` acts on
    the whitened residual of the attacker's copy of the loop, and ``spread`` is a factor of the
    posterior covariance Π_y. ``error`` is the filter's error, as the real loop's signals drive it.
    ``predict`` maps the controller's state to Cx̂, and ``colour`` maps unit noise to a residual.
    """

    gain: Array
    spread: Array
    error: Watcher
    predict: Array
    colour: Array
    noise_free: bool

    @classmethod
    def of(cls, loop: Wiring, noise_free: bool) -> "Forger":
        """Build the attacker of a wired loop."""
        kalman, size = loop.model.kalman, loop.c.stop - loop.c.start
        A, C, _ = given_measurements(loop.step.loop, loop.step.detector)
        secret = np.pad(loop.step.from_noise, ((len(kalman.A), 0), (0, 0)))
        posterior, gain, into, back = Posterior.of(A, C, secret)
        drive = np.zeros((len(A), loop.size))
        drive[:, loop.nu], drive[:, loop.r] = secret, -gain
        padded = np.eye(size, len(A))  # an external controller's state is known
        error = Watcher(into @ (A - gain @ C) @ back, into @ drive, padded @ back, loop.c)
        usual_variances = np.pad(np.diag(kalman.Sigma), (0, len(A) - len(kalman.A)))
        gain, spread = (
            padded @ gain,
            padded @ psd_factor(posterior, variance_floor(posterior, A, usual_variances)),
        )
        predict = kalman.C @ np.eye(len(kalman.A), size)
        return cls(gain, spread, error, predict, kalman.colour, noise_free)
