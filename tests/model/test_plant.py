import copy
import dataclasses
import pickle

import control
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
import scipy.sparse

from lmi_design import MAX_STATES, Plant, PlantError, examples, synthesize

A, B, C = [[0.5, 1], [0, 0.2]], [[0], [1]], [[1, 0]]


def test_every_spelling_of_a_matrix_gives_the_same_plant():
    reference = Plant(np.array(A), np.array(B, float), np.array(C, float), Q=2 * np.eye(2))
    assert Plant(A, [0, 1], [1, 0], Q=2) == reference
    assert (
        Plant(scipy.sparse.csr_array(A), np.array(B, "uint8"), np.array(C, ">i2"), Q=[2, 2])
        == reference
    )
    assert Plant(np.array(A, complex), B, C, Q=scipy.sparse.diags([2.0, 2.0])) == reference
    assert Plant(0.5, 1, 1).A.shape == (1, 1)
    assert Plant(A, B, C) != reference


def test_the_callers_arrays_are_neither_changed_nor_shared():
    a, q = np.array(A), np.array([[1, 1e-12], [0, 1]])
    plant = Plant(a, B, C, Q=q)
    synthesize(plant, 1.1)
    assert a.tolist() == A
    assert q[1, 0] == 0
    a[0, 0] = 9
    assert plant.A[0, 0] == 0.5


def test_plants_and_designs_stay_immutable_through_copies(motor_design):
    for design in (
        motor_design,
        copy.deepcopy(motor_design),
        pickle.loads(pickle.dumps(motor_design)),
    ):
        assert design == motor_design
        for array in (
            design.plant.A,
            design.detector.K,
            design.plant.lqg.K,
            design.certificate.lyapunov,
        ):
            with pytest.raises(ValueError, match="read-only"):
                array[0, 0] = 1
        with pytest.raises(dataclasses.FrozenInstanceError):
            design.loss = 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "square"),
        ({"A": [[1, 2], [3]]}, "rectangular"),
        ({"A": []}, "at least one state"),
        ({"A": [[np.nan, 0], [0, 0]]}, "NaN"),
        ({"A": [[1e300, 0], [0, 0]]}, "overflow"),
        ({"A": [[1, "N/A"], [0, 1]]}, "'N/A', which is not a number"),
        ({"A": None}, "numbers"),
        ({"B": [[0, 1]]}, "Transpose"),
        ({"B": [1j, 0]}, "complex"),
        ({"C": [1, 0, 0]}, r"shape \(k, 2\)"),
        ({"C": np.zeros((1, 1, 2))}, "two dimensions"),
        ({"Q": [1, 2, 3]}, "2 diagonal entries"),
        ({"Q": [[1, 2], [2, 1]]}, "indefinite"),
        ({"Q": [[1e8, 2e4], [2e4, 1]]}, "indefinite"),
        ({"W": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"R": -1}, "indefinite"),
        ({"U": 0}, "singular"),
        ({"dt": 0}, "from_continuous"),
        ({"dt": np.inf}, "finite"),
    ],
)
def test_bad_matrices_name_the_cause(change, cause):
    with pytest.raises(PlantError, match=cause):
        Plant(**{"A": A, "B": B, "C": C, **change})


def test_the_size_limit_applies_before_a_sparse_matrix_is_expanded():
    assert MAX_STATES >= 2000
    huge = scipy.sparse.coo_array((10**7, 10**7))
    for build in (Plant, lambda *x: Plant.from_continuous(*x, dt=1)):
        with pytest.raises(PlantError, match=f"limit of {MAX_STATES}"):
            build(huge, [1], [1])


def test_sampling_matches_the_closed_form():
    plant = Plant.from_continuous([[0, 1], [0, 0]], B, C, dt=0.1)
    np.testing.assert_allclose(plant.A, [[1, 0.1], [0, 1]], atol=1e-15)
    np.testing.assert_allclose(plant.B, [[0.005], [0.1]])
    assert plant.Q.tolist() == np.eye(2).tolist()


