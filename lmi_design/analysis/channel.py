"""Ḡ(z), the whitened path from the injected signal to the residual under replay."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics import canonical
from .._numerics.arc import Arc
from .._numerics.linalg import inverse_root
from .._numerics.response import Response
from .._numerics.values import Array
from ..model.limits import Limits
from ..model.loop import Loop, as_loop
from ..model.plant import Plant
from ..model.subsets import Subset
from .partial import replay_path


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
