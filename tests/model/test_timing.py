"""Feedthrough, dead time, G, Wy and E, against plants that are stepped on a finer grid."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import truth

from lmi_design import FileError, Monitor, Plant, PlantError, load_design, synthesize

A, B = np.array([[0, 1], [-2, -1.5]]), np.array([[0, 0.3], [1, -0.5]])
C, D = np.array([[1, 0], [0.2, 1]]), np.array([[0.5, 0], [0.1, -2]])
FINE = 20  # sub-steps in a period


class Hardware:
    """A continuous plant whose delays are whole sub-steps. It is read before the input changes."""

    def __init__(self, A, B, C, D, dt, delay):
        A, B, self.C, self.D = map(np.atleast_2d, (A, B, C, D))
        n, m = B.shape
        self.step = scipy.linalg.expm(np.pad(np.hstack([A, B]), ((0, m), (0, 0))) * dt / FINE)[:n]
        self.lags = np.round(np.broadcast_to(delay, m) / dt * FINE).astype(int)
        self.x, self.sent = np.zeros(n), [np.zeros(m)] * (self.lags.max() + 1)

    def acting(self):
        return np.array([self.sent[-1 - lag][j] for j, lag in enumerate(self.lags)])

    def read(self):
        return self.C @ self.x + self.D @ self.acting()

    def apply(self, u):
        for _ in range(FINE):
            self.sent.append(u)
            self.x = self.step @ np.append(self.x, self.acting())


@pytest.mark.parametrize("feedthrough", [0 * D, D])
@pytest.mark.parametrize("delay", [0, 0.3, 0.035, [0.27, 0], [0.1, 0.195]])
def test_a_sampled_plant_follows_the_hardware(delay, feedthrough):
    plant = Plant.from_continuous(A, B, C, feedthrough, dt=0.1, delay=delay)
    real, x = Hardware(A, B, C, feedthrough, 0.1, delay), np.zeros(plant.n)
    for u in np.random.default_rng(0).standard_normal((30, 2)):
        np.testing.assert_allclose(plant.C @ x, real.read(), atol=1e-12)
        real.apply(u)
        x = plant.A @ x + plant.B @ u
    assert not plant.Q[2:].any()
    assert not plant.W[2:].any()


@pytest.mark.parametrize(
    ("delay", "steps", "words"),
    [
        (None, [1, 1], "one step later"),
        (0.2, [2, 2], "already"),
        ([0.2, 0], [3, 1], "one step later"),
    ],
)
def test_a_discrete_plant_with_feedthrough_gets_its_input_late(delay, steps, words):
    plant, z = Plant(0.3 * A, B, C, D, dt=0.1, delay=delay), 1.3 + 0.4j
    given = C @ np.linalg.solve(z * np.eye(2) - 0.3 * A, B) + D
    found = plant.C @ np.linalg.solve(z * np.eye(plant.n) - plant.A, plant.B)
    np.testing.assert_allclose(found, given / z ** np.array(steps))
    assert words in str(synthesize(plant, 1.05))


@pytest.mark.parametrize(("d", "delay"), [(2, 0), (0, 0.135), (2, 0.135)])
def test_the_loop_is_quiet_on_the_hardware_and_a_replay_grows_at_delta(d, delay):
    plant = Plant.from_continuous(-1, 1, -1, d, dt=0.05, delay=delay, Q=0.01, R=0.01, Wy=1)
    design, real = synthesize(plant, 1.03), Hardware(-1, 1, -1, d, 0.05, delay)
    monitor, rng, tape, statistics = (
        Monitor(design, switch_off=False),
        np.random.default_rng(1),
        [],
        [],
    )
    for t in range(2800):
        tape.append(real.read() + rng.normal(0, 0.1))
        sample = monitor.step(tape[t if t < 2000 else t - 1000])
        statistics.append(sample.statistic)
        real.apply(sample.u)
        real.x += rng.normal(0, 0.1)
    assert np.mean(statistics[:2000]) == pytest.approx(1, abs=4 * np.sqrt(2 / 2000))
    slope = np.polyfit(np.arange(500), np.log(statistics[-500:]) / 2, 1)[0]
    assert np.exp(slope) == pytest.approx(1.03, abs=3e-4)
    assert ("just before" in str(design)) == bool(d)
    truth.assert_sound(design)


@pytest.mark.parametrize("noise", ["per_step", "intensity"])
def test_g_wy_and_e_do_not_depend_on_the_realisation(noise):
    T, E = np.random.default_rng(0).standard_normal((2, 2, 2))
    options = {"dt": 0.1, "Q": [1, 3], "Wy": [2, 5], "delay": 0.13, "noise": noise}
    first = Plant.from_continuous(A, B, C, D, G="B", **options)
    back = np.linalg.inv(T)
    second = Plant.from_continuous(
        E @ T @ A @ back, E @ T @ B, C @ back, D, E=E, G=E @ T @ B, **options
    )
    assert second.lqg.cost == pytest.approx(first.lqg.cost)
    assert synthesize(second, 1.05).loss == pytest.approx(synthesize(first, 1.05).loss)


def test_g_and_wy_have_their_closed_forms():
    plant = Plant.from_continuous(0, 2, 3, dt=0.5, G="B", Q=4, Wy=5, W=1)
    assert (plant.Q.item(), plant.W.item()) == (4, 46)
    assert pytest.approx(4.5) == Plant.from_continuous(0, 2, 3, dt=0.5, G=3, noise="intensity").Q
    assert Plant(A, B, C, G=[1, 2], Q=3).Q.tolist() == [[3, 6], [6, 12]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"D": 1}, "Give a 2 by 2"),
        ({"E": [[1, 2], [2, 4]]}, "E is singular"),
        ({"E": 3}, "shape of A"),
        ({"N": [[1, 0], [0, 0]]}, "cross term"),
        ({"G": [[1, 2, 3]]}, "G has shape"),
        ({"G": [1, 2], "Q": np.eye(2)}, "1 by 1"),
        ({"Wy": -1}, "Wy is indefinite"),
        ({"delay": -1}, "at least 0"),
        ({"delay": [1, 2, 3]}, "one per input"),
        ({"delay": 0.25, "dt": 0.1}, "2.5 periods"),
        ({"delay": 1e90, "dt": 1e-300}, "size limit"),
        ({"B": None}, "from_system"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(PlantError, match=cause):
        Plant(**{"A": A, "B": B, "C": C} | options)


def test_the_timing_survives_replace_and_a_file(tmp_path, motor_design):
    plant = Plant.from_continuous(A, B, C, D, dt=0.1, delay=[0.25, 0])
    assert dataclasses.replace(plant) == plant
    for design, version in ((synthesize(plant, 1.05), 2), (motor_design, 1)):
        design.save(tmp_path / "d.json")
        assert json.loads((tmp_path / "d.json").read_text())["version"] == version
        assert load_design(tmp_path / "d.json") == design


def test_the_format_2_fixture_opens_whole(tmp_path):
    """This file stands for users' files. Never regenerate it."""
    path = Path(__file__).parents[1] / "data" / "design_format_2.json"
    design, stored = load_design(path), json.loads(path.read_text())
    assert dataclasses.astuple(design.plant.timing) == (1, "sampled before", (2.5,), (0,))
    assert (stored["version"], stored["loss"]) == (2, design.loss)
    stored["plant"]["timing"]["feedthrough"] = "whenever"
    (tmp_path / "d.json").write_text(json.dumps(stored))
    with pytest.raises(FileError, match="timing"):
        load_design(tmp_path / "d.json")
