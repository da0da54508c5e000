"""The stages of splitting: pilots that learn how to split, then replications that measure."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.network.results import ByClass, Result, StationResult
from qcore.processes import Trace
from qcore.simulation.estimates import ratio
from qcore.simulation.plan import CAPACITY
from qcore.simulation.rare import importance
from qcore.simulation.rare.ensemble import (
    CLIMBS,
    MOVERS,
    OFFERED,
    REFUSED,
    SQUARED_MOVES,
    Design,
    Job,
    Record,
    run_ensemble,
)
from qcore.simulation.rare.part import Part
from qcore.simulation.replication import Task
from qcore.simulation.runner import Runner
from qcore.simulation.starts import place_jobs

_FIRST_STAGE = 1_000  # of the seeds; the ordinary run has those below
_LEAST_COPIES, _COPIES_PER_BAND = 192, 20
_MOVE = 0.85  # the bands that a step should move a copy, as a root mean square
_LONGEST_STRIDE = 2**15
# No importance hastens a slow change of phase or a failure. Where one takes so many events, the
# lowest band gets a reserve of copies, which must meet it several times in a pilot and in a batch.
_LONG_SPELL, _RESERVE = 2_000, 512
_PILOT_SPELLS, _BATCH_SPELLS = 6, 2

_LEAST_PILOTS = 3
_FRUITLESS_PILOTS = 4  # in a row, that neither lose a job nor get higher
_LEAST_STEPS, _MOST_PILOT_STEPS = 256, 2**13
_PILOT_STATES = 12_000  # that the regression sees
_LEARNING = 0.25  # of the work that measuring is expected to take, and of the budget

# Lengths, in climbs: the mean number of steps from the lowest band to a loss.
_PILOT, _SETTLING, _BATCH = 8, 3, 3
_PILOT_GROWTH = 1.5  # of each further pilot; one that is short by no more than this is long enough
_SHORTEST_CLIMB = 8
_REPLICATIONS, _FIRST_BATCHES, _MOST_STEPS = 8, 3, 2**18
# If the budget is under this share of the need, one part in so many of it will do.
_HOPELESS, _TOKEN = 0.01, 30
_EVEN_BATCHES = 12  # the losses must be spread as if over so many equal batches


class Estimate(NamedTuple):
    """A loss probability, or None if no loss was seen. ``doubt`` is why it falls short."""

    loss: float | None
    half_width: float
    replications: int
    doubt: str | None


def _batches(tallies: Array, count: int) -> Array:
    return tallies[len(tallies) % count :].reshape(count, -1, tallies.shape[1]).sum(axis=1)


def _loss(batches: Array) -> tuple[float, float]:
    loss, width = ratio(batches[:, REFUSED], batches[:, OFFERED])
    return float(loss), float(width)


def _climb(tallies: Array) -> int:
    refused = tallies[:, REFUSED].sum()
    return max(math.ceil(tallies[:, CLIMBS].sum() / refused) if refused else 0, _SHORTEST_CLIMB)


class Splitting:
    """``budget`` counts events. ``warm_up`` of them bring one copy to its steady state, and
    the part's longest spell lasts for ``spell`` of them."""

    def __init__(
        self, part: Part, runner: Runner, seed: int, budget: int, warm_up: int, spell: float
    ) -> None:
        self.part, self.runner, self.seed, self.budget = part, runner, seed, budget
        self.stage, self.spent, self.highest = _FIRST_STAGE, 0, 0
        self.shortest_stride = max(len(part.means) * 2 // 3, 1)
        self.spell, reserve = spell, _RESERVE if spell > _LONG_SPELL else 0
        first = importance.first_importance(part)
        self.design = Design(
            first, 2 * _LEAST_COPIES + reserve, reserve, self.shortest_stride, warm_up
        )

    def estimate(self, precision: float) -> Estimate:
        climb = self._learn(precision)
        if climb is not None:
            return self._measure(precision, climb)
        capacity = self.part.stations[self.part.target, CAPACITY]
        doubt = f"splitting saw no loss, and at most {self.highest:,} of {capacity:,} places taken"
        doubt += "; a loss may be impossible, or need a larger max_completions"
        doubt += ", and the half-width is only an ordinary run's bound"
        return Estimate(None, 0, 0, doubt)

    def _run(
        self, count: int, steps: int, later: float, first: int = 0, every: int = 0
    ) -> list[Record]:
        self.stage += 1
        tasks = (
            Task(self.seed, self.stage, number, 2**32, 1) for number in range(first, first + count)
        )
        jobs = [Job(task, self.design, steps, every) for task in tasks]
        records: list[Record] = []
        self.runner.each(run_ensemble, self.part, jobs, records.append, later)
        self.spent += sum(job.completions for job in jobs)
        return records

    @property
    def _step_cost(self) -> int:
        return self.design.copies * self.design.stride

    @property
    def _spell_steps(self) -> float:
        return self.spell / (_RESERVE * self.design.stride)

    def _learn(self, precision: float) -> int | None:
        """Improve the design while that pays. Returns the climb, or None if no job was lost."""
        events, climb, pilots, fruitless = float(_LEAST_STEPS * self.design.stride), 0.0, 0, 0
        while fruitless < _FRUITLESS_PILOTS:
            stride, looks = self.design.stride, max(_PILOT_STATES // self.design.copies, 16)
            affordable = (_LEARNING * self.budget - self.spent) / self._step_cost
            steps = max(events / stride, _LEAST_STEPS, _PILOT_SPELLS * self._spell_steps)
            steps = min(steps, _MOST_PILOT_STEPS)
            if affordable < (steps if pilots else looks):
                break
            every = max(int(min(steps, affordable)) // looks, 1)
            cost = every * looks * self._step_cost
            (record,) = self._run(1, every * looks, 3 * (self.spent + 4 * cost), every=every)
            tallies = record.tallies[len(record.tallies) // 4 :]
            level = importance.highest_level(record)
            loss, width = _loss(_batches(tallies, 8))
            fruitless = 0 if loss or level > self.highest else fruitless + 1
            self.highest, pilots = max(self.highest, level), pilots + 1
            self._redesign(record, tallies)
            events = every * looks * stride
            if not loss:
                events *= 2
                continue
            climb = _climb(tallies) * stride
            is_long = events >= _PILOT * climb / _PILOT_GROWTH or steps == _MOST_PILOT_STEPS
            measuring = cost * (width / loss / precision) ** 2
            if pilots >= _LEAST_PILOTS and is_long and self.spent >= _LEARNING * measuring:
                break
            events = max(
                min(_PILOT * climb, 4 * events), events * (_PILOT_GROWTH if pilots > 2 else 1)
            )
        return max(math.ceil(climb / self.design.stride), _SHORTEST_CLIMB) if climb else None

    def _redesign(self, record: Record, tallies: Array) -> None:
        moves, movers = tallies[:, [SQUARED_MOVES, MOVERS]].sum(axis=0)
        factor = np.clip(_MOVE**2 * movers / moves, 0.25, 8) if moves else 2
        stride = min(max(round(self.design.stride * factor), self.shortest_stride), _LONGEST_STRIDE)
        self.design = self.design._replace(stride=stride)
        if learnt := importance.learn(self.part, record):
            copies = max(_COPIES_PER_BAND * learnt[1], _LEAST_COPIES) + self.design.reserve
            self.design = self.design._replace(importance=learnt[0], copies=copies)

    def _trace_steps(self) -> int:
        """The steps in which a replication replays its share of the longest trace."""
        supplies = self.part.supplies.values()
        values = max((len(x.process) for x in supplies if isinstance(x.process, Trace)), default=0)
        return values * len(self.part.means) // (self.design.stride * _REPLICATIONS)

    def _measure(self, precision: float, climb: int) -> Estimate:
        """Rounds of replications with one design, whose batches all have one length."""
        length = max(_BATCH * climb, self._trace_steps() // _FIRST_BATCHES)
        length = max(length, int(_BATCH_SPELLS * self._spell_steps))
        settling, count, parts = _SETTLING * climb, _FIRST_BATCHES, list[Array]()

        def affordable() -> float:
            """Steps for each replication of another round."""
            each = (self.budget - self.spent) / _REPLICATIONS - 2 * self.design.warm_up
            return each / self._step_cost

        share = min(affordable() / (settling + count * length), _MOST_STEPS / length)
        if share < 1:
            share /= 1 if share > _HOPELESS else _TOKEN
            settling, length = max(int(share * settling), 0), max(int(share * length), 1)
        while True:
            for record in self._run(_REPLICATIONS, settling + count * length, 0, len(parts)):
                parts.append(_batches(record.tallies[settling:], count))
            batches = np.concatenate(parts)
            loss, width = _loss(batches)
            shares = batches[:, REFUSED] / (batches[:, REFUSED].sum() or 1)
            shortfall = 4.0
            if loss:
                shortfall = max((width / loss / precision) ** 2, _EVEN_BATCHES * shares @ shares)
            if shortfall <= 1 and share >= 1:
                return Estimate(loss, width, len(parts), None)
            wanted = len(batches) * (1.2 * shortfall - 1) / _REPLICATIONS
            needed = self.spent + _REPLICATIONS * max(wanted, 0) * length * self._step_cost
            most = min(affordable() - settling, _MOST_STEPS) // length
            count = int(min(max(math.ceil(wanted), 2), 4 * len(batches) // _REPLICATIONS, most))
            hopeless = needed * _HOPELESS > self.budget and self.spent * _TOKEN > self.budget
            if count < 1 or hopeless or share < 1:
                break
        doubt = (
            f"a precision of {precision:g} is out of reach within the budget: the loss is known "
            f"to {width / (loss or 1):.2g}, and would need about {needed:.1g} completions"
        )
        if share < 1 or not loss:
            doubt = "the budget is too small for splitting to meet all the slow changes that matter"
        doubt += "; the loss may be larger than its interval says; raise max_completions"
        return Estimate(loss or None, width, len(parts), doubt)


def _with_loss(
    station: StationResult, widths: StationResult, loss: float, width: float
) -> tuple[StationResult, StationResult]:
    """A lone class has its station's loss. One of several can lose at most all those jobs."""

    def changed(part: StationResult, share: float, classes: Any = None) -> StationResult:
        return dataclasses.replace(part, loss_probability=share, classes=ByClass(classes or {}))

    values, spreads = dict(station.classes), dict(widths.classes)
    for name, own in station.classes.items():
        most = (loss + width) * station.arrival_rate / own.arrival_rate if own.arrival_rate else 1
        if len(values) == 1:
            values[name], spreads[name] = changed(own, loss), changed(spreads[name], width)
        elif most < own.loss_probability + spreads[name].loss_probability:
            seen = min(own.loss_probability, most)
            values[name] = changed(own, seen)
            spreads[name] = changed(spreads[name], max(seen, most - seen))
    return changed(station, loss, values), changed(widths, width, spreads)


def with_split_loss(
    result: Result,
    part: Part,
    runner: Runner,
    seed: int,
    precision: float,
    budget: int,
    warm_up: int,
) -> Result:
    """An ordinary run's result, with the loss of the part's target replaced if it is too rough."""
    name, widths = part.names[part.target], result.half_width
    assert widths is not None
    loss, width = (each.stations[name].loss_probability for each in (result, widths))
    if width <= precision * loss:
        return result
    place_jobs(part, result)
    spell = part.longest_spell(result)
    estimate = Splitting(part, runner, seed, budget, warm_up, spell).estimate(precision)
    if estimate.doubt:
        notes = f"station {name!r}: {estimate.doubt}", *result.warnings
        result = dataclasses.replace(result, converged=False, warnings=notes)
    if estimate.loss is None or (
        estimate.doubt and width * estimate.loss < loss * estimate.half_width
    ):
        return result
    station, spread = _with_loss(
        result.stations[name], widths.stations[name], estimate.loss, estimate.half_width
    )
    return dataclasses.replace(
        result,
        stations={**result.stations, name: station},
        half_width=dataclasses.replace(widths, stations={**widths.stations, name: spread}),
        iterations=estimate.replications,
    )
