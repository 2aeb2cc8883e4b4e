"""A band of frequencies for the growing mode."""

import dataclasses
import json

import numpy as np
import pytest
import truth

import lmi_design as ld
from lmi_design.cli.entry import main

MOTOR, TANK = ld.examples.dc_motor(), ld.examples.quadruple_tank()


def grows_within(design, low, high):
    """Whether the textbook Δ has a mode at δ or beyond, at those angles."""
    z = np.linalg.eigvals(truth.replay_matrix(design.plant, design.detector))
    angles = np.abs(np.angle(z[np.abs(z) >= design.delta * (1 - 1e-10)]))
    return bool(((low <= angles) & (angles <= high)).any())


@pytest.mark.parametrize("method", ["lmi", "analytic", "nlp"])
def test_the_motors_mode_lies_on_the_lower_edge(method):
    options = {"order": 2} if method == "nlp" else {}
    design = ld.synthesize(MOTOR, 1.03, band=(10, 40), method=method, **options)
    assert design.loss == pytest.approx(1656.17, abs=0.02)
    assert design.optimal
    assert grows_within(design, 0.1, 0.1001)
    assert "a period of 62.83 steps (0.628 s), or 10 rad/s" in str(design)
    truth.assert_sound(design)


@pytest.mark.parametrize("seed", range(12))
def test_with_one_input_or_output_the_bound_is_closed_and_no_angle_is_cheaper(seed):
    m, p = (1, 1 + seed % 3) if seed % 2 else (1 + seed % 3, 1)
    plant = truth.needy_plant(seed, m=m, p=p)
    low, high = np.sort(np.random.default_rng(seed).uniform(-0.3, 3.4, 2)).clip(0, np.pi)
    design = ld.synthesize(plant, 1.05, band=(low, high))
    assert design.optimal
    assert grows_within(design, low, high)
    truth.assert_sound(design)
    if m == 1:
        least = truth.least_norm_loss(plant, 1.05, np.linspace(low, high, 200)).min()
        assert 0.97 * least < design.loss <= least * (1 + 1e-4) or design.growth_rate > 1.051


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"method": "analytic"},
        {"max_pole_radius": 0.7, "order": 3},
        {"dither": 0.2, "controller": "external"},
    ],
)
def test_with_several_channels_and_other_limits(seed, limits):
    plant = truth.needy_plant(seed, m=2, p=2)
    design = ld.synthesize(plant, 1.05, band=(0.8, 1.3), **limits)
    assert grows_within(design, 0.8, 1.3) or design.external
    assert design.verify()
    assert design.lower_bound >= ld.synthesize(plant, 1.05, **limits).lower_bound


def test_the_baseline_does_no_better_and_a_cap_is_kept():
    plant = truth.oscillator_bank()
    free = ld.synthesize(plant, 1.05, band=(3, 6))
    assert free.loss <= 1.001 * ld.synthesize(plant, 1.05, band=(3, 6), method="nlp", order=2).loss
    caps = [0.7 * free.injection_rms[0], np.inf]
    capped = ld.synthesize(plant, 1.05, band=(3, 6), max_injection_rms=caps)
    assert capped.loss > free.loss
    assert grows_within(capped, 0.6, 1.2)


def test_beside_a_zero_a_faster_mode_is_cheaper_and_the_bound_allows_for_it():
    """Ḡ vanishes at 1.05 e^i, in the middle of a narrow band."""
    plant = ld.Plant(np.eye(3, k=1), [0, 0, 1], [1.05**2, -2.1 * np.cos(1), 1])
    design = ld.synthesize(plant, 1.05, band=(0.98, 1.02))
    on_the_arc = truth.least_norm_loss(plant, 1.05, np.linspace(0.98, 1.02, 40)).min()
    assert design.growth_rate > 1.1
    assert design.loss < 0.5 * on_the_arc
    assert design.optimal
    assert design.verify()


@pytest.mark.parametrize("limits", [{"against": "each"}, {"min_disk_margin": 1.0}])
@pytest.mark.usefixtures("few_starts")
def test_it_holds_for_each_subset_and_with_a_margin(limits):
    design = ld.synthesize(TANK, 1.05, band=(0.02, 0.06), **limits)
    for mode in (design.certificate, *design.certificate.subsets):
        assert abs(mode.eigenvalue) >= 1.05
        assert 0.02 <= np.angle(mode.eigenvalue) / TANK.dt <= 0.06
    assert grows_within(design, 0.16, 0.48)
    names = [x.name for x in design.verify().checks]
    assert ("band for sensor 1" in names) == ("against" in limits)
    assert design.loss < 4 * design.lower_bound


def test_growth_for_free_counts_only_within_the_band():
    plant = ld.Plant([[1.6, 1], [0, 1.3]], [0, 1], [1, 0])
    free = ld.synthesize(plant, 1.05)
    angle = abs(np.angle(free.certificate.eigenvalue))
    assert (
        free.loss
        == ld.synthesize(plant, 1.05, band=(max(angle - 0.1, 0), min(angle + 0.1, np.pi))).loss
        == 0
    )
    elsewhere = ld.synthesize(plant, 1.05, band=(0.3, 0.6))
    assert elsewhere.loss > 0
    assert grows_within(elsewhere, 0.3, 0.6)
    assert "faster mode outside the band" in str(elsewhere)
    assert elsewhere.verify()


