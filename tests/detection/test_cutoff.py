"""The cutoff, the threshold and the warm-up, in the monitor and in simulation."""

import re
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.signal

import lmi_design as ld
from lmi_design.design.reach import cutoff_stall
from lmi_design.detection.gate import Gate

HEATER = ld.Plant.from_system(
    control.tf(2, [20, 1]), dt=1, delay=2, G="B", Q=0.05, R=0.01, Wy=1, u0=40, y0=60, drift=1e-3
)
PI = control.tf([1.5, -1.425], [1, -1], 1)
RULE = ld.Rule(test="both", cutoff=6.635, threshold=64, beta=125, window=500)
EXTERNAL = ld.synthesize(HEATER, 1.02, controller=PI).with_rule(RULE)
LQG = ld.synthesize(HEATER, 1.02).with_rule(RULE)


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("cutoff", [3, 9])
def test_the_gain_and_the_power_match_a_sample(cutoff, outputs):
    r = np.random.default_rng(0).normal(size=(400_000, outputs))
    scaled = r * np.minimum(1, cutoff / (r**2).sum(axis=1, keepdims=True))
    assert Gate(cutoff).gain(outputs) == pytest.approx(np.mean(scaled * r), abs=4e-3)
    assert Gate(cutoff).power(outputs) == pytest.approx(np.mean(scaled**2), abs=4e-3)


def test_a_sample_above_the_cutoff_is_scaled_for_the_generator_but_not_for_the_filter():
    def after(size, **options):
        monitor = ld.Monitor(EXTERNAL, rule=ld.Rule(test="matched", **options), switch_off=False)
        sample = monitor.step(60 + size * np.sqrt(HEATER.kalman.H.item()), command=40)
        return monitor.state[:-2], monitor.state[-2:], monitor.matched_statistic, sample.alarm

    for size, scale in ((2, 1), (-30, 9 / 900), (1e30, 9e-60)):
        plain, cut = after(size), after(size, cutoff=9)
        np.testing.assert_allclose(cut[0], plain[0])
        np.testing.assert_allclose(cut[1], scale * plain[1])
        np.testing.assert_allclose(cut[2], scale**2 * plain[2])
        assert cut[3] == plain[3] == (scale < 1)


def test_the_bound_on_the_injection_holds_and_is_attained():
    design, steps = EXTERNAL, 800
    drive = design.loop.drive(design.detector)
    system = scipy.signal.dlti(design.detector.A, drive, design.detector.K, 0)
    response = scipy.signal.dimpulse(system, n=steps)[1][0][:, 0]
    monitor, kalman = ld.Monitor(design, switch_off=False), HEATER.kalman
    for sign in np.sign(response[::-1]):
        residual = sign * np.sqrt(RULE.cutoff * kalman.H.item())
        monitor.step(60 + kalman.C @ monitor.state[:-2] + residual, command=40)
    assert design.injection_bound == pytest.approx(monitor.injection, rel=1e-4)
    assert design.injection_bound >= monitor.injection
    assert f"injection bound {design.injection_bound.item():.4g}" in str(design)
    assert design.with_rule(None).injection_bound == np.inf


def test_the_bound_holds_for_a_generator_too_slow_to_sum():
    slow = ld.evaluate(ld.Plant(0.5, 1, 1), ld.Detector(1 - 1e-8, 1, 1e-9))
    exact = 3 * abs(slow.loop.drive(slow.detector).item()) * 1e-9 / 1e-8
    assert slow.with_rule(ld.Rule(cutoff=9)).injection_bound == pytest.approx(exact, rel=1e-4)


def test_the_cutoff_bounds_the_dither_too():
    plant = ld.Plant(0.5, 1, 1, Q=1e-12, R=1e-12)
    design = ld.evaluate(plant, ld.Detector(0, 1, 1), controller="external", dither=1e6)
    monitor = ld.Monitor(design.with_rule(ld.Rule(cutoff=1)), switch_off=False, seed=0)
    largest = max(abs(monitor.step(None, command=0).u.item()) for _ in range(2000))
    assert 0.99 < largest / design.with_rule(monitor.rule).injection_bound <= 1


