"""Signals with times and qualities of their own, their names, and other vendors' layouts."""

import datetime

import numpy as np
import pytest

import lmi_design as ld
from lmi_design.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN, START = np.nan, datetime.datetime(2024, 2, 3, 8)


@pytest.fixture
def read(save):
    def call(header, rows, u="OP", y="PV", encoding="utf-8", **options):
        lines = [header, *(x if isinstance(x, str) else ",".join(map(str, x)) for x in rows)]
        return ld.load_log(save(".csv", "\n".join(lines).encode(encoding)), u=u, y=y, **options)

    return call


def same(log, u, y):
    np.testing.assert_array_equal(np.hstack(log), np.transpose([u, y]))


def at(second):
    return START + datetime.timedelta(seconds=second)


@pytest.mark.parametrize(
    ("header", "u", "y", "form"),
    [
        ("OP Time,OP Value,PV Time,PV Value", "OP Value", "PV Value", "{0},{1},{2},{3}"),
        ("OP,OP_ts,PV,PV_ts", "OP", "PV", "{1},{0},{3},{2}"),
        ("Time PV,Time OP,OP,PV", "OP", "PV", "{2},{0},{1},{3}"),
        ("Time,OP,Time,PV", "OP", "PV", "{0},{1},{2},{3}"),
        ("Time,OP,Time.1,PV", "OP", "PV", "{0},{1},{2},{3}"),
        ("t1,OP,t2,PV", "OP", "PV", "{0},{1},{2},{3}"),
        ("OPTime,OP,PVTime,PV", "OP", "PV", "{0},{1},{2},{3}"),
        ("T Time,T,F Time,F", "T", "F", "{0},{1},{2},{3}"),
        ("Time,OP,Time_y,PV", "OP", "PV", "{0},{1},{2},{3}"),
        ("Time,OP,PV Time,PV", "OP", "PV", "{0},{1},{2},{3}"),
        ("OP,Timestamp,Quality,PV,Timestamp,Quality", "OP", "PV", "{1},{0},Good,{3},{2},Good"),
        ("OP,,PV,\nTime,Value,Time,Value", 1, 3, "{0},{1},{2},{3}"),
    ],
)
@pytest.mark.parametrize("clock", [at, float])
@pytest.mark.parametrize("outputs", [8, 16])
def test_each_signal_is_placed_on_its_own_clock(read, header, u, y, form, clock, outputs):
    """The input is logged from second 0, and the output from second 3."""
    inputs = [(clock(k), k + 0.5) for k in range(12)] + [("", "")] * 4
    measured = [(clock(k), -k) for k in range(3, 3 + outputs)] + [("", "")] * 8
    rows = [form.format(*inputs[k], *measured[k]) for k in range(max(12, outputs))]
    seconds = np.arange(3, 3 + outputs)
    for time in (None, form.split(",").index("{0}"), form.split(",").index("{2}")):
        log = read(header, rows, u, y, time=time)
        same(log, np.minimum(seconds, 11) + 0.5, -seconds)
        assert log.dt == 1


def test_own_clocks_of_a_date_and_a_time_and_in_arrays(read, save):
    rows = [
        (at(k).date(), at(k).time(), k, at(k + 2).date(), at(k + 2).time(), k + 2) for k in range(6)
    ]
    same(read("Date,Time,OP,Date,Time,PV", rows), [2, 3, 4, 5, 5, 5], range(2, 8))
    shared = [x[:3] + x[4:] for x in rows]
    same(read("Date,OP Time,OP,PV Time,PV", shared), [2, 3, 4, 5, 5, 5], range(2, 8))
    k, zero = np.arange(6), np.datetime64("2024-02-03T08:00:00")
    path = save(".npz", {"t_u": zero + k, "u": 1.0 * k, "t_y": zero + k + 2, "y": k + 2.0})
    same(ld.load_log(path, u="u", y="y"), [2, 3, 4, 5, 5, 5], range(2, 8))


@pytest.mark.parametrize(
    "other", ["Cycle Time", "uptime", "T", "Run time (h)", "PV time", "OP Time", "OP Ts", "OP Tout"]
)
def test_a_signal_that_is_named_like_a_time_is_no_clock(read, other):
    log = read(
        f"Time,OP,{other},PV",
        [(k, k, 7 + 2 * (k % 2 if "PV" in other else k), -k) for k in range(5)],
        time="Time",
    )
    same(log, range(5), -np.arange(5))


