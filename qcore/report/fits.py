"""A fitted process beside the data that it was fitted to."""

from typing import Any

from qcore.fit import Fit
from qcore.processes import Process, Trace
from qcore.processes.trace import untied
from qcore.report.tables import Rows, text_table

_LEVELS = (0.1, 0.5, 0.9, 0.99, 0.999)
_LAGS = (1, 2, 10, 100)
_WINDOWS = (10, 100, 1000)
# An estimate is shown only if it rests on this many values, or windows.
_SUPPORT = 10


def _statistics(process: Process, size: int, mean: float) -> dict[str, float]:
    unit = process.scaled(mean=process.mean / mean)  # third powers of the raw times could overflow
    levels = [level for level in _LEVELS if level == 0.5 or size * min(level, 1 - level) >= 1]
    lags = [lag for lag in _LAGS if size >= _SUPPORT * lag]
    windows = [window for window in _WINDOWS if size >= _SUPPORT * window]
    names = [
        *(f"quantile {level:g}" for level in levels),
        *(f"autocorrelation at lag {lag}" for lag in lags),
        *(f"dispersion over {window} gaps" for window in windows),
    ]
    values = [
        *process.quantile(levels),
        *unit.autocorrelation(lags),
        *(unit.index_of_dispersion(windows) if windows else ()),
    ]
    moments = {"mean": process.mean, "scv": unit.scv, "skewness": unit.skewness}
    return moments | dict(zip(names, map(float, values), strict=True))


def fit_rows(trace: Trace, fit: Fit) -> list[dict[str, Any]]:
    """Moments, quantiles, autocorrelations and indices of dispersion, of the data and the fit."""
    both = untied(trace), fit.process
    data, fitted = (_statistics(each, len(trace), trace.mean) for each in both)
    return [{"statistic": name, "data": data[name], "fit": fitted[name]} for name in data]


def fit_text(trace: Trace, fit: Fit, rows: Rows) -> str:
    phases = getattr(fit.process, "phases", None)
    size = "" if phases is None else f" with {phases} phase{'s' * (phases != 1)}"
    lines = [f"model: {fit.model}{size}, fitted to {len(trace):,} values"]
    if fit.mean_log_likelihood is not None:
        lines.append(f"mean log-likelihood: {fit.mean_log_likelihood:.6f}")
    if fit.misfit is not None:
        lines.append(f"typical error over test queues: {fit.misfit:.1%}")
    return "\n".join([*lines, "", text_table(rows)])
