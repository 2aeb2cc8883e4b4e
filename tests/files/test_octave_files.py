"""Files that Octave itself wrote, by data/octave/make.m."""

import gzip
import tracemalloc
import warnings
from pathlib import Path

import control
import numpy as np
import pytest

from lmi_design import FileError, LMIDesignError, Plant, load_plant
from lmi_design.files.formats import containers, variables

DATA = Path(__file__).parents[1] / "data" / "octave"
TEXT = (DATA / "workspace.txt").read_bytes()
A, C = [[0.9, 0.1], [0, 0.8]], [1, 0]
EXPECTED = Plant(A, [0, 0.125], C, Q=0.01, R=0.001, dt=0.1)
objects = pytest.mark.parametrize("path", [DATA / "objects.txt", DATA / "objects.mat"])


@objects
def test_a_state_space_object_has_its_own_period_and_e(path):
    for system in ("sys", "nested", "nested.model"):
        assert load_plant(path, system=system) == Plant(A, [0, 0.1], C, dt=0.1)
    descriptor = load_plant(path, system="descriptor", dt=1)
    np.testing.assert_allclose(np.log(np.diag(descriptor.A)), [-0.01, -0.2])
    with pytest.raises(FileError, match=r"several plants.*system='matrix'"):
        load_plant(path)


@objects
@pytest.mark.parametrize(
    ("name", "system"),
    [
        ("matrix", control.tf([[[1], [1, 2]], [[3], [0]]], [[[1, 1], [1, 3, 1]], [[2, 1], [1]]])),
        ("factored", control.zpk([-2], [-1, -3], 4)),
        ("finite", control.tf([1, 0.5], [1, -0.5, 0], 0.1)),
    ],
)
def test_a_transfer_function_is_that_of_python_control(path, name, system):
    options = {"dt": 0.1, "G": "B", "Wy": 1}
    assert load_plant(path, system=name, **options) == Plant.from_system(system, **options)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        gzip.compress,
        lambda x: x.replace(b"\n", b"\r\n"),
        lambda x: x.decode().encode("utf-16"),
        lambda x: x.decode().encode("utf-8-sig"),
        lambda x: x.split(b"\n", 1)[1].rstrip(),
    ],
)
def test_a_plant_is_found_among_values_of_every_type(save, change):
    assert load_plant(save(".mat", change(TEXT))) == EXPECTED


def test_each_type_has_octaves_values():
    found = containers.file_variables(DATA / "workspace.txt")[0]
    assert found["note"].load() == "two\n# name: A\n# type: scalar\n7\né"
    np.testing.assert_array_equal(found["z"].load(), [[1 + 2j, np.nan, np.inf]])
    np.testing.assert_array_equal(found["t"].load(), [[0, 0.5, 1, 1.5, 2]])
    np.testing.assert_array_equal(found["cube"].load()[:, :, 1], [[5, 7], [6, 8]])
    np.testing.assert_array_equal(found["turn"].load().toarray(), np.eye(3)[:, [1, 2, 0]])
    assert found["records"].members()["2"].members()["x"].load() == 2
    assert found["cells"].members()["3"].load() == "a"


def test_a_binary_file_gets_octaves_own_advice(save):
    for path in (DATA / "binary.mat", save(".mat", b"\x89HDF\r\n\x1a\n" + bytes(99))):
        with pytest.raises(FileError, match="save -v7"):
            load_plant(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"0.125", b"0,125", "not a number"),
        (b"0.125", b"0.125 3", "do not fit"),
        (b"0.125", b"", "do not fit"),
        (b"# name: Rn", b"# name: Qn", "twice"),
        (b"2 2 0.8", b"3 2 0.8", "outside its matrix"),
        (b"# nnz: 3\n# rows: 2\n# columns: 2", b"# nnz: 3\n# rows: 9999\n# columns: 9999", "limit"),
    ],
)
def test_damage_is_named(save, old, new, cause):
    assert old in TEXT
    with pytest.raises(LMIDesignError, match=cause):
        load_plant(save(".mat", TEXT.replace(old, new)))


def test_compressed_text_is_measured_before_it_is_kept(save, monkeypatch):
    for module in (containers, variables):
        monkeypatch.setattr(module, "MAX_UNPACKED", 10**7)
    path = save(".mat", gzip.compress(TEXT + b" " * 3 * 10**7, 1))
    tracemalloc.start()
    with pytest.raises(FileError, match="size limit"):
        load_plant(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


WORDS = b"-1 0 1e999 99999999999999 nan (1,2) ( # cell struct class range \xff \0 string".split()


def mutated(lines, rng):
    lines = list(lines)
    for _ in range(rng.integers(1, 4)):
        i, j = rng.integers(len(lines), size=2)
        words = lines[i].split() or [b""]
        words[rng.integers(len(words))] = WORDS[rng.integers(len(WORDS))]
        options = [[], [lines[j]], [lines[i]] * 2, [b" ".join(words)], [lines[i][: j % 9]]]
        lines[i : i + 1] = options[rng.integers(len(options))]
    return b"\n".join(lines[: rng.integers(len(lines) * 8)])


@pytest.mark.parametrize("name", ["workspace.txt", "objects.txt"])
def test_a_fuzzed_file_gives_a_plant_or_a_toolbox_error(save, name):
    rounds = 600
    rng, lines, refused = np.random.default_rng(0), (DATA / name).read_bytes().split(b"\n"), 0
    systems = [None] if name == "workspace.txt" else ["sys", "descriptor", "matrix", "finite"]
    for i in range(rounds):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                load_plant(
                    save(".mat", mutated(lines, rng)), system=systems[i % len(systems)], dt=0.1
                )
        except LMIDesignError as error:
            refused += 1
            assert "broke down" not in str(error)  # noqa: PT017
    assert 0.2 * rounds < refused < rounds
