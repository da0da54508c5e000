"""Queueing networks with finite buffers and bursty, correlated traffic."""

import importlib
from typing import Any

from qcore import io, report

__version__ = "1.0.0"

_HOMES = [
    "errors",
    "processes",
    "io",
    "network",
    "analysis.methods",
    "queues",
    "simulation",
    "studies.compare",
    "studies.sweep",
    "studies.size",
    "studies.bench",
    "examples",
]
_MODULES = {"departures": "queues.departures", "plot": "report.plot"}
__all__ = ["io", "report"]


def __getattr__(name: str) -> Any:
    if name in ("fit", "qbd", *_MODULES):
        return importlib.import_module(f"qcore.{_MODULES.get(name, name)}")
    for home in _HOMES if not name.startswith("_") else ():
        try:
            module = importlib.import_module(f"qcore.{home}")
        except ModuleNotFoundError:
            continue
        if name in getattr(
            module,
            "__all__",
            ("solve", "compare", "sweep", "size", "bench", "example")
            if home != "errors"
            else vars(module),
        ) and hasattr(module, name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module 'qcore' has no attribute {name!r}")
