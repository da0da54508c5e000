"""The best use of a budget, or the cheapest design that meets targets. See docs/optimize.md."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.analysis.methods import METHODS
from qcore.errors import ModelError, QcoreError, QcoreWarning
from qcore.network import Network, Result
from qcore.network.model import graph_of
from qcore.studies import executors, verification
from qcore.studies.optimize import gain
from qcore.studies.optimize.allocation import Allocation
from qcore.studies.optimize.goal import COST, Goal
from qcore.studies.optimize.search import EXHAUSTIVE, Search
from qcore.studies.optimize.space import Space
from qcore.studies.optimize.trials import Runner, Solver, Trial
from qcore.studies.optimize.variables import variables_of
from qcore.studies.progress import open_ended
from qcore.studies.sweep import MAX_SWEEP_WORKERS
from qcore.studies.verification import SIMULATION, Judge

__all__ = ["Allocation", "optimize"]

_OF_RUNS = ("seed", "max_completions")


def optimize(
    network: Network,
    vary: str | Sequence[str],
    *,
    budget: float | Mapping[str, float] | None = None,
    maximize: str | None = None,
    minimize: str | None = None,
    subject_to: str | Sequence[str] | None = None,
    costs: Mapping[str, float] | None = None,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    method: str = "auto",
    verify: bool = False,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Callable[[float], object] | bool | None = None,
    **options: Any,
) -> Allocation:
    """Find the capacities, servers or service rates that make the most of a budget.

    Parameters
    ----------
    network : Network
        The model, which is not changed.
    vary : str or list of str
        Parameters such as ``"m*.capacity"``, ``"*.servers"`` or ``"cpu.service.rate"``. Each
        station that a pattern names gets a value of its own.
    budget : float or mapping of str to float, optional
        The most that the design may cost. A mapping from patterns gives separate budgets.
    maximize, minimize : str
        One of them names a measure, such as ``"network.throughput"``; if it names several, the
        worst counts. ``minimize="cost"`` seeks the cheapest design that meets the targets.
    subject_to : str or list of str, optional
        Targets, such as ``"network.loss_probability<=0.01"``.
    costs : mapping of str to float, optional
        The price of one unit, by pattern; the default is 1. The cost is the sum over all values.
    bounds : mapping of str to tuple, optional
        ``(low, high)`` or ``(low, high, step)``, by pattern. Either end may be None.
    method : str, default "auto"
        One of the methods of `solve`, or ``"simulation"``.
    verify : bool, default False
        Whether to simulate the answer and the start, to check the targets and the gain.
    workers : int, default 1
        The processes that solve. Outside Linux, a script that uses several needs an
        ``if __name__ == "__main__":`` guard. The answer does not depend on it.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the solves, in place of ``workers``.
    progress : callable or bool, optional
        A function that is called with the share done. By default a terminal shows a bar; False
        hides it.
    **options
        Keywords of `solve`, such as ``effort`` and ``precision``. Simulations take ``precision``,
        ``max_completions`` and ``seed``.

    Returns
    -------
    Allocation
        The best design. After Ctrl-C it is the best so far, with ``complete`` false.

    Raises
    ------
    InfeasibleError
        If the budget is too small, or no design is found that meets the targets.
    ModelError
        If an argument is invalid, or nothing limits a parameter.

    See Also
    --------
    size, plot.allocation

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("a", arrivals={"rate": 1}, service={"rate": 0.4}, routes={"b": 1})
    >>> net.add_station("b", service={"rate": 2})
    >>> best = qc.optimize(net, "*.servers", budget=6, minimize="network.mean_response")
    >>> best.value, best.optimality
    ({'a.servers': 4, 'b.servers': 2}, 'proven')
    """
    graph_of(network)
    variables = variables_of(network, vary, costs, bounds)
    goal = Goal(network, maximize, minimize, subject_to)
    check.choice(method, "method", ("auto", *METHODS, SIMULATION))
    check.flag(verify, "verify")
    workers, executor = executors.checked(workers, executor, MAX_SWEEP_WORKERS)
    space = Space(network, variables, budget)
    for each, charged in zip(variables, space.charges.sum(axis=0), strict=True):
        if not (charged or each.bounded or goal.targets):
            raise ModelError(f"nothing limits {each.name}; give a budget, bounds or subject_to")
    options, judge = verification.shared_options(method, options), None
    if verify:
        own = {key: x for key, x in options.items() if key in (*_OF_RUNS, "precision")}
        judge = Judge(
            goal.targets, verification.shared_options(SIMULATION, own) | {"workers": workers}
        )
        if method != SIMULATION and options.get("precision") is None:
            options = {key: x for key, x in options.items() if key not in _OF_RUNS}

    with ExitStack() as stack, verification.advising():
        report, finish = open_ended(progress, 40 + 6 * min(len(space), 30), stack)
        search = Search(Solver(space, goal, method, options), Runner(workers, executor, report))
        try:
            answer = _answer(search, best := search.run(), complete=True)
            finish()
        except KeyboardInterrupt:
            if (found := search.best_so_far()) is None:
                raise
            answer = _answer(search, best := found, complete=False)
    if judge is not None and answer.complete:
        try:
            answer = _verified(answer, search, best.design, judge)
        except KeyboardInterrupt:
            answer = dataclasses.replace(answer, complete=False)
    if not answer.complete:
        note = f"interrupted after {answer.solves:,} solves; this is the best design so far"
        warnings.warn(note, QcoreWarning, stacklevel=2)
    inside = verification.inside_warnings(goal.targets, answer.verification or answer.result)
    return dataclasses.replace(answer, warnings=tuple(dict.fromkeys([*inside, *answer.warnings])))


def _baseline(search: Search, design: Array) -> Array:
    return design if search.baseline is None else search.baseline.design


def _gain(search: Search, design: Array, result: Result) -> gain.Gain:
    space, goal, start = search.space, search.goal, _baseline(search, design)
    if goal.of_cost or np.array_equal(start, design):
        return gain.Gain(*[space.cost(start) - space.cost(design)] * 3)
    solver = search.plain
    if result.method == "exact" and solver.spare is not None and not search.fits_exactly(start):
        solver = search.asked  # both by one method, whose errors then cancel
        solver = dataclasses.replace(
            solver, method=solver.result(start).method, spare=solver.options
        )
        result = solver.result(design)
    try:
        return gain.analysed(goal, solver.result(start), result)
    except QcoreError:
        return gain.analysed(goal, search.asked.result(start), result)


def _answer(search: Search, best: Trial, *, complete: bool) -> Allocation:
    space, goal, design = search.space, search.goal, best.design
    result, names = search.result(design), space.base.stations
    readings, notes = goal.read(result), list[str]()
    achieved = {COST: space.cost(design)} if goal.of_cost else {}
    if not goal.of_cost:
        worst = int((goal.sign * readings[: len(goal.objective)]).argmax())
        achieved[goal.objective[worst].name_among(names)] = float(readings[worst])
        notes += goal.objective[worst].caveats(result)
    for target in goal.targets:
        reading, measure = target.worst(result)
        achieved[measure.name_among(names)] = reading
        notes += measure.caveats(result)
    if goal.violation(readings):
        notes.append(f"the targets are not met yet: {goal.shortfall(readings, space.base)}")
    methods = sorted({trial.method for trial in search.trials.known.values() if trial.method})
    if complete and len(methods) > 1 and not search.simulated:
        notes.append(f"no one method could take every design; the search used {', '.join(methods)}")
    varied = {(each.station, each.parameter.key) for each in space.variables}
    for each, value in zip(space.variables, design, strict=True):
        if (each.station, "capacity") not in varied:
            notes += each.parameter.notes(space.base)
        if value == each.high > each.low and not each.bounded:
            notes.append(f"{each.name} is at its default limit, {each.high:g}; bounds can raise it")
    exact = len(methods) == 1 and gain.is_exact(goal, result)
    gained = _gain(search, design, result)
    if gained.value < 0 and search.baseline and not search.baseline.feasible:
        notes.append("the gain is negative, since it is counted from a start that misses a target")
    return Allocation(
        space.values(design),
        space.cost(design),
        space.network(design),
        result,
        f"{'minimize' if goal.sign > 0 else 'maximize'} {goal.name.strip()}",
        tuple(each.text for each in goal.targets),
        achieved,
        space.values(_baseline(search, design)),
        gained.value,
        None if gained.low is None or gained.high is None else (gained.low, gained.high),
        "proven" if exact and search.optimality == EXHAUSTIVE else search.optimality,
        complete,
        search.runner.solves,
        (*notes, *result.warnings),
    )


def _verified(answer: Allocation, search: Search, design: Array, judge: Judge) -> Allocation:
    goal, start, run = search.goal, _baseline(search, design), judge(answer.network)
    verdict, notes = (
        verification.verdict(goal.targets, run),
        verification.missed_warnings(goal.targets, run),
    )
    if not goal.of_cost and not np.array_equal(start, design):
        options = {key: judge.options[key] for key in ("seed", "workers")}
        found = gain.simulated(
            goal, search.space.network(start), answer.network, judge.length, options
        )
        assert found.low is not None
        assert found.high is not None
        # Meeting the targets may cost some of the objective, and then a loss refutes nothing.
        if answer.gain > 0 and found.low <= 0:
            refuted = found.high < 0
            verdict = False if refuted or verdict is False else None
            notes.append(
                f"analysis gave a gain of {answer.gain:.4g}, which the simulation "
                f"{'refutes' if refuted else 'cannot tell from none'}"
            )
        answer = dataclasses.replace(
            answer, gain=found.value, gain_interval=(found.low, found.high)
        )
    return dataclasses.replace(
        answer,
        warnings=(*notes, *answer.warnings, *run.warnings),
        verification=run,
        verified=verdict,
    )
