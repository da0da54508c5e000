"""A model's stages, with the Markovian processes and the rules that its chain uses."""

import math
from fractions import Fraction
from functools import cached_property
from typing import Any

from qcore.analysis.ctmc.limits import markovian_law
from qcore.network import ordering
from qcore.network.graph import Graph
from qcore.processes import MAP, MEP, Exponential, PhaseType, Process
from qcore.queues.failures import PERIODS, Failures, phase_numbers

# A multiplier's counter has at most so many values, and may be off by this much.
MAX_DENOMINATOR = 1000
_ROUNDING = 1e-9
UNIT = Exponential(1.0)


def as_fraction(multiplier: float) -> Fraction | None:
    fraction = Fraction(multiplier).limit_denominator(MAX_DENOMINATOR)
    return fraction if abs(fraction - multiplier) * fraction.denominator <= _ROUNDING else None


class Shape:
    """What does not depend on the laws. ``members`` lists the stages that jobs reach, by station.

    ``rooms`` has the most jobs that each station holds, and ``rules`` its discipline in effect.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, stages = graph, graph.stages
        self.reached = sorted(k for part in stages.components for k in part)
        self.members: list[list[int]] = [[] for _ in graph.stations]
        for k in self.reached:
            self.members[stages.station[k]].append(k)
        self.chain_of = {k: number for number, chain in enumerate(stages.chains) for k in chain}
        self.populations = [0] * len(stages.chains)
        for c, k in stages.starts.items():
            self.populations[self.chain_of[k]] += self.population(c)
        self.rooms = list(map(self._room, range(len(graph.stations))))
        self.rules = list(map(self._rule, range(len(graph.stations))))

    def population(self, c: int) -> int:
        graph = self.graph
        return (graph.classes[c].population if graph.classes else graph.population) or 0

    def _room(self, i: int) -> Any:
        station, chains = self.graph.stations[i], set(map(self.chain_of.get, self.members[i]))
        if station.instant or not chains:
            return 0
        if station.saturated:
            return int(station.servers)
        jobs = sum(math.inf if chain is None else self.populations[chain] for chain in chains)
        return min(station.capacity or math.inf, jobs)

    def _rule(self, i: int) -> str:
        station = self.graph.stations[i]
        if station.instant:
            return "instant"
        unranked = station.discipline in ("priority", "preemptive") and not self.graph.classes
        return station.discipline if self.graph.can_wait(station) and not unranked else "fcfs"

    def priority(self, k: int) -> int:
        graph = self.graph
        ranked = self.rules[graph.stages.station[k]] in ("priority", "preemptive")
        return graph.classes[graph.stages.job_class[k]].priority if ranked else 0

    @cached_property
    def processes(self) -> list[tuple[str, Process]]:
        """Each that the chain draws from, with the name of its station."""
        graph, stages = self.graph, self.graph.stages
        found = []
        for k in self.reached:
            station = graph.stations[stages.station[k]]
            own = [stages.arrivals.get(k), stages.patience[k]]
            own += [] if station.instant else [stages.service[k]]
            own += [station.failures.up, station.failures.repair] if station.failures else []
            found += [(station.name, process) for process in own if process is not None]
        return found

    def _endless_router(self) -> str | None:
        stages = self.graph.stages
        stations = [self.graph.stations[i] for i in stages.station]
        starts = [k for k in self.reached if stations[k].instant and stations[k].multiplier > 1]
        if not starts:
            return None
        links = [[j for j in ahead if stations[j].instant] for ahead in stages.successors]
        for part in ordering.components(links, starts):
            if len(part) > 1 or part[0] in links[part[0]]:
                for station in (stations[k] for k in part if stations[k].multiplier > 1):
                    return station.name
        return None

    def obstacle(self) -> str | None:
        """Why there is no finite chain, whatever its size."""
        for station, room, members in zip(
            self.graph.stations, self.rooms, self.members, strict=True
        ):
            if room == math.inf:
                return f"station {station.name!r} has no capacity, so the states are endless"
            if members and station.multiplier != 1 and as_fraction(station.multiplier) is None:
                return (
                    f"the multiplier of station {station.name!r}, {station.multiplier!r}, is no "
                    f"fraction with a denominator of at most {MAX_DENOMINATOR:,}"
                )
        if name := self._endless_router():
            return f"instant station {name!r} multiplies jobs that can come straight back to it"
        for name, process in self.processes:
            if isinstance(process, MEP):
                return f"station {name!r} has a process without a Markov chain"
        return None


class Model:
    """``services`` and ``patience`` go by stage. ``notes`` names each law that was replaced."""

    def __init__(self, shape: Shape, max_phases: int) -> None:
        self.shape, self.graph, self.max_phases = shape, shape.graph, max_phases
        self.notes: list[str] = []
        graph, stages = self.graph, self.graph.stages
        self.services: dict[int, MAP] = {}
        self.patience: dict[int, MAP] = {}
        self.arrivals = {k: self._fitted(k, "arrivals", p) for k, p in stages.arrivals.items()}
        self.failures: dict[int, Failures] = {}
        for k in shape.reached:
            station = graph.stations[i := stages.station[k]]
            if not station.instant:
                law = self._fitted(k, "service", stages.service[k])
                if station.servers == math.inf and not station.capacity and has_memory(law):
                    law = PhaseType(law.alpha, law.D0)  # every job gets a server never used
                self.services[k] = law
            if (patience := stages.patience[k]) is not None:
                self.patience[k] = self._fitted(k, "patience", patience)
            if (given := station.failures) and i not in self.failures:
                up, repair = (self._fitted(k, key, getattr(given, key)) for key in PERIODS)
                self.failures[i] = Failures(up, repair, given.clock)

    def _fitted(self, k: int, key: str, process: Process) -> Any:
        graph = self.graph
        law, note = markovian_law(process, key, self.max_phases)
        if note:
            place = f"station {graph.names[graph.stages.station[k]]!r}"
            if graph.classes and key not in PERIODS:
                place += f", class {graph.classes[graph.stages.job_class[k]].name!r}"
            self.notes.append(f"{place}, {key}: {note}")
        return law

    def obstacle(self) -> str | None:
        for k, law in self.patience.items():
            if has_memory(law) and not law.is_renewal:
                name = self.graph.names[self.graph.stages.station[k]]
                return f"station {name!r} has a patience that is correlated from job to job"
        return None

    def periods(self, i: int) -> int:
        """The phases of a server's cycle of up times and repairs."""
        return phase_numbers(UNIT, self.failures.get(i)).busy

    def correlated(self, i: int) -> list[MAP]:
        """The station's distinct service processes that remember a phase from job to job."""
        laws = (self.services[k] for k in self.shape.members[i] if k in self.services)
        return list({id(law): law for law in laws if has_memory(law)}.values())

    def has_one_copy(self, i: int) -> bool:
        """Of each such process; otherwise each server has its own."""
        return self.shape.rules[i] in ("ps", "preemptive")

    def server_states(self, i: int) -> int:
        copies = () if self.has_one_copy(i) else self.correlated(i)
        return self.periods(i) * math.prod(law.phases for law in copies)

    def servers(self, i: int) -> int:
        """Those that matter: all of them if they differ, and else those that can get a job."""
        servers = self.graph.stations[i].servers
        differ = servers < math.inf and self.server_states(i) > 1
        return int(servers if differ else min(servers, self.shape.rooms[i]))

    def service_phases(self, k: int) -> int:
        law = self.services[k]
        drawn_whole = has_memory(law) and self.has_one_copy(self.graph.stages.station[k])
        return law.phases ** (1 + drawn_whole)


def has_memory(law: MAP) -> bool:
    return law.phases > 1 and not isinstance(law, PhaseType)
