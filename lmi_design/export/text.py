"""Fill the templates. Only numbers and the checked name enter them, never text from a design."""

import math
import textwrap
from collections.abc import Mapping

import jinja2
import numpy as np

from .._numerics.values import Array
from .program import MEANINGS, Program

# A sample whose squared length is above this counts as missing.
LIMITS = {"double": 1e200, "single": 1e30}
_LEAST_SAVED = 50  # A − I is stored as its nonzero entries if that saves more numbers than this
# The example program gives up after this many doubling times, and at most this many steps, which
# fit in a C long.
_EXAMPLE_DOUBLINGS, _EXAMPLE_STEPS = 60, 1e9

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)


def _filled(template: str, fields: Mapping[str, object]) -> str:
    return _TEMPLATES.get_template(f"{template}.j2").render(fields)


def _c_number(value: float, precision: str) -> str:
    return repr(float(value)) if precision == "double" else f"{np.float32(value):.8e}f"


def _wrapped(text: str, end: str = "") -> str:
    lines = textwrap.wrap(text, 90, break_long_words=False, break_on_hyphens=False)
    return f"{end}\n    ".join(lines)


def c_files(program: Program, name: str, precision: str, valid_range: str) -> dict[str, str]:
    """Return the header, the source and the example, by file name."""

    def table(key: str, values: Array) -> str:
        entries = _wrapped(", ".join(_c_number(x, precision) for x in values.flat))
        size = " * ".join(map(str, values.shape))
        declaration = f"static const {name}_real {name}_{key}[{size}]"
        return f"/* {MEANINGS[key]} */\n{declaration} = {{\n    {entries}\n}};"

    def indices(key: str, values: Array) -> str:
        entries = _wrapped(", ".join(map(str, values)))
        declaration = f"static const uint16_t {name}_{key}[{len(values)}]"
        return f"/* {MEANINGS[key]} */\n{declaration} = {{\n    {entries}\n}};"

    matrices, index_tables = program.c_matrices(precision), []
    rows, columns = np.nonzero(change := matrices["a_minus_i"])
    if change.size - 2 * len(rows) > _LEAST_SAVED and len(rows):  # as with dead time
        matrices["a_minus_i"] = change[rows, columns]
        index_tables = [indices("a_rows", rows), indices("a_columns", columns)]
    design, warm_up = program.design, program.rule.warm_up or 0
    frozen = design.plant.y0 + np.sqrt(np.diag(design.plant.R))
    example_steps = _EXAMPLE_DOUBLINGS * design.doubling_time + program.rule.window + warm_up
    fields = program.fields(name) | {
        "real": "double" if precision == "double" else "float",
        "single": precision == "single",
        "valid_range": "\n * ".join(textwrap.wrap(valid_range, 96)),
        "tables": "\n".join([*(table(*item) for item in matrices.items()), *index_tables]),
        "nonzeros": len(rows) if index_tables else 0,
        "limit": _c_number(LIMITS[precision], precision),
        "threshold": _c_number(program.decision.alarm_level, precision),
        "matched_threshold": _c_number(program.decision.matched_level or 0.0, precision),
        "cutoff": _c_number(program.rule.cutoff or 0, precision),
        "frozen": table("frozen", frozen),
        "held": table("held", design.plant.u0),
        "example_steps": math.ceil(min(example_steps, _EXAMPLE_STEPS)),
    }
    parts = {".h": "monitor.h", ".c": "monitor.c", "_example.c": "example.c"}
    return {name + end: _filled(x, fields) for end, x in parts.items()}


def matlab_function(program: Program, name: str) -> str:
    """Return the text of the step function."""

    def table(key: str, values: Array) -> str:
        rows = values.reshape(len(values), -1).tolist()
        return (
            f"% {MEANINGS[key]}\n{key} = ["
            + "; ...\n    ".join(_wrapped(", ".join(map(repr, x)), " ...") for x in rows)
            + "];"
        )

    fields = program.fields(name) | {
        "tables": "\n".join(table(*item) for item in program.matrices.items()),
        "threshold": repr(program.decision.alarm_level),
        "matched_threshold": repr(program.decision.matched_level or 0.0),
        "cutoff": repr(program.rule.cutoff),
    }
    return _filled("step.m", fields)
