"""The stages of a search: a start, a method, improvement, and for small problems a proof."""

import dataclasses
import math

import numpy as np

from qcore._checks import Array
from qcore.analysis.ctmc import exact
from qcore.analysis.methods import METHODS, options_of, refusal
from qcore.errors import InfeasibleError, QcoreError, UnsupportedError
from qcore.network import Result
from qcore.network.features import obstacles
from qcore.network.model import graph_of
from qcore.studies.optimize import starts
from qcore.studies.optimize.descent import Descent
from qcore.studies.optimize.gain import EXACT_METHODS
from qcore.studies.optimize.rounds import Rounds, suits_a_sketch
from qcore.studies.optimize.sketch import line_of
from qcore.studies.optimize.trials import Runner, Solver, Trial, Trials
from qcore.studies.verification import SIMULATION

EXHAUSTIVE, LOCAL, UNFINISHED = "exhaustive", "local", "unfinished"
# Without a sketch every round solves each variable's moves.
MAX_UNSKETCHED = 2_000
# With more variables than the first, a sketch leads. Up to the second, the local search follows.
_SKETCHED, _DESCENDED = 10, 40
# The search is misled if its readings are off the plain ones by this share.
_MISLEADING, _MOST_CONFIRMATIONS, _TINY = 0.05, 6, 1e-100
# The share by which each method's answers may be off for want of iterations.
_NOISE = {"jackson": 1e-10, "mva": 1e-10, "exact": 1e-9, "blocking": 5e-5}
_USUAL_NOISE, _SIMULATED_NOISE, _SEARCH_TOL = 1e-6, 1e-3, 1e-4
# After a sketch, a smaller gain does not repay another round of blocking solves.
_WORTH_A_ROUND = 3e-4
# Chains, as multiples of the largest that ``auto`` solves. Up to the first the search goes on by
# the exact chain, and up to the second that chooses among the best few.
_SEARCHED_EXACTLY, _JUDGED_EXACTLY, _FINALISTS = 5, 40, 4
# The most designs that are all tried, by such a multiple; and by any other method.
_MOST_DESIGNS = ((0.1, 1_000), (1, 300), (_SEARCHED_EXACTLY, 60))
_MOST_BY_PRODUCT_FORM, _MOST_OTHERWISE = 2_000, 120


