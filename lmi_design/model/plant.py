"""The plant, with its noise and its cost."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._numerics.values import Array, Value, assign
from ..errors import LMIDesignError, PlantError, warn
from .checks import Matrix, Names, System, system_names
from .discretise import Timing, discretise, site_fields
from .kalman import Kalman, Walks, solve_filter
from .linear import LinearModel
from .lqg import LQG, Regulator, Targets, join
from .realisation import linear_model, rebalanced
from .scalars import PerActuator

Noise = Literal["per_step", "intensity"]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Plant(Value):
    """A plant is a discrete linear model with its noise covariances and its cost weights.

    The model is x⁺ = Ax + Bu + w, y = Cx + v, and the cost per step is 𝔼[xᵀWx + uᵀUu]. The
    arguments ``D``, ``E``, ``G``, ``Wy`` and ``delay`` are absorbed into A, B, C, Q, R, W and U,
    which the plant keeps as read-only arrays. Feedthrough and dead time add states after the
    model's own. See docs/models.md.

    Parameters
    ----------
    A, B, C
        The state, input and output matrices, as arrays, lists or sparse matrices. A 1-D ``B`` is
        one input, and a 1-D ``C`` is one output.
    D
        The feedthrough. No controller can read a y that depends on the u that it has yet to
        compute. So the input computed from y(t) acts from step t + 1, unless ``delay`` already
        keeps y(t) from depending on u(t).
    Q, R
        The covariances per step of the process noise w (semidefinite) and the sensor noise v
        (definite). Each is a scalar, a diagonal or a matrix, and the identity by default.
    W, U
        The weights on the state (semidefinite) and on the input (definite). Each is a scalar, a
        diagonal or a matrix, and the identity by default.
    dt
        The sample period in seconds, if known.
    G
        The matrix through which the process noise enters, or "B" for noise at the inputs. ``Q``
        then has one row per column of ``G``.
    Wy
        A weight on the noise-free outputs. It adds to ``W``, whose default becomes zero.
    delay
        The dead time at the inputs, as one value or one per input. It is in seconds, or in steps if
        there is no ``dt``, and must be a whole number of periods.
    E
        An invertible descriptor matrix, as in E x⁺ = Ax + Bu + Gw.
    N
        A cross term in the cost or between the two noises. It must be zero.
    u0, y0
        The operating point, which is the absolute input and output where the model's u and y are
        zero. The monitor, logs and simulations then use absolute values.
    drift, sensor_drift
        The covariances per step of random walks that add to the inputs and to the outputs. The
        filter estimates them and the regulator cancels them, which gives offset-free tracking.
    u_min, u_max
        The absolute range of the inputs, as one value or one per input, with None or ``inf`` for no
        limit. The monitor and simulations keep the input within it.
    y_min, y_max
        The absolute safe range of the outputs, given likewise. Nothing enforces it, but the report
        says whether a replay can leave it before it is caught.
    deadband
        How far each actuator may lag its command, in the input's units, as a sticky valve does. The
        thresholds from ``alpha``, ``mean_steps`` or a calibration allow for it.
    u_rate
        Each actuator's fastest change per second, or per step if there is no ``dt``. The monitor
        and simulations keep to it, and a log's inputs are limited to it before they are used.
    input_names, output_names
        The names of the channels in messages, plots and reports.
    timing
        The record of the added states. Leave it out: it is an argument so that
        ``dataclasses.replace`` keeps it.

    Attributes
    ----------
    A
        The discrete state matrix, which includes any added states.
    B
        The discrete input matrix.
    C
        The output matrix.
    Q
        The covariance per step of the process noise, on the states.
    R
        The covariance of the sensor noise.
    W
        The weight on the state, which includes ``Wy``.
    U
        The weight on the input.
    dt
        The sample period in seconds, or None if it is unknown.
    u0
        The input at the operating point.
    y0
        The output at the operating point.
    drift
        The covariance per step of the random walk at the inputs. It is zero without drift.
    sensor_drift
        The covariance per step of the random walk at the outputs. It is zero without drift.
    u_min
        The absolute lower limit of each input, or ``-inf``.
    u_max
        The absolute upper limit of each input, or ``inf``.
    y_min
        The lowest safe value of each output, or ``-inf``.
    y_max
        The highest safe value of each output, or ``inf``.
    deadband
        How far each actuator may lag its command, or 0.
    u_rate
        Each actuator's fastest change per second, or ``inf``.
    timing
        A ``Timing`` that records the states added for feedthrough and dead time, or None.
    input_names
        The names of the inputs, or None.
    output_names
        The names of the outputs, or None.

    Examples
    --------
    >>> import lmi_design as ld
    >>> ld.Plant([[0.9, 0.1], [0, 0.8]], [0, 0.1], [1, 0], G="B", Wy=10, dt=0.1, delay=0.3)
    Plant(n=5, m=1, p=1, dt=0.1)
    """

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    W: Array
    U: Array
    dt: float | None
    u0: Array
    y0: Array
    drift: Array
    sensor_drift: Array
    u_min: Array
    u_max: Array
    y_min: Array
    y_max: Array
    deadband: Array
    u_rate: Array
    timing: Timing | None = None
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None

    def __init__(
        self,
        A: Matrix,
        B: Matrix | None = None,
        C: Matrix | None = None,
        D: Matrix | None = None,
        *,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        W: Matrix | None = None,
        U: Matrix | None = None,
        dt: float | None = None,
        G: Matrix | Literal["B"] | None = None,
        Wy: Matrix | None = None,
        delay: ArrayLike | None = None,
        E: Matrix | None = None,
        N: Matrix | None = None,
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
        input_names: Names | None = None,
        output_names: Names | None = None,
        timing: Timing | None = None,
    ) -> None:
        if B is None or C is None:
            raise PlantError(
                "Plant takes the matrices A, B and C. For a python-control or scipy.signal system "
                "use Plant.from_system(sys); for a file, load_plant(path)."
            )
        model = LinearModel.of(A, B, C, D, E, continuous=False)
        site: dict[str, Any] = {"u0": u0, "y0": y0, "drift": drift, "sensor_drift": sensor_drift}
        site |= {"u_min": u_min, "u_max": u_max, "y_min": y_min, "y_max": y_max}
        site |= {"deadband": deadband, "u_rate": u_rate}
        site |= {"input_names": input_names, "output_names": output_names}
        fields = discretise(model, dt=dt, Q=Q, R=R, W=W, U=U, G=G, Wy=Wy, N=N, delay=delay, **site)
        if not isinstance(timing, Timing | None):
            raise PlantError("timing is set by the constructors. For dead time, pass `delay=`.")
        assign(self, fields | {"timing": fields["timing"] or timing})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A plant that an earlier release pickled may have no operating point, drift or range.
        super().__setstate__(site_fields(state["B"].shape[1], len(state["C"])) | state)

    @classmethod
    def from_continuous(
        cls,
        A: Matrix,
        B: Matrix,
        C: Matrix,
        D: Matrix | None = None,
        *,
        dt: float | None = None,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        W: Matrix | None = None,
        U: Matrix | None = None,
        noise: Noise = "per_step",
        G: Matrix | Literal["B"] | None = None,
        Wy: Matrix | None = None,
        delay: ArrayLike | None = None,
        E: Matrix | None = None,
        N: Matrix | None = None,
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
        input_names: Names | None = None,
        output_names: Names | None = None,
    ) -> "Plant":
        """Sample the continuous model E ẋ = Ax + Bu, y = Cx + Du with a zero-order hold.

        Parameters
        ----------
        A, B, C, Q, R, W, U, Wy, E, N, u0, y0, drift, sensor_drift, u_min, u_max
            As for :class:`Plant`. The weights are per step.
        y_min, y_max, deadband, u_rate, input_names, output_names
            As for :class:`Plant`.
        D
            The feedthrough. The output y is sampled just before the input changes.
        dt
            The sample period in seconds. It is required.
        noise
            With "per_step", ``Q`` and ``R`` are covariances per step. With "intensity", they are
            the intensities of continuous white noises.
        G
            As for :class:`Plant`. A noise per step is held over the period, as an input is.
        delay
            The dead time at the inputs, in seconds. A fraction of a period is modelled exactly.

        Returns
        -------
        Plant
            The sampled plant.

        Examples
        --------
        >>> import lmi_design as ld
        >>> ld.Plant.from_continuous(0, 1, 1, dt=0.5, delay=0.125).B.tolist()
        [[0.375], [1.0]]
        """
        model = LinearModel.of(A, B, C, D, E, continuous=True)
        site: dict[str, Any] = {"u0": u0, "y0": y0, "drift": drift, "sensor_drift": sensor_drift}
        site |= {"u_min": u_min, "u_max": u_max, "y_min": y_min, "y_max": y_max}
        site |= {"deadband": deadband, "u_rate": u_rate}
        site |= {"input_names": input_names, "output_names": output_names}
        return plant_from_model(
            cls, model, dt=dt, Q=Q, R=R, W=W, U=U, noise=noise, G=G, Wy=Wy, delay=delay, N=N, **site
        )

    @classmethod
    def from_system(
        cls,
        sys: System,
        *,
        dt: float | None = None,
        Q: Matrix | None = None,
        R: Matrix | None = None,
        W: Matrix | None = None,
        U: Matrix | None = None,
        noise: Noise = "per_step",
        G: Matrix | Literal["B"] | None = None,
        Wy: Matrix | None = None,
        delay: ArrayLike | None = None,
        N: Matrix | None = None,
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
        input_names: Names | None = None,
        output_names: Names | None = None,
    ) -> "Plant":
        """Convert a python-control or scipy.signal system, and sample it at ``dt`` if continuous.

        Parameters
        ----------
        sys
            The model. A transfer function is realised in state space, and its states have no
            meaning, so give it ``G="B"`` and ``Wy``.
        dt, Q, R, W, U, noise, G, Wy, delay, N, u0, y0, drift, sensor_drift, u_min, u_max
            As for :meth:`from_continuous`, or for :class:`Plant` if the system is discrete.
        y_min, y_max, deadband, u_rate
            As for :class:`Plant`.
        input_names, output_names
            The names of the channels. The default is a python-control system's signal labels, if
            it was given any.

        Returns
        -------
        Plant
            The discrete plant.

        Examples
        --------
        >>> import control
        >>> import lmi_design as ld
        >>> ld.Plant.from_system(control.tf(2, [20, 1]), dt=1, delay=2.5, G="B", Wy=1)
        Plant(n=4, m=1, p=1, dt=1.0)
        """
        site: dict[str, Any] = {"u0": u0, "y0": y0, "drift": drift, "sensor_drift": sensor_drift}
        site |= {"u_min": u_min, "u_max": u_max, "y_min": y_min, "y_max": y_max}
        site |= {"deadband": deadband, "u_rate": u_rate}
        names = {"input_names": input_names, "output_names": output_names}
        site |= system_names(sys) | {key: x for key, x in names.items() if x is not None}
        return plant_from_model(
            cls,
            linear_model(sys),
            dt=dt,
            Q=Q,
            R=R,
            W=W,
            U=U,
            noise=noise,
            G=G,
            Wy=Wy,
            delay=delay,
            N=N,
            **site,
        )

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def m(self) -> int:
        """The number of inputs."""
        return self.B.shape[1]

    @property
    def p(self) -> int:
        """The number of outputs."""
        return self.C.shape[0]

    @property
    def has_range(self) -> bool:
        """Whether some input has a limit."""
        return bool(np.isfinite([self.u_min, self.u_max]).any())

    @property
    def has_rate_limit(self) -> bool:
        """Whether some input has a fastest change."""
        return bool(np.isfinite(self.u_rate).any())

    @property
    def has_input_limits(self) -> bool:
        """Whether some input has a range or a fastest change, which makes the monitor nonlinear."""
        return self.has_range or self.has_rate_limit

    @property
    def largest_move(self) -> Array:
        """Each input's largest change in one step, or ``inf``."""
        return self.u_rate * (self.dt or 1)

    @cached_property
    def slack(self) -> float:
        """The most that the dead band can add to the length of the whitened residual."""
        return self.kalman.largest_effect(self.deadband) if self.deadband.any() else 0.0

    @property
    def has_safe_range(self) -> bool:
        """Whether some output has a safe limit."""
        return bool(np.isfinite([self.y_min, self.y_max]).any())

    @cached_property
    def walks(self) -> Walks:
        """The drift at the inputs and the outputs, as one vector of random walks."""
        return Walks.of(self.drift, self.sensor_drift)

    @cached_property
    def targets(self) -> Targets:
        """The matrices from a setpoint to the steady x, u and y that it leads to."""
        return Targets.of(self.A, self.B, self.C, self.R, self.W, self.U)

    @cached_property
    def rest(self) -> tuple[Array, Array]:
        """The matrices from the drift's random walks to the steady x and u that cancel them.

        Costs are taken on the deviation from this steady state.
        """
        if self.sensor_drift.any():
            return self.targets.of_walks(self.walks)
        return np.zeros((self.n, self.walks.size)), -self.walks.to_inputs

    @cached_property
    def kalman(self) -> Kalman:
        """The Kalman filter, solved on first use and then kept."""
        return solve_filter(self.A, self.B, self.C, self.Q, self.R, self.walks)

    @cached_property
    def lqg(self) -> LQG:
        """The LQG controller, solved on first use and then kept.

        It has ``K``, ``L``, ``P``, ``Sigma``, ``S``, ``H``, ``E``, ``Gamma`` and ``cost``, as in
        docs/theory.md.
        """
        regulator = Regulator.of(self.A, self.B, self.W, self.U)
        return join(regulator, self.kalman, self.Q, self.R, self.walks, self.rest)

    def __repr__(self) -> str:
        return f"Plant(n={self.n}, m={self.m}, p={self.p}, dt={self.dt})"


