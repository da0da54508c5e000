"""Mixtures of exponentials by EM (Sadre 2006, sections 4.3 to 4.5)."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._memory import within_memory
from qcore.fit.acceleration import Run, stopping_rule
from qcore.fit.branches import MAX_EM_PHASES, Mixture, on_all, on_strata, spread_start
from qcore.fit.result import Fit
from qcore.fit.samples import Samples, Strata, prepare
from qcore.processes import HyperExponential

METHODS = ("auto", "full", "stratified", "divide-and-conquer")
_SHORT_TRACE = 2_000
_STEPS = 3_000
_WARM_START_TOL = 1e-7
_MOST_AUTOMATIC_PHASES = 20
# However long the trace, a phase that gains less than this for each sample is not worth having.
_LEAST_GAIN = 2e-4
_PARTITION_SCV = 1.35**2


@within_memory
def hyperexponential(
    values: ArrayLike,
    phases: int | None = None,
    *,
    method: str = "auto",
    tol: float = 1e-7,
    max_iter: int = _STEPS,
    workers: int | None = None,
) -> Fit:
    """Fit the mixture of exponentials under which the values are most likely. It has their mean.

    It suits values with an SCV above 1 and a falling density.

    Parameters
    ----------
    values : array_like or Trace
        Independent times, none negative.
    phases : int, optional
        The number of exponentials. By default they are added while they pay for themselves.
    method : {"auto", "stratified", "full", "divide-and-conquer"}, default "auto"
        ``"stratified"`` makes one pass over the values, and runs EM on a few hundred weighted
        points. ``"full"`` goes on from there over every value. ``"divide-and-conquer"`` fits ranges
        of the values apart, and then together. ``"auto"`` is full up to 2,000 values, and else
        stratified.
    tol : float, default 1e-7
        EM stops when the mean log-likelihood gains at most this.
    max_iter : int, default 3000
        The most EM steps.
    workers : int, optional
        The threads of ``"full"``. The default is one for each core.

    Returns
    -------
    Fit
        Its ``process`` is a `HyperExponential`.

    Raises
    ------
    ModelError
        If a value is negative or not finite, or all are 0.

    Examples
    --------
    >>> import qcore as qc
    >>> values = qc.HyperExponential([0.9, 0.1], [10, 0.1]).sample(100_000, rng=1)
    >>> qc.fit.hyperexponential(values).process.probabilities.round(2)
    array([0.9, 0.1])
    """
    method = check.choice(method, "method", METHODS)
    tol, max_iter = stopping_rule(tol, max_iter)
    if phases is not None:
        phases = check.count(phases, "phases", most=MAX_EM_PHASES)
    if workers is None:
        workers = os.cpu_count() or 1
    workers = check.count(workers, "workers", most=check.MAX_WORKERS)
    samples = prepare(values)
    if method == "auto":
        method = "full" if len(samples.values) <= _SHORT_TRACE else "stratified"

    if method == "divide-and-conquer":
        run = _divide_and_conquer(samples, phases, tol, max_iter)
    elif method == "full":
        run = _fit_strata(samples, samples.strata, phases, _WARM_START_TOL, _STEPS)
    else:
        run = _fit_strata(samples, samples.strata, phases, tol, max_iter)
    mixture = Mixture([1] * (len(run.parameters) // 2), samples.shortest)
    if method == "full":
        run = _fit_all(samples, mixture, run, tol, max_iter, workers)
    else:
        likelihood = mixture.expect(on_strata(samples.fine_strata), run.parameters)[0]
        run = replace(run, likelihood=likelihood)

    means = mixture.means(run.parameters) * samples.mean
    order = np.argsort(means)
    law = HyperExponential(mixture.weights(run.parameters)[order], 1 / means[order])
    notes = _shape_notes(samples.strata)
    return samples.result("hyperexponential", law, run, *notes, parameters=2 * mixture.count - 1)


def _shape_notes(strata: Strata) -> list[str]:
    scv = strata.weights @ (strata.points - 1) ** 2
    if scv >= 0.9:
        return []
    return [f"the values have SCV {scv:.3g}, but this family cannot go below 1; fit a hyper-Erlang"]


def _fit_all(
    samples: Samples, mixture: Mixture, start: Run, tol: float, max_iter: int, workers: int
) -> Run:
    with ThreadPoolExecutor(workers) as pool:
        threaded = workers > 1 and len(samples.values) > 100_000
        expectation = on_all(samples, pool.map if threaded else map)
        return mixture.fit(expectation, start.parameters, tol, max_iter)


def _fit_strata(
    samples: Samples, strata: Strata, phases: int | None, tol: float, max_iter: int
) -> Run:
    def fit(count: int) -> Run:
        mixture = Mixture([1] * count, samples.shortest)
        return mixture.fit(on_strata(strata), spread_start(strata, count), tol, max_iter)

    if phases is not None:
        return fit(phases)
    # The Bayesian information criterion charges log n for a phase's two parameters.
    size = len(samples.values)
    price = max(math.log(size + 1) / size, _LEAST_GAIN)
    best, chosen = fit(1), 1
    for count in range(2, _MOST_AUTOMATIC_PHASES + 1):
        run = fit(count)
        if run.likelihood - best.likelihood > price * (count - chosen):
            best, chosen = run, count
        elif count >= chosen + 2:
            break
    return best


def _partitions(strata: Strata, most: int) -> list[slice]:
    """Ranges of the sorted data, each ending where its SCV first passes the threshold."""
    cuts = [0]
    while len(cuts) < most:
        points, weights = strata.points[cuts[-1] :], strata.weights[cuts[-1] :]
        mass, first, second = (np.cumsum(weights * points**k) for k in range(3))
        beyond = np.flatnonzero((second * mass > (1 + _PARTITION_SCV) * first**2)[:-1])
        if not len(beyond):
            break
        cuts.append(cuts[-1] + int(beyond[0]) + 1)
    return [slice(start, stop) for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]


def _divide_and_conquer(samples: Samples, phases: int | None, tol: float, max_iter: int) -> Run:
    """Riska, Diev and Smirni (2004): the tail gets its own phases, however rare it is."""
    strata = samples.strata
    ranges = _partitions(strata, phases or _MOST_AUTOMATIC_PHASES // 4)
    log_means, roots = [], []
    for index, part in enumerate(ranges):
        mass = strata.weights[part].sum()
        share = phases and phases // len(ranges) + (index < phases % len(ranges))
        inside = Strata(strata.points[part], strata.weights[part] / mass)
        run = _fit_strata(samples, inside, share, _WARM_START_TOL, _STEPS)
        own_means, own_roots = np.split(run.parameters, 2)
        log_means.append(own_means)
        roots.append(own_roots * math.sqrt(mass))
    # Every exponential starts at 0, so each range's phases spill into the ranges below it.
    # EM on all strata, which the published method does without, takes that bias out.
    start = np.concatenate(log_means + roots)
    mixture = Mixture([1] * (len(start) // 2), samples.shortest)
    return mixture.fit(on_strata(strata), start, tol, max_iter)
