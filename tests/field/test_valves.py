"""The guide's four steps on a heater whose valve or gain is not ideal."""

import functools
from dataclasses import replace

import numpy as np
import ordinary
import pytest

import lmi_design as ld

KNOWN = ordinary.SITE | {"seconds": 100}


def backlash(position, u):
    return min(max(position, u - 3), u + 3)


def scaled(gain):
    return lambda position, u: 40 + gain * (u - 40)


def trial_log(valve, steps=2000, **options):
    monitor = ld.Monitor(ordinary.commissioned(), **{"trial": True} | options)
    return ordinary.run(steps, monitor, seed=3, valve=valve, stop=True)[:2]


def after(trial):
    return ld.commission(*ordinary.logged(steps=4000), **KNOWN, trial=trial)


@pytest.fixture
def first_design_known(monkeypatch):
    """Skip the search for the first design, which is the same in every test."""
    from lmi_design.field.planner import Planner

    first, design = ordinary.commissioned(), Planner.design
    first = replace(first, rule=None, calibration=None)
    monkeypatch.setattr(
        Planner, "design", lambda x, *a, **k: design(x, *a, **k) if len(x.logs) > 1 else first
    )


@functools.cache
def with_backlash():
    return after(trial_log(backlash))


def test_the_default_stands_a_fall_of_the_gain_and_stays_quiet_in_the_range_that_it_states():
    design = ordinary.commissioned()
    assert design.limits.min_gain == 0.3
    assert design.gain_range[0] <= 0.3
    low, high = design.calibration.quiet_gains
    assert design.gain_range[0] < low <= 0.7 < 1.4 <= high < design.gain_range[1]
    assert f"quiet from {low:g} to {high:g} times" in str(design)
    for gain in (low, high):
        assert not ordinary.run(5000, ld.Monitor(design), seed=4, valve=scaled(gain))[2]


def test_the_price_is_what_the_loop_then_pays():
    design, price = ordinary.commissioned(), ordinary.commissioned().calibration.price
    for activity, monitor in ((price.today, None), (price.expected, ld.Monitor(design))):
        u, y, _ = ordinary.run(4000, monitor, seed=5, events=False)
        assert activity.scatter[0] == pytest.approx(y.std(), rel=0.1)
        assert activity.travel[0] == pytest.approx(np.abs(np.diff(u)).mean(), rel=0.15)
    assert price.expected.scatter > price.today.scatter
    assert price.expected.reversals > price.today.reversals
    assert not price.tried
    assert f"{float(f'{3600 * price.today.travel[0]:.3g}'):,g} today" in str(design)
    assert ld.quiet_operation(design).error.tolist() == list(price.expected.scatter)


def test_reversals_are_counted_beyond_half_a_percent_of_the_range():
    from lmi_design.field.price import _reversals

    wave = np.sin(np.arange(1000) * 2 * np.pi / 20)[:, None]
    counts = [_reversals(ordinary.model(u_min=0, u_max=100), x * wave).item() for x in (0.2, 0.3)]
    assert counts == [0, 99]


@pytest.mark.slow
def test_a_trial_teaches_the_dead_band_and_the_new_design_keeps_its_promises(tmp_path):
    first, design = ordinary.commissioned(), with_backlash()
    assert ordinary.run(3000, ld.Monitor(first), seed=6, valve=backlash)[2]
    assert 3 < design.plant.deadband.item() < 5
    assert design.deadline.met
    assert design.deadline.steps == 100
    assert not ordinary.run(8000, ld.Monitor(design), seed=6, valve=backlash)[2]
    y = ordinary.run(3000, ld.Monitor(design), seed=7, valve=backlash, events=False)[1]
    calibration = design.calibration
    assert calibration.price.tried
    assert calibration.price.expected.scatter[0] == pytest.approx(y[300:].std(), rel=0.25)
    assert calibration.trial.passed
    assert len(calibration.evidence.logs) == 2
    ((low, high),), tried = calibration.trial.outputs, trial_log(backlash)[1]
    assert tried.min() < low < np.median(tried) < high < tried.max()
    design.save(tmp_path / "design.json")
    assert ld.load_design(tmp_path / "design.json") == design


@pytest.mark.slow
def test_replays_are_caught_in_time_on_that_valve():
    def replay(t, y, tape):
        return tape[t - 300] if t >= 500 else y

    options = {"valve": backlash, "received": replay, "events": False, "stop": True}
    times = [ordinary.run(700, ld.Monitor(with_backlash()), seed=x, **options)[2] for x in range(8)]
    assert all(500 <= x[0] <= 600 for x in times)


@pytest.mark.slow
def test_a_later_log_of_that_valve_passes_and_calibrates():
    design = with_backlash()
    log = ordinary.run(2500, ld.Monitor(design), seed=8, valve=backlash)[:2]
    assert ld.check_log(design, *log).believable


@pytest.mark.usefixtures("first_design_known")
@pytest.mark.slow
def test_an_ideal_valve_gets_no_dead_band():
    design = after(trial_log(None))
    assert not design.plant.deadband.any()
    assert design.calibration.trial.response == pytest.approx(1, abs=0.3)
    assert design.limits.min_gain == 0.3


