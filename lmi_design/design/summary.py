"""A design and its rule in words."""

import cmath
import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

from .._display import duration, figure, unit_in
from .._numerics.values import Array
from ..analysis.chi_square import hazard_bound
from ..detection.gate import Gate, alarm_chance
from ..detection.rule import Rule
from ..model.limits import Limits, frequency_unit, subset_name
from ..model.plant import Plant
from .calibration import Calibration, Price
from .claims import Claims
from .findings import design_findings
from .quiet import quiet_figures

# --------------------------------------------------------------------------------------------------
# A rule and its false detections, in words.

_PRACTICALLY_NEVER_STEPS = 1e30  # longer than the age of the universe at any sample rate
_MIN_STEPS_APART = 999  # below this, a typical run of 1,000 steps would hold a false detection


def rule_text(rule: Rule, own: Rule | None) -> str:
    """Describe the rule in use, and say whether it is the design's ``own`` rule."""
    if own is None:
        return str(rule)
    return f"{rule} ({'' if rule == own else 'in place of '}the design's own rule)"


def steps_apart(rule: Rule, design: Claims | None) -> float:
    """Return the mean number of steps between false detections, in the model's Gaussian noise.

    For a rule that counts alarms it is a lower bound. Without a design, the growing mode is taken
    to be a complex pair, and the plant to have one output.
    """
    chance = alarm_chance(rule, design.plant if design else None)
    rate = hazard_bound(rule.beta, rule.window, chance) if rule.counts_alarms else 0.0
    if rule.threshold is not None and design is not None and design.matched_filter is not None:
        rate += 1 / design.matched_filter.mean_steps_at(rule.threshold)
    elif rule.threshold is not None:
        rate += math.exp(-rule.threshold / 2)
    elif rule.matched:
        rate += 1 / rule.mean_steps
    return 1 / rate if rate else math.inf


def how_often(rule: Rule, design: Claims | None, dt: float | None) -> str:
    """Return the rate of false detections, such as "at most once in 1e+08 steps"."""
    if design is not None and (calibration := design.calibration_of(rule)):
        return f"at an unknown rate, though not once in {calibration.steps:,} logged steps"
    steps = steps_apart(rule, design)
    if steps > _PRACTICALLY_NEVER_STEPS:
        return "practically never"
    return f"{'about' if rule.matched else 'at most'} once in {duration(steps, dt)}"


def fires_by_chance(rule: Rule, design: Claims | None = None) -> str | None:
    """Return a warning if the rule fires so often by chance that a detection means little."""
    steps = steps_apart(rule, design)
    if steps >= _MIN_STEPS_APART:
        return None
    remedy = (
        "Raise beta or the cutoff" if rule.clips and rule.cutoff else "Raise beta, or lower alpha"
    )
    if rule.matched and steps_apart(replace(rule, test="matched"), design) < 2 * steps:
        remedy = "Raise mean_steps" if rule.threshold is None else "Raise threshold"
    return (
        f"This rule may detect falsely once in {steps:.3g} steps, so a detection means little. "
        f"{remedy}."
    )


# --------------------------------------------------------------------------------------------------
# A design in words. The text is ASCII, so that every console can print it.

_NOTABLE_GAP = 0.01  # with subsets, a larger one is worth more effort on the bound
TITLE = "Replay detector"
_MAX_QUIET_STATES = 200  # above this, the whole loop's covariance takes too long for a summary
_MAX_GAIN_STATES = 500  # the same, for the range of gains
_ROUND_OFF = 1e-9  # keeps a gain of 0 from being rounded up
_FEEDTHROUGH = {
    "sampled before": "y is sampled just before the input changes",
    "one step later": "the input is applied one step later: u computed from y(t) acts from t + 1",
    "behind a delay": "the dead time already keeps y(t) from depending on u(t)",
}


def timing_rows(plant: Plant) -> list[tuple[str, str]]:
    """Return how feedthrough and dead time enter the loop that the design is for."""
    if plant.timing is None:
        return []
    timing, rows = plant.timing, []
    if timing.feedthrough != "none":
        rows.append(("feedthrough", _FEEDTHROUGH[timing.feedthrough]))
    for name, delays in (("input", timing.input_delay), ("output", timing.output_delay)):
        if any(delays):
            shown = delays if len(set(delays)) > 1 else delays[:1]
            rows.append((f"{name} delay", ", ".join(duration(x, plant.dt) for x in shown)))
    return rows


def _values(values: Iterable[float]) -> str:
    return ", ".join(f"{x:.4g}" for x in values)


def ranges_text(low: Array, high: Array) -> str:
    """List each channel's range."""
    return ", ".join(f"{a:.4g} to {b:.4g}" for a, b in zip(low, high, strict=True))


