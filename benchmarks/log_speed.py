"""check_log against a loop over Monitor.step, as the log grows."""

import argparse

import numpy as np

from lmi_design import Design, Monitor, check_log, examples, simulate, synthesize
from lmi_design._numerics.values import Array

from .common import machine, table, timed


def stepped(design: Design, u: Array, y: Array) -> Array:
    """Return the statistic of a monitor that is told each logged input."""
    step = Monitor(design).step
    return np.array([step(*pair).statistic for pair in zip(y, [None, *u[:-1]], strict=True)])


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10**6, help="rows of the log")
    samples, rows = parser.parse_args(argv).samples, []
    for name in ("dc_motor", "quadruple_tank"):
        design = synthesize(examples.NAMED[name](), 1.03)
        log = simulate(design, steps=samples, runs=1, keep_trajectories=True).trajectories
        assert log is not None
        u, y = log.u[0], log.y[0]
        expected, looped = timed(stepped, design, u, y)
        found = check_log(design, u, y, state=np.zeros(design.plant.n))
        np.testing.assert_allclose(found.statistic, expected, atol=1e-6)
        once, fourfold = (
            min(timed(check_log, design, *signals)[1] for _ in range(3))
            for signals in ((u, y), (np.tile(u, (4, 1)), np.tile(y, (4, 1))))
        )
        rows.append([name, once, looped / once, fourfold / once])
    header = ["Plant", f"Seconds for {samples:,}", "Loop over `check_log`", "Four times the log"]
    print(machine(), table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
