"""The least loss over a range of growth rates."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.linalg import guarded
from .._numerics.values import Array, Value
from ..analysis.bound import lower_bound
from ..design.result import Design
from ..errors import ArgumentError, InfeasibleError
from ..model import checks
from ..model.plant import Plant
from .designer import Designer
from .path_check import require_path


@dataclass(frozen=True, eq=False)
class Tradeoff(Value):
    """The least loss found at each δ, with its bound.

    Where the limits could not be met, the loss is ``inf``, the design is None, and ``failures``
    holds the reason.
    """

    plant: Plant
    deltas: Array
    loss: Array
    lower_bound: Array
    designs: tuple[Design | None, ...]
    failures: tuple[str | None, ...]

    def __str__(self) -> str:
        rows = zip(self.deltas, self.loss, self.lower_bound, strict=True)
        lines = ["".join(f"{x:>14.7g}" for x in row) for row in rows]
        return "\n".join([f"{'delta':>14}{'loss':>14}{'lower bound':>14}", *lines])


@guarded("tracing the trade-off")
def tradeoff(plant: Any, deltas: Iterable[float], **options: Any) -> Tradeoff:
    """Design for every δ in ``deltas``, on one factorisation of the plant.

    ``options`` are the method and limits of :func:`synthesize`.
    """
    targets = [checks.growth_target(x) for x in (deltas if np.iterable(deltas) else [deltas])]
    if not targets:
        raise ArgumentError("deltas is empty. Give at least one growth rate above 1.")
    designer = Designer(plant, **options)
    points: list[tuple[float, float, Design | None, str | None]] = []
    for delta in targets:
        try:
            design = designer.design(delta)
            points.append((design.loss, design.lower_bound, design, None))
        except InfeasibleError as error:
            require_path(designer.channel, delta)  # without one, no δ will do
            points.append((math.inf, lower_bound(designer.channel, delta).value, None, str(error)))
    loss, bound, designs, failures = zip(*points, strict=True)
    return Tradeoff(
        designer.plant, np.array(targets), np.array(loss), np.array(bound), designs, failures
    )
