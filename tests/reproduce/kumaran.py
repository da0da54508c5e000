"""Kumaran, Mitchell and van de Liefvoort (2004): the queues of section 3."""

import qcore as qc
from tests.reproduce.horvath import queue_at


def departure_models(case):
    queue, lags = queue_at(case, 0), range(1, 13)
    wait = qc.departures.coupling_wait(queue)
    coupled = qc.departures.truncated(queue, 10, method="coupling")
    return {
        "mean_number": queue.mean_jobs,
        "wait_probability": wait.probability,
        "wait_mean": wait.mean,
        "Bb_row_sums": wait.rate_matrix.sum(axis=1),
        "moments": [coupled.moment(k) for k in range(1, 5)],
        "acf_exact": qc.departures.truncated(queue, 13).autocorrelation(lags),
        "acf_kumaran": coupled.autocorrelation(lags),
        "acf_green": qc.departures.truncated(queue, 10, method="green").autocorrelation(lags),
    }


RUNNERS = {"kumaran2004": departure_models}
