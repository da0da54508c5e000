"""A queue with batch arrivals. Of a batch that does not fit, as many jobs as do are accepted."""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from qcore.errors import QcoreError
from qcore.fit.stand_in import matrix_form
from qcore.processes import BMAP, PhaseType, Process
from qcore.processes.markovian import MatrixProcess
from qcore.qbd.mg1 import MAX_ENTRIES
from qcore.queues.batch_chain import BatchChain, solve_chain
from qcore.queues.chain import LONG_CHAIN
from qcore.queues.infinite import (
    DelayResult,
    _excess_variance,
    delay_measures,
    never_fills,
    true_chain,
)
from qcore.queues.many_servers import MAX_EXACT_WORK, reduced_states, reduction_note, servers_for
from qcore.queues.measures import MEASURES, station_measures
from qcore.queues.result import QueueResult
from qcore.queues.servers import ServerStates
from qcore.queues.stability import check_load

# An approximation of many servers is dropped if its negative probabilities sum to more.
_MOST_NEGATIVE = 1e-2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchQueueResult(QueueResult):
    """Its rates and times are those of single jobs, not of batches."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchDelayResult(DelayResult):
    @cached_property
    def _enough_servers(self) -> QueueResult:
        arrivals: Any = self.arrivals
        service = true_chain(self.service, service=True)
        margin = 10 * math.sqrt(self.var_jobs) + 4 * len(arrivals.D) + 20
        while True:
            servers = math.ceil(self.mean_jobs + margin)
            result = _solve(arrivals, service, servers, servers, MAX_EXACT_WORK / 60)
            if result.loss_probability < 1e-14:
                return result
            margin *= 2


def solve_batch_queue(
    arrivals: BMAP, service: Process, capacity: int | None, servers: float
) -> QueueResult:
    """The station's steady state, for arguments that ``solve_queue`` has checked."""
    places = min(servers, capacity or math.inf)
    if never_fills(arrivals.batches, service, places / (len(arrivals.D) - 1)):
        return _solve_delay(arrivals, service, capacity, servers)
    return _solve(arrivals, service, capacity, servers, MAX_EXACT_WORK)


def _solve(
    arrivals: BMAP, service: Process, capacity: int | None, servers: float, work: float
) -> QueueResult:
    law, note = matrix_form(service, service=True)
    notes = [f"service: {note}"] if note else []
    count = int(min(servers, capacity or math.inf))
    if capacity is None:
        check_load(arrivals.rate * law.mean / count)
    states, reduced = servers_for(law, count, arrivals.phases, work / len(arrivals.D))
    most = math.isqrt(MAX_ENTRIES // ((count + 2) * (len(arrivals.D) + 1))) // arrivals.phases
    if count > 1 and states.sizes.max() > most > 0:
        states, reduced = reduced_states(law, count, most), "the blocks are too large"
    if reduced:
        chain = _reduced_chain(arrivals, law, states, capacity)
        notes.append(reduction_note(law, chain.states))
    else:
        chain = solved_chain(arrivals, states, capacity)
    values: Any = station_measures(arrivals.rate, law.mean, servers, *chain.sums())
    return BatchQueueResult(
        arrivals=arrivals,
        service=law,
        capacity=capacity,
        servers=servers,
        iterations=chain.endless.iterations if chain.endless else 1,
        warnings=tuple(notes),
        chain=chain,
        **dict(zip(MEASURES, values, strict=True)),
    )


def solved_chain(arrivals: BMAP, states: ServerStates, capacity: int | None) -> BatchChain:
    stable = arrivals.rate < states.servers * states.service.rate
    if capacity and stable and capacity * arrivals.phases * int(states.sizes[-1]) > LONG_CHAIN:
        with contextlib.suppress(QcoreError):
            chain = solve_chain(arrivals, states, None)
            reached = chain.servers + 25 * len(chain.all_rows)
            if reached < capacity and abs(chain.tail(reached).sum()) < 1e-300:
                return chain
    return solve_chain(arrivals, states, capacity)


def _reduced_chain(
    arrivals: BMAP, law: MatrixProcess, states: ServerStates, capacity: int | None
) -> BatchChain:
    """A large batch takes the servers far from equilibrium, where fewer states do better."""
    while states.sizes[-1] > 1:
        with contextlib.suppress(QcoreError):
            chain = solved_chain(arrivals, states, capacity)
            if -chain.rows.sum(axis=1).clip(max=0).sum() < _MOST_NEGATIVE and chain.sums()[-1] > 0:
                return chain
        states = reduced_states(law, states.servers, (int(states.sizes[-1]) + 1) // 2)
    return solved_chain(arrivals, states, capacity)


def _solve_delay(
    arrivals: BMAP, service: Process, capacity: int | None, servers: float
) -> QueueResult:
    law, note = matrix_form(service, service=True)
    notes = [f"service: for the number of jobs, {note}"] if note else []
    if not law.is_renewal:
        law = PhaseType(law.alpha, law.D0)
        notes.append("service: with a server for every job, its times are taken as independent")
    jobs = arrivals.rate * service.mean
    # Two jobs of one batch are both present for the integral of the squared survival function.
    together = scipy.linalg.solve_continuous_lyapunov(
        law.D0.T * law.mean, -np.outer(law.alpha, law.alpha)
    ).sum()
    batched = jobs * (arrivals.poisson_part - 1) * float(together)
    variance = jobs + batched + _excess_variance(arrivals, law)  # type: ignore[arg-type]
    return BatchDelayResult(
        arrivals=arrivals,
        service=law,
        capacity=capacity,
        servers=servers,
        **delay_measures(arrivals.rate, service.mean, servers, variance),
        warnings=tuple(notes),
        _given_service=service,
    )
