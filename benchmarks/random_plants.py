"""Run every method on seeded random plants, with and without limits, subsets and a margin.

Each result is appended to a CSV file as it comes, and a second run resumes from that file.
"""

import argparse
import csv
import io
import time
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from lmi_design import InfeasibleError, LMIDesignError, synthesize

from .cases import DELTA, family_of, fresh_case
from .common import machine, warm_up
from .random_summary import SCENARIOS, draw, summarise

FIELDS = ["case", "scenario", "method", "family", "n", "m", "p", "limits"]
FIELDS += ["outcome", "loss", "lower_bound", "order", "seconds"]
ROBUST = ("subsets", "margin")  # only lmi and SLSQP run on these
METHODS = ["lmi", "analytic", "determinant"]
METHODS += ["nlp SLSQP 2", "nlp SLSQP n", "nlp trust-constr 2", "nlp trust-constr n"]


def restarts_for(solver: str, order: int, quick: bool) -> int:
    """Return the baseline's restarts, or 0 to skip it. An iteration's cost grows as order⁶."""
    if solver == "trust-constr":
        if order > 10:
            return 0
        return 1 if quick else 4
    if quick:
        return 3
    for highest_order, restarts in ((4, 16), (20, 8), (30, 2)):
        if order <= highest_order:
            return restarts
    return 1


def run_one(case: int, scenario: str, method: str, quick: bool) -> dict[str, Any]:
    """Run one method on one case."""
    plant, limits = fresh_case(case, scenario)
    row = {"case": case, "scenario": scenario, "method": method, "family": family_of(case)}
    row |= {"n": plant.n, "m": plant.m, "p": plant.p, "limits": " ".join(sorted(limits))}
    name, *baseline = method.split()
    if scenario in ROBUST and method not in ("lmi", "nlp SLSQP n", "nlp SLSQP 2"):
        return row | {"outcome": "skipped"}
    if baseline:
        solver, shape = baseline
        if "order" in limits and shape == "2":  # the limit fixes the order: one run is enough
            return row | {"outcome": "skipped"}
        order = limits.setdefault("order", 2 if shape == "2" else plant.n)
        limits |= {"solver": solver, "restarts": restarts_for(solver, order, quick), "seed": case}
        limits["effort"] = 0  # the joint bound is the same for every method, and lmi pays for it
        if scenario in ROBUST:  # each iteration has many more eigenvalues or constraints
            limits["restarts"] = 1 if quick else 8 if order == 2 else 4
        if not limits["restarts"]:
            return row | {"outcome": "skipped"}
    with threadpool_limits(1):
        warm_up()
        start = time.perf_counter()
        try:
            design = synthesize(plant, DELTA, method=name, **limits)  # type: ignore[arg-type]
        except LMIDesignError as error:
            outcome = type(error).__name__
            if isinstance(error, InfeasibleError):
                outcome = "proved impossible" if error.proved else "none found"
            return row | {"outcome": outcome, "seconds": time.perf_counter() - start}
        row |= {"seconds": time.perf_counter() - start, "order": design.detector.order}
        row["outcome"] = "design" if design.verify(raise_on_failure=False) else "failed verify"
    return row | {"loss": design.loss, "lower_bound": design.lower_bound}


def finished_rows(path: Path) -> list[dict[str, str]]:
    """Read the results so far, cutting off a line that an interruption left unfinished."""
    data = path.read_bytes() if path.exists() else b""
    whole = data[: data.rfind(b"\n") + 1]
    if whole != data:
        with path.open("r+b") as file:
            file.truncate(len(whole))
    return list(csv.DictReader(io.StringIO(whole.decode())))


def main(argv: list[str] | None = None) -> None:
    """Run what is missing, then write the summary and the plots."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, help="how many plants (200, or 6 with --quick)")
    parser.add_argument("--quick", action="store_true", help="few plants and few restarts")
    parser.add_argument(
        "--scenarios",
        nargs="+",
        choices=SCENARIOS,
        default=list(SCENARIOS),
        help="the scenarios to run (default: all)",
    )
    parser.add_argument(
        "--robust-plants",
        type=int,
        help="how many plants for subsets and margin (30, or 1 with --quick)",
    )
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: all)")
    parser.add_argument("--out", type=Path, default=Path("results"), help="output folder")
    args = parser.parse_args(argv)
    count = args.plants or (6 if args.quick else 200)
    args.robust_plants = args.robust_plants or (1 if args.quick else 30)
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / ("random_plants_quick.csv" if args.quick else "random_plants.csv")

    done = {(int(row["case"]), row["scenario"], row["method"]) for row in finished_rows(path)}
    counts = {s: min(count, args.robust_plants) if s in ROBUST else count for s in args.scenarios}
    jobs = [(c, s, m) for c in range(count) for s in counts if c < counts[s] for m in METHODS]
    pending = [job for job in jobs if job not in done]
    with path.open("a", newline="") as file:
        writer = csv.DictWriter(file, FIELDS)
        if file.tell() == 0:
            writer.writeheader()
        pool = Parallel(args.jobs, return_as="generator_unordered", batch_size=1)
        results = pool(delayed(run_one)(*job, args.quick) for job in pending)
        for row in tqdm(results, total=len(jobs), initial=len(jobs) - len(pending), unit="run"):
            writer.writerow(row)
            file.flush()

    rows = [row for row in finished_rows(path) if int(row["case"]) < count]
    summary = machine() + "\n" + summarise(rows, METHODS)
    path.with_suffix(".md").write_text(summary, encoding="utf-8")
    draw(rows, METHODS, path.with_suffix(".png"))
    print(summary)


if __name__ == "__main__":
    main()
