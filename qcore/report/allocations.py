"""The answer of ``optimize``, for people to read."""

from typing import Any

from qcore.report.sections import Sections, as_html, as_text, warning_lines
from qcore.report.studies import VERDICTS, simulated_figures
from qcore.studies.measures import measures_named
from qcore.studies.optimize import Allocation
from qcore.studies.optimize.goal import COST

_MOST_ROWS, _SHOWN = 30, 10
_OPTIMALITY = {
    "proven": "It is proven best",
    "exhaustive": "No other design is better by the method {method}",
    "local": "It is a local optimum",
    "unfinished": "The search is unfinished",
}


def allocation_rows(best: Allocation) -> list[dict[str, Any]]:
    return [{"parameter": k, "value": x, "start": best.start[k]} for k, x in best.value.items()]


def _gain(best: Allocation) -> str:
    text = f"Gain over the start: {best.gain:.4g}"
    if best.gain_interval is not None and best.gain_interval[0] != best.gain_interval[1]:
        text += " ({:.3g} to {:.3g})".format(*best.gain_interval)
    return text


def _checked(best: Allocation) -> list[str]:
    """The verdict is on the targets and the gain, so the simulated figures stand beside it."""
    if (run := best.verification) is None:
        return []
    sense, _, name = best.goal.partition(" ")
    claims, objective = ["the targets"] * bool(best.targets), []
    if name != COST:
        worst = min if sense == "maximize" else max
        objective.append(worst(measures_named(name, best.network), key=lambda x: x.read(run)))
        claims += ["the gain"] * (best.value != best.start)
    figures = simulated_figures(best.targets, best.network, run, objective)
    verdict = f"Simulation {VERDICTS[best.verified]} {' and '.join(claims) or 'the answer'}"
    return [f"{verdict}, with {figures}" if figures else verdict]


def allocation_sections(best: Allocation, *, everything: bool = False) -> Sections:
    wanted = best.goal + (f", subject to {' and '.join(best.targets)}" if best.targets else "")
    figures = {**best.achieved, "cost": best.cost}
    sections: list[Any] = [
        f"{wanted}: {', '.join(f'{name} {value:.6g}' for name, value in figures.items())}",
        _gain(best),
        *_checked(best),
        f"{_OPTIMALITY[best.optimality].format(method=best.result.method)}, after "
        f"{best.solves:,} solves",
    ]
    rows = allocation_rows(best)
    if len(rows) > _MOST_ROWS and not everything:
        sections.append(f"The {_SHOWN} largest changes, of {len(rows):,} values:")
        rows = sorted(rows, key=lambda row: -abs(row["value"] - row["start"]))[:_SHOWN]
    return [*sections, rows]


def allocation_text(best: Allocation) -> str:
    return as_text([*allocation_sections(best), *warning_lines(best.warnings)])


def allocation_html(best: Allocation) -> str:
    return as_html([*allocation_sections(best), *warning_lines(best.warnings)])
