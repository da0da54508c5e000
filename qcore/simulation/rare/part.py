"""The part of a network that can influence one station, laid out for splitting."""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import simulator as kernel
from qcore.errors import ModelError, UnsupportedError
from qcore.network import ordering
from qcore.network.features import STAGED, Feature, obstacles
from qcore.network.fields import Routes
from qcore.network.graph import Graph
from qcore.network.results import Measures
from qcore.network.station import Station
from qcore.processes import Geometric, HypoExponential, PhaseType, Process
from qcore.processes.sampling import Kind
from qcore.simulation.plan import OWN_CHAINS, PLAIN, SERVERS, UNLIMITED, Plan, Timer
from qcore.simulation.stages import blocking_ahead
from qcore.simulation.streams import has_memory

# Those whose state the kernel knows how to copy.
FEATURES = {
    *(Feature.OPEN, Feature.CLOSED, Feature.CONTINUOUS_TIME, Feature.SLOTTED_TIME),
    *(Feature.CAPACITIES, Feature.SEVERAL_SERVERS, Feature.INFINITE_SERVERS, Feature.OVERFLOW),
    *(Feature.BATCHES, Feature.BLOCKING, Feature.SAMPLERS, Feature.INFINITE_VARIANCE),
    *(Feature.SATURATED, Feature.FAILURES),
    *STAGED,
}
# The importance looks at so many stations, the nearest. More would be learnt less well.
_MOST_WATCHED = 33
_LEAST_UTILIZATION = 0.05  # a server that is seldom used may still be busy on the way to a loss
_LONGEST_CHAIN = 16  # a longer series of phases is slow to walk, and nearly constant


def _influences(graph: Graph, target: int) -> list[int]:
    """The stations that feed, block or turn jobs from the target, and so on, nearest first."""
    causes: list[list[int]] = [[] for _ in graph.names]
    blocks = blocking_ahead(graph)
    for i in sorted(i for component in graph.components for i in component):
        looks = graph.stations[i].routing in ("shortest-queue", "power-of-two")
        causes[i] += [j for j, _ in graph.routes[i] if blocks[j] or looks]
        for earlier, later in itertools.pairwise(graph.backups[i]):
            causes[later].append(earlier)
        for j in graph.successors[i]:
            causes[j].append(i)
    found, seen = [target], {target}
    for i in found:
        found += [j for j in dict.fromkeys(causes[i]) if j not in seen]
        seen.update(causes[i])
    return found


def _as_chain(law: Process) -> Process:
    """What remains of a series of unequal phases is easiest to draw from its chain."""
    if isinstance(law, HypoExponential) and len(set(law.rates)) > 1:
        return PhaseType(law.alpha, law.T) if len(law.rates) <= _LONGEST_CHAIN else law
    return law


def _cut_off(station: Station, kept: set[str]) -> Station:
    """The station, with its jobs for any but the kept ones leaving the network."""

    def inside(shares: Mapping[str, float]) -> Routes:
        return Routes((name, share) for name, share in shares.items() if name in kept)

    arrivals, failures = station.arrivals, station.failures
    if failures is not None:
        up, repair = _as_chain(failures.up), _as_chain(failures.repair)
        failures = dataclasses.replace(failures, up=up, repair=repair)
    return dataclasses.replace(
        station,
        service=_as_chain(station.service),
        arrivals=None if arrivals is None else _as_chain(arrivals),
        failures=failures,
        routes=inside(station.routes),
        overflow=inside(station.overflow),
    )


def _ages(law: Process) -> bool:
    """Whether the time that has passed is worth watching, as a sign of what will follow."""
    exponential = isinstance(law, PhaseType) and len(law.alpha) == 1
    return not (exponential or isinstance(law, Geometric))


def part_of(graph: Graph, name: str) -> "Part":
    """Raises ``ModelError`` unless the station of this name can refuse a job."""
    if not isinstance(name, str):
        raise ModelError(f"rare must be the name of a station, not {check.show(name)}")
    if name not in graph.index:
        hint = check.suggestion(name, graph.names)
        raise ModelError(f"rare: there is no station {name!r}; {hint}")
    target = graph.index[name]
    if not any(target in component for component in graph.components):
        raise ModelError(f"rare: no job reaches station {name!r}, so it loses none")
    if not graph.can_fill(graph.stations[target]):
        raise ModelError(f"rare: station {name!r} has no capacity to fill, so it loses no job")
    members = _influences(graph, target)
    nearest = [graph.names[i] for i in members]
    # A plan cuts stages off by itself, which leaves the paths and turns of the rest as they are.
    if STAGED.isdisjoint(graph.features):
        kept = set(nearest)
        stations = tuple(_cut_off(graph.stations[i], kept) for i in sorted(members))
        graph = Graph(stations, graph.population, "slotted" if graph.slotted else "continuous")
    if reasons := obstacles(graph, FEATURES):
        raise UnsupportedError(f"rare cannot take this model: {reasons[0]}")
    part = Part(graph, nearest)
    if not part.can_lose[part.target]:
        raise ModelError(f"rare: station {name!r} blocks its senders when full, so it loses no job")
    return part


