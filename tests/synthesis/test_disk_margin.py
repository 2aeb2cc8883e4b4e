"""Designs with a guaranteed disk margin."""

import re

import control
import numpy as np
import pytest
import truth

import lmi_design as ld
from lmi_design._numerics.level_set import offset_crossings
from lmi_design._numerics.response import Response
from lmi_design.analysis.margins import _disk_margin


def gridded_margin(design):
    """The least disk margin over all loops, from python-control's frequency responses."""
    plant, z = design.plant, np.exp(1j * np.geomspace(1e-5, np.pi, 6000))
    P = np.moveaxis(control.ss(plant.A, plant.B, plant.C, 0, 1)(z, squeeze=False), 2, 0)
    K = np.moveaxis(design.controller()(z, squeeze=False), 2, 0)
    loops = (np.linalg.inv(np.eye(x.shape[1]) - x) for x in (P @ K, K @ P))
    return min(1 / np.abs(np.einsum("tjj->tj", S) - 0.5).max() for S in loops)


@pytest.mark.parametrize(
    ("margin", "known"), [(0.6, 709.33), (0.8, 717.5), (1.0, 802.2), (1.2, 1085.4)]
)
def test_the_motor_comes_within_a_few_percent_of_order_24(motor, margin, known):
    design = ld.synthesize(motor, 1.03, min_disk_margin=margin)
    assert 0.98 * known < design.loss < 1.035 * known
    assert design.detector.order <= 4
    assert gridded_margin(design) >= margin
    truth.assert_sound(design)


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (ld.examples.lightly_damped(), {"min_disk_margin": 1.1, "order": 3}),
        (truth.needy_plant(0, n=3, m=1, p=2), {"min_disk_margin": 1.0, "order": 2}),
    ],
)
@pytest.mark.slow
def test_the_baseline_does_no_better(plant, options):
    design = ld.synthesize(plant, 1.05, **options)
    baseline = ld.synthesize(plant, 1.05, method="nlp", restarts=2, **options)
    assert gridded_margin(ld.synthesize(plant, 1.05)) < options["min_disk_margin"]
    assert min(map(gridded_margin, (design, baseline))) >= options["min_disk_margin"]
    assert design.loss <= 1.01 * baseline.loss


@pytest.mark.slow
def test_a_low_order_finds_an_optimum_far_from_the_free_one():
    design = ld.synthesize(truth.oscillator_bank(), 1.05, min_disk_margin=1.3, order=2)
    assert gridded_margin(design) >= 1.3
    assert design.loss < 15.05  # the best that the baseline has found


@pytest.mark.parametrize(
    "options", [{"max_pole_radius": 0.95}, {"max_injection_rms": 1.9}, {"dither": 0.1}]
)
def test_it_combines_with_the_limits(motor, options):
    design = ld.synthesize(motor, 1.03, min_disk_margin=0.8, **options)
    assert gridded_margin(design) >= 0.8
    assert design.verify()


def test_a_budget_and_a_deadline_keep_the_margin(motor):
    frugal = ld.synthesize_for_loss(motor, 500, min_disk_margin=0.9, order=2)
    timely = ld.synthesize_for_detection(
        motor, probability=0.8, steps=100, min_disk_margin=0.9, order=2
    )
    assert frugal.loss == pytest.approx(500, rel=5e-3)
    assert min(map(gridded_margin, (frugal, timely))) >= 0.9


def test_a_generator_can_mend_a_loop_that_needs_none_for_growth():
    plant = ld.Plant([[1.6, 1], [0, 1.3]], [0, 1], [1, 0])
    plain = ld.synthesize(plant, 1.05)
    assert ld.synthesize(plant, 1.05, min_disk_margin=0.9 * gridded_margin(plain)).loss == 0
    mended = ld.synthesize(plant, 1.05, min_disk_margin=1.1 * gridded_margin(plain))
    assert mended.loss > 0
    assert gridded_margin(mended) >= 1.1 * gridded_margin(plain)


@pytest.mark.usefixtures("few_starts")
@pytest.mark.slow
def test_an_impossible_margin_is_called_proved_only_where_it_is(motor, tank):
    for plant, options in ((motor, {}), (tank, {"against": [[1]]})):
        with pytest.raises(ld.InfeasibleError, match=r"Proved impossible.*1\.566") as caught:
            ld.synthesize(plant, 1.03, min_disk_margin=1.57, **options)
        assert caught.value.proved
    assert gridded_margin(ld.synthesize(tank, 1.03, min_disk_margin=1.57)) >= 1.57
    for order in (None, 1):
        with pytest.raises(ld.InfeasibleError, match="None found") as caught:
            ld.synthesize(motor, 1.03, min_disk_margin=1.55, order=order)
        best = float(re.search(r"best margin found is (\d\.\d+)", str(caught.value))[1])
        assert not caught.value.proved
        assert (
            gridded_margin(ld.synthesize(motor, 1.03, min_disk_margin=best, order=order))
            >= best
            > 0.6
        )


def test_the_level_sets_find_a_peak_that_no_sample_is_near():
    pole = (1 - 1e-6) * np.exp(1.2345j)
    A = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
    response = Response.of(A, np.array([[4e-6], [0]]), np.array([[1.0, 0]]))
    near = np.exp(1j * np.linspace(1.23449, 1.23451, 20_001))
    peak = np.abs(response(near) + 0.5).max()
    assert _disk_margin(response, np.array([0, np.pi])).level == pytest.approx(1 / peak, rel=1e-6)
    size = abs(response.at(near[9000]).item() + 0.5)
    assert np.abs(offset_crossings(response, 0.5, size) - np.angle(near[9000])).min() < 1e-9
