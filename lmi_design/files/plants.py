"""Plant files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.linalg import guarded
from ..errors import ArgumentError, FileError, LMIDesignError, PlantError, warn
from ..model import checks
from ..model.checks import Matrix, checked_names
from ..model.linear import LinearModel
from ..model.plant import Noise, Plant, as_plant, plant_from_model
from ..model.scalars import PerActuator
from .access import FileName, as_path
from .formats.containers import file_variables
from .model_objects import READABLE, object_model, object_offsets
from .plant_json import NAMES, encode_plant, with_timing
from .roles.matrices import Found, Matrices, choose, feedthrough, find_system
from .roles.scope import Scope, checked_choices
from .roles.time_base import UNSTATED, TimeBase, looks_continuous, sampled_twin
from .roles.weights import MEANINGS, read_extras, read_site, read_weights
from .saving import write_json

# --------------------------------------------------------------------------------------------------
# Read a plant file, and record which variable each part of the plant came from.

# "Loose" matrices are plain variables A, B and C, as opposed to a model object such as an ss.
_MAX_OBJECTS_COMPARED = 12  # limits the time spent opening objects to compare with loose matrices
_MAX_MODELS_NAMED = 5  # a message names at most this many other models, to stay readable


@dataclass(frozen=True)
class Reading:
    """What was read from a plant file, before the plant is built.

    Attributes
    ----------
    file, model
        The file, and the model in it.
    options
        The other arguments for the plant, such as its weights and its period.
    rows
        For each role, a text that says where its value came from.
    unsettled
        The error message if the time base or the period is still unknown, or else None.
    timing
        The record of added states, if :func:`save_plant` wrote one.
    """

    file: Path
    model: LinearModel
    options: dict[str, Any]
    rows: dict[str, str]
    unsettled: str | None
    timing: dict[str, Any] | None

    def plant(self) -> Plant:
        """Return the discrete plant."""
        with _errors_naming(self.file):
            if self.unsettled:
                raise PlantError(self.unsettled)
            plant = plant_from_model(Plant, self.model, **self.options)
        with suppress(TypeError, ArgumentError):  # "timing" may be another program's variable
            return with_timing(plant, None if plant.timing else self.timing)
        return plant

    def __str__(self) -> str:
        rows = (f"  {role:<16}{text}" for role, text in self.rows.items())
        return "\n".join([f"Read from {self.file}", *rows])


@contextmanager
def _errors_naming(file: Path) -> Iterator[None]:
    """Put the file's name before the message of any error that lacks it."""
    try:
        yield
    except (PlantError, FileError) as error:
        if str(file) in str(error):
            raise
        raise type(error)(f"{file}: {error}") from error


@guarded("reading the plant")
def read_plant(
    path: FileName,
    *,
    system: str | None = None,
    variables: Any = None,
    dt: float | None = None,
    continuous: bool | None = None,
    **given: Any,
) -> Reading:
    """Read a file. The arguments are those of ``load_plant``."""
    file, choices = as_path(path), checked_choices(variables)
    if not isinstance(continuous, bool | np.bool_ | int | None) or continuous not in (None, 0, 1):
        raise ArgumentError(
            f"continuous must be True, False or None, not {checks.shown(continuous)}."
        )
    continuous = None if continuous is None else bool(continuous)
    given = {role: value for role, value in given.items() if value is not None}
    if twice := given.keys() & {role for role, name in choices.items() if name}:
        role = next(iter(twice))
        raise ArgumentError(f"{role} is given both as a value and in variables. Give it once.")
    top, workspace = file_variables(file)
    if {"A_tilde", "M_tilde", "K_tilde"} <= top.keys():
        workspace = False  # this is the toolbox's own export, which holds no unrelated variables
    with _errors_naming(file):
        found, others = find_system(top, system, choices)
        scope = Scope(found.levels, choices, workspace)
        if found.name:
            scope.rows["system"] = str(found)
        if found.model is None:
            model, dt, unsettled = _loose_model(scope, others, continuous, dt)
        else:
            model, dt, unsettled = _object_model(scope, found, continuous, dt, given)
        extras = read_extras(scope, model, given, loose=found.model is None)
        if "E" in extras:
            model = replace(
                model,
                E=LinearModel.of(model.A, model.B, model.C, E=extras.pop("E"), continuous=False).E,
            )
        options = (
            extras | _offsets(scope, found, model, given) | read_site(scope, model, given) | given
        )
        G = model.noise_input(options.get("G"))
        options |= read_weights(scope, model, len(model.A) if G is None else G.shape[1], given)
    for message in scope.warnings:
        warn(f"{file}: {message}")
    stored = top["timing"].members() if "timing" in top and not workspace else {}
    timing = {name: x.load() for name, x in stored.items()} or None
    rows = _rows(scope, options, given)
    for key, count in zip(NAMES, (model.m, len(model.C)), strict=True):
        if key in top and not workspace:
            with suppress(LMIDesignError):  # names are optional, so invalid ones are ignored
                options[key] = checked_names(key, top[key].load(), count)
    return Reading(file, model, options | {"dt": dt}, rows, unsettled, timing)


