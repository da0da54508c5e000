"""Splitting against exact chains and closed forms, and how it is run."""

import itertools
import json
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import integrate, stats

import qcore as qc
from qcore.cli.main import main
from qcore.network.model import graph_of
from qcore.simulation.rare.part import part_of
from tests.simulation.models import POISSON, constant, model, queue, tandem_with_a_rare_loss

MMPP = {"type": "mmpp", "Q": [[-0.02, 0.02], [0.005, -0.005]], "rates": [1.2, 0.3]}


def station(service, capacity, to=None, **keys):
    service = {"rate": service} if isinstance(service, int | float) else service
    routes = {to: 1.0} if isinstance(to, str) else to or {}
    return {"service": service, "capacity": capacity, "routes": routes, **keys}


def geometric(p):
    return {"type": "geometric", "rate": p}


def split(network, precision=0.2, **options):
    result = qc.simulate(network, rare="q", precision=precision, **{"seed": 1, **options})
    loss, width = (x.stations["q"].loss_probability for x in (result, result.half_width))
    return result, loss, width


def assert_finds(network, exact, precision=0.2):
    result, loss, width = split(network, precision)
    assert result.converged, result.warnings
    assert exact < 1e-4
    assert width <= precision * loss
    assert abs(loss - exact) <= 2 * width, (loss, width, exact)


CHAINS = {
    "tandem": model(a=station(1.5, 12, "q", arrivals=POISSON), q=station(3, 14)),
    "slow phases": queue(MMPP, 2, capacity=24),
    "a rare phase": queue(qc.MMPP([[-1e-2, 1e-2], [1e-4, -1e-4]], [1, 0.2]), 2, capacity=16),
    "light load": queue(0.01, 1, capacity=5),
    "unequal phases": queue({"rate": 1, "scv": 0.7}, {"rate": 3, "scv": 0.6}, capacity=10),
    "long services": queue(1, {"rate": 4, "scv": 3}, capacity=25),
    "service with memory": queue(0.1, MMPP, capacity=14),
    "several servers": queue(2, {"rate": 1.5, "scv": 0.5}, servers=4, capacity=14),
    "feedback": model(
        a=station(4, 10, "q", arrivals=POISSON), q=station(5, 12, {"a": 0.2, "q": 0.1})
    ),
    "overflow": model(a=station(3, 5, arrivals=POISSON, overflow={"q": 1.0}), q=station(2, 6)),
    "blocked from downstream": model(
        q=station(5, 14, "b", arrivals=POISSON), b=station(3, 2, when_full="block")
    ),
    "batches": queue({"type": "bmap", "D": [[[-1.0]], [[0.6]], [[0.3]], [[0.1]]]}, 6, capacity=20),
    "failures": queue(
        1, 5, capacity=22, failures={"up": {"mean": 10}, "repair": {"mean": 1, "scv": 0.5}}
    ),
    "failures at any time": queue(
        1,
        {"rate": 2, "scv": 0.5},
        capacity=14,
        servers=2,
        failures={"up": {"mean": 10, "scv": 2}, "repair": {"mean": 1}, "clock": "always"},
    ),
    "saturated": model(
        a={"arrivals": "saturated", "service": {"rate": 1, "scv": 0.5}, "routes": {"q": 1.0}},
        q=station(2, 16),
    ),
    "closed": model(
        population=14,
        a=station(1, None, "q"),
        q=station(4, 10, "a", overflow={"a": 1.0}),
    ),
}


@pytest.mark.parametrize("name", CHAINS)
def test_agrees_with_the_exact_chain(name):
    exact = qc.solve(CHAINS[name], method="exact").stations["q"].loss_probability
    assert_finds(CHAINS[name], exact)


def test_slotted_time():
    bursts = qc.MMBP(0.9, 0.95, 0.6, 0.1)
    for arrivals, capacity in ((geometric(0.3), 12), (bursts, 18)):
        network = queue(arrivals, geometric(0.6), time="slotted", capacity=capacity)
        assert_finds(network, qc.solve(network).stations["q"].loss_probability)


