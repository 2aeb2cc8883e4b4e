"""Test monitors on nonlinear plants, designed from rough models and logs, or from logs alone.

    python -m benchmarks.field_trial [--seed N] [--quick] [--from-logs] [--earlier FOLDER]

The rough plants, whose valves are not ideal, are always commissioned from their logs.
It needs the extra `bench`. The exit status is 1 if a target is missed.
"""

import argparse
import cmath
import pickle
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from joblib import Parallel, delayed

import lmi_design as ld
from lmi_design._numerics.values import Array

from .common import machine, table
from .field.rigs import RIGS
from .field.rough import ROUGH_RIGS
from .field.trial import (
    DEADLINE,
    KINDS,
    PATIENCE,
    Effort,
    Outcome,
    Route,
    from_log,
    from_rough_model,
    measured,
)

QUICK = Effort(ordinary=10_000, quiet=4000, replays=8, radii=(0.97,))
# The targets.
IN_TIME = 0.9  # the least share of replays that are detected by the deadline
QUIET_TOLERANCE = 0.25  # the largest relative error of the predicted RMS error in quiet operation
ROUGH_TOLERANCE = 0.3  # the same for a rough plant, and for the factor by which that error rises
FALSE_EVERY = 10**6  # the fewest steps per false detection
AT_EVERY_OFFSET = 0.6  # the least share in time at any one offset
OFFSET_DEADLINES, INFORMED_DEADLINES = 2, 2.5  # for every replay off the setpoint, and for 95%
LARGER_SIGNAL = 1.2  # the quiet signal, over that of an earlier release
MOST_PROBED = 2  # the most plants whose log needs a probe


def _steps(delay: float) -> str:
    return f"{delay:.0f}" if np.isfinite(delay) else f"over {PATIENCE}"


