"""The simulator against its peers, on two threads, and as the network grows."""

import shutil
import subprocess
from pathlib import Path

import pytest

import qcore as qc
from benchmarks import simulator_peers
from benchmarks.timing import best_time, duration, in_turns, versus

TOPIC = "Simulation"
FEEDBACK = qc.example("feedback")
COMPLETIONS = 10**7
HERE = Path(__file__).parent


def simulate(network=FEEDBACK, completions=COMPLETIONS, **options):
    return qc.simulate(network, completions=completions, seed=1, progress=False, **options)


def timed(benchmark, *arguments, **options):
    result = benchmark.pedantic(simulate, arguments, options, rounds=3)
    return result, benchmark.stats.stats.min


def test_one_thread(benchmark, figure):
    _, seconds = timed(benchmark)
    name = "Three queues with feedback: completions a second, one thread"
    figure(name, COMPLETIONS / seconds / 1e6, unit=" million")


@pytest.mark.parametrize(
    ("name", "peer", "completions", "target"),
    [
        ("line-solver's LDES", simulator_peers.ldes, 2_000_000, 10),
        ("SimPy", simulator_peers.simpy, 100_000, 100),
        ("Ciw", simulator_peers.ciw, 30_000, 300),
    ],
    ids=["ldes", "simpy", "ciw"],
)
def test_against_a_peer(benchmark, figure, name, peer, completions, target):
    peer(1_000)
    runs = []
    theirs = best_time(lambda: runs.append(peer(completions)), least=2) / runs[0][0]
    result, seconds = timed(benchmark)
    assert runs[0][1] == pytest.approx(next(iter(result.stations.values())).throughput, rel=0.02)
    ours = seconds / COMPLETIONS
    detail = f"{versus(ours, theirs)} a completion"
    figure(f"Against {name}", theirs / ours, at_least=target, detail=detail)


def test_two_threads(figure):
    runs = (lambda n=n: simulate(completions=2 * COMPLETIONS, workers=n) for n in (1, 2))
    one, two = in_turns(*runs)
    figure("Two threads against one", one / two, at_least=1.7, detail=versus(two, one))


def events(network, result):
    """Completions, and the external arrivals that come with them."""
    arriving = sum(
        station.arrivals.rate for station in network.stations.values() if station.arrivals
    )
    return COMPLETIONS * (1 + arriving / sum(s.throughput for s in result.stations.values()))


def test_cost_of_an_event_in_a_large_network(figure):
    large = qc.example("generated", stations=1000, feedback=True)
    cost, small = in_turns(lambda: simulate(large), simulate)
    cost, small = cost / events(large, simulate(large)), small / events(FEEDBACK, simulate())
    name = "An event at 1,000 stations against one at 3"
    figure(name, cost / small, at_most=2.5, detail=f"{versus(cost, small)}, set-up included")
    set_up = best_time(lambda: simulate(large, 1))
    figure("Set-up and results for 1,000 stations", set_up * 1e3, unit=" ms")


def test_a_compiled_sampler(benchmark, figure):
    network = FEEDBACK.copy()
    sampler = qc.Sampler(lambda rng: rng.gamma(5.0, 1 / 7.5))
    for name in network.stations:
        network.update_station(name, service=sampler)
    _, seconds = timed(benchmark, network)
    name = "The three queues with a user's sampler: completions a second"
    figure(name, COMPLETIONS / seconds / 1e6, unit=" million")


def test_the_choice_of_event_set(figure, tmp_path):
    compiler = shutil.which("cc") or pytest.skip("there is no C compiler")
    program, headers = tmp_path / "event_sets", HERE.parent / "pyx"
    folders = "-I", headers, "-I", headers / "simulation"
    command = [compiler, "-O3", *folders, HERE / "event_sets.c", "-o", program, "-lm"]
    subprocess.run(command, check=True)
    times = {}
    for line in subprocess.check_output([program], text=True).splitlines():
        name, size, nanoseconds = line.split()
        times.setdefault((name, int(size)), []).append(float(nanoseconds) * 1e-9)
    for size in (5, 5000):
        tree, heap, scan = (min(times[name, size]) for name in ("tree", "heap", "scan"))
        figure(
            f"Tournament tree against the better of a heap and a scan, {size:,} stations",
            min(heap, scan) / tree,
            detail=f"a step takes {duration(tree)}; heap {duration(heap)}, scan {duration(scan)}",
        )
