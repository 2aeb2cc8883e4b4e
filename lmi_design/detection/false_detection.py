"""How often the rule "β alarms in a window" fires when there is no attack."""

import bisect
import math
from dataclasses import dataclass

import scipy.stats

from ..analysis.chi_square import hazard_bound
from ..errors import InfeasibleError
from ..model import checks
from .rule import Rule, alarm_count, alarm_rate


@dataclass(frozen=True)
class FalseDetection:
    """These figures say how often the rule of β alarms in a window fires without an attack.

    Without an attack the alarms are independent, whatever the generator.

    Attributes
    ----------
    window_probability
        The exact chance that one given full window holds at least β alarms.
    rate
        The exact rate per step at which the count rises to β, in a long run that is never reset.
    hazard_bound
        An upper bound on the chance per step of the first detection after a start or reset.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.false_detection_rate(1, 1, alpha=0.25).mean_steps_bound
    4.0
    """

    window_probability: float
    rate: float
    hazard_bound: float

    @property
    def mean_steps_bound(self) -> float:
        """A lower bound on the mean number of steps from a start or reset to a false detection."""
        return 1 / self.hazard_bound if self.hazard_bound > 1e-300 else math.inf

    def probability_bound(self, steps: int) -> float:
        """Return an upper bound on the chance of any false detection within ``steps``.

        Parameters
        ----------
        steps
            The length of the run, in steps.

        Returns
        -------
        float
            The bound.
        """
        steps = checks.integer("steps", steps, 0, 10**18)
        return -math.expm1(steps * math.log1p(-self.hazard_bound))


def false_detection_rate(beta: int, window: int, alpha: float = Rule.alpha) -> FalseDetection:
    """Return the false-detection figures of the rule: ``beta`` alarms within ``window`` steps.

    Parameters
    ----------
    beta, window
        The number of alarms, and the number of steps in which they must fall. The window is at
        most 1e9 steps.
    alpha
        The false-alarm probability per step.

    Returns
    -------
    FalseDetection
        Exact rates, and bounds on the time to a false detection.

    Examples
    --------
    >>> import lmi_design as ld
    >>> f"{ld.false_detection_rate(10, 100).mean_steps_bound:.1e}"
    '1.3e+08'
    """
    beta, window = alarm_count(beta, window), int(window)
    alpha, binomial = alarm_rate(alpha), scipy.stats.binom
    return FalseDetection(
        float(binomial.sf(beta - 1, window, alpha)),
        float(alpha * (1 - alpha) * binomial.pmf(beta - 1, window - 1, alpha)),
        hazard_bound(beta, window, alpha),
    )


def choose_beta(mean_steps: float, window: int, alpha: float = Rule.alpha) -> int:
    """Return the least β whose bound guarantees ``mean_steps`` between false detections.

    Parameters
    ----------
    mean_steps
        The least mean number of steps to a false detection.
    window
        The steps over which alarms are counted.
    alpha
        The false-alarm probability per step.

    Returns
    -------
    int
        The number of alarms needed in one window.

    Raises
    ------
    InfeasibleError
        Even ``beta = window`` does not guarantee that time.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.choose_beta(1e8, window=100)
    10
    """
    wanted = checks.number("mean_steps", mean_steps, 0)
    window = checks.integer("window", window, 1, checks.MAX_WINDOW)

    def guaranteed(beta: int) -> float:
        return false_detection_rate(beta, window, alpha).mean_steps_bound

    beta = 1 + bisect.bisect_left(range(1, window + 1), wanted, key=guaranteed)
    if beta > window:
        raise InfeasibleError(
            f"Even beta = window = {window} guarantees only {guaranteed(window):.3g} steps between "
            "false detections. Lengthen the window or lower alpha."
        )
    return beta
