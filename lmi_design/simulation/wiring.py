"""Plant, controller and signal source, wired over one stacked vector of signals."""

import itertools

import numpy as np

from .._numerics.linalg import lyapunov, psd_factor, spectral_radius
from .._numerics.values import Array
from ..design.result import Design
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.plant import Plant
from ..model.watermark import Watermark
from .likelihood import watermark_filter

Scheme = Design | Watermark | Plant


class Loop:
    """The three stages of a step, each one matrix: ``measure``, ``decide`` and ``advance``.

    A replay acts between the first two and saturation between the last two. The signals are
    the unit noises (w, v, ν), the states (x, c, d) of plant, controller and watermark test,
    then y, u, the whitened innovation r, and the watermark test's residual e.
    """

    def __init__(self, scheme: Scheme, truth: Plant) -> None:
        model = scheme if isinstance(scheme, Plant) else scheme.plant
        detector = scheme.detector if isinstance(scheme, Design) else None
        test, secrets = None, 0
        if isinstance(scheme, Watermark):
            detector = Detector(scheme.A, np.zeros((len(scheme.A), model.p)), scheme.K)
            test, secrets = watermark_filter(scheme), scheme.N.shape[1]
        step = Controller.of(model, detector)
        self.model, self.truth, self.offset = model, truth, test.offset if test else None

        n, m, p = truth.n, truth.m, truth.p
        sizes = [n, p, secrets, n, step.size, len(test.A) if test else 0, p, m, p, p if test else 0]
        edges = np.cumsum([0, *sizes]).tolist()
        parts = [slice(*ends) for ends in itertools.pairwise(edges)]
        _, _, _, self.x, self.c, _, self.y, self.u, self.r, self.e = parts
        self.size, self.noise, self.state = edges[-1], slice(edges[3]), slice(edges[3], edges[6])

        w, v, nu, x, c, d, y, u, r, _ = (
            np.eye(k, self.size, at) for k, at in zip(sizes, edges, strict=False)
        )
        seen = np.vstack([c, y])
        innovation = model.lqg.whitener @ step.innovation @ seen
        decide = [step.command @ seen, innovation]
        advance = [
            truth.A @ x + truth.B @ u + psd_factor(truth.Q) @ w,
            step.drift @ seen + step.from_input @ u,
        ]
        if test is not None:
            decide.append(test.whitener @ (innovation + test.C @ d))
            advance[1] += test.from_noise @ nu
            advance.append(test.A @ d + test.from_noise @ nu + test.from_residual @ r)
        self.measure = (truth.C @ x + psd_factor(truth.R) @ v)[:, : self.c.start]
        self.decide = np.vstack(decide)[:, self.c.start : self.y.stop]
        self.advance = np.vstack(advance)

    def linear(self, replayed: list[int]) -> tuple[Array, Array]:
        """Return the state and noise matrices of the unsaturated loop, some sensors cut off."""
        signals = np.eye(self.size, self.state.stop)
        signals[self.y] = self.measure @ signals[: self.c.start]
        signals[self.y][replayed] = 0
        signals[self.u.start :] = self.decide @ signals[self.c.start : self.y.stop]
        following = self.advance @ signals
        return following[:, self.state], following[:, self.noise]

    def steady_state(self) -> Array | None:
        """Return a factor of the stationary covariance of the states, or None if unstable."""
        A, G = self.linear([])
        # Work with x − x̂, which can be many orders of magnitude smaller than x.
        n, shear = self.truth.n, np.zeros_like(A)
        if n == self.model.n:
            shear[:n, n : 2 * n] = np.eye(n)
        forth, back = np.eye(len(A)) - shear, np.eye(len(A)) + shear
        A, G = forth @ A @ back, forth @ G
        return back @ psd_factor(lyapunov(A, G @ G.T)) if spectral_radius(A) < 1 else None
