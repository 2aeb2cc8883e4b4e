"""Simulate the closed loop many times, and collect its statistics and costs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Unpack

import numpy as np

from .._numerics.linalg import guarded, psd_factor
from .._numerics.values import Array
from ..design.findings import controller_assumption
from ..design.result import Design
from ..detection.gate import Gate, alarm_level
from ..detection.matched import require_matched
from ..detection.rule import Rule, RuleFields, chosen_rule
from ..errors import ArgumentError, NumericalError, call_back, warn
from ..model import checks
from ..model.checks import Signal, System
from ..model.controller import warn_if_unreachable
from ..model.plant import Plant, as_plant
from ..model.scalars import PerActuator
from ..model.watermark import Watermark
from .actuator import Actuator, Mechanism
from .attack import InformedAttack, ReplayAttack, check_attack, over_time
from .delay import with_controller
from .engine import Engine
from .simulation_result import SimulationResult, Trajectories
from .wiring import Scheme, Wiring


@guarded("simulating the loop")
def simulate(
    design: Scheme,
    *,
    attack: ReplayAttack | InformedAttack | None = None,
    steps: int = 1000,
    runs: int = 1000,
    seed: int = 0,
    saturation: PerActuator | None = None,
    true_plant: Plant | System | None = None,
    reference: Signal | None = None,
    load: Signal | None = None,
    quantisation: PerActuator | None = None,
    actuator: Actuator | None = None,
    keep_trajectories: bool = False,
    progress: Callable[[int], object] | None = None,
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> SimulationResult:
    """Simulate many runs of the plant, the Kalman filter, the controller and the generator.

    A run starts in the linear loop's steady state. With anything that is not linear, it first
    settles for 500 steps. If the loop is unstable on the true plant, or the sensors are quantised,
    it starts at rest.

    Parameters
    ----------
    design
        A Design, a Watermark, or a Plant for plain LQG. The generator stays on throughout. A
        calibrated design without a model of its controller gets the PID that was fitted to its log.
    attack
        A :class:`ReplayAttack` or an :class:`InformedAttack`, which starts at step 0. By default
        the loop runs without attack.
    saturation
        The largest magnitude of the absolute input: one value, or one per actuator. The estimator
        knows the applied input. This limit clips ξ too. The plant's own range, ``u_min`` to
        ``u_max``, applies without any argument, and there the monitor leaves room for ξ.
    true_plant
        The Plant that really runs, with its own noise and weights, if it differs from the model.
    reference, load
        The absolute setpoint of the outputs, and a disturbance that adds to the inputs. Each is a
        constant, a function of the step, or an array with a row per step. The runs start at rest
        for the values of these signals at step 0.
    quantisation
        The step to which each noisy measurement is rounded: one value, or one per sensor. The
        model's R is taken to include the rounding, so the simulated noise has a variance that is
        lower by a twelfth of the squared step. A ``true_plant`` keeps its R.
    actuator
        An :class:`Actuator` with stiction, backlash, a rate limit, steps or a wrong gain. The
        plant's own ``deadband`` only raises the thresholds, and is not simulated.
    keep_trajectories
        Whether to keep x, u, y and the controller's state. u is what the actuator was sent.
    progress
        Called with the number of samples (runs times steps) just finished.
    steps, runs, seed
        The length and number of the runs, and their random seed. Runs times steps is at most 1e10.
    rule, **overrides
        The :class:`Rule`, by default the design's own, and any of its fields as keywords.
        The result keeps the rule for its summaries and plots. Any warm-up has ended before step 0.

    Returns
    -------
    SimulationResult
        The statistic and alarms of every step, and each run's cost.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> result = ld.simulate(design, attack=ld.ReplayAttack(), steps=400, runs=50)
    >>> result.summary(beta=10, window=100).detected
    50
    """
    if not isinstance(design, Design | Watermark | Plant):
        raise ArgumentError(
            f"Cannot simulate a {type(design).__name__}. Pass a Design, a Watermark or a Plant."
        )
    check_attack(attack)
    model = design if isinstance(design, Plant) else design.plant
    truth = model if true_plant is None else as_plant(true_plant)
    if (truth.m, truth.p) != (model.m, model.p):
        raise ArgumentError(
            f"true_plant has {truth.m} inputs and {truth.p} outputs. "
            f"It needs the model's {model.m} and {model.p}."
        )
    if truth.dt and model.dt and not np.isclose(truth.dt, model.dt, atol=0):
        raise ArgumentError(f"true_plant has period {truth.dt:g}. Sample it at {model.dt:g}.")
    if saturation is not None:
        saturation = np.array(checks.per_actuator("saturation", saturation, model.m))
        if (saturation < np.abs(model.u0)).any():
            raise ArgumentError(
                "saturation limits the absolute input, but is below the operating point u0. Give "
                "the actuator's own limit."
            )
    quantum = None if quantisation is None else _quanta(quantisation, model.p)
    if quantum is not None and true_plant is None:
        # Rounding adds a variance of quantum² / 12, which the model's R already holds.
        noise_scale = np.sqrt(np.maximum(1 - quantum**2 / 12 / np.diag(model.R), 1e-12))
        truth = replace(model, R=model.R * np.outer(noise_scale, noise_scale))
    runs, steps = checks.experiment(runs, steps)
    if isinstance(attack, ReplayAttack):
        checks.experiment(runs, attack.record, "record")
    rule, seed = chosen_rule(design, rule, overrides), checks.integer("seed", seed, 0)
    Gate.of(rule, model).require_growth(model.p)
    if rule.matched:
        require_matched(design.matched_filter if isinstance(design, Design) else None)
    if isinstance(design, Design) and not design.loop.closed and design.conditions.gains:
        warn(controller_assumption(design, design.conditions))
        design = with_controller(design, design.conditions)
    if reference is None and getattr(attack, "setpoint_step", None) is not None:
        reference = model.y0
    try:
        given = _given_signals(model, truth, reference, load, steps)
        wiring = Wiring(design, truth, rule, reference is not None, given is not None)
        if given is not None and reference is not None and not wiring.step.loop.external:
            warn_if_unreachable(model, given[:, : model.p])
        mechanism = Mechanism.of(actuator, model, truth)
        engine = Engine(wiring, attack, saturation, steps, runs, seed, given, quantum, mechanism)
        return _collect(engine, rule, keep_trajectories, progress)
    except MemoryError:
        raise ArgumentError(
            f"The results of {runs} runs of {steps} steps do not fit in memory. "
            "Use fewer runs at a time, each batch with its own seed."
        ) from None


def _quanta(quantisation: object, p: int) -> Array | None:
    """Return each sensor's rounding step, or None if no sensor is rounded."""
    quanta = checks.real_array("quantisation", quantisation, ArgumentError).ravel()
    if len(quanta) not in (1, p) or quanta.min() < 0:
        raise ArgumentError(
            f"Give `quantisation=` one step size of at least 0, or one per sensor ({p})."
        )
    return np.broadcast_to(quanta, p) if quanta.any() else None


