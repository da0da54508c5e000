"""Simultaneous events, conservation of jobs, deadlock and instability."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import qcore as qc
from qcore._kernels import simulator as kernel
from qcore.network.model import graph_of
from qcore.simulation import replication
from qcore.simulation.plan import Plan
from tests.simulation.models import POISSON, constant, model, queue, run

CLOCKWORK = model(
    a={"arrivals": constant(1), "service": constant(1), "capacity": 1, "routes": {"b": 1}},
    b={"service": constant(2), "capacity": 1, "when_full": "block"},
)


def test_simultaneous_events_with_blocking():
    result = run(CLOCKWORK)
    assert result.network.throughput == pytest.approx(0.5, abs=1e-4)
    assert result.network.response_quantile(0.3) == 4
    assert result.stations["a"].utilization == pytest.approx(0.5, abs=1e-4)
    assert result.stations["a"].response_quantile(0.5) == 2


@pytest.mark.parametrize(
    ("gap", "service", "loss"), [(1, 1, 0), (0.1, 0.3, 2 / 3), (1 / 3, 1, 2 / 3)]
)
def test_a_job_leaves_before_the_next_arrives(gap, service, loss):
    result = run(queue(constant(gap), constant(service), capacity=1), 50_000)
    assert result.stations["q"].loss_probability == pytest.approx(loss, abs=1e-4)


def test_downstream_stations_finish_first():
    stage = {"service": constant(1), "capacity": 1}
    network = model(
        b={**stage, "routes": {"c": 1}},
        c=stage,
        a={**stage, "arrivals": constant(1), "routes": {"b": 1}},
    )
    assert run(network, 10_000).network.loss_probability == 0


def assert_jobs_are_conserved(network):
    plan = Plan(graph_of(network))
    outcome = replication.replicate(plan, replication.Task(1, 0, 0, 3_000, 2))
    for totals, (time, entered, finished, *_) in zip(
        outcome.stations, outcome.network, strict=True
    ):
        overflowing = [bool(graph_of(network).overflow[i]) for i in plan.order]
        lost = totals[kernel.REFUSED][np.logical_not(overflowing)].sum()
        assert entered == finished + lost + totals[kernel.JOBS].sum()
        assert (totals[kernel.WAITS] <= totals[kernel.RESPONSES]).all()
        assert (totals[kernel.SERVING] <= totals[kernel.AREA] + 1e-9 * time).all()
    departures = outcome.stations[:, kernel.DEPARTURES].sum(axis=0)
    assert (departures == outcome.bins.sum(axis=2).T).all()
    assert outcome.occupancy.sum() == pytest.approx(len(plan.order) * outcome.network[:, 0].sum())


def test_clockwork_conserves_jobs():
    assert_jobs_are_conserved(CLOCKWORK)


@st.composite
def networks(draw):
    names = "abcd"[: draw(st.integers(1, 4))]
    bursty = qc.MMPP([[-1, 1], [1, -1]], [0.2, 3])
    laws = st.sampled_from([POISSON, constant(1), constant(0.5), {"rate": 2, "scv": 4}, bursty])
    stations = {}
    for number, name in enumerate(names):
        servers = draw(st.sampled_from([1, 1, 3, "infinite"]))
        later = names[number + 1 :]
        stations[name] = {
            "arrivals": draw(laws if name == "a" else st.none() | laws),
            "service": draw(laws),
            "servers": servers,
            "capacity": draw(st.integers(3 if servers == 3 else 1, 20)),
            "when_full": draw(st.sampled_from(["drop", "block"])),
            "routes": dict.fromkeys(draw(st.lists(st.sampled_from(names), max_size=2)), 0.4),
            "overflow": {later[0]: 1} if later and draw(st.booleans()) else None,
        }
    return model(**stations)


@given(networks())
def test_any_network_conserves_jobs_and_obeys_littles_law(network):
    try:
        assert_jobs_are_conserved(network)
        result = run(network, 40_000)
    except qc.DeadlockError:
        assume(False)
    for station in result.stations.values():
        expected = station.throughput * station.mean_response
        assert station.mean_jobs == pytest.approx(expected, rel=0.03, abs=1e-3)


def blocking(**routes):
    return {"service": POISSON, "capacity": 1, "when_full": "block", "routes": routes}


def test_deadlock_names_its_stations():
    network = model(A={**blocking(B=1), "arrivals": POISSON}, B=blocking(A=0.5))
    with pytest.raises(qc.DeadlockError, match="deadlock: stations 'A', 'B'") as caught:
        run(network)
    assert caught.value.stations == ("A", "B")


def test_deadlock_is_found_while_the_rest_keeps_running():
    network = model(
        other={"arrivals": POISSON, "service": {"rate": 2}},
        feeder={**blocking(A=1), "arrivals": POISSON},
        A=blocking(B=1),
        B=blocking(A=0.5),
    )
    with pytest.raises(qc.DeadlockError) as caught:
        run(network, workers=2)
    assert caught.value.stations == ("A", "B")


def test_deadlock_of_a_closed_network():
    with pytest.raises(qc.DeadlockError):
        run(model(2, A=blocking(B=1), B=blocking(A=1)))


def test_a_free_place_keeps_a_circle_moving():
    result = run(model(2, A=blocking(B=1), B=blocking(C=1), C=blocking(A=1)), 20_000)
    assert result.network.throughput == pytest.approx(0.5, rel=0.05)
    assert result.warnings == ()


def test_a_deadlock_that_did_not_happen_is_mentioned():
    roomy = {"capacity": 50, "service": {"rate": 9}}
    network = model(
        A={**blocking(B=1), **roomy, "arrivals": POISSON}, B={**blocking(A=0.5), **roomy}
    )
    assert "stations 'A', 'B' can deadlock" in run(network, 20_000).warnings[-1]


def test_instability_through_a_loop():
    with pytest.raises(qc.UnstableError, match="'q' is unstable: its load is 1.33333,") as caught:
        run(queue(1, 1.5, routes={"q": 0.5}))
    assert caught.value.station == "q"


def test_only_clockwork_is_stable_at_load_one():
    assert run(queue(constant(2), constant(2)), 10_000).stations["q"].mean_jobs == 1
    with pytest.raises(qc.UnstableError):
        run(queue(1, 1))


def behind_a_buffer(rate):
    return model(
        a={"arrivals": {"rate": 2}, "service": POISSON, "capacity": 2, "routes": {"b": 1}},
        b={"service": {"rate": rate}},
    )


@pytest.mark.parametrize("length", [{"completions": 300_000}, {"precision": 0.01}])
def test_growth_behind_a_finite_buffer_is_seen_in_the_run(length):
    with pytest.raises(qc.UnstableError, match=r"'b'.*load of about 1\.0[678]"):
        qc.simulate(behind_a_buffer(0.8), seed=1, **length)


def test_losses_upstream_can_make_a_station_stable():
    assert run(behind_a_buffer(1)).stations["b"].utilization == pytest.approx(6 / 7, rel=0.02)


def test_a_stable_queue_in_a_long_burst_is_not_called_unstable():
    result = run(queue(qc.MMPP([[-1e-9, 1e-9], [1e-10, -1e-10]], [3, 0]), 1), 50_000)
    assert not result.converged
    assert "hardly ever cleared" in result.warnings[0]


def test_jobs_cannot_fill_the_memory(monkeypatch):
    monkeypatch.setattr(replication, "MAX_PLACES", 1024)
    with pytest.raises(qc.UnstableError, match="'b' seems unstable"):
        run(behind_a_buffer(0.1))
    with pytest.raises(qc.UnsupportedError, match="'q' holds too many jobs"):
        run(queue(10, 1, capacity=10**9))


def test_a_flood_of_refusals_ends():
    result = run(queue(1e12, 1, capacity=1), 20)
    assert not result.converged
    assert "the run stopped at 0 of 20 completions" in result.warnings[-1]


def test_closed_network_may_not_lose_its_overflow():
    spilling = {"service": POISSON, "capacity": 1, "overflow": {"B": 1}, "routes": {"C": 1}}
    network = model(3, A=spilling, B=blocking(C=1), C={"service": POISSON, "routes": {"A": 1}})
    with pytest.raises(qc.QcoreError, match="'B'"):
        run(network)
