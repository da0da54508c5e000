"""The Markovian process that analysis uses in place of one that is not."""

from functools import lru_cache
from typing import Any, cast

import numpy as np
import scipy.linalg

from qcore.fit.batches import batches_in, match_batches
from qcore.fit.counts import match_counts
from qcore.fit.law_fit import phase_type_for
from qcore.fit.samples import prepare
from qcore.fit.smooth_laws import projected
from qcore.fit.three_moments import nearest_law
from qcore.fit.trace_fit import is_correlated, match_profile
from qcore.processes import (
    BMAP,
    Deterministic,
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
from qcore.processes.batch import MAX_BATCH
from qcore.processes.markovian import MatrixProcess
from qcore.processes.resolution import ties_hint
from qcore.processes.scipy_law import SciPyLaw
from qcore.processes.signed import SignedLaw

StandIn = tuple[MatrixProcess, str | None]
SIGNED_NOTE = "is replaced by a matrix-exponential law with the same leading moments"
_MOST_SERVICE_STATES = 12
# Large batches get fewer phases: a network's states are the phases times the largest batch, and
# a queue's work is the cube of the phases times that batch.
_BATCH_STATES, _BATCH_WORK = 1000, 4 * 30**3
_SHAPED_BY_SCV = (Gamma, Lognormal, Normal, Pareto, Weibull)
# A law with so few phases stays exact, however few states are asked for.
_FEW_PHASES = 5
# A gamma law is signed below this SCV, at which it is an Erlang law.
_SMOOTH_GAMMA = 1 / 3
# A law without phases is signed up to the first SCV, and phase-type from the second on.
_SIGNED_UP_TO, _PHASE_TYPE_FROM = 0.2, 0.25
# Below this SCV, what a trace's negative correlation takes from its variance hardly counts.
_STEADY_TRACE = 1 / 30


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


def batch_stand_in(
    arrivals: Process, *, max_phases: int = 30, largest: int = MAX_BATCH
) -> tuple[BMAP, str] | None:
    """For solvers that take batches: a BMAP and its note, if the arrivals are a trace of batches.

    Otherwise, or if a batch is beyond the ``largest``, ``stand_in`` gives a MAP.
    """
    if not (isinstance(arrivals, Trace) and arrivals.in_batches):
        return None
    key, size = ("batches", max_phases), int(batches_in(arrivals.values)[1].max())
    if size > largest:
        return None
    if key not in arrivals.stand_ins:
        phases = min(_BATCH_STATES // size, round((_BATCH_WORK / size) ** (1 / 3)), max_phases)
        fit: Any = match_batches(arrivals, max(phases, 1))
        note = (
            f"a trace of {len(arrivals):,} values, with batches of up to {size:,}, is replaced by "
            f"a BMAP with {fit.process.phases} phases; test queues differ by about {fit.misfit:.0%}"
        )
        hint = [] if arrivals.declares_batches else ties_hint(arrivals.values)
        arrivals.stand_ins[key] = fit.process, "; ".join([note, *fit.warnings, *hint])
    return arrivals.stand_ins[key]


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
    samples = prepare(trace.as_batches() if trace.in_batches and not service else trace)
    most = min(max_phases, _MOST_SERVICE_STATES) if service else max_phases
    counted = trace.counts is not None and not service
    fit = match_counts(trace, most) if counted else match_profile(samples, most, service=service)
    assert isinstance(fit.process, MatrixProcess)
    what = f"{len(trace.counts.events):,} counts" if counted else f"{len(trace):,} values"
    note = (
        f"a trace of {what} is replaced by a MAP with {fit.process.phases} "
        f"phases, fitted to its time-scale profile; test queues differ by about {fit.misfit:.0%}"
    )
    return fit.process, "; ".join([note, *fit.warnings])


def matrix_form(process: Process, *, service: bool = False) -> StandIn:
    """``stand_in``, except that an Erlang or hypo-exponential law keeps all its phases."""
    if isinstance(process, MatrixProcess):
        return process, None
    return stand_in(process, service=service)


def compact_stand_in(process: Process, states: int, *, service: bool = False) -> StandIn:
    """``stand_in``, except that a smooth law becomes a ``SignedLaw`` of so many states.

    That suits any solver that needs balance equations only, and no true Markov chain.
    """
    known, key = process.stand_ins, ("compact", states, service)
    if key not in known:
        if not is_smooth(process, states):
            return stand_in(process, service=service)
        kind = type(process)
        if kind in _SHAPED_BY_SCV or kind in (Deterministic, Erlang):
            shape = Gamma if kind is Erlang else kind
            unit = _unit_signed_law(shape, process.scv, states, service)
        else:
            unit = _signed_law(process, states, service)
        note = f"{kind.__name__} with SCV {process.scv:.4g} {SIGNED_NOTE}"
        notes = process.notes if isinstance(process, Trace) else ()
        known[key] = unit.with_mean(process.mean), "; ".join([note, *notes])
    return known[key]


def is_smooth(process: Process, states: int) -> bool:
    """Whether it is a law that a signed one of so many states should replace."""
    if isinstance(process, Erlang | HypoExponential):
        return process.phases > max(states, _FEW_PHASES)
    if isinstance(process, MatrixProcess) or process.has_batches or process.is_slotted:
        return False
    if isinstance(process, Gamma):
        return process.scv < _SMOOTH_GAMMA
    if process.scv >= _PHASE_TYPE_FROM:
        return False
    if not isinstance(process, Trace) or process.scv < 1e-12:
        return True
    return not is_correlated(process.values) or _keeps_time(process)


def _keeps_time(trace: Trace) -> bool:
    """Whether it is a clock with jitter: its sums vary less than those of independent times."""
    length = int(len(trace) ** 0.5)
    sums = trace.values[: length**2].reshape(length, length).sum(axis=1)
    return trace.scv < _STEADY_TRACE and sums.var() < length * trace.variance


@lru_cache(maxsize=1024)
def _unit_signed_law(kind: Any, scv: float, states: int, service: bool) -> SignedLaw:
    return _signed_law(kind(mean=1.0, scv=scv) if scv else Deterministic(1.0), states, service)


def _signed_law(law: Process, states: int, service: bool) -> SignedLaw:
    signed = projected(law, states)
    if isinstance(law, Gamma | PhaseType) or law.scv <= _SIGNED_UP_TO:
        return signed  # a gamma law turns into an Erlang law by itself
    # A mixture leads from one kind of law to the other, so that no result steps.
    x = (law.scv - _SIGNED_UP_TO) / (_PHASE_TYPE_FROM - _SIGNED_UP_TO)
    share = x * x * (3 - 2 * x)
    fit = phase_type_for(law.scaled(mean=1.0), 30, service=service)
    alpha = np.append((1 - share) * signed.alpha, share * fit.alpha)
    return SignedLaw(alpha, scipy.linalg.block_diag(signed.T, fit.T), 1.0, law.scv, law)
