"""Users run with the BLAS libraries' default threads, which must not slow anything down."""

import pytest
from threadpoolctl import threadpool_limits

import qcore as qc
from benchmarks.accuracy import read_cases
from benchmarks.timing import best_time

TOPIC = "Default BLAS threads"


def workloads():
    large = qc.example("generated", stations=1000)
    corpus = [qc.Network.from_dict(case["model"]) for case in read_cases()]
    samples = qc.Weibull(mean=1e4, scv=10).sample(10**6, 1)
    source = qc.merge(*[qc.MMPP([[-0.1, 0.1], [0.2, -0.2]], [0.2, 0.5])] * 2)
    service, small = qc.Erlang(5, rate=1), qc.example("feedback")
    queue = qc.solve_queue(source, service)
    return {
        "the corpus": lambda: [qc.solve(network) for network in corpus],
        "multiscale": lambda: qc.solve(large),
        "fifiqueues": lambda: qc.solve(large, "fifiqueues"),
        "solve_queue": lambda: qc.solve_queue(source, service, 20_000),
        "several servers": lambda: qc.solve_queue(source, service.scaled(rate=0.25), 50, 4),
        "a departure model": lambda: qc.departures.truncated(queue, 200).autocorrelation([1, 10]),
        "EM": lambda: qc.fit.hyperexponential(samples, 10),
        "MAP EM": lambda: qc.fit.markovian_arrivals(samples[:20_000], 3),
        "simulate": lambda: qc.simulate(small, completions=10**6, seed=1, progress=False),
    }


@pytest.mark.default_threads
def test_default_threads(benchmark, figure):
    ratios = {}

    def measure():
        for name, work in workloads().items():
            free, limited = [], []
            for _ in range(4):
                free.append(best_time(work, budget=0.1))
                with threadpool_limits(1):
                    limited.append(best_time(work, budget=0.1))
            ratios[name] = min(free) / min(limited)

    benchmark.pedantic(measure, rounds=1)
    worst = max(ratios, key=ratios.get)
    name = f"Default threads against one, the worst of {len(ratios)} jobs outside `qc.qbd`"
    figure(name, ratios[worst], at_most=1.2, detail=worst)
