"""Calibration: the rule that a log gives, what later logs keep, and which logs are refused."""

import json
import re
from dataclasses import replace

import numpy as np
import ordinary
import pytest
from ordinary import calibrated, logged, synthesized

import lmi_design as ld
from lmi_design.cli.entry import main


def named_rows(error):
    return [(int(a), int(b)) for a, b in re.findall(r"(\d+) to (\d+)", str(error.value))]


def replay_from(start, lag=1000, stop=np.inf):
    return lambda t, y, tape: tape[t - lag] if start <= t < stop else y


@pytest.mark.parametrize("gate", ["clip", "scale"])
def test_the_rule_follows_the_recipe_from_what_a_monitor_would_have_seen(gate):
    design, (u, y) = calibrated(), logged()
    if gate == "scale":
        design = ld.calibrate(synthesized().with_rule(ld.Rule(cutoff=6.635)), u, y)
    rule, monitor, peak, alarms = design.rule, ld.Monitor(design), 0, []
    for t in range(len(u)):
        alarms.append(monitor.step(y[t], u[t - 1] if t else None, command=u[t]).alarm)
        peak = max(peak, monitor.matched_statistic)
    worst = np.convolve(alarms, np.ones(rule.window)).max()
    assert (design.calibration.peak, design.calibration.worst_count) == (pytest.approx(peak), worst)
    assert rule.threshold == max(64, np.ceil(3 * peak))
    window = np.ceil(3 * 4.5 / np.log(1.02))
    recipe = {
        "clip": (window, max(np.ceil(window / 16), 4 * worst), pytest.approx(5 * 6.635, abs=0.01)),
        "scale": (500, max(125, 2 * worst), 6.635),
    }
    assert (rule.test, rule.gate, rule.window, rule.beta, rule.cutoff) == (
        "both",
        gate,
        *recipe[gate],
    )
    assert design.detector == synthesized().detector
    assert design.calibration.steps == len(u) - rule.warm_up


def test_it_stays_quiet_where_the_gaussian_rule_fires_and_catches_replays_as_stated():
    design = calibrated()
    assert ordinary.run(5000, ld.Monitor(synthesized(), test="both"), seed=1)[2]
    assert not ordinary.run(30_000, ld.Monitor(design), seed=1)[2]
    delays = [
        ordinary.run(1500, ld.Monitor(design), seed=s, events=False, received=replay_from(1100))[2][
            0
        ]
        - 1100
        for s in range(15)
    ]
    found = design.calibration
    assert np.median(delays) == pytest.approx(found.delay, rel=0.3)
    assert found.plain_delay < found.delay < found.late_delay
    text = str(design)
    assert "no rate of false detections is promised" in " ".join(text.split())
    assert f"{found.delay:.0f} steps" in text


def test_a_later_log_adds_to_the_earlier_ones_in_either_order():
    calm = ordinary.run(2000, seed=2, events=False)[:2]
    alone = ld.calibrate(synthesized(), *calm)
    assert alone.calibration.peak < calibrated().calibration.peak
    peaks = calibrated().calibration.evidence.peaks
    for first, log in ((calibrated(), calm), (alone, logged())):
        both = ld.calibrate(first, *log)
        assert both.calibration.evidence.peaks == peaks
        assert both.rule.cutoff == calibrated().rule.cutoff >= first.rule.cutoff
        assert both.rule.threshold == np.ceil(3 * dict(peaks)[both.rule.cutoff])
        assert both.calibration.steps == alone.calibration.steps + calibrated().calibration.steps
    assert ld.calibrate(alone, *calm) == alone


def test_a_rule_of_the_users_own_is_never_made_stricter():
    own = ld.Rule("both", alpha=0.02, beta=250, window=800, cutoff=30, threshold=250, warm_up=40)
    assert ld.calibrate(synthesized().with_rule(own), *logged()).rule == own
    assert ld.calibrate(synthesized().with_rule(ld.Rule(beta=60)), *logged()).rule.beta == 60


def test_another_rule_does_not_borrow_the_calibrations_claims():
    assert "logged steps" in str(calibrated())
    assert "logged steps" not in str(calibrated().with_rule(replace(calibrated().rule, beta=20)))


def test_a_lasting_disturbance_is_refused_by_its_rows_and_the_advice_works():
    u, y = (x[:4000].copy() for x in logged())
    y[2000:2300] += np.random.default_rng(0).normal(0, 40, 300)
    with pytest.raises(ld.InfeasibleError, match=r"could catch a replay.*skip=") as error:
        ld.calibrate(synthesized(), u, y)
    rows = named_rows(error)
    assert rows == [(pytest.approx(2000, abs=20), pytest.approx(2300, abs=40))]
    assert ld.calibrate(synthesized(), u, y, skip=rows).rule.beta < 60


