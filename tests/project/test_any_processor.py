"""Nothing seeded, saved or exported depends on the signs or bases that LAPACK returns."""

from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.io
import truth
from lapack import other_signs

import lmi_design as ld
from lmi_design._numerics import canonical
from lmi_design._numerics.linalg import psd_factor
from lmi_design.export.program import Program
from lmi_design.monitor import monitor_step

examples = ld.examples


def twins():
    """Two equal loops, so that every singular value and eigenvalue is repeated."""
    return ld.Plant(0.9 * np.eye(2), np.eye(2), np.eye(2))


def delayed():
    """Some of its states have no estimation error, and so no variance."""
    x = examples.random_plant(3, 2, 2, seed=22)
    return ld.Plant(x.A, x.B, x.C, delay=2)


def shared_pole():
    lag = [1, -1]
    system = control.tf([[[1], [2]], [[1], [-1]]], [[lag, [1, 3]], [lag, np.convolve(lag, [1, 2])]])
    return ld.Plant.from_system(system, dt=0.1, G="B", Wy=1)


DESIGNS = {
    "motor": lambda: ld.synthesize(examples.dc_motor(), 1.03),
    "tank with drift and dither": lambda: ld.synthesize(
        replace(examples.quadruple_tank(), drift=1e-3), 1.05, dither=0.1
    ),
    "complex pair": lambda: ld.synthesize(truth.oscillator_bank(), 1.03),
    "closed form": lambda: ld.synthesize(truth.oscillator_bank(), 1.03, method="analytic"),
    "caps": lambda: ld.synthesize(examples.quadruple_tank(), 1.05, max_injection_rms=[0.5, np.inf]),
    "radius": lambda: ld.synthesize(examples.lightly_damped(), 1.05, max_pole_radius=0.9),
    "subsets": lambda: ld.synthesize(examples.quadruple_tank(), 1.02, against="each"),
    "margin": lambda: ld.synthesize(examples.dc_motor(), 1.03, min_disk_margin=0.8, order=2),
    "twins": lambda: ld.synthesize(twins(), 1.05),
    "delay": lambda: ld.synthesize(delayed(), 1.05, method="analytic"),
    "random": lambda: ld.synthesize(
        examples.random_plant(4, seed=1, family="lightly_damped"), 1.05
    ),
    "transfer matrix": lambda: ld.synthesize(shared_pole(), 1.2),
}


def results(design, folder):
    """Everything that a seed fixes, a file holds or an export writes."""
    plant, proof = design.plant, design.certificate
    found = {"A": plant.A, "B": plant.B, "vector": proof.eigenvector, "value": proof.eigenvalue}
    found |= {f"generator {name}": getattr(design.detector, name) for name in "AMK"}
    found |= {f"subset {x.sensors}": x.eigenvector for x in proof.subsets}
    for attack in (None, ld.ReplayAttack(20, sensors=[0]), ld.InformedAttack()):
        result = ld.simulate(design, attack=attack, steps=15, runs=3, keep_trajectories=True)
        found |= {f"y {attack}": result.trajectories.y, f"h {attack}": result.matched_statistic}
    monitor = ld.Monitor(design, test="matched", secret_start=True, seed=1)
    step = monitor_step(design, monitor.rule, True, "alarm")
    found |= {f"export {k}": x for k, x in Program.of(design, step, None, True).matrices.items()}
    found["monitor"] = [monitor.step(np.ones(plant.p)).u for _ in range(5)]
    design.save(folder / "d.mat")
    saved = scipy.io.loadmat(folder / "d.mat")
    return found | {f"mat {k}": x for k, x in saved.items() if not k.startswith(("_", "test"))}


def assert_same(first, second):
    # The root of a singular covariance has the square root of the round-off.
    for name, values in first.items():
        np.testing.assert_allclose(
            second[name], values, rtol=0, atol=1e-5 * np.abs(values).max(), err_msg=name
        )


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.usefixtures("few_starts")
def test_a_design_and_its_seeded_results_are_the_same_with_other_signs(name, tmp_path):
    first = results(DESIGNS[name](), tmp_path)
    for seed in range(2):
        with other_signs(seed):
            assert_same(first, results(DESIGNS[name](), tmp_path))


@pytest.mark.parametrize("make", [ld.white_watermark, ld.coloured_watermark])
@pytest.mark.parametrize("plant", [truth.oscillator_bank, twins])
def test_so_is_a_watermark(make, plant):
    def watermarked():
        mark = make(plant(), 1.0)
        run = ld.simulate(mark, attack=ld.InformedAttack(), steps=15, runs=3)
        return {"K": mark.K, "g": run.statistic, "ratio": run.log_likelihood_ratio}

    first = watermarked()
    for seed in range(3):
        with other_signs(seed):
            assert_same(first, watermarked())


@pytest.mark.parametrize("shape", [(3, 3), (2, 5), (5, 2), (4, 3, 3), (1, 1)])
@pytest.mark.parametrize("values", [(3, 2, 1), (2, 2, 1), (1, 1, 1), (1, 0, 0), (0, 0, 0)])
@pytest.mark.parametrize("unit", [1.0, 1j])
def test_a_fixed_svd_is_an_svd_and_unique(shape, values, unit):
    rng = np.random.default_rng(0)
    left, sizes, right = np.linalg.svd(
        rng.normal(size=shape) + unit * rng.normal(size=shape), False
    )
    X, k = left * values[: sizes.shape[-1]] @ right, sizes.shape[-1]
    for full in (False, True):
        left, sizes, right = canonical.svd(X, full_matrices=full)
        np.testing.assert_allclose(
            left[..., :k] * sizes[..., None, :] @ right[..., :k, :], X, atol=1e-13
        )
        for rows in (left.swapaxes(-1, -2), right):
            assert (
                np.abs(rows @ rows.conj().swapaxes(-1, -2) - np.eye(rows.shape[-2])).max() < 1e-13
            )
        with other_signs(1):
            other = canonical.svd(X * (1 + 3e-16), full_matrices=full)
        np.testing.assert_allclose(other[0], left, atol=1e-12)
        np.testing.assert_allclose(other[2], right, atol=1e-12)


def test_a_factor_is_accurate_in_each_states_own_units():
    units = np.array([1e-12, 1, 1e12])
    X = np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2.0]])
    factor = psd_factor(X * np.outer(units, units)) / units[:, None]
    np.testing.assert_allclose(factor, scipy.linalg.sqrtm(X), rtol=1e-12)


def test_a_repeated_eigenvalue_has_one_eigenvector():
    A = np.array([[2.0, 0, 0], [0, 2, 0], [1, -1, 1]])
    first = canonical.eigenpair(*(found := np.linalg.eig(A)), int(found[0].argmax()))[1]
    np.testing.assert_allclose(A @ first, 2 * first, atol=1e-14)
    for seed in range(4):
        with other_signs(seed):
            values, vectors = np.linalg.eig(A)
        np.testing.assert_allclose(
            canonical.eigenpair(values, vectors, int(values.argmax()))[1], first, atol=1e-14
        )


def test_a_fixed_schur_form_is_one_and_unique():
    A = np.random.default_rng(0).normal(size=(5, 5))
    T, Z = canonical.schur(A)
    np.testing.assert_allclose(Z @ T @ Z.T, A, atol=1e-13)
    with other_signs(0):
        np.testing.assert_array_equal(canonical.schur(A)[0], T)
