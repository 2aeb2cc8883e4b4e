"""``export_c``: from the templates to the files."""

import io
import math
import re
import textwrap
from collections.abc import Mapping
from operator import methodcaller
from pathlib import Path
from typing import Literal, Unpack

import jinja2
import numpy as np
import scipy.io
from numpy.typing import ArrayLike

from .._numerics.linalg import guarded
from .._numerics.values import Array
from ..design.result import Design, require_design
from ..detection.rule import Rule, RuleFields, chosen_rule
from ..errors import ArgumentError, FileError
from ..files.access import FileName, as_path
from ..files.designs import matlab_variables
from ..files.saving import all_or_none, make_folder, write_atomically
from ..model import checks
from ..monitor import checked_state, monitor_step
from .precision import check_single
from .program import MEANINGS, Program

# --------------------------------------------------------------------------------------------------
# Fill the templates. Only numbers and the checked name enter them, never text from a design.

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
        **{key: _c_number(x, precision) for key, x in program.numbers.items()},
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
        **{key: repr(float(x)) for key, x in program.numbers.items()},
    }
    return _filled("step.m", fields)


# --------------------------------------------------------------------------------------------------
# Write the monitor's files.

_MOST_BETA = 10_000  # the C code's state takes 9 bytes for each alarm that it counts
# Every exported file has "Written by" or "written by" and the package's name within its first
# _MARK_WITHIN bytes. Only such a file is ever replaced.
_MARK = b"ritten by lmi_design"
_MARK_WITHIN = 400
# The keywords of C and C++, and the system headers that name.h would hide.
_TAKEN = (
    "alignas alignof and asm auto bool break case catch char class const constexpr continue "
    "default delete do double else enum explicit export extern false float for friend goto if "
    "inline int long mutable namespace new not nullptr operator or private protected public "
    "register restrict return short signed sizeof static struct switch template this throw true "
    "try typedef typename typeof union unsigned using virtual void volatile while xor "
    "alloca assert complex ctype endian errno features fenv inttypes limits locale math setjmp "
    "signal stdarg stdbool stddef stdint stdio stdlib string strings time unistd wchar"
)


@guarded("exporting the monitor")
def export_c(
    design: Design,
    folder: FileName,
    *,
    name: str,
    precision: Literal["double", "single"] = "double",
    switch_off: bool = True,
    missing: Literal["alarm", "ignore"] = "alarm",
    state: ArrayLike | None = None,
    secret_start: bool = False,
    trial: bool = False,
    rule: Rule | None = None,
    **overrides: Unpack[RuleFields],
) -> list[Path]:
    """Write the :class:`Monitor` of a verified design as C99, and as a MATLAB function.

    docs/export.md says how to call the exported code.

    Parameters
    ----------
    design
        A design from :func:`synthesize`, :func:`evaluate` or :func:`load_design`.
    folder
        The folder to write in, which is made if need be. Only the files of an earlier export with
        the same name are replaced.
    name
        The prefix of every file and C name: a letter, then up to 39 letters, digits or underscores.
    precision
        The floating-point precision of the C code. For "single", the loop's stability, the growth
        rate and the false-alarm rate are checked with the rounded matrices, and NumericalError says
        which would not hold. The C header states the range of y and u in which they hold, and a
        narrow range gets a warning.
    switch_off, missing, state, secret_start, trial, rule, **overrides
        As for :class:`Monitor`. The caller of the exported code supplies the random numbers.

    Returns
    -------
    list of Path
        ``name.h``, ``name.c``, ``name_example.c``, ``name_step.m`` and ``name_monitor.mat``.

    Examples
    --------
    >>> import lmi_design as ld
    >>> design = ld.synthesize(ld.examples.dc_motor(), 1.03)
    >>> [path.name for path in ld.export_c(design, "code", name="motor", precision="single")][:2]
    ['motor.h', 'motor.c']
    """
    design, target = require_design(design), as_path(folder)
    check_name(name)
    if not isinstance(precision, str) or precision not in LIMITS:
        raise ArgumentError(
            f"precision must be 'double' or 'single', not {checks.shown(precision)}."
        )
    rule = chosen_rule(design, rule, overrides)
    checks.integer("beta, in exported code,", rule.beta, 1, _MOST_BETA)
    step = monitor_step(design, rule, switch_off, missing, trial)
    start = None if state is None else checked_state(step, state, secret_start)
    design.verify()
    program = Program.of(design, step, start, secret_start)
    range_text = str(check_single(program)) if precision == "single" else ""
    texts = c_files(program, name, precision, range_text)
    texts[f"{name}_step.m"] = matlab_function(program, name)
    contents, matrices = {key: text.encode("ascii") for key, text in texts.items()}, io.BytesIO()
    scipy.io.savemat(matrices, matlab_variables(design, rule))
    # The first 116 bytes of a .mat file are free text, which would otherwise hold the time.
    header = (b"MATLAB 5.0 MAT-file, w" + _MARK).ljust(116)
    contents[f"{name}_monitor.mat"] = header + matrices.getvalue()[116:]
    paths = check_destination(target, name)
    with all_or_none():
        make_folder(target)
        for path in paths:
            write_atomically(path, methodcaller("write", contents[path.name]))
    return paths


def check_destination(folder: Path, name: str) -> list[Path]:
    """Return the files of an export to this folder, or raise now if it would be refused."""
    check_name(name)
    paths = [folder / f"{name}{x}" for x in (".h", ".c", "_example.c", "_step.m", "_monitor.mat")]
    try:
        if folder.exists() and not folder.is_dir():
            raise FileError(f"{folder} is a file, and cannot be used as a folder. Choose another.")
        for path in filter(Path.exists, paths):
            _check_replaceable(path, name)
    except FileError:
        raise
    except OSError as error:
        raise FileError(
            f"{folder} cannot be used as a folder ({error.strerror}). Choose another."
        ) from error
    return paths


def check_name(name: object) -> None:
    """Refuse a name that is no safe prefix in C and MATLAB."""
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name)
        or len(name) > 40
    ):
        raise ArgumentError(
            f"`name=` must be an identifier such as 'motor_1', not {checks.shown(name)}: an "
            "ASCII letter, then up to 39 letters, digits or single underscores between them."
        )
    if name.lower() in _TAKEN.split():
        raise ArgumentError(
            f"{name!r} is a keyword or a system header in C or C++. Use a name such as "
            f"'{name}_loop'."
        )


def _check_replaceable(path: Path, name: str) -> None:
    """Refuse to replace any file but one from an export of that name.

    The file's name is not enough: a_example.c could be from an export named a, or a_example.
    """
    content = path.read_bytes() if path.is_file() else b""
    if _MARK not in content[:_MARK_WITHIN]:
        origin = "an export"
    elif path.suffix == ".c" and f'#include "{name}.h"'.encode() not in content:
        origin = f"an export named {name!r}"
    else:
        return
    raise FileError(
        f"{path} exists and is not from {origin}, so nothing was written. Choose another name or "
        "folder."
    )


def random_number_notes(design: Design, name: str, secret_start: bool) -> list[str]:
    """Return which of the exported C functions need random numbers from their caller."""
    needs, notes = "standard normal numbers as its argument", []
    if design.dither:
        notes.append(
            f"The design has dither, so {name}_step needs {name.upper()}_NOISES {needs} noise. "
            "Without them it returns -1, and holds the last input."
        )
    if secret_start:
        notes.append(
            f"For the secret start, {name}_init needs {name.upper()}_SECRETS {needs} secret, and "
            f"so does {name}_reset. Without them they return -1."
        )
    return notes
