"""What a design will do in the loop, computed without simulation."""

from typing import Literal, Unpack

import numpy as np

from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..analysis.chi_square import alarm_curve
from ..analysis.coverage import Coverage, exposure
from ..analysis.margins import Margins, channel_margins, names_at
from ..detection.gate import Gate, alarm_level
from ..detection.informed import miss_curve, unknown_parts
from ..detection.matched import require_matched
from ..detection.rule import Rule, RuleFields, chosen_rule
from ..errors import ArgumentError, warn
from ..model import checks
from ..model.limits import Subset, listed_subsets
from ..model.scalars import Channels, Subsets
from .quiet import QuietOperation, quiet_figures
from .result import Design, require_design

_MAX_MISS_STEPS = 10**6  # the size limit on a curve of miss probabilities


@guarded("computing the alarm probability")
def alarm_probability(
    design: Design,
    steps: int,
    alpha: float | None = None,
    *,
    record: int | None = None,
    sensors: Channels | None = None,
    rule: Rule | None = None,
) -> Array:
    """Return the probability of an alarm at steps 0 to ``steps`` − 1 of a replay.

    By default the recording is long enough for its two ends to be independent. With ``record``, the
    result is exact for a recording of that many steps, until the recording repeats. The formula is
    for the linear loop, so it ignores the input's range, and a rule with a cutoff is refused. See
    docs/detection.md.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    steps
        The length of the curve, at most 1e7.
    alpha
        The false-alarm probability per step. It overrides the rule's ``alpha``.
    rule
        The :class:`Rule`. The default is the design's own rule, or else ``Rule()``.
    record
        The length T_rec of the recording, at least ``steps``.
    sensors
        The replayed outputs, counted from 0; all by default.

    Returns
    -------
    ndarray
        One probability per step.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> ld.alarm_probability(design, 101)[[50, 100]].round(2).tolist()
    [0.41, 0.84]
    """
    design = require_design(design)
    steps = checks.integer("steps", steps, 1, checks.MAX_STEPS)
    rule = chosen_rule(design, rule, {"alpha": alpha})
    if rule.gated:
        raise ArgumentError(
            "The formula is for a linear loop, and the rule's cutoff slows the growth. Take the "
            "alarms from simulate, or pass rule=Rule() for the loop without the cutoff."
        )
    level = alarm_level(rule, design.plant)
    record = None if record is None else checks.integer("record", record, 1, 10**18)
    if record is not None and record < steps:
        raise ArgumentError(
            f"The formula holds until the recording loops, but steps = {steps} is above "
            f"record = {record}. Lower steps, or use simulate."
        )
    replayed = None if sensors is None else checks.indices("sensors", sensors, design.plant.p)
    if replayed is not None and len(replayed) < design.plant.p and record is not None:
        raise ArgumentError(
            "For a replay of only some sensors the formula assumes a long recording. Leave out "
            "record=, or use simulate."
        )
    return alarm_curve(design.loop, design.detector, steps, level, record, replayed)


