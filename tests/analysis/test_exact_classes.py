"""The exact chain with classes, disciplines, patience and routing rules."""

import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import qcore as qc
from qcore.analysis.ctmc import exact, jobs
from qcore.analysis.ctmc.jobs import totals
from qcore.network.model import graph_of
from tests.analysis.job_models import assert_agrees, random_model
from tests.reference import job_chain

RATE = {"rate": 1}
BURSTY = {"type": "mmpp", "Q": [[-0.2, 0.2], [0.3, -0.3]], "rates": [0.5, 3]}
ERLANG = {"type": "erlang", "rate": 1.3, "phases": 2}


def network(classes=None, **stations):
    return qc.Network.from_dict({"stations": stations, **({"classes": classes} if classes else {})})


def solved(classes=None, **stations):
    return qc.solve(network(classes, **stations), "exact")


def by_class(result, key):
    """Indexed by class and then station."""
    stations = result.stations.values()
    return np.array(
        [[getattr(x.classes.get(c), key, 0.0) for x in stations] for c in result.classes]
    )


def close(expected, rel=1e-7):
    return pytest.approx(np.array(expected), rel=rel, abs=1e-13)


def closed_model(laws, visits, populations, servers, discipline="ps"):
    """A router sends each class to the stations in proportion to its visits."""
    classes = {f"c{c}": {"population": n, "reference": "hub"} for c, n in enumerate(populations)}
    stations = {}
    for i, count in enumerate(servers):
        own = {
            c: {"service": law[i] if isinstance(law[i], dict) else {"mean": law[i]}}
            for c, law in zip(classes, laws, strict=True)
            if law[i]
        }
        count = "infinite" if count < 0 else count
        stations[f"s{i}"] = {"servers": count, "discipline": discipline, "classes": own}
        stations[f"s{i}"]["routes"] = {"hub": 1}
    shares = [{f"s{i}": v / sum(row) for i, v in enumerate(row)} for row in visits]
    tables = {c: {"routes": routes} for c, routes in zip(classes, shares, strict=True)}
    return solved(classes, **stations, hub={"service": "instant", "classes": tables})


# From the tests of Octave's queueing package and of LINE, recomputed by convolution.
CLOSED = {
    "two queues": (
        ([[0.1, 1 / 3], [0.4, 1]], [[10, 9], [5, 4]], [1, 1], [1, 1]),
        [[0.2105263158, 0.7894736842], [0.2631578947, 0.7368421053]],
    ),
    "two terminal groups": (
        ([[1, 0, 0.025], [0, 15, 0.5]], [[1, 0, 1], [0, 1, 1]], [15, 5], [-1, -1, 1]),
        [[14.32311512, 0, 0.676884885], [0, 4.706991455, 0.2930085449]],
    ),
    "central server": (
        (
            [[0.01, 0.09, 0.1, 0.08], [0.05, 0.09, 0.1, 0.08]],
            *([[1, 0.45, 0.5, 0], [1, 0, 0.5, 0.49]], [3, 2], [1, 1, 1, 1]),
        ),
        [[0.2131847776, 0.7539581226, 2.0328571, 0], [0.5011069916, 0, 1.183981605, 0.3149114035]],
    ),
    "two shared servers": (
        ([[1, 1.5], [2, 2.5]], [[1, 1], [1, 1]], [4, 2], [-1, 2]),
        [[0.8975018925, 3.102498107], [0.5115741663, 1.488425834]],
    ),
}


@pytest.mark.parametrize("name", CLOSED)
def test_closed_product_forms(name):
    model, expected = CLOSED[name]
    assert by_class(closed_model(*model), "mean_jobs")[:, :-1] == close(expected)


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
def test_a_delay_is_insensitive(discipline):
    erlang = {"type": "erlang", "mean": 2 / 3, "phases": 2}
    mixed = {"type": "hyperexponential", "probabilities": [0.5, 0.5], "rates": [3, 10]}
    result = closed_model([[erlang, 1], [mixed, 1]], [[1, 1]] * 2, [2, 2], [-1, 1], discipline)
    expected = [[0.3086054303, 1.69139457], [0.1162477716, 1.883752228]]
    assert by_class(result, "mean_jobs")[:, :-1] == close(expected)


