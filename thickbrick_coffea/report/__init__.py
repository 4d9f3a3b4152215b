"""Plots, which take and return matplotlib axes, and one HTML page that gathers them."""

from .fit_plots import plot_correlations, plot_impacts, plot_likelihood
from .page import write_html
from .plots import plot_calibration, plot_convergence, plot_scan, plot_sculpting
from .signal_plots import plot_limits
from .template_plots import plot_templates
from .threshold_plots import plot_thresholds

__all__ = [
    "plot_calibration",
    "plot_convergence",
    "plot_correlations",
    "plot_impacts",
    "plot_likelihood",
    "plot_limits",
    "plot_scan",
    "plot_sculpting",
    "plot_templates",
    "plot_thresholds",
    "write_html",
]
