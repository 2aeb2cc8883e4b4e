"""What single precision does to the exported monitor."""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

from .._numerics.linalg import lyapunov, psd_factor, spectral_radius
from .._numerics.values import Array
from ..analysis.chi_square import weighted_tail
from ..errors import NumericalError, warn
from ..files.plant_json import RANGE
from ..model.controller import Controller
from .program import Program

# --------------------------------------------------------------------------------------------------
# How far the signals may move from the operating point before round-off biases the tests.
#
# Rounding a constant is an error in proportion to the signal, and in a steady signal it is a bias.
# The matched test sums the residual over about 1/(δ − 1) steps, so even a very small bias shows.

# The relative error of a product in single precision: half a last digit from each factor.
_ERROR = 2 * 2.0**-24
# Only this many poles are tried, as each costs a matrix inverse. They are the slowest, whose peaks
# are the sharpest.
_MOST_POLES = 40
_LEAST_BIAS = 1e-6  # the lower end of the search for the allowed bias


class ValidRange(NamedTuple):
    """The largest deviation of each output and each input from the operating point."""

    outputs: Array
    inputs: Array

    def __str__(self) -> str:
        outputs, inputs = (", ".join(map(_rounded_down, x)) for x in self)
        return (
            f"In single precision the false-detection rate holds while y stays within {outputs} "
            f"of its operating point, and u within {inputs} of its own."
        )


def _rounded_down(value: float) -> str:
    """Format a positive number, rounded down to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / unit) * unit:.3g}"


def _allowed_bias(level: float, size: int, rise: float) -> float:
    """Return the length of the mean that makes a chi-square's tail ``rise`` times as likely."""
    wanted = min(rise * scipy.stats.chi2.sf(level, size), 1 - 1e-9)

    def excess(bias: float) -> float:
        return float(scipy.stats.ncx2.sf(level, size, bias**2) / wanted - 1)

    if excess(_LEAST_BIAS) >= 0:
        return _LEAST_BIAS
    return float(scipy.optimize.brentq(excess, _LEAST_BIAS, math.sqrt(level) + 10))


def valid_range(program: Program, rises: Array, most: float) -> ValidRange:
    """Return the range, up to ``most``, in which no test's false rate exceeds its allowed rise.

    ``rises`` holds the allowed factor for the chi-square test, and then for any matched test.
    Every rounding error is taken with its worst sign, and each signal gets an equal share of the
    allowed bias. Gains peak near poles, so signals and errors are tried at the frequencies of the
    filters' poles, and at both ends of the spectrum.
    """
    table, plant = program.matrices, program.design.plant
    A, B, C, L, white = (table[x] for x in ("a", "b", "c", "l", "white"))
    identity, poles = np.eye(len(A)), np.linalg.eigvals(A - A @ L @ C)
    poles = poles[np.argsort(-np.abs(poles))[:_MOST_POLES]]
    angles = np.union1d([0, np.pi], np.abs(np.angle(poles)))
    allowed = [_allowed_bias(program.decision.alarm_level, plant.p, rises[0])]
    if program.rule.matched:
        poles = np.linalg.eigvals(table["match_a"])
        allowed.append(_allowed_bias((program.decision.matched_level or 0.0), len(poles), rises[1]))
        angles = np.union1d(angles, np.abs(np.angle(poles)))

    points = np.exp(1j * angles)
    predictors = {z: np.linalg.inv(z * identity - A + A @ L @ C) for z in points}

    def gains(z: complex) -> Array:
        """Return the gain from an error in y or a state to each test, over its allowed bias."""
        to_output = C @ predictors[z]
        paths = [white @ np.hstack([np.eye(plant.p) - to_output @ A @ L, to_output])]
        if program.rule.matched:
            shifted = z * np.eye(len(table["match_a"])) - table["match_a"]
            paths.append(np.linalg.solve(shifted, table["match_b"] @ paths[0]))
        return np.array([np.linalg.norm(x, axis=0) for x in paths]) / np.array(allowed)[:, None]

    # Each column below is per unit of one signal: the outputs, and then the inputs.
    estimate = np.max([np.abs(predictors[z] @ np.hstack([A @ L, B])) for z in points], axis=0)
    to_y, to_u = np.split(np.eye(plant.p + plant.m), [plant.p])
    in_y, in_state = to_y + np.abs(C) @ estimate, np.abs(A - identity) @ estimate + np.abs(B) @ to_u
    worst_gains = np.max([gains(z) for z in points], axis=0)
    bias_share = (worst_gains @ np.vstack([in_y, in_state])).max(axis=0) * _ERROR
    limits = 1 / np.maximum(len(bias_share) * bias_share, 1 / most)
    return ValidRange(limits[: plant.p], limits[plant.p :])


