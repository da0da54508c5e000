"""A network's result, for people to read."""

import html

from qcore.network import Result
from qcore.report.tables import cell, html_table, text_table


def _summary(result: Result) -> str:
    totals = ", ".join(f"{key} {cell(x)}" for key, x in result.network.to_dict().items())
    return f"network ({result.method}): {totals}"


def result_text(result: Result) -> str:
    return f"{text_table(result._rows())}\n\n{_summary(result)}"


def result_html(result: Result) -> str:
    return f"{html_table(result._rows())}<p>{html.escape(_summary(result))}</p>"
