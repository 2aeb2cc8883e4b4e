"""The path from the generator to the residual, and the lower bounds that follow from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.optimize

from .._numerics import canonical
from .._numerics.level_set import (
    WHOLE,
    Arc,
    Matrices,
    Minimum,
    gain_crossings,
    global_minimum,
    pair_crossings,
    zoom,
)
from .._numerics.linalg import inverse_root
from .._numerics.response import Response, largest_gain, reduced
from .._numerics.values import Array
from ..errors import NumericalError
from ..model.limits import Limits, Subset
from ..model.loop import Loop, as_loop
from ..model.plant import Plant
from .performance import replay_path

# --------------------------------------------------------------------------------------------------
# Ḡ(z), the whitened path from the injected signal to the residual under replay.


@dataclass(frozen=True, eq=False)
class Channel:
    """Ḡ on the allowed actuators and sensors. It does not depend on δ.

    A whitened generator (Ã, M̄, K̄) has the loss ‖K̄ (zI − Ã)⁻¹ M̄‖₂², and is the detector with
    M̃ = M̄ ``from_sensors`` and K̃ = ``to_actuators`` K̄. Each row 𝒞ⱼ of ``cap_rows`` maps the
    whitened signal to that of one capped actuator, divided by its cap.
    """

    loop: Loop
    limits: Limits
    response: Response
    to_actuators: Array
    from_sensors: Array
    cap_rows: Array
    replayed: Subset | None = None

    @classmethod
    def of(cls, loop: Loop | Plant, limits: Limits, replayed: Subset | None = None) -> "Channel":
        """Whiten and factorise the path, for a replay of some sensors or by default of all."""
        loop = as_loop(loop)
        plant, (Gamma, B, C) = loop.plant, replay_path(loop, replayed)
        whitener = plant.kalman.whitener
        actuators, sensors = limits.usable_actuators(plant.m), limits.usable_sensors(plant.p)
        to_actuators = np.zeros((plant.m, len(actuators)))
        to_actuators[actuators] = inverse_root(loop.S[np.ix_(actuators, actuators)]).T
        # The rows of E H^½ that the generator reads, split into a triangle and orthonormal rows.
        basis, triangle = canonical.qr(whitener @ plant.R[:, sensors])
        # Dither multiplies X by 1 + dither and leaves Δ alone, so it divides Ḡ by the root of that.
        basis, triangle = basis / np.sqrt(1 + loop.dither), triangle * np.sqrt(1 + loop.dither)
        from_sensors = np.zeros((len(sensors), plant.p))
        from_sensors[:, sensors] = np.linalg.inv(triangle).T
        response = Response.of(Gamma, B @ to_actuators, basis.T @ whitener @ C)
        caps = np.array(limits.caps(plant.m))
        capped = [i for i in actuators if np.isfinite(caps[i])]
        cap_rows = to_actuators[capped] / caps[capped, None]
        return cls(loop, limits, response, to_actuators, from_sensors, cap_rows, replayed)

    @property
    def plant(self) -> Plant:
        """The plant of the loop."""
        return self.loop.plant

    @cached_property
    def arc(self) -> Arc:
        """The angles at which the mode may grow."""
        return Arc.of(self.limits.band, self.plant.dt)

    @property
    def restricted(self) -> bool:
        """Whether some actuator or sensor is left out."""
        return self.response.shape != (self.plant.p, self.plant.m)

    def weighted_inputs(self, multipliers: Array) -> Array:
        """Return the factor on Ḡ's inputs that whitens with S + Λ in place of S.

        Its product with its own transpose is (I + ∑ λⱼ𝒞ⱼᵀ𝒞ⱼ)⁻¹. A tiny cap makes that sum too
        ill-conditioned to factorise. So S + Λ is factorised instead, which is well-conditioned once
        its diagonal is scaled to 1.
        """
        actuators = self.limits.usable_actuators(self.plant.m)
        caps = np.array(self.limits.caps(self.plant.m))[actuators]
        added = np.zeros(len(actuators))
        added[np.isfinite(caps)] = multipliers / caps[np.isfinite(caps)] ** 2
        S = self.loop.S[np.ix_(actuators, actuators)]
        whitened = self.to_actuators[actuators]
        return np.linalg.solve(whitened, inverse_root(S + np.diag(added)).T)

    @cached_property
    def whole_response(self) -> Response:
        """Ḡ on every actuator and sensor, factorised on first use and then kept."""
        return Channel.of(self.loop, Limits(), self.replayed).response

    @property
    def natural_growth(self) -> float:
        """The growth rate with no generator: ρ(Γ), or that of its modes within the band."""
        return self.arc.growth(self.response.poles)


def replay_channels(loop: Loop, limits: Limits) -> list[Channel]:
    """Return the channel of the full replay, and then that of each subset in ``against``."""
    return [Channel.of(loop, limits, x) for x in (None, *(limits.against or ()))]


# --------------------------------------------------------------------------------------------------
# The least loss that a generator needs to put an eigenvalue of Δ at a given point.

_NEARLY_SINGULAR = 1e-7  # with 1 − |𝒢_T / 𝒢_H|² below this, round-off would decide the loss


def pair_energy(aHa: Array, aTa: Array, gram_h: Array, gram_t: Array) -> Array:
    """Return the closed-form loss of a complex pair, or ``inf`` where round-off would decide it.

    The loss is 2 (𝒢_H aᴴa − Re(conj(𝒢_T) aᵀa)) / (𝒢_H² − |𝒢_T|²).
    """
    with np.errstate(all="ignore"):
        ratio = gram_t / gram_h
        determinant = 1 - np.abs(ratio) ** 2
        energy = 2 * (aHa - (aTa * ratio.conj()).real) / (gram_h * determinant)
        return np.where(determinant > _NEARLY_SINGULAR, energy, np.inf)


def pair_kernel(b: Array, z: Array, blaschke: Array | float = 0.0) -> tuple[Array, Array]:
    """Return 𝒢_H = ν₁bᴴb and 𝒢_T = ν₂bᵀb, for the vectors b = Ḡ(z)a along the last axis.

    ``blaschke`` is the value at z of the all-pass Ω that has the generator's poles. It is 0 when
    the poles are free.
    """
    gram_h = np.sum(np.abs(b) ** 2, axis=-1) * (1 - np.abs(blaschke) ** 2) / (np.abs(z) ** 2 - 1)
    return gram_h, np.sum(b * b, axis=-1) * (1 - blaschke**2) / (z**2 - 1)


def blaschke_floor(delta: float, radius: float, order: int | None) -> float:
    """Return Ω_min to the power q, or 0 if the radius and the order do not both bind.

    That is the least gain on |z| = δ of an all-pass with q poles within the radius.
    """
    if order is None or radius * delta >= 1:
        return 0.0
    return float(((1 - radius * delta) / (delta - radius)) ** order)


# --------------------------------------------------------------------------------------------------
# Lower bounds on the loss of every generator. docs/theory.md proves them.

_FARTHEST = 1e3  # times δ; out there the loss only rises, as the fourth power of the rate
_EDGE_SLACK = 1e-8  # the share by which a sampled bound is lowered, for what refining can miss
_EDGE_SAMPLES = 10  # along an edge, per distance to the nearest pole

# The range of the search for the caps' multipliers, in natural logarithms
_HIGHEST_WITH_LOSS = 27  # keeps each weighted row within 1e6 of the loss term, for accuracy
_HIGHEST_WITHOUT_LOSS = 14.0  # about 1e6 times the start
_BELOW_START = 25  # a multiplier this far below its start is in effect zero


@dataclass(frozen=True)
class Bound:
    """A bound on the loss, and the angle at which an unlimited generator comes closest to it.

    ``faster`` is a growth rate above δ, if that is cheaper at an edge of the band.
    """

    value: float
    angle: float
    faster: float | None = None


def peak_bound(response: Response, delta: float, arc: Arc = WHOLE) -> Minimum:
    """Return the first lower bound: the minimum of (δ² − 1) / ‖Ḡ(z)‖² over |z| = δ."""
    level, angle = _inverse_peak(response, delta, arc)
    return Minimum((delta**2 - 1) * level, angle)


def _inverse_peak(response: Response, radius: float, arc: Arc = WHOLE) -> Minimum:
    """Minimise 1 / ‖Ḡ(z)‖² over |z| = ``radius``."""
    small = reduced(response, radius)
    return global_minimum(
        lambda angles: 1 / largest_gain(response(radius * np.exp(1j * angles))) ** 2,
        lambda level: gain_crossings(small, radius, 1 / np.sqrt(level)),
        arc.within(response.angles(radius, density=1)),
    )


def conjugate_floor(G: Array, z: Array) -> Array:
    """Return 2 / ((ν₁ + |ν₂|) ‖Ḡ(z)‖²), which bounds the loss with an eigenvalue at each z."""
    return 2 / ((1 / (np.abs(z) ** 2 - 1) + 1 / np.abs(z**2 - 1)) * largest_gain(G) ** 2)


def conjugate_bound(response: Response, delta: float, arc: Arc = WHOLE) -> Minimum:
    """Return the second lower bound: the minimum of :func:`conjugate_floor` over |z| = δ.

    It uses the fact that a real generator must meet the condition at z̄ as well as at z.
    """
    tall = response if response.shape[1] <= response.shape[0] else response.transposed()
    doubled = _doubled(reduced(tall, delta), delta)

    def loss(angles: Array) -> Array:
        z = delta * np.exp(1j * angles)
        return conjugate_floor(tall(z), z)

    return global_minimum(
        loss,
        lambda level: gain_crossings(doubled, delta, 1 / np.sqrt(level)),
        arc.within(tall.angles(delta, 1)),
    )


def _doubled(response: Response, delta: float) -> Matrices:
    """Realise Ξ(z) ⊗ Ḡ(z), where ΞᴴΞ has the eigenvalues (ν₁ ± |ν₂|) / 2 on the circle."""
    A, B, C, m, span = response.A, response.B, response.C, response.shape[1], delta**2 - 1
    share = np.sqrt(span / np.linalg.norm(B))
    # The second input passes through ν₂ = 1 / (z² − 1), whose states come last.
    nu2_A, nu2_B, nu2_C = (np.kron(x, np.eye(m)) for x in ([[0, 1], [1, 0]], [[0], [1]], [[1, 0]]))
    whole = scipy.linalg.block_diag(A, A, nu2_A)
    whole[: 2 * len(A), 2 * len(A) :] = np.kron([[1], [-1 / delta]], B @ nu2_C) * share
    inputs = np.vstack(
        [np.kron(np.diag([1, 1 / delta]), B), np.pad(nu2_B, ((0, 0), (m, 0))) * span / share]
    )
    outputs = np.pad(np.kron(np.eye(2), C), ((0, 0), (0, 2 * m))) / np.sqrt(2 * span)
    return Matrices(whole, inputs, outputs)


def one_sided_optimum(response: Response, delta: float, arc: Arc = WHOLE) -> Minimum:
    """Minimise the exact loss over the angle, for a path with one input or one output."""
    column = response if response.shape[1] == 1 else response.transposed()

    def loss(angles: Array) -> Array:
        z = delta * np.exp(1j * angles)
        gram_h, gram_t = pair_kernel(column(z)[:, :, 0], z)
        real = (angles == 0) | (angles == np.pi)
        return np.where(real, 1 / gram_h, pair_energy(np.ones(1), np.ones(1), gram_h, gram_t))

    small, angles = reduced(column, delta), arc.within(column.angles(delta))
    if not arc.whole and not np.isfinite(loss(angles)).any():
        raise NumericalError(
            "The band lies so near the real axis that round-off decides the cost of a complex pair "
            "there. Let it reach 0 or the Nyquist frequency, or move it away."
        )
    return global_minimum(loss, lambda x: pair_crossings(small, delta, x), angles)


def least_energy(
    response: Response, delta: float, radius: float, order: int | None, arc: Arc = WHOLE
) -> Bound:
    """Bound ‖F̄‖₂² for every generator that reaches δ on the arc, within the radius and order.

    As the generator's gain falls, its mode leaves the band's sector through the arc or through an
    edge. So the bound is the least of those on the arc and on the edges.
    """
    one_sided, allpass_gain = min(response.shape) == 1, blaschke_floor(delta, radius, order)
    off_axis = one_sided_optimum if one_sided else conjugate_bound
    if allpass_gain == 0 and _peak_is_complex(response, delta, arc):
        found = Bound(*off_axis(response, delta, arc))
    else:
        best = peak = peak_bound(response, delta, arc)
        if peak.angle not in (0.0, np.pi):
            best = off_axis(response, delta, arc)
        found = Bound(max(best.level, peak.level / (1 - allpass_gain**2)), best.angle)
    for angle, _ in arc.edges:
        value, rate = _along_edge(response, delta, angle, radius, order)
        if value < found.value:
            found = Bound(value * (1 - _EDGE_SLACK), found.angle, rate if rate > delta else None)
    return found


def _along_edge(
    response: Response, delta: float, angle: float, radius: float, order: int | None
) -> tuple[float, float]:
    """Return the least bound over the rates from δ upwards at one angle, and that rate.

    It is sampled at a tenth of the distance to the nearest pole, and refined at its least value.
    """
    turn, rates = np.exp(1j * angle), [delta]
    while rates[-1] < _FARTHEST * delta:
        distance = min(float(response.scale(np.asarray(rates[-1] * turn))), rates[-1] - 1)
        rates.append(rates[-1] + max(distance / _EDGE_SAMPLES, 1e-12 * delta))

    def loss(at: Array) -> Array:
        G, z = response(at * turn), at * turn
        if min(response.shape) == 1:
            gram_h, gram_t = pair_kernel(G.reshape(len(z), -1), z)
            pair = pair_energy(np.ones(1), np.ones(1), gram_h, gram_t)
        else:
            pair = conjugate_floor(G, z)
        allpass_gains = np.array([blaschke_floor(x, radius, order) for x in at])
        return np.maximum(pair, (at**2 - 1) / ((1 - allpass_gains**2) * largest_gain(G) ** 2))

    return zoom(loss, np.array(rates), loss(np.array(rates)))


def _peak_is_complex(response: Response, delta: float, arc: Arc) -> bool:
    """Whether Ḡ's sampled peak is off the real axis. The first bound is then not needed."""
    angles = arc.within(response.angles(delta, density=1))
    return 0 < angles[np.argmax(largest_gain(response(delta * np.exp(1j * angles))))] < np.pi


