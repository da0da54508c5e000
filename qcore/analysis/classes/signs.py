"""What tells how far off a stage's wait and loss may be. docs/class-analysis.md lists the signs."""

import math
from collections.abc import Sequence

import numpy as np

from qcore._checks import Array
from qcore._kernels.flow_streams import at_frequency, memory
from qcore.analysis.classes import constants
from qcore.analysis.classes.figures import Figures, Tally, quotient
from qcore.analysis.classes.sources import Sources
from qcore.analysis.classes.station import Visitor
from qcore.processes import Trace

SIGNS = (
    *("any", "fed", "misfit", "bursty", "smooth", "unequal", "crowded", "priority"),
    *("sharing", "pool", "related", "overflow", "failures", "apart"),
)


def _is_exact(visitor: Visitor, poisson: bool) -> bool:
    """Whether the means are those of the model, given that only sources feed the station."""
    work, solved = visitor.work, visitor.outcome.solved
    if solved is None or visitor.queue.station.failures or work.repeating:
        return solved is None
    if work.alike and not visitor.upper and (poisson or visitor.source is not None):
        return not solved.visit.warnings
    if poisson and work.sharing:
        return True

    return poisson and visitor.servers == 1 and visitor.capacity is None


def _of_station(visitor: Visitor, served: Array, wait: Array) -> dict[str, float | Array]:
    work, outcome = visitor.work, visitor.outcome
    feed, solved = outcome.feed, outcome.solved
    if feed is None or solved is None or visitor.servers == math.inf:
        return {}
    loads = feed.weights * feed.rates / feed.rate
    excess = at_frequency(feed.excess, feed.grid, 1 / memory(feed, solved, constants))
    bursty = float(loads @ np.abs(np.log(np.maximum(1 + 2 * excess, 0.2))))
    sizes = np.log(work.moments[0])
    unequal = math.sqrt(loads @ (sizes - loads @ sizes) ** 2)
    usual = quotient(wait, work.own[0]) if work.sharing else wait
    mean = float(served @ usual / served.sum())
    apart = np.abs(np.log(np.maximum(usual / mean, 0.05))) if mean > 0 else 0.0
    return {
        "misfit": min(solved.visit.evidence.misfit, 1.0),
        "bursty": bursty,
        "smooth": max(1 - 4 * feed.scv, 0.0),
        "unequal": unequal,
        "crowded": unequal * solved.loss**0.25,
        "priority": apart * (bool(visitor.upper)),
        "apart": apart * (not visitor.upper),
        "sharing": work.sharing * bursty,
        "pool": 1 - 1 / visitor.servers,
        "failures": float(visitor.queue.station.failures is not None),
    }


def signs_of(
    tally: Tally, figures: Figures, visitors: Sequence[Visitor], sources: Sources
) -> tuple[Array, Array]:
    """A row for each of ``SIGNS``, and for each stage whether a trace reaches its station."""
    layout, count = tally.layout, len(visitors)
    signs, served = np.zeros((len(SIGNS), layout.size)), tally.sums(figures)[0]
    inner = layout.sender < 2 * count
    fed = np.bincount(layout.receiver, inner, count) > 0
    plain = [x.is_exponential for x in layout.arrivals]
    poisson = np.bincount(sources.stations, np.logical_not(plain), count) == 0
    spilled = (figures.entering * figures.loss) @ layout.spilling
    totals = np.bincount(layout.station, figures.entering, count)
    overflow = quotient(np.bincount(layout.station, spilled, count), totals)
    related = quotient(
        np.bincount(layout.station, figures.entering * (layout.group >= 0), count), totals
    )
    for i, visitor in enumerate(visitors):
        span = visitor.work.span
        if not fed[i] and i not in sources.notes and _is_exact(visitor, poisson[i]):
            continue
        own = _of_station(visitor, served[span], figures.wait[span])
        own |= {"any": 1.0, "fed": float(fed[i]), "overflow": overflow[i], "related": related[i]}
        own["smooth"] = own.get("smooth", 0.0) * fed[i]
        for row, name in enumerate(SIGNS):
            signs[row, span] = own.get(name, 0.0)
    traced = np.array([isinstance(x, Trace) for x in layout.arrivals], dtype=float)
    reached = layout.offered(traced, np.where(layout.dropped < 1, 0.5, 0.0)) > 0
    reached |= [isinstance(x, Trace) for x in layout.services]
    return signs, (np.bincount(layout.station, reached, count) > 0)[layout.station]
