import control
import numpy as np
import pytest
import scipy.signal
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from lmi_design import Plant, PlantError, synthesize
from lmi_design.model.realisation import Ratio

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
s, FREE = control.tf("s"), {"G": "B", "Wy": 1}


def steps(plant, count):
    powers = (np.linalg.matrix_power(plant.A, k) for k in range(count))
    return np.cumsum([plant.C @ x @ plant.B for x in powers], axis=0)


def dc_gain(plant):
    return plant.C @ np.linalg.solve(np.eye(plant.n) - plant.A, plant.B)


@given(st.floats(-7, 7), st.floats(-15, 15))
def test_the_step_response_is_the_same_in_any_time_unit_and_at_any_gain(time, size):
    unit, gain = 10**time, 10**size
    plant = Plant.from_system(gain * (1 - 2 * unit * s) / (unit * s + 1) ** 5, dt=unit, **FREE)
    t = np.arange(1, 4)
    exact = scipy.special.gammainc(5, t) - 2 * t**4 * np.exp(-t) / 24
    np.testing.assert_allclose(steps(plant, 3).ravel(), gain * exact, rtol=1e-8)


def test_a_tiny_discrete_gain_is_kept():
    plant = Plant.from_system(control.tf([5e-15, -4e-15], [1, -1.7, 0.72], 1e-3), **FREE)
    assert dc_gain(plant).item() == pytest.approx(5e-14, rel=1e-9, abs=0)


def test_slow_poles_beside_fast_ones_are_kept():
    fast = s / 1e6 + 1
    rows = [
        [1 / ((100 * s + 1) * fast), 1 / (50 * s + 1) ** 2],
        [1 / ((20 * s + 1) * (300 * s + 1)), 1 / ((200 * s + 1) * fast)],
    ]
    plant = Plant.from_system(control.combine_tf(rows), dt=1, **FREE)
    assert plant.n == 8
    np.testing.assert_allclose(dc_gain(plant), 1, rtol=1e-7)
    # A shared integrator is still merged, or the plant could not be stabilised.
    column = control.combine_tf([[rows[0][0] / s], [rows[1][0] / s]])
    assert synthesize(Plant.from_system(column, dt=1, **FREE), 1.01).verify()


def test_a_slow_plant_in_seconds_gets_the_design_that_it_has_in_hours():
    losses = []
    for unit in (1, 3600):
        system = control.tf(*control.pade(3600 / unit, 4)) / (7200 / unit * s + 1)
        losses.append(synthesize(Plant.from_system(system, dt=300 / unit, **FREE), 1.05).loss)
        with pytest.warns(UserWarning, match='G="B"'):
            plain = Plant.from_system(system, dt=300 / unit)
        assert synthesize(plain, 1.05).verify()
    assert losses[0] == pytest.approx(losses[1])


@pytest.mark.parametrize("factor", [s, s**2, s - 2, s**2 + 4, (s - 0.3) ** 2])
def test_a_common_factor_that_is_not_stable_cancels(factor):
    core = (s + 3) / (s**3 + 0.18 * s**2 - 31 * s - 4.4)
    padded = control.tf((factor * core).num[0][0], (core / factor).den[0][0])
    first, second = (Plant.from_system(x, dt=0.02, **FREE) for x in (core, padded))
    assert second.n == 3
    assert synthesize(second, 1.03).loss == pytest.approx(synthesize(first, 1.03).loss)


@pytest.mark.parametrize(
    "system",
    [
        scipy.signal.dlti([2, 1], [4, -1, 0.5, 0.1]),
        scipy.signal.dlti([1, -0.5], np.poly([0.5, 0.2])),
        scipy.signal.dlti([[2, 1], [0, 3]], [1, -1, 0.5]),
        scipy.signal.dlti([0.1], [0.5, 0.2 + 0.1j, 0.2 - 0.1j], 3),
    ],
)
def test_the_states_are_those_of_scipy(system):
    plant, reference = Plant.from_system(system, **FREE), system.to_ss()
    for name in "ABC":
        np.testing.assert_allclose(getattr(plant, name), getattr(reference, name))


def test_clustered_poles_given_as_factors_stay_where_they_are():
    poles = 1 - 1e-4 * np.arange(1, 8)
    plant = Plant.from_system(scipy.signal.dlti([0.99, 0.9], poles, 1e-22), **FREE)
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(plant.A).real), poles[::-1], atol=1e-9)
    assert dc_gain(plant).item() == pytest.approx(1e-25 / np.prod(1 - poles))


def test_a_wrong_realisation_is_never_used(monkeypatch):
    companion = Ratio.companion
    monkeypatch.setattr(Ratio, "companion", lambda x: companion(Ratio(x.num[-1:], x.den)))
    with pytest.raises(PlantError, match="frequency response"):
        Plant.from_system((1e-3 * s + 1) / (s + 1) ** 2, dt=0.1, **FREE)


def test_a_system_passed_as_a_matrix_is_pointed_to_from_system():
    with pytest.raises(PlantError, match="from_system"):
        Plant(control.ss(-1, 1, 1, 0))