def lower_bound(channel: Channel, delta: float, multipliers: tuple[float, ...] = ()) -> Bound:
    """Bound the loss within the channel's limits.

    The RMS caps enter through ``multipliers``, the λⱼ, one per capped actuator. The bound is valid
    for any multipliers that are not negative.
    """
    if delta <= max(1.0, channel.natural_growth):
        return Bound(0.0, 0.0)
    response, limits = channel.response, channel.limits
    if multipliers:
        response = response.times(channel.weighted_inputs(np.array(multipliers)))
    bound = least_energy(response, delta, limits.radius, limits.order, channel.arc)
    return replace(bound, value=max(0.0, bound.value - sum(multipliers)))


def least_loss_to_grow(channel: Channel) -> float:
    """Bound the loss of every generator whose residual grows at all: the limit as δ falls to 1.

    It is positive only where the order and the pole radius are both limited.
    """
    radius, order = channel.limits.radius, channel.limits.order
    if order is None or radius == 1 or channel.natural_growth >= 1 or channel.limits.band:
        return 0.0
    return (1 - radius) / ((1 + radius) * order) * _inverse_peak(channel.response, 1.0).level


def cap_multipliers(channel: Channel, delta: float) -> tuple[float, ...]:
    """Choose multipliers that make :func:`lower_bound` as large as a quick search can."""
    return tuple(_best_weights(channel, delta, with_loss=True).tolist())


