import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from qcore.analysis.ctmc import exact
from qcore.analysis.ctmc.layout import count_states
from qcore.network.model import graph_of
from tests.published import CASES, case_ids, network

BURSTY = {"type": "mmpp", "Q": [[-0.2, 0.2], [0.1, -0.1]], "rates": [2.5, 0.5]}
BATCHES = {"type": "bmap", "D": [[[-0.8]], [[0.3]], [[0.0]], [[0.5]]]}


def model(population=None, **stations):
    table = {"stations": stations}
    return qc.Network.from_dict(table | ({"population": population} if population else {}))


def station(rate=1.0, scv=1.0, **keys):
    return {"service": {"rate": rate, "scv": scv}, **keys}


def solved(*arguments, **stations):
    return qc.solve(model(*arguments, **stations), method="exact")


def tandem(rule, capacity=1, rate=1.0):
    return model(
        a=station(arrivals={"rate": rate}, capacity=capacity, routes={"b": 1}),
        b=station(capacity=capacity, when_full=rule),
    )


@pytest.mark.parametrize(
    "name",
    [
        *case_ids("sadre2006-7."),
        "sadre2006-6.2",
        pytest.param("sadre2006-6.3", marks=pytest.mark.slow),
    ],
)
def test_true_values_of_the_thesis(name):
    result = qc.solve(network(CASES[name]["model"]), method="exact")
    values = {"rate_out": result.network.throughput}
    for key, measures in result.stations.items():
        values |= {f"N{key}": measures.mean_jobs, f"util{key}": measures.utilization}
    for key, true in CASES[name]["reference"]["true"].items():
        assert values[key] == pytest.approx(true, rel=5e-6 if "-6." in name else 1e-8)
    assert result.residual < 1e-6
    assert not result.warnings


@pytest.mark.parametrize(("rule", "throughput"), [("block", 4 / 9), ("drop", 3 / 8)])
def test_blocking_against_loss(rule, throughput):
    result = qc.solve(tandem(rule))
    assert result.method == "exact"
    assert result.network.throughput == pytest.approx(throughput, rel=1e-13)
    assert result.network.loss_probability == pytest.approx(1 - throughput, rel=1e-13)


def test_deadlock_names_the_stations_that_wait_for_each_other():
    with pytest.raises(qc.DeadlockError) as caught:
        solved(
            feed=station(arrivals={"rate": 1}, capacity=1, routes={"A": 1}),
            A=station(capacity=1, when_full="block", routes={"B": 1}),
            B=station(capacity=1, when_full="block", routes={"A": 0.5}),
        )
    assert caught.value.stations == ("A", "B")


def test_a_blocking_cycle_with_a_free_place_is_no_deadlock():
    # Station a can hold the third job while blocked, so this is a cycle with 3 + 1 states.
    result = solved(
        3,
        a=station(capacity=2, when_full="block", routes={"b": 1}),
        b=station(capacity=2, when_full="block", routes={"a": 1}),
    )
    assert result.network.throughput == pytest.approx(3 / 4)


MIXED = {
    "blocking": model(
        a=station(2, 0.5, arrivals=BURSTY, capacity=3, servers=2, routes={"c": 0.8, "a": 0.1}),
        b=station(0.7, 3, arrivals={"rate": 0.5}, capacity=2, routes={"c": 1}),
        c=station(1.5, capacity=2, when_full="block", routes={"d": 0.7, "c": 0.2}),
        d=station(0.9, 2, arrivals={"rate": 0.2}, capacity=1, when_full="block"),
    ),
    "overflow": model(
        a=station(1, 2, arrivals=BATCHES, capacity=3, servers=2, overflow={"b": 0.9}),
        b={"service": BURSTY, "capacity": 3, "servers": 2, "overflow": {"a": 0.5, "c": 0.3}},
        c=station(0.5, 0.5, capacity=2, servers="infinite", routes={"a": 0.5}),
    ),
    "closed": model(
        5,
        a={"service": BURSTY, "routes": {"b": 0.6, "c": 0.4}},
        b=station(0.5, 2, capacity=2, overflow={"a": 1}, routes={"c": 0.5, "a": 0.5}),
        c=station(0.8, 0.5, capacity=2, when_full="block", routes={"a": 1}),
    ),
}