def test_noise_intensities_are_integrated_even_for_a_stiff_plant():
    a = np.array([[-1.0, 3], [0, -2]])
    plant = Plant.from_continuous(a, B, C, dt=0.5, R=2, noise="intensity")

    def spread(t):
        return scipy.linalg.expm(a * t) @ scipy.linalg.expm(a.T * t)

    np.testing.assert_allclose(plant.Q, scipy.integrate.quad_vec(spread, 0, 0.5)[0])
    assert plant.R.item() == 4
    stiff = Plant.from_continuous(-1e6, 1, 1, dt=0.01, noise="intensity")
    assert stiff.Q.item() == pytest.approx(5e-7)


def test_systems_of_both_libraries_agree():
    expected = Plant.from_continuous(A, B, C, dt=0.1)
    assert Plant.from_system(control.ss(A, B, C, 0), dt=0.1) == expected
    assert Plant.from_system(scipy.signal.lti(A, B, C, 0), dt=0.1) == expected
    discrete = Plant(A, B, C, dt=0.1)
    assert Plant.from_system(scipy.signal.dlti(A, B, C, 0, dt=0.1)) == discrete
    assert synthesize(control.ss(A, B, C, 0, 0.1), 1.1).plant == discrete
    assert Plant.from_system(control.ss(A, B, C, 0, True)).dt is None


def test_a_quickly_sampled_transfer_function_keeps_its_poles():
    poles = np.array([-1.0, -2, -3, -4, -5])
    for system in (control.tf(1, np.poly(poles)), scipy.signal.lti([], poles, 1)):
        sampled = np.linalg.eigvals(Plant.from_system(system, dt=1e-4).A)
        np.testing.assert_allclose(np.sort(np.log(sampled).real) / 1e-4, poles[::-1], rtol=1e-5)


def test_a_transfer_matrix_with_a_shared_unstable_pole_is_realised_minimally():
    system = control.tf([[[1], [2]], [[0], [1]]], [[[1, -1.1], [1, -1.1]], [[1], [1, -0.5]]], 1)
    plant = Plant.from_system(system)
    assert plant.n == 2
    np.testing.assert_allclose(
        plant.C @ np.linalg.solve(2 * np.eye(2) - plant.A, plant.B), system(2).real, atol=1e-12
    )
    assert synthesize(plant, 1.05).verify()


@pytest.mark.parametrize(
    ("system", "dt", "cause"),
    [
        (control.ss(A, B, C, 0), None, "sample period"),
        (control.ss(A, B, C, 0), 0, "greater than 0"),
        (control.ss(A, B, C, 0), 1e5, "overflows"),
        (control.ss(A, B, C, 0, None), 0.1, "time base"),
        (control.ss(A, B, C, 0, 0.1), 0.2, "already discrete"),
        (control.tf(2, 1, 0), 0.1, "constant"),
        (control.tf([1, 0, 0], [1, 1]), 0.1, "strictly proper"),
        ((A, B, C), None, "Expected a Plant"),
    ],
)
def test_bad_systems_name_the_cause(system, dt, cause):
    with pytest.raises(PlantError, match=cause):
        Plant.from_system(system, dt=dt)


def test_random_plants_are_seeded_and_belong_to_their_family():
    assert examples.random_plant(5, seed=3) == examples.random_plant(5, seed=3)
    assert examples.random_plant(5, seed=3) != examples.random_plant(5, seed=4)
    for seed in range(5):
        x = {name: examples.random_plant(6, seed=seed, family=name) for name in examples.FAMILIES}
        size = {name: np.abs(np.linalg.eigvals(plant.A)) for name, plant in x.items()}
        assert size["stable"].max() < 1 < size["unstable"].max()
        assert 0.96 < size["lightly_damped"].min() < size["lightly_damped"].max() < 1
        assert size["stiff"].min() < 1e-6 < 0.99 < size["stiff"].max()
        assert min(x["mimo"].m, x["mimo"].p) > 1
        odd = x["non_minimum_phase"]
        zeros = control.ss(odd.A, odd.B, odd.C, 0, 1).zeros()
        assert np.abs(zeros[np.abs(zeros) < 1e6]).max() > 1
