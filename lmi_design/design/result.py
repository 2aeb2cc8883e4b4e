"""The Design: the result of a synthesis, or of evaluating a caller's own generator."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from .._display import notebook_html
from .._numerics.linalg import guarded, spectral_radius
from .._numerics.process_state import blas_threads_for
from ..analysis.bound import Channel, lower_bound, replay_channels
from ..analysis.joint.tree import Proof, checked_effort, prove
from ..analysis.performance import true_loss
from ..detection.rule import Rule, chosen_rule
from ..errors import ArgumentError, NumericalError
from ..model import checks
from ..model.checks import ControllerChoice, System
from ..model.controller import closed_loop_system, controller_system
from ..model.detector import Detector, check_fit
from ..model.limits import Limits
from ..model.loop import Loop
from ..model.plant import Plant, as_plant
from .claims import Claims, History, certify
from .findings import design_findings, warned
from .reach import require_usable
from .summary import TITLE, summary_rows, summary_text
from .verification import Verification, verify_design

if TYPE_CHECKING:
    from control import StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class Design(Claims):
    """A design is a generator for a plant, with its loss and the evidence that it works.

    It is immutable, and compares equal by content. Print it for a summary.

    Attributes
    ----------
    plant
        The :class:`Plant` for which it was made.
    detector
        The generator, as a :class:`Detector`. If no generator is needed, ``detector.K`` is zero.
    delta
        The growth rate δ that was asked for.
    loss
        The mean cost per step above that of plain LQG. With an external controller it is the
        injected power, 𝔼[ξᵀUξ].
    growth_rate
        ρ(Δ), the factor by which the residual grows at each step of a replay. After a synthesis it
        is never below ``delta``.
    lower_bound
        No generator within ``limits`` reaches ``delta`` with a smaller loss than this. Without
        limits, the bound holds for every generator of every order.
    certificate
        The :class:`Certificate` that :meth:`verify` checks.
    history
        The :class:`History` of the subproblems that were solved.
    method
        The name of the method that found the generator.
    limits
        The :class:`Limits` under which it was made.
    external
        Whether the controller is the user's own, and not the plant's LQG.
    controller_model
        The matrices ``A``, ``B``, ``C`` and ``D`` of the external controller, or None if they were
        not given.
    dither
        The covariance of the secret noise that drives the generator, as a multiple of the
        covariance with which the residual drives it.
    rule
        The design's own :class:`Rule`, or None. Monitors, log checks, simulations, reports and
        exports use it unless they are given another. A design made for a deadline has the rule that
        meets the deadline.
    calibration
        None, or the record that :func:`calibrate` made. It has the logs' ``steps``, ``peak`` and
        ``worst_count``, the simulated ``delay``, ``late_delay`` and ``plain_delay``, and the latest
        ``trial``.
    deadline
        The :class:`Deadline` for which it was made, or None. It has the ``steps``, the ``seconds``
        and the ``probability``, and says whether it was ``met`` at its latest check.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> round(design.loss, 2), design.optimal
    (709.33, True)
    """

    def verify(self, *, raise_on_failure: bool = True) -> Verification:
        """Check every claim and limit again from the matrices, with no solver.

        Parameters
        ----------
        raise_on_failure
            If true, a failed check raises :class:`VerificationError`. If false, the result is
            returned, and its truth value is false.

        Returns
        -------
        Verification
            The checks. Its truth value is true if all of them passed.

        Examples
        --------
        >>> import lmi_design as ld
        >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
        >>> design.verify().ok
        True
        """
        verification = verify_design(self)
        if raise_on_failure:
            verification.require()
        return verification

    @guarded("proving the bound")
    def tighten_bound(self, effort: float = 10, *, progress: bool = False) -> "Design":
        """Return the same design, with more effort spent on the lower bound for its subsets.

        This helps only a design with ``against``. The bound never falls. docs/proof.md gives the
        method.

        Parameters
        ----------
        effort
            How large the proof may grow, from 0 to 100. A synthesis uses 1 unless it is told
            otherwise, which takes about a second on a small plant.
        progress
            Whether to show a bar on standard error.

        Returns
        -------
        Design
            A design with the same generator, whose certificate proves its ``lower_bound``.

        Examples
        --------
        >>> import lmi_design as ld
        >>> design = ld.synthesize(ld.examples.quadruple_tank(), 1.02, against="each", effort=0)
        >>> design.optimal, design.tighten_bound().optimal
        (False, True)
        """
        effort = checked_effort(effort)
        if self.optimal or not self.limits.against or not self.loss:
            return self
        with blas_threads_for(self.plant.n):
            channels = replay_channels(self.loop, self.limits)
            return with_proof(self, prove(channels, self.delta, effort, progress))

    def with_rule(self, rule: Rule | None) -> "Design":
        """Return a copy of the design that has the given rule.

        A deadline that was met with another rule may not hold with this one. The report checks it.

        Parameters
        ----------
        rule
            The rule to keep and save with the design, or None for none.

        Returns
        -------
        Design
            A design with the same generator and figures.

        Examples
        --------
        >>> import lmi_design as ld
        >>> ld.synthesize(ld.examples.dc_motor(), 1.03).with_rule(ld.Rule(beta=8)).rule.beta
        8
        """
        if rule is not None:
            require_usable(self, chosen_rule(self, rule, {}))
        return replace(self, rule=rule)

    def controller(self) -> "StateSpace":
        """Return the whole controller as a python-control system from ``y[i]`` to ``u[i]``.

        The sign is included, so close the loop with positive feedback. The controller is unstable
        on its own, which is what exposes a replay.

        Returns
        -------
        control.StateSpace
            Its states are the filter's estimate, the generator's state, and then the states of any
            external controller.

        Examples
        --------
        >>> import lmi_design as ld
        >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
        >>> design.controller().nstates
        4
        """
        return controller_system(self.loop, self.detector)

    def closed_loop(self) -> "StateSpace":
        """Return the closed loop in normal operation as a python-control system.

        Its inputs are the noises ``w`` and ``v``. Its outputs are ``x``, ``u``, ``y``, the residual
        ``r`` and the injected signal ``xi``.

        Returns
        -------
        control.StateSpace
            Its signals are named, for ``control.interconnect``.

        Examples
        --------
        >>> import lmi_design as ld
        >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
        >>> design.closed_loop().output_labels[-2:]
        ['r[0]', 'xi[0]']
        """
        return closed_loop_system(self.loop, self.detector)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the design to a JSON file that :func:`load_design` reads.

        A name that ends in ``.mat`` exports the design for MATLAB instead. docs/files.md describes
        the JSON, and docs/deployment.md the export.

        Parameters
        ----------
        path
            The file. An old one is replaced only once the new one is complete.

        Examples
        --------
        >>> import lmi_design as ld
        >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
        >>> design.save("motor.json")
        """
        from ..files.designs import save_design

        save_design(self, path)

    def __str__(self) -> str:
        return summary_text(self)

    def _repr_html_(self) -> str:
        return notebook_html(
            TITLE, summary_rows(self), notes=[x.text for x in design_findings(self)]
        )

    def __repr__(self) -> str:
        return (
            f"Design({self.plant!r}, order={self.detector.order}, loss={self.loss:.6g}, "
            f"growth_rate={self.growth_rate:.8g}, gap={self.gap:.1e}, method={self.method!r})"
        )