# The model, its sample period, and the message for ``Reading.unsettled``.
Timed = tuple[LinearModel, float | None, str | None]


def _loose_model(scope: Scope, others: list[Found], asked: bool | None, dt: float | None) -> Timed:
    """Read a model from loose matrices, and decide its time base.

    ``asked`` is the caller's ``continuous``, and ``others`` are the other models in the file.
    """
    time = TimeBase(scope, asked, dt)
    matrices = choose(scope, time.continuous)
    scope.upper_case = not any(name.islower() for name in matrices.names)
    A, B, C = checks.state_space("ABC", *map(scope.take, "ABC", matrices.names))
    model = LinearModel.of(
        A, B, C, feedthrough(scope, matrices, len(C), B.shape[1]), continuous=False
    )
    time.weigh_doubtful_period(A)
    objects = _readable_objects(others)
    continuous, (period, source) = time.continuous, time.period(time.continuous)
    reason = "as the caller says" if asked is not None else "as the file says"
    if matrices.discrete:
        if continuous and asked and "A" not in scope.choices:
            raise PlantError(
                f"{matrices} name a discrete model, and the caller says that it is continuous. "
                f"Leave out `continuous=`, or to insist, pass {scope.how(matrices.choices)} too."
            )
        if not (continuous and asked):
            continuous, reason = False, f"as the names {matrices} say"
    elif not continuous:
        step = period or checks.period(dt) or np.nan
        evidence = sampled_twin(scope, A, step, objects)
        if _continuous_by_evidence(scope, matrices, evidence, continuous, others):
            continuous, reason = True, f"since {evidence}"
        if continuous is None and period is not None:
            continuous, reason = False, f"as a positive {source} implies"
    _warn_of_other_models(scope, matrices, others, objects, model)
    if continuous is None:
        scope.rows["time base"] = (
            "not stated: pass `continuous=True` and `dt=`, or `continuous=False`"
        )
        other_choices = [f"Or pass {x.argument}." for x in others[:_MAX_MODELS_NAMED]]
        return model, dt, " ".join([UNSTATED, *other_choices])
    if not continuous and time.flag is None and looks_continuous(A):
        scope.warnings.append(
            "the model is read as discrete, but its poles look like those of a continuous one. "
            "If it is, pass `continuous=True`."
        )
    model = replace(model, continuous=continuous, period=None if continuous else period)
    return _with_period(scope, model, reason, dt, period, source)


def _continuous_by_evidence(
    scope: Scope, matrices: Matrices, evidence: str | None, stated: bool | None, others: list[Found]
) -> bool:
    """Whether to read A as continuous, where a period alone would make it discrete.

    ``evidence`` is what shows that A is continuous, if anything does, and ``stated`` is the
    explicit time base, if there is one. Raises PlantError if both readings remain possible.
    """
    caller_chose_A = "A" in scope.choices
    if evidence is None:
        if caller_chose_A and stated is None and any(scope.free("Ad", "A_d", "Phi")):
            raise PlantError(UNSTATED)
        return False
    if caller_chose_A:
        return stated is None
    raise scope.two_readings(
        f"{matrices} would be read as discrete, but {evidence}",
        ("If they are continuous", scope.how({}, continuous=True)),
        ("If they are discrete", scope.how(matrices.choices, continuous=False)),
        *((f"For {x}", x.argument) for x in others[:_MAX_MODELS_NAMED]),
    )


def _readable_objects(others: list[Found]) -> dict[str, LinearModel]:
    """Return the state-space objects that can be read. One that cannot is skipped."""
    models = {}
    state_space = [x for x in others if x.model and x.model.kind in ("ss", "idss")]
    for other in state_space[:_MAX_OBJECTS_COMPARED]:
        with suppress(LMIDesignError):
            assert other.model is not None
            models[other.name] = object_model(other.name, other.model)
    return models


