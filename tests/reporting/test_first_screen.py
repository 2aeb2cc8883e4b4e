"""The report's first screen."""

import html
import re
import shlex
from dataclasses import replace

import control
import numpy as np
import ordinary
import pytest

import lmi_design as ld
from lmi_design.cli.arguments import build_parser
from lmi_design.cli.flag_values import with_flags
from lmi_design.design.findings import NO_TRIAL, Finding
from lmi_design.field.log import with_names
from lmi_design.reporting import first_screen as screen


def rows(plant):
    return dict(screen._plant_rows(plant))


def test_the_plant_is_given_in_its_own_units():
    names = {"input_names": ["valve (%)"], "output_names": ["flow [m3/h]"]}
    plant = ld.Plant.from_system(control.tf(2.5, [400, 1]), dt=4, delay=12, **names)
    assert rows(plant) == {
        "Gain": "2.5 m3/h per %, from valve (%) to flow [m3/h]",
        "Time constant": "400 s",
        "Dead time": "12 s",
    }


def test_a_plant_that_integrates_or_is_unstable_says_so():
    level = rows(ld.Plant.from_system(control.tf(0.02, [3, 1, 0]), dt=2))
    assert float(re.search(r"by ([\d.]+) per s", level["Gain"])[1]) == pytest.approx(0.02, rel=0.02)
    assert "integrates" in level["Time constant"]
    assert rows(ld.Plant.from_system(control.tf(2, [60, 1]), dt=0.01))["Time constant"] == "60 s"
    two = ld.Plant(0.5 * np.eye(2), np.eye(2), np.eye(2), dt=1, delay=[0, 10])
    assert rows(two)["Dead time"] == "0 s for input 0, 10 s for input 1"
    assert " by 0 " in rows(ld.examples.lightly_damped())["Gain"]
    assert "unstable" in rows(ld.Plant(1.1, 1, 1))["Time constant"]
    assert list(rows(ld.Plant(0.5 * np.eye(3), np.eye(3), np.eye(3)))) == ["Plant"]


def test_only_a_calibrated_and_tried_design_without_flags_is_ready():
    design, poor = ordinary.commissioned(), Finding("Margin", "", "The margin is poor")
    cases = [
        (design, []),
        (design, [NO_TRIAL]),
        (design, [poor]),
        (replace(design, calibration=None), []),
    ]
    found = [screen._readiness(x, design.rule, findings) for x, findings in cases]
    assert [ready for ready, _ in found] == [True, False, False, False]
    for (_, step), word in zip(
        found, ("drill", "trial", "margin is poor", "calibrate"), strict=True
    ):
        assert word in step


def test_every_command_and_flag_that_a_step_advises_exists():
    design, parser = ordinary.commissioned(), build_parser()
    args = parser.parse_args(["report", "design.json"])
    steps = [
        screen._readiness(x, design.rule, [NO_TRIAL])[1]
        for x in (design, replace(design, calibration=None))
    ]
    text = with_flags(" ".join(steps), args)
    assert re.findall(r"lmi-design \w+|--[\w-]+", text) == [
        "lmi-design export",
        "--trial",
        "--trial-log",
        "lmi-design calibrate",
    ]
    commission = "commission a.csv --range 0,1 --deadline 1h -o a --trial-log b.csv"
    assert parser.parse_args(shlex.split(commission)).deadline == {"seconds": 3600}
    assert parser.parse_args(["export", "design.json", "--trial"]).trial


def test_the_screen_has_two_trends_the_price_and_no_symbols():
    design = with_names(ordinary.commissioned(), ("<heater> (%)",), ("$T_1$ (K)",))
    log = ld.Log(*(x[:, None] for x in ordinary.logged(steps=4000)))
    page = screen.first_screen(design, design.rule, [NO_TRIAL], log, 0, str)
    text = html.unescape(re.sub(r"<.*?>", " ", page))
    assert page.count("<img") == 2
    assert "<heater>" not in page
    assert "until it is caught" in text
    for words in ("95% of replays within 100 s", "% an hour", "K RMS", "Growth", "Lost samples"):
        assert words in text
    assert not re.search(r"[δξζβ]|whiten|\bmode\b|matched", text)
