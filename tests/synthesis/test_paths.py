"""No path, a weak path, and what may be called proved."""

import numpy as np
import pytest
import truth

from lmi_design import (
    InfeasibleError,
    NoPathError,
    NumericalError,
    Plant,
    PlantError,
    synthesize,
    synthesize_for_loss,
    tradeoff,
)


@pytest.mark.parametrize("angle", [0, 0.7])
def test_a_plant_without_a_path_is_refused(angle):
    T = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    for B in (T[:, 0], [0, 0]):
        with pytest.raises(InfeasibleError, match="no path") as caught:
            synthesize(Plant(T @ np.diag([0.5, 0.3]) @ T.T, B, T[:, 1]), 1.05)
        assert isinstance(caught.value, PlantError)
        assert caught.value.proved == (angle == 0 or not any(B))


def test_a_path_lost_in_round_off_is_refused():
    rod = 0.1 * (np.eye(60, k=1) + np.eye(60, k=-1)) + 0.7 * np.eye(60)
    with pytest.raises(NumericalError, match="too weak"):
        synthesize(Plant(rod, np.eye(60)[0], np.eye(60)[-1]), 1.2)


def test_an_exact_cancellation_is_proved_for_every_question():
    plant = Plant(0.5 * np.eye(2), [1, 1], [1, -1])
    for ask, argument in ((synthesize, 1.1), (tradeoff, [1.1]), (synthesize_for_loss, 1)):
        with pytest.raises(NoPathError, match="Proved impossible"):
            ask(plant, argument)


@pytest.mark.parametrize("limits", [{"sensors": [0]}, {"actuators": [1]}])
def test_a_long_delay_has_a_path_in_any_coordinates(limits):
    plain, rotated = (synthesize(truth.delayed_lag(24, x), 1.02, **limits) for x in (None, 0))
    assert rotated.loss == pytest.approx(plain.loss, rel=1e-6)


@pytest.mark.parametrize("seed", [None, 0])
def test_a_path_that_is_only_weak_does_not_end_a_tradeoff(seed):
    plant = truth.delayed_lag(30, seed)
    with pytest.raises(NumericalError, match="too weak"):
        synthesize(plant, 3.5, actuators=[0])
    curve = tradeoff(plant, [3.5, 1.02], actuators=[0])
    assert "too weak" in curve.failures[0]
    assert curve.designs[1].verify()
    assert curve.lower_bound[0] == curve.lower_bound[1]


def test_a_weak_path_beside_a_strong_one_is_not_called_missing():
    lag = truth.delayed_lag(30)
    plant = Plant(lag.A, np.column_stack([lag.B[:, 0], lag.C[0]]), lag.C[0])
    with pytest.raises(NumericalError, match="too weak"):
        synthesize(plant, 2.7, actuators=[0])
    assert synthesize(plant, 2.7).verify()


def test_loops_that_are_separate_only_up_to_round_off_are_not_called_proved():
    T = np.array([[0.6, -0.8], [0.8, 0.6]])
    with pytest.raises(InfeasibleError, match=r"None found.*no path") as caught:
        synthesize(Plant(T @ np.diag([0.5, 0.8]) @ T.T, T, T.T), 1.05, actuators=0, sensors=1)
    assert not caught.value.proved
