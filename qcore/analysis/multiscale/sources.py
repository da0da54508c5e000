"""A station's external arrivals as a MAP."""

import numpy as np

from qcore._kernels.multiscale import BATCH_SPEED
from qcore.errors import UnsupportedError
from qcore.fit.stand_in import batch_stand_in, compact_stand_in
from qcore.processes import BMAP, MAP, MEP, Process
from qcore.processes.markovian import MatrixProcess

MAX_UNROLLED_PHASES = 2_000


def markovian_source(
    arrivals: Process, speed: float, states: int
) -> tuple[Process, MatrixProcess, str | None]:
    """The MAP or BMAP, the same as a MAP, and a note if it is a fit.

    ``speed`` is the rate of the station's servers. A smooth law gets so many ``states``.
    """
    arrivals, note = batch_stand_in(arrivals, largest=MAX_UNROLLED_PHASES) or (arrivals, None)
    if not isinstance(arrivals, BMAP):
        process, note = compact_stand_in(arrivals, states)
        return process, process, note
    largest, m = len(arrivals.D) - 1, arrivals.phases
    if largest * m > MAX_UNROLLED_PHASES:
        raise UnsupportedError(
            f"batches of up to {largest:,} jobs with {m} phase(s) make {largest * m:,} states; "
            f"in a network the limit is {MAX_UNROLLED_PHASES:,}; use solve_queue or simulate"
        )
    # State (k, phase): k jobs of the batch are still to come.
    D0, D1 = np.zeros((2, largest * m, largest * m))
    D0[:m, :m] = arrivals.D[0]
    D1[:m] = np.hstack(list(arrivals.D[1:]))
    later = np.arange(m, largest * m)
    fast = BATCH_SPEED * max(speed, arrivals.rate)
    D0[later, later], D1[later, later - m] = -fast, fast
    process = MAP.unchecked(D0, D1)
    factor = arrivals.rate / process.rate
    return arrivals, MAP.unchecked(D0 * factor, D1 * factor), note


def with_restarts(source: MatrixProcess, rate: float) -> MatrixProcess:
    """The source with its phase drawn afresh at this rate, so that the grid spans its memory."""
    redraw = rate * (source.phase_distribution - np.eye(source.phases))
    kind = MAP if isinstance(source, MAP) else MEP
    return kind.unchecked(source.D0 + redraw, source.D1)
