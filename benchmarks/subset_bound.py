"""How near the joint bound comes to the loss with subsets, and how much the seed matters."""

import argparse
import itertools

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from lmi_design import Plant, examples, synthesize
from lmi_design.analysis.bound import lower_bound, replay_channels

from .cases import DELTA, SIZES, plant_of
from .common import machine, table, timed, warm_up

FIRST_CASE = 200  # the search and the proof were tuned on earlier cases
MOST_STATES = 15
SEEDS = 4
HARD, MORE_EFFORT = 1.03, 10  # a loss above this multiple of its bound is given that effort


def over_bound(plant: Plant, against: str) -> list[float]:
    """Return the loss over the subsets' own bound and over both joint ones, and the seconds."""
    with threadpool_limits(1):
        warm_up()
        design, seconds = timed(synthesize, plant, DELTA, against=against)
        design.verify()
        own = max(lower_bound(x, DELTA).value for x in replay_channels(design.loop, design.limits))
        hard = design.loss > HARD * design.lower_bound
        tighter = design.tighten_bound(MORE_EFFORT) if hard else design
    return [*(design.loss / np.array([own, design.lower_bound, tighter.lower_bound])), seconds]


def spread(index: int) -> float:
    """Return the largest loss over the least, among some seeds at order 2."""
    plant = examples.random_plant(6, 2, 3, seed=index)
    losses = [synthesize(plant, DELTA, against="each", order=2, seed=x).loss for x in range(SEEDS)]
    return max(losses) / min(losses) if min(losses) else 1.0


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=40, help="plants with two or three sensors")
    count, rows = parser.parse_args(argv).plants, []
    drawn = (
        plant_of(i, min(SIZES[i % len(SIZES)], MOST_STATES), several_sensors=True)
        for i in itertools.count(FIRST_CASE)
    )
    plants = list(itertools.islice((x for x in drawn if x.p <= 3), count))
    for sensors, against in ((2, "each"), (3, "each"), (3, "any")):
        found = Parallel(-1)(delayed(over_bound)(x, against) for x in plants if x.p == sensors)
        if found:
            cells = [f"{np.median(x):.3f}, {x.max():.3f}" for x in np.transpose(found)]
            rows.append([sensors, against, len(found), sum(x[1] < 1.01 for x in found), *cells])
    header = ["Sensors", "against", "Plants", "Within 1%", "Own bounds", "Joint bound"]
    print(machine(), "Medians and worst cases of the loss over the bound:", sep="\n")
    print(table([*header, f"Effort {MORE_EFFORT}", "Seconds"], rows))
    spreads = Parallel(-1)(delayed(spread)(FIRST_CASE + i) for i in range(count // 2))
    print(f"Over {SEEDS} seeds at order 2, the worst of {len(spreads)} plants:", end=" ")
    print(f"{max(spreads, default=1) - 1:.2%}; above 1% on {sum(x > 1.01 for x in spreads)}.")


if __name__ == "__main__":
    main()
