"""Queueing networks with finite buffers and bursty, correlated traffic."""

import importlib.util
from typing import Any

from qcore import _providers

__version__ = "1.1.0"

# Each is imported on first use, so that a program pays only for what it needs. __init__.pyi gives
# the same names to type checkers.
_NAMES = {
    "errors": (
        "ConvergenceError",
        "DeadlockError",
        "InfeasibleError",
        "MissingExtraError",
        "ModelError",
        "QcoreError",
        "QcoreWarning",
        "UnstableError",
        "UnsupportedError",
    ),
    "processes": (
        "BMAP",
        "MAP",
        "MEP",
        "MMBP",
        "MMPP",
        "Deterministic",
        "Erlang",
        "Exponential",
        "Gamma",
        "Geometric",
        "HyperExponential",
        "HypoExponential",
        "Lognormal",
        "Normal",
        "Pareto",
        "PhaseType",
        "Process",
        "Sampler",
        "Trace",
        "Uniform",
        "Weibull",
        "merge",
    ),
    "queues": ("QueueResult", "solve_queue"),
    "network": ("Network", "Result"),
    "precision": ("solve",),
    "simulation": ("simulate",),
    "io": ("load", "load_process", "read_trace", "save"),
    "examples": ("example",),
    "studies.bench": ("BenchResult", "bench"),
    "studies.compare": ("Comparison", "compare"),
    "studies.optimize": ("Allocation", "optimize"),
    "studies.size": ("Sizing", "size"),
    "studies.sweep": ("Sweep", "sweep"),
}
_NAMESPACES = {"fit": "fit", "qbd": "qbd", "departures": "queues.departures", "plot": "report.plot"}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}
__all__ = sorted([*_HOMES, *_NAMESPACES])

_providers.MODULES.update(
    views="qcore.report.views",
    files="qcore.io.process_types",
    simulation="qcore.simulation",
    tables="qcore.network.process_schema",
)


def __getattr__(name: str) -> Any:
    module = f"qcore.{_NAMESPACES.get(name, name)}"
    if name in _HOMES:
        value = getattr(importlib.import_module(f"qcore.{_HOMES[name]}"), name)
    elif name.isidentifier() and not name.startswith("__") and importlib.util.find_spec(module):
        value = importlib.import_module(module)
    else:
        raise AttributeError(f"module 'qcore' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
