"""A loss from the exact chain of a station and all that feeds it, where that chain is small."""

import dataclasses
import math

from qcore.analysis.ctmc import exact
from qcore.analysis.tails.survey import Survey
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.network.graph import Graph
from qcore.network.station import Routes, Station

# So many times the states that ``auto`` takes: a second or two, if they settle in so many cycles.
_PATIENCE, _CYCLES = 30, 60
# A queue without a limit gets one, at which it should lose this share of the loss that is sought.
_AIMED, _ALLOWED = 1e-4, 0.03


def loss_of_whole_chain(survey: Survey, target: int, most: int) -> float | None:
    """None if it takes more than the ``most`` stations, or too many states."""
    graph, members = survey.graph, [target]
    for j in members:
        members += [k for k in dict(survey.inlets[j]) if k not in members]
        if len(members) > most:
            return None
    names = {graph.names[i] for i in members}
    depth = -math.log(_AIMED * survey.results[target].loss_probability)

    def within(i: int) -> Station:
        station = graph.stations[i]
        room = math.ceil(survey.results[i].mean_jobs + depth / survey.decays[i])
        if station.servers < math.inf:
            room += int(station.servers)
        return dataclasses.replace(
            station,
            capacity=station.capacity or room,
            servers=min(station.servers, station.capacity or room),
            when_full="drop",
            routes=Routes((name, p) for name, p in station.routes.items() if name in names),
            overflow=Routes((graph.names[j], p) for j, p in graph.overflow[i] if j in members),
        )

    part = Graph(tuple(map(within, sorted(members))), None, "continuous")
    if not exact.preferred(part, _PATIENCE):
        return None
    try:
        found = exact.solve(part, tol=1e-5, max_iter=_CYCLES).stations
    except (ConvergenceError, UnsupportedError):
        return None
    loss = found[graph.names[target]].loss_probability
    cut = (found[graph.names[i]] for i in members if graph.stations[i].capacity is None)
    return loss if loss > 0 and all(x.loss_probability < _ALLOWED * loss for x in cut) else None
