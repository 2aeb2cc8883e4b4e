"""The channels' names, from a system or a log to every message."""

import copy
import pickle
import re
from dataclasses import replace

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import lmi_design as ld
from lmi_design.cli.entry import main

TANK = ld.examples.quadruple_tank()
NAMED = replace(TANK, input_names=["pump A", "_pump $B^$"], output_names=["left", "<right>"])


def test_a_systems_own_labels_become_the_names():
    matrices = TANK.A, TANK.B, TANK.C, 0, TANK.dt
    assert ld.Plant.from_system(control.ss(*matrices)).input_names is None
    system = control.ss(*matrices, inputs=["a", "b"], outputs=["c", "d"])
    plant = ld.Plant.from_system(system, output_names=("e", "f"))
    assert (plant.input_names, plant.output_names) == (("a", "b"), ("e", "f"))
    assert replace(plant, C=plant.C[:1], R=1).output_names is None


@pytest.mark.parametrize("names", ["a", ["a", "a"], ["a", " "], ["a", 1], ["a", "b" * 201], 3])
def test_bad_names(names):
    with pytest.raises(ld.PlantError, match="input_names is"):
        replace(TANK, input_names=names)


def test_no_text_falls_back_on_a_number(tmp_path):
    design = ld.synthesize(NAMED, 1.05)
    result = ld.simulate(design, attack=ld.ReplayAttack(sensors=1), runs=2, keep_trajectories=True)
    check = ld.check_log(design, result.trajectories.u[0], result.trajectories.y[0] + [0, 5])
    texts = [design, ld.margins(design, at="sensors"), ld.coverage(design), result, check]
    assert all(re.search("left|<right>", str(x)) for x in texts)
    ld.write_report(design, tmp_path / "r.html", runs=10)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "&lt;right&gt;" in page
    assert "<right>" not in page
    assert not re.search(r"(sensor|actuator|output) \d", " ".join([page, *map(str, texts)]))
    ax = ld.plots.plot_inputs(result)
    ax.figure.canvas.draw()
    assert [x.get_text() for x in ax.get_legend().texts][:2] == ["pump A", r" _pump \$B^\$"]
    plt.close("all")
    with pytest.raises(ld.PlantError, match="of pump A lies outside"):
        replace(NAMED, u_min=1)


def test_files_keep_the_names(tmp_path):
    design = ld.synthesize(NAMED, 1.05)
    design.save(tmp_path / "d.json")
    ld.save_plant(NAMED, tmp_path / "p.json")
    assert ld.load_design(tmp_path / "d.json").plant == ld.load_plant(tmp_path / "p.json") == NAMED
    assert pickle.loads(pickle.dumps(NAMED)) == NAMED != TANK


def test_a_log_brings_its_period_and_its_names(tmp_path, capsys):
    rows = np.column_stack(
        [np.arange(400) * TANK.dt, np.random.default_rng(0).normal(size=(400, 4))]
    )
    path = tmp_path / "log.csv"
    np.savetxt(path, rows, delimiter=",", header="t,a,b,c (m),d\ns,V,W,m,cm", comments="")
    log = copy.deepcopy(ld.load_log(path, u=[2, "a"], y="c", time="t"))
    assert (log.dt, log.input_names, log.output_names) == (TANK.dt, ("b", "a"), ("c (m)",))
    np.testing.assert_array_equal(log.y, rows[:, [3]])
    assert main(["check", "quadruple_tank", str(path), "-u", "a", "b", "-y", "c", "d"]) == 0
    assert re.search(r"at lag \d+ of (c \(m\)|d)", capsys.readouterr().out)
    np.savetxt(path, rows, delimiter=",")
    log = ld.load_log(path, u=1, y=2)
    assert (log.dt, log.input_names) == (None, None)
