"""The result of a synthesis."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

from .._display import notebook_html
from ..analysis.rule import Rule, chosen_rule
from ..errors import ArgumentError
from ..model.interconnect import closed_loop_system, controller_system
from ..model.loop import Loop
from .claims import Claims
from .reach import require_usable
from .summary import TITLE, summary_notes, summary_rows, summary_text
from .verification import Verification, verify_design

if TYPE_CHECKING:
    from control import StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class Design(Claims):
    """A detector for a plant, with what it costs and the evidence that it works.

    Attributes
    ----------
    delta
        The growth rate that was asked for.
    loss
        The mean cost per step above that of plain LQG. With an external controller it is the
        injected power, E[ξᵀUξ].
    growth_rate
        ρ(Δ), the factor by which the residual grows at each step of a replay.
    lower_bound
        No generator within ``limits`` reaches ``delta`` with a smaller loss. Without limits
        it holds for every generator of every order.
    certificate, history
        The evidence that :meth:`verify` checks, and how the design was found.
    plant, detector, limits, method
        What was asked for, and the generator that was found.
    external, controller_model, dither
        Whether the controller is the user's own, its matrices if they were given, and the share of
        secret noise.
    rule
        The :class:`Rule` that the monitor, logs, simulations, reports and exports use unless told
        otherwise, or None. A design made for a deadline has the rule that meets it.
    calibration
        After :func:`calibrate`: what the logs showed, and what the rule costs in delay.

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
            Whether a failed check raises VerificationError.

        Returns
        -------
        Verification
            The checks, which are true as a whole when all passed.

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

    def with_rule(self, rule: Rule | None) -> "Design":
        """Return a copy that has this rule. A deadline met with another rule may no longer hold.

        Parameters
        ----------
        rule
            The rule to keep and save with the design, or None for none.

        Returns
        -------
        Design
            The same generator and figures.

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

        The sign is included, so close the loop with positive feedback. It is open-loop unstable.

        Returns
        -------
        control.StateSpace
            Its states are the estimate and the generator's.

        Examples
        --------
        >>> import lmi_design as ld
        >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
        >>> design.controller().nstates
        4
        """
        return controller_system(self.loop, self.detector)

    def closed_loop(self) -> "StateSpace":
        """Return the normal loop as a python-control system.

        Its inputs are the noises ``w`` and ``v``. Its outputs are ``x``, ``u``, ``y``, the
        innovation ``r`` and the injected signal ``xi``.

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
        """Write the design atomically, as JSON for ``load_design``.

        A name that ends in ``.mat`` exports it for MATLAB instead.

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
        return notebook_html(TITLE, summary_rows(self), notes=summary_notes(self))

    def __repr__(self) -> str:
        return (
            f"Design({self.plant!r}, order={self.detector.order}, loss={self.loss:.6g}, "
            f"growth_rate={self.growth_rate:.8g}, gap={self.gap:.1e}, method={self.method!r})"
        )


def require_design(design: Any) -> Design:
    """Return ``design`` if it is one."""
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
