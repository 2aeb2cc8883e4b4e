"""A simulation's detection figures in words, for the report and the command line."""

import numpy as np

from .._numerics.values import Array
from ..design.rule_text import how_often
from ..model.plant import Plant
from ..simulation.damage import Movement
from ..simulation.result import SimulationResult

_SHOWN = 12  # the most channels that one line lists


def detection_rows(result: SimulationResult, moved: Movement) -> list[tuple[str, str]]:
    """Return labelled lines on the rule's speed, and on how far each input and output moves."""
    loop = result.engine.loop
    inputs, outputs = movement_texts(loop.model, moved)
    return [
        ("detects falsely", how_often(result.rule, loop.design, result.dt)),
        ("outcome", str(result.summary())),
        ("inputs move", inputs),
        ("outputs move", outputs),
    ]


def movement_texts(plant: Plant, moved: Movement) -> tuple[str, str]:
    """Say how far the inputs move, and how far the true outputs do."""
    inputs, outputs = (
        f"by {text(plant, np.median(x, axis=0))} in the median run, and "
        f"{text(plant, x.max(axis=0))} at worst"
        for x, text in ((moved.inputs, input_sizes), (moved.outputs, output_sizes))
    )
    return inputs, outputs


def output_sizes(plant: Plant, values: Array) -> str:
    """List a size for each output."""
    return _listed([f"{x:.3g}" for x in values], plant.output_names)


def input_sizes(plant: Plant, values: Array) -> str:
    """List a size for each input, with its share of that input's range."""
    return _listed(
        [
            f"{x:.3g}" if np.isinf(width) else f"{x:.3g} ({100 * x / width:.3g}% of its range)"
            for x, width in zip(values, plant.u_max - plant.u_min, strict=True)
        ],
        plant.input_names,
    )


def _listed(texts: list[str], names: tuple[str, ...] | None) -> str:
    """Join one text per channel, with the channels' names if there are several."""
    if names and len(names) > 1:
        texts = [f"{text} for {name}" for text, name in zip(texts, names, strict=True)]
    more = f" and {len(texts) - _SHOWN} more" if len(texts) > _SHOWN else ""
    return ", ".join(texts[:_SHOWN]) + more
