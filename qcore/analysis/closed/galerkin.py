"""Galerkin's method for the stationary distribution of a closed network.

The distribution is a product of the stations' weights, given the population, times a sum of
products of local functions. The equations are (1) to (3) of docs/closed.md.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.closed_galerkin import Equations
from qcore._kernels.factors import Factors
from qcore._kernels.marie import Equivalent, match
from qcore.analysis.closed.estimate import Estimate
from qcore.analysis.closed.fixed_point import Iteration, delay_note
from qcore.analysis.closed.local_functions import LocalStates
from qcore.analysis.closed.phases import exponential, phases_of
from qcore.analysis.closed.products import Products, choose
from qcore.network.graph import Graph
from qcore.qbd.blocks import product

MAX_STATIONS = 40
MAX_POPULATION = 5_000
# Each round solves for this share of the products, and hands better weights to the next.
_ROUNDS = (0.15, 0.3, 0.4, 1.0)
# These keep a solve cheaper than simulating 200,000 completions a station. An entry of the matrix
# takes as long as _ENTRY more points of the contour would.
_PRODUCTS_A_STATION = 65
_WORK_A_STATION = 1.7e6
_ENTRY = 25
# Up to this many jobs the contour has a point for each population; beyond, a filter ends it.
_UNFILTERED = 100
_FILTERED_POINTS = 48
# Populations other than the true one are damped by exp(-this).
_DAMPING = 13
# Rounding errors grow by exp(_DAMPING / _SPARE).
_SPARE = 1.1
# Products can be linearly dependent, and in heavy tails the costly ones resonate. So each is
# discounted by this share of its own rate, and more as its cost and the largest SCV grow.
_LEAST_DISCOUNT = 1e-5
_DISCOUNT = 0.3
_COSTLY = 6.0
_RIDGE = 0.03
# A round whose answer is this far from its weights, in chi, is trusted a quarter as much.
_FAR = 1.0
# Queues shorter than this are beyond the equations' digits, and stay as in the fixed point.
_FAINT = 1e-4


def suits(graph: Graph) -> bool:
    """Whether the method is affordable, and there is no product form to make it needless."""
    jobs = graph.population or 0
    return (
        len(graph.stations) <= MAX_STATIONS
        and jobs <= MAX_POPULATION
        and any(s.servers < jobs and not s.service.is_exponential for s in graph.stations)
    )


class _Round(NamedTuple):
    throughput: float
    means: Array
    products: int
    distance: float
    """Of the answer from the weights that it was built on, in chi for each station."""


def _points(span: float) -> int:
    """How many points, in whole vectors of four, tell so many populations apart."""
    return 4 * math.ceil((_SPARE * span + 3) / 8)


class _Network:
    """The stations' weights, and the contour that conditions them on the population."""

    def __init__(self, start: Iteration) -> None:
        graph, self.jobs, self.start = start.graph, start.jobs, start
        self.routing = np.zeros((len(graph.stations),) * 2)
        for row, links in zip(self.routing, graph.routes, strict=True):
            for j, share in links:
                row[j] = share
        np.fill_diagonal(self.routing, 0)
        self.away = np.clip(self.routing.sum(axis=1), 1e-12, 1)
        self.routing /= self.away[:, None]
        queues = [s for s in graph.stations if s.servers < self.jobs]
        self.roughest = max(1.0, *(station.service.scv for station in queues))
        # The filter looks at populations on both sides of the true one.
        self.top = self.jobs if self.jobs <= _UNFILTERED else 3 * self.jobs // 2
        self.most_points = _points(self.jobs) if self.top == self.jobs else _FILTERED_POINTS
        self.notes: list[str] = []
        self.stations = [self._station(i) for i in range(len(graph.stations))]
        self.powers, self.contour = self._contour(self._tilt())

    def _station(self, i: int) -> LocalStates:
        start, station = self.start, self.start.graph.stations[i]
        servers, speed = int(start.counts[i]), start.visits[i] / start.demands[i]
        top = min(self.top, int(2 * max(start.moments[i, 2], servers) + 8 * self.roughest))
        if servers == self.jobs:
            top = min(self.top, int(2 * start.moments[i, 2] + 8))
            servers, phases, note = top + 1, exponential(top + 1), delay_note(station.service)
        else:
            phases, note = phases_of(station.service, servers)
        if note:
            self.notes.append(f"station {station.name!r}, service: {note}")
        stride = max(self.jobs // 70, 1) if servers <= 8 else 1
        stride = min(stride, math.isqrt(top // 18) or 1)
        states = LocalStates(phases, servers, top, speed, 1 - self.away[i], stride)
        rate = min(start.network.throughput, 0.999999 * servers / start.demands[i])
        scv = 1 + start.excess[i]
        states.begin(rate * start.visits[i] * self.away[i], scv, start.added[i])
        return states

    def _tilt(self) -> float:
        """Make the population likely for independent stations; return their total's deviation.

        A factor exp(θ jobs) at every station changes nothing, given the population.
        """
        sizes = [station.top + 1 for station in self.stations]
        firsts = np.cumsum([0, *sizes[:-1]])
        jobs = np.concatenate([station.jobs[:-1] for station in self.stations])
        chances = np.concatenate([station.chances for station in self.stations])
        total = 0.0
        for _ in range(40):
            chances /= np.repeat(np.add.reduceat(chances, firsts), sizes)
            means = np.add.reduceat(chances * jobs, firsts)
            away = jobs - np.repeat(means, sizes)
            deviation = math.sqrt(chances @ (away * away))
            # One deviation short: a saturated station's weights then stay flat.
            miss = (self.jobs - means.sum()) / deviation - 1
            if not abs(miss) > 1e-5:
                break
            slope = 1 + max(chances @ away**3 / (2 * deviation**3), -0.3)
            step = min(max(miss / slope, -1), 1) / deviation
            chances *= np.exp(np.minimum(step * away, 100))
            total += step
        for station, mean in zip(self.stations, means, strict=True):
            station.reweigh(np.exp(np.minimum(total * (station.jobs[:-1, None] - mean), 600)))
        return deviation

    def _contour(self, deviation: float) -> tuple[Any, Any]:
        """The powers of the points z, and weights that pick out the coefficient of z^jobs."""
        needed = _points(min(self.top, 14 * deviation + 10))
        period, points = 2 * needed - 1, min(needed, self.most_points)
        angles = 2 * np.pi * np.arange(points) / period
        logs = 1j * angles - _DAMPING / period
        weights = np.exp(-self.jobs * logs) * np.where(angles > 0, 2, 1)
        if points < needed:
            # Exact where the total's distribution is locally a polynomial of degree 7.
            weights *= np.exp(-25 * (logs / angles[-1]) ** 8)
        top = max(station.top for station in self.stations)
        return np.exp(np.outer(np.arange(top + 1), logs)), weights

    def _coefficients(self, equations: Equations, products: Products, weights: Any) -> Array:
        size, rate = len(products.costs), self.start.network.throughput
        # Slower than any queue forgets; it only fixes the total probability.
        discount = rate * self.start.visits.min() / (self.jobs**2 * (1 + self.roughest) / 10 + 10)
        matrix = np.empty((size, size))
        equations.fill(np.append(weights.real, weights.imag), discount, matrix)
        means = -matrix[0] / discount
        known = -matrix[:, 0] - discount * means
        matrix[0] *= rate / discount
        own = np.abs(matrix.diagonal())
        shares = (products.members[:, 1] >= 0) * (products.costs / _COSTLY) ** 4
        shares = _LEAST_DISCOUNT + _DISCOUNT * shares * (self.roughest - 1) / (self.roughest + 5)
        matrix.flat[:: size + 1] -= shares * (own + 1e-3 * np.median(own))
        coefficients = Factors(matrix).solve(known)
        coefficients[0] += 1
        return coefficients / (coefficients @ means)

    def improve(self, products: Products) -> _Round:
        """Solve the equations, and move the weights towards the stations' new distributions."""
        self._tilt()
        stations = self.stations
        weights = self.contour * np.prod([s.transform(self.powers) for s in stations], axis=0)
        weights /= weights.sum().real
        widths = np.full(len(stations) + 1, 2)
        np.maximum.at(widths, products.members, products.functions + 1)
        tables = [s.tables(width) for s, width in zip(stations, widths.tolist(), strict=False)]
        equations = Equations(self.routing, tables, *products[:3])
        runs = np.zeros((len(stations), widths.max(), 2 * len(weights)))
        equations.cofactors(self._coefficients(equations, products, weights), runs)
        pairs = zip(stations, _complex(runs) * weights, strict=True)
        means, busy, wanted = zip(*(s.expectations(c) for s, c in pairs), strict=True)
        distance = self._move(tables, weights, np.concatenate(wanted))
        # The stations' flows agree but for the discounts; the busiest ones know them best.
        votes = (self.start.demands / self.start.counts) ** 4
        throughput = np.average(busy / self.start.demands, weights=votes)
        return _Round(float(throughput), np.array(means), len(products.costs), distance)

    def _move(self, tables: list[Array], weights: Any, wanted: Array) -> float:
        """One Newton step towards weights under which the local functions have these means."""
        singles = np.concatenate([table[0, 0] for table in tables])
        weighted = _complex(singles) * weights
        means = weighted.real.sum(axis=1)
        gram = product(np.hstack([weighted.real, -weighted.imag]), singles.T)
        ends = np.cumsum([table.shape[1] for table in tables]).tolist()
        parts = [slice(*ends) for ends in zip([0, *ends], ends, strict=False)]
        real_part = np.append(weights.real, -weights.imag)
        for table, part in zip(tables, parts, strict=True):
            gram[part, part] = table[0] @ real_part
        gram += _RIDGE * np.eye(len(gram)) - np.outer(means, means)
        step = Factors(gram).solve(wanted - means)
        distance = math.sqrt(abs(step @ (wanted - means)) / len(tables))
        if math.isfinite(distance):
            # A resonance has a huge distance, and must not steer the weights.
            share = 1 / (1 + (distance / (20 * _FAR)) ** 2)
            for station, part in zip(self.stations, parts, strict=True):
                station.move(step[part], share)
        return distance

    def distributions(self) -> list[tuple[int, Array]]:
        """Those of the weights alone."""
        logs = [np.log(s.chances[: self.jobs + 1] + 1e-300) for s in self.stations]
        bounds = np.cumsum([0, *(len(log) - 1 for log in logs)], dtype=np.int64)
        rates = np.concatenate([-np.diff(log) for log in logs])
        rates[bounds[1:] - 1] = np.maximum(rates[bounds[1:] - 1], 0)
        network = Equivalent(len(logs), self.jobs, 1.0)
        arrivals, chances = np.empty((2, len(rates)))
        network.solve(bounds, rates, arrivals, chances, np.empty((len(logs), 3)))
        return [network.distribution(i) for i in range(len(logs))]


def _complex(runs: Array) -> Any:
    points = runs.shape[-1] // 2
    return runs[..., :points] + 1j * runs[..., points:]


def _rounds(network: _Network) -> list[_Round]:
    stations = network.stations
    affordable = math.sqrt(_WORK_A_STATION * len(stations) / (network.most_points + _ENTRY))
    count = min(_PRODUCTS_A_STATION * len(stations), int(affordable))
    ranks = [[function.rank for function in station.functions] for station in stations]
    products, rounds = choose(ranks, network.routing, count), []
    for share in _ROUNDS:
        found = network.improve(products.best(max(share * count, 6 * len(stations))))
        if not np.isfinite([found.throughput, found.distance, *found.means]).all():
            break
        rounds.append(found)
    return rounds


def _blend(rounds: list[_Round], throughput: float, means: Array) -> tuple[float, Array, Array]:
    """The rounds' average, by detail and by consistency; and the doubt of each mean."""
    most = max(found.products for found in rounds)
    trust = [(r.products / most) ** 6 / (1 + (r.distance / _FAR) ** 2) ** 2 for r in rounds]
    votes = np.array([1e-4, *trust])
    answers = np.array([[throughput, *means], *([r.throughput, *r.means] for r in rounds)])
    best = votes @ answers / votes.sum()
    # Any answer's distance from the rest is its doubt.
    others = np.array([np.delete(votes, k) @ np.delete(answers, k, 0) for k in range(len(votes))])
    others /= np.array([np.delete(votes, k).sum() for k in range(len(votes))])[:, None]
    doubts = votes @ np.abs(answers - others) / votes.sum()
    return float(best[0]), best[1:], doubts[1:] / 2


def refine(start: Iteration, first: Estimate) -> Estimate:
    """A better estimate than the fixed point's ``first``, which is kept if none can be had."""
    with np.errstate(all="ignore"):
        try:
            network = _Network(start)
            rounds = _rounds(network)
        except (np.linalg.LinAlgError, ZeroDivisionError):
            rounds = []
    if len(rounds) < len(_ROUNDS):
        note = "its rates are too far apart to refine the fixed point"
        return first._replace(notes=[*first.notes, note])
    throughput, means, doubts = _blend(rounds, start.network.throughput, first.means)
    throughput = max(throughput, start.network.throughput / 4)
    busy = throughput * start.demands
    before = np.maximum(first.means - start.network.throughput * start.demands, 1e-300)
    waiting = before + (means - busy - before) * before / (before + _FAINT)
    # A smooth positive part, and the population's constraint.
    waiting = (waiting + np.hypot(waiting, 0.01 * before)) / 2 * (start.counts < start.jobs)
    throughput *= min(start.jobs / (busy.sum() + waiting.sum()), (start.counts / busy).min())
    # Nor do they resolve the idle time of a bottleneck that hardly has any.
    saturated = min(start.network.throughput, (start.counts / start.demands).min())
    idle = max(1 - saturated * (start.demands / start.counts).max(), 0)
    throughput += (saturated - throughput) * _FAINT**2 / (idle + _FAINT**2)
    busy = throughput * start.demands
    waiting = waiting / waiting.sum() * max(start.jobs - busy.sum(), 0)
    distributions = network.distributions()
    for (fewest, chances), *targets in zip(distributions, start.counts, busy, waiting, strict=True):
        match(chances, fewest, *targets)
    return first._replace(
        flows=start.visits * throughput / start.unit,
        means=busy + waiting,
        distributions=distributions,
        doubts=doubts,
        refined=True,
        notes=network.notes,
    )
