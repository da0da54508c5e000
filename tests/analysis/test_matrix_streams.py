"""The methods joint-moments and truncation."""

import pickle

import pytest
from numpy.testing import assert_allclose

import qcore as qc
from tests.published import CASES, network

both = pytest.mark.parametrize("method", ["joint-moments", "truncation"])
BURSTY = qc.MMPP([[-0.1, 0.1], [0.05, -0.05]], rates=[1.6, 0.3])


def measures(result):
    return [list(station.to_dict().values()) for station in result.stations.values()]


def looped(capacity=None, unit=1.0):
    net = qc.Network()
    source = BURSTY.scaled(rate=0.6 * unit)
    net.add_station("a", arrivals=source, service=qc.Erlang(2, rate=1.5 * unit), capacity=capacity)
    net.add_station("b", service=qc.fit.moments(rate=0.7 * unit, scv=3), servers=2)
    net.add_route("a", "b", 1.0)
    net.add_route("b", "a", 0.3)
    return net


@both
def test_a_product_form_network_with_a_loop_is_exact(method):
    net = qc.Network()
    net.add_station("a", arrivals=qc.Exponential(1), service=qc.Exponential(3), routes={"b": 0.8})
    net.add_station("b", service=qc.Exponential(1), servers=2, routes={"a": 0.4, "c": 0.3})
    net.add_station("c", arrivals=qc.Exponential(0.2), service=qc.Exponential(1))
    assert_allclose(measures(qc.solve(net, method)), measures(qc.solve(net, "jackson")), rtol=1e-5)


@pytest.mark.parametrize(("method", "rtol"), [("truncation", 1e-9), ("joint-moments", 0.05)])
def test_departures_and_overflow_against_the_exact_chain(method, rtol):
    net = qc.Network()
    net.add_station(
        "a",
        arrivals=BURSTY,
        service=qc.Erlang(2, mean=1),
        capacity=4,
        routes={"b": 0.9},
        overflow={"spare": 1.0},
    )
    net.add_station("b", service=qc.Erlang(2, mean=1), capacity=5)
    net.add_station("spare", service=qc.Exponential(0.5), capacity=3)
    ours, truth = qc.solve(net, method), qc.solve(net, "exact")
    for key in ("throughput", "mean_jobs"):
        values = ([getattr(s, key) for s in r.stations.values()] for r in (ours, truth))
        assert_allclose(*values, rtol=rtol)


def assert_near_the_exact_tandem(share, order=3, **first):
    net = qc.Network()
    net.add_station("a", arrivals={"rate": 1}, routes={"b": share}, **first)
    net.add_station("b", service={"mean": 0.8}, capacity=3)
    ours = qc.solve(net, "joint-moments", order=order).stations["b"]
    truth = qc.solve(net, "exact").stations["b"]
    assert ours.arrival_rate == pytest.approx(truth.arrival_rate)
    assert ours.utilization == pytest.approx(0.8 * ours.throughput)
    assert ours.mean_jobs == pytest.approx(truth.mean_jobs, rel=0.05)
    assert ours.loss_probability == pytest.approx(truth.loss_probability, abs=0.02)


@pytest.mark.parametrize("share", [0.5, 1])
@pytest.mark.parametrize("load", [0.1, 0.6, 1, 2])
@pytest.mark.parametrize(("servers", "capacity"), [(1, 2), (1, 3), (2, 3), (3, 6)])
def test_joint_moments_behind_a_finite_exponential_queue(servers, capacity, load, share):
    service = {"mean": load * servers}
    assert_near_the_exact_tandem(share, service=service, servers=servers, capacity=capacity)


@pytest.mark.parametrize("share", [0.5, 1])
def test_joint_moments_drops_a_fit_that_makes_the_loss_negative(share):
    service = {"mean": 4, "scv": 0.5}
    assert_near_the_exact_tandem(share, order=2, service=service, servers=2, capacity=3)


def test_joint_moments_takes_an_overflow_with_a_negative_variance_to_be_poisson():
    net = qc.Network()
    net.add_station("a", arrivals={"rate": 1}, service={"mean": 3}, servers=2, capacity=2)
    net.add_station("b", service={"mean": 0.5, "scv": 2}, capacity=4, overflow={"c": 1})
    net.add_station("c", service={"mean": 1, "scv": 0.5}, capacity=1)
    net.add_route("a", "b", 0.5)
    net.add_route("b", "c", 0.5)
    ours, truth = qc.solve(net, "joint-moments"), qc.solve(net, "exact")
    assert any("overflow: no law has its moments" in note for note in ours.warnings)
    assert ours.stations["c"].mean_jobs == pytest.approx(truth.stations["c"].mean_jobs, rel=0.01)


