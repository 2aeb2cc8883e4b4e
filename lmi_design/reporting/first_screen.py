"""The report's first screen, for a plant engineer: no symbols, and the signals' own names."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from html import escape

import numpy as np

from .._display import time_text, unit_in
from ..design.findings import NO_TRIAL, Finding
from ..design.result import Design
from ..design.summary import price_rows
from ..detection.rule import Rule
from ..errors import LMIDesignError
from ..field.identification.identified import channel_names
from ..files.logs.loading import Log
from ..model.plant import Plant
from .opening import input_sizes
from .trends import ordinary_trend, replay_trend

_MOST_PATHS = 4  # from an input to an output, whose gains are listed
_MOST_STATES = 200  # above this the poles take too long to compute
_ABOVE_POLE = 10  # times its distance from 1, at which a slow pole acts as an integrator
_INSTANT = 1e-3  # a smaller pole has no time constant worth giving
_ROUND_OFF = 1e-7  # of a pole, and of the largest value of an impulse response
_AT_AN_ALARM = (
    (
        "Any alarm",
        "Make the plant safe, and check the reading against a local gauge. Reset only "
        "once the cause is known, since an attacker can bring about each of these.",
    ),
    ("Growth", "The reading ignores the valve: a replay, a frozen sensor, or a stuck valve."),
    (
        "Lasting mismatch",
        "The reading disagrees with the model: a replay, a failing sensor, or an upset unlike any "
        "in the logs.",
    ),
    ("Lost samples", "Check the link to the sensor, and whether someone is interfering with it."),
    (
        "Unprotected",
        "Alarm on this too, if it outlasts the warm-up by a deadline. The status says why: held, "
        "no data, or the signal is not reaching the plant.",
    ),
)


def first_screen(
    design: Design,
    rule: Rule,
    findings: list[Finding],
    log: Log | None,
    seed: int,
    worded: Callable[[str], str],
    integrates: bool = False,
) -> str:
    """Return the screen. ``worded`` rewrites the arguments that a text marks."""
    ready, step = _readiness(design, rule, findings)
    banner = f"<strong>{'Ready' if ready else 'Not ready'}.</strong> {escape(worded(step))}"
    try:
        trends = ordinary_trend(design, rule, log, seed) + replay_trend(design, rule, seed)
    except LMIDesignError as error:
        trends = f"<p>There are no trends: {escape(worded(str(error)))}</p>"
    loop = _table([*_plant_rows(design.plant, integrates), *_promise_rows(design, rule)])
    return (
        f'<section class="first"><p class="ready{"" if ready else " poor"}">{banner}</p>'
        f'<div class="plots"><div><h2>The loop and the price</h2>{loop}</div>'
        f"<div><h2>At an alarm</h2>{_table(_AT_AN_ALARM)}</div>{trends}</div></section>"
    )


def _table(rows: Iterable[Sequence[str]]) -> str:
    cells = (f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>" for name, text in rows)
    return f"<table>{''.join(cells)}</table>"


def _readiness(design: Design, rule: Rule, findings: list[Finding]) -> tuple[bool, str]:
    """Return whether the monitor may be left on, and the next step."""
    flags = [x for x in findings if x.flag and x.flag != NO_TRIAL.flag]
    if design.calibration_of(rule) is None:
        step = "Next, set the rule from a log of your plant, with `calibrate()`."
    elif any(x.flag == NO_TRIAL.flag for x in findings):
        again = "commission again with its log as `trial=`"
        step = "Next, run a trial with `Monitor(trial=True)` while you watch the plant. Then "
        step += f"{again if design.deadline else 'give its log to `calibrate()`'}."
    elif flags:
        step = "Next, settle what the verdict below flags."
    else:
        return (
            True,
            "Next, hold a drill: replay the sensor once, and see it caught. Then leave it on.",
        )
    if flags:
        step += f" Flagged: {'; '.join(x.flag[0].lower() + x.flag[1:] for x in flags)}."
    return False, step


def _plant_rows(plant: Plant, integrates: bool = False) -> list[tuple[str, str]]:
    """Return the gains, the slowest time constant and the dead times.

    A log may show that the plant ``integrates``, although its model's pole is not exactly 1.
    """
    if plant.n > _MOST_STATES or plant.m * plant.p > _MOST_PATHS:
        return [("Plant", f"{plant.m} input(s), {plant.p} output(s) and {plant.n} states")]
    poles, dt = np.linalg.eigvals(plant.A), plant.dt
    slowest = poles[np.abs(poles).argmax()]
    integrates = integrates or abs(slowest - 1) < _ROUND_OFF
    # Just above an integrator's pole, z − 1 times the response is the rate of change.
    z = 1 + 1j * max(_ABOVE_POLE * abs(slowest - 1), _ROUND_OFF) if integrates else 1
    response = plant.C @ np.linalg.lstsq(z * np.eye(plant.n) - plant.A, plant.B)[0]
    gains = (response * (z - slowest) / (dt or 1) if integrates else response).real
    impulses = np.array(
        [plant.C @ np.linalg.matrix_power(plant.A, t) @ plant.B for t in range(plant.n + 1)]
    )
    sizes = np.abs(impulses).max(axis=0)
    gains[np.abs(gains) < _ROUND_OFF * sizes] = 0
    per_time = f" per {'s' if dt else 'step'}" * bool(integrates)
    inputs, outputs = channel_names(plant)
    rows: list[tuple[str, str]] = []
    for (i, y), (j, u) in itertools.product(enumerate(outputs), enumerate(inputs)):
        text = f"{y} moves by {gains[i, j]:.3g}{per_time} for each 1 of {u}"
        if unit_in(y) and unit_in(u):
            text = f"{gains[i, j]:.3g} {unit_in(y)}{per_time} per {unit_in(u)}, from {u} to {y}"
        rows.append(("" if rows else "Gain", text))
    lag = "none, since the plant " + ("integrates" if integrates else "is unstable")
    if abs(slowest) < 1 and not integrates:
        lag = time_text(-1 / math.log(max(abs(slowest), _INSTANT)), dt)
    delays = (np.abs(impulses) > _ROUND_OFF * sizes).any(axis=1).argmax(axis=0).tolist()
    dead_times = ", ".join(
        f"{time_text(x, dt)} for {u}" for x, u in zip(delays, inputs, strict=True)
    )
    if len(set(delays)) == 1:
        dead_times = time_text(delays[0], dt)
    return [*rows, ("Time constant", lag), ("Dead time", dead_times)]


def _promise_rows(design: Design, rule: Rule) -> list[tuple[str, str]]:
    plant, deadline, calibration = design.plant, design.deadline, design.calibration_of(rule)
    text = "none was set; the verdict gives the delays"
    if deadline is not None:
        time = time_text(deadline.steps, plant.dt)
        text = f"{100 * deadline.probability:g}% of replays within {time}"
        text += ", in simulation" if deadline.met and deadline.rule == rule else ": not met"
    rows = [("Deadline", text)]
    if rule.warm_up:
        rows.append(("Warm-up", f"{time_text(rule.warm_up, plant.dt)} after a start or a hold"))
    if plant.deadband.any():
        rows.append(("Dead band", f"up to {input_sizes(plant, plant.deadband)}"))
    if calibration is None or calibration.price is None:
        return [*rows, ("Price", "in travel and scatter, it is known after a calibration")]
    return rows + [(x.capitalize(), y) for x, y in price_rows(calibration.price, plant)]
