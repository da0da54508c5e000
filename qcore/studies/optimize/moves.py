"""Small changes to a design, and the set of them that promises most if their effects add up."""

import itertools
from collections.abc import Container, Iterator

import numpy as np

from qcore._checks import Array
from qcore.studies.optimize.space import Space
from qcore.studies.optimize.trials import Trial, Trials

# The weight of a tiebreak, and the share of the best set's promise that is not worth proving.
_TIEBREAK, _GAP, _MOST_NODES = 1e-3, 1e-3, 200
_LARGEST_EFFECT, _LONGEST_STRIDE = 1e6, 16

Way = tuple[int, bool]
"""A group of variables, and whether it goes up."""


def steps_costing(space: Space, design: Array, quantum: float) -> Array:
    """For each variable a step of about this cost, so that one can pay for another."""
    steps = quantum / np.where(space.costs, space.costs, space.costs.max() or 1)
    whole = np.maximum(np.floor(steps / np.where(space.unit, space.unit, 1) + 1e-9), 1)
    most = np.where(design, np.abs(design), space.high) / 2
    return np.where(space.unit, whole * space.unit, np.minimum(steps, most))


def strides(space: Space) -> list[list[int]]:
    """For each variable, the numbers of steps that may pay for one step of a dearer one."""
    prices = space.costs * space.unit
    ratios = np.minimum(prices.max() / np.where(prices, prices, np.inf), _LONGEST_STRIDE)
    return [[n for n in (1, 2, 3, 5, 8, 16) if n == 1 or n < 1.5 * ratio] for ratio in ratios]


def _groups(space: Space) -> list[list[int]]:
    """A station's servers and capacity move together; every other variable moves alone."""
    pairs = np.column_stack([space.servers, space.capacities]).tolist()
    paired = {k for pair in pairs for k in pair}
    return pairs + [[k] for k in range(len(space)) if k not in paired]


def _neighbours(
    space: Space, design: Array, steps: Array, lengths: list[list[int]] | None
) -> Iterator[tuple[int, Array]]:
    for number, group in enumerate(_groups(space)):
        counts = [lengths[k] if lengths else [1] for k in group]
        seen = {design[group].tobytes()}
        for taken in itertools.product(*([0, *ns, *(-n for n in ns)] for ns in counts)):
            if not lengths and min(taken) < 0 < max(taken):
                continue
            moved = design.copy()
            moved[group] += np.multiply(taken, steps[group])
            moved = space.nearest(moved)
            if (key := moved[group].tobytes()) not in seen:
                seen.add(key)
                yield number, moved


