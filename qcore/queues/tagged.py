"""The chains that follow one job through a station, and the laws of its times."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qcore._checks import Array
from qcore.queues.absorption import absorption_time
from qcore.queues.chain import Chain
from qcore.queues.delays import MatrixExponentialTime
from qcore.queues.levels import server_stacks

# The most states of a waiting job, beyond which the jobs behind it are counted in strides.
_MOST_WAITING_STATES = 60_000
# The most jobs that another server is taken to finish during one service.
_OVERTAKING = 3


class _Part(NamedTuple):
    """A stretch of a job's stay: its generator, and the rate of arrivals into each state."""

    generator: Any
    start: Array


def _blocks(stack: Array, offset: int) -> Any:
    """The matrix with ``stack[n]`` in block row n, and block column n + ``offset``."""
    count, side = stack.shape[:2]
    diagonal = sp.bsr_array((stack, np.arange(count), np.arange(count + 1)), (count * side,) * 2)
    shifted = sp.csr_array(diagonal @ sp.eye_array(count * side, k=offset * side))
    shifted.eliminate_zeros()
    return shifted


def _kron(*factors: Any) -> Any:
    product = sp.csr_array(factors[0])
    for factor in factors[1:]:
        product = sp.kron(product, sp.csr_array(factor), format="csr")
    return product


def _padded_levels(chain: Chain, count: int, side: int) -> Array:
    levels = np.zeros((count, side * chain.arrivals.phases))
    for n in range(count):
        levels[n, : chain.order(n)] = chain.level(n)
    return levels.reshape(count, side, -1)


def _paces(chain: Chain) -> Array:
    """For each level."""
    return np.array([chain.speed(n) for n in range(len(chain.mass))])


def _in_service(chain: Chain) -> _Part:
    """The states are the number of other jobs, their servers' state, the job's own phase, and the
    arrivals' phase. The service must be a renewal process.
    """
    top, service, arrivals = len(chain.mass) - 1, chain.service, chain.arrivals
    silent, finish, start = server_stacks(chain.states, top, chain.servers - 1)
    side, paces = silent.shape[1], _paces(chain)[1:, None, None]
    own, phases = np.eye(service.phases), np.eye(arrivals.phases)
    full = sp.diags_array(np.repeat(np.arange(top) == top - 1, side).astype(float))
    others = _blocks(silent * paces, 0) + _blocks(finish * paces, -1)
    if len(chain.abandonment):
        gone = np.array([chain.abandonment_rate(n + 1) for n in range(top)])[:, None, None]
        others += _blocks(gone * np.eye(side), -1) - _blocks(gone * np.eye(side), 0)
    generator = (
        _kron(others, own, phases)
        + _kron(sp.diags_array(np.repeat(paces, side)), service.D0, phases)
        + _kron(sp.eye_array(top * side), own, arrivals.D0)
        + _kron(_blocks(start, 1) + full, own, arrivals.D1)
    )
    found = np.zeros((top, side, arrivals.phases))
    found[: chain.servers] = _padded_levels(chain, chain.servers, side) @ arrivals.D1
    return _Part(generator, (found[:, :, None] * service.alpha[:, None]).ravel())


