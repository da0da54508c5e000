"""Analysis of counts in intervals, and of traces whose events come together."""

import numpy as np
import pytest

import qcore as qc

SOURCE = qc.MMPP([[-0.01, 0.01], [0.02, -0.02]], [3, 9])
COUNTS = np.bincount(SOURCE.sample(100_000, rng=1).cumsum().astype(int) // 5)[:-1]


def line(arrivals, service, capacity=None):
    network = qc.Network()
    network.add_station("a", arrivals=arrivals, service=service, capacity=capacity)
    return network


def in_batches(gaps, sizes):
    values = np.zeros(sizes.sum())
    values[np.cumsum(sizes) - sizes] = gaps
    return values


def test_counts_give_the_queue_of_their_source():
    trace = qc.read_trace(COUNTS, kind="counts").scaled(rate=SOURCE.rate)
    service = qc.Exponential(8)
    truth = qc.solve_queue(SOURCE, service, 30).mean_jobs
    network = line(trace, service, 30)
    results = [qc.solve(network), qc.simulate(network, completions=400_000, seed=1)]
    queue, fit = qc.solve_queue(trace, service, 30), qc.fit.automatic(trace)
    for jobs in (queue.mean_jobs, *(result.stations["a"].mean_jobs for result in results)):
        assert jobs == pytest.approx(truth, rel=0.08)
    for result in (*results, queue, fit):
        assert "nothing of shorter time scales" in str(result.warnings)
    assert (fit.model, fit.process.rate) == ("counts", pytest.approx(SOURCE.rate))


def test_too_many_events_keep_their_time_scales(monkeypatch):
    whole = qc.fit.automatic(qc.read_trace(COUNTS * 8, kind="counts")).process
    monkeypatch.setattr("qcore.processes.counts.MAX_REPLAYED_EVENTS", 200_000)
    trace = qc.read_trace(COUNTS * 8, kind="counts")
    assert len(trace) == 200_000
    assert "too many" in str(trace.notes)
    cut = qc.fit.automatic(trace).process
    assert cut.rate == pytest.approx(whole.rate)
    assert cut.index_of_dispersion(100) == pytest.approx(whole.index_of_dispersion(100), rel=0.25)


@pytest.mark.parametrize("method", ["auto", "exact", "simulation"])
def test_scheduled_batches(method):
    """Of four jobs that come together and take 3 each, the average one waits 4.5."""
    network = line(qc.Trace([0, 0, 0, 20]), qc.Deterministic(3), 12 if method == "exact" else None)
    result = qc.simulate(network, seed=1) if method == "simulation" else qc.solve(network, method)
    assert result.stations["a"].mean_wait == pytest.approx(4.5, rel=0.03)


@pytest.mark.parametrize("method", ["solve_queue", "multiscale", "joint-moments"])
def test_poisson_batches_match_the_formula(method):
    rng = np.random.default_rng(1)
    sizes = rng.geometric(0.4, 20_000)
    values = in_batches(rng.exponential(size=len(sizes)), sizes)
    service, load = qc.Exponential(mean=0.6 * values.mean()), 0.6
    jobs = load / (1 - load) * (1 + np.mean(sizes**2) / sizes.mean()) / 2
    if method == "solve_queue":
        result = station = qc.solve_queue(values, service)
    else:
        station = (result := qc.solve(line(values, service), method)).stations["a"]
    assert station.mean_jobs == pytest.approx(jobs, rel=0.1 if "moments" in method else 0.02)
    assert "batch" in str(result.warnings)


def test_sizes_that_come_in_spells_are_kept(tmp_path):
    np.savetxt(tmp_path / "t", np.floor(SOURCE.sample(100_000, rng=2).cumsum()), "%d")
    trace, service = qc.read_trace(tmp_path / "t", ties="batches"), qc.Exponential(8)
    replay = qc.simulate(line(trace, service), completions=1_000_000, seed=1)
    jobs = replay.stations["a"].mean_jobs
    assert qc.solve_queue(trace, service).mean_jobs == pytest.approx(jobs, rel=0.15)
    assert isinstance(qc.fit.automatic(trace).process, qc.BMAP)
    assert "coarse clock" not in str(replay.warnings)


def test_zero_service_times_are_no_batches():
    times = qc.Exponential(1).sample(2000, rng=1) * (np.random.default_rng(2).random(2000) > 0.1)
    assert not qc.fit.automatic(qc.Trace(times)).process.has_batches
    assert qc.solve_queue(qc.Exponential(0.5), times).utilization == pytest.approx(times.mean() / 2)
