"""How much faster the LMIs and the closed form are than the nonlinear program, at n = 10.

The program gets the restarts that it needs to come within 0.1% of their loss on nine plants in
ten. Every time includes the Riccati equations and the verification.
"""

import argparse
import math
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lmi_design import InfeasibleError, Plant, synthesize

from .cases import DELTA, plant_of
from .common import fresh, machine, table, timed, warm_up


def restarts_needed(plant: Plant, order: int, seed: int, most: int) -> float:
    """Return how many restarts first match the LMI loss, or ``inf`` if ``most`` do not."""
    target = 1.001 * synthesize(plant, DELTA).loss
    for restarts in sorted({min(most, count) for count in (3, 12, most)}):
        try:
            design = synthesize(
                plant, DELTA, method="nlp", order=order, restarts=restarts, seed=seed
            )
        except InfeasibleError:
            continue
        if design.loss <= target:
            return next(i for i, x in enumerate(design.history, 1) if x.loss and x.loss <= target)
    return math.inf


def median_seconds(plants: list[Plant], **options: Any) -> float:
    """Return the median time of a synthesis."""
    times = (
        timed(synthesize, fresh(plant), DELTA, seed=seed, **options)[1]
        for seed, plant in enumerate(tqdm(plants, leave=False))
    )
    return float(np.median(list(times)))


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=60)
    parser.add_argument("--most-restarts", type=int, default=40)
    args = parser.parse_args(argv)
    plants, rows = [plant_of(index, n=10) for index in range(args.plants)], []
    with threadpool_limits(1):
        warm_up()
        lmi, analytic = (median_seconds(plants, method=x) for x in ("lmi", "analytic"))
        for order in (10, 2):
            cases = enumerate(tqdm(plants, leave=False))
            needed = np.sort([restarts_needed(x, order, i, args.most_restarts) for i, x in cases])
            restarts = int(min(needed[math.ceil(0.9 * len(needed)) - 1], args.most_restarts))
            seconds = median_seconds(plants, method="nlp", order=order, restarts=restarts)
            matched = f"{(needed <= restarts).sum()} of {len(needed)}"
            ratios = [round(seconds / lmi), round(seconds / analytic)]
            rows.append([order, restarts, matched, seconds, *ratios])
    print(machine(), f"Median ms: lmi {1e3 * lmi:.3g}, analytic {1e3 * analytic:.3g}\n", sep="\n")
    header = ["SLSQP order", "Restarts", "Plants matched", "Median s"]
    print(table([*header, "Times lmi", "Times analytic"], rows))


if __name__ == "__main__":
    main()
