"""The whole network's Markov chain, for finite open networks and closed ones."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import state_space
from qcore.analysis.ctmc.layout import Layout, Markovian, count_states
from qcore.analysis.ctmc.sparse_chain import Rows, stationary
from qcore.analysis.measures.occupancy import Occupancy
from qcore.analysis.measures.totals import network_result
from qcore.errors import DeadlockError, UnsupportedError
from qcore.fit.stand_in import stand_in
from qcore.network.graph import Graph
from qcore.network.results import UNVISITED, Result, StationResult
from qcore.processes import BMAP, MAP, MEP, Process
from qcore.processes.matrices import MAX_PHASES
from qcore.queues.delays import FiniteBacklog, TimeInQueue
from qcore.queues.measures import station_measures
from qcore.queues.servers import server_states

MAX_STATES = 2_000_000
MAX_TRANSITIONS = 20_000_000
# All states together, at a few bits for each phase of each station.
MAX_STATE_BYTES = 2**28
# What ``auto`` spends on an exact answer, in states times stations.
_CHEAP = 16_000
_CHEAP_STATIONS = 40
# The phases allowed to a law that is not Markovian: the first number with which the chain fits.
_PHASE_BUDGETS = (30, 20, 10, 5)
# Stand-ins are made smaller until the chain is this small, if that is possible.
_COMFORTABLE = 300_000


def _is_markovian(process: Process | None) -> bool:
    return process is None or (isinstance(process, MAP | BMAP) and process.phases <= MAX_PHASES)


def _markovian(graph: Graph, max_phases: int) -> tuple[Markovian, list[str]]:
    members = sorted(i for component in graph.components for i in component)
    notes = []

    def replaced(i: int, key: str) -> MAP:
        process = getattr(graph.stations[i], key)
        if not _is_markovian(process):
            process, note = stand_in(process, max_phases=max_phases, service=key == "service")
            if note:
                notes.append(f"station {graph.names[i]!r}, {key}: {note}")
        return process

    services, arrivals = ([replaced(i, key) for i in members] for key in ("service", "arrivals"))
    return Markovian(graph, members, services, arrivals), notes


def _fitting(graph: Graph) -> tuple[Markovian, list[str], float]:
    """The model that is solved, the notes on its stand-ins, and its number of states."""
    for max_phases in _PHASE_BUDGETS:
        model, notes = _markovian(graph, max_phases)
        states = count_states(model, MAX_STATES)
        if states <= _COMFORTABLE or not notes:
            break
    return model, notes, states


def _unbounded(graph: Graph) -> str | None:
    for component in graph.components:
        for station in map(graph.stations.__getitem__, component):
            if station.capacity is None and graph.population is None:
                return f"station {station.name!r} has no capacity, so the states are endless"
            if isinstance(station.service, MEP) or isinstance(station.arrivals, MEP):
                return f"station {station.name!r} has a process without a Markov chain"
    return None


def _too_large() -> str:
    return f"its Markov chain has more than {MAX_STATES:,} states"


def refusal(graph: Graph) -> str | None:
    if reason := _unbounded(graph):
        return reason
    # Each station of an open network at least doubles the states; no law need be fitted to see it.
    reached = sum(map(len, graph.components))
    if graph.population is None and reached > math.log2(MAX_STATES):
        return _too_large()
    return _too_large() if _fitting(graph)[2] > MAX_STATES else None


def preferred(graph: Graph, patience: float = 1) -> bool:
    """Whether the model is Markovian as it stands, and its chain takes milliseconds.

    ``patience`` multiplies the states allowed.
    """
    if len(graph.stations) > _CHEAP_STATIONS or _unbounded(graph):
        return False
    reached = sum(map(len, graph.components))
    if reached == 1 and graph.population is None:
        return False
    if not all(_is_markovian(s.service) and _is_markovian(s.arrivals) for s in graph.stations):
        return False
    # A batch is offered job by job, so its size multiplies the work of a state.
    batches = sum(len(s.arrivals.D) ** 2 for s in graph.stations if isinstance(s.arrivals, BMAP))
    limit = patience * _CHEAP / (max(reached, 3) + batches / 20)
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
        raise DeadlockError(
            f"deadlock: sooner or later stations {', '.join(map(repr, names))} are full and block "
            'one another for ever; let one of them drop or overflow (when_full = "drop"), or '
            "give them more room than there are jobs",
            names,
        ) from None


@dataclass
class _Detail(Occupancy):
    chances: Array
    found: Array
    """The chances that an accepted job finds n others, by the first server's phase, if any."""
    blocked: float
    model: Markovian
    number: int

    @property
    def jobs_distribution(self) -> Array:
        return self.chances

    @cached_property
    def _completions(self) -> Array:
        return self.found.sum(axis=1)

    @property
    def _holding(self) -> float:
        return self.service.mean + self.blocked / self.throughput

    def _exact_time(self, *, with_service: bool) -> TimeInQueue | None:
        law = self.model.services[self.number]
        if self.servers > 1 or self.blocked or law.phases == 1:
            return super()._exact_time(with_service=with_service)
        rows = self.found[:, :-1] + np.outer(self.found[:, -1], law.alpha)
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
    flows, seen = np.zeros((len(model.members), 2)), np.zeros(layout.seen)
    explorer.tally(pi, flows, seen)
    results = [UNVISITED] * len(graph.stations)
    for k, (i, place) in enumerate(zip(model.members, layout.places, strict=True)):
        refused, accepted = flows[k].tolist()
        if not accepted > 0:
            continue
        jobs = np.arange(place.capacity + 1)
        chances = np.bincount(explorer.column(place.jobs), pi, len(jobs)).astype(float)
        mean = float(chances @ jobs)
        queued = float(chances @ np.maximum(jobs - place.servers, 0))
        found = seen[place.seen :][: place.capacity * (place.phases + 1)] / accepted
        detail = _Detail(
            model.services[k],
            place.servers,
            accepted,
            mean,
            check.frozen(chances),
            found.reshape(place.capacity, -1),
            float(explorer.column(place.held) @ pi),
            model,
            k,
        )
        service = model.services[k].mean
        values = station_measures(
            refused + accepted,
            service,
            graph.stations[i].servers,
            refused,
            accepted,
            busy=accepted * service,
            waiting=queued,
            variance=float(chances @ (jobs - mean) ** 2),
            blocked=detail.blocked,
            jobs=mean,
        )
        results[i] = StationResult(*values, detail)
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
    model, notes, _ = _fitting(graph)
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
        graph, stations, method="exact", iterations=cycles, residual=error, warnings=notes
    )
