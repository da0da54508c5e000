"""Fits for people to read: alone, beside their data, and ranked."""

from decimal import Decimal
from typing import Any

from qcore.fit import Fit, Ranking
from qcore.processes import Process, Trace
from qcore.processes.trace import untied
from qcore.report.sections import Sections, as_html, as_text, warning_lines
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


def _summary(fit: Fit, samples: int | None) -> list[str]:
    phases = getattr(fit.process, "phases", None)
    size = "" if phases is None else f" with {phases} phase{'s' * (phases != 1)}"
    what = "intervals" if fit.model == "counts" else "values"
    data = "" if samples is None else f", fitted to {samples:,} {what}"
    lines = [f"model: {fit.model}{size}{data}"]
    if fit.mean_log_likelihood is not None:
        lines.append(f"mean log-likelihood: {fit.mean_log_likelihood:.6f}")
    if fit.aic is not None:
        lines.append(f"parameters: {fit.parameters}, AIC: {fit.aic:.1f}, BIC: {fit.bic:.1f}")
    if fit.misfit is not None:
        lines.append(f"typical error over test queues: {fit.misfit:.1%}")
    return lines


def fit_text(trace: Trace, fit: Fit, rows: Rows) -> str:
    return "\n".join([*_summary(fit, fit.samples or len(trace)), "", text_table(rows)])


def fit_html(fit: Fit) -> str:
    """A fit does not keep its data, so this shows the process alone."""
    law = fit.process
    row = {"mean": law.mean, "scv": law.scv, "skewness": law.scaled(mean=1).skewness}
    row |= {
        f"quantile {p:g}": float(x) for p, x in zip(_LEVELS, law.quantile(_LEVELS), strict=True)
    }
    if not law.is_renewal:
        row["autocorrelation at lag 1"] = law.autocorrelation(1)
    return as_html([*_summary(fit, fit.samples), [row], *warning_lines(fit.warnings)])


def ranking_sections(ranking: Ranking) -> Sections:
    """All but the warnings."""
    decimals = {"mean_log_likelihood": 6, "score": 6, "aic": 1, "bic": 1}
    rows = [
        {
            key: Decimal(f"{x:.{decimals[key]}f}") if key in decimals and x is not None else x
            for key, x in row.items()
        }
        for row in ranking.rows
    ]
    order = "BIC" if ranking.criterion == "bic" else "their score on the held-out values"
    return [f"Models of {ranking.best.samples:,} values, best first by {order}:", rows]


def ranking_text(ranking: Ranking) -> str:
    return as_text([*ranking_sections(ranking), *warning_lines(ranking.warnings)])


def ranking_html(ranking: Ranking) -> str:
    return as_html([*ranking_sections(ranking), *warning_lines(ranking.warnings)])
