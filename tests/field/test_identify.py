import functools

import numpy as np
import pytest
from loops import COUPLED, lag, mismatch, response, signs, simulate

import lmi_design as ld
from benchmarks import process_loop

ANGLES = [0.05, 0.15, 0.3]


@functools.cache
def heater():
    names = {"input_names": ["heater"], "output_names": ["temperature"]}
    return ld.identify(*ld.examples.heater_log(3000), dt=2, **names)


def test_closed_loop_logs_give_the_response_and_an_honest_error():
    errors, sigmas = [], []
    for seed in range(10):
        found = ld.identify(*process_loop.logged(10_000, seed), dt=1)
        assert (found.order, found.dead_times.item()) == (1, 3)
        assert mismatch(found.plant, lag(20, 2), ANGLES, 3) < 0.05
        own = found.response(ANGLES)[0].ravel()
        errors.append(np.abs(own / process_loop.response(np.array(ANGLES)) - 1))
        sigmas.append(errors[-1] / found.relative_error(ANGLES))
    assert 0.45 < np.sqrt(np.mean(np.square(sigmas))) < 1.3
    assert np.max(sigmas) < 3


@pytest.mark.parametrize(
    ("model", "delay", "order"),
    [
        (lag(8, 3), 2, 1),
        (([[0.8, 0.4], [-0.4, 0.8]], [[0], [1]], [[1, 0.5]]), 0, 2),
        (COUPLED, 1, 2),
    ],
)
def test_data_without_noise_give_the_plant_back(model, delay, order):
    u, y = simulate(model, signs(600, np.shape(model[1])[1], 3), delay=delay)
    found = ld.identify(u + 5, y + 70, dt=1)
    assert (found.order, found.dead_times.max()) == (order, delay)
    assert mismatch(found.plant, model, [0.01, 0.3, 2], delay) < 1e-6


@pytest.mark.parametrize(
    ("model", "gain", "delay", "words"),
    [
        ((1.0, 0.05, 1.0), 2, 1, "an integrator"),
        ((1.03, 0.1, 1.0), 2, 0, "unstable, doubling in 2"),
        (lag(30, 2), 0.2, 60, "dead time        60 s"),
        (([[0.93, 0.25], [-0.25, 0.93]], [[0], [0.1]], [[1, 0]]), 0.1, 0, "a period of 2"),
    ],
)
def test_hard_plants_under_feedback(model, gain, delay, words):
    options = {"delay": delay, "noise": 0.01, "disturbance": 0.05}
    found = ld.identify(
        *simulate(model, signs(3000, 1, 6), law=lambda y: -gain * y, **options), dt=1
    )
    assert mismatch(found.plant, model, ANGLES, delay) < 0.03
    assert words in str(found)
    assert found.integrators == ("integrator" in words)


def test_several_channels_in_any_units():
    u, y = simulate(COUPLED, signs(2000, 2, 5), law=lambda y: -y, noise=0.02, disturbance=0.1)
    found = ld.identify(u * [1e3, 1], y * [1, 1e-4] + 300, dt=1)
    A, B, C = map(np.array, COUPLED)
    gains = C @ np.linalg.solve(np.eye(2) - A, B) * np.outer([1, 1e-4], [1e-3, 1])
    assert found.order == 2
    assert (np.abs(found.gains - gains) < 4 * found.gain_errors).all()
    assert (found.gain_errors < 0.1 * np.abs(gains)).all()
    assert found.time_constants == pytest.approx(-1 / np.log([0.9, 0.7]), rel=0.05)
    assert np.sqrt(np.diag(found.plant.R)) == pytest.approx([0.02, 2e-6], rel=0.25)


def test_the_error_is_that_of_the_input_that_is_known_worst():
    def error(sizes):
        probe = signs(2000, 2, 5) * sizes
        u, y = simulate(COUPLED, probe, law=lambda y: 0 * y, noise=0.02, disturbance=0.1)
        return ld.identify(u, y, dt=1).relative_error([0.2])[0]

    assert error([1, 0.2]) > 2 * error([1, 1])