def test_times_that_may_or_may_not_be_a_signals_own_are_pointed_out(read):
    rows = [(at(k), k, at(k + 3), k) for k in range(5)]
    for header in ("Time,OP,Timestamp,PV", "PC Time,OP,PLC Time,PV"):
        with pytest.warns(UserWarning, match="paired by row"):
            same(read(header, rows, time=0), range(5), range(5))
    same(
        read("PC Time,Seq,PLC Time,OP,PV", [(*x, -x[1]) for x in rows], time=0),
        range(5),
        -np.arange(5),
    )
    same(read("Time,OP,PV,PV Date", [(at(k), k, k, at(0)) for k in range(5)]), range(5), range(5))


def test_own_clocks_may_be_coarse(read):
    rows = [(k // 2, k // 2, k // 2 + 3, k // 2 + 3) for k in range(40)]
    log = read("OP Time,OP,PV Time,PV", rows)
    assert np.abs(log.u - log.y)[:30].max() <= 1


def test_clocks_that_do_not_overlap_are_refused(read):
    with pytest.raises(ld.FileError, match=r"'OP' end 3595 s before those of 'PV'"):
        read("Time,OP,Time,PV", [(at(k), k, at(3600 + k), k) for k in range(6)])


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("StatusCode", 0, 2**31 + 0x50000),
        ("StatusCode", "0x00A20000", "0x80310000"),
        ("Status", 0, -2147155968),
        ("StatusCode", 0, '"2,147,483,648"'),
        ("StatusCode", "Good", "BadNotConnected"),
        ("StatusCode", "GoodLocalOverride", "UncertainLastUsableValue"),
        ("OPCQuality", 192, 0),
        ("Data Quality", 216, 64),
        ("Quality", "Good", "Doubtful"),
        ("Status", "Running", "Comm Fail"),
        ("Valid", True, False),
        ("IsGood", 1, 0),
        ("Questionable", False, True),
        ("Sensor Status", "OK", "NOK"),
        ("Quality Flag", "Good", "Not Good"),
        ("Quality,QualityDetail", "0,192", "1,65536"),
        ("Quality,OPCQuality", "0,192", "1,24"),
    ],
)
def test_a_bad_quality_makes_a_gap_in_its_row(read, name, good, bad):
    rows = [(k, k, 10 + k, bad if k == 2 else good) for k in range(4)]
    log = read(f"Time,OP,PV,{name}", rows, time="Time")
    same(log, [0, 1, NAN, 3], [10, 11, NAN, 13])
    assert "1 bad value(s) of PV" in log.notes[-1]


@pytest.mark.parametrize(
    "header",
    [
        "OP,OP Quality,PV,PV Quality",
        "OP,Quality,PV,Quality",
        "OP,Status,PV,Status.1",
        "OP,Quality1,PV,Quality2",
        "FIC1.OP,FIC1.Quality,LIC2.PV,LIC2.Quality",
        "Level (%),Level (%) Quality,Level (m),Level (m) Quality",
        "OP (%),OP.Q,PV (m),PV.Q",
        "OP.Value,OP.StatusCode,PV.Value,PV.StatusCode",
    ],
)
def test_each_signal_may_have_its_own_quality(read, header):
    rows = [(k, "Bad" if k == 1 else "Good", k, "Bad" if k == 2 else "Good") for k in range(4)]
    same(read(header, rows, 0, 2), [0, NAN, 2, 3], [0, 1, NAN, 3])


def test_a_value_is_bad_if_any_of_its_qualities_says_so(read):
    rows = [(k, k, "Bad" if k == 1 else "Good", 0 if k == 2 else 192) for k in range(4)]
    same(read("OP,PV,Status,OPCQuality", rows), *[[0, NAN, NAN, 3]] * 2)
    codes = [2**31 + 2**16 * k if k < 15 else 0 for k in range(40)]
    assert np.isnan(read("OP,PV,StatusCode", [(1, 1, x) for x in codes]).y).sum() == 15
    same(read("OP,PV,Quality", [(k, k, k) for k in range(20)]), range(20), range(20))


def test_a_bad_input_is_not_bridged_when_the_log_is_resampled(read):
    rows = [(t, t, "Bad" if t == 2 else "Good", t) for t in (0, 0.3, 1, 2, 2.9, 4, 4.2, 5)]
    assert np.isnan(read("t,OP,OP Quality,PV", rows, time="t", dt=1).u[:, 0]).nonzero()[0] == [2]


