"""Classes, disciplines, patience and routing rules against values that are known exactly.

The product forms are from the tests of Octave's queueing package and of LINE.
"""

import math

import numpy as np
import pytest

from tests.simulation.models import POISSON, assert_near, constant, model, queue, run

DELAY = {"servers": "infinite"}
PS = {"discipline": "ps"}


def by_visits(kinds, means, visits, classes, rates=()):
    """Every class goes to station i with a chance in step with its visits there."""
    stations = {f"s{i}": {**kind, "classes": {}} for i, kind in enumerate(kinds)}
    for c, (row, counts) in enumerate(zip(means, visits, strict=True)):
        total, is_open = sum(counts), c < len(rates)
        routes = {f"s{i}": x / total * (1 - is_open / total) for i, x in enumerate(counts) if x}
        for i, (mean, count) in enumerate(zip(row, counts, strict=True)):
            if count:
                law = mean if isinstance(mean, dict) else {"mean": mean}
                table = stations[f"s{i}"]["classes"][f"c{c}"] = {"service": law, "routes": routes}
                if is_open:
                    table["arrivals"] = {"rate": rates[c] * count / total}
    tables = {f"c{c}": {} for c in range(len(rates))}
    for c, jobs in enumerate(classes, len(rates)):
        tables[f"c{c}"] = {"population": jobs, "reference": f"s{np.flatnonzero(visits[c])[0]}"}
    return model(classes=tables, **stations)


def assert_jobs(result, jobs, within=0.06):
    for (c, i), expected in np.ndenumerate(jobs):
        if expected:
            assert_near(result, f"s{i}", f"c{c}", mean_jobs=expected, within=within)


H2 = {"type": "hyperexponential", "probabilities": [0.5, 0.5], "rates": [3, 10]}
ERLANG = {"mean": 2 / 3, "scv": 0.5}
INSENSITIVE = [[0.3086054303, 1.69139457], [0.1162477716, 1.883752228]]
CLOSED = {
    "lazowska": (
        ([PS, PS], [[0.1, 1 / 3], [0.4, 1]], [[10, 9], [5, 4]], [1, 1]),
        [1.578947368, 0.5263157895],
        [[0.2105263158, 0.7894736842], [0.2631578947, 0.7368421053]],
    ),
    "schwetman": (
        ([DELAY, DELAY, PS], [[1, 0, 0.025], [0, 15, 0.5]], [[1, 0, 1], [0, 1, 1]], [15, 5]),
        [14.32311512, 0.3137994303],
        [[14.32311512, 0, 0.676884885], [0, 4.706991455, 0.2930085449]],
    ),
    "jmva": (
        (
            [DELAY, PS, {}, {}, {}, {}],
            [[5, 0.01, *[0.035] * 4], [10, 0.1, *[0.035] * 4]],
            [[1, 10 / 9, *[5 / 18] * 4], [1, 20, 5, 5, 5, 5]],
            [40, 4],
        ),
        [7.891588174, 0.277270368],
        [[39.45794087, 0.1922617048, 0.0874493558], [2.77270368, 1.008197908, 0.05477460315]],
    ),
    "central server": (
        (
            [PS, {}, {}, {}],
            [[0.01, 0.09, 0.1, 0.08], [0.05, 0.09, 0.1, 0.08]],
            [[1, 0.45, 0.5, 0], [1, 0, 0.5, 0.49]],
            [3, 2],
        ),
        [12.15171797, 6.866979724],
        [[0.2131847776, 0.7539581226, 2.0328571, 0], [0.5011069916, 0, 1.183981605, 0.3149114035]],
    ),
    **{
        f"insensitive {name}": (
            ([DELAY, {"discipline": name}], [[ERLANG, 1], [H2, 1]], [[1, 1], [1, 1]], [2, 2]),
            [0.4629081455, 0.5365281764],
            INSENSITIVE,
        )
        for name in ("fcfs", "lcfs", "ps")
    },
    "two shared servers": (
        ([DELAY, {**PS, "servers": 2}], [[1, 1.5], [2, 2.5]], [[1, 1], [1, 1]], [4, 2]),
        [0.8975018925, 0.2557870832],
        [[0.8975018925, 3.102498107], [0.5115741663, 1.488425834]],
    ),
}


@pytest.mark.parametrize("name", CLOSED)
def test_closed_product_forms(name):
    given, throughputs, jobs = CLOSED[name]
    result = run(by_visits(*given), 500_000)
    assert_jobs(result, jobs, within=0.1)
    for c, (rate, size) in enumerate(zip(throughputs, given[3], strict=True)):
        assert_near(result, None, f"c{c}", throughput=rate, mean_response=size / rate)
        assert result.classes[f"c{c}"].mean_jobs == size
    assert_near(result, throughput=sum(throughputs))


