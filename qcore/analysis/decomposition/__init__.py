from qcore.analysis.decomposition.base import Decomposition, Stream, Visit

__all__ = ["Decomposition", "Stream", "Visit"]
