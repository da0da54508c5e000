"""One replication: its warm-up, its batches, and what it hands back."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels import simulator as kernel
from qcore._kernels.sampling import SEED_WORDS
from qcore.errors import DeadlockError, ModelError, QcoreError, UnstableError, UnsupportedError
from qcore.network import ordering
from qcore.network.fields import fault
from qcore.processes import Sampler
from qcore.processes.sampler import Fill
from qcore.simulation.loads import can_grow
from qcore.simulation.plan import Plan
from qcore.simulation.streams import Supply

# Places in queues, over all stations, that one replication may allocate: 24 bytes each.
MAX_PLACES = 2**25
# A batch is cut short at this many events for each completion that it was to have.
MAX_EVENTS_PER_COMPLETION = 1_000
_EVENTS_BETWEEN_TICKS = 2**18
_WARM_UP_STEPS = 64  # in a whole replication; at most half of them are taken
_SHORT_QUEUE = 10

Tick = Callable[[int], None]


class Task(NamedTuple):
    """Replication ``number`` of ``stage``: so many completions, warm-up included."""

    seed: int
    stage: int
    number: int
    completions: int
    batches: int


class Outcome(NamedTuple):
    """``stations`` is batches × totals × stations; ``network`` is batches × totals.

    ``sections`` and ``journey_sections`` hold coarse histograms, one for two batches.
    ``classes`` has the same for each class at a station, and for each class in the network.
    """

    stations: Array
    network: Array
    occupancy: Array
    lengths: NDArray[np.int64]
    bins: NDArray[np.uint32]
    journey_bins: NDArray[np.uint32]
    settled: bool
    asked: int
    completions: int
    events: int
    sections: NDArray[np.uint32]
    journey_sections: NDArray[np.uint32]
    classes: "Outcome | None" = None


def _refill(supply: Supply, fill: Fill, rng: np.random.Generator, values: Array) -> None:
    try:
        fill(rng, values)
    except ModelError as error:
        raise fault(supply.station, supply.key, error) from error.__cause__


def _supplies(plan: Plan, task: Task, rng: np.random.Generator) -> dict[int, tuple[Array, Any]]:
    # Replications start at 0, 1/2, 1/4, 3/4, … of every trace, so that they overlap least and
    # traces of one length stay in step.
    offset = int(f"{task.number:032b}"[::-1], 2) / 2**32
    supplies: dict[int, tuple[Array, Any]] = {}
    for stream, supply in plan.supplies.items():
        process = supply.process
        if replay := plan.replays.get(stream):
            supplies[stream] = replay.values, replay.start(offset)
        elif isinstance(process, Sampler):
            fill, compiled = process.filler()
            size = min(16_384 if compiled else 1_024, task.completions + 16)
            supplies[stream] = np.empty(size), functools.partial(_refill, supply, fill, rng)
    return supplies


def start_of(plan: Plan, task: Task) -> tuple[NDArray[np.uint64], dict[int, Any], int]:
    """The kernel's seed, supplies and allowance of places."""
    sequence = np.random.SeedSequence(task.seed, spawn_key=(task.stage, task.number))
    rng = np.random.default_rng(sequence)
    return rng.bit_generator.random_raw(SEED_WORDS), _supplies(plan, task, rng), MAX_PLACES


def deadlock(plan: Plan, waits: list[tuple[int, int]]) -> DeadlockError:
    successors: list[list[int]] = [[] for _ in plan.order]
    for sender, target in waits:
        successors[sender].append(target)
    # Stations that are merely stuck behind a circle are not its cause.
    parts = ordering.components(successors, (sender for sender, _ in waits))
    circle = sorted(
        (n for part in parts if len(part) > 1 for n in part), key=plan.order.__getitem__
    )
    names = tuple(plan.names[number] for number in circle)
    listed = ", ".join(map(repr, names[:10])) + (", …" if len(names) > 10 else "")
    return DeadlockError(
        f"deadlock: stations {listed} are full, and each holds a job that waits for a place in "
        'another; give one of them more capacity, or when_full = "drop"',
        names,
    )


def _crowded(plan: Plan, number: int) -> QcoreError:
    name = plan.names[number]
    problem = f"the simulator's {MAX_PLACES:,} places for jobs ran out"
    if not can_grow(plan)[number]:
        return UnsupportedError(f"station {name!r} holds too many jobs: {problem}")
    return UnstableError(f"station {name!r} seems unstable: its queue grew until {problem}", name)


