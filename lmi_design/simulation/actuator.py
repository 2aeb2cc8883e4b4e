"""An actuator that is not ideal, for a simulation."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from .._numerics.values import Array
from ..errors import ArgumentError
from ..model import checks
from ..model.plant import Plant
from ..model.scalars import PerActuator


@dataclass(frozen=True, kw_only=True)
class Actuator:
    """These are the faults of the actuators in :func:`simulate`. The monitor is not told of them.

    Each is one value, or one per actuator, in the input's units. They act in the order below.

    Parameters
    ----------
    stiction
        The actuator sticks until it is this far behind its command. It then slips to where the
        ``backlash`` holds it, or without backlash, to the command.
    backlash
        A moving actuator stays this far behind its command. That is half of the total play.
    rate
        Its fastest change per second, or per step if the plant has no ``dt``.
    step
        It takes only positions that are whole multiples of this.
    gain
        The factor on its distance from the operating point.

    Examples
    --------
    >>> import lmi_design as ld
    >>> plant = ld.Plant(0.9, 0.1, 1, Q=1e-4, R=1e-2, deadband=0.5)
    >>> design = ld.synthesize(plant, 1.02, band=(0.2, 0.3), min_gain=0.3)
    >>> valve = ld.Actuator(stiction=0.5, backlash=0.25)
    >>> ld.simulate(design, actuator=valve, runs=20, test="both").summary().detected
    0
    """

    stiction: PerActuator = 0.0
    backlash: PerActuator = 0.0
    rate: PerActuator | None = None
    step: PerActuator = 0.0
    gain: PerActuator = 1.0


class Mechanism(NamedTuple):
    """The checked faults of some actuators. Each is a column, or has a column for each run.

    Commands and positions are deviations from the operating point ``u0``.
    """

    stiction: Array
    backlash: Array
    largest_move: Array
    step: Array
    gain: Array
    u0: Array

    @classmethod
    def of(cls, actuator: object, model: Plant, truth: Plant) -> "Mechanism | None":
        """Check a caller's actuator, and add the true plant's rate limit. None stands for ideal."""
        if actuator is None and (truth.u_rate >= model.u_rate).all():
            return None
        if not isinstance(actuator := Actuator() if actuator is None else actuator, Actuator):
            raise ArgumentError(
                f"actuator is {checks.shown(actuator)}. Give an Actuator, such as "
                "Actuator(stiction=1)."
            )
        found = {}
        for name in (x.name for x in fields(Actuator)):
            values = np.array(checks.per_actuator(name, getattr(actuator, name), model.m))
            if name != "rate" and np.isinf(values).any():
                raise ArgumentError(f"The actuator's `{name}=` must be a finite number.")
            found[name] = values[:, None]
        rate = np.minimum(found.pop("rate"), truth.u_rate[:, None])
        return cls(**found, largest_move=rate * (model.dt or 1), u0=model.u0[:, None])

    def moved(self, position: Array, command: Array) -> Array:
        """Return the next position."""
        lag = command - position
        sticks = np.abs(lag) <= np.maximum(self.stiction, self.backlash)
        move = np.where(sticks, 0, lag - np.sign(lag) * self.backlash)
        return position + np.minimum(np.maximum(move, -self.largest_move), self.largest_move)

    def effect(self, position: Array) -> Array:
        """Return what acts on the plant at a position."""
        divisor = np.where(self.step > 0, self.step, 1)
        rounded = np.round((position + self.u0) / divisor) * self.step - self.u0
        return self.gain * np.where(self.step > 0, rounded, position)
