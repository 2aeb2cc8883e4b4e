"""The export on an eight-bit chip, where int has 16 bits and double has 32."""

import re
import subprocess
from dataclasses import replace

import numpy as np
from targets import STRICT, run_sketch, tool

import lmi_design as ld

DESIGN = ld.synthesize(replace(ld.examples.dc_motor(), y0=2.0), 1.1)
SKETCH = r"""
#include <avr/sleep.h>
#include "motor.h"

static motor_state state;
static int t = 0;

void setup() {
    Serial.begin(1000000);
    motor_init(&state, NULL, NULL);
}

void loop() {
    const motor_real y = t == 3 ? NAN : 2.5f;
    motor_output out;
    motor_step(&state, &y, NULL, NULL, NULL, &out);
    Serial.print("u=");
    Serial.println(out.u[0], 4);
    if (out.detected || ++t == 500) {
        Serial.flush();
        cli();
        sleep_mode(); /* which ends the simulation */
    }
}
"""


def test_a_sketch_with_the_whole_export_in_its_folder_follows_the_monitor(tmp_path):
    ld.export_c(DESIGN, tmp_path, name="motor", precision="single", test="both")
    inputs = re.findall(r"u=(-?\d+\.\d+)", run_sketch(tmp_path, SKETCH))
    monitor, expected = ld.Monitor(DESIGN, test="both"), []
    while not monitor.detected:
        expected.append(monitor.step(None if len(expected) == 3 else 2.5).u[0])
    assert len(expected) > 10
    np.testing.assert_allclose(np.array(inputs, float), expected, rtol=1e-4, atol=1e-3)


def test_double_precision_does_not_compile_there_and_the_advised_precision_does(tmp_path):
    def compiled(precision):
        ld.export_c(DESIGN, tmp_path, name="a", precision=precision)
        command = [
            tool("avr-gcc"),
            "-mmcu=atmega328p",
            "-std=c99",
            *STRICT,
            "-c",
            "a.c",
            "a_example.c",
        ]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    refused = compiled("double")
    assert refused.returncode
    assert "Export again with --precision single" in refused.stderr
    assert (done := compiled("single")).returncode == 0, done.stderr