def test_codes_that_vendors_use_differently_are_asked_about(read, save, capsys):
    header, rows = "OP,PV,Quality", [(k, k, int(k == 2)) for k in range(4)]
    with pytest.raises(ld.FileError, match="differ between vendors") as error:
        read(header, rows)
    assert error.value.arguments == ("good",)
    same(read(header, rows, good=0), [0, 1, NAN, 3], [0, 1, NAN, 3])
    same(read(header, rows, good=[0, "1"]), range(4), range(4))
    assert (
        main(
            [
                "inspect",
                str(save(".csv", b"a,b,Quality\n1,2,0\n1,2,1\n")),
                "-u",
                "a",
                "-y",
                "b",
                "--good",
                "0",
            ]
        )
        == 0
    )
    assert "1 gap(s)" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="good="):  # a status may be a pump's
        same(read("OP,PV,Status", rows), range(4), range(4))
    tags = [(name, k, k, int(k == 2 and name == "PV")) for k in range(4) for name in ("OP", "PV")]
    with pytest.raises(ld.FileError, match="good="):
        read("Tag,Time,Value,Quality", tags)
    same(read("Tag,Time,Value,Quality", tags, good=0), range(4), [0, 1, NAN, 3])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Quality", np.linspace(0.9, 0.99, 20)),
        ("Quality", range(180, 220, 2)),
        ("Q", [3, 4] * 10),
        ("Q (m3/h)", [192, 191] * 10),
        ("Quality (%)", [95, 96] * 10),
        ("OP Status", [True, False] * 10),
        ("Air Quality", [1, 2] * 10),
        ("Pump Status", ["Fault", "On"] * 10),
        ("Status", ["Heating", "Idle"] * 10),
    ],
)
def test_a_measurement_that_is_named_like_a_quality_marks_nothing(read, name, values):
    same(read(f"OP,PV,{name}", [(k, k, x) for k, x in enumerate(values)]), range(20), range(20))


SCOPE = [
    "Name\tScope Project",
    "File\tC:\\run.csv",
    "Starttime of export\t133514208000000000\tSaturday, 3 February 2024\t08:00:00.000",
    "",
]
SETTINGS = {"SymbolComment": "", "Data-Type": "REAL64", "SampleTime[ms]": 10, "VariableSize": 8}
SETTINGS |= {
    "IndexGroup": 16448,
    "NetID": "10.0.0.1.1.1",
    "Port": 851,
    "Offset": 0,
    "ScaleFactor": 1,
}


@pytest.mark.parametrize("own_times", [False, True])
@pytest.mark.parametrize("last", [[], [""]])
def test_a_twincat_scope(read, own_times, last):
    def row(key, u, y):
        return "\t".join(map(str, [key, u, key, y] if own_times else [key, u, y]))

    top = [*SCOPE, row("Name", "OP", "PV"), *(row(k, x, x) for k, x in SETTINGS.items()), *last]
    log = read("\n".join(top), [row(10 * k, f"{k},5", -k) for k in range(30)] + ["EOF"])
    same(log, np.arange(30) + 0.5, -np.arange(30))
    assert log.dt == 0.01


def test_good_settles_only_the_codes_that_are_not_known(read):
    rows = [(k, 192 * (k != 1), k, int(k == 2), k % 2) for k in range(4)]
    same(read("OP,OP Quality,PV,PV Quality,Run", rows, good=0), [0, NAN, 2, 3], [0, 1, NAN, 3])
    same(read("OP,x,PV,Quality,Status", rows, good=0), [0, 1, NAN, 3], [0, 1, NAN, 3])
    same(read("OP,x,PV,y,Status", rows, good=0), [0, NAN, 2, NAN], [0, NAN, 2, NAN])
    same(read("OP,Quality,PV,y,z", rows, good=[0, 192]), range(4), range(4))
    with pytest.warns(UserWarning, match="was not used"):
        read("OP,x,PV,y,z", rows, good=0)


def test_inspect_shows_the_qualities(save, capsys):
    path = str(save(".csv", b"Time,OP,PV,Quality\n0,1,2,0\n1,1,2,1\n2,1,2,0\n"))
    for flags, words in (([], "--good"), (["--good", "0"], "1 bad value")):
        assert main(["inspect", path, *flags]) == 0
        assert words in capsys.readouterr().out


def test_rows_of_settings_below_any_names_are_not_data(read):
    rows = ["Gain,1,1", "Offset,0,0", *((k, k, -k) for k in range(5))]
    same(read("Time,OP,PV", rows), range(5), -np.arange(5))


