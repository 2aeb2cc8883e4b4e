"""Exported code, compiled and run in closed loop beside the Monitor."""

import itertools
import json
import re
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
from targets import CORTEX_M4, STRICT, run, target, tool

import lmi_design as ld
from lmi_design.cli.entry import main

MOTOR, TANK = ld.examples.dc_motor(), ld.examples.quadruple_tank()
SITE = replace(TANK, u0=[3, 3], y0=[6.2, 6.3], drift=1e-3)
PLAIN = ld.synthesize(MOTOR, 1.03)
BOTH = {"test": "both", "mean_steps": 1e7, "beta": 7, "window": 30}
RANGED = replace(SITE, u_min=[-20.1, None], u_max=[3.3, 9])
PACED = replace(RANGED, u_rate=[2, 0.7], deadband=0.01)
LATE = ld.Plant(0.9, 0.1, 1, Q=0.01, R=0.01, delay=11, drift=1e-3)
ORDINARY = {"test": "both", "cutoff": 6, "threshold": 40, "beta": 40, "warm_up": 12}
CASES = {
    "motor": (PLAIN, {}, 12),
    "site": (ld.synthesize(SITE, 1.05, dither=0.1), BOTH | {"secret_start": True}, 6),
    "external": (
        ld.synthesize(SITE, 1.05, controller="external"),
        {"test": "matched", "missing": "ignore", "switch_off": False, "state": [1, 0, 0, 0]},
        5,
    ),
    "subsets": (ld.synthesize(TANK, 1.05, against="each"), {"test": "matched", "beta": 4}, 2),
    "ranged": (ld.synthesize(RANGED, 1.05, dither=0.1), ORDINARY | {"secret_start": True}, 6),
    "ranged_external": (ld.synthesize(RANGED, 1.05, controller="external"), ORDINARY, 5),
    "clipped": (ld.synthesize(SITE, 1.05, dither=0.1), ORDINARY | {"gate": "clip"}, 6),
    "paced": (ld.synthesize(PACED, 1.05, controller="external"), ORDINARY, 5),
    "dead_time": (ld.synthesize(LATE, 1.05, controller="external"), ORDINARY, 5),
}
CAUSES = [None, "growth", "lasting mismatch", "lost samples"]


def beside_the_monitor(kind, folder, name, precision="double"):
    """Run the Monitor and the export, each on its own plant, and return the outputs of both.

    The run goes through saturation, gaps, a replay and a reset.
    """
    design, options, limit = CASES[name]
    plant, rng = design.plant, np.random.default_rng(1)
    ld.export_c(design, folder, name="loop", precision=precision, **options)
    # One seed gives the monitor and this test the same secret numbers.
    monitor, twin = ld.Monitor(design, seed=5, **options), np.random.default_rng(5)
    secrets = 0 if monitor._secret is None else len(monitor._secret)
    noises = plant.p if design.dither else 0
    secret, dither = twin.standard_normal(secrets), []
    x, applied = np.zeros((2, plant.n)), np.full((2, plant.m), np.nan)
    tape, rows, saturated = [], [], 0
    with target(kind, folder, design, noises + secrets) as step:
        for t in range(620):
            y = x @ plant.C.T + plant.y0 + np.linalg.cholesky(plant.R) @ rng.normal(size=plant.p)
            tape.append(y.copy())
            if t in (40, 90, 200):
                y[:, 0] = {40: np.nan, 90: np.inf, 200: 1e150}[t]
            if t == 150 and "cutoff" in options:  # a spike
                y[:, -1] += 30
            y = tape[250 + t % 100] if 350 <= t < 600 else y
            if t == 600:
                monitor.reset()
                secret = twin.standard_normal(secrets)
            ports = [plant.y0 + 0.5 if t == 20 else None] * 2
            if design.external:
                ports = list(plant.u0 - 0.4 * np.clip(np.nan_to_num(y - plant.y0), -9, 9))
            key = "command" if design.external else "reference"
            own = monitor.step(y[0], applied[0], **{key: ports[0]})
            noise = np.zeros(noises)
            if noises and monitor.generator_on:
                dither = dither or list(twin.standard_normal((256, noises)))
                noise = dither.pop()
            port = np.full(plant.p, np.nan) if ports[1] is None else ports[1]
            other = step(t == 600, y[1], applied[1], port, noise, secret)
            more = [monitor.injection, CAUSES.index(monitor.cause)]
            row = np.hstack([own.u, *more, *own[1:], monitor.matched_statistic or 0, 1])
            rows.append([row, other])
            u = np.array([own.u, other[: plant.m]])
            applied = np.clip(u, -limit, limit) * (t >= 15)  # the drive is enabled late
            applied = np.clip(applied, -0.5, 0.5) if 100 <= t < 130 else applied
            saturated += 15 <= t < 350 and (applied != u).any()
            x = x @ plant.A.T + (applied - plant.u0) @ plant.B.T
            x += rng.multivariate_normal(np.zeros(plant.n), plant.Q)
    own, other = np.array(rows).swapaxes(0, 1)
    assert saturated
    assert 350 <= own[:, -3].argmax() < 600
    return own, other


