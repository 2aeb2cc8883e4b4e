"""Identify a plant from a log, or say why the log gives no model."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from .._numerics.linalg import guarded
from .._numerics.threads import blas_threads_for
from .._numerics.values import Array
from ..logs.log import checked_log_alone
from ..model import checks
from ..model.names import Names
from . import excitation
from .assembly import identified
from .changes import Changes
from .estimate import Estimate, estimate
from .plausibility import inverted_inputs
from .result import Identification
from .search import MOST_DEGREE
from .signals import Signals

_EXACT_LAW = 0.05  # a controller's rounding leaves at most this share of its changes unexplained
_SAME_ROW = 0.97  # an input with a lower external share responds to the y of its own row
_ONE_WAY = 0.2  # u and y are swapped if u explains less than this share of what y explains


def identify(
    u: ArrayLike,
    y: ArrayLike,
    *,
    dt: float,
    order: int | None = None,
    input_names: Names | None = None,
    output_names: Names | None = None,
) -> Identification:
    """Find the smallest linear model that a log supports, and how far it can be trusted.

    The loop may be open or closed. A closed loop needs setpoint changes or a probe. The plant may
    have dead time of up to 160 steps, and may be unstable or integrate. Spikes and gaps are left
    out of the fit. See docs/logs.md for the method.

    Parameters
    ----------
    u, y
        Absolute values with one row per step: ``y[t]`` was measured, and then ``u[t]`` applied.
        NaN marks a gap.
    dt
        The period in seconds.
    order
        The number of states, without those of the dead time. By default the data choose it.
    input_names, output_names
        The names of the columns. By default they are those of pandas frames, if any.

    Returns
    -------
    Identification
        The ``plant``, which is ready for :func:`synthesize`, and its gains, time constants, dead
        times and errors. Print it, and compare those figures with what you know of the plant.

    Raises
    ------
    ExcitationError
        The log does not show some input's effect. The message says what to record.
    ArgumentError
        u and y are swapped, a column is constant, the sensor is slower than the log, or the log is
        too short or has too many gaps.

    Examples
    --------
    >>> import lmi_design as ld
    >>> found = ld.identify(*ld.examples.heater_log(3000), dt=1)
    >>> bool(found.relative_error(0.1) < 0.05)
    True
    """
    signals = Signals.of(checked_log_alone(u, y, dt, input_names, output_names))
    return identified(signals, checked_estimate(signals, order, lambda: None))


@guarded("identifying the plant")
def checked_estimate(
    signals: Signals, order: int | None, progress: Callable[[], object], widths: Array | None = None
) -> Estimate:
    """Return the estimate, or raise an error that says why there is none.

    ``progress`` is called after each fit. ``widths`` are the widths of the inputs' ranges, which
    limit the probe that an error suggests.
    """
    if order is not None:
        most = min(MOST_DEGREE, len(signals.y) // 10 - 1) * signals.y.shape[1]
        order = checks.integer("order", order, 1, most)
    log = Changes.of(signals.u, signals.y)
    with blas_threads_for(len(log.scales)):
        if excitation.swapped_within_a_row(log):
            raise excitation.swapped(same_row=True)
        found = estimate(log, order, progress)
        inverted, unknown = inverted_inputs(found), found.unknown_inputs
        if not (inverted or unknown):
            return found
        if _runs_backwards(signals, found, progress):
            raise excitation.swapped(same_row=False)
    cause = excitation.INVERSE
    if not inverted:
        cause = excitation.uncertainty_text(found.relative_error.min(axis=0)[unknown].min())
    raise excitation.too_little(log, sorted({*inverted, *unknown}), cause, signals, widths)


def _runs_backwards(signals: Signals, forward: Estimate, progress: Callable[[], object]) -> bool:
    """Whether a log that gives no model from u to y has a plant from y to u.

    A controller is also a system from y to u. Unlike a plant, it responds within the same row, or
    it follows an exact law while y keeps changing.
    """
    log = forward.regression.log
    if excitation.external_share(log).min() < _SAME_ROW:
        return False
    single_loop = len(log.scales) == 2
    reverse = estimate(Changes.of(signals.y, signals.u), None, progress, thorough=single_loop)
    if reverse.unknown_inputs:
        return False
    if reverse.regression.log.step_test:
        return True
    return reverse.error_size >= _EXACT_LAW and forward.explained < _ONE_WAY * reverse.explained
