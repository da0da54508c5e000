"""In a study, a station that no change reaches takes over its visit from the solve before."""

from collections.abc import Mapping

import numpy as np

from qcore._kernels.multiscale import Stream
from qcore._kernels.outlets import Outlet
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.multiscale.grid import Effort
from qcore.analysis.multiscale.method import Multiscale
from qcore.network.graph import Graph


def _listed(inlets: Mapping[Outlet, float]) -> list[tuple[int, int, float]]:
    return [(outlet.station, outlet.kind, share) for outlet, share in inlets.items()]


class Latest:
    """The last solve that a study has finished."""

    method: "Remembering | None" = None


class Remembering(Multiscale):
    """It gives the very digits of a solve from nothing, whichever solve it takes over from."""

    def __init__(self, graph: Graph, effort: Effort, before: "Remembering | None") -> None:
        super().__init__(graph, effort)
        self.effort, self.visits = effort, dict[int, Visit[Stream]]()
        self.before = before if before is not None and self._has_scales_of(before) else None
        self.unreached = self._unreached(self.before) if self.before else set()

    def _has_scales_of(self, other: "Remembering") -> bool:
        return (self.effort, self.span, self.graph.names) == (
            other.effort,
            other.span,
            other.graph.names,
        ) and np.array_equal(self.grid, other.grid)

    def _entangled(self) -> set[int]:
        """The stations whose visits read or leave more than their own streams and responses."""
        loops = [part for part in self.graph.components if len(part) > 1]
        parts = *loops, *(each.stations for each in self.clusters), *self.lines.members.values()
        spacers = self.unhindered.origins, self.unhindered.details
        return set().union(*parts, *spacers, self.apart, self.lines.pooled)

    def _unreached(self, before: "Remembering") -> set[int]:
        entangled, inlets = self._entangled() | before._entangled(), self.wiring.inlets
        unreached: set[int] = set()
        for i, *_ in self.graph.components:
            if (
                self.graph.stations[i] is before.graph.stations[i]
                and i in before.visits
                and i not in entangled
                and self.table.top[i] == before.table.top[i]
                and _listed(inlets[i]) == _listed(before.wiring.inlets[i])
                and all(outlet.station in unreached for outlet in inlets[i])
            ):
                unreached.add(i)
        return unreached

    def serve(self, station: int, stream: Stream) -> Visit[Stream]:
        if self.before is not None and station in self.unreached:
            self.network.adopt(station, self.before.network)
            visit = self.before.visits[station]
        else:
            visit = super().serve(station, stream)
        self.visits[station] = visit
        return visit
