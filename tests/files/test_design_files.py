import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import truth

from lmi_design import (
    FileError,
    Limits,
    Plant,
    Rule,
    VerificationError,
    evaluate,
    examples,
    load_design,
    load_plant,
    synthesize,
)

FIXTURE = Path(__file__).parents[1] / "data" / "design_format_1.json"


@pytest.mark.parametrize(
    "make",
    [
        lambda: synthesize(examples.lightly_damped(), 1.05),
        lambda: synthesize(truth.needy_plant(5), 1.05, method="nlp", order=2, restarts=1),
        lambda: synthesize(examples.quadruple_tank(), 1.05, max_injection_rms=[0.5, np.inf]),
        lambda: synthesize(Plant([[1.6, 1], [0, 1.3]], [0, 1], [1, 0]), 1.05),
        lambda: evaluate(examples.dc_motor(), examples.paper_detector()),
    ],
)
def test_a_design_round_trips_exactly(tmp_path, make):
    design, first, second = make(), tmp_path / "a.json", tmp_path / "b.json"
    design.save(first)
    assert load_design(first) == design
    load_design(first).save(second)
    assert first.read_bytes() == second.read_bytes()


def test_the_format_1_fixture_opens_whole():
    """This file stands for users' files. Never regenerate it."""
    design, stored = load_design(FIXTURE), json.loads(FIXTURE.read_text())
    assert stored["version"] == 1
    assert design.loss == 4.9721440863292665
    assert design.limits == Limits(
        order=3,
        max_pole_radius=0.8,
        max_injection_rms=(0.7, np.inf),
        actuators=(0, 1),
        sensors=(0,),
    )
    assert design.detector.K.tolist() == stored["detector"]["K"]
    assert design.plant.dt == 8
    assert len(design.certificate.multipliers) == 1
    assert len(design.history) == len(stored["history"]["steps"]) > 0
    truth.assert_sound(design)


def test_the_format_4_fixture_opens_whole(tmp_path):
    """This file stands for users' files. Never regenerate it."""
    path = FIXTURE.with_name("design_format_4.json")
    design = load_design(path)
    assert (design.rule.gate, design.deadline.steps, design.deadline.met) == ("clip", 200, True)
    assert np.ravel(design.conditions.gains) == pytest.approx([4, 0.12, 0])
    assert design.plant.y_max.item() == 90
    design.save(tmp_path / "d.json")
    assert json.loads((tmp_path / "d.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize(
    ("keys", "value", "error", "cause"),
    [
        (["loss"], 1.0, VerificationError, "loss is as stated"),
        (["delta"], 1.2, VerificationError, "grows at delta"),
        (["limits", "max_pole_radius"], 0.5, VerificationError, "max_pole_radius"),
        (["certificate", "multipliers"], [-1.0], VerificationError, "multipliers"),
        (["certificate", "lyapunov"], [[1.0]], VerificationError, "Lyapunov"),
        (["plant", "R"], 2, VerificationError, "loss is as stated"),
        (["version"], 5, FileError, "Upgrade"),
        (["format"], "other", FileError, "not a saved design"),
        (["detector"], {}, FileError, "has no 'A'"),
        (["detector", "K"], [[1, 2, 3]], FileError, "does not fit"),
        (["loss"], float("nan"), FileError, "finite"),
        (["history"], 3, FileError, "wrong type"),
        (["limits"], None, FileError, "wrong type"),
    ],
)
def test_an_edited_file_is_refused(tmp_path, keys, value, error, cause):
    content = json.loads(FIXTURE.read_text())
    (content[keys[0]] if len(keys) > 1 else content)[keys[-1]] = value
    (tmp_path / "d.json").write_text(json.dumps(content))
    with pytest.raises(error, match=cause):
        load_design(tmp_path / "d.json")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch, motor_design, tank_design):
    path = tmp_path / "d.json"
    motor_design.save(path)
    with pytest.raises(VerificationError):
        dataclasses.replace(tank_design, loss=1.0).save(path)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FileError, match="No space left"):
        tank_design.save(path)
    assert load_design(path) == motor_design
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileError, match="folder exists"):
        tank_design.save(tmp_path / "absent" / "d.json")


def test_the_matlab_export_holds_the_controller_and_the_plant(tmp_path, design):
    design.save(tmp_path / "d.mat")
    stored = scipy.io.loadmat(tmp_path / "d.mat")
    np.testing.assert_allclose(
        stored["Ac"], truth.replay_matrix(design.plant, design.detector), atol=1e-9
    )
    np.testing.assert_array_equal(stored["K_tilde"], design.detector.K)
    assert load_plant(tmp_path / "d.mat") == design.plant


def test_a_released_file_with_the_older_and_lower_bound_opens_whole():
    path = FIXTURE.with_name("design_format_1_tiny_cap.json")
    design, stored = load_design(path), json.loads(path.read_text())
    assert (design.loss, design.lower_bound) == (stored["loss"], stored["lower_bound"])
    assert design.lower_bound < 0.7 * synthesize(design.plant, 1.05, actuators=[1]).lower_bound


@pytest.mark.parametrize("name", ["d.npz", "d.h", "d.CSV"])
def test_a_misleading_suffix_is_warned_of_and_still_loads(tmp_path, motor_design, name):
    with pytest.warns(UserWarning, match="will hold JSON"):
        motor_design.save(tmp_path / name)
    assert load_design(tmp_path / name) == motor_design
    motor_design.save(tmp_path / "d.mat")
    with pytest.raises(FileError, match="not a saved design"):
        load_design(tmp_path / "d.mat")


def test_the_format_3_fixture_opens_whole_with_its_rule(tmp_path):
    """This file stands for users' files. Never regenerate it."""
    path = FIXTURE.with_name("design_format_3.json")
    design, stored = load_design(path), json.loads(path.read_text())
    assert design.rule == Rule(test="both", alpha=0.005, beta=8, window=60, mean_steps=1e7)
    assert design.detector.K.tolist() == stored["detector"]["K"]
    design.save(tmp_path / "d.json")
    assert json.loads((tmp_path / "d.json").read_text()) == stored
    assert stored["version"] == 3
    design.with_rule(None).save(tmp_path / "d.json")
    assert json.loads((tmp_path / "d.json").read_text())["version"] == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"beta": None}, "no 'beta'"), ({"beta": 61}, "beta"), ({"gamma": 1}, "unknown field")],
)
def test_a_damaged_rule_is_refused(tmp_path, change, cause):
    content = json.loads(FIXTURE.with_name("design_format_3.json").read_text())
    content["rule"] |= change
    (tmp_path / "d.json").write_text(json.dumps(content))
    with pytest.raises(FileError, match=cause):
        load_design(tmp_path / "d.json")