def _median(delays: Array) -> float:
    return float(np.sort(delays)[(len(delays) - 1) // 2])


def _mean(delays: Array) -> float:
    return float(np.minimum(delays, PATIENCE).mean())


def design_table(outcomes: dict[str, Outcome]) -> str:
    """Tabulate what each commissioning gave, and how it fared without attack."""
    rows = []
    for name, x in outcomes.items():
        plant, calibration = x.design.plant, x.design.calibration
        assert calibration is not None
        assert calibration.trial is not None
        share = np.max(calibration.trial.injection_rms / (plant.u_max - plant.u_min))
        rows.append(
            [
                name,
                f"{x.trials}{', after a probe' if x.probed else ''}",
                f"{abs(cmath.phase(x.design.certificate.eigenvalue)):.2f}",
                f"{calibration.trial.model_error:.0%}",
                f"{share:.1%}",
                f"{calibration.rule.threshold:g}",
                f"{calibration.rule.beta} of {calibration.rule.window}",
                x.generator.false_detections,
                ", ".join(f"{ratio:.2f}" for ratio in x.promised / x.measured),
            ]
        )
    header = ["Plant", "Trials", "Mode, rad per step", "Model error", "RMS of ξ, of the range"]
    header += ["Threshold", "β", "False detections", "Quiet error, promised over measured"]
    return table(header, rows)


def _rises(outcome: Outcome) -> tuple[float, float]:
    """Return the factor on the first output's quiet error, as promised and as measured."""
    today = ld.quiet_operation(outcome.design).error_without
    assert today is not None
    return outcome.promised[0] / today[0], outcome.measured[0] / outcome.measured_without[0]


def rough_table(outcomes: dict[str, Outcome]) -> str:
    """Tabulate what the trial taught on each rough plant, and the price that was paid."""
    rows = []
    for name, x in outcomes.items():
        calibration, delays = x.design.calibration, np.concatenate([*x.generator.delays.values()])
        assert calibration is not None
        assert calibration.price is not None
        today, expected = calibration.price.today.travel[0], calibration.price.expected.travel[0]
        rows.append(
            [
                name,
                f"{x.trials}{', after a probe' if x.probed else ''}",
                f"{x.design.plant.deadband[0]:.2f}",
                "{:.2f} to {:.1f}".format(*x.design.gain_range),
                x.generator.false_detections,
                f"{np.mean(delays <= DEADLINE):.0%}",
                *(f"{rise:.2f}" for rise in _rises(x)),
                f"{x.promised[0] / x.measured[0]:.2f}",
                f"{expected / today:.2f}",
                f"{x.travel[0] / today:.2f}",
            ]
        )
    header = ["Plant", "Trials", "Dead band", "Stable gains", "False detections", "In time"]
    header += ["Scatter's rise, promised", "Measured", "Scatter, promised over measured"]
    return table([*header, "Travel's rise, promised", "Measured"], rows)


def race_table(outcomes: dict[str, Outcome]) -> str:
    """Tabulate the delays. Each case is compared with the watermark that does best in it."""
    rows = []
    for name, x in outcomes.items():
        for kind in KINDS:
            generator = x.generator.delays[kind]
            radius = min(x.watermarks, key=lambda r: _mean(x.watermarks[r].delays[kind]))
            watermark = x.watermarks[radius].delays[kind]
            row = [name, kind, _steps(_median(generator)), _steps(generator.max())]
            row += [
                f"{np.mean(generator <= DEADLINE):.0%}",
                f"{radius:g}",
                _steps(_median(watermark)),
            ]
            row += [
                f"{np.mean(watermark <= DEADLINE):.0%}",
                str(x.watermarks[radius].false_detections),
            ]
            rows.append([*row, "watermark" if _mean(watermark) < _mean(generator) else ""])
    header = ["Plant", "Replay", "Median", "Worst", "In time", "Watermark's radius", "Its median"]
    return table([*header, "In time", "Its false detections", "Lower mean"], rows)


def targets(
    outcomes: dict[str, Outcome], effort: Effort, rough: bool
) -> Iterator[tuple[bool, str]]:
    """Yield whether each target is met, and the figure."""
    found, steps = outcomes.values(), effort.ordinary * len(outcomes)
    false_detections = sum(x.generator.false_detections for x in found)
    yield (
        false_detections <= steps // FALSE_EVERY,
        f"{false_detections} false detections in {steps:,} steps",
    )
    unpinned = np.concatenate(
        [x.generator.delays[k] for x in found for k in KINDS if k != "pinned"]
    )
    in_time = np.mean(unpinned <= DEADLINE)
    yield (
        bool(in_time >= IN_TIME),
        f"{in_time:.1%} of {len(unpinned)} replays caught within {DEADLINE} steps",
    )
    yield unpinned.max() <= PATIENCE, f"the slowest after {_steps(unpinned.max())} steps"
    mismatch = max(np.abs(x.promised / x.measured - 1).max() for x in found)
    tolerance = ROUGH_TOLERANCE if rough else QUIET_TOLERANCE
    yield mismatch <= tolerance, f"the promised quiet error is off by at most {mismatch:.0%}"
    if rough:
        mismatch = max(abs(np.divide(*_rises(x)) - 1) for x in found)
        yield mismatch <= tolerance, f"its promised rise is off by at most {mismatch:.0%}"
        least = min(
            np.mean(np.concatenate([*x.generator.delays.values()]) <= DEADLINE) for x in found
        )
        yield bool(least >= IN_TIME), f"each plant catches at least {least:.0%} in time"
    else:
        pinned = max(x.generator.delays["pinned"].max() for x in found)
        yield pinned <= 2 * DEADLINE, f"the slowest at a limit after {_steps(pinned)} steps"
    probes = sum(x.probed for x in found)
    yield probes <= MOST_PROBED, f"{probes} plants needed a probe"


def _late(delays: Array) -> float:
    return float(np.quantile(delays, 0.95, method="inverted_cdf"))


def chosen_table(outcomes: dict[str, Outcome]) -> str:
    """Tabulate the replays off the setpoint, those while it moves, and the informed attacker."""
    rows = []
    for name, outcome in outcomes.items():
        x, row = outcome.chosen, [name]
        for delays in x.offsets.values():
            shares = np.mean(delays <= DEADLINE, axis=1)
            row += [f"{shares.mean():.0%}", f"{shares.min():.0%}", _steps(delays.max())]
        rows.append([*row, f"{np.mean(x.moving <= DEADLINE):.0%}", _steps(_late(x.informed))])
    header = ["Plant", "Recordings in time", "At the worst offset", "Slowest"]
    header += ["Frozen values in time", "At the worst offset", "Slowest"]
    return table([*header, "In time, setpoint moving", "Informed attacker, 95% by"], rows)


def chosen_targets(outcomes: dict[str, Outcome]) -> Iterator[tuple[bool, str]]:
    """Yield the targets that each plant must meet, with the worst plant's figure."""
    found = [x.chosen for x in outcomes.values()]
    offsets = np.array([delays for x in found for delays in x.offsets.values()])
    shares = np.mean(offsets <= DEADLINE, axis=2)
    least = shares.mean(axis=1).min()
    yield least >= IN_TIME, f"off the setpoint, at least {least:.0%} are in time"
    yield shares.min() >= AT_EVERY_OFFSET, f"at every offset, at least {shares.min():.0%}"
    slowest = offsets.max()
    yield (
        slowest <= OFFSET_DEADLINES * DEADLINE,
        f"the slowest of those after {_steps(slowest)} steps",
    )
    least = min(float(np.mean(x.moving <= DEADLINE)) for x in found)
    yield least >= IN_TIME, f"while the setpoint moves, at least {least:.0%} are in time"
    late = max(_late(x.informed) for x in found)
    yield late <= INFORMED_DEADLINES * DEADLINE, f"95% of informed attacks by {_steps(late)} steps"


def signal_ratio(outcome: Outcome, folder: str) -> float:
    """Return the quiet signal, over that which another checkout commissions from the same log."""
    plant, log = outcome.design.plant, outcome.first_log
    known = {"dt": plant.dt, "u_min": plant.u_min, "u_max": plant.u_max, "steps": DEADLINE}
    program = (
        "import pickle, sys, lmi_design as ld; u, y, known = pickle.load(sys.stdin.buffer); "
        "print(*ld.quiet_operation(ld.commission(u, y, **known)).injection)"
    )
    given = pickle.dumps((log.u, log.y, known))
    done = subprocess.run(
        [sys.executable, "-c", program], input=given, cwd=folder, capture_output=True, check=True
    )
    earlier = np.array(done.stdout.split(), float)
    return float(
        np.linalg.norm(ld.quiet_operation(outcome.design).injection) / np.linalg.norm(earlier)
    )


def _measured_or_refused(name: str, seed: int, effort: Effort, route: Route) -> Outcome | str:
    try:
        return measured(name, seed, effort, route)
    except ld.LMIDesignError as error:
        return str(error)


def main(arguments: list[str] | None = None) -> int:
    """Run the trial, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    parser.add_argument("--quick", action="store_true", help="fewer steps and replays")
    parser.add_argument("--from-logs", action="store_true", help="commission without the models")
    parser.add_argument(
        "--plants",
        nargs="+",
        choices=[*RIGS, *ROUGH_RIGS],
        default=[*RIGS, *ROUGH_RIGS],
        help="the plants to run (default: all)",
    )
    parser.add_argument("--no-watermarks", action="store_true", help="leave out the watermarks")
    parser.add_argument(
        "--earlier",
        metavar="FOLDER",
        help="with --from-logs, a checkout whose quiet signal is compared",
    )
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: all)")
    args = parser.parse_args(arguments)
    effort = QUICK if args.quick else Effort()
    effort = replace(effort, radii=()) if args.no_watermarks else effort
    route = from_log if args.from_logs else from_rough_model
    jobs = (
        delayed(_measured_or_refused)(name, args.seed, effort, route if name in RIGS else from_log)
        for name in args.plants
    )
    found = dict(zip(args.plants, Parallel(args.jobs)(jobs), strict=True))
    refusals = {name: found.pop(name) for name, x in list(found.items()) if isinstance(x, str)}
    print(machine())
    results = [(False, f"{name} was refused: {why}") for name, why in refusals.items()]
    if outcomes := {name: x for name, x in found.items() if name in RIGS}:
        print(design_table(outcomes), chosen_table(outcomes), sep="\n")
        if effort.radii:
            print(race_table(outcomes))
        results += [*targets(outcomes, effort, rough=False), *chosen_targets(outcomes)]
    if outcomes and args.earlier and args.from_logs:
        ratios = {name: signal_ratio(x, args.earlier) for name, x in outcomes.items()}
        listed = ", ".join(f"{ratio:.2f} for {name}" for name, ratio in ratios.items())
        results.append((max(ratios.values()) <= LARGER_SIGNAL, f"the signal's ratio is {listed}"))
    if outcomes := {name: x for name, x in found.items() if name in ROUGH_RIGS}:
        print(rough_table(outcomes), chosen_table(outcomes), sep="\n")
        checked = [*targets(outcomes, effort, rough=True), *chosen_targets(outcomes)]
        results += [(met, f"on the rough plants, {text}") for met, text in checked]
    for met, text in results:
        print(f"{'met' if met else 'MISSED'}: {text}")
    return 0 if all(met for met, _ in results) else 1


if __name__ == "__main__":
    raise SystemExit(main())
