import itertools

import numpy as np
import pytest
import scipy.stats
import truth

from lmi_design import (
    ArgumentError,
    InfeasibleError,
    ReplayAttack,
    alarm_probability,
    choose_beta,
    false_detection_rate,
    simulate,
    synthesize,
)
from lmi_design.analysis.chi_square import weighted_tail


def test_the_motor_has_its_known_alarm_probabilities(motor_design):
    found = alarm_probability(motor_design, 101)[[0, 25, 50, 100]]
    np.testing.assert_allclose(found, [0.7217, 0.1373, 0.4104, 0.8434], atol=5e-5)


@pytest.mark.parametrize("record", [None, 50])
@pytest.mark.parametrize("outputs", [1, 2, 5])
def test_the_alarm_probability_matches_simulation(outputs, record):
    design = synthesize(truth.needy_plant(outputs, m=2, p=outputs, family="lightly_damped"), 1.04)
    predicted, runs = alarm_probability(design, 50, 0.05, record=record), 8000
    result = simulate(design, attack=ReplayAttack(record or 500), steps=50, runs=runs, alpha=0.05)
    errors = np.sqrt(predicted * (1 - predicted) / runs)
    assert np.abs((result.alarms.mean(axis=0) - predicted) / errors).max() < 4.5


def test_a_long_replay_is_certain_to_alarm(design):
    curve = alarm_probability(design, 50_000)
    assert curve[-1] == 1
    assert np.diff(curve[100:]).min() > -1e-7


def test_the_weighted_tail_matches_closed_forms():
    for a, b in [(1, 3), (0.2, 1e4), (1, 1e12)]:  # paired weights give two exponentials
        exact = (a * np.exp(-9 / (2 * a)) - b * np.exp(-9 / (2 * b))) / (a - b)
        assert weighted_tail(np.array([[a, a, b, b]]), 9)[0] == pytest.approx(exact, abs=1e-12)
    many = weighted_tail(np.full((1, 1500), 1.05), 1600)[0]
    assert many == pytest.approx(scipy.stats.chi2.sf(1600 / 1.05, 1500))


def test_the_formula_refuses_a_recording_that_loops(motor_design):
    with pytest.raises(ArgumentError, match="loops"):
        alarm_probability(motor_design, 100, record=50)


def exact_mean_steps(beta, window, alpha):
    """Absorption time of the Markov chain on the last window − 1 alarms."""
    states = list(itertools.product((0, 1), repeat=window - 1))
    moves = np.zeros((len(states),) * 2)
    for (i, state), (alarm, chance) in itertools.product(
        enumerate(states), [(0, 1 - alpha), (1, alpha)]
    ):
        if sum(state) + alarm < beta:
            moves[i, states.index((*state, alarm)[1:])] += chance
    return np.linalg.solve(np.eye(len(states)) - moves, np.ones(len(states)))[0]


@pytest.mark.parametrize("beta", range(1, 9))
def test_the_mean_time_bound_is_below_the_exact_value_and_close_to_it(beta):
    exact, bound = (
        exact_mean_steps(beta, 8, 0.05),
        false_detection_rate(beta, 8, 0.05).mean_steps_bound,
    )
    assert 0.6 * exact < bound <= exact * (1 + 1e-6)


def test_false_detections_match_simulation(tank_design):
    result, figures = (
        simulate(tank_design, steps=400, runs=4000, alpha=0.05),
        false_detection_rate(4, 20, 0.05),
    )
    full = np.lib.stride_tricks.sliding_window_view(result.alarms, 20, axis=1).sum(axis=2) >= 4
    for per_run, expected in (
        (full.mean(axis=1), figures.window_probability),
        ((full[:, 1:] & ~full[:, :-1]).mean(axis=1), figures.rate),
    ):
        assert per_run.mean() == pytest.approx(expected, abs=4 * per_run.std() / np.sqrt(4000))
    assert figures.window_probability < result.summary(4, 20).share < figures.probability_bound(400)


def test_choose_beta_is_the_least_that_is_guaranteed():
    beta = choose_beta(1e6, 100)
    before, after = (false_detection_rate(x, 100).mean_steps_bound for x in (beta - 1, beta))
    assert before < 1e6 <= after
    with pytest.raises(InfeasibleError, match="Lengthen the window"):
        choose_beta(1e9, 3)
    with pytest.raises(ArgumentError, match="from 1 to 10"):
        false_detection_rate(11, 10)
