"""The report's verdict, and the words that it shares with the command line."""

import math
from dataclasses import replace

import numpy as np

from .._display import duration, figure
from .._numerics.values import Array
from ..analysis.coverage import Coverage
from ..analysis.margins import Margins
from ..design.calibration import Price
from ..design.deadline import USUAL_GROWTH
from ..design.findings import (
    NO_TRIAL,
    Finding,
    controller_assumption,
    logs_leave_safe_range,
    safe_advice,
    sensor_findings,
)
from ..design.predictions import worst_miss_curve
from ..design.quiet import quiet_figures
from ..design.result import Design
from ..design.summary import (
    delay_text,
    fires_by_chance,
    gains_text,
    how_often,
    price_rows,
    ranges_text,
    rule_text,
)
from ..detection.gate import Gate
from ..detection.rule import Rule
from ..field.check import LogCheck
from ..model.checks import channel_name
from ..model.limits import Subset, subset_name
from ..model.plant import Plant
from ..simulation.harm import Damage, Escape
from ..simulation.outcomes import DetectionSummary, Movement
from ..simulation.simulation_result import SimulationResult
from ..simulation.worst import WorstAttack

# --------------------------------------------------------------------------------------------------
# A simulation's detection figures in words, for the report and the command line.

_SHOWN = 12  # the most channels that one line lists


def detection_rows(result: SimulationResult, moved: Movement) -> list[tuple[str, str]]:
    """Return labelled lines on the rule's speed, and on how far each input and output moves."""
    loop = result.engine.loop
    inputs, outputs = movement_texts(loop.model, moved)
    return [
        ("detects falsely", how_often(result.rule, loop.design, result.dt)),
        ("outcome", str(result.summary())),
        ("inputs move", inputs),
        ("outputs move", outputs),
    ]


def movement_texts(plant: Plant, moved: Movement) -> tuple[str, str]:
    """Say how far the inputs move, and how far the true outputs do."""
    inputs, outputs = (
        f"by {text(plant, np.median(x, axis=0))} in the median run, and by up to "
        f"{text(plant, x.max(axis=0))} in {len(x)} runs"
        for x, text in ((moved.inputs, input_sizes), (moved.outputs, output_sizes))
    )
    return inputs, outputs


def output_sizes(plant: Plant, values: Array) -> str:
    """List a size for each output."""
    return _listed([f"{x:.3g}" for x in values], plant.output_names)


def input_sizes(plant: Plant, values: Array) -> str:
    """List a size for each input, with its share of that input's range."""
    return _listed(
        [
            f"{x:.3g}" if np.isinf(width) else f"{x:.3g} ({100 * x / width:.3g}% of its range)"
            for x, width in zip(values, plant.u_max - plant.u_min, strict=True)
        ],
        plant.input_names,
    )


def _listed(texts: list[str], names: tuple[str, ...] | None) -> str:
    """Join one text per channel, with the channels' names if there are several."""
    if names and len(names) > 1:
        texts = [f"{text} for {name}" for text, name in zip(texts, names, strict=True)]
    more = f" and {len(texts) - _SHOWN} more" if len(texts) > _SHOWN else ""
    return ", ".join(texts[:_SHOWN]) + more


# --------------------------------------------------------------------------------------------------
# The report's findings on what the generator does to the plant, in the plant's own units.


def quiet_operation(design: Design, rule: Rule) -> list[Finding]:
    """Return what the generator adds at a steady setpoint and load, and what that costs."""
    plant, gate = design.plant, Gate.of(rule, design.plant)
    quiet = quiet_figures(design.loop, design.detector, gate)
    text = f"The signal added to the input has an RMS of {input_sizes(plant, quiet.injection)}."
    price = getattr(design.calibration_of(rule), "price", None)
    if quiet.error is not None and quiet.error_without is not None and not plant.deadband.any():
        text += (
            f" The measured output then has an RMS error of {output_sizes(plant, quiet.error)}, "
            f"against {output_sizes(plant, quiet.error_without)} without it."
        )
    if rule.gated:
        bound = gate.injection_bound(design.loop, design.detector)
        text += f" Whatever the sensors send, the signal stays within {input_sizes(plant, bound)}."
    if plant.has_range:
        text += " At a limit, the command also moves inwards by about the signal's amplitude."
    found = [Finding("Quiet operation", text), *([_price(design, price)] if price else [])]
    if not quiet.cost or not quiet.cost_without:
        return found
    rise = quiet.cost / quiet.cost_without - 1
    text = (
        f"In quiet operation the control cost goes from {figure(quiet.cost_without)} to "
        f"{figure(quiet.cost)} per step ({rise:+,.1%})."
    )
    if plant.walks.size and design.nominal_cost < math.inf:
        text += (
            f" Under the model's drift it rises by {design.cost / design.nominal_cost - 1:,.1%}."
        )
    return [*found, Finding("Cost", text, "The cost more than doubles" if rise > 1 else "")]


