"""Which variable plays which part. Every piece of advice in a message is followed."""

import ast
import json
import re
import warnings
from argparse import Namespace
from contextlib import suppress

import control
import numpy as np
import pytest
import scipy.sparse

from lmi_design import ArgumentError, FileError, LMIDesignError, Plant, PlantError, load_plant
from lmi_design.cli.entry import main
from lmi_design.cli.flag_values import with_flags

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
formats = pytest.mark.parametrize("suffix", [".json", ".mat"])

ABC = {"A": [[0.9, 0.1], [0, 0.8]], "B": [[0], [0.1]], "C": [[1, 0]]}
FILE, PLANT = ABC | {"Ts": 0.1}, Plant(**ABC, dt=0.1)
SPRING = {"A": [[0, 1], [-2, -1.5]], "B": [[0], [1]], "C": [[1, 0]]}
SAMPLED = Plant.from_continuous(**SPRING, dt=0.1)
AD, BD = SAMPLED.A.tolist(), SAMPLED.B.tolist()


def advised(path, message, capsys):
    """Load the file in each way that a message offers, from Python and from the shell."""
    plants = []
    for python in re.findall(r"`((?:continuous|variables|system)=[^`]+)`", message):
        shell = with_flags(f"`{python}`", Namespace())
        call = ast.parse(f"f({python})").body[0].value
        options = {x.arg: ast.literal_eval(x.value) for x in call.keywords}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plants.append(load_plant(path, **options))
            line = ["synthesize", str(path), "--delta", "1.05", "--json", *shell.split()]
            assert main(line) == 0
        assert json.loads(capsys.readouterr().out)["nominal_cost"] == plants[-1].lqg.cost
    return plants


@pytest.fixture
def readings(save, capsys):
    def follow(suffix, content, cause):
        path = save(suffix, content)
        with pytest.raises(LMIDesignError, match=cause) as caught:
            load_plant(path)
        return advised(path, str(caught.value), capsys)

    return follow


def costs(plants):
    return pytest.approx([plant.lqg.cost for plant in plants], rel=1e-6)


@formats
@pytest.mark.parametrize(
    "names", ["Ad Bd Cd", "Ad Bd C", "A_d B_d C_d", "Phi Gamma H", "Phi Gam C"]
)
def test_the_usual_names_of_a_sampled_model(save, suffix, names):
    content = dict(zip(names.split(), (AD, BD, SPRING["C"]), strict=True))
    assert load_plant(save(suffix, content | {"Ts": 0.1})) == SAMPLED
    assert load_plant(save(suffix, content)).dt is None


@formats
def test_a_continuous_model_beside_its_sampled_one(save, readings, suffix):
    content = SPRING | {"Ts": 0.1, "Ad": AD, "Bd": BD, "Cd": SPRING["C"]}
    assert costs(readings(suffix, content, "A, B, C; Ad, Bd, Cd")) == [19.092986] * 2
    path = save(suffix, content)
    for options in ({"continuous": True}, *({"variables": {"A": x}} for x in ("A", "Ad"))):
        assert load_plant(path, **options) == SAMPLED
    with pytest.raises(PlantError, match="continuous or discrete"):
        load_plant(save(suffix, content | {"Ts": 0.2}), variables={"A": "A"})


def test_a_sampled_twin_under_any_name_shows_that_a_is_continuous(readings):
    found = readings(".mat", SPRING | {"Ts": 0.1, "F": AD}, "'F' is that A sampled at 0.1")
    assert found == [SAMPLED, Plant(**SPRING, dt=0.1)]


def test_a_callers_a_is_not_paired_with_another_models_b(save, readings):
    path = save(".mat", SPRING | {"A2": AD, "B2": BD, "Ak": AD, "Ts": 0.1})
    for name in ("A2", "Ak"):
        with pytest.raises(PlantError, match=f"which B goes with {name}"):
            load_plant(path, variables={"A": name})
    assert load_plant(path, variables={"A": "A2", "B": "B2"}) == SAMPLED
    path = save(".mat", {"A1": AD, "B1": BD, "C1": [[1, 0]], "p": {"h": 0.1}})
    assert load_plant(path, variables={"A": "A1", "Ts": "p.h"}) == SAMPLED


@formats
def test_a_cost_called_q_and_r_beside_a_noise_called_w_and_v(readings, suffix):
    content = FILE | {"Q": [[50, 0], [0, 1]], "R": 0.5, "W": [[0.01, 0], [0, 0.01]], "V": 0.001}
    swapped, documented = readings(suffix, content, "W and V")
    assert swapped.lqg.cost == pytest.approx(2.0916518)
    assert documented == Plant(**ABC, dt=0.1, Q=[50, 1], R=0.5, W=0.01)
    assert readings(suffix, FILE | {"W": 2, "V": 3}, "W and V")[0] == Plant(**ABC, dt=0.1, Q=2, R=3)


