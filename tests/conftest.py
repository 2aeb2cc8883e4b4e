import os

# Threads only slow down matrices this small. Both settings must precede the imports.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import gc
import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from hypothesis import HealthCheck, settings

from lmi_design import examples, synthesize
from lmi_design.analysis.joint import tree
from lmi_design.synthesis.robust import screening, tuning

# cvxpy makes many small objects. Collecting them at the usual rate takes a sixth of the time.
gc.set_threshold(100_000)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def motor():
    return examples.dc_motor()


@pytest.fixture(scope="session")
def tank():
    return examples.quadruple_tank()


@pytest.fixture(scope="session")
def motor_design(motor):
    return synthesize(motor, 1.03)


@pytest.fixture(scope="session")
def tank_design(tank):
    return synthesize(tank, 1.05)


@pytest.fixture(scope="session", params=["motor_design", "tank_design"])
def design(request):
    """One design with a single output, and one with two."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def few_starts(monkeypatch):
    """Shorten the search with subsets, for tests that check its limits and not its loss."""
    monkeypatch.setattr(tuning, "ANCHOR_SEARCHES", 3)
    monkeypatch.setattr(tuning, "RANDOM_STARTS", 3)
    monkeypatch.setattr(screening, "_CHAINS", 100)
    monkeypatch.setattr(tree, "NODES", 2000)


@pytest.fixture
def usual_delta(monkeypatch):
    """Skip the search of a commissioning, for tests that check neither delta nor a delay."""

    def at_once(designer, goal, setting):
        design = replace(designer.design(np.exp(4.5 / goal.steps)), deadline=goal)
        return replace(design, deadline=replace(goal, rule=setting(design)[0], delay=goal.steps))

    monkeypatch.setattr("lmi_design.field.planner.cheapest_in_time", at_once)


@pytest.fixture
def save(tmp_path):
    def write(suffix, content, **options):
        path = tmp_path / f"plant{suffix}"
        if isinstance(content, bytes):
            path.write_bytes(content)
        elif suffix == ".json":
            path.write_text(json.dumps(content))
        elif suffix == ".npz":
            np.savez(path, **content)
        else:
            scipy.io.savemat(path, content, **options)
        return path

    return write
