import numpy as np
import pytest
import scipy.optimize
import truth

from lmi_design import Limits, synthesize
from lmi_design.analysis.bound import Channel, lower_bound
from lmi_design.synthesis.baselines.nlp import Program
from lmi_design.synthesis.problem import Generator, Task


@pytest.mark.parametrize("solver", ["SLSQP", "trust-constr"])
@pytest.mark.parametrize("order", [None, 2])
def test_the_baseline_reaches_the_motors_optimum(motor, solver, order):
    design = synthesize(motor, 1.03, method="nlp", solver=solver, order=order, restarts=3)
    assert design.loss == pytest.approx(709.332370, rel=1e-3)
    assert design.detector.order == (order or motor.n)
    assert len(design.history) == 3
    truth.assert_sound(design)


def test_restarts_are_seeded(tank):
    few, more, other = (
        synthesize(tank, 1.05, method="nlp", restarts=k, seed=seed)
        for k, seed in [(2, 5), (3, 5), (2, 6)]
    )
    assert few.history.steps == more.history.steps[:2]
    assert few.detector != other.detector


def test_the_gradients_match_finite_differences():
    plant, rng = truth.needy_plant(0, m=2, p=3), np.random.default_rng(0)
    channel = Channel.of(
        plant, Limits.checked(plant, max_pole_radius=0.9, max_injection_rms=[1, 2])
    )
    start = Generator(*(0.3 * rng.standard_normal(shape) for shape in [(3, 3), (3, 3), (2, 3)]))
    program = Program(Task(channel, 1.05, lower_bound(channel, 1.05)), start)

    def stacked(x):
        return np.append(program.values(x).objective, program.values(x).constraints)

    exact = program.values(program.x0)
    numeric = scipy.optimize.approx_fprime(program.x0, stacked, 1e-7)
    np.testing.assert_allclose(np.vstack([exact.gradient, exact.jacobian]), numeric, atol=2e-4)
