"""From a log to a plant."""

from collections.abc import Callable

from numpy.typing import ArrayLike

from .._numerics.linalg import guarded
from .._numerics.threads import blas_threads_for
from .._numerics.values import Array
from ..model import checks
from ..model.names import Names
from . import excitation
from .assembly import identified
from .changes import Changes
from .estimate import Estimate, estimate
from .result import Identification
from .search import MOST_DEGREE
from .signals import Signals

_EXACT_LAW = 0.05  # of a command's changes: the most that its rounding leaves unexplained
_ONE_WAY = 0.2  # u is taken for the effect if it explains less than this share of what y does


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

    The loop may be open or closed. A closed one needs setpoint changes or a probe. The plant may
    have dead time of up to 160 steps, and may be unstable or integrate. Spikes and gaps are passed
    over.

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
        What to call the columns.

    Returns
    -------
    Identification
        Its ``plant`` is ready for :func:`synthesize`. ``print`` it for what to check.

    Raises
    ------
    ExcitationError
        The log does not show some input's effect. The message says what to record.
    ArgumentError
        u and y are swapped, a column is constant, or the log is too short.

    Examples
    --------
    >>> import lmi_design as ld
    >>> found = ld.identify(*ld.examples.heater_log(3000), dt=1)
    >>> bool(found.relative_error(0.1) < 0.05)
    True
    """
    signals = Signals.of(u, y, dt, input_names, output_names)
    return identified(signals, checked_estimate(signals, order, lambda: None))


@guarded("identifying the plant")
def checked_estimate(
    signals: Signals, order: int | None, step: Callable[[], object], widths: Array | None = None
) -> Estimate:
    """Return the estimate, or say why there is none. ``widths`` are those of the inputs' ranges."""
    if order is not None:
        most = min(MOST_DEGREE, len(signals.y) // 10 - 1) * signals.y.shape[1]
        order = checks.integer("order", order, 1, most)
    log = Changes.of(signals.u, signals.y)
    with blas_threads_for(len(log.scales)):
        if excitation.answers_within_a_row(log):
            raise excitation.swapped(same_row=True)
        found = estimate(log, order, step)
        if not (unknown := found.unknown_inputs):
            return found
        quick_enough = len(log.scales) == 2
        reverse = estimate(Changes.of(signals.y, signals.u), None, step, thorough=quick_enough)
    # A controller is also a system from y to u. But it is exact, and seldom rests.
    controller = reverse.error_size < _EXACT_LAW and not reverse.regression.log.step_test
    one_way = found.explained < _ONE_WAY * reverse.explained or reverse.regression.log.step_test
    if one_way and not controller and not reverse.unknown_inputs:
        raise excitation.swapped(same_row=False)
    best = float(found.doubt.min(axis=0)[unknown].min())
    raise excitation.too_little(log, unknown, best, signals.dt, signals.input_names, widths)
