"""How much faster the LMIs are than the nonlinear program at equal quality, at n = 10.

The nonlinear program gets the restarts that it needs to come within 0.1% of the LMIs' loss on nine
plants in ten, or within 1% for subsets and margins. Every timing includes the Riccati equations and
the verification. That of the LMIs also includes the proof of the joint bound.
"""

import argparse
import math
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from lmi_design import InfeasibleError, synthesize

from .cases import DELTA, fresh_case
from .common import fresh, machine, table, timed, warm_up

# The scenario, the baseline's order, the loss ratio that counts as a match, the number of plants,
# and the most restarts.
RACES = {
    "free 10": ("free", 10, 1.001, 60, 40),
    "free 2": ("free", 2, 1.001, 60, 40),
    "subsets": ("subsets", 4, 1.01, 12, 32),
    "margin": ("margin", None, 1.01, 12, 4),
}


def race(
    index: int, scenario: str, order: int | None, match_ratio: float, most: int
) -> list[float]:
    """Return the seconds of lmi and of one nlp restart, and the restarts that match lmi's loss."""
    plant, limits = fresh_case(index, scenario, n=10)
    with threadpool_limits(1):
        warm_up()
        try:
            best, seconds = timed(synthesize, fresh(plant), DELTA, **limits)
        except InfeasibleError:
            return [math.nan] * 3
        options: dict[str, Any] = {
            "method": "nlp",
            "order": order,
            "seed": index,
            "effort": 0,
        } | limits
        for restarts in sorted({min(most, count) for count in (1, 4, 12, most)}):
            history, each = timed(_losses, fresh(plant), restarts, options)
            matched = [
                i for i, loss in enumerate(history, 1) if loss and loss <= match_ratio * best.loss
            ]
            if matched:
                break
    return [seconds, each / restarts, min(matched, default=math.inf)]


def _losses(plant: Any, restarts: int, options: dict[str, Any]) -> list[float | None]:
    try:
        return [x.loss for x in synthesize(plant, DELTA, restarts=restarts, **options).history]
    except InfeasibleError:
        return []


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, help="plants per race (default: 60 or 12)")
    parser.add_argument("--most-restarts", type=int, help="the most restarts of the baseline")
    parser.add_argument(
        "--races",
        nargs="+",
        choices=RACES,
        default=list(RACES),
        help="the races to run (default: all)",
    )
    args, rows = parser.parse_args(argv), []
    for name in args.races:
        scenario, order, match_ratio, plants, most = RACES[name]
        most = args.most_restarts or most
        jobs = (
            delayed(race)(i, scenario, order, match_ratio, most)
            for i in range(args.plants or plants)
        )
        found = np.array(Parallel(-1)(jobs))
        lmi, each, needed = found[~np.isnan(found[:, 0])].T
        restarts = int(min(np.sort(needed)[math.ceil(0.9 * len(needed)) - 1], most))
        lmi_seconds, baseline = float(np.median(lmi)), float(restarts * np.median(each))
        matched = f"{(needed <= restarts).sum()} of {len(needed)}"
        ratio = f"{baseline / lmi_seconds:.0f}"
        if np.mean(needed <= restarts) < 0.9:  # the baseline would need more restarts
            ratio = f"≥ {ratio}"
        rows.append(
            [scenario, order or "as asked", restarts, matched, lmi_seconds, baseline, ratio]
        )
    header = ["Problem", "SLSQP order", "Restarts", "Plants matched", "lmi s", "SLSQP s", "Ratio"]
    print(machine(), table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
