"""Example plants with identity weights and covariances, a published generator, and a log."""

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
"""The families from which :func:`random_plant` can draw."""

# The events in the heater's log, as probabilities per step of one second.
_STEP_PROBABILITY = 1 / 550  # a new setpoint, or a new load: about every ten minutes
_SPIKE_PROBABILITY = 1 / 1750  # a sensor spike: about every half hour


def heater_log(
    steps: int = 10_000, *, seed: int = 0, setpoints: bool = True
) -> tuple[Array, Array]:
    """Return a simulated log of a heater under a PI controller, with one row per second.

    The heater's power runs from 0 to 100%. Its gain is 0.6 °C per percent, its time constant is 40
    s, and its dead time is 4 s. The setpoint and the load each step about every ten minutes, and
    the sensor has noise and an occasional spike.

    Parameters
    ----------
    steps
        The number of rows.
    seed
        The random seed.
    setpoints
        Whether the setpoint changes. If it does not, the log has too little excitation to identify
        a model.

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
    setpoint_changes = checks.answer("setpoints", setpoints)
    # At each step, three draws decide whether a new setpoint, a new load and a spike occur, and
    # three more give their sizes.
    draws = np.hstack([rng.random((steps, 3)), rng.uniform(-1, 1, (steps, 3))])
    noises, decay = rng.standard_normal((steps, 2)), np.exp(-1 / 40)
    temperature, setpoint, integral, load = 50.0, 50.0, 50.0, 0.0
    u, y = np.full(steps + 4, 50.0), np.empty(steps)
    for t in range(steps):
        setpoint_draw, load_draw, spike_draw, *sizes = draws[t].tolist()
        if setpoint_changes and setpoint_draw < _STEP_PROBABILITY:
            setpoint = 50 + 6 * sizes[0]
        if load_draw < _STEP_PROBABILITY:
            load = 4 * sizes[1]
        y[t] = temperature + 0.05 * noises[t, 0]
        if spike_draw < _SPIKE_PROBABILITY:
            y[t] += 2 + sizes[2]
        error = setpoint - y[t]
        u[t + 4] = min(max(integral + 4 * error, 0), 100)  # it acts after the dead time
        integral = min(max(integral + 0.12 * error, 0), 100)
        steady_temperature = 20 + 0.6 * (u[t] + load + 0.5 * noises[t, 1])
        temperature = decay * temperature + (1 - decay) * steady_temperature
    return u[4:, None], y[:, None]


def dc_motor(dt: float = 0.01) -> Plant:
    """Return the DC motor of the paper by Khazraei, Kebriaei and Salmasi.

    Parameters
    ----------
    dt
        The sample period in seconds.

    Returns
    -------
    Plant
        Its states are the angle, the speed and the current. The input is the voltage, and the
        output is the angle.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.examples.dc_motor()
    Plant(n=3, m=1, p=1, dt=0.01)
    """
    friction = 3.5e-6
    inertia = 3.23e-6
    inductance = 2.75e-6
    motor_constant = 0.0274
    resistance = 4.0
    A: list[list[float]] = [
        [0, 1, 0],
        [0, -friction / inertia, motor_constant / inertia],
        [0, -motor_constant / inductance, -resistance / inductance],
    ]
    return Plant.from_continuous(A, [0, 0, 1 / inductance], [1, 0, 0], dt=dt)


def paper_detector() -> Detector:
    """Return the generator that Khazraei, Kebriaei and Salmasi give for their DC motor.

    Its entries have two decimals, as in the paper.

    Returns
    -------
    Detector
        A generator of order 3 for :func:`dc_motor`.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.examples.paper_detector().order
    3
    """
    A = [[0.48, -0.81, 0.02], [0.01, 0.61, -0.92], [0.89, 0.73, -0.9]]
    return Detector(A, [-0.84, -0.49, -0.81], [0.9, -0.1, 0.35])


def quadruple_tank(dt: float = 8.0, *, minimum_phase: bool = True) -> Plant:
    """Return Johansson's quadruple-tank process, which has two pumps and two level sensors.

    Parameters
    ----------
    dt
        The sample period in seconds.
    minimum_phase
        True for the minimum-phase operating point, and False for the non-minimum-phase one.

    Returns
    -------
    Plant
        The linearised model, in deviations from the operating point.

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
    """Return a mass on a spring with 2% damping and a velocity sensor.

    Up to δ = 1.1, the generator with the least loss needs a complex pair of growing modes.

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
    """Draw a random plant from a family. The same seed gives the same plant.

    It has one input and one output unless ``m`` and ``p`` say otherwise, or two to four of each in
    the "mimo" family. A "non_minimum_phase" plant has a zero outside the unit circle from its first
    input to every output.

    Parameters
    ----------
    n, m, p
        The numbers of states, inputs and outputs.
    seed
        The random seed.
    family
        "stable", "unstable", "lightly_damped", "stiff", "non_minimum_phase" or "mimo".

    Returns
    -------
    Plant
        A discrete plant with an unknown sample period.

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
    default_sizes = rng.integers(2, 5, 2) if family == "mimo" else (1, 1)
    m = checks.integer("m", default_sizes[0] if m is None else m, 1, checks.MAX_STATES)
    p = checks.integer("p", default_sizes[1] if p is None else p, 1, checks.MAX_STATES)
    A = _random_dynamics(rng, n, family)
    B, C = rng.standard_normal((n, m)), rng.standard_normal((p, n))
    if family == "non_minimum_phase":
        # Make C orthogonal to (zI − A)⁻¹ times the first column of B, so that z is a zero.
        zero_direction = np.linalg.solve(rng.uniform(1.2, 3) * np.eye(n) - A, B[:, 0])
        C -= np.outer(C @ zero_direction, zero_direction) / (zero_direction @ zero_direction)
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