def _price(design: Design, price: Price) -> Finding:
    text = " ".join(f"{x.capitalize()}: {y}." for x, y in price_rows(price, design.plant))
    text += " Travel and reversals are those of the command. The figures come from the logs"
    if not price.tried:
        text += " and the model, for an ideal valve. A sticky one costs more, which the trial shows"
    doubled = np.greater(price.expected.scatter, np.multiply(2, price.today.scatter)).any()
    return Finding("Price", f"{text}.", "The scatter more than doubles" if doubled else "")


def movement(design: Design, moved: Movement) -> Finding:
    """Return how far an informed attacker's forgery moves the plant before it is detected."""
    inputs, outputs = movement_texts(design.plant, moved)
    qualifier = "" if design.loop.closed else " by the generator alone"
    return Finding(
        "Before a detection",
        f"Under a replay that lies on the setpoint, the inputs are moved{qualifier} {inputs}. The "
        f"true outputs move {outputs}. An attacker who also disturbs the plant adds to that.",
    )


def off_the_setpoint(design: Design, found: list[Damage]) -> Finding:
    """Return how far the worst offset moves each output, and the controller's part in that."""
    plant, parts = design.plant, []
    for i, damage in enumerate(found[:_SHOWN]):
        caught = "and is not caught in the run"
        if damage.steps < math.inf:
            caught = f"and is caught after {duration(damage.steps, plant.dt)}"
        part = "All" if damage.by_controller >= damage.movement else f"{damage.by_controller:.3g}"
        parts.append(
            f"{damage.case.text(plant)} moves {channel_name(plant.output_names, 'output', i)} by "
            f"{damage.movement:.3g} from {damage.start:.3g}, {caught}. {part} of that is the "
            "loop's own controller acting on the forged value"
        )
    text = f"At the worst offset that a search found, {'. Likewise '.join(parts)}."
    text += " The monitor cannot prevent that part."
    if any(x.unbounded for x in found):
        text += " No larger offset was tried, and one may do more."
    text += f" {controller_assumption(design, design.conditions)}"
    if not plant.has_safe_range:
        text = f"{text.strip()} To have this judged, give the safe range as `y_min=, y_max=`."
    return Finding("Off the setpoint", text.strip())


def safe_range(design: Design, escape: Escape | None) -> Finding:
    """Return whether a replay can leave the safe range, and which deadline would prevent that."""
    plant, deadline = design.plant, design.deadline
    safe = ranges_text(plant.y_min, plant.y_max)
    start = "the logged levels" if design.conditions.lowest else "rest"
    if logs_leave_safe_range(design):
        logged = ranges_text(
            np.array(design.conditions.lowest), np.array(design.conditions.highest)
        )
        text = f"The logs themselves ({logged}) leave the safe range ({safe}). Check that range."
        return Finding("Safe range", text, "Normal operation leaves the safe range")
    if escape is None:
        text = (
            f"In simulation from {start}, no recording or frozen value left the safe range "
            f"({safe}) before it was caught, at any offset tried. A forgery that drifts on "
            "purpose may still do so, and so may the plant before it is made safe."
        )
        known = design.loop.closed or design.conditions.gains
        return Finding("Safe range", text, "" if known else "The safe range rests on a guess")
    text = (
        f"In simulation from {start}, {escape.case.text(plant)} leaves the safe range ({safe}) "
        f"after {duration(escape.steps, plant.dt)}, before a detection can prevent it."
    )
    if deadline is not None and deadline.safe_steps is not None:
        advice = safe_advice(deadline)
    elif steps := escape.safe_steps(
        deadline.steps if deadline else USUAL_GROWTH / math.log(design.growth_rate)
    ):
        advice = (
            f"A deadline near {duration(steps, plant.dt)} may prevent that. A commissioning with "
            "the safe range searches for one, and confirms it."
        )
    else:
        advice = "No deadline is short enough to prevent that."
    return Finding("Safe range", f"{text} {advice}", "A replay can leave the safe range")


def calibrated_delay(design: Design, rule: Rule) -> list[Finding]:
    """Return the calibration's delay, which is for the noise level of the real plant's log."""
    if (calibration := design.calibration_of(rule)) is None:
        return []
    text = (
        "To catch a replay that lies on a steady setpoint: "
        f"{delay_text(calibration, design.plant.dt)}. That is for the noise level of the log, as "
        "are the deadline and the worst attacker. The other delays here assume the model's noise, "
        "so they can differ."
    )
    return [Finding("Delay", text)]


