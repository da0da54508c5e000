"""Allocations against closed forms, exhaustive search and chains solved apart from qcore."""

import itertools
import json
import math
import pickle
from concurrent import futures

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore.studies.optimize.descent import Descent

THROUGHPUT, RESPONSE = "network.throughput", "network.mean_response"


def line(rates, scvs=None, capacity=2, first="saturated"):
    network = qc.Network()
    for i, rate in enumerate(rates):
        network.add_station(
            f"m{i}",
            service={"rate": rate, "scv": scvs[i] if scvs else 1},
            routes={f"m{i + 1}": 1} if i + 1 < len(rates) else None,
            **({"capacity": capacity, "when_full": "block"} if i else {"arrivals": first}),
        )
    return network


def fork():
    """A Jackson network whose stations are offered 1, 0.6 and 0.3."""
    network = qc.Network()
    network.add_station("a", arrivals={"rate": 1}, service={"rate": 2}, routes={"b": 0.6, "c": 0.3})
    network.add_station("b", service={"rate": 1})
    network.add_station("c", service={"rate": 0.1})
    return network


def apart(loads):
    network = qc.Network()
    for i, load in enumerate(loads):
        network.add_station(f"q{i}", arrivals={"rate": load}, service={"rate": 1}, capacity=5)
    return network


def loss(load, capacity, servers=1):
    weights = np.cumprod([1, *(load / min(n, servers) for n in range(1, capacity + 1))])
    return weights[-1] / weights.sum()


def changed(network, key, values):
    network = network.copy()
    for name, value in values.items():
        network.update_station(name, **{key: value})
    return network


@pytest.mark.parametrize(
    ("machines", "places", "buffers", "throughput"),
    [
        (4, 4, [[1, 2, 1]], 0.6571753189),
        (4, 5, [[2, 2, 1], [1, 2, 2]], 0.6766720258),
        (4, 10, [[3, 4, 3]], 0.7605403666),
        (5, 3, [[0, 1, 1, 1], [1, 1, 1, 0]], 0.5757933147),
        (5, 5, [[1, 1, 2, 1], [1, 2, 1, 1]], 0.6275033581),
        (5, 6, [[1, 2, 2, 1]], 0.6479574838),
    ],
)
def test_balanced_lines(machines, places, buffers, throughput):
    budget = places + machines - 1
    best = qc.optimize(line([1] * machines), "m*.capacity", budget=budget, maximize=THROUGHPUT)
    assert [capacity - 1 for capacity in best.value.values()] in buffers
    assert best.result.network.throughput == pytest.approx(throughput, rel=1e-7)
    assert (best.optimality, best.cost, best.complete) == ("proven", budget, True)


@pytest.mark.parametrize(("least", "optimality"), [(6, "proven"), (1, "local")])
def test_separate_budgets_for_whole_rates_and_buffers(least, optimality):
    best = qc.optimize(
        line([1, 1, 1]),
        ["*.service.rate", "*.capacity"],
        budget={"*.service.rate": 20, "*.capacity": 20},
        bounds={"*.service.rate": (least, None, 1), "*.capacity": (least, None)},
        maximize=THROUGHPUT,
    )
    assert list(best.value.values()) in ([6, 7, 7, 12, 8], [7, 7, 6, 8, 12])
    assert best.achieved == {THROUGHPUT: pytest.approx(5.776121751, rel=1e-7)}
    assert (best.cost, best.optimality) == (40, optimality)


def test_rates_follow_the_square_root_rule():
    flows, prices = np.array([1, 0.6, 0.3]), np.array([1, 1, 4])
    roots, options = np.sqrt(flows * prices), {"costs": {"c.*": 4}}
    best = qc.optimize(fork(), "*.service.rate", budget=6, minimize=RESPONSE, **options)
    wanted = flows + (6 - flows @ prices) * roots / roots.sum() / prices
    assert list(best.value.values()) == pytest.approx(wanted, rel=1e-4)
    assert best.cost <= 6
    assert list(best.start.values()) @ prices == pytest.approx(6, rel=1e-15, abs=0)
    assert best.optimality == "local"

    options["subject_to"] = f"{RESPONSE}<=2"
    best = qc.optimize(fork(), "*.service.rate", minimize="cost", **options)
    assert best.cost == pytest.approx(flows @ prices + roots.sum() ** 2 / 2, rel=1e-6)
    assert qc.solve(best.network).network.mean_response <= 2


