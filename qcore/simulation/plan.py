"""A model laid out as the flat arrays that the kernel reads."""

import itertools
import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._kernels import sampling
from qcore.errors import UnsupportedError
from qcore.network.features import STAGED
from qcore.network.fields import fault
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.processes import Deterministic, Process
from qcore.processes.no_time import INSTANT
from qcore.processes.sampling import Kind
from qcore.simulation.distributions import Binning
from qcore.simulation.replay import replays
from qcore.simulation.slow_phases import slow_cycle
from qcore.simulation.stages import CAN_BE_HELD, PACED, StageLayout
from qcore.simulation.streams import Streams, Use, burstiness, common_tick, has_memory

UNLIMITED = 2**32 - 1
# Over all stations with failures: each has a record of its own in every replication.
MAX_FAILING_SERVERS = 10**6
CAPACITY, SERVERS, PLAIN, OWN_CHAINS, SATURATED = 1, 2, 3, 5, 6  # columns of Plan.stations
# The clock is set back before its rounding reaches this share of the shortest mean time.
_RESOLUTION = 2.0**-16
_MANY_SOURCES = 256


def _whole(rows: Any, *shape: int) -> NDArray[np.int64]:
    return np.array(rows, dtype=np.int64).reshape(-1, *shape)


def _joined(first: Any, parts: Iterable[Any], dtype: Any) -> Any:
    return np.concatenate([first, *(part for part in parts if len(part))]).astype(dtype)


def _leaves(entries: int) -> int:
    return max(1 << (entries - 1).bit_length(), 2)


class Timer(NamedTuple):
    """Where a server's times come from. With ``own_chains`` each server keeps its own phase."""

    stream: int
    scale: float
    mean: float
    own_chains: bool


class Crew(NamedTuple):
    """The servers of a station with failures; ``leaves`` is the size of their event set."""

    service: Timer
    up: Timer
    repair: Timer
    always: bool
    leaves: int


