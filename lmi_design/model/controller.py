"""The running controller as matrices, built from the filter, regulator and generator equations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError, warn
from .detector import Detector
from .loop import Loop, as_loop
from .plant import Plant

# A setpoint counts as held if the steady offset is within the sum of these two allowances.
_NEGLIGIBLE_OFFSET = 0.1  # in standard deviations of the sensor noise, which hides such an offset
_NEGLIGIBLE_SHARE = 1e-3  # a share of the setpoint's size, which allows for a rounded setpoint


@dataclass(frozen=True, eq=False)
class Controller:
    """One step of the controller, in deviations from the operating point.

    The controller's state stacks the prediction x̂⁻ with the estimated drift, then ζ, then
    the state of the model of an external controller. For an external controller without a model,
    the command is ξ alone.

    ``innovation`` (the residual r), ``injection`` (ξ), ``command`` and ``advance`` are matrices
    that act on the stacked vector (state, y). The next state is
    ``advance @ (state, y) + from_input @ u + from_dither @ noise``, where u is the input that was
    applied and ``noise`` is white with unit covariance.
    """

    loop: Loop
    innovation: Array
    injection: Array
    command: Array
    advance: Array
    from_input: Array
    from_dither: Array

    @classmethod
    def of(cls, loop: Loop | Plant, detector: Detector | None) -> "Controller":
        """Build the controller with the generator ``detector``, or without one if it is None."""
        loop = as_loop(loop)
        kalman, model, (m, p) = loop.plant.kalman, loop.model, (loop.plant.m, loop.plant.p)
        sizes = [len(kalman.A), detector.order if detector else 0, len(model.A) if model else 0]
        # Each signal below is the matrix that gives it from (state, y).
        predicted, zeta, external, y = np.split(np.eye(sum(sizes) + p), np.cumsum(sizes))
        innovation = y - kalman.C @ predicted
        estimate = predicted + kalman.L @ innovation
        command, injection = loop.K @ estimate, np.zeros((m, sum(sizes) + p))
        from_dither = np.zeros((sum(sizes), p if detector and loop.dither else 0))
        if model is not None:
            command, external = model.C @ external - model.D @ y, model.A @ external - model.B @ y
        if detector is not None:
            injection = detector.K @ zeta
            if loop.dither:
                from_dither = zeta.T[:-p] @ loop.drive(detector) * np.sqrt(loop.dither)
            zeta = detector.A @ zeta + detector.M @ kalman.E @ innovation  # E r = y − C x̂
        return cls(
            loop,
            innovation,
            injection,
            command + injection,
            np.vstack([kalman.A @ estimate, zeta, external]),
            predicted.T[:-p] @ kalman.B,
            from_dither,
        )

    @classmethod
    def of_monitor(cls, loop: Loop, detector: Detector | None) -> "Controller":
        """Build the part that the monitor runs, which never includes an external controller."""
        return cls.of(replace(loop, model=None), detector)

    def from_reference(self) -> tuple[Array, Array]:
        """Return the matrices from the setpoint to the command, and to the next state."""
        plant, model = self.loop.plant, self.loop.model
        to_state = np.zeros((self.size, plant.p))
        if model is not None:
            to_state[self.size - len(model.A) :] = model.B
            return model.D, to_state
        # ``reached`` is a projection, so its trace counts the directions that the inputs can hold.
        if not np.abs(np.trace(plant.targets.reached)) > 0.5:
            raise ArgumentError(
                "No steady input moves this plant's outputs, so it cannot follow a reference. "
                "Leave it out, or measure an output that has a steady-state gain."
            )
        return plant.targets.input - self.loop.K[:, : plant.n] @ plant.targets.state, to_state

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.advance)

    @property
    def update(self) -> Array:
        """The matrix from (state, y) to the next state, when the command is applied unchanged."""
        return self.advance + self.from_input @ self.command

    def state_space(self) -> list[Array]:
        """Return A, B, C and D from y to u."""
        return [*np.hsplit(self.update, [self.size]), *np.hsplit(self.command, [self.size])]

    def around(self, plant: Plant) -> tuple[Array, Array, Array]:
        """Close the loop around ``plant``. The loop's state stacks x and the controller's state.

        Returns the loop's state matrix, the matrix through which a sensor error enters, and the map
        from the loop's state to (controller's state, y) without that error.
        """
        n, size = plant.n, self.size
        to_controller = np.zeros((size + plant.p, n + size))
        to_controller[:size, n:], to_controller[size:, :n] = np.eye(size), plant.C
        feedback = np.vstack([plant.B @ self.command, self.update])
        A = feedback @ to_controller
        A[:n, :n] += plant.A
        return A, feedback[:, size:], to_controller


def warn_if_unreachable(plant: Plant, setpoints: Array) -> bool:
    """Warn if the plant cannot hold some row of ``setpoints``. Return whether it warned."""
    noise_std = np.sqrt(np.diag(plant.R))
    offset = np.abs(setpoints - setpoints @ plant.targets.reached.T) / noise_std
    size = np.abs(setpoints / noise_std).max(axis=1, keepdims=True)
    if not (offset > _NEGLIGIBLE_OFFSET + _NEGLIGIBLE_SHARE * size).any():
        return False
    warn(
        "The inputs cannot hold all outputs at that reference, so the loop goes to the nearest "
        "steady state. Give a reference that is a steady state of the plant."
    )
    return True


# --------------------------------------------------------------------------------------------------
# A design as python-control systems with named signals.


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
