"""Sweeps and sizings, for people to read."""

import statistics
from collections.abc import Iterable
from typing import Any

from qcore.network import Network, Result
from qcore.report.results import bounded, estimate, result_sections
from qcore.report.sections import Sections, as_html, as_text, warning_lines
from qcore.report.tables import cell
from qcore.studies.measures import Measure, target
from qcore.studies.parameters import parameter
from qcore.studies.size import Sizing
from qcore.studies.sweep import Sweep
from qcore.studies.verification import interval

_MOST_ROWS, _MOST_COLUMNS, _MOST_SIZES = 40, 8, 30
VERDICTS = {True: "confirms", False: "refutes", None: "cannot decide"}


def _exactly(value: Any) -> Any:
    """A parameter keeps all its digits, so that neighbouring values can be told apart."""
    return _Exact(value) if isinstance(value, float) else value


class _Exact:
    def __init__(self, value: float) -> None:
        self.value = value

    def __str__(self) -> str:
        return f"{self.value:.10g}"


def sweep_sections(sweep: Sweep, *, everything: bool = False) -> Sections:
    """Unless ``everything`` is wanted, a long table loses its middle, and a wide one its end."""
    columns, points = sweep.leading_columns(), sweep.points()
    shown: Any = range(len(points))
    if not everything:
        columns = columns[:_MOST_COLUMNS]
        if len(points) > _MOST_ROWS:
            shown = [*shown[: _MOST_ROWS // 2], *shown[-_MOST_ROWS // 2 :]]
    rows = []
    for index in shown:
        row, outcome = {k: _exactly(x) for k, x in points[index].items()}, sweep.outcomes[index]
        for name in columns:
            row[name] = None
            if outcome.numbers:
                place = sweep.columns.get(f"{name}_half_width")
                width = None if place is None else outcome.numbers[place]
                row[name] = estimate(float(outcome.numbers[sweep.columns[name]]), width)
        if outcome.error or not outcome.converged:
            row["error"] = outcome.error or "not converged"
        rows.append(row)
    if len(rows) == len(points):
        return [rows]
    rows.insert(_MOST_ROWS // 2, dict.fromkeys(sweep.grid, "…"))
    failed = sum(error is not None for error in sweep.errors)
    return [rows, f"{len(points):,} points, of which {failed:,} have no answer"]


def simulated_figures(
    targets: Iterable[str], network: Network, run: Result, first: Iterable[Measure] = ()
) -> str:
    """The ``first`` measures, and the worst for each target, as the run found them."""
    figures = []
    for measure in dict.fromkeys([*first, *(target(x, network).worst(run)[1] for x in targets)]):
        value = measure.read(run)
        shown = bounded(value, *interval(measure, run) or (value, value))
        figures.append(f"{measure.name_among(network.stations)} {cell(shown)}")
    return ", ".join(figures)


def _shared(sizing: Sizing) -> list[str]:
    """With other targets, the same pattern would have given each station its own capacity."""
    varied = parameter(sizing.network, sizing.parameter)
    if varied.key != "capacity" or len(varied.stations) < 2:
        return []
    return [f"All {len(varied.stations):,} stations share this value; optimize gives each its own"]


def sizing_sections(sizing: Sizing, *, everything: bool = False) -> Sections:
    wanted = f"the {sizing.goal} for {' and '.join(sizing.targets)}"
    achieved = ", ".join(f"{name} {value:.6g}" for name, value in sizing.achieved.items())
    if sizing.verification is not None:
        plural = "s" * (len(sizing.targets) > 1)
        achieved += f"; simulation {VERDICTS[sizing.verified]} the target{plural}"
        if (run := sizing.verification) is not sizing.result:
            achieved += f", with {simulated_figures(sizing.targets, sizing.network, run)}"
    if not isinstance(sizing.value, dict):
        headline = f"{sizing.parameter} = {sizing.value:.10g} is {wanted}, with {achieved}"
        return [headline, *_shared(sizing), *result_sections(sizing.result, everything=everything)]
    values = list(sizing.value.values())
    sections: list[Any] = [
        f"{sizing.parameter}: each of {len(values):,} stations has {wanted}",
        f"at worst {achieved}",
        f"from {min(values):,} to {max(values):,}, median {cell(statistics.median_low(values))}, "
        f"{sum(values):,} in all",
    ]
    rows = sizing_rows(sizing)
    if len(rows) > _MOST_SIZES and not everything:
        rows = sorted(rows, key=lambda row: -sizing.value[row["station"]])[:10]
        sections.append(f"The {len(rows)} largest:")
    return [*sections, rows]


def sizing_rows(sizing: Sizing) -> list[dict[str, Any]]:
    """One record, or one for each station with its own value."""
    if not isinstance(sizing.value, dict):
        return [{"parameter": sizing.parameter, "value": sizing.value, **sizing.achieved}]
    stations = sizing.result.stations
    return [
        {"station": name, "value": value, **stations[name].to_dict()}
        for name, value in sizing.value.items()
    ]


def _with_warnings(study: Sweep | Sizing) -> Sections:
    sections = sweep_sections(study) if isinstance(study, Sweep) else sizing_sections(study)
    return [*sections, *warning_lines(study.warnings)]


def study_text(study: Sweep | Sizing) -> str:
    return as_text(_with_warnings(study))


def study_html(study: Sweep | Sizing) -> str:
    return as_html(_with_warnings(study))
