"""How the wait and the loss of an equivalent queue are shared among the stages that feed it.

Numbers in brackets are the equations of docs/class-analysis.md.
"""

import math
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.flow_streams import at_frequency, balance_odds
from qcore.analysis.classes import constants
from qcore.analysis.classes.equivalent import Solution

_FAINT = 1e-300


class Feed(NamedTuple):
    """What the stages send to an equivalent queue, in that queue's jobs."""

    weights: Array
    rates: Array
    """Of the stages' own jobs."""
    excess: Array
    """By stage and frequency: the extra jobs that come shortly before one of the stage's."""
    own: Array
    """The same for the stage's own jobs."""
    rate: float
    mean: float
    scv: float
    servers: float
    grid: Array


def memory(feed: Feed, solved: Solution) -> float:
    """How far back the arrivals lie that a job still finds the work of (8)."""
    step = feed.mean * solved.stretch / feed.servers
    load, stay = feed.rate * step, solved.wait + step * (1 + feed.scv) / 2
    room = solved.capacity - feed.servers + math.sqrt(feed.servers)
    return stay / math.hypot(1 - load, constants.WALL * stay / (step * room * room) + 1e-9)


def _slope(gap: float, excess: float, prior: float) -> float:
    """gap / excess, drawn towards the prior where the excess is too faint to divide by."""
    doubt = constants.FAINT_EXCESS**2
    return min(max((gap * excess + doubt * prior) / (excess**2 + doubt), prior / 10), 10 * prior)


def losses(feed: Feed, solved: Solution, place: float) -> tuple[Array, Array]:
    """The share of each stage's jobs that is refused, and that which is accepted (10).

    Any job takes a place, which holds so many equivalent jobs.
    """
    count = len(feed.rates)
    if count == 1 or not solved.loss > _FAINT:
        return np.full(count, solved.loss), np.full(count, solved.kept)
    shares, odds = feed.weights * feed.rates / feed.rate, solved.loss / solved.kept
    frequency = 1 / (constants.LOSS_MEMORY * memory(feed, solved))
    excess = at_frequency(feed.excess, feed.grid, frequency)
    prior = (1 + math.log1p(1 / odds)) / solved.capacity
    own = at_frequency(feed.own, feed.grid, frequency)
    excess += (place - feed.weights) * own
    excess *= 1 + constants.LOSS_CURVE * prior * place * np.maximum(own, 0)
    mean = float(shares @ excess)
    full = min(max(solved.full, odds * 1e-3), 1 - 1e-12)
    excess *= _slope(odds * (1 - full) / full - 1, mean, prior)
    return balance_odds(excess, shares, odds)


def wait_offsets(feed: Feed, solved: Solution, kept: Array) -> Array:
    """How much longer than the mean each stage's jobs wait, in order of arrival (9)."""
    if len(feed.rates) == 1 or not solved.wait > 0:
        return np.zeros(len(feed.rates))
    step = feed.mean * solved.stretch / feed.servers
    frequency = 1 / memory(feed, solved)
    excess = at_frequency(feed.excess, feed.grid, frequency)
    own = np.maximum(at_frequency(feed.own, feed.grid, frequency) * feed.weights, 0)
    excess *= 1 + constants.WAIT_CURVE * own * step / (solved.wait + step)
    shares = feed.weights * feed.rates * kept
    mean = float(shares @ excess / shares.sum())
    # The wait of a job that comes at a random time, and finds room.
    rest = (1 + feed.scv) / 2 if feed.servers == 1 else 1 + (feed.scv - 1) / (feed.servers + 1)
    waiting, seen = feed.rate * solved.kept * solved.wait, solved.busy - solved.full
    if solved.full:
        waiting -= solved.full * (solved.capacity - feed.servers)
    random = (waiting + seen * rest) / max(1 - solved.full, 1e-9)
    prior = max(solved.busy, 0.05) ** (1 - 1 / feed.servers) * solved.kept
    return step * _slope(solved.wait / step - random, mean, prior) * (excess - mean)


def positive_waits(mean: float, offsets: Array, shares: Array) -> Array:
    """mean + offsets, bent where that would near zero. ``shares`` weigh them to that mean."""
    if not mean > 0 or not offsets.any():
        return np.full(len(offsets), mean)
    waits = 1 + offsets / mean
    if waits.min() < 0.25:
        waits = np.where(waits < 0.25, 0.0625 / (0.5 - np.minimum(waits, 0.25)), waits)
    return waits * (mean * shares.sum() / (shares @ waits))
