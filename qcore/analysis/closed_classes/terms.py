"""What an arrival finds beyond the arrival theorem, given the means of the whole network."""

from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.analysis.closed_classes.estimate import Estimate
from qcore.analysis.closed_classes.queues import DELAY, IN_TURN, SHARING, TINY, Queues
from qcore.analysis.closed_classes.variability import Sources, Variability

# Fitted to the design networks of benchmarks/closed_classes.py.
_SHOWN = 0.3  # Departures show a service's variability as this power of the chance of waiting.
_SHADOW = 0.5  # The share that they show of the variability that higher priorities add.
_MEMORY = 0.65  # The time scale of that noise, in excess residual services.
_LONG = 1.4  # The length of a variable law's long services, in (SCV - 1) times its mean.
_SATURATION = 0.55  # The power with which the backlog of higher priorities fades at a bottleneck.
_SHARED_GAP = 0.35  # How much a gap ahead of a job helps it under processor sharing.


class Terms(NamedTuple):
    """The first two go by queue and arriving chain, the others by queue."""

    own: Array
    """The share that counts of the excess variance of the services in progress."""
    found: Array
    """The jobs found beyond that, because of other queues and of the sources."""
    backlog: Array
    """The share that counts of the work of higher priority."""
    least_free: Array
    """A floor for the share of the servers that higher priorities leave."""
    pooled: Array
    """The share that counts of the differences among residual services, at several servers."""
    gross: Array
    """What the other queues add to ``found``, without any cancelling."""


def first_terms(queues: Queues) -> Terms:
    ones, cells = np.ones(len(queues)), np.zeros(queues.visits.shape)
    return Terms(cells + 0.5, cells, ones / 2, ones / 100, ones, 0 * ones)


def _higher_priorities(estimate: Estimate) -> tuple[Array, Array, Array]:
    """By queue: ``backlog``, ``least_free``, and the mean work that counts.

    A backlog of closed jobs clears sooner than an open one, since they cannot come while they wait.
    """
    queues = estimate.queues
    backlog, least_free, ahead = np.ones(len(queues)), np.ones(len(queues)), np.zeros(len(queues))
    jobs, work = queues.down_to(estimate.jobs), queues.down_to(estimate.busy)
    squares = queues.down_to((estimate.flows * queues.squares).sum(axis=1))
    for q in np.flatnonzero(queues.is_lower).tolist():
        c = int(queues.servers[queues.place[q]])
        shape = estimate.spread.shape(queues.place[q], jobs[q - 1], work[q - 1])
        chances = shape.distribution(min(float(jobs[q - 1].sum()), c + 1e3))
        tails = chances[::-1].cumsum()[::-1][c:]
        free = float(chances[:c] @ (c - np.arange(len(chances[:c])))) / c
        if tails.sum() > 1e-100:
            # The mean time until a server is free, in a birth-and-death chain.
            lasting = (tails**2 / (chances[c:] + TINY)).sum()
            backlog[q] = min(lasting * free / tails.sum(), 1.0)
        least_free[q] = min(max(0.3 * free, 1e-5), 0.01)
        ahead[q] = backlog[q] * tails.sum() * squares[q - 1] / (work[q - 1].sum() + TINY)
    return backlog, least_free, ahead


def _drains(estimate: Estimate, chances: Array) -> Array:
    """For ``Sources.drain``. Each priority counts as a station of its own."""
    queues, spread = estimate.queues, estimate.spread
    ranked = np.diff(queues.first)[queues.place] > 1
    whole = np.where(spread.totals > 0, spread.totals / (spread.free + TINY), 1.0)[queues.place]
    return np.where(ranked, 1 / (1 + estimate.waiting.sum(axis=1) / chances), whole)


def _own_shares(estimate: Estimate, variability: Variability, memory: Array) -> Array:
    """How each chain's ``own`` compares with that of the linearised network.

    A job that comes back while a long service still has its effect has met that service before.
    """
    queues = estimate.queues
    excess = np.maximum(queues.excess, 0)
    weight, weighted = (
        queues.among_rivals((estimate.flows * x).sum(axis=1))
        for x in (excess, excess**2 / (queues.service + TINY))
    )
    longest = _LONG * weighted / (weight + TINY) / queues.servers[queues.place]
    usual = estimate.over_visits(variability.staying_away(estimate, memory))
    return (variability.staying_away(estimate, memory + longest) + 1e-12) / (usual[:, None] + 1e-12)


def terms_at(estimate: Estimate, variability: Variability, chances: Array, left: Array) -> Terms:
    """``chances`` are those of waiting; ``left`` is what would not stay of one more job."""
    queues = estimate.queues
    kinds, servers, loads = (
        x[queues.place] for x in (queues.kinds, queues.servers, estimate.loads)
    )
    mean = estimate.over_visits(queues.service) + 1e-150
    scv = estimate.over_visits(2 * queues.squares + queues.excess) / mean**2 - 1
    scv, in_turn = np.maximum(scv, 0), kinds >= IN_TURN
    backlog, least_free, ahead = _higher_priorities(estimate)
    drains = _drains(estimate, chances)
    excess = in_turn * chances**_SHOWN * (scv - 1 + _SHADOW * 2 * ahead / mean * left)
    own, carried, gross = left, 0 * left, 0 * left
    if variability.is_followed:
        span = np.maximum(scv - 1, 0) / 2 * mean / servers
        own, carried, gross = variability.found(estimate, Sources(excess, _MEMORY * span, drains))
    # In light traffic the first of c constant services ends after 1 / (c + 1), not 1 / 2c.
    pooled = 2 / (servers + 1) + (1 - 2 / (servers + 1)) * chances
    memory = estimate.jobs.sum(axis=1) / (estimate.flows.sum(axis=1) * drains) + TINY
    own = (own.clip(0, 1) * pooled)[:, None] * _own_shares(estimate, variability, memory)
    # Bursts change the chance of waiting too, where that is far below the load.
    rarity = (np.minimum(loads, 1) / chances).clip(1, 20) * (kinds != DELAY)
    felt = np.where(kinds == SHARING, 2 / (1 + scv), 1.0) * np.sqrt(rarity)
    gaps = variability.gaps(estimate, in_turn / servers, memory)
    gaps *= (rarity * servers / mean * np.where(kinds == SHARING, _SHARED_GAP, 1.0))[:, None]
    found = (carried * felt)[:, None] + gaps
    return Terms(own, found, backlog * left**_SATURATION, least_free, pooled, gross * felt)
