"""Read the transfer matrices of MATLAB's idtf, idproc and idpoly, without their noise models."""

from collections.abc import Callable

import numpy as np

from .._numerics.values import Array
from ..errors import PlantError
from ..model import checks
from ..model.transfer import Ratio
from .formats.variables import Variable, Variables, plain_members, texts
from .object_fields import optional, value

Entries = tuple[list[list[Ratio]], Array]  # a ratio and a delay for each output and input


def _grid(variable: Variable) -> list[list[Variable]]:
    """Return the rows of an array of objects. A single object is an array of one."""
    if variable.kind != "cell":
        return [[variable]]
    shape, items = variable.shape or (), list(variable.members().values())
    if len(shape) != 2 or not items or len(items) != shape[0] * shape[1]:
        raise KeyError("entry for each input and output")
    return [items[i :: shape[0]] for i in range(shape[0])]


def _vector(fields: Variables, *keys: str) -> Array:
    """Return the first of the fields ``keys`` that exists, as a vector."""
    key = next((x for x in keys if x in fields), keys[0])
    return checks.real_array(key, value(fields, key)).ravel()


def _number(fields: Variables, key: str) -> float:
    """Return a parameter, or 0 if the model does not have it."""
    given = optional(fields, key)
    values = checks.real_array(key, 0 if given is None else given)
    if values.size > 1:
        raise KeyError(f"single value of {key}")
    return float(values.sum())


def _delays(values: object, shape: tuple[int, int]) -> Array:
    delays = checks.real_array("the delay", values)
    if delays.size not in (1, shape[0] * shape[1]) or delays.min() < 0:
        raise PlantError("its delays do not fit its size, or are negative. Save the model again.")
    return np.full(shape, delays.item()) if delays.size == 1 else delays.reshape(shape)


def _ratio(num: Array, den: Array, continuous: bool) -> Ratio:
    """Return num / den. In discrete time the coefficients are in ascending powers of z⁻¹."""
    if not continuous:
        length = max(len(num), len(den))
        num, den = (np.pad(x, (0, length - len(x))) for x in (num, den))
    return Ratio.of(num, den)


def _all_entries(fields: Variables, entry: Callable[[Variables], tuple[Ratio, float]]) -> Entries:
    """Apply ``entry`` to the structure of each pair of an output and an input."""
    found = [[entry(plain_members(x)) for x in row] for row in _grid(fields["structure"])]
    delays = _delays([[delay for _, delay in row] for row in found], (len(found), len(found[0])))
    return [[ratio for ratio, _ in row] for row in found], delays


def _transfer_function(fields: Variables, continuous: bool) -> Entries:
    """Read an idtf."""
    in_z = "".join(texts(fields.get("variable", Variable()))) in ("z", "q")

    def entry(own: Variables) -> tuple[Ratio, float]:
        num, den = _vector(own, "numerator", "num"), _vector(own, "denominator", "den")
        if in_z and len(num) != len(den):
            raise PlantError("it is not clear which powers of z it holds. Save tf(sys) instead.")
        return _ratio(num, den, continuous), _number(own, "iodelay")

    return _all_entries(fields, entry)


def _process(fields: Variables, continuous: bool) -> Entries:
    """Read an idproc: a gain with up to three poles, a zero, an integrator and a dead time."""

    def entry(own: Variables) -> tuple[Ratio, float]:
        kind = "".join(texts(own.get("type", Variable()))).upper()  # such as P2DUZ
        if not kind and "integration" not in own:
            raise KeyError("Type")

        def used(key: str, letters: str) -> float:
            """Return a parameter, or 0 if the model's type has none of the letters that use it."""
            return _number(own, key) if not kind or any(x in kind for x in letters) else 0.0

        lags = [used("tp1", "123"), used("tp2", "23"), used("tp3", "3")]
        den, tw = np.ones(1), used("tw", "U")
        if tw and not kind and any(lags[:2]):
            raise KeyError("Type")
        if tw:  # an underdamped pair with the time constant Tw replaces the first two lags
            den, lags = np.array([tw**2, 2 * _number(own, "zeta") * tw, 1]), lags[2:]
        for lag in lags:
            den = np.convolve(den, [lag, 1])
        if "I" in kind or _number(own, "integration"):
            den = np.append(den, 0)
        num = np.convolve(_vector(own, "kp"), [used("tz", "Z"), 1])
        return Ratio.of(num, den), used("td", "D")

    return _all_entries(fields, entry)


def _polynomial(fields: Variables, continuous: bool) -> Entries:
    """Read an idpoly, whose model in MATLAB's notation is A y = (B / F) u, plus noise."""

    def polynomials(key: str) -> list[list[Array]] | None:
        if key not in fields or fields[key].empty or not fields[key].members():
            return None
        return [[_vector({key: x}, key) for x in row] for row in _grid(fields[key])]

    A, B, F = map(polynomials, "abf")
    if B is None:
        raise PlantError("it has no input: it is a model of noise alone. Save the plant's model.")
    shape = len(B), len(B[0])
    if (A and (len(A), len(A[0])) != shape[:1] * 2) or (F and (len(F), len(F[0])) != shape):
        raise KeyError("A, B and F of matching sizes")
    if A and any(x.any() for i, row in enumerate(A) for j, x in enumerate(row) if i != j):
        raise PlantError("its outputs act on each other through A. Save ss(sys) instead.")

    def entry(i: int, j: int) -> Ratio:
        den: Array = np.ones(1)
        for factor in ([A[i][i]] if A else []) + ([F[i][j]] if F else []):
            den = np.convolve(den, factor) if len(factor) else den
        return _ratio(B[i][j], den, continuous)

    given = polynomials("iodelay") or optional(fields, "iodelay")
    delays = _delays(0 if given is None else given, shape)
    return [[entry(i, j) for j in range(shape[1])] for i in range(shape[0])], delays


ENTRY_READERS = {"idtf": _transfer_function, "idproc": _process, "idpoly": _polynomial}
