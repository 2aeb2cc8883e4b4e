"""``calibrate``: set a design's rule from a log of normal operation."""

from dataclasses import replace
from typing import Literal

from numpy.typing import ArrayLike

from .._display import duration
from .._numerics.linalg import guarded
from ..design.calibration import Calibration
from ..design.findings import deadline_findings
from ..design.reach import require_usable
from ..design.result import Design, require_design
from ..detection.matched import require_matched
from ..detection.rule import Rule
from ..errors import warn
from ..model import checks
from ..simulation.attack import InformedAttack
from ..simulation.deadline_search import with_checked_deadline
from ..simulation.delay import affordable, delays, for_quiet_plant, horizon, simulable
from ..simulation.outcomes import DetectionSummary
from .log import Skip, checked_log, frame_names, is_renamed
from .same_loop import require_same_loop
from .survey import NormalLog, Survey
from .trial import trial_steps

_RUNS = 200  # simulated replays that confirm the rule
_SEED = 314_159  # fixed, so that a calibration is repeatable
_MIN_DETECTED_SHARE = 0.95  # a rule that detects fewer of those replays is refused


@guarded("calibrating the rule")
def calibrate(
    design: Design,
    u: ArrayLike,
    y: ArrayLike,
    *,
    skip: Skip = (),
    missing: Literal["alarm", "ignore"] = "alarm",
    generator_running: bool | None = None,
    learn_detections: bool = False,
) -> Design:
    """Return the design with a rule that is set from a log of normal operation.

    The rule gets a cutoff, a threshold, a window, β and a warm-up, with a margin above the worst
    values in the log. Its gate clips, unless the design's rule has a cutoff already. The design's
    ``deadline`` is checked again, and a warning says if the new rule misses it.

    The log should hold the steps, loads and spikes that the loop will meet.
    Calibrating the result again on another log keeps what the earlier logs showed. A log made with
    the generator on also counts as the trial. See docs/logs.md for the method.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`load_design`, or an earlier calibration.
    u, y
        The log, as for :func:`check_log`.
    skip
        Stretches to leave out, each as a pair (first row, last row), counted from 0, such as the
        ``skip`` of a log with a mode column. An array with True for each such row will do too.
    missing
        As for the :class:`Monitor` that will run. With ``"alarm"``, the rule allows for the log's
        gaps.
    generator_running
        Whether the generator was on while the log was made. By default this is inferred from the
        log.
    learn_detections
        A log with the generator on is refused if some rows look like a replay. True treats those
        rows as normal operation. Pass it only when you are sure that the detection was false.

    Returns
    -------
    Design
        The same generator, with its ``rule`` and its ``calibration``. Print it to see what the
        logs support, and how much delay the rule's margins add.

    Raises
    ------
    ArgumentError
        The log is too short, comes from another loop, or holds what may be a replay or a frozen
        sensor. The message names the rows.
    InfeasibleError
        The trial failed, or every rule that does not fire on the log would also miss a replay.

    Examples
    --------
    >>> import lmi_design as ld
    >>> plant = ld.Plant(0.9, 0.1, 1, Q=1e-3, R=0.01, drift=1e-3)
    >>> steps = {"load": lambda t: t // 700 % 2, "steps": 3000, "runs": 1}
    >>> log = ld.simulate(plant, keep_trajectories=True, **steps).trajectories
    >>> rule = ld.calibrate(ld.synthesize(plant, 1.02), log.u[0], log.y[0]).rule
    >>> rule.beta, rule.window
    (43, 682)
    """
    design, log = checked_log(require_design(design), u, y)
    require_matched(design.matched_filter)
    running = checks.answer("generator_running", generator_running)
    learn = bool(checks.answer("learn_detections", learn_detections))
    normal = NormalLog.of(log, skip, missing)
    renamed = is_renamed(design.plant, frame_names(u), frame_names(y))
    require_same_loop(design, log, normal.kept, renamed, strict=True)
    return calibrated(Survey(design, normal), running, learn)


def calibrated(survey: Survey, running: bool | None, learn: bool) -> Design:
    """Do the work of :func:`calibrate`, on arguments that have been checked."""
    design = survey.design
    running, trial = survey.validate(running, learn)
    trial = trial or getattr(design.calibration, "trial", None)
    if running and trial is None and design.loss:
        warn(
            "The generator was on, but the log is too short to count as a trial. Run it for "
            f"{duration(trial_steps(design), design.plant.dt)}, and calibrate with that log."
        )
    (rule, evidence), conditions = survey.rule(), survey.conditions(running)
    summary = replay_delays(design, rule, conditions.variance_ratio)
    if summary.share < _MIN_DETECTED_SHARE:
        raise survey.threshold_error(rule, summary)
    # A commissioning has just checked its deadline for this very rule.
    checked = design.rule is None and design.deadline and design.deadline.rule == rule
    price = survey.price(rule, conditions, running)
    gains = survey.quiet_gains(rule, conditions, running)
    record = Calibration(rule, evidence, 0, 0, 0, trial, conditions, price, gains)
    design = with_calibration(design, record, summary)
    if not (checked and design.deadline and design.deadline.met):
        design = with_checked_deadline(design, rule)
    for finding in deadline_findings(design, rule):
        if finding.flag:
            warn(finding.text)
    return design


def with_calibration(design: Design, record: Calibration, summary: DetectionSummary) -> Design:
    """Return the design with a calibration's rule, and with the delays of ``summary`` in it."""
    require_usable(design, record.rule)
    plain = replay_delays(design, Rule(test="matched"), record.conditions.variance_ratio)
    times = (min(x, summary.steps) for x in (summary.median, summary.percentile_95, plain.median))
    delay, late_delay, plain_delay = map(float, times)
    record = replace(record, delay=delay, late_delay=late_delay, plain_delay=plain_delay)
    return replace(design, rule=record.rule, calibration=record)


def replay_delays(design: Design, rule: Rule, variance_ratio: float) -> DetectionSummary:
    """Simulate the detection delays of a replay that has no splice to reveal it.

    ``variance_ratio`` is the residual's variance in quiet operation, divided by the model's.
    """
    design, rule = for_quiet_plant(design, rule, variance_ratio)
    steps = horizon(design, rule)
    return delays(simulable(design), rule, InformedAttack(), steps, affordable(_RUNS, steps), _SEED)
