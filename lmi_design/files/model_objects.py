"""The model objects of MATLAB and Octave: state space, transfer functions and process models."""

from dataclasses import replace

import numpy as np

from .._numerics.values import Array
from ..errors import FileError, PlantError
from ..model import checks
from ..model.linear import LinearModel
from ..model.realisation import realise
from ..model.transfer import Ratio
from .formats.mat_io import RESAVE_OBJECT
from .formats.variables import Variable, Variables
from .identified_models import ENTRY_READERS, Entries
from .object_fields import object_fields, optional, value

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
    given = optional(fields, f"{where}delay")
    times = checks.real_array(f"the {where} delay", 0 if given is None else given)
    if times.size not in (1, np.prod(shape)) or times.min() < 0:
        raise PlantError(
            f"its {where} delays do not fit its size, or are negative. Save the model again."
        )
    return np.full(shape, times.item()) if times.size == 1 else times.reshape(shape)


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
