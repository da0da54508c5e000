import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from qcore.fit import JointMoments
from qcore.fit.decaying import summary
from tests.queues.departures.random_models import random_map, touching_zero

generators = st.integers(0, 10**6).map(np.random.default_rng)
quick = settings(max_examples=10, deadline=None, derandomize=True)
BURSTY = qc.MMPP([[-0.02, 0.02], [0.01, -0.01]], rates=[2, 0.4])


def statistics(process):
    return [process.moment(9), *process.autocorrelation([1, 2, 5]), process.cdf(process.mean)]


def assert_same_moments(ours, theirs, rtol=1e-8):
    assert_allclose(ours.moments, theirs.moments, rtol=rtol)
    assert_allclose(ours.joint, theirs.joint, rtol=rtol)


@quick
@given(rng=generators, order=st.integers(2, 3), rate=st.sampled_from([1e-9, 1, 1e9]))
def test_the_basic_moments_set_gives_the_map_back(rng, order, rate):
    source = random_map(rng, order, rate)
    fit = qc.fit.joint_moments(JointMoments.of(source, order), markovian=True)
    assert (fit.order, fit.warnings) == (order, ())
    checked = qc.MAP(fit.process.D0, fit.process.D1)
    assert_allclose(statistics(checked), statistics(source), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("load", [0.01, 0.6, 1, 10])
def test_moments_that_ask_for_phases_that_never_mix_give_a_renewal_process(load):
    queue = qc.solve_queue(qc.Exponential(1), qc.Exponential(mean=load), capacity=2)
    wanted = qc.departures.moments(queue, order=2)
    fit = qc.fit.joint_moments(wanted)
    assert fit.process.is_renewal
    assert "no process has the moments of order 2" in fit.warnings[0]
    assert fit.process.scv == pytest.approx(queue.departure_scv)


def test_a_source_that_switches_once_in_millions_of_gaps_keeps_its_memory():
    source = qc.MMPP([[-2e-7, 2e-7], [1e-7, -1e-7]], rates=[2, 0.4])
    fit = qc.fit.joint_moments(source, 2)
    assert fit.process.autocorrelation(10**6) == pytest.approx(source.autocorrelation(10**6), 1e-5)


@quick
@given(rng=generators, order=st.integers(1, 5))
def test_a_reduced_process_has_the_moments_of_the_order_it_reports(rng, order):
    source = qc.merge(random_map(rng, 3), BURSTY)
    fit = qc.fit.joint_moments(source, order)
    assert bool(fit.warnings) == (fit.order < order or fit.negative_mass > 1e-9)
    assert_same_moments(*(JointMoments.of(p, fit.order) for p in (fit.process, source)), 1e-6)


@quick
@given(rng=generators, orders=st.tuples(st.integers(1, 3), st.integers(1, 3)))
def test_merging_on_moments_equals_the_kronecker_sum(rng, orders):
    parts = [random_map(rng, order, rng.uniform(0.1, 9)) for order in orders]
    first, second = (JointMoments.of(part, part.phases) for part in parts)
    assert_same_moments(first.merge(second, 4), JointMoments.of(qc.merge(*parts), 4))


@pytest.mark.parametrize("source", [BURSTY, qc.Erlang(3, mean=2), qc.Exponential(3)])
def test_merging_copes_with_equal_streams_and_too_high_an_order(source):
    moments = JointMoments.of(source, 3)
    assert_same_moments(moments.merge(moments, 5), JointMoments.of(qc.merge(source, source), 5))


def test_an_infeasible_correlation_steps_down_and_says_so():
    fit = qc.fit.joint_moments(JointMoments([1, 4, 33], [[3.9]]))
    assert fit.order == 1
    assert "no process has the moments of order 2" in fit.warnings[0]
    assert_allclose([fit.process.moment(k) for k in (1, 2, 3)], [1, 4, 33])


def test_a_process_that_is_no_map_is_refused_only_on_request():
    assert isinstance(qc.fit.joint_moments(touching_zero()).process, qc.MEP)
    strict = qc.fit.joint_moments(touching_zero(), markovian=True)
    assert isinstance(strict.process, qc.MAP)
    assert "no MAP was found with the moments of order 3" in strict.warnings[0]


def test_a_trace_can_be_the_source():
    fit = qc.fit.joint_moments(qc.Trace(BURSTY.sample(400_000, rng=1)), 2)
    assert fit.process.autocorrelation(1) == pytest.approx(BURSTY.autocorrelation(1), rel=0.1)
    assert pickle.loads(pickle.dumps(fit)).process == fit.process


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: JointMoments([1, 2], []), "odd number"),
        (lambda: JointMoments([1, -2, 6], [[1]]), r"moments\[1\] is -2"),
        (lambda: JointMoments([1, 2, 6], [[1, 1]]), "shape"),
        (lambda: JointMoments([1, 2, 6], [[1, 2], [1, 1]]), r"joint\[0, 1\] is 2"),
        (lambda: qc.fit.joint_moments(JointMoments([1, 0.5, 6], [[1]])), "squared mean"),
        (lambda: qc.fit.joint_moments(JointMoments([1, 2, 6], [[1]]), 3), "order is 3"),
        (lambda: qc.fit.joint_moments(qc.Pareto(mean=1, scv=2)), "not finite"),
        (lambda: qc.fit.joint_moments([1, 2, 6]), "source must be"),
        (lambda: qc.fit.lumped(qc.Uniform(0, 1)), "MAP or a MEP"),
        (lambda: qc.fit.lumped(BURSTY, -1), "not be negative"),
        (lambda: qc.fit.exponential_autocovariance(qc.Erlang(2, mean=1)), "positive one"),
        (lambda: qc.fit.exponential_autocovariance(BURSTY, decay=1), "between 0 and 1"),
        (lambda: qc.fit.exponential_autocovariance(BURSTY, decay=0.01), "too strong"),
    ],
)
def test_bad_input_is_explained(call, words):
    with pytest.raises(qc.ModelError, match=words):
        call()


@quick
@given(generators)
def test_lumping_counts_equal_sources_and_changes_nothing(rng):
    source = random_map(rng, 3)
    merged = qc.merge(source, source, source)
    small = qc.fit.lumped(merged)
    assert small.phases == 10
    assert_allclose(statistics(small), statistics(merged), rtol=1e-9, atol=1e-13)
    assert qc.fit.lumped(source) is source


def test_approximate_lumping_joins_nearly_equal_sources():
    merged = qc.merge(BURSTY, BURSTY.scaled(rate=1.01 * BURSTY.rate))
    assert qc.fit.lumped(merged).phases == 4
    assert qc.fit.lumped(merged, (0.05, 1e-6)).phases == 4
    small = qc.fit.lumped(merged, 0.05)
    assert small.phases == 3
    assert_allclose(statistics(small), statistics(merged), rtol=1e-3)


def test_the_decaying_fit_reproduces_a_two_state_autocorrelation():
    fit, lags = qc.fit.exponential_autocovariance(BURSTY), [1, 2, 50]
    assert_allclose(fit.autocorrelation(lags), BURSTY.autocorrelation(lags))
    assert fit.skewness == pytest.approx(BURSTY.skewness)


def test_the_summary_keeps_the_long_run_dispersion():
    source = qc.merge(BURSTY, qc.Erlang(4, mean=2), BURSTY)
    small = summary(source, 8)
    assert small.phases <= 8
    assert_allclose(*([p.mean, p.scv, p.index_of_dispersion()] for p in (small, source)))
