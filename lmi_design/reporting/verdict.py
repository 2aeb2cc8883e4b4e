"""The findings that open the report, each flagged if an engineer should act on it."""

import math
from typing import NamedTuple

import numpy as np

from ..analysis.coverage import Coverage
from ..analysis.margins import Margins
from ..analysis.rule import Rule
from ..design.predictions import worst_miss_curve
from ..design.result import Design
from ..design.rule_text import fires_by_chance, how_often, rule_text
from ..design.summary import duration, figure, too_slow
from ..logs.check import LogCheck
from ..model.subsets import Subset, subset_name
from ..simulation.detection import DetectionSummary

_POOR_PHASE, _POOR_DISK = 30.0, 0.5  # the usual least margins of a servo loop
_SURE = 0.95  # the share of attacks that must be detected
_DOUBLINGS = 20  # about three times what the guarantee needs without drops
_SLOWEST_DOUBLING, _LONGEST_BOUND = 1e4, 10**5  # steps; a longer curve takes minutes


class Finding(NamedTuple):
    """One line of the verdict. ``flag`` names the concern, if there is one."""

    name: str
    text: str
    flag: str = ""


def headline(findings: list[Finding]) -> str:
    """Return the verdict in a sentence."""
    flags = [x.flag[0].lower() + x.flag[1:] for x in findings if x.flag]
    if flags:
        return f"Before you deploy, look into this: {'; '.join(flags)}."
    return "A replay is detected, and nothing below is flagged. The assumptions still apply."


def _speed(summary: DetectionSummary) -> str:
    share = f"{summary.detected} of {summary.runs} runs"
    if summary.median == math.inf:
        only = "only " if summary.detected else ""
        return f"Detected in {only}{share} within {duration(summary.steps, summary.dt)}."
    return f"Detected in {share}: {summary.percentiles}."


def detection(
    design: Design, replay: DetectionSummary, informed: DetectionSummary, plain: DetectionSummary
) -> list[Finding]:
    """Return how soon an attack on all sensors is detected, with the generator and without."""
    flag = "Detection is very slow" if too_slow(design) else ""
    if not flag and min(replay.share, informed.share) < _SURE:
        flag = "Some attacks go undetected"
    return [
        Finding("Replay of all sensors", _speed(replay), flag),
        Finding(
            "Without a generator",
            f"{_speed(plain)} That is by the chi-square test, at the splice or by chance."
            if plain.share < 1
            else _speed(plain),
        ),
        Finding(
            "Informed attacker",
            f"{_speed(informed)} This one knows the loop, and leaves no splice. All these runs "
            "are without saturation.",
        ),
    ]


def guarantee(design: Design, rule: Rule, found: Coverage | None) -> list[Finding]:
    """Return when the matched test has caught 95% of any informed attacker's tries.

    Sensors that are said to grow at δ get a bound of their own, which can be far later.
    """
    if not rule.matched or design.doubling_time > _SLOWEST_DOUBLING:
        return []
    p = design.plant.p
    steps = min(math.ceil(_DOUBLINGS * design.doubling_time) + 4 * rule.beta, _LONGEST_BOUND)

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
        text += f" With only {' or '.join(subset_name(x, p) for x in partial)} forged, {alone}."
    text += (
        " That is for any forgery from past measurements, with a secret start or dither and no "
        f"saturation. It allows for {rule.beta - 1} dropped samples in each window, in the worst "
        "pattern that a search found"
    )
    if holds:
        return [Finding("Guarantee", f"{text}.")]
    remedy = "Lower beta."
    if partial and not design.limits.against:
        remedy = "Lower beta, or design with against=."
    return [Finding("Guarantee", f"{text}. {remedy}", "Some forgeries have no guarantee")]


def sensors(design: Design, found: Coverage | None) -> list[Finding]:
    """Return which single sensors can be replayed without growth at δ."""
    p = design.plant.p
    if p == 1:
        return []
    if found is None:
        return [Finding("Single sensors", "That depends on the controller.", "Coverage is unknown")]
    missed = [x for x in found if not x.covered and len(x.sensors) < p]
    if not missed:
        rest = " Other subsets were not tried." if len(found) < 2**p - 1 else ""
        return [
            Finding(
                "Single sensors",
                "A replay of any one sensor grows at δ too, though it may be detected later than "
                f"above.{rest}",
            )
        ]
    named = "; ".join(f"{subset_name(x.sensors, p)} {x.outcome}" for x in missed)
    flag = "Not every sensor is covered"
    return [
        Finding("Single sensors", f'Replayed alone, {named}. Design with against="each".', flag)
    ]


def cost(design: Design) -> Finding:
    """Return what the generator costs in normal operation."""
    rms = ", ".join(f"{x:.3g}" for x in design.injection_rms)
    added = f"The signal added to the input has an RMS of {rms}."
    if not design.loop.closed or not 0 < design.nominal_cost < math.inf:
        return Finding("Cost", added)
    rise = design.cost / design.nominal_cost - 1
    text = (
        f"The control cost goes from {figure(design.nominal_cost)} to {figure(design.cost)} per "
        f"step ({rise:+,.1%}). {added}"
    )
    return Finding("Cost", text, "The cost more than doubles" if rise > 1 else "")


def margin(found: list[Margins]) -> Finding:
    """Return the least disk margin and the least phase margin over all actuators and sensors."""
    loops = [
        (f"{x.at[:-1]} {i}", *pair)
        for x in found
        for i, pair in enumerate(zip(x.with_generator, x.without_generator, strict=True))
    ]
    name, own, plain = min(loops, key=lambda x: x[1].disk)
    phase = min(x[1].phase for x in loops)
    upper = f"to {own.gain_upper:.3g}" if math.isfinite(own.gain_upper) else "upwards"
    text = (
        f"Disk margin {own.disk:.2f} at {name} ({plain.disk:.2f} without the generator). That "
        f"channel is stable for gains from {own.gain_lower:.2g} {upper}."
    )
    if math.isfinite(phase):
        text += f" The least phase margin is {phase:.0f}°."
    if own.disk >= _POOR_DISK and phase >= _POOR_PHASE:
        return Finding("Worst margin", text)
    remedy = "Lower delta, or set min_disk_margin."
    if plain.disk < _POOR_DISK:
        remedy = "It is poor without the generator too, so retune the controller."
    return Finding("Worst margin", f"{text} {remedy}", "The margin is poor")


def false_detections(design: Design, rule: Rule, log: LogCheck | None) -> list[Finding]:
    """Return the advertised rate with its assumptions, and what a log says of it."""
    drift = "drift as modelled" if design.plant.walks.size else "no drift or bias"
    text = (
        f"The rule is {rule_text(rule, design.rule)}. It fires by chance "
        f"{how_often(rule, design, design.plant.dt)}. That assumes the right linear model, white "
        f"Gaussian noise of the stated size, {drift}, no lost samples, and a monitor that is told "
        "the applied input."
    )
    flag = "The rule fires too often by chance" if fires_by_chance(rule, design) else ""
    if log is None:
        return [Finding("False detections", f"{text} No log was checked against this.", flag)]
    outcome = (
        f"{len(log.alarms):,} steps, with alarms on {log.alarm_rate:.2%} and "
        f"{len(log.detections)} detection(s)."
    )
    doubt = "" if log.believable else "The log does not bear out the false-detection rate"
    return [Finding("False detections", text, flag), Finding("Log", outcome, doubt)]
