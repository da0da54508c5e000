"""Pools replications, and estimates the measures with their 95% half-widths."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels import simulator as kernel
from qcore.errors import ModelError
from qcore.simulation.distributions import SECTIONS, UNSEEN
from qcore.simulation.plan import SERVERS, UNLIMITED, Plan
from qcore.simulation.replication import Outcome

# The measures that a precision does not apply to.
UNGOVERNED = ("var_jobs", "blocked_share", "down_share")
_SELDOM = 1e-3  # of the mean station's arrivals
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
    return {"loss_probability": 0.05, "mean_wait": mean_response / 10}


def _precisions(measures: dict[str, tuple[Array, Array]]) -> dict[str, Array]:
    """Relative half-widths."""
    least = floors(measures["mean_response"][0])
    return {
        key: _over(width, np.maximum(value, least.get(key, 0)))
        for key, (value, width) in measures.items()
        if key not in UNGOVERNED
    }


def _starts(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.append(0, np.cumsum(lengths))


class Pool:
    """Replications of one length, added in order so that every sum is reproducible."""

    def __init__(self) -> None:
        self.stations: list[Array] = []
        self.network: list[Array] = []
        self.replications = self.settled = self.asked = self.completions = self.events = 0

    def add(self, outcome: Outcome) -> None:
        self.stations.append(outcome.stations)
        self.network.append(outcome.network)
        self.replications += 1
        self.settled += outcome.settled
        self.asked += outcome.asked
        self.completions += outcome.completions
        self.events += outcome.events
        self._add_sections(outcome)
        if self.replications == 1:
            self.bins: NDArray[Any] = np.require(outcome.bins, requirements="W")
            self.journey_bins = outcome.journey_bins.astype(np.int64)
            self.occupancy, self.lengths = outcome.occupancy, outcome.lengths
            return
        if self.completions >= 2**32:
            self.bins = self.bins.astype(np.uint64, copy=False)
        self.bins += outcome.bins
        self.journey_bins += outcome.journey_bins
        lengths = np.maximum(self.lengths, outcome.lengths)
        starts = _starts(lengths)
        total = np.zeros(starts[-1])
        for times, own in ((self.occupancy, self.lengths), (outcome.occupancy, outcome.lengths)):
            total[np.arange(len(times)) + np.repeat((starts - _starts(own))[:-1], own)] += times
        self.occupancy, self.lengths = total, lengths

    def _add_sections(self, outcome: Outcome) -> None:
        """A replication's coarse histograms are dealt out among the sections in turn."""
        if self.replications == 1:
            self.sections: NDArray[Any] = np.zeros(
                (SECTIONS, *outcome.sections.shape[1:]), np.uint32
            )
            self.journey_sections = np.zeros((SECTIONS, outcome.journey_sections.shape[1]))
        if self.completions >= 2**32:
            self.sections = self.sections.astype(np.uint64, copy=False)
        first = (self.replications - 1) * len(outcome.sections)
        for batch, counts in enumerate(outcome.sections):
            self.sections[(first + batch) % SECTIONS] += counts
            self.journey_sections[(first + batch) % SECTIONS] += outcome.journey_sections[batch]

    @property
    def starts(self) -> NDArray[np.int64]:
        return _starts(self.lengths)


