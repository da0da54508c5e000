"""Laplace transforms of response times, from which end-to-end quantiles are found."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from qcore.fit.stand_in import stand_in
from qcore.processes import Process
from qcore.queues.delays import MatrixExponentialTime, TimeInQueue
from qcore.queues.signed_delays import TabulatedTime, WaitThenService

# A constant has no density to invert, so it gets this SCV. A narrower law needs more values of the
# transform, and those of a wait are dear.
_NARROWEST, _NARROWEST_AFTER_WAIT = 1e-5, 2e-4

Transform = Callable[[Any], Any]


def _matrix_transform(start: Any, generator: Any, closing: Any) -> Transform:
    """For the tail ``start`` e^(``generator`` t) ``closing``, by back substitution."""
    upper, basis = scipy.linalg.schur(generator, output="complex")
    left, right = start @ basis, basis.conj().T @ closing

    def transform(s: Any) -> Any:
        x = np.zeros((len(right), len(s)), dtype=complex)
        for k in reversed(range(len(right))):
            x[k] = (right[k] + upper[k, k + 1 :] @ x[k + 1 :]) / (s - upper[k, k])
        return 1 - s * (left @ x)

    return transform


def _after_waiting(time: WaitThenService) -> Transform:
    signed, service = time.wait.signed, transform_of(time.service, _NARROWEST_AFTER_WAIT)[0]
    waited = transform_of(signed)[0]
    unhindered = 1 - signed.positive if isinstance(signed, TimeInQueue) else 0.0
    return lambda s: (unhindered + waited(s)) * service(s)


def transform_of(time: Any, narrowest: float = _NARROWEST) -> tuple[Transform, float]:
    """The transform of a response time, or of a law much like it, and that law's mean."""
    from qcore.queues.offered_wait import ServedResponse

    mean = time.moment(1)
    if isinstance(time, TabulatedTime):
        return transform_of(time.signed)
    if isinstance(time, WaitThenService):
        return _after_waiting(time), mean
    if isinstance(time, ServedResponse):
        service = transform_of(time.service, _NARROWEST_AFTER_WAIT)[0]
        return lambda s: time.wait.transform(s) * service(s), mean
    if isinstance(time, TimeInQueue):
        return time.transform, mean
    if isinstance(time, MatrixExponentialTime):
        return _matrix_transform(time.start, time.generator, time.closing), mean
    scv = max(time.moment(2) / mean**2 - 1, narrowest)
    if isinstance(time, Process) and scv > 0.1:
        law = stand_in(time, service=True)[0]
        if hasattr(law, "D0"):
            return _matrix_transform(law.alpha, law.D0, np.ones(law.phases)), law.mean
    return lambda s: np.exp(-np.log(1 + s * mean * scv) / scv), mean
