"""Run exported code in another process, one line of numbers per step."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

STRICT = [
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wdouble-promotion",
    "-Wconversion",
    "-Wshadow",
    "-Werror",
]
SANITISED = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

# A line holds: the calls, y, applied, the command or reference, the dither, and the secret.
# The answer holds: u, injection, cause, statistic, alarm, detected, h, and whether it is valid.
# With ``status=True``, the status and the unprotected steps follow. The calls are a sum of these.
RESET, HELD, RESTART = 1, 2, 4  # a restart saves the state, wipes it, and restores it
_DRIVER = r"""
#include <stdio.h>
#include <string.h>
#include "loop.h"
static int take(loop_real *x, int size) {
    int i, any = 0;
    for (i = 0; i < size; i++) {
        double value;
        if (scanf("%lf", &value) != 1) return 0;
        x[i] = (loop_real)value;
        any |= value == value;
    }
    return any;
}
int main(void) {
    loop_state state;
    loop_output out;
    loop_saved saved;
    loop_real calls, y[LOOP_OUTPUTS], applied[LOOP_INPUTS], port[PORT];
    loop_real noise[LOOP_NOISES + 1], secret[LOOP_SECRETS + 1];
    int i, started = 0;
    while (take(&calls, 1)) {
        int has_y = take(y, LOOP_OUTPUTS), has_applied = take(applied, LOOP_INPUTS);
        int has_port = take(port, PORT), status;
        take(noise, LOOP_NOISES);
        take(secret, LOOP_SECRETS);
        if (!started++ && loop_init(&state, NULL, secret)) return 1;
        if ((int)calls & 4) {
            if (loop_save(&state, &saved)) return 1;
            memset(&state, 0xff, sizeof state);
            saved.state[9] ^= 1;
            if (!loop_restore(&state, &saved)) return 2;
            saved.state[9] ^= 1;
            saved.design ^= 1;
            if (!loop_restore(&state, &saved)) return 3;
            saved.design ^= 1;
            if (loop_restore(&state, &saved)) return 4;
        }
        if (((int)calls & 1) && loop_reset(&state, NULL, secret)) return 1;
        if (((int)calls & 2) && !state.held && loop_hold(&state)) return 1;
        if (!((int)calls & 2) && state.held && loop_resume(&state, secret)) return 1;
        status = loop_step(&state, has_y ? y : NULL, has_applied ? applied : NULL,
                           has_port ? port : NULL, noise, &out);
        for (i = 0; i < LOOP_INPUTS; i++) printf("%.17g ", (double)out.u[i]);
        for (i = 0; i < LOOP_INPUTS; i++) printf("%.17g ", (double)out.injection[i]);
        printf("%d ", out.cause);
        printf("%.17g %d %d %.17g %d ", (double)out.statistic, out.alarm, out.detected,
               (double)out.matched_statistic, !status);
        printf("%d %ld\n", out.status, (long)out.unprotected);
        fflush(stdout);
    }
    return 0;
}
"""
# The board starts from the table at address 0. Input and output go through the emulator.
_CORTEX_START = r"""
extern void _start(void);
static void reset(void) {
    *(volatile unsigned *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    _start();
}
__attribute__((section(".vectors")))
void (*const vectors[])(void) = {(void (*)(void))0x20400000, reset};
"""
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
_ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
_OCTAVE = """
while true
  v = fscanf(stdin, '%f', {total});
  if numel(v) < {total}, break; end
  x = mat2cell(v, [1, {p}, {m}, {port}, {random}]);
  given = {{x{{2}}, x{{3}}, x{{4}}, [x{{5}}; 0], bitand(x{{1}}, 1) > 0}};
  if bitand(x{{1}}, 6), given{{6}} = bitand(x{{1}}, 2) > 0; end
  if bitand(x{{1}}, 4)
    clear loop_step
    other = saved; other.design = 1;
    [~, ~, ~, ~, ~, valid] = loop_step(given{{:}}, other);
    if valid, exit(3); end
    given{{7}} = saved;
  end
  [u, g, alarm, detected, h, valid, cause, added, status, lapse, saved] = loop_step(given{{:}});
  fprintf('%.17g ', u, added, cause, g, alarm, detected, h, valid, status, lapse(1));
  fprintf('\\n'); fflush(stdout);
end
"""


def tool(name):
    """Return a program's path. Without it the test is skipped, except in CI."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("LMI_DESIGN_REQUIRE_TOOLS") else pytest.skip)(
            f"{name} is not installed, so the exported code was not run with it"
        )
    return path


