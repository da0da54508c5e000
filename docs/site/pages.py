"""Writes the site's sources: the manual, the README as its home page, and the reference.

``python -m docs.site.pages FOLDER`` fills the folder. The README's table of pages gives the order.
"""

import inspect
import os
import re
import shutil
import sys
import textwrap
from pathlib import Path
from typing import Any

from docs.site.public import members, public_names
from qcore.cli.main import COMMANDS, _parser

DOCS = Path(__file__).parent.parent
# Each page of the reference, with the starts of the modules whose names it takes; the first fits.
TOPICS = {
    "networks": ("Networks and files", "network.model", "io.model_files", "examples"),
    "solving": ("Solving and results", "precision", "simulation", "network", "queues.[rs]"),
    "studies": ("Studies", "studies"),
    "processes": ("Processes and traces", "processes", "io.traces"),
    "fit": ("qcore.fit", "fit"),
    "plot": ("qcore.plot", "report.plot"),
    "departures": ("qcore.departures", "queues.departures"),
    "qbd": ("qcore.qbd", "qbd"),
    "errors": ("Errors", "errors"),
}


def topic_of(name: str, value: Any) -> str:
    home = value.__module__ if callable(value) else name
    for topic, (_, *starts) in TOPICS.items():
        if re.match(rf"qcore\.({'|'.join(starts)})", home):
            return topic
    raise SystemExit(f"{name} comes from {home}, which no page in TOPICS takes")


def entry(name: str, value: Any) -> str:
    if inspect.isfunction(value):
        return f".. autofunction:: {name}\n"
    if not inspect.isclass(value):
        items = ", ".join(f"``{each!r}``" for each in value)
        return f".. py:data:: {name.rpartition('.')[2]}\n\n   The choices: {items}.\n"
    lines = [f".. autoclass:: {name}", ""]
    public = {each: known for known, each in public_names().items() if inspect.isclass(each)}
    if base := next((public[each] for each in value.__mro__[1:] if each in public), None):
        lines += [f"   It is a :class:`~{base}`, and has its members too.", ""]
    for member, found in members(value):
        kind = "method" if inspect.isfunction(found) else "property"
        lines += [f"   .. auto{kind}:: {member}", ""]
    return "\n".join(lines)


def heading(text: str, rule: str = "=") -> str:
    return f"{text}\n{rule * len(text)}\n"


def reference() -> dict[str, str]:
    """The text of each generated page. Functions come first, and a class before its subclasses."""
    names = sorted(public_names().items(), key=lambda x: len(getattr(x[1], "__mro__", ())))
    pages = {}
    for topic, (title, *_) in TOPICS.items():
        own = {name: value for name, value in names if topic_of(name, value) == topic}
        listed = [f"   ~{x.removeprefix(f'{title}.')}" for x in own if callable(own[x])]
        summary = "\n".join([".. autosummary::", "   :nosignatures:", "", *listed, ""])
        module = f".. py:module:: {title}\n" if title.startswith("qcore.") else ""
        entries = map(entry, own, own.values())
        pages[topic] = "\n".join([heading(title), module, summary, *entries])
    os.environ.update(COLUMNS="88", NO_COLOR="1")
    parts = [heading("Commands")]
    for command in COMMANDS:
        usage = _parser([command])._subparsers._group_actions[0].choices[command].format_help()
        parts += [heading(f"qcore {command}", "-"), "::\n", textwrap.indent(usage, "   ")]
    return pages | {"commands": "\n".join(parts)}


def contents(caption: str, pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```\n"])


def home_page(generated: list[str]) -> str:
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    text = re.sub(r"\]\((?!docs/|https?:|#)", "](../", readme).replace("](docs/", "](")
    parts: dict[str, list[str]] = {}
    caption = "Manual"
    for label, row in re.findall(r"^\|(?: \*\*(.*?)\*\*)?(.*)", text.split("## Manual")[1], re.M):
        caption = label or caption
        parts.setdefault(caption, []).extend(re.findall(r"\]\(([\w-]+)\.md\)", row))
    parts["Functions and commands"] = generated
    return text + "".join(contents(caption, pages) for caption, pages in parts.items() if pages)


def write(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(DOCS / "images", folder / "images")
    (folder / "reference").mkdir()
    generated = {f"reference/{name}.rst": text for name, text in reference().items()}
    pages = {page.name: page.read_text(encoding="utf-8") for page in DOCS.glob("*.md")}
    pages["index.md"] = home_page(list(generated))
    # The site has no source files to link to.
    pages = {name: re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", x) for name, x in pages.items()}
    for name, text in (pages | generated).items():
        (folder / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
