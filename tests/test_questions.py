import numpy as np
import pytest
import truth

from lmi_design import (
    ArgumentError,
    InfeasibleError,
    Plant,
    ReplayAttack,
    alarm_probability,
    evaluate,
    examples,
    simulate,
    synthesize,
    synthesize_for_detection,
    synthesize_for_loss,
    tradeoff,
)
from lmi_design._numerics.response import Response


def test_the_printed_designs_loss_buys_a_known_delta(motor):
    budget = evaluate(motor, examples.paper_detector()).loss
    design = synthesize_for_loss(motor, budget)
    assert design.delta == pytest.approx(1.017453, abs=1e-6)
    assert budget * (1 - 1e-6) < design.loss <= budget
    truth.assert_sound(design)


def test_a_budget_can_be_a_share_and_takes_limits(tank):
    design = synthesize_for_loss(
        tank, 0.2, relative=True, max_pole_radius=0.8, order=3, sensors=[0]
    )
    assert design.loss == pytest.approx(0.2 * design.nominal_cost)
    assert (design.detector.order, design.limits.sensors) == (3, (0,))


def test_a_cap_can_leave_budget_unspent(motor):
    design = synthesize_for_loss(motor, 1e4, max_injection_rms=2)
    assert design.loss == pytest.approx(4 * 260.097622, rel=1e-3)


def test_a_budget_below_the_price_of_a_pole_radius_is_impossible(motor):
    with pytest.raises(InfeasibleError, match=r"Proved impossible.*Raise the budget"):
        synthesize_for_loss(motor, 10, max_pole_radius=0.5, order=1)


def test_a_budget_builds_on_growth_that_is_free():
    plant = Plant([[1.6, 1], [0, 1.3]], [0, 1], [1, 0])
    design = synthesize_for_loss(plant, 1.0)
    assert design.delta > truth.radius(plant.lqg.Gamma)
    assert design.loss == pytest.approx(1.0, rel=1e-5)
    assert synthesize_for_detection(plant, probability=0.5, steps=100).loss == 0


@pytest.mark.parametrize(
    "make", [examples.dc_motor, examples.quadruple_tank, examples.lightly_damped]
)
def test_a_detection_target_is_confirmed_by_simulation(make):
    plant, runs = make(), 6000
    design = synthesize_for_detection(plant, probability=0.7, steps=60, record=300)
    share = simulate(design, attack=ReplayAttack(300), steps=121, runs=runs).alarms.mean(axis=0)
    assert share[60:].min() == pytest.approx(0.7, abs=4 * np.sqrt(0.21 / runs))
    cheaper = synthesize(plant, 1 + 0.99 * (design.delta - 1))
    assert alarm_probability(cheaper, 121, record=300)[60:].min() < 0.7


def test_a_deadline_in_seconds_is_the_same_in_steps(motor):
    timed = synthesize_for_detection(motor, probability=0.9, seconds=0.7, method="analytic")
    assert timed == synthesize_for_detection(motor, probability=0.9, steps=70, method="analytic")


def test_a_detection_target_beyond_the_caps_says_what_was_reached(motor):
    with pytest.raises(InfeasibleError, match=r"None found.*probability of 0\.\d+ by step 20"):
        synthesize_for_detection(motor, probability=0.99, steps=20, max_injection_rms=1)


def test_the_tradeoff_factorises_once_and_marks_what_is_infeasible(monkeypatch, motor):
    calls, factorise = [], Response.of
    monkeypatch.setattr(Response, "of", lambda *x: calls.append(1) or factorise(*x))
    curve = tradeoff(motor, [1.01, 1.03, 1.1], max_injection_rms=2)
    assert len(calls) == 1
    np.testing.assert_allclose(curve.lower_bound, [216.194269, 709.332370, 3174.570329])
    np.testing.assert_allclose(curve.loss, [216.194269, 709.332370, np.inf])
    assert curve.designs[2] is None
    assert "Proved impossible" in curve.failures[2]


def test_fewer_channels_do_not_make_the_tradeoff_factorise_for_each_delta(monkeypatch, tank):
    calls, factorise = [], Response.of
    monkeypatch.setattr(Response, "of", lambda *x: calls.append(1) or factorise(*x))
    tradeoff(tank, [1.01, 1.03, 1.05, 1.1], sensors=[0])
    assert len(calls) == 2  # the allowed path, and the whole one that it is checked against


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda x: synthesize_for_loss(x, 0), "loss must be"),
        (lambda x: synthesize_for_loss(x, 1, max_rms=1), "no option 'max_rms'"),
        (lambda x: synthesize_for_detection(x, probability=1, steps=9), "probability must be"),
        (lambda x: synthesize_for_detection(x, probability=0.9), "either steps= or seconds="),
        (lambda x: synthesize_for_detection(x, probability=0.9, seconds=1), "sample period"),
        (lambda x: tradeoff(x, []), "empty"),
        (lambda x: tradeoff(x, [1.1, 0.9]), "delta must be"),
    ],
)
def test_bad_questions_name_the_cause(ask, cause):
    with pytest.raises(ArgumentError, match=cause):
        ask(Plant(0.5, 1, 1))