def test_servers_and_buffers_at_least_cost():
    loads, most_lost = [0.7, 2.6], 0.01
    best = qc.optimize(
        apart(loads),
        ["*.servers", "*.capacity"],
        costs={"*.servers": 10},
        minimize="cost",
        subject_to=[f"network.loss_probability<={most_lost}"],
    )
    choices = [
        [(10 * c + k, load * loss(load, k, c)) for c in range(1, 7) for k in range(c, 40)]
        for load in loads
    ]
    pairs = itertools.product(*choices)
    assert best.cost == min(a + b for (a, x), (b, y) in pairs if x + y <= most_lost * sum(loads))
    start = sum(x * (10 if name.endswith("servers") else 1) for name, x in best.start.items())
    assert best.gain == start - best.cost


@pytest.mark.parametrize("count", [6, 50])
def test_independent_buffers_match_marginal_allocation(count):
    """The loss of an M/M/1/K queue is convex in K, so one place at a time is optimal."""
    loads, sizes = np.random.default_rng(count).uniform(0.3, 1.2, count).tolist(), [1] * count
    for _ in range(6 * count):
        gains = [x * (loss(x, k) - loss(x, k + 1)) for x, k in zip(loads, sizes, strict=True)]
        sizes[int(np.argmax(gains))] += 1
    best = qc.optimize(apart(loads), "*.capacity", budget=7 * count, minimize="loss_probability")
    least = sum(x * loss(x, k) for x, k in zip(loads, sizes, strict=True)) / sum(loads)
    assert best.result.network.loss_probability == pytest.approx(least, rel=1e-3)
    assert best.solves < 200


def test_a_target_at_each_of_many_stations():
    loads = np.linspace(0.3, 0.9, 45).tolist()
    best = qc.optimize(
        apart(loads), "*.capacity", minimize="cost", subject_to="*.loss_probability<=1e-3"
    )
    least = [next(k for k in itertools.count(1) if loss(x, k) <= 1e-3) for x in loads]
    assert list(best.value.values()) == least


def test_the_worst_of_several_measures_counts():
    loads = [0.5, 0.7, 0.9]
    best = qc.optimize(apart(loads), "*.capacity", budget=24, minimize="*.loss_probability")
    designs = (ks for ks in itertools.product(range(1, 23), repeat=3) if sum(ks) == 24)
    least = min(max(map(loss, loads, ks)) for ks in designs)
    assert [*best.achieved.values()] == [pytest.approx(least, rel=1e-6)]


@settings(max_examples=8)
@given(st.lists(st.floats(0.6, 1.6), min_size=3, max_size=3), st.integers(2, 7), st.floats(3, 6))
def test_a_proof_agrees_with_exhaustive_search(rates, budget, longest):
    network, found = line(rates), []
    for sizes in itertools.product(range(1, budget), repeat=2):
        if sum(sizes) <= budget:
            values = dict(zip(("m1", "m2"), sizes, strict=True))
            totals = qc.solve(changed(network, "capacity", values), "exact").network
            found += [totals.throughput] * (totals.mean_response <= longest)
    options = {"budget": budget, "maximize": THROUGHPUT, "subject_to": f"{RESPONSE}<={longest!r}"}
    if not found:
        with pytest.raises(qc.InfeasibleError, match="no design within the budget meets"):
            qc.optimize(network, "*.capacity", **options)
        return
    best = qc.optimize(network, "*.capacity", **options)
    assert best.result.network.throughput == pytest.approx(max(found), rel=1e-9)
    assert best.optimality == "proven"


@pytest.mark.parametrize("buffers", [11, pytest.param(44, marks=pytest.mark.slow)])
def test_a_long_line_gets_its_places_round_the_bottleneck(buffers):
    network = line([0.9 if 4 <= i < 7 else 1.8 for i in range(buffers + 1)], capacity=3)
    best = qc.optimize(network, "m*.capacity", budget=3 * buffers, maximize=THROUGHPUT, effort=1)
    sizes = list(best.value.values())
    assert min(sizes[4:6]) > 2 * np.median(sizes)
    assert best.cost == 3 * buffers
    assert best.solves < 200
    before, after = (
        qc.simulate(each, completions=10**6, seed=1).network.throughput
        for each in (network, best.network)
    )
    assert after - before == pytest.approx(best.gain, rel=0.25)
    assert best.gain_interval[0] < after - before < best.gain_interval[1]


