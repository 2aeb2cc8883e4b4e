"""A monitor through a plant's life: holds, a blocked valve, lost samples and restarts."""

import copy
import json
from dataclasses import replace

import numpy as np
import ordinary
import pytest
import targets
from hypothesis import given
from hypothesis import strategies as st

import lmi_design as ld

DEADLINE = 100
STATUSES = [
    None,
    "protected",
    "warming up",
    "held",
    "not reaching the plant",
    "no data",
    "detected",
]
BLOCKS = {
    "held": lambda position, u: position,
    "clamped": lambda position, u: min(u, 37),
    "slow": lambda position, u: position + min(max(u - position, -0.1), 0.1),
    "coarse": lambda position, u: 5 * round(u / 5),
}


class Site:
    """The heater of ``ordinary``, cold at first, with its PI, its valve and its monitor.

    Each step can be repeated in exported code, which must agree.
    """

    def __init__(self, design, exported=None, **options):
        self.design, self.exported, self.options = design, exported, options
        self.monitor, self.rng = ld.Monitor(design, **options), np.random.default_rng(0)
        self.x, self.integral, self.offset, self.sent = -60.0, 10.0, 0.0, [10.0] * 3
        self.tape, self.calls = [], 0

    def restart(self):
        text, self.monitor = self.monitor.save_state(), ld.Monitor(self.design, **self.options)
        self.monitor.restore_state(text)
        self.calls |= targets.RESTART

    def run(self, steps, *, manual=None, valve=None, lost=None, received=None, called=True):
        """Return the status after each step."""
        statuses, monitor = [], self.monitor
        for t in range(steps):
            y = 60 + self.x + self.offset + 0.1 * self.rng.normal()
            y = y if received is None else received(t)
            self.tape.append(y)
            command = min(max(self.integral + 1.5 * (60 - y), 0), 100)
            self.integral = min(max(self.integral + 0.075 * (60 - y), 0), 100)
            if manual is not None:  # the controller tracks, as for a bumpless transfer
                command, self.integral = manual, manual - 1.5 * (60 - y)
            u = self.step(np.nan if lost and lost(t) else y, command) if called else command
            assert not monitor.held or u == command
            self.sent.append(valve(self.sent[-1], u) if valve else u)
            heat = 2 * (1 - ordinary.DECAY) * (self.sent[-3] - 40)
            self.x = ordinary.DECAY * self.x + heat + np.sqrt(1e-3) * self.rng.normal()
            statuses.append(monitor.status)
        return statuses

    def step(self, y, command):
        monitor, applied = self.monitor, self.sent[-1]
        u = monitor.step(y, applied, command=command).u.item()
        if self.exported:
            other = self.exported(self.calls + targets.HELD * monitor.held, y, applied, command)
            assert (STATUSES[int(other[-2])], other[-1]) == (monitor.status, monitor.unprotected)
            np.testing.assert_allclose(other[:2], [u, *monitor.injection], atol=1e-7)
        self.calls = 0
        return u

    def replay_delay(self, seed=0):
        """Return the delay in a copy of the site, which is given a quiet recording from now on."""
        other = copy.deepcopy(self, {id(self.design): self.design, id(self.exported): None})
        other.exported, tape = None, ordinary.run(3 * DEADLINE, seed=seed, events=False)[1]
        return other.run(len(tape), received=tape.__getitem__).index("detected")


def spells(statuses):
    """Return each status in turn, with how long it lasted."""
    found = []
    for status in statuses:
        found += [[status, 0]] * (not found or found[-1][0] != status)
        found[-1][1] += 1
    return [tuple(x) for x in found]


