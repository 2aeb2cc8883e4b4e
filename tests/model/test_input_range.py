"""A plant's input range: its checks, its files, and the room that it leaves for ξ."""

import json
import re
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.io

import lmi_design as ld
from lmi_design.cli.entry import main

HEATER = ld.Plant.from_system(
    control.tf(2, [20, 1]), dt=1, delay=2, G="B", Q=0.05, R=0.01, Wy=1, u0=40, y0=60, drift=1e-3
)
RANGED = replace(HEATER, u_min=0, u_max=100)
TANK = replace(ld.examples.quadruple_tank(), u0=3, u_min=[-40, None], u_max=[np.inf, 50])
PI, BAND = control.tf([1.5, -1.425], [1, -1], 1), (0.1, np.inf)
MATCHED = ld.Rule(test="matched", threshold=64)


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"u_min": 50, "u_max": 50}, "no range"),
        ({"u_min": 41}, "outside its range.*give u0"),
        ({"u_max": 39}, "outside its range"),
        ({"u_max": [50, 60]}, "2 values"),
        ({"u_max": np.nan}, "None or inf"),
        ({"u_max": "100"}, "None or inf"),
        ({"u_max": -np.inf}, "infinite"),
    ],
)
def test_a_bad_range_is_refused(limits, cause):
    with pytest.raises(ld.PlantError, match=cause):
        replace(HEATER, **limits)


def test_every_constructor_and_file_keeps_the_range(tmp_path):
    assert not HEATER.has_range
    assert (TANK.u_min.tolist(), TANK.u_max.tolist()) == ([-40, -np.inf], [np.inf, 50])
    assert ld.Plant.from_continuous(-1, 1, 1, dt=1, u_min=-2, u_max=3).u_max == 3
    assert ld.Plant.from_system(control.ss(0.5, 1, 1, 0, 1), u_min=-2, u_max=3).u_min == -2
    ld.save_plant(TANK, tmp_path / "p.json")
    assert ld.load_plant(tmp_path / "p.json") == TANK
    assert ld.load_plant(tmp_path / "p.json", u_min=1, u_max=7).u_max.tolist() == [7, 7]
    design = ld.synthesize(TANK, 1.02)
    for name in ("d.json", "d.mat"):
        design.save(tmp_path / name)
    assert ld.load_design(tmp_path / "d.json") == design
    assert json.loads((tmp_path / "d.json").read_text())["version"] == 3
    assert ld.load_plant(tmp_path / "d.mat") == TANK
    assert "-40 to inf, -inf to 50" in str(design)


def test_a_limit_in_a_workspace_is_taken_only_when_asked_for(tmp_path, capsys):
    file = tmp_path / "p.mat"
    scipy.io.savemat(file, {"A": 0.5, "B": 1, "C": 1, "Ts": 1, "u_min": 0})
    with pytest.warns(UserWarning, match="ignored 'u_min'"):
        assert not ld.load_plant(file).has_range
    line = f"synthesize {file} --use u_min=u_min --set u_max=90 --delta 1.02"
    assert main(line.split()) == 0
    assert "0 to 90" in capsys.readouterr().out


@pytest.mark.parametrize("controller", ["external", "lqg"])
def test_no_input_leaves_the_range_whatever_comes_in(controller):
    plant = replace(RANGED, u0=0.3, u_min=0.1, u_max=30.7)
    monitor = ld.Monitor(ld.synthesize(plant, 1.03, controller=controller), switch_off=False)
    rng = np.random.default_rng(0)
    for y, wanted in rng.standard_cauchy((2000, 2)) * 10:
        port = {"command" if controller == "external" else "reference": wanted}
        u = monitor.step(y, **port).u
        assert 0.1 <= u <= 30.7
        if controller == "external":
            assert monitor.injection == pytest.approx(u - np.clip(wanted, 0.1, 30.7), abs=1e-6)


def test_away_from_its_limits_the_range_changes_nothing():
    runs = [
        ld.Monitor(ld.synthesize(plant, 1.02, controller="external")) for plant in (HEATER, RANGED)
    ]
    for y in np.random.default_rng(0).normal(60, 0.1, 100):
        free, ranged = (monitor.step(y, command=40).u for monitor in runs)
        assert free == ranged
        assert runs[0].injection == pytest.approx(free - 40) == runs[1].injection


@pytest.mark.parametrize("controller", ["external", "lqg"])
@pytest.mark.parametrize("limit", [0, 100])
def test_a_command_that_rests_on_a_limit_still_grows_at_delta(controller, limit):
    design = ld.synthesize(RANGED, 1.02, controller=controller, band=BAND)
    monitor = ld.Monitor(design, test="matched", threshold=3000, warm_up=1, switch_off=False)
    port = {"command": limit} if design.external else {"reference": 100 * (limit - 50)}
    h = []
    for t in range(300):
        monitor.step(2 * limit - 20, limit if t == 0 else None, **port)
        h.append(monitor.matched_statistic)
    assert (h[-1] / h[-201]) ** (1 / 400) == pytest.approx(1.02, abs=1.5e-3)


def test_the_room_takes_about_one_rms_of_the_range():
    design = ld.synthesize(RANGED, 1.02, controller=PI)
    options = {"reference": 1000, "steps": 400, "runs": 100, "keep_trajectories": True}
    u = ld.simulate(design, **options).trajectories.u
    assert u.max() <= 100
    # The envelope of a Gaussian pair has a Rayleigh distribution.
    assert 100 - u.mean() == pytest.approx(np.sqrt(np.pi / 2) * design.injection_rms, rel=0.07)