def require_design(design: Any) -> Design:
    """Return ``design``, after checking that it is a Design."""
    if not isinstance(design, Design):
        raise ArgumentError(
            f"Expected a Design, but got {type(design).__name__}. "
            "Make one with synthesize, evaluate or load_design."
        )
    return design


def design_for(loop: Loop, *fields: Any) -> Design:
    """Return the design of a loop, from its fields ``detector`` to ``limits``."""
    more = {"external": loop.external, "controller_model": loop.model, "dither": loop.dither}
    return Design(loop.plant, *fields, **more)  # type: ignore[arg-type]


def with_proof(design: Design, proof: Proof) -> Design:
    """Return the design with the proof's bound, if that is higher than its own."""
    if proof.bound <= design.lower_bound:
        return design
    if proof.bound > design.loss:
        raise NumericalError(
            f"Round-off spoiled the joint bound: it is {proof.bound:.9g}, above the loss of "
            f"{design.loss:.9g}. Leave it out with `effort=0`."
        )
    certificate = replace(design.certificate, tree=proof.tree)
    return replace(design, lower_bound=proof.bound, certificate=certificate)


# --------------------------------------------------------------------------------------------------
# Compute the figures of a generator that the caller supplies.

# A growth rate within this share of the loop's own rate without a generator needs no loss.
_GROWTH_ROUND_OFF = 1e-9


@guarded("evaluating the detector")
def evaluate(
    plant: Plant | System,
    detector: Detector,
    delta: float | None = None,
    *,
    controller: ControllerChoice | None = None,
    dither: float = 0.0,
) -> Design:
    """Return the loss, growth rate, bound and certificate of a given detector.

    The bound is the least loss at the detector's own growth rate, or at ``delta`` if that is
    given and lower. ``verify()`` on the result fails if the residual does not grow, or grows
    more slowly than ``delta``.

    Parameters
    ----------
    plant
        A :class:`Plant`, or a discrete python-control or scipy.signal system.
    detector
        Any stable generator ``Detector(A, M, K)`` that fits the plant's inputs and outputs.
    delta
        The growth rate that the generator is meant to reach.
    controller, dither
        As for :func:`synthesize`.

    Returns
    -------
    Design
        The design, which is not verified, since the detector may not expose a replay.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.evaluate(ld.examples.dc_motor(), ld.examples.paper_detector())
    >>> round(design.loss, 2), round(design.growth_rate, 4)
    (390.23, 1.011)
    """
    plant = as_plant(plant)
    check_fit(plant, detector)
    loop = Loop.checked(plant, controller, dither)
    radius = spectral_radius(detector.A)
    if radius >= 1:
        raise ArgumentError(
            f"The detector is unstable (a pole has modulus {radius:.6g}), so the normal loop "
            "diverges and the loss is infinite. Its A must be Schur, with every pole inside the "
            "unit circle."
        )
    certificate = certify(loop, detector)
    growth, loss = abs(certificate.eigenvalue), true_loss(loop, detector)
    target = growth if delta is None else checks.growth_target(delta)
    channel, reached = Channel.of(loop, Limits()), min(target, growth)
    bound = 0.0
    if loss > 0 and reached > channel.natural_growth * (1 + _GROWTH_ROUND_OFF):
        bound = lower_bound(channel, reached).value
    history = History((), "the detector was given")
    figures = target, loss, growth, bound
    return warned(design_for(loop, detector, *figures, certificate, history, "evaluate", Limits()))