@formats
def test_qn_and_rn_are_the_noise_and_make_q_and_r_doubtful(save, readings, suffix):
    content = FILE | {"Qn": 0.01, "Rn": 0.001}
    assert load_plant(save(suffix, content)).lqg.cost == pytest.approx(0.0876025, rel=1e-6)
    swapped, documented = readings(suffix, content | {"Q": 5, "R": 7}, "Qn and Rn")
    assert swapped == Plant(**ABC, dt=0.1, Q=0.01, R=0.001, W=5, U=7)
    assert documented == Plant(**ABC, dt=0.1, Q=5, R=7)


@pytest.mark.parametrize("continuous", [False, True])
def test_an_lqr_gain_shows_that_q_and_r_are_a_cost(readings, continuous):
    model, Q = SPRING if continuous else ABC, np.diag([100, 1])
    K = (control.lqr if continuous else control.dlqr)(model["A"], model["B"], Q, 0.01)[0]
    content = model | {"Ts": 0.1, "continuous": continuous, "Q": Q, "R": 0.01, "gain": K}
    as_cost, as_noise = readings(".mat", content, "'gain' is the LQR gain")
    assert (as_cost.W[0, 0], as_cost.Q[0, 0], as_noise.W[0, 0], as_noise.Q[0, 0]) == (
        100,
        1,
        1,
        100,
    )
    if not continuous:
        np.testing.assert_allclose(as_cost.lqg.K, [[-33.741692, -10.086213]])


def test_an_r_with_a_row_per_input_shows_it_too(readings):
    content = FILE | {"B": np.eye(2), "Q": 3 * np.eye(2), "R": 2 * np.eye(2)}
    assert readings(".mat", content, "one row per input")[0].U[0, 0] == 2


def test_q_and_r_alone_keep_their_meaning_with_a_warning(save, capsys):
    path = save(".mat", FILE | {"Q": 2, "R": 3, "K": [[1, 2]]})
    with pytest.warns(UserWarning, match="not as LQR weight") as caught:
        assert load_plant(path) == Plant(**ABC, dt=0.1, Q=2, R=3)
    assert caught[0].filename == __file__
    assert [x.U.item() for x in advised(path, str(caught[0].message), capsys)] == [3, 1, 1]
    assert load_plant(path, variables={"Q": "Q", "R": "R"}).R == 3
    assert load_plant(path, variables={"W": "Q", "R": None}, U=9) == Plant(**ABC, dt=0.1, W=2, U=9)
    assert load_plant(path, Q=5, R=6) == Plant(**ABC, dt=0.1, Q=5, R=6)
    assert load_plant(save(".json", FILE | {"Q": 2, "R": 3})).R == 3


@pytest.mark.parametrize(
    "stray",
    [
        {"d": 0.3, "ts": 4, "c": 2},
        {"D": np.ones((3000, 2))},
        {"D": "text"},
        {"R": "R"},
        {"R": {"ohms": 5}},
        {"U": np.array([[1, "a"]], object)},
        {"W": [[0, 1], [-1, 0]]},
        {"Q": [[1j, 0], [0, 1]]},
        {"dt": np.arange(9.0)},
        {"G": [[1], [2]]},
        {"Qw": 2, "Rv": 3},
        {"other": SPRING},
    ],
    ids=lambda x: next(iter(x)),
)
def test_an_unrelated_variable_is_named_and_passed_over(save, stray):
    with pytest.warns(UserWarning, match=f"'{next(iter(stray))}'"):
        assert load_plant(save(".mat", FILE | stray)) == PLANT


def test_what_cannot_matter_is_passed_over_in_silence(save):
    stray = {"N": 100, "E": 2e11, "G": np.eye(3), "Phi": np.ones((5, 2)), "Gamma": np.eye(5)}
    stray |= {"Bd": [[1], [0]], "V": 12, "D": scipy.sparse.csc_array((4, 4)), "delay": 0}
    assert load_plant(save(".mat", FILE | stray)) == PLANT


@formats
def test_a_settling_time_is_no_period(save, suffix):
    path = save(suffix, SPRING | {"ts": 4})
    with pytest.warns(UserWarning, match="'ts'"), pytest.raises(PlantError, match="or discrete"):
        load_plant(path)
    assert load_plant(path, continuous=True, dt=0.1) == SAMPLED
    assert load_plant(save(suffix, ABC | {"ts": 0.1}), variables={"dt": "ts"}) == PLANT


@formats
def test_two_periods_and_two_structs_are_both_shown(readings, suffix):
    assert [x.dt for x in readings(suffix, FILE | {"dt": 0.5}, "contradict")] == [0.5, 0.1]
    content = {"one": FILE, "two": FILE | {"Ts": 0.2}}
    assert [x.dt for x in readings(suffix, content, "several plants")] == [0.1, 0.2]


@formats
def test_every_level_above_the_model_counts(save, suffix):
    path = save(
        suffix, {"dt": 0.1, "R": 9, "m": {"continuous": True, "R": 0.001, "U": 1, "ss": SPRING}}
    )
    for system in (None, "ss", "m", "m.ss"):
        assert load_plant(path, system=system).lqg.cost == pytest.approx(19.031044)


