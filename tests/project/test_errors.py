"""What an error carries, whose fault it is, and how the command line words it."""

import numpy as np
import ordinary
import pytest

import lmi_design as ld
from lmi_design._numerics.linalg import guarded
from lmi_design.cli.arguments import build_parser
from lmi_design.cli.flag_values import error_text, with_flags

ARGS = build_parser().parse_args(["synthesize", "dc_motor", "--delta", "1.1"])


def test_an_error_names_the_refused_argument_and_those_that_it_advises(motor):
    with pytest.raises(ld.ArgumentError) as refused:
        ld.synthesize(motor, 1.05, max_pole_radius=2)
    assert refused.value.arguments == ("max_pole_radius",)
    assert error_text(refused.value, ARGS).startswith("--max-pole-radius ")
    with pytest.raises(ld.ArgumentError) as advised:
        ld.Rule(threshold=50)
    assert (advised.value.subject, advised.value.arguments) == (None, ("test",))
    assert "--test matched" in error_text(advised.value, ARGS)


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