# --------------------------------------------------------------------------------------------------
# Check that the monitor still works with its constants and arithmetic in single precision.

# The error of a stored sum, relative to the size of its terms. It is about twice the usual RMS.
_ROUND_OFF = 2.0**-24
_LARGEST = 1e14  # the largest constant or signal allowed, so that its square is finite
# The factors by which the share of steps above the threshold may rise: for the chi-square test, and
# for the matched test.
_MOST_RISE = np.array([1.05, 1.5])
_GROWTH_KEPT = 0.95  # the share of each growth rate, less 1, that the rounded matrices must keep
_LEAST_GROWTH = 20 * _ROUND_OFF  # of a growth rate, less 1, so that round-off cannot cancel it
# A valid range below this many standard deviations of the residual gets a warning, because a step
# of the setpoint may well leave it.
_NARROW = 1e4
_REMEDY = "Use `precision='double'`."


def check_single(program: Program) -> ValidRange:
    """Return the range of y and u in which the monitor works in single precision.

    Raise NumericalError unless the loop stays stable, a replay still grows at its rate, and false
    alarms and false detections hardly rise.
    """
    exact, design, limits = program.matrices, program.design, (*RANGE, "largest_move")
    if max(np.abs(x).max() for key, x in exact.items() if key not in limits) > _LARGEST:
        raise NumericalError(f"A constant is too large for single precision. {_REMEDY}")
    rounded = program.c_matrices("single")
    rounded["a"] = np.eye(len(exact["a"])) + rounded["a_minus_i"]
    loop, exact_loop = _Loop(program, rounded), _Loop(program, exact)
    certificate = design.certificate
    if not spectral_radius(loop.closed()[0]) < 1:
        raise NumericalError(f"In single precision the loop would be unstable. {_REMEDY}")
    modes = [
        (None, certificate.eigenvalue),
        *((x.sensors, x.eigenvalue) for x in certificate.subsets),
    ]
    for replayed, mode in modes:
        under_replay = loop.monitor_alone if replayed is None else loop.closed(list(replayed))[0]
        poles = np.linalg.eigvals(under_replay)
        growth = abs(poles[np.argmin(np.abs(poles - mode))])
        # Growth per step that is below the round-off of the state is lost, whatever the constants
        # are.
        if abs(mode) > 1 and not growth - 1 >= max(_GROWTH_KEPT * (abs(mode) - 1), _LEAST_GROWTH):
            raise NumericalError(
                f"In single precision the growth rate of {abs(mode):.9g} would not hold: the "
                f"rounded matrices give {growth:.9g}, give or take {_ROUND_OFF:.0e} at each step. "
                f"{_REMEDY}"
            )
    if design.loss and np.diag(design.loop.S) @ (2 * _ROUND_OFF * exact["u0"]) ** 2 > design.loss:
        raise NumericalError(
            "In single precision the generator's signal would be lost in the last digit of the "
            f"input's operating point. {_REMEDY}"
        )
    rises = loop.false_rates(_ROUND_OFF) / exact_loop.false_rates(0.0)
    for name, rise, most in zip(
        ("false-alarm", "matched test's false"), rises, _MOST_RISE, strict=False
    ):
        if not rise < most:
            raise NumericalError(
                f"In single precision the {name} rate would be {rise:.3g} times as high, because "
                f"the signals or the operating point are far larger than the noise. {_REMEDY}"
            )
    found = valid_range(program, _MOST_RISE[: len(rises)] / np.maximum(rises, 1), _LARGEST)
    if (found.outputs < _NARROW * np.sqrt(np.diag(design.plant.kalman.H))).any():
        warn(f"{found} If they can move further: {_REMEDY[0].lower()}{_REMEDY[1:]}")
    return found


