"""The rules of models with classes, disciplines, patience and balancers, and their checks."""

import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore._kernels import simulator as kernel
from qcore.network.model import graph_of
from qcore.simulation import replication, stages
from qcore.simulation.plan import Plan
from qcore.simulation.starts import place_jobs
from tests.simulation.models import POISSON, assert_near, constant, model, queue, run
from tests.simulation.test_against_exact import mixed_model
from tests.simulation.test_known_classes import balanced

RANKS = {"high": {"priority": 1}, "low": {}}


def two_classes(discipline, high, low, **keys):
    """A number stands for a class's table with arrivals at that rate."""
    tables = {
        name: table if isinstance(table, dict) else {"arrivals": {"rate": table}}
        for name, table in zip(RANKS, (high, low), strict=True)
    }
    station = {"service": POISSON, "discipline": discipline, "classes": tables}
    return model(classes=RANKS, q=station | keys)


def slots(chance):
    return {"type": "geometric", "rate": chance}


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_classes_add_up_to_their_station(seed):
    try:
        result = run(qc.Network.from_dict(mixed_model(seed)), 5_000)
    except (qc.ModelError, qc.DeadlockError, qc.UnsupportedError):
        assume(False)
    for station in result.stations.values():
        for key in ("arrival_rate", "throughput", "mean_jobs", "utilization", "blocked_share"):
            parts = [getattr(each, key) for each in station.classes.values()]
            assert not parts or sum(parts) == pytest.approx(getattr(station, key), abs=1e-9), key
    jobs = sum(station.mean_jobs for station in result.stations.values())
    assert result.network.mean_jobs == pytest.approx(jobs)
    assert not result.classes or sum(x.mean_jobs for x in result.classes.values()) == pytest.approx(
        jobs
    )


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([0.1, 3.0]))
def test_setting_the_clock_back_changes_nothing(seed, horizon):
    def totals():
        world = kernel.Replication(
            plan, *replication.start_of(plan, replication.Task(1, 0, 0, 0, 1))
        )
        world.advance(500, 10**6)
        parts = *world.totals(), *(world.class_totals() if len(plan.stages.accounts) else ())
        return np.concatenate([np.ravel(part) for part in parts]), world.deadlocked()

    try:
        plan = Plan(graph_of(qc.Network.from_dict(mixed_model(seed))))
        assume(plan.stages)
        place_jobs(plan, None)
        usual, stuck = totals()
    except (qc.QcoreError, kernel.Leaking):
        assume(False)
    assume(not stuck)
    plan.horizon = horizon
    assert totals()[0] == pytest.approx(usual, rel=1e-6, abs=1e-6)


def test_a_job_whose_patience_ends_as_a_server_comes_free_is_served():
    result = run(queue(constant(0.2), constant(0.3), patience=constant(0.1)), 30_000)
    assert result.stations["q"].abandon_probability == pytest.approx(1 / 3, abs=1e-3)
    assert result.stations["q"].wait_quantile(0.9) == pytest.approx(0.1)


def test_the_jobs_that_abandon_count_among_those_that_wait():
    result = run(queue(48, 1, servers=50, patience={"rate": 0.5}), 10**6)
    low, high = (end.stations["q"].wait_probability for end in (result.low, result.high))
    assert low < 0.4677740686 < high < low + 0.04
    assert result.half_width.stations["q"].wait_probability == pytest.approx((high - low) / 2, 0.01)


def test_the_last_to_come_is_served_first():
    result = run(queue(constant(1), constant(3), patience=constant(2), discipline="lcfs"), 10_000)
    assert result.stations["q"].mean_wait == 1


def test_shared_jobs_of_one_length_end_together():
    pairs = {"type": "bmap", "D": [[[-1e-3]], [[0]], [[1e-3]]]}
    result = run(queue(pairs, constant(1), discipline="ps"), 20_000)
    for p in (0.01, 0.99):
        assert result.stations["q"].response_quantile(p) == pytest.approx(2, rel=0.01)


def test_sharing_cares_only_for_the_mean_of_a_law():
    result = run(queue(0.6, {"type": "lognormal", "mean": 1, "scv": 2}, discipline="ps"), 10**6)
    assert_near(result, "q", mean_jobs=1.5, mean_response=2.5, mean_wait=1.5)


def test_a_preempted_job_resumes():
    high = {"arrivals": constant(2), "service": constant(1)}
    low = {"arrivals": constant(8), "service": constant(2.5)}
    station = run(two_classes("preemptive", high, low), 10_000).stations["q"]
    assert station.classes["high"].mean_wait == 0
    assert station.classes["low"].response_quantile(0.5) == 5.5
    assert station.classes["low"].mean_wait == 3


def test_a_trace_of_service_is_shared_by_the_classes():
    result = run(two_classes("fcfs", 0.1, 0.2, service=[1.0, 1.0, 1.0, 5.0]), 100_000)
    assert_near(result, "q", "high", utilization=0.2)
    assert sum("service: the trace" in note for note in result.warnings) == 1


