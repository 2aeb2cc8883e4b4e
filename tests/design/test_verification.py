"""Each check has a design that fails it and no other."""

from dataclasses import replace

import numpy as np
import pytest
import truth

from lmi_design import (
    Detector,
    Limits,
    NumericalError,
    VerificationError,
    evaluate,
    examples,
    synthesize,
)
from lmi_design.synthesis import acceptance

TANK = synthesize(examples.quadruple_tank(), 1.05)
PAPER = evaluate(examples.dc_motor(), examples.paper_detector())
SLOW = synthesize(examples.dc_motor(), 1 + 2.5e-7)


def certified(design, **changes):
    return replace(design, certificate=replace(design.certificate, **changes))


def faster(design, step):
    """Raise the growth rate wherever the design states it."""
    design = certified(design, eigenvalue=design.certificate.eigenvalue + step)
    return replace(design, growth_rate=design.growth_rate + step)


def a_slower_eigenpair(design):
    values, vectors = np.linalg.eig(truth.replay_matrix(design.plant, design.detector))
    i = np.argmin(np.abs(values))
    return certified(design, eigenvalue=complex(values[i]), eigenvector=vectors[:, i] + 0j)


def at_the_edge_of_every_tolerance():
    design = faster(synthesize(examples.dc_motor(), 1.0001), 0.9e-10)
    return replace(design, delta=design.growth_rate, lower_bound=design.loss * (1 + 1.5e-6))


def limited(**limits):
    return replace(TANK, limits=Limits(**limits))


FALSE_CLAIMS = [
    ("generator is stable", replace(TANK, detector=Detector(1.01, [1, 1], [1, 1]))),
    ("residual grows at delta", replace(TANK, delta=1.050001)),
    ("residual grows at delta", replace(SLOW, delta=SLOW.delta + 5e-10)),
    ("growth rate is as stated", faster(TANK, 5e-7)),
    ("growth rate is as stated", faster(SLOW, 9e-7)),
    ("loss is as stated", replace(TANK, loss=TANK.loss * 0.99999)),
    ("loss respects the bound", at_the_edge_of_every_tolerance()),
    ("Lyapunov certificate", certified(TANK, lyapunov=-np.eye(1))),
    ("Lyapunov certificate", certified(PAPER, lyapunov=np.eye(3))),
    ("eigenvalue certificate", certified(TANK, eigenvector=np.ones(5))),
    ("eigenvalue certificate", a_slower_eigenpair(TANK)),
    ("order", limited(order=2)),
    ("max_pole_radius", limited(max_pole_radius=0.9)),
    ("max_injection_rms", limited(max_injection_rms=(9.0, 0.1))),
    ("actuators", limited(actuators=(0,))),
    ("sensors", limited(sensors=(1,))),
    ("lower bound is as stated", replace(PAPER, lower_bound=PAPER.lower_bound * 1.00001)),
    ("lower bound is as stated", certified(TANK, multipliers=(1.0,))),
]


@pytest.mark.parametrize(("name", "design"), FALSE_CLAIMS, ids=[x[0] for x in FALSE_CLAIMS])
def test_a_false_claim_fails_its_own_check_alone(name, design):
    assert [x.name for x in design.verify(raise_on_failure=False).checks if not x.passed] == [name]
    with pytest.raises(VerificationError, match=name):
        design.verify()


def test_no_check_lacks_such_a_design():
    every = Limits(order=1, max_pole_radius=1, max_injection_rms=(9, 9), actuators=(0, 1))
    checks = replace(TANK, limits=replace(every, sensors=(0, 1))).verify().checks
    assert {x.name for x in checks} == {name for name, _ in FALSE_CLAIMS}


def test_synthesis_never_returns_a_design_that_fails(monkeypatch, motor):
    monkeypatch.setattr(acceptance, "padded", lambda generator, *_: generator)
    with pytest.raises(NumericalError, match=r"order \(1, required 3\)"):
        synthesize(motor, 1.03, order=3)


def test_the_growth_rate_clears_delta_by_more_than_its_round_off(monkeypatch, motor):
    monkeypatch.setattr(acceptance, "spectral_radius", lambda A: truth.radius(A) + 2e-8)
    assert synthesize(motor, 1.03).growth_rate > 1.03 + 8e-8
