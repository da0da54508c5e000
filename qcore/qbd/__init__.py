"""Structured Markov chains: quasi-birth-and-death processes (QBDs) and the M/G/1 type."""

from qcore.qbd.finite import FINITE_METHODS, FiniteSolution, solve_finite
from qcore.qbd.infinite import InfiniteSolution, solve_infinite
from qcore.qbd.matrices import INFINITE_METHODS, FundamentalMatrices, fundamental_matrices
from qcore.qbd.mg1 import MG1Solution, solve_mg1
from qcore.qbd.passage import MG1_METHODS

__all__ = [
    "FINITE_METHODS",
    "INFINITE_METHODS",
    "MG1_METHODS",
    "FiniteSolution",
    "FundamentalMatrices",
    "InfiniteSolution",
    "MG1Solution",
    "fundamental_matrices",
    "solve_finite",
    "solve_infinite",
    "solve_mg1",
]
