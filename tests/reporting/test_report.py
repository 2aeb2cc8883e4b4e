"""The report's verdict, and what the command line tells a reader."""

import html
import re
from dataclasses import replace
from unittest import mock

import numpy as np
import ordinary
import pytest
import truth

import lmi_design as ld
from lmi_design._display import duration
from lmi_design.cli.entry import main
from lmi_design.reporting import opening as findings
from lmi_design.simulation.outcomes import DetectionSummary


def verdict(design, tmp_path, **options):
    """Return the headline, and each finding's flag and text by its name."""
    with (  # the figures are tested with the plots, and the trends with the first screen
        mock.patch("lmi_design.reporting.page.figures", return_value=[]),
        mock.patch("lmi_design.reporting.first_screen.ordinary_trend", return_value=""),
        mock.patch("lmi_design.reporting.first_screen.replay_trend", return_value=""),
    ):
        ld.write_report(design, tmp_path / "r.html", runs=100, **options)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<summary>Plant and gains</summary>" in page
    first = page[: page.index("</dl>")]
    row = r'<dt>(.*?)</dt><dd>(?:<span class="flag">(.*?)</span>)?(.*?)</dd>'
    rows = re.findall(row, first, re.DOTALL)
    headline = re.search(r'class="headline.*?">(.*?)<', first)[1]
    return headline, {name: (flag, html.unescape(text)) for name, flag, text in rows}


def test_a_good_design_has_no_flag_and_true_figures(tank, tmp_path):
    design, rule = ld.synthesize(tank, 1.03, against="each"), {"test": "matched", "mean_steps": 1e6}
    log = ld.simulate(design, steps=2000, runs=1, keep_trajectories=True).trajectories
    headline, found = verdict(design, tmp_path, log=(log.u[0], log.y[0]), **rule)
    assert "nothing below is flagged" in headline
    real = ld.simulate(design, attack=ld.ReplayAttack(), steps=300).summary(**rule)
    median, late = map(int, re.findall(r"(\d+) steps", found["Replay of all sensors"][1]))
    assert (median, late) == pytest.approx((real.median, real.percentile_95), rel=0.25)
    promised = max(map(int, re.findall(r"within (\d+)", found["Guarantee"][1])))
    assert ld.miss_probability(design, promised + 1, mean_steps=1e6)[-1] <= 0.05
    assert "in 0 of 100" in found["Without a generator"][1]
    assert "Gaussian" in found["False detections"][1]
    assert "2,000 samples" in found["Log"][1]


def test_a_poor_design_has_each_fault_flagged(tank, tmp_path):
    design = ld.synthesize(tank, 2.5)
    check = ld.check_log(design, np.zeros((500, 2)), np.full((500, 2), 9), alpha=0.2)
    headline, found = verdict(design, tmp_path, alpha=0.2, log=check)
    flagged = {name for name, (flag, _) in found.items() if flag}
    assert flagged == {"Single sensors", "Cost", "Worst margin", "False detections", "Log", "Trial"}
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
    assert "peak state" not in out
    assert "outputs move" in out
    assert "warning: This rule may detect falsely once in 5" in err
    assert "warning: The residual doubles only" in told("synthesize", "dc_motor", "--loss", 0.1).err
    assert "not 2." in (err := told("synthesize", "dc_motor", "--delta", 1.1, "--sensors", 2).err)
    assert "2.0" not in err
    assert "needs all of --log" in told("report", file, "-u", "a").err
    (tmp_path / "log.csv").write_text("a,b,c,d\n" + "0,0,0.5,1\n" * 50)
    columns = ["-u", "a", "b", "-y", "c", "d", "--runs", 20, "-o", tmp_path / "r.html"]
    assert "Wrote" in told("report", file, "--log", tmp_path / "log.csv", *columns).out
    assert "<h2>Log</h2>" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("share", [1, 0.9])
def test_any_attack_going_undetected_is_flagged(share, motor_design):
    found = DetectionSummary.of(np.where(np.arange(100) < 100 * share, 5, np.inf), 50, None)
    lines = [findings.detection(found, found)[0], findings.at_a_limit(found)]
    lines.append(findings.informed(motor_design, found))
    assert ["undetected" in x.flag for x in lines] == [share < 1] * 3


