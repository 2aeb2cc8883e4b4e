"""Whether a running monitor protects its plant, and for how long it has not.

Two things can stop the growth without a detection: an actuator that does not pass the signal, and
samples that are lost or cut down. docs/deployment.md gives the method. The templates for C and
MATLAB are the only other copies of this.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from .._numerics.values import Array

Status = Literal["protected", "warming up", "held", "not reaching the plant", "no data", "detected"]
STATUSES: tuple[Status, ...] = get_args(Status)  # the exported code numbers them from 1
MOST_ERROR = 4  # times the signal's power; it bounds the time to recover from a large error


class Vigil(NamedTuple):
    """The constants by which a status is judged.

    Attributes
    ----------
    mixing, pole
        The complex row that takes the inputs to their effect on the mode, and the pole of the
        filter that keeps what lies near the mode's frequency.
    tracking
        The weight of the newest value in the level that is taken from each signal first.
    fast, slow
        The weights of the newest value in a short and a long average of the signal's power.
    usual
        That power in quiet operation.
    blocking
        The share of the signal's power above which an actuator's error blocks it.
    cost
        The steps of growth that one lost sample undoes.
    allowance
        The steps of growth that may be lost in each step, since the deadline allows for them.
    grace, most_debt
        The lost steps of growth above which there is "no data", and the most that are remembered.
    watches_gate
        Whether a sample that the gate cuts down is partly lost. It is not if it is an alarm.
    needs_signal
        Whether the growth comes from a generator. If not, the whole input stands for the signal.
    stops_at_limit
        Whether the input's own range can stop the growth, as it does for a real mode.
    grows
        Whether a replay grows at all.
    """

    mixing: Array
    pole: complex
    tracking: float
    fast: float
    slow: float
    usual: float
    blocking: float
    cost: float
    allowance: float
    grace: float
    most_debt: float
    watches_gate: bool
    needs_signal: bool
    stops_at_limit: bool
    grows: bool


@dataclass
class Supervisor:
    """The state from which a status is judged. A restart makes a new one.

    ``signal`` and ``error`` are ξ and the actuator's error near the mode's frequency, each with its
    level before that filter and its mean power. ``debt`` is the lost growth, in steps.
    """

    vigil: Vigil
    slow_power: float
    signal: complex = 0j
    signal_level: complex = 0j
    signal_power: float = 0.0
    error: complex = 0j
    error_level: complex = 0j
    error_power: float = 0.0
    has_error: bool = False
    blocked: bool = False
    debt: float = 0.0
    starved: bool = False

    def status(
        self, xi: Array, error: Array | None, loss: float, lost: bool, on: bool, cut: bool
    ) -> Status:
        """Take one step, and return the status of a monitor that is neither held nor latched.

        ``error`` is the applied input less the returned one, if that is known. ``loss`` is the
        share of the sample that did not pass. ``on`` says whether the tests are under way, and
        ``cut`` whether the input's range stops the growth.
        """
        self._follow_actuator(xi, error)
        self._follow_samples(loss, lost)
        if lost or self.starved:
            return "no data"
        if self.blocked or cut or not self.vigil.grows:
            return "not reaching the plant"
        return "protected" if on else "warming up"

    def _follow_actuator(self, xi: Array, error: Array | None) -> None:
        """Compare the error with the signal. Their levels are removed, so an offset is harmless."""
        vigil = self.vigil
        signal = complex(vigil.mixing.dot(xi))
        wrong = 0j if error is None else complex(vigil.mixing.dot(error))
        if error is not None and not self.has_error:
            self.has_error, self.error_level = True, wrong
        self.signal = vigil.pole * self.signal + signal - self.signal_level
        self.error = vigil.pole * self.error + wrong - self.error_level
        self.signal_level += vigil.tracking * (signal - self.signal_level)
        self.error_level += vigil.tracking * (wrong - self.error_level)
        power = _power(self.signal)
        self.signal_power += vigil.fast * (power - self.signal_power)
        self.slow_power += vigil.slow * (power - self.slow_power)
        self.error_power += vigil.fast * (_power(self.error) - self.error_power)
        larger = max(self.signal_power, self.slow_power)
        self.error_power = min(self.error_power, MOST_ERROR * larger)
        # Between the two levels nothing changes, so a signal that has died away proves nothing.
        if self.error_power > vigil.blocking * larger:
            self.blocked = True
        elif self.error_power < vigil.blocking * self.signal_power:
            self.blocked = False

    def _follow_samples(self, loss: float, lost: bool) -> None:
        """Keep account of the lost growth. Each step without protection pays one step of it."""
        vigil = self.vigil
        if loss or self.debt:
            debt = min(self.debt + vigil.cost * loss - vigil.allowance, vigil.most_debt)
            starved = self.starved or debt > vigil.grace
            self.debt = max(debt - (lost or starved), 0.0)
            self.starved = starved and self.debt > 0


def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
