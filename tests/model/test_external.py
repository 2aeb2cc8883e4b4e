"""A generator beside the user's own controller."""

import json

import control
import numpy as np
import pytest
import scipy.linalg

import lmi_design as ld
from lmi_design.cli.entry import main

a = np.exp(-1 / 20)
A = np.eye(4, k=1)
A[0, :2] = a, 2 * (1 - a)
PLANT = ld.Plant(A, np.eye(4)[3], np.eye(4)[0], Q=[1e-3, 0, 0, 0], R=1e-2, Wy=1, U=0.1, dt=1)
PI = 1.5 + control.tf(0.075, [1, -1], 1)
BLIND = ld.synthesize(PLANT, 1.02, controller="external")
MODELLED = ld.synthesize(PLANT, 1.02, controller=PI)


def test_the_known_power_and_costs():
    for design in (BLIND, MODELLED):
        assert (design.detector.K @ design.detector.M).item() == pytest.approx(-0.169695, rel=1e-5)
        assert design.loss == pytest.approx(5.6237e-4, rel=1e-4)
        assert design.optimal
        assert "injected power" in str(design)
    assert (MODELLED.nominal_cost, MODELLED.cost) == pytest.approx((0.0101082, 0.0129303), rel=1e-5)
    result = ld.simulate(MODELLED, steps=500, runs=1500)
    assert result.cost == pytest.approx(MODELLED.cost, abs=4 * result.cost_standard_error)


@pytest.mark.parametrize(
    "law", [lambda y, total: -1.5 * y - 0.075 * total, lambda y, total: -(np.tanh(5 * y) ** 3)]
)
def test_a_replay_grows_at_delta_under_any_law_of_the_measurements(law):
    monitor, rng = ld.Monitor(BLIND, switch_off=False), np.random.default_rng(0)
    x, total, tape, statistics = np.zeros(4), 0.0, [], []
    for t in range(4000):
        tape.append(x[0] + rng.normal(0, 0.1))
        y = tape[t if t < 3000 else t - 2000]
        sample = monitor.step(y, command=law(y, total))
        statistics.append(sample.statistic)
        x, total = A @ x + [rng.normal(0, 1e-3**0.5), 0, 0, sample.u[0]], total + y
    assert np.mean(statistics[:3000]) == pytest.approx(1, abs=4 * np.sqrt(2 / 3000))
    assert (statistics[-1] / statistics[-101]) ** (1 / 200) == pytest.approx(1.02, abs=1e-5)


def test_a_plant_needs_no_regulator():
    plant = ld.Plant(np.diag([1.5, 0.5]), [0, 1], [1, 1])
    with pytest.raises(ld.PlantError, match='controller="external"'):
        ld.synthesize(plant, 1.05)
    assert ld.synthesize(plant, 1.05, controller="external").verify()


def test_margins_and_systems_are_those_of_the_users_loop():
    system = control.ss(PLANT.A, PLANT.B, PLANT.C, 0, 1)
    found, frequencies = ld.margins(MODELLED), np.geomspace(1e-4, 3.14, 4000)
    for own, loop in (
        (found.without_generator, PI * system),
        (found.with_generator, -MODELLED.controller() * system),
    ):
        assert own[0].disk == pytest.approx(control.disk_margins(loop, frequencies)[0], rel=1e-3)
    closed = MODELLED.closed_loop()
    X = scipy.linalg.solve_discrete_lyapunov(
        closed.A, closed.B @ scipy.linalg.block_diag(PLANT.Q, PLANT.R) @ closed.B.T
    )
    assert 0.1 * (closed.C @ X @ closed.C.T)[-1, -1] == pytest.approx(MODELLED.loss)


