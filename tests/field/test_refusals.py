import pickle

import numpy as np
import pytest
from loops import lag, mismatch, signs, simulate

import lmi_design as ld
from benchmarks import process_loop

U, Y = process_loop.logged(3000, 0)


@pytest.mark.parametrize("seed", range(2))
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
        (U[:70], Y[:70], {}, "70 whole rows.*at least 300"),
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


def proportional(added):
    return simulate(lag(30), added, law=lambda y: -2 * y, delay=3, noise=0.05, disturbance=0.2)


def feedforward():
    load, state = np.repeat(np.random.default_rng(0).uniform(-10, 10, 20), 200)[:, None], [0.0]

    def pi(y):
        state[0] -= 0.04 * y
        return state[0] - y

    u, y = simulate(lag(30), 0.3 * load, law=pi, delay=3, noise=0.05, disturbance=0.2)
    return u - load, y


QUIET, STILL = process_loop.logged(5000, 1, setpoints=0), proportional(np.zeros((4000, 1)))


@pytest.mark.parametrize(
    "log",
    [
        (QUIET[0], np.round(QUIET[1] / 0.2) * 0.2),
        (STILL[0], STILL[1].round(1)),
        (QUIET[0].round(), QUIET[1]),
        (U[1:], Y[:-1]),
        [x.reshape(-1, 5).mean(axis=1) for x in QUIET],
        feedforward(),
    ],
    ids=[
        "rounded y",
        "rounded y without integral action",
        "rounded u",
        "late y",
        "means",
        "feedforward",
    ],
)
def test_the_controllers_inverse_is_not_passed_off_as_a_plant(log):
    with pytest.raises(ld.ExcitationError, match="too little excitation"):
        ld.identify(*log, dt=1)


def test_a_probe_overcomes_a_rounded_measurement():
    with pytest.raises(ld.ExcitationError, match="controller's inverse") as caught:
        ld.identify(STILL[0], STILL[1].round(1), dt=1)
    advice = caught.value
    u, y = proportional(advice.probe[0] * signs(advice.steps, 1, advice.hold))
    assert mismatch(ld.identify(u, y.round(1), dt=1).plant, lag(30), [0.02, 0.1], 3) < 0.15


@pytest.mark.parametrize("hold", [1, 40])
def test_a_plant_without_steady_gain_is_found_in_an_open_loop(hold):
    model = ([[0.95, 0], [0, 0.5]], [[0.05], [0.5]], [[-1, 1]])
    found = ld.identify(*simulate(model, signs(2000, 1, hold), noise=0.01), dt=1)
    assert mismatch(found.plant, model, [0.05, 0.3]) < 0.03


@pytest.mark.parametrize("rows", [2, 5, 4.7])
@pytest.mark.parametrize("between", ["held", "interpolated"])
def test_a_sensor_that_is_slower_than_the_log(rows, between):
    steps, read = np.arange(len(Y)), np.arange(0, len(Y), rows).astype(int)
    y = Y[read][np.searchsorted(read, steps, "right") - 1]
    y = y if between == "held" else np.interp(steps, read, Y[read]).round(4)
    with pytest.raises(ld.ArgumentError, match=rf"every {round(rows)} rows.*dt={3 * round(rows)}"):
        ld.identify(U, y, dt=3)


def test_regular_gaps_are_named_and_the_advice_works():
    y = Y.copy()
    y[::2] = np.nan
    with pytest.raises(ld.ArgumentError, match=r"gaps in 50%.*keep u\[1::2\] and y\[1::2\]"):
        ld.identify(U, y, dt=1)
    assert ld.identify(U[1::2], y[1::2], dt=2).gains.item() == pytest.approx(2, rel=0.15)
    with pytest.raises(ld.ArgumentError, match=r"gaps in 10%.*fewer gaps"):
        ld.identify(U, np.where(np.arange(len(Y)) % 10, Y, np.nan), dt=1)
