"""The subproblems that led to an iterate, and the count of all that the search has solved."""

from dataclasses import dataclass, field, replace

from ...design.history import Step


@dataclass(frozen=True)
class Trail:
    """``steps`` lead from a start to one iterate. ``solved`` holds those of every trail."""

    steps: tuple[Step, ...] = ()
    solved: list[Step] = field(default_factory=list)

    def then(self, step: Step) -> "Trail":
        """Return the trail with one more subproblem."""
        self.solved.append(step)
        return Trail((*self.steps, step), self.solved)

    @property
    def has_solution(self) -> bool:
        """Whether some program on it gave a generator."""
        return any(x.trial_loss is not None for x in self.steps)

    def ending_at(self, loss: float | None) -> list[Step]:
        """Return the steps, each with the least feasible loss so far.

        A loss below the final one was of a higher order or too coarse a grid, and is left out.
        """
        found, least = [], None
        for step in self.steps:
            if loss is not None and step.loss is not None and step.loss > loss * (1 - 1e-9):
                least = max(loss, min(step.loss, least or step.loss))
            found.append(replace(step, loss=least))
        return [*found[:-1], replace(found[-1], loss=loss)]
