"""Compute the figures of a generator that the caller supplies."""

from .._numerics.linalg import guarded, spectral_radius
from ..analysis.bound import lower_bound
from ..analysis.channel import Channel
from ..analysis.performance import true_loss
from ..errors import ArgumentError
from ..model import checks
from ..model.detector import Detector, check_fit
from ..model.inputs import ControllerChoice, System
from ..model.limits import Limits
from ..model.loop import Loop
from ..model.plant import Plant, as_plant
from .certificate import certify
from .findings import warned
from .history import History
from .result import Design, design_for

# A growth rate within this share of the loop's own rate without a generator needs no loss.
_GROWTH_ROUND_OFF = 1e-9


@guarded("evaluating the detector")
def evaluate(
    plant: Plant | System,
    detector: Detector,
    delta: float | None = None,
    *,
    controller: ControllerChoice | None = None,
    dither: float = 0.0,
) -> Design:
    """Return the loss, growth rate, bound and certificate of a given detector.

    The bound is the least loss at the detector's own growth rate, or at ``delta`` if that is
    given and lower. ``verify()`` on the result fails if the residual does not grow, or grows
    more slowly than ``delta``.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    detector
        Any stable generator ``Detector(A, M, K)`` that fits the plant's inputs and outputs.
    delta
        The growth rate that the generator is meant to reach.
    controller, dither
        As for :func:`synthesize`.

    Returns
    -------
    Design
        The design, which is not verified, since the detector may not expose a replay.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.evaluate(ld.examples.dc_motor(), ld.examples.paper_detector())
    >>> round(design.loss, 2), round(design.growth_rate, 4)
    (390.23, 1.011)
    """
    plant = as_plant(plant)
    check_fit(plant, detector)
    loop = Loop.checked(plant, controller, dither)
    radius = spectral_radius(detector.A)
    if radius >= 1:
        raise ArgumentError(
            f"The detector is unstable (a pole has modulus {radius:.6g}), so the normal loop "
            "diverges and the loss is infinite. Its A must be Schur, with every pole inside the "
            "unit circle."
        )
    certificate = certify(loop, detector)
    growth, loss = abs(certificate.eigenvalue), true_loss(loop, detector)
    target = growth if delta is None else checks.growth_target(delta)
    channel, reached = Channel.of(loop, Limits()), min(target, growth)
    bound = 0.0
    if loss > 0 and reached > channel.natural_growth * (1 + _GROWTH_ROUND_OFF):
        bound = lower_bound(channel, reached).value
    history = History((), "the detector was given")
    figures = target, loss, growth, bound
    return warned(design_for(loop, detector, *figures, certificate, history, "evaluate", Limits()))
