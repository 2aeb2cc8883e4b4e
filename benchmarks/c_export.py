"""The exported C step against Monitor.step, and its size on a Cortex-M4.

It needs gcc and arm-none-eabi-gcc.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lmi_design import Design, Monitor, commission, examples, export_c, synthesize

from .common import machine, table, timed

_CHIP = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]
# C and Python get the same quiet samples, at the operating point, so nothing is detected.
_TIMER = """
#include <stdio.h>
#include <time.h>
#include "loop.h"
int main(void) {
    loop_state state;
    loop_output out;
    loop_real y[LOOP_OUTPUTS] = {0}, applied[LOOP_INPUTS] = {U0}, noise[LOOP_OUTPUTS] = {1};
    long t, steps = 5000000;
    clock_t start = clock();
    loop_init(&state, NULL, NULL);
    for (t = 0; t < steps; t++) {
        y[0] = Y0 + (loop_real)0.01 * (loop_real)(t % 7 - 3);
        y[LOOP_OUTPUTS - 1] = noise[LOOP_OUTPUTS - 1] = y[0];
        loop_step(&state, y, applied, COMMAND, noise, &out);
    }
    printf("%g", (double)(clock() - start) / CLOCKS_PER_SEC / steps);
    return 0;
}
"""


def _run(folder: Path, *command: str) -> str:
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def python_seconds(design: Design, options: dict[str, Any], steps: int) -> float:
    """Return the time of one Monitor.step."""
    monitor, applied = Monitor(design, **options), design.plant.u0
    samples = list(np.outer(0.01 * (np.arange(steps) % 7 - 3), np.ones(design.plant.p)))
    samples = [y + design.plant.y0 for y in samples]
    command = applied if design.external else None

    def run() -> None:
        for y in samples:
            monitor.step(y, applied, command=command)

    return min(timed(run)[1] for _ in range(3)) / steps


def c_figures(design: Design, options: dict[str, Any]) -> tuple[float, int, int, int]:
    """Return the seconds of a step here, and the bytes of flash, state and stack on the chip."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        export_c(design, folder, name="loop", **options)
        (folder / "timer.c").write_text(_TIMER)
        (folder / "state.c").write_text('#include "loop.h"\nloop_state state;\n')
        point = [f"-DU0={design.plant.u0[0]}", f"-DY0={design.plant.y0[0]}"]
        command = f"-DCOMMAND={'applied' if design.external else 'NULL'}"
        _run(folder, "gcc", "-O2", *point, command, "loop.c", "timer.c", "-o", "timer")
        _run(
            folder,
            "arm-none-eabi-gcc",
            *_CHIP,
            "-ffreestanding",
            "-fstack-usage",
            "-c",
            "loop.c",
            "state.c",
        )
        code, state = (
            int(_run(folder, "arm-none-eabi-size", x).splitlines()[1].split()[3])
            for x in ("loop.o", "state.o")
        )
        frames = sorted(map(int, re.findall(r"\t(\d+)\t", (folder / "loop.su").read_text())))
        return min(float(_run(folder, "./timer")) for _ in range(3)), code, state, sum(frames[-3:])


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000, help="calls of Monitor.step to time")
    steps, rows = parser.parse_args(argv).steps, []
    if not (shutil.which("gcc") and shutil.which("arm-none-eabi-gcc")):
        parser.error("install gcc and gcc-arm-none-eabi first")
    tank = synthesize(replace(examples.quadruple_tank(), drift=1e-3 * np.eye(2)), 1.03, dither=0.05)
    cases = {"motor": (synthesize(examples.dc_motor(), 1.03), "chi-square")}
    heater = commission(*examples.heater_log(), dt=1, u_min=0, u_max=100, seconds=600)
    cases["commissioned heater"] = heater, "both"
    cases["tank with drift, dither and both tests"] = tank, "both"
    for name, (design, test) in cases.items():
        python = python_seconds(design, {"test": test}, steps)
        for precision in ("double", "single"):
            seconds, *sizes = c_figures(design, {"test": test, "precision": precision})
            rows.append([name, precision, 1e9 * seconds, round(python / seconds), *sizes])
    header = ["Design", "Precision", "C step, ns", "`Monitor.step` / C", "Flash", "State", "Stack"]
    print(machine(), table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
