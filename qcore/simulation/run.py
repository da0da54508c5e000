"""``simulate``: how long to run, and the result."""

import itertools
import math
import secrets
import warnings
from concurrent.futures import Executor
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._memory import within_memory
from qcore.errors import ModelError, QcoreWarning, UnsupportedError
from qcore.network.features import STAGED, Feature, obstacles
from qcore.network.graph import Graph
from qcore.network.model import Network, graph_of
from qcore.network.results import Result
from qcore.simulation import diagnosis, loads
from qcore.simulation.estimates import Estimates
from qcore.simulation.plan import Plan
from qcore.simulation.pool import Pool
from qcore.simulation.rare.part import Part, part_of
from qcore.simulation.rare.run import with_split_loss
from qcore.simulation.replication import Task
from qcore.simulation.results import result_of
from qcore.simulation.runner import Progress, Runner
from qcore.simulation.starts import place_jobs
from qcore.simulation.tails import Tails

MAX_COMPLETIONS = 10**11
DEFAULT_PRECISION = 0.01
DEFAULT_RARE_PRECISION = 0.1
DEFAULT_BUDGET = 10**9

_BATCHES = 16  # at least, over all replications
_STATION_COMPLETIONS = 25_000  # in a replication, to be worth a warm-up of its own
_LONGEST_REPLICATION = 10**7  # before there are more than _BATCHES of them
_MOST_REPLICATIONS = 64
_EVENTS_PER_COMPLETION = 4  # more than this count against the budget too
FEATURES = {
    *(Feature.OPEN, Feature.CLOSED, Feature.CONTINUOUS_TIME, Feature.SLOTTED_TIME),
    *(Feature.CAPACITIES, Feature.SEVERAL_SERVERS, Feature.INFINITE_SERVERS, Feature.OVERFLOW),
    *(Feature.BATCHES, Feature.BLOCKING, Feature.SAMPLERS, Feature.INFINITE_VARIANCE),
    *(Feature.SATURATED, Feature.FAILURES),
    *STAGED,
}
_NOT_IN_SLOTS = {Feature.SHARING, Feature.SPEEDS}


@within_memory
def simulate(
    network: Network,
    *,
    precision: float | None = None,
    completions: int | None = None,
    max_completions: int | None = None,
    seed: int | np.random.Generator | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    start: Result | None = None,
    progress: Progress = None,
    rare: str | None = None,
) -> Result:
    """Estimate a network's steady state by simulation, with 95% confidence intervals.

    The run is made of independent replications, each of which finds and drops its own warm-up.

    Parameters
    ----------
    network : Network
        The model.
    precision : float, default 0.01
        Run until the half-widths are within this share of the values. With ``rare`` it applies
        to that one loss, and its default is 0.1.
    completions : int, optional
        Run for so many ended services instead, at all stations together and warm-up included.
    max_completions : int, default 10**9
        The budget of a run to a precision.
    seed : int or numpy.random.Generator, optional
        One seed gives the same numbers on any ``workers`` or ``executor``. By default, each run
        differs.
    workers : int, default 1
        The number of threads that run replications.
    executor : concurrent.futures.Executor, optional
        Runs the replications in place of those threads.
    start : Result, optional
        A result whose mean queue lengths the replications start from.
    progress : callable or bool, optional
        Is called with the share done, in the calling thread, and may raise to stop the run. By
        default a terminal shows a bar, and False hides it.
    rare : str, optional
        A station whose loss is too small for an ordinary run. That loss is found by splitting,
        and all else comes from a short run.

    Returns
    -------
    Result
        Its ``half_width`` has the half-width of each measure. ``converged`` is False if the
        budget did not reach the precision or the steady state is in doubt, and ``warnings``
        then says why.

    Raises
    ------
    ModelError
        If the model or an argument is invalid, or ``completions`` is given with ``precision``,
        ``max_completions`` or ``rare``.
    UnsupportedError
        If the model has something that cannot be simulated, such as a `MEP`.
    UnstableError
        If a queue grows without bound.
    DeadlockError
        If full stations come to wait for each other.

    See Also
    --------
    solve : The same measures by analysis.

    Examples
    --------
    At a load of 1, a queue with three places holds 0 to 3 jobs with equal chance.

    >>> import qcore as qc
    >>> network = qc.Network()
    >>> network.add_station("q", arrivals={"rate": 1}, service={"rate": 1}, capacity=3)
    >>> result = qc.simulate(network, completions=10**6, seed=1)
    >>> round(result.stations["q"].mean_jobs, 1)
    1.5
    >>> result.half_width.stations["q"].mean_jobs < 0.01
    True

    Or say how precise the answer must be:

    >>> result = qc.simulate(network, precision=0.02, seed=1)
    >>> result.converged, round(result.stations["q"].loss_probability, 2)
    (True, 0.25)
    """
    graph = _taken(network)
    part = None if rare is None else part_of(graph, rare)
    if completions is not None:
        if part is not None:
            raise ModelError("rare runs to a precision; give max_completions, not completions")
        if precision is not None or max_completions is not None:
            other = "max_completions" if precision is None else "precision"
            raise ModelError(f"give either {other} or completions, not both")
        completions = check.count(completions, "completions", most=MAX_COMPLETIONS)
    default = DEFAULT_PRECISION if part is None else DEFAULT_RARE_PRECISION
    precision = default if precision is None else precision_of(precision)
    budget = budget_of(max_completions)
    root = root_seed(seed)

    plan = Plan(graph)
    loads.refuse_overload(plan)
    place_jobs(plan, start)
    for note in plan.notes:
        warnings.warn(note, QcoreWarning, stacklevel=3)
    with Runner(plan, workers, executor, progress) as runner:
        if part is not None:
            result = _by_splitting(graph, part, runner, root, precision, budget)
        elif completions is None:
            result = _to_precision(graph, runner, root, precision, budget)
        else:
            result = _for_completions(graph, runner, root, completions)
        runner.finish()
    return result


