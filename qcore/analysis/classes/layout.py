"""A model's stages, and the links among them, as the arrays that the kernel reads.

Stages are numbered anew, station by station. docs/class-analysis.md explains the words port, edge,
bundle, tie and family.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qcore._checks import Array
from qcore.analysis.classes.constants import MOST_ORIGINS, MOST_RELATED
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.processes import Process

Indices = Any
_MOST_TERMS = 60


class Routes(NamedTuple):
    """Links among stages, one an entry."""

    sender: Indices
    target: Indices
    share: Array

    @classmethod
    def of(cls, links: Sequence[Links]) -> "Routes":
        counts = np.fromiter(map(len, links), np.intp, len(links))
        flat = itertools.chain.from_iterable(itertools.chain.from_iterable(links))
        target, share = np.fromiter(flat, float).reshape(-1, 2).T
        return cls(np.repeat(np.arange(len(links)), counts), target.astype(np.intp), share)

    def renumbered(self, place: Indices) -> "Routes":
        return Routes(place[self.sender], place[self.target], self.share)

    def matrix(self, size: int, chosen: Any = slice(None)) -> Any:
        places = self.sender[chosen], self.target[chosen]
        return sparse.csr_array((self.share[chosen], places), shape=(size, size))


def accumulated(step: Any, start: Any) -> Array:
    """x = start + step x, for a sparse matrix. Paths end, so the series mostly does too."""
    total, term = start.copy(), start
    for _ in range(_MOST_TERMS):
        term = step @ term
        total += term
        if (np.abs(term) <= 1e-16 * np.abs(total)).all():
            return np.asarray(total)
    from scipy.sparse.linalg import splu

    system = sparse.csc_array(sparse.eye_array(step.shape[0]) - step)
    return np.asarray(np.maximum(splu(system).solve(start), total))


def _visits(staying: Any) -> Any:
    """(I - staying)⁻¹, whose blocks are small."""
    size = staying.shape[0]
    labels = csgraph.connected_components(staying, directed=False)[1]
    alone = np.bincount(labels)[labels] == 1
    rows, columns = [np.flatnonzero(alone)], [np.flatnonzero(alone)]
    values = [1 / (1 - staying.diagonal()[alone])]
    joined = np.flatnonzero(~alone)
    joined = joined[np.argsort(labels[joined], kind="stable")]
    for block in np.split(joined, np.flatnonzero(np.diff(labels[joined])) + 1):
        inverse = np.linalg.inv(np.eye(len(block)) - staying[block][:, block].toarray())
        row, column = np.nonzero(inverse > 1e-14)
        rows.append(block[row])
        columns.append(block[column])
        values.append(inverse[row, column])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=(size, size))


def _moments(law: Process) -> tuple[float, float, float]:
    """A third moment that is infinite gives way to that of a very skewed law."""
    mean, square = law.mean, law.mean**2 * (1 + law.scv)
    most = 1e3 * square**2 / mean
    third = law.moment(3)
    return mean, square, third if math.isfinite(third) and third < most else most


def _starts(sorted_keys: Indices, count: int) -> Indices:
    return np.searchsorted(sorted_keys, np.arange(count + 1))


class Layout:
    """``order`` gives each stage's number in the model, and ``starts`` each station's first stage.

    ``staying`` holds the moves of served jobs within a station, ``visits`` what they add up to,
    and ``onward`` where a job that enters a station goes when it leaves at last. ``spilling`` is
    the same for a refused job, which makes ``attempts`` at its station.
    """

    def __init__(self, graph: Graph) -> None:
        stages, self.size = graph.stages, len(graph.stages)
        routes, overflow = Routes.of(stages.routes), Routes.of(stages.overflow)
        linked = routes.matrix(self.size) + overflow.matrix(self.size)
        family = csgraph.connected_components(linked, directed=False)[1]
        self.has_loops = csgraph.connected_components(linked, connection="strong")[0] < self.size
        self.order = np.lexsort((family, stages.station))
        self.place = np.argsort(self.order)
        self.station = np.array(stages.station)[self.order]
        self.job_class = np.array(stages.job_class)[self.order]
        self.family, self.starts = family[self.order], _starts(self.station, len(graph.stations))
        self.priority = np.array([c.priority for c in graph.classes] or [0])[self.job_class]
        self.services = [stages.service[k] for k in self.order.tolist()]
        identities = np.fromiter(map(id, self.services), np.uintp, self.size)
        _, firsts, law = np.unique(identities, return_index=True, return_inverse=True)
        self.moments = np.array([_moments(self.services[k]) for k in firsts])[law].T.copy()
        self.leaving = np.array(stages.leaving)[self.order]
        self.dropped = np.array(stages.dropped)[self.order]
        self.sources = self.place[stages.sources]
        self.arrivals = [stages.arrivals[k] for k in stages.sources]
        self._rewire(routes.renumbered(self.place), overflow.renumbered(self.place))
        self._connect(len(graph.stations))

    def _rewire(self, routes: Routes, overflow: Routes) -> None:
        size = self.size
        here = self.station[routes.sender] == self.station[routes.target]
        self.staying, self.moving = routes.matrix(size, here), routes.matrix(size, ~here)
        self.visits = _visits(self.staying) if here.any() else sparse.eye_array(size, format="csr")
        self.onward = self.visits @ self.moving
        here = self.station[overflow.sender] == self.station[overflow.target]
        self.attempts = 1 / (1 - np.bincount(overflow.sender[here], overflow.share[here], size))
        overflow = overflow._replace(share=overflow.share * self.attempts[overflow.sender])
        self.spilling = overflow.matrix(size, ~here)

    def _connect(self, stations: int) -> None:
        entries = len(self.sources)
        # Rows 0 and 1: each stage's served and refused port. Row 2: each port's stage.
        self.ports = np.full((3, 2 * self.size + entries), -1)
        self.ports[2, :entries] = self.sources
        ports, targets, shares = [np.arange(entries)], [self.sources], [np.ones(entries)]
        outlets, self.port_count = [2 * stations + ports[0]], entries
        for kind, matrix in enumerate((self.onward.tocoo(), self.spilling.tocoo())):
            senders = np.unique(matrix.row)
            numbers = self.port_count + np.arange(len(senders))
            self.ports[kind, senders], self.ports[2, numbers] = numbers, senders
            self.port_count += len(senders)
            ports.append(self.ports[kind, matrix.row])
            targets.append(matrix.col)
            shares.append(matrix.data)
            outlets.append(2 * self.station[matrix.row] + kind)
        port, stage, outlet = (np.concatenate(x) for x in (ports, targets, outlets))
        share = np.concatenate(shares)
        by_stage = np.lexsort((outlet, stage))
        self.port, self.stage = port[by_stage], stage[by_stage].astype(np.intp)
        self.share, self.outlet = share[by_stage], outlet[by_stage]
        self.inlets = _starts(self.stage, self.size)
        span = 2 * stations + entries
        keys, self.bundle, edges = np.unique(
            self.station[self.stage] * span + self.outlet, return_inverse=True, return_counts=True
        )
        self.receiver, self.sender = np.divmod(keys, span)
        self.bundle_starts = _starts(self.receiver, stations)
        self.common_row = np.where(edges > 1, np.cumsum(edges > 1) - 1, -1)
        ties, self.tie = np.unique(self.stage * len(keys) + self.bundle, return_inverse=True)
        tie_stage, self.tie_bundle = np.divmod(ties, len(keys))
        self.stage_ties = _starts(tie_stage, self.size)
        self.tie_starts = self.stage_ties[self.starts]
        self.sent = np.lexsort((self.bundle, self.outlet))
        self.sent_starts = _starts(self.outlet[self.sent], 2 * stations)
        alike = np.unique(self.port * len(keys) + self.bundle, return_inverse=True)[1]
        self.bundle_share = np.bincount(alike, self.share)[alike]
        self._group_families(tie_stage)

    def _group_families(self, tie_stage: Indices) -> None:
        """Find the stages of a family that reach one station by several bundles."""
        new = np.append(True, (np.diff(self.station) != 0) | (np.diff(self.family) != 0))
        first = np.flatnonzero(new)[np.cumsum(new) - 1]
        strands = np.unique(first[tie_stage] * len(self.receiver) + self.tie_bundle)
        several = np.bincount(strands // len(self.receiver), minlength=self.size) > 1
        several &= np.bincount(first[tie_stage], minlength=self.size) <= MOST_RELATED
        self.group = np.where(several[first], first, -1)
        self.slots, self.origins = 0, np.full((1, 1), -1)

    def choose_origins(self, strengths: Array) -> Indices:
        """Follow each family's strongest sources. Gives each source's slot, or -1."""
        family = self.family[self.sources]
        followed = np.isin(family, self.family[self.group >= 0]) & (strengths > 0)
        order = np.lexsort((-strengths, family))
        rank = np.empty(len(order), np.intp)
        rank[order] = np.arange(len(order)) - np.searchsorted(family[order], family[order])
        followed &= rank < MOST_ORIGINS
        if followed.any():
            self.slots = int(rank[followed].max()) + 1
            origins = np.full((self.family.max() + 1, self.slots), -1)
            origins[family[followed], rank[followed]] = np.flatnonzero(followed)
            self.origins = origins[self.family]
        return np.where(followed, rank, -1)

    def offered(self, entering: Array, loss: Array, kept: Array | None = None) -> Array:
        """The rate that comes to each stage from outside its station, given the losses."""
        step = self.onward.T * (1 - loss if kept is None else kept) + self.spilling.T * loss
        return accumulated(sparse.csr_array(step), np.bincount(self.sources, entering, self.size))
