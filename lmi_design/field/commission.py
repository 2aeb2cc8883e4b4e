"""``commission``: plan a design for a deadline, and calibrate it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from .._display import duration
from .._numerics.linalg import guarded
from .._numerics.process_state import blas_threads_for
from .._numerics.values import Array
from ..design.calibration import Conditions
from ..design.deadline import Deadline
from ..design.findings import logs_leave_safe_range, safe_advice, sensor_findings, warned
from ..design.quiet import quiet_figures
from ..design.result import Design
from ..detection.gate import Gate
from ..detection.rule import Rule
from ..errors import ArgumentError, InfeasibleError, LMIDesignError, NumericalError, warn
from ..files.logs.loading import Log
from ..model.checks import Names, System, channel_name
from ..model.limits import LimitFields, Limits
from ..model.plant import Plant
from ..model.scalars import PerActuator, settings
from ..simulation.deadline_search import USUAL_GROWTH, cheapest_in_time
from ..simulation.harm import earliest_escape
from ..simulation.replays import RUN_LENGTH
from ..synthesis.designer import Designer
from .calibrate import NormalLog, Survey, calibrated
from .identification.changes import Signals
from .identification.identified import Identification
from .log import checked_log_alone
from .site import Site, best_angle, checked_safe_range, trusted_angles, usable_angles

# --------------------------------------------------------------------------------------------------
# Find the design for a deadline, or the reason why there is none.

_DITHER = 0.1  # for a quantised sensor; a larger one adds more loss than it saves delay
_BAND = 1.03  # the factor by which the mode may lie off the chosen frequency
_SAFE_TRIES = 3  # shorter deadlines that are tried, to keep the outputs in their safe range
_DOUBLINGS = 10  # of a deadline that cannot be met, in the search for one that can

Progress = Callable[[], object]


class Planner:
    """Design generators for one site, one log and one set of limits."""

    def __init__(self, site: Site, log: NormalLog, controller: Any, limits: dict[str, Any]) -> None:
        self.site, self.log = site, log
        dither = _DITHER if site.changes.quanta.any() else 0.0
        self.options: dict[str, Any] = limits | {"controller": controller, "dither": dither}
        self.limits = Designer(site.plant, **self.options).limits

    def _angles(self, goal: Deadline) -> Array:
        return trusted_angles(self.site, USUAL_GROWTH / goal.steps, self.limits)

    def design(self, goal: Deadline, progress: Progress, ranged: bool = True) -> Design | None:
        """Return the cheapest design found, before its calibration, or None.

        With ``ranged=False`` the inputs' range is ignored, to tell whether it causes a failure.
        """
        if not len(angles := self._angles(goal)):
            return None
        site, options = self.site, self.options.copy()
        low, high = self.limits.band or (0, math.inf)
        angle = best_angle(site, angles, USUAL_GROWTH / goal.steps, self.limits)
        frequency = angle / site.signals.dt
        options["band"] = max(low, frequency / _BAND), min(high, frequency * _BAND)
        free: dict[str, Any] = {} if ranged else {"u_min": None, "u_max": None}
        designer, designed = Designer(replace(site.plant, **free), **options), []

        def setting(design: Design) -> tuple[Rule, Conditions]:
            designed.append(progress())
            survey = Survey(design, self.log)
            return survey.rule()[0], survey.conditions(running=False)

        try:
            best = cheapest_in_time(designer, goal, setting)
        except (InfeasibleError, NumericalError):
            if designed:  # the log is at fault, and not the growth rate
                raise
            return None
        return best if best.deadline and best.deadline.met else None

    def safe_steps(self, design: Design, goal: Deadline, progress: Progress) -> int | None:
        """Return a shorter deadline that keeps a replay within the safe range.

        That is None if the design does so already, and 0 if none is found.
        """
        for attempt in range(_SAFE_TRIES + 1):
            escape = earliest_escape(design, design.rule or Rule(), RUN_LENGTH * goal.steps)
            if escape is None:
                return goal.steps if attempt else None
            goal = replace(goal, steps=escape.safe_steps(goal.steps))
            found = self.design(goal, progress) if goal.steps and attempt < _SAFE_TRIES else None
            if found is None:
                break
            design = calibrated(found, self.log, running=False, learn=False)
        return 0

    def failure(self, goal: Deadline, progress: Progress) -> LMIDesignError:
        """Say why there is no design, with a longer deadline at which there is one."""
        dt, longer = self.site.signals.dt, self._longer_deadline(goal, progress)
        usable = usable_angles(self.site, USUAL_GROWTH / goal.steps, self.limits)
        if longer is None and usable.any() and not len(self._angles(goal)):
            return self.site.too_uncertain(usable)
        advice = "No longer deadline was met either. Check the range and the limits."
        if longer is not None:
            advice = f"A deadline of {duration(longer, dt)} can be met."
        if self.site.identification is None and usable.any() and not len(self._angles(goal)):
            advice += (
                " At the frequencies that the deadline needs, the log does not confirm the given "
                "plant. Correct it, or leave out `plant=` to use the log's model."
            )
        return InfeasibleError(
            f"No design was found that meets the deadline of {duration(goal.steps, dt)} with a "
            f"probability of {goal.probability:g}: {self._cause(goal, usable, progress)}. {advice}"
        )

    def _longer_deadline(self, goal: Deadline, progress: Progress) -> int | None:
        """Double the deadline until it can be met, and return it, or None."""
        for doubling in range(1, _DOUBLINGS + 1):
            try:
                if self.design(replace(goal, steps=goal.steps << doubling), progress) is not None:
                    return goal.steps << doubling
            except ArgumentError:  # the log is too short for so long a window
                break
        return None

    def _cause(self, goal: Deadline, usable: Array, progress: Progress) -> str:
        if not len(self._angles(goal)):
            what = (
                "the band allows"
                if self.limits.band and not usable.any()
                else "the model is trusted for"
            )
            return f"whatever the inputs' range, it needs a faster mode than {what}"
        if self.site.plant.has_range and self.design(goal, progress, ranged=False) is not None:
            return "the signal that it needs does not fit within the inputs' range"
        given = [x for x in settings(Limits) if getattr(self.limits, x) != getattr(Limits(), x)]
        if named := " and ".join(x for x in given if x != "band"):
            return f"whatever the inputs' range, no generator that keeps to {named} is fast enough"
        return (
            "whatever the inputs' range, a replay cannot grow so soon to the threshold that the "
            "log's steps and spikes need"
        )


# --------------------------------------------------------------------------------------------------
# From a log to a calibrated design for the user's own controller.

_LARGE_INJECTION = 0.1  # a warning is given if the RMS of ξ is above this share of an input's range


class Commissioned(NamedTuple):
    """The design, and the identification unless the plant was the user's own."""

    design: Design
    identification: Identification | None