@guarded("computing the miss probability")
def miss_probability(
    design: Design,
    steps: int,
    *,
    sensors: Channels | None = None,
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> Array:
    """Bound the chance that the matched test has not fired by each step of an attack.

    The bound holds for every attacker who knows the plant and the controller, has seen every
    measurement, and forges a signal from that alone. It assumes the right linear Gaussian model in
    its steady state, no saturation, no cutoff, and a secret start or dither in the
    :class:`Monitor`. It does not hold for an attacker who sees the input, or who uses any
    measurement made after step 0.

    The attacker may also drop ``beta`` − 1 samples in each window, which slows the growth. The
    bound is proved for each pattern of drops, and the worst pattern is found by a search. With
    ``missing="ignore"`` the attacker can drop them all, and there is no bound. See
    docs/detection.md.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    steps
        The length of the curve, at most 1e6. Entry t counts the samples of steps 0 to t.
    sensors
        The forged outputs. By default the result is the worst case over all sensors together and
        each subset in the design's ``against``. It then says nothing about other subsets.
    rule, **overrides
        The :class:`Rule`, by default the design's own, and any of its fields as keywords.

    Returns
    -------
    ndarray
        One upper bound per step.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.quadruple_tank(), 1.1)
    >>> ld.miss_probability(design, 61, mean_steps=1e4)[[20, 40, 60]].round(2).tolist()
    [1.0, 0.34, 0.05]
    """
    design, steps = require_design(design), checks.integer("steps", steps, 1, _MAX_MISS_STEPS)
    rule = chosen_rule(design, rule, {**overrides, "test": overrides.get("test") or "matched"})
    if not rule.matched:
        raise ArgumentError("The bound is for the matched test. Leave out `test=`.")
    if rule.gated:
        raise ArgumentError(
            "No bound is proved for a rule with a cutoff, since spikes can then slow the growth. "
            "worst_attack(design) simulates the worst attacker that the window allows."
        )
    if design.plant.has_input_limits:
        warn(
            "The bound holds only while the input stays within its range and its rate. "
            "worst_attack(design) simulates an attacker with those limits."
        )
    tried: list[Subset | None] = [None, *(design.limits.against or ())]
    if sensors is not None:
        tried = [checks.indices("sensors", sensors, design.plant.p)]
    return worst_miss_curve(design, rule, tried, steps)


def worst_miss_curve(
    design: Design, rule: Rule, subsets: list[Subset | None], steps: int, enough: float = 1e-30
) -> Array:
    """Return the largest bound on the miss probability over the given subsets of forged sensors.

    Each subset's curve is computed only until it falls to ``enough``.
    """
    test = require_matched(design.matched_filter)
    level = test.threshold(rule)
    parts = unknown_parts(design.loop, design.detector, test, subsets)
    return np.max([miss_curve(x, rule, level, steps, enough) for x in parts], axis=0)


def quiet_operation(design: Design, *, rule: Rule | None = None) -> QuietOperation:
    """Return the generator's effect on the loop while no setpoint, load or offset changes.

    The figures assume that the model is exact, and that the input is away from its limits. With a
    dead band or without a model of the controller, a calibrated design takes its errors from its
    logs.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    rule
        The :class:`Rule`, by default the design's own. Only its cutoff matters.

    Returns
    -------
    QuietOperation
        ``injection`` is the RMS of ξ. If the controller is known, ``error`` is each measured
        output's RMS error and ``cost`` is the mean cost per step. ``error_without`` and
        ``cost_without`` are the same figures without the generator.

    Examples
    --------
    >>> import lmi_design as ld
    >>> quiet = ld.quiet_operation(ld.synthesize(ld.examples.dc_motor(), 1.03))
    >>> round(quiet.cost - quiet.cost_without, 2)
    709.33
    """
    rule = chosen_rule(require_design(design), rule, {})
    found = quiet_figures(design.loop, design.detector, Gate.of(rule, design.plant))
    price = getattr(design.calibration_of(rule), "price", None)
    if price is None or (design.loop.closed and not design.plant.deadband.any()):
        return found
    return found._replace(
        error=np.array(price.expected.scatter), error_without=np.array(price.today.scatter)
    )


@guarded("computing the margins")
def margins(design: Design, *, at: Literal["actuators", "sensors"] = "actuators") -> Margins:
    """Return the loop-at-a-time margins at the actuators, or at the sensors.

    The controller does not know of the change in gain or phase, so its estimator keeps the nominal
    model.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    at
        Where the loop is broken: "actuators" or "sensors".

    Returns
    -------
    Margins
        Its ``with_generator`` and ``without_generator`` each hold one :class:`LoopMargins` per
        actuator, or per sensor. Print it for a table.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> round(ld.margins(design).with_generator[0].phase)
    51
    """
    design = require_design(design)
    if at not in ("actuators", "sensors"):
        raise ArgumentError(f"at must be 'actuators' or 'sensors', not {at!r}.")
    on, off = (channel_margins(design.loop, x, at) for x in (design.detector, None))
    return Margins(at, on, off, names_at(design.plant, at))


@guarded("computing the coverage")
def coverage(
    design: Design,
    subsets: Subsets | None = None,
    *,
    alpha: float | None = None,
    rule: Rule | None = None,
) -> Coverage:
    """Return whether the residual grows when each single sensor, or another subset, is replayed.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    subsets
        More subsets to try: a list such as ``[[0, 2]]``, or "any". The single sensors, all sensors
        together, and the subsets that the design was made against are always included.
    alpha
        The false-alarm probability per step. It overrides the rule's ``alpha``.
    rule
        The :class:`Rule`. The default is the design's own rule, or else ``Rule()``.

    Returns
    -------
    Coverage
        One :class:`Exposure` per subset, with its ``growth_rate``, whether it is ``covered``, and
        the steady ``alarm_probability`` if nothing grows. ``uncovered`` lists the subsets whose
        replay does not grow at δ.

    Examples
    --------
    >>> import lmi_design as ld
    >>> tank = ld.examples.quadruple_tank()
    >>> ld.coverage(ld.synthesize(tank, 1.05)).uncovered
    ((0,), (1,))
    >>> ld.coverage(ld.synthesize(tank, 1.05, against="each")).uncovered
    ()
    """
    design = require_design(design)
    p = design.plant.p
    level = alarm_level(chosen_rule(design, rule, {"alpha": alpha}), design.plant)
    asked = [] if subsets is None else listed_subsets("subsets", subsets, p)
    chosen = {*listed_subsets("subsets", "each", p), *(design.limits.against or ()), *asked}
    ordered = sorted(chosen, key=lambda x: (len(x), x))
    return Coverage(
        tuple(exposure(design.loop, design.detector, x, design.delta, level) for x in ordered),
        design.plant.output_names,
    )