@pytest.mark.parametrize(
    ("kind", "name"),
    [*itertools.product(["sanitised", "octave"], CASES), ("c", "site"), ("cortex", "ranged")],
)
def test_double_precision_agrees_with_the_monitor(kind, name, tmp_path):
    own, other = beside_the_monitor(kind, tmp_path, name)
    m = CASES[name][0].plant.m
    np.testing.assert_allclose(other[:, :m], own[:, :m], rtol=1e-11, atol=1e-9)
    np.testing.assert_allclose(other, own, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "name"),
    [*itertools.product(["sanitised"], CASES), ("cortex", "site"), ("cortex", "ranged_external")],
)
def test_single_precision_detects_within_a_few_steps(kind, name, tmp_path):
    own, other = beside_the_monitor(kind, tmp_path, name, "single")
    assert abs(own[:, -3].argmax() - other[:, -3].argmax()) <= 2
    np.testing.assert_allclose(other[:350, 0], own[:350, 0], atol=1e-2)
    plant = CASES[name][0].plant
    assert (plant.u_min <= other[:, : plant.m]).all()
    assert (other[:, : plant.m] <= plant.u_max).all()


@pytest.mark.parametrize("kind", ["c", "octave"])
def test_it_starts_from_its_first_sample_and_names_each_cause(kind, tmp_path):
    design, options, _ = CASES["ranged_external"]
    options = options | {"beta": 6}
    ld.export_c(design, tmp_path, name="loop", **options)
    monitor, lost, causes = ld.Monitor(design, **options), [np.nan] * 2, []
    wild = [[9 + 50 * (-1) ** t, 2] for t in range(20)]
    stages = [[lost] * 2 + [[9, 2]] * 20 + wild[:2] + [lost] * 3, wild, wild[:15] + [lost] * 3]
    with target(kind, tmp_path, design, 0) as step:
        for stage in stages:
            for t, y in enumerate(stage):
                own = monitor.step(y, command=[2, 50])
                other = step(t == 0, y, lost, [2, 50])
                np.testing.assert_allclose(other[[0, 1, 5]], [*own.u, own.statistic], atol=1e-9)
                assert CAUSES[int(other[4])] == monitor.cause
            causes.append(monitor.cause)
            monitor.reset()
    assert causes == ["lost samples", "lasting mismatch", "lost samples"]


@pytest.mark.parametrize("kind", ["sanitised", "octave"])
def test_a_trial_never_latches_and_keeps_the_monitors_bound(kind, tmp_path):
    design, options, _ = CASES["dead_time"]
    design = design.with_rule(ld.Rule(**options))
    ld.export_c(design, tmp_path, name="loop", trial=True)
    monitor, lost, inputs = ld.Monitor(design, trial=True), [np.nan], []
    with target(kind, tmp_path, design, 0) as step:
        for t in range(400):  # a frozen sensor after one spike, and then an outage
            y = lost if t > 340 else [1.0 * (t == 20)]
            own, other = monitor.step(y, command=0), step(0, y, lost, [0])
            np.testing.assert_allclose(other[0], own.u, atol=1e-8)
            assert not own.detected
            assert CAUSES[int(other[2])] is None
            inputs.append(abs(other[0]))
    assert design.injection_bound.item() < max(inputs) <= design.trial_bound.item()


