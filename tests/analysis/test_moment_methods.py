"""jackson, qna, fifiqueues and three-moments."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcore as qc
from qcore.analysis.moments.three_moments import ThreeMoments
from qcore.network.model import graph_of

METHODS = ["jackson", "qna", "fifiqueues", "three-moments"]
CHAINS = METHODS[2:]
law = qc.fit.moments


def model(**stations):
    return qc.Network.from_dict({"stations": stations})


def product_form(unit=1.0):
    return model(
        a={
            "arrivals": {"rate": unit},
            "service": {"rate": 3 * unit},
            "routes": {"a": 0.2, "b": 0.5, "c": 0.3},
        },
        b={"service": {"rate": 0.5 * unit}, "servers": 3, "routes": {"a": 0.6}},
        c={"service": {"mean": 4 / unit}, "servers": "infinite"},
    )


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_exact_for_product_form(method, unit):
    result = qc.solve(product_form(unit), method)
    expected = {"a": (2, 3, 1), "b": (1, 0.5, 3), "c": (0.6, 0.25, "infinite")}
    for name, (rate, speed, servers) in expected.items():
        alone = qc.solve_queue(qc.Exponential(rate * unit), law(rate=speed * unit), None, servers)
        assert result.stations[name].to_dict() == pytest.approx(alone.to_dict(), rel=1e-6, abs=0)
    assert result.network.throughput == pytest.approx(unit)


def test_jackson_has_distributions_and_pickles():
    result = pickle.loads(pickle.dumps(qc.solve(product_form(), "jackson")))
    assert result.stations["a"].response_quantile(0.9) == pytest.approx(math.log(10))
    assert result.stations["c"].jobs_distribution[0] == pytest.approx(math.exp(-2.4))


def test_jackson_with_many_servers():
    network = model(a={"arrivals": {"rate": 143}, "service": {"rate": 1}, "servers": 144})
    assert qc.solve(network, "jackson").stations["a"].mean_wait == pytest.approx(
        0.9012833014, abs=1e-10
    )


def test_jackson_takes_any_law_at_a_delay_and_any_spelling_of_poisson():
    arrivals = qc.MMPP([[-1, 1], [2, -2]], [3, 3])
    network = model(a={"arrivals": arrivals, "service": {"mean": 2, "scv": 0}, "servers": math.inf})
    assert qc.solve(network, "jackson").stations["a"].var_jobs == pytest.approx(6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"capacity": 5}, "capacity of 5"),
        ({"service": {"rate": 3, "scv": 2}}, "not exponential"),
        ({"service": qc.Lognormal(rate=3, scv=1)}, "not exponential"),
        ({"arrivals": {"rate": 1, "scv": 0.5}}, "not Poisson"),
    ],
)
def test_jackson_refuses_what_it_cannot_solve_exactly(changes, words):
    network = product_form()
    network.update_station("a", **changes)
    with pytest.raises(qc.UnsupportedError, match=f"{words}.*fifiqueues"):
        qc.solve(network, "jackson")


@pytest.mark.parametrize("method", METHODS)
def test_instability_through_a_loop(method):
    network = model(a={"arrivals": {"rate": 1}, "service": {"rate": 1.5}, "routes": {"a": 0.5}})
    with pytest.raises(qc.UnstableError, match=r"'a'.*1\.333"):
        qc.solve(network, method)


@pytest.mark.parametrize("scv", [0.25, 4])
def test_qna_is_exact_for_mg1(scv):
    service = law(rate=1, scv=scv)
    found = qc.solve(model(a={"arrivals": {"rate": 0.7}, "service": service}), "qna")
    exact = qc.solve_queue(qc.Exponential(0.7), service)
    assert found.stations["a"].to_dict() == pytest.approx(exact.to_dict())


def test_qna_for_smooth_arrivals_and_several_servers():
    network = model(
        a={"arrivals": {"rate": 0.5, "scv": 0.25}, "service": {"rate": 1}, "routes": {"b": 1}},
        b={"service": {"rate": 0.5, "scv": 3}, "servers": 2},
    )
    a, b = qc.solve(network, "qna").stations.values()
    assert a.mean_wait == pytest.approx(0.625 * math.exp(-0.3))
    # M/M/2 waits 2/3 here, and the stream from a has an SCV of 1 − 0.75².
    assert b.mean_wait == pytest.approx(2 / 3 * (0.4375 + 3) / 2)


def test_qna_without_any_variability():
    network = model(a={"arrivals": {"rate": 1, "scv": 0}, "service": {"rate": 2, "scv": 0}})
    assert qc.solve(network, "qna").stations["a"].mean_wait == 0


@pytest.mark.parametrize("method", CHAINS)
def test_overflow_has_the_moments_of_the_refused_jobs(method):
    first = {"arrivals": law(rate=1.2, scv=2), "service": law(rate=1, scv=0.5), "capacity": 4}
    network = model(a={**first, "overflow": {"b": 1}}, b={"service": {"rate": 1}})
    queue = qc.solve_queue(**first)
    m1, m2, m3 = (queue.loss_moment(k) for k in (1, 2, 3))
    skewness = (m3 - 3 * m1 * m2 + 2 * m1**3) / (m2 - m1**2) ** 1.5
    third = {"skewness": skewness} if method == "three-moments" else {}
    second = qc.solve_queue(law(mean=m1, scv=m2 / m1**2 - 1, **third), qc.Exponential(1))
    a, b = qc.solve(network, method).stations.values()
    assert a.to_dict() == pytest.approx(queue.to_dict())
    assert b.to_dict() == pytest.approx(second.to_dict())
    assert b.wait_quantile(0.9) == pytest.approx(second.wait_quantile(0.9))


@pytest.mark.parametrize("method", CHAINS)
def test_overflow_into_its_own_station_diverges(method):
    station = {"arrivals": {"rate": 2}, "service": {"rate": 1}, "capacity": 3}
    with pytest.raises(qc.ConvergenceError):
        qc.solve(model(a={**station, "overflow": {"a": 1}}), method)


@pytest.mark.parametrize("method", METHODS[1:])
def test_ignored_correlation_is_a_warning(method):
    arrivals = qc.MMPP([[-0.1, 0.1], [0.1, -0.1]], [0.1, 1])
    result = qc.solve(model(a={"arrivals": arrivals, "service": {"rate": 1}}), method)
    assert "ignores correlation" in result.warnings[0]


@given(st.integers(0, 10**6), st.sampled_from(CHAINS))
def test_jobs_are_conserved(seed, method):
    network = qc.example("generated", stations=5, seed=seed, feedback=True)
    network.update_station("s2", overflow={"s4": 0.7}, servers=2)
    result = qc.solve(network, method)
    offered = sum(
        station.arrivals.rate for station in network.stations.values() if station.arrivals
    )
    finished = offered * (1 - result.network.loss_probability)
    assert result.network.throughput == pytest.approx(finished, rel=1e-6)
    for station in result.stations.values():
        assert station.mean_jobs == pytest.approx(station.throughput * station.mean_response)


def test_three_moments_merge_and_split_as_the_processes_do():
    def moments(process):
        return process.rate, process.scv, process.moment(3) * process.rate**3

    method = ThreeMoments(graph_of(product_form()), "minimal")
    first, second = law(rate=2, scv=3, skewness=7), law(rate=0.5, scv=0.4, skewness=1.6)
    assert method.split(moments(first), 0.3) == pytest.approx(moments(first.split(0.3)))
    together = method._superposed(moments(first), moments(second))
    assert together == pytest.approx(moments(qc.merge(first, second)))


@pytest.mark.parametrize("fit", ["minimal", "erlang-mixture", "erlang-coxian"])
def test_the_third_moment_matters_for_skewed_arrivals(fit):
    arrivals = qc.HyperExponential([0.999, 0.001], [1, 0.02]).scaled(rate=0.6)
    network = model(a={"arrivals": arrivals, "service": {"rate": 1}})
    exact = qc.solve_queue(arrivals, qc.Exponential(1)).mean_jobs
    assert qc.solve(network, "three-moments", fit=fit).network.mean_jobs == pytest.approx(exact)
    assert not np.isclose(qc.solve(network, "fifiqueues").network.mean_jobs, exact, rtol=0.2)


def test_a_fixed_point_in_a_jump_of_the_fit_is_found_with_the_continuous_fit():
    network = model(
        a={
            "arrivals": {"rate": 0.95, "scv": 0.25},
            "service": {"rate": 2.85, "scv": 30},
            "routes": {"c": 0.45, "d": 0.3},
        },
        b={"service": {"rate": 1.88, "scv": 0.1}, "routes": {"c": 0.23, "a": 0.38}},
        c={"service": {"rate": 1.56, "scv": 30}, "capacity": 10, "routes": {"d": 0.5}},
        d={
            "service": {"rate": 1.98, "scv": 0.5},
            "capacity": 1,
            "routes": {"d": 0.42, "b": 0.4},
            "overflow": {"d": 0.9},
        },
    )
    result = qc.solve(network, "three-moments", max_iter=30)
    assert "did not settle" in result.warnings[0]
    assert result.network.throughput == pytest.approx(0.95 * (1 - result.network.loss_probability))
