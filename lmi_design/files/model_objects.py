"""Turn MATLAB's and Octave's model objects into linear models."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.values import Array
from ..errors import FileError, PlantError
from ..model import checks
from ..model.linear import LinearModel
from ..model.realisation import Ratio, realise
from .formats.mat import RESAVE_OBJECT
from .formats.variables import Variable, Variables, plain_members, texts

# --------------------------------------------------------------------------------------------------
# The fields of a model object. Each release of MATLAB or Octave stores them in its own way.

_MAX_DEPTH = 3  # ends the descent into a damaged object that contains itself


def object_fields(variable: Variable, depth: int = 0) -> Variables:
    """Gather an object's fields, and those of its inner structures, under lower-case names."""
    found: Variables = {}
    for key, item in variable.members().items():
        plain = key.lower().rstrip("_")
        if plain == "data" and item.kind == "cell":
            raise PlantError("it is an array of models. Save one of them, such as sys(:,:,1).")
        if plain == "structure":  # in a MIMO idtf or idproc, an array with one item per entry
            found[plain] = item
        if plain in ("data", "lti", "structure") and depth < _MAX_DEPTH:
            found |= object_fields(item, depth + 1)
        elif plain == "delay":
            found |= {f"{inner.lower()}delay": x for inner, x in item.members().items()}
        else:
            found[{"tsam": "ts"}.get(plain, plain)] = item
    return found


def value(fields: Variables, key: str) -> Any:
    """Load a field. A missing one raises KeyError."""
    item = fields[key]
    if item.kind not in ("", "text"):  # a parameter of an idss, or a polynomial of Octave's
        inner = item.members()
        item = inner.get("Value_") or inner.get("poly") or item
    return item.read(key.upper() if len(key) == 1 else key)


def optional(fields: Variables, key: str) -> Any:
    """Load a field, or return None if it is missing or empty."""
    return value(fields, key) if key in fields and not fields[key].empty else None


# --------------------------------------------------------------------------------------------------
# Read the transfer matrices of MATLAB's idtf, idproc and idpoly, without their noise models.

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


def _checked_delays(values: object, shape: tuple[int, ...], kind: str = "delay") -> Array:
    delays = checks.real_array(f"the {kind}", 0 if values is None else values)
    if delays.size not in (1, np.prod(shape)) or delays.min() < 0:
        raise PlantError(f"its {kind}s do not fit its size, or are negative. Save the model again.")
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
    delays = _checked_delays(
        [[delay for _, delay in row] for row in found], (len(found), len(found[0]))
    )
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
    delays = _checked_delays(given, shape)
    return [[entry(i, j) for j in range(shape[1])] for i in range(shape[0])], delays


ENTRY_READERS = {"idtf": _transfer_function, "idproc": _process, "idpoly": _polynomial}


# --------------------------------------------------------------------------------------------------
# The model objects of MATLAB and Octave: state space, transfer functions and process models.

READABLE = ("ss", "idss", "tf", "zpk", *ENTRY_READERS)
_NONLINEAR = ("idnlgrey", "idnlarx", "idnlhw", "idNeuralStateSpace")
OTHER_MODELS = ("idgrey", "uss", "genss", "sparss", "mechss", "frd", *_NONLINEAR)

_DAY = 86400.0
_SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
}


def object_model(name: str, variable: Variable) -> LinearModel:
    """Return an object's model, with all its times in seconds."""
    if variable.kind in _NONLINEAR:
        raise FileError(
            f"{name!r:.40} is an {variable.kind} model, which is not linear. Linearise it at the "
            "operating point, and save the result as an ss."
        )
    if variable.kind not in READABLE:
        raise FileError(
            f"{name!r:.40} is a {variable.kind!r:.20} model, and only {', '.join(READABLE)} can be "
            "read. Convert it with ss(sys), and save that."
        )
    try:
        return _model(variable.kind, object_fields(variable))
    except KeyError as error:
        raise FileError(
            f"{name!r:.40} is laid out in a way that cannot be read: it has no {error}. "
            f"Save its matrices: {RESAVE_OBJECT}"
        ) from error
    except PlantError as error:
        raise PlantError(f"in {name!r:.40}: {error}") from error


def _time_unit(fields: Variables) -> float:
    """Return the length of the model's time unit, in seconds."""
    unit = optional(fields, "timeunit")
    text = "seconds" if unit is None else "".join(map(str, np.ravel(unit))).strip() or "seconds"
    if text not in _SECONDS:
        raise PlantError(
            f"its time unit {text!r:.20} is not known. Save chgTimeUnit(sys, 'seconds') instead."
        )
    return _SECONDS[text]


