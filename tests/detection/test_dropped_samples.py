"""The guarantee allows for the samples that the rule lets an attacker drop."""

import itertools
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.stats
import truth

import lmi_design as ld
from lmi_design.detection.informed import unknown_parts

TANK = ld.examples.quadruple_tank()
PI = control.ss(np.eye(2), np.eye(2), 0.05 * np.eye(2), 0.5 * np.eye(2), TANK.dt)


def secret_response(design, drops, steps):
    """h per squared secret, from a real monitor. A secret start is all the attacker cannot know."""
    monitor = ld.Monitor(
        design, test="matched", beta=100, secret_start=True, seed=0, switch_off=False
    )
    start, h = monitor.matched_statistic, []
    # With the past known, a secret generator state comes with an estimate that has answered to it.
    mode = design.certificate.eigenvector.real
    monitor._runs.state[:] = mode * monitor.state[-1] / mode[-1]
    for t in range(steps):
        monitor.step(None if t in drops else np.zeros(design.plant.p))
        h.append(monitor.matched_statistic / start)
    return np.array(h)


@pytest.mark.parametrize(
    "plant", [TANK, ld.examples.lightly_damped(), truth.needy_plant(3, delta=1.1)]
)
def test_the_search_finds_the_worst_of_all_patterns(plant):
    design, steps = ld.synthesize(plant, 1.1, method="analytic"), 12
    patterns = [x for k in range(4) for x in itertools.combinations(range(steps), k)]
    least = np.min([secret_response(design, x, steps) for x in patterns], axis=0)
    rule = ld.Rule(test="matched", mean_steps=100, beta=4)
    level = ld.Monitor(design, rule=rule).matched_threshold
    found = ld.miss_probability(design, steps, rule=rule)
    expected = np.minimum.accumulate(
        scipy.stats.chi2.cdf(level / (0.9 * least), 1)
    )  # with its slack
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_each_window_allows_more_drops():
    design = ld.synthesize(TANK, 1.1)
    none, once, twice = (
        ld.miss_probability(design, 100, beta=beta, window=window)[-1]
        for beta, window in ((1, 100), (4, 100), (4, 50))
    )
    # At worst a drop costs a step of growth, and adds a step of decay.
    assert once / none == pytest.approx(1.1**6 / 0.9**0.5, rel=1e-3)
    assert 1.1**3 < twice / once < 1.1**6
    assert ld.miss_probability(design, 3000, beta=100)[-1] > 0.99


@pytest.mark.parametrize("controller", [None, PI])
def test_with_some_sensors_forged_a_drop_moves_the_loop_as_in_the_monitor(controller):
    """Without noise, the unknown part is the whole state of a loop whose sensor 0 reads zero."""
    design = ld.synthesize(replace(TANK, drift=[1e-3, 0]), 1.1, controller=controller)
    unknown = next(unknown_parts(design.loop, design.detector, design.matched_filter, [(0,)]))
    monitor = ld.Monitor(design, test="matched", switch_off=False)
    x, total, e = np.array([1.0, -2, 3, 1]), np.zeros(2), np.zeros(len(unknown.start))
    e[:4] = x
    for dropped in (0, 0, 1, 0, 1, 1, 0, 0):
        y = TANK.C @ x * [0, 1]
        given = {"command": -0.05 * total - 0.5 * y} if controller else {}
        u = monitor.step(None if dropped else y, **given).u
        x, total, e = TANK.A @ x + TANK.B @ u, total + y, unknown.A[dropped] @ e
    np.testing.assert_allclose(e[:4], x, rtol=1e-9)
    assert np.sum(e[-unknown.size :] ** 2) == pytest.approx(monitor.matched_statistic, rel=1e-9)


def test_a_deadline_holds_when_the_attacker_first_sends_nine_absurd_values():
    worst = ld.InformedAttack(noise_free=True)
    design = ld.synthesize_for_detection(
        TANK, probability=0.95, steps=30, test="matched", attack=worst
    )
    level = ld.Monitor(design).matched_threshold
    missed = scipy.stats.chi2.cdf(level / secret_response(design, range(9), 31).max(), 1)
    assert 0.01 < missed <= ld.miss_probability(design, 31)[-1] <= 0.05
    monitor = ld.Monitor(design)
    assert not any(monitor.step([1e101] * 2).detected for _ in range(9))
    assert monitor.step([1e101] * 2).detected


def test_where_drops_defeat_the_test_the_advice_to_lower_beta_cures():
    options = {"probability": 0.9, "steps": 25, "test": "matched", "max_injection_rms": 6}
    options |= {"attack": ld.InformedAttack(noise_free=True), "actuators": [0]}
    with pytest.raises(ld.InfeasibleError, match="drop 19 samples unnoticed, so a lower beta"):
        ld.synthesize_for_detection(TANK, beta=20, **options)
    assert ld.synthesize_for_detection(TANK, beta=2, **options).rule.beta == 2


def test_the_bound_is_not_given_for_the_chi_square_test():
    with pytest.raises(ld.ArgumentError, match="matched test"):
        ld.miss_probability(ld.synthesize(TANK, 1.1), 10, test="chi-square")


@pytest.mark.parametrize(
    ("beta", "window", "steps"), [(10, 100, 400), (15, 100, 700), (60, 1000, 500)]
)
def test_evenly_spaced_drops_do_not_beat_the_search(beta, window, steps):
    """On this plant a drop does the most harm some steps after the last."""
    design = ld.synthesize(ld.examples.random_plant(3, 2, 2, seed=10), 1.03, method="analytic")
    level = ld.Monitor(design, test="matched").matched_threshold
    patterns = (
        {t for t in range(steps) if t % window in range(0, gap * (beta - 1), gap)}
        for gap in range(1, min(window // (beta - 1), 11) + 1)
    )
    least = min(secret_response(design, x, steps).max() for x in patterns)
    bound = ld.miss_probability(design, steps, beta=beta, window=window)[-1]
    assert 0.5 * bound < scipy.stats.chi2.cdf(level / least, 1) <= bound


def test_with_too_many_drops_to_search_nothing_is_promised():
    design = ld.synthesize(TANK, 1.1)
    assert ld.miss_probability(design, 2000, beta=600, window=10**6)[-1] > 0.99


def test_a_deadline_that_the_drops_use_up_is_refused_with_a_remedy_that_cures():
    options = {"probability": 0.9, "steps": 15, "test": "matched", "method": "analytic"}
    options["attack"] = ld.InformedAttack(noise_free=True)
    with pytest.raises(ld.InfeasibleError, match=r"None found.*lower beta") as caught:
        ld.synthesize_for_detection(TANK, **options)
    assert "limits" not in str(caught.value)
    assert ld.synthesize_for_detection(TANK, beta=2, **options).delta < 1.4
