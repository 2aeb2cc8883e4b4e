"""``commission``: from a log, and then a trial, to a calibrated design for your own controller."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from .._numerics.linalg import guarded
from .._numerics.process_state import blas_threads_for
from ..design.deadline import Deadline
from ..design.findings import logs_leave_safe_range, safe_advice, sensor_findings, warned
from ..design.quiet import quiet_figures
from ..design.result import Design
from ..design.summary import gains_text
from ..detection.gate import Gate
from ..errors import ArgumentError, warn
from ..files.logs.loading import Log
from ..model.checks import Names, System, actuator_fields, channel_name
from ..model.limits import LimitFields, Limits
from ..model.plant import Plant
from ..model.scalars import PerActuator, settings
from .identification.changes import Signals
from .identification.identified import Identification
from .learning import Lesson
from .log import Skip, checked_log, checked_log_alone, without_rows
from .planner import Planner
from .site import Site, checked_safe_range
from .survey import NormalLog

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
    deadband: PerActuator | None = None,
    u_rate: PerActuator | None = None,
    trial: tuple[ArrayLike, ArrayLike] | None = None,
    steps: int | None = None,
    seconds: float | None = None,
    probability: float = 0.95,
    plant: Plant | System | None = None,
    controller: System | None = None,
    input_names: Names | None = None,
    output_names: Names | None = None,
    skip: Skip = (),
    missing: Literal["alarm", "ignore"] = "alarm",
    **limits: Unpack[LimitFields],
) -> Design:
    """Turn a log of normal operation into a calibrated design that runs beside your controller.

    It identifies the plant, puts the growing mode where the model is trusted and the log is quiet,
    finds the cheapest generator that meets the deadline, and calibrates its rule. A quantised
    sensor gets dither. Each input is weighted by its range, unless ``plant`` is a Plant. The
    design still needs a trial: run ``Monitor(design, trial=True)``, and make the same call again
    with that log as ``trial``. See docs/logs.md.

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
    deadband, u_rate
        How far each actuator may lag its command, and its fastest change per second, as for
        :class:`Plant`. A trial finds the dead band. The rate limit must be given.
    trial
        The pair (u, y) that was logged with the design that this call gives without it. The dead
        band and the gain at the mode are learnt from it, and the design is made again for the same
        deadline, with its mode where it was.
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
        chosen mode. ``min_gain`` is 0.3 by default, and lower if the logs show a gain below 0.6
        times the model's. If that default gives no design, it is raised with a warning.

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
        would also miss a replay, or the trial failed.
    ArgumentError
        u and y are swapped, a column is constant, the rows are compressed or averaged, the log
        holds a replay, or the trial's log lacks this design's signal.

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
        "deadband": deadband,
        "u_rate": u_rate,
        "trial": trial,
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
    deadband: Any = None,
    u_rate: Any = None,
    trial: Any = None,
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
    if isinstance(plant, Plant):  # its own values hold, unless others are given
        deadband = plant.deadband if deadband is None else deadband
        u_rate = plant.u_rate if u_rate is None else u_rate
    actuators: dict[str, Any] = actuator_fields(log.u.shape[1], deadband, u_rate)
    signals = Signals.of(without_rows(log, normal.kept), actuators["u_rate"])

    def stage(name: str) -> Callable[[], object]:
        bar.set_description_str(name, refresh=False)
        return lambda: bar.update(0)

    def planned(planner: Planner) -> Design:
        if (design := planner.design(goal, stage("designing"))) is None:
            raise planner.failure(goal, stage("looking for a deadline that can be met"))
        stage("calibrating")
        return planner.calibrated(design)

    safe_range = checked_safe_range(signals, y_min, y_max)
    site = Site.of(signals, u_min, u_max, plant, stage("identifying"))
    site = site._replace(plant=replace(site.plant, **safe_range, **actuators))
    tried = None if trial is None else _trial_log(site.plant, trial, missing)
    planner = Planner(site, normal, "external" if controller is None else controller, limits)
    with blas_threads_for(site.plant.n):
        design = planned(planner)
        if tried is not None and design.loss:
            stage("examining the trial")
            lesson = Lesson.of(design, tried)
            planner = planner.taught(lesson)
            design = lesson.recorded_in(planned(planner))
        if design.plant.has_safe_range and design.deadline:
            safe = planner.safe_steps(design, goal, stage("checking the safe range"))
            design = replace(design, deadline=replace(design.deadline, safe_steps=safe))
    _warn_of_weaknesses(design, planner)
    return Commissioned(design, site.identification)


def _trial_log(plant: Plant, trial: Any, missing: Any) -> NormalLog:
    if not isinstance(trial, tuple | list | Log) or len(pair := tuple(trial)) != 2:
        raise ArgumentError("`trial=` takes the log of the trial as a pair (u, y).")
    try:
        return NormalLog.of(checked_log(plant, *pair)[1], getattr(trial, "skip", ()), missing)
    except ArgumentError as error:
        text = str(error).replace("leave those rows out with `skip=`", "repeat the trial")
        raise ArgumentError(f"The log of the trial cannot be used. {text}") from None


def _warn_of_weaknesses(design: Design, planner: Planner) -> None:
    plant = design.plant
    planner.site.warn_if_inaccurate(abs(np.angle(design.certificate.eigenvalue)))
    if design.gain_range[0] > (wanted := planner.min_gains[0] or 1):
        warn(
            f"The design is {gains_text(design)}. None was found, at a fair cost, that stands a "
            f"fall of the plant's gain to {wanted:g} times the model's. A longer deadline may."
        )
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
