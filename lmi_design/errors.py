"""The errors that the toolbox raises. Every message names a cause and a remedy.

A message marks each argument that it advises with backticks, as it is written in Python: `skip=`,
or `continuous=True, dt=0.1`. A function is marked as `calibrate()`. The same holds for warnings and
findings. Only the command line knows flags, and it puts them in place of these marks.
"""

import ast
import contextlib
import functools
import inspect
import os
import re
import warnings
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar, cast

# The frames of decorators such as ``guarded`` belong to this file, and a warning skips them too.
_CONTEXTLIB_FILE = contextlib.contextmanager.__code__.co_filename
_P = ParamSpec("_P")
_T = TypeVar("_T")
MARK = re.compile(r"`([a-z_A-Z0-9]+(?:=[^`]*|\((?:trial=True)?\)))`")


def marked_arguments(mark: str) -> dict[str, object]:
    """Return the names and values in the text of one mark. A value that is left open is ``...``."""
    filled = re.sub(r"=(?=, \w+=|$)", "=...", mark)
    try:
        call = cast(ast.Call, ast.parse(f"f({filled})", mode="eval").body)
        return {str(x.arg): ast.literal_eval(x.value) for x in call.keywords}
    except (SyntaxError, ValueError, AttributeError, TypeError):  # a file's text, and not a mark
        return {}


