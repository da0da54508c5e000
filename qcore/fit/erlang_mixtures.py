"""Mixtures of Erlang laws by EM on strata (Sadre 2006, section 4.4.2)."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore._memory import within_memory
from qcore.errors import ModelError
from qcore.fit.acceleration import Run, stopping_rule
from qcore.fit.branches import (
    MAX_EM_PHASES,
    Expectation,
    Mixture,
    on_strata,
    quantile_start,
    spread_start,
)
from qcore.fit.result import Fit
from qcore.fit.samples import Samples, prepare
from qcore.processes import Erlang, PhaseType

Candidate = tuple[Mixture, Run]
_MOST_BRANCHES = 12
# Candidates are compared after a short run; a change must gain this much to be kept.
_TRIAL_TOL, _TRIAL_ITERATIONS, _GAIN = 1e-6, 37, 1e-5
_ROUNDS = 12


@within_memory
def hyper_erlang(
    values: ArrayLike,
    phases: int | None = None,
    *,
    orders: ArrayLike | None = None,
    tol: float = 1e-7,
    max_iter: int = 3000,
) -> Fit:
    """Fit the mixture of Erlang laws under which the values are most likely. It has their mean.

    It suits values with an SCV below 1, or with a hump.

    Parameters
    ----------
    values : array_like or Trace
        Independent times, none negative.
    phases : int, optional
        The most phases that the branches may have together; their orders are searched for. The
        default is 10.
    orders : list of int, optional
        The order of each branch, in place of ``phases``.
    tol : float, default 1e-7
        EM stops when the mean log-likelihood gains at most this.
    max_iter : int, default 3000
        The most EM steps.

    Returns
    -------
    Fit
        Its ``process`` is a phase-type law.

    Raises
    ------
    ModelError
        If a value is negative or not finite, or all are 0.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.fit.hyper_erlang([1, 1, 1, 1, 1], phases=5).process
    <Erlang mean=1 scv=0.2 phases=5>
    """
    tol, max_iter = stopping_rule(tol, max_iter)
    if phases is not None and orders is not None:
        raise ModelError("give either phases or orders, not both")
    if orders is None:
        phases = check.count(10 if phases is None else phases, "phases", most=MAX_EM_PHASES)
        samples = prepare(values)
        mixture, run = search_orders(samples, phases)
    else:
        given = sorted(check.count(order, "an order") for order in check.vector(orders, "orders"))
        check.count(sum(given), "the sum of orders", most=MAX_EM_PHASES)
        samples = prepare(values)
        mixture, run = _best_arrangement(samples, given)
    run = mixture.fit(on_strata(samples.strata), run.parameters, tol, max_iter)
    likelihood = mixture.expect(on_strata(samples.fine_strata), run.parameters)[0]
    law = _law(mixture, run.parameters, samples.mean)
    free = (3 if orders is None else 2) * mixture.count - 1
    return samples.result("hyper-erlang", law, replace(run, likelihood=likelihood), parameters=free)


def _law(mixture: Mixture, parameters: Array, mean: float) -> PhaseType:
    if mixture.count == 1:
        return Erlang(mixture.orders[0], mean=mean)
    T, first, _ = mixture.generator(mixture.means(parameters) * mean)
    alpha = np.zeros(len(T))
    alpha[first] = mixture.weights(parameters)
    return PhaseType(alpha, T)


def _trial(samples: Samples, orders: ArrayLike, start: Array) -> Candidate:
    mixture = Mixture(np.asarray(orders), samples.shortest)
    return mixture, mixture.fit(on_strata(samples.strata), start, _TRIAL_TOL, _TRIAL_ITERATIONS)


def _likelihood(candidate: Candidate) -> float:
    return candidate[1].likelihood


def _best_arrangement(samples: Samples, orders: list[int]) -> Candidate:
    """Which order starts at which end of the data decides which maximum EM finds."""
    count = len(orders)
    turns = [orders[shift:] + orders[:shift] for shift in range(min(count, 6))]
    arrangements = dict.fromkeys(tuple(turn[::way]) for turn in turns for way in (1, -1))
    starts = quantile_start(samples.strata, [1] * count), spread_start(samples.strata, count)
    trials = (_trial(samples, each, start) for each in arrangements for start in starts)
    return max(trials, key=_likelihood)


def _best_orders(expectation: Expectation, candidate: Candidate, phases: int) -> list[int]:
    """The maximisation step for the orders. Each branch's gain is concave, so greed is exact."""
    mixture, run = candidate
    table = mixture.table(run.parameters[: mixture.count], np.log(mixture.weights(run.parameters)))
    table[1] += 1e-300  # makes the kernel sum logarithms for exponential branches too
    visits, time, logs = expectation(table)[1]
    k = np.arange(1, phases)[:, None]
    gains = visits * ((k + 1) * np.log1p(1 / k) - 1 + logs / visits - np.log(time / visits))
    taken = np.argsort(-gains, axis=None, kind="stable")[: phases - mixture.count]
    taken = taken[gains.flat[taken] > 0]
    return (1 + np.bincount(taken % mixture.count, minlength=mixture.count)).tolist()


