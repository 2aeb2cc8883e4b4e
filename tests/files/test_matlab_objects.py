"""MATLAB's objects and v7.3 files, written by mat-io in the layout that MATLAB uses."""

import sys

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from matlab import cell, matrix, opaque, record

from lmi_design import ArgumentError, FileError, Plant, PlantError, load_plant
from lmi_design.files.formats.variables import wrap

matio = pytest.importorskip("matio", reason="the matlab extra is not installed")
h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B, C = np.array([[0, 1], [-2, -1.5]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
FREE = {"G": "B", "Wy": 1}


def model(kind, Ts=0, unit="", delays=None, **data):
    delay = record(**{key: matrix(x) for key, x in ({"Input": 0} | (delays or {})).items()})
    inner = opaque(f"ltipack.{kind}data", Ts=matrix(Ts), Delay=delay, **data)
    return opaque(kind, Data_=inner, TimeUnit_=np.array([unit]) if unit else np.zeros((0, 0)))


def ss(A=A, B=B, C=C, D=0, E=(), **options):
    return model("ss", **dict(zip("abcde", map(matrix, (A, B, C, D, E)), strict=True)), **options)


@pytest.fixture(params=["v7", "v7.3"])
def write(request, tmp_path):
    def save(**variables):
        matio.save_to_mat(tmp_path / "m.mat", variables, version=request.param)
        return tmp_path / "m.mat"

    return save


def markov(plant, count=40):
    return np.array([plant.C @ np.linalg.matrix_power(plant.A, k) @ plant.B for k in range(count)])


def test_plain_variables_structs_and_sparse_matrices(write):
    expected = Plant.from_continuous(A, B, C, dt=0.1)
    path = write(A=scipy.sparse.csc_array(A), B=B, C=C, D=np.zeros((0, 0)), Ts=matrix(0))
    assert load_plant(path, dt=0.1) == expected
    path = write(p=record(A=A, B=B, C=C), Ts=matrix(0.1), name=np.array(["text"]))
    assert load_plant(path, continuous=True) == expected


def test_an_ss_has_its_own_period_feedthrough_delay_and_e(write):
    options = {"D": 0.5, "E": 2 * np.eye(2)}
    path = write(sys=ss(delays={"Input": 0.25}, **options), Ts=matrix(0.1), D=matrix(9))
    assert load_plant(path) == Plant.from_continuous(A, B, C, dt=0.1, delay=0.25, **options)
    with pytest.raises(ArgumentError, match="its own delays"):
        load_plant(path, delay=0.1)
    assert load_plant(path, delay=0.1, variables={"delay": None}).timing.input_delay == (1,)
    with pytest.raises(PlantError, match="says that the model is continuous"):
        load_plant(path, continuous=False)
    path = write(data=record(sys=ss(Ts=0.5, delays={"Input": 2})), Ts=matrix(0.1))
    assert load_plant(path) == Plant(A, B, C, dt=0.5, delay=1.0)
    assert load_plant(write(sys=ss(Ts=-1))).dt is None


def test_an_idss_in_minutes_is_read_in_seconds(write):
    parts = {
        k: opaque("param.Continuous", Value_=matrix(x))
        for k, x in zip("ABCD", (A, B, C, 0), strict=True)
    }
    sys = model(
        "idss", unit="minutes", delays={"Input": 0.5}, Structure=opaque("pmodel.ss", **parts)
    )
    assert load_plant(write(sys=sys), dt=6) == Plant.from_continuous(
        A / 60, B / 60, C, dt=6, delay=30
    )


@pytest.mark.parametrize("kind", ["tf", "zpk"])
def test_each_entry_of_a_column_model_has_its_own_delay(write, kind):
    gain, lag = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    delays = {"IO": [[1, 3.25], [7.5, 3.25]], "Input": [[0.5], [0]], "Output": [[0], [0.3]]}
    data = {"num": cell(gain), "den": cell([[[x, 1] for x in row] for row in lag])}
    if kind == "zpk":
        data = {"z": cell([[[], []], [[], []]]), "p": cell(-1 / lag), "k": gain / lag}
    plant = load_plant(write(column=model(kind, delays=delays, **data)), dt=1, **FREE)
    total = np.array(delays["IO"]) + np.transpose(delays["Input"]) + delays["Output"]
    since = np.maximum(np.arange(1, 41)[:, None, None] - total, 0)
    np.testing.assert_allclose(
        markov(plant).cumsum(0), gain * (1 - np.exp(-since / lag)), atol=1e-9
    )


def test_an_output_delay_is_exact_beside_feedthrough(write):
    late = load_plant(write(sys=ss(D=2, delays={"Input": 0.13, "Output": 0.24})), dt=0.1)
    same = Plant.from_continuous(A, B, C, 2, dt=0.1, delay=0.37)
    np.testing.assert_allclose(markov(late), markov(same), atol=1e-12)


def test_objects_beside_matrices(write):
    loose = {"A": A, "B": B, "C": C, "Ts": matrix(0.1)}
    with pytest.raises(PlantError, match="'sys' is a continuous model with the same A"):
        load_plant(write(sys=ss(), **loose))
    assert load_plant(write(sys=ss(), **loose), continuous=True).dt == 0.1
    with pytest.warns(UserWarning, match="system='sys'"):
        load_plant(write(sys=ss(delays={"Input": 1}), **loose), continuous=True)
    with pytest.warns(UserWarning, match="ignored 'R', which is a 'sym'"):
        load_plant(write(R=opaque("sym", s=np.array(["R"])), **loose), continuous=True)
    with pytest.raises(FileError, match="several plants"):
        load_plant(write(sys=ss(), A=matrix(2), B=matrix(3), C=matrix(4), Ts=matrix(0.1)))
    assert load_plant(write(sys=ss(), A=A, B=matrix(3), C=matrix(4)), dt=0.1).n == 2


def lag_with_delay(delay):
    return model("idtf", Structure=structure("idtf", num=2, den=[1, 1], ioDelay=delay))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ss(delays={"Internal": 1}), "internal delays"),
        (lambda: ss(E=np.diag([1, 0])), "E is singular"),
        (lambda: ss(unit="fortnights"), "time unit"),
        (lambda: opaque("genss", x=matrix(1)), r"ss\(sys\)"),
        (lambda: opaque("idnlgrey", x=matrix(1)), "idnlgrey.*Linearise"),
        (lambda: model("idproc", Structure=structure("process", Kp=2)), "no 'Type'"),
        (lambda: opaque("ss", x=matrix(1)), "ssdata"),
        (lambda: lag_with_delay(-1), "delays do not fit"),
        (lambda: lag_with_delay([1, 2]), "single value of iodelay"),
    ],
)
def test_what_is_not_supported_is_named(write, make, cause):
    with pytest.raises((PlantError, FileError), match=cause):
        load_plant(write(sys=make()), dt=0.1)


