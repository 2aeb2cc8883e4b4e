"""Keep the input within its range and its rate, and leave room there for the generator's signal."""

from typing import NamedTuple

import numpy as np

from .._numerics.linalg import lyapunov, psd_factor
from .._numerics.values import Array
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.plant import Plant

_IDLE = 1e-6  # a direction of ζ that moves less than this share of the others counts as idle


class Room(NamedTuple):
    """The part of the input's range that is kept free for the signal ``gain`` ζ.

    That signal is never larger than its envelope, which is ``rms`` times the norm of
    ``whitener`` ζ.

    The rest of the input is clipped to the range less that envelope, so the signal passes whole
    even when the command rests on a limit. ``low`` and ``high`` are columns, in deviations from
    the operating point. ``largest_move`` is the column of the rate limits per step, or None.
    """

    low: Array
    high: Array
    gain: Array
    whitener: Array
    rms: Array
    largest_move: Array | None = None

    @classmethod
    def for_signal(cls, plant: Plant, gain: Array, covariance: Array) -> "Room":
        """Keep room for a signal whose state has that covariance."""
        factor = psd_factor(covariance)
        low, high = ((x - plant.u0)[:, None] for x in (plant.u_min, plant.u_max))
        rms = np.linalg.norm(gain @ factor, axis=1, keepdims=True)
        largest_move = plant.largest_move[:, None] if plant.has_rate_limit else None
        return cls(low, high, gain, _scaled_pinv(factor), rms, largest_move)

    @classmethod
    def for_mode(cls, loop: Loop, detector: Detector, z: complex, zeta: Array) -> "Room":
        """Keep room for all that moves the input along a growing mode, whose ζ is ``zeta``.

        Under LQG that includes the regulator's response to ξ. A clipped command would lose that,
        and the mode would then grow at another rate, or not at all.
        """
        drive, gain = loop.drive(detector), detector.K
        covariance = lyapunov(detector.A, drive @ drive.T)
        if not loop.external and gain.any():
            kalman, whitener = loop.plant.kalman, _scaled_pinv(psd_factor(covariance))
            feedback = (loop.K - loop.K @ kalman.L @ kalman.C) @ loop.plant.kalman.response(z)
            xi = gain @ zeta
            command = np.linalg.lstsq(np.eye(len(xi)) - feedback, xi, rcond=None)[0] - xi
            gain = (
                gain
                + _real_and_imaginary(command)
                @ np.linalg.pinv(_real_and_imaginary(whitener @ zeta), _IDLE)
                @ whitener
            )
        return cls.for_signal(loop.plant, gain, covariance)

    def applied(self, wanted: Array, zeta: Array) -> Array:
        """Return the input in place of ``wanted``, which includes ξ. Each column is a run."""
        if wanted.ndim == 1:
            return self.applied(wanted[:, None], zeta[:, None])[:, 0]
        signal, white = self.gain.dot(zeta), self.whitener.dot(zeta)
        envelope = self.rms * np.sqrt((white * white).sum(axis=0))
        envelope = np.minimum(envelope, (self.high - self.low) / 2)
        rest = wanted - signal
        kept = np.minimum(np.maximum(rest, self.low + envelope), self.high - envelope)
        result = np.where(kept == rest, wanted, kept + signal)
        return np.minimum(np.maximum(result, self.low), self.high)

    def cuts(self, wanted: Array, zeta: Array) -> bool:
        """Whether one run's input comes so near a limit that it must make room."""
        return bool((self.applied(wanted, zeta) != wanted).any())

    def paced(self, u: Array, last: Array, change: Array) -> Array:
        """Return ``u`` within the rate limit, from the ``last`` input and the signal's ``change``.

        The signal has the first claim on the rate, and the rest of the input gets what is left. So
        the signal passes whole even while the command ramps as fast as it may.
        """
        assert self.largest_move is not None
        limits = self.largest_move, self.low, self.high
        most, low, high = limits if u.ndim == 2 else (x[:, 0] for x in limits)
        spare, rest = np.maximum(most - np.abs(change), 0), u - last - change
        move = np.minimum(np.maximum(rest, -spare), spare) + change
        return np.minimum(np.maximum(last + np.minimum(np.maximum(move, -most), most), low), high)


def _real_and_imaginary(vector: Array) -> Array:
    return np.column_stack([vector.real, vector.imag])


def _scaled_pinv(factor: Array) -> Array:
    """Return the pseudo-inverse of a factor, independent of the units of its rows."""
    sizes = np.linalg.norm(factor, axis=1)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(factor / sizes[:, None], _IDLE) / sizes
