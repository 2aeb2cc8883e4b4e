"""Other conic solvers, and the subproblem that a user can change."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from truth import assert_sound, least_norm_loss

import lmi_design as ld
from lmi_design.cli import main

MOTOR, SPRING, TANK = (
    ld.examples.dc_motor(),
    ld.examples.lightly_damped(),
    ld.examples.quadruple_tank(),
)


@pytest.fixture
def called(monkeypatch):
    names, solve = set(), cp.Problem.solve

    def watched(problem, **options):
        names.add(options["solver"])
        return solve(problem, **options)

    monkeypatch.setattr(cp.Problem, "solve", watched)
    return names


@pytest.mark.parametrize(
    ("plant", "limits"),
    [
        (SPRING, {}),
        (TANK, {"max_injection_rms": [0.02, 9]}),
        (TANK, {"against": "each"}),
        (ld.Plant(0.5, 1, 1), {"method": "determinant"}),
    ],
)
def test_scs_alone_finds_the_same_verified_design(plant, limits, called):
    design = ld.synthesize(plant, 1.04, solver="scs", **limits)
    assert called == {"SCS"}
    assert_sound(design)
    called.clear()
    assert design.loss == pytest.approx(ld.synthesize(plant, 1.04, **limits).loss, rel=1e-4)
    assert called == {"CLARABEL"}


def test_the_other_ways_in_take_a_solver(called):
    ld.synthesize_for_loss(MOTOR, 500, solver="SCS")
    ld.tradeoff(MOTOR, [1.01], solver="SCS")
    assert main(["synthesize", "dc_motor", "--delta", "1.03", "--solver", "SCS"]) == 0
    assert called == {"SCS"}


def test_the_solvers_log_can_be_shown(capfd):
    ld.synthesize(MOTOR, 1.03, solver_options={"verbose": True})
    assert "Clarabel.rs" in capfd.readouterr().out
    ld.synthesize(MOTOR, 1.03)
    assert not capfd.readouterr().out


def test_a_solver_that_stops_early_gives_a_true_design_or_is_named():
    design = ld.synthesize(MOTOR, 1.03, solver_options={"max_iter": 1})
    assert_sound(design)
    assert not design.optimal
    with pytest.raises(ld.NumericalError, match="solver may be the cause"):
        ld.synthesize(MOTOR, 1.03, solver="SCS", solver_options={"max_iters": 2})
    with pytest.raises(ld.InfeasibleError) as error:
        ld.synthesize(MOTOR, 1.03, solver="SCS", min_disk_margin=1.9)
    assert "solver" not in str(error.value)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"solver": "OSQP"}, "choose from .*CLARABEL"),
        ({"solver": "SLSQP"}, "method='nlp'"),
        ({"solver_options": {"speed": 1}}, "speed"),
        ({"solver_options": 3}, "dict"),
        ({"solver": "SCS", "method": "analytic"}, "Leave solver out"),
        ({"solver_options": {}, "method": "nlp"}, "Leave solver_options out"),
    ],
)
def test_a_choice_that_cannot_work_is_refused(options, words):
    with pytest.raises(ld.ArgumentError, match=words):
        ld.synthesize(MOTOR, 1.03, **options)


def solved(sdp, *added):
    cp.Problem(sdp.objective, [*sdp.constraints, *added]).solve(solver="CLARABEL")
    return sdp.design()


@pytest.mark.parametrize("plant", [MOTOR, SPRING, TANK])
@pytest.mark.parametrize("options", [{}, {"dither": 0.1, "controller": "external"}])
def test_the_subproblem_is_a_cvxpy_problem_that_gives_the_cheapest_design(plant, options):
    sdp = ld.subproblem(plant, 1.03, **options)
    assert isinstance(sdp, cp.Problem)
    least = ld.synthesize(plant, 1.03, **options).loss
    sdp.solve(solver="CLARABEL")
    assert (sdp.loss.value, sdp.design().loss) == pytest.approx([least] * 2, rel=1e-5)


@pytest.mark.parametrize("angle", [0, 1.0, np.pi])
def test_the_subproblem_at_any_angle(angle):
    design = solved(ld.subproblem(SPRING, 1.05, angle=angle))
    assert_sound(design)
    assert design.loss == pytest.approx(least_norm_loss(SPRING, 1.05, [angle])[0], rel=1e-5)


@pytest.mark.parametrize(("unit", "delta"), [(1e9, 1.03), (1e-12, 1.03), (1, 30), (1, 1.0001)])
def test_the_subproblem_does_not_depend_on_units(unit, delta):
    for plant in (TANK, SPRING):
        scaled = replace(plant, W=unit * plant.W, U=unit * plant.U)
        assert solved(ld.subproblem(scaled, delta)).optimal


def test_added_constraints_do_what_the_limits_do():
    sdp = ld.subproblem(MOTOR, 1.03)
    limited = ld.synthesize(MOTOR, 1.03, order=1, max_pole_radius=0.9)
    assert solved(sdp, sdp.Y <= 0.9 * sdp.X).loss == pytest.approx(limited.loss, rel=1e-5)
    sdp = ld.subproblem(TANK, 1.03)
    cap = solved(sdp).injection_rms[0] / 2
    capped = solved(sdp, cp.matrix_frac(sdp.injection[0], sdp.X) <= cap**2)
    assert capped.injection_rms[0] == pytest.approx(cap, rel=1e-4)
    one_sensor = solved(ld.subproblem(TANK, 1.03, angle=0.3, ell=[1j, 0]))
    assert abs(np.angle(one_sensor.certificate.eigenvalue)) == pytest.approx(0.3)


def test_the_subproblem_refuses_what_gives_no_design():
    sdp = ld.subproblem(MOTOR, 1.03)
    with pytest.raises(ld.ArgumentError, match="Solve"):
        sdp.design()
    sdp.X.value, sdp.var_dict["N"].value = np.ones((1, 1)), np.zeros((1, 1))
    with pytest.raises(ld.VerificationError, match="unstable"):
        sdp.design()
    for options in (
        {"angle": 4},
        {"angle": 3.14159},
        {"ell": [[1], [1, 2]]},
        {"ell": [1, 2]},
        {"ell": 0},
        {"ell": 1j},
        {"ell": "a"},
    ):
        with pytest.raises(ld.ArgumentError, match=next(iter(options))):
            ld.subproblem(MOTOR, 1.03, **options)
    with pytest.raises(ld.ArgumentError, match="without a generator"):
        ld.subproblem(ld.Plant([[2, 1], [0, 2]], [[0], [1]], [[1, 0]]), 1.01)
