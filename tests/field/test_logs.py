"""Checking a log, and fitting the noise to one."""

import json
import re
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import truth
from hypothesis import given
from hypothesis import strategies as st

import lmi_design as ld
from lmi_design._numerics.recursion import Recursion
from lmi_design.cli.entry import main
from lmi_design.field import noise_fit
from lmi_design.field.filtered import Recording
from lmi_design.field.noise_search import NoiseSearch

TANK = replace(ld.examples.quadruple_tank(), u0=[3, 3], y0=[6.2, 6.35], Q=0.01, R=[0.04, 0.01])
PI = control.ss(np.eye(2), np.eye(2), 0.05 * np.eye(2), 0.5 * np.eye(2), 8)


def logged(scheme, steps=4000, **options):
    log = ld.simulate(scheme, steps=steps, runs=1, keep_trajectories=True, **options).trajectories
    return log.u[0], log.y[0]


@given(st.integers(0, 99), st.integers(1, 25), st.sampled_from([1, 31, 32, 700, 17_000]))
def test_the_blocked_recursion_is_the_plain_one(seed, n, steps):
    x, rng = ld.examples.random_plant(n, 2, 3, seed=seed), np.random.default_rng(seed)
    D, start, inputs = (rng.normal(size=size) for size in ((3, 2), n, (steps, 2)))
    _, outputs, states = scipy.signal.dlsim((x.A, x.B, x.C, D, 1), inputs, x0=start)
    found, end = Recursion(x.A, x.B, x.C, D).run(start, inputs)
    np.testing.assert_allclose(found, outputs, atol=1e-9)
    np.testing.assert_allclose(end, x.A @ states[-1] + x.B @ inputs[-1], atol=1e-9)


@pytest.mark.parametrize("missing", ["alarm", "ignore"])
def test_a_check_gives_what_the_monitor_gave(missing):
    plant = replace(TANK, drift=1e-4)
    design, rng = ld.synthesize(plant, 1.03, dither=0.1), np.random.default_rng(0)
    monitor, x, rows, applied = ld.Monitor(design, missing=missing, seed=0), np.zeros(4), [], None
    for t in range(1500):
        y = plant.y0 + plant.C @ x + rng.normal(0, [0.2, 0.1])
        y = rows[t - 900][1] if t >= 1000 else y * [np.nan if t % 97 < 2 else 1, 1]
        sample = monitor.step(y, applied)
        applied = np.clip(sample.u, 0, 10)
        rows.append((applied, y, *sample[1:]))
        x = plant.A @ x + plant.B @ (applied - plant.u0) + rng.normal(0, 0.1, 4)
    u, y, statistic, alarms, detected = map(np.array, zip(*rows, strict=True))
    check = ld.check_log(design, u, y, missing=missing)
    np.testing.assert_allclose(check.statistic, statistic, atol=1e-9)
    np.testing.assert_array_equal(check.alarms, alarms)
    assert 1000 < check.detections[0] == np.argmax(detected)
    assert check.worst_window == np.convolve(alarms, np.ones(100)).max()
    assert (check.generator_running, check.believable) == (True, False)
    marks = next(x for x in check.plot().lines if x.get_label() == "detection")
    assert marks.get_xdata()[0] == 8 * check.detections[0]


@pytest.mark.parametrize("seed", range(6))
def test_a_right_model_is_believed_from_any_start(seed):
    u, y = logged(TANK, seed=seed, reference=[9, 9])
    check = ld.check_log(TANK, u, y)
    assert (check.believable, check.start_estimated) == (True, True)
    assert "can be believed" in str(check)
    assert ld.check_log(TANK, u, y, state=np.zeros(4)).alarms[:3].all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"load": [0.1, 0]}, "output 0 is biased.*drift="),
        ({"true_plant": replace(TANK, R=[0.08, 0.02])}, "times as frequent"),
        ({"true_plant": replace(TANK, Q=0.02, R=0.002)}, "not white"),
        ({"load": lambda t: [3 * (500 < t < 520), 0]}, "the rule fired"),
        ({"steps": 100}, "too few"),
    ],
)
def test_each_fault_of_a_model_is_named(options, words):
    check = ld.check_log(TANK, *logged(TANK, **options))
    assert not check.believable
    assert re.search(f"cannot be believed.*{words}", check.verdict)