@pytest.mark.parametrize(
    ("disk", "phase", "poor"), [(0.6, 40, False), (0.4, 40, True), (0.6, 20, True)]
)
def test_either_margin_being_poor_is_flagged(disk, phase, poor):
    own = ld.LoopMargins(gain_lower=0.5, gain_upper=np.inf, phase=phase, disk=disk)
    found = findings.margin(
        [ld.Margins(with_generator=(own,), without_generator=(own,), at="actuators")]
    )
    assert bool(found.flag) == poor
    assert "gains from 0.5 upwards" in found.text


def test_the_guarantee_is_computed_for_the_sensors_that_it_names(tmp_path):
    """This generator covers each sensor, though the design does not know it."""
    plant = truth.needy_plant(2, n=3, m=1, p=2)
    design = ld.evaluate(plant, ld.synthesize(plant, 1.05, against="each").detector, 1.05)
    text = verdict(design, tmp_path, test="matched", beta=1)[1]["Guarantee"][1]
    whole, alone = map(int, re.findall(r"within (\d+)", text))
    assert "With only sensor 0 or sensor 1 forged" in text
    assert alone > whole
    for sensors, steps in (([0, 1], whole), ([0], alone), ([1], alone)):
        attack = ld.InformedAttack(noise_free=True, sensors=sensors)
        assert (
            ld.simulate(design, attack=attack, steps=steps + 1, test="matched").summary().share
            > 0.92
        )


def test_a_guarantee_that_drops_defeat_is_flagged_and_a_lower_beta_restores_it(
    tank_design, tmp_path
):
    flag, text = verdict(tank_design, tmp_path, test="matched", beta=60)[1]["Guarantee"]
    assert "no guarantee" in flag
    assert "cannot be promised" in text
    assert not verdict(tank_design, tmp_path, test="matched", beta=5)[1]["Guarantee"][0]


def numbers(text):
    return [float(x) for x in re.findall(r"\d+\.?\d*(?:e-?\d+)?", text)]


def test_a_calibrated_design_is_described_in_the_plants_own_units(tmp_path):
    u, y, _ = ordinary.run(3000, ld.Monitor(ordinary.calibrated()), seed=1)
    design = ld.calibrate(ordinary.calibrated(), u, y)
    found = verdict(design, tmp_path)[1]
    assert not found["Trial"][0]
    assert "no rate of false detections is promised" in found["False detections"][1]
    assert "No bound is proved" in found["Guarantee"][1]
    assert not found["At a limit"][0]
    rms, share, error, error_without = numbers(found["Quiet operation"][1])[:4]
    monitor, added = ld.Monitor(design), []

    def watch(t, y, tape):
        added.append(monitor.injection)
        return y

    assert error == pytest.approx(
        ordinary.run(8000, monitor, events=False, received=watch)[1].std(), rel=0.1
    )
    assert error_without == pytest.approx(ordinary.run(8000, events=False)[1].std(), rel=0.1)
    assert rms == share == pytest.approx(np.std(added), rel=0.15)  # the range is 100 wide
    moved = numbers(found["Before a detection"][1])
    assert rms < moved[0] < moved[2] < 10  # not the working point of 40
    assert "Peak state" not in (tmp_path / "r.html").read_text("utf-8")


def test_delays_need_no_model_of_the_controller(tmp_path):
    plant = ordinary.synthesized().plant
    design = ld.synthesize(plant, 1.02, controller="external").with_rule(ordinary.calibrated().rule)
    found = verdict(design, tmp_path)[1]
    assert found["Trial"][0] == "There has been no trial."
    median = int(re.search(r"(\d+) steps", found["Informed attacker"][1])[1])
    assert median == pytest.approx(ordinary.calibrated().calibration.delay, rel=0.2)
    assert "by the generator alone" in found["Before a detection"][1]
    assert "RMS error" not in found["Quiet operation"][1]


def test_names_that_the_font_lacks_give_one_warning(motor_design, tmp_path):
    plant = replace(motor_design.plant, input_names=["阀门"], output_names=["液位"])
    with pytest.warns(UserWarning, match="font") as caught:
        ld.write_report(replace(motor_design, plant=plant), tmp_path / "r.html", runs=20)
    assert len(caught) == 1
    assert "液位" in (tmp_path / "r.html").read_text(encoding="utf-8")