def test_a_larger_budget_closes_in_on_the_true_tandem():
    case = CASES["horvath2008-I-a-level"]
    errors = [
        qc.solve(network(case["model"]), "truncation", max_states=budget).stations["2"].mean_jobs
        - case["reference"]["true"]
        for budget in (16, 48, 200)
    ]
    assert abs(errors[2]) < 1e-4 < abs(errors[1]) < abs(errors[0]) < 0.05


def test_the_budget_holds_along_a_line_and_through_a_merge():
    net = qc.Network()
    for i in range(6):
        routes = {f"s{i + 1}": 1.0} if i < 5 else {}
        source = BURSTY.scaled(rate=0.2) if i in (0, 2, 3) else None
        net.add_station(f"s{i}", arrivals=source, service=qc.Erlang(2, mean=1), routes=routes)
    result = qc.solve(net, "truncation", max_states=60)
    phases = [station.detail.arrivals.phases for station in result.stations.values()]
    assert 20 < max(phases) <= 30
    assert any("over the budget" in note for note in result.warnings)
    assert result.network.throughput == pytest.approx(0.6, rel=1e-10)


@pytest.mark.parametrize(
    "options", [{"method": "joint-moments"}, {"method": "truncation", "max_states": 48}]
)
def test_a_loop_conserves_flow_whatever_the_unit_of_time(options):
    result = qc.solve(looped(8), **options)
    a, b = result.stations.values()
    assert a.arrival_rate == pytest.approx(0.6 + 0.3 * b.throughput, rel=1e-6)
    assert b.arrival_rate == pytest.approx(a.throughput, rel=1e-6)
    assert qc.solve(looped(8, 1e9), **options).network.mean_jobs == pytest.approx(
        result.network.mean_jobs, rel=1e-5
    )
    assert (
        pickle.loads(pickle.dumps(result)).stations["b"].response_quantile(0.99) > b.mean_response
    )


def test_a_loop_that_circles_has_its_shapes_fixed_with_a_warning(monkeypatch):
    free = qc.solve(looped(8), "joint-moments")
    monkeypatch.setattr("qcore.analysis.matrices.streams._SHAPING_VISITS", 3)
    fixed = qc.solve(looped(8), "joint-moments")
    assert any("shapes were fixed" in note for note in fixed.warnings)
    assert not any("shapes were fixed" in note for note in free.warnings)
    assert_allclose(measures(fixed), measures(free), rtol=0.02)


def test_merged_order_gives_the_papers_compressed_aggregate():
    case = CASES["horvath2008-II-order3"]
    result = qc.solve(network(case["model"]), "joint-moments", merged_order=5)
    assert result.stations["3"].mean_jobs == pytest.approx(case["printed"]["merged_n=5"], rel=1e-5)


def test_stepping_down_is_in_the_warnings():
    result = qc.solve(network(CASES["horvath2008-I-a-moments"]["model"]), "joint-moments", order=4)
    assert result.warnings == (
        "station '1': departures: the moments of order 4 are singular or ill-conditioned: "
        "order 3 is used",
    )


@both
def test_what_they_cannot_take_is_refused(method):
    net = qc.Network()
    net.add_station("a", arrivals=qc.Exponential(1), service=qc.Exponential(1), servers="infinite")
    with pytest.raises(qc.UnsupportedError, match="infinitely many servers"):
        qc.solve(net, method)
    with pytest.raises(qc.ModelError, match="at least"):
        qc.solve(looped(), method, **{"order" if method == "joint-moments" else "max_states": 0})


@both
def test_a_very_rare_overflow_keeps_its_rate(method):
    net = qc.Network()
    source, service = qc.Exponential(0.5), qc.Exponential(1)
    net.add_station("a", arrivals=source, service=service, capacity=200, overflow={"b": 1.0})
    net.add_station("b", service=qc.Erlang(2, mean=1), routes={"c": 1.0})
    net.add_station("c", service=service)
    result = qc.solve(net, method)
    assert_allclose(result.stations["c"].throughput, 0.5 * 3.1115076e-61, rtol=1e-6)
    assert "station 'a': rare overflow: it is taken to be Poisson" in result.warnings
