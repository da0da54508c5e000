"""Fitting against line-solver's ports of BuTools, NumPy's sort, and a plain NumPy EM step."""

import time
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import qcore as qc
from benchmarks.timing import best_time, versus

TOPIC = "Fitting"
PEER = "line_solver.lib.thirdparty.butools.fitting"
WEIBULL = qc.Weibull(mean=1e4, scv=10)
LOGNORMAL = stats.lognorm(0.8)
# The peer's MAP EM takes over a minute. Stopping it early can only understate the ratio.
PEER_MAP_STEPS = 6


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def run(benchmark, function, rounds=5):
    result = benchmark.pedantic(function, rounds=rounds, warmup_rounds=1)
    return benchmark.stats["min"], result


def test_ten_phases_against_gfit(benchmark, figure):
    peer = pytest.importorskip(f"{PEER}.gfit")
    values = WEIBULL.sample(10**6, rng=1)
    ours, fit = run(benchmark, lambda: qc.fit.hyperexponential(values, phases=10))
    theirs, found = timed(lambda: peer.PHFromTrace(values, [1] * 10))
    own = np.log(WEIBULL.pdf(values)).mean()
    name = "Ten phases on 1e6 Weibull samples"
    figure(f"{name}, against G-FIT", theirs / ours, at_least=500, detail=versus(ours, theirs))
    figure(
        f"{name}: mean log-likelihood below the Weibull's",
        own - fit.mean_log_likelihood,
        unit="",
        at_most=0.002,
        detail=f"G-FIT: {own - found[-1]:.3g}",
    )


def test_ten_million_samples_against_sorting(benchmark, figure):
    values = WEIBULL.sample(10**7, rng=1)
    ours, _ = run(benchmark, lambda: qc.fit.hyperexponential(values, phases=10), rounds=3)
    sorting = best_time(lambda: np.sort(values), least=2)
    tracemalloc.start()
    qc.fit.hyperexponential(values, phases=10)
    copies = tracemalloc.get_traced_memory()[1] / values.nbytes
    tracemalloc.stop()
    name = "Ten phases on 1e7 samples"
    figure(f"{name}: time over np.sort's", ours / sorting, at_most=3, detail=versus(ours, sorting))
    figure(f"{name}: extra memory", copies, unit=" copies", at_most=1)


def test_coxian_against_sorting(benchmark, figure):
    values, fresh = LOGNORMAL.rvs((2, 10**6), random_state=1)
    ours, fit = run(benchmark, lambda: qc.fit.coxian(values, phases=8))
    sorting = best_time(lambda: np.sort(values), least=5)
    name = "Eight Coxian phases on 1e6 lognormal samples"
    figure(f"{name}: time over np.sort's", ours / sorting, at_most=20, detail=versus(ours, sorting))
    figure(
        f"{name}: mean log-likelihood of fresh samples below the lognormal's",
        LOGNORMAL.logpdf(fresh).mean() - fit.score(fresh),
        unit="",
        at_most=0.001,
    )


@pytest.mark.parametrize(
    ("ours", "theirs", "bound"),
    [("pdf", "pdf", {"at_most": 10}), ("cdf", "cdf", {}), ("quantile", "ppf", {})],
)
def test_a_phase_type_law_against_scipys_lognormal(benchmark, figure, ours, theirs, bound):
    values = LOGNORMAL.rvs(10**6, random_state=1)
    law = qc.fit.coxian(values, phases=8).process
    points = LOGNORMAL.cdf(values) if ours == "quantile" else values
    seconds, _ = run(benchmark, lambda: getattr(law, ours)(points))
    peer = best_time(lambda: getattr(LOGNORMAL, theirs)(points), least=5)
    name = f"`{ours}` of eight phases at 1e6 points: time over SciPy's lognormal's"
    figure(name, seconds / peer, detail=versus(seconds, peer), **bound)


def test_simulating_a_scipy_law(benchmark, figure):
    def simulation(service):
        network = qc.Network()
        network.add_station("a", arrivals={"rate": 0.4}, service=service)
        return lambda: qc.simulate(network, completions=3_000_000, seed=1, workers=1)

    ours, _ = run(benchmark, simulation(stats.lognorm(0.8, loc=0.1)), rounds=3)
    built_in = best_time(simulation(qc.Lognormal(mean=1.5, scv=0.8)), least=3)
    name = "Simulating a shifted SciPy lognormal: time over the built-in lognormal's"
    figure(name, ours / built_in, at_most=1.5, detail=versus(ours, built_in))


def numpy_step(values, weights, rates):
    joint = (weights * rates)[:, None] * np.exp(-rates[:, None] * values)
    total = joint.sum(axis=0)
    joint /= total
    visits = joint.sum(axis=1)
    return np.log(total).mean(), visits / len(values), visits / (joint @ values)


def test_full_step_against_numpy(benchmark, figure):
    values = WEIBULL.sample(10**6, rng=1)
    options = {"method": "full", "tol": 0, "max_iter": 22, "workers": 1}
    total, fit = run(benchmark, lambda: qc.fit.hyperexponential(values, 10, **options), rounds=2)
    ours = total / fit.iterations
    plain = best_time(lambda: numpy_step(values, fit.process.alpha, fit.process.rates), least=3)
    name = "An EM step on all 1e6 samples, one thread, against NumPy"
    figure(name, plain / ours, at_least=3, detail=versus(ours, plain))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_three_state_map_against_butools(benchmark, figure):
    peer = pytest.importorskip(f"{PEER}.spemfit")
    source = qc.MMPP([[-0.02, 0.01, 0.01], [0.05, -0.1, 0.05], [0.1, 0.1, -0.2]], [0.3, 2, 10])
    values = source.sample(10**5, rng=1)
    ours, fit = run(benchmark, lambda: qc.fit.markovian_arrivals(values, states=3))
    theirs, found = timed(lambda: peer.MAPFromTrace(values, [1, 1, 1], maxIter=PEER_MAP_STEPS))
    name = "Three-state MAP on 1e5 samples"
    detail = f"{versus(ours, theirs)} for the peer's first {PEER_MAP_STEPS} steps"
    figure(f"{name}, against BuTools", theirs / ours, at_least=100, detail=detail)
    lead = fit.mean_log_likelihood - found[-1]
    figure(f"{name}: mean log-likelihood above the peer's", lead, unit="", at_least=0)


def test_profile_fit(benchmark, figure):
    rng = np.random.default_rng(1)

    def fresh():  # a fit is remembered, so each round needs its own trace
        return (rng.exponential(np.repeat(rng.lognormal(0, 1, 1000), 100)),), {}

    fit = benchmark.pedantic(qc.fit.time_scales, setup=fresh, rounds=2)
    seconds = benchmark.stats["mean"]
    detail = f"{fit.process.phases} states, misfit {fit.misfit:.1%}"
    figure("A MAP with the profile of 1e5 gaps", seconds, unit=" s", detail=detail)