def test_open_classes():
    rates = [[8, 12, 16], [24, 32, 36]]
    routing = [
        [[0, 0.4, 0.3], [0.6, 0, 0.4], [0.5, 0.5, 0]],
        [[0, 0.3, 0.6], [0.7, 0, 0.3], [0.4, 0.6, 0]],
    ]
    stations = {f"s{i}": {**PS, "classes": {}} for i in range(3)}
    for (c, i), rate in np.ndenumerate(rates):
        stations[f"s{i}"]["classes"][f"c{c}"] = {
            "service": {"rate": rate},
            "routes": {f"s{j}": p for j, p in enumerate(routing[c][i])},
            "arrivals": None if i else POISSON,
        }
    result = run(model(classes={"c0": {}, "c1": {}}, **stations), 2_000_000)
    jobs = [[2.5, 0.3425489898, 0.185301631], [2.5, 0.4511620842, 0.361564158]]
    assert_jobs(result, jobs, within=0.1)
    assert_near(
        result,
        None,
        "c1",
        throughput=1,
        mean_jobs=sum(jobs[1]),
        mean_response=sum(jobs[1]),
        within=0.1,
    )


def test_mixed_classes():
    means = [[0.4, 0.6], [0.8, 1.6], [0.3, 0.5], [0.5, 0.8]]
    visits = [[2, 1], [2.5, 1.5], [1, 0.5], [1, 0.4]]
    result = run(by_visits([PS, PS], means, visits, [1, 1], rates=[0.5, 0.25]), 3_000_000)
    jobs = [[8.8223201, 5.3832599], [11.0279, 10.76652], [0.5814978, 0.4185022], [0.6240822, 0]]
    assert_jobs(result, jobs, within=0.15)
    assert_near(result, None, "c2", throughput=0.1204111601)
    assert_near(result, None, "c3", throughput=0.08076358297)
    assert_near(result, throughput=0.75 + 0.1204111601 + 0.08076358297, loss_probability=0)


def test_class_switching():
    def cpu(mean, other, switch, routes):
        return {"service": {"mean": mean}, "becomes": {other: switch}, "routes": routes}

    # A job that switches comes straight back, which a router that keeps its new class stands for.
    network = model(
        classes={"c0": {"population": 3}, "c1": {}, "to0": {}, "to1": {}},
        s0={
            **PS,
            "routes": {"back": 1},
            "classes": {
                "c0": cpu(0.01, "to1", 0.1, {"s1": 7 / 9, "s2": 2 / 9}),
                "c1": cpu(0.05, "to0", 0.2, {"s1": 3 / 8, "s2": 5 / 8}),
            },
        },
        s1={**PS, "service": {"mean": 0.07}, "routes": {"s0": 1}},
        s2={**PS, "service": {"mean": 0.1}, "routes": {"s0": 1}},
        back={
            "service": "instant",
            "routes": {"s0": 1},
            "classes": {"to0": {"becomes": {"c0": 1}}, "to1": {"becomes": {"c1": 1}}},
        },
    )
    result = run(network)
    assert_jobs(result, [[0.1847611, 1.1751947, 0.4116951], [0.4619027, 0.2518274, 0.5146189]])
    assert_near(result, "s0", "c1", throughput=6.304443083)
    assert_near(result, None, "c0", throughput=12.60888617 + 6.304443083)
    assert result.classes["c1"].throughput == 0


def test_switching_with_laws_that_only_their_means_matter_for():
    think = {"becomes": {"c1": 0.6}, "routes": {"s0": 0.75, "s1": 0.25}}
    network = model(
        classes={"c0": {"population": 4}, "c1": {}, "again": {}},
        s0={
            **DELAY,
            "classes": {
                "c0": {"service": ERLANG, **think, "becomes": {"again": 0.6}},
                "c1": {"service": H2, "routes": {"s1": 1}},
                "again": {"routes": {"back": 1}},
            },
        },
        s1={
            **PS,
            "routes": {"s0": 1},
            "classes": {
                "c0": {"service": {"mean": 0.19, "scv": 4}, "becomes": {"c1": 0.8}},
                "c1": {"service": {"mean": 1}, "becomes": {"c0": 1}},
            },
        },
        back={
            "service": "instant",
            "routes": {"s0": 1},
            "classes": {"again": {"becomes": {"c1": 1}}},
        },
    )
    assert_jobs(run(network), [[0.9307791055, 0.07783527258], [0.2057021823, 2.78568344]])


