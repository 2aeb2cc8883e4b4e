"""Turn a whitened generator into a verified Design, or say why there is none."""

import math
from dataclasses import replace

import numpy as np

from .._numerics.level_set import Arc
from .._numerics.linalg import spectral_radius
from ..analysis.bound import Channel
from ..analysis.performance import replay_matrix, true_loss
from ..design.claims import Certificate, History, certify, certify_subset
from ..design.result import Design, design_for
from ..design.verification import verify_design
from ..errors import ArgumentError, InfeasibleError, LMIDesignError, NumericalError
from ..model.detector import Detector
from ..model.limits import Limits, Subset, subset_name
from ..model.loop import Loop
from .problem import CAP_AIM, Candidate, Task, padded
from .search import Search

# Relative changes of the gain, tried in turn until the growth rate is clear of round-off.
_GAIN_CHANGES = [sign * 10.0**power for power in range(-8, -3) for sign in (1, -1)]
_CLEARANCE = 4  # times its round-off: how far the growth rate must exceed δ
_LEAST_CLEARANCE = 1e-14  # of δ, in case the estimate of that round-off happens to be zero
_OFFERED_MARGIN = 0.995  # of the best margin found, so that asking for it succeeds
_OFFERED_CAPS = 1.001  # times the factor on the caps that was needed, for the same reason
_BAND_REMEDY = " Or widen the band, or let an edge that is close to 0 or to Nyquist reach it."
_REMEDY = "Lower delta, reduce the model, or choose actuators and sensors that are closer together."


def finish(search: Search, method: str, multipliers: tuple[float, ...]) -> Design:
    """Return the search's best generator as a design that has passed verification."""
    assert search.best is not None
    task = search.task
    channel, loop, limits = task.channel, task.channel.loop, task.channel.limits
    arc = channel.arc
    A, M, K = padded(search.best.generator, limits.order or 0, limits.radius / 2)
    for change in _GAIN_CHANGES if arc.whole else [0.0, *_GAIN_CHANGES]:
        detector = Detector(A, M @ channel.from_sensors, channel.to_actuators @ K * (1 + change))
        certificate = replace(certify(loop, detector, arc, task.delta), multipliers=multipliers)
        # The transpose has the same eigenvalues and other rounding errors.
        growth, Delta = abs(certificate.eigenvalue), replay_matrix(loop, detector)
        fastest = spectral_radius(Delta.T)
        round_off = abs(growth - (fastest if arc.whole else arc.growth(np.linalg.eigvals(Delta.T))))
        clear = growth - _CLEARANCE * round_off >= task.delta * (1 + _LEAST_CLEARANCE)
        if clear and arc.holds(certificate.eigenvalue):
            break
    else:
        raise NumericalError(
            f"Round-off hides whether the growth rate reaches delta: it computes as {growth:.9g}, "
            f"give or take {round_off:.1e}, at a loss of {search.best.loss:.3g}. {_REMEDY}"
            f"{'' if arc.whole else _BAND_REMEDY}"
        )
    costliest = task.costliest_channel.replayed
    certificate = _with_subsets(certificate, loop, detector, limits, task.delta, costliest)
    if not arc.whole:  # a mode outside the band may be faster
        growth = max(growth, fastest)
    loss, bound, history = true_loss(loop, detector), task.bound.value, search.history
    design = design_for(
        loop, detector, task.delta, loss, growth, bound, certificate, history, method, limits
    )
    verification = verify_design(design, recompute_bound=False, growth=fastest)
    if not verification:
        raise NumericalError(f"Round-off spoiled the design: {verification.failures}. {_REMEDY}")
    return replace(design, lower_bound=min(bound, loss))


def _with_subsets(
    certificate: Certificate,
    loop: Loop,
    detector: Detector,
    limits: Limits,
    delta: float,
    costliest: Subset | None,
) -> Certificate:
    arc = Arc.of(limits.band, loop.plant.dt)
    subsets = tuple(certify_subset(loop, detector, x, arc, delta) for x in limits.against or ())
    return replace(certificate, subsets=subsets, bound_subset=costliest)


def without_generator(loop: Loop, delta: float, limits: Limits, method: str) -> Design | None:
    """Return the zero-loss design if the plain loop grows at δ under replay."""
    plant, q = loop.plant, limits.order or 1
    detector = Detector(
        limits.radius / 2 * np.eye(q), np.zeros((q, plant.p)), np.zeros((plant.m, q))
    )
    arc = Arc.of(limits.band, plant.dt)
    certificate = certify(loop, detector, arc, delta)
    growth = abs(certificate.eigenvalue)
    if growth < delta or not arc.holds(certificate.eigenvalue):
        return None
    if not arc.whole:
        growth = spectral_radius(replay_matrix(loop, detector))
    certificate = _with_subsets(certificate, loop, detector, limits, delta, None)
    history = History((), "no generator is needed")
    design = design_for(
        loop, detector, delta, 0.0, growth, 0.0, certificate, history, method, limits
    )
    return design if design.verify(raise_on_failure=not limits.robust) else None


