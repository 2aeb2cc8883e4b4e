"""MATLAB's objects and v7.3 files, written by mat-io in the layout that MATLAB uses."""

import sys

import numpy as np
import pytest
import scipy.sparse

from lmi_design import ArgumentError, FileError, Plant, PlantError, load_plant

matio = pytest.importorskip("matio", reason="the matlab extra is not installed")
h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B, C = np.array([[0, 1], [-2, -1.5]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
FREE = {"G": "B", "Wy": 1}


def matrix(x):
    return np.atleast_2d(np.asarray(x) + 0.0)


def record(**fields):
    array = np.empty((1, 1), [(name, object) for name in fields])
    array[0, 0] = tuple(fields.values())
    return array


def cell(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = matrix(rows[i][j])
    return array


def opaque(name, **properties):
    return matio.utils.matclass.MatlabOpaque(properties, name)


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


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ss(delays={"Internal": 1}), "internal delays"),
        (lambda: ss(E=np.diag([1, 0])), "E is singular"),
        (lambda: ss(unit="fortnights"), "time unit"),
        (lambda: opaque("idpoly", x=matrix(1)), r"ss\(sys\)"),
        (lambda: opaque("ss", x=matrix(1)), "ssdata"),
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
