"""A process or a table of shares, with some of its numbers changed."""

import math
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.fields import ROUNDING
from qcore.network.process_schema import process_from_dict
from qcore.processes import Deterministic, Erlang, HyperExponential, HypoExponential, Process, Trace

SPEEDS = ("rate", "mean", "speed")


def fields_of(process: Process) -> tuple[str, ...]:
    if not process.can_be_analysed:
        return ()
    if process.given_by_moments or _is_two_moment_fit(process):
        return (*SPEEDS, "scv", "skewness")
    moments = ("scv", "skewness") if isinstance(process, Erlang | Deterministic) else ()
    return (*SPEEDS, *moments, *process.shape_parameters)


def _is_two_moment_fit(process: Process) -> bool:
    """Whether it is a law that its mean and SCV describe, written out in phases."""
    if not isinstance(process, HyperExponential | HypoExponential):
        return False
    try:
        twin = process_from_dict({"mean": process.mean, "scv": process.scv})
    except ModelError:
        return False
    return math.isclose(twin.skewness, process.skewness, rel_tol=1e-9)


def changed_process(process: Process, changes: dict[str, Any]) -> Process:
    if process.given_by_moments and changes.keys() <= process.table.keys():
        return process_from_dict(process.table | changes)
    speeds = {key: changes.pop(key) for key in SPEEDS if key in changes}
    if "speed" in speeds:
        speeds = {"rate": process.rate * check.positive(speeds["speed"], "speed")}
    table = process.table
    if not changes.keys().isdisjoint(("scv", "skewness")) and "scv" not in table:
        table = {"mean": process.mean, "scv": process.scv}
    # A table that can say the new speed keeps the words in which it was written.
    if ("rate" in table or "mean" in table) and not isinstance(process, Trace):
        kept = {key: x for key, x in table.items() if not (speeds and key in SPEEDS)}
        return process_from_dict({**speeds, **kept, **changes})
    reference = process.reference
    if changes:
        process, reference = process_from_dict({**table, **changes}), None
    if speeds:
        process = process.scaled(**speeds)
        if reference:
            kept = {key: x for key, x in reference.items() if key not in SPEEDS}
            process = process.referred_to_as(kept | speeds)
    return process


def shares_the_rest(links: Any, targets: Any) -> bool:
    others = any(share for target, share in links.items() if target not in targets)
    return others and math.fsum(links.values()) >= 1 - ROUNDING


def changed_links(links: Any, changes: dict[str, Any]) -> dict[str, float]:
    if not shares_the_rest(links, changes):
        return {**links, **changes}
    rest = 1 - math.fsum(check.probability(p, "the probability") for p in changes.values())
    scale = max(rest, 0) / math.fsum(p for target, p in links.items() if target not in changes)
    return {target: min(p * scale, 1.0) for target, p in links.items()} | changes
