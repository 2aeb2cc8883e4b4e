"""Long runs of single-precision code, beside double precision on the same signals."""

import re
import warnings

import numpy as np
import pytest
from targets import run, target, tool

import lmi_design as ld

# A first-order plant in double precision, at rest on the setpoint. Both monitors read the same
# signals, and the single-precision one controls. The output is the mean and the peak of the gap
# between their matched filters, in that filter's standard deviations.
PROGRAM = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include "low.h"
#include "high.h"
static double noise(void) {
    return sqrt(-2 * log((rand() + 1.0) / (RAND_MAX + 1.0))) * cos(6.283185307 * rand() / RAND_MAX);
}
int main(void) {
    double x = MOVE, applied = U0, sum = 0, peak = 0;
    const float reference = (float)(Y0 + MOVE), start = (float)x;
    const double exact_start = x;
    low_state low;
    high_state high;
    low_output out;
    high_output other;
    long t;
    low_init(&low, &start, NULL);
    high_init(&high, &exact_start, NULL);
    for (t = 0; t < STEPS; t++) {
        const double y = Y0 + x + SENSOR * noise();
        const float rounded = (float)y;
        low_step(&low, &rounded, NULL, &reference, NULL, &out);
        high_step(&high, &y, &applied, NULL, NULL, &other);
        applied = out.u[0];
        x = POLE * x + GAIN * (applied - U0) + PROCESS * noise();
        sum += low.matched[0] - high.matched[0];
        peak = fmax(peak, fabs(low.matched[0] - high.matched[0]));
    }
    printf("%g %g %d\n", sum / STEPS, peak, out.detected);
    return 0;
}
"""
PRESSURE = {"A": -1, "B": 1, "dt": 1e-3, "Q": 0.01, "R": 0.01, "y0": 101325.3}
FURNACE = {"A": -0.01, "B": 0.02, "dt": 0.01, "Q": 0.01, "R": 1e-4, "y0": 350, "u0": 1000.1}


def exported(model, folder):
    """Return the plant, and the range of y that the header states."""
    plant = ld.Plant.from_continuous(C=1, G="B", **model)
    design = ld.synthesize(plant, 1.0001).with_rule(ld.Rule(test="matched"))
    ld.export_c(design, folder, name="high")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = ld.export_c(design, folder, name="low", precision="single")[0].read_text()
    return plant, float(re.search(r"y stays within[\s*]+(\S+)", header)[1])


@pytest.mark.parametrize("flags", [["-O2"], ["-O3", "-funsafe-math-optimizations"]])
@pytest.mark.parametrize(("model", "move"), [(PRESSURE, 0), (FURNACE, 10), (FURNACE, "edge")])
def test_round_off_does_not_bias_the_matched_test_within_the_range(model, move, flags, tmp_path):
    plant, stated = exported(model, tmp_path)
    move = stated if move == "edge" else move
    assert move <= stated
    values = {
        "POLE": plant.A,
        "GAIN": plant.B,
        "PROCESS": np.sqrt(plant.Q),
        "SENSOR": np.sqrt(plant.R),
    }
    values |= {"Y0": plant.y0, "U0": plant.u0, "MOVE": np.array(move), "STEPS": np.array(10**6)}
    (tmp_path / "main.c").write_text(PROGRAM)
    defined = [f"-D{name}={x.item()!r}" for name, x in values.items()]
    run(
        tool("gcc"),
        *flags,
        *defined,
        "main.c",
        "low.c",
        "high.c",
        "-lm",
        "-o",
        "main",
        cwd=tmp_path,
    )
    mean, peak, detected = map(float, run(tmp_path / "main", cwd=tmp_path).split())
    assert abs(mean) < 0.17  # that bias would raise the rate by half
    assert peak < 0.3
    assert not detected


def test_a_narrow_range_is_warned_of_and_a_wide_one_only_stated(motor_design, tmp_path):
    design = ld.synthesize(ld.Plant.from_continuous(C=1, G="B", **PRESSURE), 1.0001)
    with pytest.warns(UserWarning, match="y stays within.*precision='double'"):
        ld.export_c(design, tmp_path, name="a", precision="single", test="matched")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        header = ld.export_c(motor_design, tmp_path, name="b", precision="single", test="both")[0]
    assert "y stays within" in header.read_text()


def test_the_range_is_that_of_the_closed_form(tmp_path):
    """The estimate is b·u, and errs by three products' round-off, where y errs by one."""
    design = ld.synthesize(ld.Plant(0, 4, 1, Q=0.5, R=0.5), 1.1)
    header = ld.export_c(design, tmp_path, name="a", precision="single")[0].read_text()
    outputs, inputs = map(float, re.findall(r"within[\s*]+(\S+)", header))
    bias = 0.114  # it takes the alarm rate from 1% to 1.05%
    assert outputs == pytest.approx(bias / (2 * 2**-23), rel=0.03)
    assert inputs == pytest.approx(outputs / (3 * 4), rel=0.03)


def test_an_integrator_has_a_range_too(motor_design, tmp_path):
    """Its filter absorbs a bias, but a large y is still rounded by more than the sensor's noise."""
    header = ld.export_c(motor_design, tmp_path, name="a", precision="single")[0].read_text()
    stated = float(re.search(r"y stays within[\s*]+(\S+)", header)[1])
    assert 1e-3 < np.spacing(np.float32(stated)) < 0.2


def test_a_signal_at_a_resonance_raises_no_more_alarms_within_the_range(tmp_path):
    turn = (1 - 1e-4) * np.array([[np.cos(0.7), np.sin(0.7)], [-np.sin(0.7), np.cos(0.7)]])
    plant = ld.Plant(turn, [0, 2e-4], [1, 0], Q=1e-8, R=0.01)
    design = ld.synthesize(plant, 1.01, controller="external")
    with pytest.warns(UserWarning, match="stays within"):
        header = ld.export_c(design, tmp_path, name="loop", precision="single")[0].read_text()
    size = min(map(float, re.findall(r"within[\s*]+(\S+)", header)))
    # In this steady oscillation the exact residual is zero.
    z = np.exp(0.7j)
    wave = size * z ** np.arange(20_000)
    states = np.outer(wave, np.linalg.solve(z * np.eye(2) - plant.A, plant.B[:, 0])).real
    with pytest.warns(UserWarning, match="stays within"):
        ld.export_c(design, tmp_path, name="loop", precision="single", state=states[0])
    with target("c", tmp_path, design, 0) as step:
        u = wave.real
        g = [step(0, states[t, 0], u[t - 1], u[t])[-5] for t in range(len(u))]
    assert max(g) < 0.114**2  # that bias would take the alarm rate from 1% to 1.05%


def test_noise_from_the_operating_point_leaves_less_for_the_range(tmp_path):
    def stated(y0):
        design = ld.synthesize(ld.Plant(0, 4, 1, Q=0.5, R=0.5, y0=y0), 1.1)
        header = ld.export_c(design, tmp_path, name="a", precision="single")[0].read_text()
        return float(re.search(r"y stays within[\s*]+(\S+)", header)[1])

    assert stated(1.5e6) < 0.8 * stated(0)
