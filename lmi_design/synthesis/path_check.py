"""Check that an injected signal can reach the residual at all."""

from fractions import Fraction

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .._numerics.linalg import balanced, reachable_basis
from .._numerics.response import Response, largest_gain
from .._numerics.values import Array
from ..analysis.bound import Channel
from ..errors import InfeasibleError, NoPathError, NumericalError
from ..model.limits import Subset, subset_name
from ..model.plant import Plant

_EXACT_STATES = 12  # up to here, rational arithmetic is quick
_TOO_WEAK = 1e-13  # of the size of its terms: round-off would decide a smaller gain
_TOO_WEAK_A_PART = 1e-12  # the same, as a share of the gain of all actuators and sensors
_QUICK_ANGLES = (0, 0.3, 1.1, 2.3, np.pi)  # tried first, since a few samples usually show a path
_CLEAR_GAIN = 1e-9  # of the size of its terms: below this, the whole circle is sampled
_REACHED = 1e-14  # a direction that the inputs move by a smaller share is round-off
_MORE_CHANNELS = ", or allow more actuators or sensors"


def require_path(channel: Channel, delta: float) -> None:
    """Raise an error unless Ḡ is well above its round-off somewhere on |z| = δ."""
    gain, uncancelled = _sampled_gain(channel.response, delta)
    whole = _sampled_gain(channel.whole_response, delta)[0] if channel.restricted else gain
    if gain > _TOO_WEAK * uncancelled and gain > _TOO_WEAK_A_PART * whole:
        return
    if channel.replayed is not None:
        raise _unexposable(channel, channel.replayed)
    refuse_missing_path(channel)
    raise NumericalError(
        f"At delta = {delta:.6g} the path from input to output is too weak for double "
        f"precision: its gain of {gain:.1e} is lost in round-off, as happens behind a long "
        "delay or slow diffusion. Choose a delta closer to 1, or a longer sample period"
        f"{_MORE_CHANNELS if channel.restricted else ''}."
    )


def refuse_missing_path(channel: Channel) -> None:
    """Raise an error if Ḡ is zero. It says "proved" only where exact arithmetic shows that."""
    plant, path = channel.plant, channel.response
    proved = _exactly_zero(plant.A, plant.B, plant.C)
    if proved or _nearly_zero(plant.A, plant.B, plant.C):
        raise NoPathError(
            f"{_verdict(proved)} there is no path from any input to any output (the transfer "
            "function is zero), so no injected signal can show in the residual. Check B and C.",
            proved,
        )
    if channel.restricted:
        limits = channel.limits
        proved = _decoupled(plant, limits.usable_actuators(plant.m), limits.usable_sensors(plant.p))
        if proved or _nearly_zero(path.A, path.B, path.C):
            raise InfeasibleError(
                f"{_verdict(proved)} there is no path from the allowed actuators to the allowed "
                "sensors. Add at least one to `actuators=` or `sensors=`.",
                proved,
            )


def _unexposable(channel: Channel, replayed: Subset) -> InfeasibleError:
    """Return the error for replayed sensors that the inputs do not move, or move too little."""
    plant = channel.plant
    proved = _exactly_zero(plant.A, plant.B, plant.C[list(replayed)])
    cause = "no input moves it" if proved else "the inputs move it too little to show"
    if channel.restricted and not proved:
        cause = "no path from the allowed actuators to the allowed sensors depends on it enough"
    return InfeasibleError(
        f"{'Proved impossible' if proved else 'None found'}: a replay of "
        f"{subset_name(replayed, plant.p, plant.output_names)} cannot be exposed, because {cause}. "
        f"List the other subsets in against, without {list(replayed)}"
        f"{_MORE_CHANNELS if channel.restricted and not proved else ''}.",
        proved,
    )


def _verdict(proved: bool) -> str:
    return "Proved impossible:" if proved else "None found: to working precision"


def _sampled_gain(response: Response, delta: float) -> tuple[float, float]:
    """Return the largest sampled gain, and what it would be if nothing cancelled."""
    z = delta * np.exp(1j * np.array(_QUICK_ANGLES))
    uncancelled = np.linalg.norm(response.B) * np.linalg.norm(response.C) / delta
    gain = largest_gain(response(z)).max()
    if not gain > _CLEAR_GAIN * uncancelled:
        gain = largest_gain(response(delta * np.exp(1j * response.angles(delta)))).max()
    return float(gain), float(uncancelled)


def _exactly_zero(A: Array, B: Array, C: Array) -> bool:
    """Whether every C Aᵏ B is zero, by the pattern of zeros or in rational arithmetic."""
    reached = new = B.any(axis=1)
    while new.any():
        new = A[:, new].any(axis=1) & ~reached
        reached = reached | new
    if not C[:, reached].any():
        return True
    if max(*B.shape, len(C)) > _EXACT_STATES:
        return False
    A, B, C = (np.vectorize(Fraction, otypes=[object])(x) for x in (A, B, C))
    for _ in range(len(A)):
        if C.dot(B).any():
            return False
        B = A.dot(B)
    return True


def _nearly_zero(A: Array, B: Array, C: Array) -> bool:
    """Whether the outputs see only round-off of the states that the inputs reach."""
    A, B, C, _ = balanced(A, B, C)
    seen = np.linalg.norm(C @ reachable_basis(A, B, _REACHED), axis=1)
    return bool((seen <= _TOO_WEAK * np.linalg.norm(C, axis=1)).all())


def _decoupled(plant: Plant, actuators: list[int], sensors: list[int]) -> bool:
    """Whether no matrix links the two sets, so that the LQG loop falls into separate loops."""
    driving = [plant.n + i for i in actuators if plant.B[:, i].any()]
    links = scipy.sparse.bmat(
        [
            [np.abs(plant.A) + np.abs(plant.Q) + np.abs(plant.W), plant.B, None],
            [None, np.abs(plant.U) + np.abs(plant.drift), None],
            [plant.C, None, np.abs(plant.R) + np.abs(plant.sensor_drift)],
        ]
    )
    parts = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
    return not set(parts[driving]) & set(parts[-plant.p :][sensors])
