import re

import control
import numpy as np
import ordinary
import pytest
import targets
from loops import COUPLED, signs, simulate
from ordinary import SITE, commissioned

import lmi_design as ld

LOG = ordinary.logged(steps=4000)


def test_the_monitor_stays_quiet_and_passes_its_trial():
    design = commissioned()
    assert design.external
    assert design.verify()
    assert (design.plant.u_min.item(), design.plant.u_max.item(), design.dither) == (0, 100, 0)
    u, y, detections = ordinary.run(6000, ld.Monitor(design), seed=5)
    assert detections == []
    assert ld.check_log(design, u, y).believable


def test_replays_are_caught_by_the_deadline_but_not_far_sooner():
    def replay(t, y, tape):
        return y if t < 400 else tape[t - 200]

    runs = (
        ordinary.run(550, ld.Monitor(commissioned()), seed=seed, events=False, received=replay)
        for seed in range(30)
    )
    delays = np.array([detections[0] - 400 for *_, detections in runs])
    assert delays.min() > 0
    assert np.mean(delays <= 100) >= 0.85
    assert 80 <= commissioned().calibration.late_delay <= 100


@pytest.mark.slow
def test_the_cost_is_the_same_in_other_units():
    (u, y), first = LOG, commissioned()
    other = ld.commission(u / 100, 1.8 * y + 32, dt=1, u_min=0, u_max=1, seconds=100)
    assert other.loss == pytest.approx(first.loss, rel=0.02)
    assert 100 * other.injection_rms == pytest.approx(first.injection_rms, rel=0.02)


def test_the_code_is_small(tmp_path):
    ld.export_c(commissioned(), tmp_path, name="loop")
    compiler = targets.tool("arm-none-eabi-gcc")
    targets.run(compiler, "-Os", *targets.CORTEX_M4, "-c", "loop.c", cwd=tmp_path)
    sizes = targets.run("arm-none-eabi-size", "loop.o", cwd=tmp_path)
    assert int(sizes.splitlines()[1].split()[3]) < 5000


@pytest.mark.usefixtures("usual_delta")
def test_a_quantised_sensor_gets_dither_and_the_limits_are_passed_on():
    u, y, _ = ordinary.run(4000, quantum=0.25)
    design = ld.commission(u, y, **SITE, steps=60, band=(0.2, 0.3), controller=ordinary.PI)
    assert design.dither > 0
    assert 0.2 <= abs(np.angle(design.certificate.eigenvalue)) <= 0.3 + 1e-6
    assert design.controller_model is not None


@pytest.mark.slow
def test_the_mode_keeps_clear_of_a_periodic_disturbance():
    def angle(design):
        return abs(np.angle(design.certificate.eigenvalue))

    usual = angle(commissioned())
    u, y, _ = ordinary.run(4000, load=lambda t: 1.5 * np.sin(usual * t))
    assert abs(angle(ld.commission(u, y, **SITE, seconds=100)) - usual) > 0.05


@pytest.mark.usefixtures("usual_delta")
@pytest.mark.slow
def test_the_users_own_model_is_kept():
    design = ld.commission(*LOG, **SITE, steps=60, plant=ordinary.model(u0=0, y0=0, R=1, U=7))
    assert design.plant.U.item() == 7
    assert (design.plant.A == ordinary.model().A).all()
    assert (design.plant.B == ordinary.model().B).all()
    assert design.plant.R.item() == pytest.approx(0.01, rel=0.2)
    assert design.plant.y0.item() == np.median(LOG[1])


@pytest.mark.usefixtures("usual_delta")
@pytest.mark.slow
def test_a_model_that_the_log_contradicts_is_pointed_out():
    with pytest.warns(UserWarning, match="does not confirm the given plant"):
        ld.commission(*LOG, **SITE, steps=60, plant=ordinary.model(gain=1.45))
    with pytest.raises(ld.InfeasibleError, match=r"gains of 1 to 2.*`plant=`"):
        ld.commission(*LOG, **SITE, steps=60, plant=ordinary.model(gain=1))


@pytest.mark.usefixtures("usual_delta")
def test_a_poor_model_is_named_as_the_cause_of_a_missed_deadline():
    no_dead_time = control.tf(2, [30, 1])
    with pytest.raises(ld.InfeasibleError, match=r"not confirm the given plant.*`plant=`"):
        ld.commission(*LOG, **SITE, steps=60, plant=no_dead_time)


@pytest.mark.usefixtures("usual_delta")
def test_a_continuous_model_is_sampled_and_one_that_cannot_be_checked_is_pointed_out():
    log, model = ld.examples.heater_log(2000, setpoints=False), control.tf(0.6, [40, 1])
    with pytest.warns(UserWarning, match="too little excitation to check the given plant"):
        design = ld.commission(*log, **SITE, steps=60, plant=model)
    assert design.plant.A.item() == pytest.approx(np.exp(-1 / 40))


@pytest.mark.usefixtures("usual_delta")
@pytest.mark.slow
def test_several_sensors_are_not_covered_alone_and_inputs_are_weighed_by_their_ranges():
    u, y = simulate(COUPLED, signs(2000, 2, 5), law=lambda y: -y, noise=0.02, disturbance=0.1)
    y[:, 1] = np.round(y[:, 1] / 0.1) * 0.1
    with pytest.warns(UserWarning, match="controller"):
        design = ld.commission(u, y, dt=1, u_min=[-10, -20], u_max=[10, 20], steps=50)
    assert np.diag(design.plant.U).tolist() == [25, 6.25]
    assert design.dither > 0


@pytest.mark.slow
def test_the_deadline_that_is_offered_can_be_met():
    with pytest.raises(ld.InfeasibleError, match="deadline of 3 steps") as caught:
        ld.commission(*LOG, **SITE, steps=3)
    steps = int(re.search(r"A deadline of (\d+) steps", str(caught.value))[1])
    design = ld.commission(*LOG, **SITE, steps=steps)
    assert design.calibration.late_delay <= steps


@pytest.mark.slow
def test_a_range_that_is_too_narrow_for_the_deadline_is_named():
    log = simulate((0.9, 0.01, 1), signs(3000, 1, 8), noise=0.02)
    with pytest.raises(ld.InfeasibleError, match="does not fit within the inputs' range"):
        ld.commission(*log, dt=1, u_min=-1, u_max=1, steps=40)


def test_the_probe_suits_the_range():
    log = ld.examples.heater_log(3000, setpoints=False)
    with pytest.raises(ld.ExcitationError, match="too little excitation") as caught:
        ld.commission(*log, **SITE, steps=200)
    assert 1 <= caught.value.probe[0] <= 20


@pytest.mark.usefixtures("usual_delta")
def test_skipped_rows_reach_neither_the_model_nor_the_rule():
    u, y = (x.copy() for x in LOG)
    y[2000:2300] = y[1000:1300]
    with pytest.raises(ld.ArgumentError, match="repeat"):
        ld.commission(u, y, **SITE, steps=60)
    design = ld.commission(u, y, **SITE, steps=60, skip=[(2000, 2299)])
    assert design.plant.R.item() == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "deadline"),
        ({"steps": 50, "seconds": 50}, "deadline once"),
        ({"steps": 50, "probability": 1}, "probability"),
        ({"steps": 50, "u_max": 1}, "outside its range.*log's units"),
        ({"steps": 50, "delta": 1.1}, "no argument 'delta'"),
        ({"steps": 50, "controller": "lqg"}, "keeps your own controller"),
        ({"steps": 50, "plant": ld.examples.quadruple_tank()}, "2 input"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ld.ArgumentError, match=words):
        ld.commission(*LOG, **(SITE | options))
