"""The runners of the papers' cases.

Each other module here has ``RUNNERS``, from a prefix of case ids to a function that gives the
case's values by key, and may list prefixes in ``SLOW``.
"""

import importlib
from pathlib import Path

import numpy as np

from tests.published import matches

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


def entries(value):
    """The numbers of a value, by the suffix that names each."""
    if isinstance(value, dict):
        return {f".{key}": number for key, number in value.items()}
    pairs = () if value is None else np.ndenumerate(value)
    return {str(list(index)) if index else "": number for index, number in pairs}


def agrees(case, key, computed):
    """Whether a value has the reference's entries, each within the case's tolerance."""
    ours, reference = entries(computed), entries(case["recomputed"][key])
    flat = case | {"recomputed": {key: list(reference.values())}}
    return ours.keys() == reference.keys() and matches(flat, key, [ours[x] for x in reference])