def test_gaps_count_unless_the_monitor_ignores_them():
    u, y = (x[:3000].copy() for x in logged())
    y[1000:1080] = np.nan
    assert ld.calibrate(synthesized(), u, y).rule.beta >= 160
    y[1000:1300] = np.nan
    with pytest.raises(ld.InfeasibleError, match="`missing='ignore'`"):
        ld.calibrate(synthesized(), u, y)
    assert ld.calibrate(synthesized(), u, y, missing="ignore").rule.beta == 43


def test_a_threshold_that_the_range_cannot_reach_is_refused_by_its_rows():
    plant = replace(synthesized().plant, u_min=39.5, u_max=40.5)
    design = ld.synthesize(plant, 1.02, controller=ordinary.PI)
    u, y = ordinary.run(3000, seed=2, events=False)[:2]
    angle = abs(np.angle(design.certificate.eigenvalue))
    y[1000:1100] += 0.25 * np.sin(angle * np.arange(100))
    with pytest.raises(ld.InfeasibleError, match="That threshold is set by") as error:
        ld.calibrate(design, u, y)
    assert named_rows(error) == [(pytest.approx(1030, abs=30), pytest.approx(1130, abs=30))]
    assert ld.calibrate(design, u, y, skip=[(1000, 1130)]).rule.threshold < 80


@pytest.mark.parametrize(
    ("received", "reason"),
    [
        (replay_from(2000, stop=2200), "repeats earlier samples"),
        (replay_from(2000, lag=1, stop=2200), "frozen"),
    ],
)
def test_a_replay_in_a_log_without_the_generator_is_reported(received, reason):
    u, y, _ = ordinary.run(3000, seed=3, received=received)
    with pytest.raises(ld.ArgumentError, match=reason) as error:
        ld.calibrate(synthesized(), u, y)
    assert named_rows(error) == [(pytest.approx(2000, abs=2), pytest.approx(2200, abs=2))]
    assert ld.calibrate(synthesized(), u, y, skip=[(1990, 2300)]).calibration.steps < 2700


@pytest.mark.parametrize("design", [synthesized, calibrated])
def test_a_forgery_that_repeats_nothing_is_reported_by_its_growth(design):
    other = ordinary.run(3000, seed=9, events=False)[1]
    u, y, _ = ordinary.run(
        3000,
        ld.Monitor(calibrated()),
        seed=3,
        events=False,
        received=lambda t, y, tape: other[t] if 2000 <= t < 2300 else y,
    )
    with pytest.raises(ld.ArgumentError, match="grows as it does under a replay") as error:
        ld.calibrate(design(), u, y)
    assert all(1950 < a < b < 2500 for a, b in named_rows(error))


@pytest.mark.parametrize("design", [synthesized, calibrated])
@pytest.mark.parametrize("seed", range(4))
def test_a_log_that_ends_in_the_detection_of_a_noisy_replay_is_not_learnt(design, seed):
    def received(t, y, tape):
        return tape[t - 1100] + 0.003 * np.sin(t * t) if t >= 1500 else y

    u, y, (end,) = ordinary.run(2000, ld.Monitor(calibrated()), seed=seed, received=received)
    with pytest.raises(ld.ArgumentError, match=r"a replay.*skip=") as error:
        ld.calibrate(design(), u[: end + 1], y[: end + 1])
    assert named_rows(error)[-1] == (pytest.approx(end - 75, abs=80), pytest.approx(end, abs=5))
    assert "may have been a replay" in ld.check_log(calibrated(), u, y).verdict


def test_a_false_detection_is_learnt_on_the_users_word():
    def load(t):
        return 2 * np.sin(0.28 * t) * (1500 <= t < 1560)

    u, y, fired = ordinary.run(2000, ld.Monitor(calibrated()), events=False, load=load)
    assert fired
    with pytest.raises(ld.ArgumentError, match="learn_detections=True"):
        ld.calibrate(calibrated(), u, y)
    design = ld.calibrate(calibrated(), u, y, learn_detections=True)
    assert not ordinary.run(2000, ld.Monitor(design), events=False, load=load)[2]


def test_a_rougher_log_without_the_generator_is_learnt_with_a_warning():
    u, y, _ = ordinary.run(2000, events=False, load=lambda t: 2.5 * np.sin(0.28 * t) * (t > 1900))
    with pytest.warns(UserWarning, match=r"earlier rule fires at rows 19\d\d to 1999"):
        assert ld.calibrate(calibrated(), u, y).rule.threshold > 3 * calibrated().rule.threshold


def test_a_sentinel_is_named():
    u, y = (x[:2000].copy() for x in logged())
    y[700] = -999
    with pytest.warns(UserWarning, match="at row 700.* as NaN"):
        ld.calibrate(synthesized(), u, y)
    y[700] = np.nan
    assert ld.calibrate(synthesized(), u, y).rule.beta == 43


