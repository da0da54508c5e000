"""The search among many variables: a sketch proposes, and the method decides.

The sketch is fitted anew to each design that is found better. That takes a few solves, however
many stations there are.
"""

import numpy as np

from qcore._checks import Array
from qcore.network.model import graph_of
from qcore.studies.optimize.goal import improves
from qcore.studies.optimize.greedy import filled
from qcore.studies.optimize.pricing import priced
from qcore.studies.optimize.sketch import can_sketch
from qcore.studies.optimize.surrogate import Surrogate
from qcore.studies.optimize.trials import Trial, Trials

# No round begins after so many rounds, solves, or solutions of sketches.
_MOST_ROUNDS, _MOST_SOLVES, _MOST_SETTLED = 24, 80, 2500
# The share by which each value may fall in the first round, and the least for a real one.
_FIRST_REACH, _LEAST_REACH = 0.5, 0.02
# That is so many steps, and a value may rise by so many times as much.
_STEPS, _RISE = 4, 3
# A round that gains less than this share counts as a failure.
_WORTHWHILE = 1e-5
_MOST_REPAIRS = 4


def suits_a_sketch(trials: Trials) -> bool:
    space = trials.space
    known = all(v.is_rate or v.parameter.key in ("capacity", "servers") for v in space.variables)
    if not known or not space.is_model(space.low):
        return False
    return can_sketch(graph_of(space.network(space.low)), trials.goal.measures)


class Rounds:
    """The trust region is a ``reach``, and at its smallest a ``share`` of the variables."""

    def __init__(self, trials: Trials, *, near: bool) -> None:
        self.trials, self.space = trials, trials.space
        self.reach, self.share = _FIRST_REACH / (8 if near else 1), 1.0
        self.settled = 0

    def run(self, centre: Trial) -> Trial:
        """The best design that it finds."""
        model, before = None, self.trials.runner.solves
        for round_ in range(_MOST_ROUNDS):
            if self.trials.runner.solves - before > _MOST_SOLVES or self.settled > _MOST_SETTLED:
                break
            if (model := model or self._fitted(centre)) is None:
                break
            trial = self._proposal(model, round_)
            if trial is not None and improves(trial.score, centre.score):
                worthwhile = improves(trial.score[:2], centre.score[:2], _WORTHWHILE)
                # Short moves are better judged by a sketch that was fitted with short steps.
                moved = np.abs(trial.design - centre.design) / self._depth(centre.design)
                centre, model = trial, None
                if worthwhile and moved.max() >= 0.5:
                    continue
            if not self._shrink(centre.design):
                break
        return centre

    def _shrink(self, design: Array) -> bool:
        least = np.where(self.space.unit, self.space.unit, _LEAST_REACH * design)
        if (design * self.reach > 1.01 * least).any():
            self.reach /= 2
        else:
            self.share /= 2
        return self.share > 0.2

    def _steps(self, design: Array) -> Array:
        unit, steps = self.space.unit, design * self.reach / _STEPS
        return np.where(unit, np.maximum(steps // np.where(unit, unit, 1), 1) * unit, steps)

    def _fitted(self, trial: Trial) -> Surrogate | None:
        trial, result = self.trials.whole(trial.design)
        if result is None:
            return None
        with np.errstate(all="ignore"):
            model = Surrogate(self.trials, trial, result, self._steps(trial.design))
        return model if model.sound else None

    def _depth(self, design: Array) -> Array:
        return np.maximum(design * self.reach, self.space.unit)

    def _proposal(self, model: Surrogate, round_: int) -> Trial | None:
        chosen = (np.arange(len(self.space)) * 0.618 + round_ * 0.382) % 1 < self.share
        depth, design = self._depth(model.centre) * chosen, None
        if not model.blocks and len(model.goal.objective) < 2:
            with np.errstate(all="ignore"):
                design = priced(model, depth)
        if design is None or not self.space.affords(design):
            design = self.space.nearest(model.centre - depth)
        trial = self._raised(model, design)
        # The sketch errs, so it may just miss a target. One that is fitted there errs less.
        for _ in range(_MOST_REPAIRS):
            if trial is None or trial.feasible or (nearer := self._fitted(trial)) is None:
                break
            if (repaired := self._raised(nearer, trial.design)) is None or repaired.error:
                break
            trial = repaired
        return trial

    def _raised(self, model: Surrogate, design: Array) -> Trial | None:
        """None if the sketch fails, or ends at a design that is known."""
        ceiling = np.minimum(model.centre + _RISE * self._depth(model.centre), self.space.high)
        steps = self._steps(model.centre)
        with np.errstate(all="ignore"):
            found = filled(model, design, steps, ceiling)
        self.settled, model.settled = self.settled + model.settled, 0
        if found is None or found.tobytes() in self.trials.known:
            return None
        return self.trials.whole(found)[0]
