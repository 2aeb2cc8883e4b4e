"""The monitor as named constants, from which each language's text is made."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import cast

import numpy as np

from .. import __version__
from .._numerics.values import Array
from ..design.result import Design
from ..design.summary import how_often, rule_text
from ..design.vigil import vigil_of
from ..detection.decision import Decision
from ..detection.matched import secret_start_factor
from ..detection.rule import Rule
from ..detection.saved import fingerprint
from ..detection.status import MOST_ERROR, Vigil
from ..detection.step import MonitorStep
from ..errors import ArgumentError
from ..monitor import resume_steps

NO_LIMIT = 1e30  # stands for an input's missing limit, and is finite in single precision

# What each constant is. These texts are comments in the exported code, so they are ASCII.
MEANINGS = {
    "a": "The model's A, with any drift as further states.",
    "a_minus_i": "The model's A - I, with any drift as further states.",
    "a_rows": "The row of each stored entry of A - I.",
    "a_columns": "The column of each stored entry of A - I.",
    "b": "The model's B.",
    "c": "The model's C.",
    "l": "The Kalman filter's gain L.",
    "k": "The regulator's gain K.",
    "white": "Whitens the residual, so that its covariance is the identity.",
    "gen_a": "The generator's dynamics.",
    "gen_m": "From the residual to the generator's next state.",
    "gen_k": "From the generator's state to the signal that it adds to the input.",
    "u0": "The operating point of the inputs.",
    "y0": "The operating point of the outputs.",
    "u0_low": "What rounding to single precision took from u0.",
    "y0_low": "What rounding to single precision took from y0.",
    "start": "The first estimate, and then the generator's first state.",
    "feed": "The feedforward from the setpoint to the input.",
    "dither": "From the dither's random numbers to the generator's next state.",
    "match_a": "The matched filter's dynamics.",
    "match_b": "From the whitened residual to the matched filter's next state.",
    "room_k": "From the generator's state to the part of the input that must not be clipped.",
    "room_white": "Whitens the generator's state.",
    "room_rms": "The RMS of the part of each input that must not be clipped.",
    "u_min": "The lower limit of each input.",
    "u_max": "The upper limit of each input.",
    "largest_move": "The largest change of each input in one step.",
    "first": "What the made-up sample at the end of the warm-up adds to the generator's state.",
    "catch_up": "The filter's extra gain on the whitened residual during the warm-up.",
    "rest_u": "From a constant input to the estimate's steady state.",
    "rest_y": "From a constant measurement to the estimate's steady state.",
    "holding": "From a constant output to the input that holds the plant there.",
    "secret": "From the random numbers of a start to the generator's and matched filter's states.",
    "mixing": "From the inputs to their effect on the mode: its real and its imaginary part.",
    "frozen": "The reading of the frozen sensor.",
    "held": "A constant command.",
}


@dataclass(frozen=True)
class Program:
    """The constants and options of a monitor, for the templates of the exported code.

    The exported step first computes the residual and works from that, which keeps round-off small.
    ``matrices`` holds only what is used, so a name's presence switches its part of the code on.
    ``MEANINGS`` describes each name.
    """

    design: Design
    step: MonitorStep
    decision: Decision
    matrices: dict[str, Array]
    vigil: Vigil
    starts_at_rest: bool

    @classmethod
    def of(
        cls, design: Design, step: MonitorStep, start: Array | None, secret_start: bool
    ) -> "Program":
        """Collect the constants of a monitor's step. ``start`` is its first state, if given."""
        plant, detector, kalman = design.plant, design.detector, design.plant.kalman
        found = {"a": kalman.A, "b": kalman.B, "c": kalman.C, "l": kalman.L}
        found |= {"white": kalman.whitener}
        found |= {"gen_a": detector.A, "gen_m": detector.M @ kalman.E, "gen_k": detector.K}
        found |= {"u0": plant.u0, "y0": plant.y0, "start": np.zeros(len(step.advancing))}
        if start is not None:
            found["start"][: len(start)] = start
        if not design.external:
            found["k"] = design.loop.K
            with suppress(ArgumentError):  # a plant that can hold no setpoint
                found["feed"] = step.from_reference
        if design.dither:
            found["dither"] = step.from_noise
        if step.test is not None:
            found |= {"match_a": step.test.A, "match_b": step.test.B}
        if (room := step.room) is not None:
            found |= {"room_k": room.gain, "room_white": room.whitener, "room_rms": room.rms[:, 0]}
            for key in ("u_min", "u_max"):
                found[key] = np.clip(getattr(plant, key), -NO_LIMIT, NO_LIMIT)
            if plant.has_rate_limit:
                found["largest_move"] = np.minimum(plant.largest_move, NO_LIMIT)
        if step.rule.warm_up:
            found["catch_up"] = step.catch_up
        found["first"], (found["rest_u"], found["rest_y"]) = step.first, kalman.at_rest
        if not design.external:
            found["holding"] = plant.targets.input
        vigil = vigil_of(design, step.rule)
        found["mixing"] = np.array([vigil.mixing.real, vigil.mixing.imag])
        if secret_start:
            found["secret"] = secret_start_factor(design.loop, detector, step.test)
        return cls(
            design,
            step,
            cast(Decision, step.decision),
            found,
            vigil,
            bool(step.rule.warm_up) and start is None,
        )

    @property
    def rule(self) -> Rule:
        """The rule that the code applies."""
        return self.step.rule

    def c_matrices(self, precision: str) -> dict[str, Array]:
        """Return the constants as the C code stores them.

        The code stores A − I in place of A, since rounding an A near I would change the plant's
        gain.
        """
        found = dict(self.matrices)
        found["a_minus_i"] = found.pop("a") - np.eye(len(self.matrices["a"]))
        if precision == "double":
            return found
        rounded = {key: x.astype(np.float32).astype(float) for key, x in found.items()}
        for key, outwards in (("u_min", -1), ("u_max", 1)):  # round a limit inwards
            if key in found:
                limit = rounded[key].astype(np.float32)
                inside = np.nextafter(limit, np.float32(-outwards * np.inf))
                rounded[key] = np.where(outwards * (limit - found[key]) > 0, inside, limit)
        return rounded | {f"{x}_low": found[x] - rounded[x] for x in ("u0", "y0")}

    @property
    def switches(self) -> dict[str, bool]:
        """Which optional parts of a template are kept."""
        return {
            "external": self.design.external,
            "regulator": "k" in self.matrices,
            "setpoints": "feed" in self.matrices,
            "dither": "dither" in self.matrices,
            "secret_start": "secret" in self.matrices,
            "matched": self.rule.matched,
            "counts_alarms": self.rule.counts_alarms,
            "has_cutoff": self.rule.gated,
            "clips": self.rule.clips,
            "has_range": "u_min" in self.matrices,
            "has_rate_limit": "largest_move" in self.matrices,
            "trial": not self.decision.declares,
            "starts_at_rest": self.starts_at_rest,
            **{
                x: getattr(self.vigil, x)
                for x in ("watches_gate", "needs_signal", "stops_at_limit", "grows")
            },
            "switch_off": self.step.switch_off,
            "missing_alarms": self.decision.lost_alarms,
        }

    @property
    def numbers(self) -> dict[str, float]:
        """The single numbers of the step, which each language writes in its own way."""
        vigil, cutoff = self.vigil, self.step.gate.cutoff or 0.0
        found = {name: x for name, x in vigil._asdict().items() if isinstance(x, float)}
        return found | {
            "pole_real": vigil.pole.real,
            "pole_imag": vigil.pole.imag,
            "most_error": MOST_ERROR,
            "threshold": self.decision.alarm_level,
            "matched_threshold": self.decision.matched_level or 0.0,
            "cutoff": cutoff,
            "root_cutoff": math.sqrt(cutoff),
        }

    def fields(self, name: str) -> dict[str, object]:
        """Return the values that every template may name."""
        design, plant, rule = self.design, self.design.plant, self.rule
        sizes = {"n": len(plant.kalman.A), "m": plant.m, "p": plant.p, "q": design.detector.order}
        sizes["matched_size"] = len(self.matrices.get("match_a", ()))
        sizes["secrets"] = len(self.matrices.get("secret", ()))
        bound = self.step.gate.injection_bound(design.loop, design.detector)
        return {
            **asdict(rule),
            **sizes,
            **self.switches,
            "name": name,
            "NAME": name.upper(),
            "port": "command" if design.external else "reference",
            "noises": plant.p if design.dither else 0,
            "warm_up": rule.warm_up or 0,
            "resume_steps": resume_steps(self.step),
            "fingerprint": fingerprint(self.step, "secret" in self.matrices),
            # Newton's method for a square root starts within a factor of √size of it. Each step
            # halves the error at first, and near the root doubles the number of correct digits.
            "root_steps": 5 + max(sizes["q"], plant.p if rule.clips else 0).bit_length() // 2,
            "rule": rule_text(rule, design.rule),
            "calibrated": design.calibration_of(rule) is not None,
            "how_often": how_often(rule, design, plant.dt),
            "period": "once per sample" if plant.dt is None else f"every {plant.dt:.9g} s",
            "bound": ", ".join(f"{x:.3g}" for x in bound),
            "growth": f"{design.growth_rate:.8g}",
            "version": __version__,
        }