@pytest.mark.parametrize("kind", ["c", "octave"])
def test_a_plants_life_has_the_right_status_at_every_step(kind, tmp_path):
    design, delays = ordinary.commissioned(), []
    warm_up = design.rule.warm_up
    ld.export_c(design, tmp_path, name="loop")
    with targets.target(kind, tmp_path, design, 0, status=True) as exported:
        site = Site(design, exported)

        def settled(statuses):
            delays.extend(site.replay_delay(len(delays) + x) for x in range(3 * (kind == "c")))
            return spells(statuses)

        def under_hold(steps, **options):
            site.monitor.hold()
            assert site.monitor.status == "held"
            assert spells(site.run(steps, **options)) == [("held", steps)]

        def resumed():
            site.monitor.resume()
            found = settled(site.run(warm_up + 150))
            assert found == [("warming up", warm_up), ("protected", 150)]

        under_hold(60)  # the start-up, which is not over when the hold ends
        resumed()
        under_hold(50, manual=55.0)
        site.run(500, manual=30.0, called=False)  # and then the monitor is not even called
        resumed()
        under_hold(100, manual=0.0)  # a shutdown
        assert site.sent[-100:] == [0.0] * 100
        under_hold(40)
        resumed()
        site.offset = 3.0  # the sensor is zeroed anew
        under_hold(5)
        resumed()

        first, blocked = spells(site.run(200, valve=BLOCKS["held"]))
        assert (first[0], blocked[0], first[1] < 10) == (
            "protected",
            "not reaching the plant",
            True,
        )
        blocked, free = settled(site.run(2 * DEADLINE))
        assert (blocked[0], free[0]) == ("not reaching the plant", "protected")

        found = settled(site.run(50, lost=lambda t: t in (10, 11)))
        assert found == [("protected", 10), ("no data", 2), ("protected", 38)]
        outage, after = settled(site.run(100, lost=lambda t: t < 8))
        assert (outage[0], after[0], 8 < outage[1] < 50) == ("no data", "protected", True)

        site.restart()
        assert settled(site.run(50)) == [("protected", 50)]
        frozen = site.tape[-1]
        assert spells(site.run(2 * DEADLINE, received=lambda t: frozen))[-1][0] == "detected"
        site.restart()
        site.monitor.hold()
        assert set(site.run(5)) == {"detected"}
        site.monitor.resume()
        assert set(site.run(150)) == {"detected"}
        assert not site.monitor.injection.any()
        site.monitor.reset()
        site.calls = targets.RESET
        assert settled(site.run(warm_up + 99)) == [("warming up", warm_up), ("protected", 99)]
    assert kind != "c" or (np.mean(np.array(delays) <= DEADLINE) >= 0.9 and max(delays) < 150)


def running(**options):
    site = Site(ordinary.commissioned(), **options)
    site.x, site.integral, site.sent = 0.0, 40.0, [40.0] * 3
    assert site.run(200)[-1] == ("warming up" if options.get("trial") else "protected")
    return site


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("replayed", [False, True])
def test_a_blocked_actuator_shows_within_one_deadline_and_clears_within_two(block, replayed):
    site = running()
    received = (lambda t: 60.0) if replayed else None
    statuses = site.run(4 * DEADLINE, valve=BLOCKS[block], received=received)
    assert set(statuses[DEADLINE:]) <= {"not reaching the plant", *["detected"] * replayed}
    assert site.monitor.unprotected >= 3 * DEADLINE
    if not replayed:
        assert set(site.run(3 * DEADLINE)[2 * DEADLINE :]) == {"protected"}


def test_a_position_that_is_rounded_and_offset_is_no_block():
    site, exact = running(), Site.step

    def step(y, command):
        true, site.sent[-1] = site.sent[-1], round(site.sent[-1], 2) + 0.05
        u, site.sent[-1] = exact(site, y, command), true
        return u

    site.step = step
    assert set(site.run(2000)[DEADLINE:]) == {"protected"}


@pytest.mark.parametrize("share", [0.05, 0.1, 0.2, 0.3, 0.6, 1.0])
def test_an_attacker_who_drops_samples_gets_about_one_deadline_of_protected_time(share):
    site, rng = running(missing="ignore"), np.random.default_rng(1)
    tape = ordinary.run(1500, events=False)[1]
    statuses = site.run(1500, received=tape.__getitem__, lost=lambda t: rng.random() < share)
    assert statuses.count("protected") <= 1.3 * DEADLINE
    assert site.monitor.unprotected_total >= 1500 - 1.3 * DEADLINE


