"""The exact chain of a model whose jobs differ, or do more than follow routes.

docs/exact.md says what its states keep.
"""

from dataclasses import replace

from qcore._warnings import summarised
from qcore.analysis.ctmc.jobs.chain import Chain, TooLarge, explore
from qcore.analysis.ctmc.jobs.errors import ChainIntervals
from qcore.analysis.ctmc.jobs.measures import Measurement
from qcore.analysis.ctmc.jobs.model import Model, Shape
from qcore.analysis.ctmc.jobs.size import count_states, has_small_tables, is_hopeless
from qcore.analysis.ctmc.jobs.tables import Tables
from qcore.analysis.ctmc.jobs.totals import Totals
from qcore.analysis.ctmc.limits import (
    CHEAP,
    CHEAP_STATIONS,
    COMFORTABLE,
    MAX_STATES,
    PHASE_BUDGETS,
    ROUGH_TOL,
    TOO_LARGE,
    is_markovian,
)
from qcore.analysis.measures.evidence import Findings
from qcore.analysis.measures.journeys import staged_result
from qcore.errors import QcoreError
from qcore.network.graph import Graph
from qcore.network.results import Bounds, Result, absent_classes

# Closed jobs that cannot overtake have far fewer states than the estimate. So many are tried.
_TRIED_STATES, _TRIED_STAGES = 20_000, 400


def _fitting(shape: Shape) -> tuple[Model, float]:
    for max_phases in PHASE_BUDGETS:
        model = Model(shape, max_phases)
        states = count_states(model, MAX_STATES)
        if states <= COMFORTABLE or not model.notes:
            break
    return model, states


def _fits(model: Model, states: float) -> bool:
    """Whether the chain has at most so many states, by building it."""
    shape = model.shape
    if (
        len(shape.reached) > _TRIED_STAGES
        or max(shape.rooms) > states
        or not has_small_tables(model)
    ):
        return False
    try:
        explore(Tables(model), states)
    except QcoreError as error:  # any other is for the solve to report
        return not isinstance(error, TooLarge)
    return True


def refusal(graph: Graph) -> str | None:
    shape = Shape(graph)
    if reason := shape.obstacle():
        return reason
    if is_hopeless(shape, MAX_STATES):
        return TOO_LARGE
    model, states = _fitting(shape)
    if reason := model.obstacle():
        return reason
    if states <= MAX_STATES or (shape.populations and _fits(model, _TRIED_STATES)):
        return None
    if model.patience:
        return f"{TOO_LARGE}, with one for each place of a job that may abandon"
    return TOO_LARGE


def preferred(graph: Graph, patience: float) -> bool:
    if len(graph.stations) > CHEAP_STATIONS or len(graph.stages) > _TRIED_STAGES:
        return False
    shape = Shape(graph)
    if len(shape.reached) == 1 and not graph.classes and graph.population is None:
        return False
    limit = patience * CHEAP / max(sum(room > 0 for room in shape.rooms), 3)
    if shape.obstacle() or is_hopeless(shape, limit):
        return False
    if not all(is_markovian(process) for _, process in shape.processes):
        return False
    model = Model(shape, 0)
    return not model.obstacle() and count_states(model, limit) <= limit and _fits(model, limit)


def _solve(model: Model, tol: float, max_iter: int) -> tuple[Result, Bounds | None]:
    chain = Chain(model, tol, max_iter)
    tally, notes = chain.tally(), list(model.notes)
    if chain.error > max(1e-4, 1e8 * tol):
        notes.append(f"the probabilities settled, but the error bound is only {chain.error:.2g}")
    found = Measurement(chain, tally)
    stations = list(map(found.station, range(len(model.graph.stations))))
    guess = staged_result(
        model.graph,
        stations,
        found.visits(stations),
        method="exact",
        routes=found.routes(),
        spills=found.spills(),
        iterations=chain.cycles,
        residual=chain.error,
        warnings=summarised([*notes, *absent_classes(model.graph)]),
    )
    totals = Totals(chain, tally.stages, guess)
    chain.forget_states()
    return totals.result(), totals.bounds()


def solve(graph: Graph, tol: float, max_iter: int) -> Result:
    model = _fitting(Shape(graph))[0]

    def coarser() -> Result:
        return _solve(Model(model.shape, model.max_phases // 2), ROUGH_TOL, max_iter)[0]

    result, bounds = _solve(model, tol, max_iter)
    findings = Findings(coarser=coarser if model.notes else None)
    errors = ChainIntervals(graph, replace(result, error_model=findings), bounds)
    return replace(result, error_model=errors)