@pytest.mark.parametrize(
    ("discipline", "arrivals", "services", "responses"),
    [
        ("priority", (0.2, 0.6), (1, 1), (2, 6)),
        ("priority", (0.25, 0.35), (1.4, 1), (1.295652174, 2.233201581)),
        ("preemptive", (0.25, 0.35), (1.4, 1), (0.8695652174, 2.450592885)),
    ],
)
def test_priorities(discipline, arrivals, services, responses):
    names = "high", "low"
    tables = {
        name: {"arrivals": {"rate": x}, "service": {"rate": y}}
        for name, x, y in zip(names, arrivals, services, strict=True)
    }
    classes = {"low": {}, "high": {"priority": 1}}
    result = run(model(classes=classes, q={"discipline": discipline, "classes": tables}), 10**6)
    for name, x, y, time in zip(names, arrivals, services, responses, strict=True):
        assert_near(result, "q", name, mean_response=time, mean_wait=time - 1 / y)
        assert_near(result, "q", name, utilization=x / y, mean_jobs=x * time)
        assert_near(result, None, name, mean_response=time, throughput=x, mean_jobs=x * time)
    if discipline == "preemptive":  # the high class has an M/M/1 queue to itself
        high, load = result.stations["q"].classes["high"], 0.25 / 1.4
        quantile = math.log(100) / (1.4 - 0.25)
        assert high.response_quantile(0.99) == pytest.approx(quantile, rel=0.03)
        low, up = (end.classes["high"].response_quantile(0.99) for end in (result.low, result.high))
        assert 0.99 * low < quantile < 1.01 * up < 1.1 * low
        assert high.wait_probability == pytest.approx(load, rel=0.03)
        assert high.departure_scv == pytest.approx(1, rel=0.03)
        assert high.jobs_distribution[:3] == pytest.approx((1 - load) * load ** np.arange(3), 0.05)


@pytest.mark.parametrize(
    ("arrivals", "servers", "patience", "abandoned", "wait", "waiting"),
    [
        (48, 50, {"rate": 0.5}, 0.03091224916, 0.06026500399, 2.96757592),
        (102, 100, constant(1), 0.02190721776, 0.635727963, 65.65823128),
    ],
)
def test_impatience(arrivals, servers, patience, abandoned, wait, waiting):
    result = run(queue(arrivals, 1, servers=servers, patience=patience), 2_000_000)
    served = arrivals * (1 - abandoned)
    assert_near(result, "q", abandon_probability=abandoned, mean_wait=wait, within=0.12)
    assert_near(result, "q", throughput=served, mean_jobs=served + waiting, loss_probability=0)
    assert_near(result, loss_probability=abandoned, mean_response=1 + wait, within=0.12)
    assert result.converged


def balanced(routing, count, load, dispatcher="instant"):
    replicas = {f"r{i}": {"service": {"rate": 1}} for i in range(count)}
    routes = dict.fromkeys(replicas, 1 / count)
    table = {"arrivals": {"rate": load * count}, "service": dispatcher, "routes": routes}
    return model(lb={**table, "routing": routing}, **replicas)


@pytest.mark.parametrize(
    ("routing", "count", "load", "response"),
    [
        ("shortest-queue", 2, 0.5, 1.426320751),
        ("shortest-queue", 2, 0.7, 2.108197274),
        ("shortest-queue", 2, 0.9, 5.474912811),
        ("shortest-queue", 3, 0.7, 1.708876093),
        ("shortest-queue", 4, 0.7, 1.511437552),
        ("power-of-two", 2, 0.7, 2.108197274),
        ("round-robin", 2, 0.25, 0.2886751346 / 0.25),
    ],
)
def test_balancers(routing, count, load, response):
    result = run(balanced(routing, count, load), 2_000_000)
    assert_near(result, mean_response=response)
    assert_near(result, "r1", mean_jobs=load * response, throughput=load)
    assert_near(result, "lb", throughput=load * count, mean_jobs=0, utilization=0, mean_response=0)


@pytest.mark.parametrize(("load", "response"), [(0.5, 1.265686036), (0.9, 2.614057377)])
def test_two_choices_among_many_come_near_their_limit(load, response):
    result = run(balanced("power-of-two", 500, load), 3_000_000)
    assert result.network.mean_response == pytest.approx(response, rel=0.025)


def multiplied(multiplier, arrivals, service):
    first = {"arrivals": {"rate": arrivals}, "service": service, "multiplier": multiplier}
    return run(model(a={**first, "routes": {"q": 1}}, q={"service": {"rate": 1}}), 10**6)


@pytest.mark.parametrize("service", [{"rate": 1e6}, "instant"])
def test_a_multiplier_of_three_makes_batches(service):
    result = multiplied(3, 0.2, service)
    jobs = 0.6 * (3 + 1) / (2 * (1 - 0.6))
    assert_near(result, "q", arrival_rate=0.6, mean_jobs=jobs)
    assert_near(result, "a", throughput=0.2)
    assert_near(result, throughput=0.6, mean_response=jobs / 0.6, loss_probability=0)


@pytest.mark.parametrize("service", [{"rate": 1e6}, "instant"])
def test_a_multiplier_of_a_third_makes_erlang_gaps(service):
    result, root = multiplied(1 / 3, 2.1, service), 0.0
    for _ in range(500):
        root = (2.1 / (2.1 + 1 - root)) ** 3
    assert_near(result, "q", arrival_rate=0.7, mean_jobs=0.7 / (1 - root))
    assert_near(result, throughput=0.7, mean_response=1 / (1 - root), loss_probability=0)
