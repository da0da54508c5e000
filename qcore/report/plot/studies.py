"""Pictures of sweeps, comparisons and solver benchmarks."""

import itertools
import math
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.features import OPTIONAL_MEASURES
from qcore.network.results import STATION_MEASURES
from qcore.report.plot.canvas import (
    MARKERS,
    Axes,
    axes_or_new,
    expect,
    finish,
    plain,
    spans_decades,
)
from qcore.studies.compare import Comparison
from qcore.studies.sweep import Sweep

_MOST_LINES, _MOST_BARS = 200, 16


def _is_geometric(values: Any) -> bool:
    steps = np.diff(np.sort(values))
    return len(values) > 3 and min(values) > 0 and steps[-1] > 6 * steps[0]


def telling_columns(table: Sweep) -> list[str]:
    """The leading columns that change along the sweep, losses first."""
    columns = table.leading_columns()
    changing = [name for name in columns if len(set(table[name][np.isfinite(table[name])])) > 1]
    if table.picked or not changing:
        return columns
    return sorted(changing, key=lambda name: not name.endswith("loss_probability"))


def sweep(
    table: Sweep, measure: str | None = None, *, x: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a column of a sweep against one parameter, with a line for each value of the others.

    A simulated sweep gets bands for its half-widths.

    Parameters
    ----------
    table : Sweep
        The result of `qcore.sweep`.
    measure : str, optional
        The column. The default is the first that was asked for, or else one that changes.
    x : str, optional
        The parameter along the x axis. The default is the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> ax = qc.plot.sweep(qc.sweep(net, {"q.service.rate": [2, 3, 4]}), "q.mean_wait")
    >>> ax.get_xlabel()
    'q.service.rate'
    """
    expect(table, Sweep, "the result of a sweep")
    x = next(iter(table.grid)) if x is None else check.choice(x, "parameter", table.grid)
    measure = telling_columns(table)[0] if measure is None else measure
    if f"network.{measure}" in table.columns:
        measure = f"network.{measure}"
    check.choice(measure, "measure", table.columns)
    others = {name: values for name, values in table.grid.items() if name != x}
    check.count(math.prod(map(len, others.values())), "the number of lines", most=_MOST_LINES)

    def lines(column: str) -> Any:
        cube = table[column].reshape([len(values) for values in table.grid.values()])
        return np.moveaxis(cube, list(table.grid).index(x), -1).reshape(-1, len(table.grid[x]))

    ax, along = axes_or_new(ax), lines(x)[0]
    order = np.argsort(along)[: np.isfinite(along).sum()]
    along, values = along[order], lines(measure)[:, order]
    width = f"{measure}_half_width"
    widths = lines(width)[:, order] if width in table.columns else None
    for row, fixed in enumerate(itertools.product(*others.values())):
        shown = (value if isinstance(value, str) else f"{value:.6g}" for value in fixed)
        label = ", ".join(f"{plain(name)} = {v}" for name, v in zip(others, shown, strict=True))
        marker = MARKERS[row % len(MARKERS)] if len(along) <= 40 else None
        (line,) = ax.plot(along, values[row], marker=marker, markersize=4, label=label or None)
        if widths is not None:
            band = values[row] - widths[row], values[row] + widths[row]
            ax.fill_between(along, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    if _is_geometric(along):
        ax.set_xscale("log")
    elif all(isinstance(value, int) for value in table.grid[x]):
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if spans_decades(values.flat):
        ax.set_yscale("log", nonpositive="mask")
    return finish(ax, x, measure)


def comparison(compared: Comparison, measure: str = "mean_jobs", *, ax: Axes | None = None) -> Axes:
    """Plot each method's values beside the simulated ones; with many stations, against them.

    Parameters
    ----------
    compared : Comparison
        The result of `compare`.
    measure : str, default "mean_jobs"
        A measure of the stations.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> ax = qc.plot.comparison(qc.compare(net, "jackson", completions=100_000, seed=1))
    """
    expect(compared, Comparison, "the result of compare")
    check.choice(measure, "measure", (*STATION_MEASURES, *OPTIONAL_MEASURES))

    def values(result: Any) -> Any:
        return np.array([getattr(each, measure) for each in result.stations.values()])

    ax, names = axes_or_new(ax), list(compared.simulation.stations)
    simulated, widths = values(compared.simulation), values(compared.simulation.half_width)
    few, places = len(names) <= _MOST_BARS, np.arange(len(names))
    if few:
        ax.bar(places, simulated, 0.7, yerr=widths, color="0.87", ecolor="0.3", capsize=5)
        ax.plot([], [], "s", color="0.87", label="simulation, 95% interval")
        ax.set_xticks(places, [plain(name, 20) for name in names])
        if sum(map(len, names)) > 30:
            ax.set_xticks(places, ax.get_xticklabels(), rotation=40, ha="right")  # type: ignore[arg-type]
    else:
        ends = np.sort(simulated[simulated > 0] if simulated.any() else simulated)[[0, -1]]
        ax.plot(ends, ends, color="0.6", linewidth=1, label="simulation, 95% interval")
        ax.vlines(simulated, simulated - widths, simulated + widths, color="0.8", linewidth=1)
    for number, (method, result) in enumerate(compared.results.items()):
        shift = 0.5 * ((number + 0.5) / len(compared.results) - 0.5)
        ax.plot(
            places + shift if few else simulated,
            values(result),
            MARKERS[number % len(MARKERS)],
            markersize=6 if few else 3,
            label=method if result.method == method else f"{method} ({result.method})",
            zorder=20 - number,
        )
    if spans_decades(simulated):
        ax.set_yscale("log", nonpositive="clip" if few else "mask")
        if not few:
            ax.set_xscale("log", nonpositive="mask")
    return finish(ax, "" if few else f"simulated {measure}", measure)


def bench(result: Any, measure: str = "seconds", *, ax: Axes | None = None) -> Axes:
    """Plot each solver's median figure by size, or else by levels, load or problem.

    A band spans the problems.

    Parameters
    ----------
    result : BenchResult
        The result of `qcore.bench`.
    measure : {"seconds", "error", "residual", "iterations"}, default "seconds"
        The figure.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> result = qc.bench(["cyclic-reduction"], families=["dense"], sizes=[2, 4], loads=[0.9])
    >>> ax = qc.plot.bench(result, "error")
    """
    from qcore.studies.bench import BenchResult

    expect(result, BenchResult, "the result of bench")
    check.choice(measure, "measure", ("seconds", "error", "residual", "iterations"))
    rows = [row for row in result.rows if getattr(row, measure) is not None]
    if not rows:
        raise ModelError(f"no solver has a figure for {measure}, so there is nothing to plot")
    columns = {key: {getattr(row, key) for row in rows} for key in ("size", "levels", "load")}
    x = next(
        (key for key, seen in columns.items() if len(seen) > 1 and None not in seen), "problem"
    )
    ax, problems = axes_or_new(ax), list(dict.fromkeys(row.problem for row in rows))
    for number, solver in enumerate(dict.fromkeys(row.solver for row in result.rows)):
        groups: dict[float, list[float]] = {}
        for row in (row for row in rows if row.solver == solver):
            place = problems.index(row.problem) if x == "problem" else getattr(row, x)
            # An error of 0 is one below rounding.
            groups.setdefault(place, []).append(max(getattr(row, measure), 1e-17))
        along = sorted(groups)
        spread = np.reshape([np.quantile(groups[place], [0, 0.5, 1]) for place in along], (-1, 3))
        shape = MARKERS[number % len(MARKERS)] + ("" if x == "problem" else "-")
        (line,) = ax.plot(along, spread[:, 1], shape, markersize=4, label=plain(solver))
        if x != "problem":
            ax.fill_between(along, *spread.T[::2], color=line.get_color(), alpha=0.1, linewidth=0)
    ax.set_yscale("log")
    if x == "problem":
        ax.set_xticks(range(len(problems)), [plain(name, 20) for name in problems], rotation=30)
    elif x != "load":
        ax.set_xscale("log")
        ticks = sorted(columns[x])[:: 1 + len(columns[x]) // 12]
        ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        ax.set_xticks([], minor=True)
    return finish(ax, "states in a level" if x == "size" else x, measure)
