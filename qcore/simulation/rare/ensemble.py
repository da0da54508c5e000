"""One replication of a weighted ensemble, and the record of it that a pilot keeps."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels import simulator as kernel
from qcore.simulation.rare.part import Part
from qcore.simulation.replication import Task, Tick, deadlock, explained, start_of

# The columns of a step's tally. The kernel's Tally describes them.
REFUSED, OFFERED, CLIMBS, SQUARED_MOVES, MOVERS, LOWEST = range(6)
_EVENTS_BETWEEN_TICKS = 2**17


class Importance(NamedTuple):
    """A state's band is the whole part of ``base`` plus the terms; the kernel's Ramp is a row."""

    ramps: Array
    base: float


class Design(NamedTuple):
    """How an ensemble runs: ``stride`` events a step, after ``warm_up`` events of one copy.

    Of the ``copies``, ``reserve`` go to the lowest band, beyond its share of the others.
    """

    importance: Importance
    copies: int
    reserve: int
    stride: int
    warm_up: int


class Job(NamedTuple):
    """So many steps. A pilot looks at every copy after each ``every`` of them."""

    task: Task
    design: Design
    steps: int
    every: int = 0

    @property
    def completions(self) -> int:
        """The work that the job is charged with, which is its events."""
        design = self.design
        return 2 * design.warm_up + self.steps * design.copies * design.stride


class Record(NamedTuple):
    """``tallies`` has a row a step. The rest are a pilot's; ``Ensemble.step`` describes them."""

    tallies: Array
    parents: NDArray[np.int32]
    losses: Array
    seen: Array
    completions: int


def run_ensemble(part: Part, job: Job, tick: Tick | None = None) -> Record:
    """``tick`` hears of new events every few milliseconds, and may raise."""
    design, steps = job.design, job.steps
    kept = steps if job.every else 0
    record = Record(
        np.zeros((steps, LOWEST + 1)),
        np.empty((kept, design.copies), dtype=np.int32),
        np.empty((kept, design.copies)),
        np.empty((kept and steps // job.every, design.copies, 2 + len(part.units))),
        job.completions,
    )
    with explained(part):
        ensemble = kernel.Ensemble(
            part, *start_of(part, job.task), design.copies, design.reserve, *design.importance
        )
        _gather(part, ensemble, design, tick)
        length = max(_EVENTS_BETWEEN_TICKS // (design.copies * design.stride), 1)
        cuts = sorted({*range(0, steps, length), *range(0, steps, job.every or steps), steps})
        for first, end in itertools.pairwise(cuts):
            rows, look = slice(first, end), first // (job.every or steps)
            notes = (record.parents[rows], record.losses[rows], record.seen[look]) if kept else ()
            ensemble.step(design.stride, record.tallies[rows], *notes)
            if waits := ensemble.any_deadlocked():
                raise deadlock(part, waits)
            if tick is not None:
                tick((end - first) * design.copies * design.stride)
    return record


def _gather(part: Part, ensemble: kernel.Ensemble, design: Design, tick: Tick | None) -> None:
    """The first copies are states of an ordinary run, spread over as long as its warm-up."""
    for copy in range(design.copies):
        events = design.warm_up // design.copies + (0 if copy else design.warm_up)
        while events > 0:
            ensemble.wander(min(events, _EVENTS_BETWEEN_TICKS))
            if waits := ensemble.deadlocked():
                raise deadlock(part, waits)
            if tick is not None:
                tick(min(events, _EVENTS_BETWEEN_TICKS))
            events -= _EVENTS_BETWEEN_TICKS
        ensemble.gather()
