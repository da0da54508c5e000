"""The figures that ``--plot`` saves. They need no display."""

import io
from pathlib import Path
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.files import write_atomically
from qcore.network import Network, Result
from qcore.report import plot
from qcore.report.plot.studies import telling_columns

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg", "eps", "webp")
_MOST_PANELS = 6


def picture_format(path: str) -> str:
    ending = Path(path).suffix.lower().lstrip(".")
    if ending not in _FORMATS:
        endings = ", ".join(f".{each}" for each in _FORMATS)
        raise ModelError(f"the name of a plot must end in one of {endings}; {path!r} does not")
    check.extra("matplotlib.figure", "plot")
    return ending


def save(figure: Any, path: str) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=picture_format(path), dpi=120)
    write_atomically(path, picture.getvalue())


def _sheet(panels: int, width: float = 5.0, height: float = 4.0) -> tuple[Any, list[Any]]:
    rows = 1 if panels <= 3 else 2
    columns = -(-panels // rows)
    size = max(width * columns, 6.4), height * rows
    figure = check.extra("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(panels)]


def result_sheet(network: Network, result: Result) -> Any:
    detailed = all(each.detail is not None for each in result.stations.values())
    figure, axes = _sheet(1 + detailed + bool(result.classes), 6.2, 4.6)
    plot.network(network, result, ax=axes[0])
    if detailed:
        plot.jobs_distribution(result, ax=axes[1])
    if result.classes:
        plot.classes(result, ax=axes[-1])
    return figure


def sweep_sheet(table: Any) -> Any:
    columns = telling_columns(table)[:_MOST_PANELS]
    figure, axes = _sheet(len(columns), 4.4, 3.6)
    for column, ax in zip(columns, axes, strict=True):
        plot.sweep(table, column, ax=ax)
    return figure


def comparison_sheet(compared: Any) -> Any:
    lossy = any(each.loss_probability for each in compared.simulation.stations.values())
    figure, axes = _sheet(2, 5.6, 4.4)
    plot.comparison(compared, "mean_jobs", ax=axes[0])
    plot.comparison(compared, "loss_probability" if lossy else "mean_wait", ax=axes[1])
    return figure


def fit_sheet(trace: Any, fitted: Any) -> Any:
    figure, axes = _sheet(4, 4.6, 3.8)
    plot.qq(trace, fitted, ax=axes[0])
    plot.fit(trace, fitted, axes=axes[1:])
    return figure


def bench_sheet(result: Any) -> Any:
    scored = any(row.error is not None for row in result.rows)
    figure, axes = _sheet(1 + scored, 5.6, 4.4)
    for measure, ax in zip(("seconds", "error"), axes, strict=False):
        plot.bench(result, measure, ax=ax)
    return figure
