"""The runners of the papers' cases.

Each other module here has ``RUNNERS``, from a prefix of case ids to a function that gives the
case's values by key, and may list prefixes in ``SLOW``.
"""

import importlib
from pathlib import Path

_FAMILIES = [
    importlib.import_module(f"tests.reproduce.{path.stem}")
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if not path.stem.startswith(("_", "test_", "cases"))
]
RUNNERS = {prefix: run for family in _FAMILIES for prefix, run in family.RUNNERS.items()}
SLOW = tuple(prefix for family in _FAMILIES for prefix in getattr(family, "SLOW", ()))


def runner(case_id):
    """The runner with the longest prefix of the id, or None."""
    prefixes = [prefix for prefix in RUNNERS if case_id.startswith(prefix)]
    return RUNNERS[max(prefixes, key=len)] if prefixes else None
