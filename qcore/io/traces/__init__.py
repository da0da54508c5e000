"""Reading gaps, sizes or timestamps from logs, tables and arrays."""

from qcore.io.traces.reader import read_trace

__all__ = ["read_trace"]
