"""The generator against watermarks, at equal loss and equal false-detection rate."""

import argparse

from tqdm import tqdm

from lmi_design import compare, examples, synthesize

from .common import table

DELTAS = (1.003, 1.03, 1.1)


def main(argv: list[str] | None = None) -> None:
    """Print each scheme's mean detection time with its best test."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--mean-steps", type=int, default=10_000, help="between false detections")
    parser.add_argument("--deltas", type=float, nargs="+", default=DELTAS)
    args = parser.parse_args(argv)
    rows, tests, shares = [], [], []
    for name, delta in tqdm([(name, x) for name in examples.NAMED for x in args.deltas]):
        design = synthesize(examples.NAMED[name](), delta)
        race = compare(design, mean_steps=args.mean_steps, steps=1500, runs=args.runs)
        schemes = list(dict.fromkeys(entry.scheme for entry in race.entries))
        cells = []
        for scheme in schemes:
            x = race.best[scheme].detection
            text = f"{'≥ ' * (x.share < 1)}{x.mean:.0f} ± {x.mean_interval[1] - x.mean:.0f}"
            cells.append(f"**{text}**" if scheme == next(iter(race.best)) else text)
        rows.append([name, f"{delta:g}", design.loss / design.nominal_cost, *cells])
        tests.append([name, f"{delta:g}", *(race.best[scheme].test for scheme in schemes)])
        shares += [entry.false_share for entry in race.best.values()]
    print(table(["Plant", "δ", "Loss / J*", *schemes], rows))
    print(table(["Plant", "δ", *schemes], tests))
    print(f"Fresh quiet runs with a false detection: {min(shares):.0%} to {max(shares):.0%}")


if __name__ == "__main__":
    main()
