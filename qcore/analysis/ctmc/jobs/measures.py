"""From a chain's tally to the results of its stations, their classes and their stages."""

import math
from dataclasses import replace

import numpy as np

from qcore import _checks as check
from qcore.analysis.ctmc.jobs.chain import Chain, Sums, Tally
from qcore.analysis.ctmc.jobs.details import VisitDetail
from qcore.analysis.ctmc.jobs.passage import WAIT
from qcore.analysis.measures.journeys import Spill
from qcore.errors import UnsupportedError
from qcore.network.deadlock import blocking_circle, deadlock_error
from qcore.network.links import Links
from qcore.network.results import UNVISITED, ByClass, StationResult


class Measurement:
    def __init__(self, chain: Chain, tally: Tally) -> None:
        self.chain, self.tally, self.graph = chain, tally, chain.model.graph
        self.members = chain.model.shape.members
        # The rate of the jobs that are served, times their mean wait until service begins.
        self.waited = tally.stages.queued.copy()
        for members in self.members:
            if impatient := [k for k in members if tally.stages.abandoned[k]]:
                passage = chain.passage(WAIT, {k: label for label, k in enumerate(impatient)})
                self.waited[impatient] = passage.times()

    def _result(self, i: int, stages: list[int], job_class: int | None) -> StationResult:
        x = Sums(*(math.fsum(column[stages]) for column in self.tally.stages))  # type: ignore[arg-type]
        served, waited = float(x.served), math.fsum(self.waited[stages])
        refused, abandoned = float(x.refused + x.declined), float(x.abandoned)
        offered = refused + served + abandoned
        if not served and (offered or x.jobs):
            # Jobs that abandon to their own station keep the chain moving, even in a deadlock.
            if job_class is None and i in (circle := blocking_circle(self.graph)):
                raise deadlock_error(tuple(self.graph.names[j] for j in sorted(circle)))
            raise self._starved(i, job_class)
        if not served:
            return UNVISITED
        chances = self.tally.chances[i, job_class]
        jobs, servers = np.arange(len(chances)), self.graph.stations[i].servers
        wait = (waited + float(x.paused)) / served
        response = max((waited + float(x.jobs - x.queued)) / served, wait)
        kept = served / (served + abandoned)
        return StationResult(
            arrival_rate=offered,
            throughput=served,
            loss_probability=refused / offered,
            utilization=min(float(x.busy) / servers, 1.0),
            mean_jobs=float(x.jobs),
            var_jobs=float(chances @ (jobs - chances @ jobs) ** 2),
            mean_wait=wait,
            mean_response=response,
            detail=VisitDetail(
                self.chain, stages, check.frozen(chances), served, kept, wait, response
            ),
            blocked_share=min(float(x.blocked) / servers, 1.0),
            abandon_probability=abandoned / (served + abandoned),
        )

    def _starved(self, i: int, job_class: int | None) -> UnsupportedError:
        named = job_class is not None and self.graph.classes
        whose = f" of class {self.graph.classes[job_class or 0].name!r}" if named else ""
        return UnsupportedError(
            f"station {self.graph.names[i]!r} never serves the jobs{whose} that come to it, so "
            "they have no mean response time"
        )

    def station(self, i: int) -> StationResult:
        graph = self.graph
        if not self.members[i] or (total := self._result(i, self.members[i], None)) is UNVISITED:
            return UNVISITED
        by_class: dict[int, list[int]] = {}
        for k in self.members[i] if graph.classes else ():
            by_class.setdefault(graph.stages.job_class[k], []).append(k)
        classes = {graph.classes[c].name: self._result(i, by_class[c], c) for c in sorted(by_class)}
        down = float(self.tally.down[i]) / graph.stations[i].servers
        return replace(total, down_share=down, classes=ByClass(classes))

    def visits(self, stations: list[StationResult]) -> list[StationResult]:
        """One result a stage. Its jobs' variance and distribution are those of its class."""
        stages = self.graph.stages
        if not self.graph.classes:
            return stations
        pairs = enumerate(zip(stages.station, stages.job_class, strict=True))
        return [self._result(i, [k], c) for k, (i, c) in pairs]

    def routes(self) -> dict[int, Links]:
        """The shares that each stage's jobs really take."""
        routes, entries = {}, self.tally.entries
        for k, placed in self.chain.tables.routes.items():
            if sent := sum(entries[e] for e, _ in placed) + self.tally.stages.finished[k]:
                routes[k] = [(j, float(entries[e] / sent)) for e, j in placed]
        return routes

    def spills(self) -> dict[int, Spill]:
        x, spills = self.tally.stages, {}
        for k, placed in self.chain.tables.backups.items():
            if placed or x.spilled[k] or x.declined[k]:
                refused = float(x.refused[k])
                own = refused + max(float(x.accepted[k] - x.spilled[k]), 0.0)
                taken = [(j, float(self.tally.entries[e]) / refused) for e, j in placed if refused]
                spills[k] = Spill(refused and refused / own, taken)
        return spills