def failure(search: Search, method: str, own_solver: bool) -> LMIDesignError:
    """Return the error that says why a search found no design, and what to change."""
    error = _failure(search, method)
    if own_solver and not getattr(error, "proved", False):
        error.args = (f"{error} The solver may be the cause: first leave out that choice.",)
    return error


def _failure(search: Search, method: str) -> LMIDesignError:
    task, nearest, limits = search.task, search.nearest, search.task.channel.limits
    if (
        limits.min_disk_margin
        and nearest
        and nearest.shortfall
        and not (len(task.cap_rows) and search.caps_impossible)
    ):
        return _margin_failure(task, nearest, limits.min_disk_margin, method)
    if limits.band and not limits.robust and nearest is None and not search.caps_impossible:
        if method == "analytic" and (task.order == 1 or task.radius_binds):
            return ArgumentError(
                "At order 1 or under a binding max_pole_radius, `method='analytic'` has only real "
                "modes, and the band holds none. Use `method='lmi'`."
            )
        return InfeasibleError(
            f"None found: method={method!r} put no mode with delta = {task.delta:.6g} within the "
            f"band. {'Raise restarts, or ' if method == 'nlp' else 'You can '}"
            f"{_other_remedies(task.channel)}."
        )
    if not len(task.cap_rows):
        if limits.robust:
            return InfeasibleError(
                f"None found: method={method!r} did not reach delta = {task.delta:.6g} for every "
                f"subset within the limits. The costliest replay is that of "
                f"{_costliest_name(task)}. List fewer subsets, or {_other_remedies(task.channel)}."
            )
        if method == "nlp":
            return InfeasibleError(
                "None found: no restart of the nonlinear program reached delta. A design "
                "exists, so raise restarts, or use `method='lmi'`."
            )
        status = search.steps[-1].status if search.steps else "not run"
        return NumericalError(
            f"No verified generator came out of method={method!r} (last solver status: "
            f"{status}). Try `method='analytic'`, or a less extreme delta."
        )
    least, proved = search.cap_factor, search.caps_impossible
    if method == "analytic" and not proved:
        return ArgumentError(
            "`method='analytic'` cannot honour max_injection_rms: the closed form ignores the "
            "caps, and here it breaks them. Use `method='lmi'`."
        )
    text = (
        f"Proved impossible: to reach delta = {task.delta:.6g}, every generator within the other "
        f"limits needs at least {least:.4g} times max_injection_rms on some actuator. "
        if proved
        else f"None found: method={method!r} did not reach delta = {task.delta:.6g} within "
        "max_injection_rms, though no bound rules that out. "
    )
    factor = None
    if limits.against:
        text += f"The costliest replay is that of {_costliest_name(task)}. "
    if nearest is not None and not nearest.shortfall:
        factor = _rounded_up(math.sqrt(nearest.usage / CAP_AIM))
        text += f"Raise max_injection_rms by a factor of {factor:g}, at which a design was found"
    else:
        text += f"Raise max_injection_rms by a factor of more than {max(least, 1):.3g}"
    return InfeasibleError(f"{text}, or {_other_remedies(task.channel)}.", proved, factor)


def _costliest_name(task: Task) -> str:
    p, names = task.channel.plant.p, task.channel.plant.output_names
    return subset_name(task.costliest_channel.replayed or tuple(range(p)), p, names)


def _margin_failure(task: Task, nearest: Candidate, wanted: float, method: str) -> InfeasibleError:
    best = math.floor(1000 * _OFFERED_MARGIN * wanted / (1 + nearest.shortfall)) / 1000
    remedy = "Use `method='lmi'`, raise restarts" if method == "nlp" else "Ask for that"
    caps = ""
    if nearest.usage > CAP_AIM:
        caps = f", with {_rounded_up(math.sqrt(nearest.usage / CAP_AIM)):g} times max_injection_rms"
    return InfeasibleError(
        f"None found: no generator reached delta = {task.delta:.6g} with a disk margin of "
        f"{wanted:g}, though no bound rules that out. The best margin found is {best:g}{caps}. "
        f"{remedy}, or {_other_remedies(task.channel)}."
    )


def _rounded_up(value: float) -> float:
    """Round a factor on the caps up to three digits, with a little room."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value * _OFFERED_CAPS / unit) * unit:.3g}")


def _other_remedies(channel: Channel) -> str:
    limits = channel.limits
    remedies = ["lower delta"]
    if limits.radius < 1:
        remedies.append("raise max_pole_radius")
    if limits.radius < 1 or limits.order == 1 or (limits.robust and limits.order):
        remedies.append("raise order")
    if limits.band:  # one state seldom makes a complex mode, however slow
        remedies = [*remedies[1:], "widen the band", remedies[0]]
    if channel.restricted:
        remedies.append("allow more actuators or sensors")
    return ", or ".join(remedies)