def least_cap_factor(channel: Channel, delta: float) -> float:
    """Bound max(RMS / cap) for every generator. Above 1, the caps are impossible."""
    if len(channel.cap_rows) < channel.response.shape[1]:
        return 0.0  # an actuator without a cap can do the work
    weights = _best_weights(channel, delta, with_loss=False)
    weighted = channel.response.times(_weighted_inputs(channel.cap_rows, weights))
    limits = channel.limits
    energy = least_energy(weighted, delta, limits.radius, limits.order, channel.arc).value
    return float(np.sqrt(energy / weights.sum()))


def _weighted_inputs(rows: Array, weights: Array) -> Array:
    """Return the input transformation that whitens with Λ alone, in place of S."""
    return np.linalg.inv(rows) / np.sqrt(weights)


def _best_weights(channel: Channel, delta: float, *, with_loss: bool) -> Array:
    """Choose the multipliers λⱼ by maximising the dual function, sampled on a grid.

    The sampled value is no bound, and serves only to choose them. ``with_loss`` weighs the signal
    by S + Λ, for a bound on the loss. Otherwise it is weighed by Λ alone, for a bound on the caps.
    """
    rows, limits = channel.cap_rows, channel.limits
    z = delta * np.exp(1j * channel.arc.within(channel.response.angles(delta)))
    kernel = (1 - blaschke_floor(delta, limits.radius, limits.order) ** 2) / (delta**2 - 1)
    # Scale Ḡ at each angle, so that it gives the pole radius's bound or the second, if larger.
    sharpening = np.minimum(1, 1 / (kernel * conjugate_floor(np.ones((len(z), 1, 1)), z)))
    G = channel.response(z) * np.sqrt(sharpening)[:, None, None]
    unit = 1 / (kernel * largest_gain(G).max() ** 2) if with_loss else 1.0

    def negative_dual(logs: Array) -> tuple[float, Array]:
        weights = unit * np.exp(logs)
        inputs = channel.weighted_inputs(weights) if with_loss else _weighted_inputs(rows, weights)
        weighted = G @ inputs
        _, gains, right = np.linalg.svd(weighted[np.argmax(largest_gain(weighted))])
        energy = 1 / (kernel * gains[0] ** 2)
        shares = energy * weights * np.abs(rows @ inputs @ right[0].conj()) ** 2
        if with_loss:
            return (weights.sum() - energy) / unit, (weights - shares) / unit
        return np.log(weights.sum() / energy), weights / weights.sum() - shares / energy

    sizes = np.log(unit * np.sum(rows**2, axis=1))
    highest = _HIGHEST_WITH_LOSS - sizes if with_loss else np.full(len(rows), _HIGHEST_WITHOUT_LOSS)
    start = np.minimum(-np.maximum(sizes, 0), highest) if with_loss else np.zeros(len(rows))
    found = scipy.optimize.minimize(
        negative_dual,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(start - _BELOW_START, highest, strict=True)),
        options={"maxfun": 100, "gtol": 1e-8, "ftol": 1e-11},
    )
    return unit * np.exp(found.x)


def margin_ceiling(channel: Channel, delta: float) -> float:
    """Bound the disk margin of every design within the limits.

    A scalar sensitivity is 1 at infinity, and 0 at a mode that grows when its loop is cut.
    """
    plant = channel.plant
    scalar = min(plant.m, plant.p) == 1 or any(len(x) == 1 for x in channel.limits.against or ())
    return 2 / (delta + math.sqrt(delta**2 - 1)) if scalar else 2.0
