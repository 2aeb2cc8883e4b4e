"""One SDP of the synthesis, handed to the caller as a ``cvxpy.Problem``."""

import math

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from .._numerics import canonical
from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..analysis.bound import Channel
from ..design.result import Design, evaluate
from ..errors import ArgumentError, VerificationError
from ..model import checks
from ..model.checks import ControllerChoice, System
from ..model.plant import Plant
from .closed_form import left_vector
from .designer import Designer
from .lmi.programs import plain_eigenvalue_problem
from .path_check import require_path
from .problem import Generator, rotation, stacked, unwhitened, whitened

_NEARLY_REAL = 0.01  # of 1 − 1/δ: at a smaller angle from the real axis, X is nearly singular
_PAST_DELTA = 1e-6  # of δ − 1: how far beyond δ the eigenvalue is put, to be clear of round-off


class Subproblem(cp.Problem):
    """This is a ``cvxpy.Problem`` whose solution is a generator. :func:`subproblem` makes it.

    Its constraints are the Gramian LMI, one loss LMI for each actuator, and the eigenvalue
    condition, in that order. The symbols are those of docs/lmis.md. The solver sees N in multiples
    of ``unit``, so the problem's value is the loss divided by the square of that.

    Attributes
    ----------
    X, Y, N
        The unknowns, with Ã = YX⁻¹ and K̄ = NX⁻¹. X bounds the covariance of the generator's state.
    injection
        K̃X, which is N in the units of the inputs. For its row j, the variance of ξⱼ is at most
        ``cvxpy.matrix_frac(injection[j], X)``.
    loss
        The loss, as an expression.
    unit
        The expected size of N.
    z
        The eigenvalue that Δ is given.
    ell
        The direction ℓ in which the generator reads the whitened residual.

    Examples
    --------
    >>> import lmi_design as ld
    >>> problem = ld.subproblem(ld.examples.dc_motor(), 1.03)
    >>> _ = problem.solve(solver="CLARABEL")
    >>> round(float(problem.loss.value)), problem.X.shape
    (709, (1, 1))
    """

    def __init__(self, _channel: Channel, _delta: float, z: complex, ell: Array) -> None:
        self._channel, self._delta, self.z, self.ell = _channel, _delta, z, ell
        G = _channel.response.at(z)
        self.unit = float((_delta - 1 / _delta) / np.linalg.norm(ell @ G))
        super().__init__(*plain_eigenvalue_problem(z, ell, self.unit * G))
        self.X, self.Y, self.N = (
            self.var_dict["X"],
            self.var_dict["Y"],
            self.unit * self.var_dict["N"],
        )
        self.injection, self.loss = (
            _channel.to_actuators @ self.N,
            self.unit**2 * self.objective.expr,
        )

    @guarded("recovering the generator")
    def design(self) -> Design:
        """Return the verified design for the present values of the unknowns.

        Solve this problem first, or any other that has its constraints. The design's loss and
        growth are computed from its own matrices. The caller's own constraints are not checked.

        Returns
        -------
        Design
            As from :func:`evaluate`, so its bound is that without limits.

        Raises
        ------
        ArgumentError
            The unknowns have no values.
        VerificationError
            The values give no stable generator that grows at δ.
        """
        X, N, q = self.X.value, self.N.value, self.X.shape[0]
        if X is None or N is None:
            raise ArgumentError(
                "The unknowns have no values. Solve the problem first. If its status is then "
                "infeasible, relax the added constraints, or choose another angle or ell."
            )
        K, G = N @ np.linalg.pinv(X), self._channel.response.at(self.z)
        # Take Ã from the eigenvalue condition, which then holds whatever the solver's accuracy.
        A = rotation(self.z)[:q, :q] - stacked(self.ell @ G)[:q] @ K
        if not np.abs(np.linalg.eigvals(A)).max() < 1:
            raise VerificationError(
                "The values give an unstable generator, whatever the solver's status says. Keep "
                "all of this problem's constraints, and solve it more accurately, as Clarabel does."
            )
        detector = unwhitened(self._channel, Generator(A, -stacked(self.ell)[:q], K))
        design = evaluate(self._channel.plant, detector, self._delta, **self._channel.loop.keywords)
        design.verify()
        return design