def _settled(samples: Samples, candidate: Candidate, phases: int) -> Candidate:
    for _ in range(_ROUNDS):
        orders = _best_orders(on_strata(samples.strata), candidate, phases)
        if tuple(orders) == candidate[0].orders:
            break
        candidate = _trial(samples, orders, candidate[1].parameters)
    return candidate


def _neighbours(orders: tuple[int, ...], phases: int) -> list[list[int]]:
    """The orders with a phase added, removed, or moved between branches."""
    found = []
    for giver, taker in itertools.permutations(range(len(orders) + 1), 2):
        moved = [*orders, phases - sum(orders) + 1]
        moved[giver] -= 1
        moved[taker] += 1
        if moved[giver]:
            found.append(moved[:-1])
    return found


def _climbed(samples: Samples, best: Candidate, phases: int) -> Candidate:
    """EM alone sticks at whole-numbered orders: the other branches must move with a change."""
    for _ in range(_ROUNDS):
        start = best[1].parameters
        options = _neighbours(best[0].orders, phases)
        if len(options) > 8:
            options.sort(key=lambda orders: -_glimpse(samples, orders, start))
        trials = [_trial(samples, orders, start) for orders in options[:8]]
        better = max(trials, key=_likelihood, default=best)
        if _likelihood(better) < _likelihood(best) + _GAIN:
            break
        best = better
    return best


def _glimpse(samples: Samples, orders: list[int], start: Array) -> float:
    mixture, expectation = Mixture(orders, samples.shortest), on_strata(samples.strata)
    return mixture.step(expectation, mixture.step(expectation, start)[1])[0]


def _even(phases: int, count: int) -> list[int]:
    return [phases // count + (index < phases % count) for index in range(count)]


def rough_mixtures(samples: Samples, phases: int) -> Iterator[Candidate]:
    """A few mixtures with at most this many phases, at a small part of the cost of a search."""
    strata = samples.strata
    yield _trial(samples, [1] * phases, spread_start(strata, phases))
    for count in range(2, min(phases, 5)):
        even = _even(phases, count)
        starts = quantile_start(strata, even), spread_start(strata, count)
        trials = (_settled(samples, _trial(samples, even, start), phases) for start in starts)
        yield max(trials, key=_likelihood)


def search_orders(samples: Samples, phases: int) -> Candidate:
    """The best mixture found with at most this many phases, not yet run to convergence."""
    strata, leaders = samples.strata, list[Candidate]()
    for count in range(1, min(phases, _MOST_BRANCHES) + 1):
        even = _even(phases, count)
        trials = [
            _trial(samples, even, quantile_start(strata, even)),
            _trial(samples, [1] * count, spread_start(strata, count)),
        ]
        if 1 < count < phases:
            # One tall peak among broad branches, at each of three places.
            for peak in {0, count // 2, count - 1}:
                orders = [1 + (phases - count) * (index == peak) for index in range(count)]
                trials.append(_trial(samples, orders, quantile_start(strata, [1] * count)))
        leaders.append(max((_settled(samples, each, phases) for each in trials), key=_likelihood))

    def merit(candidate: Candidate) -> float:
        price = max(math.log(len(samples.values) + 1) / len(samples.values), _GAIN)
        return _likelihood(candidate) - min(price, 10 * _GAIN) * candidate[0].count

    finalists = sorted(leaders, key=merit)[-3:]
    return max((_climbed(samples, each, phases) for each in finalists), key=merit)
