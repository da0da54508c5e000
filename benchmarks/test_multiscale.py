import numpy as np
import pytest
from scipy import sparse

import qcore as qc
from benchmarks.accuracy import FIELD, read_cases
from benchmarks.baseline import against_baseline, memory_against_baseline
from benchmarks.timing import best_time, in_turns, peak_memory, versus

TOPIC = "The default method"
COMPLETIONS = 200_000


def simulation_time(network):
    completions = COMPLETIONS * len(network.stations)
    return best_time(
        lambda: qc.simulate(network, completions=completions, seed=1, progress=False), budget=0
    )


def generated(stations, *, feedback=False, unlimited=False):
    network = qc.example("generated", stations=stations, feedback=feedback)
    for name in network.stations if unlimited else ():
        network.update_station(name, capacity=None)
    network.validate()
    return network


@pytest.mark.parametrize(
    ("name", "options", "target"),
    [
        ("feed-forward", {}, 50),
        ("with feedback", {"feedback": True}, 15),
        ("feed-forward, no capacities", {"unlimited": True}, None),
    ],
)
def test_against_simulation(benchmark, figure, name, options, target):
    network = generated(1000, **options)
    assert benchmark.pedantic(qc.solve, (network,), rounds=5).method == "multiscale"
    ours, baseline = benchmark.stats["min"], simulation_time(network)
    figure(
        f"1,000 stations, {name}, against simulating {COMPLETIONS:,} completions a station",
        baseline / ours,
        at_least=target,
        detail=versus(ours, baseline),
    )


@pytest.mark.parametrize(("name", "feedback"), [("feed-forward", False), ("with feedback", True)])
def test_scaling(figure, name, feedback):
    small, large = (generated(count, feedback=feedback) for count in (1000, 10_000))
    ours, baseline = in_turns(lambda: qc.solve(large), lambda: qc.solve(small))
    label = f"10,000 stations against 1,000, {name}"
    figure(f"{label}: time", ours / baseline, at_most=12, detail=versus(ours, baseline))
    peaks = peak_memory(lambda: qc.solve(large)), peak_memory(lambda: qc.solve(small))
    sizes = " against ".join(f"{peak / 1e6:.1f} MB" for peak in peaks)
    figure(f"{label}: memory", peaks[0] / peaks[1], at_most=12, detail=sizes)


@pytest.mark.parametrize(
    ("name", "example", "rounds"),
    [
        ("1,000 stations, feed-forward", '"generated", stations=1000', 15),
        ("1,000 stations, with feedback", '"generated", stations=1000, feedback=True', 15),
    ],
)
def test_against_an_earlier_build(figure, name, example, rounds):
    now, before = against_baseline(f"network = qc.example({example})", "qc.solve(network)", rounds)
    detail = versus(now, before)
    figure(f"{name}, faster than the baseline build", before / now, at_least=3, detail=detail)


@pytest.mark.parametrize(
    ("name", "solves", "target"),
    [("20 solves in a row", 20, 3), ("one solve, just after another process ran", 1, None)],
)
def test_a_small_loop_against_an_earlier_build(figure, name, solves, target):
    """Release 1.0 settled it to 1e-4. It now goes to 1e-6, so that results are smooth."""
    set_up = 'network = qc.example("feedback")'
    times = against_baseline(set_up, f"for _ in range({solves}): qc.solve(network)", 200)
    now, before = np.divide(times, solves)
    name = f"The `feedback` example, {name}, faster than the baseline build"
    figure(name, before / now, at_least=target, detail=versus(now, before))


def test_memory_against_an_earlier_build(figure):
    now, before = memory_against_baseline('qc.solve(qc.example("generated", stations=100_000))')
    name = "A process that builds and solves 100,000 stations: memory, over the baseline build's"
    detail = f"{now / 1e6:.0f} MB against {before / 1e6:.0f} MB"
    figure(name, now / before, at_most=0.25, detail=detail)