@guarded("posing the subproblem")
def subproblem(
    plant: Plant | System,
    delta: float,
    *,
    angle: float | None = None,
    ell: ArrayLike | None = None,
    controller: ControllerChoice | None = None,
    dither: float = 0.0,
) -> Subproblem:
    """Return the SDP for the cheapest generator that puts an eigenvalue of Δ at a given point.

    This is the exact program of docs/lmis.md for a fixed point and a fixed direction ℓ, in plain
    variables. Read it, add constraints, solve it, and call its ``design`` to verify the result.

    Parameters
    ----------
    plant, delta, controller, dither
        As for :func:`synthesize`.
    angle
        The eigenvalue's angle in radians per step, from 0 to π. At either end the generator has
        order 1, and otherwise 2. The default is the angle of the cheapest design.
    ell
        The vector ℓ, with one entry per sensor. It may be complex unless the eigenvalue is real.
        The default is that of the cheapest design, or at a given ``angle`` the direction in which
        Ḡ is largest.

    Returns
    -------
    Subproblem
        A ``cvxpy.Problem`` that has not been solved.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import lmi_design as ld
    >>> sdp = ld.subproblem(ld.examples.dc_motor(), 1.03)
    >>> pole_limit = sdp.Y <= 0.9 * sdp.X
    >>> _ = cp.Problem(sdp.objective, [*sdp.constraints, pole_limit]).solve(solver="CLARABEL")
    >>> round(float(sdp.design().detector.A[0, 0]), 4)
    0.9
    """
    delta = checks.growth_target(delta)
    designer = Designer(plant, method="analytic", controller=controller, dither=dither)
    channel, cheapest = designer.channel, None
    if channel.natural_growth >= delta:
        raise ArgumentError(
            f"A replay grows at {channel.natural_growth:.6g} without a generator, so there is no "
            "program to solve. Give a larger delta."
        )
    require_path(channel, delta)
    if angle is None:
        cheapest = designer.design(delta)
        angle = abs(np.angle(cheapest.certificate.eigenvalue))
    angle = checks.number("angle", angle, 0, math.pi, closed=True)
    if 0 < min(angle, math.pi - angle) < _NEARLY_REAL * (1 - 1 / delta):
        raise ArgumentError(
            "That angle is so near the real axis that round-off would decide the pair. Give "
            f"`angle={round(angle / math.pi) * math.pi}` for a real eigenvalue, or move it away."
        )
    z = (delta + _PAST_DELTA * (delta - 1)) * np.exp(1j * angle)
    z, G = complex(z.real if angle in (0, math.pi) else z), channel.response.at(z)
    if ell is not None:
        ell = _checked_direction(ell, len(G), real=not z.imag)
    elif cheapest is not None and z.imag:
        ell = left_vector(G, whitened(channel, cheapest.detector).at(z))
    else:
        ell = canonical.svd(G if z.imag else G.real)[0][:, 0].conj()
    if not np.linalg.norm(ell @ G) > 0:
        raise ArgumentError("No actuator shows in that direction at that angle. Give another ell.")
    # This length makes X about 1.
    return Subproblem(channel, delta, z, ell / np.linalg.norm(ell) * math.sqrt(1 - delta**-2))


def _checked_direction(ell: ArrayLike, sensors: int, *, real: bool) -> Array:
    try:
        found = np.array(ell, complex).ravel()
    except (TypeError, ValueError):
        found = np.zeros(0, complex)
    largest = np.abs(found).max(initial=0)
    if len(found) != sensors or not 0 < largest < math.inf or (real and found.imag.any()):
        kind = "real " if real else ""
        raise ArgumentError(f"Give ell as {sensors} finite {kind}number(s), not all zero.")
    return np.asarray(found / largest)
