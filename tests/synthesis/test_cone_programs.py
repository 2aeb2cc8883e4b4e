"""With subsets or a margin, every improvement comes from a convex program in Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import truth

import lmi_design as ld
from lmi_design.synthesis.designer import Designer
from lmi_design.synthesis.lmi import solver
from lmi_design.synthesis.lmi.programs import Affine, shortest
from lmi_design.synthesis.problem import Generator, whitened
from lmi_design.synthesis.robust.anchors import Anchors
from lmi_design.synthesis.robust.descent import Descent
from lmi_design.synthesis.robust.iterate import Iterate, Trail
from lmi_design.synthesis.robust.task import robust_task

TANK, MOTOR = ld.examples.quadruple_tank(), ld.examples.dc_motor()


def task_of(plant, **limits):
    designer = Designer(plant, **limits)
    return robust_task(designer.channel, designer.subsets, 1.05)


@pytest.fixture
def solved(monkeypatch):
    """The number of unknowns of each program that goes to the solver."""
    sizes, solve = [], solver.solve

    def counted(problem, **data):
        sizes.append(sum(x.size for x in problem.variables()))
        return solve(problem, **data)

    monkeypatch.setattr(solver, "solve", counted)
    return sizes


@pytest.mark.parametrize(
    ("plant", "limits"),
    [
        (TANK, {"against": "each"}),
        (MOTOR, {"min_disk_margin": 0.8, "order": 2}),
        (MOTOR, {"min_disk_margin": 0.01, "order": 2}),
        (MOTOR, {"min_disk_margin": 0.01, "band": (10, 40), "order": 2}),
    ],
)
def test_without_the_solver_there_is_no_design(plant, limits, monkeypatch):
    def broken(*_, **__):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", broken)
    with pytest.raises(ld.LMIDesignError):
        ld.synthesize(plant, 1.03, **limits)


@pytest.mark.parametrize(
    ("plant", "limits"),
    [(TANK, {"against": "each", "effort": 0}), (MOTOR, {"min_disk_margin": 0.8})],
)
def test_the_history_counts_every_program_and_ends_at_the_design(plant, limits, solved, tmp_path):
    design = ld.synthesize(plant, 1.03, **limits)
    history = design.history
    assert len(history) + history.other_subproblems == len(solved)
    assert len(history) > 3
    assert f"{len(history)} subproblems and {history.other_subproblems} on other" in str(design)
    losses = [x.loss for x in history if x.loss is not None]
    assert len(losses) > 1
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] == pytest.approx(design.loss, rel=1e-6)
    assert any(
        x.trial_loss == pytest.approx(design.loss, rel=1e-6) for x in history if x.trial_loss
    )
    design.save(tmp_path / "d.json")
    assert ld.load_design(tmp_path / "d.json") == design


@pytest.mark.usefixtures("few_starts")
@pytest.mark.slow
def test_no_program_grows_with_the_plant_and_every_iterate_is_exposed(solved, monkeypatch):
    advance = Descent.advance

    def watched(self):
        gain = advance(self)
        assert self.iterate.exposed
        return gain

    monkeypatch.setattr(Descent, "advance", watched)
    ld.synthesize(truth.needy_plant(0, n=60, m=2, p=2), 1.05, against="each", min_disk_margin=0.9)
    assert 0 < max(solved) <= 1 + 10 * (2 + 2)


def test_the_cone_program_against_a_closed_form():
    """The point of the disk |x₀ + i x₁ − 3i| ≤ 1 that is nearest to 0, with x₂ ≥ 2 and a cap."""
    growth, disk = (
        Affine(np.array([-2.0]), np.eye(3)[2:]),
        Affine(np.array([-3j]), np.array([[1, 1j, 0]])),
    )
    found = shortest(growth, disk, unit=3.0)
    np.testing.assert_allclose(found.x, [0, 2, 2], atol=1e-6)
    gradient = found.on_growth @ growth.slopes + (found.on_margin @ disk.slopes).real
    np.testing.assert_allclose([*gradient, found.on_radius], [0, 2, 2, 2], atol=1e-4)
    np.testing.assert_allclose(
        shortest(growth, disk, unit=3.0, allowed=0.5).x, [0, 1.5, 2], atol=1e-6
    )
    assert shortest(growth, disk, unit=3.0, price=0.5).excess == pytest.approx(1.5, abs=1e-5)
    cap = Affine(np.zeros((1, 1)), np.eye(3)[None, 2:])
    assert shortest(growth, None, cap, unit=3.0).x is None


def test_the_slopes_are_those_of_finite_differences():
    task = task_of(
        TANK, against="each", min_disk_margin=0.9, max_injection_rms=[2, 3], band=(0.02, 0.1)
    )
    rng = np.random.default_rng(0)
    start = whitened(task.channel, ld.synthesize(TANK, 1.05, band=(0.03, 0.06)).detector)
    at = Iterate.of(task, start, Trail())
    step, places = 1e-7 * rng.standard_normal(len(at.gradient)), np.arange(0, 80, 7)
    moved = at.moved(step)
    for before, after in (
        (at.growth, moved.growth),
        (at.caps, moved.caps),
        (at.margin(places), moved.margin(places)),
    ):
        np.testing.assert_allclose(after.values - before.values, before.slopes @ step, atol=1e-10)
    assert moved.loss - at.loss == pytest.approx(2 * at.gradient @ step, rel=1e-4)


def test_with_one_input_the_anchors_program_is_exact():
    task = task_of(truth.needy_plant(2, n=3, m=1, p=2), against="each")
    anchors = Anchors(task, Trail(), pairs=0)
    choice = np.zeros(len(anchors.G), int)  # every subset at +δ
    first = anchors._solve(anchors._linearised(np.zeros(np.prod(anchors.shape))), choice, Trail())
    generator = anchors.generator(first.x)
    assert task.growth(generator) >= 1.05 - 1e-7
    assert Iterate.of(task, generator, Trail()).loss == pytest.approx(first.loss)


def test_the_learnt_curvature_is_that_of_the_loss():
    """At fixed poles the loss is the sum of the squares of K̄, so its curvature is I."""
    start = Iterate.of(
        task_of(TANK, against="each"),
        Generator(np.full((1, 1), 0.9), np.ones((1, 2)), -np.ones((2, 1))),
        Trail(),
    )
    descent = Descent(start, free_poles=False)
    solved, step, places = descent.propose()
    descent.curvature, s = np.diag([2.0, 0.5]), descent.inverse @ step
    descent._learn(start.moved(step), solved._replace(on_growth=0 * solved.on_growth), step, places)
    assert descent.updates == 1
    np.testing.assert_allclose(descent.curvature @ s, s)  # the wrong guess is right along the step
    assert np.linalg.eigvalsh(descent.curvature).min() > 0


@pytest.mark.slow
def test_a_search_over_delta_goes_on_from_the_last_design(solved):
    rule = ld.Rule(test="matched")
    options = {"against": "each", "effort": 0}  # the proof's start would make every search short
    design = ld.synthesize_for_detection(TANK, probability=0.9, steps=40, rule=rule, **options)
    whole = len(solved)
    alone = ld.synthesize(TANK, design.delta, **options)
    assert whole < 1.5 * (len(solved) - whole)
    assert design.loss < 1.01 * alone.loss
    assert design.verify()
