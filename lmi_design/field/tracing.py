"""Tell from a log in which rows a design's generator was adding its signal to the input."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from .._display import rows_text
from .._numerics.recursion import Recursion
from .._numerics.values import Array
from ..design.result import Design
from ..detection.gate import Gate
from ..model.checks import channel_name
from ..model.detector import Detector
from .filtered import Filtered, held_inputs
from .outliers import quanta, robust_errors

MOST_ROWS = 30_000  # only the beginning of a longer log is examined
_STRETCH = 1500  # rows that are judged together
_ORDERS = (0, 1, 2, 4, 6)  # orders of the controllers that are fitted
_MIN_ROWS, _ROWS_PER_COEFFICIENT = 50, 10  # an order is skipped if it has fewer usable rows
_DECISIVE_RATIO = 1.15  # the errors with and without ξ must differ by at least this factor
_PARTS = 10  # the log of that ratio is averaged over this many parts of the recording
_MIN_SIGNIFICANCE = 1.5  # the mean over the parts must exceed this many times their spread
_WRONG_GAINS = (0.75, 1.3)  # if u contains ξ, subtracting these multiples of ξ fits less well
_WRONG_TURNS = (-2, 2)  # and so does a mode that lies off by so many of its bandwidths
_SKEW = 1e4  # above this condition number the poles are as good as repeated, and cannot be turned
_IN_USE = 0.1  # of the largest signal; an input with less hardly matters
_STILL_ROWS, _STILL_SHARE = 50, 0.05  # a blocked input rests so long, in this share of the rows
# It has a rate limit if this share of its moves is nearly the fastest, and far above any rounding.
_RATE_SHARE, _AT_THE_RATE, _ROUNDED = 0.01, 0.98, 10
_MAX_EXCESS = 1.05  # an order counts if no other fit is better by more than this factor
_OUTLYING = 6  # median sizes, beyond which a change is taken for a step of the setpoint
_LEFT_IN_BAND = 0.25  # the most that ξ may leave in its band, beside its dither


class Trace(NamedTuple):
    """Whether the generator was ``running``, or None where the log cannot tell.

    ``rows`` marks where its signal was found, and ``gate`` is the one that it ran under.
    """

    running: bool | None
    gate: Gate
    rows: Array

    @classmethod
    def of(cls, design: Design, filtered: Filtered, gates: Iterable[Gate], cut: int = 0) -> "Trace":
        """Judge each stretch of the log by itself. One ends before the row ``cut``."""
        steps = min(len(filtered.statistic), MOST_ROWS)
        ends = [0, cut, steps] if 0 < cut < steps else [0, steps]
        stretches = [
            slice(rows[0], rows[-1] + 1)
            for first, stop in itertools.pairwise(ends)
            for rows in np.array_split(range(first, stop), max(1, (stop - first) // _STRETCH))
        ]
        traces = []
        for gate in dict.fromkeys(gates):
            search, rows = _Search(design, filtered.first(steps), gate), np.zeros(steps, bool)
            answers = [search.running(x) for x in stretches]
            for stretch, answer in zip(stretches, answers, strict=True):
                rows[stretch] = bool(answer)
            running = True if rows.any() else False if False in answers else None
            traces.append((search.misfit, cls(running, gate, rows)))
        found = min(traces, key=lambda x: (not x[1].running, x[0]))[1]
        return found._replace(rows=np.pad(found.rows, (0, len(filtered.statistic) - steps)))


class _Search:
    """The search for ξ, as it is recomputed from the log under one gate.

    Whichever of u and u − ξ a controller of low order explains better is that controller's own
    output. An order that is too low explains neither, and ξ may then help by chance, as a
    substitute for the missing states. So such orders are ignored, and ξ must also do better than
    the signals of slightly different generators.
    """

    def __init__(self, design: Design, filtered: Filtered, gate: Gate) -> None:
        self.design, self.filtered, self.gate = design, filtered, gate
        self.xi = xi = filtered.injection(design, gate)
        u, self.y = np.hsplit(filtered.log.signals, [design.plant.m])
        self.channel = i = int(np.argmax(xi.std(0) / (u.std(0) + xi.std(0) + 1e-290)))
        self.commands = [u] if design.external else [u, u - filtered.regulator(design)]
        # Without half a step of rounding, a rounded input would be fitted exactly.
        self.floor = 1e-9 * (u[:, i].std() + xi[:, i].std()) + quanta(u + design.plant.u0)[i] / 2
        self.misfit = 0.0  # the mean logarithm of the errors with ξ, over that without, summed

    @cached_property
    def decoys(self) -> list[Array]:
        """The signals of generators with another gain, or with their mode at another frequency."""
        design, found = self.design, [x * self.xi for x in _WRONG_GAINS]
        own, rate = design.detector, math.log(max(design.growth_rate, 1))
        poles, vectors = np.linalg.eig(own.A)
        for turn in _WRONG_TURNS if poles.imag.any() and np.linalg.cond(vectors) < _SKEW else ():
            turned = poles * np.exp(1j * turn * rate * np.sign(poles.imag))
            detector = Detector((vectors * turned @ np.linalg.pinv(vectors)).real, own.M, own.K)
            found.append(self.filtered.injection(replace(design, detector=detector), self.gate))
        return found

    def running(self, rows: slice) -> bool | None:
        """Return whether u contains ξ in these rows, or None where they cannot tell."""
        xi, y, lost = self.xi[rows], self.y[rows], ~self.filtered.counted[rows]
        usable = {x: np.convolve(lost, np.ones(x + 2), "valid") == 0 for x in _ORDERS}
        least_rows = _ROWS_PER_COEFFICIENT * self.filtered.log.signals.shape[1]
        orders = [x for x in _ORDERS if usable[x].sum() > max(_MIN_ROWS, least_rows * (x + 1))]

        def errors(order: int, signal: Array) -> Array:
            commands = (x[rows] - signal for x in self.commands)
            fits = (_errors(x, y, self.channel, order, usable[order]) for x in commands)
            return min(fits, key=np.median) + self.floor

        found = {x: (errors(x, 0 * xi), errors(x, xi)) for x in orders if xi.any()}
        least = min((np.median(x) for pair in found.values() for x in pair), default=0)
        for order, pair in found.items():
            # Neighbouring errors are correlated, so the spread is taken between the means of parts.
            parts = [x.mean() for x in np.array_split(np.log(pair[0] / pair[1]), _PARTS)]
            gain, (without, with_xi) = np.mean(parts), map(np.median, pair)
            decisive = abs(gain) > max(np.log(_DECISIVE_RATIO), _MIN_SIGNIFICANCE * np.std(parts))
            if not decisive or min(without, with_xi) > _MAX_EXCESS * least:
                continue
            if gain < 0:
                return False
            if all(np.median(errors(order, x[rows])) > with_xi for x in self.decoys):
                self.misfit -= float(gain)
                return True
        return self._beside_controller(rows)

    def _beside_controller(self, rows: slice) -> bool | None:
        """Return whether ξ is what a known controller leaves of u, near the mode's frequency.

        That narrow band holds little of the log's rounding, which can hide ξ from a regression.
        """
        design, z = self.design, self.design.certificate.eigenvalue
        model = design.conditions.closing(design.loop).model
        if model is None or not z.imag or rows.stop - rows.start < _MIN_ROWS:
            return None
        lost = self.filtered.log.missing[rows, None]
        y = held_inputs(np.where(lost & ~lost.all(), np.nan, self.y[rows]))
        command = (y[0] - y) @ model.D.T
        if len(model.A):
            controller = Recursion(model.A, model.B, model.C, model.D)
            command = controller.run(np.zeros(len(model.A)), y[0] - y)[0]
        xi, added = (
            np.diff(x[:, self.channel]) for x in (self.xi[rows], self.commands[0][rows] - command)
        )
        # The setpoint leaves a constant, and a spike where it steps.
        period = math.ceil(2 * math.pi / abs(np.angle(z)))
        found = []
        for error in (added, added - xi):
            error = error - scipy.ndimage.median_filter(error, 4 * period + 1)
            most = _OUTLYING * np.median(np.abs(error))
            band = scipy.signal.lfilter([1], [1, -1 / z.conjugate()], np.clip(error, -most, most))
            found.append(float(np.median(np.abs(band))) + 1e-290)
        share = math.sqrt(_LEFT_IN_BAND**2 + design.dither)
        if found[1] < share * found[0]:
            self.misfit += math.log(found[1] / found[0])
            return True
        return False if found[0] < share * found[1] else None


def obstruction(design: Design, filtered: Filtered) -> str:
    """Say what the logged inputs show that blocks the signal, or return "" if they show nothing."""
    plant, counted = design.plant, filtered.counted[:MOST_ROWS]
    u, rms = filtered.inputs[:MOST_ROWS], design.injection_rms
    rates = plant.u_rate.copy()
    for i in (
        np.flatnonzero(rms > _IN_USE * rms.max()).tolist() if counted.sum() > _MIN_ROWS else ()
    ):
        name, moves = channel_name(plant.input_names, "input", i), np.abs(np.diff(u[:, i]))
        step = quanta(u[:, i : i + 1] + plant.u0[i]).item()
        still = scipy.ndimage.binary_opening((moves == 0) & counted[1:], np.ones(_STILL_ROWS))
        if still.sum() > _STILL_SHARE * counted.sum():
            return (
                f"{name} stands still in {rows_text(still)}, so it is held, clamped or too coarse, "
                "or it was logged with too few digits"
            )
        fastest = np.quantile(moves, 1 - _RATE_SHARE / 2)
        at_rate = np.abs(moves - fastest) <= (1 - _AT_THE_RATE) * fastest
        if at_rate.mean() > _RATE_SHARE and fastest > _ROUNDED * step:
            rates[i] = min(rates[i], fastest / (plant.dt or 1))
    if (rates < _AT_THE_RATE * plant.u_rate).any():
        given = ", ".join(f"{x:.3g}" for x in rates)
        return f"the input has a rate limit that the design lacks, so give it `u_rate={given}`"
    return ""


def _errors(u: Array, y: Array, channel: int, order: int, usable: Array) -> Array:
    """Return the sizes of the errors in explaining one input by its own past and by y.

    In differences, a setpoint leaves an error only where it changes. Those rows and the ones in
    saturation are outliers, so rows with a large norm or a large error get less weight.
    """
    u, y, steps = np.diff(u, axis=0), np.diff(y, axis=0), len(usable)
    past = [x[order - lag :][:steps] for lag in range(order + 1) for x in ([u, y] if lag else [y])]
    table = np.column_stack([*past, u[order:, channel]])[usable]
    scales = np.abs(table).mean(axis=0) + 1e-290
    norms = np.linalg.norm(table / scales, axis=1)
    norms = np.maximum(norms, np.median(norms)) + 1e-290
    rows = table / scales / norms[:, None]
    return np.abs(robust_errors(rows[:, -1], rows[:, :-1])) * norms * scales[-1]
