"""The gate that clips, and counts exactly what it clips."""

import json
import pickle

import numpy as np
import pytest
import scipy.stats

import lmi_design as ld
from lmi_design.detection.gate import Gate
from lmi_design.simulation.delay import with_controller
from lmi_design.simulation.worst import _Search

PLANT = ld.Plant(0.9, 0.1, 1, Q=1e-3, R=0.01)
DESIGN = ld.synthesize(PLANT, 1.03, controller="external", band=(0.3, 1))
QUIET = ld.InformedAttack(noise_free=True)
RULE = ld.Rule("both", beta=30, window=240, cutoff=20, threshold=64, gate="clip")


@pytest.mark.parametrize("outputs", [1, 2, 5])
@pytest.mark.parametrize("cutoff", [2.0, 8.0])
def test_the_gain_and_the_power_are_those_of_monte_carlo(outputs, cutoff):
    r = np.random.default_rng(0).standard_normal((outputs, 400_000))
    passed = r / np.maximum(np.linalg.norm(r, axis=0) / np.sqrt(cutoff), 1)
    gate = Gate(cutoff, clips=True)
    assert gate.gain(outputs) == pytest.approx(np.mean(passed * r), rel=0.01)
    assert gate.power(outputs) == pytest.approx(np.mean(passed**2), rel=0.01)


def first_response(rule, g):
    """Return the sample's alarm, and how far it moves the generator."""
    monitor = ld.Monitor(DESIGN, rule=rule)
    alarm = monitor.step(np.sqrt(g * PLANT.kalman.H.item()), command=0).alarm
    return alarm, np.linalg.norm(monitor.state[1:])


@pytest.mark.parametrize(
    ("rule", "level"),
    [(RULE, 20), (ld.Rule(gate="clip", alpha=0.02), scipy.stats.chi2.isf(0.02, 1))],
)
def test_a_sample_either_passes_whole_or_is_clipped_and_counted(rule, level):
    unit = first_response(ld.Rule(), 1)[1]
    for g in level * np.array([0.5, 0.999, 1.001, 1e4]):
        expected = g > level, pytest.approx(unit * np.sqrt(min(g, level)))
        assert first_response(rule, g) == expected


def test_a_cutoff_alone_keeps_the_gate_that_scales():
    rule = ld.Rule(cutoff=20)
    assert rule.gate == "scale"
    assert first_response(rule, 10)[0]
    assert first_response(rule, 2000)[1] == pytest.approx(first_response(rule, 0.2)[1])


def test_a_simulation_and_a_log_have_the_monitors_alarms(tank_design):
    rule = ld.Rule("both", beta=20, cutoff=4, threshold=90, gate="clip")
    options = {"steps": 300, "runs": 1, "keep_trajectories": True, "rule": rule}
    result = ld.simulate(tank_design, attack=ld.ReplayAttack(), **options)
    _, u, y, states = (x[0] for x in result.trajectories)
    monitor = ld.Monitor(tank_design, rule=rule, switch_off=False, state=states[0])
    inputs, g, alarms, _ = zip(*map(monitor.step, y), strict=True)
    np.testing.assert_allclose(inputs, u, rtol=1e-6, atol=1e-6)
    check = ld.check_log(tank_design, u, y, rule=rule, state=states[0, :4])
    assert result.alarms[0].tolist() == check.alarms.tolist() == list(alarms) == [x > 4 for x in g]
    assert check.alpha == pytest.approx(np.exp(-2))


def test_the_signal_keeps_its_bound_whatever_is_sent():
    design = DESIGN.with_rule(RULE)
    monitor, largest = ld.Monitor(design, switch_off=False), 0
    angle = np.angle(design.certificate.eigenvalue)
    for t in range(600):
        monitor.step(1e3 * np.cos(angle * t), command=0)
        largest = max(largest, abs(monitor.injection.item()))
    assert 0.9 * design.injection_bound.item() < largest <= design.injection_bound.item()


def test_only_a_rule_that_clips_needs_the_new_format(tmp_path):
    for rule, version in ((RULE, 4), (ld.Rule(cutoff=20), 3)):
        design = DESIGN.with_rule(rule)
        design.save(path := tmp_path / "d.json")
        content = json.loads(path.read_text())
        assert (content["version"], "gate" in content["rule"]) == (version, version == 4)
        assert ld.load_design(path) == design == pickle.loads(pickle.dumps(design))


def test_what_does_not_go_with_it_is_refused(tank_design):
    with pytest.raises(ld.ArgumentError) as ignored:
        ld.Monitor(DESIGN, rule=RULE, alpha=0.001)
    assert "cutoff" in ignored.value.arguments
    with pytest.raises(ld.ArgumentError) as unknown:
        ld.Rule(gate="cut")
    assert unknown.value.subject == "gate"
    for linear_formula in (ld.alarm_probability, ld.miss_probability):
        with pytest.raises(ld.ArgumentError, match="cutoff"):
            linear_formula(tank_design, 10, rule=ld.Rule(gate="clip"))
    with pytest.raises(ld.ArgumentError, match="gate"):
        ld.simulate(tank_design, steps=5, runs=2, cutoff=20).summary(gate="clip")


def test_the_attackers_spikes_are_clipped_stay_below_beta_and_do_not_fire_the_test():
    design = DESIGN.with_rule(RULE)
    search = _Search(with_controller(design, design.conditions), RULE, QUIET, 600, 0)
    search.worst()
    spiking = {k: x.spikes[:, 0] for k, (_, x) in search.tried.items() if x.spikes is not None}
    sizes = {
        round(np.abs(x).max() / np.sqrt(20 * PLANT.kalman.H.item()), 2) for x in spiking.values()
    }
    assert sizes == {1.15, 1.4, 2, 3}
    for words, spikes in spiking.items():
        assert 0.85 * RULE.beta < np.convolve(spikes != 0, np.ones(RULE.window)).max() < RULE.beta
        first = np.flatnonzero(spikes)[0]
        assert (0.3 * search.usual < first < search.usual) == ("late" in words)
        if "early" in words:  # each blocked step costs the mode about two
            assert RULE.beta < search.tried[words][0] - search.usual < 3 * RULE.beta