def test_a_target_holds_in_a_plain_solve():
    network = line([1, 1.2, 0.9, 1.1, 1], [0.3, 0.6, 1, 0.4, 0.7])
    options = {"minimize": "cost", "subject_to": "throughput>=0.75", "method": "blocking"}
    best = qc.optimize(network, "*.capacity", **options)
    assert qc.solve(best.network, "blocking").network == best.result.network
    assert best.result.network.throughput >= 0.75
    for name, size in best.value.items():
        smaller = changed(best.network, "capacity", {name.partition(".")[0]: size - 1})
        assert qc.solve(smaller, "blocking").network.throughput < 0.7502


def test_a_proof_of_least_cost_does_not_lean_on_the_local_search(monkeypatch):
    monkeypatch.setattr(Descent, "run", lambda self, near: True)
    network, designs = line([1, 1, 9]), itertools.product(range(1, 6), repeat=2)
    enough = [
        a + b
        for a, b in designs
        if qc.solve(changed(network, "capacity", {"m1": a, "m2": b})).network.throughput >= 0.82
    ]
    best = qc.optimize(network, "*.capacity", minimize="cost", subject_to="throughput>=0.82")
    assert sum(best.start.values()) > min(enough) + 1
    assert (best.cost, best.optimality) == (min(enough), "proven")


def test_an_approximate_quantile_proves_nothing():
    best = qc.optimize(fork(), "*.servers", budget=7, minimize="network.response_quantile(0.9)")
    assert (best.result.method, best.optimality) == ("jackson", "exhaustive")


def test_a_bound_of_zero_is_met_only_by_zero():
    network = qc.Network()
    network.add_station("q", arrivals={"rate": 5}, service={"rate": 1})
    options = {"minimize": "cost", "bounds": {"*": (1, 40)}}
    # Erlang's C is 0.167 with 8 servers, and 0.081 with 9.
    assert (
        qc.optimize(network, "q.servers", subject_to="q.wait_quantile(0.9)<=0", **options).cost == 9
    )
    with pytest.raises(qc.InfeasibleError, match=r"q\.mean_wait is .*e-"):
        qc.optimize(network, "q.servers", subject_to="q.mean_wait<=0", **options)


def test_a_load_that_starts_too_high_is_lowered():
    network = qc.Network()
    network.add_station("q", arrivals={"rate": 5}, service={"rate": 1})
    options = {"maximize": THROUGHPUT, "subject_to": f"{RESPONSE}<=2", "bounds": {"*": (0, 6)}}
    best = qc.optimize(network, "q.arrivals.rate", **options)
    assert best.value["q.arrivals.rate"] == pytest.approx(0.5, rel=1e-6)
    assert best.gain < 0
    assert any("gain is negative" in note for note in best.warnings)


def test_a_bound_may_be_no_valid_value():
    options = {"minimize": RESPONSE, "bounds": {"*": (0, 8, 2)}}
    best = qc.optimize(fork(), "c.service.mean", **options)
    assert (best.value, best.optimality) == ({"c.service.mean": 2}, "proven")


def test_servers_stay_within_the_steps_of_their_capacity():
    bounds = {"*.capacity": (2, 9, 5)}
    best = qc.optimize(
        apart([6]), ["*.servers", "*.capacity"], budget=30, bounds=bounds, maximize=THROUGHPUT
    )
    assert best.start == best.value == {"q0.servers": 7, "q0.capacity": 7}


def test_a_population_needs_its_places():
    network = qc.Network(population=4)
    for i, rate in enumerate([1, 0.6, 2]):
        routes = {f"s{(i + 1) % 3}": 1}
        network.add_station(
            f"s{i}", service={"rate": rate}, routes=routes, capacity=9, when_full="block"
        )
    designs = (ks for ks in itertools.product(range(1, 5), repeat=3) if sum(ks) in (5, 6))
    others = (
        changed(network, "capacity", dict(zip(network.stations, ks, strict=True))) for ks in designs
    )
    most = max(qc.solve(each, "exact").network.throughput for each in others)
    best = qc.optimize(network, "*.capacity", budget=6, maximize=THROUGHPUT)
    assert best.result.network.throughput == pytest.approx(most, rel=1e-9)
    with pytest.raises(qc.InfeasibleError, match=r"costs 3, .*hold only 3 jobs"):
        qc.optimize(network, "*.capacity", budget=3, maximize=THROUGHPUT)


