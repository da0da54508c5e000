"""Processes whose matrices are block-banded, with statistics in time linear in their size."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.processes import matrices
from qcore.processes.base import Process
from qcore.processes.markovian import MAP, MEP, MatrixProcess
from qcore.processes.sampling import check_pace, sample_map

MAX_STATES = 2_000_000
MAX_ENTRIES = 20_000_000
# Lags are reached one event at a time, unless the correlation dies out first.
MAX_STEPS = 1_000_000
# Up to this size, dense formulas are the faster ones.
_DENSE_STATES = 128

Sparse = Any
Placement = tuple[int | range, int | range, Array]


def assemble(sizes: Sequence[int], placements: Iterable[Placement]) -> Sparse:
    """A sparse matrix of blocks ``(row level, column level, block)``; overlapping blocks add up.

    Two ranges of levels repeat a block along a diagonal.
    """
    import scipy.sparse

    starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
    rows, columns, values = [starts[:0]], [starts[:0]], [np.zeros(0)]
    entries = 0
    for row, column, block in placements:
        i, j = np.nonzero(block)
        tops, lefts = np.broadcast_arrays(_starts(starts, row), _starts(starts, column))
        entries += len(tops) * len(i)
        check.count(entries, "the model's number of entries", least=0, most=MAX_ENTRIES)
        rows.append((tops + i.astype(np.int32)).ravel())
        columns.append((lefts + j.astype(np.int32)).ravel())
        values.append(np.tile(block[i, j], len(tops)))
    places = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.csr_array((np.concatenate(values), places), shape=(starts[-1],) * 2)


def assemble_small(sizes: Sequence[int], placements: Iterable[Placement]) -> Array | Sparse:
    """The same matrix, dense if that is the faster form."""
    starts = [0, *itertools.accumulate(sizes)]
    if starts[-1] > _DENSE_STATES:
        return assemble(sizes, placements)
    matrix = np.zeros((starts[-1], starts[-1]))
    for row, column, block in placements:
        rows = row if isinstance(row, range) else [row]
        columns = column if isinstance(column, range) else itertools.repeat(column)
        for i, j in zip(rows, columns, strict=False):
            matrix[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] += block
    return matrix


def _starts(starts: Any, levels: int | range) -> Any:
    if isinstance(levels, range):
        return starts[np.arange(levels.start, levels.stop), None]
    return starts[[levels], None]


def indicator(classes: NDArray[np.intp]) -> Sparse:
    """The matrix with a 1 at (state, its class)."""
    import scipy.sparse

    return scipy.sparse.csr_array((np.ones(len(classes)), (np.arange(len(classes)), classes)))


def sparse_matrices(process: MatrixProcess) -> tuple[Sparse, Sparse]:
    """D0 and D1 of any process as sparse matrices, without making a banded one dense."""
    import scipy.sparse

    if isinstance(process, Banded):
        return process._silent, process._events
    return scipy.sparse.csr_array(process.D0), scipy.sparse.csr_array(process.D1)


def banded_process(
    D0: Sparse,
    D1: Sparse,
    phase_distribution: Array,
    *,
    markovian: bool,
    marginal: Callable[[], MatrixProcess] | None = None,
) -> MatrixProcess:
    """A process from sparse matrices and their stationary vector, all right by construction.

    ``marginal`` makes a small process with the same law of one gap, if one is known.
    """
    process: MatrixProcess
    if D0.shape[0] <= _DENSE_STATES:
        process = (MAP if markovian else MEP).unchecked(D0.toarray(), D1.toarray())
    else:
        process = (BandedMAP if markovian else BandedMEP)(D0, D1, marginal)
    process.__dict__["phase_distribution"] = check.frozen(phase_distribution)
    return process


def factorise(matrix: Sparse) -> Any:
    """An LU factorisation that keeps the order of the states, and so stays inside the band."""
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix.tocsc(), permc_spec="NATURAL")
    except RuntimeError:
        raise ModelError("the process has states from which no event ever follows") from None


def _invert_transform(transform: Callable[[complex], complex], time: float) -> float:
    """f(time) from its Laplace transform, to about nine digits (Abate and Whitt's Euler method)."""
    terms, averaged, damping = 24, 12, 23.0
    k = np.arange(terms + averaged + 1)
    values = np.array([transform(s).real for s in (damping / 2 + 1j * math.pi * k) / time])
    values[0] /= 2
    partial = np.cumsum(values * (-1.0) ** k)[terms:]
    weights = [math.comb(averaged, j) / 2**averaged for j in range(averaged + 1)]
    return float(math.exp(damping / 2) / time * (partial @ weights))


class Banded(MatrixProcess):
    """The statistics by sparse solves. The dense ``D0`` and ``D1`` are made on demand."""

    def __init__(
        self, D0: Sparse, D1: Sparse, marginal: Callable[[], MatrixProcess] | None
    ) -> None:
        self._silent, self._events, self._marginal = D0.tocsr(), D1.tocsr(), marginal
        self.table = {"type": "map" if isinstance(self, MAP) else "mep"}

    @property
    def phases(self) -> int:
        return int(self._silent.shape[0])

    def _dense(self, matrix: Sparse) -> Array:
        if self.phases > matrices.MAX_PHASES:
            raise ModelError(
                f"the process has {self.phases:,} phases, and dense matrices are limited to "
                f"{matrices.MAX_PHASES:,}; condense its levels, or reduce it with fit.joint_moments"
            )
        return check.frozen(matrix.toarray())

    @cached_property
    def D0(self) -> Array:  # type: ignore[override]
        return self._dense(self._silent)

    @cached_property
    def D1(self) -> Array:  # type: ignore[override]
        return self._dense(self._events)

    def to_dict(self) -> dict[str, Any]:
        return {**self.table, "D0": self.D0.tolist(), "D1": self.D1.tolist()}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, MatrixProcess) or other.phases != self.phases:
            return False
        pairs = zip(sparse_matrices(self), sparse_matrices(other), strict=True)
        return isinstance(self, MAP) == isinstance(other, MAP) and not any(
            (ours != theirs).nnz for ours, theirs in pairs
        )

    __hash__ = Process.__hash__

    def __getstate__(self) -> dict[str, Any]:
        kept = ("_silent", "_events", "_marginal", "phase_distribution", "table")
        return {key: self.__dict__[key] for key in kept}

    @cached_property
    def alpha(self) -> Array:
        flow = self.phase_distribution @ self._events
        return check.frozen(flow / flow.sum())

    @cached_property
    def _factors(self) -> Any:
        return factorise(-self._silent)

    def _weighted(self, row: Array, k: int) -> Array:
        for factor in range(1, k + 1):
            row = factor * self._factors.solve(row, "T")
        return row

    def _later(self, row: Array, lags: Iterable[int]) -> Iterable[Array]:
        """``row`` less its stationary part, carried over increasing numbers of events."""
        events = self._events.T.tocsr()
        row = row - row.sum() * self.alpha
        negligible, reached = 1e-30 * np.abs(row).max(), 0
        for lag in lags:
            while reached < lag and np.abs(row).max() > negligible:
                if reached == MAX_STEPS:
                    raise UnsupportedError(
                        f"lag {lag:,} is out of reach: a process with {self.phases:,} phases "
                        f"is followed for at most {MAX_STEPS:,} events"
                    )
                row = events @ self._factors.solve(row, "T")
                row -= row.sum() * self.alpha
                reached += 1
            yield row if reached == lag else np.zeros_like(row)

    def _joint_moment(self, i: int, j: int, lag: int) -> float:
        (row,) = self._later(self._weighted(self.alpha, i), [lag])
        return self.moment(i) * self.moment(j) + float(self._weighted(row, j).sum())

    def _autocovariance(self, lags: Any) -> Array:
        gaps = self._factors.solve(np.ones(self.phases))
        return np.array([row @ gaps for row in self._later(self._weighted(self.alpha, 1), lags)])

    def _power_spectrum(self, frequency: Array) -> Array:
        # y = Σ (zP)^k (gaps - mean) solves (-D0 - z D1) y = 1 - mean D1 1.
        excess = 1 - self.mean * self._events.sum(axis=1)
        left = self._weighted(self.alpha, 1) - self.mean * self.alpha
        result = np.empty(len(frequency))
        for index, z in enumerate(np.exp(1j * frequency)):
            system = -self._silent - z * self._events if abs(z - 1) > 1e-11 else self._pinned()
            total = left @ factorise(system).solve(excess.astype(system.dtype))
            result[index] = self.variance + 2 * (total - left @ self._factors.solve(excess)).real
        return result

    def _pinned(self) -> Sparse:
        """Minus the generator, with a leak at its likeliest state, which centred vectors ignore."""
        leak = np.zeros(self.phases)
        leak[np.argmax(self.phase_distribution)] = self.rate
        return self._diagonal(leak) - self._silent - self._events

    def _diagonal(self, entries: Any) -> Sparse:
        import scipy.sparse

        return scipy.sparse.diags_array(np.broadcast_to(entries, self.phases))

    def _limiting_dispersion(self) -> float:
        return float(self._power_spectrum(np.zeros(1))[0]) / self.mean**2

    def _resolvent(self, s: complex, matrix: Sparse, left: Array, right: Array) -> complex:
        return complex(left @ factorise(self._diagonal(s) - matrix).solve(right.astype(complex)))

    def _dispersion(self, time: Array) -> Array:
        generator = self._silent + self._events
        left = self.rate * (self.alpha - self.phase_distribution)
        right = self._events.sum(axis=1) - self.rate

        def excess(s: complex) -> complex:
            return 2 * self._resolvent(s, generator, left, right) / (self.rate * s * s)

        # Beyond this, the shift s is lost in the rounding of the generator.
        times = np.minimum(time, 1e14 / np.abs(generator.diagonal()).max())
        return np.array([1 + _invert_transform(excess, t) / t for t in times])

    def _gap_law(self, x: Array, integrals: int) -> Array:
        exits = self._events.sum(axis=1)

        def transform(s: complex) -> complex:
            return self._resolvent(s, self._silent, self.alpha, exits) / s**integrals

        at_zero = 0.0 if integrals else float(self.alpha @ exits)
        tiny = 1e-30 * self.mean
        return np.array([_invert_transform(transform, t) if t > tiny else at_zero for t in x])

    @cached_property
    def _law(self) -> Process | None:
        return None if self._marginal is None else self._marginal().with_mean(self.mean)

    def _pdf(self, x: Array) -> Array:
        return self._gap_law(x, 0) if self._law is None else self._law._pdf(x)

    def _cdf(self, x: Array) -> Array:
        return np.clip(self._gap_law(x, 1), 0, 1) if self._law is None else self._law._cdf(x)

    def _like(self, D0: Sparse, D1: Sparse, marginal: Any = None) -> MatrixProcess:
        return banded_process(
            D0, D1, self.phase_distribution, markovian=isinstance(self, MAP), marginal=marginal
        )

    def with_mean(self, mean: float) -> Process:
        factor = self.mean / mean
        return self._like(self._silent * factor, self._events * factor, self._marginal)

    def split(self, probability: float) -> MatrixProcess:
        kept = self._share(probability)
        return self._like(self._silent + (1 - kept) * self._events, kept * self._events)


class BandedMAP(Banded, MAP):
    """A MAP that is stored by its blocks."""

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        check_pace(-self.phase_distribution @ self._silent.diagonal() * self.mean)
        return sample_map(self._silent, self._events, self.alpha, size, rng)


class BandedMEP(Banded, MEP):
    """A matrix-exponential process that is stored by its blocks."""
