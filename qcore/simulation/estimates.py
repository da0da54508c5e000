"""Pools replications, and estimates the measures with their 95% half-widths."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels import simulator as kernel
from qcore.errors import ModelError
from qcore.simulation.distributions import UNSEEN
from qcore.simulation.plan import SERVERS, UNLIMITED, Plan
from qcore.simulation.pool import Pool
from qcore.simulation.stages import FED, StageLayout

# The measures that a precision does not apply to.
UNGOVERNED = ("var_jobs", "blocked_share", "down_share")
_SELDOM = 1e-3  # of the mean station's arrivals
_SMALL_CLASS = 0.05  # of a station's arrivals, or of the jobs that end
_MARGIN = 1.25  # on what unseen tails add, which is itself worked out from estimates
_NORMAL_975 = 1.959963984540054


def student_975(freedom: int) -> float:
    """Student's 97.5% point by Fisher's expansion: good to 1e-5 from 15 degrees of freedom."""
    z = _NORMAL_975
    terms = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    return sum(term / freedom**power for power, term in enumerate(terms))


def _over(above: Any, below: Any) -> Array:
    """A quotient that is 0 where nothing was counted."""
    return above / np.where(below > 0, below, np.inf)


def _half_width(residuals: Array, mean_base: Array) -> Array:
    batches = len(residuals)
    variance = np.einsum("i...,i...->...", residuals, residuals) / (batches * (batches - 1))
    return _over(student_975(batches - 1) * np.sqrt(variance), mean_base)


def ratio(amounts: Array, bases: Array) -> tuple[Array, Array]:
    """Σ amounts / Σ bases over the batches, and its half-width by the delta method."""
    base = bases.mean(axis=0)
    value = _over(amounts.mean(axis=0), base)
    return value, _half_width(amounts - value * bases, base)


def floors(mean_response: Any) -> dict[str, Any]:
    """Small losses and waits would take for ever, so a precision counts them as at least these."""
    return {"loss_probability": 0.05, "abandon_probability": 0.05, "mean_wait": mean_response / 10}


def _precisions(measures: dict[str, tuple[Array, Array]]) -> dict[str, Array]:
    """Relative half-widths."""
    least = floors(measures["mean_response"][0])
    return {
        key: _over(width, np.maximum(value, least.get(key, 0)))
        for key, (value, width) in measures.items()
        if key not in UNGOVERNED
    }


class Visits:
    """The measures of stations, or of classes at stations: each has values and half-widths.

    ``totals`` is totals × batches × entries, and ``station`` gives the station of each entry.
    """

    def __init__(self, plan: Plan, totals: Array, ticks: Array, station: Any) -> None:
        self.totals, self.station = totals, station
        time, departures = ticks * plan.tick, totals[kernel.DEPARTURES]
        accepted = departures + totals[kernel.JOBS] + totals[kernel.ABANDONED]
        offered = accepted + totals[kernel.REFUSED]
        servers = plan.stations[station, SERVERS]
        per_server = np.where(servers < UNLIMITED, 1 / servers, 0)
        self.offered, self.departures = offered.sum(axis=0), departures.sum(axis=0)
        self.accepted, self.time = accepted.sum(axis=0), float(time.sum())
        self.stations = {
            "arrival_rate": ratio(offered, time),
            "throughput": ratio(departures, time),
            "loss_probability": ratio(totals[kernel.REFUSED], offered),
            "utilization": ratio(totals[kernel.SERVING] * per_server, ticks),
            "mean_jobs": ratio(totals[kernel.AREA], ticks),
            "var_jobs": self._variance(ticks),
            "mean_wait": ratio(totals[kernel.WAITS] * plan.tick, departures),
            "mean_response": ratio(totals[kernel.RESPONSES] * plan.tick, departures),
        }
        shares = {
            "blocked_share": (kernel.BLOCKED, per_server, ticks),
            "down_share": (kernel.DOWN, per_server, ticks),
            "abandon_probability": (kernel.ABANDONED, 1, accepted),
        }
        self.optional = {
            key: ratio(totals[column] * factor, base)
            for key, (column, factor, base) in shares.items()
            if key in plan.optional_measures
        }
        for value, _ in (self.stations["utilization"], self.stations["loss_probability"]):
            np.clip(value, 0, 1, out=value)
        for value, _ in self.optional.values():
            np.clip(value, 0, 1, out=value)

    def _variance(self, ticks: Array) -> tuple[Array, Array]:
        areas, squares = self.totals[kernel.AREA], self.totals[kernel.SQUARED_AREA]
        mean = areas.sum(axis=0) / ticks.sum()
        value, half_width = ratio(squares - mean * (2 * areas - mean * ticks), ticks)
        return np.maximum(value, 0), half_width

    def bound_rare_events(self, losses: Array, abandons: Array) -> None:
        """No interval is narrower than what a run that saw nothing could rule out: so many jobs."""
        width = self.stations["loss_probability"][1]
        np.maximum(width, np.minimum(losses / np.maximum(self.offered, 1), 1), out=width)
        if "abandon_probability" in self.optional:
            width = self.optional["abandon_probability"][1]
            np.maximum(width, np.minimum(abandons / np.maximum(self.accepted, 1), 1), out=width)
        self.stations["arrival_rate"][1][self.offered == 0] = UNSEEN / self.time
        self.stations["throughput"][1][self.departures == 0] = UNSEEN / self.time

    def widen(self, shares: Array, plan: Plan) -> dict[str, Array]:
        """Add, and return, what these shares of each station's waits, work and gaps would add."""
        waits, work, gaps = shares[:, self.station]
        values = {key: value for key, (value, _) in self.stations.items()}
        delay = waits * values["mean_wait"] + work * values["mean_response"]
        queued = delay * values["throughput"]
        lost = np.minimum(work * values["utilization"], 1) * plan.can_lose[self.station]
        more = {
            "arrival_rate": gaps * values["arrival_rate"],
            "throughput": (gaps + np.maximum(lost, work * plan.held_back)) * values["throughput"],
            "loss_probability": lost,
            "utilization": (gaps + work) * values["utilization"],
            "mean_jobs": queued + gaps * values["mean_jobs"],
            "var_jobs": (waits + work + gaps) * values["var_jobs"],
            "mean_wait": (waits + work) * values["mean_wait"],
            "mean_response": delay,
        }
        for key, (_, width) in self.stations.items():
            width += more[key]
        return more

    @property
    def departure_scvs(self) -> Array:
        gaps, squares = self.totals[[kernel.GAPS, kernel.SQUARED_GAPS]].sum(axis=1)
        return np.maximum(_over(squares * self.departures, gaps**2) - 1, 0)

    @cached_property
    def precisions(self) -> dict[str, Array]:
        relative = _precisions(self.stations | self.optional)
        relative["throughput"][self.departures == 0] = 1
        return relative