def _loop_rows(design: Claims) -> list[tuple[str, str]]:
    plant, model, rows = design.plant, design.controller_model, []
    for label, names in (("inputs", plant.input_names), ("outputs", plant.output_names)):
        if names:
            rows.append((label, ", ".join(names)))
    if plant.u0.any() or plant.y0.any():
        rows.append(("operating point", f"u0 = {_values(plant.u0)}; y0 = {_values(plant.y0)}"))
    if plant.has_range:
        rows.append(("input range", ranges_text(plant.u_min, plant.u_max)))
    if plant.has_rate_limit:
        rows.append(
            ("rate limit", f"{_values(plant.u_rate)} per {'second' if plant.dt else 'step'}")
        )
    if plant.deadband.any():
        rows.append(("dead band", _values(plant.deadband)))
    if plant.has_safe_range:
        rows.append(("safe range", ranges_text(plant.y_min, plant.y_max)))
    for name, drift in (("drift", plant.drift), ("sensor drift", plant.sensor_drift)):
        if drift.any():
            rows.append((name, f"variance {_values(drift.diagonal())} per step"))
    if design.external:
        known = f"a model of order {len(model.A)}" if model else "no model"
        rows.append(("controller", f"external, with {known}"))
    if design.dither:
        rows.append(("dither", f"{design.dither:g}, counted in the figures below"))
    return rows


def _loss_row(design: Claims) -> tuple[str, str]:
    text = figure(design.loss)
    if design.external:
        return "loss", f"{text} per step of injected power, which is not the rise in the cost"
    if design.nominal_cost > 0:
        text += f" per step, {design.loss / design.nominal_cost:,.4g} times the LQG cost"
    return "loss", text


def _cost_text(design: Claims) -> str:
    if not design.loop.closed:
        return "unknown without a model of the controller"
    if math.isinf(design.cost):
        return "unbounded, since the controller does not cancel the drift"
    plain = "without the generator" if design.external else "for plain LQG"
    return f"{figure(design.cost)}, against {figure(design.nominal_cost)} {plain}"


def _mode_text(design: Claims) -> str:
    angle, dt = abs(cmath.phase(design.certificate.eigenvalue)), design.plant.dt
    if not angle:
        return "real, so it has no period"
    frequency = f"{angle / (dt or 1):.4g} {frequency_unit(dt)}"
    return f"a period of {duration(2 * math.pi / angle, dt)}, or {frequency}"


def delay_text(calibration: Calibration, dt: float | None) -> str:
    """Describe how soon a calibrated rule detects, compared with a rule for Gaussian noise."""
    extra = calibration.delay - calibration.plain_delay
    return (
        f"median {duration(calibration.delay, dt)}, 95% within "
        f"{duration(calibration.late_delay, dt)}; {abs(extra):.0f} steps "
        f"{'less' if extra < 0 else 'more'} than a rule for Gaussian noise takes"
    )


def _quiet_rows(design: Claims) -> list[tuple[str, str]]:
    """Return the row for quiet operation, for a plant with drift.

    The summary's cost and injection RMS include the noise that drives the drift, and these figures
    do not.
    """
    if not design.plant.walks.size or design.plant.n > _MAX_QUIET_STATES:
        return []
    quiet = quiet_figures(design.loop, design.detector, Gate.of(design.rule, design.plant))
    text = f"injection RMS {_values(quiet.injection)}"
    if quiet.error is not None and quiet.error_without is not None:
        text += (
            f"; output RMS {_values(quiet.error)}, against {_values(quiet.error_without)} without "
            "the generator"
        )
    if quiet.cost and quiet.cost_without:
        text += f"; cost {quiet.cost / quiet.cost_without - 1:+,.0%}"
    return [("quiet operation", text)]


def gains_text(design: Claims) -> str:
    """Say which changes of the plant's gain the design stands."""
    if design.plant.n > _MAX_GAIN_STATES:
        return "slow to compute for so large a plant; see design.gain_range"
    lower, upper = design.gain_range
    text = f"stable from {math.ceil(100 * lower - _ROUND_OFF) / 100:g} "
    text += f"to {upper:.3g} times" if upper < math.inf else "times"
    text += " the model's gain" + (" upwards" if upper == math.inf else "")
    if design.conditions.gains and not design.loop.closed:
        text += ", under the controller that was fitted to the log"
    elif not design.loop.closed:
        text += " for the generator alone; only a trial shows the range under your controller"
    if (calibration := design.calibration_of(design.rule)) and calibration.quiet_gains:
        lower, upper = calibration.quiet_gains
        text += f"; simulated on the logs, the rule stays quiet from {lower:g} to {upper:g} times"
    return text