def _warn_of_other_models(
    scope: Scope,
    matrices: Matrices,
    others: list[Found],
    objects: dict[str, LinearModel],
    model: LinearModel,
) -> None:
    """Warn if the file also holds a different model, unless the caller chose the matrices."""

    def same(other: LinearModel | None) -> bool:
        if other is None or other.has_delay or other.E is not None:
            return False
        return all(np.array_equal(getattr(other, x), getattr(model, x)) for x in "ABCD")

    alternatives = [x for x in others if not x.model or x.model.kind in READABLE]
    alternatives = [x for x in alternatives if x.name and not same(objects.get(x.name))]
    if alternatives and "A" not in scope.choices:
        named = ", ".join(map(str, alternatives[:_MAX_MODELS_NAMED]))
        scope.warnings.append(
            f"read {matrices}, and not {named}. For another, pass "
            f"{alternatives[0].argument}. {scope.how(matrices.choices)} ends this warning."
        )


def _object_model(
    scope: Scope, found: Found, asked: bool | None, dt: float | None, given: dict[str, Any]
) -> Timed:
    """Read a model object, which states its own time base. ``asked`` is the caller's."""
    assert found.model is not None
    for role in ("A", "B", "C", "D", "E", "continuous"):
        if role in scope.choices:
            raise ArgumentError(f"{found} has its own {role}. Leave that out of variables.")
    model = object_model(found.name, found.model)
    if asked not in (None, model.continuous):
        raise PlantError(
            f"the file says that the model is {'discrete' if asked else 'continuous'}, and the "
            "caller says that it is not. Leave out `continuous=`."
        )
    if model.has_delay and scope.choices.get("delay", "") is None:
        model = replace(
            model, input_delay=0 * model.input_delay, output_delay=0 * model.output_delay
        )
    if model.has_delay and ("delay" in given or "delay" in scope.choices):
        raise ArgumentError(
            f"{found} has its own delays. Leave out delay, or to replace them, pass `delay=` with "
            '`variables={"delay": None}`.'
        )
    sizes = f"{len(model.A)} states, {model.m} input(s), {len(model.C)} output(s)"
    scope.rows["A, B, C, D"] = (
        f"{'a realisation of' if model.realised else 'from'} {found.name}: {sizes}"
    )
    if model.E is not None:
        scope.rows["E"] = f"from {found.name}"
    if model.has_delay:
        scope.rows["delay"] = f"from {found.name}"
    period, source = model.period, found.name
    if model.continuous and dt is None:
        time = TimeBase(scope, None, None)
        time.weigh_doubtful_period(None)
        period, source = time.period(True)
    return _with_period(scope, model, f"as {found.name} says", dt, period, source)


def _offsets(
    scope: Scope, found: Found, model: LinearModel, given: dict[str, Any]
) -> dict[str, Any]:
    """Return the operating point that an object carries, unless the caller gives another."""
    point, at_rest = object_offsets(found.model, model) if found.model else ({}, True)
    point = {k: x for k, x in point.items() if k not in given and k not in scope.choices}
    if point and not at_rest:
        scope.warnings.append(
            f"ignored the offsets of {found}, since they are not an equilibrium. Pass the "
            "operating point as `u0=` and `y0=`."
        )
        return {}
    scope.rows |= dict.fromkeys(point, f"the offset of {found.name}")
    return point


def _with_period(
    scope: Scope,
    model: LinearModel,
    reason: str,
    dt: float | None,
    period: float | None,
    source: str,
) -> Timed:
    """Choose the caller's ``dt`` or else the file's ``period``, and record the time base.

    ``reason`` says why the model is continuous or discrete, and ``source`` names the variable that
    holds ``period``.
    """
    step = period if dt is None else checks.period(dt)
    if step:
        period_text = f"a period of {step:g} s from {source if dt is None else 'the caller'}"
        if model.continuous:
            period_text = f"sampled with a zero-order hold, at {period_text}"
    elif model.continuous:
        period_text = "it needs a period: pass `dt=`"
    else:
        period_text = "the period is unknown"
    kind = "continuous" if model.continuous else "discrete"
    scope.rows["time base"] = f"{kind}, {reason}; {period_text}"
    missing = model.continuous and step is None
    advice = "A continuous system needs a sample period. Pass `dt=`, in seconds."
    return model, step, advice if missing else None