def test_the_residuals_figures_match_their_definitions():
    noise = np.random.default_rng(0).normal(size=50_000)
    y = 1 + 2 * scipy.signal.lfilter([0.8], [1, -0.6], noise)
    check = ld.check_log(ld.Plant(0, 1, 1, Q=0, R=4), np.zeros(50_000), y)
    assert check.residual_mean == pytest.approx([0.5], abs=0.03)
    np.testing.assert_allclose(check.autocorrelation[:4, 0], 0.6 ** np.arange(4), atol=0.02)


@pytest.mark.parametrize("options", [{}, {"dither": 0.2}, {"controller": PI}])
@pytest.mark.parametrize("delta", [1.003, 1.05])
def test_a_log_made_without_the_generator_is_recognised(options, delta):
    design = ld.synthesize(TANK, delta, **options)
    idle = ld.evaluate(TANK, ld.Detector(0, [0, 0], [0, 0]), **options)
    moves = {"reference": lambda t: TANK.y0 + t // 700 % 2, "saturation": 4.5}
    for scheme, running in ((design, True), (idle, False)):
        check = ld.check_log(design, *(x.round(4) for x in logged(scheme, **moves)))
        assert check.generator_running is running
        assert ("without the generator" in check.verdict) != running
    steps = TANK.u0 + np.repeat(np.random.default_rng(0).normal(size=(20, 2)), 100, axis=0)
    y = scipy.signal.dlsim((TANK.A, TANK.B, TANK.C, np.zeros((2, 2)), 1), steps - TANK.u0)[1]
    y += TANK.y0 + np.random.default_rng(1).normal(0, 0.1, y.shape)
    assert ld.check_log(design, steps, y).generator_running is False


@pytest.mark.parametrize(
    ("u", "y", "cause"),
    [
        (np.zeros((9, 2)), np.zeros((8, 2)), "9 rows"),
        (np.zeros((2, 9)), np.zeros((2, 9)), "Transpose"),
        (np.zeros((9, 2)), np.full((9, 2), np.nan), "no whole sample"),
        ([["a", "b"]], [[1, 2]], "real numbers"),
        (np.broadcast_to(0.0, (10**9, 2)), 0, "limit"),
    ],
)
def test_a_malformed_log_is_refused(u, y, cause):
    for work in (ld.check_log, ld.fit_noise):
        with pytest.raises(ld.ArgumentError, match=cause):
            work(TANK, u, y)


def test_the_gradient_of_the_likelihood_is_exact_across_gaps_and_joins():
    plant = truth.needy_plant(0, n=3, m=1, p=2)
    u, y = logged(plant, 300)
    y[[0, 40, 41, 42, 200], 0] = np.nan
    fit = NoiseSearch(plant, Recording.of(plant, u, y), noise_fit.unit_walks(plant, "auto"))
    fit = fit.only(np.arange(300) // 20 != 6)
    x = np.random.default_rng(0).normal(-2, 1, len(fit.groups))
    numeric = scipy.optimize.approx_fprime(x, lambda x: fit.objective(x)[0], 1e-6)
    np.testing.assert_allclose(fit.objective(x)[1], numeric, atol=2e-6)


@pytest.mark.parametrize("unit", [1, 1e-5])
def test_a_fit_finds_the_true_levels_in_any_units(unit):
    blank = ld.Plant(0.8, 0.5, unit, u0=2, y0=5 * unit, dt=1)
    real = replace(blank, Q=0.3, R=0.2 * unit**2, drift=0.01)
    u, y = logged(real, 40_000)
    y[::200], calls = np.nan, []
    fitted = ld.fit_noise(blank, u, y, progress=calls.append)
    assert replace(fitted, Q=real.Q, R=real.R, drift=real.drift) == real
    ratios = [getattr(fitted, x).item() / getattr(real, x).item() for x in ("Q", "R", "drift")]
    np.testing.assert_allclose(ratios, 1, atol=0.12)
    assert len(calls) > 10


def test_a_fit_keeps_added_states_free_of_noise_and_finds_no_drift_where_there_is_none():
    make = lambda **x: ld.Plant.from_continuous(  # noqa: E731
        [[0, 1], [-2, -1.5]], [0, 1], [1, 0], dt=0.1, delay=0.15, G="B", Wy=1, **x
    )
    real = make(Q=4, R=1e-3)
    fitted = ld.fit_noise(make(), *logged(real, 30_000))
    assert not fitted.Q[2:].any()
    assert pytest.approx(real.kalman.H, rel=0.03) == fitted.kalman.H
    assert ld.synthesize(fitted, 1.03).loss == pytest.approx(
        ld.synthesize(real, 1.03).loss, rel=0.1
    )


def test_a_fit_makes_a_wrong_model_believable_on_another_log():
    real = replace(TANK, B=0.8 * TANK.B)
    options = {"true_plant": real, "reference": lambda t: TANK.y0 + np.sin(t / 200)}
    first, second = (logged(TANK, seed=seed, load=[0.6, -0.2], **options) for seed in (0, 1))
    assert len(ld.check_log(TANK, *second).detections)
    for drift in ("auto", "sensors"):
        fitted = ld.fit_noise(TANK, *first, drift=drift)
        assert (fitted.drift.any(), fitted.sensor_drift.any()) == (drift == "auto", drift != "auto")
        assert ld.check_log(fitted, *second).believable


@pytest.mark.parametrize(
    ("steps", "options", "cause"),
    [(9, {}, "too few"), (400, {"drift": True}, '"auto"'), (400, {}, "shows no noise")],
)
def test_a_log_that_cannot_be_fitted_is_refused(steps, options, cause):
    with pytest.raises(ld.ArgumentError, match=cause):
        ld.fit_noise(TANK, np.ones((steps, 2)), np.ones((steps, 2)), **options)


def test_the_commands_go_from_a_log_to_a_checked_design(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = np.column_stack([8 * np.arange(2000), *logged(TANK, 2000)])
    np.savetxt("log.csv", rows, "%.4f", ",", header="t,pump 1,pump 2,h1,h2")
    ld.save_plant(replace(TANK, Q=1e-6, R=1e-6), "blank.json")
    columns = ["log.csv", "-u", "pump 1", "pump 2", "-y", "3,4", "--time", "t"]

    def run(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    assert not run("check", "blank.json", *columns)["believable"]
    assert run("fit", "blank.json", *columns, "-o", "fitted.json")["check"]["believable"]
    run("synthesize", "fitted.json", "--delta", "1.03", "-o", "d.json")
    found = run("check", "d.json", *columns, "--plot", "log.png")
    assert (found["detections"], found["generator_running"]) == ([], False)
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")
    for line, cause in (
        (["fit", "blank.json", *columns, "-o", "blank.json"], "input file"),
        (["fit", "blank.json", *columns, "-o", "x.mat"], "Name it .json"),
        (["check", "d.json", "log.csv", "-u", "1", "-y", "3,4"], "one for each"),
        (["check", "d.json", *columns, "--dt", "3"], "its own plant"),
    ):
        assert main(line) == 1
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bias_or_a_correlation_of_either_sign_is_a_doubt(sign):
    """The plant has no memory, so its residual is the measurement itself."""
    plant, noise = ld.Plant(0, 1, 1, Q=0.5, R=0.5), np.random.default_rng(0).normal(size=5001)
    u = np.zeros(5000)
    assert ld.check_log(plant, u, noise[1:]).believable
    assert "is biased" in ld.check_log(plant, u, 0.95 * noise[1:] + 0.2 * sign).verdict
    coloured = 0.95 * noise[1:] + 0.3 * sign * noise[:-1]
    assert "is not white" in ld.check_log(plant, u, coloured).verdict
