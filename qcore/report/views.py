"""How each kind of result is printed, and shown in a notebook."""

from collections.abc import Callable
from typing import Any

from qcore.fit import Fit, Ranking
from qcore.network import Network, Result
from qcore.report.comparison import comparison_html, comparison_text
from qcore.report.fits import fit_html, ranking_html, ranking_text
from qcore.report.networks import network_html
from qcore.report.results import result_html, result_text
from qcore.report.studies import study_html, study_text
from qcore.report.tables import html_table, text_table
from qcore.studies.bench import BenchResult
from qcore.studies.compare import Comparison
from qcore.studies.size import Sizing
from qcore.studies.sweep import Sweep

View = Callable[[Any], str]


def _views(subject: object) -> tuple[View, View]:
    if isinstance(subject, Result):
        return result_text, result_html
    if isinstance(subject, Network):
        return repr, network_html
    if isinstance(subject, Fit):
        return repr, fit_html
    if isinstance(subject, Ranking):
        return ranking_text, ranking_html
    if isinstance(subject, Comparison):
        return comparison_text, comparison_html
    if isinstance(subject, BenchResult):
        rows = subject.to_dict()["rows"]
        return lambda _: text_table(rows), lambda _: html_table(rows)
    if isinstance(subject, Sweep | Sizing):
        return study_text, study_html
    from qcore.report import allocations  # only now, since it imports the search

    return allocations.allocation_text, allocations.allocation_html


def text(subject: object) -> str:
    return _views(subject)[0](subject)


def html(subject: object) -> str:
    return _views(subject)[1](subject)