class Classes(Visits):
    """The measures of each class at each station, and in ``network`` those of each class."""

    def __init__(self, plan: Plan, layout: StageLayout, pool: Pool, ticks: Array) -> None:
        totals = np.concatenate(pool.stations).transpose(1, 0, 2)
        super().__init__(plan, totals, ticks, layout.accounts[:, 0])
        finished, lost, journeys, area = np.concatenate(pool.network).transpose(1, 0, 2)
        self.closed, time = layout.populations > 0, ticks * plan.tick
        # Little's law is exact for a population, and does not wait for cycles to end.
        self.times = np.where(self.closed, layout.populations * time, journeys * plan.tick)
        self.open_finished = finished[:, ~self.closed].sum(axis=1, keepdims=True)
        self.ended = (finished + lost).sum(axis=0)
        self.network = {
            "throughput": ratio(finished, time),
            "loss_probability": ratio(lost, lost + finished),
            "mean_jobs": ratio(area, ticks),
            "mean_response": ratio(self.times, finished),
        }
        jobs, width = self.network["mean_jobs"]
        jobs[self.closed], width[self.closed] = layout.populations[self.closed], 0
        # A class that jobs only switch to has no measures of its own for the network.
        self.entering = self.closed.copy()
        self.entering[plan.sources[:, 3]] = True
        self.entering[layout.job_class[layout.rules[layout.rules[:, FED] >= 0, FED]]] = True
        self.network["throughput"][1][self.entering & (self.ended == 0)] = UNSEEN / self.time
        self.labels = layout.accounts[:, 1], layout.class_names

    def bound_rare_losses(self, layout: StageLayout, unseen: Array) -> None:
        """``unseen`` is the jobs that each stage could lose in a run that shows no loss."""
        most = np.zeros(len(self.closed))
        np.maximum.at(most, layout.job_class, unseen)
        if not self.entering.all():
            most[:] = most.max()
        least = np.minimum(most / np.maximum(self.ended, 1), 1) * (self.entering & ~self.closed)
        width = self.network["loss_probability"][1]
        np.maximum(width, least, out=width)

    @cached_property
    def network_precisions(self) -> dict[str, Array]:
        relative = _precisions(self.network)
        relative["throughput"][self.entering & (self.ended == 0)] = 1
        return relative


