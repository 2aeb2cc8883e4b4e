"""Replays of some sensors: what a design covers, and designs that cover them."""

import dataclasses
import json

import control
import numpy as np
import pytest
import scipy.linalg
import truth

import lmi_design as ld
from lmi_design.cli.entry import main
from lmi_design.design.claims import certify_subset

replace = dataclasses.replace
TANK = ld.examples.quadruple_tank()
EVERY = ld.synthesize(TANK, 1.05, against="any")
PI = control.ss(np.eye(2), np.eye(2), 0.05 * np.eye(2), 0.5 * np.eye(2), 8)


def cut_growth(design, subset):
    """The fastest mode that moves the controller, from python-control's interconnection."""
    plant, controller = design.plant, design.controller()
    live = np.diag([float(j not in subset) for j in range(plant.p)])
    loop = control.feedback(
        control.ss(plant.A, plant.B, live @ plant.C, 0, controller.dt), controller, 1
    )
    values, vectors = np.linalg.eig(loop.A)
    return np.abs(values[np.linalg.norm(vectors[plant.n :], axis=0) > 1e-9]).max()


def assert_covers(design):
    assert design.verify()
    assert design.lower_bound <= design.loss
    for subset in (*design.limits.against, tuple(range(design.plant.p))):
        assert cut_growth(design, subset) >= design.delta * (1 - 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_coverage_matches_the_interconnection(seed):
    design = ld.synthesize(truth.needy_plant(seed, m=2, p=3), 1.05)
    found = ld.coverage(design, "any")
    assert len(found) == 7
    for entry in found:
        assert max(entry.growth_rate, 1) == pytest.approx(max(cut_growth(design, entry.sensors), 1))
        assert entry.covered == (entry.growth_rate >= 1.05)
        assert (entry.alarm_probability is None) == (entry.growth_rate > 1)


def test_an_unstable_mode_that_no_live_sensor_sees_is_no_growth():
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]
    plant = ld.Plant(T @ np.diag([1.2, 0.9]) @ T.T, T, T.T)
    entry = ld.coverage(ld.synthesize(plant, 1.05, actuators=1, sensors=1))[0]
    assert (entry.growth_rate < 1, entry.alarm_probability) == (True, pytest.approx(0.01))
    assert_covers(ld.synthesize(plant, 1.05, against="each"))


@pytest.mark.parametrize("options", [{}, {"dither": 0.5}])
@pytest.mark.parametrize("sensor", [0, 1])
@pytest.mark.parametrize("plant", [TANK, replace(TANK, drift=0.01), truth.oscillator_bank()])
def test_simulation_confirms_the_alarm_probability_of_a_partial_replay(plant, sensor, options):
    design, runs = ld.synthesize(plant, 1.03, **options), 3000
    attack = ld.ReplayAttack(600, sensors=sensor)
    share = ld.simulate(design, attack=attack, steps=60, runs=runs).alarms.mean(axis=0)
    predicted = ld.alarm_probability(design, 5000, sensors=sensor)
    errors = np.sqrt(predicted * (1 - predicted) / runs)[:60]
    assert np.abs((share - predicted[:60]) / errors).max() < 4.5
    steady = ld.coverage(design)[sensor].alarm_probability
    assert steady is None or steady == pytest.approx(predicted[-1], rel=1e-3)


def test_what_is_not_covered_is_named_everywhere(tank_design, tmp_path):
    ld.write_report(tank_design, tmp_path / "r.html", runs=5)
    for text in (tank_design, tank_design.verify(), (tmp_path / "r.html").read_text("utf-8")):
        assert "sensor 0 (grows at only 1.0144" in str(text)
        assert "sensor 1 (does not grow" in str(text)
    assert "covered" not in str(EVERY)
    assert "depends on the controller" in str(ld.synthesize(TANK, 1.05, controller="external"))


