import control
import numpy as np
import pytest
import truth

from lmi_design import Plant, examples, margins, synthesize


def plant_system(plant):
    """The plant with its noises as inputs, for python-control to connect by name."""
    n, m, p = plant.n, plant.m, plant.p
    D = np.zeros((p + n, m + n + p))
    D[:p, -p:] = np.eye(p)
    inputs, outputs = (
        [f"{name}[{i}]" for name, size in sizes.items() for i in range(size)]
        for sizes in ({"u": m, "w": n, "v": p}, {"y": p, "x": n})
    )
    B, C = np.hstack([plant.B, np.eye(n, n + p)]), np.vstack([plant.C, np.eye(n)])
    return control.ss(plant.A, B, C, D, plant.dt, inputs=inputs, outputs=outputs)


def test_python_controls_own_interconnection_has_the_cost_and_poles(design):
    plant, own = design.plant, design.closed_loop()
    signals = own.output_labels[: plant.n + plant.m + plant.p]
    wired = control.interconnect(
        [plant_system(plant), design.controller()], inputs=own.input_labels, outputs=signals
    )
    np.testing.assert_allclose(wired(1.1 + 0.2j), own(1.1 + 0.2j)[: len(signals)], atol=1e-9)
    K, L, _, _ = truth.gains(plant)
    parts = [plant.A + plant.B @ K, plant.A - plant.A @ L @ plant.C, design.detector.A]
    poles = np.concatenate([np.linalg.eigvals(x) for x in parts])
    np.testing.assert_allclose(np.poly(wired.poles()), np.poly(poles), atol=1e-9)
    variances = [
        np.diag(x.C @ control.dlyap(x.A, x.B @ x.B.T) @ x.C.T + x.D @ x.D.T) for x in (wired, own)
    ]
    assert variances[0][: plant.n + plant.m].sum() == pytest.approx(design.cost)
    np.testing.assert_allclose(variances[1][-plant.m :], design.injection_rms**2)
    np.testing.assert_allclose(variances[1][len(signals) : -plant.m], np.diag(plant.lqg.H))
    assert np.abs(design.controller().poles()).max() == pytest.approx(design.growth_rate)


def test_an_unknown_period_gives_a_discrete_system():
    assert synthesize(Plant(0.5, 1, 1), 1.1).controller().dt is True


def test_the_motor_has_its_known_gain_range(motor_design):
    found = margins(motor_design)
    (on,), (off,) = found.with_generator, found.without_generator
    assert (round(on.gain_lower, 2), round(on.gain_upper, 1)) == (0.47, 13.3)
    assert off.gain_lower == 0
    assert off.disk > on.disk
    plant = motor_design.plant
    loop = -motor_design.controller() * control.ss(plant.A, plant.B, plant.C, 0, plant.dt)
    disk = control.disk_margins(loop, np.geomspace(1e-2, 314, 3000))[0]
    assert on.disk == pytest.approx(disk, rel=1e-4)


@pytest.mark.parametrize("at", ["actuators", "sensors"])
@pytest.mark.parametrize(
    "make", [examples.dc_motor, examples.quadruple_tank, truth.oscillator_bank]
)
def test_each_margin_is_where_the_loop_goes_unstable(make, at):
    design = synthesize(make(), 1.05)
    plant, controller = design.plant, design.controller()

    def stable(channel, factor):
        B, C = plant.B.astype(complex), plant.C.astype(complex)
        (B.T if at == "actuators" else C)[channel] *= factor
        rows = [
            [plant.A + B @ controller.D @ C, B @ controller.C],
            [controller.B @ C, controller.A],
        ]
        return truth.radius(np.block(rows)) < 1

    for i, x in enumerate(margins(design, at=at).with_generator):
        assert all(
            stable(i, k) for k in np.geomspace(x.gain_lower * 1.001 + 1e-3, x.gain_upper * 0.999)
        )
        assert not stable(i, x.gain_upper * 1.001)
        assert x.gain_lower == 0 or not stable(i, x.gain_lower * 0.999)
        turn = np.radians(min(x.phase, 180))
        assert all(stable(i, np.exp(1j * angle)) for angle in np.linspace(0, 0.999 * turn))
        assert x.phase == np.inf or not stable(i, np.exp(1.001j * turn))
        edge = x.disk / 2 * np.exp(1j * np.linspace(0, np.pi, 181))
        assert all(stable(i, (1 + d) / (1 - d)) for d in 0.999 * edge)
        assert not all(stable(i, (1 + d) / (1 - d)) for d in 1.01 * edge)
