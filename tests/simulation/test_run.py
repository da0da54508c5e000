"""Seeds, workers, the length of a run, progress, samplers and bad arguments."""

import json
import multiprocessing
import pickle
import random
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special

import qcore as qc
from qcore.simulation import runner
from qcore.simulation.distributions import Binning
from qcore.simulation.estimates import student_975
from tests.simulation.models import assert_near, model, queue, run

FEEDBACK = qc.example("feedback")


def everything(result):
    station = next(iter(result.stations.values()))
    details = station.jobs_distribution.tolist(), station.wait_quantile(0.9), station.departure_scv
    return result.to_dict(), details, result.network.response_quantile(0.9)


def test_one_seed_gives_one_answer():
    first = everything(run(FEEDBACK, 50_000))
    random.seed(5)
    np.random.seed(5)  # noqa: NPY002
    assert everything(run(FEEDBACK, 50_000)) == first
    assert everything(run(FEEDBACK, 50_000, seed=2)) != first
    assert run(FEEDBACK, 5_000, seed=None).to_dict() != run(FEEDBACK, 5_000, seed=None).to_dict()


@pytest.mark.parametrize("length", [{"completions": 400_000}, {"precision": 0.03}])
def test_workers_and_executors_do_not_change_the_numbers(length):
    def numbers(**options):
        return everything(qc.simulate(FEEDBACK, seed=3, **length, **options))

    alone = numbers()
    assert numbers(workers=3) == alone
    with ThreadPoolExecutor(2) as threads:
        assert numbers(executor=threads) == alone


def test_replications_and_their_errors_cross_processes():
    network = queue(np.array([1.0, 2.5, 0.2]), 2, capacity=3)
    table = {"service": {"rate": 1}, "capacity": 1, "when_full": "block"}
    stuck = {"A": {**table, "routes": {"B": 1}}, "B": {**table, "routes": {"A": 1}}}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert everything(run(network, executor=processes)) == everything(run(network))
        with pytest.raises(qc.DeadlockError) as caught:
            run(qc.Network.from_dict({"population": 2, "stations": stuck}), executor=processes)
    assert caught.value.stations == ("A", "B")


def test_results_pickle_and_are_strict_json():
    result = run(FEEDBACK, 20_000)
    assert everything(pickle.loads(pickle.dumps(result))) == everything(result)
    table = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert table["half_width"]["stations"].keys() == table["stations"].keys()


@pytest.mark.parametrize("completions", [1, 2, 17, 200])
def test_a_tiny_run_is_finite_and_says_so(completions):
    result = run(FEEDBACK, completions)
    json.dumps(everything(result), allow_nan=False)
    assert any("run it for longer" in warning for warning in result.warnings)


def test_completions_are_the_whole_cost(monkeypatch):
    counted, replicate = [], runner.replicate

    def counting(*arguments):
        outcome = replicate(*arguments)
        counted.append(outcome.completions)
        return outcome

    monkeypatch.setattr(runner, "replicate", counting)
    run(FEEDBACK, 654_321)
    assert sum(counted) == 654_321


def test_memory_does_not_grow_with_the_run():
    def peak(completions):
        tracemalloc.start()
        try:
            run(queue(0.5, 1), completions)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(4_000_000) < 1.2 * peak(400_000)


def test_precision_is_reached():
    result = qc.simulate(queue(0.7, 1), precision=0.01, seed=1)
    assert result.converged
    assert result.half_width.stations["q"].mean_jobs <= 0.01 * result.stations["q"].mean_jobs
    assert_near(result, "q", mean_jobs=7 / 3)


@pytest.mark.parametrize("precision", [2e-3, 1e-300])
def test_precision_out_of_reach_is_reported(precision):
    result = qc.simulate(queue(0.9, 1), precision=precision, max_completions=10**6, seed=1)
    assert not result.converged
    assert "out of reach within the budget of 1,000,000" in result.warnings[-1]
    assert_near(result, "q", mean_jobs=9, within=0.4)


def test_a_loss_never_seen_gets_a_bound():
    result = run(queue(0.5, 1, capacity=200))
    assert result.stations["q"].loss_probability == 0
    assert 3 / 300_000 < result.half_width.stations["q"].loss_probability < 1e-4
    assert result.half_width.network.loss_probability > 0
    assert "no loss was seen" in result.warnings[0]


def test_a_slow_transient_is_reported_and_a_start_removes_it():
    network = queue(1.1, 1, capacity=20_000)
    cold = run(network, 100_000)
    assert not cold.converged
    assert any("drifting" in warning for warning in cold.warnings)
    start = qc.solve(network, "fifiqueues")
    warm = run(network, 100_000, start=start)
    assert warm.stations["q"].mean_jobs == pytest.approx(19_990, abs=3)
    with pytest.raises(qc.ModelError, match="another model"):
        run(FEEDBACK, start=start)


@pytest.mark.parametrize("workers", [1, 2])
def test_progress_is_reported_here_and_can_stop_the_run(workers):
    shares = []
    run(FEEDBACK, workers=workers, progress=shares.append)
    assert shares == sorted(shares)
    assert shares[0] < shares[-1] == 1

    def stop(share):
        assert threading.current_thread() is caller
        if share > 0:
            raise KeyboardInterrupt

    caller = threading.current_thread()
    with pytest.raises(KeyboardInterrupt):
        run(FEEDBACK, 10**11, workers=workers, progress=stop)
    assert not any(thread.name.startswith("qcore-simulate") for thread in threading.enumerate())


