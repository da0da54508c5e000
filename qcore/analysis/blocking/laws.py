"""Few-phase laws for a station's times. The chains need true phases, and can afford about ten."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from qcore.fit.stand_in import stand_in
from qcore.fit.three_moments import nearest_law
from qcore.fit.two_moments import two_moment_law
from qcore.processes import BMAP, MAP, PhaseType, Process
from qcore.queues.failures import Failures, ServerPhases, phase_numbers, server_phases

MOST_PHASES = 10
# For a law that is not smooth, and for a fit to a trace.
_MOST_FITTED_PHASES = 4
# Up to so many phases, a server with failures is taken as it is.
_MOST_FAILING_PHASES = 6
_MOST_REPAIR_PHASES = 3


def is_too_smooth(process: Process, most_phases: int) -> bool:
    """Whether no law of so many phases has as small an SCV."""
    return process.scv * most_phases < 1 - 1e-6


def phased(process: Process, most_phases: int, spread: float = 1.0, *, service: bool = True) -> Any:
    """A MAP like the process. If that is too smooth, it gets ``spread`` times the least SCV."""
    if is_too_smooth(process, most_phases):
        return two_moment_law(process.mean, spread / most_phases, continuous=True)
    if isinstance(process, MAP) and (process.phases <= most_phases or not process.is_renewal):
        return process
    if isinstance(process, MAP) or (process.is_renewal and process.scv < 1 / _MOST_FITTED_PHASES):
        phases = min(most_phases, max(math.ceil(1 / process.scv), _MOST_FITTED_PHASES))
        return nearest_law(process.mean, process.scv, process.skewness, max_phases=phases)
    phases = min(most_phases, max(_MOST_FITTED_PHASES, math.ceil(1 / process.scv - 1e-6)))
    return stand_in(process, max_phases=phases, service=service)[0]


def completion_moments(service: Process, failures: Failures | None) -> tuple[float, float]:
    """The mean and the variance of a service with its repairs, over many jobs."""
    if failures is None:
        return service.mean, service.variance
    up, repair = failures.up, failures.repair
    repairs = service.mean / up.mean * repair.mean**2 * (up.scv + repair.scv)
    stretch = 1 / failures.availability
    return stretch * service.mean, stretch**2 * service.variance + repairs


def failing_server(
    service: Process, failures: Failures, most_phases: int, spread: float
) -> ServerPhases:
    """With few phases, as it is. Otherwise a job may begin with one delay for all its repairs.

    The chance of that delay, and its mean, keep the mean and the variance of the whole.
    """
    body: Any = phased(service, most_phases, spread)
    given = (service, failures.up, failures.repair)
    as_given = body is service and all(isinstance(each, MAP) for each in given)
    if as_given and phase_numbers(body, failures).busy <= min(_MOST_FAILING_PHASES, most_phases):
        return server_phases(body, failures)
    body = without_correlation(body)
    mean, variance = completion_moments(service, failures)
    lost, repair = mean - service.mean, failures.repair
    shape = max(repair.scv, 1 / _MOST_REPAIR_PHASES) if most_phases > 3 else 1.0
    spare = variance - service.variance
    length = (spare + lost**2) / (lost * (1 + shape))
    if length <= lost or most_phases < 2:  # most jobs are interrupted
        scv = max((spare + body.variance) / mean**2, 1 / most_phases)
        return server_phases(
            two_moment_law(mean, scv if most_phases > 1 else 1, continuous=True), None
        )
    skewness = repair.skewness if shape == repair.scv > 1 else 2 * math.sqrt(shape)
    delay = nearest_law(length, shape, skewness, max_phases=math.ceil(max(1 / shape, 2) - 1e-6))
    down, chance = delay.phases, lost / length
    moves = scipy.linalg.block_diag(delay.T, body.T)
    moves[:down, down:] = np.outer(delay.exit_rates, body.alpha)
    starts = np.append(chance * delay.alpha, (1 - chance) * body.alpha)[None]
    ends = np.append(np.zeros(down), body.exit_rates)[:, None]
    if not failures.always:
        return ServerPhases(moves, ends, starts, np.zeros((1, 1)), 1)
    drift = scipy.linalg.block_diag(0, delay.T)
    drift[0, 1:], drift[1:, 0] = chance / service.mean * delay.alpha, delay.exit_rates
    ends = np.hstack([ends, np.zeros((len(moves), down))])
    return ServerPhases(moves, ends, np.vstack([starts, np.eye(down, len(moves))]), drift, 1)


def unrolled(
    batches: BMAP, most_admitted: float, rate: float, largest_kept: int
) -> tuple[MAP, bool]:
    """A MAP in which a batch's jobs follow one another at this rate, and whether it is exact.

    Jobs beyond ``most_admitted`` are left out. Batches beyond ``largest_kept`` make all geometric,
    with the same rate of jobs and the same mean size as a job sees it.
    """
    blocks, m = np.array(batches.D), batches.phases
    if len(blocks) - 1 > most_admitted:
        most = int(most_admitted)
        blocks = np.concatenate([blocks[:most], blocks[most:].sum(axis=0)[None]])
    largest, sizes = len(blocks) - 1, np.arange(len(blocks))
    flows = sizes * (blocks.sum(axis=2) @ batches.phase_distribution)
    if largest <= largest_kept:
        D0, D1 = np.zeros((2, largest * m, largest * m))
        later = np.arange(m, largest * m)
        D0[:m, :m], D1[:m] = blocks[0], np.hstack(list(blocks[1:]))
        D0[later, later], D1[later, later - m] = -rate, rate
    else:
        going_on = 1 - 2 / (1 + sizes @ flows / flows.sum())
        firsts = (1 - going_on) * np.tensordot(sizes, blocks, 1).sum(axis=1)
        generator, unit = blocks.sum(axis=0), np.eye(m)
        D0 = scipy.linalg.block_diag(generator - np.diag(firsts), -rate * unit)
        D1 = np.kron([1 - going_on, going_on], np.vstack([np.diag(firsts), rate * unit]))
    process = MAP.unchecked(D0, D1)
    factor = flows.sum() / process.rate
    return MAP.unchecked(D0 * factor, D1 * factor), largest <= largest_kept


def without_correlation(process: MAP) -> PhaseType:
    return process if isinstance(process, PhaseType) else PhaseType(process.alpha, process.D0)
