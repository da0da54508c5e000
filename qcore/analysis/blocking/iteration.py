"""Sweeps over the chains, until their tables settle."""

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.blocking import (
    CROWDED,
    FLOW,
    LOAD,
    MEAN_JOBS,
    OFFERED,
    PACE,
    REFUSED,
    TILT,
    Sweeper,
)
from qcore.analysis.anderson import Anderson
from qcore.analysis.blocking.assembly import Assembly, TooDetailed
from qcore.analysis.blocking.detail import choose_detail, count_inlets
from qcore.analysis.blocking.lines import Lines
from qcore.analysis.blocking.nodes import Node
from qcore.analysis.blocking.reuse import Solution, Structures
from qcore.errors import UnsupportedError

# The sweeps may do this much work in large chains: the cubes of their levels' widths, summed.
MAX_SWEPT_WORK = 2e11
# With so much of it done, they lose patience, and go straight on to the least detail.
_DETAILED_WORK = 1.5e10
# A chain with less work than this in a sweep is not large. A folded level counts many times.
_LARGE_CHAIN, _FOLDING = 1e7, 15
# A pool of blocked jobs grows once it is full for this share of the time.
_CROWDED = 1e-4
# A chain's own cycles stop at this share of the last sweep's residual, or after so many.
_INNER_TOLERANCE, _MOST_CYCLES = 0.5, 3
# The same is cut by this factor for a long line with stalls.
_DELICATE = 0.1
# A relative change of a station's mean number of jobs counts this much less than one of a flow.
_DRIFT = 3
# Likewise for the odds of the population, which conditioning then makes exact.
_SHORTFALL = 10
# Anderson's extrapolation begins below this residual.
_NEAR = 0.05
_LARGEST_TILT = 0.1
# This share of a tilt is kept for good, after so many sweeps or once its gain has fallen so far.
_KEPT_TILT, _SWEEPS_TO_KEEP, _GAIN_TO_KEEP = 0.3, 15, 0.3
# A flow this much thinner than the largest need not settle to all its digits.
_FAINT = 1e-7
# After so many whole steps without progress, it starts again at the next stage.
_PATIENCE = 12
_COARSE_MOVES = 100
_UNSTEERED_SWEEPS = 1
# In a steered line, a chain rests until it is stirred by as much as the residual, or by this much.
# That bar falls by the second factor with each sweep that makes no progress.
_MOST_CALM, _WAKING = 0.02, 0.85
# A solution at another pace has a small weight, and gets this many times the tolerance.
_LOOSER = 6
# After a change, the chains next to it get so many sweeps of their own first.
_LOCAL_SWEEPS = 2
# Among so many loops, a sweep goes round each so many times.
_MANY_LOOPS, _ROUNDS = 8, 6


class Stage(NamedTuple):
    """A way to iterate. Each chain's probabilities, or else the tables, take a short ``step``."""

    step: float
    on_tables: bool = False
    coarse: bool = False
    bold: bool = False
    """Whether long lines get whole tilts."""


# Either kind of short step settles networks that the other does not.
STAGES = (
    Stage(1.0, bold=True),
    Stage(1.0),
    Stage(0.4),
    Stage(0.4, on_tables=True),
    Stage(0.4, coarse=True),
    Stage(0.16, coarse=True),
    Stage(0.16, on_tables=True, coarse=True),
    Stage(0.06, coarse=True),
)


class Unsettled(Exception):
    """The arguments are the node that is furthest from it, and the words for how far."""


