"""Logs that cannot support a design: the cause is named, and the advice cures."""

import re

import numpy as np
import ordinary
import pytest

import lmi_design as ld

KNOWN = ordinary.SITE | {"seconds": 100}


def compressed(x, deviation):
    """Keep a point whenever the signal has moved that far, and join them with straight lines."""
    kept = [0]
    for t in range(len(x)):
        if abs(x[t] - x[kept[-1]]) > deviation:
            kept.append(t)
    held = x[kept][np.searchsorted(kept, range(len(x)), "right") - 1]
    return np.interp(range(len(x)), kept, x[kept]), held


def sticky(position, u):
    return u if abs(u - position) > 2 else position


@pytest.mark.parametrize("decimals", [2, 12])
@pytest.mark.parametrize("kind", [0, 1])
def test_compression_is_named(kind, decimals):
    u, y = ordinary.logged()
    with pytest.raises(ld.ArgumentError, match="compression"):
        ld.identify(u, compressed(y, 0.35)[kind].round(decimals), dt=1)


def test_a_compressed_input_gets_a_warning():
    u, y = ordinary.logged(steps=4000)
    with pytest.warns(UserWarning, match="input 0.*compression"):
        ld.identify(compressed(u, 0.5)[0], y, dt=1)


def test_averaged_rows_are_named_and_are_not_taken_for_swapped_columns():
    u, y = ordinary.logged(steps=30_000)
    with pytest.raises(ld.ArgumentError, match="controller's period") as caught:
        ld.identify(*(x.reshape(-1, 10).mean(axis=1) for x in (u, y)), dt=10)
    assert "swapped" not in str(caught.value)
    with pytest.raises(ld.ArgumentError, match="swapped"):
        ld.identify(y[:4000], u[:4000], dt=1)


def test_a_limit_cycle_is_named_and_its_probe_gives_the_plant():
    options = {"events": False, "valve": sticky, "load": lambda t: 0.7}
    with pytest.raises(ld.ExcitationError, match="limit cycle") as caught:
        ld.commission(*ordinary.run(4000, **options)[:2], **KNOWN)
    advice = caught.value
    signs = np.random.default_rng(0).choice([-1, 1], 4000)

    class Probe:
        detected, t = False, 0

        def step(self, y, command):
            self.t += 1
            return ld.Sample(
                np.array([command + advice.probe[0] * signs[self.t // advice.hold]]), 0, 0, 0
            )

    found = ld.identify(*ordinary.run(4000, Probe(), **options)[:2], dt=1)
    true = 2 * (1 - ordinary.DECAY) / (np.exp(0.2j) - ordinary.DECAY) * np.exp(-0.4j)
    assert found.response(0.2)[0].item() == pytest.approx(true, rel=0.2)


def test_a_stuck_valve_is_named():
    with pytest.raises(ld.ExcitationError, match="stuck"):
        ld.commission(*ordinary.run(4000, valve=lambda position, u: 40)[:2], **KNOWN)


def test_a_valve_that_is_stuck_for_part_of_the_log_is_named():
    times = iter(range(6000))
    options = {"moved": lambda t: 10 * (t // 70 % 2) - 5, "events": False}
    log = ordinary.run(6000, valve=lambda x, u: 40 if 3000 < next(times) < 3700 else u, **options)
    with pytest.raises(ld.ArgumentError, match=r"rows 3\d\d\d.*stuck"):
        ld.commission(*log[:2], **KNOWN)


@pytest.mark.usefixtures("usual_delta")
def test_a_short_log_gives_the_deadline_that_it_supports():
    log = ordinary.run(900, moved=lambda t: 8 * (t // 100 % 2), events=False)[:2]
    with pytest.raises(ld.ArgumentError, match="900 usable rows") as caught:
        ld.commission(*log, **ordinary.SITE, steps=2000)
    steps = int(re.search(r"deadline of (\d+) steps.* with this log", str(caught.value))[1])
    assert 350 < steps < 450