def test_every_synthesis_takes_it():
    band = {"band": (10, 40), "method": "analytic"}
    assert ld.synthesize_for_loss(MOTOR, 1656.17, **band).delta == pytest.approx(1.03, abs=1e-5)
    assert ld.tradeoff(MOTOR, [1.03], **band).loss[0] == pytest.approx(1656.17, abs=0.02)
    timely = ld.synthesize_for_detection(MOTOR, probability=0.9, steps=80, test="matched", **band)
    assert grows_within(timely, 0.1, 0.4)
    start = ld.synthesize(MOTOR, 1.03).detector
    assert ld.synthesize(MOTOR, 1.03, band=(10, 40), start=start).loss < 1657


@pytest.mark.parametrize("words", [["10", "40"], ["10,inf"]])
def test_the_flag_and_the_file(words, tmp_path, capsys):
    file = tmp_path / "d.json"
    assert not main(
        ["synthesize", "dc_motor", "--delta", "1.03", "--band", *words, "-o", str(file)]
    )
    design = ld.load_design(file)
    assert design.limits.band == (10, 40 if len(words) > 1 else np.inf)
    assert design == ld.synthesize(MOTOR, 1.03, band=design.limits.band)
    content = json.loads(file.read_text())
    assert content["version"] == 3
    content["limits"]["band"][0] = 11
    file.write_text(json.dumps(content))
    with pytest.raises(ld.VerificationError, match="band"):
        ld.load_design(file)


def test_verify_fails_a_mode_outside_the_band(motor_design):
    claimed = dataclasses.replace(motor_design, limits=ld.Limits(band=(10, 40)))
    assert "band (a mode at 0 rad/s" in claimed.verify(raise_on_failure=False).failures


@pytest.mark.parametrize(
    ("band", "cause"),
    [
        (10, "two frequencies"),
        ("10", "two frequencies"),
        ((1, 2, 3), "two frequencies"),
        ((40, 10), "low first"),
        ((10, 10), "low first"),
        ((-1, 10), "low end"),
        ((1, np.nan), "high end"),
        ((400, 500), "Nyquist frequency of 314.159"),
    ],
)
def test_a_bad_band_is_refused(band, cause):
    with pytest.raises(ld.ArgumentError, match=cause):
        ld.synthesize(MOTOR, 1.03, band=band)


def test_a_band_past_nyquist_is_warned_of_and_the_whole_range_is_no_limit():
    with pytest.warns(UserWarning, match="Nyquist"):
        assert ld.synthesize(MOTOR, 1.03, band=(10, 1000)).limits.band == (10, np.inf)
    assert ld.synthesize(MOTOR, 1.03, band=(0, np.inf)).limits == ld.Limits()


def test_what_cannot_honour_it_says_so_and_the_advice_cures():
    with pytest.raises(ld.ArgumentError, match="cannot honour band"):
        ld.synthesize(MOTOR, 1.03, band=(10, 40), method="determinant")
    with pytest.raises(ld.ArgumentError, match="`method='lmi'`"):
        ld.synthesize(MOTOR, 1.03, band=(10, 40), method="analytic", max_pole_radius=0.5)
    assert ld.synthesize(MOTOR, 1.03, band=(10, 40), max_pole_radius=0.5).verify()
    with pytest.raises(ld.InfeasibleError, match=r"raise order.*widen the band"):
        ld.synthesize(MOTOR, 1.03, band=(200, 210), order=1)
    with pytest.raises(ld.NumericalError, match="Let it reach 0"):
        ld.synthesize(MOTOR, 1.03, band=(1e-7, 2e-7))
    assert ld.synthesize(MOTOR, 1.03, band=(0, 2e-7)).loss == pytest.approx(709.33, abs=0.01)


@pytest.mark.parametrize("method", ["lmi", "analytic"])
@pytest.mark.parametrize(
    ("delta", "low"), [(1.05, 0.01), (1.05, 0.03), (1.01, 0.001), (1.01, 0.01)]
)
def test_a_band_that_only_keeps_off_the_real_axis(delta, low, method):
    design = ld.synthesize(MOTOR, delta, band=(low, 40), method=method)
    assert grows_within(design, low * MOTOR.dt * 0.99, 0.4)
    assert design.optimal


def test_one_state_at_an_edge_and_subsets_at_a_fast_rate():
    plant = ld.examples.random_plant(3, 1, 1, seed=312)
    assert ld.synthesize(plant, 1.01, band=(0.05, 1.05), order=1).loss < 76
    assert ld.synthesize(TANK, 3, against="each", band=(0.05, 0.1)).loss < 1e5


def test_a_band_that_ends_at_nyquist_holds_the_real_mode_there():
    plant = ld.Plant(-0.5, 1, 1, dt=0.7)
    design = ld.synthesize(plant, 1.05, band=(1, np.pi / 0.7 * (1 - 1e-15)))
    assert design.certificate.eigenvalue == pytest.approx(-1.05)
    assert design.detector.order == 1
