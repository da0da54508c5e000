"""The simulator."""

from qcore.simulation.run import simulate

__all__ = ["simulate"]
