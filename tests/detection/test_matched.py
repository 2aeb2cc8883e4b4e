"""The matched test: its filter, its threshold, and everything that runs it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import lmi_design as ld
from lmi_design.detection.matched import isotropic_run_length, sampled_run_length

TANK, SPRING = ld.examples.quadruple_tank(), ld.examples.lightly_damped()
REAL = ld.synthesize(TANK, 1.03)
DESIGNS = {
    "real": REAL,
    "pair": ld.synthesize(SPRING, 1.03),
    "three modes": ld.synthesize(SPRING, 1.5),
    "subsets": ld.synthesize(TANK, 1.05, against="each"),
    "radius": ld.synthesize(TANK, 1.05, max_pole_radius=0.8, order=3),
    "drift and dither": ld.synthesize(replace(TANK, drift=1e-3), 1.05, dither=0.3),
    "no generator": ld.synthesize(ld.Plant([[1.6, 1], [0, 1.3]], [0, 1], [1, 0]), 1.05),
}


@pytest.mark.parametrize(("delta", "level"), [(1.003, 8.0), (1.03, 12.3), (1.1, 13.9)])
def test_known_thresholds(delta, level):
    monitor = ld.Monitor(ld.synthesize(TANK, delta), test="matched", mean_steps=1e4)
    assert monitor.matched_threshold == pytest.approx(level, abs=0.06)


@given(st.integers(1, 6), st.floats(2, 10))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_without_memory_the_run_length_is_geometric(size, digits):
    level = scipy.stats.chi2.isf(10**-digits, size)
    assert isotropic_run_length(size, 1 - 1e-9, level) == pytest.approx(10**digits, rel=1e-4)


@pytest.mark.parametrize("radius", [2.0, 4.0, 6.0])
def test_a_slow_filter_has_the_exit_time_of_a_diffusion(radius):
    def slope(x):  # of the Ornstein-Uhlenbeck exit time, weighted by the starts below x
        return np.sqrt(np.pi / 2) * np.exp(x * x / 2) * scipy.special.erf(x / np.sqrt(2)) ** 2

    expected = scipy.integrate.quad(slope, 0, radius)[0] / 5e-11
    assert isotropic_run_length(1, 1e-5, radius**2) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("size", [1, 3])
def test_two_methods_agree_at_ten_billion_steps(size):
    sampled = sampled_run_length(0.96 * np.eye(size), 0.28 * np.eye(size), 45, 100)
    assert sampled > 1e9
    assert isotropic_run_length(size, 0.28, 45) == pytest.approx(sampled, rel=0.05)


@pytest.mark.parametrize("name", DESIGNS)
def test_false_detections_come_after_mean_steps(name):
    result = ld.simulate(DESIGNS[name], steps=1500, runs=2000, seed=1)
    times, size = result.matched_times(1e3), len(DESIGNS[name].matched_filter.A)
    assert np.minimum(times + 1, 1500).sum() / np.isfinite(times).sum() == pytest.approx(
        1e3, rel=0.1
    )
    assert scipy.stats.kstest(result.matched_statistic[:, 0], "chi2", (size,)).pvalue > 1e-3


def test_false_detections_at_ten_thousand_steps():
    times = ld.simulate(DESIGNS["pair"], steps=5000, runs=3000).matched_times(1e4)
    assert np.minimum(times, 5000).sum() / np.isfinite(times).sum() == pytest.approx(1e4, rel=0.1)


def test_for_the_free_optimum_the_filter_is_the_generator():
    result = ld.simulate(REAL, steps=50, runs=400, keep_trajectories=True)
    ratios = result.trajectories.controller_state[:, 1:, -1] ** 2 / result.matched_statistic[:, :-1]
    assert np.percentile(ratios, 1) == pytest.approx(np.percentile(ratios, 99), rel=1e-2)


@pytest.mark.parametrize(("delta", "steps"), [(1.03, 51.3), (1.1, 16.2)])
def test_known_detection_times(delta, steps):
    result = ld.simulate(ld.synthesize(TANK, delta), attack=ld.ReplayAttack(500), steps=400)
    times = result.matched_times(1e4)
    assert times.mean() == pytest.approx(steps, abs=4 * scipy.stats.sem(times))


@pytest.mark.parametrize("name", DESIGNS)
def test_the_monitor_and_the_log_check_agree(name):
    design = DESIGNS[name]
    log = ld.simulate(design, steps=400, runs=1, keep_trajectories=True).trajectories
    u, y = log.u[0], log.y[0].copy()
    y[50], y[300:] = np.nan, y[100:200] + 300
    options = {"test": "matched", "mean_steps": 1e6, "state": np.zeros(design.plant.n)}
    if name == "no generator":
        u, y = u[:310], y[:310]
    check, monitor = ld.check_log(design, u, y, **options), ld.Monitor(design, **options)
    seen = [
        (monitor.step(y[t], u[t - 1] if t else None).detected, monitor.matched_statistic)
        for t in range(len(y))
    ]
    detected, h = np.array(seen).T
    np.testing.assert_allclose(h, check.matched_statistic, rtol=1e-6, atol=1e-9)
    assert detected.argmax() == check.detections[0] > 50


def test_each_test_detects_what_it_should():
    def first(samples, **options):
        monitor = ld.Monitor(REAL, **options)
        return next((t for t, y in enumerate(samples) if monitor.step(y, [0, 0]).detected), None)

    shaking, gap = [[6 * (-1) ** t] * 2 for t in range(30)], [None] * 30
    assert first(shaking) == first(shaking, test="both") == 9
    assert first(shaking, test="matched") is None
    assert first(gap, test="matched") == 9
    assert first(gap, test="matched", missing="ignore") is None
    assert ld.Monitor(REAL).matched_statistic is None


def test_both_tests_take_the_earlier_time_and_peaks_follow():
    result = ld.simulate(REAL, attack=ld.ReplayAttack(400), steps=400, runs=100)
    times = np.minimum(result.matched_times(1e8), result.detection_times(3))
    summary = result.summary(3, test="both")
    assert summary.mean == times.mean()
    assert (summary.percentile_95, summary.worst) == tuple(np.sort(times)[[94, 99]])
    assert result.peaks(test="matched", mean_steps=1e4).input.mean() < result.peaks().input.mean()


def test_a_secret_start_has_the_steady_covariance():
    monitor, states = ld.Monitor(REAL, test="matched", secret_start=True, seed=0), []
    for _ in range(3000):
        monitor.reset()
        states.append([monitor.state[-1] ** 2, monitor.matched_statistic])
    power = (REAL.injection_rms[0] / REAL.detector.K[0, 0]) ** 2
    np.testing.assert_allclose(np.mean(states, axis=0), [power, 1], rtol=0.1)
    assert len({ld.Monitor(REAL, secret_start=True).state[-1] for _ in range(3)}) == 3
    with pytest.raises(ld.ArgumentError, match="keeps secret"):
        monitor.reset(np.ones(5))


def test_a_log_shows_that_the_plant_needs_drift_and_the_advice_works():
    log = ld.simulate(
        TANK, true_plant=replace(TANK, drift=2e-4), steps=6000, runs=1, keep_trajectories=True
    ).trajectories
    u, y = log.u[0], log.y[0]
    check = ld.check_log(REAL, u, y, test="matched")
    assert check.needs_drift
    assert not check.believable
    assert "`drift=`" in check.verdict
    assert "Do not switch to the matched test" in ld.check_log(REAL, u, y).verdict
    mended = ld.check_log(
        ld.synthesize(ld.fit_noise(TANK, u, y, progress=False), 1.03), u, y, test="matched"
    )
    assert "has nothing against it here" in mended.verdict
    assert not mended.needs_drift


def test_a_periodic_disturbance_is_not_blamed_on_drift():
    design = DESIGNS["pair"]
    angle = abs(np.angle(design.certificate.eigenvalue))
    log = ld.simulate(
        design, steps=2000, runs=1, load=lambda t: 5 * np.sin(angle * t), keep_trajectories=True
    ).trajectories
    check = ld.check_log(design, log.u[0], log.y[0], test="both")
    assert not check.needs_drift
    assert check.matched.period == pytest.approx(2 * np.pi / angle)
    assert "period" in check.verdict


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ld.Monitor(REAL, test="cusum"), "test must be"),
        (lambda: ld.Monitor(REAL, mean_steps=1e4), "`test="),
        (lambda: ld.Monitor(REAL, test="both", mean_steps=np.nan), "mean_steps must"),
        (
            lambda: ld.Monitor(ld.evaluate(TANK, ld.Detector(0.5, [0, 0], [0, 0])), test="both"),
            "grows",
        ),
        (lambda: ld.simulate(TANK, steps=5, runs=1).matched_times(1e4), "needs a design"),
        (
            lambda: ld.check_log(TANK, np.ones((9, 2)), np.ones((9, 2)), test="both"),
            "needs a design",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ld.ArgumentError, match=words):
        call()


def test_a_mean_time_below_the_filter_memory_is_warned_of():
    with pytest.warns(UserWarning, match="short for so slow a design"):
        ld.Monitor(ld.synthesize(TANK, 1.00001), test="matched", mean_steps=1e3)


def test_a_secret_start_has_the_steady_law_with_the_dither_in_it():
    design = ld.synthesize(TANK, 1.1, dither=1.0)
    monitor, starts = ld.Monitor(design, test="matched", secret_start=True, seed=0), []
    for _ in range(4000):
        monitor.reset()
        starts.append([monitor.state[-1] ** 2, monitor.matched_statistic])
    zeta, h = np.mean(starts, axis=0)
    rms = np.abs(design.detector.K[:, 0]) * np.sqrt(zeta)
    np.testing.assert_allclose([*rms, h], [*design.injection_rms, 1], rtol=0.09)
