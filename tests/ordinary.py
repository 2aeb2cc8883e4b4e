"""A heater under a PI, with steps and spikes, written without the package's simulation."""

import functools
import warnings

import control
import numpy as np

import lmi_design as ld

SITE = {"dt": 1, "u_min": 0, "u_max": 100}
DECAY = np.exp(-1 / 20)
PI = control.tf([1.5, -1.425], [1, -1], 1)


def model(gain=2, **options):
    """The heater's model. Its true gain is 2."""
    options = {"u0": 40, "y0": 60, "Q": 1e-3, "R": 0.01} | options
    return ld.Plant(DECAY, gain * (1 - DECAY), 1, dt=1, delay=2, **options)


def run(
    steps,
    monitor=None,
    *,
    seed=0,
    events=True,
    received=None,
    load=None,
    quantum=0,
    moved=None,
    lost=0,
    stop=False,
    valve=None,
):
    """Return u, y and the steps of the detections. ``received`` may replace y from the tape.

    ``moved`` adds to the setpoint. The monitor misses the share ``lost`` of the samples. With
    ``stop``, the run ends a dead time after the detection. ``valve`` gives the position from the
    last one and the input.
    """
    rng = np.random.default_rng(seed)
    x, integral, setpoint, stepped, sent = 0.0, 40.0, 60.0, 0.0, [40.0] * 2
    u, tape, detections = [], [], []
    noise, chances = rng.normal(size=(steps, 2)).tolist(), rng.random((steps, 3)).tolist()
    for t, ((v, w), chance) in enumerate(zip(noise, chances, strict=True)):
        y = 60 + x + 0.1 * v
        if events:
            setpoint = 60 + rng.uniform(-5, 5) if chance[0] < 1 / 550 else setpoint
            stepped = rng.uniform(-3, 3) if chance[1] < 1 / 550 else stepped
            y += rng.uniform(2, 10) if chance[2] < 1 / 1750 else 0
        y = round(y / quantum) * quantum if quantum else y
        y = y if received is None else received(t, y, tape)
        error = setpoint + (moved(t) if moved else 0) - y
        applied = min(max(integral + 1.5 * error, 0), 100)
        integral = min(max(integral + 0.075 * error, 0), 100)
        if monitor is not None:
            applied = monitor.step(None if chance[2] > 1 - lost else y, command=applied).u.item()
            if monitor.detected and not detections:
                detections.append(t)
        u.append(applied)
        tape.append(y)
        if stop and detections and t >= detections[0] + 2:
            break
        sent.append(valve(sent[-1], applied) if valve else applied)
        heat = sent[-3] - 40 + stepped + (load(t) if load else 0)
        x = DECAY * x + 2 * (1 - DECAY) * heat + np.sqrt(1e-3) * w
    return np.array(u), np.array(tape), detections


@functools.cache
def logged(seed=0, steps=10_000):
    """u and y of ordinary operation without the generator. Copy them before any change."""
    return run(steps, seed=seed)[:2]


@functools.cache
def synthesized(gain=2):
    """A design whose noise was fitted to the first log."""
    with warnings.catch_warnings(action="ignore"):
        plant = ld.fit_noise(model(gain, u_min=0, u_max=100), *logged(), progress=False)
    return ld.synthesize(plant, 1.02, controller=PI)


@functools.cache
def calibrated(gain=2):
    return ld.calibrate(synthesized(gain), *logged())


@functools.cache
def commissioned():
    return ld.commission(*logged(steps=4000), **SITE, seconds=100)
