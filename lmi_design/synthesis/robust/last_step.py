"""The last step, with the cones themselves in place of their tangents."""

import numpy as np

from ..lmi import programs, solver
from ..problem import Generator
from .subproblem import CONE_AIM, Point

_MOST_CONES = 80


def conic_step(point: Point) -> tuple[str, Generator | None]:
    """Solve for K̄ at fixed poles, with less room to spare than the search leaves."""
    (A, M, K), task, unit = point.generator, point.task, np.sqrt(point.loss)
    sizes, room = np.abs(point.values).ravel(), 1 + 0.3 * CONE_AIM
    places = np.argsort(-sizes)[: min(_MOST_CONES, np.sum(sizes > 0.9))]
    slopes = point.margin_rows(places)[:, : K.size] * unit
    growth = point.growth_rows[:, : K.size] * unit
    scales = np.linalg.norm(growth, axis=1) + 1e-12
    solution = solver.solve(
        programs.cone_problem(
            K / unit,
            (growth / scales[:, None], point.lack / scales),
            (point.values.flat[places] / room, slopes / room),
            task.cap_rows * unit * (1 + CONE_AIM) / room,
        )
    )
    return solution.status, Generator(
        A, M, unit * solution.values["K"]
    ) if solution.values else None
