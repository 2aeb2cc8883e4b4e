"""The deadline and the damage of a commissioned design, against a loop that is written out."""

import functools
import json
import re
import shlex
from dataclasses import replace

import control
import numpy as np
import ordinary
import pytest
from loops import signs
from ordinary import SITE, commissioned

import lmi_design as ld
from lmi_design.cli.entry import main
from lmi_design.field.conditions import logged_conditions
from lmi_design.model.loop import pid_controller
from lmi_design.simulation.harm import earliest_escape, worst_damage

STEPS, START = 100, 400


def attacked(design, seed, forge, **options):
    """Return a replay's delay, and the true readings until then and through the dead time."""
    true = []

    def received(t, y, tape):
        true.append(y)
        return y if t < START else forge(t, tape)

    monitor = ld.Monitor(design)
    options = {"seed": seed, "events": False, "received": received, "stop": True} | options
    detections = ordinary.run(START + 3 * STEPS, monitor, **options)[2]
    return detections[0] - START if detections else np.inf, np.array(true[START:])


def recording(offset):
    return lambda t, tape: tape[t - 300] + offset


def frozen(offset):
    return lambda t, tape: tape[START - 1] + offset


def test_the_design_keeps_its_deadline_and_a_rule_that_clips(tmp_path):
    design = commissioned()
    deadline = design.deadline
    assert (deadline.steps, deadline.seconds, deadline.probability) == (100, 100, 0.95)
    assert (deadline.met, deadline.rule, design.rule.gate) == (True, design.rule, "clip")
    assert 75 < deadline.delay <= 100
    design.save(tmp_path / "d.json")
    assert ld.load_design(tmp_path / "d.json") == design


@pytest.mark.parametrize("kind", [recording, frozen])
def test_a_replay_off_the_setpoint_is_caught_in_time(kind):
    offsets = [0.05, -0.15, 0.4, -1, 2.5, -7]
    delays = np.array(
        [[attacked(commissioned(), s, kind(x))[0] for s in range(6)] for x in offsets]
    )
    assert 0 <= delays.min() <= delays.max() <= 2 * STEPS
    assert np.mean(delays <= STEPS) >= 0.9


def test_a_replay_is_caught_in_time_while_the_setpoint_moves():
    def delay(seed):
        size, time = (-1) ** seed * (1 + seed % 7), START + 4 * seed
        return attacked(commissioned(), seed, recording(0), moved=lambda t: size * (t >= time))[0]

    assert np.mean([delay(seed) <= STEPS for seed in range(25)]) >= 0.85


def test_the_worst_attacker_is_late_but_is_caught():
    worst = ld.worst_attack(commissioned(), runs=100).summary
    assert worst.share == 1
    assert STEPS < worst.percentile_95 <= 2.5 * STEPS


def test_the_stated_damage_is_that_of_the_real_loop_and_no_offset_does_much_more():
    design = commissioned()
    (damage,) = worst_damage(design, design.rule, 3 * STEPS)

    def moved(kind, offset, seed=0):
        true = attacked(design, seed, kind(offset), moved=lambda t: damage.start - 60)[1]
        return np.abs(true - damage.start).max()

    kind = recording if damage.case.kind == "recording" else frozen
    worst = max(moved(kind, damage.case.size, seed) for seed in range(6))  # as the search found it
    assert worst == pytest.approx(damage.movement, rel=0.25)
    offsets = np.sign(damage.case.size) * np.geomspace(1, 80, 30)
    assert max(moved(frozen, x) for x in offsets) < 1.1 * damage.movement
    assert damage.by_controller > 0.8 * damage.movement > 5


def test_the_safe_range_is_left_only_if_the_movement_reaches_it():
    design, highest = commissioned(), commissioned().conditions.highest[0]
    reach = worst_damage(design, design.rule, 3 * STEPS)[0].movement

    def escape(y_max):
        plant = replace(design.plant, y_max=y_max)
        return earliest_escape(replace(design, plant=plant), design.rule, 3 * STEPS)

    assert escape(highest + 1.2 * reach) is None
    found = escape(highest + 5)
    assert found.case.size < 0  # a reading that is too low makes the controller heat
    assert 2 < found.steps < STEPS