def test_a_short_quantised_step_test():
    u = np.repeat([0.0, 50], [20, 280])[:, None]
    y = simulate(lag(60, 0.8), u, delay=8, noise=0.1)[1]
    found = ld.identify(u, np.round((y + 21) / 0.32) * 0.32, dt=1)
    assert found.gains.item() == pytest.approx(0.8, rel=0.03)
    assert found.time_constants.tolist() == pytest.approx([60], rel=0.1)
    assert found.dead_times.item() == pytest.approx(8, abs=2)
    assert found.quanta.item() == pytest.approx(0.32)
    assert "in steps of 0.32" in str(found)


def test_spikes_and_gaps_are_passed_over_and_named():
    u, y = process_loop.logged(4000, 1)
    y[[700, 2500]] = -9999, 1e4
    y[1000:1040], u[3000] = np.nan, np.nan
    found = ld.identify(u, y, dt=1)
    assert mismatch(found.plant, lag(20, 2), ANGLES, 3) < 0.06
    assert found.plant.R.item() == pytest.approx(0.01, rel=0.2)
    assert np.flatnonzero(found.spikes).tolist() == [700, 2500]
    assert found.gaps.sum() == 40
    assert all(x in str(found) for x in ("700", "1000", "1039"))


def test_an_order_can_be_asked_for():
    found = ld.identify(*process_loop.logged(3000, 2), dt=1, order=2)
    assert found.order == 2
    assert mismatch(found.plant, lag(20, 2), ANGLES, 3) < 0.1


def test_the_figures_are_in_seconds_and_carry_the_names():
    found = heater()
    assert (found.plant.dt, found.dead_times.item()) == (2, 8)
    assert found.time_constants.item() == pytest.approx(80, rel=0.15)
    assert "heater to temperature: 0.6" in str(found)
    assert found.plant.u0.item() == np.median(ld.examples.heater_log(3000)[0])
    assert found.plant.drift is not None
    assert 0.7 < found.fit.item() < 1
    ((low, high),) = found.trusted
    assert found.relative_error([low, high]).max() <= 0.06
    assert high <= np.pi / 2 + 1e-9
    (own, errors), plant = found.response([0.05]), found.plant
    assert own == pytest.approx(response(plant.A, plant.B, plant.C, [0.1]))
    assert errors.item() / abs(own.item()) == pytest.approx(
        found.relative_error([0.05])[0], rel=0.03
    )
    with pytest.raises(ld.ArgumentError, match=r"Nyquist frequency of 1\.57"):
        found.relative_error([0.1, 2])
    with pytest.raises(ld.ArgumentError, match=r"run from -0\.1 to 0\.1"):
        found.relative_error([-0.1, 0.1])
    assert np.isfinite(found.relative_error(np.pi / 2))


def test_the_plot_shows_the_gain_and_its_band():
    found = heater()
    ax = found.plot()
    frequencies, gains = ax.lines[0].get_data()
    own, errors = (x.ravel() for x in found.response(frequencies))
    assert gains == pytest.approx(np.abs(own))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((gains + 2 * errors).max())
    assert [x.get_text() for x in ax.get_legend().texts] == ["heater to temperature", "trusted"]
    with pytest.raises(ld.ArgumentError, match="result of identify"):
        ld.plots.plot_response(found.plant)


def test_a_double_integrator():
    model, last = ([[1, 1], [0, 1]], [[0.005], [0.01]], [[1, 0]]), [0.0]

    def lead(y):
        last[0], change = y, y - last[0]
        return -y - 15 * change

    log = simulate(model, signs(2000, 1, 6), law=lead, noise=0.005, disturbance=0.05)
    assert ld.identify(*log, dt=1).integrators == 2


def test_a_smooth_quantised_response_is_no_slow_sensor():
    u = signs(1500, 1, 150)
    found = ld.identify(u, np.round(simulate(lag(80), u)[1] / 0.03) * 0.03, dt=1)
    assert found.gains.item() == pytest.approx(1, rel=0.05)
