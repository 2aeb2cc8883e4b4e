import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from lmi_design.cli.entry import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [
        f"2/3/2024;08:00:{i:02};{i % 3};{'Bad' if i == 9 else i};ok;1" for i in range(40) if i != 5
    ]
    Path("log.csv").write_text("\n".join(["Rig 3", "Date;Time;pump;level;note;a,b", *rows]))
    Path("plant.json").write_text('{"A": 0.5, "B": 1, "C": 1, "dt": 1}')
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_a_log_is_described(run):
    status, out, _ = run("inspect log.csv")
    lines = [" ".join(x.split()) for x in out.splitlines()]
    assert status == 0
    assert "3 level 38 values from 0 to 39, and 1 gap(s)" in lines
    assert {"4 note text", "time Date and Time", "period 1 s", "gaps 1 in pump: row 5"} <= set(
        lines
    )
    assert "1 line(s) above the header" in out
    assert json.loads(run("inspect log.csv --json")[1])["tables"][0]["rows"] == 40


def test_an_array_file_is_a_log_if_it_holds_no_plant(run):
    np.savez("log.npz", t=np.arange(9) / 2, u=np.ones(9))
    assert "0.5 s" in run("inspect log.npz")[1]
    assert "time base" in run("inspect plant.json")[1]
    assert "those of one kind" in run("inspect log.npz --continuous --time t")[2]


def test_the_other_commands_say_what_they_read(run):
    line = "check plant.json log.csv -u pump -y level --time Date,Time --day-first --header 2"
    said = "Read log.csv: 40 steps of 1 s; u = pump; y = level; 2 gap(s); "
    assert run(line)[1].startswith(said)
    _, out, err = run(f"{line} --json")
    assert (json.loads(out)["steps"], said in err) == (40, True)
    assert "u = pump, level; y = a,b;" in run("inspect log.csv -u pump,level -y a,b --time Time")[1]
    assert "Give u= (-u)" in run("check plant.json log.csv")[2]