class Excused(NamedTuple):
    """The stations, classes at stations, and classes to which a precision does not apply."""

    stations: NDArray[np.bool_]
    accounts: NDArray[np.bool_]
    classes: NDArray[np.bool_]


def _worst(precisions: dict[str, Array]) -> Array:
    return np.max(list(precisions.values()), axis=0)


class Estimates(Visits):
    """``stations``, ``optional`` and ``network`` map each measure to its value and half-width."""

    def __init__(self, plan: Plan, pool: Pool) -> None:
        totals = np.concatenate(pool.stations).transpose(1, 0, 2)
        ticks, entered, finished, journeys, lost = np.concatenate(pool.network).T[:, :, None]
        if not ticks.any():
            raise ModelError("no time passed in the simulation: its times were all 0")
        super().__init__(plan, totals, ticks, slice(None))
        time, layout = ticks * plan.tick, plan.stages
        if layout is None and not plan.closed:
            lost = entered - finished - totals[kernel.JOBS].sum(axis=1, keepdims=True)
        self.network = {
            "throughput": ratio(finished, time),
            "loss_probability": ratio(lost, lost + finished),
            "mean_jobs": ratio(totals[kernel.AREA].sum(axis=1, keepdims=True), ticks),
            "mean_response": ratio(journeys * plan.tick, finished),
        }
        self.classes: Classes | None = None
        if layout is not None and pool.classes is not None:
            self.classes = classes = Classes(plan, layout, pool.classes, ticks)
            self.network["mean_response"] = ratio(classes.times.sum(axis=1)[:, None], finished)
            finished = classes.open_finished
            self.network["loss_probability"] = ratio(lost, lost + finished)
        if plan.closed:  # Little's law is exact here, and does not wait for cycles to end
            jobs = np.array([float(plan.first_jobs.sum())])
            self.network["mean_jobs"] = jobs, np.zeros(1)
            if self.classes is None:
                self.network["mean_response"] = ratio(jobs * time, finished)
        self.ended = float((finished + lost).sum())
        self._bound_rare_losses(plan, self.ended if layout else float(entered.sum()))
        self.unseen_share = np.zeros(len(plan.order))

    def _bound_rare_losses(self, plan: Plan, entered: float) -> None:
        """Losses come in clusters. Var[N] / E[N], which is 1 / (1 - load) in M/M/1, stands in for
        their size."""
        clusters = np.maximum(_over(self.stations["var_jobs"][0], self.stations["mean_jobs"][0]), 1)
        unseen, abandons = np.where(plan.can_lose, UNSEEN * clusters, 0), np.zeros_like(clusters)
        if (layout := plan.stages) is not None:
            abandons = UNSEEN * clusters * layout.at_stations(layout.impatient)
            if (classes := self.classes) is not None:
                own = abandons[classes.station] * layout.in_accounts(layout.impatient)
                classes.bound_rare_events(unseen[classes.station], own)
                own = abandons[layout.station] * layout.impatient
                classes.bound_rare_losses(layout, np.maximum(unseen[layout.station], own))
        self.bound_rare_events(unseen, abandons)
        self.no_loss_seen = plan.can_lose & (self.stations["loss_probability"][0] == 0)
        if not plan.closed:
            width, most = self.network["loss_probability"][1], max(unseen.max(), abandons.max())
            np.maximum(width, min(most / max(entered, 1), 1), out=width)

    def allow_for(self, waits: Array, work: Array, gaps: Array, plan: Plan) -> None:
        """Widen the intervals by what the unseen tails of the laws may add; see ``tails``."""
        shares = np.array([waits, work, gaps])
        self.unseen_share, shares = shares.max(axis=0), _MARGIN * shares / (1 - shares)
        more = self.widen(shares, plan)
        flow = _over(more["throughput"].sum(), self.stations["throughput"][0].sum())
        jobs = _over(more["mean_jobs"].sum(), self.stations["mean_jobs"][0].sum())
        networks: list[tuple[Any, Any]] = [(self.network, plan.closed)]
        if self.classes is not None:
            self.classes.widen(shares, plan)
            networks.append((self.classes.network, self.classes.closed))
        for network, closed in networks:
            for key, share in (
                ("throughput", flow),
                ("mean_response", np.where(closed, flow, jobs)),
                ("mean_jobs", np.where(closed, 0, jobs)),
            ):
                network[key][1][:] += share * network[key][0]
            network["loss_probability"][1][:] += np.where(closed, 0, more["loss_probability"].max())

    def seldom_seen(self, precision: float) -> Excused:
        """Those with a small share of the jobs and a precision worse than this."""
        seldom = self.offered < _SELDOM * self.offered.mean()
        stations = (self.offered == 0) | (seldom & (_worst(self.precisions) > precision))
        if (classes := self.classes) is None:
            return Excused(stations, stations[:0], stations[:0])
        small = (classes.offered < _SMALL_CLASS * self.offered[classes.station]) | (
            seldom[classes.station]
        )
        return Excused(
            stations,
            (classes.offered == 0) | (small & (_worst(classes.precisions) > precision)),
            (classes.ended < _SMALL_CLASS * classes.ended.sum())
            & (_worst(classes.network_precisions) > precision),
        )

    def worst_precision(
        self, names: list[str], excused: Excused, *, totals: bool = True
    ) -> tuple[float, str]:
        """The largest relative half-width that ``precision`` governs, and whose it is."""
        parts: list[tuple[dict[str, Array], Any, Callable[[Any], str]]] = [
            (self.precisions, excused.stations, lambda n: f"station {names[n]!r}"),
            (_precisions(self.network), not totals, lambda _: "the network"),
        ]
        if (classes := self.classes) is not None:
            of, called = classes.labels
            parts += [
                (
                    classes.precisions,
                    excused.accounts | excused.stations[classes.station],
                    lambda n: f"class {called[of[n]]!r} at station {names[classes.station[n]]!r}",
                ),
                (
                    classes.network_precisions,
                    excused.classes | (not totals),
                    lambda c: f"class {called[c]!r}",
                ),
            ]
        found = []
        for precisions, skipped, owner in parts:
            for key, relative in precisions.items():
                counted = np.where(skipped, 0, relative)
                found.append((float(counted.max()), f"{key} of {owner(counted.argmax())}"))
        return max(found)
