"""A secret watermark under the same conditions as a calibrated design, for a fair comparison.

The watermark has the design's injected power, frequency and direction, and keeps the same room at
the input's limits. Its test is the likelihood-ratio CUSUM of a defender who knows the watermark, on
samples that are scaled by the same cutoff, beside the same count of alarms. Its threshold is set
from the same logs in the same way as the matched test's. The matched statistic is twice a
log-likelihood ratio, so the CUSUM is doubled for that purpose.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

import lmi_design as ld
from lmi_design._numerics.recursion import Recursion
from lmi_design._numerics.values import Array
from lmi_design.detection.gate import Gate
from lmi_design.detection.room import Room
from lmi_design.field import rule_choice
from lmi_design.field.filtered import Filtered, Recording
from lmi_design.monitor import Sample
from lmi_design.simulation.outcomes import cusum
from lmi_design.simulation.wiring import watermark_filter

from .operation import Log


class WatermarkGuard:
    """The monitor's filter and count without its generator, and the watermark's own test."""

    def __init__(self, design: ld.Design, radius: float, logs: list[Log], seed: int) -> None:
        assert design.rule is not None
        plant, self.rule, self.rng = design.plant, design.rule, np.random.default_rng(seed)
        self.mark = _watermark(design, radius)
        self.test = watermark_filter(self.mark, design.loop)
        self.room = Room.for_signal(plant, self.mark.K, np.eye(2))
        idle = ld.Detector(0, np.zeros((1, plant.p)), np.zeros((plant.m, 1)))
        free = replace(plant, u_min=None, u_max=None)  # type: ignore[arg-type]
        plain = ld.evaluate(free, idle, controller="external")
        self.monitor = ld.Monitor(plain, rule=self.rule, test="chi-square")
        peak = max(2 * self.scores(log).max() for log in logs)
        self.level = rule_choice.threshold_for(design, peak) / 2
        self.zeta, self.test_state = self.rng.standard_normal(2), np.zeros(len(self.test.A))
        self.total, self.waiting = 0.0, self.rule.warm_up or 0

    def scores(self, log: Log) -> Array:
        """Return the CUSUM along a log. Its residual does not depend on what was injected."""
        plant, test = self.mark.plant, self.test
        seen = Filtered.of(plant, Recording.of(plant, log.u, log.y), self.rule.warm_up)
        r = seen.passed(Gate.of(self.rule, plant))
        drive = np.hstack([test.from_noise, test.from_residual])
        direct = np.hstack([np.zeros((plant.p, 2)), test.whitener])
        system = Recursion(test.A, drive, test.whitener @ test.C, direct)
        noise = self.rng.standard_normal((len(r), 2))
        e = system.run(np.zeros(len(test.A)), np.hstack([noise, r]))[0]
        ratios = np.sum(r**2 - e**2, axis=1) / 2 + test.offset
        return cusum((ratios * ~seen.waiting)[None])[0]

    def reset(self) -> None:
        self.monitor.reset()
        self.total, self.waiting = 0.0, self.rule.warm_up or 0

    def step(self, y: Any, *, command: Any) -> Sample:
        plant, test, kalman = self.mark.plant, self.test, self.mark.plant.kalman
        wanted = command - plant.u0 + self.mark.K @ self.zeta
        u = self.room.applied(wanted, self.zeta) + plant.u0
        r = kalman.whitener @ (y - plant.y0 - kalman.C @ self.monitor.state[:-1])
        sample, noise = self.monitor.step(y, command=u), self.rng.standard_normal(2)
        r *= 0 if self.waiting else Gate.of(self.rule, plant).factor(r @ r)
        e = test.whitener @ (r + test.C @ self.test_state)
        if not self.waiting:
            self.total = max(0.0, self.total + (r @ r - e @ e) / 2 + test.offset)
        self.waiting = max(0, self.waiting - 1)
        self.test_state = (
            test.A @ self.test_state + test.from_noise @ noise + test.from_residual @ r
        )
        self.zeta = self.mark.A @ self.zeta + self.mark.N @ noise
        return sample._replace(detected=sample.detected or self.total > self.level)


def _watermark(design: ld.Design, radius: float) -> ld.Watermark:
    """Return a damped random oscillation with the design's quiet RMS. A radius of 0 is white."""
    z, zeta = design.certificate.eigenvalue, design.certificate.eigenvector
    direction = design.detector.K @ zeta[-design.detector.order :]
    K = np.column_stack([direction.real, -direction.imag])
    K *= np.linalg.norm(ld.quiet_operation(design).injection) / np.linalg.norm(K)
    turn = z / abs(z)
    A = radius * np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
    return ld.Watermark(design.plant, A, math.sqrt(1 - radius**2) * np.eye(2), K, "coloured", 0, 0)
