"""Decide whether plain matrices are continuous or discrete, and find their sample period."""

from typing import Any

import numpy as np
import scipy.linalg

from ..._numerics.process_state import quiet
from ..._numerics.values import Array
from ...errors import PlantError
from ...model import checks
from ...model.linear import LinearModel
from .scope import Scope, described, has_shape

_BOOLEANS = {"true": True, "false": False, "1": True, "0": False}
UNSTATED = (
    "nothing says whether the model is continuous or discrete. Pass `continuous=True` and "
    "`dt=`, or `continuous=False`."
)

# Sampling puts the poles in or just outside the unit circle, and mostly towards 1.
_DISCRETE_MAX_MODULUS = 1.05
_DISCRETE_MIN_MEAN_REAL = 0.3

# Signs of a continuous model. One is that all poles lie in the left half-plane.
_AXIS_TOLERANCE = 1e-6  # a real part up to this share of the largest pole is on the imaginary axis
_MIN_MEAN_DECAY = 1e-3  # the mean real part must be negative by this share of the largest pole
_MIN_POLE_SHARE = 1e-4  # poles below this share of A's largest entry may be zeros with round-off
# The other signs are poles that sampling hardly ever gives.
_MOST_NEGATIVE_DISCRETE_POLE = -1.001
_LARGEST_DISCRETE_POLE = 20

# A matrix is A sampled if it is this near, as a share of the distance from exp(A dt) to I.
_SAMPLED_TOLERANCE = 1e-4


def _scalar(scope: Scope, role: str, name: str) -> Any:
    """Load a single value. In a workspace, warn and return None for a variable that is not one."""
    variable = scope[name]
    is_number = not variable.kind and has_shape(variable, (1, 1))
    usable = is_number or (variable.kind == "text" and role != "dt")
    if role not in scope.choices and scope.workspace and not usable:
        scope.warnings.append(f"ignored {name!r}, which is {described(variable)}, not one number.")
        return None
    value = scope.take(role, name)
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=object)
    if array.size != 1:
        raise PlantError(f"{name} has shape {array.shape}. Give a single value.")
    return array.item()


def _names(scope: Scope, role: str, *spellings: str) -> list[str]:
    """Return the variable that the caller chose for a role, or else those with its usual names."""
    if role in scope.choices:
        chosen = scope.choices[role]
        return [chosen] if chosen else []
    return [name for spelling in spellings for name in scope.spellings(spelling)[:1]]


