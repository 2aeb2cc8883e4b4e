"""The report's verdict, and what the command line tells a reader."""

import html
import re

import numpy as np
import pytest

import lmi_design as ld
from lmi_design.cli import main
from lmi_design.design.summary import duration


def verdict(design, tmp_path, **options):
    """Return the headline, and each finding's flag and text by its name."""
    ld.write_report(design, tmp_path / "r.html", runs=100, **options)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<summary>Plant and gains</summary>" in page
    first = page[: page.index("</dl>")]
    rows = re.findall(r'<dt>(.*?)</dt><dd>(?:<span class="flag">(.*?)</span>)?(.*?)</dd>', first)
    headline = re.search(r'class="headline.*?">(.*?)<', first)[1]
    return headline, {name: (flag, html.unescape(text)) for name, flag, text in rows}


def test_a_good_design_has_no_flag_and_true_figures(tank, tmp_path):
    design, rule = ld.synthesize(tank, 1.03, against="each"), {"test": "matched", "mean_steps": 1e6}
    log = ld.simulate(design, steps=2000, runs=1, keep_trajectories=True).trajectories
    headline, found = verdict(design, tmp_path, log=(log.u[0], log.y[0]), **rule)
    assert "nothing below is flagged" in headline
    truth = ld.simulate(design, attack=ld.ReplayAttack(), steps=300).summary(**rule)
    median, late = map(int, re.findall(r"(\d+) steps", found["Replay of all sensors"][1]))
    assert (median, late) == pytest.approx((truth.median, truth.percentile_95), rel=0.25)
    promised = int(re.search(r"within (\d+)", found["Guarantee"][1])[1])
    assert ld.miss_probability(design, promised + 1, mean_steps=1e6)[-1] <= 0.05
    assert "in 0 of 100" in found["Without a generator"][1]
    assert "Gaussian" in found["False detections"][1]
    assert "2,000 steps" in found["Log"][1]


def test_a_poor_design_has_each_fault_flagged(tank, tmp_path):
    design = ld.synthesize(tank, 2.5)
    check = ld.check_log(design, np.zeros((500, 2)), np.full((500, 2), 9), alpha=0.2)
    headline, found = verdict(design, tmp_path, alpha=0.2, log=check)
    flagged = {name for name, (flag, _) in found.items() if flag}
    assert flagged == {"Single sensors", "Cost", "Worst margin", "False detections", "Log"}
    assert "the margin is poor" in headline
    assert "sensor 1" in found["Single sensors"][1]
    with pytest.raises(ld.ArgumentError, match="another plant or rule"):
        ld.write_report(design, tmp_path / "r.html", log=check)


def test_long_times_get_a_fitting_unit():
    assert duration(1.04e9, 1) == "1.04e+09 steps (33 years)"
    assert duration(30, 0.01) == "30 steps (0.3 s)"


def test_the_command_line_warns_and_shows_no_meaningless_figure(tank_design, tmp_path, capsys):
    def told(*words):
        main(list(map(str, words)))
        return capsys.readouterr()

    tank_design.save(file := tmp_path / "d.json")
    out, err = told("simulate", file, "--runs", 20, "--alpha", 0.2)
    assert "cost" not in out
    assert "95th percentile" in out
    assert len(re.search("peak state +(.*) on average", out)[1].split(", ")) == 4
    assert "warning: This rule may detect falsely once in 5" in err
    assert "warning: The residual doubles only" in told("synthesize", "dc_motor", "--loss", 0.1).err
    assert "not 2." in (err := told("synthesize", "dc_motor", "--delta", 1.1, "--sensors", 2).err)
    assert "2.0" not in err
    assert "needs all of --log" in told("report", file, "-u", "a").err
    (tmp_path / "log.csv").write_text("a,b,c,d\n" + "0,0,0.5,1\n" * 50)
    columns = ["-u", "a", "b", "-y", "c", "d", "--runs", 20, "-o", tmp_path / "r.html"]
    assert "Wrote" in told("report", file, "--log", tmp_path / "log.csv", *columns).out
    assert "<h2>Log</h2>" in (tmp_path / "r.html").read_text("utf-8")