class Estimates:
    """``stations``, ``optional`` and ``network`` map each measure to its value and half-width."""

    def __init__(self, plan: Plan, pool: Pool) -> None:
        self.totals = totals = np.concatenate(pool.stations).transpose(1, 0, 2)
        ticks, entered, finished, journeys = np.concatenate(pool.network).T[:, :, None]
        if not ticks.any():
            raise ModelError("no time passed in the simulation: its times were all 0")
        time, departures = ticks * plan.tick, totals[kernel.DEPARTURES]
        offered = departures + totals[kernel.JOBS] + totals[kernel.REFUSED]
        servers = plan.stations[:, SERVERS]
        per_server = np.where(servers < UNLIMITED, 1 / servers, 0)
        self.offered, self.departures = offered.sum(axis=0), departures.sum(axis=0)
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
        shares = {"blocked_share": kernel.BLOCKED, "down_share": kernel.DOWN}
        self.optional = {
            key: ratio(totals[shares[key]] * per_server, ticks) for key in plan.optional_measures
        }
        for key in ("utilization", "loss_probability"):
            np.clip(self.stations[key][0], 0, 1, out=self.stations[key][0])
        inside = totals[kernel.JOBS].sum(axis=1, keepdims=True)
        lost = np.zeros_like(time) if plan.closed else entered - finished - inside
        self.network = {
            "throughput": ratio(finished, time),
            "loss_probability": ratio(lost, lost + finished),
            "mean_jobs": ratio(totals[kernel.AREA].sum(axis=1, keepdims=True), ticks),
            "mean_response": ratio(journeys * plan.tick, finished),
        }
        if plan.closed:  # Little's law is exact here, and does not wait for cycles to end
            jobs = np.array([float(plan.first_jobs.sum())])
            self.network["mean_jobs"] = jobs, np.zeros(1)
            self.network["mean_response"] = ratio(jobs * time, finished)
        self.time, self.ended = float(time.sum()), float((finished + lost).sum())
        self._bound_rare_events(plan, float(entered.sum()))
        self.unseen_share = np.zeros(len(plan.order))

    def _variance(self, ticks: Array) -> tuple[Array, Array]:
        areas, squares = self.totals[kernel.AREA], self.totals[kernel.SQUARED_AREA]
        mean = areas.sum(axis=0) / ticks.sum()
        value, half_width = ratio(squares - mean * (2 * areas - mean * ticks), ticks)
        return np.maximum(value, 0), half_width

    def _bound_rare_events(self, plan: Plan, entered: float) -> None:
        """No interval is narrower than what a run that saw nothing could rule out.

        Losses come in clusters. Var[N] / E[N], which is 1 / (1 - load) in M/M/1, stands in for
        their size.
        """
        clusters = np.maximum(_over(self.stations["var_jobs"][0], self.stations["mean_jobs"][0]), 1)
        unseen = np.where(plan.can_lose, UNSEEN * clusters, 0)
        loss, width = self.stations["loss_probability"]
        np.maximum(width, np.minimum(unseen / np.maximum(self.offered, 1), 1), out=width)
        self.no_loss_seen = plan.can_lose & (loss == 0)
        if not plan.closed:
            width = self.network["loss_probability"][1]
            np.maximum(width, min(unseen.max() / max(entered, 1), 1), out=width)
        self.stations["arrival_rate"][1][self.offered == 0] = UNSEEN / self.time
        self.stations["throughput"][1][self.departures == 0] = UNSEEN / self.time

    def allow_for(self, waits: Array, work: Array, gaps: Array, plan: Plan) -> None:
        """Widen the intervals by what the unseen tails of the laws may add; see ``tails``."""
        self.unseen_share = np.maximum(waits, np.maximum(work, gaps))
        waits, work, gaps = (_MARGIN * share / (1 - share) for share in (waits, work, gaps))
        values = {key: value for key, (value, _) in self.stations.items()}
        delay = waits * values["mean_wait"] + work * values["mean_response"]
        queued = delay * values["throughput"]
        lost = np.minimum(work * values["utilization"], 1) * plan.can_lose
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
        flow = _over(more["throughput"].sum(), values["throughput"].sum())
        jobs = _over(more["mean_jobs"].sum(), values["mean_jobs"].sum())
        for key, share in (("throughput", flow), ("mean_response", flow if plan.closed else jobs)):
            self.network[key][1][:] += share * self.network[key][0]
        if not plan.closed:
            self.network["mean_jobs"][1][:] += more["mean_jobs"].sum()
            self.network["loss_probability"][1][:] += lost.max()

    @property
    def departure_scvs(self) -> Array:
        gaps, squares = self.totals[[kernel.GAPS, kernel.SQUARED_GAPS]].sum(axis=1)
        return np.maximum(_over(squares * self.departures, gaps**2) - 1, 0)

    @cached_property
    def _station_precisions(self) -> dict[str, Array]:
        relative = _precisions(self.stations)
        relative["throughput"][self.departures == 0] = 1
        return relative

    def seldom_visited(self, precision: float) -> NDArray[np.bool_]:
        """The stations with a tiny share of the visits and a precision worse than this."""
        worse = np.max(list(self._station_precisions.values()), axis=0) > precision
        return (self.offered == 0) | (worse & (self.offered < _SELDOM * self.offered.mean()))

    def worst_precision(
        self, names: list[str], excused: NDArray[np.bool_], *, totals: bool = True
    ) -> tuple[float, str]:
        """The largest relative half-width that ``precision`` governs, and whose it is."""
        network = _precisions(self.network) if totals else {}
        found = [(x[0], f"{key} of the network") for key, x in network.items()]
        for key, relative in self._station_precisions.items():
            counted = np.where(excused, 0, relative)
            found.append((counted.max(), f"{key} of station {names[counted.argmax()]!r}"))
        worst, owner = max(found)
        return float(worst), owner
