"""Decide whether loose matrices are continuous or discrete, and at what period."""

from typing import Any

import numpy as np
import scipy.linalg

from ..._numerics.silence import quiet
from ..._numerics.values import Array
from ...errors import PlantError
from ...model import checks
from ...model.linear import LinearModel
from .scope import Scope, described, has_shape

_FLAGS = {"true": True, "false": False, "1": True, "0": False}
UNSTATED = (
    "nothing says whether the model is continuous or discrete. Pass continuous=True and "
    "dt (--continuous --dt), or continuous=False (--discrete)."
)


def _scalar(scope: Scope, role: str, name: str) -> Any:
    variable = scope[name]
    single = variable.kind == "text" or (not variable.kind and has_shape(variable, (1, 1)))
    if (
        role not in scope.choices
        and scope.workspace
        and not (single and (role != "dt" or not variable.kind))
    ):
        scope.warnings.append(f"ignored {name!r}, which is {described(variable)}, not one number.")
        return None
    value = scope.take(role, name)
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=object)
    if array.size != 1:
        raise PlantError(f"{name} has shape {array.shape}. Give a single value.")
    return array.item()


def _names(scope: Scope, role: str, *spellings: str) -> list[str]:
    if role in scope.choices:
        return [name for name in [scope.choices[role]] if name]
    return [name for spelling in spellings for name in scope.spellings(spelling)[:1]]


class TimeBase:
    """What the file and the caller say. ``continuous`` is None while nothing does."""

    def __init__(self, scope: Scope, continuous: bool | None, dt: float | None) -> None:
        self.scope, self.asked, self.dt = scope, continuous, dt
        names = _names(scope, "dt", "dt", "Ts", "T_s")
        # Beside upper-case matrices, ts is as likely to be a settling time as a period.
        self.doubtful = (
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
            if said is not None and text not in _FLAGS:
                raise PlantError(f"continuous is {said!r:.40}. Give true or false.")
            self.flag = _FLAGS.get(text)
        for role in ("dt", "continuous"):
            scope.rows.pop(role, None)

    def _claims(self) -> set[bool]:
        """A period of 0 means continuous. MATLAB's -1 and python-control's True mean unknown."""
        special = {x == 0 for x in self.periods.values() if x is True or x in (0, -1)}
        claims = special if self.flag is None else special | {self.flag}
        if len(claims) > 1:
            raise PlantError(
                "dt, Ts and continuous contradict each other. Keep the one that is right."
            )
        return claims

    @property
    def continuous(self) -> bool | None:
        """What is said outright."""
        claims = self._claims()
        if self.asked is not None and claims - {self.asked}:
            raise PlantError(
                f"the file says that the model is {'discrete' if self.asked else 'continuous'}, "
                "and the caller says that it is not. Leave out continuous=, or correct the file."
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
        """Take a lone ts as the period only where the rest of the file bears that out."""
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
            self.periods |= {} if value is None else {"ts": value}
            if scope.workspace and value is not None:
                scope.warnings.append(
                    f"took 'ts' as the sample period. If it is not, pass {scope.how({'dt': None})}."
                )
        else:
            scope.warnings.append(
                f"ignored 'ts'. If it is the sample period, pass {scope.how({'dt': 'ts'})}."
            )


def _plainly_discrete(A: Array) -> bool:
    """Whether the poles lie in the unit circle and towards 1, as a continuous model's hardly do."""
    poles = np.linalg.eigvals(A)
    return bool(np.abs(poles).max() < 1.05 and poles.real.mean() > 0.3)


def looks_continuous(A: Array) -> bool:
    """Whether the poles lie where sampling hardly ever puts them, but a continuous model's do."""
    poles = np.linalg.eigvals(A)
    size = np.abs(poles).max()
    left = poles.real.max() <= 1e-6 * size and poles.real.mean() < -1e-3 * size
    return bool((left and size > 1e-4 * np.abs(A).max()) or poles.real.min() < -1.001 or size > 20)


def sampled_twin(
    scope: Scope, A: Array, period: float, objects: dict[str, LinearModel]
) -> str | None:
    """Return what shows that A is continuous: its exponential, or a continuous model made of it."""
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
            if min(np.abs(x - sampled).max(), euler) < 1e-4 * min(size, 1e100):
                return f"{name!r:.40} is that A sampled at {period:g}"
    return None
