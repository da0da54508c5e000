"""The ME/ME/1 queue's wait, and two models of its departures (Kumaran et al. 2004)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import UnstableError, UnsupportedError
from qcore.fit.realisation import to_ones
from qcore.processes import MEP
from qcore.processes.banded import Placement, assemble
from qcore.processes.markovian import MatrixProcess
from qcore.queues.chain import Chain
from qcore.queues.departures.levels import UNDERFLOW, Levels
from qcore.queues.result import QueueResult

# An eigenvalue nearer to the one at 0 than this has lost half of its digits.
_SEPARATION = 1e-10


@dataclass(frozen=True, eq=False)
class CouplingWait:
    """The law of the wait that `coupling_wait` returns.

    Attributes
    ----------
    probability : float
        The chance that a job waits at all.
    delay : MEP
        The law of the wait of those that do.
    rate_matrix : ndarray
        The matrix B_b of Kumaran et al. (2004), in the phases of the service.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(0.8), qc.Exponential(1))
    >>> wait = qc.departures.coupling_wait(queue)
    >>> round(wait.probability, 9), round(wait.delay.mean, 9)
    (0.8, 5.0)
    """

    probability: float
    delay: MatrixProcess
    rate_matrix: Array

    @property
    def mean(self) -> float:
        """The mean wait, the jobs that do not wait included."""
        return self.probability * self.delay.mean

    def cdf(self, x: Any) -> Any:
        """Evaluate the distribution function of the wait.

        Parameters
        ----------
        x : float or array_like
            The times.

        Returns
        -------
        float or ndarray
            P(wait ≤ x), in the shape of ``x``.

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(0.8), qc.Exponential(1))
        >>> wait = qc.departures.coupling_wait(queue)
        >>> wait.cdf([0, 5]).round(4)
        array([0.2   , 0.7057])
        """
        none = (1 - self.probability) * (check.array(x, "x") >= 0)
        return none + self.probability * self.delay.cdf(x)

    def quantile(self, p: float) -> float:
        """Give a quantile of the wait.

        Parameters
        ----------
        p : float
            The level, at least 0 and below 1.

        Returns
        -------
        float
            The quantile. It is 0 if at least that share does not wait.

        Examples
        --------
        >>> import qcore as qc
        >>> queue = qc.solve_queue(qc.Exponential(0.8), qc.Exponential(1))
        >>> wait = qc.departures.coupling_wait(queue)
        >>> round(wait.quantile(0.95), 4)
        13.8629
        """
        beyond = 1 - check.quantile_level(p)
        if beyond >= self.probability:
            return 0.0
        return float(self.delay.quantile(1 - beyond / self.probability))


def _require_renewal(levels: Levels, model: str, *roles: str) -> None:
    levels.require_unlimited(model)
    if not isinstance(levels.chain, Chain):
        raise UnsupportedError(f"{model} does not take batch arrivals")
    if levels.servers != 1:
        raise UnsupportedError(f"{model} is for one server, and the queue has {levels.servers}")
    for role in roles:
        process = getattr(levels, role)
        restarts = np.outer(process.D1.sum(axis=1), process.alpha)
        if np.abs(process.D1 - restarts).max() > 1e-9 * np.abs(process.D1).max():
            raise UnsupportedError(
                f"{model} needs independent times, but the queue's {role} can be correlated "
                "(D1 has a rank above 1); use the method 'level-probability' or 'etaqa'"
            )


def _rate_matrix(arrivals: MatrixProcess, service: MatrixProcess) -> Array:
    """B_b, from the left invariant subspace of the coupling matrix's negative eigenvalues."""
    coupling = np.block(
        [
            [-arrivals.D0, -np.outer(arrivals.D1.sum(axis=1), service.alpha)],
            [np.outer(service.D1.sum(axis=1), arrivals.alpha), service.D0],
        ]
    )
    # One eigenvalue is 0, and rounding may give it either sign: count, rather than test signs.
    count = service.phases
    border = np.sort(np.linalg.eigvals(coupling).real)[count - 1 : count + 1].mean()
    block, basis, found = scipy.linalg.schur(coupling.T, sort=lambda real, imag: real < border)
    if found != count or -border < _SEPARATION * np.abs(coupling).max():
        raise UnstableError("the load is too close to 1 for the coupling matrix")
    X = basis[-count:, :count].T
    return np.linalg.solve(X, -block[:count, :count].T @ X)