class Part(Plan):
    """A plan with no plain station, in which every chain is walked one time at a time.

    It has the stations that are named, the target first. ``watched`` has the nearest, each with
    the first of its sources (or -1), and ``next_sources`` the one after each. Only those count
    whose jobs can get to the target; ``leads`` marks the stages from which they can.
    ``units`` has the natural size of each of their readings, or 0 for one that tells nothing.
    ``ranks`` orders the phases of each chain by their rate of jobs; it is indexed as tables are.
    """

    def __init__(self, graph: Graph, nearest: list[str]) -> None:
        super().__init__(graph, copied={graph.index[name] for name in nearest})
        stations = [graph.stations[i] for i in self.order]
        chains = np.isin(self.streams[:, 0], (Kind.CHAIN, Kind.SLOTTED_CHAIN))
        self.stations[:, PLAIN] = False
        for row, station in zip(self.stations, stations, strict=True):
            if chains[row[0]] and not station.failures and not self.stages:
                lasting = has_memory(type(station.service)) and row[SERVERS] < UNLIMITED
                row[OWN_CHAINS] = 1 if lasting else -1

        def walked(timer: Timer) -> Timer:
            return timer._replace(own_chains=bool(chains[timer.stream]))

        self.crews = {
            n: crew._replace(
                service=walked(crew.service), up=walked(crew.up), repair=walked(crew.repair)
            )
            for n, crew in self.crews.items()
        }
        self.ranks = np.zeros(len(self.table_starts))
        self._longest_phase = 0.0
        for _, parameters, table, _ in self.streams[chains]:
            self._study_chain(table, int(self.parameters[parameters]))

        self._watch(graph, nearest[:_MOST_WATCHED])

    def _watch(self, graph: Graph, names: list[str]) -> None:
        number, stages = {name: n for n, name in enumerate(self.names)}, graph.stages
        onward = ordering.reversed_edges(stages.successors)
        leads = ordering.reachable(onward, stages.at_station[graph.index[names[0]]])
        order = self.stages.order if self.stages else self.order
        self.leads = np.array([leads[k] for k in order] if self.stages else [], dtype=bool)
        self.next_sources, firsts = np.full(len(self.sources), -1), dict[int, int]()
        arrivals: list[list[Process]] = [[] for _ in self.order]
        for source, (_, n, k, _) in enumerate(self.sources.tolist()):
            if leads[order[k]] or not graph.classes:
                self.next_sources[source], firsts[n] = firsts.get(n, -1), source
                arrivals[n].append(stages.arrivals[order[k]])
        pairs = [(number[name], firsts.get(number[name], -1)) for name in names]
        self.target, self.watched = pairs[0][0], np.array(pairs, dtype=np.int64)
        rows = []
        for n, source in pairs:
            here = stages.at_station[self.order[n]]
            units = self._units(graph.stations[self.order[n]], n, [stages.service[k] for k in here])
            units[kernel.READ_BOUND_JOBS] = len({leads[k] for k in here}) > 1
            if laws := arrivals[n]:
                gap = self.means[len(self.order) + source]
                units[kernel.READ_GAP_AGE] = gap * any(map(_ages, laws))
                units[kernel.READ_GAP_PHASE] = any(has_memory(type(law)) for law in laws)
                units[kernel.READ_BATCH] = any(law.has_batches for law in laws)
            rows.append(units)
        self.units = np.concatenate(rows)

    def _study_chain(self, table: int, phases: int) -> None:
        starts = self.table_starts[table : table + phases + 1]
        entries, rows = slice(starts[0], starts[-1]), np.repeat(np.arange(phases), np.diff(starts))
        rates, (jobs, targets) = self.weights[entries], np.divmod(self.outcomes[entries], phases)
        flows = np.bincount(rows, rates * jobs)
        self.ranks[table : table + phases] = flows.argsort(kind="stable").argsort()
        leaving = np.bincount(rows, rates * (targets != rows))
        self._longest_phase = (1 / leaving[leaving > 0]).max(initial=self._longest_phase)

    def longest_spell(self, result: Measures) -> float:
        """About how many events pass in the longest phase of a chain, or between two failures."""
        stations, longest = [result.stations[name] for name in self.names], self._longest_phase
        for n, crew in self.crews.items():
            running = 1 if crew.always else max(stations[n].utilization, _LEAST_UTILIZATION)
            longest = max(longest, crew.up.mean * self.tick / (running * self.stations[n, SERVERS]))
        arrivals = (1 / self.means[len(stations) :]).sum() / self.tick
        return float(longest * (arrivals + sum(each.throughput for each in stations)))

    def _units(self, station: Station, number: int, services: list[Process]) -> Array:
        units = np.zeros(kernel.READINGS)
        units[kernel.READ_JOBS] = 1
        units[kernel.READ_SERVICE_AGE] = self.means[number] * any(map(_ages, services))
        units[kernel.READ_SERVICE_PHASE] = any(has_memory(type(law)) for law in services)
        if station.failures:
            units[kernel.READ_DOWN] = 1
            repair = self.crews[number].repair.mean
            units[kernel.READ_REPAIR_AGE] = repair * _ages(station.failures.repair)
        return units
