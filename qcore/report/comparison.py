"""A comparison of methods with a simulation, for people to read."""

import html
from itertools import islice
from typing import Any

from qcore.network.results import part_at
from qcore.report.tables import Rows, cell, html_table, printable, text_table
from qcore.studies.compare import SIMULATION, Comparison

_MEASURES = ("throughput", "loss_probability", "mean_jobs", "mean_response")
_MOST_STATIONS = 20


def _percent(error: float | None, sign: str = "+") -> str:
    return "" if error is None else f"{error:{sign}.1%}"


def _details(comparison: Comparison, errors: dict[str, Any], names: list[str]) -> Rows:
    simulation, rows = comparison.simulation, []
    places: list[tuple[str | None, str | None]] = [(name, None) for name in (*names, None)]
    places += [(None, name) for name in islice(simulation.classes, _MOST_STATIONS)]
    for name, job_class in places:
        optional = () if name is None else simulation.stations[name].optional_measures
        for measure in _MEASURES + optional:
            value, width = (
                getattr(part_at(each, name, job_class), measure) if each else 0.0
                for each in (simulation, simulation.half_width)
            )
            if not value and not width:
                continue
            label = name or (f"(class {job_class})" if job_class else "(network)")
            row = {"station": label, "measure": measure, SIMULATION: value, "±": width}
            for method, result in comparison.results.items():
                table = errors[method]
                own = table["stations"][name] if name else table["network"]
                own = table["classes"][job_class] if job_class else own
                computed = cell(float(getattr(part_at(result, name, job_class), measure)))
                row[method] = f"{computed:<9} {_percent(own[measure]):>7}"
            rows.append(row)
    return rows


def _summary(comparison: Comparison, sizes: dict[str, dict[str, float]]) -> Rows:
    rows: list[dict[str, Any]] = [{"method": SIMULATION, "seconds": comparison.seconds[SIMULATION]}]
    for method, result in comparison.results.items():
        errors = list(sizes[method].values())
        rows.append(
            {
                "method": method if result.method == method else f"{method} ({result.method})",
                "seconds": comparison.seconds[method],
                "mean error in mean_jobs": _percent(sum(errors) / len(errors), ""),
                "largest": _percent(max(errors), ""),
            }
        )
    return rows


def _parts(comparison: Comparison) -> tuple[Rows, Rows, list[str]]:
    errors = {method: comparison.relative_errors(method) for method in comparison.results}
    sizes = {
        method: {name: abs(own["mean_jobs"] or 0) for name, own in table["stations"].items()}
        for method, table in errors.items()
    }
    names, notes = list(comparison.simulation.stations), []
    if len(names) > _MOST_STATIONS:
        notes.append(f"These are the {_MOST_STATIONS} of {len(names):,} stations that differ most.")
        names.sort(key=lambda name: -max((size[name] for size in sizes.values()), default=0))
    notes += [f"{method}: {reason}" for method, reason in comparison.failures.items()]
    return _details(comparison, errors, names[:_MOST_STATIONS]), _summary(comparison, sizes), notes


def comparison_text(comparison: Comparison) -> str:
    details, summary, notes = _parts(comparison)
    return "\n\n".join([text_table(details), text_table(summary), *map(printable, notes)])


def comparison_html(comparison: Comparison) -> str:
    details, summary, notes = _parts(comparison)
    paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return html_table(details) + html_table(summary) + paragraphs
