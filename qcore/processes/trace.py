"""Measured times, used as they are."""

import glob
import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore._memory import within_memory
from qcore.errors import ModelError, UnsupportedError
from qcore.processes.base import Process, mean_of
from qcore.processes.counts import Counts
from qcore.processes.from_scipy import from_scipy
from qcore.processes.resolution import SPREAD_NOTE, spread_ties


class FilePath(str):
    """A path as it was written, which remembers the file that it led to.

    A model's table holds one, so that the table is still right in another working directory, and
    can be saved to another folder.
    """

    location: Path

    def __new__(cls, written: str, folder: Path | None = None) -> Self:
        path = super().__new__(cls, written)
        if folder is None and isinstance(written, FilePath):
            path.location = written.location
        else:
            joined = Path(folder or "", written)
            path.location = Path(os.path.realpath(joined.parent), joined.name)
        return path

    @property
    def is_pattern(self) -> bool:
        """Whether it stands for the files that match it, or for those in its folder."""
        if os.path.lexists(self.location):
            return os.path.isdir(self.location)
        return glob.has_magic(self)


class Trace(Process):
    """Measured gaps or service times. The simulator replays them in a cycle; analysis fits them.

    Parameters
    ----------
    values : array_like
        The times, none negative. They may be NumPy's or pandas' durations, or their dates in order,
        which give seconds.
    resolution : float, optional
        The tick of a clock that is coarse enough to matter. Arrivals that tie on it are spread
        within their tick, in analysis and in replay. Without it, arrivals with a gap of zero come
        in batches.
    notes : list of str, optional
        What the reader skipped, sorted or noticed. They come back in the warnings of results.
    path : pathlib.Path, optional
        The file that they came from, or the first of them.

    See Also
    --------
    read_trace : Read one from a log, a table or an array.

    Examples
    --------
    >>> import qcore as qc
    >>> trace = qc.Trace([0.5, 2.0, 0.1, 1.4])
    >>> trace.mean, len(trace), trace.values
    (1.0, 4, array([0.5, 2. , 0.1, 1.4]))
    """

    is_renewal = False
    declares_batches = False
    """Whether it was read with ``ties="batches"``, so that even a fit must keep its zeros."""
    counts: Counts | None = None
    """What was measured, if the gaps were made from the number of events in each interval."""

    @within_memory
    def __init__(
        self,
        values: ArrayLike,
        *,
        resolution: float | None = None,
        notes: Sequence[str] = (),
        path: Path | None = None,
    ) -> None:
        if not isinstance(notes, list | tuple) or not all(isinstance(n, str) for n in notes):
            raise ModelError(f"notes must be a list of texts, not {check.show(notes)}")
        times = check.vector(in_seconds(values), "the trace")
        if times.min() < 0:
            check.reject_entries(times < 0, times, "the trace", "not be negative")
        self._set(times, resolution, notes, path)

    @classmethod
    def owning(
        cls,
        values: Array,
        resolution: float | None,
        notes: Iterable[str],
        path: Path | None,
        total: float | None = None,
    ) -> Self:
        """A trace on a finite float64 vector ≥ 0 that nothing else holds, without copying it.

        ``total`` is its sum as ``sum_and_zeros`` gives it, if that is known.
        """
        trace = cls.__new__(cls)
        trace._set(np.ascontiguousarray(values), resolution, notes, path, total)
        return trace

    @classmethod
    def of_counts(cls, counts: Counts, notes: Iterable[str] = (), path: Path | None = None) -> Self:
        trace = cls.owning(counts.gaps(), counts.interval, [*notes, *counts.notes()], path)
        return trace._counted(counts)

    def _counted(self, counts: Counts) -> Self:
        self.__dict__["counts"] = counts
        table = {"type": "trace", "values": counts.events, "kind": "counts"}
        return self.described_as({**table, "resolution": counts.interval})

    def as_batches(self) -> "Trace":
        """The same values, whose zeros are declared to be true batches."""
        trace = Trace.owning(self.values, None, self.notes, self.path)
        trace.__dict__["declares_batches"] = True
        return trace.described_as({**trace.table, "ties": "batches"})

    def _set(
        self,
        values: Array,
        resolution: float | None,
        notes: Iterable[str],
        path: Path | None,
        total: float | None = None,
    ) -> None:
        self.values = check.frozen(values)
        mean = (sum_and_zeros(values)[0] if total is None else total) / len(values)
        if not mean and not self.values.any():
            raise ModelError("every value of the trace is 0")
        self.mean = mean_of(None, mean)[0]
        self.resolution = None if resolution is None else check.positive(resolution, "resolution")
        self.notes = tuple(notes)
        self.path = path
        self.table = {"type": "trace", "values": self.values}
        if resolution is not None:
            self.table["resolution"] = self.resolution

    def __eq__(self, other: object) -> bool:
        """Equal values make equal traces, wherever they were read."""
        return (
            isinstance(other, Trace)
            and self.resolution == other.resolution
            and np.array_equal(self.values, other.values)
        )

    def __hash__(self) -> int:
        return hash((len(self), self.mean))

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    @cached_property
    def scv(self) -> float:
        return float((self.values / self.mean).var()) if np.ptp(self.values) else 0.0

    @cached_property
    def in_batches(self) -> bool:
        """Whether, as arrivals, some of its events come together."""
        return self.resolution is None and bool(self.values.min() == 0)

    @cached_property
    def _spread(self) -> "Trace | None":
        if self.resolution is None or self.values.min() > 0:
            return None
        gaps = spread_ties(self.values, self.resolution, self.mean)[0]
        return Trace.owning(gaps, None, (*self.notes, SPREAD_NOTE), self.path)

    def _moment(self, k: int) -> float:
        return float(np.mean(self.values**k))

    def _pdf(self, x: Array) -> Array:
        raise UnsupportedError("a trace has no density; fit a law to it first")

    def _cdf(self, x: Array) -> Array:
        return np.sort(self.values).searchsorted(x, side="right") / len(self)

    def _quantile(self, p: Array) -> Array:
        return np.quantile(self.values, p, method="inverted_cdf")

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return np.resize(np.roll(self.values, -int(rng.integers(len(self)))), size)

    def _autocovariance(self, lags: Any) -> Array:
        centred = self.values - self.mean
        sums = [centred[:-lag] @ centred[lag:] for lag in lags]
        return np.array(sums) / len(self)

    def _joint_moment(self, i: int, j: int, lag: int) -> float:
        return float(np.mean(self.values**i * np.roll(self.values, -lag) ** j))

    def _limiting_dispersion(self) -> float:
        raise UnsupportedError("a finite trace has no limit for long windows; give a time")

    def _dispersion(self, time: Array) -> Array:
        times = np.cumsum(self.values)
        too_long = time > times[-1] / 2
        check.reject_entries(
            too_long, time, "time", f"be at most half the trace, {times[-1] / 2:g}"
        )
        result = np.empty(len(time))
        for index, window in enumerate(time):
            window = max(window, times[-1] * 1e-300)  # so that the windows can be counted
            windows = times[-1] // window
            bins = times // window
            counts = np.unique(bins[bins < windows], return_counts=True)[1].astype(float)
            total = max(counts.sum(), 1)
            result[index] = counts @ counts / total - total / windows
        return result

    def _power_spectrum(self, frequency: Array) -> Array:
        # Bartlett's estimate: the mean periodogram of segments, interpolated.
        length = 2 * max(int(len(self) ** 0.5) // 2, 1)
        segments = np.resize(self.values - self.mean, (max(len(self) // length, 1), length))
        power = np.mean(np.abs(np.fft.rfft(segments)) ** 2, axis=0) / length
        return np.interp(np.arccos(np.cos(frequency)), np.linspace(0, np.pi, len(power)), power)

    def with_mean(self, mean: float) -> Process:
        factor = mean / self.mean
        resolution = None if self.resolution is None else self.resolution * factor
        scaled = Trace(
            self.values * factor, resolution=resolution, notes=self.notes, path=self.path
        )
        if self.declares_batches:
            scaled = scaled.as_batches()
        if self.counts is not None:
            scaled._counted(Counts(self.counts.events, self.counts.interval * factor))
        if "path" not in self.table:
            return scaled
        table = {key: value for key, value in self.table.items() if key != "rate"}
        return scaled.described_as({**table, "mean": mean})

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + f" values={len(self):,}>"


def sum_and_zeros(values: Array) -> tuple[float, int]:
    """In one pass over memory: by halves, as NumPy adds, down to parts that stay in the cache."""
    if len(values) <= 2**17:
        with np.errstate(over="ignore"):
            return float(values.sum()), int(np.count_nonzero(values == 0))
    half = len(values) // 16 * 8
    first, second = sum_and_zeros(values[:half]), sum_and_zeros(values[half:])
    return first[0] + second[0], first[1] + second[1]


def in_seconds(values: Any) -> Any:
    """Durations in seconds, and the gaps between dates; anything else as it is."""
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if kind not in ("m", "M") or getattr(values, "ndim", 0) != 1:
        return values
    times = np.asarray(values, f"{kind}8[ns]")
    return (np.diff(times) if kind == "M" else times) / np.timedelta64(1, "s")


def untied(arrivals: Process) -> Process:
    """The same arrivals, but for a trace without the ties that its coarse clock made."""
    spread = arrivals._spread if isinstance(arrivals, Trace) else None
    return arrivals if spread is None else spread


def process_in(value: Any) -> Process | None:
    """The process that a value stands for: itself, a fit's, an array as a trace, or SciPy's law."""
    if isinstance(value, Process):
        return value
    if isinstance(getattr(value, "process", None), Process):
        return value.process
    if isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 0) == 1:
        return Trace(value)
    return from_scipy(value)
