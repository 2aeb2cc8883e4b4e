"""What every plot starts from."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..errors import warn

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


def warn_of_missing_letters(names: Iterable[str]) -> None:
    """Warn once if the plots' fonts cannot show some names. matplotlib warns for every letter."""
    from matplotlib import font_manager, rcParams

    files = (
        font_manager.findfont(font_manager.FontProperties(family=[x]))
        for x in rcParams["font.family"]
    )
    letters = {code for x in files for code in font_manager.get_font(x).get_charmap()}
    if unshown := [x for x in names if not letters.issuperset(map(ord, "".join(x.split())))]:
        warn(
            f"The plots show boxes for some letters of {unshown[0]!r:.40}. Add a font that has "
            "them to font.family, in your matplotlibrc."
        )