class _Queue:
    """A waiting job's states: how many others start before it, and after it; the servers' state;
    and the arrivals' phase.
    """

    def __init__(self, chain: Chain, last_first: bool, giving_up: float, limited: bool) -> None:
        self.chain, c = chain, chain.servers
        places = len(chain.mass) - 1 - c
        matters = len(chain.speeds) > c or (last_first and limited)
        counts = min(places, max(_MOST_WAITING_STATES // (places * chain.order(c)), 4))
        counts = counts if matters else 1
        stride = (places - 1) / (counts - 1) if counts > 1 else math.inf
        # Past the last speed, more jobs behind matter only if that many leave before this one.
        enough = len(chain.speeds) - c + 1 + _OVERTAKING * (c - 1)
        if matters and not (last_first or giving_up) and enough < counts:
            counts, stride = enough, 1.0
        before, after = np.divmod(np.arange(places * counts), counts)
        behind = after * stride if counts > 1 else np.zeros(places)
        self.jobs = np.minimum(np.rint(c + 1 + before + behind).astype(int), places + c)
        self.first, self.paces = before == 0, _paces(chain)[self.jobs]
        room = (self.jobs < places + c).astype(float)

        def move(rates: Array, step: int) -> Any:
            rows = np.arange(max(-step, 0), len(rates) - max(step, 0))
            return sp.csr_array((rates[rows], (rows, rows + step)), (len(rates),) * 2)

        joins = room if last_first else room * (after < counts - 1) / stride
        leaves = before * giving_up, behind / stride * giving_up
        unit, phases = np.eye(chain.states.sizes[-1]), np.eye(chain.arrivals.phases)
        gone = move(leaves[0], -counts) + move(leaves[1], -1) - move(np.add(*leaves) + giving_up, 0)
        arriving = move(joins, counts if last_first else 1) + move(1 - joins, 0)
        generator = (
            _kron(move(self.paces, 0), chain.states.silent(c), phases)
            + _kron(move(self.paces, -counts), chain.states.restart, phases)
            + _kron(sp.eye_array(len(room)), unit, chain.arrivals.D0)
            + _kron(arriving, unit, chain.arrivals.D1)
            + _kron(gone, unit, phases)
        )
        found = chain.upper_levels[:-1].reshape(places, len(unit), -1) @ chain.arrivals.D1
        start = np.zeros((places, counts, *found.shape[1:]))
        if last_first:
            np.add.at(start[0], np.rint(np.arange(places) / stride).astype(int), found)
        else:
            start[:, 0] = found
        self.part = _Part(generator, start.ravel())

    @property
    def starting(self) -> Array:
        """The rate at which the job's service begins, in each state."""
        ends = self.chain.states.finish(self.chain.servers).sum(axis=1)
        return np.repeat(np.outer(self.paces * self.first, ends), self.chain.arrivals.phases)


def _unhindered(chain: Chain) -> Array:
    """The rate of jobs that find a free server, by their first phase."""
    arriving, states = chain.arrivals.D1.sum(axis=1), chain.states
    rates = np.zeros(states.service.phases)
    for n in chain.likely_levels():
        rates += chain.level(n).reshape(-1, len(arriving)) @ arriving @ states.first_phase(n)
    return rates


def queued_time(
    chain: Chain, last_first: bool, giving_up: float, limited: bool, *, with_service: bool
) -> MatrixExponentialTime:
    """Of the served jobs. The chain's top is a true capacity if it is ``limited``."""
    c, states, phases = chain.servers, chain.states, chain.arrivals.phases
    queue = _Queue(chain, last_first, giving_up, limited)
    waiting, block = queue.part, chain.order(c)
    if not with_service:
        clock, at_once = np.ones(len(waiting.start)), _unhindered(chain).sum()
        return absorption_time(*waiting, queue.starting, clock, block, at_once)
    rates = queue.paces * queue.first
    if len(chain.speeds):
        served, top = _in_service(chain), len(chain.mass) - 1
        others = sp.csr_array((rates, (np.arange(len(rates)), queue.jobs - 2)), (len(rates), top))
        handover = _kron(others, states.finish(c), chain.service.alpha[None], np.eye(phases))
        ends = _completions(chain, len(served.start))
    else:
        served = _Part(sp.csr_array(states.service.D0), _unhindered(chain))
        first = states.finish(c) @ states.first_phase(c - 1)
        handover = _kron(rates[:, None], first, np.ones((phases, 1)))
        ends = states.service.D1.sum(axis=1)
    # A few idle states fill the last block.
    extra = sp.eye_array(-len(ends) % block) * -states.service.rate
    generator = sp.block_array([[waiting.generator, handover], [None, served.generator]])
    generator = sp.block_diag([generator, extra])
    start = np.concatenate([waiting.start, served.start, np.zeros(extra.shape[0])])
    success = np.concatenate([np.zeros(len(waiting.start)), ends, np.zeros(extra.shape[0])])
    return absorption_time(generator, start, success, np.ones(len(start)), block)


def _completions(chain: Chain, size: int) -> Array:
    """The rate at which the job ends, in each state of ``_in_service``."""
    exits, paces = chain.service.D1.sum(axis=1), _paces(chain)[1:]
    side = size // (len(paces) * len(exits) * chain.arrivals.phases)
    return np.repeat(np.outer(np.repeat(paces, side), exits), chain.arrivals.phases)


def shared_time(chain: Chain, servers: float, *, with_service: bool) -> MatrixExponentialTime:
    """For a chain in which every job is in service, and gets its share of so many ``servers``."""
    part, top = _in_service(chain), len(chain.mass) - 1
    block = len(part.start) // top
    attention = 0 if with_service else np.minimum(1, servers / np.arange(1, top + 1))
    clock = np.repeat(np.ones(top) - attention, block)
    return absorption_time(*part, _completions(chain, len(clock)), clock, block)


def departure_moment(chain: Chain, k: int) -> float:
    """E[X^k] / E[X]^k for the gaps X between departures."""
    count, arrivals = len(chain.mass), chain.arrivals
    silent, finish, start = server_stacks(chain.states, count, chain.servers)
    side, paces = silent.shape[1], _paces(chain)[:, None, None]
    gone = np.array([chain.abandonment_rate(n) for n in range(count)])[:, None, None] * np.eye(side)
    full = sp.diags_array(np.repeat(np.arange(count) == count - 1, side).astype(float))
    quiet = (
        _kron(_blocks(silent * paces - gone, 0) + _blocks(gone, -1), np.eye(arrivals.phases))
        + _kron(sp.eye_array(count * side), arrivals.D0)
        + _kron(_blocks(start, 1) + full, arrivals.D1)
    )
    levels = _padded_levels(chain, count, side)
    rate = np.vdot(levels.sum(axis=2), (finish * paces).sum(axis=2))
    factors, row = splu(sp.csc_array(-quiet / rate)), levels.ravel()
    for _ in range(k - 1):
        row = factors.solve(row, "T")
    return math.factorial(k) * float(row.sum())
