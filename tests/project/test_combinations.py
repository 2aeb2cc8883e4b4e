"""Options drawn in combination, with an independent loop around Monitor as the truth."""

import copy
from functools import cache

import control
import numpy as np
import pytest
import scipy.stats

import lmi_design as ld

pytestmark = pytest.mark.usefixtures("few_starts")
SEEDS = range(16)
RECORD, HORIZON, ATTACKS = 150, 40, 120
RARE = 1e-5  # the chance that a right result fails one statistical check


@cache
def drawn(seed):
    """Return a design with its rule. Each option is on in half of the cases."""
    rng = np.random.default_rng(seed)

    def maybe(value, otherwise=None):
        return value if rng.random() < 0.5 else otherwise

    m, p = rng.integers(1, 3, 2).tolist()
    A = rng.standard_normal((3, 3))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.standard_normal((3, m)), rng.standard_normal((p, 3))
    site = {"u0": maybe(rng.normal(size=m), 0), "y0": maybe(10 * rng.normal(size=p), 0)}
    site |= maybe(maybe({"drift": 1e-2 * np.eye(m)[0]}, {"sensor_drift": 1e-2}), {})
    D, delay = maybe(rng.standard_normal((p, m))), maybe(int(rng.integers(1, 3)), 0)
    plant = ld.Plant(A, B, C, D, dt=1, delay=delay, Q=0.5, R=rng.uniform(0.1, 1, p), **site)
    # By the small-gain theorem, this lag leaves the stable plant stable.
    response = control.ss(plant.A, plant.B, plant.C, 0, 1)(
        np.exp(1j * np.linspace(0, 3.14, 99)), squeeze=False
    )
    gain = 0.2 * np.eye(m, p) / np.linalg.norm(response, axis=(0, 1)).max()
    controller = maybe(control.ss(0.5 * np.eye(p), np.eye(p), gain, gain, 1))
    limits = {"against": "each"} if p > 1 and seed % 3 == 0 else {"method": "analytic"}
    design = ld.synthesize(plant, 1.15, controller=controller, dither=maybe(0.3, 0.0), **limits)
    test = str(rng.choice(["chi-square", "matched", "both"]))
    steps = {} if test == "chi-square" else {"mean_steps": 1e9}
    return design.with_rule(ld.Rule(test, 1e-3, int(rng.integers(4, 7)), 20, **steps))


def test_every_pair_of_options_is_drawn():
    def options(x):
        plant, timing = x.plant, x.plant.timing
        delay, direct = timing and any(timing.input_delay), timing and timing.feedthrough != "none"
        site = plant.walks.size, plant.y0.any(), plant.p > 1
        return [bool(on) for on in (delay, direct, *site, x.external, x.dither, x.rule.matched)]

    table = np.array([options(drawn(seed)) for seed in SEEDS], int)
    assert (table.T @ table).min() > 0


class Loop:
    """The plant and the user's controller, written out around a monitor."""

    def __init__(self, design, **options):
        plant, self.model = design.plant, design.controller_model
        self.plant, self.monitor = plant, ld.Monitor(design, switch_off=False, seed=1, **options)
        self.x, self.load, self.bias = np.zeros(plant.n), np.zeros(plant.m), np.zeros(plant.p)
        self.own = np.zeros(len(self.model.A)) if self.model else None
        covariances = (plant.Q, plant.R, plant.drift, plant.sensor_drift)
        self.roots = [v * np.sqrt(np.abs(w)) for w, v in map(np.linalg.eigh, covariances)]

    def step(self, rng, recorded=None, sensors=()):
        plant, model, given = self.plant, self.model, {}
        w, v, on_load, on_bias = (x @ rng.standard_normal(len(x)) for x in self.roots)
        y = plant.C @ self.x + self.bias + v + plant.y0
        for i in sensors:
            y[i] = recorded[i]
        if model:
            given["command"] = plant.u0 + model.C @ self.own + model.D @ (plant.y0 - y)
            self.own = model.A @ self.own + model.B @ (plant.y0 - y)
        sample = self.monitor.step(y, **given)
        self.x = plant.A @ self.x + plant.B @ (sample.u - plant.u0 + self.load) + w
        self.load, self.bias = self.load + on_load, self.bias + on_bias
        return y, sample

    def branch(self):
        return copy.deepcopy(self, {id(x): x for x in (self.plant, self.model, self.roots)})


@pytest.mark.parametrize("seed", SEEDS)
def test_simulated_and_predicted_attacks_match_the_monitors(seed):
    design, rng = drawn(seed), np.random.default_rng(seed)
    p = design.plant.p
    sensors = [seed % 2] if design.limits.against else list(range(p))
    loop, tape, quiet, attacked = Loop(design), [], [], []
    for t in range(2 * RECORD + 30 * ATTACKS):
        if t >= 2 * RECORD and t % 30 == 0:
            branch = loop.branch()
            attacked.append([branch.step(rng, y, sensors)[1][2:] for y in tape[-RECORD:][:HORIZON]])
        y, sample = loop.step(rng)
        tape.append(y)
        quiet.append(sample.statistic)
    assert not loop.monitor.detected
    assert scipy.stats.kstest(quiet[RECORD:], "chi2", (p,)).pvalue > RARE
    alarms, detected = np.moveaxis(attacked, 2, 0)

    result = ld.simulate(design, attack=ld.ReplayAttack(RECORD, sensors=sensors), steps=HORIZON)
    times = np.minimum(result.detection_times(), HORIZON)
    assert scipy.stats.ks_2samp(times, np.sum(~detected, axis=1), method="asymp").pvalue > RARE

    slack = np.sqrt(np.log(2 * HORIZON / RARE) / (2 * ATTACKS))  # Hoeffding's inequality
    if len(sensors) == p:
        predicted = ld.alarm_probability(design, HORIZON, record=RECORD)
        assert np.abs(alarms.mean(axis=0) - predicted).max() < slack
        assert np.abs(result.alarms.mean(axis=0) - predicted).max() < slack / np.sqrt(
            1000 / ATTACKS
        )
    if design.rule.matched:
        bound = ld.miss_probability(design, HORIZON, sensors=sensors, beta=1)
        assert (np.mean(~detected, axis=0) - bound).max() < slack


