"""The report's plots, as images inside the page."""

import base64
import io
from collections.abc import Callable, Iterator
from html import escape
from typing import Any

import numpy as np

from .. import plots
from ..design.result import Design
from ..errors import LMIDesignError
from ..simulation.result import SimulationResult
from ..synthesis.designer import Designer
from ..synthesis.tradeoff import tradeoff_curve


def _replay_figures(design: Design, result: SimulationResult, record: int) -> Iterator[str]:
    yield picture(
        "The alarm probability during a replay.",
        lambda ax: plots.plot_alarm_probability(
            design, result.alarms.shape[1], record=record, result=result, rule=result.rule, ax=ax
        ),
    )
    yield picture("The statistic during a replay.", lambda ax: plots.plot_statistic(result, ax=ax))
    yield picture(
        "The detection time against the number of alarms needed.",
        lambda ax: plots.plot_detection_time(result, ax=ax),
    )


def figures(design: Design, simulated: tuple[SimulationResult, int] | None) -> Iterator[str]:
    """Yield the plots. ``simulated`` holds the simulated replays and their recording's length."""
    if simulated is not None:
        yield from _replay_figures(design, *simulated)
    yield picture(
        "The controller's poles. Those outside the unit circle expose a replay.",
        lambda ax: plots.plot_eigenvalues(design, ax=ax),
    )
    try:
        # From a fifth to twice the design's growth, on a logarithmic scale.
        deltas = design.delta ** np.linspace(0.2, 2, 10)
        designer = Designer(design.plant, method="analytic", **design.loop.keywords)
        curve = tradeoff_curve(designer, deltas.tolist())
    except LMIDesignError as error:
        yield f"<p>There is no loss curve: {escape(str(error))}</p>"
    else:

        def loss_curve(ax: Any) -> None:
            ax.plot(
                design.delta, design.loss, "*", color="C3", ms=13, zorder=3, label="this design"
            )
            plots.plot_tradeoff(curve, ax=ax)

        yield picture("What other growth rates cost, without limits.", loss_curve)
    if len(design.history) > 1:
        yield picture(
            "The loss at each step of the search.", lambda ax: plots.plot_convergence(design, ax=ax)
        )


def picture(caption: str, draw: Callable[[Any], object]) -> str:
    """Return one plot with its caption."""
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=(5.8, 3.9), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(image, format="png", dpi=140, bbox_inches="tight", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )
