"""The time of a design for a deadline, against one synthesis and one simulation."""

from typing import Any

from lmi_design import (
    Design,
    InformedAttack,
    ReplayAttack,
    Rule,
    examples,
    simulate,
    synthesize,
    synthesize_for_detection,
)

from .common import machine, table, timed, warm_up

DEADLINE, RUNS = 60, 4000
MATCHED, REPLAY = Rule(test="matched"), ReplayAttack()
CASES: list[tuple[str, Rule, ReplayAttack | InformedAttack, dict[str, Any]]] = [
    ("quadruple_tank", MATCHED, REPLAY, {"against": "each"}),
    ("quadruple_tank", Rule(), REPLAY, {"against": "each"}),
    ("quadruple_tank", MATCHED, InformedAttack(noise_free=True), {"against": "each"}),
    ("dc_motor", MATCHED, REPLAY, {"min_disk_margin": 0.7}),
    ("quadruple_tank", MATCHED, REPLAY, {}),
    ("dc_motor", Rule(), REPLAY, {}),
    ("lightly_damped", MATCHED, InformedAttack(), {}),
]


def _simulated(design: Design, rule: Rule, attack: ReplayAttack | InformedAttack) -> float:
    return simulate(design, attack=attack, rule=rule, steps=DEADLINE + 1, runs=RUNS).summary().share


def main() -> None:
    """Print the table."""
    warm_up()
    rows = []
    for name, rule, attack, limits in CASES:
        make = examples.NAMED[name]
        goal = {"probability": 0.95, "steps": DEADLINE, "rule": rule, "attack": attack}
        design, search = timed(synthesize_for_detection, make(), **goal, **limits)
        # δ is raised slightly, so that the matched threshold is not taken from the cache.
        direct, synthesis = timed(synthesize, make(), design.delta + 1e-7, **limits)
        _, simulation = timed(_simulated, direct, rule, attack)
        kind = "replay" if attack is REPLAY else "informed"
        ratios = [search / (synthesis + simulation), design.loss / direct.loss]
        rows.append([name, str(design.limits), rule.test, kind, search, *ratios])
    header = [
        "Plant",
        "Limits",
        "Test",
        "Attack",
        "Seconds",
        "Over one of each",
        "Loss over a full search's",
    ]
    print(machine(), table(header, rows), sep="\n")


if __name__ == "__main__":
    main()