def price_rows(price: Price, plant: Plant) -> list[tuple[str, str]]:
    """Return the actuators' wear and the outputs' scatter, each beside that without the signal."""
    steps, span = (3600 / plant.dt, "an hour") if plant.dt else (1000, "in 1,000 steps")

    def compared(figure: str, factor: float, names: Iterable[str] | None, suffix: str) -> str:
        units = itertools.chain(map(unit_in, names or ()), itertools.repeat(""))
        pairs = zip(getattr(price.expected, figure), getattr(price.today, figure), strict=True)
        return "; ".join(
            " ".join(filter(None, [_rounded(factor * new), unit, suffix]))
            + f", against {_rounded(factor * old)} today"
            for (new, old), unit in zip(pairs, units, strict=False)
        )

    return [
        ("valve travel", compared("travel", steps, plant.input_names, span)),
        ("reversals", compared("reversals", steps, None, span)),
        ("output scatter", compared("scatter", 1, plant.output_names, "RMS when steady")),
    ]


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.9g}"


def _trial_text(design: Claims, calibration: Calibration) -> str:
    if calibration.trial is None:
        return f"none yet; in one, the signal stays within {_values(design.trial_bound)}"
    text = f"{'passed' if calibration.trial.passed else 'failed'}: {calibration.trial}"
    if design.plant.deadband.any():
        text += "; a dead band makes the small signal show less gain than the plant has"
    return text


def summary_rows(design: Claims) -> list[tuple[str, str]]:
    """Return the labelled figures of a design."""
    plant, history = design.plant, design.history
    verdict = "proved optimal" if design.optimal else "not proved optimal"
    growth = f"{design.growth_rate:.8g} per step (delta = {design.delta:.8g})"
    period = "" if plant.dt is None else f", dt = {plant.dt:g} s"
    solved = (
        f", {len(history)} subproblem{'s' if len(history) > 1 else ''}" if history.steps else ""
    )
    if history.other_subproblems:
        solved += f" and {history.other_subproblems} on other starting points"
    rows = [
        ("plant", f"n = {plant.n}, m = {plant.m}, p = {plant.p}{period}"),
        *timing_rows(plant),
        *_loop_rows(design),
        _loss_row(design),
        ("lower bound", f"{figure(design.lower_bound)} (gap {design.gap:.2%}: {verdict})"),
        ("cost", _cost_text(design)),
        ("growth rate", growth),
    ]
    if design.growth_rate > 1:
        rows.append(("doubling time", duration(design.doubling_time, plant.dt)))
        rows.append(("mode", _mode_text(design)))
    rows.append(("generator order", str(design.detector.order)))
    rows.append(("injection RMS", _values(design.injection_rms)))
    rows += _quiet_rows(design)
    rows.append(("plant's gain", gains_text(design)))
    if (gate := Gate.of(design.rule, plant)).cutoff is not None:
        bound = _values(design.injection_bound)
        room = ""
        if plant.has_range:
            room = "; at an input limit, the shift of the command away from the limit adds to it"
        rows.append(("injection bound", f"{bound}, whatever the sensors send{room}"))
        growth_share = 1 - (1 - gate.gain(plant.p)) / (1 - design.share_for_growth)
        rows.append(
            (
                "cutoff",
                f"leaves {growth_share:.0%} of the growth at first, and less as the residual grows",
            )
        )
    if design.limits != Limits():
        rows.append(("limits", str(design.limits)))
    if design.limits.against:
        name = subset_name(design.dearest_subset, plant.p, plant.output_names)
        text = f"the replay of {name}, which needs the largest loss to expose"
        if design.certificate.tree:
            text = f"all subsets together; by itself, the replay of {name} costs most"
        if design.gap > _NOTABLE_GAP:
            text += ". More `effort=` may raise it"
        rows.append(("bound set by", text))
    if design.rule is not None:
        rows.append(("rule", str(design.rule)))
    if (deadline := design.deadline) is not None:
        rows.append(("deadline", str(deadline)))
    if calibration := design.calibration_of(design.rule):
        rows.append(("delay", delay_text(calibration, plant.dt)))
        rows += price_rows(calibration.price, plant) if calibration.price else []
        rows.append(("trial", _trial_text(design, calibration)))
    rows.append(("method", f"{design.method}{solved}: {history.stop_reason}"))
    return rows


def uncovered_sensors(design: Claims) -> list[int] | None:
    """Return the sensors whose lone replay does not grow at δ, or None if that is not known."""
    if design.plant.p == 1:
        return [] if design.growth_rate >= design.delta else [0]
    found = design.single_sensors if design.loop.closed else None
    return None if found is None else [x.sensors[0] for x in found if not x.covered]


def summary_text(design: Claims) -> str:
    """Return the summary that ``print(design)`` shows."""
    rows = [f"  {label:<16}{value}" for label, value in summary_rows(design)]
    return "\n".join([TITLE, *rows, *(x.text for x in design_findings(design))])
