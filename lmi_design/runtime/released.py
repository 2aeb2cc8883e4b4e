"""Bring a monitor that an earlier release pickled up to date."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from .._numerics.values import Array
from ..analysis.decision import Decision, Window
from ..analysis.matched import MatchedFilter
from ..analysis.rule import Rule

_MATRICES = ("_armed", "_plain", "_matrix")


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled monitor's attributes, with a Decision, Window and Rule built if absent."""
    if "_decision" in state:
        return state
    decision = Decision(
        state["_beta"],
        state["_window"],
        state.get("_counts_alarms", True),
        state["_missing_alarms"],
        state["threshold"],
        state.get("matched_threshold"),
    )
    window = Window(decision.beta)
    window.time, window.alarm_times = state["_time"], state["_alarm_times"]
    window.lost = deque([not decision.counts_alarms] * len(window.alarm_times), decision.beta)
    alpha = scipy.special.chdtrc(state["_p"], decision.alarm_level)
    rule = Rule(alpha=alpha, beta=decision.beta, window=decision.window)
    if (matched := state.get("_matched")) is not None:
        A, B = np.hsplit(matched.matrix, [len(matched.matrix)])
        # Clip to the range that a Rule accepts for mean_steps.
        steps = min(max(MatchedFilter(A, B).mean_steps_at(decision.matched_level or 0.0), 10), 1e12)
        rule = replace(rule, test="both" if decision.counts_alarms else "matched", mean_steps=steps)
    found = {"_decision": decision, "_window": window, "rule": rule}
    return state | found | {name: _with_injection(state[name], state) for name in _MATRICES}


def _with_injection(matrix: Array, state: dict[str, Any]) -> Array:
    """Append the rows for ξ, which is the part of u that comes from ζ."""
    injection = np.zeros((state["_m"], matrix.shape[1]))
    generator = slice(state["_n"], state["_size"])
    injection[:, generator] = matrix[state["_p"] :][: state["_m"], generator]
    return np.vstack([matrix, injection])