@pytest.mark.parametrize("controller", [PI, "lqg"])
def test_a_replay_at_a_limit_is_caught_as_soon_as_one_within_the_range(controller):
    design = ld.synthesize(RANGED, 1.02, controller=controller, band=BAND).with_rule(MATCHED)
    options = {"attack": ld.InformedAttack(), "steps": 500, "runs": 200}
    free, pinned = (ld.simulate(design, reference=x, **options).summary() for x in (60, 1000))
    assert pinned.share == 1
    assert pinned.median == pytest.approx(free.median, rel=0.25)
    clipped = ld.synthesize(HEATER, 1.02, controller=controller, band=BAND).with_rule(MATCHED)
    assert ld.simulate(clipped, reference=1000, saturation=100, **options).summary().share < 0.5


def test_a_real_mode_is_said_to_be_half_blocked_at_a_limit():
    assert "`band=`" in str(ld.synthesize(RANGED, 1.02))
    assert "`band=`" not in str(ld.synthesize(RANGED, 1.02, band=BAND))


def test_plain_lqg_watermarks_and_a_true_plant_keep_to_their_ranges():
    narrow = replace(HEATER, u_min=39.9, u_max=40.2)
    options = {"steps": 100, "runs": 5, "keep_trajectories": True}
    for scheme, truth in ((narrow, None), (ld.white_watermark(narrow, 1), None), (HEATER, narrow)):
        u = ld.simulate(scheme, true_plant=truth, **options).trajectories.u
        assert (u.min(), u.max()) == pytest.approx((39.9, 40.2), abs=1e-12)


def within(half, controller=None):
    plant = replace(HEATER, u_min=40 - half, u_max=40 + half)
    return ld.evaluate(
        plant, ld.synthesize(HEATER, 1.02, controller=controller).detector, controller=controller
    )


@pytest.mark.parametrize("controller", [None, PI])
def test_a_range_is_refused_where_replays_go_undetected_and_the_advice_cures(controller, tmp_path):
    rms = within(9, controller).injection_rms.item()
    design = within(1.5 * rms, controller)
    options = {"attack": ld.InformedAttack(), "steps": 400, "runs": 50, "rule": MATCHED}
    assert ld.simulate(design, **options).summary().share < 0.5
    for use in (
        lambda: design.with_rule(MATCHED),
        lambda: ld.Monitor(design, rule=MATCHED),
        lambda: ld.export_c(design, tmp_path, name="a", rule=MATCHED),
    ):
        with pytest.raises(ld.InfeasibleError, match="range is too narrow") as caught:
            use()
    factor = float(re.search(r"about (\S+) times as wide", str(caught.value))[1])
    wider = within(1.5 * rms * factor, controller).with_rule(MATCHED)
    assert ld.simulate(wider, **options).summary().share > 0.9


def test_a_synthesis_refuses_a_range_in_which_no_test_would_fire():
    narrow = replace(HEATER, u_min=39.9, u_max=40.1)
    with pytest.raises(ld.InfeasibleError, match="Lower delta"):
        ld.synthesize(narrow, 1.05, band=BAND)
    assert ld.synthesize(narrow, 1.0001, band=BAND).verify()


@pytest.mark.filterwarnings("error:The signal does not fit")
def test_a_signal_that_the_range_clips_is_pointed_out_and_the_advice_holds_it(tmp_path):
    def coupled(limit):
        A = [[0.9, 0.2, 0], [0, 0.7, 0.1], [0, 0, 0.5]]
        B, C = [[1, 0], [0.3, 1], [0, 0.5]], [[1, 0, 0.2], [0, 1, 0.5]]
        return ld.Plant(A, B, C, u_min=-limit, u_max=limit)

    with pytest.warns(UserWarning, match="does not fit within u_min and u_max"):
        design = ld.synthesize(coupled(1), 3)
    assert f"{2 * design.injection_rms.max():.3g} times as wide" in str(design)
    ld.write_report(design, tmp_path / "r.html", runs=20)
    assert "does not fit the input" in (tmp_path / "r.html").read_text("utf-8")

    with pytest.raises(ld.InfeasibleError, match="too narrow") as caught:
        ld.synthesize(coupled(0.5), 3)
    factor = float(re.search(r"about (\S+) times as wide", str(caught.value))[1])
    wider = ld.synthesize(coupled(0.5 * factor), 3)
    assert ld.simulate(wider, attack=ld.ReplayAttack(), runs=50, steps=100).summary().share == 1
    assert "does not fit" not in str(ld.synthesize(coupled(1), 1.02))


def test_every_way_to_a_design_that_is_clipped_warns_alike():
    plant = ld.Plant(0.9, 1, 1, u_min=-1, u_max=1)
    with pytest.warns(UserWarning, match="u_min") as first:
        design = ld.synthesize(plant, 1.2)
    for way in (
        lambda: ld.synthesize_for_loss(plant, design.loss),
        lambda: ld.tradeoff(plant, [1.2]),
        lambda: ld.evaluate(plant, design.detector),
    ):
        with pytest.warns(UserWarning, match="u_min") as other:
            way()
        assert [str(x.message) for x in other] == [str(x.message) for x in first]
