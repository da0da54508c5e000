import mpmath
import numpy as np
import pytest

import qcore as qc
from qcore.queues.departures import decay, decay_eigenvalue, decay_rate, truncation_level
from tests.published import CASES
from tests.queues.test_batch import PAIRS, SERVICES, random_bmap
from tests.reproduce.zhang import METHODS, first_queue

# The rows of Zhang et al. (2009), Table I, that come after those of the published cases.
PRINTED = {
    ("map", "0.3"): {400: 0.958972, 600: 0.959060, 2000: 0.959125},
    ("map", "0.8"): {400: 0.999000, 600: 0.999311, 2000: 0.999614},
    ("mep", "0.3"): {400: 0.958970, 600: 0.959059, 2000: 0.959125},
    ("mep", "0.8"): {400: 0.998944, 600: 0.999291, 2000: 0.999614},
}


def table_queue(load):
    return first_queue(CASES[f"zhang2009-I-map-util{load}"])


@pytest.mark.parametrize(
    "level", [400, *(pytest.param(n, marks=pytest.mark.slow) for n in (600, 2000))]
)
@pytest.mark.parametrize(("kind", "load"), PRINTED)
def test_the_last_rows_of_the_table_match_print(kind, load, level):
    rate = decay_rate(table_queue(load), level, method=METHODS[kind])
    assert rate == pytest.approx(PRINTED[kind, load][level], abs=2e-6)


def test_level_for_five_percent_is_just_over_the_papers_hundred():
    queue = table_queue("0.3")
    level, true = truncation_level(queue, 0.05), decay_rate(queue)
    before, at = (decay_rate(queue, n) for n in (level - 1, level))
    assert 100 < level < 110
    assert (true - at) / (1 - at) <= 0.05 < (true - before) / (1 - before)


@pytest.mark.slow
def test_level_at_high_load_is_over_the_papers_thousand():
    assert 1000 < truncation_level(table_queue("0.8"), 0.05) < 5000


@pytest.mark.parametrize("load", [0.01, 0.5, 0.98])
def test_closed_form_for_poisson_arrivals_and_exponential_service(load):
    queue = qc.solve_queue(qc.Exponential(load), qc.Exponential(1))
    assert decay_rate(queue) == pytest.approx(4 * load / (1 + load) ** 2, rel=1e-10)


def test_agrees_with_high_precision_where_plain_eigenvalues_are_ill_conditioned():
    queue = qc.solve_queue(PAIRS, qc.Exponential(rate=200))
    model = qc.departures.truncated(queue, 14)
    with mpmath.workdps(60):
        embedded = -(mpmath.matrix(model.D0) ** -1) * mpmath.matrix(model.D1)
        moduli = sorted(map(abs, mpmath.eig(embedded, right=False)))
    assert decay_rate(queue, 14) == pytest.approx(float(moduli[-2]), rel=1e-9)


@pytest.mark.parametrize("method", METHODS.values())
@pytest.mark.parametrize("seed", range(6))
def test_sparse_search_agrees_with_all_the_eigenvalues(seed, method, monkeypatch):
    service, servers = SERVICES[seed % 3], 1 + seed // 4
    arrivals = random_bmap(seed, rate=(0.3 + seed / 10) * servers * service.rate)
    queue = qc.solve_queue(arrivals, service, servers=servers)
    dense = decay_eigenvalue(queue, 30, method=method)
    monkeypatch.setattr(decay, "_DENSE_STATES", 0)
    assert decay_eigenvalue(queue, 30, method=method) == pytest.approx(dense, abs=1e-9)


def test_slow_arrivals_set_the_rate_at_which_the_autocorrelation_falls():
    arrivals = qc.MMPP([[-0.001, 0.001], [0.001, -0.001]], [0.1, 0.4])
    queue = qc.solve_queue(arrivals, qc.Exponential(1))
    earlier, later = qc.departures.truncated(queue, 100).autocorrelation([400, 401])
    assert decay_rate(queue) == pytest.approx(later / earlier, rel=1e-9)


@pytest.mark.parametrize("mean", [1, 5])
def test_a_finite_queue_has_the_rate_of_its_own_chain(mean):
    queue = qc.solve_queue(PAIRS, qc.Erlang(2, mean=mean), 8)
    model = qc.departures.exact(queue)
    moduli = np.sort(np.abs(np.linalg.eigvals(np.linalg.solve(model.D0, model.D1))))
    assert decay_rate(queue) == pytest.approx(moduli[-2], rel=1e-10)
    assert truncation_level(queue, 1e-9) == 8


@pytest.mark.parametrize("level", [5, 200, None])
def test_alternating_service_never_decays(level):
    queue = qc.solve_queue(PAIRS, qc.MAP([[-4, 0], [0, -1]], [[0, 4], [1, 0]]))
    assert decay_eigenvalue(queue, level) == pytest.approx(-1, abs=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda queue: decay_rate(queue, 0),
        lambda queue: decay_rate(queue, 3, method="green"),
        lambda queue: decay_rate(queue.arrivals),
        lambda queue: truncation_level(queue, 0),
        lambda queue: truncation_level(queue, 5),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(qc.ModelError):
        call(qc.solve_queue(PAIRS, qc.Exponential(1)))
