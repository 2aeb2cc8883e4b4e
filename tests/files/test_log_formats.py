"""Workbooks, .mat and .npz files, and pandas."""

import datetime
import sys
import zipfile

import numpy as np
import ordinary
import pytest
from matlab import cell, matrix, opaque, record

import lmi_design as ld
from lmi_design import FileError, load_log

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = np.array([0, 0.5, 1, 1.5, 2.5, 3])
U, Y = np.arange(6.0), 1.234 + np.arange(6)
START = datetime.datetime(2024, 2, 3, 8)


def placed(log, dt=0.5):
    np.testing.assert_array_equal(np.hstack(log), np.insert(np.c_[U, Y], 4, np.nan, axis=0))
    assert log.dt == dt


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl", reason="the excel extra is not installed")

    def write(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return write


def sheet(time=lambda t: [t], names=("time",), value=float):
    rows = ([*time(float(t)), value(u), float(y)] for t, u, y in zip(T, U, Y, strict=True))
    return [["Rig 3"], [], [*names, "u", "y"], *rows]


def moment(t):
    return START + datetime.timedelta(seconds=t)


@pytest.mark.parametrize(
    "rows",
    [
        sheet(),
        sheet(lambda t: [moment(t)]),
        sheet(lambda t: [moment(t).time()]),
        sheet(lambda t: [datetime.timedelta(hours=30, seconds=t)]),
        sheet(lambda t: [START.date(), moment(t).time()], ("date", "time")),
        sheet(lambda t: [None, t], (None, "time")),
        sheet(value=lambda x: f"{x:.1f} %".replace(".", ",")),
    ],
)
def test_a_workbook(workbook, rows):
    placed(ld.load_log(workbook(Notes=[["none"]], Data=rows), u="u", y="y", time="time"))


def test_a_sheet_is_chosen_by_its_columns_or_by_name(workbook):
    other = [["a", "b"], [1, 2], [3, 4]]
    placed(ld.load_log(workbook(Other=other, Data=sheet()), u="u", y="y", time="time"))
    path = workbook(Monday=sheet()[:5], Tuesday=sheet())
    with pytest.raises(ld.FileError, match=r"'Monday', 'Tuesday'.*`sheet=`"):
        ld.load_log(path, u="u", y="y")
    for name in ("tuesday", 2):
        placed(ld.load_log(path, u="u", y="y", time=0, sheet=name))
    with pytest.raises(ld.FileError, match="no sheet or variable 'Friday'"):
        ld.load_log(path, u="u", y="y", sheet="Friday")


def test_a_workbook_is_measured_before_it_is_read(workbook, monkeypatch):
    path = workbook(Data=sheet())
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2_000_000))
    monkeypatch.setattr("lmi_design.files.formats.variables.MAX_UNPACKED", 10**6)
    with pytest.raises(ld.FileError, match=r"unpacks to 2 MB.*size limit"):
        ld.load_log(path, u="u", y="y")


def test_without_the_extra_the_error_gives_the_pip_command(workbook, monkeypatch):
    path = workbook(Data=sheet())
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ld.FileError, match="pip install openpyxl"):
        ld.load_log(path, u="u", y="y")


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_vectors_and_matrices(save, suffix):
    path = save(
        suffix, {"t": T, "u": U[:, None], "y": Y, "both": np.c_[U, Y].T, "Kp": 2, "w": np.ones(9)}
    )
    placed(ld.load_log(path, u="u", y="y", time="t"))
    placed(ld.load_log(path, u="both[0]", y="both[1]", time="t"))
    with pytest.warns(UserWarning, match="'t' shows 1 lost row"):
        log = ld.load_log(path, u="u", y="both")
    assert (log.y.shape, log.output_names) == ((6, 2), ("both[0]", "both[1]"))
    with pytest.raises(ld.FileError, match=r"no column 'w'.*no column 'u'"):
        ld.load_log(path, u="u", y="w")
    with pytest.raises(ld.FileError, match="Give u="):
        ld.load_log(path)


def test_an_array_is_measured_before_it_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "log.npz", "w") as archive:
        for name in "uy":
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
                np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ld.FileError, match="size limit"):
        ld.load_log(tmp_path / "log.npz", u="u", y="y")