@pytest.mark.slow
def test_a_gain_that_runs_away_is_learnt_and_the_advice_leads_to_a_quiet_monitor():
    valve, log = scaled(0.25), ordinary.logged(steps=4000)
    with pytest.raises(ld.InfeasibleError, match=r"logs' gains.*00 steps.*new trial"):
        after(trial_log(scaled(0.22)))
    known = ordinary.SITE | {"steps": 200}

    def tried(design):
        return ordinary.run(3000, ld.Monitor(design, trial=True), seed=9, valve=valve)[:2]

    with pytest.warns(UserWarning, match=r"had 0\.2\d* times.*a trial of its own"):
        design = ld.commission(*log, **known, trial=tried(ld.commission(*log, **known)))
    assert design.calibration.trial is None
    design = ld.calibrate(design, *tried(design))
    assert design.calibration.trial.passed
    assert not any(ordinary.run(6000, ld.Monitor(design), valve=x)[2] for x in (valve, None))


@pytest.mark.usefixtures("first_design_known")
@pytest.mark.parametrize(
    ("trial", "error", "words"),
    [
        (lambda: ordinary.logged(steps=4000), ld.ArgumentError, "made without"),
        (lambda: ordinary.logged(seed=1, steps=2000), ld.ArgumentError, "made without"),
        (lambda: trial_log(backlash, trial=False), ld.InfeasibleError, "fired at row.*sticks"),
        (lambda: trial_log(lambda position, u: 40), ld.InfeasibleError, "is stuck"),
        (lambda: trial_log(None, steps=200), ld.ArgumentError, "too few"),
        (lambda: trial_log(None, steps=330), ld.ArgumentError, "too few"),
        (lambda: ordinary.logged()[0], ld.ArgumentError, "a pair"),
        (lambda: (np.ones((9, 2)), np.ones(9)), ld.ArgumentError, "log of the trial"),
    ],
)
def test_a_log_that_is_no_good_trial_is_diagnosed(trial, error, words):
    with pytest.raises(error, match=words):
        after(trial())


def test_calibrate_diagnoses_a_trial_that_fired_early_and_one_that_cycles():
    design, early = ordinary.commissioned(), trial_log(backlash, trial=False)
    assert len(early[0]) < 1000
    for log in (early, trial_log(backlash)):
        with pytest.raises(ld.InfeasibleError, match="sticks or has play") as caught:
            ld.calibrate(design, *log)
        assert "trial" in caught.value.arguments


def test_only_the_rows_with_the_signal_count_as_the_trial():
    design = ordinary.commissioned()
    on, off = trial_log(None, steps=1500), ordinary.logged(seed=1, steps=3000)
    check = ld.check_log(design, *(np.concatenate(x) for x in zip(on, off, strict=True)))
    assert 1000 < check.trial.steps <= 1500


def test_another_designs_signal_is_no_trial_but_a_rounded_log_is():
    design = ordinary.commissioned()
    band = tuple(1.5 * x for x in design.limits.band)
    other = ld.synthesize(design.plant, design.delta, band=band, controller="external")
    log = ordinary.run(2000, ld.Monitor(other, trial=True), seed=3)[:2]
    assert ld.check_log(design, *log).trial is None
    assert ld.check_log(design, *(x.round(1) for x in trial_log(None))).trial.passed


def test_a_log_with_a_wide_spread_of_gains_lowers_min_gain():
    from lmi_design.field.filtered import Filtered, Recording
    from lmi_design.field.gains import Moves, min_gain_for

    design, halves = ordinary.commissioned(), []
    for seed, gain in enumerate((0.4, 1.3)):
        options = {"moved": lambda t: 6 * (t // 250 % 2), "events": False, "valve": scaled(gain)}
        halves.append(ordinary.run(1500, seed=seed, **options)[:2])
    u, y = (np.concatenate(x)[:, None] for x in zip(*halves, strict=True))
    filtered = Filtered.of(design.plant, Recording.of(design.plant, u, y), 30)
    gains = Moves.of(design.plant, filtered, filtered.counted).extremes()
    assert gains == pytest.approx([0.4, 1.3], abs=0.07)
    assert [min_gain_for(x, design.loop) for x in (1, 0.4, 0.01)] == [0.3, 0.2, 0.1]


def test_a_short_log_with_the_signal_is_no_trial_and_the_advised_length_is():
    design = ordinary.commissioned()
    with pytest.warns(UserWarning, match="too short to count as a trial.*3000 steps"):
        assert ld.calibrate(design, *trial_log(None, steps=330)).calibration.trial is None
    assert ld.calibrate(design, *trial_log(None, steps=3000)).calibration.trial.passed


def test_loads_that_the_controller_cancels_are_not_taken_for_a_low_gain():
    from lmi_design.field.filtered import Filtered, Recording
    from lmi_design.field.gains import Moves

    plant = ordinary.commissioned().plant
    u, y = ordinary.run(3000, events=False, load=lambda t: 6 * np.sin(t / 12) * (t % 400 < 75))[:2]
    filtered = Filtered.of(plant, Recording.of(plant, u[:, None], y[:, None]), 30)
    moves = Moves.of(plant, filtered, filtered.counted)
    assert moves.large > 2
    assert moves.extremes() == pytest.approx([1, 1], abs=0.1)
    low = moves._replace(rows=np.arange(3), gains=np.full(3, 0.2), sudden=np.zeros(3, bool))
    assert low.extremes().tolist() == [1, 1]
    assert low._replace(sudden=np.ones(3, bool)).extremes().tolist() == [0.2, 1]


@pytest.mark.slow
def test_a_restored_deadline_that_costs_far_more_says_so():
    with pytest.warns(UserWarning, match="times the loss"):
        faster = ld.restore_deadline(ordinary.commissioned(), steps=65)
    assert faster.loss > 3 * ordinary.commissioned().loss
