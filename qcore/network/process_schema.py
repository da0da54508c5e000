"""From a process's table in a model, or whatever else stands for one, to the process."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qcore import _checks as check
from qcore import fit, processes
from qcore._providers import provider
from qcore.errors import ModelError
from qcore.processes import Process, Sampler
from qcore.processes.from_scipy import from_table
from qcore.processes.trace import process_in


@dataclass(frozen=True)
class ProcessType:
    build: Callable[..., Process]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    reads_files: bool = False
    """Whether ``build`` also takes ``folder``, the base of relative paths."""
    checks_keys: bool = False
    """Whether ``build`` takes further keys, and refuses those that it does not know."""


_SPEED = ("rate", "mean")
_MOMENTS = ProcessType(fit.moments, optional=(*_SPEED, "scv", "skewness"))

# The io layer provides the rest, which have to read files.
PROCESS_TYPES: dict[str, ProcessType] = {
    "exponential": ProcessType(processes.Exponential, optional=_SPEED),
    "erlang": ProcessType(processes.Erlang, ("phases",), _SPEED),
    "hyperexponential": ProcessType(processes.HyperExponential, ("probabilities", "rates")),
    "hypoexponential": ProcessType(processes.HypoExponential, ("rates",)),
    "ph": ProcessType(processes.PhaseType, ("alpha", "T")),
    "map": ProcessType(processes.MAP, ("D0", "D1")),
    "mmpp": ProcessType(processes.MMPP, ("Q", "rates")),
    "bmap": ProcessType(processes.BMAP, ("D",)),
    "mmbp": ProcessType(processes.MMBP, ("p", "q", "alpha", "beta")),
    "geometric": ProcessType(processes.Geometric, optional=_SPEED),
    "mep": ProcessType(processes.MEP, ("D0", "D1")),
    "deterministic": ProcessType(processes.Deterministic, ("value",)),
    "uniform": ProcessType(processes.Uniform, ("low", "high")),
    "gamma": ProcessType(processes.Gamma, ("scv",), _SPEED),
    "lognormal": ProcessType(processes.Lognormal, ("scv",), _SPEED),
    "weibull": ProcessType(processes.Weibull, ("scv",), _SPEED),
    "pareto": ProcessType(processes.Pareto, ("scv",), _SPEED),
    "normal": ProcessType(processes.Normal, ("scv",), _SPEED),
    "scipy": ProcessType(from_table, ("name",), checks_keys=True),
}


def check_keys(table: Mapping[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            hint = check.suggestion(key, known)
            raise ModelError(f"unknown key {check.show(key)}; {hint}", key=str(key))


def process_from_dict(table: Mapping[str, Any], folder: Path | None = None) -> Process:
    kind = _MOMENTS
    if "type" in table:
        types = PROCESS_TYPES
        if not (isinstance(table["type"], str) and table["type"] in types):
            types = types | provider("files").FILE_TYPES
        kind = types[check.choice(table["type"], "type", types)]
    further = [key for key in table if kind.checks_keys and isinstance(key, str)]
    check_keys(table, ("type", *kind.required, *kind.optional, *further))
    for key in kind.required:
        if key not in table:
            raise ModelError(f"type {table['type']!r} needs the key {key!r}")
    arguments = {key: value for key, value in table.items() if key != "type"}
    process = (
        kind.build(**arguments, folder=folder) if kind.reads_files else kind.build(**arguments)
    )
    if "type" not in table:
        # Keep just the keys that were written, so that a model round-trips exactly.
        process.described_as(
            {key: float(value) for key, value in table.items() if value is not None}
        )
    return process


def process_table(process: Process) -> dict[str, Any]:
    """The process in a model: its own table, or the one that names the file it came from."""
    return dict(process.reference or process.to_dict())


def as_process(value: Any, folder: Path | None = None) -> Process:
    """A process from itself, its table, SciPy's law, an array to replay, or a sampler function."""
    if (process := process_in(value)) is not None:
        return process
    if isinstance(value, Mapping):
        return process_from_dict(value, folder)
    if callable(value) and not isinstance(value, type):
        return Sampler(value)
    raise ModelError(f"expected a process, such as {{ rate = 1.5 }}, not {check.show(value)}")
