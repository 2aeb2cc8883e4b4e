"""One rule: its checks, its two forms of decision, and the design that keeps it."""

import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import lmi_design as ld
from lmi_design.cli.entry import main
from lmi_design.design.summary import fires_by_chance
from lmi_design.detection.decision import Decision, Latch
from lmi_design.detection.rule import RuleFields
from lmi_design.model.scalars import Setting

OWN = ld.Rule(test="both", alpha=0.02, beta=7, window=30, mean_steps=1e6)
FIELDS = [x.name for x in dataclasses.fields(ld.Rule)]


@pytest.fixture(scope="module")
def ruled(motor_design):
    return motor_design.with_rule(OWN)


@pytest.fixture(scope="module")
def log(motor_design):
    signals = ld.simulate(motor_design, steps=1500, runs=1, keep_trajectories=True).trajectories
    return signals.u[0], signals.y[0]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"test": "cusum"}, "test must be"),
        ({"alpha": 1}, "alpha"),
        ({"beta": 0}, "beta"),
        ({"beta": 11, "window": 10}, "beta"),
        ({"window": 2.5}, "window"),
        ({"mean_steps": 1e6}, "`test='matched'`"),
        ({"test": "matched", "mean_steps": 9}, "mean_steps"),
        ({"threshold": 50}, "`threshold=`.*`test='matched'`"),
        ({"test": "both", "threshold": 0}, "threshold"),
        ({"test": "both", "threshold": 50, "mean_steps": 1e4}, "Give one"),
        ({"cutoff": np.nan}, "cutoff"),
        ({"warm_up": 0.5}, "warm_up"),
    ],
)
def test_a_bad_field_is_refused(fields, cause, motor_design):
    with pytest.raises(ld.ArgumentError, match=cause):
        ld.Rule(**fields)
    with pytest.raises(ld.ArgumentError, match=cause):
        ld.Monitor(motor_design, **fields)


def test_what_is_no_rule_or_no_field_is_named(motor_design):
    with pytest.raises(ld.ArgumentError, match="must be a Rule"):
        ld.Monitor(motor_design, rule="matched")
    with pytest.raises(ld.ArgumentError, match="Rule"):
        motor_design.with_rule({"test": "matched"})
    with pytest.raises(ld.ArgumentError, match="no option 'windw'"):
        ld.Monitor(motor_design, windw=5)


@pytest.mark.parametrize("seed", range(24))
def test_a_step_and_an_array_decide_alike(seed):
    rng = np.random.default_rng(seed)
    window = int(rng.integers(1, 12))
    decision = Decision(
        beta=int(rng.integers(1, min(window, 5) + 1)),
        window=window,
        counts_alarms=seed % 3 != 0,
        lost_alarms=seed % 4 != 0,
        alarm_level=2.0,
        matched_level=None if seed % 3 == 1 else 7.0,
        matched_mean=1,
    )
    lost = np.tile(rng.random(80) < 0.1, (20, 1))
    g, h = rng.chisquare(1, lost.shape) * ~lost, rng.chisquare(1, lost.shape)
    counted = np.where(lost, decision.lost_alarms, (g > 2) & decision.counts_alarms)
    firings, latch = decision.firings(g, lost[0], h), Latch(decision, len(g))
    for t in range(80):
        latch.step(g[:, t], lost[0, t], h[:, t])
    for run in range(len(g)):
        windows = [counted[run, max(0, t + 1 - window) : t + 1] for t in range(80)]
        grown = h[run] > (decision.matched_level or np.inf)
        first = np.flatnonzero(grown | [x.sum() >= decision.beta for x in windows])[:1]
        assert np.flatnonzero(firings[run])[:1].tolist() == first.tolist()
        assert latch.detected_at[run] == min(first, default=np.inf)
        assert [latch.cause(run)] == (decision.causes(first, g[run], lost[run], h[run]) or [None])


def test_the_order_is_keyword_then_argument_then_design_then_default(motor_design, ruled):
    assert motor_design.rule is None
    assert ruled.with_rule(None) == motor_design != ruled
    assert ld.Monitor(motor_design).rule == ld.Rule()
    assert ld.Monitor(ruled).rule == OWN
    assert ld.Monitor(ruled, beta=3).rule == dataclasses.replace(OWN, beta=3)
    assert ld.Monitor(ruled, rule=ld.Rule(window=50), beta=3).rule == ld.Rule(window=50, beta=3)
    assert ld.Monitor(ruled, test="chi-square").rule == ld.Rule(alpha=0.02, beta=7, window=30)


def test_everything_that_decides_uses_the_designs_rule(motor_design, ruled, log, tmp_path):
    said = re.escape(f"{OWN} (the design's own rule)")
    run = {"attack": ld.InformedAttack(), "steps": 200, "runs": 30}
    unasked, asked = ld.simulate(ruled, **run), ld.simulate(motor_design, **run)
    assert unasked.detection_times().tolist() == asked.detection_times(rule=OWN).tolist()
    assert unasked.summary().mean == asked.summary(rule=OWN).mean < asked.summary().mean
    check = ld.check_log(ruled, *log)
    assert check.rule == OWN
    assert check.threshold == unasked.threshold == ld.Monitor(motor_design, alpha=0.02).threshold
    np.testing.assert_array_equal(
        ld.alarm_probability(ruled, 30), ld.alarm_probability(motor_design, 30, 0.02)
    )
    np.testing.assert_array_equal(
        ld.miss_probability(ruled, 90), ld.miss_probability(motor_design, 90, rule=OWN)
    )
    header = ld.export_c(ruled, tmp_path, name="a")[0].read_text()
    ld.write_report(ruled, tmp_path / "r.html", runs=10)
    page = (tmp_path / "r.html").read_text(encoding="utf-8").replace("&#x27;", "'")
    assert all(re.search(said, text) for text in (repr(unasked), repr(check), header, page))
    assert str(OWN) in repr(ld.Monitor(ruled))
    assert str(OWN) in str(ruled)
    ruled.save(tmp_path / "d.mat")
    saved = scipy.io.loadmat(tmp_path / "d.mat")
    assert (saved["beta"], saved["test"]) == (7, "both")


