"""The trial with the generator on, and what a log's verdict advises."""

import re
import warnings
from dataclasses import replace

import numpy as np
import ordinary
import pytest
from ordinary import calibrated, logged, synthesized

import lmi_design as ld
from lmi_design.design.calibration import Trial


def response(plant, z):
    return (plant.C @ np.linalg.solve(z * np.eye(plant.n) - plant.A, plant.B)).item()


def wrong(**changes):
    """A design on a wrong model, calibrated on a quiet log, which cannot show the error."""
    options = {"delay": 2, "u0": 40, "y0": 60, "Q": 1e-3, "R": 0.01, "drift": 0.01} | changes
    gain, band = options.pop("gain", 2), options.pop("band", None)
    plant = ld.Plant(ordinary.DECAY, gain * (1 - ordinary.DECAY), 1, dt=1, **options)
    design = ld.synthesize(plant, 1.02, controller="external", band=band)
    return ld.calibrate(design, *ordinary.run(2000, events=False)[:2])


def test_a_log_without_the_generator_cannot_approve_a_design():
    check = ld.check_log(calibrated(), *logged(1))
    assert not len(check.detections)
    assert (check.generator_running, check.needs_trial, check.believable) == (False, True, False)
    assert "cannot approve" in check.verdict
    assert "Only a trial" in check.verdict
    assert "Only a trial" in str(calibrated())


@pytest.mark.parametrize("changes", [{}, {"gain": 2.4}, {"gain": 1.7}, {"delay": 1}])
def test_a_trial_measures_the_injection_and_the_true_error_at_the_mode(changes):
    design, injected = wrong(**changes), []
    monitor = ld.Monitor(design)

    def watch(t, y, tape):
        injected.append(monitor.injection.item())
        return y

    u, y, _ = ordinary.run(10_000, monitor, seed=5, events=False, received=watch)
    check = ld.check_log(design, u, y)
    z = np.exp(1j * abs(np.angle(design.certificate.eigenvalue)))
    true = response(ordinary.model(), z) / response(design.plant, z)
    assert abs(check.trial.response - true) < 3 * check.trial.standard_error < 0.3
    assert check.trial.injection_rms[0] == pytest.approx(np.std(injected), rel=0.03)
    if changes == {"gain": 2.4}:  # 1 / (1 − 2 Re ℰ𝒮), with the true ℰ and 𝒮
        sensitivity = 1 / (1 + ordinary.PI(z) * response(ordinary.model(), z))
        expected = 1 / (1 - 2 * ((1 - true) * sensitivity).real)
        assert check.trial.amplification == pytest.approx(expected, rel=0.25)
    assert check.believable
    assert "The trial passed" in check.verdict
    assert "Only a trial" not in str(ld.calibrate(design, u, y))


def test_a_model_that_makes_the_loop_oscillate_fails_and_the_advice_works():
    changes = {"delay": 5, "band": (0.25, 1)}
    design = wrong(**changes)
    u, y, _ = ordinary.run(3000, ld.Monitor(design), seed=5, events=False)
    check = ld.check_log(design, u, y, generator_running=True)
    assert not check.believable
    assert "oscillates" in check.verdict
    for _ in range(3):
        try:
            assert ld.calibrate(design, u, y).calibration.trial.passed
            break
        except ld.InfeasibleError as error:
            highest = float(re.search(r"band=\(0, ([\d.]+)\)", str(error))[1])
        design = wrong(**changes | {"band": (0, highest)})
        u, y, fired = ordinary.run(3000, ld.Monitor(design), seed=5, events=False)
    else:
        pytest.fail("no trial passed")
    assert not fired


@pytest.mark.parametrize("digits", [12, 2, 1, 0])
@pytest.mark.parametrize("on", [False, True])
def test_whether_the_generator_ran_is_right_or_unknown(on, digits):
    design = calibrated()
    for seed in range(3):
        u, y, _ = ordinary.run(1500, ld.Monitor(design) if on else None, seed=seed)
        found = ld.check_log(design, u.round(digits), y.round(digits + 1)).generator_running
        assert found in ((on,) if digits > 2 else (on, None))


def test_the_users_word_settles_what_the_log_cannot_show():
    design = calibrated()
    u, y, _ = ordinary.run(3000, ld.Monitor(design), seed=1)
    rounded = (2 * u).round() / 2
    assert "generator_running=True" in ld.check_log(design, rounded, y).verdict
    assert ld.check_log(design, rounded, y, generator_running=True).trial.passed
    # At four times the signal, rounding cannot be told from a valve that the signal does not move.
    coarse = ld.check_log(design, u.round(), y, generator_running=True).trial
    assert "too few digits" in coarse.obstacle
    assert "too few quiet steps" in ld.check_log(design, u[:200], y[:200]).verdict


