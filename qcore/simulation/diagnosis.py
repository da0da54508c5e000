"""What a run shows about itself: growing queues, too short a run, and events never seen."""

import numpy as np
from numpy.typing import NDArray

from qcore._kernels import simulator as kernel
from qcore.errors import UnstableError
from qcore.network.deadlock import blocking_circle
from qcore.network.graph import Graph
from qcore.network.results import absent_classes
from qcore.processes import Pareto, Trace
from qcore.processes.resolution import ties_hint
from qcore.simulation import loads
from qcore.simulation.estimates import Classes, Estimates, Excused, Visits
from qcore.simulation.plan import SERVERS, Plan
from qcore.simulation.pool import Pool
from qcore.simulation.streams import burstiness

NO_LOSS_SEEN = "no loss was seen; the half-width of loss_probability is an upper bound on it"
_LONG_QUEUE = 20
_CLEAR_GROWTH = 100  # jobs in a replication
_CLEAR_SCORE = 5  # standard errors
_BURSTY = 20  # an index of dispersion or an SCV
_BURSTS = 20  # a run must draw this many times as many values
_SLIGHT = 1e-3  # what failures may add to the mean or the SCV of a job's time, and go unseen
_SELDOM_SERVED = 1e-3  # of the mean station's completions
# Shares of a mean that may lie in tails that the run has not seen: worth a word, and too much.
_SOME_UNSEEN, MUCH_UNSEEN = 0.05, 0.25
_PILING, _UNSERVED = 0.25, 0.01  # growth, as shares of the mean jobs and of those that left
_ALWAYS_THERE = 0.99
_FEW_COMPLETIONS = 50  # for a station in a batch


def _listed(names: list[str], one: str = "station", several: str = "stations") -> str:
    more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
    return f"{several if len(names) > 1 else one} {', '.join(map(repr, names[:5]))}{more}"


def marked(plan: Plan, marks: NDArray[np.bool_]) -> str:
    numbers = sorted(np.flatnonzero(marks).tolist(), key=plan.order.__getitem__)
    return _listed([plan.names[number] for number in numbers])


def _marked_classes(plan: Plan, marks: NDArray[np.bool_]) -> str:
    """The first of some classes at stations, and how many more there are."""
    assert plan.stages is not None
    (number, c), more = plan.stages.accounts[marks.argmax()], int(marks.sum()) - 1
    first = f"class {plan.stages.class_names[c]!r} at station {plan.names[number]!r}"
    return first + f" and {more:,} more like it" * (more > 0)


def excuses(
    plan: Plan, estimates: Estimates, excused: Excused, ignored: NDArray[np.bool_] | None
) -> list[str]:
    """Notes on what a precision was not applied to."""
    notes = []
    if (stations := excused.stations & (estimates.offered > 0)).any():
        notes.append(f"{marked(plan, stations)}: too seldom visited for this precision")
    if (classes := estimates.classes) is None:
        return notes
    skipped = excused.stations if ignored is None else excused.stations | ignored
    if (accounts := excused.accounts & (classes.offered > 0) & ~skipped[classes.station]).any():
        notes.append(f"{_marked_classes(plan, accounts)}: too few of the jobs for this precision")
    if excused.classes.any() and (ignored is None or ignored.all()):
        names = [classes.labels[1][c] for c in np.flatnonzero(excused.classes)]
        notes.append(
            f"{_listed(names, 'class', 'classes')}: too few of the jobs for this precision"
        )
    return notes