def random_feedback(count):
    """Each station sends some two thirds of its jobs to two others, anywhere: one large loop."""
    rng, stations = np.random.default_rng(1), np.arange(count)
    targets = (stations + rng.integers(1, count, (2, count))) % count
    links = rng.uniform(0.2, 0.45, 2 * count), (np.tile(stations, 2), targets.ravel())
    routing = sparse.csr_array(links, shape=(count, count))
    fed = (rng.random(count) < 0.1) | (routing.sum(axis=0) == 0)
    flows = arrivals = fed * rng.uniform(0.5, 1.5, count)
    for _ in range(100):
        flows = arrivals + flows @ routing
    return qc.Network.from_arrays(
        routing,
        arrivals,
        np.maximum(flows, 1e-3) / rng.uniform(0.5, 0.95, count),
        arrival_scv=rng.choice([0.5, 1, 2, 4], count),
        service_scv=rng.choice([0.25, 0.5, 1, 2, 4], count),
        capacity=rng.integers(5, 41, count),
    )


def test_scaling_of_one_large_loop(figure):
    small, large = random_feedback(10_000), random_feedback(100_000)
    ours, baseline = in_turns(lambda: qc.solve(large), lambda: qc.solve(small), rounds=3)
    name = "Random feedback among 100,000 stations against 10,000: time"
    figure(name, ours / baseline, at_most=12, detail=versus(ours, baseline))


def test_constant_service(figure):
    mild, constant = generated(1000), generated(1000)
    for name, station in mild.stations.items():
        constant.update_station(name, service=qc.Deterministic(station.service.mean))
    assert qc.solve(constant).method == "multiscale"
    ours, baseline = in_turns(lambda: qc.solve(constant), lambda: qc.solve(mild))
    name = "1,000 stations with constant service, against the same with the corpus's laws: time"
    figure(name, ours / baseline, at_most=3, detail=versus(ours, baseline))


@pytest.mark.parametrize(
    "family",
    ["smooth-tandem", "fabric", "retries", "tight-loop", "services", "heavy", "closed-extreme"],
)
def test_field_families(benchmark, figure, family):
    cases = [case for case in read_cases(FIELD) if case["family"] == family]
    networks = [qc.Network.from_dict(case["model"]) for case in cases]
    benchmark.pedantic(lambda: [qc.solve(network) for network in networks], rounds=3)
    ours, baseline = benchmark.stats["min"], sum(map(simulation_time, networks))
    name = f"The field corpus's {family} networks, against that simulation"
    figure(name, baseline / ours, at_least=1, detail=versus(ours, baseline))


def test_several_servers(benchmark, figure):
    cases = [case for case in read_cases() if case["family"] == "multiserver"]
    networks = [qc.Network.from_dict(case["model"]) for case in cases]
    benchmark.pedantic(lambda: [qc.solve(network) for network in networks], rounds=5)
    ours, baseline = benchmark.stats["min"], sum(map(simulation_time, networks))
    name = "The corpus's networks with several servers, against that simulation"
    figure(name, baseline / ours, at_least=1, detail=versus(ours, baseline))


@pytest.mark.parametrize(
    ("name", "feedback", "target"), [("feed-forward", False, 1.7), ("with feedback", True, None)]
)
def test_threads(figure, name, feedback, target):
    network = generated(10_000, feedback=feedback)
    assert qc.solve(network, workers=2).network == qc.solve(network).network
    two, one = (lambda n=n: qc.solve(network, workers=n) for n in (2, 1))
    ours, baseline = in_turns(two, one, rounds=15)
    name = f"Two threads against one, on 10,000 stations, {name}"
    figure(name, baseline / ours, at_least=target, detail=versus(ours, baseline))


def test_threads_on_lines(benchmark, figure):
    network = qc.Network()
    for line in range(100):
        first, second = f"first {line}", f"second {line}"
        service = qc.Erlang(4, rate=1.1)
        network.add_station(second, service=service, capacity=100)
        network.add_station(
            first, arrivals=qc.Erlang(6, rate=1), service=service, capacity=100, routes={second: 1}
        )
    benchmark.pedantic(qc.solve, (network,), {"workers": 2}, rounds=10)
    ours, baseline = benchmark.stats["min"], best_time(lambda: qc.solve(network), least=10)
    name = "Two threads against one, on 100 parallel lines with capacities of 100"
    figure(name, baseline / ours, detail=versus(ours, baseline))