class _Population:
    """Tilts every link of a closed network until the chains hold its jobs: equation (8)."""

    def __init__(self, nodes: list[Node], population: int, step: float) -> None:
        """Short steps answer a tilt late, so they get less of it."""
        self.places = sum(node.capacity or 0 for node in nodes)
        self.wanted = self._odds(population)
        self.gain, self.shortfall = step / len(nodes), 0.0
        self.limit, self.slow = _LARGEST_TILT, 0
        self.kept, self.sweeps = 0.0, 0

    def _odds(self, jobs: float) -> float:
        return math.log(max(jobs, 1e-9) / max(self.places - jobs, 1e-9))

    def __call__(self, readings: Array) -> float:
        """Sets the tilt for the next sweep, and says how far the chains are off."""
        shortfall = self.wanted - self._odds(readings[:, MEAN_JOBS].sum())
        left = shortfall / self.shortfall if self.shortfall else 0.0
        self.slow = (self.slow + 1) * (left > 0.7)
        if left < -0.3 and abs(shortfall) > _NEAR / 10:
            self.gain, self.limit = self.gain / 2, self.limit * 0.7
        elif self.slow > 2 and self.gain * abs(shortfall) < self.limit:
            self.gain *= 1.2
        elif self.slow > 2:
            self.limit = min(self.limit * 1.1, _LARGEST_TILT)
        self.shortfall, self.sweeps = shortfall, self.sweeps + 1
        push = min(max(self.gain * shortfall, -self.limit), self.limit)
        # A bottleneck's long queue bears only a small gain, with which a shortfall would remain.
        late = self.sweeps > _SWEEPS_TO_KEEP or self.gain * len(readings) < _GAIN_TO_KEEP
        if late and left > 0.5 and abs(shortfall) < 0.5:
            self.kept += _KEPT_TILT * push
        readings[:, TILT] = math.exp(self.kept + push)
        return abs(shortfall) / _SHORTFALL


def _with_counted_neighbours(nodes: list[Node]) -> set[Node]:
    links = [k for node in nodes for k in node.inlets + node.outlets if k.holds and not k.supply]
    return {end for link in links for end in (link.sender, link.receiver)}


def _down_the_flow(nodes: list[Node]) -> list[int]:
    """The order of visits. Of many loops in a row, a sweep would settle only the first few."""
    number = {node: k for k, node in enumerate(nodes)}
    parts, start, end = [], 0, 0
    for k, node in enumerate(nodes):
        end = max(end, k, *(number[link.sender] for link in node.inlets))
        if end == k:
            parts.append(list(range(start, k + 1)))
            start = k + 1
    rounds = _ROUNDS if sum(len(part) > 1 for part in parts) >= _MANY_LOOPS else 1
    return [k for part in parts for k in part * (rounds if len(part) > 1 else 1)]


def _holds_and_refuses(node: Node) -> bool:
    holds = [link.holds for link in node.inlets]
    return any(holds) and (node.source is not None or not all(holds))


class _Balance:
    """Compares what each chain is offered with what its senders' chains send."""

    def __init__(self, nodes: list[Node]) -> None:
        number = {node: k for k, node in enumerate(nodes)}
        links = [link for node in nodes for link in node.inlets]
        self.receivers = np.array([number[link.receiver] for link in links], dtype=np.intp)
        self.senders = np.array([number[link.sender] for link in links], dtype=np.intp)
        self.kinds = np.array([REFUSED if link.overflow else FLOW for link in links], dtype=np.intp)
        self.shares = np.array([link.onward_share for link in links])
        self.sources = np.array([node.source_rate - node.source_excess for node in nodes])
        self.mixed = np.array(list(map(_holds_and_refuses, nodes)))

    def worst(self, readings: Array, *, tilted: bool) -> float:
        """The largest relative gap. A tilt that is there to stay does not count."""
        sent = self.shares * readings[self.senders, self.kinds]
        sent = np.bincount(self.receivers, sent, len(readings)) + self.sources * readings[:, PACE]
        # A flood of refused jobs must not hide a gap in the flow of those that are held.
        scale = np.where(self.mixed, np.minimum(sent, readings[:, FLOW]), sent)
        gaps = np.abs(readings[:, OFFERED] - sent) / (scale + _FAINT * readings[:, FLOW].max())
        return max(float(gaps.max()) - tilted * abs(readings[0, TILT] - 1), 0.0)


