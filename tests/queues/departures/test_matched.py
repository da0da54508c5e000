import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from tests.published import CASES
from tests.queues.departures.random_models import random_bmap, random_map, random_queue
from tests.reproduce.horvath import queue_at


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    arrivals=st.sampled_from([random_map, random_bmap]),
    servers=st.integers(1, 2),
    room=st.sampled_from([None, 0, 1, 2, 6]),
)
def test_theorem_2_gives_the_moments_of_the_whole_chain(seed, arrivals, servers, room):
    capacity = None if room is None else servers + room
    queue = random_queue(seed, arrivals, servers=servers, capacity=capacity)
    ours = qc.departures.moments(queue, 3)
    truth = qc.fit.JointMoments.of(qc.departures.truncated(queue, 12), 3)
    assert_allclose(ours.moments, truth.moments, rtol=1e-10)
    assert_allclose(ours.joint, truth.joint, rtol=1e-10)
    assert_allclose(ours.moments[1], queue.departure_moment(2), rtol=1e-10)


def test_a_singular_order_steps_down_with_a_warning():
    queue = queue_at(CASES["horvath2008-thm2-a"], 0)
    with pytest.warns(qc.QcoreWarning, match="order 4 are singular.*order 3 is used"):
        model = qc.departures.moment_matched(queue, 4)
    assert model.phases == 3
    assert_allclose(model.joint_moment(2, 2), qc.departures.moments(queue).joint[2, 2])


@pytest.mark.filterwarnings("error")
def test_poisson_departures_need_one_phase_and_no_warning():
    model = qc.departures.moment_matched(qc.solve_queue(qc.Exponential(2), qc.Exponential(3)))
    assert (model.phases, model.rate) == (1, pytest.approx(2))


def test_the_decaying_fit_keeps_three_moments_and_two_lags():
    queue = queue_at(CASES["sadre2006-10.15"], 0)
    model, truth = (
        qc.departures.exponential_autocovariance(queue),
        qc.departures.truncated(queue, 5),
    )
    first, second = truth.autocorrelation([1, 2])
    assert model.phases == 5
    assert_allclose([model.moment(k) for k in (1, 2, 3)], [truth.moment(k) for k in (1, 2, 3)])
    assert_allclose(model.autocorrelation(range(1, 9)), first * (second / first) ** np.arange(8))