def _backlogged(
    graph: Graph, plan: Plan, pool: Pool, visits: Visits, unlimited: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """The ``unlimited`` queues that seldom cleared. Raises if one clearly grows."""
    never_cleared = visits.totals[kernel.STARVED] == 0
    waiting = visits.stations["mean_jobs"][0] - plan.stations[visits.station, SERVERS]
    suspects = unlimited & (never_cleared.mean(axis=0) > 0.5) & (waiting > _LONG_QUEUE)
    if not suspects.any():
        return suspects
    growth = visits.totals[kernel.JOBS]
    growing = (
        suspects
        & never_cleared.all(axis=0)
        & (growth.sum(axis=0) > _CLEAR_GROWTH * pool.replications)
        & (growth.mean(axis=0) * len(growth) ** 0.5 > _CLEAR_SCORE * growth.std(axis=0, ddof=1))
        & ~loads.surely_stable(plan, graph)[visits.station]
    )
    for n in np.flatnonzero(growing)[::-1]:
        name = plan.names[np.arange(len(plan.names))[visits.station][n]]
        load = visits.offered[n] / max(visits.departures[n], 1)
        problem = f"its queue grew without bound, at a load of about {load:.4g}"
        if isinstance(visits, Classes):
            job_class = visits.labels[1][visits.labels[0][n]]
            problem = f"the queue of class {job_class!r} grew without bound, with {1 / load:.1%} "
            problem += "of its jobs served"
        raise UnstableError(
            f"station {name!r} is unstable: {problem}; give it a capacity, or more or faster "
            "servers",
            name,
        )
    return suspects


def _long_queues(graph: Graph, plan: Plan, pool: Pool, estimates: Estimates) -> str:
    """Names those that seldom cleared.

    Closed and impatient classes may keep a queue long for ever. The classes beside them are
    therefore judged one by one.
    """
    grows, layout, classes = loads.can_grow(plan), plan.stages, estimates.classes
    if layout is None or classes is None:
        marks = _backlogged(graph, plan, pool, estimates, grows)
        return marked(plan, marks) if marks.any() else ""
    bounded = layout.closed | layout.sheds
    marks = _backlogged(graph, plan, pool, estimates, grows & ~layout.at_stations(bounded))
    own = _backlogged(
        graph, plan, pool, classes, grows[classes.station] & layout.in_accounts(~bounded)
    )
    return marked(plan, marks) if marks.any() else _marked_classes(plan, own) if own.any() else ""


def _piling_up(graph: Graph, plan: Plan, pool: Pool, estimates: Estimates) -> NDArray[np.bool_]:
    """The long queues of a network whose jobs grew in number all through the run.

    Classes can starve one another in turn, so that each queue clears and comes back longer.
    """
    grows = loads.can_grow(plan)
    growth = estimates.totals[kernel.JOBS][:, grows].sum()
    jobs = estimates.stations["mean_jobs"][0] * grows
    steady = growth / pool.replications < max(_CLEAR_GROWTH, _PILING * jobs.sum())
    if not graph.classes or steady or growth < _UNSERVED * estimates.ended:
        return np.zeros_like(grows)
    return (jobs >= jobs[grows].mean() / 2) & ~loads.surely_stable(plan, graph)


def _starved(estimates: Estimates) -> NDArray[np.bool_]:
    """The classes that had a job at a station all the time, and never one that left."""
    if (classes := estimates.classes) is None:
        return np.zeros(0, dtype=bool)
    left = classes.departures + classes.totals[kernel.ABANDONED].sum(axis=0)
    there = classes.stations["mean_jobs"][0] > _ALWAYS_THERE
    return there & (left == 0) & (estimates.departures[classes.station] > _FEW_COMPLETIONS)


def _nearly_full(plan: Plan, pool: Pool, estimates: Estimates) -> NDArray[np.bool_]:
    """The long queues with no time to settle, which takes about 1 / (1 - load)² jobs."""
    waiting = estimates.stations["mean_jobs"][0] - plan.stations[:, SERVERS]
    suspects = loads.can_grow(plan) & (waiting > _LONG_QUEUE)
    if not suspects.any() or plan.sampled.any():
        return np.zeros_like(suspects)
    return suspects & (
        estimates.departures * (1 - loads.least_loads(plan)) ** 2 < pool.replications
    )


def _seldom_failed(graph: Graph, plan: Plan, estimates: Estimates) -> NDArray[np.bool_]:
    """The stations whose failures matter, but were too few to show it."""
    marks = np.zeros(len(plan.order), dtype=bool)
    seen = estimates.totals[kernel.FAILURES].sum(axis=0)
    for number, crew in plan.crews.items():
        failures = graph.stations[plan.order[number]].failures
        if (
            failures
            and estimates.departures[number] >= _SELDOM_SERVED * estimates.departures.mean()
        ):
            length, spread = crew.repair.mean, 1 + burstiness(failures.repair)
            effect = (
                length / crew.up.mean * max(1, spread * length / (crew.service.mean or length or 1))
            )
            marks[number] = effect > _SLIGHT and seen[number] < _BURSTS * min(spread, _BURSTY)
    return marks


def doubts(graph: Graph, plan: Plan, pool: Pool, estimates: Estimates) -> list[str]:
    """The reasons to think that the run has not shown the steady state."""
    if backlogged := _long_queues(graph, plan, pool, estimates):
        return [
            f"{backlogged}: the queue hardly ever cleared; either it grows without "
            "bound or the run is too short, and its estimates are not those of a steady state"
        ]
    if (piling := _piling_up(graph, plan, pool, estimates)).any():
        return [
            f"{marked(plan, piling)}: jobs piled up all through the run; either the classes hold "
            "one another up without bound, although each load is below 1, or the run is too short"
        ]
    if (starved := _starved(estimates)).any():
        return [
            f"{_marked_classes(plan, starved)}: jobs waited all through the run and none was "
            "served, so their times are not known; other classes may be starving them"
        ]
    if (unsettled := _nearly_full(plan, pool, estimates)).any():
        return [
            f"{marked(plan, unsettled)}: the load is too near 1 for the queue to reach its steady "
            "state in this run; run it for longer"
        ]
    if 2 * pool.settled <= pool.replications or not estimates.departures.any():
        return ["the network was still drifting when the warm-up ended; run it for longer"]
    if estimates.ended < pool.replications and not plan.closed:
        return [f"only {estimates.ended:.0f} jobs left the network in this run; run it for longer"]
    if (classes := estimates.classes) and (stuck := classes.closed & (classes.ended == 0)).any():
        names = [classes.labels[1][c] for c in np.flatnonzero(stuck)]
        return [
            f"{_listed(names, 'class', 'classes')}: no job was served at the reference station, so "
            "the response time is not known; run it for longer, if jobs do get back there"
        ]
    count = len(plan.order)
    draws = np.append(estimates.departures, estimates.time / plan.tick / plan.means[count:])
    unmet = (plan.burstiness > _BURSTY) & (draws > 0) & (draws < _BURSTS * plan.burstiness)
    unmet |= (draws > 0) & (draws < _BURSTS * plan.slow_cycles)
    unmet[plan.sources[unmet[count:], 1]] = True
    if unmet[:count].any():
        return [
            f"{marked(plan, unmet[:count])}: the run met too few of the rare long times or bursts "
            "of the arrivals or the service; run it for longer"
        ]
    if plan.crews and (unfailed := _seldom_failed(graph, plan, estimates)).any():
        return [f"{marked(plan, unfailed)}: the run met too few failures; run it for longer"]
    return []


def _heavy_tailed(graph: Graph, plan: Plan) -> NDArray[np.bool_]:
    """A mean wait obeys the central limit theorem only if service has a fourth moment."""
    layout = plan.stages
    laws = (
        layout.laws(graph, "service") if layout else [graph.stations[i].service for i in plan.order]
    )
    heavy = np.array([type(law) is Pareto and law.shape <= 4 for law in laws])
    return loads.can_grow(plan) & (layout.at_stations(heavy) if layout else heavy)


def _trace_notes(plan: Plan, estimates: Estimates) -> list[str]:
    notes, number = [], {name: n for n, name in enumerate(plan.names)} if plan.supplies else {}
    for process, station, key in plan.supplies.values():
        if isinstance(process, Trace):
            notes += [f"station {station!r}, {key}: {note}" for note in process.notes]
            if key == "arrivals" and process.in_batches and not process.declares_batches:
                notes += [f"station {station!r}, {key}: {x}" for x in ties_hint(process.values)]
            time = estimates.time / process.mean
            used = time if key == "arrivals" else estimates.departures[number[station]]
            if key == "failures":
                used = estimates.totals[kernel.FAILURES][:, number[station]].sum()
            if (cycles := used / len(process)) > 2:
                notes.append(
                    f"station {station!r}, {key}: the trace was replayed {cycles:,.0f} "
                    "times; the intervals hold for this trace, not for the traffic it came from"
                )
    return notes


def remarks(graph: Graph, plan: Plan, pool: Pool, estimates: Estimates) -> list[str]:
    """What else a reader of the estimates should know."""
    notes = [*plan.notes, *_trace_notes(plan, estimates)]
    if estimates.departures.mean() < _FEW_COMPLETIONS * estimates.totals.shape[1]:
        notes.append(
            f"the run measured only {estimates.departures.mean():.0f} completions a station, too "
            "few to trust the intervals; run it for longer"
        )
    if (shares := estimates.unseen_share).max() > _SOME_UNSEEN:
        notes.append(
            f"{marked(plan, shares > _SOME_UNSEEN)}: up to {min(shares.max(), 0.99):.0%} of a mean "
            "comes from times too rare for this run to have met; the estimates may be off by "
            "that share, and the intervals allow for it"
        )
    unseen = estimates.offered == 0
    if (estimates.no_loss_seen & ~unseen).any():
        notes.append(f"{marked(plan, estimates.no_loss_seen & ~unseen)}: {NO_LOSS_SEEN}")
    if unseen.any():
        notes.append(f"{marked(plan, unseen)}: no job arrived during the run")
    if (classes := estimates.classes) is not None:
        if (absent := (classes.offered == 0) & ~unseen[classes.station]).any():
            notes.append(f"{_marked_classes(plan, absent)}: no job arrived during the run")
        if (unserved := (classes.offered > 0) & (classes.departures == 0)).any():
            notes.append(f"{_marked_classes(plan, unserved)}: no job was served during the run")
    if len(plan.order) < len(graph.names):
        reached = set(plan.names)
        notes += [
            f"station {name!r}: no job reaches it" for name in graph.names if name not in reached
        ]
    notes += absent_classes(graph)
    if pool.completions < pool.asked:
        notes.append(
            f"the run stopped at {pool.completions:,} of {pool.asked:,} completions, which had "
            f"taken {pool.events:,} events"
        )
    if (heavy := _heavy_tailed(graph, plan)).any():
        notes.append(
            f"{marked(plan, heavy)}: Pareto service this heavy gives waiting times with a very "
            "long tail; means converge slowly from below, and their intervals are too narrow"
        )
    if circle := [graph.names[i] for i in sorted(blocking_circle(graph))]:
        notes.append(f"{_listed(circle)} can deadlock; it did not happen in this run")
    return notes
