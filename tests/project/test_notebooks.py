"""Results as HTML and as pandas frames."""

import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

import lmi_design as ld

HOSTILE = '<b onclick="x">&amp;'


def parsed(result):
    """Return the rows and the paragraphs. The parser refuses anything that is badly escaped."""
    page = ElementTree.fromstring(f"<page>{result._repr_html_()}</page>")
    assert page.find(".//b") is None
    rows = [[cell.text or "" for cell in row] for row in page.iter("tr")]
    return rows, ["".join(x.itertext()) for x in page.iter("p")]


@pytest.fixture
def pandas():
    return pytest.importorskip("pandas")


@pytest.fixture(scope="module")
def named(tank):
    return ld.synthesize(replace(tank, output_names=[HOSTILE, "level"]), 1.05)


@pytest.fixture(scope="module")
def curve(motor):
    return ld.tradeoff(motor, [1.03, 1.001], max_injection_rms=1)


@pytest.fixture(scope="module")
def comparison(tank):
    return ld.compare(ld.synthesize(tank, 1.1), mean_steps=200, steps=60, runs=20)


@pytest.fixture(scope="module")
def check(named):
    log = ld.simulate(named, steps=1000, runs=1, keep_trajectories=True).trajectories
    y = log.y[0].copy()
    y[300:305] = np.nan
    y[600:, 0] += 50 * (-1) ** np.arange(400)
    return ld.check_log(named, log.u[0], y)


@pytest.fixture(scope="module")
def identification():
    rng = np.random.default_rng(0)
    u, y = rng.choice([-1.0, 1.0], (300, 2)).repeat(5, axis=0), np.zeros((1500, 2))
    for t in range(2, 1499):
        y[t + 1] = 0.8 * y[t] + 0.2 * np.array([[1, 2], [3, 4]]) @ [u[t, 0], u[t - 2, 1]]
    y += rng.normal(0, 0.02, y.shape)
    return ld.identify(u, y, dt=1, input_names=[HOSTILE, "fan"], output_names=["top", "bottom"])


@pytest.mark.parametrize("name", ["named", "check", "identification"])
def test_the_html_says_what_print_says(name, request):
    result = request.getfixturevalue(name)
    rows, (title, *notes) = parsed(result)
    shown = [title, *(" ".join(row) for row in rows), *notes]
    assert " ".join(shown).split() == str(result).split()


@pytest.mark.parametrize("name", ["named", "identification"])
def test_a_users_names_are_shown_as_text(name, request):
    rows, _ = parsed(request.getfixturevalue(name))
    assert any(HOSTILE in cell for row in rows for cell in row)


def test_each_channel_is_named_where_there_are_several(identification):
    rows = dict(parsed(replace(identification, quanta=np.array([0, 0.5])))[0])
    assert rows["dead time"] == f"0 s for {HOSTILE}, 2 s for fan"
    assert "in steps of 0.5 for bottom" in rows["quantised"]


def test_a_curve_shows_why_a_point_has_no_design(curve):
    rows, paragraphs = parsed(replace(curve, failures=(HOSTILE, None)))
    assert [row[:2] for row in rows[:2]] == [["delta", "loss"], ["1.03", "inf"]]
    assert float(rows[2][1]) == pytest.approx(curve.loss[1], rel=1e-4)
    assert paragraphs[1:] == [f"At delta = 1.03: {HOSTILE}"]
    assert f"At delta = 1.03: {curve.failures[0]}" in str(curve)
    assert parsed(replace(curve, external=True))[0][0][1] == "injected power"


def test_a_comparison_shows_both_attacks_and_marks_undetected_runs(comparison):
    rows, paragraphs = parsed(comparison)
    assert "Under an informed attack" in paragraphs
    entries = [*comparison.best.values(), *comparison.informed.best.values()]
    body = [row for row in rows if row[0] != "scheme"]
    assert [row[:2] for row in body] == [[x.scheme, x.test] for x in entries]
    partial = [row[3].startswith("at least") for row in body]
    assert partial == [x.detection.share < 1 for x in entries]
    assert set(partial) == {True, False}


def test_a_curve_as_a_frame(pandas, curve):
    frame = curve.to_pandas()
    assert frame.loc[1.001, "loss"] == curve.loss[1]
    assert frame["lower_bound"].tolist() == curve.lower_bound.tolist()
    assert frame["optimal"].tolist() == [False, True]
    assert frame["failure"].isna().tolist() == [False, True]


def test_a_comparison_as_a_frame(pandas, comparison):
    frame = comparison.to_pandas()
    assert len(frame) == len(comparison.entries)
    best = frame[frame["best"]]["mean"].to_dict()
    assert best == {(x.scheme, x.test): x.detection.mean for x in comparison.best.values()}


def test_a_check_as_a_frame(pandas, check):
    frame = check.to_pandas()
    assert frame.index[frame["missing"]].tolist() == list(range(300, 305))
    assert frame.index[frame["detection"]].tolist() == check.detections.tolist() != []
    assert frame["cause"].dropna().tolist() == list(check.causes)
    np.testing.assert_array_equal(frame["matched_statistic"], check.matched_statistic)
    frame.loc[5, "statistic"] = -1
    assert check.statistic[5] >= 0


def test_a_plants_check_has_no_matched_statistic(pandas, tank):
    log = ld.simulate(tank, steps=400, runs=1, keep_trajectories=True).trajectories
    frame = ld.check_log(tank, log.u[0], log.y[0]).to_pandas()
    assert "matched_statistic" not in frame
    assert frame["cause"].isna().all()


def test_an_identification_as_a_frame(pandas, identification):
    frame = identification.to_pandas()
    assert frame.index.tolist() == [(y, u) for y in ("top", "bottom") for u in (HOSTILE, "fan")]
    assert frame["gain"].tolist() == pytest.approx([1, 2, 3, 4], rel=0.02)
    assert frame["dead_time"].tolist() == [0, 2, 0, 2]
    assert frame.loc[("bottom", "fan"), "fit"] == identification.fit[1]


def test_without_pandas_only_the_frame_is_refused(curve, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert "<table>" in curve._repr_html_()
    with pytest.raises(ImportError, match="pip install pandas") as caught:
        curve.to_pandas()
    assert isinstance(caught.value, ld.LMIDesignError)
