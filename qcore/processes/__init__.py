"""Distributions and point processes, their statistics, merging and splitting."""

from qcore.processes.base import Process
from qcore.processes.laws import Deterministic, Gamma, Lognormal, Normal, Pareto, Uniform, Weibull
from qcore.processes.markovian import MAP, MEP, MMPP, merge
from qcore.processes.phase_type import (
    Erlang,
    Exponential,
    HyperExponential,
    HypoExponential,
    PhaseType,
)
from qcore.processes.sampler import Sampler
from qcore.processes.trace import Trace

__all__ = [
    "MAP",
    "MEP",
    "MMPP",
    "Deterministic",
    "Erlang",
    "Exponential",
    "Gamma",
    "HyperExponential",
    "HypoExponential",
    "Lognormal",
    "Normal",
    "Pareto",
    "PhaseType",
    "Process",
    "Sampler",
    "Trace",
    "Uniform",
    "Weibull",
    "merge",
]