def _rows(scope: Scope, options: dict[str, Any], given: dict[str, Any]) -> dict[str, str]:
    """Return the origin of each role's value, including the defaults, with the time base last."""
    rows = dict(scope.rows)
    time = rows.pop("time base")
    if "A" in rows:
        rows.setdefault("D", "zero, by default")
    rows |= dict.fromkeys(given, "from the caller")
    for role, meaning in MEANINGS.items():
        default = "zero" if role == "W" and "Wy" in options else "the identity"
        if role != "Wy" or role in options:
            source = rows.pop(role, None) if role in options else None
            rows[role] = f"{meaning}: {source or f'{default}, by default'}"
    return rows | {"time base": time}


# --------------------------------------------------------------------------------------------------
# Load a plant from a file in any supported format, and save one as JSON.


def load_plant(
    path: FileName,
    *,
    system: str | None = None,
    variables: Mapping[str, str | None] | None = None,
    dt: float | None = None,
    continuous: bool | None = None,
    Q: Matrix | None = None,
    R: Matrix | None = None,
    W: Matrix | None = None,
    U: Matrix | None = None,
    G: Matrix | Literal["B"] | None = None,
    Wy: Matrix | None = None,
    delay: ArrayLike | None = None,
    noise: Noise | None = None,
    u0: ArrayLike | None = None,
    y0: ArrayLike | None = None,
    drift: Matrix | None = None,
    sensor_drift: Matrix | None = None,
    u_min: PerActuator | None = None,
    u_max: PerActuator | None = None,
    y_min: PerActuator | None = None,
    y_max: PerActuator | None = None,
    deadband: PerActuator | None = None,
    u_rate: PerActuator | None = None,
) -> Plant:
    """Read a plant from a MATLAB or Octave file, or from an ``.npz`` or ``.json`` file.

    The file holds a model object, or matrices under their usual names. If it can be read in two
    ways, the error shows both, with the argument that selects each. See docs/files.md.

    Parameters
    ----------
    path
        The file.
    system
        The object or struct to read, such as "sys" or "data.plant", if there are several.
    variables
        The file's variable for each role, as in ``{"A": "Ad", "W": "Q", "U": "R", "Q": None}``. A
        role is a part of the plant, named as in :class:`Plant`. None means that the role is not
        read from the file. A variable that is given a role is not also read under its own name.
    dt
        The sample period in seconds. For a continuous model it overrides the file's period.
    continuous
        Whether the model is in continuous time. It is required unless the file says.
    Q, R, W, U, G, Wy, delay, noise, u0, y0, drift, sensor_drift, u_min, u_max, y_min, y_max
        As for :meth:`Plant.from_continuous`. They override the values in the file.
    deadband, u_rate
        The same.

    Returns
    -------
    Plant
        The discrete plant.

    Examples
    --------
    >>> import pathlib
    >>> import lmi_design as ld
    >>> _ = pathlib.Path("lag.json").write_text('{"A": 0.9, "B": 1, "C": 1, "Q": 5, "dt": 0.1}')
    >>> ld.load_plant("lag.json", variables={"W": "Q"}, R=0.01).W.tolist()
    [[5.0]]
    """
    given: dict[str, Any] = {"u_min": u_min, "u_max": u_max, "y_min": y_min, "y_max": y_max}
    given |= {"Q": Q, "R": R, "W": W, "U": U, "G": G, "Wy": Wy, "delay": delay, "noise": noise}
    given |= {"u0": u0, "y0": y0, "drift": drift, "sensor_drift": sensor_drift}
    given |= {"deadband": deadband, "u_rate": u_rate}
    return read_plant(
        path, system=system, variables=variables, dt=dt, continuous=continuous, **given
    ).plant()


def save_plant(plant: Plant, path: FileName) -> None:
    """Write a plant as JSON, from which :func:`load_plant` returns an equal one.

    Parameters
    ----------
    plant
        The plant, such as one from :func:`fit_noise`.
    path
        A name that ends in ``.json``.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.save_plant(ld.examples.dc_motor(), "motor.json")
    >>> ld.load_plant("motor.json") == ld.examples.dc_motor()
    True
    """
    write_json(plant_file(path), encode_plant(as_plant(plant)) | {"continuous": False})


def plant_file(path: FileName) -> FileName:
    """Return ``path``, after checking that a plant saved under that name would load again."""
    if as_path(path).suffix.lower() != ".json":
        raise FileError(f"A plant is saved as JSON, so {path} would not load. Name it .json.")
    return path
