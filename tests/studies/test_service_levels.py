"""The share of jobs that wait, or are done within a time, against Erlang's C formula."""

import math

import pytest

import qcore as qc
from qcore.network.levels import level_of
from tests.simulation.models import constant, model, queue, run


def erlang_c(servers, load):
    blocked = 1.0
    for k in range(1, servers + 1):
        blocked = load * blocked / (k + load * blocked)
    return blocked / (1 - load / servers * (1 - blocked))


def answered(servers, rate, mean, time):
    return 1 - erlang_c(servers, rate * mean) * math.exp(-(servers / mean - rate) * time)


@pytest.mark.parametrize("method", ["jackson", "multiscale", "fifiqueues", "exact", "simulation"])
def test_a_station_has_erlangs_service_levels(method):
    network = queue(2, 1, servers=3, capacity=120 if method == "exact" else None)
    result = run(network) if method == "simulation" else qc.solve(network, method)
    station, waiting = result.stations["q"], erlang_c(3, 2)
    tolerance = 0.02 if method == "simulation" else 1e-6
    assert station.wait_probability == pytest.approx(waiting, rel=tolerance)
    assert station.wait_cdf(1.5) == pytest.approx(answered(3, 2, 1, 1.5), rel=tolerance)
    # Here a wait and a service have the same rate, 1.
    done = 1 - math.exp(-2) * (1 + 2 * waiting)
    assert station.response_cdf(2) == pytest.approx(done, rel=tolerance)
    assert station.wait_cdf(-1) == station.response_cdf(0) == 0
    assert station.wait_cdf(1e300) == station.response_cdf(1e300) == 1


@pytest.mark.parametrize(
    "network",
    [
        qc.example("feedback"),
        model(
            a={"arrivals": {"rate": 0.7}, "service": constant(1), "routes": {"b": 1}},
            b={"service": constant(1.2)},
        ),
        model(
            population=4,
            a={"service": {"mean": 1, "scv": 3}, "routes": {"b": 1}},
            b={"service": {"mean": 1}, "routes": {"a": 1}},
        ),
    ],
)
def test_the_shares_invert_the_quantiles(network):
    for result in (qc.solve(network), run(network)):
        for station in result.stations.values():
            assert station.wait_cdf(station.wait_quantile(0.95)) == pytest.approx(0.95, abs=1e-3)
            time = station.response_quantile(0.9)
            assert station.response_cdf(time) == pytest.approx(0.9, abs=1e-3)


def test_whole_slots_are_counted_whole():
    laws = qc.Geometric(mean=4), qc.Geometric(mean=2)
    network = queue(*laws, time="slotted", capacity=20)
    solved, simulated = qc.solve(network).stations["q"], run(network).stations["q"]
    for time in (0, 1, 1.5, 4):
        assert simulated.response_cdf(time) == pytest.approx(solved.response_cdf(time), abs=0.01)


def test_a_level_is_found_across_an_atom():
    assert level_of(lambda p: 2.0, 2.0) == 1
    assert level_of(lambda p: 2.0, 1.9) == 0
    assert level_of(lambda p: max(p - 0.3, 0), 0.0) == pytest.approx(0.3)


@pytest.mark.parametrize("vary", ["q.servers", "*.servers"])
def test_eighty_percent_within_twenty_seconds(vary):
    least = next(c for c in range(91, 200) if answered(c, 0.5, 180, 20) >= 0.8)
    sizing = qc.size(queue(0.5, 1 / 180), vary, vary.replace("servers", "wait_cdf(20)>=80%"))
    assert sizing.network.stations["q"].servers == least
    assert sizing.achieved == {"q.wait_cdf(20)": pytest.approx(answered(least, 0.5, 180, 20))}


def test_they_are_columns_of_a_sweep():
    measures = ["q.wait_probability", "q.wait_cdf(0.5)"]
    table = qc.sweep(queue(2, 1), {"q.servers": [3, 4]}, measures=measures)
    assert table["q.wait_probability"] == pytest.approx([erlang_c(3, 2), erlang_c(4, 2)])
    options = {"method": "simulation", "completions": 10**5, "seed": 1}
    table = qc.sweep(queue(2, 1), {"q.servers": [3]}, measures=measures, **options)
    error = abs(table["q.wait_cdf(0.5)"] - answered(3, 2, 1, 0.5))
    assert error < 2 * table["q.wait_cdf(0.5)_half_width"] < 0.05


@pytest.mark.parametrize("text", ["wait_cdf", "wait_cdf(-1)", "wait_cdf(x)", "wait_probability(1)"])
def test_a_bad_time_is_refused(text):
    with pytest.raises(qc.ModelError, match="wait_"):
        qc.size(queue(2, 1), "q.servers", f"q.{text}>=0.8")