def test_without_the_extra_the_error_gives_the_pip_command(write, monkeypatch):
    path = write(sys=ss())
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(FileError, match='pip install "mat-io>='):
        load_plant(path, dt=0.1)


@pytest.mark.parametrize("where", ["A", "p/A", "link", "unrelated"])
def test_a_v73_file_is_measured_before_it_is_read(tmp_path, where):
    path, parts = tmp_path / "m.mat", {"A": A, "B": B, "C": C}
    matio.save_to_mat(path, {"p": record(**parts)} if where in ("p/A", "link") else parts)
    with h5py.File(path, "a") as file:
        name = "p/A" if where == "link" else where
        file.pop(name, None)
        if where == "link":
            file[name] = h5py.ExternalLink("other.mat", "/A")
        else:
            huge = file.create_dataset(name, (10**5, 10**5), float, chunks=(9, 9))
            huge.attrs["MATLAB_class"] = np.bytes_("double")
    if where == "unrelated":
        assert load_plant(path, continuous=True, dt=0.1).n == 2
        return
    with pytest.raises((PlantError, FileError), match="links" if where == "link" else "size limit"):
        load_plant(path, continuous=False)


def structure(kind, **values):
    parts = {
        key: np.array([x]) if isinstance(x, str) else opaque("param.Continuous", Value_=matrix(x))
        for key, x in values.items()
    }
    return opaque(f"pmodel.{kind}", **parts)