def test_a_bar_is_shown_on_request_only(capsys, monkeypatch):
    monkeypatch.setattr(runner, "_BAR_DELAY_SECONDS", 0)
    run(FEEDBACK, 10_000)
    assert capsys.readouterr().err == ""
    run(FEEDBACK, 10_000, progress=True)
    assert "simulating" in capsys.readouterr().err


@pytest.mark.parametrize("freedom", [15, 31, 200])
def test_student_point(freedom):
    assert student_975(freedom) == pytest.approx(special.stdtrit(freedom, 0.975), rel=2e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": 0}, "precision must be positive"),
        ({"precision": 5}, "below 1"),
        ({"precision": 0.1, "completions": 10}, "not both"),
        ({"completions": 0}, "at least 1"),
        ({"completions": 1e30}, "the limit is"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"seed": "a"}, "seed must be a number"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"executor": 2}, "submit"),
        ({"progress": "yes"}, "progress must be"),
        ({"start": True}, "start must be a result"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.simulate(FEEDBACK, **options)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda: queue(qc.MEP([[-1.0]], [[1.0]]), 2), "arrivals: a matrix-exponential"),
        (lambda: queue(0.1, qc.BMAP([[[-2.0]], [[1.0]], [[1.0]]])), "batch"),
        (lambda: queue(qc.MMPP([[-1e9, 1e9], [1e9, -1e9]], [1, 2]), 2), "changes phase"),
    ],
)
def test_processes_that_cannot_be_sampled(network, message):
    with pytest.raises(qc.QcoreError, match=message):
        run(network())


def test_a_sampler_is_compiled_and_follows_the_seed():
    network = queue(0.5, lambda rng: rng.uniform(0, 2))
    result = run(network)
    assert_near(result, "q", mean_wait=2 / 3)
    assert result.warnings == ()
    assert everything(run(network, workers=2)) == everything(result)


class Interpreted:
    """A sampler that Numba cannot take: it gives ``late`` after many good draws."""

    def __init__(self, late=1.0):
        self.late, self.calls = late, 0

    def __call__(self, rng):
        self.calls += 1
        return rng.random() if self.calls < 5_000 else 1 / self.late


@pytest.mark.parametrize(
    ("late", "message"),
    [(-1.0, "returned -1"), (float("nan"), "returned nan"), (0, "raised ZeroDivisionError")],
)
def test_a_sampler_that_fails_midway_is_reported(late, message):
    slow = pytest.warns(qc.QcoreWarning, match="slow")
    with slow, pytest.raises(qc.ModelError, match=f"station 'q', service: .*{message}"):
        run(queue(0.5, Interpreted(late)), workers=2)


def test_a_sampler_that_ignores_the_generator_is_pointed_out():
    draws = random.Random(1)
    with pytest.warns(qc.QcoreWarning):
        result = run(queue(0.5, lambda rng: draws.expovariate(1)), 50_000)
    assert_near(result, "q", mean_jobs=1)
    assert "slow" in result.warnings[0]
    assert "seed does not fix" in result.warnings[1]


def test_heavy_tails_are_pointed_out():
    assert "too narrow" in run(queue(0.5, qc.Pareto(mean=1, scv=2)), 20_000).warnings[-1]


def test_a_run_too_short_to_meet_a_rare_phase_has_not_converged():
    result = run(queue(0.5, {"rate": 1, "scv": 1e9}, capacity=5), 20_000)
    assert not result.converged
    assert "too few of the rare long times" in result.warnings[0]


def test_waits_are_measured_after_the_first_queue_is_served():
    network = model(
        20_000,
        a={"service": {"rate": 1}, "routes": {"b": 1}},
        b={"service": {"rate": 2}, "routes": {"a": 1}},
    )
    assert not run(network, 50_000).converged
    assert_near(run(network, 2_000_000), "a", mean_response=19_999)


def test_a_seldom_visited_station_does_not_hold_up_the_rest():
    network = queue(1, 2, capacity=12, overflow={"spare": 1})
    network.add_station("spare", service={"rate": 1})
    result = qc.simulate(network, seed=1)
    assert result.converged
    assert "'spare': too seldom visited" in result.warnings[-1]


@pytest.mark.parametrize("stations", [1, 20, 200, 30_000])
def test_coarse_histograms_add_up_the_fine_ones(stations):
    binning = Binning.around(np.ones(stations))
    counts = np.random.default_rng(1).integers(99, size=(3, 2, binning.count), dtype=np.uint32)
    coarse = binning.coarse(counts)
    assert (coarse[..., 0] == counts[..., 0]).all()
    assert (coarse.sum(axis=-1) == counts.sum(axis=-1)).all()
    widths = binning.coarse(np.ones(binning.count, np.uint32))
    assert len(set(widths[1:-1].tolist())) == 1
    assert (coarse.cumsum(axis=-1) == counts.cumsum(axis=-1)[..., widths.cumsum() - 1]).all()
