"""Acyclic phase-type laws by EM on strata. Times have mean 1 here.

The parameters are those of the kernel: the log-means of phases in series, slowest first, and the
roots of the probabilities of starting in each.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import acyclic
from qcore._memory import within_memory
from qcore.fit.acceleration import Run, Step, maximise, stopping_rule
from qcore.fit.branches import Mixture
from qcore.fit.erlang_mixtures import rough_mixtures, search_orders
from qcore.fit.result import Fit
from qcore.fit.samples import Samples, Strata, prepare
from qcore.processes import PhaseType

MAX_COXIAN_PHASES = 64
_LONGEST = 1e30
# No start leaves a value more than this many means of its slowest phase out.
_FARTHEST = 1e3
# Starts race in heats: the steps of each, and how many starts go on.
_HEATS = ((16, 5), (46, 2), (91, 1))
_TRIAL_TOL = 1e-7
# More phases can be shared among humps in too many ways to do without a search.
_FEW_PHASES = 8


@within_memory
def coxian(values: ArrayLike, phases: int = 8, *, tol: float = 1e-7, max_iter: int = 3000) -> Fit:
    """Fit the Coxian law under which the values are most likely. It has their mean.

    A Coxian law passes its phases in order, and may end after any of them. Every acyclic phase-type
    law can be written so, mixtures of exponential and Erlang laws included. It suits what those
    miss, such as a hump with a long tail, or times that start well above 0.

    Parameters
    ----------
    values : array_like or Trace
        Independent times, none negative.
    phases : int, default 8
        The number of phases, at most 64. The law's SCV is at least 1 / phases.
    tol : float, default 1e-7
        EM stops when the mean log-likelihood gains at most this.
    max_iter : int, default 3000
        The most EM steps.

    Returns
    -------
    Fit
        Its ``process`` is a `PhaseType` that starts in its first phase, which is the fastest.

    Raises
    ------
    ModelError
        If a value is negative or not finite, or all are 0.

    Examples
    --------
    >>> import qcore as qc
    >>> fit = qc.fit.coxian(qc.Lognormal(mean=1, scv=0.9).sample(20_000, rng=1), phases=5)
    >>> fit.parameters, round(fit.process.quantile(0.5), 1)
    (9, 0.7)
    """
    phases = check.count(phases, "phases", most=MAX_COXIAN_PHASES)
    tol, max_iter = stopping_rule(tol, max_iter)
    samples = prepare(values)
    step = _step_on(samples, samples.strata)
    run = maximise(step, _best_start(samples, step, phases), tol, max_iter)
    likelihood = _step_on(samples, samples.fine_strata)(run.parameters)[0]
    law = _law(run.parameters, samples.mean)
    run = replace(run, likelihood=likelihood)
    notes = _shape_notes(samples.scv, phases)
    return samples.result("coxian", law, run, *notes, parameters=2 * phases - 1)


def _shape_notes(scv: float, phases: int) -> list[str]:
    if scv * phases >= 0.8:
        return []
    return [
        f"the values have SCV {scv:.3g}, but {phases} phase(s) cannot go below {1 / phases:.3g}"
    ]


def _step_on(samples: Samples, strata: Strata) -> Step:
    points, weights, shortest = strata.points, strata.weights, samples.shortest
    return lambda parameters: acyclic.step(points, weights, parameters, shortest, _LONGEST)


def _start(strata: Strata, phases: int, delay: int, level: float) -> Array:
    """An Erlang of ``delay`` phases up to the quantile ``level``, and ever slower ones beyond."""
    slow = phases - delay
    low, high = strata.quantile([level, 1 - 0.1 / (slow + 1) ** 2])
    # The mean time to the end from each phase, last phase first.
    ahead = np.append(
        np.arange(1, delay) * low / delay, np.geomspace(low, max(high, 1.5 * low), slow + 1)
    )
    means = np.diff(ahead, prepend=0)
    means[-1] = max(means[-1], strata.points[-1] / _FARTHEST)
    nearest = np.searchsorted(np.sqrt(ahead[1:] * ahead[:-1]), strata.points)
    weights = np.bincount(nearest, strata.weights, phases) + 0.01 / phases
    return np.concatenate([np.log(means[::-1]), np.sqrt(weights[::-1])])


def _from_mixture(mixture: Mixture, parameters: Array, phases: int) -> Array:
    """The same law in series. Every phase gets some weight, since EM keeps a zero."""
    orders = np.array(mixture.orders)
    rates = np.repeat(orders / mixture.means(parameters), orders)
    rates = np.append(rates, rates.max() * 2.0 ** np.arange(1, 1 + phases - len(rates)))
    weights = np.full(phases, 1e-3 / phases)
    for end, order, weight in zip(
        orders.cumsum(), orders, mixture.weights(parameters), strict=True
    ):
        start = np.zeros(phases)
        start[-order] = weight
        acyclic.canonical(start, np.roll(rates, -end))
        weights += start
    return np.concatenate([-np.log(np.sort(rates)), np.sqrt(weights)])


def _starts(samples: Samples, phases: int) -> Iterator[Array]:
    """One hump with a tail, in several proportions; and mixtures, which find several humps."""
    strata, shares = samples.strata, (0.25, 0.5, 0.75)
    delays = {1, max(phases - 1, 1), phases, *(math.ceil(share * phases) for share in shares)}
    yield _start(strata, phases, 1, 0.3 / phases**1.5)
    for delay in sorted(delays):
        yield _start(strata, phases, delay, 0.5 if delay == phases else 0.2)
    searched = [search_orders(samples, phases)] if phases > _FEW_PHASES else []
    for mixture, run in (*rough_mixtures(samples, phases), *searched):
        yield _from_mixture(mixture, run.parameters, phases)


def _likelihood(run: Run) -> float:
    return run.likelihood if math.isfinite(run.likelihood) else -math.inf


def _best_start(samples: Samples, step: Step, phases: int) -> Array:
    starts = list(_starts(samples, phases))
    for steps, kept in _HEATS:
        runs = sorted((maximise(step, each, _TRIAL_TOL, steps) for each in starts), key=_likelihood)
        starts = [run.parameters for run in runs[-kept:]]
    return starts[0]


def _law(parameters: Array, mean: float) -> PhaseType:
    """The phases in reverse, so that all times share their start, and differ in where they end."""
    log_means, roots = (part[::-1] for part in np.split(parameters, 2))
    ends = roots**2 + 1e-100
    reached = np.cumsum(ends[::-1])[::-1]
    means = np.exp(log_means)
    rates = (reached @ means) / (reached[0] * mean) / means
    T = np.diag(rates[:-1] * (reached[1:] / reached[:-1]), 1) - np.diag(rates)
    return PhaseType(np.eye(len(T))[0], T)
