"""Dead bands, rate limits, the simulated actuator, and the monitor's trial mode."""

import copy
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import scipy.stats

import lmi_design as ld
from lmi_design.cli.entry import main
from lmi_design.field.filtered import paced_inputs

PLANT = ld.Plant(0.9, 0.1, 1, Q=1e-4, R=1e-2, dt=2)
BAND = (0.1, 0.15)


def designed(**fields):
    return ld.synthesize(replace(PLANT, **fields), 1.02, band=BAND, min_gain=0.3)


def test_the_slack_is_what_the_worst_error_within_the_dead_band_does():
    plant = replace(PLANT, deadband=0.5)
    lqg, monitor = plant.lqg, ld.Monitor(designed(deadband=0.5), test="both")
    # With one state the response to an input error keeps its sign, so a constant error is worst.
    slack = 0.5 * 0.1 / (1 - 0.9 * (1 - lqg.L.item())) / np.sqrt(lqg.H.item())
    assert monitor.threshold == pytest.approx((scipy.stats.norm.isf(0.005) + slack) ** 2, rel=1e-4)


def test_only_a_design_with_the_dead_band_is_quiet_on_a_sticky_valve_and_still_detects():
    valve, options = ld.Actuator(stiction=0.5, backlash=0.25), {"runs": 30, "test": "both"}
    assert ld.simulate(designed(), actuator=valve, **options).summary().detected == 30
    design = designed(deadband=0.5)
    assert ld.simulate(design, actuator=valve, **options).summary().detected == 0
    attacked = ld.simulate(design, actuator=valve, attack=ld.ReplayAttack(), **options)
    assert attacked.summary().detected == 30


@pytest.mark.parametrize(
    "faults",
    [
        {"stiction": 0.3},
        {"backlash": 0.2},
        {"stiction": 0.4, "backlash": 0.1, "gain": 0.7},
        {"rate": 0.02},
        {"step": 0.25, "gain": 1.5},
    ],
)
def test_the_simulated_actuator_is_the_one_that_is_written_out(faults):
    plant = replace(PLANT, Q=0, drift=1e-2, u0=0.1)
    truth = replace(plant, drift=0)
    steps = {"reference": lambda t: np.sin(t / 15), "steps": 300, "runs": 1}
    run = ld.simulate(
        plant, true_plant=truth, actuator=ld.Actuator(**faults), keep_trajectories=True, **steps
    ).trajectories
    x, u = run.x[0, :, 0], run.u[0, :, 0]
    effects = (x[1:] - 0.9 * x[:-1]) / 0.1 / faults.get("gain", 1) + 0.1
    if "step" in faults:
        np.testing.assert_allclose(effects, np.round(u[:-1] / 0.25) * 0.25, atol=1e-9)
        return
    play, fastest = faults.get("backlash", 0), 2 * faults.get("rate", np.inf)
    lags = u[1:-1] - effects[:-1]
    free = np.abs(lags) > max(play, faults.get("stiction", 0))
    moves = np.clip(free * (lags - play * np.sign(lags)), -fastest, fastest)
    np.testing.assert_allclose(np.diff(effects), moves, atol=1e-9)
    assert np.abs(effects - u[:-1]).max() > 0.1


@pytest.mark.parametrize("actuator", ["sticky", ld.Actuator(stiction=-1), ld.Actuator(gain=[1, 2])])
def test_a_bad_actuator_is_refused(actuator):
    with pytest.raises(ld.ArgumentError):
        ld.simulate(PLANT, actuator=actuator, runs=1)


@pytest.mark.parametrize("fields", [{"deadband": -1}, {"u_rate": 0}, {"u_rate": [1, 2]}])
def test_a_bad_field_is_named(fields):
    with pytest.raises(ld.PlantError, match=next(iter(fields))):
        replace(PLANT, **fields)


