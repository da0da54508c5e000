"""Model files, traces and JMT models."""

from qcore.io.model_files import load, save
from qcore.io.traces import read_trace

__all__ = ["load", "read_trace", "save"]