class Plan:
    """All that a replication needs; it pickles.

    The stations that jobs reach are numbered downstream first, which is the order of their
    simultaneous completions. ``order`` gives the place of each in the model. Times are counted
    in ticks of length ``tick``. ``availability`` is the share of the time that a busy server is up.
    A model with classes, disciplines or routing rules has ``stages``, which replace the stations'
    routes and laws. ``copied`` keeps only some stations, and lays out their stages for splitting.
    """

    def __init__(self, graph: Graph, *, copied: Collection[int] | None = None) -> None:
        graph.check_overflow_ends()
        self.order = [i for part in graph.components[::-1] for i in sorted(part, reverse=True)]
        if copied is not None:
            self.order = [i for i in self.order if i in copied]
        self.names = [graph.names[i] for i in self.order]
        number = dict(zip(self.order, itertools.count()))
        self.population, self.closed = graph.population, graph.population is not None
        self.optional_measures = graph.optional_measures
        self.stages: StageLayout | None = None
        if not STAGED.isdisjoint(graph.features):
            self.stages = StageLayout(graph, number, copied=copied is not None)
        self.cycle_station = number[0] if self.closed and not self.stages else -1
        self.keeps_freed_places = graph.slotted and not self.closed
        self.crews: dict[int, Crew] = {}
        self.availability = np.ones(len(self.order))
        streams, stream_numbers = self._lay_out_times(graph, number)
        self._lay_out_stations(graph, stream_numbers)
        self.replays = replays(self.supplies, graph)
        self._lay_out_tables(graph, number, streams)
        self._choose_scales()
        self.first_jobs = self.stations[:, SERVERS] * self.stations[:, SATURATED]

    def _sources(self, graph: Graph, number: dict[int, int]) -> list[tuple[Any, int, int, int]]:
        """The arrivals of each, its station, where the kernel sends its jobs, and their class."""
        if self.stages is None:
            laws = ((graph.stations[i].arrivals, number[i]) for i in graph.sources)
            return [(law, n, n, 0) for law, n in laws if law is not None]
        stages, kept = graph.stages, self.stages.number
        return [
            (law, number[stages.station[k]], kept[k], stages.job_class[k])
            for k, law in stages.arrivals.items()
            if k in kept
        ]

    def _choose_tick(self, graph: Graph, times: list[Process]) -> float | None:
        times = [time for time in times if time is not INSTANT]
        constants = [time.value for time in times if type(time) is Deterministic]
        tick = common_tick(constants)
        self.tick = tick or 1.0
        self.counts_ticks = graph.slotted or tick is not None
        paced = self.stages is not None and self.stages.rules[:, PACED].any()
        all_constant = len(constants) == len(times) and not paced
        self.whole_ticks = graph.slotted or (tick is not None and all_constant)
        return tick

    def _lay_out_times(self, graph: Graph, number: dict[int, int]) -> tuple[Streams, list[int]]:
        """Returns the streams, and that of each station's service."""
        layout, count, sources = self.stages, len(self.order), self._sources(graph, number)
        failing = (graph.stations[i].failures for i in self.order)
        periods = [time for each in failing if each for time in (each.up, each.repair)]
        if layout is None:
            times = [graph.stations[i].service for i in self.order]
            owners, patiences = list(range(count)), []
        else:
            times, owners = layout.laws(graph, "service"), layout.station.tolist()
            patiences = list(filter(None, layout.laws(graph, "patience")))
        places = [(self.names[n], "service") for n in owners]
        places += [(self.names[n], "arrivals") for _, n, _, _ in sources]
        times += [source[0] for source in sources]
        streams = Streams(self._choose_tick(graph, times + periods + patiences))
        uses = [streams.use(time, *place) for time, place in zip(times, places, strict=True)]
        services = len(owners)
        for (_, _, mean), (name, key) in zip(uses, places, strict=True):
            if not mean and key == "arrivals":
                raise fault(name, key, "every gap drawn is 0")
            if not mean and graph.stations[graph.index[name]].saturated:
                raise fault(name, key, "every time drawn is 0, so jobs would come without end")
        self.supplies, self.notes = streams.supplies, streams.notes
        self.sources = _whole(
            [(use[0], *source[1:]) for use, source in zip(uses[services:], sources, strict=True)], 4
        )
        self._describe(graph, times, uses, streams, [*owners, *range(count, count + len(sources))])
        if layout is not None:
            layout.lay_out_times(graph, self.names, streams, uses[:services])
            self.means[:count] = layout.choose_scales()
            firsts = np.unique(owners, return_index=True)[1]
            uses = [uses[k] for k in firsts] + uses[services:]
        self.scales = np.array([scale for _, scale, _ in uses], dtype=float)
        if periods:
            self._lay_out_crews(graph, streams, uses)
        return streams, [stream for stream, _, _ in uses[:count]]

    def _describe(
        self, graph: Graph, times: list[Any], uses: list[Use], streams: Streams, owners: list[int]
    ) -> None:
        """What the run's checks need to know of each station's service, and then of each source."""
        distinct = {id(time): time for time in times}
        known = {key: (burstiness(time), slow_cycle(time)) for key, time in distinct.items()}
        supplied = [recipe.kind is Kind.SUPPLIED for recipe in streams.recipes]
        rows = [
            (*known[id(time)], mean, supplied[stream], type(time) is not Deterministic)
            for time, (stream, _, mean) in zip(times, uses, strict=True)
        ]
        most = np.zeros((max(owners) + 1, 5))
        np.maximum.at(most, owners, rows)
        self.burstiness, self.slow_cycles, self.means, sampled, varies = most.T.copy()
        self.sampled, self.constant = sampled > 0, varies == 0
        self.constant |= graph.slotted & (self.means == 1)

    def _lay_out_crews(self, graph: Graph, streams: Streams, services: list[Use]) -> None:
        failing = sum(station.servers for station in graph.stations if station.failures)
        if failing > MAX_FAILING_SERVERS:
            raise UnsupportedError(
                f"simulate cannot take this model: {failing:,} servers have failures; the limit "
                f"is {MAX_FAILING_SERVERS:,}"
            )
        for number, i in enumerate(self.order):
            station = graph.stations[i]
            if (failures := station.failures) is None:
                continue
            laws: tuple[Process, ...] = station.service, failures.up, failures.repair
            uses = [services[number], *(streams.use(x, station.name, "failures") for x in laws[1:])]
            service, up, repair = (
                Timer(*use, station.servers > 1 and has_memory(type(law)))
                for use, law in zip(uses, laws, strict=True)
            )
            if not up.mean:
                raise fault(station.name, "failures", "every up time drawn is 0")
            leaves = _leaves(int(station.servers))
            self.crews[number] = Crew(service, up, repair, failures.always, leaves)
            self.availability[number] = up.mean / (up.mean + repair.mean)
            self.constant[number] = False
            self.sampled[number] |= not all(law.can_be_analysed for law in laws)

    def _lay_out_stations(self, graph: Graph, streams: list[int]) -> None:
        blocking = set(graph.blocking)
        overflowed = {target for links in graph.overflow for target, _ in links}
        rows, can_lose, unhindered = [], [], []
        for i, stream in zip(self.order, streams, strict=False):
            station = graph.stations[i]
            fills, servers = graph.can_fill(station), station.servers
            if station.instant:
                servers = math.inf
            if (
                self.closed
                and i in overflowed
                and fills
                and graph.dropped[i] > 0
                and not station.backups
            ):
                raise UnsupportedError(
                    f"station {station.name!r} would lose the overflow that it gets when it is "
                    "full, which a closed network cannot do; send all its overflow somewhere"
                )
            meets_blocking = blocking and not blocking.isdisjoint([i, *graph.successors[i]])
            special = meets_blocking or station.saturated or station.failures
            plain = servers == 1 and not graph.slotted and not special
            # Several servers each keep their own phase (1); infinitely many start afresh (-1).
            chains = servers > 1 and has_memory(type(station.service)) and not station.failures
            rows.append(
                (
                    stream,
                    station.capacity if fills else UNLIMITED,
                    min(servers, UNLIMITED),
                    plain,
                    i in blocking,
                    chains and (1 if servers < math.inf else -1),
                    station.saturated,
                )
            )
            refusable = i not in blocking or station.arrivals is not None or i in overflowed
            can_lose.append(fills and refusable)
            unhindered.append(station.saturated and not meets_blocking)
        self.stations, self.can_lose = _whole(rows, 7), np.array(can_lose)
        self.unhindered = np.array(unhindered)  # saturated, and never blocked
        # Whether a long service anywhere can slow the flow, rather than only lengthen a queue.
        self.held_back = self.closed or any(station.saturated for station in graph.stations)
        if (layout := self.stages) is not None:
            self.stations[layout.special, PLAIN] = False
            self.stations[:, OWN_CHAINS] = layout.numbers_servers
            self.stations[list(self.crews), OWN_CHAINS] = False
            self.can_lose |= layout.at_stations(layout.unheld) & (
                self.stations[:, CAPACITY] < UNLIMITED
            )
            self.unhindered &= layout.rules[:, CAN_BE_HELD] == 0
            self.held_back |= bool(layout.chains)

    def _lay_out_tables(self, graph: Graph, number: dict[int, int], streams: Streams) -> None:
        """The alias tables: routes and overflow for each station, then those of the streams."""
        shares: list[float] = []
        targets: list[int] = []
        sizes = [0]

        def add(links: Links, rest: float) -> None:
            for target, share in links:
                targets.append(number[target])
                shares.append(share)
            if rest > 0:
                targets.append(-1)
                shares.append(rest)
            sizes.append(len(links) + (rest > 0))

        for i in self.order:
            if self.stages is not None:
                add([], 1.0)
                sizes.append(0)
                continue
            add(graph.routes[i], graph.leaving[i])
            if graph.overflow[i]:
                add(graph.overflow[i], graph.dropped[i])
            else:
                sizes.append(0)
        recipes = streams.recipes
        self.weights = _joined(shares, (recipe.weights for recipe in recipes), float)
        self.outcomes = _joined(targets, (recipe.outcomes for recipe in recipes), np.int32)
        self.table_starts = _joined(sizes, (recipe.sizes for recipe in recipes), np.int64).cumsum()
        self.columns = sampling.alias_tables(self.weights, self.outcomes, self.table_starts)
        self.parameters = _joined([0.0], (recipe.parameters for recipe in recipes), float)

        # The blocks of variates share about 16 KB, a part of the first-level cache.
        rows, parameter, table, users = [], 1, len(sizes) - 1, sum(streams.users)
        for recipe, own_users in zip(recipes, streams.users, strict=True):
            multiples = min(max(256 * own_users // users, 2), 32)
            parameter_at = min(parameter, len(self.parameters) - 1)
            rows.append((recipe.kind, parameter_at, table, multiples * sampling.BLOCK_MULTIPLE))
            parameter += len(recipe.parameters)
            table += len(recipe.sizes)
        self.streams = _whole(rows, 4)

    def _choose_scales(self) -> None:
        count = len(self.order)
        means = np.where(self.means > 0, self.means, self.means.max() or 1.0)
        # A crew's keys are rounded as the world's are, which must leave room for its numbers.
        crews = self.crews.values()
        least = max([2, *(crew.leaves for crew in crews)])
        self.leaves = finest = max(_leaves(len(means) + bool(self.stages)), least)
        # Flows that outnumber the stations get an event set of their own.
        self.source_leaves, own = 0, max(_leaves(count + 2), least)
        if self.stages and not self.stages.copied and len(self.sources) > max(own, _MANY_SOURCES):
            self.leaves, self.source_leaves = own, _leaves(len(self.sources))
        periods = [timer.mean for crew in crews for timer in (crew.up, crew.repair) if timer.mean]
        shortest = min([means.min(), *periods])
        if (layout := self.stages) is not None:
            times = np.r_[layout.means / layout.speeds.max(), layout.mean_patiences]
            shortest = times[times > 0].min(initial=shortest)
        step = min(shortest * _RESOLUTION, 0.5 if self.counts_ticks else math.inf)
        self.horizon = step * 2.0**52 / finest
        self.binning = Binning.around(means[:count])
        self.journey_binning = Binning.around(np.exp(np.log(means[:count]).mean(keepdims=True)))