def test_the_monitor_keeps_to_the_rate_and_passes_the_signal_whole_during_a_ramp():
    design = ld.synthesize(replace(PLANT, u_rate=0.25), 1.02, band=BAND, controller="external")
    monitor, rng, x = ld.Monitor(design, test="both"), np.random.default_rng(0), 0.0
    inputs = []
    for t in range(600):
        if t == 310:  # a copy goes on from the same last input
            monitor = pickle.loads(pickle.dumps(copy.copy(monitor)))
        inputs.append(monitor.step(x + 0.1 * rng.normal(), command=20 * (t >= 300)).u.item())
        x = 0.9 * x + 0.1 * inputs[-1]
    assert np.abs(np.diff(inputs)).max() == pytest.approx(0.5)
    assert np.mean(inputs[400:]) == pytest.approx(20, abs=0.1)
    assert not monitor.detected


def test_a_simulation_keeps_to_the_rate_with_and_without_a_generator():
    for subject in (replace(PLANT, u_rate=0.25), designed(u_rate=0.25)):
        run = ld.simulate(subject, reference=lambda t: 9 * (t > 50), runs=2, keep_trajectories=True)
        assert np.abs(np.diff(run.trajectories.u, axis=1)).max() == pytest.approx(0.5)


def test_a_mode_that_is_too_fast_is_slowed_or_refused():
    plant = ld.Plant(-0.8, 1, 1, Q=1e-4, R=1e-1)
    free, slowed = (ld.synthesize(replace(plant, u_rate=x), 1.02) for x in (None, 0.05))
    assert np.angle(slowed.certificate.eigenvalue) ** 2 < np.angle(free.certificate.eigenvalue) ** 2
    assert ld.simulate(slowed, attack=ld.ReplayAttack(), runs=20, test="both").summary().share == 1
    with pytest.raises(ld.InfeasibleError) as caught:
        ld.synthesize(replace(plant, u_rate=1e-4), 1.02)
    assert "u_rate" in caught.value.arguments


def test_a_logs_inputs_are_limited_as_a_plain_loop_does_it():
    u = np.cumsum(np.random.default_rng(0).standard_t(2, (500, 2)), axis=0)
    expected = [u[0]]
    for row in u[1:]:
        expected.append(expected[-1] + np.clip(row - expected[-1], [-1.5, -np.inf], [1.5, np.inf]))
    np.testing.assert_allclose(paced_inputs(u, np.array([1.5, np.inf])), expected)


def test_an_identification_with_the_rate_finds_the_true_lag():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-5, 5, 60), 50)
    position = paced_inputs(u[:, None], np.array([0.4]))[:, 0]
    y = scipy.signal.lfilter([0, 0.2], [1, -0.8], position) + rng.normal(0, 0.02, len(u))
    found = ld.identify(u, y, dt=2, u_rate=0.2)
    assert found.time_constants[0] == pytest.approx(-2 / np.log(0.8), rel=0.02)
    assert found.plant.u_rate.item() == 0.2


@pytest.mark.parametrize("fields", [{}, {"u_min": -50, "u_max": 50}, {"deadband": 2}])
def test_a_trial_never_latches_and_a_frozen_sensor_takes_it_near_its_bound(fields):
    plant = replace(PLANT, **fields)
    design = ld.synthesize(plant, 1.05, band=BAND, controller="external")
    monitor = ld.Monitor(design, trial=True)
    samples = [monitor.step(1.0 * (t == 0), command=0) for t in range(800)]
    assert not any(x.detected for x in samples)
    assert monitor.generator_on
    assert 0.6 < max(abs(x.u.item()) for x in samples) / design.trial_bound.item() <= 1
    if plant.has_range:
        assert design.trial_bound.item() == pytest.approx(10)
    assert design.trial_bound.item() >= 4 * plant.deadband.item()


def test_the_fields_are_saved_and_the_command_line_simulates_a_valve(tmp_path, capsys):
    path, design = str(tmp_path / "design.json"), designed(deadband=0.01, u_rate=5)
    design.save(path)
    assert ld.load_design(path) == design
    command = ["simulate", path, "--no-attack", "--runs", "10", "--test", "both", "--json"]
    for flags, fires in (
        ([], False),
        (["--stiction", "2"], True),
        (["--actuator-gain", ".1"], True),
    ):
        assert main([*command, *flags]) == 0
        assert (json.loads(capsys.readouterr().out)["false_detections"] > 0) == fires
