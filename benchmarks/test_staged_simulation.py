"""What classes and balancers cost the simulator, and whether Ciw agrees with it on them."""

import time

import numpy as np
import pytest

import qcore as qc
from benchmarks.baseline import against_baseline
from benchmarks.staged_networks import cluster, fabric
from benchmarks.timing import versus

TOPIC = "Simulation"
_WITHOUT_STAGES = {
    "plain": "network = qc.example('feedback')",
    "general": "network = qc.example('feedback')\n"
    "for name in network.stations: network.update_station(name, servers=2)",
    "large": "network = qc.example('generated', stations=1000)",
}


def seconds(network, completions):
    network.validate()
    start = time.process_time()
    qc.simulate(network, completions=completions, seed=1, progress=False)
    return time.process_time() - start


def test_flows_against_one_class(figure):
    completions = 1_000 * 200_000
    one, many = (seconds(fabric(one_class=flag), completions) for flag in (True, False))
    detail = f"{versus(many / completions, one / completions)} a completion, set-up included"
    figure(
        "1,000 ports: rate with 10,000 flows against one class",
        one / many,
        at_least=0.5,
        detail=detail,
    )


def test_shortest_queue_against_random_routing(figure):
    completions = 10**7
    networks = cluster("shortest-queue"), cluster("random")
    ours, plain = np.min([[seconds(x, completions) for x in networks] for _ in range(2)], axis=0)
    detail = f"{versus(ours / completions, plain / completions)} a completion"
    figure(
        "1,000 replicas: an event of shortest-queue routing against random",
        ours / plain,
        at_most=3,
        detail=detail,
    )


@pytest.mark.parametrize("kind", _WITHOUT_STAGES)
def test_models_without_stages_against_an_earlier_build(figure, kind):
    run = "qc.simulate(network, completions=10**7, seed=1, progress=False)"
    now, before = against_baseline(_WITHOUT_STAGES[kind], run, 15)
    name = f"A {kind} model without classes against the baseline build"
    figure(name, now / before, at_most=1, detail=versus(now, before))


def ciw_estimates(preempts, runs=32, length=3_000):
    """Each class's response at two stations and its share that reneges, with standard errors."""
    ciw = pytest.importorskip("ciw")
    laws, rows = ciw.dists, []

    class Staying(ciw.Node):
        """In Ciw a job that was preempted can still renege; at this node, as in qcore, it stays."""

        def attach_server(self, server, individual):
            super().attach_server(server, individual)
            individual.reneging_date = float("inf")

    for seed in range(runs):
        network = ciw.create_network(
            arrival_distributions={
                "high": [laws.Exponential(0.7), None],
                "low": [laws.Exponential(1), None],
            },
            service_distributions={
                "high": [laws.Uniform(0.2, 1.4), laws.Exponential(3)],
                "low": [laws.Gamma(2, 0.5), laws.Deterministic(0.5)],
            },
            routing={"high": [[0.0, 1.0], [0.0, 0.0]], "low": [[0.0, 0.6], [0.0, 0.0]]},
            number_of_servers=[2, 1],
            priority_classes=({"high": 0, "low": 1}, ["resume" if preempts else False] * 2),
            reneging_time_distributions={
                "high": [laws.Exponential(0.5), None],
                "low": [laws.Uniform(0, 4), None],
            },
        )
        ciw.seed(seed)
        run = ciw.Simulation(network, node_class=Staying)
        run.simulate_until_max_time(length)
        ended = run.get_all_records(only=["service", "renege"])  # interruptions have records too
        records = [x for x in ended if x.arrival_date > length / 20]
        row = []
        for name in ("high", "low"):
            own = [x for x in records if x.customer_class == name]
            for node in (1, 2):
                served = (x for x in own if x.node == node and x.record_type == "service")
                row.append(np.mean([x.exit_date - x.arrival_date for x in served]))
            row.append(np.mean([x.record_type == "renege" for x in own if x.node == 1]))
        rows.append(row)
    return np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1) / runs**0.5


@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
def test_agreement_with_ciw(figure, discipline):
    def uniform(low, high):
        return {"type": "uniform", "low": low, "high": high}

    network = qc.Network()
    network.add_class("high", priority=1)
    network.add_class("low")
    high = {"arrivals": {"rate": 0.7}, "service": uniform(0.2, 1.4), "patience": {"rate": 0.5}}
    low = {"arrivals": {"rate": 1}, "service": {"mean": 1, "scv": 0.5}, "patience": uniform(0, 4)}
    tables = {"high": high | {"routes": {"b": 1}}, "low": low | {"routes": {"b": 0.6}}}
    network.add_station("a", servers=2, discipline=discipline, classes=tables)
    tables = {
        "high": {"service": {"rate": 3}},
        "low": {"service": {"type": "deterministic", "value": 0.5}},
    }
    network.add_station("b", discipline=discipline, classes=tables)
    theirs, errors = ciw_estimates(discipline == "preemptive")
    result = qc.simulate(network, completions=10**7, seed=1, progress=False)
    a, b = (result.stations[name].classes for name in "ab")
    ours = np.ravel([(a[c].mean_response, b[c].mean_response, a[c].abandon_probability) for c in a])
    figure(
        f"Two impatient classes, {discipline}: largest of six differences from Ciw",
        (np.abs(ours - theirs) / errors).max(),
        unit=" standard errors",
        at_most=4,
        detail=f"at most {np.abs(ours / theirs - 1).max():.1%} of a value",
    )
