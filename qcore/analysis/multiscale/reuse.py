"""In a study, a station that no change reaches takes over its visit from the solve before."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore._kernels.multiscale import PlainOperations, Stream
from qcore._kernels.outlets import unreached_stations
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.multiscale.grid import Effort
from qcore.analysis.multiscale.method import Multiscale
from qcore.network.arrays import Arrays
from qcore.network.graph import Graph


class Latest:
    """The last solve that a study has finished."""

    method: "Remembering | None" = None


class Remembering(Multiscale):
    """It gives the very digits of a solve from nothing, whichever solve it takes over from."""

    keeps_responses = True

    def __init__(self, graph: Graph, effort: Effort, before: "Remembering | None") -> None:
        super().__init__(graph, effort)
        self.visits = dict[int, Visit[Stream]]()
        self.before = before if before is not None and self._has_scales_of(before) else None
        self.unreached = np.zeros(len(graph.names), bool)
        if self.before is not None:
            self.unreached = self._unchanged(self.before)
            links = self.wiring.links, self.before.wiring.links
            unreached_stations(graph.arrays.components, *links, self.unreached)

    def _has_scales_of(self, other: "Remembering") -> bool:
        return (self.effort, self.span, self.graph.names) == (
            other.effort,
            other.span,
            other.graph.names,
        ) and np.array_equal(self.grid, other.grid)

    def _figures(self) -> list[Any]:
        """All that a visit depends on, apart from the inlets and from laws not given by moments."""
        arrays = self.graph.arrays
        scvs = np.append(arrays.shapes.scv, 0)
        laws = scvs[arrays.service_shape], scvs[arrays.arrival_shape]
        given = arrays.capacity, arrays.servers, arrays.service_mean, arrays.arrival_rate
        # A law's digits depend on that of its shape, from which it is scaled.
        paces = self.survey.columns[6:8]
        outlets = self.table.top, self.table.outlets, np.diff(arrays.routes.starts) > 0
        return [*given, *laws, *paces, *outlets, *self.wiring.absorbed.reshape(-1, 2).T]

    def _unchanged(self, before: "Remembering") -> NDArray[np.bool_]:
        same = np.asarray(np.equal(self._figures(), before._figures()).all(axis=0))
        same[list(self.entangled() | before.entangled() | (self.unusual ^ before.unusual))] = False
        for method in self, before:
            starts, members = method.graph.arrays.components
            sizes = np.diff(starts)
            same[members[np.repeat(sizes > 1, sizes)]] = False
        further = _has_other_laws(self.graph.arrays) | _has_other_laws(before.graph.arrays)
        for i in (same & further).nonzero()[0].tolist():
            same[i] = self.graph.stations[i] is before.graph.stations[i]
        return same

    def operations(self) -> PlainOperations:
        self.run = super().operations()
        if self.before is not None:
            self.run.take_over(self.before.run, self.unreached)
        return self.run

    def let_go(self) -> None:
        """Of the solve before, once this one is done."""
        self.before = None
        self.run.close()

    def serve(self, station: int, stream: Stream) -> Visit[Stream]:
        if self.before is not None and self.unreached[station] and station in self.before.visits:
            self.network.adopt(station, self.before.network)
            visit = self.before.visits[station]
        else:
            visit = super().serve(station, stream)
        self.visits[station] = visit
        return visit


def _has_other_laws(arrays: Arrays) -> NDArray[np.bool_]:
    other = np.append(~arrays.shapes.by_moments, False)
    return arrays.special | other[arrays.service_shape] | other[arrays.arrival_shape]
