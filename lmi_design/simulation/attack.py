"""The attacks of a simulation."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.values import Array
from ..errors import ArgumentError, call_back, checks_argument
from ..model import checks
from ..model.checks import Matrix, Signal
from ..model.plant import Plant
from ..model.scalars import Channels

# --------------------------------------------------------------------------------------------------
# Signals that a caller gives over time.


def over_time(name: str, value: Any, steps: int, width: int) -> Array:
    """Return a constant, a function of the step, or an array, with one row per step."""
    timed = callable(value)
    given = [call_back(value, t) for t in range(steps)] if timed else value
    rows = checks.real_array(name, given, ArgumentError, limited=False)
    if not timed and (rows.ndim == 0 or rows.shape == (width,)):
        return np.broadcast_to(rows, (steps, width))
    rows = rows.reshape(-1, 1) if rows.ndim == 1 else rows
    if len(rows) < steps or rows.shape[1] != width:
        raise ArgumentError(
            f"{name} has shape {rows.shape} over time. Give a constant, or {width} value(s) for "
            f"each of the {steps} steps."
        )
    return rows[:steps]


@checks_argument
def per_output(name: str, value: Any, outputs: int) -> Array | None:
    """Return one value or one per output as a column, or None for None."""
    if value is None:
        return None
    values = checks.real_array(name, value, ArgumentError).ravel()
    if len(values) not in (1, outputs):
        raise ArgumentError(
            f"{name} has {len(values)} values. Give one, or one per output ({outputs})."
        )
    return np.zeros((outputs, 1)) + values[:, None]


# --------------------------------------------------------------------------------------------------
# The attacks that a simulation can run: a replay, and an informed forgery.

_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill the unit interval most evenly


class Attack:
    """What all attacks share: the forged sensors, a disturbance, lost samples and spikes."""

    Ba: Matrix | None
    f: Signal | None
    sensors: Channels | None
    lost: Signal | None = None
    spikes: Signal | None = None
    lost_share: float = 0.0

    def __post_init__(self) -> None:
        checks.number("lost_share", self.lost_share, 0, 1, closed=True)
        if self.Ba is not None and self.f is None:
            raise ArgumentError("Ba was given without f. Give the signal f that enters through it.")

    def replayed(self, plant: Plant) -> list[int]:
        """Return the indices of the outputs that the attacker replaces."""
        chosen = range(plant.p) if self.sensors is None else self.sensors
        return list(checks.indices("sensors", chosen, plant.p))

    def disturbance(self, plant: Plant, steps: int) -> tuple[Array, Array] | None:
        """Return ``Ba``, and ``f`` with one row per step, or None without a disturbance."""
        if self.f is None:
            return None
        Ba = plant.B if self.Ba is None else checks.real_array("Ba", self.Ba, ArgumentError)
        Ba = Ba.reshape(-1, 1) if Ba.ndim < 2 else Ba
        if len(Ba) != plant.n:
            raise ArgumentError(f"Ba has shape {Ba.shape}. It needs one row per state ({plant.n}).")
        return Ba, over_time("f", self.f, steps, Ba.shape[1])

    def interference(self, plant: Plant, steps: int) -> tuple[Array | None, Array | None]:
        """Return whether each step's sample is lost, and what is added to it."""
        lost = None if self.lost is None else over_time("lost", self.lost, steps, 1)[:, 0] != 0
        if self.lost_share:
            scattered = np.arange(1, steps + 1) * _GOLDEN_RATIO % 1 < self.lost_share
            lost = scattered if lost is None else lost | scattered
        spikes = None if self.spikes is None else over_time("spikes", self.spikes, steps, plant.p)
        return lost, spikes


@dataclass(frozen=True, eq=False)
class ReplayAttack(Attack):
    """An attack that records the sensors, and plays the recording in a loop from step 0.

    Parameters
    ----------
    record
        The length of the recording, at most 1e7 steps.
    Ba, f
        The disturbance ``Ba @ f(t)`` that is added to the state during the replay. ``Ba`` defaults
        to the plant's B. ``f`` is a constant, a function of the step, or an array with a row per
        step. By default there is no disturbance.
    sensors
        The replayed outputs, counted from 0; all by default. The others stay live.
    lost
        Whether the attacker keeps a step's sample from the monitor, given over time as ``f`` is. A
        lost sample counts as an alarm.
    spikes
        What the attacker adds to the replayed outputs, given over time as ``f`` is.
    lost_share
        The share of samples that are lost on their way. They are spread evenly but without a
        period, and are the same in each run.
    offset
        How far the recording lies from where the plant is: one value, or one per output. The
        controller then acts on an error that it cannot remove.
    frozen
        Whether the last reading is held, plus any ``offset``, in place of a recording.
    setpoint_step, setpoint_time
        A change of the setpoint, as one value or one per output, and the step of the replay at
        which it comes. The recording does not follow it.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> result = ld.simulate(design, attack=ld.ReplayAttack(), steps=400, runs=50)
    >>> result.summary(beta=10).share
    1.0
    """

    record: int = 1500
    _: KW_ONLY
    Ba: Matrix | None = None
    f: Signal | None = None
    sensors: Channels | None = None
    lost: Signal | None = None
    spikes: Signal | None = None
    lost_share: float = 0.0
    offset: ArrayLike | None = None
    frozen: bool = False
    setpoint_step: ArrayLike | None = None
    setpoint_time: int = 0

    def __post_init__(self) -> None:
        record = checks.integer("record", self.record, 1, checks.MAX_STEPS)
        if checks.answer("frozen", self.frozen):
            if record not in (1, ReplayAttack.record):
                raise ArgumentError("A frozen value is no recording. Leave out `record=`.")
            record = 1
        object.__setattr__(self, "record", record)
        checks.integer("setpoint_time", self.setpoint_time, 0)
        super().__post_init__()


@dataclass(frozen=True, eq=False, kw_only=True)
class InformedAttack(Attack):
    """An attack that forges the measurements from step 0, with full knowledge of the loop.

    The attacker knows the plant and the controller, and has seen every earlier measurement. It runs
    a Kalman filter of the whole loop, draws a state from the posterior, and goes on simulating the
    loop with fresh noise. So the residual has no spike where the forgery takes over. The attacker
    knows the model, the reference, the limits, the cutoff and the quantisation, but not the input,
    a load or a ``true_plant``.

    Parameters
    ----------
    noise_free
        Send the predicted measurement without noise. Short of dropping samples, this is the best
        attack on the matched test without a cutoff, though a person would notice a residual with no
        noise.
    Ba, f, sensors, lost, spikes, lost_share
        As for :class:`ReplayAttack`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.quadruple_tank(), 1.1)
    >>> result = ld.simulate(design, attack=ld.InformedAttack(), steps=200, runs=50)
    >>> result.summary(test="matched", mean_steps=1e4).share
    1.0
    """

    noise_free: bool = False
    Ba: Matrix | None = None
    f: Signal | None = None
    sensors: Channels | None = None
    lost: Signal | None = None
    spikes: Signal | None = None
    lost_share: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.noise_free, bool | np.bool_):
            raise ArgumentError(
                f"noise_free must be True or False, not {checks.shown(self.noise_free)}."
            )
        super().__post_init__()


def check_attack(attack: object) -> None:
    """Refuse anything but an attack or None."""
    if not isinstance(attack, ReplayAttack | InformedAttack | None):
        raise ArgumentError("attack must be a ReplayAttack(...), an InformedAttack(...) or None.")
