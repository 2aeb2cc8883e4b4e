"""Monitor.step against the same recursion in bare numpy, with no checks and no window."""

import argparse
from dataclasses import replace

import numpy as np

from lmi_design import Design, Monitor, examples, simulate, synthesize
from lmi_design._numerics.values import Array

from .common import machine, table, timed


def textbook(design: Design, samples: Array) -> Array:
    """Run the equations as they are written, and return the last input."""
    plant, lqg, generator = design.plant, design.plant.lqg, design.detector
    A, B, C, K, L, weight = plant.A, plant.B, plant.C, lqg.K, lqg.L, np.linalg.inv(lqg.H)
    gen_a, gen_m, gen_k = generator.A, generator.M @ lqg.E, generator.K
    predicted, zeta = np.zeros(plant.n), np.zeros(generator.order)
    for y in samples:
        r = y - C @ predicted
        _statistic = r @ weight @ r
        estimate = predicted + L @ r
        u = K @ estimate + gen_k @ zeta
        predicted, zeta = A @ estimate + B @ u, gen_a @ zeta + gen_m @ r
    return u


def monitored(design: Design, samples: Array) -> Array:
    """Run a monitor, and return the last input."""
    monitor = Monitor(design, switch_off=False)
    for y in samples:
        sample = monitor.step(y)
    return sample.u


def with_every_option(design: Design, samples: Array) -> Array:
    """Run a monitor with an operating point, drift, dither, a command and the applied input."""
    monitor, command = Monitor(design, switch_off=False), design.plant.u0
    applied = command
    for y in samples:
        applied = monitor.step(y, applied, command=command).u
    return applied


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000, help="steps to time")
    steps, rows = parser.parse_args(argv).steps, []
    plants = {"motor": examples.dc_motor(), "n = 50": examples.random_plant(50, 3, 3, seed=1)}
    for name, plant in plants.items():
        design = synthesize(plant, 1.003)
        result = simulate(design, steps=steps, runs=1, keep_trajectories=True)
        assert result.trajectories is not None
        # Logged samples are a replay, so short pieces keep the controller from diverging.
        pieces = np.array_split(result.trajectories.y[0], max(1, steps // 1000))
        np.testing.assert_allclose(monitored(design, pieces[0]), textbook(design, pieces[0]), 1e-6)
        with_drift = replace(
            plant, u0=np.ones(plant.m), y0=np.ones(plant.p), drift=1e-3 * np.eye(plant.m)
        )
        with_options = synthesize(with_drift, 1.003, controller="external", dither=0.05)
        runs = ((textbook, design), (monitored, design), (with_every_option, with_options))
        times = [[timed(run, subject, x)[1] / len(x) for run, subject in runs] for x in pieces]
        bare, step, full = (1e6 * np.median(times, axis=0)).tolist()
        rows.append([name, bare, step, step / bare, full / bare])
    header = ["Plant", "Bare µs", "`step` µs", "Ratio", "Ratio with every option"]
    print(machine(), table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
