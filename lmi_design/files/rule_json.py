"""A design's rule and its calibration as plain JSON values."""

from dataclasses import asdict
from typing import Any

from ..analysis.rule import Rule, alarm_rate
from ..design.calibration import Calibration, Evidence, Trial
from ..errors import ArgumentError
from ..model import checks
from ..model.settings import settings

_DELAYS = ("delay", "late_delay", "plain_delay")


def encode_rule(rule: Rule) -> dict[str, Any]:
    """Return the fields that are set."""
    return {name: x for name, x in asdict(rule).items() if x is not None}


def decode_rule(stored: dict[str, Any]) -> Rule:
    """Return the rule that :func:`encode_rule` describes."""
    if unknown := stored.keys() - settings(Rule).keys():
        name = next(iter(unknown))
        raise ArgumentError(f"its rule has the unknown field {checks.shown(name)}")
    for name in settings(Rule):  # a missing field is an error, since the default may be wrong
        if getattr(Rule, name) is not None and stored.get(name) is None:
            raise ArgumentError(f"its rule has no {name!r}")
    return Rule(**stored)


def encode_trial(trial: Trial | None) -> dict[str, Any] | None:
    """Return a trial's fields, with the response as its real and imaginary parts."""
    if trial is None:
        return None
    return asdict(trial) | {"response": [trial.response.real, trial.response.imag]}


def encode_calibration(calibration: Calibration) -> dict[str, Any]:
    """Return the rule that was set, the evidence, the delays and the trial."""
    found = {"rule": encode_rule(calibration.rule), **asdict(calibration.evidence)}
    found |= {name: getattr(calibration, name) for name in _DELAYS}
    return found | {"trial": encode_trial(calibration.trial)}


def decode_calibration(stored: dict[str, Any]) -> Calibration:
    """Return the calibration that :func:`encode_calibration` describes."""

    def count(value: Any) -> int:
        return checks.integer("a count in its calibration", value, 0)

    evidence = Evidence(
        tuple((count(a), count(b)) for a, b in stored["logs"]),
        alarm_rate(stored["alpha"]),
        tuple((_non_negative(a), _non_negative(b)) for a, b in stored["peaks"]),
        tuple((count(a), count(b)) for a, b in stored["counts"]),
    )
    rule, trial = decode_rule(stored["rule"]), stored["trial"]
    known = rule.cutoff in dict(evidence.peaks) and rule.window in dict(evidence.counts)
    if not known or rule.threshold is None:
        raise ArgumentError("its calibration does not fit the rule that it set")
    if trial is not None:
        real, imaginary = checks.real_array("response", trial["response"], ArgumentError).tolist()
        trial = Trial(
            count(trial["steps"]),
            tuple(map(_non_negative, trial["injection_rms"])),
            complex(real, imaginary),
            _non_negative(trial["standard_error"]),
            _non_negative(trial["amplification"]),
        )
    delay, late, plain = (_non_negative(stored[name]) for name in _DELAYS)
    return Calibration(rule, evidence, delay, late, plain, trial)


def _non_negative(value: Any) -> float:
    return checks.number("a figure in its calibration", value, 0, closed=True)
