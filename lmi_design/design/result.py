"""The result of a synthesis."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

from ..errors import ArgumentError
from ..model.interconnect import closed_loop_system, controller_system
from .claims import Claims
from .summary import summary_text
from .verification import Verification, verify_design


@dataclass(frozen=True, eq=False, repr=False)
class Design(Claims):
    """A detector for a plant, with what it costs and the evidence that it works.

    Attributes
    ----------
    delta
        The growth rate that was asked for.
    loss
        The mean cost per step above that of plain LQG.
    growth_rate
        ρ(Δ), the factor by which the residual grows at each step of a replay.
    lower_bound
        No generator within ``limits`` reaches ``delta`` with a smaller loss. Without limits
        it holds for every generator of every order.
    certificate, history
        The evidence that :meth:`verify` checks, and how the design was found.
    """

    def verify(self, *, raise_on_failure: bool = True) -> Verification:
        """Check every claim and limit again from the matrices, with no solver.

        Returns the checks, which are true as a whole when all passed. A failure raises
        VerificationError unless ``raise_on_failure`` is False.
        """
        verification = verify_design(self)
        if raise_on_failure:
            verification.require()
        return verification

    def controller(self) -> Any:
        """Return the whole controller as a python-control system from ``y[i]`` to ``u[i]``.

        The sign is included, so close the loop with positive feedback. It is open-loop unstable.
        """
        return controller_system(self.plant, self.detector)

    def closed_loop(self) -> Any:
        """Return the normal loop as a python-control system.

        Its inputs are the noises ``w`` and ``v``. Its outputs are ``x``, ``u``, ``y``, the
        innovation ``r`` and the injected signal ``xi``.
        """
        return closed_loop_system(self.plant, self.detector)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the design atomically, as JSON for ``load_design``.

        A name that ends in ``.mat`` exports it for MATLAB instead.
        """
        from ..files.designs import save_design

        save_design(self, path)

    def __str__(self) -> str:
        return summary_text(self)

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
