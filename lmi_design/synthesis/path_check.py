"""Check that an injected signal can reach the residual at all."""

import numpy as np

from .._numerics.linalg import balanced
from .._numerics.response import Response, largest_gain
from ..analysis.channel import Channel
from ..errors import InfeasibleError, NoPathError, NumericalError
from ..model.plant import Plant


def require_path(channel: Channel, delta: float) -> None:
    """Raise unless Ḡ stands clear of round-off somewhere on |z| = δ."""
    response, plant = channel.response, channel.plant
    gain, noise = _gain_and_noise(response, delta)
    if gain > 1e-13 * noise and not channel.restricted:
        return
    if not _has_path(plant):
        raise NoPathError(
            "Proved impossible: there is no path from any input to any output (the transfer "
            "function is zero), so no injected signal can show in the residual. Check B and C.",
            proved=True,
        )
    if channel.restricted:
        whole = _gain_and_noise(channel.whole_response, delta)[0]
        if not gain > 1e-12 * whole:
            raise InfeasibleError(
                "Proved impossible: to working precision there is no path from the allowed "
                "actuators to the allowed sensors. Add at least one to actuators= or sensors=.",
                proved=True,
            )
    if not gain > 1e-13 * noise:
        raise NumericalError(
            f"At delta = {delta:.6g} the path from input to output is too weak for double "
            f"precision: its gain of {gain:.1e} is lost in round-off, as happens behind a long "
            "delay or slow diffusion. Choose a delta closer to 1, or a longer sample period."
        )


def _gain_and_noise(response: Response, delta: float) -> tuple[float, float]:
    """Return the largest sampled gain, and what it would be if nothing cancelled."""
    z = delta * np.exp(1j * np.array([0, 0.3, 1.1, 2.3, np.pi]))
    noise = np.linalg.norm(response.B) * np.linalg.norm(response.C) / delta
    gain = largest_gain(response(z)).max()
    if not gain > 1e-9 * noise:
        gain = largest_gain(response(delta * np.exp(1j * response.angles(delta)))).max()
    return float(gain), float(noise)


def _has_path(plant: Plant) -> bool:
    """Look for a Markov parameter C Aᵏ B that is more than the round-off of its terms."""
    A, B, C, _ = balanced(plant.A, plant.B, plant.C)
    terms = np.abs(B)
    for _ in range(plant.n):
        if (np.abs(C @ B) > 1e-12 * (np.abs(C) @ terms)).any():
            return True
        size = terms.max() or 1.0
        B, terms = A @ B / size, np.abs(A) @ terms / size
    return False