def _model(kind: str, fields: Variables) -> LinearModel:
    unit, periods = _time_unit(fields), checks.real_array("Ts", value(fields, "ts")).ravel()
    if len(periods) != 1:
        raise PlantError("Ts is not one number. Save the model again.")
    continuous, period = bool(periods[0] == 0), float(periods[0] * unit) if periods[0] > 0 else None
    if (internal := optional(fields, "internaldelay")) is not None and len(internal):
        raise PlantError(
            "it has internal delays, which are not supported. Save pade(sys, 4) instead, or "
            "absorbDelay(c2d(sys, Ts))."
        )
    if kind in ("tf", "zpk"):
        model = _transfer_model(*_entries(kind, fields), continuous, period)
    elif kind in ENTRY_READERS:
        model = _transfer_model(*ENTRY_READERS[kind](fields, continuous), continuous, period)
    else:
        if fields["a"].empty:
            raise PlantError("it is a constant, with no states. Add the plant's lag to it.")
        matrices = *(value(fields, key) for key in "abcd"), optional(fields, "e")
        model = LinearModel.of(*matrices, continuous=continuous, period=period)
        if _delays(fields, "io", model.D.shape).any():
            raise PlantError("it has delays between inputs and outputs. Save tf(sys) instead.")
    # A continuous model gives its delays in its time unit, and a discrete one in steps.
    delay_unit = unit if continuous else period or 1.0
    inputs = model.input_delay + _delays(fields, "input", (model.m, 1))[model.sources, 0]
    outputs = _delays(fields, "output", (len(model.C), 1))[:, 0]
    if continuous:
        model = replace(model, A=model.A / unit, B=model.B / unit)
    return replace(model, input_delay=inputs * delay_unit, output_delay=outputs * delay_unit)


def _delays(fields: Variables, where: str, shape: tuple[int, ...]) -> Array:
    return _checked_delays(optional(fields, f"{where}delay"), shape, f"{where} delay")


def _entries(kind: str, fields: Variables) -> Entries:
    """Read the entries of a tf, from its coefficients, or of a zpk, from its zeros and poles."""
    numerator_cell, denominator_cell = (
        fields[key] for key in (("num", "den") if kind == "tf" else "zp")
    )
    shape = numerator_cell.shape or ()
    if (
        numerator_cell.kind != "cell"
        or len(shape) != 2
        or numerator_cell.empty
        or denominator_cell.shape != shape
    ):
        raise KeyError("matching cells of coefficients")
    (p, m), numerators, denominators = shape, numerator_cell.members(), denominator_cell.members()
    gains = None if kind == "tf" else checks.real_array("k", value(fields, "k")).ravel("F")
    if len(numerators) != p * m or (gains is not None and len(gains) != p * m):
        raise KeyError("entry for each input and output")

    def entry(i: int, j: int) -> Ratio:
        numerator, denominator = (value(x, str(1 + i + p * j)) for x in (numerators, denominators))
        if gains is None:
            return Ratio.of(numerator, denominator)
        return Ratio.of_factors(numerator, denominator, gains[i + p * j])

    return [[entry(i, j) for j in range(m)] for i in range(p)], _delays(fields, "io", shape)


def _transfer_model(
    entries: list[list[Ratio]], delays: Array, continuous: bool, period: float | None
) -> LinearModel:
    """Realise a transfer matrix, giving each input one path for each distinct delay."""
    p, m = delays.shape
    paths = [(j, time) for j in range(m) for time in np.unique(delays[:, j])]
    zero = Ratio.of(0, 1)
    columns = [
        [entries[i][j] if delays[i, j] == time else zero for j, time in paths] for i in range(p)
    ]
    model = realise(columns, continuous=continuous, period=period)
    sources, times = zip(*paths, strict=True)
    return replace(model, sources=np.array(sources), input_delay=np.array(times))


def object_offsets(variable: Variable, model: LinearModel) -> tuple[dict[str, Array], bool]:
    """Return the offsets u0 and y0 of an ss, and whether they belong to an equilibrium."""
    fields = object_fields(variable)
    if "offsets" in fields:
        fields = fields | {f"{k.lower()}0": x for k, x in fields["offsets"].members().items()}
    parts = {}
    for key in ("u0", "y0", "x0", "dx0") if variable.kind == "ss" else ():
        given = optional(fields, key)
        parts[key] = checks.real_array(f"the offset {key}", 0 if given is None else given).ravel()
    point = {key: x for key, x in parts.items() if key in ("u0", "y0") and x.any()}
    if not point:
        return {}, True
    if len({len(parts["x0"]), len(parts["dx0"])} - {1}) > 1:
        return point, False
    # In discrete time, dx0 is the next state.
    return point, np.allclose(parts["dx0"], 0 if model.continuous else parts["x0"])
