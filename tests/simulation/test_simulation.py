"""Monte Carlo figures are held to their formulas within four standard errors."""

import dataclasses

import control
import numpy as np
import pytest
import truth

from lmi_design import (
    ArgumentError,
    Plant,
    ReplayAttack,
    evaluate,
    examples,
    simulate,
    synthesize,
    synthesize_for_loss,
    white_watermark,
)
from lmi_design.simulation.outcomes import DetectionSummary


def test_cost_and_false_alarms_match_their_formulas(design):
    result = simulate(design, steps=400, runs=2000, seed=1, alpha=0.02)
    assert result.alarms.shape == result.statistic.shape == (2000, 400)
    assert result.cost == pytest.approx(design.cost, abs=4 * result.cost_standard_error)
    assert result.cost_standard_error < 0.01 * design.cost
    assert result.alarms.mean() == pytest.approx(0.02, abs=4 * np.sqrt(0.02 / result.alarms.size))
    assert result.trajectories is None


def test_the_very_first_step_is_in_steady_state():
    design = synthesize(truth.needy_plant(5, m=2, p=3), 1.05)
    result = simulate(design, steps=1, runs=40_000)
    assert result.cost == pytest.approx(design.cost, abs=4 * result.cost_standard_error)
    assert result.statistic.mean() == pytest.approx(3, abs=4 * np.sqrt(6 / 40_000))


def test_the_printed_designs_loss_is_the_true_one_and_not_the_papers(motor):
    result = simulate(evaluate(motor, examples.paper_detector()), steps=1000, runs=1000)
    assert result.cost - 104.068 == pytest.approx(390.23, abs=4 * result.cost_standard_error)


def test_the_motor_has_its_known_detection_times(motor, motor_design):
    printed = evaluate(motor, examples.paper_detector())
    known = [(motor_design, {5: 56, 10: 69, 30: 93, 100: 178}), (printed, {30: 294})]
    known.append((synthesize_for_loss(motor, printed.loss), {30: 164}))
    for design, means in known:
        result = simulate(design, attack=ReplayAttack(), steps=1500, runs=1000)
        for beta, mean in means.items():
            times = result.detection_times(beta, 100)
            assert times.mean() == pytest.approx(mean, abs=4 * times.std() * np.sqrt(2 / 1000))
    quiet = simulate(white_watermark(motor, 709.33), attack=ReplayAttack(), steps=1500, runs=1000)
    assert quiet.summary(10, 100).share < 0.01


def test_a_replay_loops_and_leaves_other_sensors_live(tank_design):
    attack = ReplayAttack(7, sensors=[1])
    result = simulate(tank_design, attack=attack, steps=40, runs=200, keep_trajectories=True)
    x, _, y, _ = result.trajectories
    np.testing.assert_array_equal(y[:, 7:, 1], y[:, :-7, 1])
    assert np.std(y[..., 0] - x @ tank_design.plant.C[0]) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("f", [2.0, np.full(30, 2.0), lambda t: 2.0])
def test_the_disturbance_moves_the_plant_and_not_the_statistic(motor_design, f):
    plain, pushed = (
        simulate(motor_design, attack=attack, steps=30, runs=3, keep_trajectories=True)
        for attack in (ReplayAttack(50), ReplayAttack(50, Ba=[1, 0, 0], f=f))
    )
    np.testing.assert_array_equal(plain.statistic, pushed.statistic)
    drift = (pushed.trajectories.x - plain.trajectories.x)[..., 0]
    np.testing.assert_allclose(drift, np.tile(2.0 * np.arange(30), (3, 1)), atol=1e-9)


def test_saturation_limits_the_input_and_keeps_the_residual_white(tank_design):
    result = simulate(
        tank_design, steps=200, runs=500, saturation=[0.5, np.inf], keep_trajectories=True
    )
    peaks = np.abs(result.trajectories.u).max(axis=(0, 1))
    assert peaks[0] == 0.5 < peaks[1]
    assert result.statistic.mean() == pytest.approx(2, abs=4 * np.sqrt(4 / 1e5))


def test_a_different_true_plant_costs_what_python_control_predicts(motor_design):
    model = motor_design.plant
    A = np.block([[model.A, model.B], [0, 0, 0, 0.3]])  # an unmodelled actuator lag
    real = Plant(A, [0, 0, 0, 0.7], [1, 0, 0, 0], Q=[1, 1, 1, 0], W=[1, 1, 1, 0], R=1e-9)
    result = simulate(motor_design, true_plant=real, steps=300, runs=1500)
    system = control.ss(real.A, real.B, real.C, 0, model.dt)
    controller = motor_design.controller()
    loop = control.feedback(system, controller, sign=1)
    X = control.dlyap(loop.A, np.diag([1.0, 1, 1, 0, 0, 0, 0, 0]))
    u = np.hstack([controller.D @ real.C, controller.C])
    expected = np.trace(X[:3, :3]) + (u @ X @ u.T).item()
    assert result.cost == pytest.approx(expected, abs=4 * result.cost_standard_error)


