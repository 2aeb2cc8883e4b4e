"""The subproblems that led to an iterate, and the count of all that the search has solved."""

from dataclasses import dataclass, field, replace

from ...design.history import Step

_ROUND_OFF = 1e-9  # a loss within this share of the final one counts as equal to it


@dataclass(frozen=True)
class Trail:
    """``steps`` lead from a start to one iterate. All trails of a search share ``solved``."""

    steps: tuple[Step, ...] = ()
    solved: list[Step] = field(default_factory=list)

    def then(self, step: Step) -> "Trail":
        """Return the trail with one more subproblem."""
        self.solved.append(step)
        return Trail((*self.steps, step), self.solved)

    @property
    def has_solution(self) -> bool:
        """Whether some program on the trail gave a generator."""
        return any(x.trial_loss is not None for x in self.steps)

    def ending_at(self, loss: float | None) -> list[Step]:
        """Return the steps, each with the least feasible loss so far.

        A loss below the final one came from a higher order or too coarse a grid, and is left out.
        """
        found, least = [], None
        for step in self.steps:
            if loss is not None and step.loss is not None and step.loss > loss * (1 - _ROUND_OFF):
                least = max(loss, min(step.loss, least or step.loss))
            found.append(replace(step, loss=least))
        return [*found[:-1], replace(found[-1], loss=loss)]