class TimeBase:
    """What the file and the caller say about the time base.

    ``asked`` and ``dt`` are the caller's arguments. ``flag`` is the file's variable ``continuous``,
    and ``periods`` holds its sample periods by name. ``doubtful`` says that the file has a variable
    ``ts`` that may or may not be the period.
    """

    def __init__(self, scope: Scope, continuous: bool | None, dt: float | None) -> None:
        self.scope, self.asked, self.dt = scope, continuous, dt
        names = _names(scope, "dt", "dt", "Ts", "T_s")
        # Beside upper-case matrices, ts is as likely to be a settling time as a period.
        self.doubtful = bool(
            "ts" in names and "dt" not in scope.choices and {"A", "Ad", "Phi"} & scope.own.keys()
        )
        self.periods = {
            x: _scalar(scope, "dt", x) for x in names if not (self.doubtful and x == "ts")
        }
        self.periods = {name: x for name, x in self.periods.items() if x is not None}
        self.flag = None
        for name in _names(scope, "continuous", "continuous"):
            said = _scalar(scope, "continuous", name)
            text = f"{said:g}" if isinstance(said, float) else str(said).strip().lower()
            if said is not None and text not in _BOOLEANS:
                raise PlantError(f"continuous is {said!r:.40}. Give true or false.")
            self.flag = _BOOLEANS.get(text)
        for role in ("dt", "continuous"):
            scope.rows.pop(role, None)

    def _stated_time_bases(self) -> set[bool]:
        """Return {True} if the file says continuous, {False} if discrete, or else the empty set.

        A period of 0 means continuous. MATLAB's -1 and python-control's True mean discrete, with an
        unknown period.
        """
        special = {x == 0 for x in self.periods.values() if x is True or x in (0, -1)}
        claims = special if self.flag is None else special | {self.flag}
        if len(claims) > 1:
            raise PlantError(
                "dt, Ts and continuous contradict each other. Keep the one that is right."
            )
        return claims

    @property
    def continuous(self) -> bool | None:
        """Whether the model is continuous, or None if neither the file nor the caller says."""
        claims = self._stated_time_bases()
        if self.asked is not None and claims - {self.asked}:
            raise PlantError(
                f"the file says that the model is {'discrete' if self.asked else 'continuous'}, "
                "and the caller says that it is not. Leave out `continuous=`, or correct the file."
            )
        return claims.pop() if claims else self.asked

    def period(self, continuous: bool | None) -> tuple[float | None, str]:
        """Return the file's sample period, if it has one, and the name of its variable."""
        given = {k: x for k, x in self.periods.items() if x is not True and x not in (0, -1)}
        if not given or (continuous and self.dt is not None):
            return None, ""
        if len({checks.period(x) for x in given.values()}) > 1:
            readings = [(f"For {x:g}", self.scope.how({"dt": name})) for name, x in given.items()]
            raise self.scope.two_readings(f"{' and '.join(given)} contradict each other", *readings)
        name = next(iter(given))
        return checks.period(given[name]), name

    def weigh_doubtful_period(self, A: Array | None) -> None:
        """Take a variable ``ts`` as the period only if the rest of the file supports that."""
        scope = self.scope
        if (
            not self.doubtful
            or any(x is True or x != 0 for x in self.periods.values())
            or self.dt is not None
        ):
            return
        stated = self.continuous is not None and not scope.workspace
        if stated or (A is not None and not self.continuous and _plainly_discrete(A)):
            value = _scalar(scope, "dt", "ts")
            scope.rows.pop("dt", None)
            if value is not None:
                self.periods["ts"] = value
            if scope.workspace and value is not None:
                scope.warnings.append(
                    f"took 'ts' as the sample period. If it is not, pass {scope.how({'dt': None})}."
                )
        else:
            scope.warnings.append(
                f"ignored 'ts'. If it is the sample period, pass {scope.how({'dt': 'ts'})}."
            )


def _plainly_discrete(A: Array) -> bool:
    """Whether the poles lie in the unit circle and towards 1, which is rare in continuous time."""
    poles = np.linalg.eigvals(A)
    inside = np.abs(poles).max() < _DISCRETE_MAX_MODULUS
    return bool(inside and poles.real.mean() > _DISCRETE_MIN_MEAN_REAL)


def looks_continuous(A: Array) -> bool:
    """Whether the poles are typical of a continuous model, and unlikely for a sampled one."""
    poles = np.linalg.eigvals(A)
    size = np.abs(poles).max()
    in_left_half_plane = (
        poles.real.max() <= _AXIS_TOLERANCE * size
        and poles.real.mean() < -_MIN_MEAN_DECAY * size
        and size > _MIN_POLE_SHARE * np.abs(A).max()
    )
    too_large = poles.real.min() < _MOST_NEGATIVE_DISCRETE_POLE or size > _LARGEST_DISCRETE_POLE
    return bool(in_left_half_plane or too_large)


def sampled_twin(
    scope: Scope, A: Array, period: float, objects: dict[str, LinearModel]
) -> str | None:
    """Return a phrase that names the evidence that A is continuous, or None if there is none.

    The evidence is a continuous object with the same A, or a matrix that equals A sampled at
    ``period``, exactly or by Euler's method.
    """
    n = len(A)
    matrices = {name: scope.numbers(name, (n, n)) for name in scope.free(*scope.visible) if n > 1}
    for name, model in objects.items():
        if model.continuous and np.array_equal(model.A, A):
            return f"{name!r:.40} is a continuous model with the same A"
        matrices[name] = None if model.continuous or model.A.shape != A.shape else model.A
    others = {name: x for name, x in matrices.items() if x is not None}
    if not others:
        return None
    with quiet():
        sampled = scipy.linalg.expm(A * period)
        size = np.abs(sampled - np.eye(n)).max()
        for name, x in others.items():
            euler = np.abs(x - np.eye(n) - A * period).max()
            if min(np.abs(x - sampled).max(), euler) < _SAMPLED_TOLERANCE * min(size, 1e100):
                return f"{name!r:.40} is that A sampled at {period:g}"
    return None
