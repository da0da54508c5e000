import time

import numpy as np
import pytest

import qcore as qc
from benchmarks.closed_class_networks import FAMILIES, closed_classes
from benchmarks.closed_classes import UNSEEN, scores, simulated
from benchmarks.timing import best_time, versus

TOPIC = "Closed networks with classes"


def ring(demands, jobs):
    """Shared servers, with a row of demands for each."""
    net = qc.Network()
    for c in range(demands.shape[1]):
        net.add_class(f"c{c}", population=jobs)
    for i, row in enumerate(demands.tolist()):
        own = {f"c{c}": {"service": {"mean": mean}} for c, mean in enumerate(row)}
        net.add_station(
            f"s{i}", discipline="ps", routes={f"s{(i + 1) % len(demands)}": 1}, classes=own
        )
    return net


def test_exact_against_line_solver(benchmark, figure):
    pfqn = pytest.importorskip("line_solver.api.pfqn.mva")
    demands = np.random.default_rng(1).uniform(0.1, 1, (10, 4))
    result = benchmark.pedantic(qc.solve, setup=lambda: ((ring(demands, 20), "mva"), {}), rounds=9)
    start = time.perf_counter()
    found = pfqn.pfqn_mva(demands, np.full(4, 20))
    ours, theirs = benchmark.stats["min"], time.perf_counter() - start
    jobs = [[x.mean_jobs for x in each.classes.values()] for each in result.stations.values()]
    assert np.array(jobs) == pytest.approx(found[2], rel=1e-9)
    name = "Exact `mva` against line-solver's, 4 classes of 20 jobs on 10 stations"
    figure(name, theirs / ours, at_least=300, detail=versus(ours, theirs))


def test_linearizer(benchmark, figure):
    net = ring(np.random.default_rng(1).uniform(0.1, 1, (100, 20)), 20)
    benchmark.pedantic(qc.solve, (net, "mva"), rounds=3)
    figure("`mva`, 20 classes of 20 jobs on 100 stations", 1e3 * benchmark.stats["min"], unit=" ms")


def test_without_product_form(benchmark, figure):
    nets = [qc.Network.from_dict(closed_classes(s, f)) for s in UNSEEN[:3] for f in FAMILIES]
    benchmark.pedantic(lambda: [qc.solve(net, "marie") for net in nets], rounds=3)

    def simulate():
        for net in nets:
            qc.simulate(net, completions=200_000 * len(net.stations), seed=1, progress=False)

    ours, theirs = benchmark.stats["min"], best_time(simulate)
    name = f"`marie`, {len(nets)} networks, against simulating 200,000 completions a station"
    figure(name, theirs / ours, at_least=3, detail=versus(ours, theirs))
    cases = list(simulated(UNSEEN))
    errors = scores(case for case in cases if case[0] == "rings")["mean_jobs"][0]
    figure("Rings of classes: mean error", 100 * errors.mean(), unit="%", at_most=3)
    figure("Rings of classes: worst error", 100 * errors.max(), unit="%", at_most=25)
    errors, _, inside = scores(cases)["mean_jobs"]
    figure(f"{len(cases)} networks of all kinds: mean error", 100 * errors.mean(), unit="%")
    figure("The same: true values inside", 100 * inside.mean(), unit="%", at_least=90)