def test_a_large_designs_summary_does_not_wait_for_the_coverage():
    design = ld.synthesize(ld.examples.random_plant(130, 2, 13, seed=1), 1.05, method="analytic")
    assert "coverage(design)" in str(design)


def test_the_tank_has_its_known_loss_and_every_replay_is_detected(tank_design):
    assert EVERY.loss == pytest.approx(6.40577, rel=1e-4)
    assert_covers(EVERY)
    for sensors in ([0], [1], [0, 1]):
        attack = ld.ReplayAttack(sensors=sensors)
        assert ld.simulate(EVERY, attack=attack, steps=400, runs=200).summary(10).share == 1
    attack = ld.ReplayAttack(sensors=[1])
    assert ld.simulate(tank_design, attack=attack, steps=400, runs=200).summary(10).share == 0


def test_separate_loops_cost_the_sum_of_their_own_optima_and_the_costlier_is_named():
    plant = ld.Plant(np.diag([0.5, 0.8]), np.diag([1, 0.1]), np.eye(2))
    alone = [ld.synthesize(ld.Plant(a, b, 1), 1.05).loss for a, b in ((0.5, 1), (0.8, 0.1))]
    design = ld.synthesize(plant, 1.05, against="each")
    assert (design.loss, design.lower_bound) == pytest.approx((sum(alone), sum(alone)), rel=1e-4)
    assert ld.synthesize(plant, 1.05, against="each", effort=0).lower_bound == pytest.approx(
        alone[1]
    )
    assert design.dearest_subset == (1,)
    assert "the replay of sensor 1" in str(design)
    assert ld.synthesize(plant, 1.05, against=[[1]]).optimal


@pytest.mark.parametrize(
    "plant", [truth.oscillator_bank(), *(truth.needy_plant(x, n=3, m=2, p=2) for x in (0, 1, 3))]
)
@pytest.mark.slow
def test_the_baseline_does_no_better(plant):
    design = ld.synthesize(plant, 1.05, against="any")
    baseline = ld.synthesize(plant, 1.05, against="any", method="nlp", order=2, restarts=3)
    assert_covers(design)
    assert_covers(baseline)
    assert design.lower_bound <= baseline.loss >= 0.99 * design.loss


@pytest.mark.slow
def test_every_subset_of_four_sensors():
    design = ld.synthesize(truth.needy_plant(0, n=3, m=2, p=4), 1.05, against="any")
    assert len(design.certificate.subsets) == 14
    assert_covers(design)


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (TANK, {"max_injection_rms": [1.1, np.inf]}),
        (TANK, {"max_pole_radius": 0.8, "order": 3}),
        (TANK, {"order": 1, "actuators": [1]}),
        (replace(TANK, Q=np.eye(4) + 0.5), {"sensors": [0], "dither": 0.2}),
        (TANK, {"start": ld.Detector(0.3, [1, -0.6], [1, -0.9])}),
        (replace(TANK, drift=1e-3), {"min_disk_margin": 0.9}),
        (replace(TANK, sensor_drift=1e-2), {"controller": PI, "min_disk_margin": 0.6}),
    ],
)
@pytest.mark.usefixtures("few_starts")
def test_it_combines_with_the_other_options(plant, options, tmp_path):
    design = ld.synthesize(plant, 1.05, against="each", **options)
    assert_covers(design)
    design.save(tmp_path / "d.json")
    assert ld.load_design(tmp_path / "d.json") == design


def test_a_sensor_that_the_generator_cannot_see_through_is_named():
    # The tank's filter falls into two halves, so sensor 0 never learns of a replay of sensor 1.
    with pytest.raises(ld.InfeasibleError, match=r"sensor 1.*allow more actuators or sensors"):
        ld.synthesize(TANK, 1.05, against="each", sensors=[0])
    assert_covers(ld.synthesize(TANK, 1.05, against=[[0]], sensors=[0]))


