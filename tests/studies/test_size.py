import itertools
import math
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcore as qc
from tests.studies.models import cycle, finite_loss, lone


@given(st.floats(0.05, 0.97), st.floats(1, 12))
def test_capacity_is_that_of_the_closed_form(load, digits):
    bound = 1.0001 * 10**-digits
    least = next(k for k in itertools.count(1) if finite_loss(load, k) <= bound)
    assert qc.size(lone(load), "q.capacity", f"q.loss_probability<={bound}").value == least


@pytest.mark.parametrize(
    ("network", "vary", "until", "value"),
    [
        (lone(), "q.capacity", "q.loss_probability<=1e-6", 110),
        (lone(), "q.capacity", "loss_probability <= 1e-12", 241),
        (lone(1), "q.capacity", "q.loss_probability<=10%", 9),
        (lone(1), "q.capacity", "q.loss_probability<0.1", 10),
        (lone(1), "q.capacity", "q.loss_probability<=1.00001e-4", 9999),
        (lone(10 / 3, 1 / 3), "q.servers", "q.wait_quantile(0.8)<=0.33", 14),
        (lone(10, capacity=1), "q.servers", "q.loss_probability<=0.01", 18),
        (lone(1000.5), "q.servers", "q.utilization>=0.99", 1001),
        (lone(5), "q.arrivals.rate", "q.mean_response<=5", 0.8),
        (lone(), "q.arrivals.rate", "network.response_quantile(0.99)<=10", 1 - math.log(100) / 10),
        (lone(), "q.service.rate", "q.mean_response<=0.5", 2.9),
        (lone(), "q.service.mean", "q.mean_jobs<=1", 0.5 / 0.9),
        (lone(0.5), "q.service.scv", "q.mean_wait<=2", 3.0),
        (lone(0.5), "q.routes.q", "q.mean_jobs<=4", 0.375),
        (cycle(3), "population", "throughput>=0.9", 9),
        (cycle(3), "population", "mean_response<=20.5", 19),
        (lone(), "q.capacity", ["loss_probability<=1e-2", "mean_response<=8"], 23),
    ],
)
def test_closed_forms(network, vary, until, value):
    assert qc.size(network, vary, until).value == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(
    ("network", "vary", "until", "words"),
    [
        (lone(2), "q.capacity", "q.loss_probability<=0.1", "gets is 0.5"),
        (lone(2), "*.capacity", "*.loss_probability<=0.1", "still 0.5"),
        (lone(), "q.servers", "q.mean_response<=0.5", "gets is 1"),
        (lone(), "q.arrivals.rate", "q.mean_response<=0.5", "gets is 1"),
        (lone(capacity=3), "q.arrivals.rate", "q.mean_response<=9", "no greatest"),
        (lone(), "q.capacity", ["loss_probability<=1e-6", "mean_response<=5"], "both"),
        (cycle(3), "population", "throughput>=1.1", "no value"),
    ],
)
def test_says_when_no_value_will_do(network, vary, until, words):
    with pytest.raises(qc.InfeasibleError, match=words):
        qc.size(network, vary, until)


@pytest.mark.parametrize(
    "until",
    ["q.loss<=1", "q.mean_jobs=1", "r.mean_jobs<=1", "q.wait_quantile<=1", "mean_jobs<=nan", 3],
)
def test_bad_targets(until):
    with pytest.raises(qc.ModelError):
        qc.size(lone(), "q.capacity", until)


@pytest.mark.parametrize(
    ("key", "measure", "bound"),
    [("capacity", "loss_probability", 1e-3), ("servers", "mean_wait", 0.1)],
)
def test_each_station_gets_its_own_least(key, measure, bound):
    network = qc.example("generated", stations=8, feedback=True)
    sizing = qc.size(network, f"*.{key}", f"*.{measure}<={bound}")

    def worst(model):
        return max(getattr(each, measure) for each in qc.solve(model).stations.values())

    assert worst(sizing.network) <= bound
    for name, value in sizing.value.items():
        if value > 1:
            smaller = sizing.network.copy()
            smaller.update_station(name, **{key: value - 1})
            assert worst(smaller) > bound
    assert pickle.loads(pickle.dumps(sizing)).to_dict() == sizing.to_dict()


def test_many_stations_take_few_solves():
    network = qc.example("generated", stations=100)
    sizing = qc.size(network, "*.capacity", "*.loss_probability<=1e-4", method="fifiqueues")
    assert sizing.solves <= 36
    assert all(0 < each.loss_probability <= 1e-4 for each in sizing.result.stations.values())
    assert "The 10 largest" in repr(sizing)
