import io
import json
import struct
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from lmi_design import FileError, LMIDesignError, Plant, PlantError, load_plant

ABC = {"A": [[0, 1], [-2, -3]], "B": [[0], [200]], "C": [[1, 0]]}
DISCRETE, SAMPLED = Plant(**ABC, dt=0.1), Plant.from_continuous(**ABC, dt=0.1)
pytestmark = pytest.mark.filterwarnings("ignore:.*(poles look like|ends this warning)")
formats = pytest.mark.parametrize("suffix", [".json", ".npz", ".mat"])


@formats
def test_all_keys_are_read_in_either_case(save, suffix):
    content = ABC | {"D": [[0]], "Q": [1, 2], "R": 3, "W": [[2, 1], [1, 2]], "U": [[4]], "Ts": 0.1}
    expected = Plant(**ABC, Q=[1, 2], R=3, W=[[2, 1], [1, 2]], U=4, dt=0.1)
    assert load_plant(save(suffix, content | {"notes": "x", "w": [1, 2, 3]})) == expected
    assert load_plant(save(suffix, {key.lower(): x for key, x in content.items()})) == expected


@formats
@pytest.mark.parametrize(
    ("stored", "given", "expected"),
    [
        ({"dt": 0.1}, {}, DISCRETE),
        ({"dt": 0.1, "continuous": True}, {}, SAMPLED),
        ({"dt": 9.0, "continuous": True}, {"dt": 0.1}, SAMPLED),
        ({"dt": 0.1}, {"continuous": True}, SAMPLED),
        ({"Ts": 0}, {"dt": 0.1}, SAMPLED),
        ({"Ts": -1}, {}, Plant(**ABC)),
        ({"continuous": "False"}, {"dt": 0.1}, DISCRETE),
        ({}, {"continuous": False}, Plant(**ABC)),
        ({}, {}, "continuous or discrete"),
        ({}, {"dt": 0.1}, "continuous or discrete"),
        ({"Ts": 0}, {}, "sample period"),
        ({"Ts": 0}, {"continuous": False}, "says that the model is continuous"),
        ({"Ts": 0, "continuous": False}, {}, "contradict"),
        ({"Ts": 0.1, "dt": 0.2}, {}, "contradict"),
        ({"dt": 0.1}, {"dt": 0.2}, "already discrete"),
        ({"continuous": "maybe"}, {}, "true or false"),
        ({"dt": 0.1, "D": 1}, {}, Plant(**ABC, D=1, dt=0.1)),
    ],
)
def test_the_time_base_is_never_guessed(save, suffix, stored, given, expected):
    path = save(suffix, ABC | stored)
    if isinstance(expected, Plant):
        assert load_plant(path, **given) == expected
    else:
        with pytest.raises(PlantError, match=expected):
            load_plant(path, **given)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_json_encodings(save, encoding):
    text = json.dumps(ABC | {"dt": 0.1, "name": "réacteur"}, ensure_ascii=False, indent=1)
    assert load_plant(save(".json", text.replace("\n", "\r\n").encode(encoding))) == DISCRETE


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_integer_and_sparse_matlab_matrices(save, options):
    content = {"A": scipy.sparse.csc_array(np.array(ABC["A"], float)), "B": np.uint8(ABC["B"])}
    path = save(".mat", content | {"C": np.int16(ABC["C"]), "D": np.zeros((0, 0))}, **options)
    assert load_plant(path, continuous=True, dt=0.1) == SAMPLED


def element(kind, data):
    return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_file(*variables):
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI" + b"".join(variables)


def matlab_header(name, shape, code=6):
    flags = element(6, struct.pack(">II", code, 0))
    return flags + element(5, struct.pack(">ii", *shape)) + element(1, name.encode())


BIG_ENDIAN = [
    element(14, matlab_header(k, np.shape(x)) + element(3, np.array(x, ">i2").tobytes("F")))
    for k, x in ABC.items()
]
SS_OBJECT = element(
    14,
    element(6, struct.pack(">II", 17, 0))
    + b"".join(element(1, text) for text in (b"sys", b"MCOS", b"ss"))
    + element(14, matlab_header("", (1, 1), 13) + element(6, bytes(4))),
)


def test_big_endian_files_with_an_unrelated_object(save):
    for variables in (BIG_ENDIAN, [SS_OBJECT, *BIG_ENDIAN]):
        assert load_plant(save(".mat", matlab_file(*variables)), continuous=True, dt=0.1) == SAMPLED
    big = {key: np.array(x, ">f8") for key, x in ABC.items()}
    assert load_plant(save(".npz", big | {"dt": 0.1})) == DISCRETE