@within_memory
def simulate_stations(
    network: Network,
    watched: list[str],
    precision: float,
    *,
    seed: int,
    max_completions: int,
    workers: int,
) -> Result:
    """Simulate until the ``watched`` stations have the precision, or without any, the totals."""
    graph = _taken(network)
    plan = Plan(graph)
    loads.refuse_overload(plan)
    place_jobs(plan, None)
    with Runner(plan, workers, None, progress=False) as runner:
        ignored = ~np.isin(plan.names, watched)
        return _to_precision(graph, runner, seed, precision, max_completions, ignored)


@within_memory
def simulate_loss(
    network: Network,
    name: str,
    result: Result,
    precision: float,
    *,
    seed: int,
    max_completions: int,
    workers: int,
) -> Result:
    """A simulation's ``result``, with the loss of one station found by splitting."""
    graph = graph_of(network)
    part = part_of(graph, name)
    warm_up = _pilot_length(graph, part) // _BATCHES
    with Runner(part, workers, None, progress=False) as runner:
        return with_split_loss(result, part, runner, seed, precision, max_completions, warm_up)


def _taken(network: Network) -> Graph:
    graph = graph_of(network)
    if reasons := obstacles(graph, FEATURES):
        raise UnsupportedError(f"simulate cannot take this model: {reasons[0]}")
    if graph.slotted and (reasons := obstacles(graph, FEATURES - _NOT_IN_SLOTS)):
        raise UnsupportedError(
            f"simulate cannot take this model: {reasons[0]}, so that services would end between "
            "the slots of its time"
        )
    return graph


def precision_of(given: Any) -> float:
    if (precision := check.positive(given, "precision")) >= 1:
        raise ModelError(f"precision is {precision:g}; it must be below 1 (0.01 is 1%)")
    return precision


def budget_of(given: Any) -> int:
    budget = DEFAULT_BUDGET if given is None else given
    return check.count(budget, "max_completions", most=MAX_COMPLETIONS)


def root_seed(seed: Any) -> int:
    """One whole number, from which all of a run's random numbers follow."""
    if seed is None:
        return secrets.randbits(128)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int.from_bytes(np.random.default_rng(seed).bytes(16))
    return check.count(int(seed) if isinstance(seed, np.integer) else seed, "seed", least=0)