def test_a_struct_and_simulinks_structure_with_time(save):
    placed(ld.load_log(save(".mat", {"run": {"t": T, "u": U, "y": Y}}), u="run.u", y="y", time="t"))
    signals = np.hstack(
        [record(values=x[:, None], label=name) for x, name in ((U, "pump"), (Y, ""))]
    )
    log = ld.load_log(
        save(".mat", {"scope": record(time=T[:, None], signals=signals)}), u="pump", y="scope.2"
    )
    placed(log)
    assert log.input_names == ("pump",)


@pytest.fixture(params=["v7", "v7.3"])
def write(request, tmp_path):
    matio = pytest.importorskip("matio", reason="the matlab extra is not installed")

    def save(**variables):
        matio.save_to_mat(tmp_path / "log.mat", variables, version=request.param)
        return tmp_path / "log.mat"

    return save


def names(text):
    array = np.empty((1, 1), object)
    array[0, 0] = np.array([text])
    return array


def iddata(count=1, **fields):
    signals = {
        "InputData": cell([[U[:, None]] * count]),
        "OutputData": cell([[Y[:, None]] * count]),
    }
    labels = {"InputName": names("pump"), "OutputName": names("level")}
    return opaque("iddata", **(signals | labels | {"Ts": cell([[0.5] * count])} | fields))


def test_an_iddata_needs_no_names(write):
    log = ld.load_log(write(z=iddata(TimeUnit=np.array(["minutes"])), other=matrix(U)))
    assert (log.y[:, 0].tolist(), log.dt) == (Y.tolist(), 30)
    assert (log.input_names, log.output_names) == (("pump",), ("level",))
    placed(ld.load_log(write(z=iddata(Ts=cell([[[]]]), SamplingInstants=cell([[T]])))))
    with pytest.raises(ld.FileError, match=r"'z.1', 'z.2'.*`sheet=`"):
        ld.load_log(write(z=iddata(2)))
    assert ld.load_log(write(z=iddata(2)), sheet="z.2", u="pump").u.shape == (6, 1)
    with pytest.raises(ld.FileError, match=r"every 0\.5 s, but the model's period is 2 s"):
        ld.load_log(write(z=iddata()), dt=2)
    with pytest.raises(ld.FileError, match="frequency data"):
        ld.load_log(write(z=iddata(Domain=np.array(["Frequency"]))))


def test_timeseries_with_times_of_their_own(write):
    even = opaque(
        "tsdata.timemetadata",
        Units=np.array(["milliseconds"]),
        Start_=matrix(0),
        Increment_=matrix(500),
        Length=matrix(6),
    )
    y = opaque("timeseries", Data_=Y.reshape(1, 1, 6), Time_=np.zeros((0, 0)), TimeInfo=even)
    u = opaque("timeseries", Data_=matrix([7, 8]).T, Time_=matrix([0, 1.1]).T)
    log = ld.load_log(write(u=u, y=y), u="u", y="y")
    assert (log.u[:, 0].tolist(), log.y[:, 0].tolist(), log.dt) == (
        [7, 7, 8, 8, 8, 8],
        Y.tolist(),
        0.5,
    )


@pytest.fixture
def frame():
    pandas = pytest.importorskip("pandas")
    u, y = ordinary.logged(steps=4000)
    index = pandas.date_range(START, periods=len(u), freq="s")
    return pandas.DataFrame({"heater": u, "temperature": y}, index)


def test_frames_and_series_work_wherever_arrays_do_and_bring_their_names(frame):
    frame = frame.astype({"temperature": "Float64"})
    frame.iloc[50, 1] = None
    log, plain = (frame.heater, frame[["temperature"]]), frame.to_numpy(float, na_value=np.nan).T
    design = ordinary.synthesized()
    plants = (
        ld.identify(*log, dt=1).plant,
        ld.fit_noise(ordinary.model(), *(x[:350] for x in log), progress=False),
        ld.calibrate(design, *log).plant,
        ld.check_log(design, *log).plant,
    )
    assert {(x.input_names, x.output_names) for x in plants} == {(("heater",), ("temperature",))}
    assert (ld.check_log(design, *log).statistic == ld.check_log(design, *plain).statistic).all()


def test_columns_follow_the_plants_names(frame):
    plant = ld.Plant(
        0.5, 1, [[1], [2]], output_names=["temperature", "heater"], input_names="heater"
    )
    by_name = ld.check_log(plant, frame.heater, frame).statistic
    assert (by_name == ld.check_log(plant, frame.heater, frame.to_numpy()[:, ::-1]).statistic).all()


