import json
import shlex
from pathlib import Path

import numpy as np
import ordinary
import pytest

import lmi_design as ld
from lmi_design.cli import main

COLUMNS = "-u heater -y temperature --time time"


def save(name, u, y):
    rows = np.column_stack([np.arange(len(u)), u, y])
    np.savetxt(name, rows, "%.6f", ",", header="time,heater,temperature", comments="")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("run.csv", *ordinary.logged(steps=4000))
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_identify_prints_saves_and_draws(run):
    status, out, _ = run(f"identify run.csv {COLUMNS} -o plant.json --plot gain.png --json")
    figures = json.loads(out)
    assert (status, figures["order"], figures["dead_times"]) == (0, 1, [2])
    assert figures["gains"][0][0] == pytest.approx(2, rel=0.1)
    assert ld.load_plant("plant.json").output_names == ("temperature",)
    assert Path("gain.png").read_bytes().startswith(b"\x89PNG")
    assert "heater to temperature" in run("identify run.csv -u 1 -y 2 --dt 1")[1]


def test_commission_writes_everything_and_its_next_step_works(run):
    line = f"commission run.csv {COLUMNS} --range 0,100 --deadline 80s -o guard"
    status, out, _ = run(line)
    assert status == 0
    assert out.index("Verdict") < out.index("Next step: the trial")
    report = Path("guard/report.html").read_text("utf-8")
    assert "heater to temperature" in report
    assert not any(x in out + report for x in ("sensor 0", "actuator 0", "input 0", "output 0"))
    before = Path("guard/guard.c").read_text()
    assert "add --overwrite" in run(line)[2]

    save(
        "trial.csv",
        *ordinary.run(3000, ld.Monitor(ld.load_design("guard/design.json")), seed=3)[:2],
    )
    assert [run(x.split("lmi-design ")[1])[0] for x in out.splitlines()[-2:]] == [0, 0]
    assert ld.load_design("guard/design.json").calibration.trial.passed
    assert Path("guard/guard.c").read_text() != before


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-u heater -y temperature --range 0,100", "--time, or give --dt"),
        (f"{COLUMNS} --range 0,50,100", "--range has 3 values"),
        ("-u temperature -y heater --dt 1 --range 0,100", "swapped"),
    ],
)
def test_a_refusal_writes_nothing(run, flags, words):
    status, _, err = run(f"commission run.csv {flags} --deadline 80 -o guard")
    assert (status, words in err, Path("guard").exists()) == (1, True, False)
