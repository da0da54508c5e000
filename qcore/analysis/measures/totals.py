"""From the stations' results to the network's."""

from collections.abc import Iterable, Sequence

from qcore._checks import Array
from qcore._kernels.balances import exit_rates, first_not_finite
from qcore._kernels.flow_equations import averaged_onward, onward_links
from qcore.analysis.flows import solve_flows
from qcore.analysis.laws import may_hold_traces
from qcore.analysis.measures.end_to_end import EndToEnd
from qcore.analysis.measures.evidence import Findings
from qcore.errors import ConvergenceError
from qcore.fit.heavy_load import heavy_load_note
from qcore.network.arrays import SparseLinks
from qcore.network.graph import Graph
from qcore.network.result_table import ResultTable
from qcore.network.results import (
    UNVISITED,
    NetworkResult,
    Result,
    StationResult,
    as_reported,
    own_loads,
)


def finishing_chances(graph: Graph, stations: Sequence[StationResult]) -> Array:
    """For each station, the chance that a job served there finishes rather than is lost later."""
    arrays, table = graph.arrays, ResultTable.of(stations)
    accepted = 1 - table.column("loss_probability")
    if accepted.min() == 1:
        return accepted
    offered = accepted * arrays.leaving
    onward = SparseLinks(*onward_links(arrays.routes, arrays.overflow, table.values))
    solve_flows(arrays.components, onward, offered, backward=True)
    return averaged_onward(arrays.routes, arrays.leaving, offered)


def _totals(graph: Graph, table: ResultTable) -> tuple[float, float, float, float]:
    finished, lost, jobs = exit_rates(graph.arrays, table.values)
    if graph.population is not None:
        cycles = float(table.column("throughput")[0])
        return cycles, 0.0, jobs, jobs / cycles if cycles else 0.0
    if not finished > 0:
        return 0.0, 1.0, jobs, 0.0
    finishing_jobs = float((table.column("mean_jobs") * finishing_chances(graph, table)).sum())
    return finished, lost / (finished + lost), jobs, finishing_jobs / finished


def _heavy_load_notes(graph: Graph, table: ResultTable) -> Iterable[str]:
    for i in may_hold_traces(graph):
        station = graph.stations[i]
        note = heavy_load_note(station.arrivals, table.column("utilization")[i])
        if note and station.capacity is None:
            yield f"station {station.name!r}: {note}"


def network_result(
    graph: Graph,
    stations: Sequence[StationResult],
    *,
    method: str,
    iterations: int = 1,
    residual: float = 0.0,
    warnings: Iterable[str] = (),
    findings: Findings | None = None,
) -> Result:
    """The result of an analysis, from one entry a station in the order of the model."""
    notes, table = list(warnings), ResultTable.of(stations)
    unvisited = sorted(i for i, result in table.given.items() if result is UNVISITED)
    notes += [f"station {graph.names[i]!r}: no job reaches it" for i in unvisited]
    if (i := first_not_finite(table.values)) >= 0:
        raise ConvergenceError(f"{method} broke down at station {graph.names[i]!r}: {table[i]}")
    notes += _heavy_load_notes(graph, table)
    totals = _totals(graph, table)
    ready = table.shown == graph.optional_measures and not table.given
    return Result(
        (table if ready else ResultTable.of(as_reported(graph, table))).named(graph.names),
        NetworkResult(*totals, EndToEnd(graph, stations, totals[-1], method)),
        method=method,
        iterations=iterations,
        residual=residual,
        warnings=tuple(notes),
        own_loads=own_loads(graph, stations, totals[1]),
        error_model=findings,
    )
