"""The findings that open the report, each flagged if an engineer should act on it."""

import math

import numpy as np

from .._display import duration
from ..analysis.coverage import Coverage
from ..analysis.margins import Margins
from ..analysis.rule import Rule
from ..design.findings import Finding, sensor_findings
from ..design.predictions import worst_miss_curve
from ..design.result import Design
from ..design.rule_text import fires_by_chance, how_often, rule_text
from ..logs.check import LogCheck
from ..model.names import channel_name
from ..model.subsets import Subset, subset_name
from ..simulation.detection import DetectionSummary
from ..simulation.worst import WorstAttack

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
    limits = "keep to the input's range" if design.plant.has_range else "are without saturation"
    text = (
        f"{_speed(summary)} This attacker knows the loop, so its forgery starts without a jump. "
        f"The runs {limits}."
    )
    return Finding("Informed attacker", text, _undetected(summary))


def at_a_limit(summary: DetectionSummary) -> Finding:
    """Return how soon an informed attacker is detected while the command rests on a limit."""
    text = f"{_speed(summary)} That is the informed attacker, while the command rests on a limit."
    flag = "Some attacks at a limit go undetected" if summary.share < _SURE else ""
    return Finding("At a limit", text, flag)


def worst(found: WorstAttack, rule: Rule) -> Finding:
    """Return what takes the place of the guarantee, where a cutoff or a range voids its proof."""
    text = (
        f"No bound is proved with a cutoff or a range. The worst attacker that was simulated "
        f"{found.tactic}. {_speed(found.summary)}"
    )
    if found.summary.share >= _SURE:
        return Finding("Guarantee", text)
    remedy = "A lower beta narrows this gap." if rule.counts_alarms else 'Use `test="both"`.'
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


def margin(found: list[Margins]) -> Finding:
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
    if worst_loop.disk >= _POOR_DISK and phase >= _POOR_PHASE:
        return Finding("Worst margin", text)
    remedy = "Lower delta or lengthen the deadline, or set `min_disk_margin=`."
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
