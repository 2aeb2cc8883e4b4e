"""Random logs in random layouts come back as the same numbers, or with an error that says why."""

import datetime
import warnings

import numpy as np
import pytest
from dateutil.tz import gettz

import lmi_design as ld

STARTS = ["2024-02-03 08:00", "2023-12-31 21:59", "2024-03-31 00:59", "2024-10-27 00:59"]
FORMS = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]
FORMS += ["%d/%m/%y %H:%M:%S %Z", "%d %b %Y %H:%M:%S GMT%z", "%y%m%d %H:%M:%S", "%d-%b %H:%M:%S"]
QUALITIES = [("Quality", "Good", "Bad"), ("Quality", 192, 24), ("StatusCode", 0, 2**31)]
QUALITIES += [("Quality", 0, 1)]
NAMES = [
    ("OP", "PV"),
    ("m³/h", "m3/h"),
    ("Stellgröße [%]", "Füllstand [m]"),
    ("FC101.OP", "FC101.PV"),
]


def random_log(rng):
    """Return a file's bytes, the arguments that name its columns, and the true u, y and period."""

    def pick(items):
        return items[rng.integers(len(items))]

    count, dt = rng.integers(30, 60), pick([2, 5, 10, 60])
    values = np.round(rng.normal(50, 20, (count, 2)) * pick([0.01, 1, 100]), pick([1, 2, 4]))
    kept = np.delete(np.arange(count), rng.integers(14, count - 14, rng.integers(3)))
    start = datetime.datetime.fromisoformat(pick(STARTS) + "Z")
    zone, form = (
        gettz(pick(["UTC", "Europe/London", "Europe/Helsinki"])),
        pick([*FORMS, "ms", "us"]),
    )
    separator, names, quality = pick(",;\t|"), pick(NAMES), pick([None, None, *QUALITIES])
    mark = "." if separator == "," else pick(".,")
    bad = (rng.random((count, 2)) < 0.05) & (quality is not None)

    def stamp(k):
        moment = start + datetime.timedelta(seconds=int(k * dt))
        if form in ("ms", "us"):
            return k * dt * 1000 if form == "ms" else int(moment.timestamp()) * 10**6
        return moment.astimezone(zone).strftime(form)

    def cells(k, i):
        number = f"{0 if bad[k, i] else values[k, i]}".replace(".", mark)
        return [number, *([quality[1 + bad[k, i]]] if quality else [])]

    time, marks = "Time (ms)" if form == "ms" else "Time", [quality[0]] if quality else []
    layout, order = pick(["wide", "own clocks", "tags"]), kept[:: pick([1, 1, -1])]
    if layout == "wide":
        header = [time, *(x for name in names for x in (name, *marks))]
        rows = [[stamp(k), *cells(k, 0), *cells(k, 1)] for k in order]
    elif layout == "own clocks":  # the input has every row, and the output lacks some
        header = [x for name in names for x in (time, name, *marks)]
        rows = [[stamp(k), *cells(k, 0)] for k in range(count)]
        rows = [
            x + ([stamp(order[i]), *cells(order[i], 1)] if i < len(order) else [""] * len(x))
            for i, x in enumerate(rows)
        ]
    else:
        header = ["Tag", time, "Value", *marks]
        rows = [[names[i], stamp(k), *cells(k, i)] for k in order for i in range(2)]
    lines = pick([[], ["Unit 7 trend", ""], ["# exported"]])
    lines += [separator.join(map(pick(["{}", '"{}"']).format, x)) for x in (header, *rows)]
    text = pick(["\n", "\r\n"]).join([*lines, *pick([[], [""]])])
    truth, lost = np.where(bad, np.nan, values), np.setdiff1d(np.arange(count), kept)
    truth[lost, layout == "own clocks" :] = np.nan
    columns = {"u": names[0], "y": names[1], "time": header.index(time)}
    return text.encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), columns, truth, dt


@pytest.mark.parametrize("seed", range(4))
def test_a_random_log_is_read_back_or_its_doubt_is_named(seed, save):
    rng, asked = np.random.default_rng(seed), 0
    for _ in range(100):
        content, columns, truth, dt = random_log(rng)
        with warnings.catch_warnings(action="error", category=UserWarning):
            try:
                log = ld.load_log(save(".csv", content), **columns)
            except ld.FileError as error:
                if "good" not in error.arguments:
                    raise
                asked += 1
                log = ld.load_log(save(".csv", content), **columns, good=0)
        np.testing.assert_array_equal(np.hstack(log), truth, err_msg=str(content[:300]))
        assert (log.dt, log.input_names, log.output_names) == (dt, (columns["u"],), (columns["y"],))
    assert 0 < asked < 30
