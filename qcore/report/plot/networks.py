"""Pictures of a solved or simulated network."""

import heapq
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.analysis.methods import solve
from qcore.errors import ModelError
from qcore.network import Network, Result
from qcore.network.features import OPTIONAL_MEASURES
from qcore.network.graph import Graph
from qcore.network.model import graph_of
from qcore.network.results import NETWORK_MEASURES, STATION_MEASURES, StationResult, part_at
from qcore.report.plot.canvas import Axes, axes_or_new, expect, finish, plain
from qcore.report.plot.layout import positions

_LONGEST_QUEUES, _MOST_POINTS, _LEAST_SHOWN = 5, 2000, 1e-12
# Up to so many stations have arrows and names; of more, the worst few are named.
_MOST_NAMED, _WORST = 40, 5
_MOST_BARS = 30
_INK = "0.45"


def _distributions(result: Any, stations: Any) -> dict[str, Any]:
    if isinstance(result, Result):
        if stations is None:
            # Stations that are copies of one another would hide one another.
            kinds = {float(f"{s.mean_jobs:.6g}"): n for n, s in [*result.stations.items()][::-1]}
            stations = [kinds[mean] for mean in heapq.nlargest(_LONGEST_QUEUES, kinds)]
        names = stations if isinstance(stations, list | tuple) else [stations]
        result = {n: result.stations[check.choice(n, "station", result.stations)] for n in names}
    found = {}
    for label, each in (result if isinstance(result, Mapping) else {"": result}).items():
        if not hasattr(type(each), "jobs_distribution"):
            raise ModelError(
                f"expected the result of a network or a station, not {check.show(each)}"
            )
        found[label] = each.jobs_distribution
    return found


