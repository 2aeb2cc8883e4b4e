"""Load a plant from a file in any supported format, and save one as JSON."""

from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from ..errors import FileError
from ..model.inputs import Matrix, PerActuator
from ..model.plant import Noise, Plant, as_plant
from .access import FileName, as_path
from .formats.json_text import write_json
from .plant_json import encode_plant
from .reading import read_plant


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
    Q, R, W, U, G, Wy, delay, noise, u0, y0, drift, sensor_drift, u_min, u_max
        As for :meth:`Plant.from_continuous`. They override the values in the file.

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
    given: dict[str, Any] = {"u_min": u_min, "u_max": u_max}
    given |= {"Q": Q, "R": R, "W": W, "U": U, "G": G, "Wy": Wy, "delay": delay, "noise": noise}
    given |= {"u0": u0, "y0": y0, "drift": drift, "sensor_drift": sensor_drift}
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
