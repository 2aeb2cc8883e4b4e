"""Drift, setpoints, operating points and dither, alone and in every combination."""

import dataclasses
import json
import pickle

import control
import numpy as np
import pytest
import scipy.linalg
import truth

import lmi_design as ld
from lmi_design.cli.entry import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
replace = dataclasses.replace
SPEED = ld.Plant.from_continuous(
    [[-10, 1], [-0.02, -2]], [0, 2], [1, 0], dt=0.02, Q=[1e-7, 1e-5], R=1e-5, W=[1000, 0], U=0.1
)
TANK = replace(ld.examples.quadruple_tank(), u0=[3, 3], y0=[6.2, 6.35], Q=0.1, R=0.05)
TALL = truth.needy_plant(0, m=1, p=3, family="stable")
PI = control.ss(np.eye(2), np.eye(2), 0.05 * np.eye(2), 0.5 * np.eye(2), 8)
LOOPS = {
    "actuators": (replace(TANK, drift=[[2e-3, 1e-3], [1e-3, 1e-3]]), {}),
    "sensors": (replace(TANK, sensor_drift=0.01), {}),
    "both": (replace(TANK, drift=[1e-3, 0], sensor_drift=[0, 0.01]), {"dither": 0.3}),
    "one shared walk": (replace(TANK, drift=1e-3 * np.ones((2, 2))), {"order": 3}),
    "more sensors": (replace(TALL, drift=0.01, sensor_drift=[0.01, 0, 0.02]), {}),
    "more actuators": (replace(truth.needy_plant(0, m=3, p=1), sensor_drift=0.02), {}),
    "dither": (TANK, {"dither": 1, "max_injection_rms": [0.4, np.inf]}),
    "external": (replace(TANK, drift=1e-3), {"controller": PI, "dither": 0.5}),
    "external, sensors": (replace(TANK, sensor_drift=0.01), {"controller": PI, "sensors": 0}),
}


@pytest.fixture(scope="module", params=LOOPS)
def guarded(request):
    plant, options = LOOPS[request.param]
    return ld.synthesize(plant, 1.04, **options)


@pytest.mark.parametrize(
    ("drift", "loss"), [(0, 1.55894e-3), (1e-5, 2.02648e-3), (1e-4, 2.92943e-3), (1e-3, 5.51698e-3)]
)
def test_the_known_losses(drift, loss):
    design = ld.synthesize(replace(SPEED, drift=drift), 1.03)
    assert (design.loss, design.optimal) == (pytest.approx(loss, rel=1e-5), True)


def test_integral_action_is_not_taken_for_growth():
    plant = replace(SPEED, drift=1e-4)
    assert ld.evaluate(plant, ld.Detector(0.5, 0, 0)).growth_rate < 0.999
    assert ld.synthesize(plant, 1 + 1e-6).loss > 0
    assert ld.white_watermark(plant, 1e-3).statistic_increase > 0


def test_simulation_confirms_the_cost_the_caps_and_the_alarm_rate(guarded):
    result = ld.simulate(guarded, steps=150, runs=2000, keep_trajectories=True)
    assert result.cost == pytest.approx(guarded.cost, abs=4 * result.cost_standard_error)
    assert result.alarms.mean() == pytest.approx(0.01, abs=4 * np.sqrt(0.01 / 3e5))
    first = len(guarded.plant.kalman.A)
    zeta = result.trajectories.controller_state[..., first : first + guarded.detector.order]
    np.testing.assert_allclose(
        (zeta @ guarded.detector.K.T).std(axis=(0, 1)), guarded.injection_rms, rtol=0.03
    )
    assert np.abs(guarded.controller().poles()).max() == pytest.approx(guarded.growth_rate)


@pytest.mark.parametrize("record", [40, 300])
def test_simulation_confirms_the_alarm_probability(guarded, record):
    predicted, runs = ld.alarm_probability(guarded, 40, record=record), 6000
    share = ld.simulate(guarded, attack=ld.ReplayAttack(record), steps=40, runs=runs).alarms.mean(0)
    assert np.abs((share - predicted) / np.sqrt(predicted * (1 - predicted) / runs)).max() < 4.5


