"""The rule that declares a replay. The command line loads this without numpy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict, get_args

from ..errors import ArgumentError, checks_argument
from ..model.scalars import MAX_WINDOW, Setting, integer, number, settings, shown

Test = Literal["chi-square", "matched", "both"]
GateName = Literal["scale", "clip"]
HIGHEST_LEVEL = 1e30  # of a level, so that it is finite in single precision


@checks_argument
def _test(name: str, value: Any, rule: "Rule") -> str:
    if not isinstance(value, str) or value not in get_args(Test):
        raise ArgumentError(f"test must be 'chi-square', 'matched' or 'both', not {shown(value)}.")
    return value


@checks_argument
def _gate(name: str, value: Any, rule: "Rule") -> str:
    if not isinstance(value, str) or value not in get_args(GateName):
        raise ArgumentError(f"gate must be 'scale' or 'clip', not {shown(value)}.")
    return value


def alarm_rate(alpha: float) -> float:
    """Check a false-alarm probability."""
    return number("alpha", alpha, 0, 1, why="It is the chance of a false alarm per step.")


def alarm_count(beta: Any, window: Any) -> int:
    """Check a number of alarms, and the window that must hold them."""
    window = integer("window", window, 1, MAX_WINDOW)
    return integer("beta (the alarms needed in one window)", beta, 1, window)


def _mean_steps(name: str, value: Any, rule: "Rule") -> float:
    why = "It is the mean number of steps between false detections."
    steps = number(name, value, 10, 1e12, closed=True, why=why)
    if steps != Rule.mean_steps and not rule.matched:
        raise _needs_matched_test(name)
    if steps != Rule.mean_steps and rule.threshold is not None:
        raise _two_levels()
    return steps


def _threshold(name: str, value: Any, rule: "Rule") -> float:
    why = "It is the level above which the matched statistic declares a replay."
    level = number(name, value, 0, HIGHEST_LEVEL, why=why)
    if not rule.matched:
        raise _needs_matched_test(name)
    return level


def _needs_matched_test(name: str) -> ArgumentError:
    return ArgumentError(
        f"`{name}=` sets the matched test's threshold. Add `test='matched'` or `test='both'`, or "
        "set the chi-square test with `beta=`."
    )


def _two_levels() -> ArgumentError:
    return ArgumentError("`mean_steps=` and `threshold=` both set the matched level. Give one.")


_TEST = Setting(_test, get_args(Test), None, "the test that declares a replay", since=3)
_ALPHA = Setting(
    lambda name, x, rule: alarm_rate(x),
    "number",
    "P",
    "the false-alarm probability per step",
    since=3,
)
_BETA = Setting(
    lambda name, x, rule: alarm_count(x, rule.window),
    "integer",
    "N",
    "the number of alarms in a window that declares a replay",
    since=3,
)
_WINDOW = Setting(
    lambda name, x, rule: integer(name, x, 1, MAX_WINDOW),
    "integer",
    "N",
    "the number of steps over which alarms are counted",
    since=3,
)
_MEAN_STEPS = Setting(
    _mean_steps,
    "number",
    "N",
    "the mean number of steps between the matched test's false detections",
    since=3,
)
_CUTOFF = Setting(
    lambda name, x, rule: number(name, x, 0, HIGHEST_LEVEL, why="It is a chi-square statistic."),
    "number",
    "G",
    "the chi-square statistic above which the gate cuts a sample down",
    since=3,
)
_THRESHOLD = Setting(
    _threshold,
    "number",
    "H",
    "the matched test's threshold, in place of the mean number of steps",
    since=3,
)
_WARM_UP = Setting(
    lambda name, x, rule: integer(name, x, 1, MAX_WINDOW),
    "integer",
    "N",
    "the number of samples in which a starting monitor finds the plant's state",
    since=3,
)
_GATE = Setting(
    _gate,
    get_args(GateName),
    None,
    "what happens to a sample above the cutoff. With clip, exactly those samples are alarms",
    since=4,
)


@dataclass(frozen=True)
class Rule:
    """A rule says when a replay is declared.

    Every function or class that makes this decision takes one as ``rule=``, and says which rule it
    used. Without ``rule=``, it uses the design's own rule, or else ``Rule()``. A field that is
    given as a keyword or a flag overrides that rule, as in ``Monitor(design, beta=5)``. For a real
    loop, :func:`calibrate` finds the rule from a log.

    Parameters
    ----------
    test
        What declares a replay: the ``"chi-square"`` alarms, the ``"matched"`` test, or ``"both"``,
        where either is enough. The matched test is faster, but sensitive to bias, so try it with
        :func:`check_log`. See docs/detection.md.
    alpha
        The chance that the chi-square test raises a false alarm at one step.
    beta
        The number of alarms within the window at which a replay is declared. When the matched test
        runs alone, only missing samples count as alarms.
    window
        The number of steps over which alarms are counted.
    mean_steps
        The mean number of steps between the matched test's false detections, from 10 to 1e12.
    cutoff
        A sample whose chi-square statistic g is above this is cut down by the ``gate``, before it
        enters the generator and the matched filter. Steps and spikes then hardly move them, and ξ
        has a bound.
    threshold
        The level of the matched statistic that declares a replay, in place of ``mean_steps``.
    warm_up
        The number of samples in which a starting monitor finds the plant's state. The monitor
        starts its estimate from its first sample. During the warm-up, and again after a reset, it
        uses a filter that settles in that time, and the tests wait. See docs/deployment.md.
    gate
        With ``"clip"``, a sample above the cutoff is shortened to it, and exactly those samples
        raise an alarm. So whatever slows the growth also counts towards ``beta``. ``alpha`` then
        only sets the cutoff, if none is given. With ``"scale"``, such a sample is multiplied by
        cutoff / g, and the alarms follow ``alpha``. A replay can stall that gate.

    Examples
    --------
    >>> import lmi_design as ld
    >>> print(ld.Rule())
    10 alarms in 100 steps, at alpha = 0.01
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03).with_rule(ld.Rule(test="matched"))
    >>> print(ld.Monitor(design, mean_steps=1e6).rule)
    the matched test, at mean_steps = 1e+06, or 10 alarms from missing samples in 100 steps
    """

    test: Test = field(default="chi-square", metadata=_TEST.metadata)
    alpha: float = field(default=0.01, metadata=_ALPHA.metadata)
    beta: int = field(default=10, metadata=_BETA.metadata)
    window: int = field(default=100, metadata=_WINDOW.metadata)
    # About the time between the false detections of the three defaults above.
    mean_steps: float = field(default=1e8, metadata=_MEAN_STEPS.metadata)
    cutoff: float | None = field(default=None, metadata=_CUTOFF.metadata)
    threshold: float | None = field(default=None, metadata=_THRESHOLD.metadata)
    warm_up: int | None = field(default=None, metadata=_WARM_UP.metadata)
    gate: GateName = field(default="scale", metadata=_GATE.metadata)

    def __post_init__(self) -> None:
        known = settings(self)
        vars(self).update({x: getattr(type(self), x) for x in known if getattr(self, x) is None})
        for name, setting in known.items():
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = setting.check(name, value, self)

    @property
    def counts_alarms(self) -> bool:
        """Whether the chi-square alarms can declare a replay."""
        return self.test != "matched"

    @property
    def matched(self) -> bool:
        """Whether the matched test can declare a replay."""
        return self.test != "chi-square"

    @property
    def clips(self) -> bool:
        """Whether the gate clips, so that the alarms are the samples above the cutoff."""
        return self.gate == "clip"

    @property
    def gated(self) -> bool:
        """Whether large samples are cut down, which makes the monitor nonlinear."""
        return self.clips or self.cutoff is not None

    def __str__(self) -> str:
        parts = []
        if self.threshold is not None:
            parts.append(f"the matched test, at threshold = {self.threshold:g}")
        elif self.matched:
            parts.append(f"the matched test, at mean_steps = {self.mean_steps:g}")
        if self.counts_alarms and self.clips and self.cutoff is not None:
            parts.append(f"{self.beta} alarms in {self.window} steps")
        elif self.counts_alarms:
            parts.append(f"{self.beta} alarms in {self.window} steps, at alpha = {self.alpha:g}")
        else:
            parts.append(f"{self.beta} alarms from missing samples in {self.window} steps")
        text = ", or ".join(parts)
        if self.cutoff is not None:
            text += f"; cutoff = {self.cutoff:.4g}"
        if self.clips:
            text += "; gate = clip"
        if self.warm_up is not None:
            text += f"; warm_up = {self.warm_up}"
        return text


class OtherRuleFields(TypedDict, total=False):
    """The keywords of a function that takes ``beta`` and ``window`` by position."""

    test: Test | None
    alpha: float | None
    mean_steps: float | None
    cutoff: float | None
    threshold: float | None
    warm_up: int | None
    gate: GateName | None


class RuleFields(OtherRuleFields, total=False):
    """The fields of :class:`Rule` as keywords. None leaves a field as it is."""

    beta: int | None
    window: int | None


def chosen_rule(owner: object, rule: object, overrides: Mapping[str, Any]) -> Rule:
    """Return ``rule``, or else the owner's, or else the default, with the fields that were given.

    The owner is a design or a result. A plant or a watermark has no rule of its own.
    """
    if rule is None:
        rule = getattr(owner, "rule", None) or Rule()
    if not isinstance(rule, Rule):
        raise ArgumentError(
            f"rule must be a Rule, such as Rule(test='matched'), not {shown(rule)}."
        )
    unknown = [name for name in overrides if name not in settings(Rule)]
    if unknown:
        raise ArgumentError(
            f"There is no option {unknown[0]!r}. Check its spelling; the rule's fields are "
            f"{', '.join(settings(Rule))}."
        )
    given = {name: x for name, x in overrides.items() if x is not None}
    levels = [name for name in ("mean_steps", "threshold") if name in given]
    unmatched = _test("test", given.get("test", rule.test), rule) == "chi-square"
    if unmatched and levels:
        raise _needs_matched_test(levels[0])
    if len(levels) > 1:
        raise _two_levels()
    if unmatched or levels:  # clear the rule's own level, so that the two cannot conflict
        given = {"mean_steps": Rule.mean_steps, "threshold": None} | given
    chosen = replace(rule, **given)
    if chosen.clips and chosen.cutoff is not None and chosen.alpha != rule.alpha:
        raise ArgumentError(
            "With `gate='clip'` the alarms are the samples above the cutoff, so `alpha=` has no "
            "effect. Change `cutoff=` instead."
        )
    return chosen
