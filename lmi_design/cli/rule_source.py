"""The detection rule and the attack that the flags describe."""

from argparse import Namespace
from typing import Any

from ..analysis.rule import Rule, chosen_rule
from ..design.result import Design
from ..design.rule_text import fires_by_chance
from ..errors import ArgumentError, warn
from ..simulation.attack import InformedAttack, ReplayAttack
from .arguments import DEFAULT_PROBABILITY
from .flag_values import given_settings


def named_rule(args: Namespace, design: object = None) -> Rule:
    """Return the design's rule as the flags change it, and warn if it often fires by chance."""
    rule = chosen_rule(design, None, given_settings(args, Rule))
    if warning := fires_by_chance(rule, design if isinstance(design, Design) else None):
        warn(warning)
    return rule


def named_attack(args: Namespace, sensors: Any) -> ReplayAttack | InformedAttack | None:
    """Return the attack that the flags of ``simulate`` describe, or None for ``--no-attack``."""
    if args.no_attack:
        if any(x is not None for x in (sensors, args.attack, args.record)):
            raise ArgumentError(
                "--sensors, --attack and --record describe an attack. Leave them out, or leave "
                "out --no-attack."
            )
        return None
    if args.attack in (None, "replay"):
        record = ReplayAttack.record if args.record is None else args.record
        return ReplayAttack(record, sensors=sensors)
    if args.record is not None:
        raise ArgumentError("An informed attacker plays no recording. Leave out --record.")
    return InformedAttack(noise_free=args.attack == "noise-free", sensors=sensors)


def deadline_keywords(args: Namespace) -> dict[str, Any] | None:
    """Return the arguments of ``synthesize_for_detection``, or None without ``--deadline``."""
    rule, attack = named_rule(args), None
    if args.attack not in (None, "replay"):
        attack = InformedAttack(noise_free=args.attack == "noise-free")
    if args.deadline is None:
        if given_settings(args, Rule) or args.probability is not None or args.attack is not None:
            raise ArgumentError(
                "The rule, --probability and --attack shape a design only with --deadline. Add "
                "that, or leave them out."
            )
        return None
    probability = DEFAULT_PROBABILITY if args.probability is None else args.probability
    return {**args.deadline, "rule": rule, "probability": probability, "attack": attack}