class _Loop:
    """The true plant, a controller if it is external, and the monitor with the given constants.

    The state is (x, estimate, generator, matched filter, controller). The noise is (w, v, dither).
    ``rows`` maps (state, y, noise) to the next state and the whitened residual, and ``sensed`` maps
    the same to the sensors' reading. ``table`` holds the constants by name.
    """

    def __init__(self, program: Program, table: dict[str, Array]) -> None:
        design, plant = program.design, program.design.plant
        controller = [np.zeros(x) for x in ((0, 0), (0, plant.p), (plant.m, 0), (plant.m, plant.p))]
        if design.external:  # without a model, the LQG gives the signals a typical size
            modelled = design.loop if design.loop.closed else plant
            controller = Controller.of(modelled, None).state_space()
        sizes = [plant.n, len(table["a"]), len(table["gen_a"]), len(table.get("match_a", ()))]
        sizes += [len(controller[0]), plant.p, plant.n, plant.p, plant.p]
        # Each of these matrices picks one signal out of (state, y, noise).
        selectors = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        x, estimate, zeta, psi, controller_state, y, w, v, nu = selectors
        r = y - table["c"] @ estimate
        filtered, white = estimate + table["l"] @ r, table["white"] @ r
        u = table["gen_k"] @ zeta + controller[2] @ controller_state + controller[3] @ y
        if "k" in table:
            u = u + table["k"] @ filtered
        secret = table["dither"] @ nu if design.dither else 0
        next_state = [
            plant.A @ x + plant.B @ u + psd_factor(plant.Q) @ w,
            table["a"] @ filtered + table["b"] @ u,
            table["gen_a"] @ zeta + table["gen_m"] @ r + secret,
            table["match_a"] @ psi + table["match_b"] @ white if len(psi) else psi,
            controller[0] @ controller_state + controller[1] @ y,
        ]
        self.program, self.table, self.size, self.y = program, table, sum(sizes[:5]), y
        self.rows = np.vstack([*next_state, white])
        self.sensed = plant.C @ x + psd_factor(plant.R) @ v
        self.estimate, self.psi, self.u = estimate, psi, u
        inside = slice(plant.n, sum(sizes[:3]))
        self.monitor_alone = self.rows[inside, inside]

    def _with_feedback(self, rows: Array, replayed: list[int]) -> Array:
        """Substitute the sensors' reading for y in ``rows``, or zero for a replayed sensor."""
        sensed = self.sensed.copy()
        sensed[replayed] = 0
        return rows + rows @ self.y.T @ (sensed - self.y)

    def closed(self, replayed: list[int] | None = None) -> list[Array]:
        """Return A, B, C and D from the noise to the whitened residual, with sensors cut off."""
        parts = np.vsplit(self._with_feedback(self.rows, replayed or []), [self.size])
        return [x for part in parts for x in np.hsplit(part, [self.size])]

    def false_rates(self, round_off: float) -> Array:
        """Return the chance per step that each test's statistic is above its threshold."""
        (A, B, C, D), table, plant = self.closed(), self.table, self.program.design.plant
        X = lyapunov(A, B @ B.T)
        spread = np.sqrt(np.append(np.abs(np.diag(X)), np.ones(B.shape[1])))
        estimate, u = self.estimate @ spread, np.abs(self._with_feedback(self.u, [])) @ spread
        # Each rounding is a small noise: on the residual, and on the estimate's change.
        on_y = np.diag(np.abs(table["c"]) @ estimate + np.abs(plant.y0))
        on_estimate = np.abs(table["a"] - np.eye(len(estimate))) @ estimate + np.abs(table["b"]) @ u
        basis = np.eye(len(self.rows))
        errors = round_off * np.hstack(
            [
                self.rows @ self.y.T @ on_y,
                basis[:, plant.n : plant.n + len(estimate)] * on_estimate,
            ]
        )
        B, D = np.hstack([B, errors[: self.size]]), np.hstack([D, errors[self.size :]])
        X, psi = lyapunov(A, B @ B.T), self.psi[:, : self.size]
        weights = np.linalg.eigvalsh(C @ X @ C.T + D @ D.T)
        rates = [weighted_tail(weights[None], self.program.decision.alarm_level)[0]]
        if len(psi):
            widest = np.linalg.eigvalsh(psi @ X @ psi.T)[-1]
            level = self.program.decision.matched_level or 0.0
            rates.append(scipy.special.chdtrc(len(psi), level / widest))
        return np.array(rates) + 1e-14  # so that a ratio of two negligible rates is 1