def trial(design: Design) -> list[Finding]:
    """Return what the design's own trial showed, or ask for one."""
    if (latest := getattr(design.calibration, "trial", None)) is None:
        bound = f" In it the signal stays within {input_sizes(design.plant, design.trial_bound)}."
        return [NO_TRIAL._replace(text=NO_TRIAL.text + bound)] if design.loss else []
    flag = "" if latest.passed else "The trial failed"
    text = f"Over {latest.steps:,} quiet steps, {latest}."
    if design.plant.deadband.any():
        deadband = input_sizes(design.plant, design.plant.deadband)
        text += f" The rule allows for a dead band of {deadband}."
    text += f" In a trial the signal stays within {input_sizes(design.plant, design.trial_bound)}."
    return [Finding("Trial", text, flag)]


def plants_gain(design: Design, rule: Rule) -> Finding:
    """Return the changes of the plant's gain that the design stands."""
    own = design if rule == design.rule else replace(design, calibration=None)
    return Finding("Plant's gain", f"The loop is {gains_text(own)}.")


# --------------------------------------------------------------------------------------------------
# The findings that open the report, each flagged if an engineer should act on it.

_POOR_PHASE, _POOR_DISK = 30.0, 0.5  # the usual least margins of a servo loop
_SURE = 0.95  # the share of attacks that must be detected
# The guarantee is computed over this many doubling times, which is about three times what it needs
# without dropped samples, and over _STEPS_PER_DROP more steps for each sample that may be dropped.
_DOUBLINGS = 20
_STEPS_PER_DROP = 4  # twice what a dropped sample usually costs
# The longest doubling time that gets a guarantee, and the most steps over which it is computed. A
# longer computation takes minutes.
_SLOWEST_DOUBLING, _LONGEST_BOUND = 1e4, 10**5


def _speed(summary: DetectionSummary) -> str:
    share = f"{summary.detected} of {summary.runs} runs"
    if summary.median == math.inf:
        only = "only " if summary.detected else ""
        return f"Detected in {only}{share} within {duration(summary.steps, summary.dt)}."
    return f"Detected in {share}: {summary.percentiles}."


def detection(replay: DetectionSummary, plain: DetectionSummary) -> list[Finding]:
    """Return how soon a replay of all sensors is detected, with the generator and without."""
    return [
        Finding("Replay of all sensors", _speed(replay), _undetected(replay)),
        Finding(
            "Without a generator",
            f"{_speed(plain)} Any detection here is by the chi-square test, at the jump where "
            "the recording starts or by chance."
            if plain.share < 1
            else _speed(plain),
        ),
    ]


def _undetected(summary: DetectionSummary) -> str:
    return "Some attacks go undetected" if summary.share < _SURE else ""


def informed(design: Design, summary: DetectionSummary) -> Finding:
    """Return how soon an informed attacker's forgery is detected."""
    limits = (
        "keep to the input's limits" if design.plant.has_input_limits else "are without saturation"
    )
    text = (
        f"{_speed(summary)} This attacker knows the loop, so its forgery starts without a jump. "
        f"The runs {limits}."
    )
    return Finding("Informed attacker", text, _undetected(summary))


def at_a_limit(summary: DetectionSummary) -> Finding:
    """Return how soon an informed attacker is detected while the command rests on a limit."""
    text = (
        f"{_speed(summary)} That is the informed attacker, while the command rests on a limit. A "
        "deadline is not set for this case."
    )
    flag = "Some attacks at a limit go undetected" if summary.share < _SURE else ""
    return Finding("At a limit", text, flag)


def worst(design: Design, rule: Rule, found: WorstAttack) -> Finding:
    """Return what takes the place of the guarantee, where a cutoff or a range voids its proof."""
    plant, deadline, forges = design.plant, design.deadline, ""
    if plant.p > 1:
        forged = tuple(found.attack.replayed(plant))
        forges = f"forges {subset_name(forged, plant.p, plant.output_names)}, and "
    text = (
        "No bound is proved with a cutoff or a range. The worst attacker that a search found "
        f"{forges}{found.tactic}. {_speed(found.summary)}"
    )
    if found.summary.share >= _SURE:
        if deadline is not None:
            text += f" That is {found.summary.percentile_95 / deadline.steps:.1f} deadlines."
        return Finding("Guarantee", text)
    remedy = "A lower beta narrows this gap." if rule.counts_alarms else 'Use `test="both"`.'
    if rule.counts_alarms and rule.gated and not rule.clips:
        remedy = "Make and calibrate the design again, which gives it a gate that clips."
    if not design.conditions.lost_alarms:
        remedy = (
            "Calibrate and run the monitor with `missing='alarm'`, or alarm on outages yourself."
        )
    return Finding("Guarantee", f"{text} {remedy}", "An attacker can hide within the window")