def run(*command, cwd):
    done = subprocess.run(
        command, cwd=cwd, capture_output=True, text=True, check=False, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def target(kind, folder, design, random, status=False):
    """Yield a function that takes one step in the code exported to ``folder`` as "loop"."""
    m, p = design.plant.m, design.plant.p
    port = m if design.external else p
    if kind == "octave":
        script = _OCTAVE.format(total=1 + p + m + port + random, p=p, m=m, port=port, random=random)
        strict = "warning('error', 'Octave:language-extension'); "
        command = [tool("octave"), "--no-gui", "--norc", "--quiet", "--eval", script]
        run(command[0], "--norc", "--quiet", "--eval", strict + "nargin('loop_step');", cwd=folder)
    elif kind == "cortex":
        (folder / "driver.c").write_text(_DRIVER)
        (folder / "start.c").write_text(_CORTEX_START)
        link = ["--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-o", "driver"]
        sources = ["loop.c", "driver.c", "start.c"]
        run(
            tool("arm-none-eabi-gcc"),
            "-Os",
            *CORTEX_M4,
            f"-DPORT={port}",
            *sources,
            *link,
            cwd=folder,
        )
        board = "-M mps2-an386 -display none -monitor none -serial none -nic none -semihosting"
        command = [tool("qemu-system-arm"), *board.split(), "-kernel", "driver"]
    else:
        (folder / "driver.c").write_text(_DRIVER)
        flags = ["-std=c99", f"-DPORT={port}", *(SANITISED if kind == "sanitised" else ["-O2"])]
        run(tool("gcc"), *flags, *STRICT, "loop.c", "driver.c", "-o", "driver", cwd=folder)
        command = [str(folder / "driver")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # that needs ptrace
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:

        def step(*values):
            print(*np.hstack(values).astype(float).tolist(), file=process.stdin, flush=True)
            return np.array(process.stdout.readline().split(), float)[: None if status else -2]

        yield step
        process.stdin.close()
        assert process.wait(30) == 0


def run_sketch(folder, sketch):
    """Build the folder's sources for an Uno, as the Arduino tools do, and return the output."""
    core, build = _ARDUINO / "cores" / "arduino", folder / "build"
    tool("avr-gcc" if core.is_dir() else "arduino-core-avr")
    build.mkdir()
    (folder / "sketch.cpp").write_text("#include <Arduino.h>\n" + sketch)
    flags = [
        "-mmcu=atmega328p",
        "-Os",
        "-DF_CPU=16000000L",
        "-DARDUINO=10807",
        "-ffunction-sections",
    ]
    flags += [f"-I{core}", f"-I{_ARDUINO / 'variants' / 'standard'}"]
    used = "main.cpp wiring.c hooks.c abi.cpp Print.cpp HardwareSerial.cpp HardwareSerial0.cpp"
    for source in [*(core / x for x in used.split()), *folder.glob("*.c"), folder / "sketch.cpp"]:
        standard = "-std=gnu11" if source.suffix == ".c" else "-std=gnu++11"
        name = f"{'core' if source.parent == core else 'own'}_{source.stem}.o"
        run("avr-gcc", *flags, standard, "-c", source, "-o", name, cwd=build)
    run("avr-ar", "rcs", "core.a", *build.glob("core_*.o"), cwd=build)
    objects = [*build.glob("own_*.o"), "core.a"]
    run("avr-gcc", *flags, "-Wl,--gc-sections", *objects, "-lm", "-o", "sketch.elf", cwd=build)
    command = [tool("simavr"), "-m", "atmega328p", "-f", "16000000", "sketch.elf"]
    done = subprocess.run(
        command, cwd=build, capture_output=True, text=True, check=True, timeout=60
    )
    return done.stdout + done.stderr
