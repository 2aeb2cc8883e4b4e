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


def test_a_small_budget_at_a_fast_sample_rate_gets_a_design():
    design = synthesize_for_loss(examples.dc_motor(dt=1e-4), 0.001, relative=True)
    assert design.loss == pytest.approx(0.001 * design.nominal_cost, rel=1e-5)
    assert 1 + 4e-8 < design.delta < 1 + 1e-7
    assert design.verify()


@pytest.mark.parametrize(
    "options", [{}, {"max_pole_radius": 0.5}, {"max_injection_rms": 1e-9}, {"order": 1}]
)
def test_a_budget_that_a_slower_or_larger_generator_could_meet_is_not_called_proved(motor, options):
    with pytest.raises(InfeasibleError, match="None found") as caught:
        synthesize_for_loss(motor, 1e-12, **options)
    assert not caught.value.proved


def test_the_price_of_any_growth_is_the_limit_of_the_loss(motor):
    limits = {"max_pole_radius": 0.5, "order": 2}
    price = synthesize(motor, 1 + 1e-7, **limits).loss
    with pytest.raises(InfeasibleError, match=f"any growth costs at least {price:.5g}") as caught:
        synthesize_for_loss(motor, 0.999 * price, **limits)
    assert caught.value.proved
    assert synthesize_for_loss(motor, 1.001 * price, **limits).verify()


def test_a_recording_too_short_for_the_promise_is_refused_and_the_advice_works():
    plant, target = examples.lightly_damped(), {"probability": 0.5, "steps": 20}
    with pytest.raises(ArgumentError, match="record=41 or more"):
        synthesize_for_detection(plant, record=21, **target)
    design = synthesize_for_detection(plant, record=41, **target)
    assert alarm_probability(design, 41, record=41)[20:].min() >= 0.5


@pytest.mark.parametrize(("seed", "probability"), [(78, 0.4306), (194, 0.8952)])
def test_the_cheapest_design_is_found_where_the_probability_dips(seed, probability):
    plant = examples.random_plant(2 + seed % 5, seed=seed, family="lightly_damped")
    design = synthesize_for_detection(plant, probability=probability, steps=3, method="analytic")
    slower = 1 + (design.delta - 1) * np.linspace(0.3, 0.999, 60)
    reached = [
        alarm_probability(x, 7)[3:].min()
        for x in (design, *tradeoff(plant, slower, method="analytic").designs)
    ]
    assert reached[0] >= probability > max(reached[1:])