@pytest.mark.parametrize("design", [EXTERNAL, LQG], ids=["external", "lqg"])
def test_the_simulation_steps_as_the_monitor_does(design):
    design = ld.evaluate(
        replace(HEATER, u_min=30, u_max=41), design.detector, **design.loop.keywords
    ).with_rule(replace(RULE, beta=30))
    steps = np.arange(300)
    attack = ld.ReplayAttack(200, lost=steps % 17 == 3, spikes=3.0 * (steps % 41 == 0))
    result = ld.simulate(design, attack=attack, steps=300, runs=1, keep_trajectories=True)
    _, u, y, states = (x[0] for x in result.trajectories)
    monitor = ld.Monitor(design, state=states[0, : len(HEATER.kalman.A) + 2], switch_off=False)
    for t in steps:
        command = None
        if design.external:
            model = design.controller_model
            command = 40 + model.C @ states[t, -1:] - model.D @ (y[t] - 60)
        sample = monitor.step(None if t % 17 == 3 else y[t], command=command)
        assert sample.u == pytest.approx(u[t], abs=1e-6)
        assert sample.statistic == pytest.approx(result.statistic[0, t], rel=1e-5, abs=1e-6)
        assert sample.alarm == result.alarms[0, t]
    assert result.causes == [monitor.cause]
    assert u.max() == pytest.approx(41, abs=0.05)


@pytest.mark.parametrize("design", [EXTERNAL, LQG], ids=["external", "lqg"])
def test_steps_fire_the_plain_rule_but_not_one_with_a_cutoff(design):
    moves = {"load": lambda t: 3 * (t // 350 % 2), "steps": 1400, "runs": 20}
    plain = ld.Rule(test="matched")
    assert ld.simulate(design, rule=plain, **moves).false_detections().all()
    assert not ld.simulate(design, threshold=150, **moves).false_detections().any()
    attacked = ld.simulate(design, threshold=150, attack=ld.InformedAttack(), steps=500, runs=50)
    assert attacked.summary().share == 1


def test_the_growth_stalls_where_it_is_predicted_and_a_threshold_above_that_is_warned_of():
    with pytest.warns(UserWarning, match="stops growing") as caught:
        design = EXTERNAL.with_rule(ld.Rule(test="matched", cutoff=9, threshold=1e4))
    result = ld.simulate(design, attack=ld.InformedAttack(), steps=700, runs=30)
    stalled = np.median(result.matched_statistic[:, 500:])
    assert cutoff_stall(design, Gate(9)).matched == pytest.approx(stalled, rel=0.25)
    said = float(re.search(r"about (\S+),", str(caught[0].message))[1])
    assert said == pytest.approx(stalled, rel=0.25)
    assert '`test="both"`' in str(design)


def test_a_cutoff_that_ends_all_growth_is_refused():
    for use in (ld.Monitor, ld.simulate):
        with pytest.raises(ld.ArgumentError, match=r"would not grow. Raise it; 6.63"):
            use(LQG, cutoff=0.9)
    assert ld.Monitor(LQG, cutoff=1, test="chi-square", beta=1).rule.cutoff == 1


def test_runs_cannot_be_judged_under_another_cutoff():
    result = ld.simulate(LQG, steps=10, runs=2)
    assert result.summary(threshold=30, warm_up=5).detected == 0
    with pytest.raises(ld.ArgumentError, match="Simulate again"):
        result.summary(cutoff=9)


def test_any_threshold_can_be_set_and_gives_way_to_a_keyword(tmp_path):
    design = LQG.with_rule(ld.Rule(test="matched", threshold=1234.5))
    assert ld.Monitor(design).matched_threshold == 1234.5
    assert ld.Monitor(design, mean_steps=1e4).rule == ld.Rule(test="matched", mean_steps=1e4)
    assert ld.Monitor(design, test="chi-square").rule == ld.Rule()
    other = ld.Rule(test="matched", mean_steps=1e4)
    assert ld.Monitor(design, rule=other, threshold=5).matched_threshold == 5
    level = ld.Monitor(design, mean_steps=1e5).matched_threshold
    np.testing.assert_allclose(
        ld.miss_probability(design, 200, threshold=level, beta=1),
        ld.miss_probability(design, 200, mean_steps=1e5, beta=1),
    )
    assert (
        "once in 1e+05 steps"
        in ld.export_c(design, tmp_path, name="a", threshold=level)[0].read_text()
    )
    LQG.save(tmp_path / "d.json")
    assert ld.load_design(tmp_path / "d.json").rule == RULE


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (lambda t: 60.1, "growth"),
        (lambda t: 60 + 5 * (-1) ** t, "lasting mismatch"),
        (lambda t: None, "lost samples"),
        (lambda t: None if t % 3 == 0 else 60 + 5 * (-1) ** t, "lasting mismatch"),
    ],
)
def test_the_cause_names_the_test_that_fired_first(samples, cause):
    monitor = ld.Monitor(EXTERNAL)
    for t in range(900):
        assert (monitor.cause is None) == (not monitor.detected)
        monitor.step(None if monitor.detected else samples(t), command=40)
    assert monitor.cause == cause
    assert not monitor.injection.any()
    monitor.reset()
    assert monitor.cause is None


