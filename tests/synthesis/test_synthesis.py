import numpy as np
import pytest
import truth

from lmi_design import (
    ArgumentError,
    Detector,
    NumericalError,
    Plant,
    evaluate,
    examples,
    synthesize,
)

both = pytest.mark.parametrize("method", ["lmi", "analytic"])


@both
@pytest.mark.parametrize(
    ("delta", "loss"),
    [(1.01, 216.194269), (1.03, 709.332370), (1.1, 3174.570329), (1.5, 58043.9041)],
)
def test_the_motor_has_its_known_optima(motor, method, delta, loss):
    design = synthesize(motor, delta, method=method)
    assert design.loss == pytest.approx(loss, rel=1e-7)
    assert design.gap < 1e-7
    assert design.detector.A.item() == pytest.approx(1 / delta, rel=1e-4)
    truth.assert_sound(design)


def test_the_summary_shows_what_the_design_costs(motor_design):
    assert (motor_design.detector.K @ motor_design.detector.M).item() == pytest.approx(
        -0.640218, rel=1e-5
    )
    for fact in ("709.33", "6.816 times", "23.45 steps (0.234 s)", "gap 0.00%: proved optimal"):
        assert fact in str(motor_design)
    assert "Warning" not in str(motor_design)
    assert "Warning: the loss is" in str(synthesize(examples.dc_motor(dt=1e-4), 1.05))


def test_the_papers_detector_is_slower_and_costlier_than_printed(motor):
    design = evaluate(motor, examples.paper_detector())
    assert design.loss == pytest.approx(390.23, abs=0.005)
    assert design.growth_rate == pytest.approx(1.01097, abs=5e-6)
    assert design.lower_bound == pytest.approx(238.23, abs=0.005)
    assert not design.optimal
    truth.assert_sound(design)
    assert not evaluate(motor, design.detector, delta=1.03).verify(raise_on_failure=False)


def test_evaluate_describes_a_useless_detector_and_refuses_a_wrong_one(motor, tank):
    weak = evaluate(motor, Detector(0.5, 0.1, 0.1))
    assert "invisible" in str(weak)
    assert not weak.verify(raise_on_failure=False)
    with pytest.raises(ArgumentError, match="unstable"):
        evaluate(motor, Detector(1.0, 1, 1))
    with pytest.raises(ArgumentError, match="does not fit"):
        evaluate(tank, examples.paper_detector())


