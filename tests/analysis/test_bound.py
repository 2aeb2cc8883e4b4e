import dataclasses

import numpy as np
import pytest
import scipy.linalg
import truth

from lmi_design import Detector, Limits, Plant, evaluate, examples, synthesize
from lmi_design._numerics.level_set import gain_crossings, global_minimum, pair_crossings
from lmi_design._numerics.response import Response, reduced
from lmi_design.analysis.bound import (
    Channel,
    _doubled,
    conjugate_bound,
    conjugate_floor,
    lower_bound,
    one_sided_optimum,
    peak_bound,
)


@pytest.mark.parametrize(
    "plant",
    [truth.needy_plant(2, n=n, m=2, p=3, family="stable") for n in (5, 70, 110)]
    + [truth.oscillator_bank(), truth.needy_plant(4, m=3, p=2, family="lightly_damped")],
)
def test_the_bound_matches_a_dense_grid(plant):
    z = 1.05 * np.exp(1j * np.linspace(0, np.pi, 1500))
    gains = np.linalg.norm(truth.path(plant, z), 2, axis=(1, 2))
    on_grid = (2 / ((1 / (1.05**2 - 1) + 1 / np.abs(z**2 - 1)) * gains**2)).min()
    assert on_grid * 0.999 < synthesize(plant, 1.05).lower_bound <= on_grid


def test_the_conjugate_bounds_pencil_finds_the_angles_of_a_given_level():
    response = Channel.of(truth.oscillator_bank(), Limits()).response
    for angle in (0.05, 0.3, 2.0):
        z = 1.05 * np.exp(1j * np.array([angle]))
        level = conjugate_floor(response(z), z)[0]
        assert (
            np.abs(gain_crossings(_doubled(response, 1.05), 1.05, level**-0.5) - angle).min() < 1e-7
        )


def test_level_sets_find_a_peak_that_no_sample_is_near():
    pole, delta = (1 - 1e-6) * np.exp(1.2345j), 1 + 1e-6
    A = scipy.linalg.block_diag([[pole.real, -pole.imag], [pole.imag, pole.real]], 0.5)
    response = Response.of(A, np.array([[1e-4], [0], [1]]), np.array([[1.0, 0, 1]]))

    def inverse_gain(angles):
        return 1 / np.abs(response(delta * np.exp(1j * angles))[:, 0, 0])

    found = global_minimum(
        inverse_gain, lambda x: gain_crossings(response, delta, 1 / x), np.array([0, np.pi])
    )
    assert found.angle == pytest.approx(1.2345, abs=1e-5)
    assert found.level == pytest.approx(
        inverse_gain(np.linspace(1.23449, 1.23451, 9001)).min(), rel=1e-6
    )
    assert peak_bound(response, delta).level == pytest.approx((delta**2 - 1) * found.level**2)


@pytest.mark.parametrize(("n", "p"), [(4, 1), (4, 3), (2, 4), (40, 2)])
def test_the_pair_pencil_finds_the_angles_of_a_given_loss(n, p):
    plant = truth.needy_plant(1, n=n, m=1, p=p, family="stable")
    response = Channel.of(plant, Limits()).response
    for angle, loss in zip([0.4, 2.0], truth.least_norm_loss(plant, 1.05, [0.4, 2.0]), strict=True):
        assert np.abs(pair_crossings(response, 1.05, loss) - angle).min() < 1e-6


@pytest.mark.parametrize("seed", range(25))
def test_no_random_generator_beats_the_bound(seed):
    rng = np.random.default_rng(seed)
    plant = truth.needy_plant(seed, m=1 + seed % 2, p=1 + seed % 3)
    best = synthesize(plant, 1.05, method="analytic", order=3).detector
    A, M, K = (
        x + 0.01 * np.abs(x).max() * rng.standard_normal(x.shape) for x in vars(best).values()
    )
    A *= min(1, 0.99 / truth.radius(A))
    design = evaluate(plant, Detector(A, M, 1.2 * K))
    assert 0 < design.lower_bound < design.loss
    truth.assert_sound(design)


def twin_peaks(height, padding):
    """Two resonances, whose order at the nearest samples need not be that of their peaks."""
    rng, poles = np.random.default_rng(0), 0.98 * np.exp(1j * np.array([0.83, 2.137]))
    blocks = [[[z.real, -z.imag], [z.imag, z.real]] for z in poles]
    rest = rng.standard_normal((padding, padding)) * 0.3 / np.sqrt(max(padding, 1))
    b = np.concatenate([[1, 0, height, 0], 0.01 * rng.standard_normal(padding)])
    c = np.concatenate([[1, 0, 1, 0], 0.01 * rng.standard_normal(padding)])
    return Response.of(scipy.linalg.block_diag(*blocks, rest), b[:, None], c[None])


