"""Run the scripts in docs/examples, and save each one's figure for the gallery."""

import argparse
import runpy
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent
STYLE = {"figure.figsize": (6.4, 4), "savefig.dpi": 90, "savefig.bbox": "tight"}


def draw(script: Path, folder: Path) -> None:
    """Run a script, and save the one figure that it would show."""
    plt.close("all")
    with plt.rc_context(STYLE), patch.object(plt, "show"):
        runpy.run_path(str(script))
        (number,) = plt.get_fignums()
        plt.figure(number).savefig(folder / f"{script.stem}.png")
    plt.close("all")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", nargs="*", type=Path, help="the scripts to run (default: all)")
    for script in parser.parse_args().scripts or sorted(DOCS.glob("examples/*.py")):
        draw(script, DOCS / "figures" / "gallery")