def test_names_stay_as_written_and_apart(read):
    names, rows = ("m³/h", "m3/h"), [(1, 2), (3, 4)]
    tags = [(name, k, row[i]) for k, row in enumerate(rows) for i, name in enumerate(names)]
    pairs = [f"m³/h:{a},m3/h:{b}" for a, b in rows]
    for header, body in ((",".join(names), rows), ("Tag,Time,Value", tags), ("", pairs)):
        log = read(header, body, *names)
        same(log, [1, 3], [2, 4])
        assert log.input_names + log.output_names == names
    assert read("µ  1,Ｔ２", rows, "μ 1", "T2").input_names == ("µ  1",)


def test_a_tag_that_may_be_misspelt_is_pointed_out(read):
    rows = [(name, k, k) for k in range(9) for name in ("op" if k == 4 else "OP", "PV")]
    with pytest.warns(UserWarning, match="'op' for another tag than 'OP'"):
        assert read("Tag,Time,Value", rows).u[4] == 3


def test_devices_that_write_one_tag_in_turn_stay_apart(read):
    rows = [(k + i / 4, host, "x", k + 10 * i) for k in range(4) for i, host in enumerate("ab")]
    rows.append((4, "a", "z", 0))
    same(read("time,host,field,value", rows, "a.x", "b.x"), range(4), range(10, 14))


INFLUX = "#datatype,string,long,dateTime:RFC3339,double,string\n,result,table,_time,_value,_field"


def test_layouts_that_are_not_read_are_named(read):
    def table(name):
        return [f",,0,2024-02-03T08:00:0{k}Z,{k},{name}" for k in range(8)]

    same(read(INFLUX, [*table("OP"), "", INFLUX, *table("PV")]), range(8), range(8))
    other = ",result,table,_time,_field,_value"
    for header, rows, cause in (
        (INFLUX, [*table("OP"), "", other, *table("PV")], "second table"),
        ("[key]; [value]\n0.Variable; OP\n0.Data;", ["; 0; 1.5", "; 10; 2.5"], "CODESYS"),
        ("tagid,intvalue,floatvalue,t_stamp", [(1, "", 2.5, 1706947200000)], "Ignition"),
    ):
        with pytest.raises(ld.FileError, match=cause):
            read(header, rows)
    with pytest.raises(ld.FileError, match=r"GBK.*UTF-8"):
        read("阀门开度,液位", [(1, 2), (3, 4)], "阀门开度", "液位", "gbk")
    assert read("Größe,°C", [(1, 2), (3, 4)], 0, 1, "cp1252").input_names == ("Größe",)


def workbook(tmp_path, rows, time_format=None):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [("time", "OP", "PV", "spare"), *rows]:
        book.active.append(row)
    for cell in book.active["A"][1:] if time_format else ():
        cell.number_format = time_format
    book.active["B3"].number_format = "0.0"  # a cell with a style is in the file, even if empty
    book.save(tmp_path / "log.xlsx")
    return tmp_path / "log.xlsx"


def test_a_formula_without_a_value_is_named(tmp_path):
    rows = [[k, None if k == 1 else k, k, "=1+1"] for k in range(5)]
    same(ld.load_log(workbook(tmp_path, rows), u="OP", y="PV"), [0, NAN, 2, 3, 4], range(5))
    for cell, (row, column) in {"C5": (3, 2), "A4": (2, 0)}.items():
        changed = [list(x) for x in rows]
        changed[row][column] = "=B2*2"
        with pytest.raises(ld.FileError, match=f"formula in {cell}"):
            ld.load_log(workbook(tmp_path, changed), u="OP", y="PV", time="time")
    with pytest.raises(ld.FileError, match="formula in A2"):
        ld.load_log(workbook(tmp_path, [["=1"] * 3] * 3), u="OP", y="PV")


@pytest.mark.parametrize("time_format", ["h:mm:ss", "[h]:mm:ss", "mm:ss"])
@pytest.mark.parametrize("first", [-50, 86_350, 3 * 86_400 - 50])
def test_times_in_a_workbook_run_on_past_midnight_and_from_below_zero(tmp_path, time_format, first):
    rows = [((first + 10 * k) / 86_400, k, k) for k in range(12)]
    log = ld.load_log(workbook(tmp_path, rows, time_format), u="OP", y="PV", time="time")
    same(log, range(12), range(12))
    assert log.dt == 10