@pytest.mark.parametrize("seed", range(18))
def test_both_methods_agree_and_are_sound_on_random_plants(seed):
    plant = truth.needy_plant(seed, n=2 + seed % 5, m=1 + seed % 3, p=1 + seed // 6)
    lmi, analytic = (synthesize(plant, 1.05, method=x) for x in ("lmi", "analytic"))
    truth.assert_sound(lmi)
    truth.assert_sound(analytic)
    assert lmi.loss == pytest.approx(analytic.loss, rel=1e-7)
    assert lmi.detector.order == analytic.detector.order
    assert len(lmi.history) > 0 == len(analytic.history)
    assert min(plant.m, plant.p) > 1 or lmi.gap < 1e-6


@both
def test_the_complex_optimum_is_the_least_norm_interpolant(method):
    plant = examples.lightly_damped()
    design = synthesize(plant, 1.05, method=method)
    angle = abs(np.angle(design.certificate.eigenvalue))
    assert design.detector.order == 2
    assert design.gap < 1e-6
    assert design.loss == pytest.approx(truth.least_norm_loss(plant, 1.05, [angle])[0], rel=1e-6)
    assert design.loss < truth.least_norm_loss(plant, 1.05, np.linspace(0, np.pi, 300)).min()
    truth.assert_sound(design)


def test_a_complex_optimum_with_two_inputs_and_outputs_is_not_called_optimal():
    plant = truth.oscillator_bank()
    design = synthesize(plant, 1.02)
    baseline = synthesize(plant, 1.02, method="nlp", order=2, restarts=12)
    assert design.detector.order == 2
    assert design.loss == pytest.approx(baseline.loss, rel=1e-5)
    assert 0.01 < design.gap < 0.1
    assert "not proved optimal" in str(design)
    truth.assert_sound(design)


@both
@pytest.mark.parametrize("seed", range(8))
def test_units_do_not_change_the_loss(method, seed):
    named = [examples.dc_motor, examples.lightly_damped, truth.oscillator_bank]
    x = named[seed]() if seed < 3 else truth.needy_plant(seed, m=2, p=2)
    t, s, o = (
        10.0 ** np.random.default_rng(seed + k).choice([-4, 0.3, 4], k) for k in (x.n, x.m, x.p)
    )
    scaled = Plant(
        x.A * np.outer(t, 1 / t),
        x.B * np.outer(t, 1 / s),
        x.C * np.outer(o, 1 / t),
        Q=x.Q * np.outer(t, t),
        R=x.R * np.outer(o, o),
        W=x.W / np.outer(t, t),
        U=x.U / np.outer(s, s),
    )
    design = synthesize(scaled, 1.02, method=method)
    assert design.loss == pytest.approx(synthesize(x, 1.02, method=method).loss, rel=1e-7)
    assert design.verify()


@both
@pytest.mark.parametrize(
    "plant",
    [
        Plant([[0, 1], [0, 0]], [0, 1], [1, 0]),
        Plant(0, 1, 1),
        Plant([[0.9, 1], [0, 0.5]], [0, 1], [1, 0], Q=[0, 1], W=[1, 0]),
        Plant(0.5, 1, 1, Q=0, W=0),
        Plant(1.2, 1, 1, Q=0),
        Plant(0.5 * np.eye(3), np.eye(3), np.eye(3)),
        Plant(np.diag([0.5, 0.9]), [[1, 1, 0], [0, 0, 0]], [[1, 1], [1, 1], [0, 0]]),
    ],
    ids=["delay", "static", "singular weights", "no cost", "unstable", "repeated", "redundant"],
)
def test_degenerate_plants_work(plant, method):
    design = synthesize(plant, 1.05, method=method)
    assert design.loss <= 1.000001 * synthesize(plant, 1.05, method="nlp", order=2).loss
    assert "nan" not in str(design)
    truth.assert_sound(design)


@both
@pytest.mark.parametrize("delta", [1 + 1e-6, 30.0])
def test_extreme_growth_rates_match_the_scalar_formula(method, delta):
    plant = Plant(0.9, 1, 1)
    gain = np.abs(truth.path(plant, [delta, -delta])).max()
    assert synthesize(plant, delta, method=method).loss == pytest.approx((delta**2 - 1) / gain**2)


@pytest.mark.parametrize("method", ["lmi", "analytic", "determinant", "nlp"])
def test_no_generator_is_needed_when_the_controller_is_already_unstable(method):
    plant = Plant([[1.6, 1], [0, 1.3]], [0, 1], [1, 0])
    assert truth.radius(plant.lqg.Gamma) > 1.05
    design = synthesize(plant, 1.05, method=method)
    assert (design.loss, design.gap, design.cost) == (0, 0, design.nominal_cost)
    assert "No generator is needed" in str(design)
    truth.assert_sound(design)
    truth.assert_sound(synthesize(plant, design.growth_rate * 1.01, method=method))


@both
def test_order_n_has_the_papers_shape_at_no_extra_cost(motor, method):
    design = synthesize(motor, 1.03, method=method, order=3)
    assert np.linalg.matrix_rank(design.detector.A) == 3
    assert (design.detector.M.shape, design.detector.K.shape) == ((3, 1), (1, 3))
    assert design.loss == pytest.approx(709.332370)
    truth.assert_sound(design)


@pytest.mark.parametrize("order", [None, 4])
def test_the_determinant_condition_holds_as_written(tank, order):
    design = synthesize(tank, 1.05, method="determinant", order=order)
    Delta = truth.replay_matrix(tank, design.detector)
    assert abs(np.linalg.det(Delta)) == pytest.approx(1.05 ** len(Delta), rel=1e-6)
    assert design.loss > 100 * design.lower_bound
    if order is None:
        target = 1.05**5 / abs(np.linalg.det(tank.lqg.Gamma))
        gain = np.linalg.norm(truth.path(tank, [0.0])[0], 2)
        assert design.loss == pytest.approx((target**2 - 1) / gain**2)
    truth.assert_sound(design)


def test_the_determinant_condition_says_when_gamma_is_singular(motor):
    with pytest.raises(NumericalError, match="singular"):
        synthesize(motor, 1.03, method="determinant")


@pytest.mark.parametrize("delta", [1, 0.5, -2, np.nan, np.inf, "1.1", None, True, 1.1j])
def test_a_bad_delta_is_a_value_error(motor, delta):
    with pytest.raises(ValueError, match="delta must be a finite number greater than 1"):
        synthesize(motor, delta)


@pytest.mark.parametrize("delta", [20, 100, 1000])
def test_a_complex_optimum_at_a_large_delta_leaves_no_gap(delta):
    plant = Plant([[0, -0.8], [1, 0]], [1, 0], [0, 1], Q=1e-3, W=1e-3)
    design = synthesize(plant, delta)
    assert (design.gap < 1e-6, design.detector.order) == (True, 2)
    assert design.verify()
