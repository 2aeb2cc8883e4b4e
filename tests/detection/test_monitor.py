import copy
import pickle

import joblib
import numpy as np
import pytest
import truth

import lmi_design as ld
from lmi_design import ArgumentError, Monitor, ReplayAttack, simulate
from lmi_design.detection.decision import Decision, Latch


@pytest.mark.parametrize("saturation", [None, 1.5])
def test_the_monitor_matches_the_simulator_sample_for_sample(design, saturation):
    result = simulate(
        design,
        attack=ReplayAttack(80),
        steps=200,
        runs=4,
        saturation=saturation,
        keep_trajectories=True,
    )
    _, u, y, state = result.trajectories
    for run, time in enumerate(result.detection_times(5, 12)):
        monitor, applied = (
            Monitor(design, window=12, beta=5, switch_off=False, state=state[run, 0]),
            None,
        )
        for t in range(200):
            sample = monitor.step(y[run, t], applied)
            applied = np.clip(sample.u, -(saturation or np.inf), saturation or np.inf)
            np.testing.assert_allclose(applied, u[run, t], rtol=1e-7, atol=1e-9)
            assert sample.statistic == pytest.approx(result.statistic[run, t], rel=1e-7, abs=1e-9)
            assert (sample.alarm, sample.detected) == (result.alarms[run, t], t >= time)


def test_detection_latches_switches_the_generator_off_and_resets(motor_design):
    monitor, plant = Monitor(motor_design), motor_design.plant
    K, L, _, _ = truth.gains(plant)
    for _ in range(2):
        for _ in range(2000):  # a frozen sensor
            predicted = monitor.state[:3]
            sample = monitor.step(1.0)
            if sample.detected:
                np.testing.assert_allclose(
                    sample.u, K @ (predicted + L @ (1 - plant.C @ predicted))
                )
        assert (sample.detected, sample.alarm, monitor.generator_on) == (True, False, False)
        estimate = monitor.state[:3]
        monitor.reset()
        assert (monitor.detected, monitor.generator_on) == (False, True)
        np.testing.assert_array_equal(monitor.state, [*estimate, 0])


@pytest.mark.parametrize(
    "gap", [None, [np.nan, 0], [0, np.inf], [1e300, 0], [10**400, 0], [None, 1]]
)
def test_a_missing_sample_coasts_on_the_model(tank_design, gap):
    monitor, twin = Monitor(tank_design, beta=3), Monitor(tank_design)
    for each in (monitor, twin):
        each.step([1, -1])
    sample = monitor.step(gap)
    expected = twin.step(tank_design.plant.C @ twin.state[:4])
    np.testing.assert_allclose(sample.u, expected.u)
    np.testing.assert_allclose(monitor.state, twin.state)
    assert (sample.statistic, sample.alarm, sample.detected, monitor.missed) == (0, True, False, 1)
    assert [monitor.step(gap).detected for _ in range(2)] == [False, True]
    assert not Monitor(tank_design, missing="ignore").step(gap).alarm


@pytest.mark.parametrize(
    ("y", "applied"), [([1], [0, 0]), ([1, 2], [0]), ("ab", None), ([1j, 0], None)]
)
def test_a_malformed_sample_changes_nothing(tank_design, y, applied):
    monitor = Monitor(tank_design)
    monitor.step([1, -1]).u[:] = 99  # the caller may do as it likes with the input
    before = pickle.dumps(monitor)
    with pytest.raises(ArgumentError, match="2 real number"):
        monitor.step(y, applied)
    assert pickle.dumps(monitor) == before


def test_an_endless_replay_stays_finite_in_constant_memory(motor_design):
    monitor, sizes = Monitor(motor_design, switch_off=False), []
    for t in range(30_000):
        sample = monitor.step(1.0, applied=np.nan)
        if t in (1000, 29_999):
            sizes.append(len(pickle.dumps(monitor)))
    assert np.isfinite([*sample.u, sample.statistic, *monitor.state]).all()
    assert sizes[1] < sizes[0] + 50


def test_a_stored_monitor_knows_that_it_injects(motor_design, tmp_path):
    joblib.dump(Monitor(motor_design), tmp_path / "monitor.joblib")
    monitor = joblib.load(tmp_path / "monitor.joblib")
    assert monitor.generator_on
    while not monitor.step(1.0).detected:
        pass
    assert not monitor.generator_on


def test_dropped_samples_raise_the_alarm_rate_of_the_rest_as_the_docs_say(motor_design):
    monitor, plant = Monitor(motor_design, missing="ignore", beta=100), motor_design.plant
    rng, x, alarms = np.random.default_rng(0), np.zeros(3), 0
    for noise in rng.standard_normal((40_000, 4)):
        sample = monitor.step(None if rng.random() < 0.3 else plant.C @ x + noise[3])
        x, alarms = plant.A @ x + plant.B @ sample.u + noise[:3], alarms + sample.alarm
    assert 0.015 < alarms / (40_000 - monitor.missed) < 0.035


@pytest.mark.parametrize("duplicate", [copy.copy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_alike_and_independently(tank, duplicate):
    design = ld.synthesize(tank, 1.1, dither=0.1)
    monitor = ld.Monitor(design, test="both", cutoff=20, warm_up=5, beta=4, secret_start=True)
    for y in ([1, 2], None, [1, 2]):
        monitor.step(y)
    twin, state = duplicate(monitor), monitor.state
    np.testing.assert_array_equal(twin.injection, monitor.injection)
    steps = [np.hstack(monitor.step([3, 1])) for _ in range(300)]
    assert monitor.detected
    assert not twin.detected
    np.testing.assert_array_equal(twin.state, state)
    np.testing.assert_array_equal([np.hstack(twin.step([3, 1])) for _ in range(300)], steps)


def test_a_batch_is_latched_at_the_steps_where_its_finished_runs_fire():
    g = np.random.default_rng(0).chisquare(1, (50, 200))
    decision = Decision.of(ld.Rule(alpha=0.1, beta=5, window=20), ld.Plant(0.5, 1, 1), None)
    latch, fired = Latch(decision, len(g)), decision.firings(g, None, None)
    for column in g.T:
        latch.step(column, False, 0.0)
    assert 0 < fired.any(axis=1).sum() < len(g)
    assert latch.detected_at.tolist() == [x.argmax() if x.any() else np.inf for x in fired]