def test_what_an_index_of_times_shows(frame):
    def check(u, y):
        return ld.check_log(ordinary.model(), u.heater, y.temperature)

    with pytest.raises(ld.ArgumentError, match="different times"):
        check(frame[1:], frame[:-1])
    with pytest.raises(ld.ArgumentError, match="sort_index"):
        check(frame[::-1], frame[::-1])
    with pytest.warns(UserWarning, match="every 2 s, but the period is 1 s"):
        check(frame[::2], frame[::2])
    lossy = frame.drop(frame.index[100])
    with pytest.warns(UserWarning, match="lost or uneven rows"):
        check(lossy, lossy)
    assert check(*[lossy.resample("1s").last()] * 2).missing.sum() == 1
    with pytest.raises(ld.ArgumentError, match="'index' of y does not hold real numbers"):
        ld.check_log(ordinary.model(), frame.heater, frame.reset_index()[["index"]])


def test_a_measurement_in_every_second_row_is_named_with_a_remedy():
    u, y = (x.copy() for x in ordinary.logged(steps=4000))
    y[1::2] = np.nan
    with pytest.raises(ld.ArgumentError, match=r"gaps in 50%.*u\[0::2\]"):
        ld.fit_noise(ordinary.model(), u, y, progress=False)


def test_dates_and_a_period_in_an_npz_and_text_under_the_name_of_a_mat(save):
    dates = np.datetime64(START) + (1000 * T).astype("timedelta64[ms]")
    placed(ld.load_log(save(".npz", {"t": dates, "u": U, "y": Y}), u="u", y="y", time="t"))
    assert ld.load_log(save(".npz", {"dt": 0.1, "u": U, "y": Y}), u="u", y="y").dt == 0.1
    assert ld.load_log(save(".mat", b" 1.5e+00 2e+00\n 3e+00 4e+00\n"), u=0, y=1).y.sum() == 6


def test_swapped_names_and_dropped_rows_are_noticed(frame):
    plant = ordinary.model(input_names="heater", output_names="temperature")
    with pytest.raises(ld.ArgumentError, match="swapped"):
        ld.check_log(plant, frame.temperature, frame.heater)
    lossy = frame.reset_index().drop(50)
    with pytest.warns(UserWarning, match="skips some numbers"):
        ld.check_log(plant, lossy.heater, lossy.temperature)


def test_signals_in_the_rows_of_a_matrix_are_noted(tmp_path):
    np.savez(tmp_path / "log.npz", data=np.vstack([U, Y]), unused=np.zeros((0, 6)))
    log = ld.load_log(tmp_path / "log.npz", u="data[0]", y="data[1]")
    np.testing.assert_array_equal(np.hstack(log), np.c_[U, Y])
    assert "took each row of 'data' for a signal" in log.notes


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_size_limit_holds_for_the_whole_file(save, monkeypatch, suffix):
    monkeypatch.setattr("lmi_design.files.formats.variables.MAX_UNPACKED", 10**6)
    arrays = {name: np.ones(50_000, np.uint8) for name in "abc"}
    path = save(suffix, arrays)
    assert len(load_log(path, u="a", y="b").y) == 50_000
    with pytest.raises(FileError, match="2 MB, above the size limit of 1 MB"):
        load_log(path, u="a", y=["b", "c"])


def test_structs_count_together_and_one_that_is_too_large_is_named(save, monkeypatch):
    monkeypatch.setattr("lmi_design.files.formats.variables.MAX_UNPACKED", 10**6)
    small, large = ({"u": np.ones(n), "y": np.ones(n)} for n in (25_000, 70_000))
    for content, name in (({"run": large}, "run"), ({f"s{i}": small for i in range(4)}, "s3")):
        with pytest.raises(FileError, match="size limit"):
            load_log(save(".mat", content), u=f"{name}.u", y=f"{name}.y")
    with pytest.warns(UserWarning, match="'other'.*size limit"):
        assert len(load_log(save(".mat", {"other": large, **small}), u="u", y="y").y) == 25_000


def test_a_lack_of_memory_is_named(save, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("lmi_design.files.logs.loading.read_numbers", exhausted)
    with pytest.raises(FileError, match="free memory"):
        load_log(save(".csv", b"u,y\n1,2\n"), u="u", y="y")
