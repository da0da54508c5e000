"""How a balancer that looks at the queues spreads n jobs over equal, exponential replicas.

Given their total, the lengths k are taken to have the law of most entropy, proportional to
exp(−Σ κ_j U_j). Here U_j = Σ_i (k_i − j)⁺ − (n − j R)⁺ is the *imbalance* at the length j: the
number of jobs above j that would fit below it. Each κ_j is set so that U_j rises as often as it
falls. With infinitely many replicas that is the exact mean-field solution.
"""

from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.replicas import log_power, stationary
from qcore.analysis.anderson import Anderson
from qcore.errors import ConvergenceError, UnsupportedError
from qcore.processes.markovian import MatrixProcess

# Lengths are followed up to this far above the servers. Totals within the margin of that, and
# beyond, are spread evenly: by then no server idles.
_DEEPEST, _MARGIN = 60, 12
_LEAST_PENALTY, _MOST_PENALTY, _MOST_STEPS = 1e-3, 40.0, 60
# The chance of the total at which an unlimited group is cut, and flows too faint to balance.
_UNSEEN, _FAINT = 1e-7, 1e-8
MAX_ENTRIES = 20_000_000


class Spread(NamedTuple):
    """For one replica, by its number of jobs."""

    mass: Array
    found: Array
    """The chance that an arrival is sent to a replica with so many."""
    penalties: Array
    lengths: Array
    """The law of its number of jobs, in a row for each total up to where they are spread evenly."""


def _conditionals(logs: Array, replicas: int, levels: int, shortest: bool) -> tuple[Array, Array]:
    """For each total, the law of one replica's length, and of the one that the rule picks."""
    size = len(logs)
    together = 1 if shortest else 2
    rest = np.full(levels + together * (size - 1), -np.inf)
    others = log_power(logs, replicas - together, levels)
    rest[together * (size - 1) :][: len(others)] = others
    own = log_power(logs, together, 2 * size)
    terms = np.lib.stride_tricks.sliding_window_view(rest, len(own))[:, ::-1] + own
    peaks = terms.max(axis=1)
    shares = np.exp(np.maximum(terms - peaks[:, None], -200))
    totals = shares.sum(axis=1)
    shares /= totals[:, None]
    if not shortest:
        k = np.arange(size)
        partner = np.arange(len(own))[:, None] - k
        fits = (partner >= 0) & (partner < size)
        split = np.exp(np.where(fits, logs + logs[partner % size] - own[:, None], -np.inf))
        split /= split.sum(axis=1)[:, None]
        return shares @ split, shares @ (split * (1 + np.sign(partner - k)))
    whole, at_least = peaks + np.log(totals), np.ones((levels, size + 1))
    for j in range(1, size + 1):
        first = j * replicas
        at_least[:first, j] = 0
        if first < levels:  # that far above, no replica is shorter
            above = log_power(logs[j:], replicas, min(levels - first, 6 * replicas))
            at_least[first : first + len(above), j] = np.exp(above - whole[first:][: len(above)])
    return shares, -np.diff(np.minimum.accumulate(at_least, axis=1))


def _imbalance_flows(sent: Array, ending: Array, over: Any) -> tuple[Array, Array]:
    """How often each U_j rises, and falls; ``over`` is n − j R. Rates go by total and length."""
    below = np.cumsum(sent, axis=1)[:, :-2], np.cumsum(ending, axis=1)[:, 1:-1]
    above = (
        np.cumsum(sent[:, -2:0:-1], axis=1)[:, ::-1],
        np.cumsum(ending[:, :1:-1], axis=1)[:, ::-1],
    )
    rises = np.where(over < 0, above[0], 0) + np.where(over > 0, below[1], 0)
    falls = np.where(over >= 0, below[0], 0) + np.where(over <= 0, above[1], 0)
    return rises.sum(axis=0), falls.sum(axis=0)


