"""Small losses inside a network, refined when they are read. docs/tails.md has the mathematics."""

import dataclasses
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from qcore.analysis.flows import solve_component
from qcore.analysis.tails.survey import FEW_STATIONS, Survey, small_loss
from qcore.network.graph import Graph
from qcore.network.results import Bounds, Measures, NetworkResult, Result, StationResult
from qcore.processes import Trace

if TYPE_CHECKING:
    from qcore.analysis.tails.losses import Losses

# The share of a large network's loss below which its stations' small losses stay unrefined in it.
_NEGLIGIBLE = 1e-3
# What moves with a station's throughput. A wait does if it is over this share of the response.
_FOLLOWERS, _LEAST_WAIT = ("utilization", "mean_jobs", "mean_wait", "mean_response"), 0.01


def with_tails(graph: Graph, result: Result) -> Result:
    """The result of ``multiscale``, with small losses and flows that wait until they are read."""
    results = list(result.stations.values())
    fed = {j for i, targets in enumerate(graph.successors) for j in targets if j != i}
    small = small_loss(graph)
    if not any(0 < results[j].loss_probability < small for j in fed):
        return result
    # The far tail of a trace's fit says nothing of the trace; its intervals come from a replay.
    if any(isinstance(p, Trace) for station in graph.stations for p in station.processes):
        return result
    tails = Tails(graph, result)
    stations = {name: _Station.of(tails, i, results[i]) for i, name in enumerate(graph.names)}
    network = _Network.of(tails, -1, result.network)
    given = vars(result)["warnings"]  # reading the field would compute the intervals
    return dataclasses.replace(
        result, stations=stations, network=network, warnings=given, error_model=tails
    )


def unrefined(result: Result) -> Result:
    """The result as the ordinary solve left it."""
    return result.error_model.ordinary if isinstance(result.error_model, Tails) else result


def reuse_tails(result: Result, earlier: Result) -> None:
    """Spare a result the work that was done for the same network with other capacities."""
    ours, theirs = result.error_model, earlier.error_model
    if isinstance(ours, Tails) and isinstance(theirs, Tails) and ours.losses.survey.is_large:
        ours.losses.shared.take_over(theirs.losses.shared)


