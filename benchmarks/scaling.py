"""Time and memory of a synthesis as the plant grows, against python-control's Riccati solves."""

import argparse
import tracemalloc
from typing import Any

import control
import numpy as np
from tqdm import tqdm

from lmi_design import Plant, examples, synthesize
from lmi_design._numerics.linalg import spectral_radius
from lmi_design._numerics.process_state import blas_threads_for

from .cases import DELTA
from .common import fresh, machine, table, timed, warm_up


def plants(n: int) -> dict[str, Plant]:
    """Return a usual case, and the slowest to solve: one input and a complex peak."""
    rng = np.random.default_rng(n)
    A = examples.random_plant(n, seed=n).A
    A = A * 0.9 / spectral_radius(A)
    B, C = rng.standard_normal((n, 2)) / np.sqrt(n), rng.standard_normal((2, n)) / np.sqrt(n)
    resonant, b, c = A.copy(), 0.1 * B[:, 0], 0.1 * C[0]
    resonant[:2], resonant[:, :2] = 0, 0
    resonant[:2, :2] = 0.99 * np.array([[0.8, -0.6], [0.6, 0.8]])
    b[0] = c[0] = 0.3
    return {"2 by 2": Plant(A, B, C), "resonant": Plant(resonant, b, c)}


def riccati_pair(plant: Plant) -> None:
    """Solve both equations with python-control alone, on the threads that synthesis uses."""
    with blas_threads_for(plant.n):
        control.dare(plant.A, plant.B, plant.W, plant.U, method="scipy")
        control.dare(plant.A.T, plant.C.T, plant.Q, plant.R, method="scipy")


def measure(plant: Plant, repeats: int, reference: bool) -> list[Any]:
    """Return the order, the seconds of python-control and of each method, and the peak memory."""
    times = []
    for _ in range(repeats):
        runs = [timed(synthesize, fresh(plant), DELTA, method=x) for x in ("lmi", "analytic")]
        riccati = timed(riccati_pair, plant)[1] if reference else 0.0
        times.append([riccati, *(seconds for _, seconds in runs)])
    riccati, lmi, analytic = np.min(times, axis=0).tolist()
    tracemalloc.start()
    design = synthesize(fresh(plant), DELTA)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ratios = [riccati, riccati / lmi, riccati / analytic] if reference else ["-"] * 3
    return [design.detector.order, lmi, *ratios, round(peak / 1e6), round(peak / (8 * plant.n**2))]


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes",
        type=int,
        nargs="+",
        default=[50, 200, 400, 1000, 2000],
        help="the numbers of states",
    )
    parser.add_argument(
        "--reference-up-to",
        type=int,
        default=400,
        help="time python-control up to this many states (default: 400)",
    )
    args = parser.parse_args(argv)
    warm_up()
    cases = [(n, name, plant) for n in args.sizes for name, plant in plants(n).items()]
    rows = [
        [n, name, *measure(plant, 3 if n <= 200 else 1, n <= args.reference_up_to)]
        for n, name, plant in tqdm(cases)
    ]
    header = ["n", "Plant", "Order", "lmi s", "Riccati s", "Riccati / lmi", "Riccati / analytic"]
    print(machine(), table([*header, "Peak MB", "Peak / 8n² bytes"], rows), sep="\n")


if __name__ == "__main__":
    main()
