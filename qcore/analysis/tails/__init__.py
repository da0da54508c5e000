"""Small losses inside a network, refined when they are read. docs/tails.md has the mathematics."""

import numpy as np
from numpy.typing import NDArray

from qcore.analysis.intervals.replay import trace_lengths
from qcore.analysis.tails.refined import Tails
from qcore.analysis.tails.thresholds import small_loss
from qcore.analysis.tails.waiting import waiting
from qcore.network.graph import Graph
from qcore.network.result_table import table_of
from qcore.network.results import Result, amended


def with_tails(graph: Graph, result: Result) -> Result:
    """The result of ``multiscale``, with small losses and flows that wait until they are read."""
    table = table_of(result.stations)
    losses, limit = table.column("loss_probability"), small_loss(graph)
    if losses[losses.argmin()] >= limit:
        return result
    small = (losses > 0) & (losses < limit)
    # The far tail of a trace's fit says nothing of the trace; its intervals come from a replay.
    if not small.any() or not _is_any_fed(graph, small) or trace_lengths(graph):
        return result
    tails = Tails(graph, result, table, small)
    stations, network = waiting(tails, graph.names, result.network)
    return amended(result, stations=stations, network=network, error_model=tails)


def _is_any_fed(graph: Graph, chosen: NDArray[np.bool_]) -> bool:
    """Whether another station sends jobs to one of these."""
    for starts, targets, _ in graph.arrays.routes, graph.arrays.overflow:
        links = np.flatnonzero(chosen[targets])
        if (starts.searchsorted(links, "right") - 1 != targets[links]).any():
            return True
    return False


def unrefined(result: Result) -> Result:
    """The result as the ordinary solve left it."""
    return result.error_model.ordinary if isinstance(result.error_model, Tails) else result


def reuse_tails(result: Result, earlier: Result) -> None:
    """Spare a result the work that was done for the same network with other capacities."""
    ours, theirs = result.error_model, earlier.error_model
    if isinstance(ours, Tails) and isinstance(theirs, Tails) and ours.losses.survey.is_large:
        ours.losses.shared.take_over(theirs.losses.shared)
