"""The scripts' bookkeeping. Their timings are never asserted."""

import csv

import pytest

from benchmarks import field_trial, plant_folder, random_plants
from benchmarks.field.trial import Effort, from_log, from_rough_model, measured

pytestmark = pytest.mark.benchmarks


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(random_plants, "METHODS", ["lmi", "analytic", "nlp SLSQP n"])
    arguments = ["--quick", "--plants", "1", "--jobs", "1", "--out", str(tmp_path)]
    random_plants.main(arguments)
    path = tmp_path / "random_plants_quick.csv"
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:-2]) + lines[-2][:9])
    random_plants.main(arguments)
    again = path.read_bytes().splitlines(keepends=True)
    assert again[:-2] == lines[:-2]
    assert [x.rsplit(b",", 1)[0] for x in again] == [x.rsplit(b",", 1)[0] for x in lines]
    assert path.with_suffix(".png").exists()


def test_a_folder_is_checked_against_its_index(tmp_path, motor_design):
    motor_design.save(tmp_path / "motor.mat")
    (tmp_path / "broken.json").write_text("{")
    arguments = [str(tmp_path), "--delta", "1.03", "--out", str(tmp_path / "out")]
    for listed, status in ((709.33, 0), (700, 1)):
        index = f"name,expect,best_loss\nmotor,design,{listed}\nbroken,refuse,\n"
        (tmp_path / "index.csv").write_text(index)
        assert plant_folder.main(arguments) == status
    with (tmp_path / "out" / "plant_folder.csv").open(encoding="utf-8") as file:
        assert [row["agrees"] for row in csv.DictReader(file)] == ["True", "True", "False", "False"]


@pytest.mark.parametrize(("name", "route"), [("TCLab", from_rough_model), ("cart-pole", from_log)])
def test_a_short_field_trial(name, route):
    pytest.importorskip({"TCLab": "tclab", "cart-pole": "gymnasium"}[name])
    effort = Effort(ordinary=6000, quiet=3000, replays=4, radii=(0.97,))
    outcomes = {name: measured(name, 0, effort, route)}
    assert [text for met, text in field_trial.targets(outcomes, effort, False) if not met] == []
    assert field_trial.race_table(outcomes).count(name) == 3
    assert name in field_trial.design_table(outcomes)
    assert name in field_trial.chosen_table(outcomes)
    assert outcomes[name].chosen.offsets["frozen"].max() <= 2 * field_trial.DEADLINE
    assert len(list(field_trial.chosen_targets(outcomes))) == 5


def test_a_rough_plant_goes_through_the_four_steps():
    effort = Effort(ordinary=6000, quiet=4000, replays=5, radii=())
    outcomes = {"level": measured("level", 0, effort, from_log)}
    assert [text for met, text in field_trial.targets(outcomes, effort, True) if not met] == []
    assert outcomes["level"].design.plant.deadband.item() == pytest.approx(0.8, rel=0.4)
    assert "level" in field_trial.rough_table(outcomes)
