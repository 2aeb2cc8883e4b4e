import argparse
import dataclasses
import json
import subprocess
import sys
from html.parser import HTMLParser

import pytest

from lmi_design import History, load_design, simulate
from lmi_design.cli.arguments import build_parser
from lmi_design.cli.entry import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, motor_design):
    monkeypatch.chdir(tmp_path)
    motor_design.save("motor.json")
    (tmp_path / "plant.json").write_text('{"A": -1, "B": 1, "C": 1}')

    def call(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "lmi_design", "synthesize", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--delta" in done.stdout
    assert not any(name in done.stderr for name in ("numpy", "scipy", "matplotlib", "cvxpy"))


def test_every_command_and_argument_has_help_that_the_manual_can_show():
    parser = build_parser()
    (commands,) = (x for x in parser._actions if isinstance(x, argparse._SubParsersAction))
    for command in (parser, *commands.choices.values()):
        assert command.description.endswith(".")
        assert all(action.help for action in command._actions)
        assert command.format_help().isascii()
        assert not set("*`") & set(command.format_help())


def test_the_commands_chain(run):
    status, out, _ = run("synthesize dc_motor --delta 1.03 -o d.json")
    assert (status, "709.33" in out) == (0, True)
    assert json.loads(run("verify d.json --json")[1])["verified"] is True
    assert "Verified" in run("verify d.json")[1]
    figures = json.loads(run("--json simulate d.json --steps 400 --runs 300")[1])
    assert (figures["share"], figures["mean"]) == (
        pytest.approx(1, abs=0.02),
        pytest.approx(69, abs=10),
    )
    quiet = json.loads(run("simulate d.json --no-attack --steps 50 --runs 20 --json")[1])
    assert (quiet["detected"], quiet["median"]) == (0, None)


def test_files_budgets_and_limits_reach_the_library(run):
    assert run("synthesize plant.json --continuous --dt 0.1 --loss 10% -o d.json")[0] == 0
    design = load_design("d.json")
    assert (design.plant.dt, design.loss) == (0.1, pytest.approx(0.1 * design.nominal_cost))
    limits = "--max-injection-rms 9,inf --sensors 1 --actuators 0 1 --order 2 --max-pole-radius 0.5"
    figures = json.loads(run(f"synthesize quadruple_tank --delta 1.05 --json {limits}")[1])
    assert list(figures["limits"].values()) == [2, 0.5, [9, None], [0, 1], [1]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("synthesize dc_motor", "--delta"),
        ("synthesize dc_motor --delta 0.9", "greater than 1"),
        ("synthesize dc_motor --delta x", "invalid float"),
        ("synthesize dc_motor --loss much", "percentage"),
        ("synthesize motor --delta 1.1", "dc_motor"),
        ("synthesize absent.mat --delta 1.1", "does not exist"),
        ("synthesize plant.json --delta 1.1", "--continuous"),
        ("synthesize plant.json --discrete --delta 1.1 -o plant.json", "is the input file"),
        ("synthesize dc_motor --delta 1.1 -o absent/d.json", "folder"),
        ("synthesize dc_motor --delta 1.03 --max-injection-rms 1", "Proved impossible"),
        ("verify plant.json", "not a saved design"),
        ("simulate motor.json --beta 200", "beta"),
        ("report motor.json -o motor.json", "is the input file"),
    ],
)
def test_bad_input_gets_one_line_and_a_failing_status(run, line, cause):
    status, out, err = run(line)
    assert status != 0
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


def test_verify_fails_on_an_edited_file(run, tmp_path):
    content = json.loads((tmp_path / "motor.json").read_text())
    (tmp_path / "bad.json").write_text(json.dumps(content | {"loss": 1.0}))
    status, out, err = run("verify bad.json --json")
    assert (status, json.loads(out)["verified"]) == (1, False)
    assert "loss is as stated" in err
    assert run("report bad.json")[0] == 1


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_text_as_text(run, tmp_path, motor_design):
    markup = "<script>alert(1)</script>"
    history = History((), f"{markup}\x1b[2J")
    dataclasses.replace(motor_design, method=markup, history=history).save("a&amp;b.json")
    assert run("report a&amp;b.json -o page.html --runs 50")[0] == 0
    page = Page((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert len(page.links) == page.tags.count("img") == 7
    assert all(link.startswith("data:image/png") for link in page.links)
    for fact in (markup, "a&amp;b.json", "709.33", "0.4671", "13.26", "Lyapunov certificate"):
        assert fact in page.text
    assert "\x1b" not in run("verify a&amp;b.json")[1]


@pytest.mark.parametrize(
    ("flag", "words", "values"),
    [
        ("load", ["-1,2"], [-1, 2]),
        ("load", ["-1e-3"], -1e-3),
        ("load", ["1", "-2E-1"], [1, -0.2]),
        ("reference", ["-.5,-2"], [-0.5, -2]),
    ],
)
def test_negative_numbers_are_read_as_numbers(flag, words, values, tank_design, tmp_path, capsys):
    tank_design.save(file := tmp_path / "d.json")
    short = ["--no-attack", "--runs", "2", "--steps", "9", "--json"]
    assert not main(["simulate", str(file), f"--{flag}", *words, *short])
    expected = simulate(tank_design, runs=2, steps=9, **{flag: values}).cost
    assert json.loads(capsys.readouterr().out)["cost"] == expected


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("synthesize dc_motor --delta 1.03 --continuous", "--continuous"),
        ("fit dc_motor log.csv -u 0 -y 1 --continuous", "--continuous"),
        ("check d.json log.csv -u 0 -y 1 --continuous", "--continuous"),
        ("check d.json log.csv -u 0 -y 1 --discrete", "--discrete"),
        ("simulate d.json --no-attack --record 1500", "--record"),
        ("simulate d.json --no-attack --attack replay", "--attack"),
        ("simulate d.json --attack informed --record 1500", "--record"),
        ("synthesize dc_motor --delta 1.03 --beta 10", "--deadline"),
        ("synthesize dc_motor --delta 1.03 --attack replay", "--deadline"),
        ("report d.json --time t", "--log"),
        ("report d.json --decimal ,", "--log"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(
    words, named, motor_design, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    motor_design.save("d.json")
    (tmp_path / "log.csv").write_text("0,1\n" * 50)
    assert main(words.split()) == 1
    assert named in capsys.readouterr().err