def test_another_rule_is_said_to_replace_the_designs(ruled, log):
    assert "in place of the design's own rule" in repr(ld.check_log(ruled, *log, beta=9))


def test_a_design_for_a_deadline_keeps_its_rule_through_every_command(tmp_path, capsys, log):
    def printed(*words):
        assert main([*map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    file, table = tmp_path / "d.json", tmp_path / "log.csv"
    np.savetxt(table, np.hstack(log), delimiter=",")
    wanted = dataclasses.asdict(ld.Rule(test="matched"))
    design = ("dc_motor", "--deadline", 60, "--test", "matched", "--method", "analytic")
    assert printed("synthesize", *design, "-o", file)["rule"] == wanted
    simulated = printed("simulate", file, "--steps", 61, "--runs", 400)
    assert simulated["rule"] == wanted
    assert simulated["detected"] > 0.92 * 400
    assert printed("check", file, table, "-u", 0, "-y", 1)["rule"] == wanted
    assert printed("report", file, "--runs", 5, "-o", tmp_path / "r.html")["rule"] == wanted
    assert printed("export", file, "-o", tmp_path)["rule"] == wanted
    assert "match_a" in (tmp_path / "d.c").read_text()
    assert printed("export", file, "-o", tmp_path, "--beta", 4)["rule"] == wanted | {"beta": 4}


def test_each_field_has_a_keyword_and_a_flag(capsys):
    assert set(RuleFields.__annotations__) == set(FIELDS)
    with pytest.raises(SystemExit):
        main(["simulate", "--help"])
    text = capsys.readouterr().out
    assert all(f"--{name.replace('_', '-')}" in text for name in FIELDS)


def test_no_function_that_passes_the_rule_on_names_its_fields(ruled, log, tmp_path):
    """A field that no function knows must reach the decision, and come back in the result."""
    unchecked = Setting(lambda name, value, rule: value, "integer", "N", "")

    @dataclasses.dataclass(frozen=True)
    class Wider(ld.Rule):
        extra: int = dataclasses.field(default=0, metadata=unchecked.metadata)

    rule = Wider(test="matched", extra=5)
    assert ld.Monitor(ruled, rule=rule, beta=3).rule.extra == 5
    assert ld.check_log(ruled, *log, rule=rule, beta=3).rule.extra == 5
    assert ld.simulate(ruled, rule=rule, beta=3, runs=1, steps=5).rule.extra == 5
    found = ld.synthesize_for_detection(
        ruled.plant, probability=0.5, steps=30, rule=rule, beta=3, method="analytic"
    )
    assert found.rule.extra == 5


def test_each_default_is_stated_once():
    package = Path(ld.__file__).parent
    stated = re.compile(
        r"\b(alpha|beta|window|mean_steps)\b(: [\w| ]+)? ?= ?(0\.01|100?|1e8)\b[,)]"
    )
    code = {
        x.name: re.sub(r'""".*?"""', "", x.read_text("utf-8"), flags=re.S)
        for x in package.rglob("*.py")
    }
    assert [name for name, text in code.items() if stated.search(text)] == []


def test_a_rule_that_never_fires_by_chance_is_put_in_words(motor_design, tmp_path, capsys):
    motor_design.save(tmp_path / "d.json")
    rule = ["--beta", "1000", "--window", "1000"]
    assert main(["simulate", str(tmp_path / "d.json"), "--runs", "2", "--steps", "9", *rule]) == 0
    assert main(["export", str(tmp_path / "d.json"), "-o", str(tmp_path), *rule]) == 0
    text = capsys.readouterr().out + (tmp_path / "d.h").read_text()
    assert text.count("practically never") == 3
    assert not re.search(r"\binf\b", text)


def test_a_beta_that_the_designs_test_would_ignore_is_warned_of(motor_design):
    design = motor_design.with_rule(ld.Rule(test="matched"))
    result = ld.simulate(design, attack=ld.InformedAttack(), steps=300, runs=20)
    with pytest.warns(UserWarning, match="`test='chi-square'`"):
        result.summary(5)
    assert result.summary(5, test="chi-square").mean == result.detection_times(5).mean()


def test_a_report_takes_a_log_that_was_checked_by_the_default_rule(ruled, log, tmp_path):
    ld.write_report(ruled, tmp_path / "r.html", runs=5, log=ld.check_log(ruled.plant, *log))
    assert f"{ld.Rule()} (in place of" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("rule", "remedy"),
    [
        (ld.Rule(beta=1), "Raise beta"),
        (ld.Rule("both", beta=1), "Raise beta"),
        (ld.Rule("both", mean_steps=100), "Raise mean_steps"),
        (ld.Rule("both", threshold=5), "Raise threshold"),
    ],
)
def test_the_remedy_for_frequent_false_detections_names_the_test_at_fault(rule, remedy):
    assert remedy in fires_by_chance(rule)
