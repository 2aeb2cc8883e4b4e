import numpy as np
import pytest
import scipy.linalg
import truth

from lmi_design import (
    Plant,
    PlantError,
    ReplayAttack,
    coloured_watermark,
    compare,
    simulate,
    synthesize,
    white_watermark,
)
from lmi_design.simulation.comparison import statistic_scores
from lmi_design.simulation.outcomes import cusum, first_true


def test_the_motors_white_watermark_barely_moves_the_statistic(motor):
    assert white_watermark(motor, 709.33).statistic_increase == pytest.approx(0.0430, abs=5e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_sdp_matches_the_generalised_eigenvector(seed):
    plant = truth.needy_plant(seed, m=3, p=2)
    _, _, S, H = truth.gains(plant)
    gramian = scipy.linalg.solve_discrete_lyapunov(
        plant.lqg.Gamma.T, plant.C.T @ np.linalg.solve(H, plant.C)
    )
    values, vectors = scipy.linalg.eigh(plant.B.T @ gramian @ plant.B, S)
    expected = 2.5 * np.outer(vectors[:, -1], vectors[:, -1])
    for watermark in (white_watermark(plant, 2.5), coloured_watermark(plant, 2.5, radius=0)):
        np.testing.assert_allclose(watermark.covariance, expected, atol=1e-5)
        assert watermark.statistic_increase == pytest.approx(5 * values[-1])


def test_a_narrow_coloured_watermark_approaches_the_peak_gain():
    plant = truth.oscillator_bank()
    G = truth.path(plant, np.exp(1j * np.linspace(0, np.pi, 4000)))
    limit = 2 * np.linalg.norm(G, 2, axis=(1, 2)).max() ** 2
    rises = [
        coloured_watermark(plant, 1, radius=x).statistic_increase for x in (0.5, 0.99, 0.99999)
    ]
    assert white_watermark(plant, 1).statistic_increase < rises[0] < rises[1] < rises[2] < limit
    assert rises[2] == pytest.approx(limit, rel=1e-3)


@pytest.mark.parametrize("make", [white_watermark, lambda *x: coloured_watermark(*x, radius=0.9)])
def test_simulation_confirms_cost_statistic_and_likelihood_ratio(make):
    watermark = make(truth.oscillator_bank(), 4.0)
    quiet = simulate(watermark, steps=200, runs=2000)
    attacked = simulate(watermark, attack=ReplayAttack(600), steps=400, runs=2000)
    assert quiet.cost == pytest.approx(watermark.cost, abs=4 * quiet.cost_standard_error)
    for values, expected in (
        (attacked.statistic[:, 150:], 2 + watermark.statistic_increase),
        (np.exp(quiet.log_likelihood_ratio), 1),  # true of any likelihood ratio, both ways round
        (np.exp(-attacked.log_likelihood_ratio[:, 150:]), 1),
    ):
        per_run = values.mean(axis=1)
        assert per_run.mean() == pytest.approx(expected, abs=4 * per_run.std() / np.sqrt(2000))
    assert np.isfinite(attacked.cusum_times(6)).mean() > 0.9
    assert np.isfinite(quiet.cusum_times(6)).mean() < 200 / np.exp(6)


def test_an_unstable_controller_needs_no_watermark():
    with pytest.raises(PlantError, match="already exposes"):
        white_watermark(Plant([[1.6, 1], [0, 1.3]], [0, 1], [1, 0]), 1)


def test_scores_match_their_plain_definitions(motor_design):
    np.testing.assert_allclose(cusum(np.array([[1.0, -3, 2, -1, 4]])), [[1, 0, 2, 1, 5]])
    result = simulate(motor_design, attack=ReplayAttack(200), steps=200, runs=50)
    scores = dict(statistic_scores(result, 1))
    for beta, window in [(1, 1), (3, 10), (10, 100)]:
        times = first_true(scores[f"{beta} of {window} alarms"] > result.threshold)
        np.testing.assert_array_equal(times, result.detection_times(beta, window))


def test_the_comparison_is_at_equal_false_detection_rates(motor_design):
    race = compare(motor_design, mean_steps=1000, steps=300, runs=400)
    assert "matched" in race.informed.best["generator"].test
    assert race.informed.best["plain LQG"].detection.share < 0.35
    assert {"coloured watermark 0.9", "coloured watermark 0.99"} <= set(race.best)
    for found in (race, race.informed):
        own = found.best["generator"]
        assert own.trial_mean == min(x.trial_mean for x in found.entries if x.scheme == "generator")
        assert own.trial_mean != own.detection.mean
        assert (
            found.watermark_wins
            == tuple(found.best.values())[: list(found.best).index("generator")]
        )
    for entry in race.entries:
        assert entry.false_share == pytest.approx(0.632, abs=4 * np.sqrt(2 * 0.233 / 400))
    assert race.best["generator"].detection.mean < race.best["white watermark"].detection.mean
    assert "watermark" in race.best["white watermark"].test
    assert race.best["white watermark"].detection.mean < race.best["plain LQG"].detection.mean


def test_a_watermark_gets_a_good_radius_and_the_help_of_the_splice(motor):
    """At so low a loss a broad spectrum is useless, and only the splice shows early."""
    found = compare(synthesize(motor, 1.01), mean_steps=300, steps=150, runs=160)
    radii = {float(x.split()[-1]) for x in found.informed.best if x.startswith("coloured")}
    assert min(radii) >= 0.8
    white = {x.test: x.detection for x in found.entries if x.scheme == "white watermark"}
    assert white["watermark or chi-square CUSUM"].mean < 0.9 * white["watermark CUSUM"].mean