def jobs_distribution(
    result: Any, stations: Sequence[str] | str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the distribution of the number of jobs at some stations.

    Parameters
    ----------
    result : Result, StationResult, QueueResult or mapping
        The result of a network, of one station or of one queue, or a mapping from labels to such.
    stations : str or list of str, optional
        Which of a network's stations. The default is the five with the most jobs.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> ax = qc.plot.jobs_distribution(qc.solve(qc.example("feedback")), ["a", "c"])
    >>> len(ax.lines)
    2
    """
    distributions, ax = _distributions(result, stations), axes_or_new(ax)
    for label, chances in distributions.items():
        jobs = np.flatnonzero(chances >= _LEAST_SHOWN)
        jobs = jobs[np.linspace(0, len(jobs) - 1, min(len(jobs), _MOST_POINTS)).astype(int)]
        marker = "o" if len(jobs) <= 50 else None
        ax.plot(jobs, chances[jobs], marker=marker, markersize=3, label=plain(label) or None)
    ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return finish(ax, "jobs at the station", "probability")


def _links(graph: Graph, result: Result, only: str | None) -> list[tuple[int, int, float, bool]]:
    """From, to, the flow relative to the largest, and whether its jobs went unserved.

    A class's flow at a station is spread evenly over its stages there.
    """
    stages, flows = graph.stages, Counter[tuple[int, int, bool]]()
    visits = Counter(zip(stages.station, stages.job_class, strict=True))
    for k, (i, c) in enumerate(zip(stages.station, stages.job_class, strict=True)):
        name = graph.classes[c].name if graph.classes else None
        if only not in (None, name):
            continue
        x = part_at(result, graph.names[i], name)
        refused = x.arrival_rate * x.loss_probability
        backups = [(j, 1 / len(stages.backups[k])) for j in stages.backups[k]]
        for rate, links, unserved in (
            (x.throughput * graph.stations[i].multiplier, stages.routes[k], False),
            (refused, stages.overflow[k] + backups, True),
            ((x.arrival_rate - refused) * x.abandon_probability, stages.abandon[k], True),
        ):
            for j, p in links:
                flows[i, stages.station[j], unserved] += rate * p / visits[i, c]
    largest = max(flows.values(), default=0) or 1
    return [(i, j, flow / largest, unserved) for (i, j, unserved), flow in flows.items()]


def _arrows(
    ax: Axes,
    links: list[tuple[int, int, float, bool]],
    sources: list[int],
    places: Any,
    radius: float,
) -> None:
    def arrow(end: Any, start: Any, bend: float = 0.0, **style: Any) -> None:
        shape = {"arrowstyle": "-|>", "color": _INK, "connectionstyle": f"arc3,rad={bend}"}
        ax.annotate("", end, start, arrowprops=shape | style, zorder=1)

    pairs = {link[:2] for link in links}
    for i, j, flow, spill in links:
        style = {"linewidth": 0.7 + 1.8 * flow, "linestyle": "--" if spill else "-"}
        if i == j:
            from matplotlib.transforms import offset_copy

            figure: Any = ax.figure
            ends = [
                offset_copy(ax.transData, figure, x * radius, 0.8 * radius, "points")
                for x in (-0.6, 0.6)
            ]
            shape = {"arrowstyle": "-|>", "color": _INK, "connectionstyle": "arc3,rad=-1.7"}
            ax.annotate("", places[i], places[i], ends[1], ends[0], arrowprops=shape | style)
            continue
        # It bends if it would lie on its opposite, or run through a third station.
        along, others = places[j] - places[i], np.delete(places, [i, j], axis=0) - places[i]
        shares = others @ along / (along @ along)
        aside = np.linalg.norm(others - np.outer(shares, along), axis=1) / np.linalg.norm(along)
        crowded = spill or (j, i) in pairs or ((shares > 0) & (shares < 1) & (aside < 0.06)).any()
        arrow(places[j], places[i], 0.3 * crowded, shrinkA=radius, shrinkB=radius, **style)
    for i in sources:
        entry = {"arrowstyle": "-|>", "color": "black", "shrinkB": radius}
        ax.annotate("", places[i], (-radius - 18, 8), "data", "offset points", arrowprops=entry)


def _check_class(result: Result, name: str | None = None) -> None:
    if not result.classes:
        raise ModelError("the result has no classes")
    if name is not None:
        check.choice(name, "class", result.classes)


def classes(
    result: Result,
    measure: str = "mean_response",
    *,
    station: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a measure of each class, with its interval.

    Of more than 30 classes, those with the largest values are shown.

    Parameters
    ----------
    result : Result
        The result of a network with classes.
    measure : str, default "mean_response"
        A measure of the network or, with ``station``, of a station.
    station : str, optional
        Where it is taken. The default is from end to end.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> ax = qc.plot.classes(qc.solve(qc.example("time-sharing")), "throughput")
    >>> ax.get_xlabel()
    'throughput from end to end'
    """
    expect(result, Result, "a network's result")
    _check_class(result)
    keys = NETWORK_MEASURES if station is None else (*STATION_MEASURES, *OPTIONAL_MEASURES)
    check.choice(measure, "measure", keys)
    owner = (
        result
        if station is None
        else result.stations[check.choice(station, "station", result.stations)]
    )

    def values(measures: Any, names: Any) -> Any:
        return np.array([getattr(part_at(measures, station, name), measure) for name in names])

    names = list(owner.classes)
    if len(names) > _MOST_BARS:
        names = [names[k] for k in np.argsort(-values(result, names))[:_MOST_BARS]]
    ax, middle, errors = axes_or_new(ax), values(result, names), None
    if result.low is not None:
        errors = np.abs([middle - values(result.low, names), values(result.high, names) - middle])
    ax.barh(range(len(names)), middle, xerr=errors, tick_label=[plain(n, 24) for n in names])
    ax.yaxis.set_inverted(True)
    return finish(
        ax, f"{measure} {'from end to end' if station is None else f'at {plain(station)}'}", "class"
    )


def _lost_time(station: StationResult) -> list[str]:
    shares = (("blocked", station.blocked_share), ("down", station.down_share))
    return [f"{share:.0%} {word}" for word, share in shares if share >= 0.005]


def network(
    network: Network,
    result: Result | None = None,
    *,
    measure: str = "utilization",
    job_class: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the stations, coloured by a measure, and the routes between them.

    Wider routes carry more jobs, and those of unserved jobs are dashed. Under a station's name
    stand the shares of time in which it is blocked or down.

    Parameters
    ----------
    network : Network
        The model.
    result : Result, optional
        Its result. By default the model is solved.
    measure : str, default "utilization"
        The stations' measure that gives the colours.
    job_class : str, optional
        A class whose measures and routes are shown alone.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. The default is those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import qcore as qc
    >>> ax = qc.plot.network(qc.example("feedback"), measure="mean_jobs")
    """
    graph = graph_of(network)
    check.choice(measure, "measure", (*STATION_MEASURES, *OPTIONAL_MEASURES))
    result = solve(network) if result is None else result
    expect(result, Result, "a network's result")
    if set(result.stations) != set(graph.names):
        raise ModelError("the result is that of another network: their stations differ")
    if job_class is not None:
        _check_class(result, job_class)
    ax, places, links = axes_or_new(ax), positions(graph), _links(graph, result, job_class)
    values = np.array([getattr(part_at(result, name, job_class), measure) for name in graph.names])
    count = len(values)
    radius = float(np.clip(62 / count**0.5, 0.5, 17))
    share = measure == "utilization" or measure in OPTIONAL_MEASURES
    top = 1.0 if share else values.max() or 1.0
    outline: dict[str, Any] = {
        "edgecolors": "0.3",
        "linewidths": min(radius / 12, 0.8),
        "zorder": 2,
    }
    dots = ax.scatter(
        places[:, 0],
        places[:, 1],
        (2 * radius) ** 2,
        values,
        cmap="YlOrRd",
        vmin=0,
        vmax=top,
        **outline,
    )
    if count <= _MOST_NAMED:
        stages = graph.stages
        wanted = graph.class_index.get(job_class or "")
        entries = [k for k in stages.sources if wanted in (None, stages.job_class[k])]
        _arrows(ax, links, sorted({stages.station[k] for k in entries}), places, radius)
        named = list(range(count))
    else:
        from matplotlib.collections import LineCollection

        segments = [places[[i, j]] for i, j, _, _ in links]
        ax.add_collection(LineCollection(segments, colors="0.75", linewidths=0.4, zorder=1))
        named = np.argsort(-values)[:_WORST].tolist()
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.8}
    for i in named:
        text: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": 8, "bbox": backing}
        label = "\n".join([plain(graph.names[i], 24), *_lost_time(result.stations[graph.names[i]])])
        ax.annotate(label, places[i], (0, -radius - 3), "data", "offset points", **text)
        if radius > 12:
            shown = f"{values[i]:.0%}" if share else f"{values[i]:.2g}"
            ink = "white" if values[i] > 0.6 * top else "black"
            ax.text(*places[i], shown, ha="center", va="center", fontsize=8, color=ink)  # type: ignore[call-arg]
    ax.margins(*(0.14, 0.12) if count <= _MOST_NAMED else (0.04, 0.04))
    ax.set_axis_off()
    ax.set_title(plain(network.name or "", 70))
    ax.figure.colorbar(dots, ax=ax, label=measure, shrink=0.7)
    return ax