def test_closed_network_keeps_its_delay():
    network = qc.Network(population=12)
    network.add_station("users", service={"mean": 4}, servers=math.inf, routes={"web": 1})
    network.add_station("web", service={"mean": 0.5}, routes={"db": 1})
    network.add_station("db", service={"mean": 1.5}, routes={"users": 1})
    roomy = qc.optimize(network, "*.capacity", budget=24, maximize=THROUGHPUT)
    assert roomy.value == {"web.capacity": 12, "db.capacity": 12}
    best = qc.optimize(network, "*.servers", budget=6, maximize=THROUGHPUT)
    designs = [changed(network, "servers", {"web": n, "db": 6 - n}) for n in range(1, 6)]
    assert list(best.value) == ["web.servers", "db.servers"]
    assert best.result.network.throughput == max(qc.solve(x).network.throughput for x in designs)


def test_a_measure_of_one_class():
    network = qc.Network()
    for name in ("fast", "slow"):
        network.add_class(name)
    for name, job_class, rate in (("a", "fast", 1), ("b", "slow", 2)):
        classes = {job_class: {"arrivals": {"rate": rate}}}
        network.add_station(name, service={"rate": 3}, discipline="ps", classes=classes)
    best = qc.optimize(
        network,
        "*.service.rate",
        budget=6,
        minimize="classes.fast.mean_response",
        subject_to="classes.slow.mean_response<=1",
    )
    assert best.value == pytest.approx({"a.service.rate": 3, "b.service.rate": 3}, rel=1e-5)


def test_the_start_is_the_model_if_the_budget_allows():
    network = changed(line([1, 1, 1]), "capacity", {"m1": 1, "m2": 5})
    best = qc.optimize(network, "*.capacity", budget=6, maximize=THROUGHPUT)
    assert best.start == {"m1.capacity": 1, "m2.capacity": 5}
    gain = best.result.network.throughput - qc.solve(network).network.throughput
    assert best.gain_interval == pytest.approx((gain, gain))
    assert network.stations["m2"].capacity == 5
    best = qc.optimize(network, "*.capacity", budget=4, maximize=THROUGHPUT)
    assert (best.start, best.gain) == ({"m1.capacity": 2, "m2.capacity": 2}, 0)


def test_bounds_and_steps():
    bounds = {"m*.capacity": (2, 10, 4), "m3.capacity": (1, 1)}
    best = qc.optimize(line([1] * 4), "*.capacity", budget=14, maximize=THROUGHPUT, bounds=bounds)
    assert best.value == {"m1.capacity": 6, "m2.capacity": 6, "m3.capacity": 1}


def test_verify_simulates_the_gain():
    network = line([1, 1, 1, 1], capacity=1)
    options = {"budget": 12, "maximize": THROUGHPUT, "subject_to": f"{RESPONSE}<=20"}
    exact = qc.optimize(network, "*.capacity", **options)
    best = qc.optimize(network, "*.capacity", verify=True, seed=1, max_completions=10**6, **options)
    assert (best.verified, best.verification.method) == (True, "simulation")
    assert best.gain_interval[0] < exact.gain < best.gain_interval[1] < 1.2 * exact.gain


def test_verify_refutes_what_a_poor_method_promises():
    network = qc.Network()
    bursts = qc.MMPP([[-0.01, 0.01], [0.01, -0.01]], [1.6, 0.1])
    network.add_station("q", arrivals=bursts, service={"rate": 1})
    options = {"minimize": "cost", "subject_to": "loss_probability<=0.01", "method": "fifiqueues"}
    best = qc.optimize(network, "q.capacity", verify=True, seed=1, **options)
    assert best.verified is False
    assert any("the simulation misses" in note for note in best.warnings)


def test_workers_change_nothing():
    network = line([1, 1.3, 0.9, 1.2, 1, 1.1])
    options = {"budget": 22, "maximize": THROUGHPUT, "method": "blocking", "effort": 1}
    alone = qc.optimize(network, "*.capacity", **options).to_dict()
    assert qc.optimize(network, "*.capacity", workers=2, **options).to_dict() == alone

    sent = []

    class Distant(futures.ThreadPoolExecutor):
        def submit(self, work, part):
            sent.append(part)
            return super().submit(pickle.loads(pickle.dumps(work)), part)

    with Distant(2) as executor:
        assert qc.optimize(network, "*.capacity", executor=executor, **options).to_dict() == alone
    assert len(sent) > 2