def objects(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = rows[i][j]
    return matio.utils.matclass.MatlabOpaqueArray(array, rows[0][0].classname)


UNUSED = dict.fromkeys(("Tp1", "Tp2", "Tp3", "Tz", "Td", "Tw", "Zeta"), 0)


@pytest.mark.parametrize(
    ("kind", "parts", "num", "den", "delay"),
    [
        (
            "idtf",
            {"Numerator": [1, 3], "Denominator": [1, 3, 2], "IODelay": 0.25},
            [1, 3],
            [1, 3, 2],
            0.25,
        ),
        ("idtf", {"num": 2, "den": [1, 1], "ioDelay": 0}, 2, [1, 1], 0),
        (
            "idproc",
            UNUSED | {"Kp": 2, "Tp1": 3, "Td": 0.25, "Type": "P1D", "Tz": 9},
            2,
            [3, 1],
            0.25,
        ),
        (
            "idproc",
            UNUSED | {"Kp": 2, "Tp1": 3, "Tp2": 1, "Tz": 5, "Type": "P2IZ"},
            [10, 2],
            [3, 4, 1, 0],
            0,
        ),
        (
            "idproc",
            UNUSED | {"Kp": 2, "Tw": 2, "Zeta": 0.5, "Tp3": 1, "Integration": 0},
            2,
            [4, 6, 3, 1],
            0,
        ),
        ("idpoly", {"A": [1, 1], "B": 3, "F": [1, 2], "C": [1, 7]}, 3, [1, 3, 2], 0),
    ],
)
def test_identified_models_in_continuous_time(write, kind, parts, num, den, delay):
    plant = load_plant(write(sys=model(kind, Structure=structure(kind, **parts))), dt=0.5, **FREE)
    times = np.arange(0, 20.1, 0.25)
    response = np.append(np.zeros(int(delay / 0.25)), scipy.signal.step((num, den), T=times)[1])
    np.testing.assert_allclose(markov(plant).cumsum(), response[2:81:2], atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "parts"),
    [
        ("idtf", {"Numerator": [0, 2], "Denominator": [1, -0.9, 0.2], "IODelay": 2}),
        ("idpoly", {"A": [1, -0.5], "B": [0, 0, 0, 2], "F": [1, -0.4]}),
    ],
)
def test_identified_models_in_discrete_time_have_rising_powers_of_the_delay(write, kind, parts):
    plant = load_plant(write(sys=model(kind, Ts=0.1, Structure=structure(kind, **parts))), **FREE)
    impulse = scipy.signal.lfilter([0, 0, 0, 2], [1, -0.9, 0.2], np.eye(1, 41)[0])
    np.testing.assert_allclose(markov(plant).ravel(), impulse[1:], atol=1e-9)
    assert plant.dt == 0.1


def test_a_process_model_with_several_channels(save, monkeypatch):
    gains, delays = np.array([[1, 2, 3], [4, 5, 6]]), np.array([[0, 1, 0], [2, 0, 0]])
    entries = [
        [structure("process", Kp=k, Tp1=k + 1, Td=d, Type="P1D") for k, d in zip(*row, strict=True)]
        for row in zip(gains, delays, strict=True)
    ]
    found = {"sys": wrap(model("idproc", Structure=objects(entries)))}  # mat-io cannot write it
    monkeypatch.setattr("lmi_design.files.plants.file_variables", lambda _: (found, True))
    plant = load_plant(save(".mat", {}), dt=1, **FREE)
    since = np.maximum(np.arange(1, 41)[:, None, None] - delays, 0)
    np.testing.assert_allclose(
        markov(plant).cumsum(0), gains * (1 - np.exp(-since / (gains + 1))), atol=1e-8
    )


def test_the_offsets_of_an_ss_are_its_operating_point_if_it_rests_there(write):
    for offsets in (
        {"u0": matrix(3), "y0": matrix(7)},
        {"Offsets": record(u=matrix(3), y=matrix(7))},
    ):
        plant = load_plant(write(sys=ss(**offsets)), dt=0.1)
        assert (plant.u0.item(), plant.y0.item()) == (3, 7)
    assert load_plant(write(sys=ss(u0=matrix(3))), dt=0.1, u0=5).u0.item() == 5
    with pytest.warns(UserWarning, match="ignored the offsets.*u0="):
        assert not load_plant(write(sys=ss(u0=matrix(3), dx0=matrix([1, 0]))), dt=0.1).u0.any()
