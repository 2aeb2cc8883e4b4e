"""The replays that a real loop meets, and how slowly they are caught.

A recording or a frozen value lies off the setpoint, or the setpoint moves meanwhile. The controller
then acts on an error that it cannot remove. What follows depends on the size of that error, so a
*sweep* tries many sizes at once. docs/detection.md gives the method.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._numerics.values import Array
from ..analysis.performance import injection_rms
from ..design.calibration import Conditions
from ..design.deadline import Deadline
from ..design.quiet import quiet_figures
from ..design.result import Design
from ..detection.decision import Decision
from ..detection.gate import Gate
from ..detection.rule import Rule
from ..errors import ArgumentError
from ..model.checks import channel_name
from ..model.limits import Subset, subset_name
from ..model.loop import Loop
from ..model.plant import Plant
from .attack import InformedAttack, ReplayAttack
from .delay import affordable, for_quiet_plant, stand_in, with_controller
from .engine import Engine
from .wiring import Wiring

OFFSET_KINDS, _STEP = ("recording", "frozen value"), "setpoint step"
# The offsets of a sweep, in multiples of an output's swing. The smallest is lost in the noise, and
# the largest drives the command to its limit at once. Each run has its own, since the delay and the
# damage can peak within a tenth of an offset.
_SMALLEST, _LARGEST, OFFSETS = 0.003, 10, 480
NEIGHBOURS = 6  # runs that are taken together, to rank the offsets by their delay
_FINALISTS, _FINAL_RUNS = 12, 80  # the slowest of those groups, and the runs that each then gets
_STEP_SIZES = np.linspace(0.1, 1, 10)  # the same, for the steps of the setpoint
_USUAL_SWING = 50  # standard deviations of the residual, where no log or safe range gives a swing
_LEAST_SWING = 10  # the same, for a log in which the setpoint never moved
_RUNS = 2000  # that judge each of the slowest cases, unless the probability needs more
_LATE = 1.65  # standard deviations above the mean time, which ranks the cases by their late runs
RUN_LENGTH = 3  # in deadlines
_RECORDING = 0.5  # of a run's length; the recording then loops well after the deadline
_LONGEST_RECORDING = 8000  # steps, which bounds the time and the memory
_SURELY_IN_WINDOW = 0.8  # of the expected number of lost samples, which count as alarms
_LEAST_NOISE = 1e-6  # as a share of the model's, so that R stays definite
SEED = 161_803  # fixed, so that a check is repeatable


class Case(NamedTuple):
    """One replay of the ``forged`` sensors, with an error of some ``size`` at one ``output``."""

    kind: str
    forged: Subset | None
    output: int
    size: float

    def text(self, plant: Plant) -> str:
        """Return the replay in words."""
        where = f" in {channel_name(plant.output_names, 'output', self.output)}" * (plant.p > 1)
        text = f"a {self.kind} {abs(self.size):.2g} too {'low' if self.size < 0 else 'high'}{where}"
        return text + _of_subset(plant, self.forged)


def _of_subset(plant: Plant, forged: Subset | None) -> str:
    return (
        f", with only {subset_name(forged, plant.p, plant.output_names)} forged" if forged else ""
    )


class Sweep:
    """A design in a loop that is as its logs show it, between the steps of setpoint and load.

    A run lasts at most ``steps``, and starts at rest at the ``setpoint``. A sweep tries so many
    ``offsets`` of each sign, or fewer if the runs are very long.
    """

    def __init__(
        self,
        design: Design,
        rule: Rule,
        conditions: Conditions,
        steps: int,
        setpoint: Array | None = None,
        offsets: int = OFFSETS,
    ) -> None:
        self.design, self.rule, self.steps = with_controller(design, conditions), rule, steps
        self.conditions, plant = conditions, design.plant
        self.truth = quiet_plant(design, conditions.variance_ratio)
        self.given = np.zeros((steps, 2 * plant.p + plant.m))
        if setpoint is not None:
            self.given[:, : plant.p] = setpoint - plant.y0
        self.offsets = np.geomspace(_SMALLEST, _LARGEST, affordable(2 * offsets, steps) // 2)

    def cases(self, kind: str, forged: Subset | None, sizes: Array) -> list[Case]:
        """Return each size and sign, at each forged output."""
        swings = _swings(self.design.plant, self.conditions).tolist()
        each = itertools.product(forged or range(len(swings)), (-1, 1), sizes.tolist())
        return [Case(kind, forged, i, sign * size * swings[i]) for i, sign, size in each]

    def engine(
        self, cases: list[Case], each: int, seed: int, design: Design | None = None
    ) -> Engine:
        """Return the experiment that runs ``each`` of some cases of one kind."""
        (kind, forged, *_), runs = cases[0], each * len(cases)
        record = min(math.ceil(_RECORDING * self.steps), _LONGEST_RECORDING)
        lost = _lost_share(self.conditions, self.steps)
        attack = ReplayAttack(
            1 if kind == "frozen value" else record, sensors=forged, lost_share=lost
        )
        tracking = kind == _STEP or bool(self.given.any())
        wiring = Wiring(design or self.design, self.truth, self.rule, tracking, driven=True)
        engine = Engine(wiring, attack, None, self.steps, runs, seed, self.given)
        engine.settling = 0  # the quiet loop is as good as linear
        sizes = np.zeros((self.truth.p, len(cases)))
        sizes[[x.output for x in cases], range(len(cases))] = [x.size for x in cases]
        if kind == _STEP:  # at any time before the deadline
            engine.setpoint_step = np.repeat(sizes, each, axis=1)
            engine.setpoint_time = np.arange(runs)[None] % each * self.steps // (RUN_LENGTH * each)
        else:
            engine.offset = np.repeat(sizes, each, axis=1)
        return engine

    def times(self, engine: Engine) -> Array:
        """Return each run's step of detection, or ``inf``."""
        return _detection_times(engine, self.design, self.rule, self.conditions)

    def slowest(self, kind: str, forged: Subset | None) -> Case:
        """Return the offset of one kind whose late runs are latest."""

        def lateness(cases: list[Case], each: int, together: int) -> Array:
            times = np.minimum(self.times(self.engine(cases, each, SEED + each)), self.steps)
            groups = times[: len(times) // together * together].reshape(-1, together)
            return np.asarray(groups.mean(axis=1) + _LATE * groups.std(axis=1))

        cases = self.cases(kind, forged, self.offsets)
        ranks = np.argsort(lateness(cases, 1, NEIGHBOURS), kind="stable")[-_FINALISTS:]
        finalists = [cases[i * NEIGHBOURS + NEIGHBOURS // 2] for i in ranks]
        each = affordable(_FINALISTS * _FINAL_RUNS, self.steps) // _FINALISTS + 1
        return finalists[np.argmax(lateness(finalists, each, each))]

    def has_setpoint(self) -> bool:
        """Whether the controller can follow a setpoint, which an LQG cannot on every plant."""
        try:
            Wiring(self.design, self.truth, self.rule, tracking=True, driven=True)
        except ArgumentError:
            return False
        return True


def quiet_plant(design: Design, variance_ratio: float) -> Plant:
    """Return the model without its drift, and with no more noise at the mode than the log has."""
    plant, detector = design.plant, design.detector
    loop = Loop(plant, external=True)
    whole = np.sum(injection_rms(loop, detector) ** 2)
    quiet = np.sum(quiet_figures(loop, detector, Gate()).injection ** 2)
    share = float(np.clip(variance_ratio * whole / quiet, _LEAST_NOISE, 1)) if quiet else 1.0
    still = {"drift": 0 * plant.drift, "sensor_drift": 0 * plant.sensor_drift}
    return replace(plant, Q=share * plant.Q, R=share * plant.R, **still)  # type: ignore[arg-type]


def _swings(plant: Plant, conditions: Conditions) -> Array:
    """Return how far each output moves in ordinary operation."""
    noise = np.sqrt(np.diag(plant.kalman.H))
    if conditions.lowest:
        return np.maximum(np.subtract(conditions.highest, conditions.lowest), _LEAST_SWING * noise)
    safe = (plant.y_max - plant.y_min) / 2
    return np.where(np.isfinite(safe), safe, _USUAL_SWING * noise)


def _lost_share(conditions: Conditions, steps: int) -> float:
    """Return the share of lost samples, raised by its scatter within one deadline."""
    share = conditions.lost_share
    return min(1.0, share + math.sqrt(share * (1 - share) * RUN_LENGTH / steps))


def _detection_times(engine: Engine, design: Design, rule: Rule, conditions: Conditions) -> Array:
    """Run the engine. Lost samples have filled part of the window before the attack begins."""
    test = design.matched_filter if rule.matched else None
    decision = Decision.of(rule, design.plant, test, lost_alarms=False)
    if conditions.lost_alarms:
        waiting = int(_SURELY_IN_WINDOW * conditions.lost_share * rule.window)
        decision.beta = max(1, rule.beta - waiting)
    return engine.detection_times(test, decision)


class Judged(NamedTuple):
    """A replay in words, the goal that it must meet, and its simulated detection times."""

    text: str
    goal: Deadline
    times: Array

    @property
    def delay(self) -> float:
        """The steps within which the goal's share of the runs was detected."""
        return self.goal.simulated_delay(self.times)


def replay_times(
    design: Design, rule: Rule, conditions: Conditions, goal: Deadline
) -> Iterator[Judged]:
    """Yield the slowest replay of each kind, on fresh runs."""
    steps, runs = RUN_LENGTH * goal.steps + 1, goal.runs(_RUNS)
    sweep, hard_runs = Sweep(design, rule, conditions, steps), goal.hardest.runs(_RUNS)
    quiet, scaled = for_quiet_plant(design, rule, conditions.variance_ratio)
    for forged in (None, *(design.limits.against or ())):
        subject = stand_in(quiet) if design.external and forged is None else quiet
        attack = InformedAttack(sensors=forged, lost_share=_lost_share(conditions, steps))
        engine = Engine(Wiring(subject, subject.plant, scaled), attack, None, steps, runs, SEED)
        text = f"a recording that joins without a jump{_of_subset(design.plant, forged)}"
        yield Judged(text, goal, _detection_times(engine, subject, scaled, conditions))
        for kind in OFFSET_KINDS:  # the attacker chooses the offset
            case = sweep.slowest(kind, forged)
            times = sweep.times(sweep.engine([case], hard_runs, SEED))
            yield Judged(case.text(design.plant), goal.hardest, times)
        if sweep.has_setpoint():  # and the operator the step
            cases = sweep.cases(_STEP, forged, _STEP_SIZES)
            times = sweep.times(sweep.engine(cases, math.ceil(hard_runs / len(cases)), SEED))
            text = f"a recording while the setpoint steps{_of_subset(design.plant, forged)}"
            yield Judged(text, goal.hardest, times)
