"""The superposition of independent Markovian processes."""

import math
from typing import overload

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.processes import matrices
from qcore.processes.batch import BMAP, blocks_of, check_size
from qcore.processes.from_scipy import law_or_itself
from qcore.processes.markovian import MAP, MEP, MatrixProcess, kronecker_sum


@overload
def merge(*processes: MatrixProcess) -> MatrixProcess: ...
@overload
def merge(*processes: MatrixProcess | BMAP) -> MatrixProcess | BMAP: ...
def merge(*processes: MatrixProcess | BMAP) -> MatrixProcess | BMAP:
    """Superpose independent Markovian processes, exactly.

    Parameters
    ----------
    *processes : MAP, MEP or BMAP
        One or more. Exponential and phase-type laws are MAPs too.

    Returns
    -------
    MAP, MEP or BMAP
        The events of them all. Their numbers of phases multiply. It is a BMAP if one of them is.

    Raises
    ------
    ModelError
        If one is not Markovian, or the result has too many phases.

    See Also
    --------
    fit.lumped : Make a merge of equal streams smaller.

    Examples
    --------
    >>> import qcore as qc
    >>> both = qc.merge(qc.Erlang(2, rate=1), qc.Erlang(3, rate=4))
    >>> round(both.rate, 9), both.phases
    (5.0, 6)
    """
    if not processes:
        raise ModelError("merge needs at least one process")
    processes = tuple(map(law_or_itself, processes))
    for process in processes:
        if not isinstance(process, MatrixProcess | BMAP):
            raise ModelError(
                f"only Markovian processes in continuous time merge exactly, not "
                f"{check.show(process)}; fit one first, with fit.moments for example"
            )
    phases = math.prod(process.phases for process in processes)
    check.count(phases, "the merged process's number of phases", most=matrices.MAX_PHASES)
    parts = [blocks_of(process) for process in processes]
    count = max(map(len, parts))
    check_size(count, phases)
    D = [np.zeros((1, 1))] * count
    for part in parts:
        padded = [*part, *[np.zeros_like(part[0])] * (count - len(part))]
        D = [kronecker_sum(a, b) for a, b in zip(D, padded, strict=True)]
    if any(isinstance(process, BMAP) for process in processes):
        return BMAP.unchecked(np.array(D))
    kind = MAP if all(isinstance(process, MAP) for process in processes) else MEP
    return kind.unchecked(*D)
