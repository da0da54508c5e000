"""The Markovian process that analysis uses in place of one that is not."""

from functools import lru_cache
from typing import Any, cast

from qcore.fit.law_fit import phase_type_for
from qcore.fit.samples import prepare
from qcore.fit.three_moments import nearest_law
from qcore.fit.trace_fit import is_correlated, match_profile
from qcore.processes import (
    Erlang,
    Gamma,
    HypoExponential,
    Lognormal,
    Normal,
    Pareto,
    PhaseType,
    Process,
    Trace,
    Weibull,
)
from qcore.processes.markovian import MatrixProcess
from qcore.processes.scipy_law import SciPyLaw

StandIn = tuple[MatrixProcess, str | None]
_MOST_SERVICE_STATES = 12
_SHAPED_BY_SCV = (Gamma, Lognormal, Normal, Pareto, Weibull)


def stand_in(process: Process, *, max_phases: int = 30, service: bool = False) -> StandIn:
    """A Markovian process with the same mean, and a note that says what was changed, if anything.

    A fit has at most ``max_phases`` phases; given matrices are never cut. A ``service`` is fitted
    on the time scales that a server feels. A trace gives a MAP, except that service times without
    correlation give a phase-type law.
    """
    too_long = isinstance(process, Erlang | HypoExponential) and process.phases > max_phases
    if isinstance(process, MatrixProcess) and not too_long:
        return process, None
    if process.has_batches or process.is_slotted:
        return cast(MatrixProcess, process), None  # Markovian too, with solvers of their own
    known = process.stand_ins
    if (max_phases, service) not in known:
        fit = _for_trace if isinstance(process, Trace) else _for_law
        known[max_phases, service] = fit(process, max_phases, service)
    return known[max_phases, service]


@lru_cache(maxsize=1024)
def _unit_law(kind: Any, scv: float, max_phases: int, service: bool) -> PhaseType:
    return phase_type_for(kind(mean=1.0, scv=scv), max_phases, service=service)


@lru_cache(maxsize=256)
def _unit_scipy_law(unit: SciPyLaw, max_phases: int, service: bool) -> PhaseType:
    return phase_type_for(unit.scaled(mean=1.0), max_phases, service=service)


def _for_law(process: Process, max_phases: int, service: bool) -> StandIn:
    if process.scv * max_phases <= 1:
        unit = nearest_law(1.0, 0.0, 0.0, max_phases=max_phases)
    elif type(process) in _SHAPED_BY_SCV:
        unit = _unit_law(type(process), process.scv, max_phases, service)
    elif isinstance(process, SciPyLaw):
        unit = _unit_scipy_law(process.unit, max_phases, service)
    else:
        unit = phase_type_for(process.scaled(mean=1.0), max_phases, service=service)
    law = unit.scaled(mean=process.mean)
    assert isinstance(law, PhaseType)
    return law, (
        f"{type(process).__name__} with SCV {process.scv:.4g} is replaced by a phase-type law "
        f"with {law.phases} phases and SCV {law.scv:.4g}"
    )


def _for_trace(trace: Any, max_phases: int, service: bool) -> StandIn:
    if trace.scv < 1e-12 or (service and not is_correlated(trace.values)):
        law, note = _for_law(trace, max_phases, service)
        return law, "; ".join([str(note), *trace.notes])
    samples = prepare(trace)
    most = min(max_phases, _MOST_SERVICE_STATES) if service else max_phases
    fit = match_profile(samples, most, service=service)
    assert isinstance(fit.process, MatrixProcess)
    note = (
        f"a trace of {len(trace):,} values is replaced by a MAP with {fit.process.phases} "
        f"phases, fitted to its time-scale profile; test queues differ by about {fit.misfit:.0%}"
    )
    return fit.process, "; ".join([note, *fit.warnings])