REAL = ld.Plant(0.9, 0.1, 1, Q=1e-3, R=1e-2, drift=1e-4, u_min=-5, u_max=5)
UNSTABLE = ld.Plant([[1.5, 1], [0, 2]], [0, 1], [1, 0])


@pytest.mark.parametrize("kind", ["c", "octave"])
@pytest.mark.parametrize(
    ("plant", "reading", "applied"),
    [(REAL, lambda t: 2.0, None), (UNSTABLE, np.sin, 0.0), (UNSTABLE, lambda t: 0.0, None)],
)
def test_a_forgery_that_stops_the_growth_is_not_protected(kind, plant, reading, applied, tmp_path):
    """A real mode at its limit, and a loop that needs no generator but is blocked or at rest."""
    design = ld.synthesize(plant, 1.03).with_rule(ld.Rule("both", warm_up=20))
    assert (design.loss == 0) == (plant is UNSTABLE)
    monitor, given = ld.Monitor(design), np.nan if applied is None else applied
    ld.export_c(design, tmp_path, name="loop")
    with targets.target(kind, tmp_path, design, 0, status=True) as exported:
        for t in range(250):
            monitor.step(reading(t), applied)
            assert STATUSES[int(exported(0, reading(t), given, np.nan)[-2])] == monitor.status
    assert monitor.unprotected > 200


def test_noise_on_the_position_is_no_block_for_a_real_mode_either():
    monitor, rng, x, u = ld.Monitor(ld.synthesize(REAL, 1.03)), np.random.default_rng(0), 0.0, 0.0
    for _ in range(2000):
        u = monitor.step(x + 0.1 * rng.normal(), u + 0.01 * rng.normal()).u.item()
        x = 0.9 * x + 0.1 * u + 0.03 * rng.normal()
    assert monitor.unprotected_total < 20


def test_spikes_that_no_test_counts_show_in_the_status():
    site = running(test="matched")
    statuses = site.run(800, received=lambda t: 60 + 3 * (-1) ** t)
    assert set(statuses[DEADLINE:]) <= {"no data", "detected"}


def test_a_trial_is_never_protected_and_fails_if_the_signal_is_blocked():
    assert running(trial=True).run(100, valve=BLOCKS["held"])[-1] == "not reaching the plant"
    design = ordinary.commissioned()
    for valve in [
        *BLOCKS.values(),
        lambda position, u: position + np.clip(u - position, -1, 1),
    ]:
        site = running(trial=True)
        site.run(1500, valve=valve)
        check = ld.check_log(design, site.sent[-1500:], site.tape[-1500:])
        assert not check.believable
        assert check.trial is None or "not reaching the plant" in check.verdict


def test_a_state_from_another_design_or_a_damaged_one_is_refused_and_changes_nothing():
    site = running()
    text, design = site.monitor.save_state(), site.design
    louder = replace(design, plant=replace(design.plant, u_max=99))
    others = [ld.Monitor(louder), ld.Monitor(design, trial=True), ld.Monitor(design, beta=30)]
    others += [ld.Monitor(design, cutoff=50), ld.Monitor(design, secret_start=True)]
    for monitor in others:
        with pytest.raises(ld.ArgumentError, match="another design"):
            monitor.restore_state(text)
    for bad in (text[:-20], text.replace("false", "true"), "{}", "[]", None, 3):
        with pytest.raises(ld.ArgumentError, match="damaged"):
            site.monitor.restore_state(bad)
    assert site.monitor.save_state() == text
    assert json.loads(text)["version"] == 1


SMALL = ld.Plant(0.8, 0.2, 1, Q=1e-3, R=1e-2, drift=1e-4, u0=3, y0=7, u_min=0, u_max=9, u_rate=4)
DESIGNS = [
    ld.synthesize(SMALL, 1.1, controller="external", band=(0.5, 0.6), dither=0.1),
    ld.synthesize(SMALL, 1.1, band=(0.5, 0.6)).with_rule(ld.Rule("both", cutoff=9, warm_up=5)),
]
CALLS = ["hold", "resume", "reset", "restart", "lose", "block", "freeze", "run", "run"]


