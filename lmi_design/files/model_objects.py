"""The model objects of MATLAB and Octave: ss, idss, tf and zpk."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._numerics.values import Array
from ..errors import FileError, PlantError
from ..model import checks
from ..model.linear import LinearModel
from ..model.realisation import realise
from ..model.transfer import Ratio
from .formats.mat_io import RESAVE_OBJECT
from .formats.variables import Variable, Variables

READABLE = ("ss", "idss", "tf", "zpk")
OTHER_MODELS = ("idtf", "idpoly", "idproc", "idgrey", "uss", "genss", "sparss", "mechss", "frd")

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
    if variable.kind not in READABLE:
        raise FileError(
            f"{name!r:.40} is a {variable.kind!r:.20} model, and only {', '.join(READABLE)} can be "
            "read. Convert it with ss(sys), and save that."
        )
    try:
        return _model(variable.kind, _fields(variable))
    except KeyError as error:
        raise FileError(
            f"{name!r:.40} is laid out in a way that cannot be read: it has no {error}. "
            f"Save its matrices: {RESAVE_OBJECT}"
        ) from error
    except PlantError as error:
        raise PlantError(f"in {name!r:.40}: {error}") from error


def _fields(variable: Variable, depth: int = 0) -> Variables:
    """Gather an object's fields under plain names, from wherever its release keeps them."""
    found: Variables = {}
    for key, item in variable.members().items():
        plain = key.lower().rstrip("_")
        if plain == "data" and item.kind == "cell":
            raise PlantError("it is an array of models. Save one of them, such as sys(:,:,1).")
        if plain in ("data", "lti", "structure") and depth < 3:  # a damaged one may hold itself
            found |= _fields(item, depth + 1)
        elif plain == "delay":
            found |= {f"{inner.lower()}delay": x for inner, x in item.members().items()}
        else:
            found[{"tsam": "ts"}.get(plain, plain)] = item
    return found


def _value(fields: Variables, key: str) -> Any:
    item = fields[key]
    if item.kind not in ("", "text"):  # a parameter of an idss, or a polynomial of Octave's
        inner = item.members()
        item = inner.get("Value_") or inner.get("poly") or item
    return item.read(key.upper() if len(key) == 1 else key)


def _optional(fields: Variables, key: str) -> Any:
    return _value(fields, key) if key in fields and not fields[key].empty else None


def _time_unit(fields: Variables) -> float:
    unit = _optional(fields, "timeunit")
    text = "seconds" if unit is None else "".join(map(str, np.ravel(unit))).strip() or "seconds"
    if text not in _SECONDS:
        raise PlantError(
            f"its time unit {text!r:.20} is not known. Save chgTimeUnit(sys, 'seconds') instead."
        )
    return _SECONDS[text]


def _model(kind: str, fields: Variables) -> LinearModel:
    unit, periods = _time_unit(fields), checks.real_array("Ts", _value(fields, "ts")).ravel()
    if len(periods) != 1:
        raise PlantError("Ts is not one number. Save the model again.")
    continuous, period = bool(periods[0] == 0), float(periods[0] * unit) if periods[0] > 0 else None
    if (internal := _optional(fields, "internaldelay")) is not None and len(internal):
        raise PlantError(
            "it has internal delays, which are not supported. Save pade(sys, 4) instead, or "
            "absorbDelay(c2d(sys, Ts))."
        )
    if kind in ("tf", "zpk"):
        model = _transfer_model(kind, fields, continuous, period)
    else:
        if fields["a"].empty:
            raise PlantError("it is a constant, with no states. Add its lag.")
        matrices = *(_value(fields, key) for key in "abcd"), _optional(fields, "e")
        model = LinearModel.of(*matrices, continuous=continuous, period=period)
        if _delays(fields, "io", model.D.shape).any():
            raise PlantError("it has delays between inputs and outputs. Save tf(sys) instead.")
    tick = unit if continuous else period or 1.0  # a discrete model counts its delays in steps
    inputs = model.input_delay + _delays(fields, "input", (model.m, 1))[model.sources, 0]
    outputs = _delays(fields, "output", (len(model.C), 1))[:, 0]
    if continuous:
        model = replace(model, A=model.A / unit, B=model.B / unit)
    return replace(model, input_delay=inputs * tick, output_delay=outputs * tick)


def _delays(fields: Variables, where: str, shape: tuple[int, ...]) -> Array:
    given = _optional(fields, f"{where}delay")
    times = checks.real_array(f"the {where} delay", 0 if given is None else given)
    if times.size not in (1, np.prod(shape)) or times.min() < 0:
        raise PlantError(f"its {where} delays do not fit it. Save the model again.")
    return np.full(shape, times.item()) if times.size == 1 else times.reshape(shape)


def _transfer_model(
    kind: str, fields: Variables, continuous: bool, period: float | None
) -> LinearModel:
    """Give an input one path for each delay that its entries have."""
    top, bottom = (fields[key] for key in (("num", "den") if kind == "tf" else "zp"))
    shape = top.shape or ()
    if top.kind != "cell" or len(shape) != 2 or top.empty or bottom.shape != shape:
        raise KeyError("matching cells of coefficients")
    (p, m), tops, bottoms = shape, top.members(), bottom.members()
    gains = None if kind == "tf" else checks.real_array("k", _value(fields, "k")).ravel("F")
    if len(tops) != p * m or (gains is not None and len(gains) != p * m):
        raise KeyError("entry for each input and output")

    def entry(i: int, j: int) -> Ratio:
        above, below = (_value(x, str(1 + i + p * j)) for x in (tops, bottoms))
        if gains is None:
            return Ratio.of(above, below)
        return Ratio.of_factors(above, below, gains[i + p * j])

    entries, delays = (
        [[entry(i, j) for j in range(m)] for i in range(p)],
        _delays(fields, "io", shape),
    )
    paths = [(j, time) for j in range(m) for time in np.unique(delays[:, j])]
    zero = Ratio.of(0, 1)
    columns = [
        [entries[i][j] if delays[i, j] == time else zero for j, time in paths] for i in range(p)
    ]
    model = realise(columns, continuous=continuous, period=period)
    sources, times = zip(*paths, strict=True)
    return replace(model, sources=np.array(sources), input_delay=np.array(times))
