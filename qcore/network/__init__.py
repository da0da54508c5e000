"""The model, its validation and graph; the result types."""

from qcore.network.model import Network
from qcore.network.results import Result

__all__ = ["Network", "Result"]
