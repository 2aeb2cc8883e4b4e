"""Regenerate figures 2, 3 and 4 of the paper on its motor, and measure its claims."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

import lmi_design as ld
from lmi_design import examples, plots

from .common import table

RECORD, BETA, DEADLINE = 1500, 30, 50  # figure 3 asks for 30 alarms in 0.5 s


def replay(scheme: Any, runs: int, steps: int = RECORD) -> ld.SimulationResult:
    """Run the paper's attack."""
    return ld.simulate(scheme, attack=ld.ReplayAttack(RECORD), steps=steps, runs=runs)


def tuned(make: Callable[[float], Any], low: float, high: float, runs: int) -> Any:
    """Return the scheme whose parameter gives figure 3's mean detection time."""

    def lateness(x: float) -> float:
        return replay(make(math.exp(x)), runs, 400).summary(BETA).mean - DEADLINE

    return make(math.exp(scipy.optimize.brentq(lateness, math.log(low), math.log(high), xtol=2e-3)))


def main(argv: list[str] | None = None) -> None:
    """Write the figures and print the measurements."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="runs per simulation")
    parser.add_argument("--out", type=Path, default=Path("results"), help="output folder")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    figures = {k: Figure(figsize=(6.8, 4.2), layout="constrained") for k in (2, 3, 4)}
    motor = examples.dc_motor()
    optimum, printed = ld.synthesize(motor, 1.03), ld.evaluate(motor, examples.paper_detector())

    schemes: dict[str, Any] = {
        "optimum at δ = 1.03": optimum,
        "white watermark, same loss": ld.white_watermark(motor, optimum.loss),
        "printed design": printed,
        "optimum at the printed design's loss": ld.synthesize_for_loss(motor, printed.loss),
    }
    results = {name: replay(scheme, args.runs) for name, scheme in schemes.items()}
    plots.plot_detection_time(results, ax=figures[2].subplots())
    betas = (1, 5, 10, 30, 100)
    rows: list[list[Any]] = []
    for name, result in results.items():
        summaries = (result.summary(beta) for beta in betas)
        cells = (f"{x.mean:.0f}" if x.share == 1 else f"{x.share:.1%} detected" for x in summaries)
        rows.append([name, f"{schemes[name].loss:.2f}", *cells])
    print(table(["Mean steps to β alarms", "Loss", *(f"β = {beta}" for beta in betas)], rows))

    equal = {
        "white watermark": tuned(lambda loss: ld.white_watermark(motor, loss), 1e3, 1e7, args.runs),
        "generator": tuned(lambda x: ld.synthesize(motor, 1 + x), 0.01, 0.5, args.runs),
    }
    quiet = {
        k: ld.simulate(x, steps=300, runs=args.runs, keep_trajectories=True)
        for k, x in equal.items()
    }
    plots.plot_inputs(quiet, ax=figures[3].subplots())
    rows = []
    for name, result in quiet.items():
        assert result.trajectories is not None
        u = result.trajectories.u[..., 0]
        sizes = [float(x) for x in (u.std(), np.abs(u).max(axis=1).mean(), np.diff(u).std())]
        rows.append([name, f"{equal[name].loss:.0f}", *sizes])
    print(f"{BETA} alarms in {DEADLINE} steps take δ = {equal['generator'].delta:.4f}\n")
    print(table(["Scheme", "Loss", "RMS of u", "Peak in 3 s", "RMS change per step"], rows))

    deltas = np.append([1.002, 1.005], np.linspace(1.01, 1.2, 20))
    ax = figures[4].subplots()
    ax.plot(printed.growth_rate, printed.loss, "*", color="C3", ms=11, label="printed design")
    plots.plot_tradeoff(ld.tradeoff(motor, deltas), ax=ax)
    for number, figure in figures.items():
        figure.savefig(args.out / f"paper_figure_{number}.png", dpi=110)


if __name__ == "__main__":
    main()