def test_class_switching():
    # A job takes its routes in its new class, so the switch is a router of its own.
    shared = {"discipline": "ps", "routes": {"cpu": 1}}
    result = solved(
        {"x": {"population": 3}, "y": {}},
        cpu={
            "discipline": "ps",
            "classes": {
                "x": {"service": {"mean": 0.01}, "routes": {"a": 0.7, "b": 0.2, "switch": 0.1}},
                "y": {"service": {"mean": 0.05}, "routes": {"a": 0.3, "b": 0.5, "switch": 0.2}},
            },
        },
        a={"service": {"mean": 0.07}, **shared},
        b={"service": {"mean": 0.1}, **shared},
        switch={
            "service": "instant",
            "routes": {"cpu": 1},
            "classes": {"x": {"becomes": {"y": 1}}, "y": {"becomes": {"x": 1}}},
        },
    )
    expected = [
        [0.1847610944, 1.175194735, 0.4116951076],
        [0.4619027359, 0.2518274431, 0.5146188845],
    ]
    assert by_class(result, "mean_jobs")[:, :-1] == close(expected)
    assert result.classes["x"].throughput == close(12.60888617 + 6.304443083)


def test_class_switching_with_phases():
    erlang = {"type": "erlang", "mean": 2 / 3, "phases": 2}
    delay = {
        "x": {"service": erlang, "routes": {"delay": 0.3, "cpu": 0.1, "switch": 0.6}},
        "y": {"service": {"mean": 13 / 60, "scv": 2}, "routes": {"cpu": 1}},
    }
    cpu = {
        "x": {"service": {"mean": 0.19}, "becomes": {"y": 0.8}},
        "y": {"service": RATE, "becomes": {"x": 1}},
    }
    back = {"routes": {"delay": 1}}
    result = solved(
        {"x": {"population": 4}, "y": {}},
        delay={"servers": "infinite", "classes": delay},
        cpu={"discipline": "ps", "classes": cpu, **back},
        switch={"service": "instant", "classes": {"x": {"becomes": {"y": 1}}}, **back},
    )
    expected = [[0.9307791055, 0.07783527258], [0.2057021823, 2.78568344]]
    assert by_class(result, "mean_jobs")[:, :-1] == close(expected)


def test_a_mixed_network_has_its_product_form():
    # Open jobs slow the closed ones by 1 / (1 - load), and number (1 + closed) load / (1 - load).
    tables = {"open": {"arrivals": {"rate": 0.25}}, "ring": {"routes": {"think": 1}}}
    result = solved(
        {"open": {}, "ring": {"population": 1}},
        cpu={
            "service": RATE,
            "discipline": "ps",
            "capacity": 20,
            "when_full": "block",
            "classes": tables,
        },
        think={"service": RATE, "routes": {"cpu": 1}},
    )
    assert by_class(result, "mean_jobs") == close([[11 / 21, 0], [4 / 7, 3 / 7]])
    assert [x.throughput for x in result.classes.values()] == close([0.25, 3 / 7])
    assert result.network.throughput == close(0.25 + 3 / 7)
    with pytest.warns(qc.QcoreWarning, match="approximate"):
        assert 5 < result.classes["ring"].response_quantile(0.95) < 7


@pytest.mark.parametrize(
    ("discipline", "arrivals", "rates", "capacity", "responses"),
    [
        ("priority", [0.2, 0.6], [1, 1], 110, [2, 6]),
        ("priority", [0.25, 0.35], [1.4, 1], 45, [1.295652174, 2.233201581]),
        ("preemptive", [0.25, 0.35], [1.4, 1], 45, [0.8695652174, 2.450592885]),
    ],
)
def test_priorities_with_ample_room(discipline, arrivals, rates, capacity, responses):
    tables = {
        c: {"arrivals": {"rate": a}, "service": {"rate": s}}
        for c, a, s in zip("xy", arrivals, rates, strict=True)
    }
    station = {"discipline": discipline, "capacity": capacity, "classes": tables}
    result = solved({"x": {"priority": 1}, "y": {}}, a=station)
    assert by_class(result, "mean_response")[:, 0] == close(responses)
    assert [x.mean_response for x in result.classes.values()] == close(responses)


