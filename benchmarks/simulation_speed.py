"""The simulator against drawing its random numbers, and against control.forced_response."""

import argparse
import tracemalloc

import control
import numpy as np

from lmi_design import Design, ReplayAttack, examples, simulate, synthesize

from .common import machine, table, timed


def draw(runs: int, steps: int) -> None:
    """Draw w and v for the motor in the fastest way: into one small buffer."""
    rng, buffer = np.random.default_rng(0), np.empty((4, runs))
    for _ in range(steps):
        rng.standard_normal(out=buffer)


def by_forced_response(design: Design, runs: int, steps: int) -> None:
    """Simulate the normal loop one run at a time."""
    rng, loop = np.random.default_rng(0), design.closed_loop()
    for _ in range(runs):
        control.forced_response(loop, np.arange(steps) * loop.dt, rng.standard_normal((4, steps)))


def working_megabytes(design: Design, runs: int, steps: int) -> float:
    """Return the peak memory of a replay simulation, less the results that it returns."""
    tracemalloc.start()
    chunk_peaks = []

    def note(_: int) -> None:
        chunk_peaks.append(tracemalloc.get_traced_memory()[1])

    result = simulate(design, attack=ReplayAttack(), steps=steps, runs=runs, progress=note)
    tracemalloc.stop()
    return (max(chunk_peaks) - result.statistic.nbytes - result.alarms.nbytes) / 1e6


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="runs per simulation")
    parser.add_argument("--steps", type=int, default=3000, help="steps per run")
    args = parser.parse_args(argv)
    runs, steps, attack = args.runs, args.steps, ReplayAttack()
    design = synthesize(examples.dc_motor(), 1.03)
    rounds = [
        [
            timed(draw, runs, steps)[1],
            timed(simulate, design, steps=steps, runs=runs)[1],
            timed(draw, runs, steps + attack.record)[1],
            timed(simulate, design, attack=attack, steps=steps, runs=runs)[1],
            timed(simulate, design, steps=steps, runs=10 * runs)[1],
        ]
        for _ in range(3)
    ]
    drawn, quiet, drawn_longer, attacked, tenfold = np.min(rounds, axis=0).tolist()
    looped = timed(by_forced_response, design, runs, steps)[1]
    memory = [f"{working_megabytes(design, x, steps):.0f}" for x in (runs, 10 * runs)]
    rows = [
        [f"Seconds for {runs} runs of {steps} steps", quiet],
        ["Over drawing the random numbers", quiet / drawn],
        ["The same under replay, recording included", attacked / drawn_longer],
        ["A loop over `control.forced_response`, over the simulator", looped / quiet],
        ["Ten times the runs, over the runs", tenfold / quiet],
        ["Working MB under replay, and at ten times the runs", " and ".join(memory)],
    ]
    print(machine(), table(["Measure", "Value"], rows), sep="\n")


if __name__ == "__main__":
    main()
