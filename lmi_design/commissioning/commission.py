"""From a log to a calibrated design for the user's own controller."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from .._numerics.linalg import guarded
from .._numerics.threads import blas_threads_for
from ..analysis.cutoff import Gate
from ..analysis.quiet import quiet_figures
from ..design.deadline import Deadline
from ..design.findings import sensor_findings, warned
from ..design.result import Design
from ..errors import ArgumentError, warn
from ..identification.result import Identification
from ..identification.signals import Signals
from ..logs.calibration import calibrated
from ..logs.log import Log, checked_log_alone
from ..logs.survey import NormalLog
from ..model.inputs import PerActuator, System
from ..model.limits import Limits
from ..model.names import Names, channel_name
from ..model.plant import Plant
from ..model.settings import settings
from ..synthesis.options import LimitFields
from .planner import Planner
from .site import Site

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
    steps, seconds
        The deadline for detecting a replay, in steps or in seconds. Give one of them.
    probability
        The share of replays that must be detected by then. It is confirmed by simulating the model,
        for a replay during which the setpoint stays where it is.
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

    site = Site.of(signals, u_min, u_max, plant, stage("identifying"))
    planner = Planner(site, normal, "external" if controller is None else controller, limits)
    with blas_threads_for(site.plant.n):
        design = planner.design(goal, stage("designing"))
        if design is None:
            raise planner.failure(goal, stage("looking for a deadline that can be met"))
        stage("calibrating")
        design = calibrated(design, normal, running=False, learn=False)
    _warn_of_weaknesses(design, site)
    return Commissioned(design, site.identification)


def _warn_of_weaknesses(design: Design, site: Site) -> None:
    plant = design.plant
    site.warn_if_inaccurate(abs(np.angle(design.certificate.eigenvalue)))
    shares = quiet_figures(design.loop, design.detector, Gate.of(design.rule)).injection
    shares = shares / (plant.u_max - plant.u_min)
    for i in np.flatnonzero(shares > _LARGE_INJECTION).tolist():
        warn(
            f"The signal takes {shares[i]:.0%} of the range of "
            f"{channel_name(plant.input_names, 'input', i)} in quiet operation. A longer deadline "
            "needs less."
        )
    for finding in sensor_findings(warned(design)):
        warn(finding.text)