class Tails:
    """The refined losses and flows of one result, and its error model."""

    def __init__(self, graph: Graph, ordinary: Result) -> None:
        self.graph, self.ordinary = graph, ordinary
        self.results = list(ordinary.stations.values())

    @cached_property
    def losses(self) -> "Losses":
        from qcore.analysis.tails.losses import Losses

        return Losses(Survey(self.graph, self.results))

    def loss(self, i: int) -> float:
        usual = self.results[i].loss_probability
        refined = self.losses.of(i) if 0 < usual < small_loss(self.graph) else None
        return refined.value if refined else usual

    @cached_property
    def flows(self) -> list[tuple[float, float]]:
        """Each station's arrival rate and throughput, with what the refined losses change."""
        graph, count = self.graph, len(self.results)
        if count > FEW_STATIONS:  # they cannot move a flow by enough to be worth their time
            return [(x.arrival_rate, x.throughput) for x in self.results]
        losses = [self.loss(i) for i in range(count)]
        spared = [
            x.arrival_rate * (x.loss_probability - losses[i]) for i, x in enumerate(self.results)
        ]
        more, terms = [0.0] * count, [list[tuple[int, float]]() for _ in range(count)]
        for i, loss in enumerate(losses):
            for links, passing, sign in (graph.routes, 1 - loss, 1), (graph.overflow, loss, -1):
                for j, share in links[i]:
                    more[j] += sign * share * spared[i]
                    terms[j].append((i, share * passing))
        for component in graph.components:
            solve_component(component, terms.__getitem__, more)
        return [
            (max(x.arrival_rate + extra, 0.0), max(x.throughput + own + extra * (1 - loss), 0.0))
            for x, extra, own, loss in zip(self.results, more, spared, losses, strict=True)
        ]

    def value(self, i: int, key: str) -> float:
        """Of a station, or of the network if i is negative."""
        if i >= 0 and key == "loss_probability":
            return self.loss(i)
        if i >= 0:
            return (
                self._follower(i, key) if key in _FOLLOWERS else self.flows[i][key == "throughput"]
            )
        finished = sum(x[1] * p for x, p in zip(self.flows, self.graph.leaving, strict=True))
        if key == "throughput":
            return finished
        lost = self._lost(self._counted)
        return lost / (finished + lost)

    def _follower(self, i: int, key: str) -> float:
        """Where jobs wait, the wait keeps Little's law, so that reading the jobs costs nothing."""
        x = self.results[i]
        usual, waits = getattr(x, key), x.mean_wait > _LEAST_WAIT * x.mean_response
        if not x.throughput or (key != "utilization" and waits == (key == "mean_jobs")):
            return usual
        change = self.flows[i][1] / x.throughput
        if key in ("utilization", "mean_jobs"):
            return min(usual * change, 1.0 if key == "utilization" else math.inf)
        return max(usual + x.mean_response * (1 / change - 1), 0.0)

    @cached_property
    def _counted(self) -> list[float]:
        """The stations' losses for the network's, which small ones may be unable to move."""
        usual, small = [x.loss_probability for x in self.results], small_loss(self.graph)
        at_most = self._lost([small * (0 < loss < small) for loss in usual])
        if len(usual) > FEW_STATIONS and at_most < _NEGLIGIBLE * self._lost(usual):
            return usual
        return [self.loss(i) for i in range(len(usual))]

    def _lost(self, losses: list[float]) -> float:
        rows = zip(self.flows, losses, self.graph.dropped, strict=True)
        return sum(flows[0] * loss * dropped for flows, loss, dropped in rows)

    @property
    def warnings(self) -> tuple[str, ...]:
        errors = self.ordinary.error_model
        return errors.warnings if errors else ()

    @cached_property
    def bounds(self) -> Bounds | None:
        low, high = self.ordinary.low, self.ordinary.high
        return (self._end(low, -1), self._end(high, 1)) if low and high else None

    def _end(self, usual: Measures, sign: int) -> Measures:
        def moved(i: int, end: Any, middle: Any, loss: float) -> Any:
            flows = {
                key: self.value(i, key) * (getattr(end, key) / x if x else 1.0)
                for key in ("arrival_rate", "throughput", *_FOLLOWERS * (i >= 0))
                if (x := getattr(middle, key, None)) is not None
            }
            flows |= {key: min(flows[key], 1.0) for key in flows.keys() & {"utilization"}}
            return dataclasses.replace(end, loss_probability=min(loss, 1.0), **flows)

        stations = {}
        for i, (name, end) in enumerate(usual.stations.items()):
            loss = end.loss_probability
            if refined := self.losses.of(i):
                loss = refined.value * math.exp(sign * min(refined.width, 100.0))
            stations[name] = moved(i, end, self.results[i], loss)
        middle = self._lost([self.loss(i) for i in range(len(stations))])
        factor = self._lost([x.loss_probability for x in stations.values()]) / (middle or 1.0)
        loss = self.value(-1, "loss_probability") * factor
        return Measures(stations, moved(-1, usual.network, self.ordinary.network, loss))


class _Waiting:
    """A result whose fields are filled as they are read. A copy or a pickle is a plain one."""

    __slots__ = ()
    _plain: ClassVar[Any]
    _origin: tuple[Tails, int, Any]

    @classmethod
    def of(cls, tails: Tails, i: int, ordinary: Any) -> Any:
        self = object.__new__(cls)
        object.__setattr__(self, "_origin", (tails, i, ordinary))
        return self

    def __getattr__(self, key: str) -> Any:
        if key not in self._plain.__dataclass_fields__:
            raise AttributeError(f"{self._plain.__name__!r} object has no attribute {key!r}")
        tails, i, ordinary = self._origin
        refined = key in ("arrival_rate", "throughput", "loss_probability")
        refined |= i >= 0 and key in _FOLLOWERS
        value = tails.value(i, key) if refined else getattr(ordinary, key)
        object.__setattr__(self, key, value)
        return value

    def _values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, key) for key in self._plain.__dataclass_fields__)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._plain, self._values()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, _Waiting):
            other = other._plain(*other._values())
        return bool(other == self._plain(*self._values()))

    def __hash__(self) -> int:
        return hash(self._plain(*self._values()))

    def __repr__(self) -> str:
        return repr(self._plain(*self._values()))


class _Station(_Waiting, StationResult):
    __slots__ = ("_origin",)
    _plain = StationResult


class _Network(_Waiting, NetworkResult):
    __slots__ = ("_origin",)
    _plain = NetworkResult