@pytest.mark.slow
def test_the_searches_hold_for_every_subset():
    design = ld.synthesize_for_loss(TANK, EVERY.loss, against="each")
    assert design.delta == pytest.approx(1.05, abs=2e-4)
    timely = ld.synthesize_for_detection(TANK, probability=0.8, steps=50, against="each")
    reached = [ld.alarm_probability(timely, 101, sensors=x)[50:].min() for x in (0, 1, [0, 1])]
    assert 0.8 <= min(reached) < 0.81


def test_a_subset_that_cannot_be_exposed_is_named_and_the_advice_works():
    plant = ld.Plant(
        scipy.linalg.block_diag(TANK.A, 0.5),
        np.pad(TANK.B, ((0, 1), (0, 0))),
        scipy.linalg.block_diag(TANK.C, 1),
    )
    with pytest.raises(
        ld.InfeasibleError, match=r"Proved impossible: a replay of sensor 2 .*\[2\]"
    ):
        ld.synthesize(plant, 1.05, against="each")
    assert ld.synthesize(plant, 1.05, against=[[0], [1]]).loss == pytest.approx(
        EVERY.loss, rel=1e-4
    )


@pytest.mark.usefixtures("few_starts")
def test_caps_that_a_subset_rules_out_are_proved_and_the_advice_works():
    with pytest.raises(
        ld.InfeasibleError, match=r"Proved.*costliest replay is that of sensor"
    ) as caught:
        ld.synthesize(TANK, 1.05, against="each", max_injection_rms=0.8)
    assert_covers(
        ld.synthesize(TANK, 1.05, against="each", max_injection_rms=0.8 * caught.value.relax_factor)
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"against": "some"}, '"each"'),
        ({"against": [0, 1]}, r"\[\[0\], \[1\]\]"),
        ({"against": [[2]]}, "from 0 to 1"),
        ({"against": [[]]}, "empty"),
        ({"against": "each", "controller": "external"}, "`controller=`"),
        ({"against": "each", "method": "analytic"}, "method='lmi'"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(ld.ArgumentError, match=cause):
        ld.synthesize(TANK, 1.05, **options)


def test_any_has_a_limit_and_means_all_for_one_sensor(motor, motor_design):
    with pytest.raises(ld.ArgumentError, match="limited to 8 sensors"):
        ld.synthesize(ld.examples.random_plant(3, 1, 9), 1.05, against="any")
    assert ld.synthesize(motor, 1.03, against="any") == motor_design


def test_each_new_claim_fails_its_own_check(tank_design):
    first, second = EVERY.certificate.subsets
    lying = replace(ld.evaluate(TANK, tank_design.detector), limits=ld.Limits(against=((0,),)))
    honest = certify_subset(lying.loop, lying.detector, (0,))

    def certified(design, **changes):
        return replace(design, certificate=replace(design.certificate, **changes))

    for name, design in (
        ("replay of sensor 0 grows at delta", certified(lying, subsets=(honest,))),
        ("certificate for sensor 1", certified(EVERY, subsets=(first,))),
        (
            "certificate for sensor 0",
            certified(EVERY, subsets=(replace(second, sensors=(0,)), second)),
        ),
        ("lower bound is as stated", certified(EVERY, tree="")),
        ("lower bound is as stated", replace(EVERY, limits=ld.Limits())),
        ("min_disk_margin", replace(tank_design, limits=ld.Limits(min_disk_margin=1.6))),
    ):
        assert [x.name for x in design.verify(raise_on_failure=False).checks if not x.passed] == [
            name
        ]


@pytest.mark.usefixtures("few_starts")
def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    for flags, uncovered in (
        ("", [0, 1]),
        ("--against 0 0,1", [1]),
        ("--against each --min-disk-margin 0.9", []),
    ):
        assert (
            run(f"synthesize quadruple_tank --delta 1.05 {flags} -o d.json")["uncovered_sensors"]
            == uncovered
        )
        assert run("simulate d.json --sensors 1 --runs 50")["share"] == (not uncovered)
    assert run("verify d.json")["limits"]["min_disk_margin"] == 0.9
