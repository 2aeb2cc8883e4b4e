import json
import shlex
from pathlib import Path

import numpy as np
import ordinary
import pytest

import lmi_design as ld
from lmi_design.cli.entry import main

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


@pytest.mark.slow
def test_commission_writes_everything_and_its_next_step_works(run):
    line = f"commission run.csv {COLUMNS} --range 0,100 --deadline 80s -o guard"
    status, out, _ = run(line)
    assert status == 0
    assert out.index("Verdict") < out.index("Next step: the trial")
    report = Path("guard/report.html").read_text("utf-8")
    assert "heater to temperature" in report
    assert not any(x in out + report for x in ("sensor 0", "actuator 0", "input 0", "output 0"))
    Path("guard/guard.c").unlink()
    assert "add --overwrite" in run(line)[2]

    monitor = ld.Monitor(ld.load_design("guard/design.json"), trial=True)
    save("trial.csv", *ordinary.run(3000, monitor, seed=3)[:2])
    results = [run(x.split("lmi-design ")[1]) for x in out.splitlines()[-3::2]]
    assert [x[0] for x in results] == [0, 0]
    assert "detects nothing" in results[0][1]
    assert "Next step" not in results[1][1]
    assert Path("guard/trial/guard.c").read_text() != Path("guard/guard.c").read_text()
    assert ld.load_design("guard/design.json").calibration.trial.passed
    assert Path("guard/guard.c").exists()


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


def test_the_flags_that_an_error_advises_are_taken_or_said_not_to_apply(run, monkeypatch):
    Path("lag.json").write_text('{"A": -0.05, "B": 0.1, "C": 1}')
    Path("ratio.json").write_text('{"num": [1], "den": [1, -1], "dt": 1}')
    Path("pi.json").write_text('{"A": 1, "B": 1, "C": 0.075, "D": 1.5, "dt": 1}')
    given = {}

    def stop(*args, **options):
        given.update(options)
        raise ld.ArgumentError("far enough")

    monkeypatch.setattr("lmi_design.cli.log_commands.commissioned", stop)
    line = f"commission run.csv {COLUMNS} --range 0,100 --deadline 80 -o guard"
    assert "--continuous" in run(f"{line} --plant lag.json")[2]
    assert "Give that file" in run(f"{line} --continuous")[2]
    assert "do not apply to --controller" in run(f"{line} --controller ratio.json")[2]
    run(f"{line} --plant lag.json --continuous --delay 2 --controller pi.json")
    assert given["plant"].A[0, 0] == pytest.approx(np.exp(-0.05))
    assert given["plant"].n == 3
    assert given["controller"](2) == pytest.approx(1.5 + 0.075)


def test_an_export_says_which_calls_need_random_numbers(run, motor):
    ld.synthesize(motor, 1.03, dither=0.1).save("m.json")
    assert "m_step needs M_NOISES" in run("export m.json")[1]
    assert "m_init" not in run("export m.json")[1]
    assert "m_init needs M_SECRETS" in run("export m.json --secret-start")[1]
    Path("lag.json").write_text('{"A": -0.05, "B": 0.1, "C": 1}')
    assert "do not apply to --true-plant" in run("simulate m.json --true-plant lag.json")[2]