def commission(
    u: ArrayLike,
    y: ArrayLike,
    *,
    dt: float,
    u_min: PerActuator | None,
    u_max: PerActuator | None,
    y_min: PerActuator | None = None,
    y_max: PerActuator | None = None,
    steps: int | None = None,
    seconds: float | None = None,
    probability: float = 0.95,
    plant: Plant | System | None = None,
    controller: System | None = None,
    input_names: Names | None = None,
    output_names: Names | None = None,
    skip: Iterable[tuple[int, int]] = (),
    missing: Literal["alarm", "ignore"] = "alarm",
    **limits: Unpack[LimitFields],
) -> Design:
    """Turn a log of normal operation into a calibrated design that runs beside your controller.

    It identifies the plant, puts the growing mode where the model is trusted and the log is quiet,
    finds the cheapest generator that meets the deadline, and calibrates its rule. A quantised
    sensor gets dither. Each input is weighted by its range, unless ``plant`` is a Plant. The
    design still needs a trial: a log made with the generator on, and passed to :func:`calibrate`.
    See docs/logs.md.

    Parameters
    ----------
    u, y, dt, input_names, output_names
        The log, as for :func:`identify`. It should hold the steps, loads and spikes that the loop
        will meet; 10,000 rows are usually enough.
    u_min, u_max
        The absolute range of the inputs, as for :class:`Plant`.
    y_min, y_max
        The absolute safe range of the outputs. If a replay can leave it before it is caught, a
        warning says so, and gives a deadline that prevents it if one is found.
    steps, seconds
        The deadline for detecting a replay, in steps or in seconds. Give one of them.
    probability
        The share of replays that must be detected by then. It is confirmed by simulating the model,
        for recordings and frozen values at any offset, a setpoint that moves, and the log's share
        of lost samples. The design keeps both as its ``deadline``.
    plant
        Your own model, in place of an identified one. Only its noise and its drift are fitted.
        A :class:`Plant` keeps its own weights.
    controller
        A model of your controller, as for :func:`synthesize`. It adds the costs and the margins.
    skip, missing
        As for :func:`calibrate`. Skipped rows are left out of the model too.
    **limits
        Any limits of :func:`synthesize`. ``against`` and ``min_disk_margin`` need ``controller``.
        ``order`` is that of the generator. The design's own ``band`` is a narrow one around the
        chosen mode.

    Returns
    -------
    Design
        Ready for ``Monitor(design)``, which takes your controller's output as ``command``.

    Raises
    ------
    ExcitationError
        The model is too uncertain. The message says what to record.
    InfeasibleError
        The deadline cannot be met within the range, or every rule that does not fire on the log
        would also miss a replay.
    ArgumentError
        u and y are swapped, a column is constant, or the log holds a replay.

    Examples
    --------
    >>> import lmi_design as ld
    >>> u, y = ld.examples.heater_log(3000)
    >>> design = ld.commission(u, y, dt=1, u_min=0, u_max=100, seconds=200)
    >>> ld.Monitor(design).step(50.0, command=48.0).u.tolist()
    [48.0]
    """
    log = checked_log_alone(u, y, dt, input_names, output_names)
    goal = Deadline.checked(probability, log.dt, steps, seconds)
    options: dict[str, Any] = {
        "plant": plant,
        "controller": controller,
        "skip": skip,
        "missing": missing,
        "y_min": y_min,
        "y_max": y_max,
    }
    with tqdm(
        bar_format="{desc}: {elapsed}", disable=None, leave=False, delay=1, miniters=0
    ) as bar:
        return commissioned(log, goal, u_min, u_max, bar, **options, **limits).design


