"""How far off an analytic result may be. docs/errors.md describes the method."""

import math
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore._warnings import summarised
from qcore.analysis.intervals.bounds import bounds_from_ends, combined
from qcore.analysis.intervals.doubtful import doubt_note, doubtful, widths_between
from qcore.analysis.intervals.fitted import WEIGHTS
from qcore.analysis.intervals.replay import Replay, trace_lengths
from qcore.analysis.intervals.widths import SIGNS, Scales
from qcore.analysis.measures.evidence import Findings
from qcore.errors import QcoreError
from qcore.network.graph import Graph
from qcore.network.result_table import table_of
from qcore.network.results import Bounds, Measures, Result, amended

_PRODUCT_FORM = ("jackson", "mva")
# The doubt of a station that a trace reaches, if no replay can be had.
_TRACE_DOUBT = 0.7
# If errors go with the root of a stand-in's SCV, they are 2.4 times the change from half its
# phases. The least width allows for a change that happens to be small.
_CHANGES, _LEAST_WIDTH = 3.0, 0.01


def with_intervals(graph: Graph, result: Result) -> Result:
    """The result, with its warnings grouped and an error model that waits until it is read."""
    known = result.method in (*_PRODUCT_FORM, "exact", *SIGNS)
    errors = Intervals(graph, result) if known else None
    notes = tuple(summarised(result.given_warnings))
    return amended(result, warnings=notes, error_model=errors)


def quick_warnings(result: Result) -> tuple[str, ...]:
    """The result's warnings, as far as they need no replay."""
    errors = result.error_model
    if not isinstance(errors, Intervals) or errors.replay is None:
        return result.warnings
    return (*result.given_warnings, *errors.replay.shortness())


class Intervals:
    def __init__(self, graph: Graph, result: Result) -> None:
        self.graph, self.result = graph, result
        given = result.error_model
        self.findings = given if isinstance(given, Findings) else Findings()

    @property
    def kind(self) -> str:
        """The name of its weights."""
        closed = self.result.method == "fifiqueues" and self.graph.population is not None
        return "closed fifiqueues" if closed else self.result.method

    def scales(self) -> Scales:
        return Scales(self.graph, self.kind, table_of(self.result.stations), self.findings)

    @cached_property
    def replay(self) -> Replay | None:
        lengths = {} if self.kind in _PRODUCT_FORM else trace_lengths(self.graph)
        return Replay(self.graph, self.result, lengths) if lengths else None

    @cached_property
    def _replayed(self) -> Result | None:
        return None if self.replay is None else self.replay.run()

    @cached_property
    def _widths_and_ends(self) -> tuple[Array, tuple[Array, Array]]:
        scales, weights = self.scales(), WEIGHTS[self.kind]
        doubts = scales.doubts(weights.signs)
        if self.replay is not None:
            doubts += _TRACE_DOUBT * np.array(self.replay.reached)
        widths = scales.widths(weights, doubts)
        return widths, scales.solved.ends(widths)

    def _own_bounds(self) -> Bounds | None:
        """Those that hold if the laws were as the method saw them."""
        result = self.result
        if self.kind in SIGNS:
            return bounds_from_ends(self.graph, result, self._widths_and_ends[1])
        if self.kind in _PRODUCT_FORM:
            return (Measures(result.stations, result.network, result.classes),) * 2
        return bounds_from_ends(self.graph, result, (table_of(result.stations).values,) * 2)

    @cached_property
    def bounds(self) -> Bounds | None:
        result, bounds = self.result, self._own_bounds()
        if bounds is None:
            return None
        if self.replay is not None and self._replayed is not None:
            return self.replay.bounds(self._replayed, bounds)
        if self.findings.coarser is None:
            return bounds
        if self.replay is not None:
            return None  # a rougher fit of a trace would share the faults of this one
        try:
            coarse = self.findings.coarser()
        except QcoreError:
            return None
        return (
            combined(lambda end, *pair: end / _factor(*pair), bounds[0], result, coarse),
            combined(lambda end, *pair: end * _factor(*pair), bounds[1], result, coarse),
        )

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        replay, replayed = self.replay, self._replayed
        if replayed is None and self.findings.coarser is None:
            known = self.kind in SIGNS
            names = doubtful(self.result, self._widths_and_ends[0][:, 2:]) if known else []
        elif self.bounds is None:
            names = self.graph.names
        else:
            widths = widths_between(self.result, *self.bounds)
            names = doubtful(self.result, widths, replayed=replayed is not None)
        notes = summarised(replay.shortness()) if replay else []
        if names:
            found = f"; {replay.disagreement(replayed, names[0])}" if replay and replayed else ""
            notes.append(doubt_note(names) + found)
        return tuple(notes)


def _factor(value: float, coarser: float) -> float:
    """How far off a value may be, given what rougher stand-ins make of it."""
    change = abs(math.log(value / coarser)) if value and coarser else 0.0
    return math.exp(min(_CHANGES * change + _LEAST_WIDTH, 100.0))
