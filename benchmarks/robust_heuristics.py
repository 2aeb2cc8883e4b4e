"""How much the loss rises when each heuristic of the search for subsets and margins is left out."""

import argparse
import math
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
from joblib import Parallel, delayed

from lmi_design import InfeasibleError, synthesize
from lmi_design.synthesis.robust import driver, tuning
from lmi_design.synthesis.robust.descent import Descent

from .cases import DELTA, fresh_case
from .common import machine, table

# For each heuristic: the object and attribute to patch, the replacement, and the scenario to run.
WITHOUT: dict[str, tuple[Any, str, Any, str]] = {
    "Anchors": (tuning, "ANCHOR_SEARCHES", 0, "subsets"),
    "Random starts": (tuning, "RANDOM_STARTS", 0, "low order"),
    "Other peaks": (tuning, "OTHER_MODES", 0, "margin"),
    "Curvature by BFGS": (Descent, "_learn", lambda *_: None, "margin"),
    "Added states": (driver, "_grown", lambda *_: None, "margin"),
}


def loss(index: int, scenario: str, left_out: str | None) -> float:
    """Return the loss of one case, or ``inf`` if no design is found."""
    plant, limits = fresh_case(index, "margin" if scenario == "margin" else "subsets")
    if scenario == "low order":
        limits = {"against": "each", "order": 1 + index % 3}
    with ExitStack() as stack:
        if left_out:
            stack.enter_context(mock.patch.object(*WITHOUT[left_out][:3]))
        try:
            return synthesize(plant, DELTA, **limits).loss
        except InfeasibleError:
            return math.inf


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=18, help="plants per scenario")
    count = parser.parse_args(argv).plants

    def losses(scenario: str, left_out: str | None = None) -> np.ndarray:
        return np.array(Parallel(-1)(delayed(loss)(i, scenario, left_out) for i in range(count)))

    with_all, rows = {x: losses(x) for x in {x[3] for x in WITHOUT.values()}}, []
    for name, (*_, scenario) in WITHOUT.items():
        solved = np.isfinite(with_all[scenario])
        ratios = losses(scenario, name)[solved] / with_all[scenario][solved]
        kept = ratios[np.isfinite(ratios)]
        mean, worst = np.exp(np.log(kept).mean()) - 1, kept.max() - 1
        rows.append([name, scenario, f"{mean:+.1%}", f"{worst:+.0%}", len(ratios) - len(kept)])
    header = ["Left out", "Cases", "Mean loss", "Worst loss", "Designs lost"]
    print(machine(), table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