@contextlib.contextmanager
def explained(plan: Plan) -> Iterator[None]:
    """Turns the kernel's reasons for stopping into errors that name the station."""
    try:
        yield
    except kernel.Crowded as error:
        raise _crowded(plan, error.args[0]) from None
    except kernel.Leaking as error:
        raise UnsupportedError(
            f"station {plan.names[error.args[0]]!r} was full and lost a job of a closed class, "
            "which a population cannot do; send all its overflow to a station with room"
        ) from None
    except kernel.Endless as error:
        name = plan.names[error.args[0]]
        raise ModelError(
            f"station {name!r}: jobs were sent on millions of times in one instant; a circle of "
            "instant stations and overflow must let them out, and multipliers must not swamp it"
        ) from None


class _Books:
    """The marks and coarse histograms of the stations, or of the classes, as batches end."""

    def __init__(self, plan: Plan, world: kernel.Replication, *, by_class: bool) -> None:
        self.world, self.by_class = world, by_class
        scales: Any = plan.stages if by_class else plan
        self.binnings = scales.binning, scales.journey_binning
        self.bins = (
            (world.class_bins, world.class_journey_bins)
            if by_class
            else (world.bins, world.journey_bins)
        )
        self.totals = world.class_totals if by_class else world.totals
        self.marks: list[Any] = [self.totals()]
        self.coarse: list[list[NDArray[np.uint32]]] = []

    def mark(self, *, with_histograms: bool) -> None:
        self.marks.append(self.totals())
        if with_histograms:
            self.coarse.append([x.coarse(y) for x, y in zip(self.binnings, self.bins, strict=True)])

    def outcome(self, *run: Any) -> Outcome:
        sums = (np.diff(np.array(part), axis=0) for part in zip(*self.marks, strict=True))
        sections = (_increments(np.array(part)) for part in zip(*self.coarse, strict=True))
        fields: list[Any] = [*sums, *self.world.level_times(self.by_class), *self.bins, *run]
        fields += sections
        return Outcome(*fields)


class _Run:
    def __init__(self, plan: Plan, task: Task, tick: Tick | None) -> None:
        self.plan, self.tick = plan, tick
        self.world = kernel.Replication(plan, *start_of(plan, task))
        self.completions = self.events = 0

    def advance(self, completions: int) -> None:
        goal = self.completions + completions
        last_event = self.events + MAX_EVENTS_PER_COMPLETION * completions + _EVENTS_BETWEEN_TICKS
        while self.completions < goal and self.events < last_event:
            done, events = self.world.advance(goal - self.completions, _EVENTS_BETWEEN_TICKS)
            self.completions += done
            self.events += events
            if waits := self.world.deadlocked():
                raise deadlock(self.plan, waits)
            if self.tick is not None:
                self.tick(done)

    def warm_up(self, step: int) -> tuple[int, bool]:
        """Take steps until the mean state has three times failed to get further from the start.

        Returns the number of steps, and whether that happened. One step more is taken, so that
        measuring does not begin in a state that was picked for lying near the start. A long
        first queue must also have been served, because its jobs have waited too little.
        """
        area, time, furthest, failures = np.zeros(1), 0.0, -1.0, 0
        first_jobs, flushed = self.plan.first_jobs, False
        for steps in range(1, _WARM_UP_STEPS // 2 + 1):
            self.advance(step)
            if failures >= 3 and flushed:
                return steps, True
            stations, (now, *_) = self.world.totals()
            flushed = (stations[kernel.DEPARTURES] + _SHORT_QUEUE >= first_jobs).all()
            if now > time:
                means = (stations[kernel.AREA] - area) / (now - time)
                distance = float(np.abs(means - first_jobs).sum())
                failures += distance <= furthest
                area, time, furthest = stations[kernel.AREA], now, max(furthest, distance)
        return steps, False


def _increments(counts: NDArray[np.uint32]) -> NDArray[np.uint32]:
    for batch in range(len(counts) - 1, 0, -1):
        counts[batch] -= counts[batch - 1]
    return counts


def replicate(plan: Plan, task: Task, tick: Tick | None = None) -> Outcome:
    """Run a task. ``tick`` hears of new completions every few milliseconds, and may raise."""
    with explained(plan):
        run = _Run(plan, task, tick)
        step = task.completions // _WARM_UP_STEPS
        steps, settled = run.warm_up(step) if step else (0, False)
        run.world.forget()
        measured = task.completions - steps * step
        books = [_Books(plan, run.world, by_class=False)]
        if plan.stages is not None and len(plan.stages.accounts):
            books.append(_Books(plan, run.world, by_class=True))
        for batch in range(task.batches):
            run.advance((measured + batch) // task.batches)
            for each in books:
                each.mark(with_histograms=batch % 2 == 1 or batch == task.batches - 1)
    outcomes = [x.outcome(settled, task.completions, run.completions, run.events) for x in books]
    return outcomes[0]._replace(classes=outcomes[1] if outcomes[1:] else None)