def test_files_and_pickles_keep_everything(guarded, tmp_path):
    guarded.save(tmp_path / "d.json")
    assert json.loads((tmp_path / "d.json").read_text())["version"] == 2
    assert ld.load_design(tmp_path / "d.json") == guarded == pickle.loads(pickle.dumps(guarded))
    guarded.save(tmp_path / "d.mat")
    ld.save_plant(guarded.plant, tmp_path / "p.json")
    assert ld.load_plant(tmp_path / "d.mat") == ld.load_plant(tmp_path / "p.json") == guarded.plant
    assert not replace(guarded, dither=guarded.dither + 0.01).verify(raise_on_failure=False)


@pytest.mark.slow
def test_the_searches_and_the_other_methods_take_every_option(guarded):
    plant, options = guarded.plant, guarded.loop.keywords
    free = ld.synthesize(plant, 1.04, **options)
    assert ld.synthesize_for_loss(plant, free.loss, **options).delta == pytest.approx(1.04)
    baseline = ld.synthesize(plant, 1.04, method="nlp", order=2, restarts=12, **options)
    assert baseline.loss == pytest.approx(free.loss, rel=1e-3)
    timely = ld.synthesize_for_detection(plant, probability=0.8, steps=40, record=200, **options)
    slower = ld.synthesize(plant, timely.delta - 1e-5, **options)
    reached = [ld.alarm_probability(x, 81, record=200)[40:].min() for x in (timely, slower)]
    assert reached[0] >= 0.8 > reached[1]
    assert ld.evaluate(plant, free.detector, **options).loss == pytest.approx(free.loss)


def test_an_uncancelled_drift_is_said_to_be_unbounded():
    plant, gain = replace(TANK, drift=1e-3), control.ss([], [], [], 0.5 * np.eye(2))
    design = ld.synthesize(plant, 1.04, controller=gain)
    assert design.cost == np.inf
    assert "does not cancel the drift" in str(design)
    with pytest.raises(ld.ArgumentError, match="absolute loss"):
        ld.synthesize_for_loss(plant, 0.1, relative=True, controller=gain)
    with pytest.raises(ld.ArgumentError, match="record="):
        ld.alarm_probability(design, 10)


@pytest.mark.parametrize("name", ["actuators", "sensors", "more actuators"])
def test_tracking_is_free_of_offset_despite_a_gain_error_and_a_load(name):
    plant = LOOPS[name][0]
    monitor, x = ld.Monitor(ld.synthesize(plant, 1.02), beta=100), np.zeros(plant.n)
    for t in range(3000):
        y = plant.y0 + plant.C @ x
        u = monitor.step(y, reference=plant.y0 + 0.7 if t == 0 else None).u  # it holds
        x = plant.A @ x + plant.B @ (0.9 * u - plant.u0 + 0.1)
    np.testing.assert_allclose(y, plant.y0 + 0.7, atol=1e-6)


def test_on_an_exact_model_setpoints_change_no_alarm(guarded):
    plant, rng = guarded.plant, np.random.default_rng(0)
    jumps = np.repeat(rng.normal(0, 9, (6, plant.p)), 20, axis=0) @ plant.targets.reached.T
    still = ld.simulate(guarded, steps=120, runs=5)
    moved = ld.simulate(guarded, steps=120, runs=5, reference=plant.y0 + jumps)
    np.testing.assert_allclose(moved.statistic, still.statistic, atol=1e-8)


