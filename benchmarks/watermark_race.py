"""The generator against watermarks, at equal loss and equal false-detection rate."""

import argparse
from operator import attrgetter
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm

from lmi_design import compare, examples, synthesize

from .common import table

DELTAS = (1.003, 1.03, 1.1)


def race_rows(name: str, delta: float, mean_steps: int, runs: int) -> tuple[list[Any], list[float]]:
    """Return a row for each attack, and the false-detection shares of the tests in them."""
    design = synthesize(examples.NAMED[name](), delta)
    first, rows, shares = compare(design, mean_steps=mean_steps, steps=1500, runs=runs), [], []
    for race in filter(None, (first, first.informed)):
        best, trial = race.best, attrgetter("trial_mean")
        plain = [x for x in race.entries if x.scheme == "generator" and "matched" not in x.test]
        coloured = min((x for x in best.values() if "coloured" in x.scheme), key=trial)
        shown = [
            best["generator"],
            min(plain, key=trial),
            best["plain LQG"],
            best["white watermark"],
            coloured,
        ]
        least, cells = min(x.detection.mean for x in shown), []
        for x in (entry.detection for entry in shown):
            text = f"{x.mean:.0f} ± {x.mean_interval[1] - x.mean:.0f}"
            if x.share < 1:  # undetected runs make the mean a lower bound
                text = f"≥ {text}"
            cells.append(f"**{text}**" if x.mean == least else text)
        rows.append(
            [
                name,
                f"{delta:g}",
                design.loss / design.nominal_cost,
                *cells,
                coloured.scheme.split()[-1],
            ]
        )
        shares += [x.false_share for x in shown]
    return rows, shares


def main(argv: list[str] | None = None) -> None:
    """Print each scheme's mean detection time with its best test."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="attacked runs per scheme")
    parser.add_argument(
        "--mean-steps", type=int, default=10_000, help="the mean steps between false detections"
    )
    parser.add_argument("--deltas", type=float, nargs="+", default=DELTAS, help="the growth rates")
    args = parser.parse_args(argv)
    cases = [(name, x) for name in examples.NAMED for x in args.deltas]
    jobs = (delayed(race_rows)(*case, args.mean_steps, args.runs) for case in cases)
    found = list(tqdm(Parallel(-1, return_as="generator")(jobs), total=len(cases)))
    header = ["Plant", "δ", "Loss / J*", "Generator", "Generator, chi-square", "Plain LQG"]
    for i, attack in enumerate(("Replay", "Informed attack")):
        print(
            attack,
            table([*header, "White", "Coloured", "Its radius"], [x[0][i] for x in found]),
            sep="\n",
        )
    shares = [share for x in found for share in x[1]]
    print(f"Fresh quiet runs with a false detection: {min(shares):.0%} to {max(shares):.0%}")


if __name__ == "__main__":
    main()
