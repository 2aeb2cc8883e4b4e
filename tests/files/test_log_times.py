"""Dates, clocks, jitter and irregular rows."""

import datetime
import re

import numpy as np
import pytest
from dateutil.tz import gettz

from lmi_design import ArgumentError, FileError, load_log

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
START = datetime.datetime(2024, 2, 3, 23, 59, 50, 250_000)
KEPT = np.delete(np.arange(30), [7, 20, 21])


@pytest.fixture
def read(save):
    def call(stamps, title="time", separator=";", y=None, **options):
        y = range(len(stamps)) if y is None else y
        rows = [
            f"{title};u;y",
            *(f"{t};{i};{v}" for i, (t, v) in enumerate(zip(stamps, y, strict=True))),
        ]
        path = save(".csv", "\n".join(rows).replace(";", separator).encode())
        return load_log(path, u="u", y="y", **({"time": 0} | options))

    return call


def steps(log):
    return np.flatnonzero(~np.isnan(log.y[:, 0])).tolist()


def dated(form, seconds=KEPT, start=START):
    moments = [start + datetime.timedelta(seconds=float(x)) for x in seconds]
    return [form(x) if callable(form) else x.strftime(form) for x in moments]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%dT%H:%M:%S+05:30",
        "%Y/%m/%d %H:%M:%S.%f -0800",
        "%d.%m.%Y %H:%M:%S,250",
        "%d.%m.%y %H.%M.%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %H:%M:%S:250",
        "%y-%m-%d %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "%b %d, %Y %I:%M:%S %p CET",
        "%a %b %d %H:%M:%S %Y",
        "DT#%Y-%m-%d-%H:%M:%S",
        "%Y%m%d_%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y/%m/%d/%H:%M:%S.000",
        lambda x: f"-00:00:{40 - (x - START).seconds}",
        "%Y%m%d%H%M%S",
        "%H:%M:%S",
        "%H:%M:%S.%f",
        "%I:%M:%S %p",
        lambda x: f"{x.month}/{x.day}/{x.year} {x.hour % 12 or 12}:{x:%M:%S}\u202f{x:%p}",
        lambda x: f"{24 * (x.day - 2) + x.hour}:{x:%M:%S}",
        lambda x: f"{x.day} days {x:%H:%M:%S}",
        lambda x: f"{(x - START).seconds // 60}:{(x - START).seconds % 60:02}.5",
        lambda x: f"{(x - START).seconds * 1000} ms",
        lambda x: (x - START).seconds * 10**9 + 17 * 10**17,
    ],
)
def test_every_form_of_time_gives_the_same_steps_through_midnight(read, form):
    for stamps in (dated(form), dated(form)[::-1]):
        log = read(stamps)
        assert (steps(log), log.dt) == (KEPT.tolist(), 1)
    assert log.y[0, 0] == len(KEPT) - 1


@pytest.mark.parametrize("time", ["Time", "Date", ("Time", "Date")])
@pytest.mark.parametrize("separator", [";", " "])
def test_a_date_and_a_time_in_two_columns(read, time, separator):
    stamps = dated("%d.%m.%Y;%H:%M:%S", [0, 1, 2, 3, 86405, 86406, 86407])
    with pytest.warns(UserWarning, match="86,401 lost row"):
        log = read(stamps, "Date;Time", separator, time=time)
    assert steps(log) == [0, 1, 2, 3, 86405, 86406, 86407]


def test_milliseconds_in_a_column_of_their_own(read):
    stamps = [f"08:00:{i // 5:02};{i % 5 * 200}" for i in KEPT]
    log = read(stamps, "Time;Millitm", time=["Time", "Millitm"])
    assert steps(read(stamps, "Time;Millitm", time="Time")) == steps(log)
    assert (steps(log), log.dt) == (KEPT.tolist(), 0.2)


@pytest.mark.parametrize(("form", "separator"), [("%F %T", " "), ("%F %T,250", ",")])
def test_a_stamp_that_holds_the_separator(read, form, separator):
    assert (
        steps(read(dated(form.replace("%F %T", "%Y-%m-%d %H:%M:%S")), "t", separator))
        == KEPT.tolist()
    )


