import itertools

import cvxpy
import numpy as np
import pytest
import truth

from lmi_design import Detector, NumericalError, examples, synthesize
from lmi_design.synthesis.lmi import starts


def assert_descends(design, kind):
    """The iterates' own losses fall, and not merely the best so far."""
    losses = [x.trial_loss for x in design.history if x.accepted and x.kind == kind]
    assert len(losses) > 3
    assert losses[0] > 1.5 * losses[-1]
    assert all(later < earlier for earlier, later in itertools.pairwise(losses))


def test_the_real_iteration_reaches_the_optimum_from_the_weakest_direction(tank, tank_design):
    start = Detector(0.3, [1, -0.6], [1, -0.9])
    design = synthesize(tank, 1.05, start=start)
    assert design.loss == pytest.approx(tank_design.loss, rel=1e-6)
    assert_descends(design, "real root")
    assert all(step.accepted for step in design.history)
    truth.assert_sound(design)


@pytest.mark.parametrize("make", [examples.lightly_damped, truth.oscillator_bank])
def test_the_complex_iteration_reaches_the_optimum_from_a_wrong_angle(make):
    plant = make()
    pole = 0.999 * np.exp(2j)
    A = [[pole.real, -pole.imag], [pole.imag, pole.real]]
    rng = np.random.default_rng(1)
    start = Detector(A, 1e-4 * rng.standard_normal((2, plant.p)), rng.standard_normal((plant.m, 2)))
    design = synthesize(plant, 1.02, start=start)
    assert design.loss == pytest.approx(synthesize(plant, 1.02, method="analytic").loss, rel=1e-5)
    assert_descends(design, "complex pair")
    truth.assert_sound(design)


def test_the_papers_detector_is_improved_to_the_optimum(motor):
    design = synthesize(motor, 1.03, start=examples.paper_detector())
    assert design.loss == pytest.approx(709.332370)
    assert design.history.stop_reason == "the loss reached the lower bound"


def break_solver(monkeypatch, after, fault):
    solve, calls = cvxpy.Problem.solve, itertools.count()

    def broken(problem, **options):
        assert options["solver"] == "CLARABEL"
        solve(problem, **options)
        if next(calls) >= after:
            fault(problem)

    monkeypatch.setattr(cvxpy.Problem, "solve", broken)


class Panic(BaseException):
    pass


def throw(error):
    def fault(_):
        raise error

    return fault


@pytest.mark.parametrize("error", [cvxpy.SolverError(), Panic()])
def test_a_solver_failure_keeps_the_last_verified_iterate(monkeypatch, tank, error):
    break_solver(monkeypatch, 2, throw(error))
    design = synthesize(tank, 1.05, start=Detector(0.3, [1, -0.6], [1, -0.9]))
    assert "solver failed" in design.history.stop_reason
    assert not design.optimal
    truth.assert_sound(design)
    with pytest.raises(NumericalError, match="method='analytic'"):
        synthesize(tank, 1.05)


def test_an_interrupt_gets_through(monkeypatch, motor):
    break_solver(monkeypatch, 0, throw(KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        synthesize(motor, 1.03)


@pytest.mark.parametrize("make", [examples.quadruple_tank, examples.lightly_damped])
def test_a_wrong_answer_called_optimal_cannot_spoil_a_design(monkeypatch, make):
    rng = np.random.default_rng(0)

    def corrupt(problem):
        for name in {"N", "Y1"} & problem.var_dict.keys():
            x = problem.var_dict[name]
            x.value = x.value + 0.05 * rng.standard_normal(x.shape)

    break_solver(monkeypatch, 0, corrupt)
    design = synthesize(make(), 1.05)
    assert design.history[0].status == "optimal"
    assert design.gap > 1e-7
    truth.assert_sound(design)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("make", [examples.lightly_damped, truth.oscillator_bank])
def test_a_real_start_leaves_the_axis_without_the_closed_form(monkeypatch, make, seed):
    plant, rng = make(), np.random.default_rng(seed)
    best = synthesize(plant, 1.02, method="analytic")
    start = Detector(0.9999, 1e-3 * rng.standard_normal(plant.p), rng.standard_normal(plant.m))
    for name in ("best_pairs", "pair_leads"):
        monkeypatch.setattr(starts, name, lambda *_: pytest.fail("the closed form was used"))
    design = synthesize(plant, 1.02, start=start, seed=seed)
    assert design.history[0].kind == "real root"
    assert (design.loss, design.detector.order) == (pytest.approx(best.loss, rel=1e-4), 2)