def coupling_wait(queue: QueueResult) -> CouplingWait:
    """Find the wait in an ME/ME/1 queue, by the coupling matrix of Kumaran et al. (2004).

    That matrix's order is the sum of the two laws' orders, not their product.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue` with one server, no capacity, and renewal arrivals and service.

    Returns
    -------
    CouplingWait
        The law of the wait before service.

    Raises
    ------
    UnsupportedError
        If the queue is not of that kind.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(0.8), qc.Exponential(1))
    >>> wait = qc.departures.coupling_wait(queue)
    >>> round(wait.probability, 9), round(wait.mean, 9)
    (0.8, 4.0)
    """
    levels = Levels.of(queue)
    _require_renewal(levels, "the coupling matrix", "arrivals", "service")
    service = levels.service
    rates = _rate_matrix(levels.arrivals, service)
    # P(wait > x) is proportional to α exp(-B_b x) B_b⁻¹ (B_s - B_b) 1.
    served = np.linalg.solve(rates, service.D1.sum(axis=1))
    waiting = served - 1
    there, back = to_ones(waiting)
    T, alpha = -there @ rates @ back, service.alpha @ back / (service.alpha @ waiting)
    delay = MEP.unchecked(T, np.outer(-T.sum(axis=1), alpha))
    probability = float(service.alpha @ waiting / (service.alpha @ served))
    return CouplingWait(probability, delay, check.frozen(rates))


def _restarts(levels: Levels, level: int) -> Array:
    """From an arrival phase to the states of ``level`` just after a departure."""
    chain = levels.chain
    phases = levels.arrivals.phases
    return np.kron(levels.service.alpha if chain.order(level) > phases else 1.0, np.eye(phases))


def _finished(
    levels: Levels, sizes: Any, silent: list[Placement], last: list[Placement], signed: bool
) -> MatrixProcess:
    """The model. Its lower levels have the queue's probabilities, and balance gives the top's."""
    top = len(sizes) - 1
    D0, D1 = assemble(sizes, silent), assemble(sizes, levels.departures(top) + last)
    lower = np.concatenate(levels.vectors(top)[:-1])
    into_top = (D0 + D1)[:, len(lower) :]
    inflow = lower @ into_top[: len(lower)]
    upper = np.linalg.solve(-into_top[len(lower) :].toarray().T, inflow)
    return levels.process(D0, D1, np.append(lower, upper), signed=signed)


def coupled_model(levels: Levels, top: int) -> MatrixProcess:
    """Eqs. 28 and 29: departures leave the top level at the rates of B_b."""
    _require_renewal(levels, "the coupling model", "arrivals", "service")
    sizes = levels.sizes(top)
    leaving = _rate_matrix(levels.arrivals, levels.service).sum(axis=1, keepdims=True)
    staying = levels.service.D1.sum(axis=1, keepdims=True) - leaving
    each = np.eye(levels.arrivals.phases)
    last: list[Placement] = [
        (top, top - 1, np.kron(leaving, each) @ _restarts(levels, top - 1)),
        (top, top, np.kron(staying, each) @ _restarts(levels, top)),
    ]
    return _finished(levels, sizes, levels.silent(top), last, signed=True)


def green_model(levels: Levels, top: int) -> MatrixProcess:
    """Appendix B: the top level has the service phase only, and is left as the queue leaves it."""
    _require_renewal(levels, "Green's model", "service")
    chain, service, sizes = levels.chain, levels.service, levels.sizes(top)
    sizes[-1] = service.phases
    forget = np.repeat(np.eye(service.phases), levels.arrivals.phases, axis=0)
    silent: list[Placement] = [(top, top, service.D0)]
    for source, target, block in levels.silent(top)[:-1]:
        silent.append((source, target, block @ forget if target == top else block))
    # Where the probabilities underflow, a lower level has the same ratios.
    vectors = levels.vectors(top + 1)
    if top > 2 and abs(vectors[-1].sum()) < UNDERFLOW:
        vectors = levels.vectors(max(sum(abs(v.sum()) > UNDERFLOW for v in vectors), 3))
    returning = vectors[-2] @ chain.down(top)
    returning /= returning.sum() + (vectors[-1] @ chain.down(top + 1)).sum()
    last: list[Placement] = [
        (top, top - 1, np.outer(service.D1.sum(axis=1), returning)),
        (top, top, service.D1 * (1 - returning.sum())),
    ]
    return _finished(levels, sizes, silent, last, signed=False)