def warn(message: str) -> None:
    """Issue a UserWarning that points at the first calling line outside this package."""
    frame, level, package = inspect.currentframe(), 1, os.path.dirname(__file__) + os.sep
    while frame and frame.f_code.co_filename.startswith((package, _CONTEXTLIB_FILE)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def call_back(function: Callable[..., _T], *arguments: object) -> _T:
    """Call a function of the caller's. ``guarded`` lets any error from here pass unchanged."""
    return function(*arguments)


class LMIDesignError(Exception):
    """Every error that the toolbox raises on purpose derives from this class.

    Attributes
    ----------
    subject
        The name of the argument whose value was refused, or None.

    Examples
    --------
    >>> import lmi_design as ld
    >>> try:
    ...     ld.examples.dc_motor(dt=-1)
    ... except ld.LMIDesignError as error:
    ...     print(str(error).split(',')[0])
    dt must be a finite number greater than 0
    """

    subject: str | None = None

    @property
    def arguments(self) -> tuple[str, ...]:
        """The names of the arguments that are at fault, or that the remedy advises."""
        advised = [name for mark in MARK.findall(str(self)) for name in marked_arguments(mark)]
        return tuple(dict.fromkeys(filter(None, [self.subject, *advised])))


def checks_argument(
    check: Callable[Concatenate[str, _P], _T],
) -> Callable[Concatenate[str, _P], _T]:
    """Decorate a check whose first parameter names an argument, which becomes its errors' subject.

    A phrase names no argument, unless it is a name with a remark in brackets.
    """

    @functools.wraps(check)
    def checked(name: str, /, *args: _P.args, **keywords: _P.kwargs) -> _T:
        try:
            return check(name, *args, **keywords)
        except LMIDesignError as error:
            if (argument := name.partition(" (")[0]).isidentifier():
                error.subject = argument
            raise

    return checked


class PlantError(LMIDesignError, ValueError):
    """The plant is malformed, or breaks an assumption of the method.

    It is also a ``ValueError``.

    Examples
    --------
    >>> import lmi_design as ld
    >>> try:
    ...     ld.Plant(0.5, 1, 1, R=0)
    ... except ld.PlantError as error:
    ...     print(str(error).split('.')[0])
    R is singular
    """


class ArgumentError(LMIDesignError, ValueError):
    """An argument other than the plant is out of range, or does not suit the method.

    An example is δ ≤ 1. It is also a ``ValueError``.

    Examples
    --------
    >>> import lmi_design as ld
    >>> try:
    ...     ld.synthesize(ld.examples.dc_motor(), 0.9)
    ... except ld.ArgumentError as error:
    ...     print(str(error).split(',')[0])
    delta must be a finite number greater than 1
    """


class FileError(LMIDesignError, ValueError):
    """A file cannot be read or written.

    It is also a ``ValueError``.

    Examples
    --------
    >>> import lmi_design as ld
    >>> try:
    ...     ld.load_design("absent.json")
    ... except ld.FileError as error:
    ...     print(str(error).split('. ')[0])
    absent.json does not exist
    """


class NumericalError(LMIDesignError):
    """A result cannot be confirmed in double precision, or the memory ran out.

    Examples
    --------
    >>> import lmi_design as ld
    >>> try:
    ...     ld.synthesize(ld.examples.dc_motor(), 1.03, method="determinant")
    ... except ld.NumericalError as error:
    ...     print(str(error).split(' (')[0])
    Gamma is numerically singular
    """


class MissingPackageError(LMIDesignError, ImportError):
    """The method ``to_pandas()`` was called, but pandas is not installed.

    It is also an ``ImportError``.

    Examples
    --------
    >>> import lmi_design as ld
    >>> issubclass(ld.MissingPackageError, ImportError)
    True
    """


class VerificationError(LMIDesignError):
    """A claim of a design does not hold when it is recomputed from the design's matrices.

    Examples
    --------
    >>> import lmi_design as ld
    >>> try:
    ...     ld.evaluate(ld.examples.dc_motor(), ld.Detector(0.5, 0.1, 0.1)).verify()
    ... except ld.VerificationError as error:
    ...     print(str(error).split(' (')[0])
    The design fails verification: residual grows at delta
    """


class InfeasibleError(LMIDesignError):
    """No design was found that meets the request.

    Parameters
    ----------
    message
        The cause and the remedy.
    proved, relax_factor
        The values of the attributes below.

    Attributes
    ----------
    proved
        True if a bound proves that no design exists. False if the search only failed to find one.
    relax_factor
        A factor on the caps ``max_injection_rms`` at which a design was found, or None.

    Examples
    --------
    >>> import lmi_design as ld
    >>> try:
    ...     ld.synthesize(ld.examples.dc_motor(), 1.03, max_injection_rms=1)
    ... except ld.InfeasibleError as error:
    ...     print(str(error).split(':')[0])
    Proved impossible
    """

    def __init__(
        self, message: str, proved: bool = False, relax_factor: float | None = None
    ) -> None:
        super().__init__(message)
        self.proved = proved
        self.relax_factor = relax_factor


class NoPathError(InfeasibleError, PlantError):
    """No input reaches any output, so no injected signal can show in the residual.

    That holds exactly if ``proved`` is true, and otherwise to working precision. The error is both
    an :class:`InfeasibleError` and a :class:`PlantError`.

    Parameters
    ----------
    message, proved, relax_factor
        As for :class:`InfeasibleError`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> try:
    ...     ld.synthesize(ld.Plant(0.5, 0, 1), 1.03)
    ... except ld.NoPathError as error:
    ...     print(str(error).split(':')[0])
    Proved impossible
    """


class ExcitationError(ArgumentError):
    """A log gives no model, because it has too little excitation of some input.

    The attributes describe an experiment that would help: add a probe with a random sign to each
    such input, and record a new log.

    Parameters
    ----------
    message
        The cause, and what to record.
    probe, hold, steps
        The values of the attributes below.

    Attributes
    ----------
    probe
        The amplitude of the probe for each such input, by the input's index.
    hold
        The number of steps for which to hold each random sign.
    steps
        The number of steps to record.

    Examples
    --------
    >>> import lmi_design as ld
    >>> try:
    ...     ld.identify(*ld.examples.heater_log(3000, setpoints=False), dt=1)
    ... except ld.ExcitationError as error:
    ...     print(str(error).split(':')[0])
    The log has too little excitation of input 0
    """

    def __init__(
        self, message: str, probe: dict[int, float] | None = None, hold: int = 0, steps: int = 0
    ) -> None:
        super().__init__(message)
        self.probe, self.hold, self.steps = probe or {}, hold, steps