@pytest.mark.parametrize("design", [EXTERNAL, LQG], ids=["external", "lqg"])
@pytest.mark.parametrize("gap", [0, 3])
def test_with_a_warm_up_it_starts_wherever_the_plant_rests(design, gap):
    """The plant rests at y = 150 under u = 70, which the model explains by a load."""
    monitor, port = ld.Monitor(design, warm_up=20), {"reference": 150}
    if design.external:
        port = {"command": 70}
    for _ in range(gap):
        monitor.step(None, **port)
    for t in range(20):
        sample = monitor.step(150, 70 if t == 0 else None, **port)
        assert sample.u == pytest.approx([70])
        assert sample.statistic < 1e-12
    assert ld.Monitor(design).step(150, **port).alarm
    assert ld.Monitor(design, warm_up=20, state=np.zeros(3)).step(150, **port).statistic > 1e4


def test_without_a_known_input_it_starts_from_the_command_or_from_the_models_own():
    assert ld.Monitor(LQG, warm_up=5).step(150, reference=150).u == pytest.approx([85])
    monitor = ld.Monitor(EXTERNAL, warm_up=9)
    assert [monitor.step(150, command=70).statistic for _ in range(9)] == pytest.approx(
        [0] * 9, abs=1e-12
    )


@pytest.mark.parametrize("design", [EXTERNAL, LQG], ids=["external", "lqg"])
def test_a_sensor_that_is_frozen_from_the_start_is_caught(design):
    monitor = ld.Monitor(design, warm_up=20)
    port = {"command": 40} if design.external else {}
    assert any(monitor.step(60, **port).detected for _ in range(350))


def test_a_slow_filter_catches_up_with_a_plant_that_starts_in_motion():
    """A start at rest takes the whole reading for an offset, which the filter corrects slowly."""
    plant = ld.Plant(0.95, 0.05, 1, Q=1e-4, R=0.01, sensor_drift=1e-8)
    design, rng = ld.synthesize(plant, 1.02, controller="external"), np.random.default_rng(0)
    monitor, x, alarms = ld.Monitor(design, rule=replace(RULE, warm_up=125)), 30.0, []
    for _ in range(1000):
        sample = monitor.step(x + 5 + rng.normal(0, 0.1), command=0)
        x = 0.95 * x + 0.05 * sample.u.item() + rng.normal(0, 0.01)
        alarms.append(sample.alarm)
    assert not monitor.detected
    assert np.mean(alarms) < 0.03


def test_the_warm_up_counts_only_samples_that_arrive_and_begins_again_at_a_reset():
    monitor = ld.Monitor(EXTERNAL, warm_up=3)
    for _ in range(2):
        alarms = []
        for y in (70, None, 50, 70):
            alarms.append(monitor.step(y, command=40).alarm)
            assert monitor.matched_statistic + abs(monitor.injection) < 1e-12
        assert [*alarms, monitor.step(50, command=40).alarm] == [False, True, False, False, True]
        monitor.reset()


@pytest.mark.parametrize("outputs", [1, 3])
def test_half_of_a_stalled_mode_passes_the_gate(outputs):
    gate, rng = Gate(12.0), np.random.default_rng(0)
    mode = gate.stall_amplitude(outputs, True) * np.cos(rng.uniform(0, 2 * np.pi, 200_000))
    r = rng.standard_normal((outputs, len(mode)))
    r[0] += mode
    passed = r[0] * gate.factor(np.sum(r**2, axis=0))
    assert passed @ mode / (mode @ mode) == pytest.approx(0.5, abs=0.01)