def plant_from_model(cls: type[Plant], model: LinearModel, **options: Any) -> Plant:
    """Return the plant for a model, with the keywords of :meth:`Plant.from_continuous`."""
    if not model.realised:
        return cls(**discretise(model, **options))
    if options.get("G") is None or options.get("Wy") is None:
        warn(
            "A transfer function's states have no meaning, so noise and cost on them are "
            'arbitrary. Pass `G="B"` for noise at the inputs and `Wy=1` for a cost on the '
            "outputs, which do not depend on the realisation."
        )
    # In an unusual time unit the canonical states differ so much in size that equal weights on
    # them are beyond double precision. Balanced states are used only if the LQG then fails.
    plant = cls(**discretise(model, **options))
    balanced_model = rebalanced(model, options.get("dt"))
    if balanced_model is not None and not _solvable(plant):
        balanced_plant = cls(**discretise(balanced_model, **options))
        return balanced_plant if _solvable(balanced_plant) else plant
    return plant


def _solvable(plant: Plant) -> bool:
    """Whether the LQG controller can be computed."""
    try:
        return plant.lqg is not None
    except LMIDesignError:
        return False


def as_plant(plant: Plant | System) -> Plant:
    """Return a Plant as it is, or convert a discrete system, giving it identity weights."""
    return plant if isinstance(plant, Plant) else Plant.from_system(plant)
