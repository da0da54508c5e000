import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from tests.queues.departures.random_models import random_law, random_queue, touching_zero


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_wait_equals_that_of_the_product_space(seed):
    queue = random_queue(seed, random_law, random_law)
    wait = qc.departures.coupling_wait(queue)
    assert_allclose(
        [wait.probability, wait.mean, wait.cdf(1.5), wait.quantile(0.99), wait.quantile(0.01)],
        [
            queue.wait_probability,
            queue.mean_wait,
            queue.wait_cdf(1.5),
            queue.wait_quantile(0.99),
            0,
        ],
        rtol=1e-7,
    )


@pytest.mark.parametrize("load", [1e-3, 0.5, 0.9999])
def test_a_service_law_that_is_not_phase_type_obeys_pollaczek_khinchine(load):
    service = touching_zero()
    assert_allclose(service.pdf([1, 2 * np.pi]), [2 / np.e * (1 - np.cos(1)), 0], atol=1e-12)
    queue = qc.solve_queue(qc.Exponential(load / service.mean), service)
    wait = qc.departures.coupling_wait(queue)
    expected = queue.arrival_rate * service.moment(2) / (2 * (1 - load))
    assert_allclose(
        [wait.probability, wait.mean, queue.mean_wait], [load, expected, expected], 1e-6
    )
    coupled = qc.departures.truncated(queue, 3, method="coupling")
    assert_allclose(coupled.scv, 1 - load**2 * (1 - service.scv), rtol=1e-6)


def test_correlated_arrivals_are_refused():
    with pytest.raises(qc.UnsupportedError, match="arrivals can be correlated"):
        qc.departures.coupling_wait(random_queue(1, service=random_law))
