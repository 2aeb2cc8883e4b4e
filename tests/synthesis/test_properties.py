"""What holds for every plant. conftest.py fixes the examples that Hypothesis draws."""

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

from lmi_design import Detector, Plant, evaluate, load_design, synthesize

seeds = st.integers(0, 10**6)
plants = st.builds(
    truth.needy_plant, seeds, st.integers(2, 5), st.integers(1, 3), st.integers(1, 3)
)
deltas = st.floats(1.001, 1.5)
limits = st.fixed_dictionaries(
    {},
    optional={
        "order": st.integers(1, 3),
        "max_pole_radius": st.floats(0.1, 1),
        "actuators": st.just([0]),
        "sensors": st.just([0]),
    },
)


@given(plants, deltas, seeds, st.floats(0, 4))
def test_units_and_coordinates_do_not_change_the_loss(x, delta, seed, decades):
    rng = np.random.default_rng(seed)
    T, Tu, Ty = (
        10 ** rng.uniform(-decades, decades, (k, 1)) * np.linalg.qr(rng.normal(size=(k, k)))[0]
        for k in (x.n, x.m, x.p)
    )
    back, u_back = np.linalg.inv(T), np.linalg.inv(Tu)
    moved = Plant(
        T @ x.A @ back,
        T @ x.B @ u_back,
        Ty @ x.C @ back,
        Q=T @ x.Q @ T.T,
        R=Ty @ x.R @ Ty.T,
        W=back.T @ x.W @ back,
        U=u_back.T @ x.U @ u_back,
    )
    first, second = synthesize(x, delta), synthesize(moved, delta)
    assert second.loss == pytest.approx(first.loss, rel=1e-6)
    assert second.lower_bound == pytest.approx(first.lower_bound, rel=1e-6)


@given(plants, seeds, st.integers(1, 4), st.floats(0, 3))
def test_no_generator_costs_less_than_the_bound_at_its_growth_rate(plant, seed, order, decades):
    rng = np.random.default_rng(seed)
    A, M, K = (rng.normal(size=x) for x in ((order, order), (order, plant.p), (plant.m, order)))
    design = evaluate(plant, Detector(0.9 * A / truth.radius(A), M, K * 10**decades))
    assert design.lower_bound <= design.loss
    assert (design.lower_bound > 0) == (design.growth_rate > 1)


@given(plants, deltas, limits)
def test_a_saved_design_loads_as_it_was(tmp_path_factory, plant, delta, options):
    design = synthesize(plant, delta, method="analytic", **options)
    path = tmp_path_factory.mktemp("design") / "design.json"
    design.save(path)
    assert load_design(path) == design
    truth.assert_sound(design)