def guarantee(design: Design, rule: Rule, found: Coverage | None) -> list[Finding]:
    """Return when the matched test is proved to have detected 95% of any informed attacks.

    The subsets of sensors whose replay grows at δ get a bound of their own, which can be far later.
    """
    if not rule.matched or design.doubling_time > _SLOWEST_DOUBLING:
        return []
    p = design.plant.p
    steps = min(
        math.ceil(_DOUBLINGS * design.doubling_time) + _STEPS_PER_DROP * rule.beta, _LONGEST_BOUND
    )

    def outcome(subsets: list[Subset | None]) -> tuple[bool, str]:
        curve = worst_miss_curve(design, rule, subsets, steps, 1 - _SURE)
        met = np.flatnonzero(curve <= 1 - _SURE)
        if len(met):
            return True, f"95% are detected within {duration(met[0], design.plant.dt)}"
        return False, f"95% cannot be promised within {duration(steps, design.plant.dt)}"

    holds, whole = outcome([None])
    text = f"With all sensors forged, {whole}."
    partial = [x.sensors for x in found or () if x.covered and len(x.sensors) < p]
    if partial:
        holds_alone, alone = outcome([*partial])
        holds = holds and holds_alone
        forged = " or ".join(subset_name(x, p, design.plant.output_names) for x in partial)
        text += f" With only {forged} forged, {alone}."
    text += (
        " That is for any forgery from past measurements, with a secret start or dither and no "
        f"saturation. It allows for {rule.beta - 1} dropped samples in each window, in the worst "
        "pattern that a search found"
    )
    if holds:
        return [Finding("Guarantee", f"{text}.")]
    remedy = "Lower beta."
    if partial and not design.limits.against:
        remedy = "Lower beta, or design with `against=`."
    return [Finding("Guarantee", f"{text}. {remedy}", "Some forgeries have no guarantee")]


def sensors(design: Design, found: Coverage | None) -> list[Finding]:
    """Return which single sensors can be replayed without growth at δ, or that none can."""
    if (missed := sensor_findings(design, found)) or found is None:
        return missed
    rest = " Other subsets were not tried." if len(found) < 2**design.plant.p - 1 else ""
    text = "A replay of any one sensor grows at δ too, though it may be detected later than above."
    return [Finding("Single sensors", text + rest)]


def margin(found: list[Margins], fitted: bool = False) -> Finding:
    """Return the least disk margin and the least phase margin over all actuators and sensors."""
    loops = [
        (channel_name(x.names, x.at[:-1], i), *pair)
        for x in found
        for i, pair in enumerate(zip(x.with_generator, x.without_generator, strict=True))
    ]
    name, worst_loop, plain = min(loops, key=lambda x: x[1].disk)
    phase = min(x[1].phase for x in loops)
    upper = f"to {worst_loop.gain_upper:.3g}" if math.isfinite(worst_loop.gain_upper) else "upwards"
    text = (
        f"Disk margin {worst_loop.disk:.2f} at {name} ({plain.disk:.2f} without the generator). "
        f"That channel is stable for gains from {worst_loop.gain_lower:.2g} {upper}."
    )
    if math.isfinite(phase):
        text += f" The least phase margin is {phase:.0f}°."
    if fitted:
        text += " That is under the controller that was fitted to the log."
    if worst_loop.disk >= _POOR_DISK and phase >= _POOR_PHASE:
        return Finding("Worst margin", text)
    remedy = "Lower delta or lengthen the deadline, or set `min_disk_margin=`."
    if fitted:
        remedy = "Design again with a longer deadline."
    if plain.disk < _POOR_DISK:
        remedy = "It is poor without the generator too, so retune the controller."
    return Finding("Worst margin", f"{text} {remedy}", "The margin is poor")


def false_detections(design: Design, rule: Rule, log: LogCheck | None) -> list[Finding]:
    """Return the predicted rate of false detections, its assumptions, and what a log shows."""
    drift = "drift as modelled" if design.plant.walks.size else "no drift or bias"
    text = (
        f"The rule is {rule_text(rule, design.rule)}. It fires by chance "
        f"{how_often(rule, design, design.plant.dt)}. That assumes the right linear model, white "
        f"Gaussian noise of the stated size, {drift}, no lost samples, and a monitor that is told "
        "the applied input."
    )
    if calibration := design.calibration_of(rule):
        text = f"The rule is {rule_text(rule, design.rule)}. {calibration.support}"
    elif log is None:
        text += " No log was checked against this. If the loop has steps or spikes, run calibrate."
    flag = "The rule fires too often by chance" if fires_by_chance(rule, design) else ""
    return [Finding("False detections", text, flag), *(log.findings if log else ())]
