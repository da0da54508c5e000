"""Distributions and point processes, their statistics, merging and splitting."""

from qcore.processes.base import Process
from qcore.processes.batch import BMAP
from qcore.processes.laws import Deterministic, Gamma, Lognormal, Normal, Pareto, Uniform, Weibull
from qcore.processes.markovian import MAP, MEP, MMPP
from qcore.processes.merging import merge
from qcore.processes.phase_type import (
    Erlang,
    Exponential,
    HyperExponential,
    HypoExponential,
    PhaseType,
)
from qcore.processes.sampler import Sampler
from qcore.processes.slotted import MMBP, Geometric
from qcore.processes.trace import Trace

__all__ = [
    "BMAP",
    "MAP",
    "MEP",
    "MMBP",
    "MMPP",
    "Deterministic",
    "Erlang",
    "Exponential",
    "Gamma",
    "Geometric",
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