@pytest.mark.slow
def test_samplers_serve_and_wait():
    def service(rng):
        return rng.exponential(1.0)

    def patience(rng):
        return rng.exponential(1.0)

    # With patience as long as service, the number present is as at infinitely many servers.
    result = run(queue(2, service, patience=patience, discipline="lcfs"), 100_000)
    assert_near(result, "q", mean_jobs=2, var_jobs=2, utilization=1 - np.exp(-2))


def test_a_batch_process_cannot_be_a_patience():
    pairs = {"type": "bmap", "D": [[[-1]], [[0]], [[1]]]}
    with pytest.raises(qc.QcoreError, match="patience.*batch"):
        run(queue(2, 1, patience=pairs))


@pytest.mark.parametrize("keys", [{"discipline": "lcfs"}, {"multiplier": 2}])
def test_slots_keep_their_rules(keys):
    plain = qc.solve(queue(slots(0.4), slots(0.5), "slotted", capacity=3)).stations["q"]
    result = run(queue(slots(0.4), slots(0.5), "slotted", capacity=3, **keys))
    assert_near(result, "q", mean_jobs=plain.mean_jobs, loss_probability=plain.loss_probability)


def test_a_high_priority_in_slots_has_the_server_to_itself():
    high, low = ({"arrivals": slots(chance)} for chance in (0.3, 0.1))
    station = {"service": slots(0.5), "discipline": "preemptive"}
    network = model(
        time="slotted", classes=RANKS, q={**station, "classes": {"high": high, "low": low}}
    )
    assert_near(run(network), "q", "high", mean_response=(1 - 0.3) / (0.5 - 0.3))


@pytest.mark.parametrize(
    ("keys", "name"), [({"discipline": "ps"}, "processor sharing"), ({"speeds": [1, 2]}, "speeds")]
)
def test_what_would_end_between_slots_is_refused(keys, name):
    with pytest.raises(qc.QcoreError, match=f"'q'.*{name}"):
        run(queue(slots(0.3), slots(0.5), "slotted", **keys))


def test_many_targets_are_ranked_as_if_each_were_looked_at(monkeypatch):
    network = balanced("shortest-queue", 12, 0.8)
    ranked = run(network, 10**6)
    monkeypatch.setattr(stages, "_RANKED", 100)
    scanned = run(network, 10**6)
    gap = abs(ranked.network.mean_response - scanned.network.mean_response)
    assert 0 < gap < 2 * ranked.half_width.network.mean_response < 0.1
    for name in ("r0", "r11"):
        assert_near(ranked, name, throughput=0.8)


def flows(count, ports):
    names = [f"p{n}" for n in range(ports)]
    classes = {
        f"f{n}": {"arrivals": POISSON, "path": [names[n % ports], names[(n + 1) % ports]]}
        for n in range(count)
    }
    return model(
        classes=classes, **{name: {"service": {"rate": 4 * count / ports}} for name in names}
    )


def test_flows_that_outnumber_the_stations():
    result = run(flows(1_200, 3), 10**6)
    assert_near(result, throughput=1_200, mean_jobs=3, mean_response=2 / 800)
    covered = [
        result.low.classes[c].mean_response < 2 / 800 < result.high.classes[c].mean_response
        for c in result.classes
    ]
    assert 0.92 < np.mean(covered) < 0.98


@pytest.mark.slow
def test_memory_goes_with_hops():
    def peak(ports):
        network = flows(1_000, ports)
        tracemalloc.start()
        run(network, 20_000)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(200) < 1.3 * peak(10)


def test_results_by_class_are_the_same_anywhere_and_pickle():
    network = two_classes("priority", 0.3, 0.4)
    here = run(network, 20_000)
    with ProcessPoolExecutor(1) as executor:
        assert run(network, 20_000, executor=executor).to_dict() == here.to_dict()
    copy = pickle.loads(pickle.dumps(here))
    assert copy.stations == here.stations
    assert copy.high.stations["q"].classes["low"].wait_quantile(0.9) > here.stations["q"].classes[
        "low"
    ].wait_quantile(0.9)
    with pytest.raises(KeyError, match="did you mean 'low'"):
        here.stations["q"].classes["lo"]