@pytest.mark.parametrize("padding", [0, 120])
@pytest.mark.parametrize("height", [0.9, 0.98, 0.988, 0.993, 0.997, 1.0, 1.1])
def test_both_searches_pick_the_higher_of_two_close_peaks(height, padding):
    response, delta = twin_peaks(height, padding), 1.01
    z = delta * np.exp(1j * np.add.outer([0.83, 2.137], np.linspace(-0.02, 0.02, 2001)).ravel())
    poles, vectors = np.linalg.eig(response.A)
    residues = (response.C @ vectors)[0] * np.linalg.solve(vectors, response.B)[:, 0]
    G = (residues / (z[:, None] - poles)).sum(axis=1)
    c, d = np.abs(G) ** 2 / (delta**2 - 1), G**2 / (z**2 - 1)
    assert peak_bound(response, delta).level == pytest.approx(1 / c.max(), rel=1e-6)
    floor = 2 / (c + np.abs(d)).max()
    assert conjugate_bound(response, delta).level == pytest.approx(floor, rel=1e-6)
    exact = (2 * (c - d.real) / (c**2 - np.abs(d) ** 2)).min()
    assert one_sided_optimum(response, delta).level == pytest.approx(exact, rel=1e-6)


def test_a_large_response_is_reduced_without_changing_it():
    response = Channel.of(examples.random_plant(160, 2, 1, seed=3), Limits()).response
    small, z = reduced(response, 1.2), 1.2 * np.exp(1j * np.linspace(0, np.pi, 777))
    assert len(small.A) < 80
    assert np.abs(small(z) - response(z)).max() < 1e-11 * np.abs(response(z)).max()
    delay = Response.of(np.eye(130, k=1), np.eye(130)[:, -1:], np.eye(130)[:1])
    assert reduced(delay, 1.001) is delay


@pytest.mark.parametrize("seed", [1, 3, 59])
@pytest.mark.parametrize("cap", [1e-9, 1e-14])
def test_a_tiny_cap_costs_what_losing_the_actuator_does(seed, cap):
    plant = truth.needy_plant(seed, m=2, p=2)
    design = synthesize(plant, 1.05, max_injection_rms=[cap, np.inf])
    without = synthesize(plant, 1.05, actuators=[1]).loss
    assert design.loss == pytest.approx(without, rel=1e-3)
    assert design.lower_bound <= without * (1 + 1e-8)
    assert design.verify()


def test_no_multiplier_lifts_the_bound_above_that_of_the_other_actuator(tank):
    best = synthesize(tank, 1.05, actuators=[1]).loss
    channel = Channel.of(tank, Limits(max_injection_rms=(1e-12, np.inf)))
    values = [lower_bound(channel, 1.05, (x,)).value for x in np.geomspace(1e-12, 1e3, 120)]
    assert max(values) == pytest.approx(best, rel=1e-6)


def test_one_sensor_of_a_correlated_pair_gives_the_loss_of_the_whole_loop():
    plant = truth.needy_plant(0, m=1, p=2)
    plant = dataclasses.replace(plant, R=[[1, 0.9], [0.9, 1]])
    design = synthesize(plant, 1.05, sensors=[0])
    truth.assert_sound(design)
    assert design.gap < 1e-6
    assert design.growth_rate == pytest.approx(1.05, abs=1e-7)


def test_with_two_binding_caps_the_bound_meets_the_loss():
    """One sensor makes the bound exact. The design's own figure is capped at the loss."""
    plant = Plant(0.8, [[1, 0.9, 0.3]], 1)
    caps = 0.6 * synthesize(plant, 1.05).injection_rms * [1, 1, np.inf]
    design = synthesize(plant, 1.05, max_injection_rms=caps)
    np.testing.assert_allclose(design.injection_rms[:2], caps[:2], rtol=1e-3)
    multipliers = design.certificate.multipliers
    assert min(multipliers) > 0.05 * design.loss
    bound = lower_bound(Channel.of(plant, design.limits), 1.05, multipliers).value
    assert design.loss * (1 - 1e-3) < bound <= design.loss
