import dataclasses

import numpy as np
import pytest
import scipy.linalg
import truth

from lmi_design import Detector, Limits, VerificationError, evaluate, examples, synthesize
from lmi_design._numerics.level_set import gain_crossings, global_minimum, pair_crossings
from lmi_design._numerics.response import Response
from lmi_design.analysis.bound import peak_bound
from lmi_design.analysis.channel import Channel


@pytest.mark.parametrize("n", [5, 70])
def test_the_peak_bound_matches_a_dense_grid(n):
    plant = truth.needy_plant(2, n=n, m=2, p=3, family="stable")
    angles = np.linspace(0, np.pi, 1500)
    gains = np.linalg.norm(truth.path(plant, 1.05 * np.exp(1j * angles)), 2, axis=(1, 2))
    on_grid = (1.05**2 - 1) / gains.max() ** 2
    assert on_grid * 0.999 < synthesize(plant, 1.05).lower_bound <= on_grid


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


def tampered(design):
    A, M, K = vars(design.detector).values()
    certificate, replace = design.certificate, dataclasses.replace
    return {
        "generator is stable": {"detector": Detector(1.1 * A, M, K)},
        "residual grows at delta": {"detector": Detector(A, M, 0.999 * K)},
        "growth rate is as stated": {"growth_rate": 1.2},
        "loss is as stated": {"loss": design.loss * 0.999},
        "loss respects the bound": {"lower_bound": design.loss * 1.001},
        "Lyapunov certificate": {"certificate": replace(certificate, lyapunov=-np.eye(1))},
        "eigenvalue certificate": {"certificate": replace(certificate, eigenvector=np.ones(5))},
        "order": {"limits": Limits(order=2)},
        "max_pole_radius": {"limits": Limits(max_pole_radius=0.9)},
        "max_injection_rms": {"limits": Limits(max_injection_rms=(9.0, 0.1))},
        "actuators": {"limits": Limits(actuators=(0,))},
        "sensors": {"limits": Limits(sensors=(1,))},
    }


def test_verify_catches_each_false_claim(tank_design):
    for name, change in tampered(tank_design).items():
        bad = dataclasses.replace(tank_design, **change)
        assert name in [x.name for x in bad.verify(raise_on_failure=False).checks if not x.passed]
        with pytest.raises(VerificationError, match=name):
            bad.verify()


def test_verify_catches_a_false_claim_of_optimality(motor):
    design = evaluate(motor, examples.paper_detector())
    with pytest.raises(VerificationError, match="lower bound is as stated"):
        dataclasses.replace(design, lower_bound=design.loss).verify()