def test_the_users_word_does_not_make_a_trial_of_a_log_without_the_generator():
    u, y = (x[:3000] for x in logged(1))
    for call in (ld.check_log, ld.calibrate):
        with pytest.raises(ld.ArgumentError, match="explained better without its signal"):
            call(calibrated(), u, y, generator_running=True)
    check = ld.check_log(calibrated(), 0 * u + 40, 0 * y + 60, generator_running=True)
    assert (check.trial, check.believable) == (None, False)
    assert "nan" not in str(check)


def test_an_oscillation_does_not_pass_for_a_noisier_plant():
    design = wrong(delay=9, band=(0, 0.1))
    u, y, _ = ordinary.run(4000, ld.Monitor(design, switch_off=False), seed=5, events=False)
    assert y.std() > 2 * ordinary.run(4000, seed=5, events=False)[1].std()
    assert not ld.check_log(design, u, y, threshold=1e9, beta=500).trial.passed
    noisier = ld.synthesize(
        ordinary.model(Q=2e-4, R=2e-3, drift=2e-3), 1.02, controller="external"
    ).with_rule(ld.Rule("both", beta=100, cutoff=50, threshold=1e3))
    u, y, _ = ordinary.run(4000, ld.Monitor(noisier), seed=5, events=False)
    assert ld.check_log(noisier, u, y).trial.passed


def test_a_monitor_that_was_left_on_after_an_early_detection_still_gives_a_trial():
    spike = lambda t, y, tape: y + (20 <= t < 35) * (-1) ** t  # noqa: E731
    for on in (True, False):
        monitor = ld.Monitor(synthesized(), switch_off=False) if on else None
        u, y, _ = ordinary.run(2000, monitor, seed=1, events=False, received=spike)
        check = ld.check_log(synthesized(), u, y)
        assert check.detections[0] < 50
        assert (check.generator_running, check.trial is not None) == (on, on)


def test_isolated_steps_are_named_as_bursts_and_the_advice_cures_them():
    u, y, _ = ordinary.run(6000, events=False, load=lambda t: 3 * (t // 600 % 2))
    check = ld.check_log(synthesized(), u, y, test="both")
    assert "period" not in check.verdict
    firsts = [int(x) for x in re.findall(r"(\d+) to \d+", check.verdict)]
    assert firsts[:8] == pytest.approx(range(600, 5400, 600), abs=8)
    assert "calibrate" in check.verdict
    assert "fit_noise" not in check.verdict
    assert "nothing against it" in ld.check_log(ld.calibrate(synthesized(), u, y), u, y).verdict


def test_a_quantised_log_is_not_sent_back_to_the_fit():
    u, y, _ = ordinary.run(5000, quantum=0.5)
    with warnings.catch_warnings(action="ignore"):
        plant = ld.fit_noise(ordinary.model(), u, y, progress=False)
    assert "fit_noise" not in ld.check_log(plant, u, y).verdict
    design = ld.calibrate(ld.synthesize(plant, 1.02, controller="external", dither=0.1), u, y)
    u, y, _ = ordinary.run(3000, ld.Monitor(design, seed=0), seed=1, quantum=0.5)
    assert ld.check_log(design, u, y).believable


@pytest.mark.parametrize(
    ("received", "cause"),
    [
        (lambda t, y, tape: tape[t - 700] if t >= 1000 else y, "growth"),
        (lambda t, y, tape: y + (t >= 1000) * (-1) ** t, "lasting mismatch"),
    ],
)
def test_a_log_shows_the_monitors_detection_and_its_cause(received, cause):
    monitor = ld.Monitor(calibrated())
    u, y, fired = ordinary.run(1400, monitor, seed=6, events=False, received=received)
    check = ld.check_log(calibrated(), u, y)
    assert (check.detections[0], check.causes[0], monitor.cause) == (fired[0], cause, cause)
    assert f"fired by {cause}" in check.verdict
    assert not check.believable


def test_a_log_that_uses_up_the_margin_is_pointed_out():
    peak = calibrated().calibration.peak
    for share, told in ((0.6, True), (0.4, False)):
        rule = replace(calibrated().rule, threshold=peak / share)
        assert ("uses up" in ld.check_log(calibrated(), *logged(), rule=rule).verdict) == told


@pytest.mark.parametrize(
    ("response", "error", "text"),
    [
        (1.2, 0.1, "20% +- 10% (the plant has 1.20 times its gain, and the same lag)"),
        (1j, 0.6, "1.00 times its gain, and 90 degrees less lag"),
        (1 - 1j, 0.1, "45 degrees more lag"),
        (2, 0.6, "too uncertain to state"),
    ],
)
def test_the_error_in_words(response, error, text):
    assert text in str(Trial(500, (1.0,), response, error, 1.0))
