import re
import shlex
from pathlib import Path

import pytest

import lmi_design
from lmi_design.cli import main

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    assert found
    return found


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readmes_python_prints_what_it_shows(capsys):
    exec("\n".join(blocks("README.md", "python")), {})
    printed, shown = capsys.readouterr().out, blocks("README.md", "text")[0]
    assert re.sub(r"\d+", "", printed) == re.sub(r"\d+", "", shown)
    (cost, delay), (shown_cost, shown_delay) = (
        map(int, re.findall(r"\d+", x)) for x in (printed, shown)
    )
    assert cost == shown_cost
    assert abs(delay - shown_delay) <= 1  # it is a Monte Carlo figure


def test_the_readmes_commands_run(tmp_path):
    commands = re.findall(r"lmi-design (.*)", "".join(blocks("README.md", "sh")))
    assert [main(shlex.split(command)) for command in commands] == [0] * 5
    assert (tmp_path / "code" / "tank.c").exists()
    assert (tmp_path / "report.html").exists()


def test_the_tutorial_runs(capsys):
    with pytest.warns(UserWarning, match="set aside"):
        exec("\n".join(blocks("docs/tutorial.md", "python")), {})
    out = capsys.readouterr().out
    assert "Proved impossible" in out
    assert "replay detected after" in out


def test_the_example_plant_file_loads(tmp_path):
    (tmp_path / "plant.json").write_text(blocks("docs/files.md", "json")[0])
    assert lmi_design.load_plant("plant.json").dt == 0.1


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in lmi_design.__all__ if f"`{name}" not in text] == []


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text(encoding="utf-8")
        for name, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", text):
            assert (page.parent / name).exists(), name
            if anchor:
                titles = re.findall(
                    "^#+ (.*)", (page.parent / name).read_text("utf-8"), re.MULTILINE
                )
                assert anchor in [re.sub("[',]", "", x.lower()).replace(" ", "-") for x in titles]


def test_the_models_page_runs(capsys):
    exec("\n".join(blocks("docs/models.md", "python")), {})
    assert "2.5 steps (2.5 s)" in capsys.readouterr().out


def test_both_worked_examples_stay_quiet_and_then_detect(capsys):
    exec("\n".join(blocks("docs/real_loop.md", "python")), {})
    out = capsys.readouterr().out
    assert out.count("replay detected after") == 2
    without_drift, with_drift = map(int, re.findall(r"false detections: (\d+)", out))
    assert without_drift > with_drift == 0


def test_the_worked_example_of_the_lmis_holds():
    found = {}
    exec("\n".join(blocks("docs/lmis.md", "python")), found)
    assert found["design"].optimal


def test_the_version_is_stated_once_and_stamped_into_the_code(motor_design, tmp_path):
    lmi_design.export_c(motor_design, tmp_path, name="motor")
    assert f"lmi_design {lmi_design.__version__}" in (tmp_path / "motor.h").read_text("utf-8")
    for path in [ROOT / "pyproject.toml", ROOT / "README.md", *ROOT.glob("docs/*.*")]:
        assert f'"{lmi_design.__version__}"' not in path.read_text("utf-8"), path
