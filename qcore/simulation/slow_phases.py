"""How long a modulated process takes to show the slow or rare phases that matter."""

import numpy as np

from qcore._checks import Array
from qcore.processes import BMAP, Process
from qcore.processes.slotted import SlottedProcess
from qcore.simulation.streams import has_memory

# A mode that adds less to the index of dispersion, as a share of it, may go unseen.
_SLIGHT = 0.02
_MOST_PHASES = 128


def _rates(process: Process) -> tuple[Array, Array]:
    """The generator of the phases, and the rates of jobs by the change of phase."""
    if isinstance(process, SlottedProcess):
        return process.P0 + process.P1 - np.eye(process.phases), process.P1
    if isinstance(process, BMAP):
        return process.D.sum(axis=0), np.tensordot(np.arange(len(process.D)), process.D, 1)
    return process.D0 + process.D1, process.D1  # type: ignore[attr-defined]


def _rare_batches(process: BMAP) -> float:
    """The jobs for each batch among those largest ones that matter."""
    chances = process.batch_distribution
    squares = np.cumsum((chances * np.arange(len(chances)) ** 2)[::-1])
    largest = int(squares.searchsorted(5 * _SLIGHT * squares[-1])) + 1
    return process.mean_batch / float(chances[-largest:].sum())


def slow_cycle(process: Process) -> float:
    """The values drawn for each excursion of the process's rarest mode that matters.

    A mode is an eigenvector v of the generator, which relaxes at a rate θ. If it sets apart a
    set of phases of small probability p, its kurtosis is about 1 / p, and the set is entered at
    the rate θ p. The index of dispersion alone misses such a set when it is rare enough.
    """
    if not has_memory(type(process)) or getattr(process, "phases", 0) > _MOST_PHASES:
        return 0.0
    batches = _rare_batches(process) if isinstance(process, BMAP) else 0.0
    (Q, jobs), pi = _rates(process), process.phase_distribution  # type: ignore[attr-defined]
    values, right = np.linalg.eig(Q)
    moving = np.argsort(np.abs(values))[1:]
    with np.errstate(all="ignore"):
        weights = (pi @ jobs @ right) * (np.linalg.pinv(right) @ jobs.sum(axis=1))
        added = 2 * np.abs(weights / values)[moving] / process.rate
        sizes = np.abs(right[:, moving]) ** 2
        cycles = process.rate * (pi @ sizes**2) / (pi @ sizes) ** 2 / np.abs(values[moving])
    matters = (added > _SLIGHT * max(process.index_of_dispersion(), 1)) & np.isfinite(cycles)
    return max(float(cycles[matters].max(initial=0)), batches)