@formats
@pytest.mark.parametrize("spell", [str.upper, str.lower])
def test_a_descriptor_matrix_is_used_or_ignored_on_request(readings, suffix, spell):
    model = {"A": [[-1, 0], [0, -2]], "B": [[1], [1]], "C": [[1, 1]], "E": [[100, 0], [0, 10]]}
    content = {spell(key): x for key, x in model.items()} | {"continuous": True, "dt": 1}
    used, ignored = readings(suffix, content, "descriptor")
    np.testing.assert_allclose(np.log(np.diag(used.A)), [-0.01, -0.2])
    np.testing.assert_allclose(np.log(np.diag(ignored.A)), [-1, -2])


@formats
def test_a_noise_input_and_a_cross_term_are_both_named(save, readings, suffix):
    content = {"A": AD, "B": BD, "C": [[1, 0]], "Ts": 0.1, "Q": [[1, 0], [0, 1]], "R": 0.1}
    content |= {"G": [[0.5, 0], [1, 0.1]], "N": [[0.1], [0]]}
    used, ignored = readings(suffix, content, "G may be.*N may be a cross term")
    assert (used.lqg.cost, ignored.Q[0, 0]) == (pytest.approx(10.741355), 1)
    with pytest.raises(PlantError, match="cross terms are not supported"):
        load_plant(save(suffix, content | {"W": 1}), variables={"G": "G", "N": "N"})


def test_a_delay_is_read_from_json_and_asked_about_in_a_workspace(save, readings):
    options = {"delay": 0.2, "G": "B", "Wy": 2}
    assert load_plant(save(".json", FILE | options)) == Plant(**ABC, dt=0.1, **options)
    assert [x.n for x in readings(".mat", FILE | {"delay": 0.2}, "dead time")] == [4, 2]


@pytest.mark.parametrize("A", [SPRING["A"], [[-0.01, 0], [1, -0.02]], [[0, 1], [30, 0]]])
def test_a_model_that_looks_continuous_is_warned_of(save, A):
    with pytest.warns(UserWarning, match="look like those of a continuous"):
        load_plant(save(".mat", FILE | {"A": A}))


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"variables": {"X": "A"}}, ArgumentError, "no role 'X'"),
        ({"variables": {"A": None}}, ArgumentError, "name of a variable"),
        ({"variables": ["A"]}, ArgumentError, "map roles"),
        ({"variables": {"W": "absent"}}, FileError, "no variable 'absent'; it holds 'A'"),
        ({"variables": {"A": "absent"}}, FileError, "no variable 'absent'"),
        ({"variables": {"W": "A"}, "W": 1}, ArgumentError, "Give it once"),
        ({"system": "absent"}, FileError, "no single model named"),
        ({"system": "A"}, FileError, "not a model"),
        ({"system": 3}, ArgumentError, "variable's name"),
    ],
)
def test_bad_choices_name_the_cause(save, options, error, cause):
    with pytest.raises(error, match=cause):
        load_plant(save(".mat", FILE), **options)


def test_the_command_line_says_what_it_read(save, capsys):
    path = str(save(".mat", {"Ad": AD, "Bd": BD, "C": [[1, 0]], "Ts": 0.1, "Q": 2}))
    flags = ["--use", "W=Q", "--set", "R=0.01", "--delay", "0.2"]
    assert main(["inspect", path, *flags]) == 0
    alone = capsys.readouterr().out
    for fact in (
        "A +variable Ad, 2 by 2",
        "D +zero, by default",
        "W +state weight: variable Q",
        "Q +process noise: the identity, by default",
        "R +sensor noise: from the caller",
        "time base +discrete.*0.1 s from Ts",
        r"input delay +2 steps \(0.2 s\)",
    ):
        assert re.search(fact, alone)
    assert main(["synthesize", path, "--delta", "1.05", *flags]) == 0
    assert capsys.readouterr().out.startswith(alone.split("  input delay")[0])
    assert main(["inspect", str(save(".json", SPRING)), "--json"]) == 0
    assert "not stated" in json.loads(capsys.readouterr().out)["read"]["time base"]


@pytest.mark.parametrize("pole", [-0.2, 0.2])
def test_slow_poles_near_zero_do_not_make_ts_a_period(save, pole):
    """A slow continuous plant has its poles inside the unit circle too."""
    path = save(".mat", {"A": pole, "B": 1, "C": 1, "ts": 20})
    with pytest.warns(UserWarning, match="ignored 'ts'"), suppress(PlantError):
        assert load_plant(path).dt is None


def test_an_entry_that_numpy_saved_as_none_is_passed_over(save):
    path = save(".npz", {"A": 0.5, "B": 1, "C": 1, "D": None, "dt": None})
    assert load_plant(path, dt=0.1, continuous=False).dt == 0.1
    with pytest.raises(FileError, match="pickled"):
        load_plant(save(".npz", {"A": {"x": None}, "B": 1, "C": 1, "dt": 1}))


def test_a_resistance_can_be_ignored_as_the_warning_says(save):
    path = save(".mat", {"A": 0.5, "B": 1, "C": 1, "R": 7.8, "Ts": 0.1})
    with pytest.warns(UserWarning, match=r'neither, pass `variables={"R": None}`'):
        load_plant(path)
    assert load_plant(path, variables={"R": None}).R.item() == 1
