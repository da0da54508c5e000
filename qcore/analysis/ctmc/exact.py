"""The whole network's Markov chain, for finite open networks and closed ones."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import state_space
from qcore.analysis.ctmc.layout import Layout, Markovian, count_states
from qcore.analysis.ctmc.limits import (
    CHEAP,
    CHEAP_STATIONS,
    COMFORTABLE,
    MAX_STATE_BYTES,
    MAX_STATES,
    MAX_TRANSITIONS,
    PHASE_BUDGETS,
    ROUGH_TOL,
    TOO_LARGE,
    is_markovian,
    markovian_law,
)
from qcore.analysis.ctmc.sparse_chain import Rows, stationary
from qcore.analysis.measures.evidence import Findings
from qcore.analysis.measures.occupancy import Occupancy
from qcore.analysis.measures.totals import network_result
from qcore.errors import UnsupportedError
from qcore.network.deadlock import deadlock_error
from qcore.network.features import STAGED
from qcore.network.graph import Graph
from qcore.network.results import UNVISITED, Result, StationResult
from qcore.processes import BMAP, MAP, MEP
from qcore.queues.delays import FiniteBacklog, TimeInQueue
from qcore.queues.failures import PERIODS, FailingServers, Failures
from qcore.queues.measures import station_measures
from qcore.queues.servers import server_states
from qcore.queues.unreliable import time_with_failures


def _markovian(graph: Graph, max_phases: int) -> tuple[Markovian, list[str]]:
    members = sorted(i for component in graph.components for i in component)
    notes = []

    def fitted(name: str, key: str, process: Any) -> MAP:
        process, note = markovian_law(process, key, max_phases)
        if note:
            notes.append(f"station {name!r}, {key}: {note}")
        return process

    services, arrivals = (
        [fitted(graph.names[i], key, getattr(graph.stations[i], key)) for i in members]
        for key in ("service", "arrivals")
    )
    failures = [graph.stations[i].failures for i in members]
    for k, given in enumerate(failures):
        if given is not None:
            name = graph.names[members[k]]
            up, repair = (fitted(name, key, getattr(given, key)) for key in PERIODS)
            failures[k] = Failures(up, repair, given.clock)
    return Markovian(graph, members, services, arrivals, failures), notes


def _fitting(graph: Graph) -> tuple[Markovian, list[str], float, int]:
    """The model that is solved, the notes on its stand-ins, its states, and their most phases."""
    for max_phases in PHASE_BUDGETS:
        model, notes = _markovian(graph, max_phases)
        states = count_states(model, MAX_STATES)
        if states <= COMFORTABLE or not notes:
            break
    return model, notes, states, max_phases


def _unbounded(graph: Graph) -> str | None:
    for component in graph.components:
        for station in map(graph.stations.__getitem__, component):
            if station.capacity is None and graph.population is None and not station.saturated:
                return f"station {station.name!r} has no capacity, so the states are endless"
            if any(isinstance(process, MEP) for process in station.processes):
                return f"station {station.name!r} has a process without a Markov chain"
    return None


def _job_chain(graph: Graph) -> Any:
    """The package that takes the model instead, if counting each station's jobs is not enough."""
    if STAGED.isdisjoint(graph.features):
        return None
    from qcore.analysis.ctmc import jobs

    return jobs


def refusal(graph: Graph) -> str | None:
    if jobs := _job_chain(graph):
        return jobs.refusal(graph)
    if reason := _unbounded(graph):
        return reason
    # Each queue of an open network at least doubles the states; no law need be fitted to see it.
    queues = sum(not graph.stations[i].saturated for part in graph.components for i in part)
    if graph.population is None and queues > math.log2(MAX_STATES):
        return TOO_LARGE
    return TOO_LARGE if _fitting(graph)[2] > MAX_STATES else None


def _fewest_states(graph: Graph) -> float:
    """A quick bound from below: a law needs at least 1 / SCV phases (Aldous and Shepp 1987)."""
    if graph.population is not None:
        return 1.0
    arrays, states = graph.arrays, 1.0
    scvs = arrays.shapes.scv[arrays.service_shape].tolist()
    capacities, special = arrays.capacity.tolist(), arrays.special.tolist()
    for i in arrays.components.stations.tolist():
        if not special[i]:
            states *= 1 + capacities[i] * max(0.999 / (scvs[i] or 1), 1)
    return states


