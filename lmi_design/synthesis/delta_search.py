"""Choose δ from what the user knows: a budget or a deadline."""

import math
from typing import Unpack

import numpy as np
import scipy.optimize
import scipy.special

from .._numerics.linalg import guarded
from ..analysis.bound import least_loss_to_grow
from ..analysis.chi_square import alarm_rate
from ..analysis.performance import loop_cost
from ..design.predictions import alarm_probability
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError
from ..model import checks
from ..model.inputs import System
from ..model.loop import Loop
from ..model.plant import Plant
from .designer import Designer
from .ladder import Ladder
from .options import Options


@guarded("searching for delta")
def synthesize_for_loss(
    plant: Plant | System, loss: float, *, relative: bool = False, **options: Unpack[Options]
) -> Design:
    """Return the design with the fastest growth whose loss is at most ``loss``.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    loss
        The budget per step. An RMS cap may leave some of it unspent.
    relative
        Whether the budget is a share of the cost without a generator, so that 0.1 means 10%. With
        a model of an external controller, it then limits the true rise in the cost.
    **options
        The method and limits of :func:`synthesize`.

    Returns
    -------
    Design
        Verified, as from :func:`synthesize`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> motor = ld.examples.dc_motor()
    >>> round(ld.synthesize_for_loss(motor, 0.5, relative=True).delta, 4)
    1.0025
    """
    budget = checks.number("loss", loss, 0)
    designer = Designer(plant, **options)
    ladder, true_rise = Ladder(designer), relative and designer.loop.external
    if relative:
        budget *= _nominal_cost(designer.loop)

    def spent(design: Design) -> float:
        return design.cost - design.nominal_cost if true_rise else design.loss

    ladder.cross(lambda design: math.log(max(spent(design) / budget, 1e-290)), 0.02)
    affordable = [design for design in ladder.designs.values() if spent(design) <= budget]
    best = max(affordable, key=lambda design: design.delta, default=None) or ladder.free_design()
    if best is not None:
        return best
    if not ladder.designs:
        raise ladder.slowest_error()
    slowest = ladder.designs[min(ladder.designs)]
    floor = 0.0 if true_rise else least_loss_to_grow(designer.channel)
    proved = floor > budget
    verdict = f"Proved impossible: any growth costs at least {floor:.5g}, and"
    poles = ", or raise order or max_pole_radius" if slowest.limits.radius < 1 else ""
    raise InfeasibleError(
        f"{verdict if proved else 'None found:'} even delta = {slowest.delta:.12g} costs "
        f"{spent(slowest):.5g}, above the budget of {budget:.5g}. Raise the budget by a factor of "
        f"more than {spent(slowest) / budget:.3g}{poles}.",
        proved,
    )


@guarded("searching for delta")
def synthesize_for_detection(
    plant: Plant | System,
    *,
    probability: float,
    steps: int | None = None,
    seconds: float | None = None,
    alpha: float = 0.01,
    record: int | None = None,
    **options: Unpack[Options],
) -> Design:
    """Return the cheapest design whose alarm probability has reached ``probability`` in time.

    The probability must hold from the deadline until twice that time, so that the brief spike where
    the recording is spliced in does not count. It must hold for every subset in ``against``.
    The search is over δ, among the designs of :func:`synthesize`.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    probability
        The chance of an alarm at each step from the deadline on.
    steps, seconds
        The deadline, as one or the other. A replay starts at step 0.
    alpha
        The false-alarm probability per step.
    record
        The length of the recording, which must exceed twice the deadline.
    **options
        The method and limits of :func:`synthesize`.

    Returns
    -------
    Design
        Verified, as from :func:`synthesize`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> motor = ld.examples.dc_motor()
    >>> round(ld.synthesize_for_detection(motor, probability=0.9, seconds=1).delta, 3)
    1.034
    """
    wanted = checks.number("probability", probability, alarm_rate(alpha), 1)
    designer = Designer(plant, **options)
    designer.loop.require_closed("A deadline")
    deadline = _deadline(steps, seconds, designer.plant.dt)
    horizon = 2 * deadline + 1
    if record is not None and checks.integer("record", record, 1) < horizon:
        raise ArgumentError(
            f"The probability must hold until step {2 * deadline}, but a recording of {record} "
            f"steps loops before that. Give record={horizon} or more, or leave it out."
        )
    ladder, reached = Ladder(designer), {}

    def surplus(design: Design) -> float:
        if design.delta not in reached:
            curves = [alarm_probability(design, horizon, alpha, record=record)]
            for subset in design.limits.against or ():
                curves.append(alarm_probability(design, horizon, alpha, sensors=subset))
            reached[design.delta] = float(np.min(curves, axis=0)[deadline:].min())
        odds = scipy.special.logit(np.clip([reached[design.delta], wanted], 1e-300, 1 - 1e-16))
        return float(odds[0] - odds[1])

    free = ladder.free_design()
    if free is not None and surplus(free) >= 0:
        return free
    ladder.cross(surplus, 0.3 / deadline)
    if any(surplus(design) >= 0 for design in ladder.designs.values()):
        ladder.look_below(surplus)
        enough = (design for design in ladder.designs.values() if surplus(design) >= 0)
        return min(enough, key=lambda design: design.loss)
    if not ladder.designs:
        raise ladder.slowest_error()
    best = max(ladder.designs.values(), key=surplus)
    raise InfeasibleError(
        f"None found: the best design within the limits (delta = {best.delta:.6g}) reaches an "
        f"alarm probability of {reached[best.delta]:.3g} by step {deadline}, not {wanted:g}. "
        f"Lower the probability to that, allow more time (its residual doubles every "
        f"{best.doubling_time:.3g} steps), or relax the limits."
    )


def _nominal_cost(loop: Loop) -> float:
    loop.require_closed("A relative budget")
    cost = loop_cost(loop, None) if loop.external else loop.plant.lqg.cost
    if not 0 < cost < math.inf:
        why = (
            "is 0" if cost <= 0 else "has no bound, since the controller does not cancel the drift"
        )
        raise ArgumentError(f"The cost without a generator {why}. Give an absolute loss.")
    return cost


def _deadline(steps: int | None, seconds: float | None, dt: float | None) -> int:
    if (steps is None) == (seconds is None):
        raise ArgumentError("Give the deadline once: either steps= or seconds=.")
    if seconds is not None:
        if dt is None:
            raise ArgumentError("seconds= needs a plant with a sample period. Give steps= instead.")
        seconds = checks.number("seconds", seconds, dt, dt * 10**6, closed=True)
        steps = math.floor(seconds / dt + 1e-9)
    return checks.integer("steps", steps, 1, 10**6)