def mg1k_loss(survival, capacity):
    """With Poisson arrivals of rate 1, from the chain at departures. Nothing is subtracted."""

    def over_a_service(chance):
        pieces = [0, 0.1, 0.2, 0.4, 0.6, 1, 4, 20, 100, math.inf]
        return sum(
            integrate.quad_vec(lambda t: survival(t) * chance(t), *ends, epsrel=1e-5)[0]
            for ends in itertools.pairwise(pieces)
        )

    counts = np.arange(capacity)
    more_than = over_a_service(lambda t: stats.poisson.pmf(counts, t))
    excess = over_a_service(lambda t: stats.poisson.sf(counts - 1, t))
    left = [1.0]
    for n in range(1, capacity):
        up = sum(p * more_than[n - max(i, 1)] for i, p in enumerate(left))
        left.append(up / (1 - more_than[0]))
    lost = sum(p * excess[capacity - max(i, 1)] for i, p in enumerate(left)) / sum(left)
    return lost / (1 + lost)


def uniform_time(rng):
    return 0.2 + 0.4 * rng.random()


NORMAL = qc.Normal(mean=0.25, scv=0.4)
UNIFORM = stats.uniform(0.2, 0.4)
# SciPy's first five are turned into the simulator's own laws, and the last into a table.
LAWS = {
    "uniform": (UNIFORM, None, 10),
    "gamma": (stats.gamma(0.5, scale=0.5), None, 14),
    "lognormal": (stats.lognorm(0.8, scale=0.13), None, 14),
    "weibull": (stats.weibull_min(0.7, scale=0.15), None, 14),
    "pareto": (stats.pareto(7, scale=0.3), None, 9),
    "rayleigh": (stats.rayleigh(scale=0.25), None, 10),
    "constant": (constant(0.4), lambda t: float(t < 0.4), 10),
    "sampler": (uniform_time, UNIFORM.sf, 10),
    "normal": (
        NORMAL,
        lambda t: (
            stats.norm.sf((t - NORMAL.mu) / NORMAL.sigma) / stats.norm.sf(-NORMAL.mu / NORMAL.sigma)
        ),
        10,
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_any_law_of_service(name):
    law, survival, capacity = LAWS[name]
    assert_finds(queue(1, law, capacity=capacity), mg1k_loss(survival or law.sf, capacity))


def test_a_trace_keeps_its_place_in_every_copy():
    """The gaps of a cycle of two are those of a chain with two constant stays."""
    gaps, rate, capacity = (0.2, 1.8), 2.0, 10
    moves = []
    for gap in gaps:  # from the jobs that one arrival finds to those that the next finds
        present = np.minimum(np.arange(capacity + 1) + 1, capacity)[:, None]
        move = stats.poisson.pmf(present - np.arange(capacity + 1), rate * gap)
        move[:, 0] = stats.poisson.sf(present[:, 0] - 1, rate * gap)
        moves.append(move)
    found = np.linalg.matrix_power(moves[0] @ moves[1], 1024)[0]
    exact = (found[-1] + (found @ moves[0])[-1]) / 2
    assert_finds(queue(list(gaps), rate, capacity=capacity), exact)


def test_one_seed_gives_one_result_however_it_is_run():
    network = CHAINS["closed"]
    alone = split(network)[0].to_dict()
    assert split(network, workers=2)[0].to_dict() == alone
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert split(network, executor=executor)[0].to_dict() == alone
    assert split(network, seed=2)[0].to_dict() != alone


def test_only_what_can_influence_the_station_is_split():
    network = model(
        a=station(3, 5, {"q": 0.5, "aside": 0.5}, arrivals=POISSON),
        q=station(3, 5, "blocks"),
        blocks=station(3, 5, "after", when_full="block"),
        rival=station(3, 5, "blocks", arrivals=POISSON),
        aside=station(3, 5),
        after=station(3, 5),
    )
    assert set(part_of(graph_of(network), "q").names) == {"a", "q", "blocks", "rival"}


def test_the_other_measures_are_those_of_an_ordinary_run():
    result, loss, width = split(queue(1, 2, capacity=30))
    assert result.stations["q"].mean_jobs == pytest.approx(1, rel=0.1)
    assert result.low.stations["q"].loss_probability == loss - width > 0
    assert not result.warnings


def test_a_common_loss_needs_no_splitting():
    result, loss, _ = split(queue(1, 1, capacity=3))
    assert result.converged
    assert loss == pytest.approx(0.25, rel=0.05)


def test_progress_rises_to_the_end_and_can_stop_the_run():
    shares = []
    split(CHAINS["closed"], progress=shares.append)
    assert shares == sorted(shares)
    assert shares[-1] == 1

    def interrupt(share):
        if share > 0.05:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        split(CHAINS["tandem"], 0.001, progress=interrupt, workers=2)


@pytest.mark.parametrize("budget", [1, 1_000, 300_000, 5_000_000])
def test_a_precision_out_of_reach_is_reported(budget):
    result, loss, width = split(CHAINS["tandem"], 0.01, max_completions=budget)
    assert not result.converged
    assert "max_completions" in result.warnings[0]
    assert width > 0.01 * loss


def test_a_phase_too_rare_to_meet_is_reported():
    network = queue(qc.MMPP([[-1e-2, 1e-2], [1e-11, -1e-11]], [1.5, 0.2]), 2, capacity=16)
    result = split(network, max_completions=10**7)[0]
    assert not result.converged
    assert "slow changes" in result.warnings[0]


def test_a_loss_that_cannot_happen_is_reported():
    result, loss, width = split(queue(constant(1), qc.Uniform(0.1, 0.9), capacity=3))
    assert (loss, result.converged) == (0, False)
    assert width > 0
    assert "at most 1 of 3 places" in result.warnings[0]


def test_a_deadlock_that_only_splitting_reaches_is_raised():
    network = model(
        q=station(6, 12, {"b": 0.3}, arrivals=POISSON, when_full="block"),
        b=station(6, 1, {"q": 0.3}, when_full="block"),
    )
    with pytest.raises(qc.DeadlockError):
        split(network)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rare": "qq"}, "no station 'qq'"),
        ({"rare": 3}, "name of a station, not 3"),
        ({"rare": "a"}, "no capacity"),
        ({"rare": "blocks"}, "blocks its senders"),
        ({"rare": "apart"}, "no job reaches"),
        ({"rare": "q", "completions": 1000}, "max_completions, not completions"),
    ],
)
def test_bad_arguments(options, message):
    network = model(
        a=station(3, None, "q", arrivals=POISSON),
        q=station(3, 5, "blocks"),
        blocks=station(3, 5, when_full="block"),
        apart=station(3, 5),
    )
    with pytest.raises(qc.ModelError, match=message):
        qc.simulate(network, **options)


def test_the_command(tmp_path, capsys):
    qc.save(queue(1, 2, capacity=30), path := tmp_path / "model.toml")
    flags = "--rare", "q", "--precision", "0.2", "--seed", "1", "--format", "json"
    assert main(["simulate", str(path), *flags]) == 0
    loss = json.loads(capsys.readouterr().out)["stations"]["q"]["loss_probability"]
    assert loss == pytest.approx(0.5**31, rel=0.3)


@pytest.mark.slow
def test_intervals_cover_a_loss_of_one_in_a_billion():
    network = tandem_with_a_rare_loss()
    exact = qc.solve(network, method="exact").stations["q"].loss_probability
    runs = np.array([split(network, seed=seed)[1:] for seed in range(100)])
    covered = (abs(runs[:, 0] - exact) <= runs[:, 1]).sum()
    print(f"\n{covered} of 100 cover {exact:.3g}; mean ratio {runs[:, 0].mean() / exact:.3f}")
    assert covered >= 88
