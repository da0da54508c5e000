"""Fewer states for many servers.

The counts of n servers by phase stay near their multinomial equilibrium. Their distribution is
expanded around it, in polynomials of the deviation, and the terms above some degree r are left
out. That leaves as many states as r servers have, however many there are. Degree 0 is exponential
service; a degree of n is exact. The matrices have entries of both signs.

A law with many phases is first projected onto a few functions of its phase, which keeps its mean
and SCV.
"""

import math

import numpy as np

from qcore._checks import Array
from qcore._kernels.servers import Servers
from qcore.errors import UnsupportedError
from qcore.processes import Erlang, PhaseType
from qcore.processes.markovian import MatrixProcess
from qcore.queues.servers import (
    PhaseCounts,
    ServerStates,
    compiled_servers,
    exponential_states,
    pack,
    server_states,
    state_count,
)

# The work that an exact chain may take: the sum of the cubes of its levels' orders.
MAX_EXACT_WORK = 6e9
MAX_LEVEL_ORDER = 3_000
# The sum of the squares of the orders of the levels up to the number of servers.
MAX_BLOCK_ENTRIES = 15_000_000
# The levels that repeat cost about as much as this many others.
_REPEATING = 20
_MOST_DEGREE, _MOST_MODES = 12, 8
# The frequencies, in service rates, at which a projected law's transform stays exact.
_SHIFTS = (0.0, 1.0, 0.1, 6.0, 0.01, 0.0, 30.0)


def check_order(order: int) -> None:
    if order > MAX_LEVEL_ORDER:
        raise UnsupportedError(
            f"the phases of arrivals and service make {order:,} states for each number of jobs; "
            f"the limit is {MAX_LEVEL_ORDER:,}; fit smaller processes"
        )


def is_affordable(phases: int, servers: int, arrival_phases: int, work: float) -> bool:
    """Whether the exact chain for a service law with so many phases takes at most ``work``."""
    return servers < 1e4 and _affordable(Erlang(phases, mean=1), servers, arrival_phases, work)


def _affordable(service: MatrixProcess, servers: int, arrival_phases: int, work: float) -> bool:
    entries, spent = 0, _REPEATING * (arrival_phases * state_count(service, servers)) ** 3
    for busy in range(servers, -1, -1):
        order = arrival_phases * state_count(service, servers, busy)
        entries, spent = entries + order**2, spent + order**3
        if spent > work or entries > MAX_BLOCK_ENTRIES:
            return False
    return True


def servers_for(
    service: MatrixProcess, servers: int, arrival_phases: int, work: float = MAX_EXACT_WORK
) -> tuple[ServerStates, str | None]:
    """The exact states if they take at most ``work``; otherwise fewer, with a note on that."""
    check_order(arrival_phases * (service.phases if servers == 1 else 1))
    # Each level also has some bookkeeping.
    room = math.sqrt(max(MAX_BLOCK_ENTRIES / servers - 4, 0)) / arrival_phases
    if room < 1:
        raise UnsupportedError(
            f"{servers:,} servers are too many for arrivals with {arrival_phases} phase(s); the "
            f"limit is {MAX_BLOCK_ENTRIES // (arrival_phases**2 + 4):,}"
        )
    if servers == 1 or service.phases == 1 or _affordable(service, servers, arrival_phases, work):
        return server_states(service, servers), None
    quick = (work / 120 / (servers + _REPEATING)) ** (1 / 3) / arrival_phases
    most = int(min(max(quick, 4), room, MAX_LEVEL_ORDER / arrival_phases))
    if servers < most and all(state_count(service, servers, n + 1) <= most for n in range(servers)):
        return server_states(service, servers), None
    states = reduced_states(service, servers, most)
    return states, reduction_note(service, states)


def servers_within(service: MatrixProcess, servers: int, most: int) -> tuple[Servers, str | None]:
    """Several servers in at most ``most`` states, and a note if that is an approximation."""
    if state_count(service, servers) <= most:
        return compiled_servers(service, servers), None
    states = reduced_states(service, servers, most)
    return states.compiled(), reduction_note(service, states)