def _tasks(plan: Plan, seed: int, stage: int, completions: int, least: int = 2) -> list[Task]:
    """A short run is a few replications cut into batches, because each needs a warm-up."""
    count = min(completions // (_STATION_COMPLETIONS * len(plan.order)), _BATCHES)
    if count == _BATCHES:
        count = min(max(count, completions // _LONGEST_REPLICATION), _MOST_REPLICATIONS)
    count = 1 << (max(count, least).bit_length() - 1)
    batches = max(_BATCHES // count, 1)
    return [Task(seed, stage, n, (completions + n) // count, batches) for n in range(count)]


def _examine(graph: Graph, plan: Plan, pool: Pool, tails: Tails) -> tuple[Estimates, list[str]]:
    """The estimates so far, and any reasons to doubt that they are those of the steady state."""
    estimates = Estimates(plan, pool)
    tails.widen(estimates)
    return estimates, diagnosis.doubts(graph, plan, pool, estimates)


def _for_completions(graph: Graph, runner: Runner, seed: int, completions: int) -> Result:
    plan, pool = runner.plan, Pool()
    runner.run(_tasks(plan, seed, 0, completions), pool)
    estimates, doubts = _examine(graph, plan, pool, Tails(graph, plan))
    notes = doubts + diagnosis.remarks(graph, plan, pool, estimates)
    converged = not doubts and estimates.unseen_share.max() < diagnosis.MUCH_UNSEEN
    return result_of(graph, plan, pool, estimates, bool(converged), notes)


def _pilot_length(graph: Graph, plan: Plan) -> int:
    """Long enough to meet the slow changes of the model's processes many times."""
    per_station = max(5_000, 500 * plan.burstiness.max())
    population = plan.stages.populations.sum() if plan.stages else graph.population or 0
    return int(max(per_station * len(plan.order), 50 * population, 100_000))


def _to_precision(
    graph: Graph, runner: Runner, seed: int, precision: float, budget: int, ignored: Any = None
) -> Result:
    """Add replications when a few more will do; otherwise start again with longer ones.

    With a mask of ``ignored`` stations, the precision applies to the others alone. If there are
    none, it applies to the totals.
    """
    plan, pool, stage = runner.plan, Pool(), 0
    # Totals are precise so soon that the pilot's short warm-ups would leave a bias.
    first = _pilot_length(graph, plan) * (8 if ignored is not None and ignored.all() else 1)
    tasks = _tasks(plan, seed, stage, min(first, budget), least=8)
    spent, later = 0.0, 10.0 * len(tasks) * tasks[0].completions
    tails = Tails(graph, plan)
    while True:
        asked, events = pool.asked, pool.events
        runner.run(tasks, pool, later)
        asked, events = pool.asked - asked, pool.events - events
        price = max(events / asked / _EVENTS_PER_COMPLETION, 1)
        spent += price * asked
        estimates, doubts = _examine(graph, plan, pool, tails)
        # A station or a class that has few of the jobs may not claim over a tenth of the budget.
        excused = estimates.seldom_seen(precision * max(budget / 10 / pool.asked, 1) ** 0.5)
        if ignored is None:
            reached, measure = estimates.worst_precision(plan.names, excused)
        else:
            excused.stations[ignored] = False
            estimates.no_loss_seen &= ~ignored
            skipped = excused._replace(stations=excused.stations | ignored)
            reached, measure = estimates.worst_precision(plan.names, skipped, totals=ignored.all())
        if reached <= precision and not doubts:
            break
        shortfall = min(reached / precision, 1e100) ** 2
        wanted = pool.asked * max(1.2 * shortfall, 8 if doubts else 0)
        affordable = (budget - spent) / price
        if wanted > 100 * budget and not doubts:  # hopeless: a token share of the budget will do
            affordable = min(affordable, budget / 30 / price - pool.asked)
        if estimates.unseen_share.max() > precision / 4:  # then the prediction is far too high
            wanted = min(wanted, 8 * pool.asked)
        longer = min(wanted, affordable)
        if wanted > 3 * pool.asked and longer > 2 * pool.asked:
            # A short run predicts badly, so a much longer one is approached in stages.
            size = 64 * pool.asked if longer > 200 * pool.asked else longer
            stage, pool, later = stage + 1, Pool(), longer if size < longer else 0
            tasks = _tasks(plan, seed, stage, int(size), least=8)
            continue
        length = max(tasks[-1].completions, 1)
        more = int(min(2 * math.ceil((wanted - pool.asked) / length / 2), affordable // length))
        if more < 1:
            break
        numbers = range(pool.replications, pool.replications + more)
        tasks, later = [Task(seed, stage, n, length, tasks[0].batches) for n in numbers], 0
    notes = doubts + diagnosis.remarks(graph, plan, pool, estimates)
    notes += diagnosis.excuses(plan, estimates, excused, ignored)
    if reached > precision:
        notes.append(
            f"a precision of {precision:g} is out of reach within the budget of {budget:,} "
            f"completions: {measure} is known to {reached:.2g}, and would need about "
            f"{pool.asked * shortfall:.1g}; raise max_completions, or ask for less"
        )
    return result_of(graph, plan, pool, estimates, reached <= precision and not doubts, notes)


def _by_splitting(
    graph: Graph, part: Part, runner: Runner, seed: int, precision: float, budget: int
) -> Result:
    """A short ordinary run of the whole network, and then splitting for the one loss."""
    plan, name = runner.plan, part.names[part.target]
    length, allowance, tails = _pilot_length(graph, plan), budget // 4, Tails(graph, plan)
    for stage in itertools.count():
        length, pool = min(length, allowance) or 1, Pool()
        runner.run(_tasks(plan, seed, stage, length), pool, later=10**7)
        estimates, doubts = _examine(graph, plan, pool, tails)
        allowance -= length
        if not doubts or 8 * length > min(allowance, budget // 30):
            break
        length *= 8
    estimates.no_loss_seen[plan.names.index(name)] = False
    notes = doubts + diagnosis.remarks(graph, plan, pool, estimates)
    result = result_of(graph, plan, pool, estimates, not doubts, notes)
    warm_up = length * len(part.means) // len(plan.means) // _BATCHES
    rest = budget - budget // 4 + allowance
    return with_split_loss(result, part, runner, seed, precision, rest, warm_up)
