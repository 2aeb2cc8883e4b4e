"""The informed attacker, the guarantee against it, and deadlines for a detection."""

import json
import re
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.stats
import truth

import lmi_design as ld
from lmi_design.cli.entry import main

TANK, SPRING = ld.examples.quadruple_tank(), ld.examples.lightly_damped()
PI = control.ss(np.eye(2), np.eye(2), 0.05 * np.eye(2), 0.5 * np.eye(2), TANK.dt)
REAL, EACH = ld.synthesize(TANK, 1.1), ld.synthesize(TANK, 1.1, against="each")
DESIGNS = {
    "real": REAL,
    "pair": ld.synthesize(SPRING, 1.05),
    "radius": ld.synthesize(TANK, 1.1, max_pole_radius=0.7),
    "drift and dither": ld.synthesize(replace(TANK, drift=1e-3), 1.1, dither=0.2),
    "external": ld.synthesize(replace(TANK, sensor_drift=1e-2), 1.1, controller=PI),
}
NO_DROPS = ld.Rule(test="matched", mean_steps=1e4, beta=1)
RUNS, SLACK = 3000, 0.045  # by Kolmogorov's law, a right curve strays further once in 1e5


def missed(design, attack, steps=100, **options):
    times = ld.simulate(design, attack=attack, steps=steps, runs=RUNS, **options).matched_times(1e4)
    return (times[:, None] > np.arange(steps)).mean(axis=0)


@pytest.mark.parametrize(
    ("plant", "controller"),
    [(TANK, "external"), (ld.examples.dc_motor(), None), (replace(TANK, drift=1e-3), None)],
)
def test_for_a_real_mode_the_bound_depends_on_delta_alone(plant, controller):
    design = ld.synthesize(plant, 1.03, controller=controller)
    level = ld.Monitor(design, test="matched", mean_steps=1e4).matched_threshold
    expected = scipy.stats.chi2.cdf(level * 1.03 ** (-2.0 * np.arange(1, 1001)), 1)
    np.testing.assert_allclose(ld.miss_probability(design, 1000, rule=NO_DROPS), expected, 1e-4)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_noise_free_attacker_attains_the_bound_and_none_beats_it(name):
    design = DESIGNS[name]
    bound = ld.miss_probability(design, 100, rule=NO_DROPS)
    best = missed(design, ld.InformedAttack(noise_free=True))
    assert np.abs(best - bound).max() < SLACK * (2 if design.dither else 1)
    for attack in (
        ld.InformedAttack(),
        ld.InformedAttack(f=3),
        ld.ReplayAttack(100),
        ld.ReplayAttack(1),
    ):
        assert (missed(design, attack) - bound).max() < SLACK


def test_the_bound_is_for_the_worst_subset_that_was_designed_for():
    each = [ld.miss_probability(EACH, 100, rule=NO_DROPS, sensors=x) for x in (0, 1, [0, 1])]
    np.testing.assert_array_equal(ld.miss_probability(EACH, 100, rule=NO_DROPS), np.max(each, 0))
    for sensor in (0, 1):
        gap = missed(EACH, ld.InformedAttack(noise_free=True, sensors=[sensor])) - each[sensor]
        assert -0.15 < gap.min() <= gap.max() < SLACK
    assert ld.miss_probability(REAL, 100, rule=NO_DROPS, sensors=1)[-1] > 0.99


@pytest.mark.usefixtures("few_starts")
def test_the_modes_of_the_subsets_speed_up_their_detection():
    design = ld.synthesize(truth.needy_plant(2, n=3, m=1, p=2), 1.05, against="each")
    own, unaware = (
        sum(ld.miss_probability(x, 300, rule=NO_DROPS, sensors=j).sum() for j in (0, 1))
        for x in (design, ld.evaluate(design.plant, design.detector))
    )
    assert own < 0.7 * unaware


@pytest.mark.parametrize(
    "scheme", [REAL, DESIGNS["drift and dither"], TANK, ld.coloured_watermark(TANK, 1, radius=0.9)]
)
def test_the_forged_signal_has_the_law_of_the_true_one(scheme):
    options = {"steps": 12, "runs": 6000, "keep_trajectories": True, "reference": [2, 1]}
    true, forged = (
        ld.simulate(scheme, attack=x, **options).trajectories.y[:, [0, 1, 11]].reshape(6000, -1)
        for x in (None, ld.InformedAttack())
    )
    np.testing.assert_allclose(forged.mean(axis=0), true.mean(axis=0), atol=0.1 * true.std())
    np.testing.assert_allclose(np.cov(forged.T), np.cov(true.T), atol=0.1 * true.var(axis=0).max())