def _given_signals(
    model: Plant, truth: Plant, reference: object, load: object, steps: int
) -> Array | None:
    """Return the reference, load and sensor offset at each step, or None if there are none.

    A true plant with an operating point of its own has a load and an offset in the model's terms.
    """
    has_own_point = truth.u0.any() or truth.y0.any()
    shifts = (
        (model.u0 - truth.u0, truth.y0 - model.y0)
        if has_own_point
        else (0 * model.u0, 0 * model.y0)
    )
    if reference is None and load is None and not any(x.any() for x in shifts):
        return None
    setpoints = over_time("reference", model.y0 if reference is None else reference, steps, model.p)
    loads = over_time("load", 0 if load is None else load, steps, model.m)
    return np.hstack([setpoints - model.y0, loads + shifts[0], np.tile(shifts[1], (steps, 1))])


def _energy(signals: Array) -> Array:
    """Return the squared length of (steps, signals, runs) along its middle axis."""
    return np.einsum("tir,tir->tr", signals, signals)


def _collect(
    engine: Engine, rule: Rule, keep: bool, progress: Callable[[int], object] | None
) -> SimulationResult:
    """Run the engine. Gather the statistics and the costs, and the signals too if ``keep``."""
    loop, shape = engine.loop, (engine.steps, engine.runs)
    statistic, alarms = np.empty(shape), np.empty(shape, bool)
    level = alarm_level(rule, loop.model)
    ratio = None if loop.offset is None else np.empty(shape)
    costs, diverged = np.zeros(engine.runs), np.zeros(engine.runs, bool)
    parts = (loop.x, loop.u, loop.y, loop.c) if keep else ()
    kept = [np.empty((*shape[::-1], part.stop - part.start)) for part in parts]
    weights = [(psd_factor(loop.truth.W).T, loop.x), (psd_factor(loop.truth.U).T, loop.u)]
    if loop.costed is not None:
        weights = [(loop.costed, slice(None))]
    for runs, steps, signals, at_ceiling, *_ in engine.blocks():
        statistic[steps, runs] = _energy(signals[:, loop.r])
        if ratio is not None and loop.offset is not None:
            energy_gap = statistic[steps, runs] - _energy(signals[:, loop.e])
            ratio[steps, runs] = energy_gap / 2 + loop.offset
        for root, part in weights:
            weighted = root @ signals[:, part] if len(root) > 1 else root * signals[:, part]
            costs[runs] += _energy(weighted).sum(axis=0) / engine.steps
        diverged[runs] = at_ceiling
        for store, part in zip(kept, parts, strict=True):
            store[runs, steps] = signals[:, part].transpose(2, 0, 1)
        if progress is not None:
            call_back(progress, signals.shape[0] * signals.shape[2])
    for store, operating_point in zip(kept[1:], (loop.model.u0, loop.model.y0), strict=False):
        store += operating_point
    if keep:  # the sum may round to just outside the range
        np.clip(kept[1], loop.model.u_min, loop.model.u_max, out=kept[1])
    if not np.isfinite(costs.sum() + statistic.max()):
        raise NumericalError(
            "The loop grows so fast that a single step overflows. Use a design with a lower "
            "growth rate, or rescale the plant."
        )
    np.greater(statistic, level, out=alarms)
    if engine.lost is not None:
        alarms[engine.lost], statistic[engine.lost] = True, 0
    return SimulationResult(
        statistic.T,
        alarms.T,
        level,
        None if ratio is None else ratio.T,
        costs,
        diverged,
        Trajectories(*kept) if keep else None,
        engine,
        rule,
    )
