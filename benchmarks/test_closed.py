import numpy as np
import pytest

import qcore as qc
from benchmarks.closed_networks import SCVS, SHAPES, closed_network, hard_network
from benchmarks.timing import best_time, duration, in_turns, versus
from tests.published import CASES, network

TOPIC = "Closed networks and exact chains"


def simulation(net, completions=200_000):
    return qc.simulate(net, completions=completions * len(net.stations), seed=1, progress=False)


def solving_and_simulating(nets):
    return in_turns(lambda: [*map(qc.solve, nets)], lambda: [*map(simulation, nets)], rounds=4)


def means(result):
    return np.array([station.mean_jobs for station in result.stations.values()])


def test_hundred_stations(benchmark, figure):
    net = closed_network(1, stations=100, population=1000)
    benchmark.pedantic(qc.solve, (net,), rounds=5, warmup_rounds=1)
    ours, theirs = benchmark.stats["min"], best_time(lambda: simulation(net))
    name = "100 stations and 1,000 jobs, against simulating 200,000 completions a station"
    figure(name, theirs / ours, at_least=10, detail=versus(ours, theirs))


def test_unseen_networks(figure):
    nets = [closed_network(10**6 + k, lightest=0.7) for k in range(40)]
    results, (ours, theirs) = list(map(qc.solve, nets)), solving_and_simulating(nets)
    pairs = zip(results, nets, strict=True)
    errors = np.concatenate([abs(means(r) / means(simulation(n, 10**6)) - 1) for r, n in pairs])
    detail = f"{len(errors)} stations; the reference is a simulation, whose noise is included"
    name = "40 random closed networks"
    figure(f"{name}: mean error", 100 * errors.mean(), unit="%", at_most=3, detail=detail)
    figure(f"{name}: worst error", 100 * errors.max(), unit="%", at_most=15)
    figure(f"{name}, against simulating", theirs / ours, at_least=1, detail=versus(ours, theirs))


@pytest.mark.parametrize("laws", SCVS)
def test_hard_networks(figure, laws):
    # Seeds below 100 were used in designing the method.
    nets = [hard_network(100 + k, shape, laws) for k in range(5) for shape in SHAPES]
    results, (ours, theirs) = list(map(qc.solve, nets)), solving_and_simulating(nets)
    true = np.concatenate([means(simulation(net, 3 * 10**6)) for net in nets])
    errors = abs(np.concatenate([means(result) for result in results]) / true - 1)[true > 0.01]
    name = f"20 closed networks with {laws} service"
    detail = f"worst {errors.max():.0%}; the reference is a simulation, whose noise is included"
    figure(f"{name}: mean error", 100 * errors.mean(), unit="%", detail=detail)
    figure(f"{name}, against simulating", theirs / ours, at_least=1, detail=versus(ours, theirs))


def test_product_form(benchmark, figure):
    net = closed_network(1, stations=100, population=10_000, servers=(1, 1, 4, 32))
    for name in list(net.stations):
        net.update_station(name, service={"mean": net.stations[name].service.mean})
    benchmark.pedantic(qc.solve, (net, "mva"), rounds=5)
    figure("`mva`, 100 stations and 10,000 jobs", 1e3 * benchmark.stats["min"], unit=" ms")


def test_whole_chain(benchmark, figure):
    net = network(CASES["sadre2006-6.3"]["model"])
    result = benchmark.pedantic(qc.solve, (net, "exact"), rounds=2)
    small = network(CASES["sadre2006-7.3-distinct"]["model"])
    detail = (
        f"error bound {result.residual:.0e}; "
        f"1,602 states take {duration(best_time(lambda: qc.solve(small, 'exact')))}"
    )
    figure("`exact`, 265,302 states", benchmark.stats["min"], unit=" s", detail=detail)
