"""The optional parts of a running monitor."""

import numpy as np

from .._numerics.values import Array
from ..analysis.cutoff import scales
from ..analysis.matched import MatchedFilter
from ..analysis.rule import Rule
from ..analysis.warm_up import catch_up_gain, first_sample
from ..design.result import Design
from ..model.controller import Controller, warn_if_unreachable
from ..model.plant import Plant

_DRAWS = 256  # steps of dither that are drawn at once, which saves a call at each step


class Setpoints:
    """The feedforward from a setpoint to the LQG's input. It warns once of an unreachable one."""

    def __init__(self, plant: Plant) -> None:
        gain = Controller.of(plant, None).from_reference()[0]
        self.plant, self.gain = plant, np.vstack([gain, plant.kalman.B @ gain])
        self.watch = not np.array_equal(plant.targets.reached, np.eye(plant.p))

    def added(self, reference: Array) -> Array:
        """Return what an absolute setpoint adds to u, and through it to the next estimate."""
        deviation = reference - self.plant.y0
        if self.watch:  # warn once
            self.watch = not warn_if_unreachable(self.plant, deviation[None])
        return self.gain.dot(deviation)


class Matched:
    """The matched filter. ``seen`` holds its state ψ and then the residual, for one product."""

    def __init__(self, test: MatchedFilter) -> None:
        self.matrix = np.hstack([test.A, test.B])
        self.seen = np.zeros(self.matrix.shape[1])

    def step(self, residual: Array) -> float:
        """Take a whitened residual, and return the matched statistic h."""
        size = len(self.matrix)
        self.seen[size:] = residual
        self.seen[:size] = psi = self.matrix.dot(self.seen)
        return float(psi.dot(psi))


class Dither:
    """The secret noise on ζ. The cutoff applies to it too, so that ξ keeps a bound."""

    cutoff: float | None = None

    def __init__(self, gain: Array, rng: np.random.Generator, cutoff: float | None) -> None:
        self.gain, self.rng, self.cutoff = gain, rng, cutoff
        self.waiting: list[Array] = []  # drawn, and not used yet

    def draw(self) -> Array:
        """Return what one step adds to ζ."""
        if not self.waiting:
            noise = self.rng.standard_normal((_DRAWS, self.gain.shape[1]))
            if self.cutoff is not None:
                noise *= scales((noise**2).sum(axis=1, keepdims=True), self.cutoff)
            self.waiting = list(noise @ self.gain.T)
        return self.waiting.pop()


class Gate:
    """Scales the residual that the generator and the tests receive, under a warm-up or a cutoff.

    ``waiting`` counts the samples that are left of the warm-up. At its end the generator receives
    the made-up sample ``first``, so that a sensor which is frozen from the start is caught.
    """

    def __init__(self, design: Design, rule: Rule) -> None:
        self.cutoff, self.warm_up = rule.cutoff or np.inf, rule.warm_up or 0
        self.A, self.drive = design.detector.A, design.loop.drive(design.detector)
        self.waiting, self.first = self.warm_up, first_sample(design.loop, design.detector)
        if self.warm_up:
            self.catch_up = catch_up_gain(design.plant, self.warm_up)

    def scale(self, statistic: float, lost: bool) -> float:
        """Return the factor on a sample: 0 in the warm-up, which lost samples do not shorten."""
        if self.waiting and not lost:
            self.waiting -= 1
            return 0.0
        return 1.0 if statistic <= self.cutoff else self.cutoff / statistic

    def next_generator(self, zeta: Array, residual: Array, scale: float) -> Array:
        """Return the next ζ, computed afresh from the scaled residual.

        Subtracting a correction from the unscaled update would lose all digits after a huge sample.
        """
        warm_up_ends = scale == 0 and not self.waiting
        return self.A.dot(zeta) + self.drive.dot(self.first if warm_up_ends else scale * residual)
