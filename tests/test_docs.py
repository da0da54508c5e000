"""Every example in the README and the manual runs."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

from qcore.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def run_python(text, namespace, page):
    if ">>>" not in text:
        exec(compile(text, page.name, "exec"), namespace)
        return
    examples = doctest.DocTestParser().get_doctest(text, namespace, page.name, page.name, 0)
    assert not doctest.DocTestRunner(optionflags=FLAGS).run(examples, clear_globs=False).failed
    namespace.update(examples.globs)


def run_console(text):
    for line in text.replace("\\\n", " ").splitlines():
        if line.startswith("$ qcore "):
            assert main(shlex.split(line, comments=True)[2:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    content = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", BLOCK.sub("", content)):
        assert (page.parent / target).exists(), f"{page.name} links to {target}"
    namespace = {"__name__": "__main__"}
    for language, text in BLOCK.findall(content):
        if language == "python":
            run_python(text, namespace, page)
        elif language == "console":
            run_console(text)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)\n", text)):
            Path(name[1]).write_text(text, encoding="utf-8")


def test_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
