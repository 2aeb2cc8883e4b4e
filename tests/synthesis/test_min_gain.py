"""``min_gain``, against the poles of a loop that is written out."""

from dataclasses import replace

import control
import numpy as np
import ordinary
import pytest

import lmi_design as ld

MOTOR, TANK = ld.examples.dc_motor(), ld.examples.quadruple_tank()


def is_stable(design, gain):
    plant = design.plant
    true = control.ss(plant.A, gain * plant.B, plant.C, 0, plant.dt or True)
    return np.abs(control.feedback(true, design.controller(), sign=1).poles()).max() < 1


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (MOTOR, {}),
        (MOTOR, {"method": "analytic", "dither": 0.1}),
        (TANK, {"actuators": [0]}),
        (ordinary.model(drift=1e-3), {"controller": ordinary.PI, "band": (0.25, 0.35)}),
    ],
)
def test_the_loop_is_stable_down_to_the_limit_and_the_range_is_exact(plant, options, tmp_path):
    design = ld.synthesize(plant, 1.02, min_gain=0.3, **options)
    lower, upper = design.gain_range
    assert 0.25 < lower < 0.3
    assert all(is_stable(design, x) for x in np.geomspace(1.01 * lower, 0.99 * upper, 25))
    assert not is_stable(design, 0.99 * lower)
    assert not is_stable(design, 1.01 * upper)
    assert f"stable from {np.ceil(100 * lower) / 100:g} to {upper:.3g} times" in str(design)
    design.save(tmp_path / "design.json")
    assert ld.load_design(tmp_path / "design.json").limits.min_gain == 0.3


@pytest.mark.parametrize("gain", [0.25, 0.3])
def test_the_loss_rises_as_the_first_order_formula_says(gain):
    plain, design = (
        ld.synthesize(MOTOR, 1.001, min_gain=x, controller="external") for x in (None, gain)
    )
    assert design.loss / plain.loss == pytest.approx(1 / (4 * gain * (1 - gain)), rel=0.03)
    assert design.lower_bound == plain.lower_bound
    assert not design.optimal


def test_a_limit_that_the_cheapest_generator_meets_costs_nothing():
    assert ld.synthesize(MOTOR, 1.03, min_gain=0.6).optimal


def test_the_verification_computes_the_margin_again():
    design = ld.synthesize(MOTOR, 1.03)
    with pytest.raises(ld.VerificationError, match="gain"):
        replace(design, limits=replace(design.limits, min_gain=0.3)).verify()


def test_a_loop_that_is_unstable_by_itself_there_gets_advice_that_works():
    plant = ld.Plant(1.2, 1, 1)
    with pytest.raises(ld.InfeasibleError, match="even without a generator") as caught:
        ld.synthesize(plant, 1.01, min_gain=0.1)
    advised = float(str(caught.value).split("min_gain=")[1].split("`")[0])
    assert is_stable(ld.synthesize(plant, 1.01, min_gain=advised), advised)


@pytest.mark.parametrize("value", [0, 1.5, -1, np.nan, "low"])
def test_a_bad_value_is_refused(value):
    with pytest.raises(ld.ArgumentError) as caught:
        ld.synthesize(MOTOR, 1.03, min_gain=value)
    assert "min_gain" in caught.value.arguments