@pytest.mark.parametrize("name", ["actuators", "sensors"])
def test_the_monitor_matches_the_simulator_in_absolute_values(name):
    design = ld.synthesize(LOOPS[name][0], 1.04)
    reference = TANK.y0 + np.linspace([0, 0], [20, 10], 80)
    result = ld.simulate(
        design, steps=80, runs=1, reference=reference, saturation=4.5, keep_trajectories=True
    )
    _, (u,), (y,), (state,) = result.trajectories
    monitor, applied = ld.Monitor(design, state=state[0]), None
    for t in range(80):
        sample = monitor.step(y[t], applied, reference=reference[t])
        applied = np.clip(sample.u, -4.5, 4.5)
        np.testing.assert_allclose([*applied, sample.statistic], [*u[t], result.statistic[0, t]])
    assert u.max() == result.peaks(100).input.max() == 4.5


def test_drift_covers_a_slow_gain_error_but_not_a_step():
    real = replace(SPEED, B=0.7 * SPEED.B)

    def false_detections(drift, reference):
        design = ld.synthesize(replace(SPEED, drift=drift), 1.03)
        result = ld.simulate(design, true_plant=real, reference=reference, steps=2000, runs=20)
        assert f"false detections  {result.false_detections().sum()}, in" in str(result)
        return np.count_nonzero(result.false_detections(10, 100))

    ramp = np.minimum(np.arange(2000) / 1000, 0.5)
    assert false_detections(0, ramp) == false_detections(1e-4, lambda t: 0.5 * (t > 0)) == 20
    assert false_detections(1e-4, ramp) == 0


def test_a_load_or_another_operating_point_biases_a_design_without_drift():
    plain, tolerant = (ld.synthesize(x, 1.04) for x in (TANK, LOOPS["actuators"][0]))
    for options in ({"load": [2, 2]}, {"true_plant": replace(TANK, u0=[1, 1])}):
        assert ld.simulate(plain, steps=200, runs=50, **options).alarms.mean() > 0.1
        assert ld.simulate(tolerant, steps=200, runs=50, **options).alarms.mean() < 0.015


@pytest.mark.parametrize("real", [None, replace(SPEED, R=1e-14)])
def test_dither_exposes_a_replay_of_a_quantised_quiet_plant(real):
    plant = replace(SPEED, R=0.02**2 / 12)
    options = {"true_plant": real, "quantisation": 0.02, "runs": 20}
    plain, dithered = (ld.synthesize(plant, 1.03, dither=x) for x in (0, 0.01))
    assert dithered.loss == pytest.approx(1.01 * plain.loss)
    for design, detected in ((plain, 0), (dithered, 20)):
        assert (
            ld.simulate(design, attack=ld.ReplayAttack(), **options).summary(10).detected
            == detected
        )


def test_the_monitors_dither_has_its_size_is_secret_and_stops_at_detection():
    design = ld.synthesize(SPEED, 1.03, dither=0.5, controller="external")

    def run(seed, steps=5):
        monitor, inputs = ld.Monitor(design, seed=seed), []
        for _ in range(steps):  # a measurement that leaves no residual
            inputs.append(monitor.step(SPEED.C @ monitor.state[:2], command=0).u[0])
        return monitor, inputs

    assert run(1)[1] == run(1)[1] != run(None)[1] != run(None)[1]
    monitor, inputs = run(0, 40_000)
    assert np.var(inputs) == pytest.approx(design.injection_rms[0] ** 2 / 3, rel=0.12)
    assert [monitor.step(9.0, command=2).u[0] for _ in range(15)][-3:] == [2, 2, 2]


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda: replace(TANK, drift=1, sensor_drift=1).lqg, "at most one walk per sensor"),
        (
            lambda: replace(ld.examples.dc_motor(), sensor_drift=1).lqg,
            "If the plant has an integrator",
        ),
        (lambda: replace(ld.examples.lightly_damped(), drift=1).lqg, "not detectable"),
        (lambda: ld.Plant([[0.5, 1], [0, 1]], [1, 0], [1, 0]).lqg, "drift="),
        (lambda: ld.Plant([[0.5, 0], [1, 1]], [1, 0], [1, 0]).lqg, "drift="),
        (lambda: replace(TANK, u0=[1, 2, 3]), "one per channel"),
        (lambda: replace(TANK, drift=-1), "drift is indefinite"),
        (lambda: ld.synthesize(TANK, 1.1, dither=-1), "dither must be"),
        (lambda: ld.simulate(TANK, saturation=1), "below the operating point"),
        (lambda: ld.simulate(TANK, quantisation=-1), "`quantisation=`"),
        (lambda: ld.simulate(TANK, reference=[1, 2, 3]), "reference has shape"),
        (lambda: ld.simulate(ld.examples.lightly_damped(), reference=1), "cannot follow"),
        (
            lambda: ld.simulate(TANK, attack=ld.ReplayAttack(9), runs=1).false_detections(),
            "attacked",
        ),
    ],
)
def test_bad_input_names_the_cause(ask, cause):
    with pytest.raises(ld.LMIDesignError, match=f"(?i){cause}"):
        ask()