def test_erlang_a():
    desk = {"service": RATE, "servers": 50, "capacity": 150, "patience": {"rate": 0.5}}
    result = solved(desk={"arrivals": {"rate": 48}, **desk})
    x = result.stations["desk"]
    found = x.abandon_probability, x.wait_probability, x.mean_wait, x.mean_jobs - x.throughput
    assert found == close([0.03091224916, 0.4677740686, 0.06026500399, 2.96757592])
    assert result.network.mean_response == close(1.06026500399)
    assert integrate.quad(lambda t: 1 - x.wait_cdf(t), 0, 3)[0] == close(x.mean_wait)


def balanced(routing, count, rate, service, capacity):
    queues = {f"q{n}": {"service": {"rate": service}, "capacity": capacity} for n in range(count)}
    router = {"service": "instant", "routing": routing, "routes": dict.fromkeys(queues, 1 / count)}
    return solved(router={"arrivals": {"rate": rate}, **router}, **queues)


@pytest.mark.parametrize(
    ("count", "load", "capacity", "response"),
    [
        (2, 0.5, 16, 1.426320751),
        (2, 0.7, 28, 2.108197274),
        (2, 0.9, 90, 5.474912811),
        (3, 0.7, 19, 1.708876093),
        (4, 0.7, 13, 1.511437552),
    ],
)
def test_shortest_queue(count, load, capacity, response):
    result = balanced("shortest-queue", count, count * load, 1, capacity)
    assert result.network.mean_response == close(response, 1e-6)


def test_round_robin_gives_erlang_arrivals():
    result = balanced("round-robin", 2, 1, 2, 14)
    assert result.stations["q1"].mean_jobs == close(0.2886751346)
    assert list(result.stations["router"].to_dict().values()) == close([1, 1, 0, 0, 0, 0, 0, 0])


def test_a_retrial_orbit():
    server = {"arrivals": RATE, "service": {"mean": 0.7}, "capacity": 1, "overflow": ["orbit"]}
    orbit = {"service": {"rate": 0.7}, "servers": "infinite", "capacity": 90, "routes": {"a": 1}}
    assert solved(a=server, orbit=orbit).stations["orbit"].mean_jobs == close(4.966666667)


@pytest.mark.parametrize(
    ("multiplier", "arrivals"),
    [
        (3, {"type": "bmap", "D": [[[-1]], [[0]], [[0]], [[1]]]}),
        (1 / 3, {"type": "erlang", "rate": 1 / 3, "phases": 3}),
    ],
)
def test_a_multiplier_makes_batches_or_erlang_gaps(multiplier, arrivals):
    queue = {"service": ERLANG, "capacity": 7}
    router = {"arrivals": RATE, "service": "instant", "multiplier": multiplier, "routes": {"b": 1}}
    result, alone = solved(a=router, b=queue), solved(b={"arrivals": arrivals, **queue})
    assert result.stations["b"].to_dict() == pytest.approx(alone.stations["b"].to_dict())
    assert result.network.to_dict() == pytest.approx(alone.network.to_dict())
    expected = alone.stations["b"].response_quantile(0.9)
    assert result.network.response_quantile(0.9) == close(expected, 1e-6)


def test_copies_that_are_blocked_go_one_by_one():
    # The first machine is so fast that the second always has a copy waiting.
    first = {"arrivals": "saturated", "service": {"rate": 1e7}, "multiplier": 3, "routes": {"b": 1}}
    result = solved(a=first, b={"service": RATE, "capacity": 2, "when_full": "block"})
    assert [x.throughput for x in result.stations.values()] == close([1 / 3, 1], 1e-6)
    assert result.network.to_dict() == pytest.approx(
        {"throughput": 1, "loss_probability": 0, "mean_jobs": 3, "mean_response": 4}, rel=1e-6
    )


