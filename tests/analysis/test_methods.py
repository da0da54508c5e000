"""The choice of a method, and the driver's refusals."""

import pytest

import qcore as qc
from qcore.analysis import multiscale

POISSON, SMOOTH = {"rate": 1}, {"rate": 2, "scv": 0.5}


def build(population=None, **stations):
    return qc.Network.from_dict({"population": population, "stations": stations})


def pair(service, population=None, **first):
    back = {"routes": {"a": 1}} if population else {}
    source = {} if population else {"arrivals": POISSON}
    return build(
        population,
        a={**source, "service": service, "routes": {"b": 1}, **first},
        b={"service": service, **back},
    )


@pytest.mark.parametrize(
    ("network", "method"),
    [
        (pair({"rate": 2}), "jackson"),
        (pair(SMOOTH), "multiscale"),
        (pair({"rate": 2}, population=5), "mva"),
        (pair(SMOOTH, population=5), "exact"),
        (pair(SMOOTH, population=20_000), "marie"),
    ],
)
def test_auto_says_what_it_ran(network, method):
    assert qc.solve(network, effort=1).method == method


def test_a_lone_station_is_exact():
    source = qc.MMPP([[-0.1, 0.1], [0.1, -0.1]], [3, 1])
    service = qc.Erlang(4, rate=0.5)
    network = build(a={"arrivals": source, "service": service, "servers": 5, "capacity": 12})
    expected = qc.solve_queue(source, service, 12, 5).to_dict()
    assert qc.solve(network).stations["a"].to_dict() == pytest.approx(expected, rel=1e-12)


def test_a_refusal_names_the_methods_that_can():
    with pytest.raises(
        qc.UnsupportedError, match="station 'a' has a capacity.*multiscale.*simulate"
    ):
        qc.solve(pair(SMOOTH, capacity=4), "qna")


def test_unknown_names_get_a_suggestion():
    with pytest.raises(qc.ModelError, match="did you mean 'multiscale'"):
        qc.solve(pair(SMOOTH), "multiscal")
    with pytest.raises(qc.ModelError, match="did you mean 'effort'"):
        qc.solve(pair(SMOOTH), efort=1)


@pytest.mark.parametrize("method", ["auto", "qna", "fifiqueues", "multiscale"])
def test_instability_through_a_loop(method):
    network = build(a={"arrivals": POISSON, "service": {"rate": 1.5}, "routes": {"a": 0.5}})
    with pytest.raises(qc.UnstableError, match=r"'a'.*1\.33333") as caught:
        qc.solve(network, method)
    assert caught.value.station == "a"


def test_loss_in_a_loop_can_keep_an_unlimited_station_stable():
    slow = {"service": {"rate": 0.5}, "capacity": 3, "routes": {"a": 0.9}}
    network = build(a={"arrivals": POISSON, "service": SMOOTH, "routes": {"b": 1}}, b=slow)
    simulated = qc.simulate(network, completions=500_000, seed=1).stations["a"]
    assert qc.solve(network).stations["a"].throughput == pytest.approx(
        simulated.throughput, rel=0.01
    )
    network.update_station("a", service={"rate": 1.3})
    with pytest.raises(qc.UnstableError, match="'a'"):
        qc.solve(network)


def test_overflow_fed_back_for_ever_diverges():
    with pytest.raises(qc.ConvergenceError, match="'a'.*circle"):
        qc.solve(pair(SMOOTH, capacity=3, overflow={"a": 1}), "fifiqueues")


def test_too_few_sweeps_are_an_error():
    with pytest.raises(qc.ConvergenceError, match="after 1 sweeps"):
        qc.solve(qc.example("feedback"), "multiscale", max_iter=1)


def test_only_jobs_that_finish_count_in_the_response_time():
    network = pair(SMOOTH, capacity=2)
    network.update_station("b", capacity=1)
    ours = qc.solve(network, "multiscale").network
    simulated = qc.simulate(network, completions=1_000_000, seed=1).network
    assert ours.to_dict() == pytest.approx(simulated.to_dict(), rel=0.04)


def test_auto_falls_back_and_says_so(monkeypatch):
    # Whether a model that is hard enough settles depends on rounding, so the sweeps are cut short.
    monkeypatch.setitem(multiscale.solve.__kwdefaults__, "max_iter", 1)
    loop = build(
        a={"arrivals": {"rate": 0.1}, "service": {"rate": 2}, "routes": {"b": 1}},
        b={"service": {"rate": 2, "scv": 2}, "routes": {"a": 0.4}},
    )
    result = qc.solve(loop)
    assert result.method == "fifiqueues"
    assert "multiscale did not settle" in result.warnings[0]
    assert result.stations["a"].throughput == pytest.approx(1 / 6, rel=1e-5)


def test_joint_moments_splits_a_fit_whose_phases_hardly_move():
    network = qc.Network()
    common = {"service": {"mean": 1}, "capacity": 3}
    network.add_station("b", **common)
    network.add_station("c", **common)
    network.add_station(
        "a", arrivals={"rate": 1}, service={"mean": 0.6}, capacity=3, routes={"b": 0.5, "c": 0.5}
    )
    ours, exact = (qc.solve(network, name).stations["b"] for name in ("joint-moments", "exact"))
    assert ours.arrival_rate == pytest.approx(exact.arrival_rate)
    assert ours.mean_jobs == pytest.approx(exact.mean_jobs, rel=0.05)
