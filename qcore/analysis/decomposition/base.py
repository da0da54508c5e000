"""What a decomposition method supplies to the driver: a stream type and operations on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from qcore._checks import Array
from qcore._kernels.driver import Operations
from qcore.analysis.decomposition.wiring import Wiring
from qcore.analysis.measures.evidence import NO_EVIDENCE, Evidence, Findings
from qcore.analysis.measures.totals import network_result
from qcore.network.graph import Graph
from qcore.network.results import UNVISITED, Result, StationResult

Stream = TypeVar("Stream")
Outcome = tuple[Sequence[StationResult], Sequence[Evidence] | Array, dict[int, tuple[str, ...]]]
"""Each station's result and evidence, and the warnings of those that have any."""


@dataclass(slots=True)
class Visit(Generic[Stream]):
    """One station solved for one arrival stream. The driver puts its name before the warnings."""

    result: StationResult
    departures: Stream | None
    """May be None if the station has no routes."""
    refused: Stream | None = None
    """None if the station has no overflow routes, or refuses nothing."""
    warnings: tuple[str, ...] = ()
    message: Array | None = None
    """What one of the ``messengers`` tells its senders: a fixed number of dimensionless values."""
    evidence: Evidence = NO_EVIDENCE


class Decomposition(ABC, Generic[Stream]):
    """A method, set up for one network. Stations are their numbers in the graph.

    The stations of each of its ``groups`` are solved as one, by ``serve_group``. So are the
    strong components whose first stations are in ``whole_loops``, by ``serve_loop``. The visits of
    its ``messengers`` give a message, which their senders ``receive``.
    """

    name: ClassVar[str]
    absorbs_self_loops: ClassVar[bool] = False
    """If set, ``serve`` deals with a station's routes and overflow to itself, and its streams
    hold only the jobs that go elsewhere."""
    wiring_type: ClassVar[type[Wiring]] = Wiring

    def __init__(
        self,
        graph: Graph,
        *,
        groups: Iterable[Sequence[int]] = (),
        messengers: Collection[int] = (),
        whole_loops: Collection[int] = (),
    ) -> None:
        self.graph, self.whole_loops = graph, whole_loops
        self.wiring = self.wiring_type(
            graph, absorb_self_loops=self.absorbs_self_loops, groups=groups, messengers=messengers
        )

    @abstractmethod
    def source(self, station: int) -> Stream:
        """The station's external arrivals."""

    @abstractmethod
    def poisson(self, rate: float) -> Stream:
        """The first guess for a stream that closes a loop."""

    @abstractmethod
    def rate(self, stream: Stream) -> float: ...

    @abstractmethod
    def merge(self, station: int, streams: list[Stream]) -> Stream:
        """Two or more streams as the station sees them together."""

    @abstractmethod
    def split(self, stream: Stream, probability: float) -> Stream: ...

    @abstractmethod
    def serve(self, station: int, stream: Stream) -> Visit[Stream]:
        """Solve the station. The driver never overloads one that has no capacity."""

    def serve_group(
        self, members: Sequence[int], streams: Sequence[Stream | None]
    ) -> Sequence[Visit[Stream]]:
        """Solve a group, given what reaches each member from outside it, if anything does.

        Links inside the group are the method's business, and so is overload; in a loop the
        streams are guesses, which may be too high. A member's departures and refusals are all of
        them, as from ``serve``: the driver takes the shares that leave the group.
        """
        raise NotImplementedError(f"{self.name} names groups, but cannot solve one")

    def serve_loop(
        self,
        members: Sequence[int],
        streams: Sequence[Stream | None],
        settle: Callable[[], Sequence[Visit[Stream]]],
    ) -> Sequence[Visit[Stream]]:
        """Solve one of the ``whole_loops``, given what reaches each member from outside it.

        Unlike a group, it can still be taken apart: ``settle`` sweeps it, and gives its visits.
        """
        raise NotImplementedError(f"{self.name} names whole loops, but cannot solve one")

    def receive(self, station: int, messages: Mapping[int, Array]) -> None:
        """Called before each visit to a station that feeds messengers outside its own group.

        ``messages`` holds what they gave in the sweep before, by messenger; at first it is empty.
        The driver sweeps until the messages settle too, and never extrapolates them.
        """
        raise NotImplementedError(f"{self.name} names messengers, but takes no messages")

    def conclude(self, stations: Sequence[int]) -> None:
        """Called, on one thread, after these stations have been served side by side."""

    @abstractmethod
    def coordinates(self, stream: Stream) -> Array:
        """A fixed number of dimensionless values that describe the stream, apart from its rate.

        A loop has settled when these and the rates have.
        """

    def restore(self, rate: float, coordinates: Array, like: Stream) -> Stream:
        """The stream nearest to an extrapolated rate and coordinates; ``like`` is the latest one.

        This default extrapolates the rate only, and only downwards.
        """
        return self.split(like, rate / self.rate(like)) if rate < self.rate(like) else like

    def operations(self) -> Operations:
        """The above, as the driver calls them in one run. A compiled method has its own kind."""
        return Operations(self)

    def outcome(self, operations: Operations) -> Outcome:
        """What the last visits of that run found."""
        count, visits = len(self.graph.names), operations.visits
        results, evidence = [UNVISITED] * count, [NO_EVIDENCE] * count
        for i, visit in visits.items():
            results[i], evidence[i] = visit.result, visit.evidence
        return results, evidence, {i: x.warnings for i, x in visits.items() if x.warnings}

    def result(
        self,
        stations: Sequence[StationResult],
        *,
        iterations: int,
        residual: float,
        warnings: Sequence[str],
        findings: Findings,
    ) -> Result:
        """The network's result, from the last visit to each station."""
        return network_result(
            self.graph,
            stations,
            method=self.name,
            iterations=iterations,
            residual=residual,
            warnings=warnings,
            findings=findings,
        )