def test_retry_twice_after_a_time_out():
    server = {"service": RATE, "capacity": 3, "patience": {"rate": 2}, "abandon": {"retry": 1}}
    switches = {
        "first": {"becomes": {"second": 1}},
        "second": {"becomes": {"third": 1}},
        "third": {"becomes": {"failed": 1}},
        "failed": {"routes": {"server": 0}},
    }
    model = {
        "classes": {c: {} for c in switches},
        "stations": {
            "server": {**server, "classes": {"first": {"arrivals": {"rate": 1.5}}}},
            "retry": {"service": "instant", "routes": {"server": 1}, "classes": switches},
        },
    }
    result = qc.solve(qc.Network.from_dict(model))
    assert result.method == "exact"
    assert_agrees(model, result)
    tries = list(result.stations["server"].classes.values())
    for this, following in itertools.pairwise(tries):
        timed_out = this.arrival_rate * (1 - this.loss_probability) * this.abandon_probability
        assert (following.arrival_rate, following.loss_probability) == close([timed_out, 0])


def small(seed, most):
    """The random model, if it is valid and has at most so many states."""
    model = random_model(seed)
    try:
        net = qc.Network.from_dict(model)
        graph = graph_of(net)
        if jobs._fits(jobs.Model(jobs.Shape(graph), 0), most):
            return model, qc.solve(net, "exact")
    except (qc.ModelError, qc.DeadlockError):
        pass
    except qc.UnsupportedError as error:
        if "never serves" not in str(error):
            raise
    return None


@pytest.mark.parametrize(
    ("seeds", "most", "least"),
    [(range(50), 100, 15), pytest.param(range(50, 300), 400, 120, marks=pytest.mark.slow)],
)
def test_random_models_agree_with_the_plain_chain(seeds, most, least):
    compared = 0
    for model, result in filter(None, (small(seed, most) for seed in seeds)):
        try:
            sums = job_chain.solve(model, most)
        except job_chain.TooLarge:
            continue
        assert_agrees(model, result, sums)
        assert result.low.to_dict() == result.high.to_dict()
        compared += 1
    assert compared >= least


@settings(max_examples=20, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.integers(1000, 10**6))
def test_jobs_are_conserved(seed):
    assume(found := small(seed, 300))
    model, result = found
    for total in result.stations.values():
        for key in ("arrival_rate", "throughput", "mean_jobs", "utilization", "blocked_share"):
            assert sum(getattr(x, key) for x in total.classes.values()) == close(
                getattr(total, key)
            )
        for x in (total, *total.classes.values()):
            chances = x.jobs_distribution
            assert (chances.sum(), chances @ np.arange(len(chances))) == close([1, x.mean_jobs])
    present = sum(x.mean_jobs for x in result.stations.values())
    assert sum(x.mean_jobs for x in result.classes.values()) == close(present)
    stations = model["stations"]
    if "feeder" not in stations and not any("multiplier" in x for x in stations.values()):
        graph = graph_of(qc.Network.from_dict(model))
        for k, source in graph.stages.arrivals.items():
            x = result.classes[graph.classes[graph.stages.job_class[k]].name]
            assert x.throughput == close(source.rate * (1 - x.loss_probability))


def mean_of(time):
    """From the slope of its transform at 0."""
    return -time.transform(np.array([1e-7j]))[0].imag * 1e7


@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 200), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_distributions_have_the_means(seeds):
    for _, result in filter(None, (small(seed, 300) for seed in seeds)):
        for x in (x for total in result.stations.values() for x in total.classes.values()):
            if x.mean_wait:
                found = mean_of(x.detail._wait), mean_of(x.detail._response)
                assert found == close([x.mean_wait, x.mean_response], 1e-5)
        if not result.network.caveats and result.network.mean_response:
            assert mean_of(result.network.detail._time) == close(result.network.mean_response, 1e-5)