class Iteration:
    """The chains of one network. ``sweeps`` and ``residual`` are for the result."""

    def __init__(
        self,
        nodes: list[Node],
        population: int | None,
        tol: float,
        max_iter: int,
        kept: Structures | None = None,
        stage: Stage = STAGES[0],
    ) -> None:
        self._kept = kept or Structures()
        self.nodes, self.population, self.tol, self.max_iter = nodes, population, tol, max_iter
        self.lines, self.balance = Lines(nodes), _Balance(nodes)
        self._order = np.array(_down_the_flow(nodes) + list(range(len(nodes) - 2, 0, -1)), np.intp)
        self.sweeps, self.residual, self._spent = 0, 0.0, 0.0
        later = STAGES[STAGES.index(stage) + 1 :]
        later = tuple(each for each in later if each.step < 1 or self.lines.any_long)
        self.stage, self._stages = stage, itertools.chain(later, itertools.cycle(STAGES[-2:]))
        self.coarse = stage.coarse
        """Whether it has had to fall back on small chains, which are solved exactly."""
        self._assemble()

    def _assemble(self) -> None:
        closed = self.population is not None
        while True:
            try:
                self.assembly = Assembly(self.nodes, self._kept, closed=closed, exact=self.coarse)
                break
            except TooDetailed as error:
                count_inlets(error.args[0])
        self.sweeper = Sweeper(self.assembly.chains, self.lines.before, self.lines.after)
        self.readings = self.sweeper.readings
        chains = self.assembly.chains
        cubes = {shape: shape.widths() ** 3.0 for shape in {c.shape for c in chains}}
        totals = {shape: float(each.sum()) for shape, each in cubes.items()}
        works = [
            totals[c.shape] + (_FOLDING * cubes[c.shape][c.fold_level] if c.fold_level >= 0 else 0)
            for c in chains
        ]
        self._work = sum(work for work in works if work > _LARGE_CHAIN)
        self._largest = works.index(max(works))

    def _spend(self) -> None:
        self._spent += self._work
        if self._spent > MAX_SWEPT_WORK:
            name, shape = self.nodes[self._largest].name, self.assembly.chains[self._largest].shape
            raise UnsupportedError(
                f"blocking cannot take this model: station {name!r} has {shape.widths().max():,} "
                "states for each number of jobs, too many for the sweeps it needs; use simulate"
            )

    @property
    def _too_dear(self) -> bool:
        return self._spent > _DETAILED_WORK and not self.coarse

    def settle(self) -> None:
        """From nothing. Pools that are too small grow, and then it starts again."""
        while True:
            if not self._attempt(fresh=True):
                self.stage = next(s for s in self._stages if s.coarse or not self._too_dear)
                if self.stage.coarse and not self.coarse:
                    choose_detail(self.nodes, _COARSE_MOVES)
                    self.coarse = True
            elif not len(crowded := np.flatnonzero(self.readings[:, CROWDED] > _CROWDED)):
                return
            else:
                for node in _with_counted_neighbours([self.nodes[k] for k in crowded]):
                    node.most_pooled *= 2
            self._assemble()

    def resume(self, solution: Solution) -> bool:
        """From the solution of a like network. If that fails, all is as it was before."""
        if solution.names != [node.name for node in self.nodes]:
            return False
        changed = {self.nodes[k] for k in self.assembly.adopt(solution)}
        links = [link for node in changed for link in node.inlets + node.outlets]
        near = {end for link in links for end in (link.sender, link.receiver)}
        order = np.flatnonzero([node in near for node in self.nodes])
        self.readings[:] = solution.readings
        self.readings[:, LOAD] = 0
        with contextlib.suppress(FloatingPointError, Unsettled):
            for _ in range(_LOCAL_SWEEPS):
                self.sweeper.sweep(np.append(order, order[-2:0:-1]), self.tol, _MOST_CYCLES, 1.0)
            if self._attempt(fresh=False) and self.readings[:, CROWDED].max() <= _CROWDED:
                return True
        self.sweeps = 0
        self._assemble()
        return False

    def resettle(self, pace: float) -> None:
        """From the present tables, with the sources at this pace, and less closely."""
        self.readings[:, PACE] = pace
        while not self._attempt(fresh=False):
            self.stage = next(self._stages)

    def _sweep(self, accuracy: float, step: float, calm: float) -> Array:
        """There and back. Gives each node's relative change in its mean number of jobs."""
        before, order = self.readings[:, MEAN_JOBS].copy(), self._order
        self.sweeps += 1
        self._spend()
        accuracy *= _DELICATE if self.lines.delicate else 1
        try:
            self.sweeper.sweep(order, _INNER_TOLERANCE * accuracy, _MOST_CYCLES, step, calm)
        except FloatingPointError as error:
            raise Unsettled(self.nodes[error.args[0]], "has no steady state") from None
        jobs = self.readings[:, MEAN_JOBS]
        return np.abs(jobs - before) / (jobs + 1e-3)

    def _attempt(self, *, fresh: bool) -> bool:
        """Whether it settles, or finds a pool that is too small, before progress stops."""
        readings, closed = self.readings, self.population is not None
        control = None
        if self.population:
            control = _Population(self.nodes, self.population, self.stage.step)
        tables, tol = self.assembly.tables.reshape(2, -1)[0], self.tol * (1 if fresh else _LOOSER)
        anderson, residual, least, stuck = Anderson(), 1.0 if fresh else _NEAR, math.inf, 0
        self.lines.begin(readings, steering=not closed, bold=self.stage.bold, fresh=fresh)
        for sweep in itertools.count():
            # Steered lines need no copy of the tables, which may be very large.
            steered = self.lines.steering and not self.stage.on_tables
            point, before = tables if steered else tables.copy(), readings.copy()
            step = 1.0 if fresh and not sweep else self.stage.step
            calm = min(residual, _MOST_CALM) * _WAKING**stuck * (self.stage.step == 1)
            drifts = self._sweep(min(residual, 1), 1.0 if self.stage.on_tables else step, calm)
            change = self.balance.worst(readings, tilted=closed)
            residual = max(change, drifts.max() / _DRIFT / step, self.lines.imbalance(readings))
            applied = readings.copy()
            residual = max(residual, control(readings) if control else 0.0)
            steady = fresh and (drifts.max() < _NEAR * step or stuck * step > _PATIENCE / 2)
            if residual < tol + self.lines.slack or (
                steady and readings[:, CROWDED].max() > _CROWDED
            ):
                readings[:], self.residual = applied, residual if fresh else self.residual
                return True
            if self.sweeps >= self.max_iter:
                how = f"still changes by {residual:.2g} after {self.sweeps} sweeps"
                raise Unsettled(self.nodes[int(drifts.argmax())], how)
            least, stuck = (residual, 0) if residual < 0.8 * least else (least, stuck + 1)
            patience = _PATIENCE * (1 + (self.lines.steering or (closed and least < _NEAR)))
            if stuck * self.stage.step > patience / (1 + 2 * (fresh and self._too_dear)):
                break
            if self.stage.on_tables:
                tables += (1 - step) * (point - tables)
            if (
                (sweep >= _UNSTEERED_SWEEPS or not fresh)
                and not self.lines.steer(readings, before)
                and not steered
                and residual < _NEAR
            ):
                self._extrapolate(anderson, point, before)
        return False

    def _extrapolate(self, anderson: Anderson, point: Array, before: Array) -> None:
        """Not after short steps of the chains, which then hold more than their tables."""
        if self.stage.step < 1 and not self.stage.on_tables:
            return
        tables, weights = self.assembly.tables.reshape(2, -1)
        closed = self.population is not None
        tilts = (before[0, TILT], self.readings[0, TILT], float(closed))
        proposal = anderson.propose(*map(np.append, (point, tables, weights), tilts))
        np.clip(proposal[:-1], tables / 2, tables * 2, out=tables)
        if closed:
            self.readings[:, TILT] = min(max(proposal[-1], 1 - _LARGEST_TILT), 1 + _LARGEST_TILT)