@pytest.mark.slow
def test_a_precision_holds_for_each_class_but_a_tiny_one():
    result = qc.simulate(two_classes("priority", 0.01, 0.5), precision=0.02, seed=1)
    assert (result.converged, result.warnings) == (True, ())
    assert result.half_width.classes["high"].mean_jobs < 0.02 * result.classes["high"].mean_jobs
    result = qc.simulate(
        two_classes("priority", 1e-5, 0.5), precision=0.02, seed=1, max_completions=10**8
    )
    assert result.converged
    assert "class 'high' at station 'q': too few of the jobs" in result.warnings[0]


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (two_classes("priority", 0.6, 0.6), "load is 1.2.*class 'low'"),
        (two_classes("ps", 0.3, {"arrivals": {"rate": 0.2}, "service": {"mean": 4}}), "is 1.1,"),
        (queue(0.7, 1, speeds=[1, 0.5]), "load is 1.4,"),
        (queue(0.4, 1, multiplier=1.4, routes={"q": 0.5}), "load is 1.33333,"),
        (queue(0.1, 1, multiplier=3, routes={"q": 0.5}), "load is infinite"),
        (queue(3, 1, patience=POISSON, abandon={"q": 1}), "load is at least 3,"),
        (balanced("shortest-queue", 10, 1.05), "however their jobs are balanced.*1.05"),
        (balanced("round-robin", 3, 1.05), "load is at least 1.05"),
        (
            two_classes("priority", {"arrivals": {"rate": 3}, "patience": {"mean": 100}}, 0.1),
            "the queue of class 'low' grew",
        ),
    ],
)
def test_overloads_are_named(network, message):
    with pytest.raises(qc.UnstableError, match=message):
        run(network)


def test_what_only_looks_overloaded_is_run():
    unequal = balanced("shortest-queue", 2, 1.25)
    unequal.update_station("r0", service={"rate": 2.5})
    impatient = two_classes("preemptive", 0.5, {"arrivals": {"rate": 3}, "patience": {"mean": 100}})
    for network, rate in ((unequal, 2.5), (impatient, 1), (queue(1.5, 1, speeds=[1, 2]), 1.5)):
        result = run(network)
        assert result.converged
        assert_near(result, throughput=rate)


def test_a_starved_class_is_not_reported_as_having_no_wait():
    classes = {"high": {"priority": 1, "population": 2}, "low": {"population": 1}}
    station = {"service": POISSON, "discipline": "priority", "routes": {"q": 1}}
    result = run(model(classes=classes, q=station), 20_000)
    assert not result.converged
    assert "class 'low' at station 'q': jobs waited all through" in result.warnings[0]


def test_priorities_that_starve_one_another_in_turn_are_noticed():
    """The network of Lu and Kumar, in which each station has a load of 0.61."""
    fast, slow = {"mean": 0.01}, {"mean": 0.6}
    first = {
        "a": {"arrivals": POISSON, "service": fast, "becomes": {"b": 1}},
        "b": {"routes": {"t": 1}},
        "d": {"service": slow},
    }
    second = {
        "b": {"service": slow, "becomes": {"c": 1}},
        "c": {"service": fast, "becomes": {"d": 1}, "routes": {"t": 1}},
        "d": {"routes": {"s": 1}},
    }
    network = model(
        classes={"a": {}, "b": {"priority": 1}, "c": {}, "d": {"priority": 1}},
        s={"discipline": "preemptive", "classes": first},
        t={"discipline": "preemptive", "classes": second},
    )
    for seed in range(4):
        assert not run(network, 300_000, seed=seed).converged


def test_a_deadlock_through_a_router_is_found_unless_impatience_ends_it():
    full = {"service": POISSON, "capacity": 2, "when_full": "block"}
    network = model(
        a={**full, "arrivals": POISSON, "routes": {"router": 0.9}},
        router={"service": "instant", "routes": {"b": 1}},
        b={**full, "routes": {"a": 1}},
    )
    with pytest.raises(qc.DeadlockError) as caught:
        run(network)
    assert caught.value.stations == ("a", "b")
    network.update_station("a", patience=POISSON)
    assert run(network, 50_000).converged


def test_a_job_that_never_comes_to_rest_is_an_error():
    network = model(
        router={"arrivals": POISSON, "service": "instant", "routes": {"q": 1}},
        q={"service": POISSON, "capacity": 1, "overflow": {"router": 1}},
    )
    with pytest.raises(qc.QcoreError, match="circle"):
        run(network)


def test_closed_classes_are_seated_where_all_fit():
    def stop(capacity):
        return {"service": POISSON, "capacity": capacity, "when_full": "block"}

    paths = {"x": ["b", "a"], "y": ["b"], "z": ["c", "d"]}
    classes = {name: {"path": path, "population": 2} for name, path in paths.items()}
    plan = Plan(graph_of(model(classes=classes, a=stop(2), b=stop(2), c=stop(1), d=stop(3))))
    place_jobs(plan, None)
    layout = plan.stages
    seats = {(plan.names[layout.station[k]], c): jobs for k, c, jobs in layout.first_jobs.tolist()}
    assert (seats["a", 0], seats["b", 1]) == (2, 2)
    assert plan.first_jobs.sum() == 6


def test_a_run_starts_from_a_result_with_classes():
    network = two_classes("priority", 0.45, 0.45)
    earlier, plan = run(network, 100_000), Plan(graph_of(network))
    place_jobs(plan, earlier)
    by_class = np.bincount(plan.stages.first_jobs[:, 1], plan.stages.first_jobs[:, 2])
    assert by_class == pytest.approx([x.mean_jobs for x in earlier.classes.values()], abs=1)
    with pytest.raises(qc.ModelError, match="no class 'high' at 'q'"):
        run(network, start=run(queue(1, 2), 1_000))
