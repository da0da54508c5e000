"""Service times that depend on the number of jobs, as one law and its ``speeds``."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.jmt.elements import UntranslatableError, parts, texts, to_number
from qcore.io.jmt.formulas import Formula
from qcore.io.jmt.laws import Table, read_distribution
from qcore.network.process_schema import process_from_dict, process_table
from qcore.queues.rules import MAX_SPEEDS

# Where any number of jobs can be present, a formula is followed this far.
FOLLOWED = 1_000


class Dependence(NamedTuple):
    law: Table
    """With one job present."""
    speeds: list[float]
    is_cut: bool
    """Whether the speed would go on changing beyond them."""


def without_repeats(speeds: list[float]) -> list[float]:
    """The last speed holds beyond, so it need stand only once."""
    while len(speeds) > 1 and speeds[-1] == speeds[-2]:
        speeds.pop()
    return speeds


def common_speeds(lists: Sequence[Sequence[float]]) -> list[float]:
    """Those of a station, which must be the same for all its classes."""
    longest = max(lists, key=len)
    for speeds in lists:
        padded = [*speeds, *[speeds[-1]] * (len(longest) - len(speeds))]
        if not all(math.isclose(a, b, rel_tol=1e-6) for a, b in zip(padded, longest, strict=True)):
            raise UntranslatableError("service that depends on the load differently by class")
    return list(longest)


def read_dependence(strategy: Element, most_jobs: float) -> Dependence:
    ranges = []
    for entry in (inner for array in parts(strategy) for inner in parts(array)):
        if len(fields := parts(entry)) < 3:
            raise ModelError("a range of a load-dependent time needs its start and a distribution")
        start = to_number(fields[0].findtext("value"), "the start of a range")
        text = "".join(texts(fields[3])).strip() if len(fields) > 3 else ""
        law = process_from_dict(read_distribution(fields[1], fields[2]))
        ranges.append((start, law, Formula(text) if text not in ("", "null") else None))
    if not ranges:
        raise ModelError("a load-dependent time has no ranges")
    ranges.sort(key=lambda each: each[0])
    starts, first, last = [start for start, _, _ in ranges], ranges[0][1], ranges[-1][2]
    if not all(math.isclose(law.scv, first.scv, rel_tol=1e-6) for _, law, _ in ranges):
        raise UntranslatableError("a law of service whose shape depends on the load")
    needed = max(starts[-1], 1) if last is None or last.is_constant else math.inf
    count = min(needed, most_jobs) if min(needed, most_jobs) < math.inf else starts[-1] + FOLLOWED
    means = []
    for n in range(1, check.count(int(count), "the number of speeds", most=MAX_SPEEDS) + 1):
        _, law, formula = ranges[max(bisect_right(starts, n) - 1, 0)]
        means.append(formula(n) if formula else law.mean)
    speeds = without_repeats([means[0] / mean for mean in means])
    law_table = (
        {"rate": 1 / means[0]}
        if first.is_exponential
        else process_table(first.scaled(mean=means[0]))
    )
    return Dependence(law_table, speeds, count < min(needed, most_jobs))
