import pickle

import numpy as np
import pytest

import qcore as qc
from qcore.queues.slotted import departure_process
from tests.published import CASES, network

SOURCE = {"type": "mmbp", "p": 0.99, "q": 0.98, "alpha": 0.7, "beta": 0.1}


def model(**stations):
    service = {"service": {"type": "geometric", "mean": 1.4}, "capacity": 6}
    tables = {name: service | table for name, table in stations.items()}
    return qc.Network.from_dict({"time": "slotted", "stations": tables})


def test_bernoulli_traffic_through_unlimited_stations_is_exact():
    net = qc.Network(time="slotted")
    net.add_station("a", arrivals=qc.Geometric(rate=0.4), service=qc.Geometric(rate=0.5))
    net.add_station("b", service=qc.Geometric(rate=0.3))
    net.add_route("a", "b", 0.5)
    result = pickle.loads(pickle.dumps(qc.solve(net)))
    assert (result.method, result.warnings) == ("slotted", ())
    assert result.stations["b"].mean_response == pytest.approx(0.8 / 0.1)
    assert result.stations["b"].response_quantile(0.9) == qc.Geometric(mean=8).quantile(0.9)


def test_a_split_stream_is_close_to_the_exact_one():
    net = model(a={"arrivals": SOURCE, "routes": {"b": 0.8, "c": 0.2}}, b={}, c={"servers": 2})
    result, service = qc.solve(net), qc.Geometric(mean=1.4)
    leaving = departure_process(qc.solve_queue(qc.MMBP(0.99, 0.98, 0.7, 0.1), service, 6))
    for name, share, servers in [("b", 0.8, 1), ("c", 0.2, 2)]:
        exact = qc.solve_queue(leaving.split(share), service, 6, servers)
        assert result.stations[name].arrival_rate == pytest.approx(exact.arrival_rate)
        assert result.stations[name].mean_jobs == pytest.approx(exact.mean_jobs, rel=0.01)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"routes": {"b": 1}}, {"arrivals": SOURCE}, "'b' is fed by several"),
        ({"routes": {"b": 1}}, {"routes": {"a": 0.1}}, "'a' is fed by several"),
        ({"routes": {"b": 1}, "servers": 2}, {}, "'a' has several servers"),
        ({"overflow": {"b": 1}}, {}, "overflow"),
        ({"routes": {"b": 1}}, {"when_full": "block"}, "blocks"),
    ],
)
def test_what_an_mmbp_cannot_describe_is_refused(first, second, message):
    with pytest.raises(qc.UnsupportedError, match=message):
        qc.solve(model(a={"arrivals": SOURCE, **first}, b=second), "slotted")


@pytest.mark.slow
@pytest.mark.parametrize("case", ["park1992-tandem1", "park1992-tandem2"])
def test_the_ten_node_tandems_agree_with_the_simulator(case):
    net = network(CASES[case]["model"], time="slotted")
    results = qc.solve(net), qc.simulate(net, completions=3 * 10**7, seed=1)
    found, simulated = (np.array([s.mean_jobs for s in r.stations.values()]) for r in results)
    assert np.abs(found / simulated - 1).max() < 0.05