def preferred(graph: Graph, patience: float = 1) -> bool:
    """Whether the model is Markovian as it stands, and its chain takes milliseconds.

    ``patience`` multiplies the states allowed.
    """
    if jobs := _job_chain(graph):
        return jobs.preferred(graph, patience)
    if len(graph.names) > CHEAP_STATIONS or _fewest_states(graph) > patience * CHEAP / 3:
        return False
    if _unbounded(graph):
        return False
    reached = sum(map(len, graph.components))
    if reached == 1 and graph.population is None:
        return False
    if not all(is_markovian(process) for s in graph.stations for process in s.processes):
        return False
    # A batch is offered job by job, so its size multiplies the work of a state.
    batches = sum(len(s.arrivals.D) ** 2 for s in graph.stations if isinstance(s.arrivals, BMAP))
    limit = patience * CHEAP / (max(reached, 3) + batches / 20)
    return count_states(_markovian(graph, 0)[0], limit) <= limit


def _explore(model: Markovian) -> tuple[Layout, state_space.Explorer, Rows]:
    layout = Layout(model)
    most = min(MAX_STATES, MAX_STATE_BYTES // (8 * layout.words))
    explorer = layout.explorer(most, MAX_TRANSITIONS)
    try:
        return layout, explorer, Rows(*explorer.transitions())
    except state_space.TooLarge:
        raise UnsupportedError(
            f"exact cannot take this model: its Markov chain has more than {most:,} states or "
            f"{MAX_TRANSITIONS:,} transitions; use simulate"
        ) from None
    except state_space.Deadlock as stuck:
        names = tuple(model.graph.names[model.members[k]] for k in stuck.args[0])
        raise deadlock_error(names) from None


@dataclass
class _Detail(Occupancy):
    chances: Array
    found: Array
    """The chances that an accepted job finds n others, by the first server's phase."""
    blocked: float
    model: Markovian
    number: int
    delayed: float | None = None
    """If idle servers fail: the share of jobs that wait."""
    queued: float = 0.0
    """If so, the mean number that do."""

    @property
    def jobs_distribution(self) -> Array:
        return self.chances

    @cached_property
    def _completions(self) -> Array:
        return self.found.sum(axis=1)

    @property
    def _holding(self) -> float:
        if self.delayed is not None:
            return (self.mean_jobs - self.queued) / self.throughput
        return self.service.mean + self.blocked / self.throughput

    @cached_property
    def _waiting(self) -> float:
        return float(self._backlog()[0].sum())

    def _backlog(self) -> tuple[Array, float]:
        if self.delayed is None:
            return super()._backlog()
        # The jobs that find a server, but none that is up, are first in the queue.
        found = np.append(self._completions[self.servers :], 0.0)
        found[0] += self.delayed - found.sum()
        return found, self.queued

    def _exact_time(self, *, with_service: bool) -> TimeInQueue | None:
        law: Any = self.service
        if self.model.graph.stations[self.model.members[self.number]].saturated:
            return None
        if self.servers > 1 or self.blocked or law.phases == 1:
            return super()._exact_time(with_service=with_service)
        server, busy, resting = self.model.phases(self.number), *np.hsplit(self.found, [law.phases])
        if self.delayed is not None:
            crew = FailingServers(server, 1)
            # A job may come just as the server is about to start another.
            started = busy + resting[:, : server.ready] @ server.starts[: server.ready]
            upper = np.hstack([started, resting[:, server.ready :]])[1:]
            return time_with_failures(crew, [resting[0]], upper, with_service=with_service)
        if resting.shape[1] < len(server.starts):  # release 1.0 put them in the busy columns
            resting = np.zeros((len(busy), len(server.starts)))
        rows = busy + resting @ server.starts
        return TimeInQueue(server_states(law, 1), rows[0], FiniteBacklog(rows[1:]), with_service)

    @cached_property
    def departure_scv(self) -> float:
        """From the mean time to the next departure, which is E[gap²] / 2 E[gap]."""
        layout, explorer, rows = _explore(self.model)
        levels = [explorer.column(place.jobs) for place in layout.places]
        pi = stationary(rows, levels[:4]).probabilities
        # Each departure leads to one more state, and from there to a random time.
        bounds, targets, rates = explorer.transitions(self.number)
        size, starts = len(pi), np.flatnonzero(pi).astype(np.int32)
        rows = Rows(
            np.append(bounds, bounds[-1] + len(starts)),
            np.append(np.where(targets < 0, np.int32(size), targets), starts),
            np.append(rates, self.throughput * pi[starts]),
        )
        times = stationary(rows, [np.zeros(size + 1, int)]).probabilities
        return max(2 * float(times[:-1].sum() / times[-1]) - 1, 0.0)


def _measure(
    model: Markovian, layout: Layout, explorer: state_space.Explorer, pi: Array
) -> list[StationResult]:
    graph = model.graph
    flows, seen = np.zeros((len(model.members), 4)), np.zeros(layout.seen)
    explorer.tally(pi, flows, seen)
    results = [UNVISITED] * len(graph.stations)
    for k, (i, place) in enumerate(zip(model.members, layout.places, strict=True)):
        refused, accepted, delayed, held_while_down = flows[k].tolist()
        found = seen[place.seen :][: place.capacity * place.found_phases]
        found = found.reshape(place.capacity, -1)
        failures, law, service = model.failures[k], model.services[k], model.services[k].mean
        held, busy = float(explorer.column(place.held) @ pi), 0.0
        if failures or place.saturated:
            server = model.phases(k)
            by_phase = np.array([explorer.column(place.busy + j) @ pi for j in range(place.phases)])
            law, busy = server.completion_process(), float(by_phase.sum())
            if place.saturated:
                accepted = found[-1, place.phases] = float(by_phase @ server.ends.sum(axis=1))
        if not accepted > 0:
            continue
        jobs = np.arange(place.capacity + 1)
        chances = np.bincount(explorer.column(place.jobs), pi, len(jobs)).astype(float)
        if place.saturated:
            chances[-1] = 1
        mean = float(chances @ jobs)
        queued = float(chances @ np.maximum(jobs - place.servers, 0))
        detail = _Detail(
            law,
            place.servers,
            accepted,
            mean,
            check.frozen(chances),
            found / accepted,
            held,
            model,
            k,
        )
        if place.drift >= 0:
            queued = 0.0 if place.saturated else max(mean - busy - held, 0.0)
            detail.delayed, detail.queued = delayed / accepted, queued
        servers = graph.stations[i].servers
        values = station_measures(
            refused + accepted,
            busy / accepted if failures else service,
            servers,
            refused,
            accepted,
            busy=accepted * service,
            waiting=queued,
            variance=float(chances @ (jobs - mean) ** 2),
            blocked=held,
            jobs=mean,
        )
        blocked = max(held - held_while_down, 0.0) / servers
        down = failures.down_share(values[3]) if failures else 0.0
        results[i] = StationResult(*values, detail, blocked, down)
    return results


def _check_no_loss(population: int, layout: Layout, explorer: state_space.Explorer) -> None:
    if np.any(sum(explorer.column(place.jobs) for place in layout.places) < population):
        raise UnsupportedError(
            "this closed network loses jobs: overflow can reach a full station that blocks; give "
            "that station overflow routes of its own"
        )


def solve(graph: Graph, *, tol: float = 1e-12, max_iter: int = 1000) -> Result:
    """``Result.residual`` bounds the relative error of every state's probability."""
    tol, max_iter = check.positive(tol, "tol"), check.count(max_iter, "max_iter")
    if jobs := _job_chain(graph):
        return jobs.solve(graph, tol, max_iter)
    model, notes, _, phases = _fitting(graph)

    def coarser() -> Result:
        return _solve(graph, _markovian(graph, phases // 2)[0], [], ROUGH_TOL, max_iter, None)

    return _solve(graph, model, notes, tol, max_iter, Findings(coarser=coarser) if notes else None)


def _solve(
    graph: Graph,
    model: Markovian,
    notes: list[str],
    tol: float,
    max_iter: int,
    findings: Findings | None,
) -> Result:
    layout, explorer, rows = _explore(model)
    if graph.population is not None and any(graph.overflow):
        _check_no_loss(graph.population, layout, explorer)
    longest = sorted(layout.places, key=lambda place: -place.capacity)[:4]
    levels = (explorer.column(place.jobs) for place in longest)
    pi, error, cycles = stationary(rows, levels, tol=tol, max_iter=max_iter)
    if error > max(1e-4, 1e8 * tol):
        notes.append(f"the probabilities settled, but the error bound is only {error:.2g}")
    stations = _measure(model, layout, explorer, pi)
    return network_result(
        graph,
        stations,
        method="exact",
        iterations=cycles,
        residual=error,
        warnings=notes,
        findings=findings,
    )