def test_a_relative_budget_is_on_the_true_cost():
    design = ld.synthesize_for_loss(PLANT, 0.1, relative=True, controller=PI)
    assert design.cost == pytest.approx(1.1 * 0.0101082, rel=1e-5)
    absolute = ld.synthesize_for_loss(PLANT, 1e-4, controller="external")
    assert absolute.loss == pytest.approx(1e-4)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: BLIND.cost,
        lambda: BLIND.nominal_cost,
        BLIND.controller,
        BLIND.closed_loop,
        lambda: ld.margins(BLIND),
        lambda: ld.simulate(BLIND),
        lambda: ld.alarm_probability(BLIND, 10),
        lambda: ld.synthesize_for_loss(PLANT, 0.1, relative=True, controller="external"),
        lambda: ld.synthesize_for_detection(PLANT, probability=0.9, steps=9, controller="external"),
    ],
)
def test_without_a_model_a_feature_says_what_it_needs(ask):
    with pytest.raises(ld.ArgumentError, match="`controller=`"):
        ask()


@pytest.mark.parametrize(
    ("controller", "cause"),
    [
        (-PI, "opposite sign the loop is stable"),
        (30 * PI, "does not stabilise.*sign"),
        (control.tf([1.5, 0.075], [1, 0]), "c2d"),
        (control.tf(1, [1, -0.5], 0.3), "period 0.3"),
        (control.ss([], [], [], np.eye(2)), "one input per sensor"),
        ("pid", '"external"'),
        (control.tf([1, 0], [1], 1), "more zeros"),
    ],
)
def test_a_wrong_controller_is_refused(controller, cause):
    with pytest.raises(ld.ArgumentError, match=cause):
        ld.synthesize(PLANT, 1.02, controller=controller)


def test_the_advice_for_a_continuous_controller_and_a_plain_gain_work():
    sampled = control.c2d(control.tf([1.5, 0.075], [1, 0]), PLANT.dt, "tustin")
    for controller in (sampled, control.tf(1.5, 1), control.ss([], [], [], 1.5)):
        assert ld.synthesize(PLANT, 1.02, controller=controller).cost < 0.02


def test_a_command_and_a_reference_go_to_the_right_kind_of_design(motor_design):
    for design, options, cause in (
        (BLIND, {}, "command="),
        (MODELLED, {"command": 0, "reference": 1}, "reference to that controller"),
        (BLIND, {"command": np.nan}, "finite"),
        (motor_design, {"command": 0}, 'controller="external"'),
    ):
        monitor = ld.Monitor(design)
        with pytest.raises(ld.ArgumentError, match=cause):
            monitor.step(1.0, **options)
        assert not monitor.state.any()
    with pytest.raises(ld.ArgumentError, match="external"):
        ld.compare(MODELLED)


def test_the_command_line_keeps_a_controller(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ld.save_plant(PLANT, "plant.json")
    (tmp_path / "pi.json").write_text('{"A": 1, "B": 1, "C": 0.075, "D": 1.5, "dt": 1}')
    for controller, cost in (("external", None), ("pi.json", pytest.approx(MODELLED.cost))):
        line = f"synthesize plant.json --delta 1.02 --controller {controller} -o d.json --json"
        assert main(line.split()) == 0
        assert json.loads(capsys.readouterr().out)["cost"] == cost
        assert main(["verify", "d.json"]) == main(["report", "d.json", "--runs", "9"]) == 0
        assert main(["simulate", "d.json", "--runs", "9"]) == (cost is None)
        capsys.readouterr()


def test_the_condition_on_the_wiring_stands_wherever_delta_is_promised(tmp_path, motor_design):
    ld.write_report(BLIND, tmp_path / "r.html")
    header, _, _, step, _ = ld.export_c(BLIND, tmp_path, name="a")
    page = (tmp_path / "r.html").read_text("utf-8")
    for text in (
        str(BLIND),
        str(MODELLED),
        page.split("</dl>")[0],
        header.read_text(),
        step.read_text(),
    ):
        assert "own clipped command" in text
    assert "own clipped command" not in str(motor_design)
