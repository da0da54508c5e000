"""A cluster's visit: fit what enters it, solve its joint chain, and describe what leaves it."""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.multiscale import LinearisedNetwork, Stream
from qcore._kernels.outlets import DEPARTURES, REFUSALS
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.decomposition.wiring import self_share
from qcore.analysis.measures.evidence import Evidence
from qcore.analysis.multiscale.clusters.chain import JointChain
from qcore.analysis.multiscale.clusters.entry import Entry
from qcore.analysis.multiscale.clusters.finding import Cluster, apart_note
from qcore.analysis.multiscale.clusters.member import UnsolvedError
from qcore.analysis.multiscale.clusters.outflow import Outflow, Outlet
from qcore.analysis.multiscale.clusters.overload import check_stability
from qcore.analysis.multiscale.clusters.results import blended, member_result
from qcore.analysis.multiscale.clusters.routing import Routing
from qcore.analysis.multiscale.station import StationSolver
from qcore.errors import ConvergenceError

# A source with more phases is fitted, like any other stream.
_MOST_GIVEN_PHASES = 6
# A fit misjudges how much of a batch finds room, so batches get more: this many over the members.
_MOST_BATCH_PHASES = 64

Visits = Sequence[Visit[Stream]]


class ClusterSolver:
    def __init__(
        self,
        network: LinearisedNetwork,
        grid: Array,
        solvers: Mapping[int, StationSolver],
        unhindered: Container[int],
    ) -> None:
        self.unhindered = unhindered
        self.network, self.grid, self.solvers = network, grid, solvers
        self.overlaps: dict[int, dict[int, Stream]] = {}
        """For a station that several outlets of a cluster feed, and for each such cluster: what
        merging them as independent streams leaves out. It has no rate."""

    def visit(
        self,
        cluster: Cluster,
        streams: Sequence[Stream | None],
        settle: Callable[[], Visits] | None,
    ) -> Visits:
        """``settle`` solves the members apart, if that is possible."""
        try:
            joint = self._visits(cluster, self._solved(cluster, streams))
        except UnsolvedError as error:
            if settle is None:
                raise ConvergenceError(
                    f"the stations of its retries failed together: {error}"
                ) from None
            visits = settle()
            visits[0].warnings += (apart_note(str(error)),)
            for visit in visits:
                visit.evidence = visit.evidence._replace(unrefined=True)
            return visits
        if settle is None or cluster.share == 1:
            return joint
        unvisited = [self.network.gains(i) for i in cluster.stations]
        for i, visit, apart, gains in zip(
            cluster.stations, joint, settle(), unvisited, strict=True
        ):
            visit.result = blended(
                cluster.graph.stations[i], visit.result, apart.result, cluster.share
            )
            visit.evidence = apart.evidence._replace(
                loop_gain=(1 - cluster.share) * apart.evidence.loop_gain,
                change=cluster.share * visit.evidence.change,
            )
            visit.departures = self._mixed(visit.departures, apart.departures, cluster.share)
            visit.refused = self._mixed(visit.refused, apart.refused, cluster.share)
            # The joint streams need none of the corrections that are made from a response.
            self.network.fade(i, cluster.share, gains)
        return joint

    def _solved(self, cluster: Cluster, streams: Sequence[Stream | None]) -> JointChain:
        stations = [cluster.graph.stations[i] for i in cluster.stations]
        routing = cluster.routing
        if delays := [k for k, i in enumerate(cluster.stations) if i in self.unhindered]:
            # Signed laws would let jobs wait where none can.
            overflow = list(routing.overflow)
            for k in delays:
                stations[k] = replace(stations[k], servers=math.inf, capacity=None)
                overflow[k] = []
            routing = Routing(routing.routes, overflow, [s.capacity is not None for s in stations])
        entries = [
            self._entry(cluster.gates[i], stream, k, len(stations))
            for k, (i, stream) in enumerate(zip(cluster.stations, streams, strict=True))
            if stream is not None
        ]
        check_stability(stations, entries, routing, thorough=False)
        try:
            return JointChain(stations, entries, routing).solve()
        except UnsolvedError:
            check_stability(stations, entries, routing, thorough=True)
            raise

    def _entry(self, gate: int, stream: Stream, member: int, size: int) -> Entry:
        most = max(_MOST_GIVEN_PHASES, _MOST_BATCH_PHASES // size if stream.batches else 0)
        if (source := stream.process) is not None and source.phases <= most:
            smooth = source.is_renewal and source.scv < 1
            return Entry(source.D0, source.D1, [(member, 1.0)], smooth=smooth)
        flat = self.network.inflow(gate, stream, False, 0).matrices()
        phases = math.isqrt(len(flat) // 2)
        D0, D1 = flat.reshape(2, phases, phases)
        return Entry(D0, D1, [(member, 1.0)], fitted=True)

    def _visits(self, cluster: Cluster, chain: JointChain) -> Visits:
        visits: list[Visit[Stream]] = []
        for k, i in enumerate(cluster.stations):
            notes = tuple(
                n for n in self.solvers[i].notes if n.startswith(("service:", "arrivals:"))
            )
            evidence = Evidence(stand_in=bool(notes), change=float(chain.doubts[k]))
            visits.append(Visit(member_result(chain, k), None, None, notes, evidence=evidence))
        self._pass_on(cluster, chain, visits)
        return visits

    def _pass_on(self, cluster: Cluster, chain: JointChain, visits: Visits) -> None:
        graph, size = cluster.graph, len(self.grid)
        receivers: dict[int, dict[Outlet, float]] = defaultdict(dict)
        elsewhere: dict[Outlet, float] = {}
        for kind, links in ((DEPARTURES, graph.routes), (REFUSALS, graph.overflow)):
            for k, i in enumerate(cluster.stations):
                for j, share in links[i] if chain.flows[kind][k] > 0 else ():
                    if j not in cluster.place:
                        receivers[j][outlet := Outlet(k, kind)] = share
                        elsewhere[outlet] = 1 - self_share(links[i], i)
        if not receivers:
            return
        outflow = Outflow(chain, list(elsewhere), self.grid)
        for outlet, share in elsewhere.items():
            rate = share * float(chain.flows[outlet.kind][outlet.member])
            stream = multiscale.profiled(rate, outflow.profile({outlet: share}), size)
            setattr(
                visits[outlet.member],
                "departures" if outlet.kind == DEPARTURES else "refused",
                stream,
            )
        for j, shares in receivers.items():
            if len(shares) > 1:
                alone = sum(outflow.profile({outlet: share}) for outlet, share in shares.items())
                overlap = multiscale.profiled(
                    0.0, cluster.share * (outflow.profile(shares) - alone), size
                )
                self.overlaps.setdefault(j, {})[cluster.stations[0]] = overlap

    def _mixed(self, joint: Stream | None, apart: Stream | None, share: float) -> Stream | None:
        size = len(self.grid)
        parts = [(s, w) for s, w in ((joint, share), (apart, 1 - share)) if s is not None]
        if not parts:
            return None
        profile = sum(w * np.append(*multiscale.cumulants(s, size)) for s, w in parts)
        return multiscale.profiled(sum(w * s.rate for s, w in parts), np.asarray(profile), size)
