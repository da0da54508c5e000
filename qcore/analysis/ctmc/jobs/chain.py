"""A model's chain in its steady state."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels import job_chain
from qcore.analysis.ctmc.jobs.model import Model
from qcore.analysis.ctmc.jobs.passage import Passage
from qcore.analysis.ctmc.jobs.tables import Limits, Tables
from qcore.analysis.ctmc.limits import MAX_STATE_BYTES, MAX_STATES, MAX_TRANSITIONS
from qcore.analysis.ctmc.sparse_chain import Rows, stationary
from qcore.errors import UnsupportedError
from qcore.network.deadlock import deadlock_error


class Sums(NamedTuple):
    """One entry a stage: rates of jobs up to ``lost``, and then mean numbers of them."""

    accepted: Array
    refused: Array
    spilled: Array
    """Of the accepted, those that came to it as a backup. The ``declined`` found it full, and
    do not count as ``refused``."""
    declined: Array
    served: Array
    abandoned: Array
    finished: Array
    lost: Array
    jobs: Array
    queued: Array
    """Those whose service has not begun. The ``paused`` lack a server since."""
    paused: Array
    busy: Array
    blocked: Array


class Tally(NamedTuple):
    stages: Sums
    entries: Array
    """The rate of jobs along each entry of the tables' lists."""
    down: Array
    chances: dict[tuple[int, int | None], Array]


class TooLarge(UnsupportedError):
    pass


def _too_large(what: str, states: float) -> TooLarge:
    most, transitions, _ = limits_for(states)
    return TooLarge(
        f"exact cannot take this model: {what} has more than {most:,} states or "
        f"{transitions:,} transitions; use simulate"
    )


def limits_for(states: float) -> Limits:
    return int(states), min(int(40 * states), MAX_TRANSITIONS), MAX_STATE_BYTES


def explore(tables: Tables, states: float) -> tuple[job_chain.Explorer, Rows]:
    graph = tables.model.graph
    try:
        explorer = tables.explorer(limits_for(states))
        return explorer, Rows(*explorer.transitions()[:3])
    except job_chain.TooLarge:
        raise _too_large("its Markov chain", states) from None
    except job_chain.Deadlock as stuck:
        raise deadlock_error(tuple(graph.names[i] for i in stuck.args[0])) from None
    except job_chain.Leak as leak:
        name = graph.names[graph.stages.station[leak.args[0]]]
        raise UnsupportedError(
            f"this model loses jobs of a population: they can be refused at station {name!r}, "
            "with no server to wait on; give that station overflow routes of its own"
        ) from None


class Chain:
    """``pi`` sums to 1 over the states that take time. The others weigh as their flows do."""

    def __init__(self, model: Model, tol: float, max_iter: int) -> None:
        self.model, self.tables = model, Tables(model)
        self.explorer, rows = explore(self.tables, MAX_STATES)
        shape = model.shape
        longest = sorted(range(len(shape.rooms)), key=lambda i: -shape.rooms[i])[:3]
        levels = [self.jobs_at(shape.members[i]) for i in longest]
        timed = levels[0] >= 0
        levels = [np.arange(len(timed)), *(levels if timed.all() else ())]
        pi, self.error, self.cycles = stationary(rows, levels, tol=tol, max_iter=max_iter)
        if not (total := pi[timed].sum()) > 0:
            raise UnsupportedError("its jobs can go from station to station for ever in no time")
        self.pi = pi / total

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("model", "pi", "error", "cycles")}

    def forget_states(self) -> None:
        """They are found again, in the same order, if a distribution is asked for."""
        del self.explorer

    @cached_property
    def tables(self) -> Tables:
        return Tables(self.model)

    @cached_property
    def explorer(self) -> job_chain.Explorer:
        return explore(self.tables, MAX_STATES)[0]

    def jobs_at(self, stages: list[int]) -> Any:
        """Their number in each state; -1 in one that takes no time."""
        counted = np.zeros(len(self.model.graph.stages), np.uint8)
        counted[stages] = 1
        return self.explorer.column(counted)

    def tally(self) -> Tally:
        groups, rooms = self.tables.groups, self.model.shape.rooms
        ends = np.cumsum([0, *(rooms[i] + 1 for i, _ in groups)], dtype=np.int64)
        stages, entries, down, chances = self.explorer.tally(self.pi, ends)
        by_group = dict(zip(groups, np.split(chances, ends[1:-1]), strict=True))
        return Tally(Sums(*stages.T), entries, down, by_group)

    def passage(self, scope: int, labels: Mapping[int, int], states: int = MAX_STATES) -> Passage:
        """Of the jobs that come to these stages, each with its label."""
        table = np.full(len(self.model.graph.stages), -1, np.int64)
        table[list(labels)] = list(labels.values())
        tagged = job_chain.Explorer(self.tables.arrays, limits_for(states), scope, table)
        try:
            return Passage(tagged, self.explorer, self.pi, max(labels.values()) + 1)
        except job_chain.TooLarge:
            raise _too_large("the chain that follows one of its jobs", states) from None