@pytest.mark.parametrize("suffix", [".json", ".mat"])
def test_a_struct_is_searched_but_two_plants_are_refused(save, suffix):
    assert load_plant(save(suffix, {"sys": ABC, "Ts": 0.1, "options": {"x": 1}})) == DISCRETE
    assert load_plant(save(suffix, {"data": {"sys": ABC | {"Ts": 0}}}), dt=0.1) == SAMPLED
    with pytest.raises(FileError, match="several plants"):
        load_plant(save(suffix, {"one": ABC, "two": ABC}))


def test_a_workspace_variable_named_like_a_weight_is_reported(save):
    content = ABC | {"dt": 0.1, "R": np.ones((2, 2)).tolist()}
    with pytest.warns(UserWarning, match="ignored 'R'"):
        assert load_plant(save(".mat", content)) == DISCRETE
    with pytest.raises(PlantError, match="R has shape"):
        load_plant(save(".json", content))
    with pytest.warns(UserWarning, match="ignored 'u'"):
        assert load_plant(save(".mat", ABC | {"dt": 0.1, "u": 5})) == DISCRETE


@pytest.mark.parametrize(
    ("suffix", "content", "cause"),
    [
        (".mat", matlab_file(SS_OBJECT), r"ssdata\(sys\)"),
        (".mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "'-v7'"),
        (".mat", b"", "not a readable"),
        (".npz", b"text", "not a readable"),
        (".json", b'{"A": [[1]], ', "line 1"),
        (".json", b"[" * 100_000, "not a readable"),
        (".json", b"[1]", "JSON object"),
        (".json", b'{"A": 1, "A": 2}', "twice"),
        (".json", {"A": 1, "B": 1}, "has no C"),
        (".csv", b"1,2", "not a .mat"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_unreadable_files_name_the_remedy(save, suffix, content, cause):
    with pytest.raises(FileError, match=cause):
        load_plant(save(suffix, content))


def test_a_sparse_matrix_with_a_wild_index_is_refused(save):
    parts = [(5, ">i4", [10**9]), (5, ">i4", [0, 1, 1]), (9, ">f8", [1])]
    body = b"".join(element(kind, np.array(x, dtype).tobytes()) for kind, dtype, x in parts)
    content = matlab_file(element(14, matlab_header("A", (2, 2), 5) + body), *BIG_ENDIAN[1:])
    with pytest.raises(LMIDesignError, match=r"(damaged|not a readable).*again"):
        load_plant(save(".mat", content), continuous=False)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileError, match="does not exist"):
        load_plant(tmp_path / "absent.json")


@formats
def test_damage_anywhere_gives_a_plant_or_a_toolbox_error(save, suffix):
    whole, refused = save(suffix, ABC | {"dt": 0.1}).read_bytes(), 0
    for end in range(0, len(whole), 7):
        try:
            assert load_plant(save(suffix, whole[:end]), continuous=False).n == 2
        except LMIDesignError:
            refused += 1
    assert refused > 5


def test_pickles_are_never_loaded(save, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    trap = np.array([Trap()], dtype=object)
    assert load_plant(save(".npz", ABC | {"dt": 0.1, "extra": trap})) == DISCRETE
    with pytest.raises(FileError, match="pickled"):
        load_plant(save(".npz", ABC | {"dt": 0.1, "A": trap}))
    assert not (tmp_path / "sprung").exists()


def test_the_size_limit_is_applied_to_headers(save):
    shape, header = (10**6, 10**6), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    archive = save(".npz", {"B": [1], "C": [1]})
    with zipfile.ZipFile(archive, "a") as file:
        file.writestr("A.npy", header.getvalue())
    packed = zlib.compress(struct.pack(">II", 14, 2**31) + matlab_header("sys", (1, 1), 2))
    contents = [
        matlab_file(element(14, matlab_header("A", shape)), *BIG_ENDIAN[1:]),
        matlab_file(struct.pack(">II", 15, len(packed)) + packed),
        {"sys": ABC | {"A": scipy.sparse.csc_array((10**5, 10**5))}},
    ]
    for content in (None, *contents):
        with pytest.raises(LMIDesignError, match="size limit"):
            load_plant(archive if content is None else save(".mat", content), continuous=False)


def test_a_cell_that_claims_more_than_it_holds_is_never_allocated(save):
    cell = element(14, matlab_header("", (20_000, 20_000), 1))
    names = element(5, struct.pack(">i", 8)) + element(1, b"A".ljust(8, b"\0"))
    content = matlab_file(element(14, matlab_header("sys", (1, 1), 2) + names + cell))
    with pytest.raises(FileError, match="size limit"):
        load_plant(save(".mat", content))


def test_a_matrix_that_lacks_its_imaginary_part_never_reaches_scipy(save):
    """scipy would take the next variable for it, and crash the interpreter."""
    broken = element(14, matlab_header("A", (1, 1), 0x806) + element(9, bytes(8)))
    with pytest.raises(FileError, match="incomplete"):
        load_plant(save(".mat", matlab_file(broken, *BIG_ENDIAN[1:])), continuous=False)