@guarded("commissioning the monitor")
def commissioned(
    log: Log,
    goal: Deadline,
    u_min: Any,
    u_max: Any,
    bar: Any,
    *,
    plant: Any = None,
    controller: Any = None,
    skip: Any = (),
    missing: Any = "alarm",
    y_min: Any = None,
    y_max: Any = None,
    **limits: Any,
) -> Commissioned:
    """Do the work of :func:`commission`, and show its stages on a progress bar."""
    if unknown := limits.keys() - settings(Limits).keys():
        name = next(iter(unknown))
        raise ArgumentError(f"commission has no argument {name!r}. See help(commission).")
    if isinstance(controller, str) and controller != "external":
        raise ArgumentError(
            "commission keeps your own controller. Give its model, or leave it out."
        )
    goal.runs(1)  # raises if the goal is too large to simulate
    normal = NormalLog.of(log, skip, missing)
    y = np.where(normal.kept[:, None], log.y, np.nan)
    signals = Signals.of(Log(log.u, y, log.dt, log.input_names, log.output_names))

    def stage(name: str) -> Callable[[], object]:
        bar.set_description_str(name, refresh=False)
        return lambda: bar.update(0)

    safe_range = checked_safe_range(signals, y_min, y_max)
    site = Site.of(signals, u_min, u_max, plant, stage("identifying"))
    site = site._replace(plant=replace(site.plant, **safe_range))
    planner = Planner(site, normal, "external" if controller is None else controller, limits)
    with blas_threads_for(site.plant.n):
        design = planner.design(goal, stage("designing"))
        if design is None:
            raise planner.failure(goal, stage("looking for a deadline that can be met"))
        stage("calibrating")
        design = calibrated(design, normal, running=False, learn=False)
        if design.plant.has_safe_range and design.deadline:
            safe = planner.safe_steps(design, goal, stage("checking the safe range"))
            design = replace(design, deadline=replace(design.deadline, safe_steps=safe))
    _warn_of_weaknesses(design, site)
    return Commissioned(design, site.identification)


def _warn_of_weaknesses(design: Design, site: Site) -> None:
    plant = design.plant
    site.warn_if_inaccurate(abs(np.angle(design.certificate.eigenvalue)))
    shares = quiet_figures(design.loop, design.detector, Gate.of(design.rule, plant)).injection
    shares = shares / (plant.u_max - plant.u_min)
    for i in np.flatnonzero(shares > _LARGE_INJECTION).tolist():
        warn(
            f"The signal takes {shares[i]:.0%} of the range of "
            f"{channel_name(plant.input_names, 'input', i)} in quiet operation. A longer deadline "
            "needs less."
        )
    if logs_leave_safe_range(design):
        warn("The log itself leaves the safe range. Check `y_min=, y_max=`.")
    elif design.deadline and design.deadline.safe_steps is not None:
        warn(
            f"A replay can leave the safe range before it is caught. {safe_advice(design.deadline)}"
        )
    for finding in sensor_findings(warned(design)):
        warn(finding.text)
