"""A network's result, for people to read."""

import heapq
import math
from collections.abc import Callable, Mapping
from typing import Any

from qcore.network import Result
from qcore.network.results import Measures, part_at
from qcore.report.sections import Sections, as_html, as_text, warning_lines
from qcore.report.tables import Rows, cell

# Beyond so many stations, only the busiest and the lossiest are shown.
_MOST_LISTED, _LEADING = 30, 10
# The measures whose errors are shown, and the relative errors that are too small or large for a ±.
_WITH_ERROR = ("throughput", "loss_probability", "mean_jobs", "mean_wait", "mean_response")
_UNSEEN, _WIDE = 5e-5, 0.5

Place = tuple[str | None, str | None]
"""A station, or None for the network; and a class, or None for all."""
Extras = Callable[[Place], Mapping[str, float]]


def estimate(value: float, width: float | None) -> float | str:
    """``value ± width``, with the digits that the width leaves meaningful."""
    if not width:
        return value
    decimals = 1 - math.floor(math.log10(width))
    if 0 <= decimals <= 6 and abs(value) < 1e9:
        return f"{value:.{decimals}f} ± {width:.{decimals}f}"
    return f"{cell(value)} ± {cell(width) if decimals < 0 else format(width, '.2g')}"


def bounded(value: float, low: float, high: float) -> float | str:
    """The value with the longer side of its interval, or with both ends if they are far apart."""
    side = max(high - value, value - low)
    if side <= _UNSEEN * value:
        return value
    if side > _WIDE * value:
        return f"{cell(value)} ({_rounded(low, math.floor)} to {_rounded(high, math.ceil)})"
    percent = 100 * side / value
    return (
        f"{cell(value)} ±{math.ceil(10 * percent) / 10 if percent < 1 else math.ceil(percent):g}%"
    )


def _rounded(x: float, outwards: Callable[[float], int]) -> str:
    if x < 1e-300:
        return "0"
    unit = 10.0 ** (math.floor(math.log10(x)) - 1)
    return cell(outwards(x / unit) * unit)


def _figures(result: Result, place: Place, extras: Extras | None) -> dict[str, Any]:
    def part(measures: Measures) -> dict[str, float]:
        return part_at(measures, *place).to_dict()

    values = part(result)
    figures: dict[str, float | str] = dict(values)
    if result.half_width is not None:
        widths = part(result.half_width)
        figures = {key: estimate(value, widths.get(key)) for key, value in values.items()}
    elif result.low is not None and result.high is not None:
        low, high = part(result.low), part(result.high)
        figures |= {k: bounded(values[k], low[k], high[k]) for k in _WITH_ERROR if k in values}
    return {**figures, **(extras(place) if extras else {})}


def busiest(result: Result, count: int) -> list[str]:
    """By their own work and repairs. Of those that never rest, the one refusing most is first."""
    own = dict(zip(result.stations, result.own_loads, strict=False))

    def load(name: str) -> tuple[float, float, float]:
        station = result.stations[name]
        return (
            round(own.get(name, station.utilization), 9),
            station.loss_probability,
            station.mean_jobs,
        )

    return heapq.nlargest(count, result.stations, key=load)


def lossiest(result: Result, count: int) -> list[str]:
    losses = {name: each.loss_probability for name, each in result.stations.items()}
    return [name for name in heapq.nlargest(count, losses, key=losses.__getitem__) if losses[name]]


def _class_sections(result: Result, everything: bool, extras: Extras | None) -> Sections:
    def table(names: Any) -> Rows:
        return [{"class": name, **_figures(result, (None, name), extras)} for name in names]

    classes, sections = result.classes, list[Any]()
    if everything or len(classes) <= _MOST_LISTED:
        sections += ["By class, from end to end:", table(classes)]
    else:
        slowest = heapq.nlargest(_LEADING, classes, key=lambda c: classes[c].mean_response)
        sections += [f"The {_LEADING} slowest of {len(classes):,} classes:", table(slowest)]
        losing = heapq.nlargest(_LEADING, classes, key=lambda c: classes[c].loss_probability)
        if losing := [name for name in losing if classes[name].loss_probability]:
            sections += ["The classes that lose the largest share:", table(losing)]
    if everything or sum(len(each.classes) for each in result.stations.values()) <= _MOST_LISTED:
        rows = [
            {"station": name, "class": c, **_figures(result, (name, c), extras)}
            for name, station in result.stations.items()
            for c in station.classes
        ]
        sections += ["By station and class:", rows]
    return sections


def result_sections(
    result: Result, *, everything: bool = False, extras: Extras | None = None
) -> Sections:
    """All but the warnings. ``extras`` gives more columns for a row."""
    sections = _station_sections(result, everything, extras)
    return [*sections, *_class_sections(result, everything, extras)] if result.classes else sections


def _station_sections(result: Result, everything: bool, extras: Extras | None) -> Sections:
    def table(names: Any) -> Rows:
        return [{"station": name, **_figures(result, (name, None), extras)} for name in names]

    totals = ", ".join(
        f"{key} {cell(x)}" for key, x in _figures(result, (None, None), extras).items()
    )
    count, leading = len(result.stations), busiest(result, _LEADING)
    lines = [f"network ({result.method}{'' if result.converged else ', not converged'}): {totals}"]
    if count > 1 and (load := result.stations[leading[0]].utilization):
        down = result.stations[leading[0]].down_share
        repairs = f" and down_share {cell(float(down))}" if down else ""
        lines.append(f"bottleneck: {leading[0]}, at utilization {cell(float(load))}{repairs}")
    lines += [f"step {number}: {step}" for number, step in enumerate(result.steps, 1)]
    if count <= _MOST_LISTED:
        return [table(result.stations), *lines]
    sections: list[Any] = [*lines, f"The {_LEADING} busiest of {count:,} stations:", table(leading)]
    if losing := lossiest(result, _LEADING):
        sections += ["The stations that refuse the largest share:", table(losing)]
    return [*sections, "All stations:", table(result.stations)] if everything else sections


def result_text(result: Result) -> str:
    return as_text([*result_sections(result), *warning_lines(result.warnings)])


def result_html(result: Result) -> str:
    return as_html([*result_sections(result), *warning_lines(result.warnings)])
