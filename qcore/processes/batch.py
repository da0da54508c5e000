"""Jobs that arrive in batches."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.processes import matrices
from qcore.processes.base import Process
from qcore.processes.correlated import CountedProcess
from qcore.processes.markovian import MAP, MEP, MatrixProcess
from qcore.processes.sampling import check_pace, sample_chain

MAX_BATCH = 10_000
MAX_BATCH_ENTRIES = 2 * matrices.MAX_PHASES**2


def check_size(blocks: int, phases: int) -> None:
    check.count(blocks - 1, "the largest batch", most=MAX_BATCH)
    check.count(blocks * phases**2, "the number of entries in D", most=MAX_BATCH_ENTRIES)


def blocks_of(process: "MatrixProcess | BMAP") -> Array:
    """D0, D1, … of a process with or without batches, stacked."""
    return process.D if isinstance(process, BMAP) else np.array([process.D0, process.D1])


class BMAP(CountedProcess):
    """A batch Markovian arrival process: a `MAP` whose events bring several jobs at once.

    Its times are the gaps between jobs, which are zero within a batch, and its ``rate`` counts
    jobs.

    Parameters
    ----------
    D : list of (m, m) array_like
        ``D[0]`` has the rates at which the phase moves silently, and ``D[k]`` those at which it
        moves and k jobs come. The rows of their sum add up to 0.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.BMAP([[[-0.4]], [[0.3]], [[0.1]]])  # singles at rate 0.3, and pairs at rate 0.1
    <BMAP mean=2 scv=1.5 phases=1 largest_batch=2>
    """

    has_batches = True

    D: Array

    def __init__(self, D: ArrayLike) -> None:
        listed: Any = D
        if not (isinstance(D, list | tuple) or getattr(D, "shape", None)) or len(listed) < 2:
            raise ModelError(
                f"D must list at least two matrices, D0, D1, D2, …, but is {check.show(D)}"
            )
        phases = len(matrices.phase_matrix(listed[0], "D[0]"))
        check_size(len(listed), phases)
        given = np.array(
            [matrices.phase_matrix(Dk, f"D[{k}]", order=phases) for k, Dk in enumerate(listed)]
        )
        negative = given < 0
        negative[0] = False
        check.reject_entries(negative, given, "D", "not be negative")
        blocks = given.copy()
        blocks[0] = matrices.balanced(given[0], given[1:].sum(axis=(0, 2)), "D[0]", "the sum of D")
        self._adopt(blocks)
        self.batches = MAP(blocks[0], blocks[1:].sum(axis=0))
        self.table = {"type": "bmap", "D": given}

    @classmethod
    def unchecked(cls, D: Array) -> Self:
        """A process from matrices that are right by construction, with entries of any sign."""
        process = cls.__new__(cls)
        process._adopt(D)
        process.table = {"type": "bmap", "D": D}
        return process

    def _adopt(self, D: Array) -> None:
        largest = np.flatnonzero(D.any(axis=(1, 2))).max(initial=1)
        self.D = check.frozen(D[: largest + 1])

    @cached_property
    def batches(self) -> MatrixProcess:
        """The process of the moments at which batches arrive."""
        negative = self.D < 0
        np.fill_diagonal(negative[0], False)
        return (MEP if negative.any() else MAP).unchecked(self.D[0], self.D[1:].sum(axis=0))

    @property
    def phases(self) -> int:
        """The number of phases."""
        return self.D.shape[1]

    @property
    def phase_distribution(self) -> Array:
        """The distribution of the phase at a random time."""
        return self.batches.phase_distribution

    @cached_property
    def batch_distribution(self) -> Array:
        """Entry k is the share of the batches that hold k jobs."""
        rates = self.D.sum(axis=2) @ self.phase_distribution
        rates[0] = 0
        return check.frozen(rates / rates.sum())

    @cached_property
    def mean_batch(self) -> float:
        """The mean number of jobs in a batch."""
        return float(self.batch_distribution @ np.arange(len(self.D)))

    def _moment(self, k: int) -> float:
        return self.batches._moment(k) / self.mean_batch

    def _pdf(self, x: Array) -> Array:
        """The density of the gaps between batches; the rest of the mass lies at zero."""
        return self.batches._pdf(x) / self.mean_batch

    def _cdf(self, x: Array) -> Array:
        return (self.mean_batch - 1 + self.batches._cdf(x)) / self.mean_batch

    def _quantile(self, p: Array) -> Array:
        return self.batches._quantile(np.maximum(1 - (1 - p) * self.mean_batch, 0))

    @cached_property
    def _after_job(self) -> Array:
        """Entry (r, i): the chance that a job leaves phase i and r more of its batch behind it."""
        flows = np.cumsum((self.phase_distribution @ self.D)[:0:-1], axis=0)[::-1]
        return flows / flows.sum()

    @cached_property
    def embedded(self) -> Array:
        """The transitions of (jobs still to come in the batch, phase) from one job to the next."""
        size = self._after_job.size
        check.count(size, "the number of phases times the largest batch", most=matrices.MAX_PHASES)
        result = np.eye(size, k=-self.phases)
        result[: self.phases] = self.batches.sojourn @ np.hstack(list(self.D[1:]))
        return check.frozen(result)

    def _padded(self, head: Array) -> Array:
        return np.pad(head, (0, self._after_job.size - self.phases))

    @property
    def _gap_chain(self) -> tuple[Array, Array, Array, Array]:
        sojourn = self.batches.sojourn
        left, right = self._padded(self._after_job[0] @ sojourn), self._padded(sojourn.sum(axis=1))
        return self._after_job.ravel(), self.embedded, left, right

    def _joint_moment(self, i: int, j: int, lag: int) -> float:
        if not (i and j):
            return self.moment(i + j)
        row = self._padded(self.batches._weighted(self._after_job[0], i))
        row = matrices.advance(row, self.embedded, lag)
        return float(self.batches._weighted(row[: self.phases], j).sum())

    @cached_property
    def poisson_part(self) -> float:  # type: ignore[override]
        return float(self.batch_distribution @ np.arange(len(self.D)) ** 2) / self.mean_batch

    @property
    def _count_chain(self) -> tuple[Array, Array, Array]:
        jobs = np.tensordot(np.arange(len(self.D)), self.D, 1)
        return self.phase_distribution, matrices.rebalanced(self.D.sum(axis=0)), jobs

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        if not isinstance(self.batches, MAP):
            raise UnsupportedError("a process with negative rates has no chain to sample from")
        start = int(rng.choice(self._after_job.size, p=self._after_job.ravel()))
        waiting, phase = divmod(start, self.phases)
        first = np.eye(1, self.phases, phase)[0]
        check_pace(-self.phase_distribution @ np.diag(self.D[0]) / self.rate)
        rest = sample_chain(list(self.D), first, max(size - waiting, 0), rng, slotted=False)
        return np.concatenate([np.zeros(min(waiting, size)), rest])

    def with_mean(self, mean: float) -> Process:
        return BMAP.unchecked(self.D * (self.mean / mean))

    def split(self, probability: float) -> "BMAP":
        """Keep each job at random, and drop the others.

        Parameters
        ----------
        probability : float
            The chance that a job is kept, above 0 and at most 1.

        Returns
        -------
        BMAP
            The jobs that are kept, exactly.

        Examples
        --------
        >>> import qcore as qc
        >>> pairs = qc.BMAP([[[-1]], [[0]], [[1]]])
        >>> pairs.split(0.5).batch_distribution.round(3)
        array([0.   , 0.667, 0.333])
        """
        kept = self._share(probability)
        # Horner's rule for Σ D[k] (1 - kept + kept z)^k.
        result = np.zeros_like(self.D)
        for degree, block in enumerate(self.D[::-1]):
            shifted = kept * result[:degree]
            result[:degree] *= 1 - kept
            result[1 : degree + 1] += shifted
            result[0] += block
        result[0] = matrices.rebalanced(result[0], result[1:].sum(axis=(0, 2)))
        return BMAP.unchecked(result)

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + f" phases={self.phases} largest_batch={len(self.D) - 1}>"
