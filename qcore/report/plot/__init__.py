"""Plots. Each draws on ``ax``, or on a new matplotlib figure, and returns the axes."""

from qcore.report.plot.allocation import allocation
from qcore.report.plot.networks import classes, jobs_distribution, network
from qcore.report.plot.processes import autocorrelation, dispersion, fit, qq, tail
from qcore.report.plot.studies import bench, comparison, sweep

__all__ = [
    "allocation",
    "autocorrelation",
    "bench",
    "classes",
    "comparison",
    "dispersion",
    "fit",
    "jobs_distribution",
    "network",
    "qq",
    "sweep",
    "tail",
]
