"""The least loss over a range of growth rates."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np

from .._display import data_frame, notebook_html
from .._numerics.linalg import guarded
from .._numerics.values import Array, Value
from ..analysis.bound import lower_bound
from ..design.result import Design
from ..design.summary import figure
from ..errors import ArgumentError, InfeasibleError, NumericalError
from ..model import checks
from ..model.inputs import System
from ..model.plant import Plant
from .designer import Designer
from .options import Options
from .path_check import require_path

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Tradeoff(Value):
    """The least loss found at each δ, with its bound.

    Where the limits or double precision allow no design, the loss is ``inf``, the design is None,
    and ``failures`` holds the reason.

    Attributes
    ----------
    plant, deltas, external
        What was asked for. With an external controller, the loss is the injected power.
    loss, lower_bound, designs, failures
        One entry per δ.

    Examples
    --------
    >>> import lmi_design as ld
    >>> curve = ld.tradeoff(ld.examples.dc_motor(), [1.01, 1.03])
    >>> curve.failures
    (None, None)
    """

    plant: Plant
    deltas: Array
    loss: Array
    lower_bound: Array
    designs: tuple[Design | None, ...]
    failures: tuple[str | None, ...]
    external: bool = False

    def to_pandas(self) -> "DataFrame":
        """Return the curve as a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each ``delta``, with the ``loss``, the ``lower_bound``, whether the design is
            proved ``optimal``, and the ``failure`` where there is no design.
        """
        columns = {
            "delta": self.deltas,
            "loss": self.loss,
            "lower_bound": self.lower_bound,
            "optimal": [x is not None and x.optimal for x in self.designs],
            "failure": self.failures,
        }
        return data_frame(columns, ["delta"])

    def _repr_html_(self) -> str:
        points = zip(self.deltas, self.loss, self.lower_bound, self.failures, strict=True)
        rows, notes = [], []
        for delta, loss, bound, failure in points:
            rows.append((f"{delta:.12g}", "no design" if failure else figure(loss), figure(bound)))
            if failure:
                notes.append(f"At delta = {delta:.12g}: {failure}")
        measure = "injected power" if self.external else "loss"
        header = ("delta", measure, "lower bound")
        return notebook_html(f"The least {measure} found", rows, header=header, notes=notes)

    def __str__(self) -> str:
        rows = zip(self.deltas, self.loss, self.lower_bound, strict=True)
        lines = ["".join(f"{x:>14.7g}" for x in row) for row in rows]
        return "\n".join([f"{'delta':>14}{'loss':>14}{'lower bound':>14}", *lines])


@guarded("tracing the trade-off")
def tradeoff(
    plant: Plant | System, deltas: Iterable[float], **options: Unpack[Options]
) -> Tradeoff:
    """Design for every δ in ``deltas``, on one factorisation of the plant.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    deltas
        Up to 10,000 growth rates, each above 1.
    **options
        The method and limits of :func:`synthesize`.

    Returns
    -------
    Tradeoff
        ``print`` it for a table.

    Examples
    --------
    >>> import lmi_design as ld
    >>> curve = ld.tradeoff(ld.examples.dc_motor(), [1.01, 1.03])
    >>> curve.loss.round().tolist()
    [216.0, 709.0]
    """
    targets = [checks.growth_target(x) for x in checks.listed("deltas", deltas, checks.MAX_POINTS)]
    if not targets:
        raise ArgumentError("deltas is empty. Give at least one growth rate above 1.")
    designer = Designer(plant, **options)
    points = [_point(designer, delta) for delta in targets]
    loss, bound, designs, failures = zip(*points, strict=True)
    # A bound holds for every faster growth too, which covers points lost in round-off.
    order, bounds = np.argsort(targets), np.array(bound)
    below = np.maximum.accumulate(bounds[order])[np.argsort(order)]
    bounds = np.where(np.isinf(loss), below, bounds)
    return Tradeoff(
        designer.plant,
        np.array(targets),
        np.array(loss),
        bounds,
        designs,
        failures,
        designer.loop.external,
    )


def _point(designer: Designer, delta: float) -> tuple[float, float, Design | None, str | None]:
    """Return the loss, bound, design and failure at one δ. What no δ can mend is raised."""
    try:
        design = designer.design(delta)
    except (InfeasibleError, NumericalError) as error:
        channel, bound = designer.channel, 0.0
        with suppress(NumericalError), guarded("bounding the loss"):
            require_path(channel, delta)
            for subset in designer.subsets:
                if subset.natural_growth < delta:
                    require_path(subset, delta)
            bound = max(lower_bound(x, delta).value for x in (channel, *designer.subsets))
        return math.inf, bound, None, str(error)
    return design.loss, design.lower_bound, design, None
