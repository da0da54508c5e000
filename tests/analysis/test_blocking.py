"""The blocking method, against exact chains, closed forms and reference figures."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from benchmarks.blocking_networks import MIXED, anything, job_shop
from benchmarks.blocking_networks import line as random_line
from qcore._kernels.blocking import FLOW, balance_line
from qcore.analysis.blocking.iteration import Iteration
from tests.reference.lines import LARGEST_STABLE_RATE, cases, line, network, unlimited_first

FIELD = Path(__file__).parents[2] / "benchmarks" / "field.jsonl"
FAMILIES = ("line", "blocking-network", "wards", "pallet-loop")
MEANS = ("throughput", "loss_probability", "mean_jobs", "var_jobs", "mean_wait", "blocked_share")
SMOOTH, ROUGH = {"mean": 1, "scv": 0.25}, {"mean": 0.9, "scv": 3}
BREAKS = {"up": {"mean": 30}, "repair": {"mean": 4}}
BURSTS = qc.MMPP([[-0.01, 0.01], [0.01, -0.01]], [0.2, 1.8])


def solve(model, **options):
    return qc.solve(model, "blocking", **options)


def assert_close(model, measures=MEANS, *, rel, truth=None, **options):
    ours, truth = solve(model, **options), truth or qc.solve(model, "exact")
    for name, station in truth.stations.items():
        for key in measures:
            wanted = pytest.approx(getattr(station, key), rel=rel, abs=rel / 20)
            assert getattr(ours.stations[name], key) == wanted, (name, key)
    return ours, truth


@pytest.mark.parametrize(("name", "model", "figures"), [pytest.param(*c, id=c[0]) for c in cases()])
def test_reference_figures(name, model, figures):
    result = solve(model)
    for figure in figures:
        # Three stations are too few for the conditioning to be close in a closed network.
        flow, other = (0.08, 0.3) if model.population else (0.03, 0.05)
        error = flow if figure.measure == "throughput" else other
        assert figure.read(result) == figure.approx(error)


def test_the_field_corpus_is_within_its_stated_errors():
    errors = {"throughput": [], "mean_jobs": []}
    for case in map(json.loads, FIELD.read_text().splitlines()):
        if case["family"] in FAMILIES:
            result = qc.solve(qc.Network.from_dict(case["model"]))
            assert result.method == "blocking"
            for key, found in errors.items():
                truths = case["truth"].items()
                found += [abs(getattr(result.stations[k], key) / t[key][0] - 1) for k, t in truths]
    assert np.mean(errors["throughput"]) < 0.01
    assert max(errors["throughput"]) < 0.05
    assert np.mean(errors["mean_jobs"]) < 0.03
    assert max(errors["mean_jobs"]) < 0.25


@pytest.mark.parametrize(
    "model",
    [
        line([SMOOTH, ROUGH], 3),
        line([ROUGH, SMOOTH], 300),
        line([{"mean": 2, "scv": 0.5}, {"mean": 3}], 2, servers=[2, 3]),
        line([{"mean": 1}] * 2, 4, failures=[BREAKS, BREAKS | {"clock": "always"}]),
        network([SMOOTH, ROUGH], [2, 3], arrivals={"rate": 0.8}),
    ],
    ids=["short", "folded", "pools", "failures", "fed"],
)
def test_two_stations_whose_summaries_hide_nothing_are_exact(model):
    ours, truth = assert_close(model, (*MEANS, "down_share"), rel=2e-3, effort=3, tol=1e-6)
    expected = truth.stations["m2"].jobs_distribution
    assert ours.stations["m2"].jobs_distribution == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("arrivals", "capacity"),
    [
        (qc.MMPP([[-0.1, 0.1], [0.2, -0.2]], [0.3, 1.5]), None),
        (qc.Erlang(3, rate=0.9), 500),
        (qc.BMAP([[[-0.3]], [[0.1]], [[0.0]], [[0.2]]]), 2),
        (qc.BMAP([[[-0.3]], [[0.1]], [[0.0]], [[0.2]]]), None),
    ],
)
def test_a_lone_station_is_its_queue(arrivals, capacity):
    model = network([SMOOTH], [capacity], arrivals=arrivals)
    queue = qc.solve_queue(arrivals, model.stations["m1"].service, capacity)
    station = solve(model, tol=1e-7).stations["m1"]
    for key in ("throughput", "loss_probability", "mean_jobs", "var_jobs"):
        assert getattr(station, key) == pytest.approx(getattr(queue, key), rel=3e-3, abs=1e-12)


def test_conditioning_is_exact_for_product_form():
    routing = [[0, 0.6, 0.4], [1, 0, 0], [0.5, 0.5, 0]]
    laws = [{"mean": 1}, {"mean": 1.2}, {"mean": 3}]
    model = network(laws, [None] * 3, routing=routing, population=7, servers=[1, 1, 2])
    assert_close(model, ("throughput", "mean_jobs"), rel=0.01, truth=qc.solve(model, "mva"))


def test_pools_that_are_only_counted():
    routing = [[0, 0, 0.7], [0, 0, 0.6], [0, 0, 0]]
    laws = [{"mean": 4}, {"mean": 3}, {"mean": 2.5}]
    model = network(laws, [5, 6, 3], arrivals={"rate": 1}, routing=routing, servers=[5, 6, 3])
    model.update_station("m2", arrivals={"rate": 1.1})
    assert_close(model, ("throughput", "mean_jobs"), rel=0.02)


def test_a_pool_grows_until_it_holds_all_the_blocked_jobs():
    model = network([{"mean": 10}, {"mean": 1}], [40, 1], arrivals={"rate": 1.3}, servers=[40, 1])
    ours, _ = assert_close(model, ("throughput", "mean_jobs", "blocked_share"), rel=0.01)
    assert ours.stations["m1"].blocked_share > 0.5


def test_dropping_overflow_and_self_loops_beside_blocking():
    routing = [[0.2, 0.8, 0, 0], [0, 0, 0.9, 0], [0, 0, 0, 0], [0, 0, 1, 0]]
    model = network(
        [{"mean": 0.7}, SMOOTH, ROUGH, {"mean": 2}], [3, 2, 3, 2], {"rate": 0.9}, routing
    )
    model.update_station("m1", overflow={"m4": 0.7})
    model.update_station("m3", when_full="drop")
    assert_close(model, ("throughput", "loss_probability", "mean_jobs"), rel=0.06)


@pytest.mark.parametrize(
    ("servers", "capacity", "rate"), [(1, 10, 0.9), (20, 20, 15), (1, 130, 1.02)]
)
def test_overflow_comes_in_bursts_while_its_sender_is_full(servers, capacity, rate):
    laws, nowhere = [{"mean": 1}, {"mean": 3 if servers == 1 else 0.3}], [[0, 0], [0, 0]]
    model = network(laws, [capacity, 2], {"rate": rate}, nowhere, servers=[servers, 1])
    model.update_station("m1", overflow={"m2": 1})
    _, truth = assert_close(model, ("loss_probability",), rel=0.25)
    assert truth.stations["m2"].loss_probability > 0.25


@pytest.mark.parametrize(("servers", "receivers"), [(20, 1), (4, 2)])
def test_a_pool_passes_on_the_bursts_of_its_source(servers, receivers):
    routing = np.zeros((1 + receivers, 1 + receivers))
    routing[0, 1:] = 1 / receivers
    laws = [{"mean": 1}] + [{"mean": 0.7 * receivers}] * receivers
    capacities, counts = [servers] + [20 // receivers] * receivers, [servers] + [1] * receivers
    model = network(laws, capacities, BURSTS, routing.tolist(), servers=counts)
    ours, truth = assert_close(model, ("throughput",), rel=0.04)
    assert ours.network.mean_jobs == pytest.approx(truth.network.mean_jobs, rel=0.15)


@pytest.mark.parametrize(("receivers", "error"), [(10, 0.03), (20, 0.05)])
def test_receivers_see_that_their_sender_is_blocked_elsewhere(receivers, error):
    model, names = qc.Network(), [f"m{k}" for k in range(receivers)]
    routes, slow = dict.fromkeys(names, 1 / receivers), {"mean": 0.375 * receivers, "scv": 0.5}
    model.add_station("a", arrivals="saturated", service={"mean": 0.5, "scv": 0.5}, routes=routes)
    for name in names:
        model.add_station(name, service=slow, capacity=2, when_full="block")
    truth = qc.simulate(model, completions=600_000, seed=1).network
    assert solve(model).network.throughput == pytest.approx(truth.throughput, rel=error)


def test_a_queue_feels_the_long_repair_of_one_server_of_two():
    laws = [{"mean": 1, "scv": 0.5}, {"mean": 2, "scv": 0.5}, {"mean": 1, "scv": 0.5}]
    model = network(laws, [None, 4, 5], {"rate": 0.6}, servers=[1, 2, 1])
    model.update_station("m2", failures={"up": {"mean": 1000}, "repair": {"mean": 200}})
    truth = qc.simulate(model, completions=3_000_000, seed=1).stations["m1"]
    assert solve(model).stations["m1"].mean_jobs == pytest.approx(truth.mean_jobs, rel=0.35)


def test_a_store_holds_what_the_other_stations_leave():
    routing = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    model = network([{"mean": 1}, SMOOTH, ROUGH], [None, 3, 2], routing=routing, population=200)
    ours, truth = assert_close(model, ("throughput", "mean_jobs"), rel=0.15)
    assert ours.stations["m1"].var_jobs == pytest.approx(truth.stations["m1"].var_jobs, rel=0.25)
    assert ours.stations["m1"].jobs_distribution[:190].sum() < 1e-3


@pytest.mark.parametrize(
    "arrivals", [BURSTS, qc.BMAP([[[-0.06]], *[[[0.0]]] * 9, [[0.06]]])], ids=["bursts", "batches"]
)
def test_infinite_servers_that_are_often_blocked(arrivals):
    model = network([{"mean": 3}, {"mean": 0.8}], [None, 3], arrivals, servers=["infinite", 1])
    truth = qc.simulate(model, completions=3_000_000, seed=1)
    assert solve(model).network.mean_jobs == pytest.approx(truth.network.mean_jobs, rel=0.25)


def test_a_queue_too_wide_for_dense_algebra_is_refused(monkeypatch):
    monkeypatch.setattr("qcore.analysis.blocking.assembly._MOST_DENSE_WORK", 1000)
    model = network([{"mean": 3}, {"mean": 0.8}], [None, 3], BURSTS, servers=[10, 1])
    with pytest.raises(qc.UnsupportedError, match="'m1' has a long queue with"):
        solve(model)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (line([{"mean": 8, "scv": 0}, {"mean": 1}], 0, servers=[8, 1]), "less regular"),
        (line([{"mean": 8}] * 2, 0, servers=[8, 8], failures=[BREAKS] * 2), "longer services"),
        (network([SMOOTH] * 4, [3] * 4, None, np.roll(np.eye(4), 1, 1).tolist(), 11), "in step"),
    ],
)
def test_known_weaknesses_are_warned_of(model, words):
    assert any(words in warning for warning in solve(model).warnings)


def test_quantiles_follow_the_simulation_and_survive_pickling():
    model = network([{"mean": 0.8}, SMOOTH, {"mean": 0.9}], [6, 3, 3], arrivals={"rate": 0.7})
    ours = pickle.loads(pickle.dumps(solve(model)))
    truth = qc.simulate(model, completions=600_000, seed=1)
    for name, station in truth.stations.items():
        for key in ("wait_quantile", "response_quantile"):
            wanted = pytest.approx(getattr(station, key)(0.9), rel=0.12)
            assert getattr(ours.stations[name], key)(0.9) == wanted


@pytest.mark.parametrize("buffer", [0, 2])
def test_constant_machines_run_at_the_pace_of_the_slowest(buffer):
    result = solve(line([{"mean": mean, "scv": 0} for mean in (0.9, 1, 0.8, 0.95)], buffer))
    assert result.network.throughput == pytest.approx(1, rel=0.03)
    assert result.network.throughput <= 1


def test_a_queue_before_a_line_that_cannot_keep_up_names_the_largest_stable_rate():
    with pytest.raises(qc.UnstableError, match="largest stable rate is") as caught:
        qc.solve(unlimited_first(0.7))
    stated = float(str(caught.value).split("stable rate is ")[1].split(",")[0])
    assert (caught.value.station, stated) == ("m1", pytest.approx(LARGEST_STABLE_RATE, rel=0.005))
    assert qc.solve(unlimited_first(0.66)).network.throughput == pytest.approx(0.66)


@pytest.mark.parametrize(("population", "stuck"), [(4, False), (5, True), (None, True)])
def test_a_circle_that_the_jobs_can_fill_is_a_deadlock(population, stuck):
    routing = [[0, 0.5, 0.5], [1, 0, 0], [1 if population else 0.5, 0, 0]]
    source = None if population else {"rate": 0.1}
    model = network([{"mean": 1}] * 3, [2, 3, 9], source, routing, population)
    if stuck:
        with pytest.raises(qc.DeadlockError) as caught:
            solve(model)
        assert caught.value.stations == ("m1", "m2")
    else:
        assert_close(model, ("throughput",), rel=0.08)


def test_auto_leaves_a_large_exact_chain_alone():
    assert qc.solve(line([{"mean": 1}] * 3, 1)).method == "exact"
    assert qc.solve(line([{"mean": 1}] * 8, 4)).method == "blocking"


def test_the_coarse_level_solves_a_line_of_markovian_buffers():
    starved, blocked, _ = balance_line(np.array([1.0, 2.0]), np.array([3.0]))
    chances = 2.0 ** np.arange(4) / 15
    assert (starved[0], blocked[0]) == pytest.approx((chances[0], chances[-1]), rel=1e-6)
    starved, blocked, _ = balance_line(np.array([1, 1, 1.5, 1, 1]), np.full(4, 5.0))
    assert (blocked > starved).tolist() == [True, True, False, False]


def test_a_long_line_needs_no_more_sweeps_than_a_short_one():
    model = random_line(np.random.default_rng(6), 400, (0.5, 1.0))
    result = solve(model, effort=1)
    truth = qc.simulate(model, completions=4_000_000, seed=1)
    assert result.iterations < 40
    assert result.network.throughput == pytest.approx(truth.network.throughput, rel=0.03)


def test_no_stretch_of_a_long_line_comes_to_a_halt_on_the_way(monkeypatch):
    sweep, flows, sweepers = Iteration._sweep, [], set()

    def watched(self, *arguments):
        drifts = sweep(self, *arguments)
        flows.append(self.readings[:, FLOW].min())
        sweepers.add(self.sweeper)
        return drifts

    monkeypatch.setattr(Iteration, "_sweep", watched)
    result = solve(random_line(np.random.default_rng(4), 1000, MIXED))
    assert min(flows) > result.network.throughput / 3
    assert sum(each.visits for each in sweepers) < 0.85 * 2000 * result.iterations


@pytest.mark.parametrize("spread", [0, 0.01, 0.3])
def test_the_coarse_level_passes_one_flow_through_a_long_line(spread):
    rng = np.random.default_rng(1)
    work, sizes = 1 + spread * rng.random(701), 3 + 10 * spread * rng.random(700)
    starved, blocked, _ = balance_line(work, sizes)
    flows = (1 - np.append(0, starved) - np.append(blocked, 0)) / work
    assert np.ptp(flows) < 1e-4
    assert starved * (1 - starved) ** sizes == pytest.approx(blocked * (1 - blocked) ** sizes)


@pytest.mark.slow
def test_a_long_line_of_equal_machines_that_fail_keeps_its_detail():
    breaks = {"up": {"mean": 100}, "repair": {"mean": 10}}
    model = line([SMOOTH] * 200, 5, failures=[breaks] * 200)
    result, truth = solve(model), qc.simulate(model, completions=20_000_000, seed=1)
    assert not any("least detail" in note for note in result.warnings)
    flow = truth.stations["m100"].throughput
    assert result.low.stations["m100"].throughput < flow < result.high.stations["m100"].throughput
    assert result.network.throughput == pytest.approx(flow, rel=0.1)


def assert_sound(model, result):
    offered = {name: s.arrivals.rate if s.arrivals else 0.0 for name, s in model.stations.items()}
    for name, station in model.stations.items():
        found = result.stations[name]
        for target, share in station.routes.items():
            offered[target] += share * found.throughput
        for target, share in station.overflow.items():
            offered[target] += share * found.arrival_rate * found.loss_probability
        assert found.utilization + found.blocked_share + found.down_share <= 1 + 1e-9
        chances = found.jobs_distribution
        assert chances @ np.arange(len(chances)) == pytest.approx(
            found.mean_jobs, rel=2e-3, abs=1e-9
        )
        assert station.saturated or found.mean_jobs <= (station.capacity or math.inf) * (1 + 1e-9)
    for name, station in model.stations.items():
        assert station.saturated or result.stations[name].arrival_rate == pytest.approx(
            offered[name]
        )
    assert result.network.mean_jobs == pytest.approx(model.population or result.network.mean_jobs)


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.floats(1e-6, 1e6))
def test_the_unit_of_time_does_not_matter(seed, factor):
    model = job_shop(np.random.default_rng(seed))
    scaled = model.copy()
    for name, station in model.stations.items():
        arrivals = station.arrivals and station.arrivals.scaled(mean=station.arrivals.mean * factor)
        service = station.service.scaled(mean=station.service.mean * factor)
        scaled.update_station(name, arrivals=arrivals, service=service)
    result, other = solve(model, effort=1), solve(scaled, effort=1)
    assert_sound(model, result)
    assert other.network.mean_jobs == pytest.approx(result.network.mean_jobs, rel=5e-3)


@pytest.mark.parametrize("seed", [92, 295, 645])
def test_a_closed_network_whose_bottleneck_holds_most_jobs_settles_in_full_detail(seed):
    model = anything(np.random.default_rng(seed))
    result, truth = solve(model), qc.simulate(model, completions=400_000, seed=1)
    assert not any("least detail" in note for note in result.warnings)
    assert result.network.throughput == pytest.approx(truth.network.throughput, rel=0.05)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(39, id="a long buffer on which many jobs are blocked"),
        pytest.param(52, id="a long buffer that is always full"),
        pytest.param(109, id="hundreds of servers that are all blocked"),
        pytest.param(263, id="two bottlenecks of a closed network", marks=pytest.mark.slow),
        pytest.param(639, id="a wide queue near its limit", marks=pytest.mark.slow),
        pytest.param(319, id="short steps of the chains go round in a circle"),
        pytest.param(966, id="summaries too wide for a long buffer"),
    ],
)
def test_awkward_networks_are_solved(seed):
    model = anything(np.random.default_rng(seed))
    result, truth = solve(model), qc.simulate(model, completions=400_000, seed=1)
    assert_sound(model, result)
    assert result.network.throughput == pytest.approx(truth.network.throughput, rel=0.1)


def test_a_loop_in_which_no_job_waits_holds_its_population():
    model = anything(np.random.default_rng(450))
    assert all(each.servers >= model.population for each in model.stations.values())
    assert_close(model, ("throughput", "mean_jobs"), rel=1e-9)


def test_a_bottleneck_behind_dropping_stations_is_not_overworked():
    model = anything(np.random.default_rng(419))
    result = solve(model)
    assert_sound(model, result)
    assert 0.99 < result.stations["s8"].mean_jobs <= 1 + 1e-12


@pytest.mark.parametrize(
    "seeds", [range(1000, 1012), pytest.param(range(1000), marks=pytest.mark.slow)], ids=len
)
def test_random_networks_settle_or_are_refused_for_a_true_reason(seeds):
    solved = 0
    for seed in seeds:
        model = anything(np.random.default_rng(seed))
        if seed == 461:  # simulated, its queue takes 99% of the rate that the message names
            with pytest.raises(qc.UnsupportedError, match="too close to its largest stable rate"):
                solve(model)
            continue
        try:
            result = solve(model)
        except (qc.DeadlockError, qc.UnstableError):
            continue
        assert_sound(model, result)
        solved += 1
    assert solved > len(seeds) / 2


def test_sweeps_over_very_wide_chains_end_at_a_limit(monkeypatch):
    monkeypatch.setattr("qcore.analysis.blocking.iteration.MAX_SWEPT_WORK", 1e8)
    with pytest.raises(qc.UnsupportedError, match=r"'s10' has \d+ states for each number of jobs"):
        solve(anything(np.random.default_rng(368)))


def blocking_chain(routing, arrivals, capacity):
    model = qc.Network.from_arrays(routing, arrivals, 1, capacity=capacity)
    for name in model.stations:
        model.update_station(name, when_full="block")
    return model


def test_a_slow_pool_between_fast_machines():
    model = qc.Network()
    first = {"arrivals": {"rate": 350}, "service": {"mean": 0.02, "scv": 0.5}, "capacity": 2}
    pool = {"service": {"mean": 2.2, "scv": 4}, "servers": 3, "capacity": 4}
    model.add_station("a", **first, routes={"b": 0.01})
    model.add_station("b", **pool, routes={"c": 1}, when_full="block")
    model.add_station("c", service={"mean": 0.008, "scv": 0.5}, capacity=1, when_full="block")
    assert_close(model, ("throughput", "mean_jobs"), rel=0.01)


def test_a_flood_of_refused_jobs_hides_no_blocked_ones():
    model = blocking_chain(np.eye(3, k=1) * [0, 1, 0.5], [0, 1e4, 0] + np.eye(3)[0] * 1e4, 4)
    model.update_station("0", service={"mean": 0.3, "scv": 0.5}, capacity=1)
    model.update_station("1", service={"mean": 0.04})
    model.update_station("2", routes={"2": 0.5})
    assert_close(model, ("throughput", "mean_jobs"), rel=0.02)


def test_a_line_whose_flow_thins_out_settles():
    result = solve(blocking_chain(0.3 * np.eye(40, k=1), np.eye(40)[0] / 2, 3))
    assert result.iterations < 15
    flows = [result.stations[name].throughput for name in ("0", "10")]
    assert flows == pytest.approx([7 / 15, 7 / 15 * 0.3**10], rel=0.01)


def test_many_loops_in_a_row_need_no_more_sweeps_than_a_few():
    back = np.arange(200) % 2 * 0.3
    routing = np.diag(1 - back[:-1], 1) + np.diag(back[1:], -1)
    result = solve(qc.Network.from_arrays(routing, np.eye(200)[0] / 2, 1, capacity=4))
    assert result.iterations < 15


def test_the_interval_of_a_small_loop_covers_what_conditioning_misses():
    model = qc.Network(population=7)
    keys = {"when_full": "block", "service": {"mean": 1}}
    model.add_station("a", **keys, servers=2, capacity=5, routes={"b": 1})
    model.add_station("b", **keys, servers=3, capacity=6, routes={"a": 0.65, "c": 0.35})
    model.add_station("c", service={"mean": 0.01}, capacity=1, when_full="block", routes={"a": 1})
    result, exact = solve(model), qc.solve(model, "exact").stations["a"].throughput
    assert result.low.stations["a"].throughput < exact < result.high.stations["a"].throughput
