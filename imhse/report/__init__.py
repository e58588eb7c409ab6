"""Plots, each of which returns its Matplotlib axes, and the HTML report."""

from imhse.report._alternatives import plot_family, plot_modes
from imhse.report._fit_page import plot_fit
from imhse.report._series import plot_comparison, plot_indices, plot_outputs, plot_result
from imhse.report._sets import plot_set
from imhse.report._write import write_report

__all__ = [
    "plot_comparison",
    "plot_family",
    "plot_fit",
    "plot_indices",
    "plot_modes",
    "plot_outputs",
    "plot_result",
    "plot_set",
    "write_report",
]