@pytest.mark.parametrize("name", MIXED)
def test_agrees_with_simulation(name):
    result = qc.solve(MIXED[name], method="exact")
    simulated = qc.simulate(MIXED[name], completions=2_000_000, seed=1, progress=False)
    for key, measures in result.stations.items():
        other, widths = simulated.stations[key], simulated.half_width.stations[key].to_dict()
        for measure, value in measures.to_dict().items():
            assert abs(value - getattr(other, measure)) <= 3 * widths[measure] + 1e-9, (
                key,
                measure,
            )
        assert measures.departure_scv == pytest.approx(other.departure_scv, rel=0.04)
        assert measures.response_quantile(0.9) == pytest.approx(
            other.response_quantile(0.9), rel=0.2
        )
        assert measures.wait_quantile(0.99) == pytest.approx(other.wait_quantile(0.99), rel=0.3)


@pytest.mark.parametrize("service", [qc.Erlang(3, rate=1.2), qc.MMPP(BURSTY["Q"], [3.0, 0.7])])
@pytest.mark.parametrize("servers", [1, 3])
def test_one_station_is_solve_queue(service, servers):
    keys = {"arrivals": qc.MMPP(BURSTY["Q"], BURSTY["rates"]), "service": service}
    keys |= {"capacity": 8, "servers": servers}
    net = qc.Network()
    net.add_station("a", **keys)
    ours = pickle.loads(pickle.dumps(qc.solve(net, method="exact"))).stations["a"]
    queue = qc.solve_queue(**keys)
    assert ours.to_dict() == pytest.approx({k: getattr(queue, k) for k in ours.to_dict()})
    assert_allclose(ours.jobs_distribution, queue.jobs_distribution, rtol=1e-9)
    assert ours.departure_scv == pytest.approx(queue.departure_scv)
    if servers == 1:
        assert ours.wait_quantile(0.9) == pytest.approx(queue.wait_quantile(0.9))
        assert ours.response_quantile(0.5) == pytest.approx(queue.response_quantile(0.5))


def test_tiny_probabilities_by_elimination():
    result = solved(a=station(arrivals={"rate": 0.5}, capacity=200))
    assert result.network.loss_probability == pytest.approx(2.0**-201, rel=1e-12, abs=0)


@pytest.mark.parametrize("rate", [0.1, 10.0])
def test_probabilities_beyond_the_range_of_a_float(rate):
    result = solved(a=station(arrivals={"rate": rate}, capacity=5000))
    assert result.stations["a"].mean_jobs == pytest.approx(1 / 9 if rate < 1 else 5000 - 1 / 9)
    assert result.residual < 1e-9


@pytest.mark.parametrize("speeds", [(1, 1, 1), (1e-6, 1, 1e6)])
def test_the_residual_bounds_the_error_of_tiny_probabilities(speeds):
    # Independent stations, so the answer is known; their speeds make the chain stiff.
    loads = Fraction(1, 1000), Fraction(9, 10), Fraction(3, 2)
    net = model(
        **{
            str(i): station(speed, arrivals={"rate": speed * float(load)}, capacity=24)
            for i, (speed, load) in enumerate(zip(speeds, loads, strict=True))
        }
    )
    for tol in (1e-12, 1e-7):
        result = qc.solve(net, method="exact", tol=tol)
        assert result.iterations > 1
        for measures, load in zip(result.stations.values(), loads, strict=True):
            true = [float(load**n * (1 - load) / (1 - load**25)) for n in range(25)]
            error = np.abs(measures.jobs_distribution / true - 1).max()
            assert error <= min(result.residual, 100 * tol)