FAILURES = {"up": {"type": "erlang", "mean": 4, "phases": 2}, "repair": RATE}
ALWAYS = FAILURES | {"clock": "always"}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"arrivals": BURSTY, "capacity": 3}, {"servers": 2, "service": BURSTY}),
        ({"arrivals": "saturated", "failures": ALWAYS, "routes": {"b": 1}}, {}),
        ({"arrivals": RATE, "capacity": 3, "servers": 2, "failures": FAILURES}, {}),
        (
            {"arrivals": RATE, "capacity": 2, "overflow": {"b": 0.9}},
            {"when_full": "drop", "overflow": {"a": 0.999}},
        ),
    ],
)
def test_the_two_chains_agree_where_both_apply(first, second):
    stations = {
        "a": {"service": ERLANG, "routes": {"b": 0.8, "a": 0.1}, **first},
        "b": {"service": RATE, "capacity": 3, "when_full": "block", **second},
    }
    graph = graph_of(network(**stations))
    counted, listed = exact.solve(graph), jobs.solve(graph, 1e-12, 1000)
    for name, x in counted.stations.items():
        assert listed.stations[name].to_dict() == pytest.approx(x.to_dict(), rel=1e-8)
        assert listed.stations[name].departure_scv == close(x.departure_scv)
    x, y = counted.stations["a"], listed.stations["a"]
    assert y.wait_probability == close(x.wait_probability)


def test_one_copy_of_a_correlated_service_serves_in_order():
    # Nothing is preempted within one priority, so this is an ordinary queue.
    queue = {"service": BURSTY, "capacity": 4}
    ranked = {"discipline": "preemptive", "classes": {"x": {"arrivals": RATE}}, **queue}
    found = solved({"x": {}}, a=ranked).stations["a"]
    expected = solved(a={"arrivals": RATE, **queue}).stations["a"]
    assert found.to_dict() == pytest.approx(expected.to_dict())
    assert found.wait_quantile(0.9) == close(expected.wait_quantile(0.9), 1e-6)


def test_sharing_is_insensitive_and_speeds_are_rates_by_level():
    queue = {"arrivals": RATE, "service": ERLANG, "capacity": 4, "speeds": [1, 0.5, 2]}
    weights = np.cumprod([1, 1 / 1.3, 2 / 1.3, 0.5 / 1.3, 0.5 / 1.3])
    x = solved(a={**queue, "discipline": "ps"}).stations["a"]
    assert x.jobs_distribution == close(weights / weights.sum())
    assert integrate.quad(lambda t: 1 - x.wait_cdf(t), 0, 60)[0] == close(x.mean_wait, 1e-6)


def test_the_wait_of_the_last_to_come_is_a_busy_period():
    queue = {"arrivals": {"rate": 0.3}, "service": RATE, "capacity": 25, "discipline": "lcfs"}
    x = solved(a=queue).stations["a"]

    def density(t):
        root = math.sqrt(0.3)
        return special.ive(1, 2 * root * t) * math.exp((2 * root - 1.3) * t) / (root * t)

    assert x.wait_cdf(2.5) == close(0.7 + 0.3 * integrate.quad(density, 0, 2.5)[0])


def test_a_preempted_job_waits_while_it_is_interrupted():
    tables = {"x": {"arrivals": {"rate": 0.2}}, "y": {"arrivals": {"rate": 0.1}}}
    station = {"service": RATE, "capacity": 20, "discipline": "preemptive", "classes": tables}
    high, low = solved({"x": {"priority": 1}, "y": {}}, a=station).stations["a"].classes.values()
    assert high.response_quantile(0.99) == close(math.log(100) / 0.8)
    assert low.wait_probability == close(1 - 0.7 / 1.2)


