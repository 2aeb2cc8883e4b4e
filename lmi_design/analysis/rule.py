"""When a replay is declared. The monitor, the simulation and the log check share this."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

from ..errors import ArgumentError
from ..model import checks
from .chi_square import alarm_rate
from .false_detection import false_detection_rate

Test = Literal["chi-square", "matched", "both"]
USUAL_MEAN_STEPS = 1e8  # about that of 10 alarms in 100 steps


def checked_mean_steps(value: Any) -> float:
    """Check a mean time between false detections."""
    why = "It is the mean number of steps between false detections."
    return checks.number("mean_steps", value, 10, 1e12, closed=True, why=why)


@dataclass(frozen=True)
class Rule:
    """``beta`` alarms in a ``window``, or the matched test at ``mean_steps``, or either."""

    test: str = "chi-square"
    alpha: float = 0.01
    beta: int = 10
    window: int = 100
    mean_steps: float = USUAL_MEAN_STEPS

    @classmethod
    def checked(cls, test: Any, alpha: Any, beta: Any, window: Any, mean_steps: Any) -> "Rule":
        """Build the rule from a caller's keywords."""
        if not isinstance(test, str) or test not in get_args(Test):
            raise ArgumentError(
                f"test must be 'chi-square', 'matched' or 'both', not {checks.shown(test)}."
            )
        if mean_steps is not None and test == "chi-square":
            raise ArgumentError(
                "mean_steps sets the matched test's threshold. Add test='matched' or test='both' "
                "(--test), or find the chi-square test's beta with choose_beta."
            )
        steps = USUAL_MEAN_STEPS if mean_steps is None else checked_mean_steps(mean_steps)
        return cls(test, alarm_rate(alpha), *checks.rule(beta, window), steps)

    @property
    def keywords(self) -> dict[str, Any]:
        """What selects this rule in a summary or a plot of runs, which already have their alpha."""
        steps = self.mean_steps if self.matched else None
        return {"beta": self.beta, "window": self.window, "test": self.test, "mean_steps": steps}

    @property
    def useless(self) -> str | None:
        """A warning, if the rule fires so often by chance that a detection means little."""
        if self.steps_apart >= 999:
            return None
        remedy = (
            "Raise mean_steps"
            if self.matched and self.mean_steps < 2000
            else "Raise beta, or lower alpha"
        )
        return (
            f"This rule may detect falsely once in {self.steps_apart:.3g} steps, so a detection "
            f"means little. {remedy}."
        )

    @property
    def counts_alarms(self) -> bool:
        """Whether the chi-square alarms can declare a replay."""
        return self.test != "matched"

    @property
    def matched(self) -> bool:
        """Whether the matched test can."""
        return self.test != "chi-square"

    @property
    def steps_apart(self) -> float:
        """The mean time between false detections. For the alarms it is a lower bound."""
        hazard = false_detection_rate(self.beta, self.window, self.alpha).hazard_bound
        return 1 / max(hazard * self.counts_alarms + self.matched / self.mean_steps, 1e-320)

    def __str__(self) -> str:
        alarms = f"{self.beta} alarms in {self.window} steps, at alpha = {self.alpha:g}"
        return ", or ".join(["the matched test"] * self.matched + [alarms] * self.counts_alarms)