def reduction_note(service: MatrixProcess, states: ServerStates) -> str:
    kept = f"{states.sizes[-1]} states" if states.sizes[-1] > 1 else "exponential servers"
    ignored = "" if service.is_renewal else ", without the service's correlation"
    return (
        f"{states.servers:,} servers with {service.phases} phases each have too many states to "
        f"solve exactly; they are approximated by {kept}{ignored}"
    )


def _modes(service: MatrixProcess, most: int) -> Array:
    """Functions of the phase, as columns that are orthonormal in equilibrium; the first is 1."""
    weights = service.phase_distribution
    columns = np.ones((service.phases, 1))
    for shift in _SHIFTS[: most - 1]:
        shifted = shift * np.eye(service.phases) - service.D0 * service.mean
        column = np.linalg.solve(shifted, columns[:, -1])
        length = math.sqrt(weights @ column**2)
        for _ in range(2):
            column -= columns @ ((weights * column) @ columns)
        rest = math.sqrt(weights @ column**2)
        if rest <= 1e-9 * length:
            break
        columns = np.column_stack([columns, column / rest])
    return columns


def reduced_states(service: MatrixProcess, servers: int, most: int) -> ServerStates:
    """An approximation with at most ``most`` states for each number of busy servers."""
    if not service.is_renewal:
        service = PhaseType(service.alpha, service.D0)

    def fits(modes: int, degree: int) -> bool:
        return math.comb(min(degree, servers) + modes - 1, modes - 1) <= most

    modes = _modes(service, max(k for k in range(1, _MOST_MODES + 1) if fits(k, k)))
    if modes.shape[1] == 1:
        return exponential_states(service, servers)
    degree = max(r for r in range(1, min(_MOST_DEGREE, servers) + 1) if fits(modes.shape[1], r))
    return _expansion(service, servers, modes, degree)


def _expansion(service: MatrixProcess, servers: int, modes: Array, degree: int) -> ServerStates:
    # The rules for counting servers by phase hold for modes too. Mode 0 is the equilibrium, and a
    # state's degree is the number of servers in the others.
    duals = modes.T * service.phase_distribution
    T, exits = duals @ service.D0 @ modes, duals @ service.D1.sum(axis=1)
    counts = PhaseCounts(len(T), degree + 1)
    size = counts.size(degree)
    degrees = degree + 1 - counts.counts[:size, 0]
    busy = np.arange(servers + 1)
    # A term of degree d is about n^(d / 2) times the probability that it corrects.
    scales = np.maximum(busy, 1)[:, None] ** (degrees / 2)

    def by_level(at_degree: Array, at_next: Array) -> Array:
        """The matrix at every level, since it is linear in the number of busy servers."""
        base = np.zeros((size, size))
        base[:, : at_degree.shape[1]] = at_degree
        return base + (busy - degree)[:, None, None] * (at_next[:size, :size] - base)

    def as_rates(blocks: Array, sources: slice, targets: slice) -> list[Array]:
        """Scaled, and in a basis where every state has mass 1, so that rows sum as rates do."""
        blocks = blocks * scales[sources, :, None] / scales[targets, None, :]
        blocks[:, 1:] += blocks[:, :1]
        shapes = zip(sizes[sources][: degree + 1], sizes[targets], strict=False)
        parts = [blocks[n, :rows, :columns] for n, (rows, columns) in enumerate(shapes)]
        parts.append(blocks[len(parts) :])
        for part in parts:
            part[..., 0] -= part[..., 1:].sum(axis=-1)
        return parts

    sizes = np.full(servers + 1, size, dtype=np.intp)
    sizes[:degree] = [counts.size(n) for n in range(degree)]
    every, lower, upper = slice(None), slice(-1), slice(1, None)
    moves = by_level(counts.within(degree, T), counts.within(degree + 1, T))
    ends = by_level(counts.removing(degree, exits), counts.removing(degree + 1, exits))
    starts = counts.adding(degree, service.alpha @ modes)[:, :size]
    silent = as_rates(moves, every, every)
    finish = as_rates(ends[1:], upper, lower)
    start = as_rates(starts, lower, upper)
    last_finish, last_start = (p[-1][-1] if len(p[-1]) else p[-2] for p in (finish, start))
    restart = last_finish @ last_start
    return ServerStates(service, sizes, pack(silent), pack(finish), pack([*start, restart]))
