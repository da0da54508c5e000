"""Model files, traces and JMT models."""

from qcore.io.model_files import load, load_process, save
from qcore.io.traces import read_trace

__all__ = ["load", "load_process", "read_trace", "save"]
