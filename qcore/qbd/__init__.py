"""Structured Markov chains: infinite and finite quasi-birth-and-death processes (QBDs)."""

from qcore.qbd.finite import FINITE_METHODS, FiniteSolution, solve_finite
from qcore.qbd.infinite import InfiniteSolution, solve_infinite
from qcore.qbd.matrices import INFINITE_METHODS, FundamentalMatrices, fundamental_matrices

__all__ = [
    "FINITE_METHODS",
    "INFINITE_METHODS",
    "FiniteSolution",
    "FundamentalMatrices",
    "InfiniteSolution",
    "fundamental_matrices",
    "solve_finite",
    "solve_infinite",
]