@pytest.mark.parametrize("case", ["long", "unstable plant", "saturated", "unstable loop"])
def test_divergence_gives_no_overflow(motor, case):
    unstable = synthesize(Plant([[1.5, 1], [0, 0.2]], np.eye(2), np.eye(2)), 1.5)
    design, options = {
        "long": (synthesize(motor, 1.5), {"attack": ReplayAttack(100)}),
        "unstable plant": (unstable, {"attack": ReplayAttack(100)}),
        "saturated": (unstable, {"saturation": 0.1, "attack": ReplayAttack(3000)}),
        "unstable loop": (
            unstable,
            {"true_plant": dataclasses.replace(unstable.plant, A=9 * np.eye(2))},
        ),
    }[case]
    result = simulate(design, steps=4000, runs=5, **options)
    assert np.isfinite([result.statistic.max(), result.cost, result.cost_standard_error]).all()
    assert result.diverged.all()
    assert result.alarms[:, -500:].all()
    assert np.isfinite(result.cusum_times(10)).all()
    assert "diverged" in str(result)


def test_a_state_that_diverges_unseen_does_not_disturb_the_others():
    plant = Plant(np.diag([1.5, 0.9]), np.eye(2), np.eye(2))
    result = simulate(plant, attack=ReplayAttack(1000, sensors=[0]), steps=1000, runs=200)
    assert result.diverged.all()
    assert result.alarms[:, 500:].mean() == pytest.approx(0.01, abs=4 * np.sqrt(0.01 / 1e5))


def test_detection_times_and_peaks_match_a_plain_loop(design):
    result = simulate(design, attack=ReplayAttack(90), steps=70, runs=1100, keep_trajectories=True)
    times, peaks = result.detection_times(6, 9), result.peaks(6, 9)
    assert 0 < np.isinf(times).sum() < 1100
    for run in range(0, 1100, 25):
        hits = [t for t in range(70) if result.alarms[run, max(0, t - 8) : t + 1].sum() >= 6]
        assert times[run] == min(hits, default=np.inf)
        before = slice(min(hits, default=70) + 1)
        assert (peaks.input[run] == np.abs(result.trajectories.u[run, before]).max(axis=0)).all()
        assert (peaks.state[run] == np.abs(result.trajectories.x[run, before]).max(axis=0)).all()


def test_runs_are_seeded_and_chunks_differ(motor_design):
    first, again, other = (simulate(motor_design, steps=3, runs=2048, seed=x) for x in (1, 1, 2))
    np.testing.assert_array_equal(first.statistic, again.statistic)
    assert len(np.unique([first.statistic, other.statistic])) == 2 * 3 * 2048


def test_undetected_runs_stay_in_the_summary():
    summary = DetectionSummary.of(np.array([10, 30, np.inf, np.inf, np.inf]), 100, 0.5)
    assert (summary.share, summary.mean, summary.median) == (0.4, 68, np.inf)
    np.testing.assert_allclose(summary.share_interval, [0.052745, 0.853367], rtol=1e-4)
    assert "2 of 5 runs" in str(summary)
    assert "at least 68 steps (34 s)" in str(summary)
    assert "nan" not in str(DetectionSummary.of(np.array([3.0]), 100, None))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": 0}, "steps must be"),
        ({"runs": 2.5}, "runs must be"),
        ({"runs": 10**7, "steps": 10**7}, "memory"),
        ({"alpha": 1}, "alpha must be"),
        ({"attack": "replay"}, "ReplayAttack"),
        ({"attack": ReplayAttack(sensors=[1])}, "sensors"),
        ({"attack": ReplayAttack(f=[1, 2, 3])}, "for each of the 1000 steps"),
        ({"attack": ReplayAttack(f=lambda t: np.nan)}, "NaN"),
        ({"attack": ReplayAttack(Ba=[1, 0], f=1)}, "one row per state"),
        ({"saturation": -1}, "saturation must be"),
        ({"true_plant": examples.quadruple_tank()}, "2 inputs"),
        ({"true_plant": examples.dc_motor(0.02)}, "period"),
    ],
)
def test_bad_options_name_the_cause(motor_design, options, cause):
    with pytest.raises(ArgumentError, match=cause):
        simulate(motor_design, **options)
