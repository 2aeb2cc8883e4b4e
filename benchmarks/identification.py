"""identify against nfoursid on the same closed-loop logs, and its cost on long ones.

It needs the extra `bench`.
"""

import argparse
import tracemalloc

import numpy as np
import pandas
from nfoursid.nfoursid import NFourSID
from threadpoolctl import threadpool_limits

import lmi_design as ld
from lmi_design._numerics.values import Array

from .common import machine, table, timed
from .process_loop import ANGLES, logged, response

_ORDER, _BLOCK_ROWS = 5, (10, 20)  # for nfoursid; the plant has four states, and its load is one


def subspace_response(u: Array, y: Array, block_rows: int) -> Array:
    """Return the response of nfoursid's model."""
    frame = pandas.DataFrame({"u": u - u.mean(), "y": y - y.mean()})
    method = NFourSID(frame, ["y"], ["u"], num_block_rows=block_rows)
    method.subspace_identification()
    model = method.system_identification(rank=_ORDER)[0]
    shifted = np.exp(1j * ANGLES)[:, None, None] * np.eye(_ORDER) - model.a
    return (model.c @ np.linalg.solve(shifted, model.b[None]) + model.d).ravel()


def own_response(u: Array, y: Array) -> tuple[Array, Array]:
    """Return the response of identify's model, and its stated relative error."""
    found = ld.identify(u, y, dt=1)
    return found.response(ANGLES)[0].ravel(), found.relative_error(ANGLES)


def accuracy(logs: int, steps: int) -> str:
    """Compare the errors and the times."""
    data, truth = [logged(steps, seed) for seed in range(logs)], response(ANGLES)
    results, own_seconds = zip(*(timed(own_response, *x) for x in data), strict=True)
    own, stated = np.swapaxes(results, 0, 1)
    methods = {"identify": (own, own_seconds)}
    for rows in _BLOCK_ROWS:
        found, seconds = zip(*(timed(subspace_response, *x, rows) for x in data), strict=True)
        methods[f"nfoursid, {rows} block rows"] = np.array(found), seconds
    lines = []
    for name, (found, seconds) in methods.items():
        errors, time = np.abs(found / truth - 1), float(np.median(seconds))
        medians = ", ".join(f"{x:.1%}" for x in np.median(errors, axis=0))
        lines.append([name, medians, f"{errors.max():.1%}", time, time / np.median(own_seconds)])
    header = ["Method", "Median error", "Worst error", "Seconds", "Over identify"]
    sigmas = np.abs(own / truth - 1) / stated.real
    return (
        f"{table(header, lines)}\nWithin one stated error: {np.mean(sigmas <= 1):.0%}. "
        f"Within two: {np.mean(sigmas <= 2):.0%}.\n"
    )


def scaling(lengths: list[int]) -> str:
    """Measure the time and the peak memory on logs of growing length."""
    figures = []
    for steps in lengths:
        u, y = logged(steps, 0)
        seconds = timed(ld.identify, u, y, dt=1)[1]
        tracemalloc.start()
        ld.identify(u, y, dt=1)
        figures.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    ratios = [("-", "-"), *np.divide(figures[1:], figures[:-1]).tolist()]
    rows = [[f"{n:,}", *x, *r] for n, x, r in zip(lengths, figures, ratios, strict=True)]
    return table(["Rows", "Seconds", "Peak MB", "Time over the last", "Memory over the last"], rows)


def main(argv: list[str] | None = None) -> None:
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=10, help="the number of logs (default: 10)")
    parser.add_argument("--steps", type=int, default=10_000, help="rows per log (default: 10000)")
    args = parser.parse_args(argv)
    with threadpool_limits(1):
        ld.identify(*logged(2000, 0), dt=1)  # so that the imports are not timed
        print(machine(), accuracy(args.logs, args.steps), sep="\n", flush=True)
        print(scaling([args.steps, 10 * args.steps, 100 * args.steps]))


if __name__ == "__main__":
    main()
