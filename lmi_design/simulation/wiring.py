"""Plant, controller and signal source, wired over one stacked vector of signals."""

import itertools
from typing import NamedTuple

import numpy as np

from .._numerics.linalg import lyapunov, psd_factor
from .._numerics.values import Array
from ..analysis.room import Room
from ..design.result import Design
from ..model.controller import Controller
from ..model.detector import Detector
from ..model.loop import Loop
from ..model.plant import Plant
from ..model.watermark import Watermark
from .likelihood import watermark_filter

Scheme = Design | Watermark | Plant


class Watcher(NamedTuple):
    """A stable filter (A, B, C) that is driven by all the loop's signals, and does not act on it.

    If the output has the same units as some of the loop's states, ``like`` is their slice.
    """

    A: Array
    B: Array
    C: Array
    like: slice | None = None


class Wiring:
    """The three stages of a step, each one matrix: ``measure``, ``decide`` and ``advance``.

    A replay and quantisation act between the first two, and saturation between the last two. All
    signals are deviations from the model's operating point, stacked in one vector. These attributes
    are its slices, in order:

    - ``noise``: the unit noises w and v, the secret noise ``nu`` of a dither or a watermark, and
      the steps of the drift's random walks.
    - ``given``: the reference, the load and the sensor offset.
    - ``state``: the plant's ``x``, the ``walks``, the controller's state ``c``, which holds the
      generator's ``zeta``, and the state of a watermark's test.
    - ``y``, ``u`` and the whitened residual ``r``.
    - ``e``: the prediction error of a watermark's test.
    - ``scaled``: the whitened residual as a ``cutoff`` scales it down.

    ``truth`` is the plant that runs, and ``model`` the one that the controller was designed for.
    ``offset`` is the constant in a watermark's log-likelihood ratio. With drift or given signals,
    the cost of a step is the squared length of ``costed`` times the signals.

    ``coasting`` holds ``decide`` and ``advance`` for a step whose sample the monitor loses. An
    external controller goes on reading it.
    """

    given = walks = slice(0, 0)  # a loop that release 0.1.0 pickled has neither
    design: Design | None = None
    cutoff: float | None = None
    room: Room | None = None

    def __init__(
        self,
        scheme: Scheme,
        truth: Plant,
        *,
        tracking: bool = False,
        driven: bool = False,
        cutoff: float | None = None,
        lossy: bool = False,
    ) -> None:
        model = scheme if isinstance(scheme, Plant) else scheme.plant
        loop, detector, test = Loop(model), None, None
        if isinstance(scheme, Design):
            loop, detector, self.design = scheme.loop, scheme.detector, scheme
            self.cutoff = cutoff
        elif isinstance(scheme, Watermark):
            detector = Detector(scheme.A, np.zeros((len(scheme.A), model.p)), scheme.K)
            test = watermark_filter(scheme, loop)
        loop.require_closed("A simulation")
        step, walks = Controller.of(loop, detector), truth.walks
        secret = step.from_dither
        if isinstance(scheme, Watermark):
            secret = np.pad(scheme.N, ((len(model.kalman.A), 0), (0, 0)))
        self.loop, self.detector, self.room = loop, detector, _room(scheme)
        self.model, self.truth, self.offset = model, truth, test.offset if test else None

        n, m, p, walk_count = truth.n, truth.m, truth.p, walks.size
        sizes = [n, p, secret.shape[1], walk_count, 2 * p + m if driven else 0]
        sizes += [n, walk_count, step.size, len(test.A) if test else 0, p, m, p, p if test else 0]
        sizes.append(p if self.cutoff else 0)
        edges = np.cumsum([0, *sizes]).tolist()
        parts = [slice(*ends) for ends in itertools.pairwise(edges)]
        self.nu, self.scaled = parts[2], parts[-1]
        self.given, self.x, self.walks, self.c, _, self.y, self.u, self.r, self.e = parts[4:-1]
        self.size, self.noise, self.state = edges[-1], slice(edges[4]), slice(edges[5], edges[9])
        generator = slice(
            len(model.kalman.A), len(model.kalman.A) + (detector.order if detector else 0)
        )
        self.zeta = slice(self.c.start + generator.start, self.c.start + generator.stop)

        # Each of these matrices picks one signal out of the stacked vector.
        w, v, nu, walk_step, given, x, walk, c, test_state, y, u, r, _, scaled = (
            np.eye(size, self.size, at) for size, at in zip(sizes, edges, strict=False)
        )
        reference, load, offset = np.split(
            given if driven else np.zeros((2 * p + m, self.size)), [p, p + m]
        )
        load, offset = load + walks.to_inputs @ walk, offset + walks.to_outputs @ walk
        self.feedforward, from_reference = np.zeros((m, self.size)), 0 * c
        if tracking:
            self.feedforward, from_reference = (x @ reference for x in step.from_reference())
        measured = np.vstack([c, y])

        def stages(seen: Array) -> tuple[Array, Array]:
            """Return ``decide`` and ``advance``, for a monitor that takes (c, y) to be ``seen``."""
            innovation = model.kalman.whitener @ step.innovation @ seen
            decide = [step.command @ (measured if loop.external else seen), innovation]
            controller = np.vstack(
                [step.advance[: generator.stop] @ seen, step.advance[generator.stop :] @ measured]
            )
            if self.cutoff and detector:
                controller[generator] = detector.A @ c[generator] + loop.drive(detector) @ scaled
            advance = [
                truth.A @ x + truth.B @ (u + load) + psd_factor(truth.Q) @ w,
                walk + psd_factor(walks.covariance) @ walk_step if walk_count else walk,
                controller + step.from_input @ u + secret @ nu + from_reference,
            ]
            if test is not None:
                decide.append(test.whitener @ (innovation + test.C @ test_state))
                advance.append(test.A @ test_state + test.from_noise @ nu + test.from_residual @ r)
            return np.vstack(decide)[:, self.c.start : self.y.stop], np.vstack(advance)

        self.measure = (truth.C @ x + offset + psd_factor(truth.R) @ v)[:, : self.c.start]
        self.decide, self.advance = stages(measured)
        if lossy:
            self.coasting = stages(np.vstack([c, model.kalman.C @ c[: generator.start]]))

        # The cost is measured from the steady state that holds the setpoint against the
        # disturbances.
        self.costed = None
        if walk_count or driven:
            target, on_x, on_u = reference - offset, x, u + load
            if target.any():
                on_x, on_u = x - truth.targets.state @ target, on_u - truth.targets.input @ target
            self.costed = np.vstack([psd_factor(truth.W).T @ on_x, psd_factor(truth.U).T @ on_u])

    def own(self, part: slice) -> slice:
        """Turn a slice of the stacked signals into the same slice of the states alone."""
        return slice(part.start - self.state.start, part.stop - self.state.start)

    def signals(self, replayed: list[int]) -> Array:
        """Return the matrix from (noises, given signals, states) to all signals of the linear loop.

        The ``replayed`` sensors are cut off.
        """
        signals = np.eye(self.size, self.state.stop)
        signals[self.y] = self.measure @ signals[: self.c.start]
        signals[self.y][replayed] = 0
        signals[self.u.start : self.e.stop] = self.decide @ signals[self.c.start : self.y.stop]
        if self.cutoff:
            signals[self.scaled] = signals[self.r]
        signals[self.u] += self.feedforward[:, : self.state.stop]
        return signals

    def linear(self, replayed: list[int]) -> tuple[Array, Array]:
        """Return the matrices of the unsaturated loop, with some sensors cut off.

        The first takes the states to the next ones, and the second the noises and given signals.
        """
        next_states = self.advance @ self.signals(replayed)
        return next_states[:, self.state], next_states[:, : self.state.start]


def _room(scheme: Scheme) -> Room | None:
    """Return what keeps the scheme's input within the range of its plant."""
    if isinstance(scheme, Design):
        return scheme._room
    if isinstance(scheme, Watermark) and scheme.plant.has_range:
        return Room.for_signal(scheme.plant, scheme.K, lyapunov(scheme.A, scheme.N @ scheme.N.T))
    return None
