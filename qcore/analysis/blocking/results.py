"""From the stations' profiles to a result in which every flow balances."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.analysis.blocking.laws import completion_moments
from qcore.analysis.blocking.nodes import Node
from qcore.analysis.blocking.profiles import Profile, loss_key
from qcore.analysis.closed.visits import visit_ratios
from qcore.analysis.flows import solve_component
from qcore.analysis.measures.occupancy import Occupancy
from qcore.fit.two_moments import two_moment_law
from qcore.network.graph import Graph
from qcore.network.results import UNVISITED, StationResult
from qcore.processes import Process
from qcore.queues.measures import station_measures

_MOST_EASINGS = 8


def _tilted(chances: Array, mean: float) -> Array:
    """Factors e^(θ n) that give the chances of n = 0, 1, … this mean, or come near it."""
    jobs, theta, logs = np.arange(len(chances)), 0.0, np.log(chances + 1e-300)
    low, high = -math.inf, math.inf
    for _ in range(60):
        exponents = theta * jobs
        factors = np.exp(np.minimum(exponents - (exponents + logs).max(), 690))
        factors /= chances @ factors
        reached = (chances * factors) @ jobs
        variance = (chances * factors) @ (jobs - reached) ** 2
        if abs(mean - reached) <= 1e-10 * mean:
            break
        low, high = (theta, high) if reached < mean else (low, theta)
        theta += (mean - reached) / max(
            variance, abs(mean - reached) * max(math.sqrt(variance), 0.5)
        )
        if not low <= theta <= high:  # a faint, far part of the distribution has taken over
            theta = (low + high) / 2
    return factors


@dataclass
class _Detail(Occupancy):
    """The chain's distributions, tilted to the mean that is reported."""

    chances: Array
    found: Array
    holding: float

    @cached_property
    def _factors(self) -> Array:
        return _tilted(self.chances, self.mean_jobs)

    @cached_property
    def jobs_distribution(self) -> Array:
        return check.frozen(self.chances * self._factors)

    @cached_property
    def _completions(self) -> Array:
        found = self.found * self._factors[1:]
        return found / found.sum()

    @property
    def _holding(self) -> float:
        return self.holding


def _open_flows(graph: Graph, nodes: list[Node], profiles: list[Profile]) -> list[float]:
    """What leaves each station and what it refuses, in turn, if the chains' losses are right."""
    by_index = {node.index: (node, profile) for node, profile in zip(nodes, profiles, strict=True)}

    def terms(admitted: float, unknown: int) -> Iterable[tuple[int, float]]:
        index, refusals = divmod(unknown, 2)
        node, profile = by_index[index]
        for link in node.inlets:
            loss = profile.losses.get(loss_key(link), 0.0)
            loss += (1 - loss) * (1 - admitted) * (loss > 0)
            yield (
                2 * link.sender.index + link.overflow,
                link.onward_share * (loss if refusals else 1 - loss),
            )

    def solved(scale: float, admitted: float) -> list[float]:
        flows = [0.0] * (2 * len(graph.stations))
        for index, (node, profile) in by_index.items():
            loss = profile.losses.get(None, 0.0)
            loss += (1 - loss) * (1 - scale) * (node.capacity is not None)
            flows[2 * index] = (
                scale * profile.flow if node.saturated else node.source_rate * (1 - loss)
            )
            flows[2 * index + 1] = node.source_rate * loss
        for component in graph.components:
            unknowns = [2 * i + k for i in component if i in by_index for k in (0, 1)]
            for part in [unknowns] if len(component) > 1 else [[each] for each in unknowns]:
                solve_component(part, functools.partial(terms, admitted), flows)
        return flows

    # What is left of the iteration, or an extrapolation, must not overwork a bottleneck. The
    # sources give way first, and then the stations that drop jobs.
    scale = admitted = 1.0
    for attempt in range(_MOST_EASINGS):
        flows = solved(scale, admitted)
        load = max(flows[2 * node.index] / node.max_rate for node in nodes)
        if load <= 1 + 1e-12:
            break
        scale, admitted = scale / load, admitted / load**attempt
    return flows


def _serving(graph: Graph, node: Node, profile: Profile) -> float:
    """The mean number of servers that a job keeps at work, or under repair."""
    failures = graph.stations[node.index].failures
    if failures is not None and failures.always:  # a job also waits for repairs begun before it
        return profile.flow / (1 - node.repeats) * node.work
    return profile.serving


