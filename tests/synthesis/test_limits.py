import numpy as np
import pytest
import truth

from lmi_design import ArgumentError, InfeasibleError, Plant, examples, synthesize


def assert_within(design, **limits):
    detector = design.detector
    truth.assert_sound(design)
    assert detector.order == limits.get("order", detector.order)
    assert truth.radius(detector.A) <= limits.get("max_pole_radius", 1) + 1e-12
    rms = truth.cost(design.plant, *vars(detector).values())[1]
    assert (rms <= np.array(limits.get("max_injection_rms", np.inf)) + 1e-12).all()
    assert not np.delete(detector.K, limits.get("actuators", slice(None)), axis=0).any()
    assert not np.delete(detector.M, limits.get("sensors", slice(None)), axis=1).any()


@pytest.mark.parametrize("method", ["lmi", "analytic"])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("radius", [0, 0.5, 0.9])
def test_a_pole_radius_costs_what_the_theory_says(motor, method, radius, order):
    design = synthesize(motor, 1.03, method=method, max_pole_radius=radius, order=order)
    b = (1 - radius * 1.03) / (1.03 - radius)
    assert design.loss == pytest.approx(709.332370 / (1 - b ** (2 * order)), rel=1e-6)
    known = {(0.5, 1): 4362.3747, (0.5, 3): 1718.3955, (0.9, 3): 732.2918}
    assert design.loss == pytest.approx(known.get((radius, order), design.loss), rel=1e-6)
    assert design.optimal
    assert_within(design, max_pole_radius=radius, order=order)


def test_a_cap_matches_a_search_over_directions(tank):
    design = synthesize(tank, 1.05, max_injection_rms=[0.5, np.inf])
    _, _, S, H = truth.gains(tank)
    turn = np.linspace(0, np.pi, 200_001)
    v = np.array([np.cos(turn), np.sin(turn)])
    seen = tank.C @ np.linalg.solve(1.05 * np.eye(4) - tank.lqg.Gamma, tank.B) @ v
    energy = (1.05**2 - 1) / np.sum(seen * np.linalg.solve(H, seen), axis=0)
    best = (energy * np.sum(v * (S @ v), axis=0))[energy * v[0] ** 2 <= 0.25].min()
    assert design.loss == pytest.approx(best, rel=1e-4)
    assert design.optimal
    assert_within(design, max_injection_rms=[0.5, np.inf])


@pytest.mark.parametrize("method", ["lmi", "analytic"])
def test_a_cap_that_the_optimum_keeps_costs_nothing(tank, tank_design, method):
    caps = 1.0001 * tank_design.injection_rms
    design = synthesize(tank, 1.05, method=method, max_injection_rms=caps)
    assert design.loss == pytest.approx(tank_design.loss)


CASES = [
    (examples.lightly_damped, {"order": 1}),
    (examples.lightly_damped, {"order": 2, "max_pole_radius": 0.8}),
    (examples.lightly_damped, {"order": 3, "max_pole_radius": 0.9}),
    (truth.oscillator_bank, {"order": 2, "max_injection_rms": [1.2, 2]}),
    (truth.oscillator_bank, {"order": 4, "max_pole_radius": 0.85, "sensors": [0]}),
    (truth.oscillator_bank, {"order": 2, "actuators": [1], "sensors": [1]}),
    (truth.oscillator_bank, {"order": 1, "max_pole_radius": 0.5}),
    (examples.quadruple_tank, {"order": 2, "max_pole_radius": 0.7, "max_injection_rms": [0.6, 2]}),
    (examples.quadruple_tank, {"order": 1, "max_injection_rms": [0, np.inf]}),
]


@pytest.mark.parametrize(("make", "limits"), CASES)
@pytest.mark.slow
def test_the_lmis_match_the_baseline_under_limits(make, limits):
    plant = make()
    design = synthesize(plant, 1.02, **limits)
    baseline = synthesize(plant, 1.02, method="nlp", restarts=6, **limits)
    assert_within(design, **limits)
    assert_within(baseline, **limits)
    assert design.lower_bound <= baseline.loss
    assert design.loss <= 1.001 * baseline.loss
    assert design.loss > 1.001 * synthesize(plant, 1.02).loss


