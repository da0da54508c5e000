"""Doubts where a model strains the method more than any network used in design did.

This is (22) of docs/class-analysis.md.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qcore._checks import Array
from qcore.analysis.classes import constants
from qcore.analysis.classes.figures import Figures, quotient
from qcore.analysis.classes.layout import Layout
from qcore.analysis.classes.station import Visitor


def _between(values: Array | float, start: float, end: float) -> Array:
    return np.clip((np.asarray(values) - start) / (end - start), 0, 1)


def _priorities(layout: Layout, visitors: Sequence[Visitor]) -> tuple[Array, Array]:
    """By stage: how far it is starved, and how far long jobs shut its station."""
    starved, shut = np.zeros((2, layout.size))
    for visitor in visitors:
        work, outcome = visitor.work, visitor.outcome
        if not (visitor.upper and visitor.capacity and outcome.solved):
            continue
        served = work.served(outcome.entering)
        loads = served * work.own[0] * outcome.stretch / visitor.servers
        above = np.append(0, np.cumsum(np.bincount(work.level, loads)))[work.level]
        starved[work.span] = _between(above, 0.85, 1.1)
        # So many jobs of other priorities come and wait while one of this stage is served.
        rates = np.bincount(work.level, served)
        coming = rates.sum() - (np.cumsum(rates) if work.preemptive else rates)
        coming = coming[work.level] * work.own[0] / visitor.servers * _between(loads, 0, 0.05)
        filled = max(coming.max() / max(visitor.capacity - visitor.servers, 1), 1e-9)
        shut[work.span] = _between(np.log(filled), np.log(0.5), np.log(30))
    return starved, shut


def _loops(layout: Layout, entering: Array, flows: Sequence[Any]) -> tuple[Array, Array]:
    """By stage: how tight its loop is, and how much of that loop's traffic has been refused."""
    loop = csgraph.connected_components(layout.onward + layout.spilling, connection="strong")[1]
    served, refused = (
        np.bincount(loop[x.col], x.data * (loop[x.row] == loop[x.col]), loop.max() + 1)
        for x in flows
    )
    # Of the jobs at a loop's busiest stage, all but as many as enter the loop have been there.
    whole, busiest = np.bincount(loop, entering), np.zeros(len(served))
    np.maximum.at(busiest, loop, entering)
    returning = 1 - quotient(np.maximum(whole - served - refused, 0), busiest)
    # Where all service is exponential, a tight loop is near its product form.
    rough = np.bincount(loop, [not law.is_exponential for law in layout.services]) > 0
    return (_between(returning, 0.5, 0.9) * rough)[loop], quotient(refused, whole)[loop]


def strains(layout: Layout, figures: Figures, visitors: Sequence[Visitor]) -> Array:
    """Two rows: what each stage's wait and loss add to their doubt."""
    entering, station = figures.entering, layout.station

    def mean(values: Array) -> Array:
        """Over the jobs that come to each stage's station."""
        sums = np.bincount(station, entering * values), np.bincount(station, entering)
        return quotient(*sums)[station]

    routed = sparse.coo_array(layout.onward * (entering * figures.kept)[:, None])
    spilled = sparse.coo_array(layout.spilling * (entering * figures.loss)[:, None])
    tight, circling = _loops(layout, entering, (routed, spilled))
    starved, shut = _priorities(layout, visitors)
    # A starved stage sends its jobs on in rare bursts.
    sent = np.bincount(routed.col, routed.data * starved[routed.row], layout.size)
    spread = layout.moments[1] / layout.moments[0] ** 2 - 1
    periodic = np.zeros(layout.size)
    periodic[layout.sources] = [1 - min(4 * x.scv, 1) for x in layout.arrivals]
    sharing = np.array([x.work.sharing for x in visitors])[station]
    reordered = np.array([x.work.discipline in ("lcfs", "preemptive") for x in visitors])[station]
    again = np.array([x.work.repeating for x in visitors])[station] | (layout.group >= 0)
    pool = np.array([x.servers if x.upper else 1 for x in visitors])[station]
    constant = _between(spread, 0.25, 0)
    doubts = np.outer(constants.LOOP_DOUBT, mean(tight))
    for doubt, strain in (
        (constants.CIRCLE_DOUBT, _between(mean(circling), 0, 0.1)),
        (constants.SHUT_OUT_DOUBT, shut),
        (constants.STARVED_DOUBT, mean(quotient(sent, entering))),
        (constants.PERIODIC_DOUBT, mean(periodic * constant)),
        (constants.REORDERED_DOUBT, reordered * mean(again * constant)),
        (constants.POOL_DOUBT, np.log(np.maximum(pool / 6, 1))),
        (constants.SHARING_DOUBT, sharing * np.log(np.maximum(mean(spread) / 3, 1))),
    ):
        doubts += np.outer(doubt, strain)
    worst = np.zeros(len(visitors))
    np.maximum.at(worst, station, starved)
    doubts[0] += constants.STARVED_DOUBT[0] / 2 * worst[station]
    # In a flood, a stage's odds may be twice as far from the station's.
    apart = np.abs(np.log(np.maximum(quotient(figures.kept, mean(figures.kept)), 0.05)))
    doubts[1] += apart * _between(mean(figures.loss), 0.4, 0.8)
    return doubts
