"""Design for every plant file in a folder, by the LMIs and by the closed form.

If the folder has an index.csv with the columns name, expect and best_loss, each result is
checked against it, and the exit status is 1 if any disagrees.
"""

import argparse
import csv
import sys
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from lmi_design import LMIDesignError, load_plant, synthesize

from .common import machine, table, timed, warm_up

METHODS = ("lmi", "analytic")
FIELDS = ["name", "method", "n", "loss", "gap", "order", "seconds", "over_best", "agrees", "error"]


def run_file(path: Path, method: str, args: argparse.Namespace) -> dict[str, Any]:
    """Design for one file. The time includes the Riccati equations."""
    row: dict[str, Any] = {"name": path.stem, "method": method}
    try:
        plant = load_plant(path, dt=args.dt, continuous=args.continuous)
        design, seconds = timed(synthesize, plant, args.delta, method=method)
        design.verify()
    except LMIDesignError as error:
        return row | {"error": f"{type(error).__name__}: {error}"}
    figures = {"loss": design.loss, "gap": design.gap, "order": design.detector.order}
    return row | figures | {"n": plant.n, "seconds": seconds, "feedthrough": bool(plant.timing)}


def against_index(row: dict[str, Any], listed: dict[str, str]) -> dict[str, Any]:
    """Say whether a result is what the index expects."""
    if "error" in row:
        return {"agrees": listed["expect"] != "design"}
    if listed["expect"] == "refuse":  # an index may list a plant with feedthrough as refused
        return {"agrees": row["feedthrough"]}
    best = float(listed["best_loss"])
    over = row["loss"] / best - 1 if best else row["loss"]
    return {"over_best": over, "agrees": listed["expect"] == "hard" or abs(over) <= 1e-3}


def main(argv: list[str] | None = None) -> int:
    """Run the folder, write a CSV file and print a summary."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of plant files")
    parser.add_argument("--delta", type=float, default=1.05, help="the growth rate (default: 1.05)")
    parser.add_argument("--dt", type=float, help="the period, for files that give none")
    parser.add_argument(
        "--continuous",
        action=argparse.BooleanOptionalAction,
        help="the time base, for files that give none",
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="output folder")
    args = parser.parse_args(argv)
    files = sorted(
        x for x in args.folder.glob("*") if x.suffix.lower() in (".npz", ".mat", ".json")
    )
    if not files:
        parser.error(f"{args.folder} holds no .npz, .mat or .json file")
    index = {}
    if (args.folder / "index.csv").exists():
        with (args.folder / "index.csv").open(encoding="utf-8-sig") as file:
            index = {line["name"]: line for line in csv.DictReader(file)}

    warm_up()
    args.out.mkdir(parents=True, exist_ok=True)
    rows = []
    with (args.out / "plant_folder.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, FIELDS, extrasaction="ignore")
        writer.writeheader()
        for path, method in tqdm([(x, method) for x in files for method in METHODS], unit="run"):
            row = run_file(path, method, args)
            rows.append(row | (against_index(row, index[path.stem]) if path.stem in index else {}))
            writer.writerow(rows[-1])

    body = []
    for method in METHODS:
        solved = [row for row in rows if row["method"] == method and "loss" in row]
        small = [1e3 * row["seconds"] for row in solved if row["n"] <= 10]
        worst = max((abs(row["over_best"]) for row in solved if "over_best" in row), default="-")
        proved = sum(row["gap"] <= 1e-6 for row in solved)
        body.append([method, len(solved), proved, worst, float(np.median(small)) if small else "-"])
    header = ["Method", f"Designs of {len(files)}", "Gap below 1e-6", "Furthest from listed loss"]
    print(machine(), table([*header, "Median ms, n <= 10"], body), sep="\n")
    for row in rows:
        if "error" in row or row.get("agrees") is False:
            flag = "UNEXPECTED " if row.get("agrees") is False else ""
            print(f"- {flag}{row['name']}, {row['method']}: {row.get('error') or row['loss']}")
    return int(any(row.get("agrees") is False for row in rows))


if __name__ == "__main__":
    sys.exit(main())
