"""Plots of designs, simulations, logs and identified models.

Each function draws on ``ax``, or on a new figure, and returns the axes.
matplotlib is imported on first use. Times are in seconds where the period is known.
"""

from .design_plots import plot_alarm_probability, plot_convergence, plot_eigenvalues, plot_tradeoff
from .log_plots import plot_log, plot_response
from .run_plots import Results, plot_detection_time, plot_inputs, plot_statistic

__all__ = [
    "Results",
    "plot_alarm_probability",
    "plot_convergence",
    "plot_detection_time",
    "plot_eigenvalues",
    "plot_inputs",
    "plot_log",
    "plot_response",
    "plot_statistic",
    "plot_tradeoff",
]