@pytest.mark.parametrize("rate", [0.01, 100.0])
def test_steep_distributions_by_iteration(rate):
    lone = station(arrivals={"rate": rate}, capacity=130)
    result = solved(a=lone, b=lone)
    assert result.iterations > 1
    rare = result.stations["b"].jobs_distribution[100 if rate < 1 else 30]
    assert rare == pytest.approx(0.99e-200, rel=1e-9, abs=0)


def test_too_few_cycles_are_reported():
    with pytest.raises(qc.ConvergenceError, match="did not settle"):
        qc.solve(network(CASES["sadre2006-6.2"]["model"]), method="exact", max_iter=1)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.data())
def test_states_are_counted_and_flows_conserved(data):
    closed = data.draw(st.booleans())
    stations = {}
    for name, target in zip("abc", "bca", strict=True):
        servers = data.draw(st.integers(1, 2))
        rate, scv = data.draw(st.floats(0.1, 10)), data.draw(st.sampled_from([0.5, 1, 4]))
        keys = {} if closed else {"capacity": servers + 1, "arrivals": {"rate": 0.5}}
        routes = {target: 1 if closed else 0.5}
        stations[name] = station(rate, scv, servers=servers, routes=routes, **keys)
    net = model(data.draw(st.integers(1, 6)) if closed else None, **stations)
    markovian, _, states, _ = exact._fitting(graph_of(net))
    assert exact._explore(markovian)[1].count == pytest.approx(states)
    result = qc.solve(net, method="exact")
    for name, target in zip("abc", "bca", strict=True):
        sent = result.stations[name].throughput
        assert result.stations[target].arrival_rate == pytest.approx(
            sent if closed else sent / 2 + 0.5
        )


def test_a_law_without_phases_is_replaced_and_listed():
    net = tandem("block")
    net.update_station("b", service=qc.Deterministic(2.0))
    result = qc.solve(net, "exact")
    assert "Deterministic" in result.warnings[0]
    assert not exact.preferred(graph_of(net))


def test_a_station_that_no_job_reaches_needs_no_capacity():
    result = solved(a=station(arrivals={"rate": 1}, capacity=2), b=station(routes={"a": 1}))
    assert result.stations["a"].mean_jobs == pytest.approx(1)
    assert result.stations["b"].throughput == 0


def test_a_closed_network_that_loses_overflow_is_refused():
    with pytest.raises(qc.UnsupportedError, match="loses jobs"):
        solved(
            3,
            a=station(routes={"b": 1}),
            b=station(capacity=1, overflow={"c": 1}, routes={"c": 0.5, "a": 0.5}),
            c=station(capacity=1, when_full="block", routes={"a": 1}),
        )


@pytest.mark.parametrize("capacity", [2000, 10**9])
def test_a_large_blocking_model_is_sent_to_the_simulator(capacity):
    with pytest.raises(qc.UnsupportedError, match=r"more than 2,000,000 states.*simulate"):
        qc.solve(tandem("block", capacity), "exact")


def test_the_limit_also_holds_while_the_chain_is_built(monkeypatch):
    monkeypatch.setattr(exact, "MAX_TRANSITIONS", 100)
    with pytest.raises(qc.UnsupportedError, match="100 transitions"):
        qc.solve(tandem("block", 20), method="exact")


def test_large_closed_networks_are_counted_without_building_them():
    ring = {str(i): station(routes={str((i + 1) % 3): 1}) for i in range(3)}
    markovian, _ = exact._markovian(graph_of(model(1500, **ring)), 0)
    assert count_states(markovian, 1e7) == math.comb(1502, 2)
    assert count_states(markovian, 1e6) == math.inf


def test_auto_prefers_it_only_for_small_networks():
    assert exact.preferred(graph_of(tandem("drop", 10)))
    assert not exact.preferred(graph_of(tandem("drop", 500)))
    assert not exact.preferred(graph_of(model(a=station(arrivals=BURSTY, capacity=3))))
