import pickle

import pytest
from scipy import stats

import qcore as qc
from tests.studies.models import cycle, lone


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("p", [0.01, 0.5, 0.99, 0.99999])
def test_exponential_stations_in_series_are_exact(p):
    network = lone(0.8, routes={"r": 1})
    network.add_station("r", service={"rate": 1}, routes={"s": 1})
    network.add_station("s", service={"rate": 1})
    result = pickle.loads(pickle.dumps(qc.solve(network)))
    assert result.network.response_quantile(p) == pytest.approx(stats.gamma.ppf(p, 3, scale=5))


@pytest.mark.filterwarnings("error")
def test_a_lone_station_is_its_own_network():
    result = qc.solve(lone(2, capacity=9, servers=2))
    assert result.network.response_quantile(0.9) == result.stations["q"].response_quantile(0.9)


def with_delay():
    network = lone(1.2, capacity=3, routes={"wire": 0.7}, overflow={"wire": 0.5})
    network.add_station("wire", service={"mean": 2, "scv": 0}, servers="infinite")
    return network


def slotted():
    network, service = qc.Network(time="slotted"), qc.Geometric(mean=3)
    network.add_station("a", arrivals=qc.Geometric(mean=5), service=service, capacity=9)
    network.add_station("b", service=service, capacity=9)
    network.add_route("a", "b")
    return network


def ring(count=60):
    network = lone(0.1, name="0", routes={"1": 1})
    for n in range(1, count):
        onward = {str(n + 1): 1} if n + 1 < count else {"0": 0.3}
        network.add_station(str(n), service={"rate": 1}, routes=onward)
    return network


@pytest.mark.parametrize(
    ("network", "tolerance"),
    [
        (qc.example("feedback"), 0.04),
        (qc.example("web-server"), 0.1),
        (with_delay(), 0.04),
        (slotted(), 0.08),
        (ring(), 0.04),
        (cycle(10, (1, 1.2)), 0.2),
    ],
)
def test_approximations_are_near_the_simulator(network, tolerance):
    analysed = qc.solve(network).network
    simulated = qc.simulate(network, completions=2 * 10**6, seed=1).network
    for p in (0.5, 0.95):
        with pytest.warns(qc.QcoreWarning, match="approximate"):
            time = analysed.response_quantile(p)
        assert time == pytest.approx(simulated.response_quantile(p), rel=tolerance)
