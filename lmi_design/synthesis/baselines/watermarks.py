"""The optimal white and coloured watermarks, as baselines."""

import numpy as np

from ..._numerics import canonical
from ..._numerics.level_set import zoom
from ..._numerics.linalg import guarded, lyapunov, symmetric
from ..._numerics.response import Response
from ..._numerics.values import Array
from ...analysis.channel import Channel
from ...errors import NumericalError, PlantError
from ...model import checks
from ...model.inputs import System
from ...model.limits import Limits
from ...model.plant import Plant, as_plant
from ...model.watermark import Watermark
from ..path_check import require_path
from ..realisations import rotation, stacked


def _path(plant: Plant | System) -> tuple[Channel, Array]:
    """Return Ḡ and its observability Gramian."""
    channel = Channel.of(as_plant(plant), Limits())
    if channel.natural_growth >= 1:
        raise PlantError(
            f"Gamma is unstable (spectral radius {channel.natural_growth:.6g}), so the plain loop "
            "already exposes a replay and no watermark is optimal. Simulate the plant itself."
        )
    require_path(channel, 1 + 1e-6)
    return channel, lyapunov(channel.response.A.T, channel.response.C.T @ channel.response.C)


@guarded("designing the watermark")
def white_watermark(plant: Plant | System, loss: float) -> Watermark:
    """Return Mo and Sinopoli's i.i.d. watermark: the largest rise of the statistic for a loss.

    It solves an SDP in the covariance, and is checked against the eigenvalue that bounds it.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    loss
        The extra cost per step that it may cause.

    Returns
    -------
    Watermark
        For :func:`simulate`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> round(ld.white_watermark(ld.examples.dc_motor(), 709.33).statistic_increase, 3)
    0.043
    """
    from ..lmi import programs, solver

    loss = checks.number("loss", loss, 0, closed=True)
    channel, gramian = _path(plant)
    gain = symmetric(channel.response.B.T @ gramian @ channel.response.B)
    best = np.linalg.eigvalsh(gain)[-1]
    solution = solver.solve(programs.watermark_problem(len(gain)), gain=gain / best)
    sizes, vectors = canonical.eigh(solution.values.get("covariance", 0 * gain))
    root = vectors[:, sizes > 1e-7] * np.sqrt(sizes[sizes > 1e-7])
    root /= np.linalg.norm(root)
    reached = float(np.sum(root * (gain @ root)))
    if not reached > best * (1 - 1e-6):
        raise NumericalError(
            f"The watermark's SDP missed its bound (solver status: {solution.status}). "
            "Use coloured_watermark(plant, loss, radius=0), which is the same in closed form."
        )
    rank, K = root.shape[1], np.sqrt(loss) * channel.to_actuators @ root
    A, N = np.zeros((rank, rank)), np.eye(rank)
    return Watermark(channel.plant, A, N, K, "white", loss, 2 * loss * reached)


@guarded("designing the watermark")
def coloured_watermark(plant: Plant | System, loss: float, *, radius: float = 0.99) -> Watermark:
    """Return the stationary watermark of Mo, Weerakkody and Sinopoli.

    It is a damped random oscillation at the best frequency and in the best direction. Its
    autocorrelation decays as ``radius`` per step: nearer 1 is stronger but easier to predict.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    loss
        The extra cost per step that it may cause.
    radius
        The decay of its autocorrelation per step, from 0 to below 1.

    Returns
    -------
    Watermark
        For :func:`simulate`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> motor = ld.examples.dc_motor()
    >>> white = ld.white_watermark(motor, 700)
    >>> ld.coloured_watermark(motor, 700).statistic_increase > white.statistic_increase
    True
    """
    loss = checks.number("loss", loss, 0, closed=True)
    if radius != 0:
        radius = checks.number("radius", radius, 0, 1)
    channel, gramian = _path(plant)
    Gamma, B = channel.response.A, channel.response.B
    lagged = Response.of(radius * Gamma, B, B.T @ gramian)

    def gain(angles: Array) -> Array:
        """Return Σ over all lags k of radius^|k| e^{-ikω} B̄ᵀ O Γᵏ B̄, which is Hermitian."""
        z = np.exp(1j * angles)
        one_sided = z[:, None, None] * lagged(z)
        return one_sided + one_sided.conj().swapaxes(1, 2) - B.T @ gramian @ B

    def weakness(angles: Array) -> Array:
        return -np.linalg.eigvalsh(gain(angles))[:, -1]

    angles = np.linspace(0, np.pi, 257)
    angles = np.union1d(angles, lagged.angles(1.0).round(4).clip(0, np.pi))
    value, angle = zoom(weakness, angles, weakness(angles))
    direction = canonical.eigh(gain(np.array([angle]))[0])[1][:, -1]
    A, N = rotation(radius * np.exp(1j * angle)), np.sqrt(1 - radius**2) * np.eye(2)
    K = np.sqrt(loss) * channel.to_actuators @ stacked(direction.conj()).T
    return Watermark(channel.plant, A, N, K, "coloured", loss, -2 * loss * value)