class Search:
    """``trials`` is the record of the latest stage, and ``plain`` solves as the caller would."""

    def __init__(self, solver: Solver, runner: Runner) -> None:
        self.space, self.goal, self.asked, self.runner = solver.space, solver.goal, solver, runner
        self.simulated = solver.method == SIMULATION or solver.options.get("precision") is not None
        self.trials = Trials(dataclasses.replace(solver, rough=not self.simulated), runner)
        self.plain, self.stages = solver, [self.trials]
        self.confirmed: Trials | None = None
        self.baseline: Trial | None = None
        self.optimality = UNFINISHED
        self.free = int((self.space.low < self.space.high).sum())
        self.sketched = not self.simulated and self.free > _SKETCHED and suits_a_sketch(self.trials)
        if self.free > MAX_UNSKETCHED and not self.sketched:
            raise UnsupportedError(
                f"{self.free:,} values are varied; with this model and these measures each costs "
                f"solves of its own, and the limit is {MAX_UNSKETCHED:,}"
            )

    def best_so_far(self) -> Trial | None:
        """The latest stage's best; an earlier one's if only that meets the targets."""
        leaders = [ranked[0] for stage in reversed(self.stages) if (ranked := stage.ranked())]
        return min(leaders, key=lambda trial: not trial.feasible, default=None)

    def result(self, design: Array) -> Result:
        """As the caller would get it from the method."""
        known = self.confirmed and self.confirmed.whole(design)[1]
        return known or self.plain.result(design)

    def run(self) -> Trial:
        best, choosing = self._start(), self.asked.method == "auto" and not self.simulated
        for _ in range(2):
            if choosing:
                self.plain = self._by(self._common_method(best))
            best, settled = self._improve(self._enter(self._searching(), [best]), near=False)
            # It begins again if it has reached designs that the method had to leave to another.
            if not choosing or best.method == self.plain.method:
                break
        if choosing and self._is_approximate(best):
            best, settled = self._finish_exactly(best, settled)
        best, complete = self._enumerate(best)
        best, complete = self._confirm(best, complete)
        if not best.feasible:
            raise self._infeasible(best, complete)
        self.optimality = EXHAUSTIVE if complete else LOCAL if settled else UNFINISHED
        return best

    def _start(self) -> Trial:
        """The best of some plain designs. The first that has an answer is the baseline."""
        space, trials, given = self.space, self.trials, starts.as_given(self.space)
        found = [] if given is None else [trials.one(given)]
        for family in (starts.evenly(space), *starts.by_load(trials)):
            if self.goal.of_cost or not len(space.budgets):
                found.append(starts.just_enough(trials, family))
            else:
                found.append(trials.one(starts.spending(space, family)))
        for rescue in (starts.stabilised, starts.scanned):
            if not trials.ranked():
                found.append(rescue(trials, found[-1]))
        if not (ranked := trials.ranked()):
            raise self._no_answer(found[-1])
        solved = (
            t for t in found if t.readings is not None and (t.feasible or not self.goal.of_cost)
        )
        self.baseline = next(solved, ranked[0])
        return ranked[0]

    def _common_method(self, best: Trial) -> str:
        """An exact method suits only some designs, so any other that ``auto`` has needed leads."""
        approximate = filter(self._is_approximate, self.trials.ranked()[:_FINALISTS])
        return str(next(approximate, best).method)

    def _by(self, method: str, patience: float = 2 * _SEARCHED_EXACTLY) -> Solver:
        """With those of the options for ``auto`` that the method has."""
        given = self.asked.options
        options = {key: value for key, value in given.items() if key in options_of(method)}
        solver = dataclasses.replace(self.asked, method=method, options=options, spare=given)
        return dataclasses.replace(solver, patience=patience) if method == "exact" else solver

    def _searching(self) -> Solver:
        solver = dataclasses.replace(self.plain, rough=not self.simulated)
        if solver.method != "blocking" or self.simulated or self.free > _DESCENDED:
            return solver
        return dataclasses.replace(solver, options={"tol": _SEARCH_TOL} | solver.options, warm=True)

    def _enter(self, solver: Solver, candidates: list[Trial]) -> Trial:
        """Goes on with another solver, from the best of these, unless it can solve none."""
        trials = Trials(solver, self.runner)
        self.stages.append(trials)
        trials.many(trial.design for trial in candidates)
        if not (ranked := trials.ranked()):
            self.plain = self.asked
            return candidates[0]
        self.trials = trials
        return ranked[0]

    def _improve(self, best: Trial, *, near: bool) -> tuple[Trial, bool]:
        trials = self.trials
        if self.sketched:
            best, near = Rounds(trials, near=near).run(best), True
            if self.free > _DESCENDED:
                return best, True
        noise = _NOISE.get(trials.solver.method, _USUAL_NOISE)
        if self.sketched and trials.solver.method == "blocking":
            noise = _WORTH_A_ROUND
        descent = Descent(trials, best, _SIMULATED_NOISE if self.simulated else noise)
        settled = descent.run(near=near)
        return descent.centre, settled

    def _is_approximate(self, best: Trial) -> bool:
        return best.method not in EXACT_METHODS

    def fits_exactly(self, design: Array, patience: float = _JUDGED_EXACTLY) -> bool:
        graph = graph_of(self.space.network(design))
        if obstacles(graph, METHODS["exact"].features):
            return False
        return exact.preferred(graph, patience) and refusal("exact", graph) is None

    def _finish_exactly(self, best: Trial, settled: bool) -> tuple[Trial, bool]:
        if not self.fits_exactly(best.design):
            return best, settled
        ranked = self.trials.ranked()
        finalists = [
            t for t in ranked[:_FINALISTS] if self.fits_exactly(t.design, 2 * _JUDGED_EXACTLY)
        ]
        self.plain = self._by("exact", 2 * _JUDGED_EXACTLY)
        best = self._enter(self.plain, [best, *finalists])
        if best.feasible and not self.fits_exactly(best.design, _SEARCHED_EXACTLY):
            return best, settled
        return self._improve(best, near=True)

    def _most_designs(self, best: Trial) -> int:
        if best.method == "exact":
            return next((n for size, n in _MOST_DESIGNS if self.fits_exactly(best.design, size)), 1)
        if self.simulated or len(self.space.base.stations) > _SKETCHED:
            return 1
        return _MOST_OTHERWISE if self._is_approximate(best) else _MOST_BY_PRODUCT_FORM

    def _enumerate(self, best: Trial) -> tuple[Trial, bool]:
        """Tries every design that could be better, if there are few. It says whether it did."""
        full = self._rises(best.design)
        while True:
            cap = self.space.cost(best.design) if self.goal.of_cost and best.feasible else math.inf
            designs = self.space.designs(self._most_designs(best), cheaper_than=cap, full=full)
            if designs is None:
                return best, False
            failed = [trial for trial in self.trials.many(designs) if trial.error]
            best = self.trials.ranked()[0]
            # A full design that meets the targets leaves open whether a part of it would.
            cheaper = self.goal.of_cost and best.feasible and self.space.cost(best.design) < cap
            if not (full and cheaper):
                return best, all(map(self.trials.is_ruled_out, failed))

    def _rises(self, design: Array) -> bool:
        """Whether only the throughput of a saturated line of single servers counts.

        No departure from such a line comes later for a larger buffer or a faster service.
        """
        goal, graph = self.goal, graph_of(self.space.network(design))
        wanted = all(m.key == "throughput" for m in goal.measures) and (
            goal.of_cost or goal.sign < 0
        )
        if not wanted or any(each.upper for each in goal.targets):
            return False
        line, failing = line_of(graph), [s.failures for s in graph.stations if s.failures]
        if line is None or not graph.stations[line[0]].saturated or any(f.always for f in failing):
            return False
        helps = (
            v.parameter.key == "capacity" or (v.is_rate and not failing)
            for v in self.space.variables
        )
        return all(helps) and all(station.servers == 1 for station in graph.stations)

    def _confirm(self, best: Trial, complete: bool) -> tuple[Trial, bool]:
        """The targets must hold in a plain solve too: from nothing, with small losses refined.

        Those are dear, so the search goes on as before, with its readings scaled to the plain ones.
        """
        searching, plain = self.trials.solver, Trials(self.plain, self.runner)
        if best.method not in ("multiscale", "blocking") or not (searching.warm or searching.rough):
            return best, complete
        self.confirmed, factors = plain, np.ones(len(self.goal.measures))
        sides = np.append(np.zeros(len(self.goal.objective)), np.sign(self.goal.scales))
        for attempt in range(_MOST_CONFIRMATIONS):
            true = plain.whole(best.design)[0]
            if true.readings is None or best.readings is None:
                break
            change = np.log((true.readings + _TINY) / (best.readings + _TINY))
            # A target's measure matters only near its bound.
            nearest = np.maximum(*map(self.goal.excess, (true.readings, best.readings)))
            matters = np.append(np.ones(len(self.goal.objective), dtype=bool), nearest > -0.5)
            misled = bool((np.abs(change[matters]) > _MISLEADING).any())
            if misled and self.free <= _SKETCHED:
                return self._enumerate(self._improve(self._enter(self.plain, [best]), near=True)[0])
            if not best.feasible or (true.feasible and (attempt or not misled)):
                break
            factors = factors * np.exp(change + sides * attempt * np.abs(change).clip(1e-6, 0.1))
            best = self._enter(dataclasses.replace(searching, factors=factors), [best])
            best, complete = self._improve(best, near=True)[0], False
        return next(iter(plain.ranked()), best), complete

    def _infeasible(self, nearest: Trial, complete: bool) -> InfeasibleError:
        assert nearest.readings is not None
        limits = "the budget" if len(self.space.budgets) else "the bounds"
        verdict = (
            f"no design within {limits} meets" if complete else "no design was found that meets"
        )
        values = [f"{name} = {x:.6g}" for name, x in self.space.values(nearest.design).items()]
        return InfeasibleError(
            f"{verdict} the targets; in the nearest, which costs "
            f"{self.space.cost(nearest.design):.10g}, "
            f"{self.goal.shortfall(nearest.readings, self.space.base)} "
            f"({', '.join(values[:6])}{', …' * (len(values) > 6)})"
        )

    def _no_answer(self, nearest: Trial) -> QcoreError:
        assert nearest.error is not None
        if not self.trials.is_ruled_out(nearest):
            return nearest.error
        valid = self.space.is_model(nearest.design)
        lacking = "has a steady state" if valid else "makes a valid model"
        return InfeasibleError(
            f"no design was found that {lacking}; in the nearest, which costs "
            f"{self.space.cost(nearest.design):.10g}, {nearest.error}"
        )
