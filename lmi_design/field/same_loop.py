"""Refuse a log that comes from another loop than a design's earlier logs."""

import numpy as np

from .._numerics.values import Array
from ..design.result import Design
from ..detection.warm_up import settling_steps
from ..errors import ArgumentError
from ..files.logs.loading import Log
from ..model.checks import channel_name
from .deadband import white_noise
from .filtered import Filtered, Recording
from .gains import Moves
from .outliers import quiet_level, wild_samples
from .tracing import MOST_ROWS, Trace
from .trial import FEWEST_ROWS, gates_of

# The variance of the noise, as a share of the model's. A loop whose noise grows with its level
# stays within the first range. A log under suspicion must lie within the second.
_POSSIBLE_NOISE, _SAME_NOISE = (1 / 1000, 50), (1 / 4, 4)
_POSSIBLE_GAINS, _SAME_GAINS = (0.15, 6), (0.8, 1.25)  # likewise, for the gain at a move
_FAR = 3  # times the span of the earlier logs, beyond which a level is another
_FEWEST_MOVES = 3  # that the model must fail to explain, while it explains none
_MOST_WARM_UP = 200  # rows


def require_same_loop(design: Design, log: Log, kept: Array, renamed: bool, strict: bool) -> None:
    """Refuse a log that is ``renamed`` or lies at other levels, unless it is seen to fit the model.

    A ``strict`` check also refuses any log that the model cannot fit. A log that holds the design's
    signal is from its loop, whatever else it shows.
    """
    plant = design.plant
    if not design.conditions.lowest:
        return
    doubt = "its columns have other names" if renamed else _other_levels(design, log.y[kept])
    if not (doubt or strict):
        return
    recording, kept = Recording.of(plant, *log).part(0, MOST_ROWS), kept[:MOST_ROWS]
    filtered = Filtered.in_stretches(
        plant, recording, kept, min(settling_steps(plant), _MOST_WARM_UP)
    )
    if filtered.counted.sum() >= FEWEST_ROWS:
        doubt = _doubt(design, filtered, doubt)
    if doubt and not Trace.of(design, filtered, gates_of(design)).running:
        rename = " If only the names have changed, give the columns the design's names." * renamed
        raise ArgumentError(
            f"The log seems to come from another loop: {doubt}. Check the columns and their units."
            f"{rename} If the plant, its valve or its sensor has changed, commission it again."
        )


def _other_levels(design: Design, y: Array) -> str:
    """Say if some output lies far from the levels of the earlier logs, all through the log."""
    plant, low, high = (
        design.plant,
        np.array(design.conditions.lowest),
        np.array(design.conditions.highest),
    )
    margin, known = _FAR * (high - low), y[~np.isnan(y).any(axis=1)]
    far = ((known < low - margin) | (known > high + margin)).all(axis=0) & bool(len(known))
    for i in np.flatnonzero(far).tolist():
        name = channel_name(plant.output_names, "output", i)
        return f"{name} is near {np.median(known[:, i]):.4g}, and was {low[i]:.4g} to {high[i]:.4g}"
    return ""


def _doubt(design: Design, filtered: Filtered, suspicion: str) -> str:
    """Say what speaks against the log. Only a close fit clears an earlier ``suspicion``."""
    plant, usable = design.plant, filtered.counted.copy()
    usable[usable] = ~wild_samples(filtered.log.signals[usable, plant.m :])
    bursts = quiet_level(filtered.judged, filtered.counted, plant.p, 1)[1]
    noise = white_noise(filtered.whitened, filtered.counted & ~bursts)
    moves = Moves.of(plant, filtered, usable)
    if not _POSSIBLE_NOISE[0] < noise < _POSSIBLE_NOISE[1]:
        return f"its noise is {np.sqrt(noise):.2g} times that of the earlier logs"
    lowest, highest = np.clip(design.gain_range, *_POSSIBLE_GAINS)
    possible = (lowest < moves.gains) & (moves.gains < highest)
    if moves.large >= _FEWEST_MOVES and not possible.any():
        return f"at its {moves.large} large moves, the plant does not respond as the model does"
    same_gain = len(moves.gains) and _SAME_GAINS[0] < np.median(moves.gains) < _SAME_GAINS[1]
    if suspicion and not (same_gain and _SAME_NOISE[0] < noise < _SAME_NOISE[1]):
        return f"{suspicion}, and it does not show the model's gain and noise"
    return ""
