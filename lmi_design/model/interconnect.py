"""A design as python-control systems with named signals."""

from typing import Any

import numpy as np

from .controller import Controller
from .detector import Detector
from .loop import Loop


def _names(**counts: int) -> list[str]:
    return [f"{name}[{i}]" for name, count in counts.items() for i in range(count)]


def _states(loop: Loop, detector: Detector) -> list[str]:
    external_states = len(loop.model.A) if loop.model else 0
    return _names(
        xhat=loop.plant.n, dhat=loop.plant.walks.size, zeta=detector.order, own=external_states
    )


def controller_system(loop: Loop, detector: Detector) -> Any:
    """Return the controller from y to u."""
    import control

    loop.require_closed("The whole controller")
    plant = loop.plant
    return control.ss(
        *Controller.of(loop, detector).state_space(),
        plant.dt or True,
        inputs=_names(y=plant.p),
        outputs=_names(u=plant.m),
        states=_states(loop, detector),
        name="controller",
        remove_useless_states=False,
    )


def closed_loop_system(loop: Loop, detector: Detector) -> Any:
    """Return the normal loop from the noises (w, v) to (x, u, y, r, xi)."""
    import control

    loop.require_closed("The closed loop")
    plant = loop.plant
    n, m, p, controller = plant.n, plant.m, plant.p, Controller.of(loop, detector)
    A, from_sensor, to_controller = controller.around(plant)
    measured = np.eye(controller.size + p)[controller.size :]
    signals = np.vstack([controller.command, measured, controller.innovation, controller.injection])
    D = np.zeros((n + len(signals), n + p))
    D[n:, n:] = signals[:, controller.size :]
    return control.ss(
        A,
        np.hstack([np.eye(len(A), n), from_sensor]),
        np.vstack([np.eye(n, len(A)), signals @ to_controller]),
        D,
        plant.dt or True,
        inputs=_names(w=n, v=p),
        outputs=_names(x=n, u=m, y=p, r=p, xi=m),
        states=_names(x=n) + _states(loop, detector),
        name="closed_loop",
        remove_useless_states=False,
    )
