"""Plants to try the toolbox on, with identity weights and covariances, and a log."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ._numerics import canonical
from ._numerics.linalg import spectral_radius
from ._numerics.values import Array
from .errors import ArgumentError
from .model import checks
from .model.detector import Detector
from .model.plant import Plant

FAMILIES = ("stable", "unstable", "lightly_damped", "stiff", "non_minimum_phase", "mimo")


def heater_log(
    steps: int = 10_000, *, seed: int = 0, setpoints: bool = True
) -> tuple[Array, Array]:
    """A simulated log of a heater under a PI, with a row each second, as a trend would record it.

    The heater takes 0 to 100%, gives 0.6 °C for each, and has a time constant of 40 s and 4 s of
    dead time. The setpoint and the load each step about every ten minutes, and the sensor has noise
    and an occasional spike.

    Parameters
    ----------
    steps
        The number of rows.
    seed
        The random seed.
    setpoints
        Whether the setpoint changes. Without that, the log has too little excitation for a model.

    Returns
    -------
    tuple of ndarray
        u and y: the heater's power in percent, and the temperature in °C.

    Examples
    --------
    >>> import lmi_design as ld
    >>> u, y = ld.examples.heater_log(600)
    >>> u.shape, y.shape
    ((600, 1), (600, 1))
    """
    steps = checks.integer("steps", steps, 1, 10**7)
    rng = np.random.default_rng(checks.integer("seed", seed, 0))
    moving = checks.answer("setpoints", setpoints)
    draws = np.hstack([rng.random((steps, 3)), rng.uniform(-1, 1, (steps, 3))])
    noises, decay = rng.standard_normal((steps, 2)), np.exp(-1 / 40)
    temperature, setpoint, integral, load = 50.0, 50.0, 50.0, 0.0
    u, y = np.full(steps + 4, 50.0), np.empty(steps)
    for t in range(steps):
        new_setpoint, new_load, spike, *sizes = draws[t].tolist()
        if moving and new_setpoint < 1 / 550:
            setpoint = 50 + 6 * sizes[0]
        if new_load < 1 / 550:
            load = 4 * sizes[1]
        y[t] = temperature + 0.05 * noises[t, 0] + (spike < 1 / 1750) * (2 + sizes[2])
        error = setpoint - y[t]
        u[t + 4] = min(max(integral + 4 * error, 0), 100)
        integral = min(max(integral + 0.12 * error, 0), 100)
        heated = 20 + 0.6 * (u[t] + load + 0.5 * noises[t, 1])
        temperature = decay * temperature + (1 - decay) * heated
    return u[4:, None], y[:, None]


def dc_motor(dt: float = 0.01) -> Plant:
    """The motor of Khazraei, Kebriaei and Salmasi: angle, speed and current; voltage in.

    Parameters
    ----------
    dt
        The sample period in seconds.

    Returns
    -------
    Plant
        The angle is measured.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.examples.dc_motor()
    Plant(n=3, m=1, p=1, dt=0.01)
    """
    friction, inertia, inductance, constant, resistance = 3.5e-6, 3.23e-6, 2.75e-6, 0.0274, 4.0
    A: list[list[float]] = [
        [0, 1, 0],
        [0, -friction / inertia, constant / inertia],
        [0, -constant / inductance, -resistance / inductance],
    ]
    return Plant.from_continuous(A, [0, 0, 1 / inductance], [1, 0, 0], dt=dt)


def paper_detector() -> Detector:
    """The two-digit detector that the same paper prints for its motor.

    Returns
    -------
    Detector
        For :func:`dc_motor`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.examples.paper_detector().order
    3
    """
    A = [[0.48, -0.81, 0.02], [0.01, 0.61, -0.92], [0.89, 0.73, -0.9]]
    return Detector(A, [-0.84, -0.49, -0.81], [0.9, -0.1, 0.35])


def quadruple_tank(dt: float = 8.0, *, minimum_phase: bool = True) -> Plant:
    """Johansson's four tanks (two pumps, two level sensors) at either operating point.

    Parameters
    ----------
    dt
        The sample period in seconds.
    minimum_phase
        Which operating point.

    Returns
    -------
    Plant
        In deviations from that point.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.examples.quadruple_tank()
    Plant(n=4, m=2, p=2, dt=8.0)
    """
    area, outlet = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    if minimum_phase:
        level, pump, valve = [12.4, 12.7, 1.8, 1.4], [3.33, 3.35], [0.70, 0.60]
    else:
        level, pump, valve = [12.6, 13.0, 4.8, 4.9], [3.14, 3.29], [0.43, 0.34]
    outflow = outlet * np.sqrt(981 / (2 * np.array(level)))
    A = (np.eye(4, k=2) - np.eye(4)) * outflow / area[:, None]
    split = np.array([[valve[0], 0], [0, valve[1]], [0, 1 - valve[1]], [1 - valve[0], 0]])
    return Plant.from_continuous(A, split * pump / area[:, None], 0.5 * np.eye(2, 4), dt=dt)


def lightly_damped(dt: float = 0.2) -> Plant:
    """A mass on a spring with 2% damping and a velocity sensor.

    Up to δ = 1.1 its cheapest detector needs a complex pair.

    Parameters
    ----------
    dt
        The sample period in seconds.

    Returns
    -------
    Plant
        Its states are the position and the velocity.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.synthesize(ld.examples.lightly_damped(), 1.05).detector.order
    2
    """
    return Plant.from_continuous([[0.0, 1.0], [-1.0, -0.04]], [0, 1], [0, 1], dt=dt)


NAMED: dict[str, Callable[..., Plant]] = {
    "dc_motor": dc_motor,
    "quadruple_tank": quadruple_tank,
    "lightly_damped": lightly_damped,
}


def random_plant(
    n: int = 4, m: int | None = None, p: int | None = None, *, seed: int = 0, family: str = "stable"
) -> Plant:
    """Draw a plant with ``n`` states from one of ``FAMILIES``; a seed fixes the plant.

    It has one input and one output unless ``m`` and ``p`` say otherwise, or two to four of each
    in the "mimo" family. A "non_minimum_phase" plant has a zero outside the unit circle from
    its first input to every output.

    Parameters
    ----------
    n, m, p
        The numbers of states, inputs and outputs.
    seed, family
        Which plant.

    Returns
    -------
    Plant
        Discrete, with an unknown period.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.examples.random_plant(5, 2, 3, seed=1)
    Plant(n=5, m=2, p=3, dt=None)
    """
    if family not in FAMILIES:
        raise ArgumentError(f"There is no family {family!r}. Choose from {', '.join(FAMILIES)}.")
    n = checks.integer("n", n, 2 if family == "non_minimum_phase" else 1, checks.MAX_STATES)
    rng = np.random.default_rng([checks.integer("seed", seed, 0), FAMILIES.index(family)])
    usual = rng.integers(2, 5, 2) if family == "mimo" else (1, 1)
    m = checks.integer("m", usual[0] if m is None else m, 1, checks.MAX_STATES)
    p = checks.integer("p", usual[1] if p is None else p, 1, checks.MAX_STATES)
    A = _random_dynamics(rng, n, family)
    B, C = rng.standard_normal((n, m)), rng.standard_normal((p, n))
    if family == "non_minimum_phase":
        blocked = np.linalg.solve(rng.uniform(1.2, 3) * np.eye(n) - A, B[:, 0])
        C -= np.outer(C @ blocked, blocked) / (blocked @ blocked)
    return Plant(A, B, C)


def _random_dynamics(rng: np.random.Generator, n: int, family: str) -> Array:
    if family == "stiff":
        modal = np.diag(np.exp(-np.geomspace(1e-3, 30, n) * rng.uniform(0.5, 2, n)))
    elif family == "lightly_damped":
        poles = rng.uniform(0.97, 0.999, n) * np.exp(1j * rng.uniform(0.1, 3, n))
        pairs = [[[z.real, -z.imag], [z.imag, z.real]] for z in poles[: (n + 1) // 2]]
        modal = scipy.linalg.block_diag(*pairs)[:n, :n]
    else:
        A = rng.standard_normal((n, n))
        radius = rng.uniform(1.01, 1.2) if family == "unstable" else rng.uniform(0.5, 0.98)
        return A * radius / spectral_radius(A)
    rotation = canonical.qr(rng.standard_normal((n, n)))[0]
    return rotation @ modal @ rotation.T
