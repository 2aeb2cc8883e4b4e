"""Check that the monitor still works with its constants and arithmetic in single precision."""

import numpy as np
import scipy.special

from .._numerics.linalg import lyapunov, psd_factor, spectral_radius
from .._numerics.values import Array
from ..analysis.chi_square import weighted_tail
from ..errors import NumericalError, warn
from ..files.plant_json import RANGE
from ..model.controller import Controller
from .program import Program
from .valid_range import ValidRange, valid_range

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
    exact, design = program.matrices, program.design
    if max(np.abs(x).max() for key, x in exact.items() if key not in RANGE) > _LARGEST:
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