@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_starts_in_the_steady_state_and_a_forger_keeps_to_the_bound(seed):
    design = drawn(seed)
    start = ld.simulate(design, steps=1, runs=2000)
    for values, size in (
        (start.statistic, design.plant.p),
        (start.matched_statistic, len(design.matched_filter.A)),
    ):
        assert scipy.stats.kstest(values[:, 0], "chi2", (size,)).pvalue > RARE
    forged = ld.simulate(
        design, attack=ld.InformedAttack(noise_free=True), steps=HORIZON, runs=2000
    )
    missed = np.mean(forged.matched_times(1e4)[:, None] > np.arange(HORIZON), axis=0)
    bound = ld.miss_probability(
        design, HORIZON, sensors=range(design.plant.p), mean_steps=1e4, beta=1
    )
    assert -0.2 < (missed - bound).min() <= (missed - bound).max() < 0.055


@pytest.mark.parametrize("seed", SEEDS)
def test_a_simulated_run_and_its_log_check_are_what_the_monitor_computes(seed):
    design, rng = drawn(seed), np.random.default_rng([seed, 1])
    plant, reference = design.plant, design.plant.y0 + 0.3 * (seed % 2)
    extras = {"saturation": np.abs(plant.u0).max() + 3, "load": 0.2, "quantisation": 0.25}
    extras = {name: x for name, x in extras.items() if rng.random() < 0.5}
    tracking = {} if design.external or plant.m < plant.p else {"reference": reference}
    attack = [ld.ReplayAttack(30), ld.InformedAttack(), None][seed % 3]
    result = ld.simulate(
        design, attack=attack, steps=60, runs=1, keep_trajectories=True, **extras, **tracking
    )
    _, u, y, states = (x[0] for x in result.trajectories)
    size = len(plant.kalman.A)

    def monitored(y):
        monitor = ld.Monitor(
            design, switch_off=False, state=states[0, : size + design.detector.order]
        )
        given = {"command": plant.u0} if design.external else tracking
        return [monitor.step(y[t], u[t - 1] if t else None, **given) for t in range(len(y))]

    commands, statistic, alarms, _ = zip(*monitored(y), strict=True)
    np.testing.assert_allclose(result.statistic[0], statistic, rtol=1e-6, atol=1e-9)
    assert result.alarms[0].tolist() == list(alarms)
    if not design.dither and not design.external:
        limit = extras.get("saturation", np.inf)
        np.testing.assert_allclose(u, np.clip(commands, -limit, limit), rtol=1e-6, atol=1e-9)

    y = np.where(rng.random((len(y), 1)) < 0.08, np.nan, y)
    _, statistic, alarms, detected = zip(*monitored(y), strict=True)
    check = ld.check_log(design, u, y, state=states[0, :size])
    np.testing.assert_allclose(check.statistic, statistic, rtol=1e-6, atol=1e-9)
    assert check.alarms.tolist() == list(alarms)
    assert check.detections[:1].tolist() == np.flatnonzero(detected)[:1].tolist()


@pytest.mark.parametrize("extra", [{"delay": 2}, {"D": np.ones((2, 2))}])
def test_states_without_variance_do_not_disturb_the_start(extra):
    for seed in range(18, 30):
        x = ld.examples.random_plant(3, 2, 2, seed=seed)
        design = ld.synthesize(ld.Plant(x.A, x.B, x.C, **extra), 1.05, method="analytic")
        h = ld.simulate(design, steps=1, runs=500).matched_statistic
        assert scipy.stats.kstest(h[:, 0], "chi2", (len(design.matched_filter.A),)).pvalue > RARE
        assert (
            ld.simulate(
                design, attack=ld.InformedAttack(), steps=1, runs=500
            ).matched_statistic.max()
            < 50
        )


def test_a_deadline_is_met_on_a_plant_with_a_delay():
    x, rng = ld.examples.random_plant(3, 2, 2, seed=22), np.random.default_rng(0)
    plant = ld.Plant(x.A, x.B, x.C, delay=2)
    design = ld.synthesize_for_detection(
        plant, probability=0.95, steps=40, test="matched", method="analytic"
    )
    loop, detected = Loop(design), []
    tape = [loop.step(rng)[0] for _ in range(500)]
    for _ in range(100):
        tape += [loop.step(rng)[0] for _ in range(50)]
        branch = loop.branch()
        detected.append(any(branch.step(rng, y, [0, 1])[1].detected for y in tape[-400:][:41]))
    assert np.mean(detected) > 0.85
