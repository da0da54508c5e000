"""A queue with batch arrivals. Of a batch that does not fit, as many jobs as do are accepted."""

from dataclasses import dataclass
from functools import cached_property

from qcore.fit.stand_in import stand_in
from qcore.processes import BMAP, Process
from qcore.queues.batch_chain import solve_chain
from qcore.queues.delays import Delay
from qcore.queues.markovian import check_load, measures
from qcore.queues.result import MEASURES, QueueResult
from qcore.queues.servers import server_states


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchQueueResult(QueueResult):
    @cached_property
    def _wait(self) -> Delay:
        return self._chain.time_in_queue(with_service=False)

    @cached_property
    def _response(self) -> Delay:
        return self._chain.time_in_queue(with_service=True)


def solve_batch_queue(
    arrivals: BMAP, service: Process, capacity: int | None, servers: float
) -> QueueResult:
    """The station's steady state, for arguments that ``solve_queue`` has checked."""
    law, note = stand_in(service, service=True)
    notes = [f"service: {note}"] if note else []
    if capacity is None:
        check_load(arrivals.rate * law.mean / servers)
    chain = solve_chain(arrivals, server_states(law, int(servers)), capacity)
    values = measures(chain.sums(), arrivals.rate, law.mean, chain.servers)
    return BatchQueueResult(
        arrivals=arrivals,
        service=law,
        capacity=capacity,
        servers=servers,
        **dict(zip(MEASURES, values, strict=True)),
        iterations=chain.endless.iterations if chain.endless else 1,
        warnings=tuple(notes),
        _chain=chain,
    )
