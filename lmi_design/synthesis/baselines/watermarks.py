"""The optimal white and coloured watermarks, as baselines."""

import numpy as np

from ..._numerics import canonical
from ..._numerics.level_set import zoom
from ..._numerics.linalg import guarded, lyapunov, symmetric
from ..._numerics.response import Response
from ..._numerics.values import Array
from ...analysis.bound import Channel
from ...errors import NumericalError, PlantError
from ...model import checks
from ...model.checks import System
from ...model.limits import Limits
from ...model.plant import Plant, as_plant
from ...model.watermark import Watermark
from ..path_check import require_path
from ..problem import rotation, stacked

_JUST_OUTSIDE = 1 + 1e-6  # the radius at which Ḡ is checked for a path
_ZERO_VARIANCE = 1e-7  # of the trace: a smaller eigenvalue of the covariance is the solver's error
_SDP_TOLERANCE = 1e-6  # the share by which the SDP may miss its known optimum
_ANGLES = 257  # evenly spaced; angles near the poles are added, and the best is refined


def _path(plant: Plant | System) -> tuple[Channel, Array]:
    """Return the channel of Ḡ, and its observability Gramian 𝒪."""
    channel = Channel.of(as_plant(plant), Limits())
    if channel.natural_growth >= 1:
        raise PlantError(
            f"Gamma is unstable (spectral radius {channel.natural_growth:.6g}), so the plain loop "
            "already exposes a replay and no watermark is optimal. Simulate the plant itself."
        )
    require_path(channel, _JUST_OUTSIDE)
    return channel, lyapunov(channel.response.A.T, channel.response.C.T @ channel.response.C)


@guarded("designing the watermark")
def white_watermark(plant: Plant | System, loss: float) -> Watermark:
    """Return the white watermark of Mo and Sinopoli for a given loss.

    Its covariance raises the mean of the test statistic under replay as far as that loss allows.
    The covariance comes from an SDP, whose result is checked against the eigenvalue that bounds it.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    loss
        The extra cost per step that the watermark may cause.

    Returns
    -------
    Watermark
        The watermark, with its ``loss``, ``covariance`` and ``statistic_increase``. Pass it to
        :func:`simulate`.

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
    root = vectors[:, sizes > _ZERO_VARIANCE] * np.sqrt(sizes[sizes > _ZERO_VARIANCE])
    root /= np.linalg.norm(root)
    reached = float(np.sum(root * (gain @ root)))
    if not reached > best * (1 - _SDP_TOLERANCE):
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
    autocorrelation decays as ``radius`` per step. A radius nearer 1 raises the test statistic
    more, but makes the watermark easier to predict.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    loss
        The extra cost per step that the watermark may cause.
    radius
        The decay of its autocorrelation per step, from 0 to below 1.

    Returns
    -------
    Watermark
        The watermark, with its ``loss``, ``covariance`` and ``statistic_increase``. Pass it to
        :func:`simulate`.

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

    def Psi(angles: Array) -> Array:
        """Return Ψ(ω) = Ψ₁ + Ψ₁ᴴ − B̄ᵀ𝒪B̄, where Ψ₁ = B̄ᵀ𝒪(I − ρ_ξ e^{−iω} Γ)⁻¹B̄."""
        z = np.exp(1j * angles)
        one_sided = z[:, None, None] * lagged(z)
        return one_sided + one_sided.conj().swapaxes(1, 2) - B.T @ gramian @ B

    def negative_rise(angles: Array) -> Array:
        return -np.linalg.eigvalsh(Psi(angles))[:, -1]

    angles = np.linspace(0, np.pi, _ANGLES)
    angles = np.union1d(angles, lagged.angles(1.0).round(4).clip(0, np.pi))
    value, angle = zoom(negative_rise, angles, negative_rise(angles))
    direction = canonical.eigh(Psi(np.array([angle]))[0])[1][:, -1]
    A, N = rotation(radius * np.exp(1j * angle)), np.sqrt(1 - radius**2) * np.eye(2)
    K = np.sqrt(loss) * channel.to_actuators @ stacked(direction.conj()).T
    return Watermark(channel.plant, A, N, K, "coloured", loss, -2 * loss * value)