def test_progress_and_interruption():
    network, seen = line([1, 0.7, 1.2, 1]), []
    options = {"budget": 12, "maximize": THROUGHPUT}
    best = qc.optimize(network, "*.capacity", progress=seen.append, **options)
    assert seen == sorted(seen)
    assert 0 < seen[0] < seen[-1] == 1

    def interrupt(share):
        if share >= seen[5]:
            raise KeyboardInterrupt

    with pytest.warns(qc.QcoreWarning, match="interrupted after 6 solves"):
        early = qc.optimize(network, "*.capacity", progress=interrupt, **options)
    assert (early.complete, early.optimality) == (False, "unfinished")
    assert 0 < early.gain <= best.gain
    assert early.result.network == qc.solve(early.network).network


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 2, "minimize": RESPONSE}, "budget is 2, but the cheapest design costs 3"),
        ({"budget": 5, "minimize": RESPONSE}, "steady state.*'c' is unstable: its load is 1,"),
        ({"minimize": "cost", "subject_to": f"{RESPONSE}<=1"}, f"{RESPONSE} is 4.1.*, against"),
        ({"budget": 6, "minimize": "cost", "subject_to": f"{RESPONSE}<=5"}, "costs 6, .* is 7.028"),
    ],
)
def test_the_impossible_says_how_near_it_got(options, message):
    with pytest.raises(qc.InfeasibleError, match=message):
        qc.optimize(fork(), "*.servers", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maximize": None}, "either maximize or minimize"),
        ({"minimize": RESPONSE}, "either maximize or minimize"),
        ({"maximize": "cost"}, "cost can only be minimized"),
        ({"maximize": "network.thruput"}, "throughput"),
        ({"budget": None}, "nothing limits m1.capacity"),
        ({"budget": math.nan}, "budget"),
        ({"budget": -1}, "budget"),
        ({"budget": "9"}, "budget"),
        ({"budget": 1e300}, "limit"),
        ({"budget": {"m1.capacity": 4}}, "nothing limits m2.capacity"),
        ({"costs": 3}, "costs must be a mapping"),
        ({"costs": {"*.servers": 3}}, "'\\*.servers' is not varied"),
        ({"costs": {"m1.capacity": 0}}, "m1.capacity costs nothing"),
        ({"bounds": {"*": 3}}, r"\(low, high\)"),
        ({"bounds": {"*": (4, 2)}}, "low end, 4, above its high end, 2"),
        ({"bounds": {"*": (1, 2.5)}}, "whole number, not 2.5"),
        ({"bounds": {"*": (0, 0)}}, "leave m1.capacity no value"),
        ({"bounds": {"*": (1, 5, 0)}}, "the step"),
        ({"vary": []}, "a parameter is text"),
        ({"vary": ["*.capacity", "m1.capacity"]}, "vary the same thing"),
        ({"vary": "*.service.scv"}, "no natural limits"),
        ({"subject_to": "throughput"}, "a target is"),
        ({"subject_to": "loss_probability<=0"}, "no buffer makes a loss impossible"),
        ({"method": "best"}, "method"),
        ({"efort": 2}, "no option 'efort'"),
        ({"seed": 1}, "seed"),
        ({"verify": "yes"}, "verify"),
        ({"workers": 0}, "workers"),
        ({"executor": 3}, "submit"),
        ({"progress": 3}, "progress"),
    ],
)
def test_bad_input(options, message):
    usual = {"vary": "*.capacity", "budget": 6, "maximize": THROUGHPUT}
    with pytest.raises(qc.ModelError, match=message):
        qc.optimize(line([1, 1, 1]), **usual | options)


def test_a_method_that_cannot_take_the_model_says_so():
    with pytest.raises(qc.UnsupportedError, match="jackson cannot take"):
        qc.optimize(line([1, 1]), "*.capacity", budget=4, maximize=THROUGHPUT, method="jackson")


def test_views():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    best = qc.optimize(line([1] * 4), "*.capacity", budget=7, maximize=THROUGHPUT)
    assert "proven best" in repr(best)
    assert "m2.capacity" in best._repr_html_()
    assert json.loads(json.dumps(best.to_dict()))["value"] == best.value
    assert pickle.loads(pickle.dumps(best)).value == best.value
    ax = qc.plot.allocation(best, ax=figure.add_subplot())
    assert [bar.get_height() for bar in ax.patches] == [2, 3, 2]
    with pytest.raises(qc.ModelError, match="was not varied"):
        qc.plot.allocation(best, "*.servers")


def test_a_chain_that_outgrows_the_exact_method_is_searched_by_another():
    best = qc.optimize(line([1] * 4), "*.capacity", budget=180, maximize=THROUGHPUT, effort=1)
    assert (best.result.method, best.cost) == ("blocking", 180)
    assert not any("no one method" in note for note in best.warnings)
