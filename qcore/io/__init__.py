"""Model files, traces and JMT models."""

from qcore.io.model_files import load, save

__all__ = ["load", "save"]
