"""What every plot starts from."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None") -> "Axes":
    """Return the axes, on a new figure for None."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.grid(alpha=0.25)
    return ax


def unit_of(dt: float | None) -> str:
    """Return the unit of a time axis."""
    return "(steps)" if dt is None else "(s)"


def literal(text: str) -> str:
    """Return a user's text so that matplotlib neither typesets it nor hides it from a legend."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
