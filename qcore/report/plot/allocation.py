"""A picture of where the budget went."""

from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.report.plot.canvas import Axes, axes_or_new, expect, finish, plain
from qcore.studies.addresses import matching, splits
from qcore.studies.optimize import Allocation

_MOST_BARS, _MOST_PANELS = 60, 4


def _parts(best: Allocation, name: str) -> tuple[str, str]:
    """A value's station, if it has one, and what is varied there."""
    found = (pair for pair in splits(name) if pair[0] in best.network.stations)
    return next(found, (name, "value"))


def _kinds(best: Allocation) -> dict[str, list[str]]:
    kinds: dict[str, list[str]] = {}
    for name in best.value:
        kinds.setdefault(_parts(best, name)[1], []).append(name)
    return kinds


def _draw(best: Allocation, names: list[str], ax: Axes) -> Axes:
    stations, kinds = zip(*(_parts(best, name) for name in names), strict=True)
    places, alike = np.arange(len(names)), len(set(kinds)) == 1
    values, start = ([table[name] for name in names] for table in (best.value, best.start))
    if len(names) > _MOST_BARS:
        ax.plot(places, values, drawstyle="steps-mid", linewidth=1, label="best")
        ax.plot(places, start, drawstyle="steps-mid", linewidth=1, color="0.3", label="start")
    else:
        ax.bar(places, values, 0.7)
        ax.plot(places, start, "_", markersize=12, markeredgewidth=2, color="0.15", label="start")
    ticks = places[:: -(-len(names) // 30)]
    labels = [plain((stations if alike else names)[k], 20) for k in ticks]
    ax.set_xticks(ticks, labels, rotation=90 * (sum(map(len, labels)) > 50))
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="y", integer=all(isinstance(value, int) for value in values))
    ax.set_axisbelow(True)
    return finish(ax, "", kinds[0] if alike else "value")


def allocation(best: Allocation, vary: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the values that `optimize` chose, beside those that it started from.

    Parameters
    ----------
    best : Allocation
        The result of `optimize`.
    vary : str, optional
        A pattern such as ``"*.capacity"``. The default is all values of the first kind that was
        varied.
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
    >>> best = qc.optimize(net, "q.servers", budget=3, minimize="network.mean_response")
    >>> ax = qc.plot.allocation(best)
    """
    expect(best, Allocation, "the result of optimize")
    if vary is None:
        names = next(iter(_kinds(best).values()))
    elif not isinstance(vary, str) or not (names := list(matching(vary, best.value))):
        hint = check.suggestion(vary, [f"*.{kind}" for kind in _kinds(best)])
        raise ModelError(f"{check.show(vary)} was not varied; {hint}")
    return _draw(best, names, axes_or_new(ax))


def allocation_sheet(best: Allocation) -> Any:
    """A panel for each kind of value."""
    kinds = list(_kinds(best).values())[:_MOST_PANELS]
    size = 8.0, 0.8 + 3.0 * len(kinds)
    figure = check.extra("matplotlib.figure", "plot").Figure(size, layout="constrained")
    for row, names in enumerate(kinds):
        _draw(best, names, figure.add_subplot(len(kinds), 1, row + 1))
    return figure
