"""Offsets, frozen values, setpoint steps and lost samples as attacks, and the safe range."""

import json
from dataclasses import replace

import numpy as np
import ordinary
import pytest

import lmi_design as ld
from lmi_design.cli.entry import main

HEATER = ld.synthesize(ordinary.model(), 1.05, controller=ordinary.PI)


def signals(attack, design=HEATER):
    result = ld.simulate(design, attack=attack, steps=30, runs=2, keep_trajectories=True)
    return result.trajectories


def test_an_offset_is_added_to_the_replayed_sensors_only(tank_design):
    plain, off = (signals(ld.ReplayAttack(50, sensors=1, offset=x), tank_design).y for x in (0, 3))
    np.testing.assert_allclose(off[..., 1] - plain[..., 1], 3)
    np.testing.assert_allclose(off[:, 0, 0], plain[:, 0, 0])


def test_a_frozen_value_holds_the_last_reading():
    y = signals(ld.ReplayAttack(frozen=True, offset=-5)).y
    assert np.ptp(y, axis=1).max() == 0
    assert np.abs(y - 55).max() < 1


def test_a_setpoint_step_reaches_the_controller_at_its_time_and_not_the_recording():
    plain, stepped = (signals(ld.ReplayAttack(setpoint_step=x, setpoint_time=9)) for x in (0, 2))
    np.testing.assert_allclose(stepped.y, plain.y)
    change = (stepped.u - plain.u)[0, :11, 0]
    np.testing.assert_allclose(change, [0] * 9 + [2 * 1.5, 2 * 1.575], atol=1e-9)


@pytest.mark.parametrize("attack", [ld.ReplayAttack, ld.InformedAttack])
def test_a_share_of_the_samples_is_lost_in_every_stretch(attack):
    result = ld.simulate(HEATER, attack=attack(lost_share=0.1), steps=400, runs=1)
    lost = (result.statistic[0] == 0).reshape(4, 100).sum(axis=1)
    assert np.abs(lost - 10).max() <= 1


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"offset": [1, 2]}, "offset"),
        ({"setpoint_step": np.nan}, "setpoint_step"),
        ({"setpoint_time": -1}, "setpoint_time"),
        ({"lost_share": 10}, "lost_share"),
        ({"frozen": "yes"}, "frozen"),
        ({"frozen": True, "record": 20}, "record"),
    ],
)
def test_a_bad_attack_names_its_argument(options, name):
    with pytest.raises(ld.ArgumentError) as refused:
        signals(ld.ReplayAttack(**options))
    assert name in refused.value.arguments


def test_the_safe_range_is_checked_and_saved(tmp_path):
    plant = ordinary.model(y_max=70)
    assert (plant.y_min.item(), plant.y_max.item()) == (-np.inf, 70)
    ld.save_plant(plant, tmp_path / "p.json")
    assert ld.load_plant(tmp_path / "p.json") == plant != ordinary.model()
    assert ld.load_plant(tmp_path / "p.json", y_min=50).y_min.item() == 50
    design = replace(HEATER, plant=plant)
    design.save(tmp_path / "d.json")
    assert json.loads((tmp_path / "d.json").read_text())["version"] == 4
    assert ld.load_design(tmp_path / "d.json") == design
    for bad in ({"y_min": 70, "y_max": 65}, {"y_max": 50}, {"y_min": [1, 2]}):
        with pytest.raises(ld.PlantError):
            ordinary.model(**bad)
    with pytest.raises(ld.ArgumentError) as refused:
        ld.commission(*ordinary.logged(), **ordinary.SITE, steps=100, y_max=1)
    assert "y_max" in refused.value.arguments


def test_the_command_line_attacks_off_the_setpoint_and_judges_the_safe_range(tmp_path, capsys):
    def told(*words):
        assert main([*map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    HEATER.save(file := tmp_path / "d.json")
    simulate = "simulate", file, "--runs", 20, "--steps", 200
    moved = told(*simulate, "--frozen", "--offset", -5, "--lost-share", 0.01)["output_movement"]
    assert moved > told(*simulate)["output_movement"]
    assert main([*map(str, simulate), "--attack", "informed", "--offset", "0"]) == 1
    assert "--offset" in capsys.readouterr().err
    for y_max, flagged in ((61, True), (1e6, False)):
        report = told("report", file, "--runs", 5, "--y-max", y_max, "-o", tmp_path / "r.html")
        assert bool({x["name"]: x["flag"] for x in report["verdict"]}["Safe range"]) == flagged
