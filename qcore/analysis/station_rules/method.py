"""``multiscale`` on a layout."""

from collections.abc import Callable, Sequence

import numpy as np

from qcore._kernels import multiscale
from qcore._kernels.multiscale import Stream
from qcore.analysis.balancers.counting import multiplied
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.measures.evidence import NO_EVIDENCE, Evidence
from qcore.analysis.multiscale.grid import Effort
from qcore.analysis.multiscale.method import Multiscale
from qcore.analysis.multiscale.sources import source_stream
from qcore.analysis.station_rules.backups import BackedCluster, BackedSolver
from qcore.analysis.station_rules.endless import refuse_storm, services_each, sure_returns
from qcore.analysis.station_rules.layout import Junction, Layout, Ruled
from qcore.analysis.station_rules.outflow import fitted_process, profile_of
from qcore.analysis.station_rules.results import passing
from qcore.analysis.station_rules.station import RuledSolver
from qcore.errors import QcoreError
from qcore.network.station import locate

# A multiplier keeps its source as it is up to this many phases.
_MOST_GIVEN_PHASES = 8


class RuledMultiscale(Multiscale):
    def __init__(self, layout: Layout, effort: Effort) -> None:
        self.layout, roles = layout, layout.roles
        self.junctions = {k: role for k, role in roles.items() if isinstance(role, Junction)}
        backed = [BackedCluster(layout.plain, group) for group in layout.backed]
        super().__init__(layout.plain, effort, own=roles, instant=self.junctions, given=backed)
        self.ruled = {
            k: self._ruled(k, role, effort) for k, role in roles.items() if isinstance(role, Ruled)
        }
        self.together = together = BackedSolver(
            self.network, self.grid, self.solvers, self.unhindered
        )
        self.spills = together.spills = {}
        # For a node that must serve all its jobs in the end: the nodes whose jobs come to it, and
        # how often it serves each.
        self._storms: dict[int, tuple[set[int], float]] = {}
        for k in layout.retried_apart:
            members = self.ruled[k].role.members
            if way := sure_returns(layout.graph, members):
                self._storms[k] = layout.nodes_of(way), services_each(layout.graph, members[0], way)
        stormy = (
            part for part in self.graph.components if not self._storms.keys().isdisjoint(part)
        )
        self.whole_loops = {*self.loops, *(k for part in stormy for k in part)}
        self.unusual |= self.whole_loops

    def serve_loop(
        self,
        members: Sequence[int],
        streams: Sequence[Stream | None],
        settle: Callable[[], Sequence[Visit[Stream]]],
    ) -> Sequence[Visit[Stream]]:
        if members[0] in self.loops:
            return super().serve_loop(members, streams, settle)
        rates = {k: x.rate for k, x in zip(members, streams, strict=True) if x is not None}
        for k in sorted(self._storms.keys() & members):
            nodes, services = self._storms[k]
            refuse_storm(self.graph, k, services * sum(rates.get(j, 0) for j in nodes))
        return settle()

    def _ruled(self, node: int, role: Ruled, effort: Effort) -> RuledSolver:
        try:
            return RuledSolver(self.layout, role, self.solvers[node], effort)
        except QcoreError as error:
            locate(error, self.graph.names[node])
            raise

    def is_exact(self, node: int) -> bool:
        """Whether its chain was the true one, unless a law was replaced."""
        if node in self.ruled:
            # A router's source comes through as it is; a multiplier's stream does not.
            senders = [outlet.station for outlet in self.wiring.inlets[node]]
            plain = all(self.junctions.get(j) == Junction() for j in senders)
            return (
                self.ruled[node].exact and plain and not any(self.solvers[j].notes for j in senders)
            )
        grouped = node in self.wiring.group_of
        return not (grouped or self.wiring.inlets[node] or self.solvers[node].repeats)

    def serve(self, station: int, stream: Stream) -> Visit[Stream]:
        if station in self.ruled:
            return self.ruled[station].visit(self.network, stream)
        if station not in self.junctions:
            return super().serve(station, stream)
        junction, solver = self.junctions[station], self.solvers[station]
        evidence, passed, spread = NO_EVIDENCE, 1.0, 0.0
        leaving = seen = stream
        if junction.parts is not None:
            passed = max(1 - self.ruled[junction.parts].refusing, 1e-200)
            spread = self.ruled[junction.parts].spread
        elif junction.multiplier != 1:
            leaving, evidence = self._multiplied(station, stream, junction.multiplier)
            passed = min(junction.multiplier, 1)
            seen = leaving.split(1 / passed)
        # The kernel follows the paths that part here and meet again. To it this is a delay of no
        # time, which thins the stream that it is shown to the one that leaves.
        inflow = self.network.inflow(station, seen, True, 0)
        rates = seen.rate * (1 - passed), seen.rate * passed
        answer = self.network.respond(inflow, None, 0, 0.0, *rates, spread)
        assert answer is not None
        refused = None
        if junction.parts is not None:
            assert answer[3] is not None
            leaving, size = answer[3], len(self.grid)
            # Refusals are no random share of the whole: they come in clusters as large as its own.
            refused = multiscale.profiled(rates[0], (1 - passed) * profile_of(stream, size), size)
        return Visit(passing(stream.rate), leaving, refused, solver.notes, evidence=evidence)

    def _multiplied(self, station: int, stream: Stream, factor: float) -> tuple[Stream, Evidence]:
        network, size = self.network, len(self.grid)
        as_given = stream.process is not None and stream.process.phases <= _MOST_GIVEN_PHASES
        inflow = network.inflow(station, stream, as_given, 0)
        if inflow.feedback:
            inflow = network.fit_part(inflow, stream, 0)
        arrivals = fitted_process(inflow)
        receivers: Sequence[int] = [j for j, _ in self.graph.routes[station]]
        speed = max((self.solvers[j].speed for j in receivers), default=None)
        counted = source_stream(station, multiplied(arrivals, factor), self.grid, speed)
        if not as_given:  # what the fit left out is passed on too
            parts = counted, stream, source_stream(station, arrivals, self.grid, None)
            own, given, fit = (profile_of(x, size) for x in parts)
            slow = 1 / (1 + self.grid / (stream.rate * min(factor, 1)))
            gains = np.append((factor * slow) ** 2, factor**3 * np.outer(slow, slow) ** 1.5)
            batches, profile = counted.batches, own + gains * (given - fit)
            counted = multiscale.profiled(stream.rate * factor, profile, size, counted.process)
            counted.batches = batches
        return counted, Evidence(inflow.misfit, inflow.loop_gain)
