"""What the benchmarks share: timing, tables and a description of the machine."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any, TypeVar

from lmi_design import Plant, examples, synthesize

T = TypeVar("T")


def timed(work: Callable[..., T], *args: Any, **keywords: Any) -> tuple[T, float]:
    """Return the result of a call, and the seconds it took."""
    start = time.perf_counter()
    result = work(*args, **keywords)
    return result, time.perf_counter() - start


def fresh(plant: Plant) -> Plant:
    """Return a copy without its Riccati solutions, so that a timing includes them."""
    return replace(plant)


def warm_up() -> None:
    """Run each method once, so that its imports are done before anything is timed."""
    for method in ("lmi", "analytic"):
        synthesize(examples.dc_motor(), 1.03, method=method)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Format a Markdown table."""

    def line(cells: Sequence[Any]) -> str:
        texts = (f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells)
        return f"| {' | '.join(texts)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows), ""])


def machine() -> str:
    """Describe the hardware and the libraries."""
    names = ("numpy", "scipy", "control", "cvxpy", "clarabel")
    libraries = ", ".join(f"{name} {version(name)}" for name in names)
    hardware = f"{os.cpu_count()} {platform.machine()} cores"
    return f"{hardware}, Python {platform.python_version()}, {libraries}\n"
