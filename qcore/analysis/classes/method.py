"""The operations of multiscale with classes, for the driver."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.flow_streams import FlowStreams
from qcore._kernels.multiscale import SHAPE_WEIGHT, UNLIMITED_ROOM, LinearisedNetwork
from qcore.analysis.classes import constants
from qcore.analysis.classes.copies import CopyingNetwork
from qcore.analysis.classes.equivalent import Bench, Equivalent, job_law
from qcore.analysis.classes.layout import Indices, Layout
from qcore.analysis.classes.results import assembled
from qcore.analysis.classes.reunions import find_reunions
from qcore.analysis.classes.sources import Sources
from qcore.analysis.classes.station import Visitor
from qcore.analysis.classes.work import Work, unhindered
from qcore.analysis.decomposition.base import Decomposition, Visit
from qcore.analysis.decomposition.wiring import Wiring
from qcore.analysis.measures.evidence import Findings
from qcore.analysis.multiscale import grid
from qcore.analysis.multiscale.table import StationTable
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.results import Result, StationResult
from qcore.processes import Deterministic, Exponential
from qcore.queues.stability import FULL_LOAD, overload_error
from qcore.queues.unhindered import TIE, time_range

# The loss that is assumed where a first guess needs some overflow.
_SOME_LOSS = 0.01
# The most stages of an outlet whose shares are extrapolated while a loop settles.
_MOST_SHARES = 12


class Outflow(NamedTuple):
    """What the driver passes around. The streams themselves stay in the kernel, at these ports."""

    rate: float
    ports: slice = slice(0)


class _FlowWiring(Wiring):
    """The rates depend on the stages, which the links between stations do not show."""

    knows_rates = True
    rates: Array

    def loop_rates(self, members: Indices, entering: Array) -> Array:
        return self.rates[members]


class Flows(Decomposition[Outflow]):
    """``graph`` is the network without its classes, and ``model`` that with them."""

    name = "multiscale"
    wiring_type = _FlowWiring

    def __init__(self, model: Graph, effort: grid.Effort, states: Indices) -> None:
        self.model, self.layout = model, (layout := Layout(model))
        self.sources = sources = Sources(model, layout, effort.law_states + 2)
        count = len(model.stations)
        repeating = np.bincount(layout.station, np.diff(layout.staying.indptr), count) > 0
        tables = unhindered(layout.moments)
        self.works = [Work(model, layout, i, x, tables) for i, x in enumerate(repeating.tolist())]
        lossless = nominal = layout.offered(sources.rates, np.zeros(layout.size))
        if layout.spilling.nnz:
            nominal = layout.offered(sources.rates, np.where(layout.dropped < 1, _SOME_LOSS, 0.0))
        nominal = np.maximum(nominal, 1e-30 * nominal.max())
        super().__init__(self._without_classes(nominal))
        self.wiring.max_rates[:] = math.inf  # overload is found from the work that comes
        bench = Bench(self.graph, effort)
        queues = [Equivalent(bench, i) for i in range(count)]
        self.grid, network = self._linearised(queues, effort)
        bench.network = CopyingNetwork(network, self.grid, states)
        self.visitors = [Visitor(*pair, self.grid) for pair in zip(self.works, queues, strict=True)]
        self._note_lone_feeders()
        self.streams = self._first_streams(lossless)

    def _without_classes(self, nominal: Array) -> Graph:
        model, layout, count = self.model, self.layout, len(self.model.stations)
        totals = np.bincount(layout.station, nominal, count)
        inner = np.flatnonzero(layout.sender < 2 * count)
        flows = np.bincount(layout.bundle, layout.share * nominal[layout.ports[2, layout.port]])
        order = np.argsort(outlets := layout.sender[inner], kind="stable")
        shares = flows[inner] / totals[outlets // 2]
        pairs = list(
            zip(layout.receiver[inner][order].tolist(), shares[order].tolist(), strict=True)
        )
        starts = np.searchsorted(outlets[order], np.arange(2 * count + 1)).tolist()
        links: list[Links] = [pairs[a:b] for a, b in pairwise(starts)]
        self.entering = np.bincount(self.sources.stations, self.sources.rates, count).tolist()
        stations, some = [], Exponential(1.0)
        for station, work, rate in zip(model.stations, self.works, self.entering, strict=True):
            law = work.law if work.span.stop > work.span.start else some
            if not work.alike:
                law = Exponential(mean=job_law(nominal[work.span], work.moments, 0)[0])
            stations.append(replace(station, service=law, arrivals=some if rate else None))
        self.nominal = totals.tolist()
        return model.relinked(tuple(stations), links[::2], links[1::2])

    def _linearised(
        self, queues: list[Equivalent], effort: grid.Effort
    ) -> tuple[Array, LinearisedNetwork]:
        graph, table = self.graph, StationTable([], [], [], [], [], [], {})
        slowest = float(self.sources.mixing.min())
        for i, station in enumerate(graph.stations):
            law = station.service
            if station.failures or not law.is_renewal:
                law = queues[i].solver(station.capacity).service
                slowest = min(slowest, grid.mixing_rate(law))
            finite = min(station.servers, station.capacity or math.inf)
            servers = finite if finite < math.inf else 1
            room = (station.capacity or math.inf) - servers + math.sqrt(servers)
            table.speed.append(servers / law.mean)
            table.mean.append(law.mean)
            table.scv.append(law.scv)
            table.room.append(min(room, UNLIMITED_ROOM) if finite < math.inf else 1.0)
            table.outlets.append(2 if graph.overflow[i] else int(bool(graph.routes[i])))
        burst = max(map(grid.burst_rate, self.sources.extremes()))
        frequencies, tops, span = grid.frequencies(
            effort, np.array(table.speed), np.array(table.room), burst, slowest
        )
        table.top.extend(tops.tolist())
        for column in table[:5]:  # for the probes
            column *= 2
        table.outlets.extend([0] * len(queues))
        return frequencies, LinearisedNetwork(frequencies, span, effort, table)

    def _note_lone_feeders(self) -> None:
        """A source is taken as it is, and one server spaces its jobs by its shortest service."""
        layout, stations = self.layout, self.model.stations
        for i in np.flatnonzero(np.diff(layout.bundle_starts) == 1).tolist():
            sender, visitor = int(layout.sender[layout.bundle_starts[i]]), self.visitors[i]
            work, gap = visitor.work, 0.0
            if (k := sender - 2 * len(stations)) >= 0:
                gap = time_range(layout.arrivals[k])[0]
                visitor.source = self.sources.stream(k, self.grid)
            elif sender % 2 == 0:
                before = self.visitors[sender // 2]
                if before.servers == 1 and not (before.work.sharing or before.work.preemptive):
                    gap = min(time_range(x)[0] for x in layout.services[before.work.span])
            visitor.unhindered = not (work.repeating or stations[i].failures) and all(
                type(law) is Deterministic and law.mean <= TIE * gap
                for law in layout.services[work.span]
            )

    def _first_streams(self, rates: Array) -> FlowStreams:
        """Until it is solved, a stage loses nothing, and a flow is as bursty as its source."""
        layout, sources, size = self.layout, self.sources, len(self.grid)
        entries, count = len(sources.rates), layout.port_count
        profiles = np.zeros((count + 1, size * (size + 1)))
        sources.write_profiles(self.grid, profiles)
        stage = layout.ports[2, :count]
        self.rates = np.where(layout.ports[0, stage] == np.arange(count), rates[stage], 0.0)
        self.rates[:entries] = sources.rates
        slots = layout.choose_origins(np.abs(profiles[:entries, :size]).max(axis=1) * sources.rates)
        amplitudes = np.zeros((count, max(layout.slots * size, 1)))
        for k in np.flatnonzero(slots >= 0).tolist():
            amplitudes[k, slots[k] * size : (slots[k] + 1) * size] = 1 / sources.rates[k]
        source_of = np.full(layout.family.max() + 1, count)
        source_of[layout.family[layout.sources]] = np.arange(entries)
        shown = source_of[layout.family[stage]]
        shown = np.where(
            self.rates == np.append(sources.rates, np.zeros(count + 1))[shown], shown, count
        )
        shown[:entries] = np.arange(entries)
        self.profiles = profiles
        spans: list[Indices] = [
            np.searchsorted(np.flatnonzero(row[: layout.size] >= 0), layout.starts) + first
            for row, first in zip(
                layout.ports, (entries, entries + (layout.ports[0] >= 0).sum()), strict=False
            )
        ]
        self.shares = int(min(np.diff(spans).max(), _MOST_SHARES)) * layout.has_loops
        self.ports = [[slice(*x) for x in pairwise(row.tolist())] for row in spans]
        totals = np.outer(self.nominal, [1, _SOME_LOSS])
        self.wiring.rates = totals  # type: ignore[attr-defined]
        tuned = (
            constants.DECOHERENCE,
            constants.ATTRIBUTION,
            constants.OWN_CUT,
            constants.BURST_SHARE,
            constants.THIRD_POWER,
            constants.MAJOR_POWER,
            constants.PARTING,
        )
        return FlowStreams(
            layout, find_reunions(layout), self.grid, self.rates, profiles, amplitudes, shown, tuned
        )

    def source(self, station: int) -> Outflow:
        return Outflow(self.entering[station])

    def poisson(self, rate: float) -> Outflow:
        return Outflow(rate)

    def rate(self, stream: Outflow) -> float:
        return stream.rate

    def merge(self, station: int, streams: list[Outflow]) -> Outflow:
        return streams[0]  # the kernel gathers them

    def split(self, stream: Outflow, probability: float) -> Outflow:
        return stream

    def serve(self, station: int, stream: Outflow) -> Visit[Outflow]:
        outcome = self.visitors[station].visit(self.streams)
        leaving = []
        for row in self.ports:
            ports = row[station]
            rate = sum(self.rates[ports].tolist()) if ports.stop > ports.start else 0.0
            # A station that sends nothing still does so through the kernel.
            leaving.append(Outflow(max(rate, 1e-30 * self.nominal[station]), ports))
        offered = max(sum(outcome.entering.tolist()), 1e-30 * self.nominal[station])
        return Visit(StationResult(offered, 0, 0, 0, 0, 0, 0, 0), leaving[0], leaving[1])

    def coordinates(self, stream: Outflow) -> Array:
        size, rates = len(self.grid), self.rates[stream.ports] / stream.rate
        index = 1 + 2 * rates.dot(self.profiles[stream.ports, :size])
        shape: Array = SHAPE_WEIGHT * np.log(np.maximum(index, 0.1))
        if not self.shares:
            return shape
        values = np.zeros(size + self.shares)
        values[:size], values[size : size + len(rates)] = shape, rates[: self.shares]
        return values

    def restore(self, rate: float, coordinates: Array, like: Outflow) -> Outflow:
        """Only rates are extrapolated. The kernel reads them from where they are written here."""
        rates = self.rates[like.ports]
        if self.shares:
            latest = rates[: self.shares]
            wanted = coordinates[len(self.grid) :][: len(latest)] * like.rate
            latest[:] = np.clip(wanted, latest / 2, 2 * latest)
        if (total := rates.sum()) > 0:
            rates *= rate / total
        return like._replace(rate=rate)

    def result(
        self,
        stations: Sequence[StationResult],
        *,
        iterations: int,
        residual: float,
        warnings: Sequence[str],
        findings: Findings,
    ) -> Result:
        loads = [visitor.overload for visitor in self.visitors]
        if (worst := max(loads)) >= FULL_LOAD:
            raise overload_error(self.model.names[loads.index(worst)], worst)
        return assembled(self.model, self.layout, self.sources, self.visitors, iterations, residual)
