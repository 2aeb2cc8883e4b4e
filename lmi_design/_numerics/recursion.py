"""Run a linear recursion over a long signal, many steps in each matrix product."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .linalg import FLUSHED_SIZE, flushed
from .values import Array

# Longer blocks mean fewer steps in Python, and more arithmetic in each.
_LONGEST_BLOCK = 32  # steps
_POWER_ENTRIES = 3e6  # the most entries in all stored powers of A
_FORCED_ENTRIES = 5e3  # the most entries in the map from a block's inputs to its outputs

# With more blocks and at most this many states, the blocks are themselves run in blocks.
_MANY_BLOCKS, _FEW_STATES = 500, 20


class Recursion:
    """The system x⁺ = Ax + Bv, with the outputs Cx + Dv. Signals have one row per step.

    Over one block of steps, ``free`` maps the first state to the outputs, ``forced`` maps the
    inputs to the outputs, and ``reach`` maps the inputs to the last state.
    """

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        self.A, self.B, self.C, self.D = A, B, C, D
        longest = min(_POWER_ENTRIES / A.size, math.sqrt(_FORCED_ENTRIES / D.size))
        self.block = block = int(np.clip(longest, 1, _LONGEST_BLOCK))
        powers = np.array([np.eye(len(A)), A])
        while len(powers) <= block:
            more = powers[1 : block + 2 - len(powers)] @ powers[-1]
            if A.size > FLUSHED_SIZE:
                more = np.array([flushed(x) for x in more])
            powers = np.concatenate([powers, more])
        self.powers, seen = powers, C @ powers[:-1]
        self.free = seen.reshape(-1, len(A))
        self.reach = (powers[-2::-1] @ B).swapaxes(0, 1).reshape(len(A), -1)
        taps = np.concatenate([[D], seen[:-1] @ B, [0 * D]])
        lags = np.subtract.outer(np.arange(block), np.arange(block))
        self.forced = (
            taps[np.where(lags < 0, -1, lags)].transpose(0, 2, 1, 3).reshape(len(self.free), -1)
        )

    @cached_property
    def _over_blocks(self) -> "Recursion":
        identity = np.eye(len(self.A))
        return Recursion(self.powers[-1], identity, identity, 0 * identity)

    def run(self, x: Array, inputs: Array) -> tuple[Array, Array]:
        """Return the outputs from the state x, and the state after the last step."""
        (p, k), (count, rest) = self.D.shape, divmod(len(inputs), self.block)
        outputs = np.empty((len(inputs), p))
        if count:
            blocks = inputs[: count * self.block].reshape(count, -1)
            starts = blocks @ self.reach.T
            if count > _MANY_BLOCKS and len(x) <= _FEW_STATES:
                starts, x = self._over_blocks.run(x, starts)
            else:
                for row in starts:
                    row[:], x = x, self.powers[-1].dot(x) + row
            outputs[: count * self.block] = (starts @ self.free.T + blocks @ self.forced.T).reshape(
                -1, p
            )
        if rest:
            tail = inputs[-rest:].ravel()
            last = self.free[: rest * p].dot(x) + self.forced[: rest * p, : rest * k].dot(tail)
            outputs[-rest:] = last.reshape(-1, p)
            x = self.powers[rest].dot(x) + self.reach[:, -rest * k :].dot(tail)
        return outputs, x


def stretches(flags: Array) -> Iterator[tuple[slice, int]]:
    """Yield each longest stretch of equal flags, with its flag."""
    edges = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1).tolist(), len(flags)]
    for start, stop in itertools.pairwise(edges):
        yield slice(start, stop), int(flags[start])


def run_switched(systems: Sequence[Recursion], choices: Array, x: Array, inputs: Array) -> Array:
    """Return the outputs, where ``choices`` holds the index of the system at each step."""
    outputs = np.empty((len(inputs), len(systems[0].C)))
    for steps, choice in stretches(choices):
        outputs[steps], x = systems[choice].run(x, inputs[steps])
    return outputs
