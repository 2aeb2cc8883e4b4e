"""The fields of a model object. Each release of MATLAB or Octave stores them in its own way."""

from typing import Any

from ..errors import PlantError
from .formats.variables import Variable, Variables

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
