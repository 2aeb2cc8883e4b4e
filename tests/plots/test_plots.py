import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import lmi_design
from lmi_design import ArgumentError, Plant, ReplayAttack, plots, simulate, synthesize, tradeoff


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def result(motor_design):
    return simulate(
        motor_design, attack=ReplayAttack(200), steps=150, runs=40, keep_trajectories=True
    )


def line(ax, label):
    return next(x for x in ax.lines if x.get_label() == label).get_xydata()


def test_every_public_name_loads_without_matplotlib():
    assert set(dir(lmi_design)) > set(lmi_design.__all__)
    code = "from lmi_design import *; import sys; assert 'matplotlib' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_detection_time_is_in_seconds_and_marks_censoring(result, ax):
    assert plots.plot_detection_time({"a": result}, [1, 100], ax=ax) is ax
    np.testing.assert_allclose(line(ax, "a"), [[1, 0.01 * result.detection_times(1).mean()]])
    assert ax.get_ylabel().endswith("(s)")
    assert "undetected" in ax.get_legend().get_texts()[-1].get_text()


def test_signals_are_drawn_as_they_are(result, ax):
    plots.plot_inputs(result, run=3, whole=True, ax=ax)
    np.testing.assert_array_equal(line(ax, "input")[:, 1], result.trajectories.u[3, :, 0])
    plots.plot_statistic(result, whole=True, ax=ax)
    np.testing.assert_allclose(line(ax, "median")[-1], [1.49, np.median(result.statistic[:, -1])])


@pytest.mark.parametrize("rule", [{}, {"test": "matched", "mean_steps": 1e4}])
def test_under_attack_a_plot_marks_the_detection_and_stops_soon_after(result, rule):
    times = result.matched_times(1e4) if rule else result.detection_times(10)
    ax = plots.plot_inputs(result, run=3, **rule)
    assert line(ax, "detected")[0, 0] == 0.01 * times[3]
    assert times[3] < len(line(ax, "input")) < 1.2 * times[3] + 7
    ax = plots.plot_statistic(result, **rule)
    assert line(ax, "median detection")[0, 0] == 0.01 * result.summary(**rule).median
    assert ("matched" in ax.get_ylabel()) == bool(rule)
    assert ax.get_ylim()[1] < 1e6


def test_the_eigenvalues_of_a_fast_loop_are_zoomed_on():
    design = synthesize(Plant.from_continuous(-1, 1, 1, dt=1e-3), 1.001)
    low, high = plots.plot_eigenvalues(design).get_xlim()
    assert 0.96 < low < 1 < 1.001 < high < 1.02
    assert plots.plot_eigenvalues(design, zoom=False).get_xlim()[0] < -1


def test_an_unknown_period_is_labelled_in_steps():
    result = simulate(synthesize(Plant(0.5, 1, 1), 1.1), steps=5, runs=2)
    assert plots.plot_statistic(result).get_xlabel() == "time (steps)"
    with pytest.raises(ArgumentError, match="keep_trajectories"):
        plots.plot_inputs(result)


def test_design_plots_show_the_designs_figures(motor, motor_design, ax):
    plots.plot_tradeoff(tradeoff(motor, [1.1, 1.03]), ax=ax)
    np.testing.assert_allclose(line(ax, "lower bound")[0], [1.03, 709.332370])
    plots.plot_eigenvalues(motor_design, ax=ax)
    assert np.hypot(*line(ax, "Δ: with generator").T).max() == pytest.approx(1.03)
    ax.clear()
    plots.plot_alarm_probability(motor_design, 101, ax=ax)
    np.testing.assert_allclose(line(ax, "predicted")[-1], [1, 0.8434], atol=1e-4)


@pytest.mark.parametrize("method", ["lmi", "analytic"])
def test_convergence_ends_at_the_loss(tank, ax, method):
    design = synthesize(tank, 1.05, method=method)
    plots.plot_convergence(design, ax=ax)
    assert line(ax, "best so far")[-1, 1] == pytest.approx(design.loss)
