"""Print the papers' figures against ours: ``python -m tests.reproduce [PREFIX ...]``."""

import argparse
import sys

from tests.published import CASES, case_ids
from tests.reproduce.cases import agrees, entries, runner

_ROW = "  {:<28}{:>14}{:>16}{:>16}  {}"


def _show(value):
    return "-" if value is None else f"{float(value):.7g}"


def report(case, computed):
    """Print one case, and say whether all its values are within tolerance."""
    print(f"{case['id']}: {case['source']}")
    print(_ROW.format("", "printed", "reference", "computed", "").rstrip())
    passed = True
    for key, reference in case["recomputed"].items():
        good = agrees(case, key, computed[key])
        passed &= good
        verdict = "ok" if good else "WRONG"
        if key in case["differs_from_print"]:
            verdict += " (the paper differs)"
        printed, ours = entries(case["printed"].get(key)), entries(computed[key])
        for suffix, value in entries(reference).items():
            figures = printed.get(suffix), value, ours.get(suffix)
            print(_ROW.format(key + suffix, *map(_show, figures), verdict))
    if case["differs_from_print"] and "note" in case:
        print(f"  {case['note']}")
    print(flush=True)
    return passed


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.reproduce", description=__doc__)
    parser.add_argument("prefixes", nargs="*", help="only cases whose id starts with one of these")
    prefixes = parser.parse_args(arguments).prefixes
    for prefix in prefixes:
        if not case_ids(prefix):
            parser.error(f"no case's id starts with {prefix!r}")
    names = case_ids(*prefixes) if prefixes else list(CASES)
    passed = sum(report(CASES[name], runner(name)(CASES[name])) for name in names)
    print(f"{passed} of {len(names)} cases are within their tolerance of the reference")
    return int(passed < len(names))


if __name__ == "__main__":
    sys.exit(main())