def test_there_is_no_spike_and_plain_lqg_never_notices(motor):
    informed, replay = (
        ld.simulate(motor, attack=x, steps=50) for x in (ld.InformedAttack(), ld.ReplayAttack())
    )
    assert informed.alarms.mean() == pytest.approx(0.01, abs=0.002)
    assert informed.alarms[:, 0].mean() < 0.025 < 0.3 < replay.alarms[:, 0].mean()


@pytest.mark.parametrize(
    "options",
    [
        {"saturation": 8, "reference": lambda t: [t > 5, 0]},
        {"quantisation": 0.5, "load": 0.1},
        {"true_plant": replace(TANK, B=1.1 * TANK.B)},
    ],
)
def test_it_runs_on_the_real_loop(options):
    design = DESIGNS["drift and dither"]
    result = ld.simulate(
        design, attack=ld.InformedAttack(), steps=150, runs=300, keep_trajectories=True, **options
    )
    summary = result.summary(test="matched", mean_steps=1e4)
    assert summary.share > 0.99
    assert 8 < summary.mean < 25
    assert np.abs(result.trajectories.u).max() <= options.get("saturation", np.inf)
    assert "quantisation" not in options or not (result.trajectories.y % 0.5).any()


@pytest.mark.parametrize(
    ("rule", "attack"),
    [
        ({"beta": 10, "window": 100}, None),
        ({"test": "matched", "mean_steps": 1e4}, None),
        ({"test": "both", "beta": 1, "alpha": 1e-9}, ld.InformedAttack(noise_free=True)),
    ],
)
def test_a_deadline_is_met_and_not_by_much(rule, attack):
    design = ld.synthesize_for_detection(TANK, probability=0.9, steps=30, attack=attack, **rule)
    result = ld.simulate(design, attack=attack or ld.ReplayAttack(300), steps=31, runs=5000)
    assert 0.9 <= result.summary(**rule).share < 0.945


def test_a_deadline_holds_for_each_subset():
    rule = {"test": "matched", "mean_steps": 1e4}
    design = ld.synthesize_for_detection(
        TANK, probability=0.8, steps=25, against=[[1]], order=1, **rule
    )
    for sensors in ([1], None):
        result = ld.simulate(design, attack=ld.ReplayAttack(200, sensors=sensors), steps=26)
        assert result.summary(**rule).share >= 0.8


def test_deadlines_that_cannot_be_met(motor):
    with pytest.raises(ld.InfeasibleError, match="cannot hold 10 alarms") as caught:
        ld.synthesize_for_detection(motor, probability=0.9, steps=8, beta=10)
    assert not caught.value.proved
    options = {"steps": 20, "test": "matched", "max_injection_rms": 2, "actuators": [0]}
    with pytest.raises(ld.InfeasibleError, match="None found") as caught:
        ld.synthesize_for_detection(TANK, probability=0.99, **options)
    share = float(re.search(r"probability to (0\.\d+)", str(caught.value))[1])
    assert ld.synthesize_for_detection(TANK, probability=share, **options).verify()
    with pytest.raises(ld.ArgumentError, match="needs the rule"):
        ld.synthesize_for_detection(motor, probability=0.9, steps=8, attack=ld.InformedAttack())


def test_the_command_line(tmp_path, capsys):
    file, rule = str(tmp_path / "d.json"), ["--test", "matched", "--mean-steps", "1e4", "--json"]
    attack = ["--attack", "informed"]
    assert not main(["synthesize", "dc_motor", "--deadline", "0.3s", "-o", file, *rule, *attack])
    capsys.readouterr()
    assert not main(["simulate", file, "--steps", "100", *rule, *attack])
    assert 25 <= json.loads(capsys.readouterr().out)["percentile_95"] <= 30
    assert main(["synthesize", "dc_motor", "--delta", "1.1", "--beta", "3"]) == 1
    assert "only with --deadline" in capsys.readouterr().err


@pytest.mark.parametrize("sensor", [0, 1])
def test_a_partial_forger_does_not_know_the_plants_state(sensor):
    """At step 0 the live sensor shows the whole estimation error, which here dwarfs its noise."""
    design = ld.synthesize(replace(TANK, Q=400, R=1), 2.0)
    rule = replace(NO_DROPS, mean_steps=10)
    attack = ld.InformedAttack(noise_free=True, sensors=[sensor])
    bound = ld.miss_probability(design, 1, sensors=[sensor], rule=rule)[0]
    times = ld.simulate(design, attack=attack, steps=1, runs=40_000, rule=rule).detection_times()
    assert np.isinf(times).mean() == pytest.approx(bound, abs=0.01)
