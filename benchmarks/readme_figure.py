"""Draw the README's picture: one replay of the tank's sensors, and its detection."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from lmi_design import Monitor, examples, synthesize

START, RECORD, AFTER = 150, 150, 12  # steps before the replay, recorded, and after the detection


def main(argv: list[str] | None = None) -> None:
    """Run the README's design against a replay, and write the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="output folder")
    folder = parser.parse_args(argv).out
    tank, rng = examples.quadruple_tank(), np.random.default_rng(0)
    monitor = Monitor(synthesize(tank, 1.02, against="each"), test="matched", mean_steps=1e6)
    tape: list[np.ndarray] = []
    x, rows, after = np.zeros(tank.n), [], 0
    while after < AFTER:
        t = len(tape)
        tape.append(tank.C @ x + rng.multivariate_normal(np.zeros(tank.p), tank.R))
        y = tape[t if t < START else (t - START) % RECORD]
        sample = monitor.step(y)
        rows.append([tape[t][0], y[0], monitor.matched_statistic])
        x = tank.A @ x + tank.B @ sample.u + rng.multivariate_normal(np.zeros(tank.n), tank.Q)
        after += sample.detected
    true, received, h = np.array(rows).T
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(true, color="C1", linewidth=1, label="true")
    top.plot(received, color="C0", linewidth=1, label="as the controller receives it")
    bottom.plot(h, color="C0", linewidth=1)
    bottom.axhline(monitor.matched_threshold, color="C3", linestyle="--", label="threshold")
    for ax in (top, bottom):
        ax.axvspan(START, len(h), color="0.92", label="replay" if ax is bottom else None)
        ax.axvline(
            len(h) - AFTER, color="C3", linestyle=":", label="detected" if ax is bottom else None
        )
        ax.legend(loc="upper left", ncols=3)
    top.set(ylabel="measured level", ylim=1.5 * np.abs(true).max() * np.array([-0.8, 1]))
    bottom.set(xlabel="step", ylabel="matched statistic", xlim=(0, len(h)))
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "replay_caught.png", dpi=110)


if __name__ == "__main__":
    main()
