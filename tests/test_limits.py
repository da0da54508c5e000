"""The page of limits is true."""

import importlib
import re
from pathlib import Path

import qcore as qc

PACKAGE = Path(qc.__file__).parent
PAGE = Path(__file__).parent.parent / "docs" / "limits.md"
UNITS = {"": 1, "MiB": 2**20, "GiB": 2**30}


def stated_limits():
    rows = re.findall(r"\| ([\d.,e]+) ?(\w*) \| (`.*`) \|$", PAGE.read_text("utf-8"), re.MULTILINE)
    return {
        name: float(figure.replace(",", "")) * UNITS[unit]
        for figure, unit, names in rows
        for name in re.findall(r"`(.*?)`", names)
    }


def actual_limits():
    limits = {}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for name in re.findall(r"^(?:\w+, )?(MAX_\w+) =", path.read_text("utf-8"), re.MULTILINE):
            limits[f"{module}.{name}"] = getattr(importlib.import_module(f"qcore.{module}"), name)
    return limits


def test_page_states_every_limit():
    assert stated_limits() == actual_limits() != {}