@pytest.mark.slow
def test_the_deadline_that_is_advised_keeps_the_safe_range():
    log, safe = ld.examples.heater_log(6000), {"y_min": 30, "y_max": 70}
    with pytest.warns(UserWarning, match=r"`steps=\d+`"):
        steps = ld.commission(*log, **SITE, **safe, steps=240).deadline.safe_steps
    design = ld.commission(*log, **SITE, **safe, steps=steps)
    assert (steps < 240, design.deadline.safe_steps) == (True, None)
    with pytest.warns(UserWarning, match="safe range"):
        assert ld.commission(*log, **SITE, y_max=56, steps=120).deadline.safe_steps == 0


@functools.cache
def rough_log():
    return ordinary.run(3000, seed=3, load=lambda t: 9.0 * (t // 500 % 2))[:2]


@pytest.mark.slow
def test_a_rule_that_misses_the_deadline_says_so_and_its_command_restores_it(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    commissioned().save("d.json")
    np.savetxt("log.csv", np.column_stack(rough_log()), delimiter=",", header="u,y", comments="")
    assert main(shlex.split("calibrate d.json log.csv -u u -y y -o slow.json")) == 0
    (command,) = re.findall(r"lmi-design (restore .*)", capsys.readouterr().err)
    slow = ld.load_design("slow.json")
    assert not slow.deadline.met
    assert main([*shlex.split(command), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["deadline"]["delay"] <= STEPS
    restored = ld.load_design("slow.json")
    assert restored.delta > slow.delta
    assert restored.deadline.rule == restored.rule == restored.calibration.rule
    assert len(ld.check_log(restored, *rough_log()).detections) == 0
    measured = ld.calibrate(replace(restored, calibration=None, deadline=None), *rough_log())
    assert measured.calibration.peak == pytest.approx(restored.calibration.peak, rel=0.15)
    assert np.mean([attacked(restored, s, frozen(0.05))[0] <= STEPS for s in range(10)]) >= 0.8


@pytest.mark.slow
def test_a_deadline_that_no_generator_restores_is_refused_with_one_that_holds(motor):
    design = ld.synthesize_for_detection(motor, probability=0.9, steps=30, beta=5)
    assert (design.deadline.met, design.deadline.attack) == (True, "replay")
    assert ld.restore_deadline(design).detector == design.detector
    slow = design.with_rule(ld.Rule(beta=40))
    with pytest.raises(ld.InfeasibleError) as refused:
        ld.restore_deadline(slow)
    steps = int(re.search(r"`steps=(\d+)`", str(refused.value))[1])
    assert ld.restore_deadline(slow, steps=steps).deadline.met
    with pytest.raises(ld.ArgumentError, match="no deadline"):
        ld.restore_deadline(replace(design, deadline=None))


@pytest.mark.slow
def test_the_deadline_allows_for_the_samples_that_the_log_loses():
    u, y = (x.copy() for x in ordinary.logged())
    y[np.random.default_rng(0).random(len(y)) < 0.1] = np.nan
    design = ld.commission(u, y, **SITE, steps=STEPS)
    assert design.conditions.lost_share == pytest.approx(0.1, abs=0.01)
    assert design.delta - 1 > 1.1 * (commissioned().delta - 1)
    delays = [attacked(design, s, recording(0), lost=0.1)[0] for s in range(30)]
    assert min(delays) > 0
    assert np.mean(np.array(delays) <= STEPS) >= 0.85


@pytest.mark.slow
def test_the_deadline_holds_for_each_covered_sensor(tank):
    PI = control.ss(np.eye(2), np.eye(2), 0.05 * np.eye(2), 0.5 * np.eye(2), 8)
    plant = replace(tank, Q=1e-3, R=1e-2, u_min=-50, u_max=50)
    loop = ld.evaluate(plant, ld.Detector(0, [0, 0], [0, 0]), controller=PI)
    options = {"steps": 5000, "runs": 1, "keep_trajectories": True}
    log = ld.simulate(loop, reference=3 * signs(5000, 2, 300), **options).trajectories
    site = {"dt": 8, "u_min": -50, "u_max": 50, "plant": plant, "controller": PI}
    design = ld.commission(log.u[0], log.y[0], **site, steps=120, against="each")
    for sensors in ([0], [1], [0, 1]):
        attack = ld.ReplayAttack(500, sensors=sensors)
        assert (
            ld.simulate(design, attack=attack, steps=121, true_plant=plant).summary().share > 0.93
        )


@pytest.mark.parametrize("rounding", [0, 0.1])
def test_the_fitted_pi_is_the_loops_own(rounding):
    u, y = (x[:, None] for x in ordinary.logged())
    u = np.round(u / rounding) * rounding if rounding else u
    found = logged_conditions(ordinary.model(u_min=0, u_max=100), y, u, 1.0, True)
    assert np.ravel(found.gains) == pytest.approx([1.5, 0.075, 0], rel=0.05 if rounding else 1e-6)
    assert 52 < found.lowest[0] < 57 < 63 < found.highest[0] < 68


def test_a_proportional_controller_is_fitted_and_an_open_loop_is_not():
    y, model = ordinary.logged()[1][:, None], ordinary.model()
    found = logged_conditions(model, y, 40 - 0.7 * (y - 60), 1.0, True)
    assert np.ravel(found.gains) == pytest.approx([0.7, 0, 0])
    for u in (40 + signs(len(y), 1, 7), 40 + 3 * (y - 60)):  # a probe, and the wrong sign
        assert logged_conditions(model, y, u, 1.0, True).gains == ()


def test_a_derivative_with_its_filter_is_fitted_too():
    y, z = ordinary.logged()[1][:2000], control.tf([1, 0], 1, 1)
    pid = 0.5 + 0.002 / (z - 1) + 3 * 0.25 * (z - 1) / (z - 0.75)
    u = 40 + control.forced_response(pid, inputs=y[0] - y).outputs
    found = logged_conditions(ordinary.model(), y[:, None], u[:, None], 1.0, True)
    model = pid_controller(ordinary.model(), found.gains, found.filter_pole)
    fitted, points = control.ss(model.A, model.B, model.C, model.D, 1), np.exp([0.01j, 0.3j, 2j])
    np.testing.assert_allclose(fitted(points), pid(points), rtol=0.05)


def test_a_monitor_that_ignores_lost_samples_has_no_finite_worst_attacker():
    design = ld.calibrate(ordinary.synthesized(), *ordinary.logged(), missing="ignore")
    assert ld.worst_attack(design, runs=5).summary.detected == 0


@pytest.mark.parametrize("attack", [ld.ReplayAttack(offset=50), ld.InformedAttack(lost_share=0.05)])
def test_a_deadline_for_an_attack_of_the_users_own_is_not_checked_against_another(attack, motor):
    design = ld.synthesize_for_detection(motor, probability=0.5, steps=40, beta=5, attack=attack)
    assert (design.deadline.attack, design.deadline.met) == ("custom", True)
    with pytest.raises(ld.ArgumentError, match="synthesize_for_detection"):
        ld.restore_deadline(design, steps=30)


def test_a_simulation_says_that_it_takes_the_fitted_pi():
    with pytest.warns(UserWarning, match="gain 1.5"):
        result = ld.simulate(
            commissioned(), attack=ld.ReplayAttack(offset=-1), steps=STEPS, runs=50
        )
    assert result.summary().share > 0.9


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x["deadline"].update(steps=-1),
        lambda x: x["deadline"].update(attack="magic"),
        lambda x: x["deadline"].pop("probability"),
        lambda x: x["calibration"].update(clipped=[[1]]),
        lambda x: x["calibration"]["conditions"].update(gains=[[[-9.0]], [[1.0]], [[0]]]),
        lambda x: x["calibration"]["conditions"].update(lowest=[1, 2]),
        lambda x: x["calibration"]["conditions"].update(lost_share=2),
    ],
)
def test_a_damaged_deadline_or_calibration_is_refused(change, tmp_path):
    commissioned().save(path := tmp_path / "d.json")
    change(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))
    with pytest.raises(ld.FileError, match="damaged"):
        ld.load_design(path)
