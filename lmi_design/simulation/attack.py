"""The attacker."""

from dataclasses import KW_ONLY, dataclass

from .._numerics.values import Array
from ..errors import ArgumentError
from ..model import checks
from ..model.inputs import Channels, Matrix, Signal
from ..model.plant import Plant
from .signals import over_time


@dataclass(frozen=True, eq=False)
class ReplayAttack:
    """Record the sensors for ``record`` steps, then play that back from step 0, in a loop.

    Parameters
    ----------
    record
        The length of the recording, at most 1e7 steps.
    Ba, f
        The disturbance Bᵃ f(t) added to the state during the replay. ``Ba`` defaults to the
        plant's B. ``f`` is a constant, a function of the step, or an array with a row per step.
    sensors
        The replayed outputs, counted from 0; all by default. The others stay live.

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

    def __post_init__(self) -> None:
        record = checks.integer("record", self.record, 1, checks.MAX_STEPS)
        object.__setattr__(self, "record", record)
        if self.Ba is not None and self.f is None:
            raise ArgumentError("Ba was given without f. Give the signal f that enters through it.")

    def replayed(self, plant: Plant) -> list[int]:
        """Return the replayed outputs."""
        chosen = range(plant.p) if self.sensors is None else self.sensors
        return list(checks.indices("sensors", chosen, plant.p))

    def disturbance(self, plant: Plant, steps: int) -> tuple[Array, Array] | None:
        """Return Bᵃ, and f with one row per step."""
        if self.f is None:
            return None
        Ba = plant.B if self.Ba is None else checks.real_array("Ba", self.Ba, ArgumentError)
        Ba = Ba.reshape(-1, 1) if Ba.ndim < 2 else Ba
        if len(Ba) != plant.n:
            raise ArgumentError(f"Ba has shape {Ba.shape}. It needs one row per state ({plant.n}).")
        return Ba, over_time("f", self.f, steps, Ba.shape[1])