def random_life(design, calls, exported=None):
    """Make the calls, each followed by some steps, and check what every step reports."""
    options, rng = {"seed": 1, "secret_start": not design.external}, np.random.default_rng(2)
    monitor, x, applied, y = ld.Monitor(design, **options), 0.0, 3.0, 7.0
    held = latched = False
    for call, steps in calls:
        code = 0
        if call == "restart":
            text, rng_of_monitor = monitor.save_state(), (monitor._rng, monitor._draws)
            monitor, code = ld.Monitor(design, **options), targets.RESTART
            monitor.restore_state(text)
            monitor._rng, monitor._draws = rng_of_monitor
        elif call in ("hold", "reset") or (call == "resume" and (held or not exported)):
            getattr(monitor, call)()
            held, latched = (
                (call == "hold" or held) and call != "resume",
                latched and call != "reset",
            )
            code = targets.RESET * (call == "reset")
            assert monitor.status != "protected"
        for t in range(steps):
            y = y if call == "freeze" else 7 + x + 0.1 * rng.normal()
            sent, command = np.nan if call == "lose" else y, 3 + 0.1 * (7 - y)
            before = monitor.unprotected
            sample = monitor.step(sent, applied, **{"command": command} if design.external else {})
            status = monitor.status
            assert sample.detected >= latched
            latched = sample.detected
            assert (status == "detected", status == "held") == (latched, held and not latched)
            assert monitor.unprotected == (0 if status == "protected" else before + 1)
            if status == "protected":
                assert monitor.generator_on
                assert monitor.injection.any()
                assert call != "lose"
                assert call != "block" or t < 47  # the deadline that this growth rate implies
            if held:
                assert not monitor.injection.any()
                assert not sample.alarm
                assert not design.external or sample.u.item() == command
            if exported:
                port = command if design.external else np.nan
                other = exported(code + targets.HELD * held, sent, applied, port)
                assert (STATUSES[int(other[-2])], other[-1]) == (status, monitor.unprotected)
                np.testing.assert_allclose(other[[0, 3, 4]], [*sample.u, *sample[1:3]], atol=1e-7)
            applied, code = applied if call == "block" else sample.u.item(), 0
            x = 0.8 * x + 0.2 * (applied - 3) + 0.03 * rng.normal()


@given(
    st.sampled_from(DESIGNS),
    st.lists(st.tuples(st.sampled_from(CALLS), st.sampled_from([0, 1, 7, 70])), max_size=14),
)
def test_no_sequence_of_calls_is_protected_while_the_signal_is_off(design, calls):
    random_life(design, calls)


@pytest.mark.parametrize("kind", ["sanitised", "octave"])
@pytest.mark.parametrize("external", [False, True])
def test_exported_code_agrees_through_random_calls(kind, external, tmp_path, monkeypatch):
    design = ld.synthesize(SMALL, 1.1, controller="external" if external else None, band=(0.5, 0.6))
    design = design if external else design.with_rule(DESIGNS[1].rule)
    rng, monitor = np.random.default_rng(3), ld.Monitor
    calls = [(str(rng.choice(CALLS)), int(rng.choice([1, 7, 40]))) for _ in range(60)]
    monkeypatch.setattr(ld, "Monitor", lambda design, **options: monitor(design))
    ld.export_c(design, tmp_path, name="loop")
    with targets.target(kind, tmp_path, design, 0, status=True) as exported:
        random_life(design, calls, exported)


def test_an_lqg_on_hold_takes_a_manual_command_and_resumes_without_a_jump():
    monitor, x = ld.Monitor(DESIGNS[1]), 0.0
    monitor.hold()
    for _ in range(60):  # a load of 2 needs an input of 1
        u = monitor.step(7 + x, command=1.0).u.item()
        x = 0.8 * x + 0.2 * (u - 1)
    monitor.resume()
    assert [monitor.step(y).u.item() for y in (None, 7 + x)] == pytest.approx([1, 1], abs=0.02)
