"""The report."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from html import escape
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import __version__, plots
from .._display import table as table
from ..design.findings import Finding, deadline_findings, design_findings, headline, merged
from ..design.predictions import coverage, margins
from ..design.result import Design, require_design
from ..design.summary import summary_rows
from ..design.verification import Verification
from ..detection.rule import Rule, RuleFields, chosen_rule
from ..errors import MARK, ArgumentError, LMIDesignError, PlantError
from ..field.check import LogCheck, check_log
from ..field.identification.identified import Identification
from ..field.identification.identified import rows as model_rows
from ..field.log import checked_log, with_names
from ..files.access import FileName
from ..files.logs.loading import Log
from ..files.saving import write_atomically
from ..model import checks
from ..model.detector import Detector
from ..plots.canvas import warn_of_missing_letters
from ..simulation.attack import InformedAttack, ReplayAttack
from ..simulation.deadline_search import with_checked_deadline
from ..simulation.delay import delays, simulable, stand_in, with_controller
from ..simulation.harm import earliest_escape, worst_damage
from ..simulation.outcomes import movement_by_input
from ..simulation.replays import OFFSETS, RUN_LENGTH
from ..simulation.run import simulate
from ..simulation.simulation_result import SimulationResult
from ..simulation.worst import worst_attack
from ..synthesis.designer import Designer
from ..synthesis.tradeoff import tradeoff_curve
from . import opening
from .first_screen import first_screen
from .markup import document, facts, fold, matrices, picture
from .opening import detection_rows

# --------------------------------------------------------------------------------------------------
# The report's plots, as images inside the page.


def _replay_figures(design: Design, result: SimulationResult, record: int) -> Iterator[str]:
    yield picture(
        "The alarm probability during a replay.",
        lambda ax: plots.plot_alarm_probability(
            design, result.alarms.shape[1], record=record, result=result, rule=result.rule, ax=ax
        ),
    )
    yield picture("The statistic during a replay.", lambda ax: plots.plot_statistic(result, ax=ax))
    yield picture(
        "The detection time against the number of alarms needed.",
        lambda ax: plots.plot_detection_time(result, ax=ax),
    )


def figures(design: Design, simulated: tuple[SimulationResult, int] | None) -> Iterator[str]:
    """Yield the plots. ``simulated`` holds the simulated replays and their recording's length."""
    if simulated is not None:
        yield from _replay_figures(design, *simulated)
    yield picture(
        "The controller's poles. Those outside the unit circle expose a replay.",
        lambda ax: plots.plot_eigenvalues(design, ax=ax),
    )
    try:
        # From a fifth to twice the design's growth, on a logarithmic scale.
        deltas = design.delta ** np.linspace(0.2, 2, 10)
        designer = Designer(design.plant, method="analytic", **design.loop.keywords)
        curve = tradeoff_curve(designer, deltas.tolist())
    except LMIDesignError as error:
        yield f"<p>There is no loss curve: {escape(str(error))}</p>"
    else:

        def loss_curve(ax: Any) -> None:
            ax.plot(
                design.delta, design.loss, "*", color="C3", ms=13, zorder=3, label="this design"
            )
            plots.plot_tradeoff(curve, ax=ax)

        yield picture("What other growth rates cost, without limits.", loss_curve)
    if len(design.history) > 1:
        yield picture(
            "The loss at each step of the search.", lambda ax: plots.plot_convergence(design, ax=ax)
        )


# --------------------------------------------------------------------------------------------------
# One self-contained HTML page about a design.

_WORST_RUNS = 200  # the most runs for the worst attacker: they are long, and a median needs no more
_FEWEST_OFFSETS = 100  # that are tried for the damage; there are more if more runs were asked for
_LONGEST_WINDOW = 10**6  # every simulated run is longer than the rule's window
# A simulated run lasts this many doubling times, but at most this many steps, and then one window.
_DOUBLINGS, _MOST_STEPS = 12, 5000
_NO_MODEL = Finding(
    "Detection",
    "Simulating a recorded replay, and computing the costs and the margins, need a model of the "
    "controller. Give `controller=` to get them.",
    "The controller is unknown",
)