def _closed_flows(graph: Graph, nodes: list[Node], profiles: list[Profile]) -> list[float]:
    visits = visit_ratios(graph)
    leaving = [visits[node.index] * (1 - node.repeats) for node in nodes]
    cycles = sum(profile.flow for profile in profiles) / sum(leaving)
    most = min(node.max_rate / each for node, each in zip(nodes, leaving, strict=True))
    work = sum(visits[node.index] * node.work for node in nodes)
    # Conditioning biases the phases of a station that holds most jobs, and so its departures, but
    # hardly its busy time. So the nearer a station is to its limit, the more the busy times count.
    by_work = sum(map(functools.partial(_serving, graph), nodes, profiles)) / work
    cycles = min(cycles + (by_work - cycles) * min(by_work / most, 1) ** 2, most)
    undelayed = (graph.population or 0) / work
    delayed = any(node.servers < (graph.population or 0) for node in nodes)
    cycles = min(cycles, undelayed) if delayed else undelayed
    flows = [0.0] * (2 * len(graph.stations))
    for node, each in zip(nodes, leaving, strict=True):
        flows[2 * node.index] = float(cycles * each)
    return flows


def _delays(graph: Graph, node: Node, profile: Profile, busy: float) -> tuple[float, float]:
    """The mean numbers of jobs that are blocked, and that wait."""
    station, holds = graph.stations[node.index], any(link.holds for link in node.outlets)
    free = max(node.servers - busy, 0.0)
    blocked, waiting = min(profile.blocked, free), profile.waiting
    if node.capacity is not None:
        waiting = min(waiting, node.capacity - node.servers)
    if node.saturated:
        return free * holds, 0.0
    if station.failures is not None and station.failures.always:
        served = profile.flow / (1 - node.repeats)
        waiting += min(max(profile.working - served * node.work, 0.0), free - blocked)
    if node.servers < min(station.servers, node.capacity or math.inf):  # the queue is not real
        return blocked + waiting * holds, 0.0
    return blocked, waiting


def _completion_law(service: Process, mean: float, variance: float) -> Process:
    if mean == service.mean:
        return service
    return two_moment_law(mean, max(variance / mean**2, 0.05), continuous=True)


def station_results(
    graph: Graph, nodes: list[Node], profiles: list[Profile]
) -> list[StationResult]:
    flows = (_closed_flows if graph.population else _open_flows)(graph, nodes, profiles)
    served = [flows[2 * node.index] / (1 - node.repeats) for node in nodes]
    busy = [flow * node.work for flow, node in zip(served, nodes, strict=True)]
    delays = list(map(functools.partial(_delays, graph), nodes, profiles, busy))
    if graph.population:
        delays = _holding_all(graph.population, nodes, busy, delays)
    results = [UNVISITED] * len(graph.stations)
    for node, profile, flow, working, (blocked, waiting) in zip(
        nodes, profiles, served, busy, delays, strict=True
    ):
        if not flow > 0:
            continue
        station, refused = (
            graph.stations[node.index],
            flows[2 * node.index + 1] / (1 - node.retries),
        )
        failures, mean = station.failures, working + blocked + waiting
        if node.saturated:
            mean = node.servers
        law = _completion_law(station.service, *completion_moments(station.service, failures))
        detail = _Detail(
            law, node.servers, flow, mean, profile.chances, profile.found, law.mean + blocked / flow
        )
        chances = detail.jobs_distribution if profile.moved else profile.chances
        jobs = np.arange(len(chances))
        variance = float(chances @ (jobs - chances @ jobs) ** 2)
        values = station_measures(
            flow + refused,
            node.work,
            station.servers,
            refused,
            flow,
            flow * station.service.mean,
            waiting,
            variance,
            blocked=blocked,
            jobs=mean,
        )
        down = failures.down_share(values[3]) if failures else 0.0
        if failures is not None and failures.always:  # such a server is down while blocked, too
            blocked *= failures.availability
        results[node.index] = StationResult(*values, detail, blocked / station.servers, down)
    return results


def flow_gap(
    graph: Graph, nodes: list[Node], profiles: list[Profile], results: list[StationResult]
) -> float:
    """Were conditioning exact, every chain of a closed network would give the reported flow."""
    if not graph.population:
        return 0.0
    reported = [results[node.index].throughput * (1 - node.repeats) for node in nodes]
    ratios = np.array([profile.flow for profile in profiles]) / reported
    return float(np.minimum(np.abs(np.log(ratios)), 1).mean())


def _holding_all(
    population: int, nodes: list[Node], busy: list[float], delays: list[tuple[float, float]]
) -> list[tuple[float, float]]:
    """The delays, with their odds against the free places scaled to make up the population."""
    held = np.array(delays)
    places = [
        (n.servers - b, max(min(n.capacity or 0, population) - n.servers, 0))
        for n, b in zip(nodes, busy, strict=True)
    ]
    room, wanted = np.maximum(places, held) + 1e-300, population - sum(busy)
    for _ in range(30):
        slope = (held * (1 - held / room)).sum()
        if not slope > 0 or abs(wanted - held.sum()) < 1e-13 * population:
            break
        factor = math.exp(min(max((wanted - held.sum()) / slope, -1), 1))
        held = held * factor / (1 + held / room * (factor - 1))
    return [(blocked, waiting) for blocked, waiting in held.tolist()]
