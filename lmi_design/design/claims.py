"""What a design states, and its evidence. verification.py checks it, and summary.py prints it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._numerics import canonical
from .._numerics.level_set import WHOLE, Arc
from .._numerics.linalg import guarded, lyapunov, state_scales
from .._numerics.values import Array, Value
from ..analysis.coverage import Exposure, exposure
from ..analysis.margins import gain_range, share_for_growth
from ..analysis.performance import cut_loop, injection_rms, loop_cost, plain_cost, replay_matrix
from ..detection.gate import Gate, trial_rule
from ..detection.matched import MatchedFilter
from ..detection.room import Room
from ..detection.rule import Rule
from ..model.detector import Detector
from ..model.limits import Limits, Subset
from ..model.loop import ControllerModel, Loop
from ..model.plant import Plant
from .calibration import Calibration, Conditions
from .deadline import Deadline

# --------------------------------------------------------------------------------------------------
# Evidence for a design that anyone can check with a few matrix products.


@dataclass(frozen=True, eq=False)
class SubsetCertificate(Value):
    """This is the growing mode of the loop while only some sensors are replayed.

    Attributes
    ----------
    sensors
        The replayed sensors.
    eigenvalue
        The eigenvalue of a mode that shows in the residual.
    eigenvector
        Its eigenvector, over the plant's state and then the controller's.
    """

    sensors: Subset
    eigenvalue: complex
    eigenvector: Array


@dataclass(frozen=True, eq=False)
class Certificate(Value):
    """A certificate shows that a design is stable, exposes a replay, and has a valid bound.

    Attributes
    ----------
    lyapunov
        A Lyapunov matrix X ≻ 0 with X − Ã X Ãᵀ ≻ 0. It shows that Ã is Schur stable, and so that
        the loop is stable in normal operation.
    eigenvalue
        The eigenvalue z of Δ whose modulus is the growth rate. With a band, it is the fastest mode
        within the band.
    eigenvector
        The right eigenvector of Δ for z.
    multipliers
        The Lagrange multipliers of the RMS caps in the lower bound. It is empty if the bound uses
        none.
    subsets
        One entry for each subset in ``against``, with its ``sensors``, ``eigenvalue`` and
        ``eigenvector``.
    bound_subset
        The subset of sensors whose replay alone has the largest lower bound, or None for all
        sensors together.
    tree
        The tree of a branch and bound that proves one lower bound for all subsets together, as
        text. It is empty if one subset's own bound is as large. See docs/proof.md.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> round(abs(design.certificate.eigenvalue), 6)
    1.03
    """

    lyapunov: Array
    eigenvalue: complex
    eigenvector: Array
    multipliers: tuple[float, ...] = ()
    subsets: tuple[SubsetCertificate, ...] = ()
    bound_subset: Subset | None = None
    tree: str = field(default="", repr=False)


def certify(loop: Loop, detector: Detector, arc: Arc = WHOLE, delta: float = 1.0) -> Certificate:
    """Compute the certificate of a detector whose Ã is Schur, for its fastest mode on the arc."""
    values, vectors = np.linalg.eig(replay_matrix(loop, detector))
    mode = canonical.eigenpair(values, vectors, arc.nearest(values, delta))
    X = lyapunov(detector.A, np.diag(state_scales(detector.A) ** 2))
    return Certificate(X, *mode)


def certify_subset(
    loop: Loop, detector: Detector, replayed: Subset, arc: Arc = WHOLE, delta: float = 1.0
) -> SubsetCertificate:
    """Return the fastest mode on the arc that shows in the residual under a partial replay.

    Its eigenvector is over the states of the whole loop.
    """
    visible_modes = np.linalg.eigvals(replay_matrix(loop, detector, replayed))
    values, vectors = np.linalg.eig(cut_loop(loop, detector, replayed).Gamma)
    index = int(np.argmin(np.abs(values - visible_modes[arc.nearest(visible_modes, delta)])))
    return SubsetCertificate(replayed, *canonical.eigenpair(values, vectors, index))


# --------------------------------------------------------------------------------------------------
# The record of how a design was found.


@dataclass(frozen=True)
class Step:
    """This is the record of one subproblem of a synthesis.

    Attributes
    ----------
    kind
        Which subproblem was solved.
    status
        The status that the solver reported. It is only recorded, and plays no part in accepting the
        result.
    trial_loss
        The loss of the subproblem's generator, recomputed from its matrices, or None if it gave no
        generator.
    accepted
        Whether the iteration moved to that generator.
    loss
        The least loss so far of a generator within the limits, or None until there is one.
    """

    kind: str
    status: str
    trial_loss: float | None
    accepted: bool
    loss: float | None


@dataclass(frozen=True)
class History:
    """A history lists the subproblems of a synthesis in order, and says why it stopped.

    It can be indexed and iterated over like the tuple ``steps``.

    Attributes
    ----------
    steps
        One record per subproblem, with its ``kind``, ``status``, ``trial_loss``, whether it was
        ``accepted``, and the best ``loss`` so far. With ``against`` or ``min_disk_margin``, only
        the subproblems that led to the returned design are listed.
    stop_reason
        Why the search ended, in words.
    other_subproblems
        The number of further subproblems, solved for starting points and orders that were not
        chosen.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> design.history[0].kind, design.history.stop_reason
    ('real root', 'the loss reached the lower bound')
    """

    steps: tuple[Step, ...]
    stop_reason: str
    other_subproblems: int = 0

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Step]:
        return iter(self.steps)

    def __getitem__(self, index: int) -> Step:
        return self.steps[index]


# --------------------------------------------------------------------------------------------------
# The figures that a design states.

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
    deadline: Deadline | None = None

    @property
    def conditions(self) -> Conditions:
        """What the calibration's logs show of the loop. Without logs, it is the model's own."""
        return self.calibration.conditions if self.calibration else Conditions()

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
        """The replayed sensors that would by themselves need the largest loss to expose."""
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
        """The part of the input's range and rate that is reserved for ξ, or None without either."""
        if not self.plant.has_input_limits:
            return None
        zeta = self.certificate.eigenvector[-self.detector.order :]
        with guarded("keeping room for the generator's signal"):
            return Room.for_mode(self.loop, self.detector, self.certificate.eigenvalue, zeta)

    @cached_property
    def gain_range(self) -> tuple[float, float]:
        """The factors on the plant's gain between which the normal loop is stable.

        The factor is on all inputs together. A controller without a model is taken to be the PID
        that was fitted to its log. If there is none it is left out.
        """
        with guarded("computing the range of gains"):
            return gain_range(self.conditions.closing(self.loop), self.detector)

    @cached_property
    def share_for_growth(self) -> float:
        """The share of the residual that the gate must pass for a replay to grow; at least ½."""
        with guarded("computing the range of gains"):
            return share_for_growth(self.loop, self.detector)

    @property
    def needed_share(self) -> float:
        """``share_for_growth`` under ``min_gain``, and otherwise ½, which it then nearly is."""
        return self.share_for_growth if self.limits.min_gain else 0.5

    @cached_property
    def mode_path(self) -> Array:
        """The response of the whitened residual to the inputs under replay, at the growing mode."""
        kalman = self.plant.kalman
        return kalman.whitener @ kalman.C @ kalman.response(self.certificate.eigenvalue)

    @property
    def mode_direction(self) -> Array:
        """The unit vector along which the generator's signal shows in the whitened residual."""
        zeta = self.certificate.eigenvector[-self.detector.order :]
        direction = self.mode_path @ self.detector.K @ zeta
        return np.asarray(direction / (np.linalg.norm(direction) or 1))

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
        return Gate.of(self.rule, self.plant).injection_bound(self.loop, self.detector)

    @property
    def trial_bound(self) -> Array:
        """The largest magnitude that ξ can have on each actuator in ``Monitor(trial=True)``."""
        rule = trial_rule(self.loop, self.detector, self.rule or Rule())
        return Gate.of(rule, self.plant).injection_bound(self.loop, self.detector)