@pytest.mark.parametrize("weakness", [1e-2, 1e-4])
def test_a_cap_that_forces_work_onto_a_far_weaker_actuator(weakness):
    x = truth.oscillator_bank()
    plant = Plant(x.A, x.B * [1, weakness], x.C)
    limits = {"order": 2, "max_injection_rms": [0.9, np.inf]}
    design = synthesize(plant, 1.02, **limits)
    assert design.loss > 100 * synthesize(plant, 1.02).loss
    # The weak actuator alone is one way to keep the cap, and the strong one must help a little.
    assert design.loss < 0.9 * synthesize(plant, 1.02, actuators=[1]).loss
    assert_within(design, **limits)


def test_the_determinant_method_honours_limits(tank):
    limits = {"order": 2, "max_pole_radius": 0.4, "actuators": [1], "sensors": [1]}
    assert_within(synthesize(tank, 1.05, method="determinant", **limits), **limits)


@pytest.mark.parametrize("method", ["lmi", "analytic", "nlp"])
def test_an_impossible_cap_is_proved_and_the_advice_works(motor, method):
    with pytest.raises(InfeasibleError, match=r"Proved impossible.*1\.651 times") as caught:
        synthesize(motor, 1.03, method=method, max_injection_rms=1)
    assert caught.value.proved
    if method != "nlp":
        assert caught.value.relax_factor == 1.66
        assert synthesize(motor, 1.03, method=method, max_injection_rms=1.66).verify()


def test_a_cap_between_the_bound_and_the_best_design_is_none_found():
    plant = truth.oscillator_bank()
    with pytest.raises(InfeasibleError, match="Proved impossible") as caught:
        synthesize(plant, 1.02, max_injection_rms=0.01)
    enough = 0.01 * caught.value.relax_factor
    assert_within(synthesize(plant, 1.02, max_injection_rms=enough), max_injection_rms=enough)
    with pytest.raises(InfeasibleError, match=r"None found.*factor of 1\.0") as caught:
        synthesize(plant, 1.02, max_injection_rms=0.98 * enough)
    assert not caught.value.proved


def test_the_closed_form_says_that_it_cannot_honour_a_cap(tank):
    with pytest.raises(ArgumentError, match="cannot honour max_injection_rms"):
        synthesize(tank, 1.05, method="analytic", max_injection_rms=[0.5, np.inf])


def test_the_closed_form_says_when_it_leaves_out_complex_pairs():
    design = synthesize(examples.lightly_damped(), 1.02, method="analytic", max_pole_radius=0.9)
    assert "real eigenvalue only" in str(design)
    assert "`order=`" in str(design)
    assert_within(design, max_pole_radius=0.9, order=2)


def test_channels_without_a_path_are_proved_impossible():
    plant = Plant(np.diag([0.5, 0.8]), np.eye(2), np.eye(2))
    with pytest.raises(InfeasibleError, match=r"Proved impossible.*no path"):
        synthesize(plant, 1.05, actuators=[0], sensors=[1])
    with pytest.raises(InfeasibleError, match="0 on every allowed actuator"):
        synthesize(plant, 1.05, max_injection_rms=0)
    alone = synthesize(Plant(0.5, 1, 1), 1.05).loss
    assert synthesize(plant, 1.05, actuators=0).loss == pytest.approx(alone)
    assert synthesize(plant, 1.05, sensors=0).loss == pytest.approx(alone)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 0}, "order must be"),
        ({"order": 1.5}, "whole number"),
        ({"max_pole_radius": 1.5}, "from 0 to 1"),
        ({"max_injection_rms": [1, 2, 3]}, "one per actuator"),
        ({"max_injection_rms": -1}, "at least 0"),
        ({"max_injection_rms": np.nan}, "finite"),
        ({"actuators": [2]}, "from 0 to 1"),
        ({"actuators": []}, "empty"),
        ({"sensors": [0, 0]}, "twice"),
        ({"sensors": [True, False]}, "whole number"),
        ({"method": "newton"}, "no method"),
        ({"restarts": 3}, "`method='nlp'`"),
        ({"method": "nlp", "solver": "BFGS"}, "no solver"),
        ({"method": "nlp", "order": 200}, "order=2"),
    ],
)
def test_bad_options_name_the_cause(tank, options, cause):
    with pytest.raises(ArgumentError, match=cause):
        synthesize(tank, 1.05, **options)


def test_numpy_scalars_and_arrays_are_accepted_as_limits(tank):
    design = synthesize(
        tank, np.float32(1.05), max_injection_rms=np.array(5.0), sensors=np.array([1])
    )
    assert design.limits.max_injection_rms == (5.0, 5.0)
