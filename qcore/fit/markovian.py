"""MAPs by EM: Erlang branches chosen by a hidden Markov chain (Okamura and Dohi 2009)."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import dense, em
from qcore._memory import within_memory
from qcore.fit.acceleration import Run, maximise, stopping_rule
from qcore.fit.branches import Branches, quantile_start, spread_start
from qcore.fit.erlang_mixtures import search_orders
from qcore.fit.result import Fit
from qcore.fit.samples import Samples, prepare
from qcore.processes import MAP

MAX_EM_STATES = 64
# Numbers stored by one forward-backward pass. A longer trace is smoothed piece by piece.
_WORK = 1 << 20
# Starts are compared on a few stretches of the trace.
_STRETCHES, _STRETCH = 8, 512
_TRIAL_TOL, _TRIAL_ITERATIONS = 1e-4, 25
# Starts this close on the stretches are told apart on the whole trace.
_CLOSE = 0.01
_LEAST_MOVE = 1e-14


class Chain(Branches):
    """The parameters are the branches' log-means, then the roots of the flows between them."""

    def transitions(self, parameters: Array) -> Array:
        flows = parameters[self.count :].reshape(self.count, -1) ** 2 + 1e-200
        P = flows / flows.sum(axis=1, keepdims=True) + _LEAST_MOVE
        return P / P.sum(axis=1, keepdims=True)

    def step(
        self, values: Array, scale: float, work: Array, parameters: Array
    ) -> tuple[float, Array]:
        table, P = self.table(parameters[: self.count]), self.transitions(parameters)
        ahead = dense.stationary(P)
        assert ahead is not None  # P has no zeros
        piece = _WORK // self.count
        passes = [
            em.chain_step(values[start : start + piece], scale, table, P, ahead, work)
            for start in range(0, len(values), piece)
        ]
        likelihoods, totals, moves, ends = zip(*passes, strict=True)
        # Joining the pieces in a ring balances the flows. That keeps the mean, and keeps a
        # regime from being left for good just because the trace ends in another.
        joins = (np.outer(ends[index - 1][1], ends[index][0]) for index in range(len(ends)))
        flows = (sum(moves) + sum(joins)) / len(values)
        update = np.concatenate(
            [self.log_means(np.sum(totals, axis=0) + 1e-200), np.sqrt(flows).ravel()]
        )
        return sum(likelihoods) / len(values), update

    def fit(self, values: Array, mean: float, start: Array, tol: float, max_iter: int) -> Run:
        work = em.chain_work(min(len(values), _WORK // self.count), self.count)
        return maximise(partial(self.step, values, 1 / mean, work), start, tol, max_iter)

    def process(self, parameters: Array, mean: float) -> MAP:
        D0, first, last = self.generator(np.exp(parameters[: self.count]) * mean)
        D1 = np.zeros_like(D0)
        D1[np.ix_(last, first)] = -D0[last, last][:, None] * self.transitions(parameters)
        return MAP(D0, D1)


@within_memory
def markovian_arrivals(
    values: ArrayLike, states: int = 3, *, tol: float = 1e-6, max_iter: int = 1000
) -> Fit:
    """Fit the MAP under which a sequence is most likely. It has the sequence's mean.

    The states are shared among Erlang branches, and a Markov chain picks the branch of each gap.
    Likelihood favours short time scales, so to predict a queue use `time_scales`.

    Parameters
    ----------
    values : array_like or Trace
        Consecutive gaps, none negative.
    states : int, default 3
        The MAP's number of states, at most 64.
    tol : float, default 1e-6
        EM stops when the mean log-likelihood gains at most this.
    max_iter : int, default 1000
        The most EM steps.

    Returns
    -------
    Fit
        Its ``process`` is a `MAP`.

    Raises
    ------
    ModelError
        If a value is negative or not finite, or all are 0.

    Examples
    --------
    >>> import numpy as np
    >>> import qcore as qc
    >>> truth = qc.MAP([[-10.0, 0.0], [0.0, -1.0]], [[9.9, 0.1], [0.01, 0.99]])
    >>> fit = qc.fit.markovian_arrivals(truth.sample(50_000, rng=1), states=2)
    >>> np.sort(-np.diag(fit.process.D0)).round(0)
    array([ 1., 10.])
    """
    states = check.count(states, "states", most=MAX_EM_STATES)
    tol, max_iter = stopping_rule(tol, max_iter)
    samples = prepare(values)
    chain, start = _best_start(samples, states)
    run = chain.fit(samples.values, samples.mean, start, tol, max_iter)
    process = chain.process(run.parameters, samples.mean)
    # Each branch has a mean, an order, and a row of probabilities; the orders' sum is given.
    searched = chain.count - 1 if chain.count < states else 0
    return samples.result("map", process, run, parameters=chain.count**2 + searched)


def _with_memory(mixture: Array, stay: float) -> Array:
    """A chain's parameters from a mixture's: the branch is drawn afresh, unless it stays."""
    log_means, roots = np.split(mixture, 2)
    weights = roots**2 / (roots @ roots)
    flows = stay * np.diag(weights) + (1 - stay) * np.outer(weights, weights)
    return np.concatenate([log_means, np.sqrt(flows).ravel()])


def _starts(samples: Samples, states: int) -> Iterator[tuple[list[int], Array]]:
    strata = samples.strata
    for stay in (0.2, 0.9):
        yield [1] * states, _with_memory(spread_start(strata, states), stay)
    yield [1] * states, _with_memory(quantile_start(strata, [1] * states), 0.7)
    for count in sorted({1, 2, 3, 4, states // 3, states // 2, states - 1} & set(range(1, states))):
        even = [states // count + (index < states % count) for index in range(count)]
        for orders in dict.fromkeys([tuple(even), tuple(even[::-1])]):
            yield list(orders), _with_memory(quantile_start(strata, [1] * count), 0.5)
    if states > 3:  # with fewer, the loop above has tried every way to share them
        mixture, run = search_orders(samples, states)
        shared = list(mixture.orders)
        if sum(shared) == states:
            yield shared, _with_memory(run.parameters, 0.3)


def _best_start(samples: Samples, states: int) -> tuple[Chain, Array]:
    values = samples.values
    if len(values) > _STRETCHES * _STRETCH * states:
        length = _STRETCH * states // 2
        begins = np.linspace(0, len(values) - length, _STRETCHES).astype(int)
        values = np.concatenate([values[begin : begin + length] for begin in begins])
    trials = []
    for orders, start in _starts(samples, states):
        chain = Chain(orders, samples.shortest)
        trials.append(
            (chain, chain.fit(values, samples.mean, start, _TRIAL_TOL, _TRIAL_ITERATIONS))
        )
    trials.sort(key=lambda trial: -trial[1].likelihood)
    # The stretches may have missed a regime, so no move may start out as impossible.
    rivals: dict[tuple[int, ...], tuple[Chain, Array]] = {}
    for chain, run in trials:
        if run.likelihood > trials[0][1].likelihood - _CLOSE and len(rivals) < 2:
            start = run.parameters.copy()
            start[chain.count :] = np.hypot(start[chain.count :], 1e-3)
            rivals.setdefault(tuple(sorted(chain.orders)), (chain, start))
    if len(rivals) == 1:
        return next(iter(rivals.values()))
    finals = [
        (chain, chain.fit(samples.values, samples.mean, start, _TRIAL_TOL, 1))
        for chain, start in rivals.values()
    ]
    chain, run = max(finals, key=lambda final: final[1].likelihood)
    return chain, run.parameters