def write_report(
    design: Design,
    path: FileName,
    *,
    title: str = "Replay detector",
    runs: int = 500,
    seed: int = 0,
    progress: Callable[[str], object] = lambda stage: None,
    log: LogCheck | tuple[ArrayLike, ArrayLike] | None = None,
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> None:
    """Write a report on a design, as one self-contained HTML page.

    It opens with one screen for a plant engineer: whether the monitor is ready, the plant's
    figures, the price, two trends, and what to do at an alarm.

    The design is verified first. The verdict says how soon an attack is detected, what the
    generator adds in quiet operation, and how far the plant moves before a detection, also under
    the worst offset. The deadline is checked again. It flags what to act on,
    such as a disk margin below 0.5, a phase margin below 30°, or a cost that more than
    doubles. The figures and plots behind the verdict follow.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    path
        The HTML file to write.
    title
        The heading of the page.
    rule, **overrides
        The :class:`Rule`, by default the design's own, and any of its fields as keywords.
    log
        A log to include: the pair (u, y), or its :class:`LogCheck` under the same rule.
    runs, seed
        The number of simulated replays, and their random seed.
    progress
        Called with the name of each of the four stages as it begins.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> ld.write_report(design, "motor.html", runs=20)
    """
    write_page(
        design,
        path,
        title=title,
        runs=runs,
        seed=seed,
        progress=progress,
        log=log,
        rule=rule,
        **overrides,
    )


def write_page(
    design: Design,
    path: FileName,
    *,
    title: str,
    progress: Callable[[str], object],
    runs: int = 500,
    seed: int = 0,
    log: LogCheck | tuple[ArrayLike, ArrayLike] | None = None,
    model: Identification | None = None,
    trend: Log | None = None,
    worded: Callable[[str], str] = lambda text: MARK.sub(r"\1", text),
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> list[Finding]:
    """Write the report, with a section on the ``model`` if there is one, and return its verdict.

    ``worded`` rewrites the arguments that a finding marks, for the reader of the page. The first
    screen shows the log ``trend``, or else the one that is checked.
    """
    if isinstance(log, LogCheck) and rule is None and not overrides and log.rule == Rule():
        rule = log.rule  # both were left at their defaults, which differ if the design has a rule
    rule = chosen_rule(require_design(design), rule, overrides)
    checks.experiment(runs, checks.integer("window", rule.window, 1, _LONGEST_WINDOW), "window")
    log_check = None if log is None else _checked_log(design, log, rule)
    design = design if log_check is None else replace(design, plant=log_check.plant)
    progress("verifying")
    verification, closed, plant = design.verify(), design.loop.closed, design.plant
    progress("margins")
    fitted = with_controller(design, design.conditions) if design.conditions.gains else design
    loop_margins = [margins(fitted, at=x) for x in ("actuators", "sensors") if fitted.loop.closed]
    sensor_coverage = coverage(design, rule=rule) if closed and plant.p > 1 else None
    progress("simulating")
    details: list[str] = []
    findings, simulated = [] if fitted.loop.closed else [_NO_MODEL], None
    if closed:
        findings, details, simulated = _replay_findings(design, rule, runs, seed)
    design = with_checked_deadline(design, rule)
    findings = deadline_findings(design, rule) + opening.calibrated_delay(design, rule) + findings
    findings += _informed_findings(design, rule, runs, seed)
    findings += _offset_findings(design, rule, runs)
    if not rule.gated and not plant.has_input_limits:
        findings += opening.guarantee(design, rule, sensor_coverage)
    elif design.matched_filter is not None:
        search = partial(worst_attack, design, rule=rule, runs=min(runs, _WORST_RUNS), seed=seed)
        attacks = [search(sensors=x) for x in (None, *(design.limits.against or ()))]
        findings.append(opening.worst(design, rule, max(attacks, key=lambda x: x.summary.mean)))
    findings += [
        *opening.sensors(design, sensor_coverage),
        *opening.quiet_operation(design, rule),
        opening.plants_gain(design, rule),
    ]
    findings += [opening.margin(loop_margins, fitted=not closed)] if loop_margins else []
    findings += opening.false_detections(design, rule, log_check)
    own = (x for x in design_findings(design, rule) if x.name != "Single sensors")
    findings = merged(findings, opening.trial(design), own)
    if sensor_coverage is not None:
        details += [
            "<h2>Coverage</h2><p>An attacker may choose which sensors to replay.</p>",
            facts(sensor_coverage.rows()),
        ]
    if loop_margins:
        details += [
            "<h2>Stability margins</h2>",
            "<p>One channel at a time. The loop is stable for gain factors between the lower and "
            "the upper gain. Saturation acts like a lower gain.</p>",
            table([row for x in loop_margins for row in x.rows()[1:]], loop_margins[0].rows()[0]),
        ]
    progress("plotting")
    if log_check is not None:
        plot = picture("The test over the log.", lambda ax: log_check.plot(ax=ax))
        details += ["<h2>Log</h2>", facts(log_check.rows())]
        details.append(f'<div class="plots">{plot}<div></div></div>')
    if model is not None:
        plot = picture("The model's response.", lambda ax: model.plot(ax=ax))
        details += ["<h2>Model</h2>", facts(model_rows(model, model.plant))]
        details.append(f'<div class="plots">{plot}<div></div></div>')
    if trend is None and isinstance(log, tuple | list):
        trend = checked_log(design, *log)[1]
        trend.skip = getattr(log, "skip", ())
    poor = " poor" if any(x.flag for x in findings) else ""
    body = [
        f"<h1>{escape(title)}</h1>",
        first_screen(
            design, rule, findings, trend, seed, worded, bool(model and model.integrators)
        ),
        "<h2>Verdict</h2>",
        f'<p class="headline{poor}">{escape(headline(findings))}</p>',
        facts(x._replace(text=worded(x.text)) for x in findings),
        "<h2>Design</h2>",
        facts(summary_rows(design)),
        *details,
        f'<h2>Plots</h2><div class="plots">{"".join(figures(design, simulated))}</div>',
        _gains(design),
        _certificate(design, verification),
        f"<footer>lmi_design {__version__}</footer>",
    ]
    warn_of_missing_letters([*(plant.input_names or ()), *(plant.output_names or ())])
    page = document(title, body)
    write_atomically(path, lambda file: file.write(page.encode(errors="replace")))
    return findings


def _checked_log(design: Design, log: object, rule: Rule) -> LogCheck:
    """Return the check of the log under the report's rule. Its plant may have gained names."""
    if isinstance(log, tuple | list) and len(log) == 2:
        return check_log(design, *log, skip=getattr(log, "skip", ()), rule=rule)
    if not isinstance(log, LogCheck):
        raise ArgumentError("log must be the pair (u, y), or the result of check_log.")
    plant = with_names(design.plant, log.plant.input_names, log.plant.output_names)
    if log.plant != plant or log.rule != rule:
        raise ArgumentError(
            "That log was checked with another plant or rule than this report's. Pass log=(u, y)."
        )
    return log


def _steps(design: Design, rule: Rule) -> int:
    """Return the length of a simulated run."""
    return math.ceil(min(_MOST_STEPS, _DOUBLINGS * design.doubling_time)) + rule.window


def _informed_findings(design: Design, rule: Rule, runs: int, seed: int) -> list[Finding]:
    """Return the findings on an informed attack, which need no model of the controller."""
    attack, steps = InformedAttack(), _steps(design, rule)
    result = simulate(
        simulable(design), attack=attack, steps=steps, runs=runs, seed=seed, rule=rule
    )
    findings = [opening.informed(design, result.summary())]
    if design.plant.has_range:
        pinned = delays(stand_in(design, pinned=True), rule, attack, steps, runs, seed)
        findings.append(opening.at_a_limit(pinned))
    if design.loop.closed:
        moved = result.movement()
    else:
        moved = movement_by_input(result.engine, result.detection_times(), design.plant)
    return [*findings, opening.movement(design, moved)]


def _offset_findings(design: Design, rule: Rule, runs: int) -> list[Finding]:
    """Return the findings on replays off the setpoint: the movement, and the safe range."""
    steps = max(_steps(design, rule), RUN_LENGTH * design.deadline.steps if design.deadline else 0)
    try:
        damage = worst_damage(design, rule, steps, min(max(runs, _FEWEST_OFFSETS), OFFSETS))
    except PlantError:  # the controller is unknown, and the model has no LQG to stand in for it
        text = "Simulating that needs a model of the controller. Give `controller=` to get it."
        return [Finding("Off the setpoint", text, "The controller is unknown")]
    findings = [opening.off_the_setpoint(design, damage)]
    if design.plant.has_safe_range:
        findings.append(opening.safe_range(design, earliest_escape(design, rule, steps)))
    return findings


def _replay_findings(
    design: Design, rule: Rule, runs: int, seed: int
) -> tuple[list[Finding], list[str], tuple[SimulationResult, int]]:
    """Return the findings on a replay, its section, and the runs with their recording's length."""
    steps = _steps(design, rule)
    attack, plant = ReplayAttack(max(ReplayAttack.record, 2 * steps)), design.plant
    run = partial(simulate, steps=steps, runs=runs, seed=seed, rule=rule)
    result = run(design, attack=attack)
    idle = Detector(0.0, np.zeros((1, plant.p)), np.zeros((plant.m, 1)))
    plain = run(replace(design, detector=idle, dither=0.0), attack=attack, test="chi-square")
    findings = opening.detection(result.summary(), plain.summary())
    section = [
        "<h2>Detection</h2>",
        f"<p>{runs} simulated replays of a {attack.record}-step recording, with seed {seed}.</p>",
        facts(detection_rows(result, result.movement())),
    ]
    return findings, section, (result, attack.record)


def _gains(design: Design) -> str:
    plant, gains = design.plant, {"L": design.plant.kalman.L}
    if not design.external:
        gains["K"] = design.loop.K
    elif design.controller_model is not None:
        gains |= {f"controller {x}": getattr(design.controller_model, x) for x in "ABCD"}
    return fold(
        "Plant and gains",
        "<p>x⁺ = Ax + Bu + w and y = Cx + v, with noise covariances Q and R, and cost weights W "
        "and U.</p>",
        matrices({name: getattr(plant, name) for name in "ABCQRWU"}),
        "<p>The filter's gain L, and the controller.</p>",
        matrices(gains),
        "<p>The generator: ζ⁺ = Ãζ + M̃(y − Cx̂), and K̃ζ is added to the input.</p>",
        matrices({f"{name}̃": getattr(design.detector, name) for name in "AMK"}),
    )


def _certificate(design: Design, verification: Verification) -> str:
    z = design.certificate.eigenvalue
    return fold(
        "Certificate",
        "<p>Every claim was checked again from the matrices, without a solver.</p>",
        table(
            [(x.name, "passed" if x.passed else "FAILED", x.detail) for x in verification.checks]
        ),
        f"<p>Δ has the eigenvalue {z.real if z.imag == 0 else z:.9g}. "
        "Ã is stable, because lyapunov − Ã·lyapunov·Ãᵀ is positive definite for</p>",
        matrices({"lyapunov": design.certificate.lyapunov}),
    )
