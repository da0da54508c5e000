"""What lies ahead of a job at each stage, if its fate there does not depend on its past."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qcore.analysis.flows import solve_component
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.results import StationResult

_NONE: Links = []


class Spill(NamedTuple):
    """What becomes of the jobs offered to a stage, leaving aside those that try it as a backup."""

    refused: float
    taken: Links
    """The chance that a refused job gets in at each of the stage's backups."""


class Prospects:
    """With n stages, unknown k is for a job offered to stage k, and n + k for one accepted there.

    Links lead to unknowns. A job that cannot be refused goes straight to the second kind: one
    that stays at its station, or that waits on its server until there is room.
    """

    def __init__(
        self,
        graph: Graph,
        visits: Sequence[StationResult],
        routes: Mapping[int, Links],
        spills: Mapping[int, Spill],
    ) -> None:
        self.stages, self.visits, self.routes, self.spills = graph.stages, visits, routes, spills
        self.multipliers = [station.multiplier for station in graph.stations]
        self.blocks = [station.when_full == "block" for station in graph.stations]
        self.instant = [station.instant for station in graph.stations]
        self._onward = self._all_onward()
        self.refused = self._refused()

    def _all_onward(self) -> list[Links]:
        stages, n, blocks = self.stages, len(self.visits), self.blocks
        station, onward = stages.station, list(stages.routes)
        for k, links in self.routes.items():
            onward[k] = links
        for k, (here, links) in enumerate(zip(station, onward, strict=True)):
            for j, _ in links:
                if (blocks[station[j]] or station[j] == here) and not self.instant[here]:
                    onward[k] = [(j + n * self._is_sure(here, station[j]), p) for j, p in links]
                    break
        return onward

    def _is_sure(self, here: int, there: int) -> bool:
        return self.multipliers[here] <= 1 if there == here else self.blocks[there]

    def _refused(self) -> list[float]:
        """The share that is refused, of the jobs that can be."""
        stages, visits, n = self.stages, self.visits, len(self.visits)
        refused = [visit.loss_probability for visit in visits]
        for k, spill in self.spills.items():
            refused[k] = spill.refused
        if not any(refused):
            return refused
        sure: dict[int, float] = {}
        for k, links in enumerate(self._onward):
            for j, p in links:
                if j >= n and refused[j - n]:
                    sent = visits[k].throughput * self.multipliers[stages.station[k]]
                    sure[j - n] = sure.get(j - n, 0.0) + sent * p
        for k, links in enumerate(stages.abandon):
            for j, p in links:
                if stages.station[j] == stages.station[k] and refused[j]:
                    quits = self._admitted(k) * visits[k].abandon_probability
                    sure[j] = sure.get(j, 0.0) + quits * p
        offered = self._own_offers() if sure and self.spills else {}
        for k, rate in sure.items():
            every = offered.get(k, visits[k].arrival_rate)
            refused[k] = refused[k] * every / max(every - rate, refused[k] * every, 1e-300)
        return refused

    def _own_offers(self) -> dict[int, float]:
        """The rates at which stages with spills are offered jobs, other than as backups."""
        offered = {k: self.visits[k].arrival_rate for k in self.spills}
        for _ in range(200):
            before, offered = offered, {k: self.visits[k].arrival_rate for k in offered}
            for k, (refused, taken) in self.spills.items():
                trying, chances = before[k] * refused, dict(taken)
                for j in self.stages.backups[k]:
                    offered[j] = offered.get(j, 0.0) - trying
                    trying -= before[k] * refused * chances.get(j, 0.0)
            offered = {k: (max(offered[k], 0.0) + before[k]) / 2 for k in before}
            if all(abs(offered[k] - x) <= 1e-14 * x for k, x in before.items()):
                break
        return offered

    def _admitted(self, k: int) -> float:
        visit = self.visits[k]
        if visit.abandon_probability < 0.5:
            return visit.throughput / (1 - visit.abandon_probability)
        return visit.arrival_rate * (1 - visit.loss_probability)

    def onward(self, k: int) -> Links:
        """Where a job goes that leaves stage k after its service."""
        return self._onward[k]

    def offered(self, k: int) -> tuple[Links, float]:
        """Where a job goes that is offered to stage k, and the chance that it is lost."""
        stages, n, refused = self.stages, len(self.visits), self.refused[k]
        links, dropped = [(n + k, 1 - refused)], stages.dropped[k]
        for j, p in self.spills[k].taken if k in self.spills else _NONE:
            links.append((n + j, refused * p))
            dropped -= p
        for j, p in stages.overflow[k]:
            links.append((j, refused * p))
        return links, refused * dropped if dropped > 0 else 0.0

    def accepted(self, k: int) -> tuple[float, Links, Links]:
        """For a job accepted at stage k: the jobs that finish, go on when served, or abandon."""
        stages, quits = self.stages, self.visits[k].abandon_probability
        here, served, gone = stages.station[k], self._onward[k], _NONE
        sent = (1 - quits) * self.multipliers[here]
        if sent != 1:
            served = [(j, sent * p) for j, p in served]
        if quits:
            n = len(self.visits)
            gone = [(j + n * (stages.station[j] == here), quits * p) for j, p in stages.abandon[k]]
        return sent * stages.leaving[k], served, gone

    def given_up(self, k: int) -> float:
        """The mean wait of the jobs that abandon stage k."""
        visit = self.visits[k]
        if not (rate := self._admitted(k) * visit.abandon_probability):
            return 0.0
        return max(visit.mean_jobs - visit.throughput * visit.mean_response, 0.0) / rate

    def means(self) -> tuple[list[float], ...]:
        """For each unknown of the open stages: the jobs that finish and that are lost, the time
        spent by all, and that spent by those that finish."""
        stages, n = self.stages, len(self.visits)
        columns = finished, lost, jobs, times = tuple([0.0] * (2 * n) for _ in range(4))
        closed = {k for chain in stages.chains for k in chain}
        for part in reversed(stages.components):
            k = part[0]
            if k in closed:
                continue
            if len(part) > 1 or k in stages.successors[k]:
                self._solve_loop(part, columns)
                continue
            visit, (ending, served, gone) = self.visits[k], self.accepted(k)
            admitted = self._admitted(k)
            stay, loss = visit.mean_jobs / admitted if admitted else 0.0, 0.0
            time = 0.0
            for j, p in served:
                ending += p * finished[j]
                loss += p * lost[j]
                stay += p * jobs[j]
                time += p * times[j]
            time += ending * visit.mean_response
            if visit.abandon_probability:
                loss += visit.abandon_probability * stages.gone[k]
                for j, p in gone:
                    ending += p * finished[j]
                    loss += p * lost[j]
                    stay += p * jobs[j]
                    time += p * (times[j] + self.given_up(k) * finished[j])
            finished[n + k], lost[n + k], jobs[n + k], times[n + k] = ending, loss, stay, time
            if not self.refused[k]:
                finished[k], lost[k], jobs[k], times[k] = ending, loss, stay, time
                continue
            links, lost[k] = self.offered(k)
            for j, p in links:
                finished[k] += p * finished[j]
                lost[k] += p * lost[j]
                jobs[k] += p * jobs[j]
                times[k] += p * times[j]
        return columns

    def _solve_loop(self, part: list[int], columns: tuple[list[float], ...]) -> None:
        (finished, lost, jobs, times), n = columns, len(self.visits)
        ways = {k: self.accepted(k) for k in part}
        links: dict[int, Links] = {}
        for k, (ending, served, gone) in ways.items():
            links[k], lost[k] = self.offered(k)
            links[n + k], finished[n + k] = served + gone, ending
            lost[n + k] = self.visits[k].abandon_probability * self.stages.gone[k]
            admitted = self._admitted(k)
            jobs[n + k] = self.visits[k].mean_jobs / admitted if admitted else 0.0
        unknowns = list(links)
        for values in (finished, lost, jobs):
            solve_component(unknowns, links.__getitem__, values)
        for k, (ending, served, gone) in ways.items():
            after_service = ending + sum(p * finished[j] for j, p in served)
            times[n + k] = self.visits[k].mean_response * after_service
            times[n + k] += self.given_up(k) * sum(p * finished[j] for j, p in gone)
        solve_component(unknowns, links.__getitem__, times)
