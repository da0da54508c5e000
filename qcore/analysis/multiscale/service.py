"""A station's service side, in the form that the kernel reads."""

import numpy as np

from qcore._kernels.multiscale import Servers
from qcore.processes import PhaseType
from qcore.processes.markovian import MatrixProcess
from qcore.queues.many_servers import reduced_states, reduction_note
from qcore.queues.servers import server_states, state_count


def one_server(service: MatrixProcess) -> Servers:
    """While the server idles, it keeps the phase in which its next job starts."""
    phases = service.phases
    silent = np.zeros((2, phases, phases))
    silent[1] = service.D0
    if isinstance(service, PhaseType):
        finish = np.zeros((2, phases, 1))
        finish[1, :, 0] = service.exit_rates
        return Servers(silent, finish, np.ascontiguousarray(service.alpha), None)
    finish = np.zeros((2, phases, phases))
    finish[1] = service.D1
    return Servers(silent, finish, np.eye(phases), None)


def several_servers(service: MatrixProcess, count: int, most: int) -> tuple[Servers, str | None]:
    """The servers in at most ``most`` states, and a note if that is an approximation."""
    note = None
    if state_count(service, count) <= most:
        states = server_states(service, count)
    else:
        states = reduced_states(service, count, most)
        note = reduction_note(service, states)
    # Every level gets as many states as the widest. The spare ones are never entered.
    width = int(states.sizes.max())
    silent, finish, start = np.zeros((3, count + 2, width, width))
    silent[:] = -service.rate * np.eye(width)
    start[count:] = np.eye(width)
    for n in range(count + 2):
        size, below = states.sizes[min(n, count)], states.sizes[min(n - 1, count)]
        silent[n, :size, :size] = states.silent(min(n, count))
        if n:
            finish[n, :size, :below] = states.finish(n) if n <= count else states.restart
        if n < count:
            start[n, :size, : states.sizes[n + 1]] = states.start(n)
    return Servers(silent, finish, np.eye(width), start), note
