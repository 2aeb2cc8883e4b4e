"""The search reaches the same optimum from any seed, and from any peak."""

import numpy as np
import pytest

import lmi_design as ld
from lmi_design.synthesis.designer import Designer
from lmi_design.synthesis.robust.screening import screened
from lmi_design.synthesis.robust.task import robust_task


@pytest.mark.slow
@pytest.mark.parametrize(("plant_seed", "least"), [(5, 1.6292), (6, 1.0385)])
def test_the_seed_does_not_matter(plant_seed, least):
    plant = ld.examples.random_plant(6, 2, 3, seed=plant_seed)
    for seed in (1, 2):
        design = ld.synthesize(plant, 1.05, against="each", order=2, seed=seed, effort=0)
        assert design.loss == pytest.approx(least, rel=0.002)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_best_screened_start_nearly_exposes_every_subset_at_a_low_loss(tank, order):
    designer = Designer(tank, against="each")
    task = robust_task(designer.channel, designer.subsets, 1.02)
    start = next(screened(task, np.array([1.02, -1.02]), order, np.random.default_rng(0)))
    assert len(start.A) <= order
    assert task.growth(start) == pytest.approx(1.02, abs=0.005)
    assert np.sum(start.K**2) > 0
    assert ld.synthesis.problem.Task.judge(task, start).loss < 2 * 2.531


def test_a_margin_may_be_cheaper_at_another_peak():
    design = ld.synthesize(ld.examples.lightly_damped(), 1.04, min_disk_margin=0.9)
    assert design.loss == pytest.approx(13.316, abs=0.005)
    assert abs(np.angle(design.certificate.eigenvalue)) > 3


def test_a_wider_margin_does_not_cost_less(motor):
    losses = [ld.synthesize(motor, 1.03, order=2, min_disk_margin=x).loss for x in (0.9, 0.95)]
    assert losses[0] < losses[1]
