"""The record of how a design was found."""

from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """This is the record of one subproblem of a synthesis.

    Attributes
    ----------
    kind
        Which subproblem was solved.
    status
        The status that the solver reported. It is only recorded, and plays no part in accepting the
        result.
    trial_loss
        The loss of the subproblem's generator, recomputed from its matrices, or None if it gave no
        generator.
    accepted
        Whether the iteration moved to that generator.
    loss
        The least loss so far of a generator within the limits, or None until there is one.
    """

    kind: str
    status: str
    trial_loss: float | None
    accepted: bool
    loss: float | None


@dataclass(frozen=True)
class History:
    """A history lists the subproblems of a synthesis in order, and says why it stopped.

    It can be indexed and iterated over like the tuple ``steps``.

    Attributes
    ----------
    steps
        One record per subproblem, with its ``kind``, ``status``, ``trial_loss``, whether it was
        ``accepted``, and the best ``loss`` so far. With ``against`` or ``min_disk_margin``, only
        the subproblems that led to the returned design are listed.
    stop_reason
        Why the search ended, in words.
    other_subproblems
        The number of further subproblems, solved for starting points and orders that were not
        chosen.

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
