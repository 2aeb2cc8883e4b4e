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
from ..design.findings import warned
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError, NumericalError
from ..model import checks
from ..model.checks import System
from ..model.plant import Plant
from .designer import Designer, Options
from .path_check import require_path

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class Tradeoff(Value):
    """A trade-off curve holds the least loss found at each δ, with its lower bound.

    Where the limits or double precision allow no design, the loss is ``inf``, the design is None,
    and ``failures`` holds the reason.

    Attributes
    ----------
    plant
        The plant that the designs are for.
    deltas
        The growth rates δ, in the order in which they were given.
    loss
        The least loss found at each δ.
    lower_bound
        At each δ, a loss that no generator within the limits can be below.
    designs
        The :class:`Design` at each δ, or None.
    failures
        At each δ, the reason why there is no design, or None.
    external
        Whether the controller is external. The loss is then the injected power.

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

    def _table(self) -> tuple[tuple[str, ...], list[tuple[str, ...]], list[str]]:
        """Return the header, the rows, and a note for each δ without a design."""
        points = zip(self.deltas, self.loss, self.lower_bound, self.failures, strict=True)
        rows: list[tuple[str, ...]] = []
        notes = []
        for delta, loss, bound, failure in points:
            rows.append((f"{delta:.12g}", f"{loss:.7g}", f"{bound:.7g}"))
            if failure:
                notes.append(f"At delta = {delta:.12g}: {failure}")
        return ("delta", "injected power" if self.external else "loss", "lower bound"), rows, notes

    def _repr_html_(self) -> str:
        header, rows, notes = self._table()
        return notebook_html(f"The least {header[1]} found", rows, header=header, notes=notes)

    def __str__(self) -> str:
        header, rows, notes = self._table()
        lines = [" ".join(f"{cell:>14}" for cell in row) for row in (header, *rows)]
        return "\n".join(lines + notes)


@guarded("tracing the trade-off")
def tradeoff(
    plant: Plant | System, deltas: Iterable[float], **options: Unpack[Options]
) -> Tradeoff:
    """Return the least loss found at each growth rate in ``deltas``.

    The plant is factorised only once. A δ that the limits or double precision rule out gets the
    loss ``inf``.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    deltas
        Up to 10,000 growth rates, each above 1.
    **options
        The method, the limits, ``controller`` and ``dither``, as in :func:`synthesize`.

    Returns
    -------
    Tradeoff
        The losses, their bounds and the designs. ``print`` it for a table.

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
    curve = tradeoff_curve(Designer(plant, **options), targets)
    for design in filter(None, curve.designs):
        warned(design)
    return curve


def tradeoff_curve(designer: Designer, targets: list[float]) -> Tradeoff:
    """Do the work of :func:`tradeoff`, without its warnings."""
    points = [_point(designer, delta) for delta in targets]
    loss, bound, designs, failures = zip(*points, strict=True)
    # A bound holds for every faster growth too. That gives one where round-off prevented it.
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
    """Return the loss, bound, design and failure at one δ. A missing path is raised instead."""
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