@pytest.mark.parametrize("kind", ["sanitised", "octave"])
def test_a_bad_command_holds_the_input_and_changes_nothing(kind, tmp_path):
    design, options, _ = CASES["external"]
    ld.export_c(design, tmp_path, name="loop", **options)
    monitor, y, lost = ld.Monitor(design, **options), [6, 7], [np.nan] * 2
    with target(kind, tmp_path, design, 0) as step:
        first, refused = step(0, y, lost, [3, 2]), step(0, y, [1, 1], [np.inf, 2])
        assert (refused[-1], *refused[:2]) == (0, *first[:2])
        monitor.step(y, command=[3, 2])
        np.testing.assert_allclose(step(0, y, lost, [3, 3])[:2], monitor.step(y, command=[3, 3]).u)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("name", ["motor", "ranged", "ranged_external"])
def test_it_is_clean_c_and_cpp_and_the_example_runs(name, precision, tmp_path):
    ld.export_c(CASES[name][0], tmp_path, name="a1", precision=precision, **CASES[name][1])
    run(tool("gcc"), "-std=c99", "-O2", *STRICT, "a1.c", "a1_example.c", "-o", "c", cwd=tmp_path)
    assert "detected at step" in run(tmp_path / "c", cwd=tmp_path)
    run(tool("g++"), "-x", "c++", "-fsyntax-only", *STRICT, "a1.c", "a1_example.c", cwd=tmp_path)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_on_a_cortex_m_it_needs_no_library_and_has_no_globals(precision, tmp_path):
    design, options, _ = CASES["ranged"]
    ld.export_c(design, tmp_path, name="a1", precision=precision, **options)
    chip = [*CORTEX_M4, "-ffreestanding"]
    run(tool("arm-none-eabi-gcc"), "-std=c99", "-Os", *chip, *STRICT, "-c", "a1.c", cwd=tmp_path)
    symbols = re.findall(r"(\w) (\S+)$", run(tool("arm-none-eabi-nm"), "a1.o", cwd=tmp_path), re.M)
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert all(name.startswith("a1_") for kind, name in symbols if kind != "U")
    helpers = "memset|memcpy|__aeabi_d.*" if precision == "double" else "memset|memcpy"
    assert all(re.fullmatch(helpers, name) for kind, name in symbols if kind == "U")


@pytest.mark.parametrize(
    "name", ["", "1a", "a-b", "a b", "../a", "a\n", "_a", "a__b", "é", "int", "Stdio", "a" * 41, 3]
)
def test_a_name_that_is_no_identifier_is_refused(name, tmp_path):
    with pytest.raises(ld.ArgumentError, match=r"identifier|keyword"):
        ld.export_c(PLAIN, tmp_path / "code", name=name)
    assert not list(tmp_path.iterdir())


def test_no_text_from_a_file_reaches_the_code(tmp_path, capsys):
    file = tmp_path / "loop.json"
    PLAIN.save(file)
    content, text = json.loads(file.read_text()), "*/ intruder(); /*\n%}"
    content["method"] = content["history"]["stop_reason"] = text
    file.write_text(json.dumps(content))
    assert not main(["export", str(file), "-o", str(tmp_path / "out"), "--test", "both", "--json"])
    files = json.loads(capsys.readouterr().out)["files"]
    assert len(files) == 5
    assert not any(b"intruder" in x.read_bytes() for x in (tmp_path / "out").iterdir())


def test_only_an_earlier_export_is_replaced(tmp_path):
    first = [x.read_bytes() for x in ld.export_c(PLAIN, tmp_path, name="a")]
    assert [x.read_bytes() for x in ld.export_c(PLAIN, tmp_path, name="a")] == first
    (tmp_path / "main.c").write_text("mine")
    with pytest.raises(ld.FileError, match="nothing was written"):
        ld.export_c(PLAIN, tmp_path, name="main")
    assert [x.read_text() for x in tmp_path.glob("main*")] == ["mine"]
    with pytest.raises(ld.FileError, match="folder"):
        ld.export_c(PLAIN, tmp_path / "main.c", name="a")


