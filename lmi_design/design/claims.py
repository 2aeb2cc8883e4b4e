"""The figures that a design states. verification.py checks them, and summary.py prints them."""

import math
from dataclasses import dataclass
from functools import cached_property

from .._numerics.linalg import guarded
from .._numerics.values import Array, Value
from ..analysis.coverage import Exposure, exposure
from ..analysis.cutoff import Gate
from ..analysis.matched import MatchedFilter
from ..analysis.performance import injection_rms, loop_cost, plain_cost
from ..analysis.room import Room
from ..analysis.rule import Rule
from ..model.detector import Detector
from ..model.external import ControllerModel
from ..model.limits import Limits
from ..model.loop import Loop
from ..model.plant import Plant
from ..model.subsets import Subset
from .calibration import Calibration
from .certificate import Certificate
from .history import History

OPTIMALITY_GAP = 1e-4  # a loss within this share of the lower bound counts as optimal
# The most work for checking each sensor in a summary, as sensors times states cubed: about 1 s.
_MAX_COVERAGE_WORK = 2e8


@dataclass(frozen=True, eq=False, repr=False)
class Claims(Value):
    """The fields of a :class:`Design`, and the figures that follow from them."""

    plant: Plant
    detector: Detector
    delta: float
    loss: float
    growth_rate: float
    lower_bound: float
    certificate: Certificate
    history: History
    method: str
    limits: Limits
    external: bool = False
    controller_model: ControllerModel | None = None
    dither: float = 0.0
    rule: Rule | None = None
    calibration: Calibration | None = None

    @cached_property
    def loop(self) -> Loop:
        """The plant together with its controller and the dither."""
        return Loop(self.plant, self.external, self.controller_model, self.dither)

    @cached_property
    def nominal_cost(self) -> float:
        """The mean cost per step without the generator, which is J* under LQG.

        With an external controller it needs a ``controller_model``.
        """
        self.loop.require_closed("The cost")
        return plain_cost(self.loop)

    @cached_property
    def cost(self) -> float:
        """The mean cost per step with the generator running.

        Under LQG it is ``nominal_cost + loss``. With an external controller it is the true cost of
        the loop, and needs a ``controller_model``.
        """
        self.loop.require_closed("The cost")
        return (
            loop_cost(self.loop, self.detector) if self.external else self.nominal_cost + self.loss
        )

    @property
    def dearest_subset(self) -> Subset:
        """The replayed sensors that need the largest loss to expose, and so set ``lower_bound``."""
        return self.certificate.bound_subset or tuple(range(self.plant.p))

    @cached_property
    def single_sensors(self) -> tuple[Exposure, ...] | None:
        """The outcome of a replay of each sensor alone, or None if computing it takes too long."""
        plant = self.plant
        if plant.p * (2 * plant.n + self.detector.order) ** 3 > _MAX_COVERAGE_WORK:
            return None
        with guarded("computing the coverage"):
            return tuple(
                exposure(self.loop, self.detector, (j,), self.delta) for j in range(plant.p)
            )

    @cached_property
    def matched_filter(self) -> MatchedFilter | None:
        """The filter of the matched test; None if nothing grows."""
        with guarded("building the matched filter"):
            return MatchedFilter.of(self.loop, self.detector, self.limits.against or ())

    @cached_property
    def room(self) -> Room | None:
        """The part of the input's range that is reserved for ξ, or None if there is no range."""
        if not self.plant.has_range:
            return None
        zeta = self.certificate.eigenvector[-self.detector.order :]
        with guarded("keeping room for the generator's signal"):
            return Room.for_mode(self.loop, self.detector, self.certificate.eigenvalue, zeta)

    def calibration_of(self, rule: Rule | None) -> Calibration | None:
        """Return the calibration whose figures hold under a rule.

        Parameters
        ----------
        rule
            The rule in use.

        Returns
        -------
        Calibration or None
            The design's calibration if it was made for that rule.
        """
        return self.calibration if self.calibration and self.calibration.rule == rule else None

    @property
    def gap(self) -> float:
        """The largest share of the loss that another generator could save.

        It is ``(loss - lower_bound) / loss``.
        """
        return max(0.0, 1 - self.lower_bound / self.loss) if self.loss > 0 else 0.0

    @property
    def optimal(self) -> bool:
        """Whether the bound proves the loss optimal, which means a ``gap`` of at most 0.01%."""
        return self.gap <= OPTIMALITY_GAP and self.growth_rate > 1

    @property
    def doubling_time(self) -> float:
        """The number of steps in which the residual doubles under replay, or ``inf``."""
        return math.log(2) / math.log(self.growth_rate) if self.growth_rate > 1 else math.inf

    @property
    def injection_rms(self) -> Array:
        """The RMS of ξ on each actuator in normal operation."""
        return injection_rms(self.loop, self.detector)

    @property
    def injection_bound(self) -> Array:
        """The largest magnitude that ξ can have on each actuator, whatever the sensors send.

        The bound holds under the cutoff of the design's own rule, for a generator that starts at ζ
        = 0. Without a cutoff it is ``inf``.
        """
        return Gate.of(self.rule).injection_bound(self.loop, self.detector)