def test_the_advice_on_where_to_put_a_drift_works():
    for plant in (
        replace(ld.examples.dc_motor(), drift=1e-3),
        replace(ld.examples.lightly_damped(), sensor_drift=1e-3),
        replace(TANK, drift=[1, 0], sensor_drift=[0, 1]),
    ):
        assert ld.synthesize(plant, 1.05).verify()


def test_a_reference_that_cannot_be_held_is_warned_of_once():
    monitor = ld.Monitor(ld.synthesize(TALL, 1.04))
    with pytest.warns(UserWarning, match="nearest steady state") as caught:
        assert all(np.isfinite(monitor.step([0, 0, 0], reference=[9, 9, 9]).u) for _ in range(3))
    assert len(caught) == 1


def test_the_command_line_takes_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = "--set drift=1e-3 --set u0=3,3 --set y0=6,7 --dither 0.1"
    assert main(f"synthesize quadruple_tank --delta 1.04 {flags} -o d.json".split()) == 0
    design = ld.load_design("d.json")
    assert (design.dither, design.plant.y0.tolist(), design.plant.drift[1, 1]) == (
        0.1,
        [6, 7],
        1e-3,
    )
    capsys.readouterr()
    flags = "--no-attack --reference 7,8 --load 1 --quantisation 0.1 --runs 20 --json"
    assert main(f"simulate d.json {flags}".split()) == 0
    assert json.loads(capsys.readouterr().out)["false_detections"] == 0


def test_simulation_confirms_the_alarm_probability_where_a_drift_stays_in_the_outputs():
    gain = control.ss([], [], [], 0.2 * np.eye(2))
    design = ld.synthesize(replace(TANK, drift=0.05), 1.04, controller=gain)
    test_simulation_confirms_the_alarm_probability(design, 40)


def test_an_external_controllers_monitor_is_the_same_in_absolute_values():
    absolute, plain = (
        ld.Monitor(ld.synthesize(x, 1.04, controller="external"))
        for x in (TANK, replace(TANK, u0=0, y0=0))
    )
    for y, command in np.random.default_rng(0).normal(size=(5, 2, 2)):
        moved = absolute.step(y + TANK.y0, command=command + TANK.u0)
        np.testing.assert_allclose(moved.u - TANK.u0, plain.step(y, command=command).u)
        np.testing.assert_allclose(absolute.state, plain.state)


def test_each_walk_keeps_its_own_variance():
    plant = ld.Plant(0.5 * np.eye(2), np.eye(2), np.eye(2), drift=[1e-2, 0], sensor_drift=[0, 1e-6])
    A = scipy.linalg.block_diag(plant.A, np.eye(2))
    A[0, 2], C = 1, np.array([[1, 0, 0, 0], [0, 1, 0, 1.0]])
    Sigma = scipy.linalg.solve_discrete_are(A.T, C.T, np.diag([1, 1, 1e-2, 1e-6]), np.eye(2))
    np.testing.assert_allclose(plant.kalman.H, C @ Sigma @ C.T + np.eye(2), atol=1e-9)
