import pickle

import numpy as np
import pytest
from loops import lag, mismatch, signs, simulate

import lmi_design as ld
from benchmarks import process_loop

U, Y = process_loop.logged(3000, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_without_setpoint_changes_gives_no_model(seed):
    with pytest.raises(ld.ExcitationError, match="too little excitation of valve") as caught:
        ld.identify(*process_loop.logged(5000, seed, setpoints=0), dt=0.5, input_names=["valve"])
    error = pickle.loads(pickle.dumps(caught.value))
    assert f"+-{error.probe[0]:g} to valve" in str(error)
    assert f"every {error.hold} steps ({error.hold / 2:g} s)" in str(error)


def test_the_probe_that_is_asked_for_gives_a_model():
    options = {"law": lambda y: -1.5 * y, "delay": 2, "noise": 0.1, "disturbance": 0.3}
    with pytest.raises(ld.ExcitationError) as caught:
        ld.identify(*simulate(lag(20, 2), np.zeros((3000, 1)), **options), dt=1)
    advice = caught.value
    probe = advice.probe[0] * signs(advice.steps, 1, advice.hold)
    found = ld.identify(*simulate(lag(20, 2), probe, **options), dt=1)
    assert mismatch(found.plant, lag(20, 2), [0.05, 0.3], 2) < 0.05
    assert found.trusted


def test_only_the_input_that_lacks_excitation_is_named():
    model, options = (0.8, [0.2, 0.1], 1), {"noise": 0.02, "disturbance": 0.1}
    log = simulate(model, signs(1500, 2, 5) * [1, 0], law=lambda y: -y, **options)
    with pytest.raises(ld.ExcitationError, match="excitation of fan:") as caught:
        ld.identify(*log, dt=1, input_names=["heater", "fan"])
    advice = caught.value
    assert list(advice.probe) == [1]
    added = np.hstack([signs(advice.steps, 1, 5), signs(advice.steps, 1, advice.hold, seed=1)])
    log = simulate(model, added * [1, advice.probe[1]], law=lambda y: -y, **options)
    assert mismatch(ld.identify(*log, dt=1).plant, model, [0.05, 0.3]) < 0.05


@pytest.mark.parametrize("log", [(U, Y), simulate(lag(10), signs(1000, 1, 30), noise=0.02)])
def test_swapped_columns(log):
    with pytest.raises(ld.ArgumentError, match="u and y seem to be swapped"):
        ld.identify(*log[::-1], dt=1)


@pytest.mark.parametrize(
    ("u", "y", "options", "words"),
    [
        (0 * U + 7, Y, {"input_names": ["valve"]}, "column of valve is constant at 7"),
        (U, 0 * Y, {}, "constant at -?0.*check its sensor"),
        (U[:50], Y[:50], {}, "50 whole rows.*at least 300"),
        (U[None], Y[None], {}, "[Tt]ranspose"),
        (U, Y[:-1], {}, "2999|2,999"),
        (U, Y, {"dt": 0}, "dt"),
        (U, Y, {"order": 0}, "order"),
        (U, Y, {"order": 13}, "order"),
        (U, Y, {"output_names": ["a", "b"]}, "output_names"),
    ],
)
def test_bad_input(u, y, options, words):
    with pytest.raises(ld.LMIDesignError, match=words):
        ld.identify(u, y, **({"dt": 1} | options))