def test_the_stated_delay_holds_on_a_plant_that_is_quieter_than_its_model():
    plant = replace(synthesized().plant, Q=25 * synthesized().plant.Q, R=0.25, drift=0.08)
    design = ld.calibrate(ld.synthesize(plant, 1.02, controller="external"), *logged())
    runs = (
        ordinary.run(1500, ld.Monitor(design), seed=s, events=False, received=replay_from(1100))
        for s in range(15)
    )
    delay = np.median([x[2][0] - 1100 for x in runs])
    assert design.calibration.delay == pytest.approx(delay, rel=0.2)
    assert delay > 1.2 * calibrated().calibration.delay


def test_ordinary_logs_are_not_taken_for_replays():
    for seed in range(4):
        u, y, _ = ordinary.run(4000, ld.Monitor(calibrated()), seed=10 + seed)
        assert ld.calibrate(calibrated(), u, y).calibration.trial.passed


def test_rows_that_were_saved_twice_are_left_out_with_a_warning():
    u, y = (np.concatenate([x[:2000], x[1800:3000]]) for x in logged())
    with pytest.warns(UserWarning, match="rows 2000 to 2199 .* not learnt"):
        assert ld.calibrate(synthesized(), u, y).calibration.steps < 3000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip": [(0, 9700)]}, "299 usable rows.*Record at least"),
        ({"skip": (5, 9)}, "list of pairs"),
        ({"skip": [range(5, 7)]}, "list of pairs"),
        ({"skip": [(9, 5)]}, "last row"),
        ({"skip": [(10_000, 10_001)]}, "first row"),
        ({"generator_running": "yes"}, "generator_running"),
        ({"missing": "drop"}, "missing"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ld.ArgumentError, match=message):
        ld.calibrate(synthesized(), *logged(), **options)


@pytest.mark.slow
def test_it_needs_no_model_of_the_controller_and_works_under_the_lqg():
    plant = synthesized().plant
    blind = ld.calibrate(ld.synthesize(plant, 1.02, controller="external"), *logged())
    assert blind.rule == calibrated().rule
    assert blind.calibration.delay == pytest.approx(calibrated().calibration.delay, rel=0.15)
    own = ld.calibrate(ld.synthesize(plant, 1.02), *logged())
    assert not len(ld.check_log(own, *logged(1)).detections)
    assert ld.simulate(own, attack=ld.InformedAttack(), steps=400, runs=50).summary().share == 1


def test_a_file_keeps_the_calibration_and_a_damaged_one_is_refused(tmp_path):
    u, y, _ = ordinary.run(2000, ld.Monitor(calibrated()), seed=4)
    design = ld.calibrate(calibrated(), u, y)
    design.save(path := tmp_path / "d.json")
    assert ld.load_design(path) == design
    assert ld.load_design(path).calibration.trial == design.calibration.trial is not None
    stored = json.loads(path.read_text())
    for change in ({"peaks": []}, {"delay": -1}, {"logs": [[1]]}, {"trial": {}}, {"rule": {}}):
        path.write_text(json.dumps(stored | {"calibration": stored["calibration"] | change}))
        with pytest.raises(ld.FileError):
            ld.load_design(path)


def test_the_command(tmp_path, capsys):
    synthesized().save(file := tmp_path / "d.json")
    rows = np.column_stack(logged())[:3000]
    np.savetxt(log := tmp_path / "log.csv", rows, delimiter=",", header="heat,temp", comments="")
    words = ["calibrate", str(file), str(log), "-u", "heat", "-y", "temp"]
    assert main(words) == 0
    assert "Not saved" in capsys.readouterr().out
    assert main([*words, "--skip", "5", "100-200", "-o", str(file), "--json"]) == 0
    expected = ld.calibrate(synthesized(), *rows.T, skip=[(5, 5), (100, 200)])
    assert json.loads(capsys.readouterr().out)["rule"]["threshold"] == expected.rule.threshold
    assert ld.load_design(file).calibration.steps == expected.calibration.steps
    assert main([*words, "-o", str(log)]) == 1
    assert log.read_text().startswith("heat")


@pytest.mark.parametrize("design", [synthesized, calibrated])
@pytest.mark.filterwarnings("ignore:.*earlier logs")
def test_no_field_of_the_users_rule_is_lowered(design):
    own = ld.Rule("both", alpha=0.001, beta=600, window=2000, cutoff=1000, threshold=5000)
    rule = ld.calibrate(design().with_rule(own), *logged()).rule
    assert replace(rule, warm_up=None) == own


def test_a_cutoff_above_those_that_were_measured_starts_the_evidence_anew():
    raised = calibrated().with_rule(replace(calibrated().rule, cutoff=2000))
    with pytest.warns(UserWarning, match="earlier logs"):
        assert ld.calibrate(raised, *logged(steps=4000)).rule.cutoff >= 2000
