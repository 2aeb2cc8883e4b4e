"""CSV as people save it."""

import numpy as np
import pytest

from lmi_design import ArgumentError, FileError, load_log

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PLAIN = "time,pump (V),T °C\n0,1.5,-20.25\n1,2,1021.5\n2,0.125,22\n"
U, Y = [[1.5], [2], [0.125]], [[-20.25], [1021.5], [22]]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read(save, text, u=1, y=2, **options):
    content = text if isinstance(text, bytes) else text.encode()
    return [x.tolist() for x in load_log(save(".csv", content), u=u, y=y, **options)]


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        GERMAN,
        GERMAN.replace("1021", "1.021"),
        GERMAN.replace("1021", "1\u202f021").replace("-", "\u2212"),
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", "\t"),
        PLAIN.replace(",", " | "),
        PLAIN.replace(",", ", "),
        PLAIN.replace("1021.5", '"1,021.5"'),
        "\n".join(",".join(f'"{x}"' for x in row.split(";")) for row in GERMAN.split("\n")),
        "Rig 3\nrun,17\nExported,2024,by script\n\n" + PLAIN,
        "# " + PLAIN.replace("\n1,", "\n# paused\n\n,,\n1,"),
        PLAIN.replace("\n0,", "\ns,V,K\n0,"),
        PLAIN.replace("\n2,", "\ntime,pump (V),T °C\n2,"),
        PLAIN.replace("\n", ",\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n0,", "\n10:00:00,")
        .replace("\n1,", "\n10:00:01,")
        .replace("\n2,", "\n10:00:02,"),
        *(PLAIN.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
    ],
)
def test_every_spelling_gives_the_same_log(save, text):
    assert read(save, text) == read(save, text, "pump (V)", "T °C") == [U, Y]
    assert read(save, text, "PUMP", ["2"]) == [U, Y]


@pytest.mark.parametrize("header", ["", "0,1,2\n"])
@pytest.mark.parametrize("separator", [",", ";", "\t", "   "])
def test_a_log_without_names_keeps_its_first_row(save, separator, header):
    assert read(save, (header + PLAIN.split("\n", 1)[1]).replace(",", separator)) == [U, Y]


def test_decimal_commas_are_not_taken_for_separators(save):
    assert read(save, "1,5;2,25\n3,5;4,75\n", 0, 1) == [[[1.5], [3.5]], [[2.25], [4.75]]]
    assert read(save, "1,5 2,25\n3,5 4,75\n", 0, 1) == [[[1.5], [3.5]], [[2.25], [4.75]]]


@pytest.mark.parametrize("gap", ["", "NaN", "#N/A", "#DIV/0!", "-", "null"])
def test_a_gap_keeps_its_row(save, gap):
    u, y = read(save, PLAIN.replace("-20.25", gap).replace("1,2,", f"1,{gap},"))
    np.testing.assert_array_equal([u, y], [[[1.5], [np.nan], [0.125]], [[np.nan], [1021.5], [22]]])


def test_lost_rows_show_in_the_time_column(save):
    text = "t,u,y\n" + "".join(f"{t},1,{t}\n" for t in (0, 1.02, 2, 5, 6.01))
    np.testing.assert_array_equal(
        np.ravel(read(save, text, time="t", dt=1)[1]), [0, 1.02, 2, np.nan, np.nan, 5, 6.01]
    )


@pytest.mark.parametrize("end", ["Mean,1.2,341", "3,1.", "End of log"])
def test_a_footer_or_a_cut_line_is_left_out_with_a_warning(save, end):
    with pytest.warns(UserWarning, match="ignored line 5"):
        assert read(save, PLAIN + end) == [U, Y]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (PLAIN, {"u": "valve"}, "no column 'valve'. Its columns are 0 'time', 1"),
        (PLAIN, {"y": 3}, "no column 3"),
        ("1,2,3\n4,5,6\n", {"u": "u"}, "no header"),
        ("t,u,u\n1,2,3\n", {"u": "u"}, "Give the number"),
        (PLAIN.replace("1021.5", "high"), {}, "line 3: 'high' is not a number"),
        (PLAIN.replace("1.5,-", "about 1.5,-"), {}, "line 2: 'about 1.5' is not a number"),
        (PLAIN.replace("1,2,", "1,"), {}, "line 3.*not a row of 3"),
        (GERMAN.replace("1021,5", "1021.5"), {}, "line 3.*another decimal mark"),
        ("t;u;y\n0;1,500;2\n1;3;4,250\n", {}, "line 2.*two ways.*`decimal="),
        (
            GERMAN.replace(";", ",").replace(",22", ",22,0").replace("1,2,", "1,2,0,"),
            {},
            "decimal marks too",
        ),
        (PLAIN, {"time": 0, "dt": 5}, "a row every 1 s"),
        (PLAIN.replace("\n2,", "\n0,"), {"time": 0}, "line 4.*does not rise"),
        (PLAIN + "3,1,1\n1e15,1,1\n", {"time": 0}, "size limit"),
        ("", {}, "no rows"),
        (b"PK\3\4", {}, "Save the log as CSV"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(save, text, options, cause):
    with pytest.raises(FileError, match=cause):
        read(save, text, **options)


def test_the_decimal_mark_can_be_given_and_a_column_is_used_once(save):
    assert [read(save, "t;u;y\n0;1,500;2\n", decimal=x)[0] for x in ",."] == [[[1.5]], [[1500]]]
    with pytest.raises(ArgumentError, match="each once"):
        read(save, PLAIN, 1, "pump")


@pytest.mark.parametrize("stride", [1.9, 2, 2.1])
def test_one_lost_row_is_a_gap(stride, tmp_path):
    times = np.append(np.arange(20), 19 + stride + np.arange(20))
    np.savetxt(tmp_path / "log.csv", np.column_stack([times, times, times]), delimiter=",")
    _, y = load_log(tmp_path / "log.csv", time=0, u=1, y=2)
    assert np.flatnonzero(np.isnan(y)).tolist() == [20]