@pytest.mark.parametrize(
    ("plant", "delta", "words"),
    [
        (MOTOR, 1 + 2e-8, "growth rate|unstable"),
        (MOTOR, 1 + 5e-7, "growth rate"),
        (replace(MOTOR, y0=3e7), 1.03, "false-alarm rate"),
        (replace(MOTOR, u0=1e10), 1.03, "last digit"),
    ],
)
def test_single_precision_is_refused_where_it_would_not_hold(plant, delta, words, tmp_path):
    design = ld.synthesize(plant, delta)
    with pytest.raises(ld.NumericalError, match=f"({words}).*precision='double'"):
        ld.export_c(design, tmp_path, name="a", precision="single")
    assert not list(tmp_path.iterdir())
    assert ld.export_c(design, tmp_path, name="a")


def test_the_mat_file_has_a_stable_form_that_follows_the_monitor(tmp_path):
    PLAIN.save(tmp_path / "d.mat")
    data = scipy.io.loadmat(tmp_path / "d.mat")
    form = control.ss(*(data[f"{x}_monitor"] for x in "ABCD"), True)
    y, applied = np.random.default_rng(0).normal(size=(2, 60))
    monitor = ld.Monitor(PLAIN, test="both", switch_off=False)
    samples = [monitor.step(y[t], applied[t - 1]) for t in range(60)]
    u, r = control.forced_response(form, U=[y, applied]).outputs
    np.testing.assert_allclose(
        [u, r**2], np.array([[x.u[0], x.statistic] for x in samples]).T, atol=1e-9
    )
    assert np.abs(form.poles()).max() < 1
    assert data["threshold"] == monitor.threshold
    assert data["matched_threshold"] == monitor.matched_threshold
    assert ld.load_plant(tmp_path / "d.mat") == MOTOR


@pytest.mark.parametrize("kind", ["c", "octave"])
@pytest.mark.parametrize(("apart", "detected"), [(4, True), (5, False)])
def test_the_window_ends_where_the_monitors_does(kind, apart, detected, tmp_path):
    ld.export_c(PLAIN, tmp_path, name="loop", beta=2, window=5)
    monitor = ld.Monitor(PLAIN, beta=2, window=5)
    with target(kind, tmp_path, PLAIN, 0) as step:
        for y in [0, np.nan, *[0] * (apart - 1), np.nan]:
            own, other = monitor.step(y), step(0, y, np.nan, np.nan)
    assert own.detected == other[-3] == detected


@pytest.mark.parametrize("names", [("motor", "motor_example"), ("motor_example", "motor")])
def test_an_export_never_replaces_a_file_of_another_name(names, tmp_path):
    first = {x: x.read_bytes() for x in ld.export_c(PLAIN, tmp_path, name=names[0])}
    with pytest.raises(ld.FileError, match=r"motor_example\.c exists.*nothing was written"):
        ld.export_c(PLAIN, tmp_path, name=names[1])
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == first


@pytest.mark.parametrize("rule", [{"test": "both"}, ORDINARY])
def test_a_program_for_the_released_header_compiles_and_runs(rule, tmp_path):
    ld.export_c(PLAIN, tmp_path, name="loop", **rule)
    caller = Path(__file__).parents[1] / "data" / "released_caller.c"
    run(tool("gcc"), *STRICT, "-I.", caller, "loop.c", "-o", "caller", cwd=tmp_path)
    run(tmp_path / "caller", cwd=tmp_path)


def test_no_step_is_taken_after_a_start_that_lacked_its_secret(tmp_path):
    ld.export_c(PLAIN, tmp_path, name="loop", secret_start=True)
    (tmp_path / "caller.c").write_text("""#include "loop.h"
static loop_state state;
int main(void) {
    loop_output out;
    loop_real y = 0, secret[LOOP_SECRETS] = {1};
    if (loop_init(&state, 0, 0) != -1 || loop_step(&state, &y, 0, 0, 0, &out) != -1) return 1;
    return loop_init(&state, 0, secret) || loop_step(&state, &y, 0, 0, 0, &out);
}
""")
    run(tool("gcc"), *STRICT, "caller.c", "loop.c", "-o", "caller", cwd=tmp_path)
    run(tmp_path / "caller", cwd=tmp_path)