def test_a_day_and_a_month_that_the_column_does_not_settle(read):
    hours = np.array([0, 1, 2, 3, 20, 21, 22])
    stamps = dated("%m/%d/%Y %H:%M", 3600 * hours, datetime.datetime(2024, 2, 3, 12))
    both = "line 6.*04 February 2024 with the month first, or 02 April 2024 with the day first"
    with pytest.raises(FileError, match=both):
        read(stamps)
    assert steps(read(stamps, day_first=False)) == hours.tolist()
    with pytest.warns(UserWarning, match="lost row"):
        assert steps(read(stamps, day_first=True))[4] == 20 + 30 * 24
    later = dated("%m/%d/%Y %H:%M", 3600 * hours, datetime.datetime(2024, 2, 12, 12))
    assert steps(read(later)) == hours.tolist()


@pytest.mark.parametrize(
    "form", ["%d.%m.%Y %H:%M", "%Y-%m-%d %H:%M:%S {zone}", "%Y-%m-%dT%H:%M+0{offset}:00"]
)
@pytest.mark.parametrize(("day", "offsets"), [((3, 31), (1, 2)), ((10, 27), (2, 1))])
def test_a_change_to_or_from_summer_time(read, form, day, offsets):
    change = datetime.datetime(2024, *day, 1)  # in UTC

    def local(moment):
        offset = offsets[moment >= change]
        text = form.format(offset=offset, zone={1: "CET", 2: "CEST"}[offset])
        return (moment + datetime.timedelta(hours=offset)).strftime(text)

    log = read(dated(local, 60 * np.arange(-90, 90), change))
    assert (steps(log), log.dt) == (list(range(180)), 60)


@pytest.mark.parametrize("start", [(1, 14, 1, 30), (4, 17, 0, 30), (3, 31, 14, 30), (3, 31, 1, 10)])
def test_a_lost_hour_is_no_change_of_the_clocks(read, start):
    minutes = np.r_[:30, 90:150]
    log = read(dated("%Y-%m-%d %H:%M", 60 * minutes, datetime.datetime(2024, *start)))
    assert steps(log) == minutes.tolist()


def test_a_clock_of_twelve_hours(read):
    assert (
        steps(read(dated("%I:%M:%S", start=datetime.datetime(2024, 1, 1, 12, 59, 50))))
        == KEPT.tolist()
    )


@pytest.mark.parametrize(
    ("header", "options", "dt"),
    [
        ("time (ms)", {}, 0.002),
        ("time [min]", {}, 120),
        ("t_us", {}, 2e-6),
        ("Time/µs", {}, 2e-6),
        ("millis", {}, 0.002),
        ("time (100ms)", {}, 0.2),
        ("Time [10^-3 s]", {}, 0.002),
        ("D100", {}, 2),
        ("timeHours", {}, 7200),
        ("time;u;y\n[ms]", {}, 0.002),
        ("%time", {"time_unit": "ns"}, 2e-9),
        ("time (s)", {"time_unit": "minutes"}, 120),
    ],
)
def test_the_unit_of_time(read, header, options, dt):
    assert read(2 * KEPT, header, **options).dt == pytest.approx(dt)


@pytest.mark.parametrize(
    ("stamps", "unit", "dt"),
    [
        (17 * 10**11 + 1000 * KEPT, "ms", 1),
        (45325 + KEPT / 86400, "d", 1),
        (739285 + KEPT / 1440, "d", 60),
        ([f"08:{i:02}" for i in KEPT], "min", 60),
        ([f"08:{i:02}" for i in KEPT], "s", 1),
    ],
)
def test_a_period_with_two_readings_is_asked_for(read, stamps, unit, dt):
    with pytest.raises(FileError, match=f'two ways.*every {dt} s with `time_unit="{unit}"`'):
        read(stamps)
    assert read(stamps, time_unit=unit).dt == pytest.approx(dt)
    assert steps(read(stamps, dt=dt)) == KEPT.tolist()


def test_a_period_in_another_unit_is_pointed_out(read):
    with pytest.raises(FileError, match=r'every 20 s.*`time_unit="ms"`'):
        read(20 * KEPT, dt=0.02)


