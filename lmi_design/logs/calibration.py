"""Set a design's rule from a log of normal operation."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from numpy.typing import ArrayLike

from .._numerics.linalg import guarded
from ..analysis.matched import require_matched
from ..analysis.rule import Rule
from ..design.calibration import Calibration
from ..design.reach import require_usable
from ..design.result import Design, require_design
from ..model import checks
from ..simulation.attack import InformedAttack
from ..simulation.delay import affordable, delays, for_quiet_plant, horizon, simulable
from ..simulation.detection import DetectionSummary
from . import rule_choice
from .frames import with_frame_names
from .recording import Recording
from .survey import Survey

_RUNS, _SEED = 200, 314_159  # of the simulated replays
_CAUGHT = 0.95  # of them, at least


@guarded("calibrating the rule")
def calibrate(
    design: Design,
    u: ArrayLike,
    y: ArrayLike,
    *,
    skip: Iterable[tuple[int, int]] = (),
    missing: Literal["alarm", "ignore"] = "alarm",
    generator_running: bool | None = None,
    learn_detections: bool = False,
) -> Design:
    """Return the design with a rule that a log of normal operation bears out.

    The rule gets a cutoff, a threshold, a window, β and a warm-up. The log should hold the steps,
    loads and spikes that the loop will meet. Calibrating the result again on another log keeps what
    the earlier ones showed. A log with the generator on also counts as the trial.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`load_design`, or an earlier calibration.
    u, y
        The log, as for :func:`check_log`.
    skip
        Stretches to leave out, each as its first and its last row, counted from 0.
    missing
        As for the :class:`Monitor` that will run. With "alarm", the rule allows for the log's gaps.
    generator_running
        Whether the generator was on while the log was made. By default the log itself must show it.
    learn_detections
        Learn the rows at which a log with the generator on looks like a replay. Pass True only
        when you are sure that the detection was false.

    Returns
    -------
    Design
        The same generator, with its ``rule`` and its ``calibration``. ``print`` it for what the
        logs support, and what the rule costs in delay.

    Raises
    ------
    ArgumentError
        The log is too short, or holds what may be a replay or a frozen sensor. The message names
        the rows.
    InfeasibleError
        The trial failed, or a rule that keeps the log quiet could not catch a replay.

    Examples
    --------
    >>> import lmi_design as ld
    >>> plant = ld.Plant(0.9, 0.1, 1, Q=1e-3, R=0.01, drift=1e-3)
    >>> steps = {"load": lambda t: t // 700 % 2, "steps": 3000, "runs": 1}
    >>> log = ld.simulate(plant, keep_trajectories=True, **steps).trajectories
    >>> rule = ld.calibrate(ld.synthesize(plant, 1.02), log.u[0], log.y[0]).rule
    >>> rule.beta, rule.window
    (125, 500)
    """
    design = with_frame_names(require_design(design), u, y)
    require_matched(design._matched)
    lost_alarms = checks.missing_alarms(missing)
    running = checks.answer("generator_running", generator_running)
    earlier = rule_choice.earlier_evidence(design)
    survey = Survey(design, earlier, Recording.of(design.plant, u, y), skip)
    trusted = bool(checks.answer("learn_detections", learn_detections))
    trial = survey.vet(running, lost_alarms, trusted) or getattr(design.calibration, "trial", None)
    evidence = earlier.joined(survey.evidence(lost_alarms))
    rule = rule_choice.chosen_from(design, evidence)
    survey.require_few_alarms(rule, lost_alarms)
    level = survey.quiet_share()
    caught = replay_delays(design, rule, level)
    if caught.share < _CAUGHT:
        raise survey.too_high(rule, caught)
    require_usable(design, rule)
    plain = replay_delays(design, Rule(test="matched"), level)
    times = (min(x, caught.steps) for x in (caught.median, caught.percentile_95, plain.median))
    delay, late_delay, plain_delay = map(float, times)
    calibration = Calibration(rule, evidence, delay, late_delay, plain_delay, trial)
    return replace(design, rule=rule, calibration=calibration)


def replay_delays(design: Design, rule: Rule, level: float) -> DetectionSummary:
    """Simulate a replay that joins up with the live signal, so that no splice gives it away."""
    design, rule = for_quiet_plant(design, rule, level)
    steps = horizon(design, rule)
    return delays(simulable(design), rule, InformedAttack(), steps, affordable(_RUNS, steps), _SEED)
