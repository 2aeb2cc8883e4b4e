"""Find the largest δ whose loss is within a budget."""

import math
from typing import Unpack

from .._numerics.linalg import guarded
from ..analysis.bound import least_loss_to_grow
from ..analysis.performance import plain_cost
from ..design.findings import warned
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError
from ..model import checks
from ..model.inputs import System
from ..model.loop import Loop
from ..model.plant import Plant
from .designer import Designer
from .ladder import Ladder
from .options import Options

_FIRST_GROWTH = 0.02  # the δ − 1 that is tried first; the search widens from there


@guarded("searching for delta")
def synthesize_for_loss(
    plant: Plant | System, loss: float, *, relative: bool = False, **options: Unpack[Options]
) -> Design:
    """Return the design with the fastest growth found whose loss is at most ``loss``.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    loss
        The budget: the largest extra cost per step. Under an RMS cap, the design may cost less.
    relative
        Whether the budget is a share of the cost without a generator, so that 0.1 means 10%. With
        a model of an external controller, it then limits the true rise in the cost.
    **options
        The method, the limits, ``controller`` and ``dither``, as in :func:`synthesize`.

    Returns
    -------
    Design
        A verified design, as from :func:`synthesize`.

    Raises
    ------
    InfeasibleError
        Even the slowest growth costs more than the budget, or breaks a limit.

    Examples
    --------
    >>> import lmi_design as ld
    >>> motor = ld.examples.dc_motor()
    >>> round(ld.synthesize_for_loss(motor, 0.5, relative=True).delta, 4)
    1.0025
    """
    budget = checks.number("loss", loss, 0)
    designer = Designer(plant, **options)
    ladder = Ladder(designer)
    limits_true_rise = relative and designer.loop.external
    if relative:
        budget *= _nominal_cost(designer.loop)

    def spent(design: Design) -> float:
        return design.cost - design.nominal_cost if limits_true_rise else design.loss

    ladder.cross(lambda design: math.log(max(spent(design) / budget, 1e-290)), _FIRST_GROWTH)
    affordable = [design for design in ladder.designs.values() if spent(design) <= budget]
    best = max(affordable, key=lambda design: design.delta, default=None) or ladder.free_design()
    if best is not None:
        return warned(best)
    if not ladder.designs:
        raise ladder.slowest_error()
    slowest = ladder.designs[min(ladder.designs)]
    floor = 0.0 if limits_true_rise else least_loss_to_grow(designer.channel)
    proved = floor > budget
    verdict = f"Proved impossible: any growth costs at least {floor:.5g}, and"
    poles = ", or raise order or max_pole_radius" if slowest.limits.radius < 1 else ""
    raise InfeasibleError(
        f"{verdict if proved else 'None found:'} even delta = {slowest.delta:.12g} costs "
        f"{spent(slowest):.5g}, above the budget of {budget:.5g}. Raise the budget by a factor of "
        f"more than {spent(slowest) / budget:.3g}{poles}.",
        proved,
    )


def _nominal_cost(loop: Loop) -> float:
    loop.require_closed("A relative budget")
    cost = plain_cost(loop)
    if not 0 < cost < math.inf:
        why = (
            "is 0" if cost <= 0 else "has no bound, since the controller does not cancel the drift"
        )
        raise ArgumentError(f"The cost without a generator {why}. Give an absolute loss.")
    return cost
