"""The stand-in for an unknown controller, quiet operation, and the worst attacker."""

from dataclasses import replace

import numpy as np
import ordinary
import pytest

import lmi_design as ld
from lmi_design.simulation.delay import delays, stand_in

PLANT = ordinary.model(drift=1e-3)
RULE = ld.Rule(test="both", cutoff=6.635, threshold=40, beta=40, window=200)
KNOWN = ld.synthesize(PLANT, 1.04, controller=ordinary.PI).with_rule(RULE)
UNKNOWN = ld.evaluate(PLANT, KNOWN.detector, controller="external").with_rule(RULE)


def test_the_quick_delays_are_those_of_a_simulation():
    for attack in (ld.InformedAttack(lost=np.arange(400) % 9 == 0), ld.ReplayAttack(400)):
        whole = ld.simulate(KNOWN, attack=attack, steps=400, runs=30, seed=3).summary()
        assert delays(KNOWN, RULE, attack, 400, 30, 3) == whole


def test_the_stand_in_detects_as_the_loop_does_with_a_free_or_a_pinned_command():
    options = {"attack": ld.InformedAttack(), "steps": 300, "runs": 400}
    real = ld.simulate(KNOWN, **options).summary().mean
    assert ld.simulate(stand_in(UNKNOWN), **options).summary().mean == pytest.approx(real, rel=0.07)
    lqg = ld.synthesize(replace(PLANT, u_min=0, u_max=90), 1.04, band=(0.1, 3)).with_rule(RULE)
    pinned = ld.simulate(stand_in(lqg, True), keep_trajectories=True, **options)
    real = ld.simulate(lqg, reference=900, **options).summary().mean
    assert pinned.summary().mean == pytest.approx(real, rel=0.07)
    assert pinned.trajectories.u[:, 0].mean() == pytest.approx(90, abs=0.5)


@pytest.mark.parametrize("cutoff", [None, 2.5])
def test_quiet_operation_matches_a_simulation_without_the_drift(cutoff):
    rule = ld.Rule(cutoff=cutoff)
    design = ld.synthesize(replace(PLANT, drift=0.01), 1.04, controller=ordinary.PI, dither=0.1)
    options = {"true_plant": replace(PLANT, drift=0), "steps": 500, "runs": 150}
    result = ld.simulate(design, keep_trajectories=True, rule=rule, **options)
    quiet, states = ld.quiet_operation(design, rule=rule), result.trajectories.controller_state
    assert quiet.error == pytest.approx(result.trajectories.y.std(), rel=0.03)
    assert quiet.injection == pytest.approx(
        (states[..., -3:-1] @ design.detector.K.T).std(), rel=0.04
    )
    assert quiet.cost == pytest.approx(result.cost, rel=0.06)
    assert quiet.error_without == pytest.approx(
        ordinary.run(20_000, events=False)[1].std(), rel=0.03
    )
    assert quiet.cost / quiet.cost_without > 1.3 * design.cost / design.nominal_cost


def test_without_a_controller_model_only_the_injection_is_known():
    quiet = ld.quiet_operation(UNKNOWN)
    assert quiet.injection == pytest.approx(ld.quiet_operation(KNOWN).injection)
    assert quiet.error is None


def test_the_worst_attacker_keeps_within_the_window_and_beats_plain_losses():
    worst = ld.worst_attack(KNOWN, runs=60)
    assert "spikes" in worst.tactic
    assert worst.tactic in str(worst)
    options = {"steps": worst.summary.steps, "runs": 60}
    again = ld.simulate(KNOWN, attack=worst.attack, **options)
    assert again.summary() == worst.summary
    assert np.convolve(worst.attack.spikes[:, 0] != 0, np.ones(200)).max() < RULE.beta
    losing = ld.InformedAttack(noise_free=True, lost=lambda t: t % 6 == 0)
    plain, lossy = (
        ld.simulate(KNOWN, attack=x, **options).summary().mean
        for x in (ld.InformedAttack(noise_free=True), losing)
    )
    assert 1.05 * plain < lossy < worst.summary.mean


def test_without_a_cutoff_the_worst_attacker_stays_within_the_proved_bound():
    rule = ld.Rule(test="matched", threshold=40)
    worst = ld.worst_attack(UNKNOWN, rule=rule, runs=300)
    assert "loses" in worst.tactic
    bound = ld.miss_probability(UNKNOWN, 400, rule=rule)
    assert 0.75 < worst.summary.median / np.argmax(bound < 0.5) < 1.05


@pytest.mark.filterwarnings("ignore:With cutoff")
@pytest.mark.parametrize(
    ("fields", "tactic"), [({"test": "matched"}, "only spikes"), ({"cutoff": 2}, "between")]
)
def test_a_rule_that_does_not_count_scaled_samples_is_shown_to_be_beaten(fields, tactic):
    worst = ld.worst_attack(UNKNOWN, runs=20, **fields)
    assert tactic in worst.tactic
    assert worst.summary.share == 0


def test_no_bound_or_formula_is_given_where_none_is_proved():
    with pytest.raises(ld.ArgumentError, match=r"No bound is proved.*worst_attack"):
        ld.miss_probability(KNOWN, 10)
    with pytest.raises(ld.ArgumentError, match=r"pass rule=Rule\(\)"):
        ld.alarm_probability(KNOWN, 10)
    assert len(ld.alarm_probability(KNOWN, 10, rule=ld.Rule())) == 10
    with pytest.warns(UserWarning, match="only while the input stays within its range"):
        ld.miss_probability(
            ld.evaluate(replace(PLANT, u_max=99), KNOWN.detector, controller="external"), 10
        )
    with pytest.raises(ld.ArgumentError, match="needs a model of the controller"):
        ld.worst_attack(
            ld.synthesize(ld.examples.quadruple_tank(), 1.1, controller="external"), sensors=0
        )


def test_a_deadline_counts_the_range():
    options = {"probability": 0.7, "steps": 40, "controller": ordinary.PI, "method": "analytic"}
    assert ld.synthesize_for_detection(PLANT, record=100, **options).verify()
    with pytest.raises(ld.InfeasibleError, match="alarm probability"):
        ld.synthesize_for_detection(replace(PLANT, u_min=39, u_max=41), record=100, **options)