def test_the_end_to_end_time_of_a_flow_is_exact():
    queues = {s: {"service": {"rate": 1.1}, "capacity": 10} for s in "ab"}
    result = solved({"x": {"arrivals": {"rate": 0.1}, "path": ["a", "b"]}}, **queues)
    stored = pickle.loads(pickle.dumps(result))
    assert stored.classes["x"].response_quantile(0.95) == close(stats.gamma(2).ppf(0.95))
    assert stored.stations["b"].classes["x"].wait_quantile(0.99) == close(math.log(100 / 11))


def test_a_very_fast_station_does_not_spoil_a_quantile():
    first = {"arrivals": RATE, "service": {"rate": 1e7}, "capacity": 2, "speeds": [1, 2]}
    queue = {"service": RATE, "capacity": 3}
    result = solved(a={**first, "routes": {"b": 1}}, b=queue)
    expected = solved(b={"arrivals": RATE, **queue}).stations["b"].response_quantile(0.9)
    assert result.network.response_quantile(0.9) == close(expected, 1e-6)


def test_the_interval_covers_a_journey_that_is_not_followed(monkeypatch):
    queues = {s: {"service": RATE, "capacity": 1} for s in "ab"}
    flow = {"x": {"arrivals": RATE, "path": ["a", "b"]}}
    true = solved(flow, **queues).classes["x"].mean_response
    monkeypatch.setattr(totals, "MOST_FOLLOWED", 0)
    result = solved(flow, **queues)
    assert abs(result.classes["x"].mean_response / true - 1) > 0.05
    assert result.low.classes["x"].mean_response < true < result.high.classes["x"].mean_response
    assert result.low.network.mean_response < true < result.high.network.mean_response


def test_a_stand_in_is_named_and_has_an_interval():
    table = {"arrivals": {"rate": 0.3}, "service": {"type": "deterministic", "value": 1}}
    result = solved({"x": {}}, a={"capacity": 15, "classes": {"x": table}})
    assert result.warnings[0].startswith("station 'a', class 'x', service: ")
    low, high = (end.stations["a"].classes["x"].mean_wait for end in (result.low, result.high))
    assert low < 0.3 / 1.4 < high < 1.3 * low


@pytest.mark.parametrize(
    ("station", "reason"),
    [
        ({"patience": RATE}, "station 'a' has no capacity, so the states are endless"),
        ({"capacity": 3, "multiplier": math.pi}, "3.141592653589793, is no fraction"),
        ({"capacity": 3, "patience": BURSTY}, "a patience that is correlated"),
        ({"service": "instant", "multiplier": 2, "routes": {"a": 0.2}}, "come straight back"),
        ({"capacity": 40, "patience": ERLANG}, "more than 2,000,000 states"),
        ({"capacity": 5000, "patience": RATE}, "for each place of a job that may abandon"),
    ],
)
def test_refusals(station, reason):
    with pytest.raises(qc.UnsupportedError, match=reason):
        solved(a={"arrivals": RATE, "service": RATE, **station})


def test_auto_takes_only_small_chains():
    def mixed(capacity):
        tables = {c: {"arrivals": RATE, "service": {"rate": n}} for n, c in enumerate("xy", 3)}
        return graph_of(network({"x": {}, "y": {}}, a={"capacity": capacity, "classes": tables}))

    assert exact.preferred(mixed(8))
    assert not exact.preferred(mixed(14))
    assert exact.refusal(mixed(18)) is None
    assert "more than 2,000,000 states" in exact.refusal(mixed(21))


def test_deadlock_and_starvation_are_reported():
    queues = {s: {"service": RATE, "capacity": 1, "when_full": "block"} for s in "ab"}
    with pytest.raises(qc.DeadlockError, match="'a', 'b'"):
        solved({"x": {"arrivals": RATE, "path": ["a", "b", "a"]}}, **queues)
    classes = {"x": {"population": 2, "priority": 1}, "y": {"population": 1}}
    with pytest.raises(qc.UnsupportedError, match="never serves the jobs of class 'y'"):
        solved(classes, a={"service": RATE, "discipline": "priority", "routes": {"a": 1}})