def _evenly(weights: Array, first: int, replicas: int, size: int) -> Any:
    """By length, from weights of the totals from ``first`` on."""
    lengths, longer = np.divmod(np.arange(first, first + len(weights)), replicas)
    more = weights * longer / replicas
    return (
        np.bincount(lengths, weights - more, size + 1) + np.bincount(lengths + 1, more, size + 1)
    )[:size]


def solve_spread(
    arrivals: MatrixProcess,
    replicas: int,
    servers: int,
    capacity: int | None,
    leaving: Array,
    top: int,
    shortest: bool,
    first: Array | None,
) -> Spread | None:
    """``leaving[k]`` is the rate at which a replica with k jobs loses one. None if the total
    reaches ``top`` too often. ``first`` are penalties to start from.
    """
    longest = min(len(leaving) - 1, servers + _DEEPEST)
    levels = top + 1 if longest == len(leaving) - 1 else (longest - _MARGIN) * replicas + 1
    if levels * longest > MAX_ENTRIES:
        raise UnsupportedError(
            f"{replicas:,} replicas with up to {longest:,} jobs each are too many; use simulate"
        )
    D0, D1 = np.ascontiguousarray(arrivals.D0), np.ascontiguousarray(arrivals.D1)
    totals, arriving = np.arange(top + 1), D1.sum(axis=1)
    rates = replicas * np.interp(totals / replicas, np.arange(len(leaving)), leaving)
    accepted, over = np.ones(top + 1), totals[:levels, None] - replicas * np.arange(1, longest)
    accepted[-1] = 0
    penalties = np.full(longest - 1, np.log(replicas) + 1 if shortest else 0.7)
    if first is not None:
        penalties[: len(first)] = first[: longest - 1]
    anderson = Anderson()
    for _ in range(_MOST_STEPS):
        logs = np.append([0.0, 0.0], -np.cumsum(np.cumsum(penalties)))
        lengths, chosen = _conditionals(logs, replicas, levels, shortest)
        ending = lengths * (replicas * leaving[: longest + 1])
        rates[:levels] = ending.sum(axis=1)
        accepted[: min(levels, top)] = chosen[:top, :-1].sum(axis=1)
        up = accepted[:, None, None] * D1
        if (pi := stationary(rates[:, None, None] * np.eye(len(D0)), D0 + D1 - up, up)) is None:
            raise ConvergenceError("the chain of its replicas has no steady state")
        mass, seen = np.maximum(pi.sum(axis=1), 0), np.maximum(pi @ arriving, 0)
        rises, falls = _imbalance_flows(
            chosen * seen[:levels, None], ending * mass[:levels, None], over
        )
        faint = _FAINT * arrivals.rate
        steps = np.clip(np.log((falls + faint) / (rises + faint)), -3, 3)
        image = np.clip(penalties + steps, _LEAST_PENALTY, _MOST_PENALTY)
        weights = np.sqrt((rises + falls + faint) / arrivals.rate)
        if np.abs((image - penalties) * weights).max(initial=0) < 1e-4:
            break
        leap = anderson.propose(penalties, (image + penalties) / 2, weights)
        penalties = np.clip(np.clip(leap, image - 3, image + 3), _LEAST_PENALTY, _MOST_PENALTY)
    else:
        if np.abs((image - penalties) * weights).max() > 1e-2:
            raise ConvergenceError("the spread of the jobs over its replicas did not settle")
    if top < replicas * (capacity or top) and seen[-1] > _UNSEEN * arrivals.rate:
        return None
    size = len(leaving)
    parts = mass[:levels] @ lengths, seen[:levels] @ chosen
    held = np.pad(parts[0], (0, size - longest - 1)) + _evenly(
        mass[levels:], levels, replicas, size
    )
    found = np.pad(parts[1], (0, size - longest - 1))
    found += np.bincount(totals[levels:] // replicas, seen[levels:], size)
    return Spread(held / held.sum(), found / found.sum(), penalties, lengths)
