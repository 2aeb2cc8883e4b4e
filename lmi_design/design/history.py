"""The record of how a design was found."""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """One subproblem.

    Attributes
    ----------
    kind
        Which subproblem was solved.
    status
        What the solver said. It decides nothing.
    trial_loss
        The loss of the generator that came out, recomputed from its matrices; None if none did.
    accepted
        Whether the iteration moved to that generator.
    loss
        The least loss so far of a generator within the limits; None until there is one.
    """

    kind: str
    status: str
    trial_loss: float | None
    accepted: bool
    loss: float | None


@dataclass(frozen=True)
class History:
    """The subproblems in order, and why the iteration stopped. It indexes like a tuple.

    Attributes
    ----------
    steps
        One :class:`Step` per subproblem. With subsets or a margin, those that led to the design.
    stop_reason
        Why the search ended, in words.
    other_subproblems
        How many more were solved, for starts and orders that lost.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> design.history[0].kind, design.history.stop_reason
    ('real root', 'the loss reached the lower bound')
    """

    steps: tuple[Step, ...]
    stop_reason: str
    other_subproblems: int = 0

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Step]:
        return iter(self.steps)

    def __getitem__(self, index: int) -> Step:
        return self.steps[index]