class Moves:
    """Each has been tried alone. A set takes at most one of each group, or a part of a real one."""

    def __init__(
        self,
        trials: Trials,
        centre: Trial,
        steps: Array,
        lengths: list[list[int]] | None = None,
        among: Container[Way] | None = None,
    ) -> None:
        assert centre.readings is not None
        self.space, self.goal, self.centre = trials.space, trials.goal, centre
        self.readings = centre.readings
        moves = list(_neighbours(self.space, centre.design, steps, lengths))
        if among is not None:
            moves = [
                (k, moved) for k, moved in moves if (k, (moved > centre.design).any()) in among
            ]
        tried = zip(moves, trials.many(design for _, design in moves), strict=True)
        solved = [(group, trial) for (group, _), trial in tried if trial.readings is not None]
        self.groups = np.array([group for group, _ in solved], dtype=np.intp)
        self.trials = [trial for _, trial in solved]
        shape = len(solved), -1 if solved else 0
        self.shifts = np.reshape([t.design - centre.design for t in self.trials], shape)
        self.effects = np.reshape([t.readings - self.readings for t in self.trials], shape)  # type: ignore[operator]

    def design(self, shares: Array) -> Array:
        return self.space.nearest(self.centre.design + shares @ self.shifts)

    def shortlist(self, share: float) -> set[Way]:
        """Those ways up that do most for their cost, and those down that do least harm for it."""
        goal, ups = self.goal, self.shifts.max(axis=1) > 0
        count = len(goal.objective)
        harms = self.effects[:, count:] * goal.scales
        harms = harms[:, goal.excess(self.readings) > -0.5].sum(axis=1)
        if count and self.centre.feasible:
            harms = goal.sign * self.effects[:, :count].sum(axis=1)
        order = np.argsort(
            harms / np.abs(self.shifts @ self.space.costs).clip(1e-300), kind="stable"
        )
        sides = ((up, order[ups[order] == up]) for up in (True, False))
        return {(self.groups[k], up) for up, side in sides for k in side[: int(share * len(side))]}

    def _objective(self) -> tuple[Array, Array, Array]:
        """The levels and slopes of lines, of which the highest counts; and a tiebreak's."""
        goal, count = self.goal, len(self.goal.objective)
        if goal.of_cost:
            worst = int(goal.excess(self.readings).argmax())
            slopes, levels = (self.shifts @ self.space.costs)[None], np.zeros(1)
            tiebreak = self.effects[:, worst] * goal.scales[worst]
        else:
            slopes, levels = (
                goal.sign * self.effects[:, :count].T,
                goal.sign * self.readings[:count],
            )
            tiebreak = slopes.sum(axis=0)
        unit = np.abs(slopes).max() or 1.0
        tiebreak = _TIEBREAK * tiebreak / (np.abs(tiebreak).max() or 1.0)
        return np.maximum((levels - levels.max()) / unit, -_LARGEST_EFFECT), slopes / unit, tiebreak

    def best_set(self, most: int, margins: Array | float = 0.0) -> Array | None:
        """The share taken of each move, in a set of at most so many: a mixed-integer program.

        The targets must hold with these ``margins``. While some are missed, only that counts.
        """
        from scipy import sparse
        from scipy.optimize import Bounds, LinearConstraint, milp

        space, goal, count = self.space, self.goal, len(self.trials)
        if not count:
            return None
        excess = goal.excess(self.readings) + margins
        scale = np.maximum(excess, 1)
        effects = (self.effects[:, len(goal.objective) :] * goal.scales / scale).T
        # Each row gets a unit of its own, or the solver's tolerance would swallow small steps.
        effects = effects.clip(-_LARGEST_EFFECT, _LARGEST_EFFECT)
        units = np.abs(effects).max(axis=1, initial=0).clip(1e-12, 1)
        charges = space.charges @ self.shifts.T
        prices = np.abs(charges).max(axis=1, initial=0).clip(1e-300)
        levels, slopes, tiebreak = self._objective()
        # After the moves come the level of the objective, and each target's excess.
        rows = sparse.bmat(
            [
                [sparse.coo_array((np.ones(count), (self.groups, np.arange(count)))), None, None],
                [
                    sparse.coo_array(np.vstack([np.ones(count), charges / prices[:, None]])),
                    None,
                    None,
                ],
                [sparse.coo_array(slopes), sparse.coo_array(-np.ones((len(slopes), 1))), None],
                [
                    sparse.coo_array(effects / units[:, None]),
                    None,
                    -sparse.diags(np.ones(len(units))),
                ],
            ],
            format="csc",
        )
        limits = [
            np.ones(self.groups.max() + 1),
            np.append(most, space.slack(self.centre.design) / prices),
            -levels,
            -excess / scale / units,
        ]
        missed = not self.centre.feasible
        weights = np.concatenate([tiebreak, [1], np.zeros(len(units))])
        if missed:
            weights = np.concatenate([np.zeros(count), [_TIEBREAK**2], units / units.max()])
        whole = (self.shifts[:, space.unit > 0] != 0).any(axis=1)
        highest = np.full(len(units), np.inf if missed else 0)
        found = milp(
            weights,
            constraints=LinearConstraint(rows, ub=np.concatenate(limits)),
            integrality=np.append(whole, np.zeros(1 + len(units))),
            bounds=Bounds(
                np.concatenate([np.zeros(count), [-np.inf], np.zeros(len(units))]),
                np.concatenate([np.ones(count), [np.inf], highest]),
            ),
            options={"mip_rel_gap": _GAP, "node_limit": _MOST_NODES, "presolve": False},
        )
        if found.x is None:
            return None
        shares = np.where(whole, found.x[:count].round(), found.x[:count].clip(0, 1))
        return shares if shares.max() > 1e-6 else None

    def exchanges(self, most: int) -> list[Array]:
        """Designs with one value raised and another lowered, the most promising first."""
        space, goal = self.space, self.goal
        if not self.trials:
            return []
        whole = (self.shifts[:, space.unit > 0] != 0).any(axis=1)
        prices = self.shifts @ space.costs
        alone = [trial.score[::2] if goal.of_cost else trial.score for trial in self.trials]
        ranked = sorted(np.flatnonzero(whole), key=alone.__getitem__)
        ups = [k for k in ranked if self.shifts[k].sum() > 0][:most]
        downs = [k for k in ranked if self.shifts[k].sum() < 0][:most]
        found = []
        for up, down in itertools.product(ups, downs):
            dearer = goal.of_cost and self.centre.feasible and prices[up] + prices[down] > 0
            if self.groups[up] != self.groups[down] and not dearer:
                design = self.centre.design + self.shifts[up] + self.shifts[down]
                if space.affords(design):
                    readings = self.readings + self.effects[up] + self.effects[down]
                    found.append((goal.score(readings, space.cost(design)), up, down))
        pairs = sorted(found)[:most]
        shifts = (self.shifts[up] + self.shifts[down] for _, up, down in pairs)
        return [space.nearest(self.centre.design + shift) for shift in shifts]
