"""Instrument headers, tags, name:value lines, and words and units in cells."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lmi_design import ArgumentError, FileError, LMIDesignError, load_log
from lmi_design.files.logs.loading import file_contents
from lmi_design.files.logs.options import Options

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = np.nan
U, Y = [100, 101, 102, 103], [20.5, 21.5, 22.5, 23.5]


@pytest.fixture
def read(save):
    return lambda text, u="u", y="y", **x: load_log(save(".csv", text.encode()), u=u, y=y, **x)


def same(log, u, y):
    np.testing.assert_array_equal(np.hstack(log), np.column_stack([u, y]))


def rows(form):
    return "".join(
        form.format(i=i, u=u, y=y) + "\n" for i, (u, y) in enumerate(zip(U, Y, strict=True))
    )


LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\n"
    "Date\t2024/02/03\nTime\t08:00:01.123456\n***End_of_Header***\t\n\t\nChannels\t2\t\t\n"
    "Samples\t4\t4\t\nDate\t2024/02/03\t2024/02/03\t\nY_Unit_Label\tVolts\tVolts\t\n"
    "X0\t0.0000E+0\t0.0000E+0\t\nDelta_X\t1.000000\t1.000000\t\n***End_of_Header***\t\t\t\n"
    "X_Value\tVoltage\tVoltage_0\tComment\n"
) + rows("{i}.000000\t{u}\t{y}").replace("20.5", "20.5\tstarted")
TAGS = "Tag;Time;Value\n" + rows(
    "valve;08:00:0{i}.2;{u}\nlevel;08:00:0{i}.1;{y}\nmode;08:00:0{i};AUTO"
)
SHAPES = {
    "LabVIEW": (LABVIEW, "Voltage", "Voltage_0", "X_Value", 1),
    "LabVIEW with commas": (LABVIEW.replace(".", ","), "Voltage", "Voltage_0", "X_Value", 1),
    "LabVIEW without times": (
        LABVIEW.split("0.000000\t100")[0] + rows("\t{u}\t{y}"),
        1,
        2,
        None,
        1,
    ),
    "scope": (
        "x-axis,1,2\nsecond,Volt,Volt\n" + rows("+{i}.0E-03,{u},{y}"),
        "1",
        "2",
        "x-axis",
        1e-3,
    ),
    "scope without units": ("x-axis,1,2\n" + rows("{i},{u},{y}"), "1", "2", "x-axis", 1),
    "counted": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6.0e-03,2.0e-05\n" + rows("{i},{u},{y},"),
        "CH1",
        "CH2",
        "X",
        2e-5,
    ),
    "logger": (
        '"TOA5","site","CR1000","7"\n"TIMESTAMP","RECORD","u","y"\n"TS","RN","V","Deg C"\n'
        '"","","Smp","Smp"\n' + rows('"2024-02-03 08:00:0{i}",{i},{u},{y}'),
        "u",
        "y",
        "TIMESTAMP",
        1,
    ),
    "settings above": ("rate,gain,mode\n10,2,1\nt,u,y\n" + rows("{i},{u},{y}"), "u", "y", "t", 1),
    "pairs": ("Starting up\n" + rows("pwm:{u},temp:{y}"), "pwm", "temp", None, None),
    "pairs with spaces": (rows("t={i} pwm={u} temp: {y} °C"), "pwm", "temp", "t", 1),
    "pairs on own lines": (rows("Pump speed: {u}\ntemp: {y}"), "Pump speed", "temp", None, None),
    "received pairs": (rows("14:02:1{i}.105 -> pwm:{u}\ttemp:{y}"), "pwm", "temp", "time", 1),
    "received": (rows("14:02:1{i}.105 -> {u},{y}"), 1, 2, 0, 1),
    "received names": ("14:02:09.000 -> u,y\n" + rows("14:02:1{i}.105 -> {u},{y}"), "u", "y", 0, 1),
    "tags": (TAGS, "valve", "level", None, 1),
    "sorted tags": ("\n".join(sorted(TAGS.split("\n"))), "valve", "level", "Time", 1),
    "units in cells": ("t,u,y\n" + rows("{i} s,{u} %,{y}m3/h"), "u", "y", "t", 1),
    "blank units": ("t,u,y\n,-,-\n" + rows("{i},{u},{y}"), "u", "y", "t", 1),
    "days": (
        "t,u,y,note\n" + rows("1{i} Feb 2024,{u},{y},ok").replace("k", "\0", 1),
        "u",
        "y",
        "t",
        86400,
    ),
    "units after spaces": ("Time (s)  u  y\n" + rows("{i} {u} {y}"), "u", "y", "Time (s)", 1),
    "commented": ("%time,u,y\n" + rows("{i},{u},{y}"), "u", "y", "%time", 1),
    "free text": ("t,u,y,note\n" + rows("{i},{u},{y},a, b"), "u", "y", "t", 1),
}


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_gives_the_same_log(read, name):
    text, u, y, time, dt = SHAPES[name]
    log = read(text, u, y, time=time)
    same(log, U, Y)
    assert log.dt == dt
    assert not isinstance(u, str) or (log.input_names, log.output_names) == ((u,), (y,))


@pytest.mark.parametrize("name", SHAPES)
def test_the_shortcut_for_plain_text_changes_nothing(read, name, monkeypatch):
    text, u, y, time, _ = SHAPES[name]
    quick = read(text, u, y, time=time)
    monkeypatch.setattr("lmi_design.files.logs.delimited.regular_table", lambda *_: None)
    slow = read(text, u, y, time=time)
    same(quick, *slow)
    assert vars(quick) == vars(slow)


@pytest.mark.parametrize("digits", [3, 9, 15, 17])
def test_numbers_are_read_to_the_last_bit(read, digits):
    rng = np.random.default_rng(digits)
    cells = [f"{x:.{digits - 2}f}" for x in rng.uniform(-99, 99, 200)] + ["7", "-.5", "3.", "007"]
    log = read("u,y\n" + "".join(f"1,{x}\n" for x in cells))
    assert log.y[:, 0].tolist() == list(map(float, cells))


def test_the_line_of_the_names_can_be_given(read):
    text = "run 7\n1,2,3\n0,10,20\n" + rows("{i},{u},{y}")
    same(read(text, "10", "20", header=3), U, Y)
    with pytest.raises(FileError, match="nothing on line 30"):
        read(text, header=30)


@pytest.mark.parametrize("wanted", ["Pump (2)", "control[2]", "Pump (1) x", "contro", "y (K)"])
def test_a_name_matches_only_its_own_column(read, wanted):
    text = "Pump (1),control[0],y\n-,V,degC\n" + rows("{i},{u},{y}")
    with pytest.raises(FileError, match="no column"):
        read(text, wanted, 2)
    same(read(text, "CONTROL [0]", "y (degC)"), U, Y)


def test_status_words_are_gaps_even_in_the_first_rows(read):
    text = "t,u,y\n0,Bad,I/O Timeout\n1,101,Comm Fail\n2,No Data,22.5\n3,103,23.5\n"
    log = read(text)
    same(log, [NAN, 101, NAN, 103], [NAN, NAN, 22.5, 23.5])
    assert "took 'I/O Timeout', 'Comm Fail' in y for gaps" in log.notes
    same(read("Error,Fault\n" + rows("{u},{y}"), "Error", "Fault"), U, Y)


@pytest.mark.parametrize("junk", ["Bad", "jammed", "1,5", "08:00", "∞"])
@pytest.mark.parametrize("place", range(3))
def test_a_column_that_is_not_used_never_blocks_a_load(read, junk, place):
    lines = rows("{i};7;{u};{y};7").split("\n")
    lines[place] = lines[place].replace("7", junk)
    same(read("\n".join(["t;a;u;y;b", *lines])), U, Y)


def test_rows_that_lack_their_last_unused_columns(read):
    same(
        read("u,y,z\n100,20.5,1\n101,21.5\n102,22.5\n103,23.5,1\n104,24.5,1\n"),
        [*U, 104],
        [*Y, 24.5],
    )


@pytest.mark.parametrize(("on", "off"), [("ON", "OFF"), ("True", "false"), ("on", "0")])
def test_switches(read, on, off):
    same(read(f"u,y\n{on},1.5\n{off},2.5\nBad,3\n{on},4\n"), [1, 0, NAN, 1], [1.5, 2.5, 3, 4])


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("7.5 m", "750 cm", "7 m"), "line 3: '750 cm' is in cm, and the others in m"),
        (("7.5", "8x", "7"), "line 3: '8x' is not a number"),
        (("950", "1.1k", "1.2k"), "line 3: '1.1k' is not a number"),
        (("7.5", "OFF", "7"), "line 3: 'OFF' is not a number"),
        (("7.5", "1.2.3.4", "7"), "line 3: '1.2.3.4' is not a number"),
        (("7.5", "1-0", "7"), "line 3: '1-0' is not a number"),
        (("7.5", "1_0", "7"), "line 3: '1_0' is not a number"),
        (("08:00:01",) * 3, "line 2: '08:00:01' is a time"),
    ],
)
def test_a_cell_that_is_unlike_its_column_is_refused(read, cells, cause):
    with pytest.raises(FileError, match=cause):
        read("u,y\n" + "".join(f"1,{x}\n" for x in cells))


def test_a_subtotal_or_an_open_quote_is_not_taken_for_data(read):
    with pytest.raises(FileError, match=r"line 4.*Mean"):
        read("t,u,y\n0,1,2\n1,1,2\nMean,1,2\n2,1,2\n")
    with pytest.raises(FileError, match="quote"):
        read('u,y,note\n1,2,a\n1,2,"5 inch\n3,4,b\n5,6,"c\n7,8,d\n')


def test_tags_that_are_logged_on_change(read):
    readings = [("valve", 0, 10), ("valve", 2.3, 30), ("valve", 4.8, 50)]
    readings += [("level", t, t + 0.5) for t in (0, 1, 2, 3, 5, 6)]
    lines = [
        f"{t};{tag};{str(x).replace('.', ',')};Good"
        for tag, t, x in sorted(readings, key=lambda x: x[1])
    ]
    text = (
        "\n".join(["Time;Name;Value;Quality", *lines]).replace("2.3", "2,3").replace("4.8", "4,8")
    )
    log = read(text.replace("1,5;Good", "1,5;Bad"), "valve", "level")
    same(log, [10, 10, 30, 30, 30, 50, 50], [0.5, NAN, 2.5, 3.5, NAN, 5.5, 6.5])
    with pytest.raises(FileError, match=r"no column 'pump'. Its columns are 0 'valve', 1 'level'"):
        read(text, "pump", "level")


def test_one_signal_to_a_row_is_noticed(read):
    noise = np.random.default_rng(0).normal(size=(52, 500))

    def text(values):
        return "\n".join(" ".join(f"{x:.5e}" for x in row) for row in values)

    with pytest.raises(FileError, match=r"52 rows of 500 numbers.*Transpose"):
        read(text(noise + 10 * np.arange(52)[:, None]), 0, 1)
    with pytest.warns(UserWarning, match="each row seems to be one signal"):
        read(text(noise + 10 * np.arange(500)), 1, 2)


PIECES = [
    *',;\t |\n\n"#%:=-./T',
    "0",
    "1",
    "59",
    "1e400",
    "2024-02-03",
    "08:00",
    " PM",
    "+01:00",
    "Bad",
    "ON",
    " -> ",
    "\0",
    "é",
    "9" * 30,
]


@settings(max_examples=250)
@given(
    st.sampled_from(list(SHAPES)),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 4), st.sampled_from(PIECES)), max_size=5),
    st.sampled_from([{}, {"dt": 1}, {"header": 2}, {"decimal": ","}, {"day_first": True}]),
)
def test_a_damaged_file_gives_a_log_or_a_clear_error(tmp_path, name, damage, options):
    text, u, y, time, _ = SHAPES[name]
    for share, cut, piece in damage:
        place = int(share * len(text))
        text = text[:place] + piece + text[place + cut :]
    path = tmp_path / "log.txt"
    path.write_text(text, "utf-8")
    try:
        assert all(map(str, file_contents(path, Options.of(**options))))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            log = load_log(path, u=u, y=y, time=time, **options)
    except LMIDesignError as error:
        assert str(path) in str(error) or "Give each once" in str(error)  # noqa: PT017
    else:
        assert len(log.u) == len(log.y) > 0
        assert log.dt is None or 0 < log.dt < np.inf


@pytest.mark.parametrize("header", ["mode,u,y\n", ""])
@pytest.mark.parametrize(
    "modes",
    [
        ["MAN"] * 3 + ["ON"] * 37,
        ["ON"] * 39 + ["MAN"],
        ["idle"] * 10 + ["4711"] * 28 + ["idle"] * 2,
        ["1"] * 20 + ["max reached"] + ["1"] * 19,
    ],
)
def test_words_in_an_unused_first_column_lose_no_row(read, header, modes):
    log = read(header + "".join(f"{x},{i},{i}.5\n" for i, x in enumerate(modes)), 1, 2)
    same(log, np.arange(40), np.arange(40) + 0.5)
    assert log.input_names == (("u",) if header else None)


def test_a_word_in_the_first_row_under_the_names(read):
    same(read("z,u,y\n" + rows("{i},{u},{y}").replace("0,", "start,", 1)), U, Y)


def test_a_header_that_lacks_a_name_is_not_guessed(read):
    with pytest.raises(FileError, match="2 names on line 1, but 3 columns"):
        read('"u" "y"\n' + rows('"{i}" {u} {y}'), header=1)


def test_tags_with_switches_sorted_by_tag(read):
    text = "entity_id,state,last_changed\nswitch.h,on,08:00:00\nswitch.h,off,08:00:02\n"
    text += "switch.h,unavailable,08:00:03\n" + rows("sensor.t,{y},08:00:0{i}")
    same(read(text, "switch.h", "sensor.t"), [1, 1, 0, NAN], Y)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("Quality", "Good", "Bad_NotConnected"), ("Quality", 192, 24), ("Validity", 1, 0)],
)
def test_a_bad_quality_is_a_gap(read, name, good, bad):
    text = rows(f"u;08:00:0{{i}};{{u}};{good}\ny;08:00:0{{i}};{{y}};{good}")
    text = f"Tag;Time;Value;{name}\n" + text.replace(f"21.5;{good}", f"0;{bad}")
    with pytest.warns(UserWarning, match="ignored line 10"):
        same(read(text + "$RT_COUNT$;;9;\n"), U, [20.5, NAN, 22.5, 23.5])
    same(read(f"u;y;{name}\n1;2;{good}\n1;0;{bad}\n1;2;{good}\n"), [1, NAN, 1], [2, NAN, 2])


def test_devices_that_share_a_tag_are_told_apart(read):
    text = "time,device,field,value\n" + rows("{i},a,x,{u}\n{i},b,x,{y}\n{i},b,z,0")
    same(read(text, "a.x", "b.x"), U, Y)


def test_an_overload_is_a_gap_and_an_empty_column_is_pointed_out(read):
    same(read("u,y\n1,9.9E+37\n2,∞\n3,1e37\n"), [1, 2, 3], [NAN, NAN, 1e37])
    with pytest.warns(UserWarning, match="'y' holds no number"):
        read("t,u,y\n0,1,\n1,2,\n")


def test_a_column_must_be_named_for_u_and_for_y(save):
    path = save(".csv", b",u,y\n0,1.5,2.5\n1,2.5,3.5\n2,3.5,4.5\n")
    with pytest.raises(ArgumentError, match="at least one in u and in y"):
        load_log(path, u="u", y=[])
    with pytest.raises(LMIDesignError, match="True"):
        load_log(path, u=True, y="y")
    with pytest.raises(FileError, match="Its columns are 0 '', 1 'u', 2 'y'"):
        load_log(path, u="u", y="level")


def test_a_row_of_totals_below_dated_rows_is_no_sample(save):
    rows = [f"{k}.5,{k}.25,2024-02-03 08:00:0{k}" for k in range(8)]
    path = save(".csv", "\n".join(["u,y,when", *rows, "32.0,30.0,"]).encode())
    with pytest.warns(UserWarning, match="line 10"):
        assert len(load_log(path, u="u", y="y").y) == 8
