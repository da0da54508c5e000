"""Making a process smaller by joining equivalent phases (Sadre 2006, section 9.2)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.processes import MAP, MEP
from qcore.processes.banded import Sparse, indicator, sparse_matrices
from qcore.processes.markovian import MatrixProcess
from qcore.processes.matrices import MAX_PHASES

_ROUNDING = 1e-12


def lumped(process: MatrixProcess, tol: Any = 0.0) -> MatrixProcess:
    """Make a process smaller by joining its equivalent phases.

    Phases are equivalent when their rates into every class of phases, with an event and without,
    are nearly equal. A class gets the average rates of its phases.

    Parameters
    ----------
    process : MAP or MEP
        The process. A merge of equal streams shrinks most.
    tol : float or (float, float), default 0
        By how much those rates may differ: one number, or one each for D0 and D1. At 0 the result
        describes the same events.

    Returns
    -------
    MAP or MEP
        A process with one phase for each class.

    Examples
    --------
    >>> import qcore as qc
    >>> source = qc.MMPP([[-1, 1], [2, -2]], rates=[5, 0])
    >>> qc.fit.lumped(qc.merge(source, source, source)).phases
    4
    """
    if not isinstance(process, MatrixProcess):
        raise ModelError(f"process must be a MAP or a MEP, not {check.show(process)}")
    check.count(process.phases, "the process's number of phases", most=MAX_PHASES)
    given = check.array(tol, "tol")
    if given.shape not in ((), (2,)):
        raise ModelError(f"tol must be one number or two, not {check.show(tol)}")
    check.reject_entries(given < 0, given, "tol", "not be negative")
    pair = sparse_matrices(process)
    classes = _partition([matrix.T.tocsr() for matrix in pair], np.broadcast_to(given, 2))
    members = indicator(classes)
    if members.shape[1] == process.phases:
        return process
    sizes = np.bincount(classes)[:, None]
    D0, D1 = ((members.T @ matrix @ members).toarray() / sizes for matrix in pair)
    np.fill_diagonal(D0, 0)
    D0 -= np.diag((D0 + D1).sum(axis=1))
    return (MAP if isinstance(process, MAP) else MEP)(D0, D1)


def _partition(transposed: list[Sparse], tolerances: Array) -> NDArray[np.intp]:
    """The class of each phase. Every new class splits the others by their rates into it."""
    size = transposed[0].shape[0]
    classes = np.zeros(size, dtype=np.intp)
    members, waiting = [np.arange(size)], {0}
    while waiting and len(members) < size:
        splitter = members[waiting.pop()]
        for matrix, tol in zip(transposed, tolerances, strict=True):
            inflow = matrix[splitter]
            rates = np.bincount(inflow.indices, inflow.data, size).astype(float)
            rounding = _ROUNDING * np.bincount(inflow.indices, np.abs(inflow.data), size)
            for label in np.unique(classes[inflow.indices]):
                first, *others = _runs(members[label], rates, tol + rounding)
                members[label] = first
                for part in others:
                    classes[part] = len(members)
                    waiting.update((int(label), len(members)))
                    members.append(part)
    firsts = np.array([part.min() for part in members])
    return np.unique(firsts[classes], return_inverse=True)[1]


def _runs(phases: NDArray[np.intp], rates: Array, slack: Array) -> list[NDArray[np.intp]]:
    """The phases in groups, within each of which the rates differ by no more than the slack."""
    if len(phases) == 1:
        return [phases]
    phases = phases[np.argsort(rates[phases], kind="stable")]
    values = rates[phases]
    ends = np.searchsorted(values, values + slack[phases], side="right")
    runs, start = [], 0
    while start < len(phases):
        runs.append(phases[start : ends[start]])
        start = ends[start]
    return runs
