"""A synthesis leaves the process as it found it, and does not depend on its settings."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import control
import cvxpy
import numpy as np
import pytest
import truth
from threadpoolctl import threadpool_info, threadpool_limits

from lmi_design import Plant, examples, load_design, synthesize
from lmi_design._numerics.process_state import quiet
from lmi_design.files import access


def test_threads_do_not_share_solver_state_or_leave_blas_limited(motor):
    deltas = np.linspace(1.01, 1.3, 12)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        together = list(pool.map(lambda delta: synthesize(motor, delta), deltas))
        assert threadpool_info()[: len(before)] == before
    assert together == [synthesize(motor, delta) for delta in deltas]


def test_blas_has_one_thread_during_a_small_synthesis(monkeypatch):
    seen, dare = set(), control.dare

    def watched(*args, **options):
        seen.update(x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas")
        return dare(*args, **options)

    monkeypatch.setattr(control, "dare", watched)
    with threadpool_limits(2, "blas"):
        synthesize(Plant(0.5, 1, 1), 1.1)
    assert seen == {1}


def test_threads_leave_the_warning_filters_alone(motor_design):
    plants = [truth.oscillator_bank() for _ in range(12)]
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda plant: synthesize(plant, 1.02), plants))
    assert warnings.filters == before


def test_quiet_silences_its_own_thread_only():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with quiet():
            warnings.warn("here", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=["elsewhere"])
            other.start()
            other.join()
        warnings.warn("after", stacklevel=1)
    assert [str(x.message) for x in caught] == ["elsewhere", "after"]


class Deadline(BaseException):
    pass


@pytest.mark.parametrize("error", [TimeoutError, RuntimeError, Deadline])
def test_a_callers_alarm_gets_out_of_a_search_under_limits(monkeypatch, tank, error):
    solve, calls = cvxpy.Problem.solve, []

    def interrupted(problem, **options):
        calls.append(solve(problem, **options))
        if len(calls) == 3:
            raise error

    monkeypatch.setattr(cvxpy.Problem, "solve", interrupted)
    with pytest.raises(error):
        synthesize(tank, 1.05, max_injection_rms=[0.5, np.inf])


def test_a_callers_alarm_is_not_blamed_on_a_file(monkeypatch, tmp_path, motor_design):
    def interrupted(*_):
        raise TimeoutError

    motor_design.save(tmp_path / "d.json")
    monkeypatch.setattr(access, "_without_oversized", interrupted)
    monkeypatch.setattr("os.fsync", interrupted)
    for work in (load_design, motor_design.save):
        with pytest.raises(TimeoutError):
            work(tmp_path / "d.json")


@pytest.mark.parametrize("default_dt", [True, None, 0.3])
def test_python_controls_defaults_change_nothing(monkeypatch, motor, default_dt):
    monkeypatch.setitem(control.config.defaults, "control.default_dt", default_dt)
    monkeypatch.setitem(control.config.defaults, "statesp.remove_useless_states", True)
    assert examples.dc_motor() == motor
    assert synthesize(Plant(0, 1, 1), 1.1, order=3, max_pole_radius=0).controller().nstates == 4
