"""Why a method cannot take a model, in the words that all methods share."""

from qcore.errors import ModelError, QcoreError, UnstableError
from qcore.network.graph import Graph


def locate(error: QcoreError, station: str) -> None:
    """Make an error from a lone queue's solver say which station it is about."""
    error.args = (f"station {station!r}: {error}",)
    if isinstance(error, ModelError | UnstableError):
        error.station = station


def outside_scope(
    graph: Graph,
    *,
    closed: bool = False,
    open: bool = True,
    finite: bool = False,
    servers: bool = False,
    overflow: bool = False,
    blocking: bool = False,
    batches: bool = False,
    slotted: bool = False,
) -> str | None:
    """The first feature of the model that the keywords do not allow, or None."""
    if graph.slotted != slotted:
        return f"its time is {'slotted' if graph.slotted else 'continuous'}"
    if not (open if graph.population is None else closed):
        return f"it is {'open' if graph.population is None else 'closed'}"
    for station, links in zip(graph.stations, graph.overflow, strict=True):
        problem = None
        if not finite and graph.can_fill(station):
            problem = f"has a capacity of {station.capacity}"
        elif not servers and station.servers > 1:
            problem = "has more than one server"
        elif not overflow and links:
            problem = "has overflow routes"
        elif (
            not batches
            and station.arrivals is not None
            and station.arrivals._spec.get("type") == "bmap"
        ):
            problem = "has batch arrivals"
        if problem:
            return f"station {station.name!r} {problem}"
    if not blocking and (blockers := graph.blocking):
        return f"station {graph.names[blockers[0]]!r} blocks its senders when it is full"
    return None
