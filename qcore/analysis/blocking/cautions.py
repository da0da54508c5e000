"""Warnings for the models on which the method is known to err: the table in docs/blocking.md."""

from qcore.network.graph import Graph
from qcore.network.station import Station

# Below this SCV, servers that are taken as exponential can cost several percent of the throughput.
_REGULAR = 0.3
# With fewer free places than this for each station, a closed network's stations move in step.
_FEW_PLACES = 0.7


def pool_cautions(station: Station) -> tuple[str, ...]:
    """For a station with too many servers to follow one by one."""
    if station.failures is not None:
        return ("with so many servers, repairs count only as longer services",)
    if station.service.scv < _REGULAR and (station.routes or station.capacity):
        return ("with so many servers, services count as less regular than they are",)
    return ()


def crowding_cautions(graph: Graph) -> tuple[str, ...]:
    if graph.population is None or not all(map(graph.can_fill, graph.stations)):
        return ()
    free = sum(station.capacity or 0 for station in graph.stations) - graph.population
    if free >= _FEW_PLACES * len(graph.stations):
        return ()
    return (
        "the network is so full that its stations move in step, which the chains miss, so the "
        "throughput may be far too low",
    )
