"""A report is a list of lines and tables, which can be shown as text or as HTML."""

import html
import re
from collections.abc import Iterable, Sequence

from qcore.report.tables import Rows, html_table, printable, text_table

Sections = Sequence[str | Rows]

_MOST_ALIKE = 3
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_STATION = re.compile(rf"station ({_QUOTED})")
_NUMBER = re.compile(r"\d[\d.,]*(?:e[-+]?\d+)?")


def summarised(warnings: Iterable[str]) -> list[str]:
    """Each warning once; of many that differ only in their station and figures, just the first."""
    groups: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        groups.setdefault(_NUMBER.sub("", _STATION.sub("", warning)), []).append(warning)
    lines = []
    for first, *others in groups.values():
        if len(others) < _MOST_ALIKE:
            lines += [first, *others]
            continue
        found = (_STATION.search(warning) for warning in (first, *others))
        names = list(dict.fromkeys(match[1] for match in found if match))[1:]
        listed = ", ".join(names[:_MOST_ALIKE]) + (", …" if len(names) > _MOST_ALIKE else "")
        more = f"{len(names):,} more stations: {listed}" if names else f"{len(others):,} more"
        lines.append(f"{first} (likewise {more})")
    return lines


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