ROWS = np.arange(600)
DRAWS = np.random.default_rng(0).random(600)
CLOCKS = {
    "every 20th late": (ROWS + 0.8 * (ROWS % 20 == 19), 1),
    "a whole period late": (ROWS + (ROWS % 50 == 9), 1),
    "jitter": (ROWS + 0.3 * DRAWS, 1),
    "drifting loop": (np.cumsum(1 + 0.04 * DRAWS), 1.02),
    "64 ticks a second": (np.floor(ROWS * 0.02 * 64) / 64, 0.02),
    "the same in ms": ((np.floor(ROWS * 0.02 * 64) / 64).round(3), 0.02),
    "whole seconds": (np.floor(ROWS / 10 + 0.3), 0.1),
    "whole seconds at 20 Hz": (ROWS // 20, 0.05),
    "hundredths": ((ROWS / 60).round(2), 1 / 60),
    "bunches": (ROWS // 5 * 5 + 0.01 * DRAWS[ROWS // 5], 1),
    "heavy jitter": (ROWS + 0.9 * DRAWS, 1),
}


@pytest.mark.parametrize("name", CLOCKS)
@pytest.mark.parametrize("count", [200, 600])
def test_an_imperfect_clock_invents_no_gap(read, name, count):
    times, dt = CLOCKS[name]
    for given in (None, dt):
        log = read(times[:count], dt=given)
        assert log.y[:, 0].tolist() == list(range(count))
        assert log.dt == pytest.approx(dt, rel=0.005)


@pytest.mark.parametrize("name", CLOCKS)
def test_lost_rows_are_found_under_an_imperfect_clock(read, name):
    times, _ = CLOCKS[name]
    log = read(np.delete(times, range(300, 340)))
    assert len(log.y) == pytest.approx(600, abs=1)
    assert np.flatnonzero(np.isnan(log.y))[[0, -1]] == pytest.approx([300, 339], abs=10)


@pytest.mark.parametrize("seed", range(10))
def test_rows_lost_at_random_are_placed_exactly(read, seed):
    rng = np.random.default_rng(seed)
    kept = np.flatnonzero((rng.random(400) > rng.uniform(0.01, 0.3)) | (ROWS[:400] == 0))
    log = read(0.5 * (kept + rng.uniform(0, 0.15 * (seed % 2), len(kept))))
    assert (steps(log), log.dt) == (kept.tolist(), 0.5)


def test_evenly_spread_gaps_may_be_a_coarse_clock(read):
    times = np.floor(1.1 * ROWS[:301] + 0.01)
    with pytest.raises(FileError, match=r"two ways. It is 1 s if 30 rows were lost.*or 1\.1 s"):
        read(times)
    assert [len(read(times, dt=x).y) for x in (1, 1.1)] == [331, 301]
    with pytest.raises(FileError, match=r"two ways. It is 0\.01 s"):
        read(ROWS // 5 * 5 + 0.01 * (ROWS % 5))


def test_a_time_that_comes_twice_at_a_step(read):
    log = read([0, *range(30)], y=[5, *range(5, 35)])
    assert (log.u[:, 0].tolist(), log.dt) == (list(range(31)), 1)
    log = read([*range(10), *range(9, 30)], y=[*range(10), *range(9, 30)])
    assert (log.y[:, 0].tolist(), log.u[8:11, 0].tolist()) == (list(range(30)), [8, 10, 11])


def test_irregular_rows_are_resampled_only_to_a_given_period(read):
    times = [0, 0.3, 2.1, 2.2, 5.4, 5.55, 9, 9.1, 14]
    with pytest.raises(FileError, match=r"no steady period.*dt="):
        read(times)
    log = read(times, dt=1)
    assert log.u[:, 0].tolist() == [1, 1, 3, 3, 3, 4, 5, 5, 5, 7, 7, 7, 7, 7, 8]
    assert (steps(log), log.y[steps(log), 0].tolist()) == ([0, 2, 5, 6, 9, 14], [0, 2, 4, 5, 6, 8])


@pytest.mark.parametrize(
    "strides", [-np.log(DRAWS), 0.2 + 3 * DRAWS, 0.5 + DRAWS, np.ceil(9 * DRAWS)]
)
def test_random_strides_have_no_period(read, strides):
    with pytest.raises(FileError, match="no steady period"):
        read(strides.cumsum())


@pytest.mark.parametrize("events", [1, 30])
def test_events_between_regular_rows_are_no_steps(read, events):
    times = np.sort(np.r_[ROWS[:200], 200 * DRAWS[:events]])
    with pytest.raises(FileError, match="no steady period"):
        read(times)
    assert times[read(times, dt=1).y[:200, 0].astype(int)].tolist() == list(range(200))


def test_a_measurement_in_every_second_row_is_read_at_its_own_period(read):
    y = [i if i % 2 else "" for i in range(40)]
    assert read(range(40), y=y).dt == 1
    log = read(range(40), y=y, dt=2)
    assert log.y[:, 0].tolist() == log.u[:, 0].tolist() == list(range(1, 40, 2))


def test_times_that_were_not_named_are_still_looked_at(read):
    stamps = dated("%Y-%m-%d %H:%M:%S")
    with pytest.warns(UserWarning, match=r"3 lost row.*before line 9.*`time='when'`"):
        assert len(read(stamps, "when", time=None).y) == len(KEPT)
    for column, dt in ((stamps[:7], 1), (range(7), None)):
        with pytest.warns(UserWarning, match="turned the rows round"):
            log = read(column[::-1], time=None)
        assert (log.y[:, 0].tolist(), log.dt) == ([6, 5, 4, 3, 2, 1, 0], dt)
    with pytest.warns(UserWarning, match=r"as they stand.*does not rise"):
        read([0, 1, 2, 0, 1, 2], time=None)
    with pytest.warns(UserWarning, match="not evenly spaced"):
        read([0, 0.3, 2.1, 2.2, 5.4, 5.55, 9], time=None)
    with pytest.warns(UserWarning, match=r"every 1 s, but the period is taken as 2 s"):
        read(stamps[:7], time=None, dt=2)
    for header in ("T", "time left", "level"):
        assert read([6, 5, 4, 3], header, time=None).y[0, 0] == 0


@pytest.mark.parametrize(
    ("stamp", "cause"),
    [
        ("2024-02-30 08:00:00", "is no date"),
        ("2024-02-03 23:61:00", "more than 59"),
        ("soon", "is no date or time"),
        ("", "is no date or time"),
        ("00:00:30", "having a date"),
        ("2024-02-04 00:00:30+01:00", "having a date or an offset"),
        ("1970-01-01 00:00:00", "does not rise"),
        ("2099-01-01 00:00:00", "size limit"),
    ],
)
def test_a_bad_stamp_is_named_by_its_line(read, stamp, cause):
    stamps = dated("%Y-%m-%d %H:%M:%S")
    with pytest.raises(FileError, match=f"line 29.*{re.escape(cause)}"):
        read([*stamps, stamp, *dated("%Y-%m-%d %H:%M:%S", [40] if "size" not in cause else [])])


@pytest.mark.parametrize(
    "option", [{"time_unit": "weeks"}, {"day_first": "yes"}, {"header": -1}, {"sheet": 0}]
)
def test_bad_options(read, option):
    with pytest.raises(ArgumentError, match=next(iter(option))):
        read(range(5), **option)


@pytest.mark.parametrize("dt", [0.125, 1 / 30, 1 / 64])
def test_the_given_period_tells_lost_rows_from_a_coarse_clock(read, dt):
    kept = ROWS[ROWS % 5 != 3]
    assert steps(read(dt * kept, dt=dt)) == kept.tolist()


def test_slow_cycles_are_no_lost_rows(read):
    assert len(read(np.cumsum(1 + 0.6 * DRAWS**6)).y) == 600


def test_a_countdown_does_not_turn_the_rows(read):
    with pytest.warns(UserWarning, match="falls steadily"):
        assert read([f"00:10:{50 - i}" for i in range(20)], "left", time=None).y[0, 0] == 0
    assert read(80 * 0.8 ** ROWS[:20], "t", time=None).y[0, 0] == 0


def test_a_steady_period_keeps_all_its_digits_beside_a_gap(read):
    assert read(123.456 * KEPT).dt == pytest.approx(123.456, rel=1e-9)


def test_microseconds_since_1970(read):
    log = read([1_706_947_200_000_000 + 20_000 * k for k in KEPT])
    assert (log.dt, steps(log)) == (0.02, KEPT.tolist())


@pytest.mark.parametrize("options", [{}, {"time_unit": "ms"}])
@pytest.mark.parametrize("zero", [np.timedelta64(0, "ms"), np.datetime64("2024-02-03", "ms")])
def test_a_unit_is_applied_once(save, read, zero, options):
    path = save(".npz", {"time_ms": zero + 20 * KEPT, "u": 1.0 * KEPT, "y": 2.0 * KEPT})
    log = load_log(path, u="u", y="y", time="time_ms", **options)
    assert (log.dt, steps(log)) == (0.02, KEPT.tolist())
    assert read([f"{20 * k} ms" for k in KEPT], "time (ms)", **options).dt == 0.02


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%d %H:%M:%S %Z",
        "%Y-%m-%d %H:%M:%S GMT%z",
        "%Y-%m-%d %I:%M:%S %p UTC%z",
        "%a %b %d %H:%M:%S %Z %Y",
        "%a %b %d %Y %H:%M:%S GMT%z (Central European Standard Time)",
        "%Y-%m-%dT%H:%M:%S%z[Europe/Helsinki]",
    ],
)
@pytest.mark.parametrize(
    ("zone", "changes"),
    [
        ("Europe/London", ["2024-03-31 01:00", "2024-10-27 01:00"]),
        ("Europe/Helsinki", ["2024-03-31 01:00", "2024-10-27 01:00"]),
        ("America/New_York", ["2024-03-10 07:00", "2024-11-03 06:00"]),
        ("Australia/Sydney", ["2024-10-05 16:00", "2024-04-06 16:00"]),
    ],
)
def test_a_change_of_the_clocks_leaves_no_gap(read, form, zone, changes):
    for change in changes:
        start = datetime.datetime.fromisoformat(f"{change}Z") - datetime.timedelta(seconds=150)
        local = dated(lambda x: x.astimezone(gettz(zone)).strftime(form), 10 * KEPT, start)
        log = read(local)
        assert (log.dt, steps(log)) == (10, KEPT.tolist())


def test_zones_that_are_not_known_are_not_guessed(read):
    stamps = dated("%Y-%m-%d %H:%M:%S XYZ")
    assert steps(read(stamps)) == KEPT.tolist()
    with pytest.raises(FileError, match="line 29"):
        read([*stamps, "2024-02-04 01:00:20 XYST"])


@pytest.mark.parametrize("form", ["%m/%d/%y %H", "%d.%m.%Y %H", "%Y-%m-%dT%H", "%m/%d/%y %I %p"])
def test_a_date_and_an_hour(read, form):
    log = read(dated(form, 3600 * KEPT, datetime.datetime(2014, 6, 1)))
    assert (log.dt, steps(log)) == (3600, KEPT.tolist())


@pytest.mark.parametrize(
    "form", ["%y%m%d", "%d%m%y", "%m%d%y", "%Y%m%d", "%m/%d", "%d %b", "%b %d"]
)
@pytest.mark.parametrize("day", ["2024-02-03", "2023-02-28", "2024-02-28", "2023-12-31"])
def test_short_dates_are_settled_by_the_whole_column(read, form, day):
    start = datetime.datetime.fromisoformat(f"{day} 23:59:50")
    assert steps(read(dated(f"{form} %H:%M:%S", start=start))) == KEPT.tolist()
    if "y" in form.lower():
        log = read(dated(f"{form};%H:%M:%S", start=start), "Date;Time", time="Time")
        assert steps(log) == KEPT.tolist()


def test_short_dates_that_the_column_does_not_settle_are_asked_about(read):
    seconds = np.r_[0:10, 1440:1450] * 60
    stamps = dated("%y%m%d %H:%M", seconds, datetime.datetime(2024, 2, 3, 8))
    with pytest.raises(FileError, match=r"two ways.*day_first"):
        read(stamps)
    with pytest.warns(UserWarning, match="lost row"):
        assert steps(read(stamps, day_first=False)) == (seconds // 60).tolist()
    with pytest.raises(FileError, match=r"leap year.*as in 2024"):
        read(dated("%d %b %H:%M", seconds, datetime.datetime(2023, 2, 28, 8)))


@pytest.mark.parametrize(("form", "dt"), [("%y%m%d", 86400), ("%Y%m%d", 86400), ("%Y%m%d%H", 3600)])
def test_a_column_of_dates_in_digits_is_no_count_of_seconds(read, form, dt):
    log = read(dated(form, dt * KEPT, datetime.datetime(2024, 2, 20)), "Date", day_first=False)
    assert (log.dt, steps(log)) == (dt, KEPT.tolist())
    assert read(1_706_947_200 + KEPT, "Date").dt == 1
