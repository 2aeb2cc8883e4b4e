"""Choose the order: add the states that the multipliers ask for, and drop idle ones."""

import numpy as np

from ..._numerics import canonical
from ..._numerics.values import Array
from .descent import PRICE, Descent, merit, placed
from .normal_form import extended, truncated
from .subproblem import Point, Step, search_radius


def _pulls(point: Point, step: Step) -> tuple[Array, Array]:
    """Return the points z at which constraints bind, and each one's slope in F̄(z) Θ(z)⁻¹."""
    task, count, cuts = point.task, len(point.modes), step.cuts
    z = [mode.value for mode in point.modes]
    left = [mode.to_K / (task.delta - 1) for mode in point.modes]
    right = [point.rest @ np.append(mode.state, mode.read) for mode in point.modes]
    if len(cuts.places):
        grid, at = point.grid, np.unravel_index(cuts.places, point.values.shape)
        z += list(np.exp(1j * grid.angles[at[1]]))
        left += list(-point.scale * cuts.phases.conj()[:, None] * grid.to_loop[at])
        right += list(np.hstack([point.states[at], grid.from_loop[at]]) @ point.rest.T)
    weights = step.multipliers[: count + len(cuts.places), None, None]
    return np.array(z), weights * np.array(left)[:, :, None] * np.array(right)[:, None, :]


def grown(point: Point, room: int) -> Point | None:
    """Return the point with the one or two idle states that promise most."""
    step = Descent(point, free_poles=False).propose()
    if step is None:
        return None
    task, (z, pulls) = point.task, _pulls(point, step)
    widths = np.geomspace(1 - min(search_radius(task), 1 - (1 - 1 / task.delta) / 4), 1, 6)
    angles = np.array([0, np.pi])
    if room > 1:
        strongest = np.argsort(-np.linalg.norm(pulls, axis=(1, 2)))[:10]
        angles = np.union1d(angles, np.abs(np.angle(z[strongest])))
    poles = np.outer(1 - widths, np.exp(1j * angles)).ravel()
    poles = np.where(np.abs(poles.imag) < 0.3 * (1 - np.abs(poles)), poles.real, poles)
    kernels = [
        np.sqrt(1 - np.abs(poles[:, None]) ** 2) / (x - poles[:, None]) for x in (z, z.conj())
    ]
    slopes = np.tensordot(kernels[0], pulls, 1) + np.tensordot(kernels[1], pulls.conj(), 1)
    _, sizes, right = canonical.svd(np.concatenate([slopes.real, slopes.imag], axis=1))
    # The slope favours narrow poles, so try the steepest real pole and pair of each width.
    scores, options = sizes[:, 0].reshape(len(widths), -1), []
    for kind in (poles.imag == 0, poles.imag != 0):
        for row, own in enumerate(scores * kind.reshape(scores.shape)):
            if own.max() > 0.15 * scores.max():
                best = row * len(own) + int(np.argmax(own))
                options.append(
                    placed(
                        task,
                        extended(point.generator, point.rest, complex(poles[best]), right[best, 0]),
                    )
                )
    now, order = _promise(point), len(point.generator.A)
    return max(
        options,
        key=lambda x: (now - _promise(x)) / (len(x.generator.A) - order) ** 0.7,
        default=None,
    )


def _promise(point: Point) -> float:
    """Return the penalised logarithm of the loss after one step at fixed poles."""
    step = Descent(point, free_poles=False).propose()
    if step is None:
        return 1e6
    return float(
        np.log(
            np.sum((point.gradient + step.change) ** 2)
            + point.task.loss_unit * (not point.feasible)
            + 1e-300
        )
        + PRICE * step.excess
    )


def climb(point: Point, most: int, worth: float, steps: int) -> list[Point]:
    """Return the best point at each order, for as long as two more rounds gain ``worth``."""
    found: list[Point] = []
    while True:
        full = len(point.generator.A) >= most
        point = Descent(point, free_poles=False).run(3, 1e-3)
        point = Descent(point).run(steps * (1 + full) if point.feasible or full else 6, 3e-4)
        found.append(point)
        stalled = len(found) > 2 and merit(found[-3]) - merit(point) < worth
        larger = (
            None
            if full or (stalled and point.feasible)
            else grown(point, most - len(point.generator.A))
        )
        if larger is None:
            return found
        point = larger


def shrunk(point: Point, order: int, steps: int) -> Point | None:
    """Return the best point that is found from a truncation to ``order`` states."""
    descent = Descent(placed(point.task, truncated(point.generator, order)))
    return descent.run(steps, 3e-4) if descent.expose() else None
