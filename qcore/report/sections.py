"""A report is a list of lines and tables, which can be shown as text or as HTML."""

import html
from collections.abc import Iterable, Sequence

from qcore._warnings import summarised
from qcore.report.tables import Rows, html_table, printable, text_table

Sections = Sequence[str | Rows]


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"warning: {line}" for line in summarised(warnings)]


def as_text(sections: Sections) -> str:
    """Tables stand apart, with the line that introduces them if it ends in a colon."""
    text, apart = "", False
    for section in sections:
        if isinstance(section, str):
            gap = "\n\n" if apart or section.endswith(":") else "\n"
            text, apart = text + gap + printable(section), False
        else:
            text, apart = (
                text + ("\n" if text.endswith(":") else "\n\n") + text_table(section),
                True,
            )
    return text.lstrip("\n")


def as_html(sections: Sections) -> str:
    return "".join(
        f"<p>{html.escape(printable(each))}</p>" if isinstance(each, str) else html_table(each)
        for each in sections
    )
