import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import released
from targets import tool

import lmi_design
from lmi_design.cli.entry import main

ROOT = Path(__file__).parents[2]
GALLERY = sorted(ROOT.glob("docs/examples/*.py"))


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


def test_the_readmes_commands_work():
    first, second = re.findall(r"lmi-design (.*)", "".join(blocks("README.md", "sh")))
    assert main(shlex.split(first)) == 0
    assert f"lmi-design {second}\n" in blocks("docs/guide_log.md", "sh")  # which is run below


@pytest.mark.slow
def test_the_guide_for_a_model_runs(capsys, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))
    exec("\n".join(blocks("docs/guide_model.md", "python")), {})
    out = capsys.readouterr().out
    for promised in ("0.00%: proved optimal", "all subsets together", "Proved impossible"):
        assert promised in out


@pytest.fixture
def practise(monkeypatch):
    def run(line):
        program, *arguments = shlex.split(line)
        if program == "lmi-design":
            assert main(arguments) == 0
        else:
            monkeypatch.setattr(sys, "argv", arguments)
            exec(blocks("docs/guide_log.md", "python")[0], {})

    return run


@pytest.mark.slow
def test_the_guide_for_a_log_ends_with_a_replay_caught_in_time(practise, capsys):
    for line in "".join(blocks("docs/guide_log.md", "sh")).splitlines():
        practise(line)
    out = capsys.readouterr().out
    assert "falsely, at" not in out
    assert int(re.search(r"Detected (\d+) s into the replay. Cause: growth", out)[1]) < 300
    commissioned = lmi_design.load_design("guard/design.json")
    assert commissioned.calibration.trial
    price, page = commissioned.calibration.price, Path("guard/report.html").read_text("utf-8")
    assert price.expected.travel[0] / price.today.travel[0] == pytest.approx(1.4, abs=0.1)
    assert price.expected.scatter[0] == pytest.approx(0.065, rel=0.1)
    assert commissioned.gain_range == pytest.approx((0.3, 1.9), rel=0.05)
    assert float(re.search(r"Disk margin ([\d.]+)", page)[1]) == pytest.approx(0.6, abs=0.04)
    assert "<strong>Ready.</strong>" in page

    found = {}
    exec(blocks("docs/guide_log.md", "python")[1], found)
    assert found["design"].calibration.trial.passed
    assert (found["design"].delta, found["design"].rule) == (commissioned.delta, commissioned.rule)

    users_own = "void set_heater(double u);\nvoid go_to_safe_state(void);\n"
    users_own += "void show_unprotected(int on);\nvoid random_normals(double *x, int count);\n"
    Path("guard/loop.c").write_text(users_own + blocks("docs/guide_log.md", "c")[0])
    subprocess.run([tool("gcc"), "-Wall", "-Werror", "-c", "guard/loop.c"], check=True)


def test_the_steps_of_commissioning_run_one_by_one():
    found = {}
    with pytest.warns(UserWarning, match="set aside"):
        exec(blocks("docs/logs.md", "python")[0], found)
    assert found["design"].calibration.delay < 300


def test_the_examples_on_actuators_and_on_operation_run(capsys):
    for page in ("actuators", "deployment"):
        exec(blocks(f"docs/{page}.md", "python")[0], {})
    without, with_it, held = capsys.readouterr().out.splitlines()
    assert ("50 of 50" in without, " 0 of 50" in with_it) == (True, True)
    assert held == "(array([1.5]), False) held"


def test_the_example_plant_file_loads(tmp_path):
    (tmp_path / "plant.json").write_text(blocks("docs/files.md", "json")[0])
    assert lmi_design.load_plant("plant.json").dt == 0.1


def test_the_reference_lists_every_public_function_and_class():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(name for name, x in released.public_objects() if callable(x))


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text(encoding="utf-8")
        for name, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", text):
            assert (page.parent / name).exists(), name
            if anchor:
                titles = re.findall(
                    "^#+ (.*)", (page.parent / name).read_text("utf-8"), re.MULTILINE
                )
                assert anchor in [re.sub("[',.:]", "", x.lower()).replace(" ", "-") for x in titles]


def test_every_work_is_cited_and_every_citation_is_listed():
    bibliography = (ROOT / "docs/bibliography.md").read_text("utf-8")
    titles = re.findall("^### (.*)", bibliography, re.MULTILINE)
    listed = [x.lower().replace(".", "").replace(" ", "-") for x in titles]
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    assert sorted(set(re.findall(r"bibliography\.md#([^)]*)\)", pages))) == sorted(listed)


def test_the_citation_file_has_the_packages_version():
    assert f"\nversion: {lmi_design.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_first_pages_example_runs(capsys):
    exec(blocks("docs/index.md", "python")[0], {})
    assert "proved optimal" in capsys.readouterr().out


def test_the_gallery_shows_every_script_and_its_figure():
    page = (ROOT / "docs/gallery.md").read_text("utf-8")
    names = [script.stem for script in GALLERY]
    assert re.findall(r"\{literalinclude\} examples/(\w+)\.py", page) == names
    assert re.findall(r"\(figures/gallery/(\w+)\.png\)", page) == names
    assert sorted(x.stem for x in ROOT.glob("docs/figures/gallery/*")) == names


@pytest.mark.slow
@pytest.mark.parametrize("script", GALLERY, ids=lambda script: script.stem)
def test_a_script_of_the_gallery_draws_one_figure(script, tmp_path):
    runpy.run_path(str(ROOT / "docs/draw_gallery.py"))["draw"](script, tmp_path)
    assert plt.imread(tmp_path / f"{script.stem}.png").std() > 0


def test_the_worked_loops_stay_quiet_and_then_detect(capsys):
    exec("\n".join(blocks("docs/models.md", "python")), {})
    out = capsys.readouterr().out
    assert "2.5 steps (2.5 s)" in out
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


@pytest.mark.usefixtures("few_starts")
def test_the_theorys_path_of_a_subset_has_the_certified_mode(tank):
    design = lmi_design.synthesize(tank, 1.05, against=[[1]], order=2)
    A, B, C, lqg, generator = tank.A, tank.B, tank.C, tank.lqg, design.detector
    r = np.hstack([C * [[1], [0]], -C])
    estimate = np.eye(4, 8, 4) + lqg.L @ r
    u = lqg.K @ estimate
    dynamics = np.vstack([A @ np.eye(4, 8) + B @ u, A @ estimate + B @ u])
    z = design.certificate.subsets[0].eigenvalue
    G = -r @ np.linalg.solve(z * np.eye(8) - dynamics, np.vstack([B, B]))
    F = generator.K @ np.linalg.solve(z * np.eye(2) - generator.A, generator.M @ lqg.E)
    assert abs(np.linalg.det(np.eye(2) + F @ G)) < 1e-6
    assert np.linalg.matrix_rank(G, 1e-9) == 1
