"""A local search that assumes nothing about the model or the method.

Each round solves every move alone, and then tries the sets of moves that promise most, in a trust
region that limits their number. Steps shrink when no set helps.
"""

from collections.abc import Iterator

import numpy as np

from qcore._checks import Array
from qcore.studies.optimize.goal import improves
from qcore.studies.optimize.moves import Moves, steps_costing, strides
from qcore.studies.optimize.smooth import polished
from qcore.studies.optimize.trials import Trial, Trials

_MOST_ROUNDS = 200
# Among more than a few variables, this share of the moves is tried until it gives no more.
_FEW, _SHORTLISTED = 10, 0.4
# The last round tries all exchanges among up to eight variables, and else the most promising.
_ALL_EXCHANGES, _LIKELY_EXCHANGES = 56, 12
# Real values move in steps down to this share of themselves, and are then left to SLSQP.
_FINEST = 1 / 24
# Longer moves cost many solves, and are tried among up to so many variables.
_MOST_WITH_STRIDES = 40
# While targets are missed, a round must come nearer by this share; by more if no budget ends it.
_NEARER, _NEARER_AT_ANY_COST = 1e-4, 1e-2


class Descent:
    """``noise`` is the share by which the method's answers may be off for want of iterations."""

    def __init__(self, trials: Trials, start: Trial, noise: float) -> None:
        self.trials, self.space, self.centre, self.noise = trials, trials.space, start, noise
        self.free = self.space.low < self.space.high
        self.real = self.free & (self.space.unit == 0)

    def run(self, *, near: bool = False) -> bool:
        """Whether it ends at a local optimum. From ``near`` one it takes short steps only."""
        space = self.space
        if not self.free.any():
            return True
        above = (self.centre.design - space.low) * space.costs
        quantum = 0.0 if near else float(above[self.free].mean()) / 2
        likely = None
        for _ in range(_MOST_ROUNDS):
            self.centre = self.trials.centre_on(self.centre)
            finest = self._finest()
            quantum = max(quantum, finest)
            steps = steps_costing(space, self.centre.design, quantum)
            if likely and self._take_set(Moves(self.trials, self.centre, steps, among=likely)):
                continue
            moves, likely = Moves(self.trials, self.centre, steps), None
            if self._take_set(moves):
                likely = moves.shortlist(_SHORTLISTED) if self.free.sum() > _FEW else None
                continue
            if not np.array_equal(steps, steps_costing(space, self.centre.design, finest)):
                quantum /= 2 if quantum < 16 * finest else 4
            elif not self._last_resorts(moves, steps):
                return True
        return False

    def _finest(self) -> float:
        space = self.space
        sizes = np.where(
            self.real, _FINEST * np.maximum(self.centre.design, space.high / 1e9), space.unit
        )
        prices = (sizes * np.where(space.costs, space.costs, space.costs.max() or 1))[self.free]
        return float(prices.min())

    def _last_resorts(self, moves: Moves, steps: Array) -> bool:
        count = int(self.free.sum())
        most = _ALL_EXCHANGES if count * (count - 1) <= _ALL_EXCHANGES else _LIKELY_EXCHANGES
        if self._take(self.trials.many(moves.exchanges(most))):
            return True
        lengths = strides(self.space)
        uneven = count <= _MOST_WITH_STRIDES and max(map(len, lengths)) > 1
        if uneven and self._take_set(Moves(self.trials, self.centre, steps, lengths)):
            return True
        if not self.real.any():
            return False
        before = self.centre
        self._take([polished(self.trials, before, self.real, self.noise)])
        # Whole values may have a new best place only if the real ones have gone far.
        return bool((np.abs(self.centre.design - before.design) > steps / 2).any())

    def _take(self, tried: list[Trial]) -> bool:
        allowed = [trial for trial in tried if self.space.affords(trial.design)]
        best = min(allowed, key=lambda trial: trial.score, default=self.centre)
        share = self.noise
        if not self.centre.feasible:
            share = _NEARER if len(self.space.budgets) else _NEARER_AT_ANY_COST
        if moved := improves(best.score, self.centre.score, share):
            self.centre = best
        return moved

    def _take_set(self, moves: Moves) -> bool:
        before = self.centre.design
        for trial in self._sets(moves):
            if self._take([trial, *moves.trials]) and self.centre is trial:
                break
        if self.centre.design is before:
            return False
        while True:  # the same way again, twice as far each time
            further = self.space.nearest(2 * self.centre.design - before)
            if not (self.space.affords(further) and self._take([self.trials.one(further)])):
                return True

    def _sets(self, moves: Moves) -> Iterator[Trial]:
        """Ever smaller sets. One that misses a target is chosen again, with that much in hand."""
        goal, most = self.trials.goal, len(self.space)
        yield moves.centre
        while most > 1 and (shares := moves.best_set(most)) is not None:
            yield (trial := self._tried(moves, shares))
            if moves.centre.feasible and not trial.feasible and trial.readings is not None:
                promised = goal.excess(moves.readings + shares @ moves.effects)
                margins = 1.1 * np.maximum(goal.excess(trial.readings) - promised, 0)
                if (careful := moves.best_set(most, margins)) is not None:
                    yield self._tried(moves, careful)
            taken = min(int(np.ceil(shares.sum() - 1e-6)), most)
            most = taken - 1 if taken <= 4 else taken // 2

    def _tried(self, moves: Moves, shares: Array) -> Trial:
        return self.trials.one(self.space.trimmed(moves.design(shares)))
