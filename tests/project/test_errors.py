"""What an error carries, whose fault it is, and how the command line words it."""

import numpy as np
import ordinary
import pytest

import lmi_design as ld
from lmi_design._numerics.linalg import guarded
from lmi_design.cli.arguments import build_parser
from lmi_design.cli.entry import main
from lmi_design.cli.flag_values import error_text, with_flags

ARGS = build_parser().parse_args(["synthesize", "dc_motor", "--delta", "1.1"])


def test_an_error_names_the_refused_argument_and_those_that_it_advises(motor):
    with pytest.raises(ld.ArgumentError) as refused:
        ld.synthesize(motor, 1.05, max_pole_radius=2)
    assert refused.value.arguments == ("max_pole_radius",)
    assert error_text(refused.value, ARGS).startswith("--max-pole-radius ")
    for name, refused_call in {
        "beta": lambda: ld.Rule(beta=500),
        "test": lambda: ld.Rule("x"),
        "R": lambda: ld.Plant(0.5, 1, 1, R=0),
        "sensors": lambda: ld.synthesize(motor, 1.05, sensors=[4]),
    }.items():
        with pytest.raises(ld.LMIDesignError) as refused:
            refused_call()
        assert refused.value.subject == name
    with pytest.raises(ld.ArgumentError) as advised:
        ld.Rule(threshold=50)
    assert (advised.value.subject, advised.value.arguments) == (None, ("threshold", "test", "beta"))
    assert "--test matched" in error_text(advised.value, ARGS)
    with pytest.raises(ld.PlantError) as of_the_plant:
        ld.Plant(0.5, 1, 1, R=0)
    assert error_text(of_the_plant.value, ARGS) == str(of_the_plant.value)


@pytest.mark.parametrize(
    ("marked", "flags"),
    [
        ("`time_unit='ms'`", "--time-unit ms"),
        ("`skip=`", "--skip"),
        ("`continuous=True, dt=0.1`", "--continuous --dt 0.1"),
        ("`day_first=False`", "--month-first"),
        ("`day_first=`", "--day-first or --month-first"),
        ("`variables={'A': 'my a', 'Q': None}`", "--use A='my a' --use Q="),
        ("`G='B'`", "--set G=B"),
        ("`y=`", "-y"),
        ("`calibrate()`", "lmi-design calibrate"),
        ("`drift=`", "--set drift=VALUE"),
        ("`a=b c`", "`a=b c`"),
    ],
)
def test_the_command_line_turns_arguments_into_flags(marked, flags):
    assert with_flags(f"Pass {marked}.", ARGS) == f"Pass {flags}."


@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, np.linalg.LinAlgError])
def test_an_error_in_a_callers_function_stays_the_callers(kind, motor_design):
    mine = kind("mine")

    def fail(*_):
        raise mine

    calls = (
        lambda: ld.fit_noise(ordinary.model(), *ordinary.logged(), progress=fail),
        lambda: ld.simulate(motor_design, steps=5, runs=2, progress=fail),
        lambda: ld.simulate(motor_design, steps=5, runs=2, load=fail),
    )
    for call in calls:
        with pytest.raises(kind) as raised:
            call()
        assert raised.value is mine


def test_only_a_breakdown_is_called_numerical():
    with pytest.raises(ld.NumericalError):
        guarded("inverting")(np.linalg.inv)(np.zeros((2, 2)))
    with pytest.raises(ld.LMIDesignError) as raised:
        guarded("stacking")(np.vstack)([np.zeros(2), np.zeros(3)])
    assert type(raised.value) is ld.LMIDesignError


def test_a_flag_of_another_command_says_where_it_belongs(tank_design, tmp_path, capsys):
    tank_design.save(file := tmp_path / "d.json")
    main(["report", str(file), "-o", str(tmp_path / "r.html"), "--runs", "5", "--json"])
    for text in (capsys.readouterr().out, (tmp_path / "r.html").read_text("utf-8")):
        assert "--against each (when you make the design)" in text
        assert "`" not in text


def test_a_built_in_function_of_the_callers_keeps_its_error(motor_design):
    with pytest.raises(ValueError, match="not in list") as raised:
        ld.simulate(motor_design, steps=5, runs=2, progress=[].index)
    assert type(raised.value) is ValueError
